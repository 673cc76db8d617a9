"""Withholding profiles, and scoring models and baselines on them."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from gpuargo.errors import InputError
from gpuargo.inference import layers, levelwise, scores
from gpuargo.inference.predict import krige
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import coordinates_by_year
from gpuargo.models.vertical import spread_by_depth
from gpuargo.points import NO_FLOAT, VARIABLES, Points, as_pairs, scramble, slots

BASELINES = ("zero", "nearest")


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


def predictions(
    predictor: str | CovarianceModel, train: Points, test: Points, backend: str
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation at sorted test points."""
    if isinstance(predictor, CovarianceModel):
        return krige(predictor, train, test, backend=backend)
    if predictor == "zero":
        return np.zeros((len(test), 2)), _spread_at(train, test.pressure)
    if predictor == "nearest":  # Its spread is that of the same guess among the training profiles.
        errors = train.with_values(train.values - _copy_nearest(train, train, 1))
        return _copy_nearest(train, test, 0), _spread_at(errors, test.pressure)
    return levelwise.predict(predictor, train, test)


def evaluate(
    predictor: str | CovarianceModel,
    train: Points,
    test: Points,
    backend: str = "auto",
    background: Callable | None = None,
) -> dict[str, list]:
    """Scores as nested lists, each with METRICS first. `background` gives the mean field at points, if there is one."""
    mean, sd = predictions(predictor, train, test, backend)
    errors = test.values - mean
    layer = scores.layer_of(test.pressure)
    found = {
        "overall": np.stack([scores.score(errors[:, i], sd[:, i])[:, 0] for i in range(2)], 1),
        "by_layer": np.stack([scores.score(errors[:, i], sd[:, i], layer, scores.LAYER_COUNT) for i in range(2)], 1),
    }
    if isinstance(predictor, CovarianceModel) and predictor.variables == VARIABLES:
        temperatures = test.with_values(test.values * [1, np.nan])
        mean, sd = krige(predictor, train, test, backend=backend, private=temperatures)
        found["salinity_given_temperature"] = scores.score(test.values[:, 1] - mean[:, 1], sd[:, 1])[:, 0]
    if isinstance(predictor, CovarianceModel):
        heat = [layers.heat_errors(predictor, train, test, layer, background, backend) for layer in layers.LAYERS]
        found["heat_content"] = np.hstack([scores.score(*pair) for pair in heat])
    return {name: array.tolist() for name, array in found.items()}
