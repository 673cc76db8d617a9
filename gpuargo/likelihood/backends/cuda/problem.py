"""What stays on the device between evaluations, and how a kernel is launched on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuargo.likelihood.backends.cuda import device
from gpuargo.likelihood.blocks import Blocks
from gpuargo.models.plan import SCALARS, Layout, Plan

MAX_GRID_X, MAX_GRID_Y = 2**31 - 1, 65_535


class Problem:
    """Points and blocks on the device, with the models last given to `load`. An item is one block under one model."""

    def __init__(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> None:
        self.cupy = device.probe().cupy
        self.n_blocks, self.size, self.given, self.n_columns = len(blocks), blocks.size, blocks.given, basis.shape[1]
        self._data = [self.upload(basis), self.upload(values), self.upload(blocks.index, np.int32)]
        self._layouts: dict[Layout, list] = {}
        self._tables: tuple = (None, None)
        self._innovations: tuple = (None, self._data[1])  # Until there are some, any array holds their place.

    def upload(self, array: Any, dtype: type = np.float64) -> Any:
        return self.cupy.asarray(np.ascontiguousarray(array, dtype))

    def load(self, plans: Sequence[Plan], innovations: np.ndarray | None = None) -> None:
        layout = self.layout = plans[0].layout
        if layout not in self._layouts:
            self._layouts[layout] = [self.upload(layout.terms, np.int32), self.upload(layout.components, np.int32)]
        tables = np.array([plan.tables for plan in plans])
        if (tables == tables[0]).all():  # Only an estimated smoothness makes them differ, or change.
            tables = tables[:1]
        if not np.array_equal(tables, self._tables[0]):
            self._tables = tables, self.upload(tables)
        if innovations is not None and innovations is not self._innovations[0]:
            self._innovations = innovations, self.upload(innovations)
        self.items, self.n_coefficients = len(plans) * self.n_blocks, len(plans[0].coefficients)
        self.pull_length = layout.n_features + SCALARS * len(layout.components) + 2
        sizes = len(layout.terms), len(layout.components), layout.n_features, self.n_columns
        self._arguments = (
            *self._data,
            *self._layouts[layout],
            self.upload([plan.coefficients for plan in plans]),
            self._tables[1],
            self._innovations[1],
            np.int32(innovations is not None),
            *map(np.int32, (*sizes, tables.shape[1] * (len(tables) > 1), self.size, self.given)),
            np.int64(self.n_blocks),
        )

    def launch(self, name: str, first: int, count: int, *arguments: Any, work: int = 1, shared_bytes: int = 0) -> None:
        """Run a kernel on `count` items, with enough threads for `work` steps in each."""
        grid = count, min(-(-work // device.THREADS), MAX_GRID_Y)
        everything = (*self._arguments, np.int64(first), *arguments)
        device.kernel(name)(grid, (device.THREADS,), everything, shared_mem=shared_bytes)

    def sum_blocks(self, results: Any) -> Any:
        """(items, columns) to (models, columns)."""
        sums = self.cupy.empty((self.items // self.n_blocks, results.shape[1]), np.float64)
        arguments = results, np.int64(self.n_blocks), sums
        device.kernel("sum_blocks")(sums.shape, (device.THREADS,), arguments, shared_mem=8 * device.THREADS)
        return sums
