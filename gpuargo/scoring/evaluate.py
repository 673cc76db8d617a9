"""Scoring models and baselines on withheld profiles."""

import numpy as np
from scipy.spatial import KDTree

from gpuargo.method.interface import Predictor
from gpuargo.method.prediction import Forecast, Forecasts
from gpuargo.models.nearest import coordinates_by_year
from gpuargo.models.vertical import spread_by_depth
from gpuargo.points import Points, as_pairs, slots
from gpuargo.scoring import levelwise, scores
from gpuargo.variables import VARIABLES

BASELINES = ("zero", "nearest")


def _spread_at(points: Points, pressure: np.ndarray) -> np.ndarray:
    spreads = [np.interp(pressure, *spread_by_depth(points, name, 40)) for name in points.observed_variables]
    return as_pairs(np.column_stack(spreads), points.observed_variables)


def _copy_nearest(train: Points, test: Points, skip: int) -> np.ndarray:
    """Each test profile as the nearest training profile, of its year if there is one. `skip` passes over itself."""
    values = np.full((len(test), 2), np.nan)
    for i in slots(train.observed_variables):
        observed = train[~np.isnan(train.values[:, i])]
        places = [coordinates_by_year(heads) for heads in (observed.heads, test.heads)]
        nearest = KDTree(places[0]).query(places[1], [min(skip + 1, len(observed.starts))])[1][:, 0]
        for start, count, k in zip(test.starts, test.counts, nearest):
            source = slice(observed.starts[k], observed.starts[k] + observed.counts[k])
            rows = slice(start, start + count)
            values[rows, i] = np.interp(test.pressure[rows], observed.pressure[source], observed.values[source, i])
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
        return Forecast(mean[:, 1], sd[:, 1])
    layers_of_rows = np.array_split(np.argsort(both.pressure, kind="stable"), np.clip(len(both) // 100, 1, 40))
    pressure = [both.pressure[rows].mean() for rows in layers_of_rows]
    products = np.array([both.values[rows].T @ both.values[rows] for rows in layers_of_rows])
    by_layer = products[:, 0, 1] / np.sqrt(np.maximum(products[:, 0, 0] * products[:, 1, 1], 1e-300))
    missed = (test.values[:, 0] - mean[:, 0]) / np.maximum(sd[:, 0], 1e-100)
    rho = np.where(np.isfinite(missed), np.interp(test.pressure, pressure, by_layer), 0.0)
    corrected = mean[:, 1] + rho * sd[:, 1] * np.nan_to_num(missed)
    return Forecast(corrected, sd[:, 1] * np.sqrt(np.maximum(1 - rho**2, 0)))


def _of_baseline(name: str, train: Points, test: Points) -> Forecasts:
    values = Forecast(*_baseline(name, train, test))
    return Forecasts(
        values, regressed_salinity(train, test, *values) if train.observed_variables == VARIABLES else None, []
    )


def evaluate(predictor: str | Predictor, train: Points, test: Points) -> dict[str, list]:
    """A baseline's or a model's scores as nested lists, each with METRICS first."""
    forecasts = _of_baseline(predictor, train, test) if isinstance(predictor, str) else predictor.forecasts(test)
    mean, sd = forecasts.values
    errors = test.values - mean
    layer = scores.layer_of(test.pressure)
    groups = {
        "overall": np.stack([scores.score(errors[:, i], sd[:, i])[:, 0] for i in range(2)], 1),
        "by_layer": np.stack([scores.score(errors[:, i], sd[:, i], layer, scores.LAYER_COUNT) for i in range(2)], 1),
    }
    if forecasts.salinity_given_temperature:
        mean, sd = forecasts.salinity_given_temperature
        groups["salinity_given_temperature"] = scores.score(test.values[:, 1] - mean, sd)[:, 0]
    if forecasts.heat_errors:
        groups["heat_content"] = np.hstack([scores.score(*pair) for pair in forecasts.heat_errors])
    return {name: array.tolist() for name, array in groups.items()}
