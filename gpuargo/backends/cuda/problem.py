"""What stays on the device between evaluations, and how a kernel is launched on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuargo.backends.cuda import device
from gpuargo.backends.interface import Blocks
from gpuargo.models.plan import SCALARS, Layout, Plan

MAX_GRID_X = 2**31 - 1
MAX_GRID_Y = 65_535


def upload(array: Any, dtype: type = np.float64) -> Any:
    return device.probe().cupy.asarray(np.ascontiguousarray(array, dtype))


def allocate(shape: tuple[int, ...] | int, dtype: type = np.float64) -> Any:
    return device.probe().cupy.empty(shape, dtype)


def grid_for(count: int, work: int) -> tuple[int, int]:
    """For `count` items, with enough threads for `work` steps in each."""
    return count, min(-(-work // device.THREADS), MAX_GRID_Y)


def pull_length(layout: Layout) -> int:
    return layout.n_features + SCALARS * len(layout.components)


class Problem:
    """Points and blocks on the device, with the models last given to `load`. An item is one block under one model."""

    def __init__(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> None:
        self.n_blocks = len(blocks)
        self.size = blocks.size
        self.given = blocks.given
        self.rows = values.shape[1] * blocks.size
        self.given_rows = values.shape[1] * blocks.given
        self.target_rows = self.rows - self.given_rows
        self._n_columns = basis.shape[1]
        self._data = [upload(basis), upload(values), upload(blocks.index, np.int32)]
        self._layouts: dict[Layout, list] = {}
        # Each of these is an array on the host, and its copy on the device.
        self._tables: tuple = (None, None)
        self._innovations: tuple = (None, self._data[1])  # Until there are some, any array holds their place.

    def load(self, plans: Sequence[Plan], innovations: np.ndarray | None = None) -> None:
        layout = self.layout = plans[0].layout
        if layout not in self._layouts:
            self._layouts[layout] = [upload(layout.terms, np.int32), upload(layout.components, np.int32)]
        tables = np.array([plan.tables for plan in plans])
        if (tables == tables[0]).all():  # Only an estimated smoothness makes them differ, or change.
            tables = tables[:1]
        if not np.array_equal(tables, self._tables[0]):
            self._tables = tables, upload(tables)
        if innovations is not None and innovations is not self._innovations[0]:
            self._innovations = innovations, upload(innovations)
        self.items = len(plans) * self.n_blocks
        self.n_coefficients = len(plans[0].coefficients)
        table_stride = tables.shape[1] if len(tables) > 1 else 0
        sizes = len(layout.terms), len(layout.components), layout.n_features, self._n_columns
        self._arguments = (  # PROBLEM of kernels/cuda/steps.h, up to its last
            *self._data,
            *self._layouts[layout],
            upload([plan.coefficients for plan in plans]),
            self._tables[1],
            self._innovations[1],
            np.int32(innovations is not None),
            *map(np.int32, (*sizes, table_stride, self.size, self.given)),
            np.int64(self.n_blocks),
        )

    def _kernel(self, name: str) -> Any:
        return device.kernel(name, device.Variant.of(self.layout))

    def launch(self, name: str, first: int, count: int, *arguments: Any, work: int = 1, shared_bytes: int = 0) -> None:
        """Run a kernel on `count` items, with enough threads for `work` steps in each."""
        everything = (*self._arguments, np.int64(first), *arguments)
        self._kernel(name)(grid_for(count, work), (device.THREADS,), everything, shared_mem=shared_bytes)

    def sum_blocks(self, results: Any) -> Any:
        """(items, columns) to (models, columns)."""
        sums = allocate((self.items // self.n_blocks, results.shape[1]))
        arguments = results, np.int64(self.n_blocks), sums
        self._kernel("sum_blocks")(sums.shape, (device.THREADS,), arguments, shared_mem=8 * device.THREADS)
        return sums
