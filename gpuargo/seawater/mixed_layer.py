"""The depth of the mixed layer in single profiles, from all their measurements.

It is where σ₀ first exceeds that at 10 dbar by 0.03 kg m⁻³ (de Boyer Montégut and others, 2004).
"""

import numpy as np

from gpuargo.models.vertical import widest_gap
from gpuargo.points import Points, changes
from gpuargo.store.tables import Columns, ProfileTable

MIXED_LAYER_STEP = 0.03  # kg m⁻³
MIXED_LAYER_TOP = 10.0  # dbar
LATEST_TOP = 20.0  # dbar. A profile that begins no deeper than this takes its first level in place of that.


def _first_rows(profile: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Of each profile that has any of the chosen rows."""
    rows = np.flatnonzero(chosen)
    return rows[changes(profile[rows])]


def mixed_layer_depths(points: Points) -> np.ndarray:
    """In m, of each sorted profile. NaN where it begins too deep, ends too soon, or has a wide gap at that depth."""
    import gsw

    depths = np.full(len(points.starts), np.nan)
    rows = np.flatnonzero(np.isfinite(points.values).all(1) & (points.values[:, 1] >= 0))
    profile = points.profile_of_row[rows]
    pressure = points.pressure[rows]
    salinity = gsw.SR_from_SP(points.values[rows, 1])
    density = gsw.sigma0(salinity, gsw.CT_from_t(salinity, points.values[rows, 0], pressure))
    above = np.arange(len(rows)) - ~changes(profile)  # A profile's first row stands above itself.

    top = _first_rows(profile, pressure >= MIXED_LAYER_TOP)
    top = top[pressure[above[top]] <= LATEST_TOP]
    fraction = (pressure[top] - MIXED_LAYER_TOP) / np.maximum(pressure[top] - pressure[above[top]], 1e-9)
    threshold = np.full(len(depths), np.nan)
    threshold[profile[top]] = density[top] - fraction * (density[top] - density[above[top]]) + MIXED_LAYER_STEP

    base = _first_rows(profile, (pressure > MIXED_LAYER_TOP) & (density >= threshold[profile]))
    step = pressure[base] - pressure[above[base]]
    fraction = (density[base] - threshold[profile[base]]) / (density[base] - density[above[base]])
    dbar = np.where(step <= 2 * widest_gap(pressure[base]), pressure[base] - fraction * step, np.nan)
    depths[profile[base]] = -gsw.z_from_p(dbar, points.latitude[rows[base]])
    return depths


def _columns(points: Points) -> Columns:
    return {"depth": mixed_layer_depths(points)}


MIXED_LAYER_DEPTHS = ProfileTable("mixed_layer_depths", _columns)
