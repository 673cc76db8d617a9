"""Gridded products with CF 1.8 and ACDD 1.3 metadata."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuargo import __version__
from gpuargo.data.folder import Folder, replacing
from gpuargo.errors import InputError
from gpuargo.inference.layers import QUANTITIES, quantities_of
from gpuargo.maps.blend import Prediction
from gpuargo.points import CF_UNITS, VARIABLES, slots
from gpuargo.sweep.job import Map
from gpuargo.sweep.results import load_results, publish
from gpuargo.sweep.run import Run

ARGO_DOI = "https://doi.org/10.17882/42182"
ARGO_CREDIT = (
    "Argo data are collected and made freely available by the International Argo Program and the national programs "
    f"that contribute to it ({ARGO_DOI})."
)
STANDARD_NAMES = {"temperature": "sea_water_temperature", "salinity": "sea_water_practical_salinity"}
UNITS = CF_UNITS | {"heat_content": "GJ m-2"}
# Each part of a `Prediction`: the suffix of its variables, their long name, and the modifier of their standard name.
MEANINGS = {
    "anomaly": ("_anomaly", "anomaly of {}", None),
    "sd": ("_sd", "standard error of {}", " standard_error"),
    "full": ("", "{}", ""),
}


def _axis(name: str, values: Any, axis: str, **more: str) -> tuple:
    attributes = {"standard_name": name, "long_name": name, "units": UNITS[name], "axis": axis}
    return name, np.asarray(values, float), attributes | more


def _dataset(latitudes: np.ndarray, longitudes: np.ndarray, title: str, summary: str) -> xr.Dataset:
    now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    attributes: dict[str, Any] = {
        "Conventions": "CF-1.8, ACDD-1.3",
        "title": title,
        "summary": summary,
        "keywords": "Argo, ocean temperature, salinity, kriging, covariance",
        "source": f"gpuargo {__version__}",
        "history": f"{now} gpuargo map",
        "date_created": now,
        "references": f"Argo: {ARGO_DOI}. Salvaña, Cao and Jun: "
        "3D Bivariate Spatial Modelling of Argo Ocean Temperature and Salinity.",
        "acknowledgement": ARGO_CREDIT,
        "processing_level": "4",
        "cdm_data_type": "Grid",
    }
    for short, name, values in (("lat", "latitude", latitudes), ("lon", "longitude", longitudes)):
        extent = {"min": float(values[0]), "max": float(values[-1]), "units": UNITS[name]}
        attributes |= {f"geospatial_{short}_{key}": value for key, value in extent.items()}
    coordinates = {"latitude": _axis("latitude", latitudes, "Y"), "longitude": _axis("longitude", longitudes, "X")}
    return xr.Dataset(coords=coordinates, attrs=attributes)


def _field(values: np.ndarray, name: str, long_name: str, uncertain: bool) -> tuple:
    kind = "qualityInformation" if uncertain else "modelResult"
    attributes = {"long_name": long_name, "units": UNITS[name], "coverage_content_type": kind}
    return ("latitude", "longitude", "pressure")[: values.ndim], values.astype(np.float32), attributes


def map_dataset(latitudes: np.ndarray, longitudes: np.ndarray, options: Map, model: str) -> xr.Dataset:
    """A map's coordinates and attributes, without its fields."""
    summary = (
        f"Kriging with locally fitted {model} covariance models, blended between regions. Standard errors on pressure "
        "levels are those of a new measurement. They do not include the uncertainty of the mean field. Cells on land, "
        f"under the sea floor, or over {options.max_distance_km:g} km from data at their depth are masked. Layers end "
        f"at the sea floor, which is from {Path(options.sea_floor).name if options.sea_floor else 'NOAA ETOPO5'}."
    )
    dataset = _dataset(latitudes, longitudes, "Temperature and salinity mapped from Argo profiles", summary)
    vertical = {"positive": "down", "standard_name": "sea_water_pressure"}
    dataset.coords["pressure"] = _axis("pressure", options.pressures, "Z", **vertical)
    extent = {
        "min": float(options.pressures[0]),
        "max": float(options.pressures[-1]),
        "units": "dbar",
        "positive": "down",
    }
    dataset.attrs |= {f"geospatial_vertical_{key}": value for key, value in extent.items()} | {"model": model}
    return dataset


