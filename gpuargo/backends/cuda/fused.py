"""The path that keeps each block in shared memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuargo.backends.cuda import device
from gpuargo.backends.cuda.problem import MAX_GRID_X, Problem, pull_length
from gpuargo.models.plan import Layout

# Four thread blocks of this size fit in the 164 kB of an A100's multiprocessor, with the 1 kB that CUDA keeps of each.
WANTED_BYTES = 40 * 1024


@dataclass(frozen=True)
class LaunchShape:
    parts: int  # threads that share the adjoint of one point and component
    shared_bytes: int


def launch_shape(layout: Layout, size: int, given: int, gradient: bool) -> LaunchShape | None:
    """None if a block does not fit. `kernels/cuda/fused.h` lays the memory out."""
    n = layout.n_variables * size
    fixed = size * layout.n_features + (n + 1) * (n + 2) // 2 + 2 * n
    scratch = n
    parts = 0
    if gradient:
        each_part = size * pull_length(layout)
        threads_for = device.THREADS // (size * len(layout.components))
        parts = max(1, min(threads_for, (WANTED_BYTES // 8 - fixed) // each_part))
        scratch = max(n * (n - layout.n_variables * given + 2), parts * each_part)
    shared_bytes = 8 * (fixed + scratch)
    return LaunchShape(parts, shared_bytes) if shared_bytes <= device.SHARED_BYTES else None


def run(problem: Problem, gradient: bool, results: Any) -> None:
    shape = launch_shape(problem.layout, problem.size, problem.given, gradient)
    assert shape is not None
    name = "fused_scores" if gradient else "fused_densities"
    arguments = (np.int32(shape.parts), results) if gradient else (results,)
    for first in range(0, problem.items, MAX_GRID_X):
        count = min(MAX_GRID_X, problem.items - first)
        problem.launch(name, first, count, *arguments, shared_bytes=shape.shared_bytes)
