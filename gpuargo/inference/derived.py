"""Potential density, mixed-layer depth and steric height, by TEOS-10."""

import numpy as np

from gpuargo.models import vertical
from gpuargo.points import Points

PRESSURES = vertical.LEVELS  # of the columns that mixed layers and steric heights are found from
FEWEST_MEMBERS = 30  # for their errors, which are then good to 13%
# de Boyer Montégut and others (2004): the depth at which density exceeds that at 10 dbar by this, in kg m⁻³.
MIXED_LAYER_STEP = 0.03
MIXED_LAYER_TOP = 10.0
GRAVITY = 9.7963  # TEOS-10's, in m s⁻²
ATTRIBUTES = {
    "potential_density": {"long_name": "potential density anomaly at 0 dbar", "units": "kg m-3"},
    "mixed_layer_depth": {"long_name": "mixed-layer depth, by 0.03 kg m-3 from 10 dbar", "units": "m"},
    "steric_height": {"long_name": "steric height of the surface over 2000 dbar", "units": "m"},
}
STANDARD_NAMES = {
    "potential_density": "sea_water_sigma_theta",
    "mixed_layer_depth": "ocean_mixed_layer_thickness_defined_by_sigma_theta",
}


def _mixed_layer_dbar(density: np.ndarray) -> np.ndarray:
    """`density` has PRESSURES last. NaN where the column ends before the step is reached."""
    pressure = PRESSURES[PRESSURES >= MIXED_LAYER_TOP]
    excess = density[..., -len(pressure) :] - density[..., [-len(pressure)]] - MIXED_LAYER_STEP
    below = (~(excess < 0)).argmax(-1, keepdims=True)
    under, over = (np.take_along_axis(excess, rows, -1)[..., 0] for rows in (below, below - 1))
    below = below[..., 0]
    with np.errstate(invalid="ignore", divide="ignore"):
        depth = pressure[below] - (pressure[below] - pressure[below - 1]) * under / (under - over)
    return np.where(below > 0, depth, np.nan)


def derived(places: Points, pressure: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    """`values` is (places, pressures, 2, versions), the first of which is the estimate. `pressure` includes PRESSURES.

    Density is (places, pressures, versions), and the others (places, versions).
    """
    import gsw

    latitude = places.latitude[:, None]
    temperature, salinity = np.moveaxis(values, 2, 0)
    # The atlas of absolute salinity is slow, and its correction is the same for every version.
    correction = gsw.SA_from_SP(salinity[..., 0], pressure, places.longitude[:, None], latitude)
    correction -= gsw.SR_from_SP(salinity[..., 0])
    absolute = gsw.SR_from_SP(salinity) + correction[..., None]
    conservative = gsw.CT_from_t(absolute, temperature, pressure[:, None])
    density = gsw.sigma0(absolute, conservative)
    standard = np.searchsorted(pressure, PRESSURES)
    volume = gsw.specvol_anom_standard(absolute[:, standard], conservative[:, standard], PRESSURES[:, None])
    edges = np.concatenate([[0], (PRESSURES[1:] + PRESSURES[:-1]) / 2, PRESSURES[-1:]])
    return {
        "potential_density": density,
        "mixed_layer_depth": -gsw.z_from_p(_mixed_layer_dbar(density[:, standard].mT), latitude),
        "steric_height": volume.mT @ np.diff(edges) * 1e4 / GRAVITY,
    }