def add_fields(
    dataset: xr.Dataset,
    on_levels: Prediction,
    in_layers: Prediction,
    options: Map,
    variables: tuple[str, ...],
    has_mean: bool,
) -> None:
    """`on_levels` is (latitude, longitude, pressure, 2), and `in_layers` (latitude, longitude, layer, QUANTITIES)."""
    for part, (suffix, meaning, modifier) in MEANINGS.items():
        if part == "full" and not has_mean:
            continue
        for slot, name in zip(slots(variables), variables):
            dataset[name + suffix] = _field(
                getattr(on_levels, part)[..., slot], name, meaning.format(name), part == "sd"
            )
            if modifier is not None:
                dataset[name + suffix].attrs["standard_name"] = STANDARD_NAMES[name] + modifier
        for layer, (top, bottom) in enumerate(options.layers):
            for name in quantities_of(variables):
                what = f"{'mean ' + name if name in VARIABLES else 'heat content'} from {top:g} to {bottom:g} dbar"
                key = f"{name}_{top:g}_{bottom:g}{suffix}".replace(".", "p")
                values = getattr(in_layers, part)[:, :, layer, QUANTITIES.index(name)]
                dataset[key] = _field(values, name, meaning.format(what), part == "sd")


def finished(dataset: xr.Dataset, time: np.datetime64 | None, options: Map) -> xr.Dataset:
    """With its dimensions in CF's order."""
    dataset = dataset.transpose("pressure", "latitude", "longitude")
    if time is not None:
        dataset = dataset.expand_dims(time=[time.astype("M8[ns]")])
        dataset["time"].attrs = {"standard_name": "time", "long_name": "time", "axis": "T"}
        dataset["time"].encoding = {"units": "days since 1950-01-01", "calendar": "standard", "dtype": "float64"}
        dataset.attrs |= dict.fromkeys(("time_coverage_start", "time_coverage_end"), f"{time}Z")
    return dataset.rename(pressure=options.pressure_name)


def _estimate_units(name: str) -> str:
    if name.startswith("temperature"):
        return UNITS["temperature"]
    ends = {"_km": "km", "_dbar": "dbar", "_days": "day", "drift_east": "km day-1", "drift_north": "km day-1"}
    return next((units for end, units in ends.items() if name.removesuffix("_se").endswith(end)), "1")


def estimates_dataset(run: Run, model: str) -> xr.Dataset:
    """One model's estimates on the grid of regions."""
    if run.manifest["job"]["regions"]["grid_degrees"] is None:
        raise InputError(f"the regions of {run.folder} are not a grid; read its results.zarr instead")
    results = load_results(run).sel(model=model).load()
    latitudes, row = np.unique(results.latitude, return_inverse=True)
    longitudes, column = np.unique(results.longitude, return_inverse=True)
    summary = f"Estimates of {model} and their standard errors (_se), for the region around each point."
    dataset = _dataset(latitudes, longitudes, "Covariance parameters of Argo profiles", summary)
    fitted = np.isfinite(results.loglik.values)
    for name, array in results.data_vars.items():
        if array.dtype.kind not in "fib" or "predictor" in array.dims:
            continue
        for k, values in enumerate(array.values.reshape(len(row), -1).T):
            if np.isfinite(values[fitted]).any():
                key = f"{name}_{k}" if array.ndim > 1 else str(name)
                grid = np.full((len(latitudes), len(longitudes)), np.nan)
                grid[row[fitted], column[fitted]] = values[fitted]
                attributes = {
                    "long_name": key.replace("_", " "),
                    "units": "s" if name == "seconds" else _estimate_units(str(name)),
                }
                dataset[key] = ("latitude", "longitude"), grid, attributes | {"coverage_content_type": "modelResult"}
    return dataset


def check_output(out: str) -> None:
    folder = Folder(out)
    if not folder.location.endswith(".zarr" if folder.remote else (".nc", ".zarr")):
        raise InputError(f"{out}: a map's name should end in .zarr, or on a disk in .nc")
    attributes = (folder.read_json("zarr.json") or {}).get("attributes", {})
    if folder.names() and "gpuargo map" not in attributes.get("history", ""):
        raise InputError(f"{out} exists and is not a map; choose another name")


def write(dataset: xr.Dataset, out: str) -> None:
    for name in dataset.coords:
        dataset[name].encoding["_FillValue"] = None
    if Folder(out).location.endswith(".zarr"):
        publish(dataset, Folder(out))
        return
    with replacing(Path(out)) as partial:
        dataset.to_netcdf(partial, engine="netcdf4", encoding={name: {"zlib": True} for name in dataset.data_vars})
