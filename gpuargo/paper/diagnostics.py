"""The paper's diagnostics, as Datasets. Points are sorted residuals of one region."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

from gpuargo import sphere
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.families.paper.covariance import M3, OperatorFamily
from gpuargo.models.families.paper.starts import curve
from gpuargo.points import Points, as_pairs, slots
from gpuargo.scoring.scores import LAYER_COUNT, LAYER_DBAR, layer_of
from gpuargo.sphere import Centre
from gpuargo.variables import MAX_PRESSURE, VARIABLES

GAUSSIAN_LAYERS = np.array([0, 100, 500, 1000, 1500, MAX_PRESSURE], int)
STENCILS = ((1.0,), (1.0, -1.0), (-1.0, 2.0, -1.0))  # the values, and their first and second vertical differences
BANDWIDTH_KM = 900.0  # These two are the paper's.
BANDWIDTH_DBAR = 25.0
MODEL_SAMPLE = 4000  # points at which a model's moments are computed; they are smooth, so more change nothing
_DBAR = {"units": "dbar"}


def surface(points: Points) -> xr.Dataset:
    """Each profile's position, and its shallowest residuals if they lie above 30 dbar."""
    heads = points.heads
    values = np.where(heads.pressure[:, None] <= 30, heads.values, np.nan)
    columns = {"latitude": heads.latitude, "longitude": heads.longitude} | dict(zip(VARIABLES, values.T))
    return xr.Dataset({name: ("profile", column) for name, column in columns.items()})


def counts(points: Points) -> xr.Dataset:
    by_variable = [np.bincount(layer_of(points.pressure)[~np.isnan(v)], minlength=LAYER_COUNT) for v in points.values.T]
    layers = "layer", np.arange(LAYER_COUNT) * LAYER_DBAR, _DBAR
    return xr.Dataset({"count": (("variable", "layer"), by_variable)}, {"variable": list(VARIABLES), "layer": layers})


def gaussianity(points: Points) -> xr.Dataset:
    """Histograms and quantiles of the residuals, standardised within each of five layers."""
    edges = np.linspace(-4, 4, 33)
    probability = special.ndtr(np.linspace(-3, 3, 41))
    layer = np.searchsorted(GAUSSIAN_LAYERS[1:-1], points.pressure, "right")
    density = np.full((2, 5, len(edges) - 1), np.nan)
    quantile = np.full((2, 5, len(probability)), np.nan)
    for i, k in np.ndindex(2, 5):
        values = points.values[(layer == k) & ~np.isnan(points.values[:, i]), i]
        if len(values) > 2 and values.std() > 0:
            z = (values - values.mean()) / values.std()
            density[i, k] = np.histogram(z, edges)[0] / (len(z) * np.diff(edges))
            quantile[i, k] = np.quantile(z, probability)
    names = [f"{top}–{bottom}" for top, bottom in zip(GAUSSIAN_LAYERS, GAUSSIAN_LAYERS[1:])]
    return xr.Dataset(
        {"density": (("variable", "layer", "bin"), density), "quantile": (("variable", "layer", "normal"), quantile)},
        {"variable": list(VARIABLES), "layer": names, "bin": edges[1:] - 0.125, "normal": special.ndtri(probability)},
    )


def _smooth(points: Points, moments: np.ndarray, centre: Centre, grid: np.ndarray) -> np.ndarray:
    """Kernel averages of (n, 2, 2) products, by the paper's weight exp(-chord² / λ_h - Δp² / λ_v): (grid, 2, 2)."""
    across = np.exp(-((sphere.distance_km(points.latitude, points.longitude, centre) / BANDWIDTH_KM) ** 2))
    out = np.full((len(grid), 2, 2), np.nan)
    for k, level in enumerate(grid):
        near = np.flatnonzero(np.abs(points.pressure - level) < 3 * BANDWIDTH_DBAR)
        weights = across[near] * np.exp(-(((points.pressure[near] - level) / BANDWIDTH_DBAR) ** 2))
        if len(near) > 2 and weights.sum() > 0:
            out[k] = np.tensordot(weights, moments[near], 1) / weights.sum()
    return out


