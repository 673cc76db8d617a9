"""Fields that kriging adds to any fitted model, with wide priors that are never fitted.

Kriging pulls what it has not seen towards the record's mean. Every region does so in the same direction, so the bias
survives a sum over the ocean while the errors average out. One region's likelihood hardly sees a signal that matters
only in that sum, and it sees nothing of a season without data. So these stand for unknown terms of the mean.
"""

import numpy as np

from gpuargo.analysis.covariance.field_set import LevelField
from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.models.coordinates import DAY_OFFSET
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.fields import NODES, Field
from gpuargo.points import YEAR_DAYS, Points

RANGE_KM = 8000.0  # Nearly level across a region. It says how far regions share what they fail to recover.
# Standard deviations, as shares of each level's spread about the climatology.
TREND_SHARE = 0.3  # a year
SWING_SHARE = 1.2
SWING_DAYS = 400.0
# A basin's real swings are far smaller than that prior. What kriging loses of them counts at this share of it.
LIKELY_SWING = 0.2
WARP = [1.0, 1.0, 1.0]  # The ocean is three vertical ranges deep.
UNSEEN_DAYS = 75.0  # A wider gap in the days of the year leaves the seasonal cycle open.
SEASON_DBAR = 100.0  # over which the seasons fade by a factor of e
# Of the seasons' spread, by cycles a year. The constant lets the year's mean differ from that of the months seen.
CYCLE_SHARES = {0: 2.0, 1: 1.2, 2: 0.5}


def _field(name: str, variables: tuple[str, ...], spread: str, share: float, **options: float) -> Field:
    """The variables are independent."""
    time = {"days": 1 / options.pop("range_days")} if "range_days" in options else {}
    position = [{"east": 1 / RANGE_KM}, {"north": 1 / RANGE_KM}, time]
    rows = [[share] * len(NODES)], [[0.0] * len(NODES), [share] * len(NODES)]
    mixing = dict(zip(variables, rows))
    return Field(name, "ocean", position, options.pop("frequency", 0.0), spread, mixing, WARP, 1.0, **options)


def _seasonal_spread(parameters: AnalysisParameters) -> dict[str, np.ndarray]:
    """About the root mean square of the open ocean's annual cycle, which is largest near 40° and in the north.

    Calibration scales every error by what the seen seasons show, so its typical factor is taken out here.
    """
    latitude = parameters.centre[0]
    middle_latitudes = np.exp(-(((abs(latitude) - 38) / 18) ** 2))
    at_surface = {"temperature": 0.8 + (3.0 if latitude > 0 else 1.7) * middle_latitudes, "salinity": 0.15}
    spread = {name: size * np.exp(-parameters.levels / SEASON_DBAR) for name, size in at_surface.items()}
    if calibration := parameters.calibration:
        for name, factors in calibration.factors.items():
            spread[name] /= np.interp(parameters.levels, calibration.pressure, np.median(factors, (1, 2)))
    return spread


def _anomaly_spread(parameters: AnalysisParameters, variables: tuple[str, ...]) -> dict[str, np.ndarray]:
    covariance = sum(parameters.on_levels(field) for field in parameters.fields if not field.in_climatology)
    return dict(zip(variables, np.sqrt(np.einsum("lvlv->vl", covariance))))


def has_unseen_season(days: np.ndarray) -> bool:
    in_year = np.sort(days % YEAR_DAYS)
    return bool(np.diff(in_year, append=in_year[0] + YEAR_DAYS).max() > UNSEEN_DAYS)


def wide_fields(model: CovarianceModel, heads: Points) -> list[LevelField]:
    """`heads` are the region's profiles."""
    if heads.time is None:
        return []
    parameters = AnalysisParameters.of(model)
    spreads = {
        "seasonal_spread": _seasonal_spread(parameters),
        "anomaly_spread": _anomaly_spread(parameters, model.variables),
    }
    origin_days = float(heads.days.mean()) - DAY_OFFSET
    fields = [
        _field("trend", model.variables, "anomaly_spread", TREND_SHARE, origin_days=origin_days),
        _field("swing", model.variables, "anomaly_spread", SWING_SHARE, range_days=SWING_DAYS, likely=LIKELY_SWING),
    ]
    if has_unseen_season(heads.days):
        for cycles, share in CYCLE_SHARES.items():
            frequency = 2 * np.pi * cycles / YEAR_DAYS
            fields.append(_field(f"unseen {cycles}", model.variables, "seasonal_spread", share, frequency=frequency))
    return [LevelField(field, field.on_levels(parameters.levels, spreads[field.spread])) for field in fields]
