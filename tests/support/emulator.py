"""A strict stand-in for a CUDA device, CuPy, cuBLAS and cuSOLVER, that runs the real kernel source on the CPU.

New memory holds NaN, and every allocation lies between guard zones that are checked after each call.
"""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import weakref
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from gpuargo.folder import replacing
from support.device_arrays import GUARD, POISON, DeviceArray, namespace

CONSTANTS = {
    "CUBLAS_FILL_MODE_LOWER": 0,
    "CUBLAS_FILL_MODE_UPPER": 1,
    "CUBLAS_SIDE_LEFT": 0,
    "CUBLAS_OP_N": 0,
    "CUBLAS_OP_T": 1,
    "CUBLAS_DIAG_NON_UNIT": 0,
    "CUBLAS_POINTER_MODE_HOST": 0,
}
CALLS = {
    "cublas": ("dtrsm", "dtrsmBatched", "setPointerMode"),
    "cusolver": ("dpotrf", "dpotrf_bufferSize", "dpotrfBatched"),
}
CUBLAS_HANDLE, CUSOLVER_HANDLE = 11, 22


class DeviceFault(Exception):
    pass


@cache
def compile_source(code):
    exports = "".join(f"EXPORT({name})\n" for name in kernel_names(code))
    text = (Path(__file__).with_name("fibers.h").read_text() + code + exports).encode()
    # Test processes share what has been compiled.
    folder = Path(tempfile.gettempdir(), f"gpuargo-emulator-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    library = folder / f"{hashlib.sha256(text).hexdigest()}.so"
    if not library.exists():
        with replacing(library) as partial:
            flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-x", "c++"]
            subprocess.run(["g++", *flags, "-", "-o", partial], input=text, check=True)
    return ctypes.CDLL(str(library))


def kernel_names(code):
    return re.findall(r"__global__ void __launch_bounds__\(THREADS[^)]*\)\s+(\w+)", code)


class Emulator:
    def __init__(self, reverse=False):
        self.reverse, self.memory, self.reported_free = reverse, 2**30, None
        self.arrays = weakref.WeakSet()
        self.waits = self.bytes_in = self.bytes_out = self.refusals = self.operations = 0
        self.only_last_item = False
        self.edit_source = lambda code: code
        self.launches, self.batches, self.single_factors = [], [], []
        self.before_launch = lambda: None

    def used(self):
        return sum(array.nbytes for array in self.arrays)

    def check_guards(self):
        for array in self.arrays:
            if (array.raw[:GUARD] != POISON).any() or (array.raw[-GUARD:] != POISON).any():
                raise DeviceFault("a write outside an allocation")

    def view(self, pointer, count, dtype):
        size = count * np.dtype(dtype).itemsize
        for array in self.arrays:
            if (
                array.start <= pointer
                and pointer + size <= array.start + array.nbytes
                and np.dtype(dtype) in array.dtypes
            ):
                return array.raw[GUARD + pointer - array.start :][:size].view(dtype)
        raise DeviceFault(f"{pointer:#x} is not device memory for {count} of {np.dtype(dtype)}")

    def matrix(self, pointer, rows, columns, leading):
        if leading < max(rows, 1) or min(rows, columns) < 1:
            raise DeviceFault("invalid size or leading dimension")
        flat = self.view(pointer, (columns - 1) * leading + rows, np.float64)
        return np.lib.stride_tricks.as_strided(flat, (rows, columns), (8, 8 * leading))

    def pointers(self, address, count):
        if count < 1:
            raise DeviceFault("an empty batch")
        return self.view(address, count, np.uint64).tolist()

    def asarray(self, a):
        assert isinstance(a, np.ndarray) and a.flags.c_contiguous
        array = self.empty(a.shape, a.dtype)
        array.memory[...] = a
        self.bytes_in += a.nbytes
        return array

    def empty(self, shape, dtype=float):
        return DeviceArray.empty(self, shape, dtype)

    def RawModule(self, code=None, *, options=()):
        library = compile_source(self.edit_source(code))
        return SimpleNamespace(get_function=lambda name: lambda *a, **k: self.launch(library, name, *a, **k))

    def launch(self, library, name, grid, block, args, *, shared_mem=0):
        self.before_launch()
        describe = getattr(library, f"signature_{name}")
        describe.restype = ctypes.c_char_p
        signature = describe().decode()
        if not (len(grid) == 2 and 1 <= grid[0] < 2**31 and 1 <= grid[1] <= 65_535):
            raise DeviceFault(f"grid {grid}")
        if block != (128,) or shared_mem > 48 * 1024:
            raise DeviceFault(f"block {block} with {shared_mem} shared bytes")
        if not isinstance(args, tuple) or len(args) != len(signature):
            raise TypeError(f"{name} takes a tuple of {len(signature)} arguments")
        cells = []
        for k, (code, value) in enumerate(zip(signature, args)):
            dtype = {"i": np.int32, "l": np.int64, "d": np.float64, "f": np.float32}[code.lower()]
            if code.isupper() and isinstance(value, DeviceArray) and value.dtype == dtype and value.flags.c_contiguous:
                cells.append(np.array(value.data.ptr, np.uint64))
            elif code.islower() and type(value) is dtype:
                cells.append(np.array(value))
            else:
                raise TypeError(f"argument {k} of {name} should be {code}, not {type(value).__name__}")
        first = grid[0] - 1 if self.only_last_item else 0
        shape = (ctypes.c_longlong * 6)(*grid, block[0], shared_mem, self.reverse, first)
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        if fault := getattr(library, f"launch_{name}")(pointers, shape):
            raise DeviceFault(f"{name}: {('threads disagree about a barrier', 'shared memory overrun')[fault - 1]}")
        self.launches.append((name, grid, shared_mem))
        self.check_guards()

    def factor(self, handle, uplo, a):
        assert handle == CUSOLVER_HANDLE
        upper, lower_half = uplo == CONSTANTS["CUBLAS_FILL_MODE_UPPER"], np.tri(len(a), dtype=bool)
        factor, info = lapack.dpotrf(a, lower=not upper)
        if info:  # What is left is unspecified; this is the finite garbage that would be hardest to notice.
            factor = np.eye(len(a))
        a[...] = np.where(lower_half.T if upper else lower_half, factor, np.nan)
        return info

    def dpotrfBatched(self, handle, uplo, n, Aarray, lda, infoArray, batchSize):
        self.batches.append(batchSize)
        self.operations += 1
        for k, pointer in enumerate(self.pointers(Aarray, batchSize)):
            self.view(infoArray, batchSize, np.int32)[k] = self.factor(handle, uplo, self.matrix(pointer, n, n, lda))

    def dpotrf_bufferSize(self, handle, uplo, n, A, lda):
        return 3 * n

    def dpotrf(self, handle, uplo, n, A, lda, work, lwork, devInfo):
        assert lwork >= 3 * n
        self.single_factors.append(n)
        self.view(work, lwork, np.float64)[:] = np.nan
        self.view(devInfo, 1, np.int32)[0] = self.factor(handle, uplo, self.matrix(A, n, n, lda))

    def dtrsm(self, handle, side, uplo, trans, diag, m, n, alpha, Aarray, lda, Barray, ldb):
        assert (handle, side, diag) == (CUBLAS_HANDLE, 0, 0)
        a, b = self.matrix(Aarray, m, m, lda), self.matrix(Barray, m, n, ldb)
        scale = ctypes.c_double.from_address(alpha).value
        b[...] = solve_triangular(a, scale * b, trans=trans, lower=uplo == 0, check_finite=False)

    def dtrsmBatched(self, handle, side, uplo, trans, diag, m, n, alpha, Aarray, lda, Barray, ldb, batchCount):
        self.operations += 1
        for a, b in zip(self.pointers(Aarray, batchCount), self.pointers(Barray, batchCount)):
            self.dtrsm(handle, side, uplo, trans, diag, m, n, alpha, a, lda, b, ldb)

    def setPointerMode(self, handle, mode):
        assert (handle, mode) == (CUBLAS_HANDLE, 0)

    def synchronise(self):
        self.waits += 1

    def modules(self):
        runtime = SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDevice=lambda: 0,
            getDeviceProperties=lambda device: {"name": b"Emulated GPU", "major": 8, "minor": 0},
            driverGetVersion=lambda: 13000,
            memGetInfo=lambda: (self.reported_free or self.memory - self.used(), self.reported_free or self.memory),
            cudaDevAttrComputeMode=20,
            deviceGetAttribute=lambda attrib, device: 0,
            deviceSynchronize=self.synchronise,
        )
        handles = SimpleNamespace(get_cublas_handle=lambda: CUBLAS_HANDLE, get_cusolver_handle=lambda: CUSOLVER_HANDLE)
        cupy = SimpleNamespace(
            **namespace(self),
            __version__="emulated",
            asarray=self.asarray,
            empty=self.empty,
            RawModule=self.RawModule,
            get_default_memory_pool=lambda: SimpleNamespace(
                free_bytes=lambda: 0, used_bytes=self.used, free_all_blocks=lambda: None
            ),
            cuda=SimpleNamespace(runtime=runtime, device=handles),
        )
        libraries = {
            library: SimpleNamespace(**{name: getattr(self, name) for name in names})
            for library, names in CALLS.items()
        }
        vars(libraries["cublas"]).update(CONSTANTS)
        return {"cupy": cupy} | libraries

    def install(self, monkeypatch=None):
        """How the real libraries are imported is tested with the real CuPy, in test_cuda_libraries.py."""
        from gpuargo.backends.cuda import device

        forget_device()
        modules, patch = self.modules(), monkeypatch.setattr if monkeypatch else setattr
        patch(device, "import_cupy", lambda: modules["cupy"])
        patch(device, "_libraries", lambda: (modules["cublas"], modules["cusolver"]))
        return self


def forget_device():
    from gpuargo.analysis import device_check
    from gpuargo.backends import choice
    from gpuargo.backends.cuda import checked, device, kriging, paths

    for cached in (device.probe, device.module, device.kernel, checked.self_check, choice.automatic_choice):
        cached.cache_clear()
    for cached in (kriging.self_check, device_check.self_check, choice._say_once):
        cached.cache_clear()
    checked._warn_of_memory.cache_clear()
    paths.fastest.clear()


def dask_setup(worker):
    """`dask worker --preload support.emulator` gives that worker an emulated device."""
    Emulator().install()
