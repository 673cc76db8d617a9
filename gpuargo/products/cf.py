"""Gridded products with CF 1.8 and ACDD 1.3 metadata."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuargo import __version__
from gpuargo.errors import InputError
from gpuargo.folder import Folder, replacing
from gpuargo.inference import derived
from gpuargo.inference.layers import quantities_of
from gpuargo.models.family import Family
from gpuargo.points import CF_UNITS, VARIABLES
from gpuargo.products.chunk_plan import max_distance_km
from gpuargo.products.grid import Grid
from gpuargo.sweep.job import Map
from gpuargo.sweep.method_table import method_of
from gpuargo.times import Times

ARGO_DOI = "https://doi.org/10.17882/42182"
ARGO_CREDIT = (
    "Argo data are collected and made freely available by the International Argo Program and the national programs "
    f"that contribute to it ({ARGO_DOI})."
)
STANDARD_NAMES = {"temperature": "sea_water_temperature", "salinity": "sea_water_practical_salinity"}
STANDARD_NAMES |= derived.STANDARD_NAMES
UNITS = (
    CF_UNITS
    | {"heat_content": "GJ m-2"}
    | {name: attributes["units"] for name, attributes in derived.ATTRIBUTES.items()}
)
# Each part of a quantity: the suffix of its variables, their long name, and the modifier of their standard name.
MEANINGS = {
    "anomaly": ("_anomaly", "anomaly of {}", None),
    "sd": ("_sd", "standard error of {}", " standard_error"),
    "value": ("", "{}", ""),
    "members": ("_members", "conditional simulations of {}", ""),
    "trend": ("_trend", "trend of {}", None),
    "trend_sd": ("_trend_sd", "standard error of the trend of {}", None),
}
TIME_ENCODING = {"units": "days since 1950-01-01", "calendar": "standard", "dtype": "float64"}


@dataclass(frozen=True)
class MapVariable:
    name: str
    quantity: str
    part: str
    layer: int | None
    on_levels: bool
    attributes: dict[str, str]

    @property
    def is_trend(self) -> bool:
        return self.part in ("trend", "trend_sd")

    @property
    def dimensions(self) -> tuple[str, ...]:
        has = {"member": self.part == "members", "time": not self.is_trend, "pressure": self.on_levels}
        return *(name for name in has if has[name]), "latitude", "longitude"


def per_year(units: str) -> str:
    return f"{units} year-1".removeprefix("1 ")


def from_baseline(baseline: str | None) -> str:
    return f"from the mean of {baseline.replace(':', ' to ')} for the month" if baseline else "from the climatology"


def _variable(quantity: str, part: str, options: Map, layer: int | None = None) -> MapVariable:
    suffix, meaning, modifier = MEANINGS[part]
    name = quantity
    what = derived.ATTRIBUTES.get(quantity, {}).get("long_name", quantity)
    if layer is not None:
        top, bottom = options.layers[layer]
        what = f"{'mean ' + quantity if quantity in VARIABLES else 'heat content'} from {top:g} to {bottom:g} dbar"
        name = f"{quantity}_{top:g}_{bottom:g}".replace(".", "p")
    kind = "qualityInformation" if part.endswith("sd") else "modelResult"
    attributes = {"long_name": meaning.format(what), "units": UNITS[quantity], "coverage_content_type": kind}
    if layer is None and modifier is not None and quantity in STANDARD_NAMES:
        attributes["standard_name"] = STANDARD_NAMES[quantity] + modifier
    if part.startswith("trend"):
        attributes["units"] = per_year(UNITS[quantity])
    elif options.climatology:
        attributes["long_name"] = meaning.format(f"climatological {what}")
        attributes["cell_methods"] = "time: mean within years time: mean over years"
    elif options.months or options.trend:
        attributes["cell_methods"] = "time: mean"
    if part == "anomaly" and options.baseline:
        attributes["long_name"] += f" {from_baseline(options.baseline)}"
    on_levels = layer is None and quantity in (*VARIABLES, "potential_density")
    return MapVariable(name + suffix, quantity, part, layer, on_levels, attributes)


def variables_of(options: Map, variables: tuple[str, ...], has_values: bool) -> list[MapVariable]:
    listed = []
    parts = (
        ["anomaly"] * (not options.climatology) + ["sd"] + ["value"] * has_values + ["members"] * bool(options.members)
    )
    for part in parts + ["trend", "trend_sd"] * options.trend:
        listed += [_variable(name, part, options) for name in variables]
        for layer in range(len(options.layers)):
            listed += [_variable(name, part, options, layer) for name in quantities_of(variables)]
        if options.derived and part in ("value", "sd", "members"):
            listed += [_variable(name, part, options) for name in derived.ATTRIBUTES]
    return listed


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
        extent = {"min": float(values[0]), "max": float(values[-1]), "units": UNITS[name]}
        attributes |= {f"geospatial_{short}_{key}": value for key, value in extent.items()}
    coordinates = {"latitude": _axis("latitude", latitudes, "Y"), "longitude": _axis("longitude", longitudes, "X")}
    return xr.Dataset(coords=coordinates, attrs=attributes)


def with_pressures(dataset: xr.Dataset, pressures: list[float]) -> xr.Dataset:
    axis = _axis("pressure", pressures, "Z", positive="down", standard_name="sea_water_pressure")
    extent = {"min": float(pressures[0]), "max": float(pressures[-1]), "units": "dbar", "positive": "down"}
    attributes = {f"geospatial_vertical_{key}": value for key, value in extent.items()}
    return dataset.assign_coords(pressure=axis).assign_attrs(attributes)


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


def as_climatology(frame: xr.Dataset, record: Times) -> xr.Dataset:
    """Each calendar month is bounded by its start in the record's first year, and its end in the last."""
    months = frame.time.values.astype("M8[M]")
    bounds = np.column_stack([months, months + 12 * int(record.years[-1] - record.years[0]) + 1]).astype("M8[ns]")
    frame = frame.drop_vars("time_bounds")
    frame["climatology_bounds"] = xr.Variable(("time", "bounds"), bounds, encoding=TIME_ENCODING)
    frame["time"].attrs["climatology"] = frame["time"].attrs.pop("bounds").replace("time", "climatology")
    return with_coverage(frame)


