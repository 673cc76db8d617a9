"""The path through cuSOLVER and cuBLAS, for blocks of any size."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuargo.backends.cuda import device, libraries
from gpuargo.backends.cuda.libraries import Stack
from gpuargo.backends.cuda.problem import Problem, allocate, pull_length

MEMORY_SHARE = 0.6  # of what is free; the libraries need room of their own
FULL_THREADS = 65_536  # for each component, which keep the largest devices busy
FEWEST_PAIRS = 4  # for a thread
MAX_BATCH = 65_535  # The batched libraries are not documented for more than a grid's short axis holds.


class Workspace:
    """Device arrays for one batch, each with a row of the given length for each item."""

    def __init__(self, problem: Problem, lengths: dict[str, int], capacity: int) -> None:
        self.lengths = lengths
        self.capacity = capacity
        self.arrays = {name: allocate((capacity, length)) for name, length in lengths.items()}
        self.info = allocate(capacity, np.int32)
        self.stacks = {name: Stack(array, problem.rows) for name, array in self.arrays.items()}
        self.target_rows = Stack(self.arrays["matrices"], problem.rows, problem.given_rows * problem.rows)

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name]


class BatchedPath:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._workspace: Workspace | None = None
        self._wanted = 0
        # A point's pairs are split among threads: further where the blocks are few and large, as m5's are.
        to_fill = FULL_THREADS // max(problem.n_blocks * problem.size, 1)
        self._parts = max(1, device.THREADS // problem.size, min(to_fill, problem.size // FEWEST_PAIRS))
        self._width = problem.target_rows + 2  # of u = [V, α_c, α]

    def _reserve(self, **further: int) -> Workspace:
        """The largest batch that fits, kept for the next evaluation. MemoryError if not even one block does."""
        problem = self.problem
        lengths = {"features": problem.size * problem.layout.n_features, "matrices": problem.rows**2}
        lengths |= {"z": problem.rows, "variance": problem.rows} | further
        wanted = min(problem.items, MAX_BATCH)
        if self._workspace and lengths.items() <= self._workspace.lengths.items() and wanted <= self._wanted:
            return self._workspace
        self._workspace = None
        self._wanted = wanted
        each_bytes = 8 * sum(lengths.values()) + 64  # with its pointers
        capacity = max(1, min(wanted, int(MEMORY_SHARE * device.free_bytes()) // each_bytes))
        while self._workspace is None:
            try:
                self._workspace = Workspace(problem, lengths, capacity)
            except MemoryError:  # Another process may have taken it since we asked.
                if capacity == 1:
                    raise
                capacity //= 2
        return self._workspace

    def _factored(self, space: Workspace, rows: int) -> Iterator[tuple[int, int]]:
        """Each batch's first item and count, once its first `rows` rows are factored and their data whitened."""
        problem = self.problem
        for first in range(0, problem.items, space.capacity):
            count = min(space.capacity, problem.items - first)
            problem.launch("load_points", first, count, space["features"], space["z"], work=space.lengths["features"])
            filled = space["features"], space["matrices"], space["variance"]
            problem.launch("fill_matrices", first, count, *filled, work=problem.size * (problem.size + 1) // 2)
            if rows:
                libraries.factor(space.stacks["matrices"], rows, count, space.info)
                libraries.solve(space.stacks["matrices"], rows, count, space.stacks["z"], 1)
            yield first, count

    def _solve_back(self, space: Workspace, first: int, count: int) -> None:
        rows = self.problem.rows
        self.problem.launch("fill_right_sides", first, count, space["z"], space["u"], work=rows * self._width)
        libraries.solve(space.stacks["matrices"], rows, count, space.stacks["u"], self._width, back=True)

    def run(self, gradient: bool, results: Any) -> None:
        problem = self.problem
        n = problem.rows
        further = {"u": n * self._width, "pulls": problem.size * self._parts * pull_length(problem.layout)}
        space = self._reserve(**further) if gradient else self._reserve()
        parts = np.int32(self._parts)
        for batch in self._factored(space, n):
            stride = np.int32(results.shape[1])
            problem.launch("sum_densities", *batch, space["matrices"], space["z"], space.info, stride, results)
            if not gradient:
                continue
            self._solve_back(space, *batch)
            problem.launch(
                "fill_adjoints", *batch, space["u"], space["matrices"], space["variance"], work=n * (n + 1) // 2
            )
            shares = len(problem.layout.components) * problem.size * self._parts
            problem.launch(
                "pull_points", *batch, space["features"], space["matrices"], parts, space["pulls"], work=shares
            )
            summed = space["pulls"], space["variance"], parts, results
            problem.launch("sum_scores", *batch, *summed, work=problem.n_coefficients)

    def whiten(self, results: Any) -> None:
        problem = self.problem
        space = self._reserve(u=problem.rows * self._width)
        for batch in self._factored(space, problem.rows):
            self._solve_back(space, *batch)
            problem.launch(
                "copy_whitening", *batch, space["u"], space.info, results, work=problem.rows * problem.target_rows
            )

    def krige(self, results: Any) -> None:
        problem = self.problem
        space = self._reserve()
        targets = problem.target_rows
        for first, count in self._factored(space, problem.given_rows):
            if problem.given_rows:
                libraries.solve(space.stacks["matrices"], problem.given_rows, count, space.target_rows, targets)
            solved = space["matrices"], space["z"], space.info
            problem.launch("finish_kriging", first, count, *solved, results, work=(targets + 1) * targets)
