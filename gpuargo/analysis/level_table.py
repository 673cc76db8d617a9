"""Profiles on a model's levels, without their spikes, and with the basin that each lies in."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo.geography.barriers import Barriers
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import profile_coordinates
from gpuargo.models.vertical import on_levels
from gpuargo.points import Points, as_pairs, slots

SPIKE_NEIGHBOURS = 21
SCREENED_AT_ONCE = 1000  # profiles; bounds the working memory
SPIKE_KM = 350.0
SPIKE_SPREADS = 15.0  # Real eddies and fronts stay under this; faults that pass the flags lie far beyond.
FEWEST_IN_BASIN = 20  # profiles, for the water at a region's centre to be the one that is fitted


def without_spikes(heads: Points, values: np.ndarray, basins: np.ndarray) -> np.ndarray:
    """(profiles, levels, variables), with NaN for what is far from the median of its neighbours in the same water.

    A float's own profiles count as neighbours, so a lone float in a marginal sea keeps its values.
    """
    if len(heads) < SPIKE_NEIGHBOURS:
        return values
    places = profile_coordinates(heads, False)
    distance, rows = KDTree(places).query(places, SPIKE_NEIGHBOURS)
    excess = np.empty_like(values)
    for first in range(0, len(heads), SCREENED_AT_ONCE):
        part = slice(first, first + SCREENED_AT_ONCE)
        joined = (basins[rows[part]] == basins[part, None]) & (distance[part] < SPIKE_KM)[..., None]
        near = np.sort(np.where(joined[..., None], values[rows[part]], np.nan).transpose(0, 2, 3, 1))  # NaN goes last.
        count = np.isfinite(near).sum(-1, keepdims=True)
        middles = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], -1)
        excess[part] = np.abs(values[part, ..., None] - np.take_along_axis(near, middles, -1)).min(-1)
    ordered = np.sort(excess, axis=0)
    tenth = (0.9 * np.isfinite(excess).sum(0, keepdims=True)).astype(int)
    spread = np.take_along_axis(ordered, tenth, 0) / 1.645
    return np.where((excess > SPIKE_SPREADS * spread) & (spread > 0), np.nan, values)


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
    def of(cls, model: CovarianceModel, data: Points, barriers: Barriers) -> "LevelTable":
        """`data` are sorted. The mean profile comes off first, so that its curvature is not lost between levels."""
        levels = np.array(model.spec["levels"])
        anomalies = data.with_values(as_pairs(model.values(data), model.variables))
        values = on_levels(anomalies, levels)[..., slots(model.variables)]
        basins = barriers.basins(data.heads, levels)
        return cls(data.heads, levels, without_spikes(data.heads, values, basins), basins)

    def __getitem__(self, rows: np.ndarray) -> "LevelTable":
        return replace(self, heads=self.heads[rows], values=self.values[rows], basins=self.basins[rows])
