"""One model's estimates on the grid of regions, as CF data."""

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.models import registry
from gpuargo.paper.atlas_column import fields_of
from gpuargo.products import cf, writing
from gpuargo.products.atlas.by_depth import atlas_of
from gpuargo.products.blend import chosen_family
from gpuargo.products.maps import published
from gpuargo.products.maps.requests import EstimatesRequest
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.results import load_results
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import VARIABLES

LONG_NAMES = {
    "temperature_spread": "standard deviation of temperature residuals",
    "salinity_spread": "standard deviation of salinity residuals",
    "correlation": "correlation of temperature and salinity residuals at one point",
}
REACHES = {"dbar": "distance down", "east_km": "distance east", "north_km": "distance north", "days": "time"}
LONG_NAMES |= {
    f"{name}_range_{axis}": f"{reach} at which the correlation of {name} residuals falls to 1/e"
    for name in VARIABLES
    for axis, reach in REACHES.items()
}


def _units(name: str) -> str:
    if name == "seconds":
        return "s"
    ends = {"_km": "km", "_dbar": "dbar", "_days": "day", "drift_east": "km day-1", "drift_north": "km day-1"}
    otherwise = cf.UNITS["temperature"] if name.startswith("temperature") else "1"
    return next((units for end, units in ends.items() if name.removesuffix("_se").endswith(end)), otherwise)


def _gridded(dataset: xr.Dataset, name: str, long_name: str, values: xr.DataArray) -> tuple:
    """`values` lies along `region`, and perhaps `pressure`."""
    row, column = (np.searchsorted(dataset[axis], values[axis]) for axis in ("latitude", "longitude"))
    grid = np.full((*values.shape[1:], dataset.sizes["latitude"], dataset.sizes["longitude"]), np.nan)
    grid[..., row, column] = values.values.T
    attributes = {"long_name": long_name, "units": _units(name), "coverage_content_type": "modelResult"}
    return (*values.dims[1:], "latitude", "longitude"), grid, attributes


def _parameters(run: StoredRun, model: str) -> xr.Dataset:
    results = load_results(run).sel(model=model).load()
    summary = f"Estimates of {model} and their standard errors (_se), for the region around each point."
    axes = np.unique(results.latitude), np.unique(results.longitude)
    dataset = cf.grid_frame(*axes, "Covariance parameters of Argo profiles", summary).assign_attrs(model=model)
    for name, array in results.isel(region=np.isfinite(results.loglik.values)).data_vars.items():
        if array.dtype.kind not in "fib" or "predictor" in array.dims:
            continue
        each = {f"{name}_{k}": array[:, k] for k in range(array.shape[1])} if array.ndim > 1 else {str(name): array}
        for key, values in each.items():
            if np.isfinite(values).any():
                dataset[key] = _gridded(dataset, key, key.replace("_", " "), values)
    return dataset


def _estimates(run: StoredRun, request: EstimatesRequest, pool: Pool | None) -> xr.Dataset:
    options = request.grid
    if run.job.regions.grid_degrees is None:
        raise InputError(f"the regions of {run.folder} are not a grid; read its results.zarr instead")
    suitable = registry.with_atlas(run.models) if request.by_depth else []
    model = chosen_family(run, options.model or (registry.preferred(suitable).name if suitable else None)).name
    dataset = _parameters(run, model)
    if request.by_depth and model not in suitable:
        able = ", ".join(registry.with_atlas(registry.families()))
        log.warning("%s has no spread and correlation by depth, so the pressures are left out; %s have", model, able)
    if model not in suitable:
        return dataset
    atlas = atlas_of(run, model, np.array(options.pressures, float), pool)
    dataset = cf.with_pressures(dataset, options.pressures)
    dataset.attrs["summary"] += (
        " Spreads and correlations leave out the nugget, and are masked beyond the data's depths."
    )
    for name in fields_of(registry.family_named(model), run.variables):
        for key, meaning in ((name, "{}"), (f"{name}_se", "standard error of the {}")):
            dataset[key] = _gridded(dataset, key, meaning.format(LONG_NAMES[name]), atlas[key])
    return dataset.rename(pressure=options.pressure_name)


def make_estimates(run: StoredRun, request: EstimatesRequest, pool: Pool | None, out: str | None) -> xr.Dataset:
    dataset = _estimates(run, request, pool)
    if out:
        writing.write(dataset, out)
        published.record(run.folder, out)
    return dataset
