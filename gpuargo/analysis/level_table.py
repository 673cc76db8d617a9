"""Profiles on a model's levels, without their spikes, and with the basin that each lies in."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo.analysis.level_profiles import LevelProfiles
from gpuargo.geography.barriers import Barriers
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import profile_coordinates
from gpuargo.points import Points

SPIKE_NEIGHBOURS = 21
SCREENED_AT_ONCE = 100  # profiles; bounds the working memory
SPIKE_KM = 350.0
SPIKE_SPREADS = 15.0  # Real eddies and fronts stay under this; faults that pass the flags lie far beyond.
FEWEST_IN_BASIN = 20  # profiles, for the water at a region's centre to be the one that is fitted


def spread_over(count: int, wanted: int) -> np.ndarray:
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int)


def excess(heads: Points, values: np.ndarray, basins: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(rows, levels, variables): how far each value is from the median of its neighbours in the same water.

    A float's own profiles count as neighbours, so a lone float in a marginal sea keeps its values.
    """
    sizes = np.zeros((len(rows), *values.shape[1:]))
    if len(heads) < SPIKE_NEIGHBOURS:
        return sizes
    places = profile_coordinates(heads, False)
    distance, neighbours = KDTree(places).query(places[rows], SPIKE_NEIGHBOURS)
    for first in range(0, len(rows), SCREENED_AT_ONCE):
        part = slice(first, first + SCREENED_AT_ONCE)
        joined = (basins[neighbours[part]] == basins[rows[part], None]) & (distance[part] < SPIKE_KM)[..., None]
        near = values[neighbours[part]]
        near[~joined] = np.nan
        near = np.ascontiguousarray(near.transpose(0, 2, 3, 1))
        near.sort()  # NaN goes last.
        count = np.isfinite(near).sum(-1, keepdims=True)
        middles = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], -1)
        sizes[part] = np.abs(values[rows[part], ..., None] - np.take_along_axis(near, middles, -1)).min(-1)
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


def without_suspects(values: np.ndarray, heads: Points, suspects: list[dict], variables: tuple[str, ...]) -> np.ndarray:
    """(profiles, levels, variables), with NaN for what the suspect sensors measured."""
    values = values.copy()
    for suspect in suspects:
        values[heads.float_id == suspect["float_id"], :, variables.index(suspect["variable"])] = np.nan
    return values


def commonest(labels: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(labels, return_counts=True)
    return distinct[counts.argmax()]


def in_main_basin(heads: Points, barriers: Barriers, centre: tuple[float, float] | None) -> np.ndarray:
    """Which profiles share their surface water with `centre`, or if too few do, with most of the others."""
    basins = barriers.basins(heads, np.zeros(1))[:, 0]
    if centre is not None:
        at_centre = basins == barriers.basins(Points.at(*centre, 0), np.zeros(1)).item()
        if at_centre.sum() >= FEWEST_IN_BASIN:
            return at_centre
    return basins == commonest(basins)


def main_basin_only(values: np.ndarray, basins: np.ndarray) -> np.ndarray:
    """With NaN on each level outside the basin that has the most data there."""
    kept = np.ones(basins.shape, bool)
    for level, on_level in enumerate(basins.T):
        known = np.isfinite(values[:, level]).any(1)
        if known.any():
            kept[:, level] = on_level == commonest(on_level[known])
    return np.where(kept[..., None], values, np.nan)


@dataclass(frozen=True)
class LevelTable:
    heads: Points
    levels: np.ndarray
    values: np.ndarray  # (profiles, levels, variables), less the model's mean profile; NaN where there is none
    basins: np.ndarray  # (profiles, levels)

    @classmethod
    def of(cls, model: CovarianceModel, profiles: LevelProfiles, basins: np.ndarray) -> "LevelTable":
        return cls(profiles.heads, profiles.levels, profiles.departures(model), basins)

    def __getitem__(self, rows: np.ndarray) -> "LevelTable":
        return replace(self, heads=self.heads[rows], values=self.values[rows], basins=self.basins[rows])
