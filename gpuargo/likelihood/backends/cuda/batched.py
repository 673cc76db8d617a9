"""The path through batched cuSOLVER and cuBLAS, for blocks of any size.

Our matrices are lower triangles stored by rows. The libraries read by columns, so to them each is the upper
triangle U = Lᵀ, and solving with L is solving with U transposed.
"""

from typing import Any

import numpy as np

from gpuargo.errors import RunError
from gpuargo.likelihood.backends.cuda import device
from gpuargo.likelihood.backends.cuda.problem import Problem

MEMORY_SHARE = 0.6
MAX_BATCH = 65_535  # The batched libraries are not documented for more than a grid's short axis holds.
_ONE = np.ones(1)


class Workspace:
    """Device arrays for one batch, and the arrays of pointers into them that the libraries take."""

    def __init__(self, problem: Problem, lengths: dict[str, int], capacity: int) -> None:
        self.lengths, self.capacity = lengths, capacity
        self.arrays = {name: problem.cupy.empty((capacity, length), np.float64) for name, length in lengths.items()}
        self.info = problem.cupy.empty(capacity, np.int32)
        starts: dict[str, tuple[str, int]] = {name: (name, 0) for name in ("matrices", "z", "u") if name in lengths}
        starts["target_rows"] = "matrices", 2 * problem.given * 2 * problem.size
        self.pointers = {
            key: problem.upload(
                self.arrays[name].data.ptr + 8 * (np.arange(capacity) * lengths[name] + skip), np.uint64
            )
            for key, (name, skip) in starts.items()
        }


class BatchedPath:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._workspace: Workspace | None = None
        self._wanted = 0
        self._parts = max(1, device.THREADS // problem.size)

    def _reserve(self, gradient: bool) -> Workspace:
        """The largest batch that fits, kept for the next evaluation."""
        problem, m = self.problem, self.problem.size
        lengths = {"features": m * problem.layout.n_features, "z": 2 * m, "matrices": 4 * m * m}
        if gradient:
            lengths |= {"u": 2 * m * (2 * (m - problem.given) + 2), "pulls": m * self._parts * problem.pull_length}
        wanted = min(problem.items, MAX_BATCH)
        if self._workspace and lengths.items() <= self._workspace.lengths.items() and wanted <= self._wanted:
            return self._workspace
        self._workspace, self._wanted = None, wanted
        each = 8 * sum(lengths.values()) + 64
        capacity = max(1, min(wanted, int(MEMORY_SHARE * device.free_bytes()) // each))
        while self._workspace is None:
            try:
                self._workspace = Workspace(problem, lengths, capacity)
            except problem.cupy.cuda.memory.OutOfMemoryError:  # Another process may have taken it since we asked.
                if capacity == 1:
                    raise RunError(
                        f"one block of {m:,} points needs {each / 1e6:.0f} MB, more than the GPU has free; "
                        "use segments conditioning or the cpu backend"
                    ) from None
                capacity //= 2
        return self._workspace

    def _factor(self, space: Workspace, first: int, count: int, rows: int) -> None:
        """Fill the matrices, factor their first `rows` rows, and whiten the same part of the data."""
        problem, m = self.problem, self.problem.size
        features, z, matrices = (space.arrays[name] for name in ("features", "z", "matrices"))
        problem.launch("load_points", first, count, features, z, work=m)
        problem.launch("fill_matrices", first, count, features, matrices, work=m * (m + 1) // 2)
        if rows:
            found = device.probe()
            handle, upper = problem.cupy.cuda.device.get_cusolver_handle(), found.cublas.CUBLAS_FILL_MODE_UPPER
            factors = space.pointers["matrices"].data.ptr
            found.cusolver.dpotrfBatched(handle, upper, rows, factors, 2 * m, space.info.data.ptr, count)
            self._solve(space, count, rows, "z", 1)

    def _solve(self, space: Workspace, count: int, rows: int, right: str, columns: int, back: bool = False) -> None:
        """Overwrite `right` with L⁻¹ right, or with L⁻ᵀ right if `back`."""
        cublas, n = device.probe().cublas, 2 * self.problem.size
        handle = self.problem.cupy.cuda.device.get_cublas_handle()
        cublas.setPointerMode(handle, cublas.CUBLAS_POINTER_MODE_HOST)
        cublas.dtrsmBatched(
            handle,
            cublas.CUBLAS_SIDE_LEFT,
            cublas.CUBLAS_FILL_MODE_UPPER,
            cublas.CUBLAS_OP_N if back else cublas.CUBLAS_OP_T,
            cublas.CUBLAS_DIAG_NON_UNIT,
            rows,
            columns,
            _ONE.ctypes.data,
            space.pointers["matrices"].data.ptr,
            n,
            space.pointers[right].data.ptr,
            n,
            count,
        )

    def _batches(self, space: Workspace) -> list[tuple[int, int]]:
        items = self.problem.items
        return [(first, min(space.capacity, items - first)) for first in range(0, items, space.capacity)]

    def run(self, gradient: bool, results: Any) -> None:
        problem, space = self.problem, self._reserve(gradient)
        n, width, parts = 2 * problem.size, 2 * (problem.size - problem.given) + 2, np.int32(self._parts)
        arrays, stride = space.arrays, np.int32(results.shape[1])
        for first, count in self._batches(space):
            self._factor(space, first, count, n)
            problem.launch("sum_densities", first, count, arrays["matrices"], arrays["z"], space.info, stride, results)
            if gradient:
                problem.launch("fill_right_sides", first, count, arrays["z"], arrays["u"], work=n * width)
                self._solve(space, count, n, "u", width, back=True)
                pulled = arrays["features"], arrays["u"], parts, arrays["pulls"]
                problem.launch("pull_points", first, count, *pulled, work=problem.size * self._parts)
                problem.launch("sum_scores", first, count, arrays["pulls"], parts, results, work=problem.n_coefficients)

    def krige(self, results: Any) -> None:
        problem, space = self.problem, self._reserve(False)
        given, targets = 2 * problem.given, 2 * (problem.size - problem.given)
        for first, count in self._batches(space):
            self._factor(space, first, count, given)
            if given:
                self._solve(space, count, given, "target_rows", targets)
            solved = space.arrays["matrices"], space.arrays["z"], space.info
            problem.launch("finish_kriging", first, count, *solved, results, work=(targets + 1) * targets)
