"""Topographic barriers: land and sills, which divide the water at each depth into basins."""

from functools import cached_property

import numpy as np

from gpuargo import sphere
from gpuargo.geography.bathymetry import CELLS_PER_DEGREE, DBAR_PER_M, shipped_depths_m
from gpuargo.geography.land import is_land
from gpuargo.points import Points, scramble

SHELF_DBAR = 25.0  # Shallower water joins nothing: on our grid, lagoons and low land would let an isthmus leak.
FEWEST_CELLS = 8  # A smaller hollow may be the grid's doing, and goes with the nearest basin.
MARGIN_DEGREES = 3.0  # of water beyond the data, through which they may be joined
WIDE_MARGIN_DEGREES = 20.0  # which holds all that a region maps, wherever in it the data lie


class Barriers:
    """The sea floor around some places. Only ways through this box count, so a long way round joins nothing."""

    def __init__(self, places: Points, margin_degrees: float = MARGIN_DEGREES) -> None:
        depths = shipped_depths_m()
        longitude = sphere.continuous(places.longitude)
        self._places = places
        south, north = self._cells([places.latitude.min() - margin_degrees, places.latitude.max() + margin_degrees], 90)
        west, east = self._cells([longitude.min() - margin_degrees, longitude.max() + margin_degrees], 180)
        self._rows = np.arange(max(south, 0), min(north + 1, len(depths)))
        self._columns = np.arange(west, min(east + 1, west + depths.shape[1]))
        self._floor_dbar = DBAR_PER_M * depths[np.ix_(self._rows, self._columns % depths.shape[1])]
        # A cell's depth is that of its water alone, so a cell that is mostly land would bridge an isthmus.
        inside = np.array([0.2, 0.5, 0.8])
        latitudes = (self._rows[:, None] + inside) / CELLS_PER_DEGREE - 90
        longitudes = (self._columns[:, None] + inside) / CELLS_PER_DEGREE - 180
        self._floor_dbar[is_land(latitudes[:, :, None, None], longitudes).mean((1, 3)) > 0.5] = 0
        self._labels: dict[float, np.ndarray] = {}

    @staticmethod
    def _cells(degrees: np.ndarray | list, origin: float) -> np.ndarray:
        return np.floor((np.asarray(degrees) + origin) * CELLS_PER_DEGREE).astype(int)

    def _at(self, pressure: float) -> np.ndarray:
        """Each cell's basin. A dry cell has that of the nearest wet one, since a float may find water there."""
        from scipy import ndimage

        if pressure not in self._labels:
            labels, _ = ndimage.label(self._floor_dbar >= pressure)
            large = np.bincount(labels.ravel()) >= FEWEST_CELLS
            labels[~large[labels]] = 0
            count = large[1:].sum()
            if count > 1:
                labels = labels[tuple(ndimage.distance_transform_edt(labels == 0, None, False, True))]
            self._labels[pressure] = labels if count > 1 else np.zeros_like(labels)
        return self._labels[pressure]

    def _in_box(self, places: Points, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basins at the box's nearest cells, and which places lie outside it."""
        around = shipped_depths_m().shape[1]
        middle = (self._columns[0] + self._columns[-1]) // 2
        column = (self._cells(places.longitude, 180) - middle + around // 2) % around - around // 2 + middle
        row = self._cells(places.latitude, 90)
        nearest_column = np.clip(column, self._columns[0], self._columns[-1])
        nearest_row = np.clip(row, self._rows[0], self._rows[-1])
        numbers = (nearest_row - self._rows[0]) * len(self._columns) + nearest_column - self._columns[0]
        distinct, cell = np.unique(numbers, return_inverse=True)
        cells = np.divmod(distinct, len(self._columns))
        basin = np.zeros(len(distinct), np.uint64)
        by_level = []
        for pressure in np.maximum([0, *levels], SHELF_DBAR).tolist():
            basin = scramble(basin, self._at(pressure)[cells].astype(np.int64))
            by_level.append(basin)
        return np.column_stack(by_level[1:])[cell], (row != nearest_row) | (column != nearest_column)

    @cached_property
    def _wide(self) -> "Barriers":
        return Barriers(self._places, WIDE_MARGIN_DEGREES)

    def _outside(self, places: Points, levels: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """A place beyond the box shares its water with those data that it is joined to in a much wider one.

        Of those, it prefers the ones in the basin that is `nearest`.
        """
        wide = self._wide._in_box(places, levels)[0]
        of_data = self._in_box(self._places, levels)[0]
        wide_of_data = self._wide._in_box(self._places, levels)[0]
        basins = scramble(wide.ravel(), seed=1).reshape(wide.shape)  # which no data have
        for k in range(len(levels)):
            for label in np.unique(wide[:, k]):
                joined = np.unique(of_data[wide_of_data[:, k] == label, k])
                rows = wide[:, k] == label
                if len(joined):
                    basins[rows, k] = np.where(np.isin(nearest[rows, k], joined), nearest[rows, k], joined[0])
        return basins

    def basins(self, places: Points, levels: np.ndarray) -> np.ndarray:
        """(places, levels): equal where two places share their water. What is parted stays parted further down."""
        basins, is_outside = self._in_box(places, levels)
        if is_outside.any():
            basins[is_outside] = self._outside(places[is_outside], levels, basins[is_outside])
        return basins
