"""The gate in front of the `cuda` backend: once in each process, it must agree with the CPU on a small case."""

from functools import cache

import numpy as np

from gpuargo.errors import RunError
from gpuargo.likelihood.backends import Backend
from gpuargo.likelihood.backends.cpu import CpuBackend
from gpuargo.likelihood.backends.cuda import device
from gpuargo.likelihood.backends.cuda.paths import PATHS, CudaBackend
from gpuargo.likelihood.blocks import Blocks
from gpuargo.models.plan import POSITION, Component, Kind, Plan

TOLERANCE = 1e-9


def _case() -> tuple[Plan, np.ndarray, np.ndarray, Blocks]:
    """Every kind of component at once, near and far pairs, padding and missing values."""
    random = np.random.default_rng(0)
    parts = []
    for kind in Kind:
        terms = [(f, f, random.uniform(0.3, 1)) for f in range(POSITION + 2 * kind.weights)]
        orders = (0.7, 1.0, 1.3) if kind.tabulated else (1.0, 1.0, 1.0)
        parts.append(Component(kind, terms, (0.3, *orders)))
    values = random.normal(size=(30, 2))
    values[::7, 1] = np.nan
    index = np.array([random.permutation(30)[:9] for _ in range(5)])
    index[0, :2] = index[1, -1] = -1
    return Plan.of(parts, (0.1, 0.2)), random.normal(size=(30, 12)), values, Blocks.of(index[:, :6], index[:, 6:])


def _answers(backend: Backend, plan: Plan) -> list[np.ndarray]:
    total = backend.densities([plan, plan], False).sum(1)
    drawn = backend.scores(plan, True, np.random.default_rng(0).normal(size=(5, 6)))[1]
    return [total, drawn, *backend.scores(plan, True), *backend.condition(plan)]


@cache
def self_check() -> float:
    """The largest relative difference from the CPU backend. Raises RunError if that is too large."""
    plan, basis, values, blocks = _case()
    expected, worst = _answers(CpuBackend(basis, values, blocks), plan), 0.0
    for path in PATHS:
        try:
            found = _answers(CudaBackend(basis, values, blocks, path=path), plan)
        except Exception as error:
            raise RunError(
                f"the CUDA backend's {path} path failed its first run: {error}. Use the cpu backend"
            ) from error
        error_size = float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found, expected)]))
        if not error_size < TOLERANCE:
            raise RunError(
                f"the CUDA backend's {path} path differs from the CPU by {error_size:.1e} on {device.probe().name}, "
                "so it will not be used. Use the cpu backend, and report this with the output of `gpuargo doctor`"
            )
        worst = max(worst, error_size)
    return worst


def checked_backend(basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> Backend:
    self_check()
    return CudaBackend(basis, values, blocks)
