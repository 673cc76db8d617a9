"""The screen: values that lie far from those of all the profiles around them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.models.nearest import profile_coordinates

SPIKE_NEIGHBOURS = 21
SCREENED_AT_ONCE = 100  # profiles; bounds the working memory
MANY_PROFILES = 5000  # from which a tree costs more to balance than that saves
SPIKE_KM = 350.0
SPIKE_SPREADS = 15.0  # Real eddies and fronts stay under this; faults that pass the flags lie far beyond.
FAULTY_SPIKES = 3  # in the lower half of a profile. The sensor is then at fault, and nothing that it measured is kept.


def _excess(profiles: LevelProfiles, trusted: np.ndarray, basins: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(rows, levels, variables): each value less the median of its neighbours in the same water.

    A float's own profiles count as neighbours, so a lone float in a marginal sea keeps its values.
    """
    heads = profiles.heads
    values = profiles.values
    sizes = np.zeros((len(rows), *values.shape[1:]))
    if len(heads) < SPIKE_NEIGHBOURS:
        return sizes
    places = profile_coordinates(heads, False)
    tree = KDTree(places, balanced_tree=len(heads) < MANY_PROFILES)
    distance, neighbours = tree.query(places[rows], SPIKE_NEIGHBOURS)
    for first in range(0, len(rows), SCREENED_AT_ONCE):
        part = slice(first, first + SCREENED_AT_ONCE)
        joined = (basins[neighbours[part]] == basins[rows[part], None]) & (distance[part] < SPIKE_KM)[..., None]
        near = trusted[neighbours[part]]
        near[~joined] = np.nan
        near = np.ascontiguousarray(near.transpose(0, 2, 3, 1)).reshape(-1, SPIKE_NEIGHBOURS)
        near.sort()  # NaN goes last.
        count = np.full(len(near), SPIKE_NEIGHBOURS)
        short = np.flatnonzero(np.isnan(near[:, -1]))
        count[short] = np.isfinite(near[short]).sum(1)
        own = values[rows[part]].ravel()
        starts = SPIKE_NEIGHBOURS * np.arange(len(near))
        below, above = (own - near.take(starts + k) for k in (np.maximum(count - 1, 0) // 2, count // 2))
        sizes[part] = np.where(np.abs(below) < np.abs(above), below, above).reshape(-1, *values.shape[1:])
    return sizes


def _robust_spread(sizes: np.ndarray) -> np.ndarray:
    """(levels, variables)."""
    tenth = (0.9 * np.isfinite(sizes).sum(0, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(sizes, axis=0), tenth, 0)[0] / 1.645


def _with_faulty_sensors(spikes: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """An offset stands out at depth, where the ocean is quiet. It is just as large above, where it does not."""
    rows = np.flatnonzero(spikes.any((1, 2)))
    place = measured[rows].cumsum(1)
    in_lower_half = 2 * place > place[:, -1:]
    is_faulty = (spikes[rows] & in_lower_half).sum(1, keepdims=True) >= FAULTY_SPIKES
    dropped = spikes.copy()
    dropped[rows] |= is_faulty & measured[rows]
    return dropped


@dataclass(frozen=True)
class Screened:
    """Some profiles, and what the screen makes of them. Its arrays are shaped as their values are."""

    measured: LevelProfiles
    dropped: np.ndarray
    excess: np.ndarray  # of each dropped value over its neighbours' median, and otherwise zero
    spread: np.ndarray  # (levels, VARIABLES): the usual size of such a difference

    @classmethod
    def of(
        cls,
        profiles: LevelProfiles,
        basins: np.ndarray,
        trusted: np.ndarray | None = None,
        rows: np.ndarray | None = None,
        spread: np.ndarray | None = None,
    ) -> "Screened":
        """Of some `rows` or of all. `trusted` has the values that may serve as neighbours, by default all.

        Without a `spread`, that of these rows is taken.
        """
        rows = np.arange(len(profiles)) if rows is None else rows
        trusted = profiles.values if trusted is None else trusted
        excess = _excess(profiles, trusted, basins, rows)
        sizes = np.abs(excess)
        if spread is None:
            spread = _robust_spread(np.where(np.isnan(trusted[rows]), np.nan, sizes))
        measured = profiles[rows]
        dropped = _with_faulty_sensors((sizes > SPIKE_SPREADS * spread) & (spread > 0), np.isfinite(measured.values))
        return cls(measured, dropped, np.where(dropped & np.isfinite(excess), excess, 0.0), spread)

    def __getitem__(self, rows: np.ndarray) -> "Screened":
        return Screened(self.measured[rows], self.dropped[rows], self.excess[rows], self.spread)

    @property
    def kept(self) -> LevelProfiles:
        return replace(self.measured, values=np.where(self.dropped, np.nan, self.measured.values))
