"""Topographic barriers: land and sills, which divide the water at each depth into basins."""

import numpy as np

from gpuargo import sphere
from gpuargo.geography.bathymetry import CELLS_PER_DEGREE, DBAR_PER_M, shipped_depths_m
from gpuargo.geography.land import is_land
from gpuargo.points import Points, scramble

SHELF_DBAR = 25.0  # Shallower water joins nothing: on our grid, lagoons and low land would let an isthmus leak.
FEWEST_CELLS = 8  # A smaller hollow may be the grid's doing, and goes with the nearest basin.
MARGIN_DEGREES = 3.0  # of water beyond the data, through which they may be joined


class Barriers:
    """The sea floor around some places. Only ways through this box count, so a long way round joins nothing."""

    def __init__(self, places: Points) -> None:
        depths = shipped_depths_m()
        longitude = sphere.continuous(places.longitude)
        south, north = self._cells([places.latitude.min() - MARGIN_DEGREES, places.latitude.max() + MARGIN_DEGREES], 90)
        west, east = self._cells([longitude.min() - MARGIN_DEGREES, longitude.max() + MARGIN_DEGREES], 180)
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

    def basins(self, places: Points, levels: np.ndarray) -> np.ndarray:
        """(places, levels): equal where two places share their water. What is parted stays parted further down."""
        around = shipped_depths_m().shape[1]
        middle = (self._columns[0] + self._columns[-1]) // 2
        column = (self._cells(places.longitude, 180) - middle + around // 2) % around - around // 2 + middle
        column = np.clip(column - self._columns[0], 0, len(self._columns) - 1)
        row = np.clip(self._cells(places.latitude, 90) - self._rows[0], 0, len(self._rows) - 1)
        basin = np.zeros(len(places), np.uint64)
        by_level = []
        for pressure in np.maximum([0, *levels], SHELF_DBAR).tolist():
            basin = scramble(basin, self._at(pressure)[row, column].astype(np.int64))
            by_level.append(basin)
        return np.column_stack(by_level[1:])
