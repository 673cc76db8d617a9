"""The `cpu` backend. Small blocks go one to a SIMD lane; large ones use the compiled covariance and LAPACK."""

import os
from collections.abc import Sequence
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import gpuargo
from gpuargo.backends.interface import Blocks
from gpuargo.backends.reference import NumpyBackend
from gpuargo.errors import require_choice
from gpuargo.models.plan import Layout, Plan
from gpuargo.resources import threads


def compiled_kernels() -> Any:
    try:
        return import_module("gpuargo._cpu")
    except ModuleNotFoundError:
        checkout = Path(gpuargo.__file__).parents[1]
        raise ImportError(
            f"gpuargo was imported from its source in {checkout}, which holds no compiled kernels. Start Python in "
            "another folder, or with `python -P`, to use the installed package; or run `pip install --editable .` there"
        ) from None


kernels = compiled_kernels()
INSTRUCTION_SETS: tuple[str, ...] = tuple(kernels.instruction_sets())  # fastest first
LARGEST_LANE_BLOCK = 128  # points; eight such matrices fill 2 MB
MOST_SHARED_PAIRS = 2**29  # Tiles take a little over 2 bytes for each pair of each block.
_NONE = np.empty((0, 0))


def instruction_set() -> str:
    name = os.environ.get("GPUARGO_SIMD") or INSTRUCTION_SETS[0]
    require_choice("GPUARGO_SIMD", name, INSTRUCTION_SETS)
    return name


@lru_cache(maxsize=64)
def _native(layout: Layout) -> Any:
    return kernels.Layout(
        layout.terms, layout.components, layout.horizontal_columns, layout.n_features, layout.n_variables
    )


def _even(blocks: Blocks) -> Blocks:
    """With padding before the given points and after the targets, since the kernels take rows two at a time."""
    before = blocks.given % 2
    index = np.pad(blocks.index, ((0, 0), (before, blocks.targets % 2)), constant_values=-1)
    return Blocks(index, blocks.given + before, blocks.places)


class CpuBackend(NumpyBackend):
    def __init__(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> None:
        super().__init__(basis, values, blocks)
        self._simd = instruction_set()
        self._in_lanes = blocks if self.n_variables == 2 else _even(blocks)

    def _covariance(self, plan: Plan, features: np.ndarray) -> np.ndarray:
        matrices = np.zeros((len(features), self.rows, self.rows))
        kernels.dense_covariance(self._simd, _native(plan.layout), plan.coefficients, plan.tables, features, matrices)
        return matrices

    def _adjoint(self, plan: Plan, features: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out = np.empty_like(features), np.empty((len(features), plan.scalars.size))
        kernels.dense_adjoint(self._simd, _native(plan.layout), plan.coefficients, plan.tables, features, g, *out)
        return out

    @cached_property
    def _tiles(self) -> Any:
        """Groups of neighbouring blocks, within which the covariance of a pair of points is computed once."""
        blocks = self._in_lanes
        if blocks.places is None or len(blocks) * blocks.size**2 / 2 > MOST_SHARED_PAIRS:
            return None
        return kernels.Tiles(self._simd, blocks.index, KDTree(blocks.places).indices.astype(np.int32))

    def _evaluate(self, plans: Sequence[Plan], tiles: Any, scores: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        first = plans[0]
        blocks = self._in_lanes
        densities = np.empty((len(plans), len(blocks)))
        if innovations.size and blocks.targets > self.blocks.targets:
            innovations = np.pad(innovations, ((0, 0), (0, 1)))
        coefficients = np.array([plan.coefficients for plan in plans])
        tables = np.array([plan.tables for plan in plans])
        model = _native(first.layout), coefficients, tables, first.independent
        data = self.basis, self.values, blocks.index, blocks.given, tiles, innovations
        kernels.evaluate(self._simd, *model, *data, threads(), densities, scores)
        return densities

    def densities(self, plans: Sequence[Plan], per_block: bool) -> np.ndarray:
        if self.blocks.size > LARGEST_LANE_BLOCK:
            return super().densities(plans, per_block)
        return self._evaluate(plans, self._tiles, _NONE, _NONE)

    def scores(
        self, plan: Plan, per_block: bool, innovations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.blocks.size > LARGEST_LANE_BLOCK:
            return super().scores(plan, per_block, innovations)
        tiles = None if per_block or innovations is not None else self._tiles
        rows = len(self.blocks)
        if not per_block:
            rows = len(tiles) if tiles else -(-rows // kernels.lanes(self._simd))
        scores = np.empty((rows, len(plan.coefficients)))
        return self._evaluate([plan], tiles, scores, _NONE if innovations is None else innovations)[0], scores
