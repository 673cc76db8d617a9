"""The `cuda` backend: coefficients go in, one copy of the results comes out, and that copy is the only wait."""

import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuargo.backends.cuda import device, fused
from gpuargo.backends.cuda.batched import BatchedPath
from gpuargo.backends.cuda.problem import Problem, allocate
from gpuargo.backends.interface import Blocks
from gpuargo.errors import InputError, require_choice
from gpuargo.models.plan import Plan

PATHS = ("fused", "cusolver")
fastest: dict[tuple, str] = {}  # for each shape of block, the path that won on this process's device


class CudaBackend:
    def __init__(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks, path: str | None = None) -> None:
        self._forced = path or os.environ.get("GPUARGO_CUDA_PATH") or "auto"
        require_choice("GPUARGO_CUDA_PATH", self._forced, ("auto", *PATHS))
        self._problem = Problem(basis, values, blocks)
        self._batched = BatchedPath(self._problem)

    def _run(self, path: str, gradient: bool, results: Any) -> None:
        if path == "fused":
            fused.run(self._problem, gradient, results)
        else:
            self._batched.run(gradient, results)

    def _seconds(self, path: str, gradient: bool, results: Any) -> float:
        began = time.perf_counter()
        self._run(path, gradient, results)
        device.probe().cupy.cuda.runtime.deviceSynchronize()
        return time.perf_counter() - began

    def _path(self, gradient: bool, results: Any) -> str:
        problem = self._problem
        key = problem.layout, problem.size, problem.given, gradient
        if fused.launch_shape(*key) is None:
            if self._forced == "fused":
                raise InputError(
                    f"blocks of {problem.size} points do not fit the fused kernel; unset GPUARGO_CUDA_PATH"
                )
            return "cusolver"
        if self._forced != "auto":
            return self._forced
        if key not in fastest:  # The first run of each also pays for loading and allocation.
            fastest[key] = min(PATHS, key=lambda path: min(self._seconds(path, gradient, results) for _ in range(2)))
        return fastest[key]

    def _evaluate(
        self, plans: Sequence[Plan], gradient: bool, per_block: bool, innovations: np.ndarray | None = None
    ) -> np.ndarray:
        self._problem.load(plans, innovations)
        results = allocate((self._problem.items, 1 + gradient * self._problem.n_coefficients))
        self._run(self._path(gradient, results), gradient, results)
        return (results if per_block else self._problem.sum_blocks(results)).get()

    def densities(self, plans: Sequence[Plan], per_block: bool) -> np.ndarray:
        return self._evaluate(plans, False, per_block).reshape(len(plans), -1)

    def scores(
        self, plan: Plan, per_block: bool, innovations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        results = self._evaluate([plan], True, per_block, innovations)
        return results[:, 0], results[:, 1:]

    def condition(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        problem = self._problem
        problem.load([plan])
        results = allocate((problem.items, 1 + problem.target_rows, problem.target_rows))
        self._batched.krige(results)
        host = results.get()
        return host[:, 0], host[:, 1:]

    def whitening(self, plan: Plan) -> np.ndarray:
        problem = self._problem
        problem.load([plan])
        results = allocate((problem.items, problem.rows, problem.target_rows))
        self._batched.whiten(results)
        return results.get()
