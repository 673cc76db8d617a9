"""Residual profiles from a known m3, for benchmarks and checks."""

import numpy as np

from gpuargo.inference.simulate import draws
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points

TRUTH = {
    "family": "m3",
    "smoothness": 1.0,
    "range_km": 140.0,
    "range_dbar": 220.0,
    "nugget": 0.01,
    "rho": 0.65,
    "temperature": {"north": 0.2, "east": -0.15, "vertical": [0.5, -0.45, 0.2, 0.05, -0.08, 0.03]},
    "salinity": {"north": 0.025, "east": 0.02, "vertical": [0.07, -0.06, 0.04, -0.015, 0.01, 0.003]},
}


def simulated_profiles(
    profiles: int,
    levels: int,
    box: tuple[float, float, float, float] = (-40, -26, -31, -13),
    seed: int = 0,
    truth: dict = TRUTH,
) -> Points:
    """Profiles scattered over south, north, west and east, with levels that thin out with depth as Argo's do."""
    random = np.random.default_rng(seed)
    latitude, longitude = (random.uniform(*side, (profiles, 1)).round(3) for side in (box[:2], box[2:]))
    pressure = 1995 * ((np.arange(levels) + random.uniform(0, 1, (profiles, 1))) / levels) ** 1.5 + 2
    targets = Points.at(latitude, longitude, pressure.round(2))
    targets.profile[:] = np.repeat(np.arange(profiles), levels)
    return targets.with_values(draws(CovarianceModel.validated(truth), targets, seed, 1, backend="cpu")[0])
