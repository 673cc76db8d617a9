"""The basin that a region's fit is of, where land or a sill parts its profiles."""

import numpy as np

from gpuargo.geography.barriers import Barriers
from gpuargo.points import Points

FEWEST_IN_BASIN = 20  # profiles, for the water at a region's centre to be the one that is fitted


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
