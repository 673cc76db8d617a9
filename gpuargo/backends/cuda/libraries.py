"""Factors and solves by cuSOLVER and cuBLAS, on a batch of matrices.

Our matrices are lower triangles stored by rows. The libraries read by columns, so to them each is the upper
triangle U = Lᵀ, and solving with L is solving with U transposed.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpuargo.backends.cuda import device
from gpuargo.backends.cuda.problem import allocate, upload

# The batched routines give each matrix a few thread blocks. From about this size, one matrix fills a device alone.
LARGE_ROWS = 1024
_ONE = np.ones(1)


class Stack:
    """Matrices by rows of length `leading`: one in each row of a device array, after `skip` numbers."""

    def __init__(self, array: Any, leading: int, skip: int = 0) -> None:
        self.array = array
        self.leading = leading
        count, length = array.shape
        self.addresses = array.data.ptr + 8 * (np.arange(count) * length + skip)

    @cached_property
    def pointers(self) -> Any:
        return upload(self.addresses, np.uint64)


def _one_at_a_time(rows: int, count: int) -> bool:
    return count == 1 or rows >= LARGE_ROWS


def factor(matrices: Stack, rows: int, count: int, info: Any) -> None:
    """Overwrite the first `rows` rows of each matrix with L. `info` is 0 for each that is positive definite."""
    gpu = device.probe()
    handle = gpu.cupy.cuda.device.get_cusolver_handle()
    shape = handle, gpu.cublas.CUBLAS_FILL_MODE_UPPER, rows
    if not _one_at_a_time(rows, count):
        gpu.cusolver.dpotrfBatched(*shape, matrices.pointers.data.ptr, matrices.leading, info.data.ptr, count)
        return
    addresses = matrices.addresses[:count].tolist()
    length = gpu.cusolver.dpotrf_bufferSize(*shape, addresses[0], matrices.leading)
    work = allocate(max(length, 1))
    for k, address in enumerate(addresses):
        gpu.cusolver.dpotrf(*shape, address, matrices.leading, work.data.ptr, length, info.data.ptr + 4 * k)


def solve(factors: Stack, rows: int, count: int, right: Stack, columns: int, back: bool = False) -> None:
    """Overwrite the `columns` vectors of each `right` with L⁻¹ right, or with L⁻ᵀ right if `back`."""
    gpu = device.probe()
    cublas = gpu.cublas
    handle = gpu.cupy.cuda.device.get_cublas_handle()
    cublas.setPointerMode(handle, cublas.CUBLAS_POINTER_MODE_HOST)
    operation = cublas.CUBLAS_OP_N if back else cublas.CUBLAS_OP_T
    form = cublas.CUBLAS_SIDE_LEFT, cublas.CUBLAS_FILL_MODE_UPPER, operation, cublas.CUBLAS_DIAG_NON_UNIT
    shape = handle, *form, rows, columns, _ONE.ctypes.data
    if _one_at_a_time(rows, count):
        for a, b in zip(factors.addresses[:count].tolist(), right.addresses.tolist()):
            cublas.dtrsm(*shape, a, factors.leading, b, right.leading)
    else:
        cublas.dtrsmBatched(
            *shape, factors.pointers.data.ptr, factors.leading, right.pointers.data.ptr, right.leading, count
        )
