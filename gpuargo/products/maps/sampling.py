"""How many profiles lie in each cell of a map."""

from typing import NamedTuple

import numpy as np

from gpuargo.points import DAY, Points
from gpuargo.times import Times

NEAR_DAYS = 15  # on either side of an instant


def _cells(centres: np.ndarray, degrees: np.ndarray, step: float, circular: bool) -> np.ndarray:
    """The number of the centre that is nearest to each, or -1 beyond the outermost cells."""
    centres = np.unwrap(centres, period=360) if circular else centres
    order = np.argsort(centres)
    rising = centres[order]
    gaps = np.diff(rising) if len(rising) > 1 else np.array([step])
    edges = np.concatenate([rising[:1] - gaps[0] / 2, (rising[1:] + rising[:-1]) / 2, rising[-1:] + gaps[-1] / 2])
    if circular:
        degrees = (degrees - edges[0]) % 360 + edges[0]
    return np.concatenate([[-1], order, [-1]])[np.searchsorted(edges, degrees, "right")]


class CellAxes(NamedTuple):
    """Of a whole map."""

    latitudes: np.ndarray
    longitudes: np.ndarray
    step: float  # the size of a cell, along an axis that has only one

    def counts(self, heads: Points, times: Times, latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
        """(times, latitudes, longitudes), in a part of the map."""
        counts = np.zeros((len(times), len(latitudes), len(longitudes)), np.float32)
        for k in range(len(times)):
            near = heads
            if heads.time is not None and times.middles is not None:
                half = NEAR_DAYS if times.days is None else times.days[k] / 2
                days = (heads.time - times.middles[k]) / DAY
                near = heads[(days >= -half) & (days < half)]
            rows = np.append(self.latitudes, np.nan)[_cells(self.latitudes, near.latitude, self.step, False)]
            columns = np.append(self.longitudes, np.nan)[_cells(self.longitudes, near.longitude, self.step, True)]
            counts[k] = (latitudes[:, None] == rows).astype(np.float32) @ (columns[:, None] == longitudes)
        return counts