def _sd_and_correlation(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sd = np.sqrt(np.maximum(np.einsum("...ii->...i", moments), 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        return sd, moments[..., 0, 1] / sd.prod(-1)


def _both(moments: np.ndarray, model: CovarianceModel) -> np.ndarray:
    """(..., variables, variables) as (..., 2, 2), with NaN for a variable that the model lacks."""
    return as_pairs(as_pairs(moments, model.variables).swapaxes(-1, -2), model.variables).swapaxes(-1, -2)


def by_depth(points: Points, models: Mapping[str, CovarianceModel], centre: Centre) -> xr.Dataset:
    """Standard deviations and colocated correlation of the values and of their vertical differences.

    Differences are between a profile's adjacent levels, whatever their spacing. Each model's are computed at the
    same levels, nugget included, and smoothed by the same kernel, so the two compare on any sampling.
    """
    points = points[~np.isnan(points.values[:, slots(points.observed_variables)]).any(1)]
    grid = np.arange(10, MAX_PRESSURE, 20)
    levels_left = points.each_row(points.starts + points.counts) - np.arange(len(points))
    moments = np.full((len(STENCILS), 1 + len(models), len(grid), 2, 2), np.nan)
    for order, stencil in enumerate(map(np.array, STENCILS)):
        rows = np.flatnonzero(levels_left > order)[:, None] + np.arange(order + 1)
        if not len(rows):
            continue
        z = stencil @ points.values[rows]
        moments[order, 0] = _smooth(points[rows[:, order // 2]], z[:, :, None] * z[:, None], centre, grid)
        rows = rows[np.random.default_rng(0).permutation(len(rows))[:MODEL_SAMPLE]]
        for k, model in enumerate(models.values(), 1):
            within = model.within(points[rows.ravel()], order + 1)
            np.einsum("naiai->nai", within)[...] *= 1 + model.plan.nugget
            products = _both(np.einsum("a,naibj,b->nij", stencil, within, stencil), model)
            moments[order, k] = _smooth(points[rows[:, order // 2]], products, centre, grid)
    sd, correlation = _sd_and_correlation(moments)
    dimensions = "difference", "source", "pressure"
    coordinates = {"difference": [0, 1, 2], "source": ["empirical", *models], "variable": list(VARIABLES)}
    variables = {"sd": ((*dimensions, "variable"), sd), "correlation": (dimensions, correlation)}
    return xr.Dataset(variables, coordinates | {"pressure": ("pressure", grid, _DBAR)})


def vertical_curves(model: CovarianceModel, centre: Centre) -> xr.Dataset | None:
    """A model's curves c(p), if it has any, in the variables' units; and its colocated correlation for other rho."""
    pressure = np.linspace(0, MAX_PRESSURE, 201)
    if not isinstance(model.family, OperatorFamily):
        return None
    curves = as_pairs(
        np.column_stack([curve(model.spec, name, pressure) for name in model.variables]), model.variables
    ).T
    rhos = np.round(np.linspace(-0.9, 0.9, 7), 2) if model.variables == VARIABLES else np.empty(0)
    others = [CovarianceModel.of(model.spec | {"family": M3.name, "rho": rho}) for rho in rhos]
    implied = [_sd_and_correlation(other.colocated(Points.at(*centre, pressure)))[1] for other in others]
    correlation = np.reshape(implied, (len(implied), len(pressure)))
    return xr.Dataset(
        {"curve": (("variable", "pressure"), curves), "correlation": (("rho", "pressure"), correlation)},
        {"variable": list(VARIABLES), "rho": list(rhos), "pressure": ("pressure", pressure, _DBAR)},
    )


def sections(model: CovarianceModel, centre: Centre, reference_dbar: float = 300.0) -> xr.Dataset:
    """Standard deviation, and correlation with the centre at `reference_dbar`, along a meridian and a parallel."""
    reach_km = min(4 * model.family.range_km(model.spec), 1500.0)
    offset = np.linspace(-1, 1, 41) * reach_km
    pressure = np.linspace(0, MAX_PRESSURE, 81)
    degrees = offset / sphere.KM_PER_DEGREE
    latitude = np.clip(centre[0] + degrees, -90, 90)
    longitude = centre[1] + degrees / sphere.east_stretch(np.array(centre[0]))

    def sd_at(points: Points) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("nii->ni", model.colocated(points)), 0))

    reference = Points.at(*centre, reference_dbar)
    planes = [Points.at(latitude, centre[1], pressure[:, None]), Points.at(centre[0], longitude, pressure[:, None])]
    sd = np.array([sd_at(plane) for plane in planes])
    covariance = np.array([np.einsum("nii->ni", model.between(plane, reference)[:, :, 0]) for plane in planes])
    fields = {"sd": sd, "correlation": covariance / np.maximum(sd * sd_at(reference), 1e-300)}
    dimensions = "direction", "pressure", "offset", "variable"
    shape = 2, len(pressure), len(offset), 2
    coordinates = {
        "direction": ["latitude", "longitude"],
        "variable": list(VARIABLES),
        "offset": ("offset", offset, {"units": "km"}),
        "pressure": ("pressure", pressure, _DBAR),
        "degrees": (("direction", "offset"), [latitude, longitude]),
    }
    variables = {name: (dimensions, as_pairs(field, model.variables).reshape(shape)) for name, field in fields.items()}
    return xr.Dataset(variables, coordinates, {"reference_dbar": reference_dbar})


def _only(dataset: xr.Dataset, variables: tuple[str, ...]) -> xr.Dataset:
    dataset = dataset.drop_vars(set(VARIABLES) - set(variables), errors="ignore")
    return dataset.sel(variable=list(variables)) if "variable" in dataset.dims else dataset


def everything(
    points: Points, models: Mapping[str, CovarianceModel], centre: Centre | None = None
) -> dict[str, xr.Dataset]:
    centre = centre or sphere.centroid(points.heads.latitude, points.heads.longitude)
    datasets = {"surface": surface(points), "counts": counts(points), "gaussianity": gaussianity(points)}
    datasets["by_depth"] = by_depth(points, models, centre)
    for name, model in models.items():
        datasets[f"sections/{name}"] = sections(model, centre)
        curves = vertical_curves(model, centre)
        if curves is not None:
            datasets[f"vertical_curves/{name}"] = curves
    return {name: _only(dataset, points.variables) for name, dataset in datasets.items()}
