"""Geostrophic flow, from differences of dynamic height between columns."""

from dataclasses import dataclass

import numpy as np

from gpuargo import sphere

EQUATORIAL_DEGREES = 3.0  # Nearer to the equator than this, the balance does not hold.
METRES_PER_DEGREE = 1000 * sphere.KM_PER_DEGREE
WIDEST_STEP = 3.0  # times the axis's usual one. Cells that are further apart are not neighbours.


def coriolis(latitude: np.ndarray) -> np.ndarray:
    """In s⁻¹, and NaN near the equator."""
    import gsw

    return np.where(np.abs(latitude) >= EQUATORIAL_DEGREES, gsw.f(latitude), np.nan)


def _adjacent(axis: np.ndarray) -> np.ndarray:
    """(2, len(axis)): the numbers before and after each, or its own where it has no such neighbour."""
    steps = np.abs(sphere.wrap_longitude(np.diff(axis)))
    joined = steps <= WIDEST_STEP * np.median(steps) if len(steps) else steps.astype(bool)
    own = np.arange(len(axis))
    return np.stack([own - np.append(False, joined), own + np.append(joined, False)])


@dataclass(frozen=True)
class Neighbours:
    """Of some cells on a grid. A cell stands in for any neighbour that is not among them."""

    latitude: np.ndarray
    longitude: np.ndarray
    in_column: np.ndarray  # (2, cells)
    in_row: np.ndarray

    @classmethod
    def on_grid(cls, latitudes: np.ndarray, longitudes: np.ndarray, cells: np.ndarray) -> "Neighbours":
        """`cells` are numbered by rows."""
        own = np.arange(len(cells))
        row, column = np.divmod(cells, len(longitudes))
        numbers = np.full((len(latitudes), len(longitudes)), -1)
        numbers[row, column] = own
        in_column = numbers[_adjacent(latitudes)[:, row], column]
        in_row = numbers[row, _adjacent(longitudes)[:, column]]
        found = (np.where(beside < 0, own, beside) for beside in (in_column, in_row))
        return cls(latitudes[row], longitudes[column], *found)

    def _slope(self, height: np.ndarray, beside: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """For each degree: centred, or to one side where the other has no height."""
        known = np.isfinite(height[:, 0, 0])
        before, after = np.where(known[beside], beside, np.arange(len(known)))
        span = sphere.wrap_longitude(degrees[after] - degrees[before])
        return (height[after] - height[before]) / np.where(span != 0, span, np.nan)[:, None, None]

    def velocity(self, dynamic_height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To the east and to the north, in m s⁻¹. All are (cells, pressures, versions)."""
        scale = 1 / (coriolis(self.latitude) * METRES_PER_DEGREE)[:, None, None]
        northward_slope = self._slope(dynamic_height, self.in_column, self.latitude)
        eastward_slope = self._slope(dynamic_height, self.in_row, self.longitude)
        return -scale * northward_slope, scale * eastward_slope / np.cos(np.radians(self.latitude))[:, None, None]
