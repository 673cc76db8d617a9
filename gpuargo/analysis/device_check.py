"""A device must make the CPU's map, members and series of a made-up region before it makes any other."""

from dataclasses import replace
from functools import cache

import numpy as np

from gpuargo.analysis.kriging.on_grids import GridKriging
from gpuargo.analysis.kriging.on_levels import SHARING_PROFILES, SHARING_SYSTEMS, LevelKriger
from gpuargo.backends.cuda.checked import require_agreement
from gpuargo.method.prediction import Ensemble, GridRequest
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.form import Form
from gpuargo.points import Points
from gpuargo.seawater.layers import Layer
from gpuargo.times import Times

PROFILES = 24
LEVELS = np.array([10.0, 100, 300])
MANY_LEVELS = np.geomspace(10, 300, SHARING_SYSTEMS // 2).round()  # These and a whole year make levels share weights.
YEAR = 365
# A long record's climatology, and all members and series, have parts in single precision.
TOLERANCES = {"map": 1e-6, "members": 1e-3, "series": 1e-3}


def _made_up(n_profiles: int, sharing: bool) -> Points:
    levels, n_days = (MANY_LEVELS, YEAR) if sharing else (LEVELS, n_profiles)
    random = np.random.default_rng(0)
    latitude, longitude, days = random.uniform([-34, -26, 0], [-28, -18, n_days], (n_profiles, 1, 3)).T.mT
    points = Points.at(latitude, longitude, levels, np.datetime64("2022-01-01") + days.astype("timedelta64[D]"))
    profile = np.arange(len(points)) // len(levels)
    values = random.normal([15, 35], [0.5, 0.05], (len(points), 2))
    values[::7, 1] = np.nan
    return replace(points, values=values, profile=profile, float_id=profile % 8).sorted()


def differences(n_profiles: int, sharing: bool = False) -> dict[str, float]:
    """From the CPU, each relative to the largest of its kind."""
    data = _made_up(n_profiles, sharing)
    family = next(family for family in registry.families().values() if family.method == "analysis")
    model = CovarianceModel.of(family.first_guess(data, Form()))
    places = Points.at([-33, -31, -29], [-25, -22, -19], 0)
    request = GridRequest(places, Times.of_months("2022-01:2022-02"), [50], [Layer(10, 300)], np.full((3, 1), 300.0))

    def answers(backend: str) -> list[np.ndarray]:
        grid = GridKriging(LevelKriger.of(model, data, backend), request)
        prediction, loadings = grid.with_loadings(
            np.ones((3, 2, 2)), np.arange(2), of_anomalies=False, ensemble=Ensemble(2)
        )
        assert prediction.members is not None
        return [np.nan_to_num([prediction.anomaly, prediction.sd]), np.nan_to_num(prediction.members), loadings]

    sizes = (float(np.abs(a - b).max() / np.abs(b).max()) for a, b in zip(answers("cuda"), answers("cpu")))
    return dict(zip(TOLERANCES, sizes))


@cache
def self_check(sharing: bool = False) -> None:
    """Raises DeviceError if the device is wrong."""
    for what, size in differences(SHARING_PROFILES if sharing else PROFILES, sharing).items():
        require_agreement(what, size, TOLERANCES[what])


def checked(kriger: LevelKriger) -> LevelKriger:
    if kriger.backend == "cuda":
        self_check(kriger.blends is not None)
    return kriger