def _summary(options: Map, family: Family) -> str:
    errors = "a monthly mean" if options.months or options.trend else "a new measurement"
    if options.climatology:
        errors = "the climatology of a calendar month"
    distance_km = max_distance_km(family, options)
    far = (
        f"over {distance_km:g} km from data at their depth" if distance_km else "in a basin without data at their depth"
    )
    floor = f"{Path(options.sea_floor).name} where that reaches, and elsewhere " if options.sea_floor else ""
    return (
        f"Kriging with locally fitted {family.name} covariance models, blended between regions. Standard errors on "
        f"pressure levels are those of {errors}. They {method_of(family.name).about_mean_error}. Cells on land, under "
        f"the sea floor, or {far} are masked. Layers end at the sea floor, which is from {floor}NOAA ETOPO5."
    )


def map_frame(grid: Grid, times: Times, options: Map, family: Family) -> xr.Dataset:
    """A map without its variables."""
    title = "Temperature and salinity mapped from Argo profiles"
    dataset = grid_frame(grid.latitudes, grid.longitudes, title, _summary(options, family))
    dataset = with_pressures(dataset, options.pressures).assign_attrs(model=family.name)
    return with_times(with_members(dataset, options.members), times).rename(pressure=options.pressure_name)


def check_output(out: str) -> None:
    folder = Folder(out)
    if not folder.location.endswith(".zarr" if folder.remote else (".nc", ".zarr")):
        raise InputError(f"{out}: a map's name should end in .zarr, or on a disk in .nc")
    attributes = (folder.read_json("zarr.json") or {}).get("attributes", {})
    if folder.names() and "gpuargo map" not in attributes.get("history", ""):
        raise InputError(f"{out} exists and is not a map; choose another name")


def loaded(dataset: xr.Dataset) -> xr.Dataset:
    """In this process, whatever Dask client the caller has."""
    return dataset.compute(scheduler="synchronous")


@contextmanager
def _writing() -> Iterator[None]:
    import dask

    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # It is not yet in Zarr's standard.
        yield


def write_times(dataset: xr.Dataset, out: str, times: slice) -> None:
    """Into a Zarr store that was written `empty`."""
    bare = dataset.drop_vars(list(dataset.coords))
    timeless = [name for name in bare if "time" not in bare[name].dims]
    with _writing():
        bare.drop_vars(timeless).to_zarr(out, region={"time": times})
        if timeless:
            bare[timeless].to_zarr(out, region={"latitude": slice(None)})


def write(dataset: xr.Dataset, out: str, empty: bool = False) -> None:
    """One chunk is in memory at a time. An `empty` Zarr store has all but the values of its chunks."""
    dataset = dataset.copy()
    for name in (*dataset.coords, *(name for name in map(str, dataset) if name.endswith("_bounds"))):
        dataset[name].encoding |= {"_FillValue": None, "coordinates": None}
    folder = Folder(out)
    with _writing():
        if folder.remote:
            dataset.to_zarr(folder.location, mode="w", compute=not empty)
            return
        with replacing(Path(folder.location)) as partial:
            if folder.location.endswith(".zarr"):
                dataset.to_zarr(partial, compute=not empty)
                return
            for variable in dataset.data_vars.values():
                if variable.chunks:  # Readers go a level at a time.
                    sides = tuple(sizes[0] for sizes in variable.chunks[-2:])
                    variable.encoding["chunksizes"] = (1,) * (variable.ndim - 2) + sides
                variable.encoding |= {"zlib": True, "complevel": 1}
            with _no_chunk_cache():
                try:
                    dataset.to_netcdf(partial, engine="netcdf4")
                except PermissionError:  # The disk refuses locks, and HDF5 was in use before we could turn those off.
                    partial.write_bytes(dataset.to_netcdf(engine="netcdf4"))


@contextmanager
def _no_chunk_cache() -> Iterator[None]:
    """HDF5 would keep tens of MB of each variable, though every chunk is written whole and once."""
    import netCDF4

    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(0)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*before)
