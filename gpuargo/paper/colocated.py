"""Each variable's spread, and their correlation, down one water column: a fitted model's, and the data's own."""

import numpy as np

from gpuargo.inference.estimators.estimate import Uncertainty, reaching
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points, slots
from gpuargo.sphere import Centre
from gpuargo.variables import MAX_PRESSURE, VARIABLES

FIELDS = ("temperature_spread", "salinity_spread", "correlation")
# The data's own are taken in layers about these pressures, which meet half way.
LEVELS = np.array(
    [10, 30, 50, 75, 100, 150, 200, 250, 300, *np.arange(400, MAX_PRESSURE, 100), MAX_PRESSURE - 25], float
)
FEWEST_PROFILES = 5  # in a layer


def fields_of(variables: tuple[str, ...]) -> list[str]:
    spreads = [f"{name}_spread" for name in variables]
    return [*spreads, "correlation"] if variables == VARIABLES else spreads


def _layer_means(points: Points, products: np.ndarray) -> np.ndarray:
    """(LEVELS,). Each profile counts once in a layer, however many levels it has there."""
    known = ~np.isnan(products)
    layer = np.searchsorted((LEVELS[1:] + LEVELS[:-1]) / 2, points.pressure)
    cell = (points.each_row(np.arange(len(points.starts))) * len(LEVELS) + layer)[known]
    size = len(points.starts) * len(LEVELS)
    counts = np.bincount(cell, minlength=size).reshape(-1, len(LEVELS))
    sums = np.bincount(cell, products[known], size).reshape(counts.shape)
    profiles = (counts > 0).sum(0)
    return (sums / np.maximum(counts, 1)).sum(0) / np.where(profiles >= FEWEST_PROFILES, profiles, np.nan)


def of_data(points: Points) -> np.ndarray:
    """(LEVELS, FIELDS) of sorted residuals, about a mean of zero. NaN where there are too few."""
    spreads = [np.sqrt(_layer_means(points, column**2)) for column in points.values.T]
    product = points.values.prod(1)
    paired = [_layer_means(points, np.where(np.isnan(product), np.nan, column**2)) for column in points.values.T]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.column_stack([*spreads, _layer_means(points, product) / np.sqrt(paired[0] * paired[1])])


def _fields(model: CovarianceModel, column: Points) -> np.ndarray:
    colocated = model.colocated(column)
    spreads = np.sqrt(np.einsum("nii->ni", colocated))
    fields = np.full((len(column), len(FIELDS)), np.nan)
    fields[:, slots(model.variables)] = spreads
    if model.variables == VARIABLES:
        fields[:, -1] = colocated[:, 0, 1] / spreads.prod(1)
    return fields


def standard_errors(slopes: np.ndarray, uncertainty: Uncertainty) -> np.ndarray:
    """Of functions whose derivatives in the free parameters are along the last axis."""
    return np.sqrt(((slopes @ uncertainty.covariance) * slopes).sum(-1).clip(0))


def of_model(
    model: CovarianceModel, uncertainty: Uncertainty, centre: Centre, pressures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fields without the nugget, and their standard errors by the delta method: each (pressures, FIELDS)."""
    column = Points.at(*centre, pressures)
    fields = _fields(model, column)
    count = len(model.variables)

    def entry_slopes(i: int, j: int) -> np.ndarray:
        weights = np.zeros((len(column), 1, count, 1, count))
        weights[:, 0, i, 0, j] += 0.5
        weights[:, 0, j, 0, i] += 0.5
        return model.slopes(column, weights)

    slopes = np.full((*fields.shape, len(model.free)), np.nan)
    for i, slot in enumerate(slots(model.variables)):
        slopes[:, slot] = entry_slopes(i, i) / (2 * fields[:, slot, None])
    if model.variables == VARIABLES:
        spreads = fields[:, :count, None]
        relative = (slopes[:, :count] / spreads).sum(1)
        slopes[:, -1] = entry_slopes(0, 1) / spreads.prod(1) - fields[:, -1:] * relative
    errors = np.where(np.isnan(fields), np.nan, standard_errors(slopes, uncertainty))
    if shares := uncertainty.spread_errors:
        for name, slot in zip(model.variables, slots(model.variables)):
            errors[:, slot] = fields[:, slot] * np.interp(pressures, shares["pressure"], shares[name])
    return fields, reaching(errors, fields, [_fields(model.moved(rival), column) for rival in uncertainty.rivals])
