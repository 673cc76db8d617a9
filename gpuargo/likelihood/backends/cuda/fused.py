"""The path that keeps each block in shared memory."""

from typing import Any

import numpy as np

from gpuargo.likelihood.backends.cuda import device
from gpuargo.likelihood.backends.cuda.problem import MAX_GRID_X, Problem


def launch_shape(problem: Problem, gradient: bool) -> tuple[int, int] | None:
    """How many threads share each point's adjoint, and the shared bytes; None if a block does not fit."""
    m, n = problem.size, 2 * problem.size
    doubles = m * problem.layout.n_features + (n + 1) * (n + 2) // 2 + 2 * n
    room, parts = device.SHARED_BYTES // 8, 0
    if gradient:
        doubles += n * (n - 2 * problem.given + 2)
        parts = max(1, min(device.THREADS // m, (room - doubles) // (m * problem.pull_length)))
        doubles += parts * m * problem.pull_length
    return (parts, 8 * doubles) if doubles <= room else None


def run(problem: Problem, gradient: bool, results: Any) -> None:
    shape = launch_shape(problem, gradient)
    assert shape is not None
    name, extra = ("fused_scores", (np.int32(shape[0]),)) if gradient else ("fused_densities", ())
    for first in range(0, problem.items, MAX_GRID_X):
        problem.launch(name, first, min(MAX_GRID_X, problem.items - first), *extra, results, shared_bytes=shape[1])
