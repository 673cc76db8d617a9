"""Gridded products with CF 1.8 and ACDD 1.3 metadata."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuargo import __version__
from gpuargo.errors import InputError
from gpuargo.folder import Folder
from gpuargo.seawater import derived
from gpuargo.sweep.job_values import YEARS
from gpuargo.times import Times
from gpuargo.variables import CF_UNITS, VARIABLE

ARGO_DOI = "https://doi.org/10.17882/42182"
ARGO_CREDIT = (
    "Argo data are collected and made freely available by the International Argo Program and the national programs "
    f"that contribute to it ({ARGO_DOI})."
)
UNITS = CF_UNITS | {"heat_content": "GJ m-2", "depth": "m"}
FULL = "_full"  # ends a value's name in every product. The bare name is the value too, but in a prediction the anomaly.
TIME_ENCODING = {"units": "days since 1950-01-01", "calendar": "standard", "dtype": "float64"}


def units_for(quantity: str) -> str:
    return UNITS.get(quantity) or derived.named(quantity).cf_units


def standard_name_for(quantity: str) -> str | None:
    known = VARIABLE.get(quantity) or derived.find(quantity)
    return known.standard_name if known else {"depth": "depth"}.get(quantity)


def per_year(units: str) -> str:
    return f"{units} year-1".removeprefix("1 ")


def from_baseline(baseline: str | None) -> str:
    if baseline and YEARS.fullmatch(baseline):
        return f"from the mean of {baseline.replace(':', ' to ')} for the month"
    return f"from the climatology in {Path(baseline).name}" if baseline else "from the climatology"


def _axis(name: str, values: Any, axis: str, **more: str) -> tuple:
    attributes = {"standard_name": name, "long_name": name, "units": UNITS[name], "axis": axis}
    return name, np.asarray(values, float), attributes | more


def described(title: str, summary: str, command: str) -> dict[str, Any]:
    now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    return {
        "Conventions": "CF-1.8, ACDD-1.3",
        "title": title,
        "summary": summary,
        "keywords": "Argo, ocean temperature, salinity, kriging, covariance",
        "source": f"gpuargo {__version__}",
        "history": f"{now} gpuargo {command}",
        "date_created": now,
        "references": f"Argo: {ARGO_DOI}. Salvaña, Cao and Jun: "
        "3D Bivariate Spatial Modelling of Argo Ocean Temperature and Salinity.",
        "acknowledgement": ARGO_CREDIT,
        "processing_level": "4",
    }


def grid_frame(latitudes: np.ndarray, longitudes: np.ndarray, title: str, summary: str) -> xr.Dataset:
    attributes = described(title, summary, "map") | {"cdm_data_type": "Grid"}
    for short, name, values in (("lat", "latitude", latitudes), ("lon", "longitude", longitudes)):
        extent = {"min": float(values.min()), "max": float(values.max()), "units": UNITS[name]}
        attributes |= {f"geospatial_{short}_{key}": value for key, value in extent.items()}
    coordinates = {"latitude": _axis("latitude", latitudes, "Y"), "longitude": _axis("longitude", longitudes, "X")}
    return xr.Dataset(coords=coordinates, attrs=attributes)


def with_pressures(dataset: xr.Dataset, pressures: list[float]) -> xr.Dataset:
    axis = _axis("pressure", pressures, "Z", positive="down", standard_name="sea_water_pressure")
    extent = {"min": float(min(pressures)), "max": float(max(pressures)), "units": "dbar", "positive": "down"}
    attributes = {f"geospatial_vertical_{key}": value for key, value in extent.items()}
    return dataset.assign_coords(pressure=axis).assign_attrs(attributes)


def with_densities(dataset: xr.Dataset, densities: list[float]) -> xr.Dataset:
    field = derived.FIELDS["potential_density"]
    attributes = {"standard_name": field.standard_name, "long_name": field.long_name, "units": field.cf_units}
    attributes |= {"axis": "Z", "positive": "down"}
    return dataset.assign_coords(density=("density", np.array(densities, float), attributes))


def with_members(dataset: xr.Dataset, members: int) -> xr.Dataset:
    attributes = {"standard_name": "realization", "long_name": "member", "units": "1"}
    return (
        dataset.assign_coords(member=("member", np.arange(members, dtype=np.int32), attributes)) if members else dataset
    )


def with_times(dataset: xr.Dataset, times: Times) -> xr.Dataset:
    if times.middles is None:
        return dataset
    dataset = dataset.assign_coords(time=times.middles.astype("M8[ns]"))
    dataset["time"].attrs = {"standard_name": "time", "long_name": "time", "axis": "T"}
    dataset["time"].encoding = dict(TIME_ENCODING)
    if times.days is not None:
        dataset["time_bounds"] = xr.Variable(("time", "bounds"), times.bounds.astype("M8[ns]"), encoding=TIME_ENCODING)
        dataset["time"].attrs["bounds"] = "time_bounds"
    return with_coverage(dataset)


def with_coverage(dataset: xr.Dataset) -> xr.Dataset:
    """With the first and last moment of its own times."""
    name = next((name for name in ("climatology_bounds", "time_bounds", "time") if name in dataset.variables), None)
    if name is None:
        return dataset
    span = dataset[name].values.astype("M8[s]")
    return dataset.assign_attrs(time_coverage_start=f"{span.min()}Z", time_coverage_end=f"{span.max()}Z")


def check_output(out: str) -> None:
    folder = Folder(out)
    if not folder.location.endswith(".zarr" if folder.remote else (".nc", ".zarr")):
        raise InputError(f"{out}: a map's name should end in .zarr, or on a disk in .nc")
    attributes = (folder.read_json("zarr.json") or {}).get("attributes", {})
    if folder.names() and "gpuargo map" not in attributes.get("history", ""):
        raise InputError(f"{out} exists and is not a map; choose another name")
