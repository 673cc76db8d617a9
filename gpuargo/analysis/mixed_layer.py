"""The mixed layer, mapped from the depths of single profiles.

The mixed layer of a mean profile is far shallower than the mean mixed layer, since averaging rounds off its base.
So its depth is found in each profile, and its logarithm gets an analysis of its own, with seasons, anomalies and noise.
That is fitted as if it were a temperature at the surface, which falls as the layer deepens. The wide priors then have
about the right size, and a member that is colder has a deeper layer.
"""

from dataclasses import replace

import numpy as np

from gpuargo.analysis.covariance.parameters import PRESSURE, AnalysisParameters
from gpuargo.analysis.device_check import checked
from gpuargo.analysis.fitting.fitter import AnalysisFitter
from gpuargo.analysis.kriging.on_grids import GridKriging
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.analysis.stored import kept_json, with_kept_climatology
from gpuargo.inference.settings import FitSettings
from gpuargo.method.prediction import Ensemble, GridRequest, Prediction
from gpuargo.method.region import RegionSource
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points, as_pairs
from gpuargo.seawater.mixed_layer import MIXED_LAYER_DEPTHS
from gpuargo.variables import TEMPERATURE

FOLDER = "mixed_layer"  # of the run
STAND_IN_DBAR = 5.0
STAND_IN_AT_ONE_METRE = 30.0  # °C
DEGREES_PER_FACTOR_OF_E = 3.0
FEWEST_PROFILES = 5


def _stand_ins(model: CovarianceModel, source: RegionSource) -> Points | None:
    """A row for each profile that has a depth, but for those of floats whose pressure is suspect."""
    table = source.tables.read(MIXED_LAYER_DEPTHS, source.is_selected, (source.centre, source.radius_km))
    if table is None:
        return None
    heads, columns = table
    shifted = [each.float_id for each in AnalysisParameters.of(model).suspects if each.variable == PRESSURE]
    values = STAND_IN_AT_ONE_METRE - DEGREES_PER_FACTOR_OF_E * np.log(columns["depth"])
    points = replace(heads, pressure=np.full(len(heads), STAND_IN_DBAR))
    points = points.with_values(as_pairs(values[:, None], [TEMPERATURE.name]), (TEMPERATURE.name,))
    points = points[np.isfinite(values) & ~np.isin(heads.float_or_profile, shifted)]
    return points.sorted() if len(points) >= FEWEST_PROFILES else None


class MixedLayer:
    def __init__(self, kriger: LevelKriger) -> None:
        self._kriger = kriger

    @classmethod
    def of(cls, model: CovarianceModel, source: RegionSource, backend: str) -> "MixedLayer | None":
        """It is fitted when it is first needed. None where too few profiles have a depth."""
        points = _stand_ins(model, source)
        if points is None:
            return None

        def fit() -> dict:
            settings = FitSettings.model_validate({"backend": backend})
            return AnalysisFitter(points, settings, source.centre).fit(model.family).model.spec

        own = CovarianceModel.validated(kept_json(source.folder, f"{FOLDER}/{source.key}~model.json", fit))
        profiles = LevelProfiles.of(points, np.array([STAND_IN_DBAR]))
        return cls(checked(with_kept_climatology(own, profiles, source.folder, f"{FOLDER}/{source.key}", backend)))

    def _variances(self, places: Points) -> tuple[np.ndarray, np.ndarray]:
        """(cells, 1) each, of the logarithm: of one profile's own part, and of the anomalies."""
        field_set = self._kriger.field_set
        factors = self._kriger.calibration(places, np.array([[STAND_IN_DBAR]]))[:, 0] / DEGREES_PER_FACTOR_OF_E
        variances = field_set.variances[0, 0]
        return factors**2 * variances[field_set.noise].sum(), factors**2 * variances[field_set.anomalies].sum()

    def on_grid(self, request: GridRequest, ensemble: Ensemble | None) -> Prediction:
        """(cells, times), in m: the mean depth that profiles would find. At an instant, its error is that of one."""
        places = request.places
        at_surface = GridRequest(places, request.times, [STAND_IN_DBAR], [], np.zeros((len(places), 0)))
        kriged = GridKriging(self._kriger, at_surface).predict(ensemble)
        logarithms = {name: -array[:, :, 0, 0] / DEGREES_PER_FACTOR_OF_E for name, array in kriged.arrays.items()}
        median = np.exp(logarithms["value"] + STAND_IN_AT_ONE_METRE / DEGREES_PER_FACTOR_OF_E)

        # The mean of a log-normal exceeds its median. The wide priors are left out of that, being wider than the ocean.
        of_noise, of_anomalies = self._variances(places)
        is_instant = request.times.days is None
        variance = logarithms["sd"] ** 2
        of_ocean = np.clip(variance - of_noise if is_instant else variance, 0, of_anomalies)
        value = median * np.exp((of_ocean + of_noise) / 2)
        climatology = median * np.exp(-logarithms["anomaly"] + (of_anomalies + of_noise) / 2)
        # With this sd, a symmetric 90% interval holds 90% of a log-normal, which is skewed.
        sd = value * np.sqrt(variance) * np.exp(-np.minimum(variance, 1) / 2)
        prediction = Prediction(value, value - climatology, sd, np.asarray(kriged.trust)[:, :, 0, 0])
        if ensemble is None:
            return prediction
        members = value[..., None] * np.expm1(logarithms["members"] - of_ocean[..., None] / 2)
        if not is_instant:
            return replace(prediction, members=members)
        noise = (value[..., None] + members) * np.expm1(logarithms["noise"] - of_noise[..., None] / 2)
        return replace(prediction, members=members, noise=noise)
