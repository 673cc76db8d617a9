"""From a file's own grid to the lattice that a run keeps."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from gpuargo import sphere
from gpuargo.gridded.lattice import Lattice, Tile


class Regridder:
    """A grid that is finer than `finest` degrees is averaged in blocks."""

    def __init__(self, latitude: xr.DataArray, longitude: xr.DataArray, finest: float, tile_degrees: float) -> None:
        self.dims = latitude.dims[0], longitude.dims[0]
        axes = []
        self._orders = []
        self._blocks = []
        east = np.round(longitude.values.astype(float) % 360, 4)
        is_global = np.diff(np.unique(east), append=east.min() + 360).max() < 1.5 * 360 / len(east)
        for degrees in (latitude.values.astype(float), east if is_global else sphere.continuous(east)):
            rising, order = np.unique(np.round(degrees, 4), return_index=True)
            block = max(int(finest / np.median(np.diff(rising)) + 0.01), 1) if len(rising) > 1 else 1
            count = len(rising) // block * block
            axes.append(rising[:count].reshape(-1, block).mean(1).round(4))
            self._orders.append(order[:count])
            self._blocks.append(block)
        step = np.median(np.diff(axes[0])) if len(axes[0]) > 1 else 1.0
        self.lattice = Lattice(axes[0], axes[1], max(round(tile_degrees / step), 4))

    def window(self, tiles: list[Tile]) -> tuple[dict[str, slice], Callable[[np.ndarray], np.ndarray]]:
        """The part of the file that holds these tiles; and what puts that on the lattice, with NaN elsewhere."""
        lattice = self.lattice
        spans, taken, places = {}, [], []
        for dim, order, block, numbers in zip(self.dims, self._orders, self._blocks, np.transpose(tiles)):
            nodes = slice(numbers.min() * lattice.side, (numbers.max() + 1) * lattice.side)
            own = order[nodes.start * block : nodes.stop * block]
            spans[str(dim)] = slice(int(own.min()), int(own.max()) + 1)
            taken.append(own - own.min())
            places.append(nodes)

        def arranged(part: np.ndarray) -> np.ndarray:
            for axis, own in zip((-2, -1), taken):
                part = part if (np.diff(own) == 1).all() else part.take(own, axis)
            values = np.full((*part.shape[:-2], len(lattice.latitudes), len(lattice.longitudes)), np.nan, np.float32)
            values[..., places[0], places[1]] = part if self._blocks == [1, 1] else _block_means(part, *self._blocks)
            return values

        return spans, arranged


def _block_means(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """NaN where under half of a block is known."""
    blocks = values.reshape(*values.shape[:-2], -1, rows, values.shape[-1] // columns, columns)
    known = np.isfinite(blocks)
    count = known.sum((-3, -1))
    return np.where(known, blocks, 0).sum((-3, -1)) / np.where(2 * count >= rows * columns, count, np.nan)
