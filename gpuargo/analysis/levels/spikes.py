"""Single values that lie far from those of all the profiles around them."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.models.nearest import profile_coordinates
from gpuargo.points import Points

SPIKE_NEIGHBOURS = 21
SCREENED_AT_ONCE = 100  # profiles; bounds the working memory
MANY_PROFILES = 5000  # from which a tree costs more to balance than that saves
SPIKE_KM = 350.0
SPIKE_SPREADS = 15.0  # Real eddies and fronts stay under this; faults that pass the flags lie far beyond.


def excess(heads: Points, values: np.ndarray, basins: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(rows, levels, variables): how far each value is from the median of its neighbours in the same water.

    A float's own profiles count as neighbours, so a lone float in a marginal sea keeps its values.
    """
    sizes = np.zeros((len(rows), *values.shape[1:]))
    if len(heads) < SPIKE_NEIGHBOURS:
        return sizes
    places = profile_coordinates(heads, False)
    tree = KDTree(places, balanced_tree=len(heads) < MANY_PROFILES)
    distance, neighbours = tree.query(places[rows], SPIKE_NEIGHBOURS)
    for first in range(0, len(rows), SCREENED_AT_ONCE):
        part = slice(first, first + SCREENED_AT_ONCE)
        joined = (basins[neighbours[part]] == basins[rows[part], None]) & (distance[part] < SPIKE_KM)[..., None]
        near = values[neighbours[part]]
        near[~joined] = np.nan
        near = np.ascontiguousarray(near.transpose(0, 2, 3, 1)).reshape(-1, SPIKE_NEIGHBOURS)
        near.sort()  # NaN goes last.
        count = np.full(len(near), SPIKE_NEIGHBOURS)
        short = np.flatnonzero(np.isnan(near[:, -1]))
        count[short] = np.isfinite(near[short]).sum(1)
        own = values[rows[part]].ravel()
        starts = SPIKE_NEIGHBOURS * np.arange(len(near))
        below, above = (np.abs(own - near.take(starts + k)) for k in (np.maximum(count - 1, 0) // 2, count // 2))
        sizes[part] = np.minimum(below, above).reshape(-1, *values.shape[1:])
    return sizes


def spike_spread(sizes: np.ndarray) -> np.ndarray:
    """(levels, variables): a robust standard deviation of each `excess`."""
    tenth = (0.9 * np.isfinite(sizes).sum(0, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(sizes, axis=0), tenth, 0)[0] / 1.645


def are_spikes(sizes: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return (sizes > SPIKE_SPREADS * spread) & (spread > 0)


def without_spikes(profiles: LevelProfiles, basins: np.ndarray) -> tuple[LevelProfiles, np.ndarray]:
    """And the `spike_spread`."""
    sizes = excess(profiles.heads, profiles.values, basins, np.arange(len(profiles)))
    spread = spike_spread(sizes)
    return replace(profiles, values=np.where(are_spikes(sizes, spread), np.nan, profiles.values)), spread
