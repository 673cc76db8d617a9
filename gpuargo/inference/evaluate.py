"""Withholding profiles, and scoring models and baselines on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpuargo.errors import InputError
from gpuargo.inference import layers, levelwise, scores
from gpuargo.inference.measured import predict as measured
from gpuargo.inference.measured.kriging import LevelKriger
from gpuargo.inference.measured.levelled import SeaFloor
from gpuargo.inference.predict import krige
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import coordinates_by_year
from gpuargo.models.vertical import spread_by_depth
from gpuargo.points import NO_FLOAT, VARIABLES, Points, as_pairs, scramble, slots

BASELINES = ("zero", "nearest")
Forecast = tuple[np.ndarray, np.ndarray]  # means or errors, and standard deviations


def _lots(heads: Points, withhold: str, seed: int) -> np.ndarray:
    """A seeded number for each profile, or for its float, that depends on nothing else in the data."""
    if withhold == "profiles":
        return scramble(heads.latitude, heads.longitude, heads.days, seed=seed)
    if heads.float_id is None or (heads.float_id == NO_FLOAT).any():
        raise InputError("withholding floats needs a float_id for every row; add that column or withhold profiles")
    return scramble(heads.float_id, seed=seed)


def withheld(points: Points, region: Points, withhold: str, fraction: float, seed: int) -> np.ndarray:
    """Which rows of sorted `points` to withhold: `fraction` of the region's, and a like share outside it."""
    lots = np.unique(_lots(region.heads, withhold, seed))
    if len(lots) < 2:
        raise InputError(f"there are too few {withhold} to withhold some and fit the rest")
    count = int(np.clip(round(fraction * len(lots)), 1, len(lots) - 1))
    last = lots[count - 1]
    return points.each_row(_lots(points.heads, withhold, seed) <= last)


def _spread_at(points: Points, pressure: np.ndarray) -> np.ndarray:
    spreads = [np.interp(pressure, *spread_by_depth(points, name, 40)) for name in points.measured]
    return as_pairs(np.column_stack(spreads), points.measured)


def _copy_nearest(train: Points, test: Points, skip: int) -> np.ndarray:
    """Each test profile as the nearest training profile, of its year if there is one. `skip` passes over itself."""
    values = np.full((len(test), 2), np.nan)
    for i in slots(train.measured):
        own = train[~np.isnan(train.values[:, i])]
        places = [coordinates_by_year(heads) for heads in (own.heads, test.heads)]
        nearest = KDTree(places[0]).query(places[1], [min(skip + 1, len(own.starts))])[1][:, 0]
        for start, count, k in zip(test.starts, test.counts, nearest):
            source = slice(own.starts[k], own.starts[k] + own.counts[k])
            rows = slice(start, start + count)
            values[rows, i] = np.interp(test.pressure[rows], own.pressure[source], own.values[source, i])
    return values


def _baseline(name: str, train: Points, test: Points) -> tuple[np.ndarray, np.ndarray]:
    if name == "zero":
        return np.zeros((len(test), 2)), _spread_at(train, test.pressure)
    if name == "nearest":  # Its spread is that of the same guess among the training profiles.
        errors = train.with_values(train.values - _copy_nearest(train, train, 1))
        return _copy_nearest(train, test, 0), _spread_at(errors, test.pressure)
    return levelwise.predict(name, train, test)


def regressed_salinity(train: Points, test: Points, mean: np.ndarray, sd: np.ndarray) -> Forecast:
    """A baseline's salinity, corrected by its error in temperature and the training residuals' correlation there."""
    both = train[~np.isnan(train.values).any(1)]
    if not len(both):
        return mean[:, 1], sd[:, 1]
    layers_of_rows = np.array_split(np.argsort(both.pressure, kind="stable"), np.clip(len(both) // 100, 1, 40))
    pressure = [both.pressure[rows].mean() for rows in layers_of_rows]
    products = np.array([both.values[rows].T @ both.values[rows] for rows in layers_of_rows])
    by_layer = products[:, 0, 1] / np.sqrt(np.maximum(products[:, 0, 0] * products[:, 1, 1], 1e-300))
    missed = (test.values[:, 0] - mean[:, 0]) / np.maximum(sd[:, 0], 1e-100)
    rho = np.interp(test.pressure, pressure, by_layer) * np.isfinite(missed)
    return mean[:, 1] + rho * sd[:, 1] * np.nan_to_num(missed), sd[:, 1] * np.sqrt(np.maximum(1 - rho**2, 0))


@dataclass(frozen=True)
class _Forecasts:
    values: Forecast  # each (points, 2)
    salinity_given_temperature: Forecast | None
    heat_errors: list[Forecast]  # for each of `layers.LAYERS`, or for none


def _of_baseline(name: str, train: Points, test: Points) -> _Forecasts:
    values = _baseline(name, train, test)
    return _Forecasts(values, regressed_salinity(train, test, *values) if train.measured == VARIABLES else None, [])


def _of_residuals(
    model: CovarianceModel, train: Points, test: Points, backend: str, background: Callable | None
) -> _Forecasts:
    salinity = None
    if model.variables == VARIABLES:
        temperatures = test.with_values(test.values * [1, np.nan])
        mean, sd = krige(model, train, test, backend=backend, private=temperatures)
        salinity = mean[:, 1], sd[:, 1]
    heat = [layers.heat_errors(model, train, test, layer, background, backend) for layer in layers.LAYERS]
    return _Forecasts(krige(model, train, test, backend=backend), salinity, heat)


def _of_measurements(kriger: LevelKriger, test: Points) -> _Forecasts:
    salinity = None
    if kriger.model.variables == VARIABLES:
        given = measured.at_points(kriger, test, given_temperature=True)
        salinity = given.full[:, 1], given.sd[:, 1]
    values = measured.at_points(kriger, test)
    heat = [measured.heat_errors(kriger, test, layer) for layer in layers.LAYERS]
    return _Forecasts((values.full, values.sd), salinity, heat)


def evaluate(
    predictor: str | CovarianceModel,
    train: Points,
    test: Points,
    backend: str = "auto",
    background: Callable | None = None,
    sea_floor: SeaFloor | None = None,
) -> dict[str, list]:
    """Scores as nested lists, each with METRICS first. `background` gives the mean field at points, if there is one."""
    if isinstance(predictor, str):
        forecasts = _of_baseline(predictor, train, test)
    elif predictor.family.takes == "residuals":
        forecasts = _of_residuals(predictor, train, test, backend, background)
    else:
        assert sea_floor is not None
        forecasts = _of_measurements(LevelKriger(predictor, train, sea_floor, backend), test)
    mean, sd = forecasts.values
    errors = test.values - mean
    layer = scores.layer_of(test.pressure)
    found = {
        "overall": np.stack([scores.score(errors[:, i], sd[:, i])[:, 0] for i in range(2)], 1),
        "by_layer": np.stack([scores.score(errors[:, i], sd[:, i], layer, scores.LAYER_COUNT) for i in range(2)], 1),
    }
    if forecasts.salinity_given_temperature:
        mean, sd = forecasts.salinity_given_temperature
        found["salinity_given_temperature"] = scores.score(test.values[:, 1] - mean, sd)[:, 0]
    if forecasts.heat_errors:
        found["heat_content"] = np.hstack([scores.score(*pair) for pair in forecasts.heat_errors])
    return {name: array.tolist() for name, array in found.items()}
