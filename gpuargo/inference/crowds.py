"""Hundreds of casts at one spot, from a mooring, a station or a glider, would rule a fit. It takes a few of them."""

import numpy as np

from gpuargo import sphere
from gpuargo.points import Points

SPOT_KM = 25.0
FEWEST_IN_CROWD = 20  # profiles at a spot,
CROWD_OVER_USUAL = 10  # which must also be so many times what a usual spot has
KEPT_OVER_USUAL = 3


def outside_crowds(heads: Points) -> np.ndarray:
    """Which profiles a fit takes. Those of a crowd are spread evenly over its time."""
    cubes = np.floor(sphere.position_km(heads.latitude, heads.longitude) / SPOT_KM)
    _, spot, counts = np.unique(cubes, axis=0, return_inverse=True, return_counts=True)
    usual = np.median(counts)
    kept = np.ones(len(heads), bool)
    for crowded in np.flatnonzero(counts > max(FEWEST_IN_CROWD, CROWD_OVER_USUAL * usual)):
        rows = np.flatnonzero(spot == crowded)
        rows = rows[np.argsort(heads.days[rows], kind="stable")]
        kept[rows] = False
        kept[rows[np.linspace(0, len(rows) - 1, round(KEPT_OVER_USUAL * usual)).astype(int)]] = True
    return kept
