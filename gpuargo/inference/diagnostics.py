"""The paper's diagnostics, as Datasets. Points are sorted residuals of one region."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

from gpuargo import sphere
from gpuargo.inference.scores import LAYER_COUNT, LAYER_DBAR, layer_of
from gpuargo.models.model import Model
from gpuargo.models.paper import vertical_basis
from gpuargo.points import MAX_PRESSURE, VARIABLES, Points

GAUSSIAN_LAYERS = np.array([0, 100, 500, 1000, 1500, 2000])
STENCILS = ((1.0,), (1.0, -1.0), (-1.0, 2.0, -1.0))  # the values, and their first and second vertical differences
BANDWIDTH_KM, BANDWIDTH_DBAR = 900.0, 25.0
MODEL_SAMPLE = 4000
Centre = tuple[float, float]
_DBAR = {"units": "dbar"}


def surface(points: Points) -> xr.Dataset:
    """Each profile's position, and its shallowest residuals if they lie above 30 dbar."""
    heads = points.heads
    values = np.where(heads.pressure[:, None] <= 30, heads.values, np.nan)
    columns = {"latitude": heads.latitude, "longitude": heads.longitude} | dict(zip(VARIABLES, values.T))
    return xr.Dataset({name: ("profile", column) for name, column in columns.items()})


def counts(points: Points) -> xr.Dataset:
    found = [np.bincount(layer_of(points.pressure)[~np.isnan(v)], minlength=LAYER_COUNT) for v in points.values.T]
    layers = "layer", np.arange(LAYER_COUNT) * LAYER_DBAR, _DBAR
    return xr.Dataset({"count": (("variable", "layer"), found)}, {"variable": list(VARIABLES), "layer": layers})


def gaussianity(points: Points) -> xr.Dataset:
    """Histograms and quantiles of the residuals, standardised within each of five layers."""
    edges, probability = np.linspace(-4, 4, 33), special.ndtr(np.linspace(-3, 3, 41))
    layer = np.searchsorted(GAUSSIAN_LAYERS[1:-1], points.pressure, "right")
    density, quantile = np.full((2, 5, len(edges) - 1), np.nan), np.full((2, 5, len(probability)), np.nan)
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


def by_depth(points: Points, models: Mapping[str, Model], centre: Centre) -> xr.Dataset:
    """Standard deviations and colocated correlation of the values and of their vertical differences.

    Differences are between a profile's adjacent levels, whatever their spacing. Each model's are computed at the
    same levels, nugget included, and smoothed by the same kernel, so the two compare on any sampling.
    """
    points = points[~np.isnan(points.values).any(1)]
    grid, left = (
        np.arange(10, MAX_PRESSURE, 20),
        points.each_row(points.starts + points.counts) - np.arange(len(points)),
    )
    moments = np.full((len(STENCILS), 1 + len(models), len(grid), 2, 2), np.nan)
    for order, stencil in enumerate(map(np.array, STENCILS)):
        rows = np.flatnonzero(left > order)[:, None] + np.arange(order + 1)
        if not len(rows):
            continue
        z = stencil @ points.values[rows]
        moments[order, 0] = _smooth(points[rows[:, order // 2]], z[:, :, None] * z[:, None], centre, grid)
        rows = rows[np.random.default_rng(0).permutation(len(rows))[:MODEL_SAMPLE]]
        for k, model in enumerate(models.values(), 1):
            within = model._within(points[rows.ravel()], order + 1)
            np.einsum("naiai->nai", within)[...] *= 1 + model._plan.nugget
            products = np.einsum("a,naibj,b->nij", stencil, within, stencil)
            moments[order, k] = _smooth(points[rows[:, order // 2]], products, centre, grid)
    sd, correlation = _sd_and_correlation(moments)
    dimensions = "difference", "source", "pressure"
    coordinates = {"difference": [0, 1, 2], "source": ["empirical", *models], "variable": list(VARIABLES)}
    variables = {"sd": ((*dimensions, "variable"), sd), "correlation": (dimensions, correlation)}
    return xr.Dataset(variables, coordinates | {"pressure": ("pressure", grid, _DBAR)})


def vertical_curves(model: Model, centre: Centre) -> xr.Dataset:
    """c_T(p) and c_S(p) of an m2 or m3, in the variables' units, and the colocated correlation for a range of rho."""
    spec, pressure, rhos = model.to_dict(), np.linspace(0, MAX_PRESSURE, 201), np.round(np.linspace(-0.9, 0.9, 7), 2)
    curves = [vertical_basis(pressure, len(c := spec[v]["vertical"]), spec.get("knots")) @ c for v in VARIABLES]
    column = Points.at(*centre, pressure)
    implied = [_sd_and_correlation(Model(spec | {"family": "m3", "rho": rho})._colocated(column))[1] for rho in rhos]
    return xr.Dataset(
        {"curve": (("variable", "pressure"), curves), "correlation": (("rho", "pressure"), implied)},
        {"variable": list(VARIABLES), "rho": rhos, "pressure": ("pressure", pressure, _DBAR)},
    )


def sections(model: Model, centre: Centre, reference_dbar: float = 300.0) -> xr.Dataset:
    """Standard deviation, and correlation with the centre at `reference_dbar`, along a meridian and a parallel."""
    spec = model._spec
    reach = 4 * (spec.get("range_km") or np.median([part["range_east_km"] for part in spec["ocean"]]))
    offset, pressure = np.linspace(-1, 1, 41) * min(reach, 1500.0), np.linspace(0, MAX_PRESSURE, 81)
    degrees = offset / sphere.KM_PER_DEGREE
    latitude, longitude = (
        np.clip(centre[0] + degrees, -90, 90),
        centre[1] + degrees / max(np.cos(np.radians(centre[0])), 0.05),
    )
    reference, sd, correlation = Points.at(*centre, reference_dbar), [], []
    for lat, lon in ((latitude, centre[1]), (centre[0], longitude)):
        plane = Points.at(lat, lon, pressure[:, None])
        own, scale = (_sd_and_correlation(model._colocated(points))[0] for points in (plane, reference))
        sd.append(own)
        correlation.append(
            np.einsum("nii->ni", model._between(plane, reference)[:, :, 0]) / np.maximum(own * scale, 1e-300)
        )
    dimensions, shape = ("direction", "pressure", "offset", "variable"), (2, len(pressure), len(offset), 2)
    coordinates: dict = {
        "direction": ["latitude", "longitude"],
        "variable": list(VARIABLES),
        "offset": ("offset", offset, {"units": "km"}),
    }
    coordinates |= {
        "pressure": ("pressure", pressure, _DBAR),
        "degrees": (("direction", "offset"), [latitude, longitude]),
    }
    variables = {"sd": (dimensions, np.reshape(sd, shape)), "correlation": (dimensions, np.reshape(correlation, shape))}
    return xr.Dataset(variables, coordinates, {"reference_dbar": reference_dbar})


def everything(points: Points, models: Mapping[str, Model], centre: Centre | None = None) -> dict[str, xr.Dataset]:
    centre = centre or sphere.centroid(points.heads.latitude, points.heads.longitude)
    found = {"surface": surface(points), "counts": counts(points), "gaussianity": gaussianity(points)}
    found["by_depth"] = by_depth(points, models, centre)
    for name, model in models.items():
        found[f"sections/{name}"] = sections(model, centre)
        if model.family in ("m2", "m3"):
            found[f"vertical_curves/{name}"] = vertical_curves(model, centre)
    return found
