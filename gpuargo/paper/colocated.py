"""Each variable's spread, and their correlation, down one water column: a fitted model's, and the data's own."""

import numpy as np

from gpuargo.inference.estimators.estimate import Uncertainty, reaching
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.pairs import covariance
from gpuargo.points import Points, slots
from gpuargo.sphere import Centre
from gpuargo.variables import MAX_PRESSURE, VARIABLES

FIELDS = ("temperature_spread", "salinity_spread", "correlation")
# The data's own are taken in layers about these pressures, which meet half way.
LEVELS = np.array(
    [10, 30, 50, 75, 100, 150, 200, 250, 300, *np.arange(400, MAX_PRESSURE, 100), MAX_PRESSURE - 25], float
)
FEWEST_PROFILES = 5  # in a layer
STEP = 1e-4  # of a difference, in standard errors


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


def summary_of(points: Points) -> dict[str, list]:
    """As a region's record keeps them, with the pressures that each variable's data span."""
    summary = {"pressure": LEVELS.tolist()}
    for name, values in zip(FIELDS, of_data(points).T):
        summary[name] = [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]
    for name in points.observed_variables:
        measured = points.pressure[~np.isnan(points.column(name))]
        summary[f"{name}_span"] = [float(measured.min()), float(measured.max())]
    return summary


def _at(model: CovarianceModel, basis: np.ndarray) -> np.ndarray:
    features = model.plan.features(basis)[:, None]
    colocated = covariance(model.plan, features, features)[:, 0, :, 0]
    spreads = np.sqrt(np.einsum("nii->ni", colocated))
    fields = np.full((len(basis), len(FIELDS)), np.nan)
    fields[:, slots(model.variables)] = spreads
    if model.variables == VARIABLES:
        fields[:, -1] = colocated[:, 0, 1] / spreads.prod(1)
    return fields


def of_model(
    model: CovarianceModel, uncertainty: Uncertainty, centre: Centre, pressures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fields without the nugget, and their standard errors by the delta method: each (pressures, FIELDS)."""
    errors = uncertainty.covariance
    basis = model.basis(Points.at(*centre, pressures))
    fields = _at(model, basis)
    vector = model.vector
    slopes = np.zeros((*fields.shape, len(vector)))
    for k in np.flatnonzero(np.diag(errors) > 0):
        step = STEP * np.sqrt(errors[k, k])
        moved = vector.copy()
        moved[k] += step
        slopes[..., k] = (_at(model.moved(moved), basis) - fields) / step
    variance = np.einsum("pfa,ab,pfb->pf", slopes, errors, slopes)
    of_rivals = [_at(model.moved(rival), basis) for rival in uncertainty.rivals]
    return fields, reaching(np.sqrt(np.where(np.isnan(fields), np.nan, variance.clip(0))), fields, of_rivals)
