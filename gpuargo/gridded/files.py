"""Opening gridded files, and finding their axes."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from gpuargo.errors import InputError
from gpuargo.geography import rasters
from gpuargo.readers.files import is_zarr

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
PRESSURE_UNITS = re.compile(r"d(eci)?bars?|db")
DEPTH_UNITS = {"m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0, "cm": 0.01, "centimeters": 0.01}
VERTICAL_NAMES = re.compile(r"(dep(th)?|pres(sure)?|z|z?lev(el)?)(_?\w)?")
KELVIN = ("k", "kelvin", "degk", "degree_k", "degrees_k", "degree_kelvin", "degrees_kelvin")


def paths_of(patterns: Iterable[str], what: str) -> list[str]:
    """Files, globs, folders of netCDF files and Zarr stores, as the paths to open. `what` names them in a message."""
    paths: set[str] = set()
    for pattern in patterns:
        found = set()
        for match in map(Path, [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)):
            is_folder = match.is_dir() and not is_zarr(match)
            inside = (path for path in match.rglob("[!.]*") if path.suffix in NETCDF_SUFFIXES)
            found |= set(map(str, inside)) if is_folder else {str(match)}
        if not found:
            raise InputError(f"{what}: {pattern} matches no netCDF file or Zarr store; check the path")
        paths |= found
    return sorted(paths)


def open_gridded(path: str, what: str) -> xr.Dataset:
    """Unpacked as it is read, with its times as the numbers that they are stored as."""
    options: dict = {"engine": "zarr", "consolidated": False} if os.path.isdir(path) else {"engine": "netcdf4"}
    try:
        return xr.open_dataset(path, decode_times=False, decode_timedelta=False, cache=False, **options)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{what}: {path} cannot be read ({error}); give a whole netCDF file or Zarr store") from None


def units_of(variable: xr.DataArray) -> str:
    return str(variable.attrs.get("units", "")).strip().lower()


def horizontal_axes(dataset: xr.Dataset, path: str, grid: xr.DataArray | None = None) -> list[xr.DataArray]:
    """The latitudes and longitudes of one of its grids, or of any."""
    latitude, longitude = (
        rasters.coordinate(dataset, dataset if grid is None else grid, axis) for axis in rasters.AXES
    )
    if latitude is None or longitude is None:
        raise InputError(f"{path} has no latitude and longitude axes in degrees; add or convert them")
    if latitude.ndim > 1 or longitude.ndim > 1 or latitude.dims == longitude.dims:
        raise InputError(f"{path} is not on a grid of parallels and meridians; regrid it, as `cdo remapbil` does")
    if not (np.isfinite(longitude).all() and (np.abs(latitude) <= 90.001).all()):
        raise InputError(f"{path}: {latitude.name} and {longitude.name} are not degrees; convert the axes")
    return [latitude, longitude]


def _is_vertical(variable: xr.DataArray) -> bool:
    attributes = variable.attrs
    is_marked = (
        attributes.get("axis") == "Z" or "positive" in attributes or PRESSURE_UNITS.fullmatch(units_of(variable))
    )
    is_named = VERTICAL_NAMES.fullmatch(str(variable.name).lower())
    return bool(is_marked or is_named or attributes.get("standard_name") in ("depth", "sea_water_pressure"))


def vertical_axis(data: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    return next((data[name] for name in data.dims if name in data.coords and _is_vertical(data[name])), None)


def is_pressure(axis: xr.DataArray) -> bool:
    units = units_of(axis)
    return bool(PRESSURE_UNITS.fullmatch(units)) if units else str(axis.name).lower().startswith("pres")


def pressures_of(axis: xr.DataArray, latitude: np.ndarray | float, path: str) -> np.ndarray:
    """In dbar, from a vertical axis of pressures, depths or heights. It broadcasts with `latitude`."""
    import gsw

    values = np.abs(axis.values.astype(float))
    if is_pressure(axis):
        return values + np.zeros_like(latitude)
    units = units_of(axis) or "m"
    if units not in DEPTH_UNITS:
        raise InputError(f"{path}: {axis.name} is in {units}; give depths in metres or pressures in dbar")
    return gsw.p_from_z(-values * DEPTH_UNITS[units], latitude) + 0.0


def time_axis(dataset: xr.Dataset, grid: xr.DataArray) -> xr.DataArray | None:
    """A dimension of the grid, or else a single time that the file gives."""
    timed = [dataset[name] for name in dataset.variables if " since " in units_of(dataset[name])]
    along = [time for time in timed if time.ndim == 1 and time.dims[0] in grid.dims]
    return next(iter(along + [time for time in timed if time.size == 1]), None)


def dates_of(time: xr.DataArray, path: str) -> np.ndarray:
    """To the second. "Months since" are calendar months, as the World Ocean Atlas and Roemmich and Gilson use them."""
    values = np.ravel(time.values)
    if origin := re.match(r"months since (\d{1,4})-(\d\d?)", units_of(time)):
        months, fraction = np.divmod(values + 12 * (int(origin[1]) - 1970) + int(origin[2]) - 1, 1)
        return months.astype(int).astype("M8[M]").astype("M8[s]") + (fraction * 30 * 86_400).astype("m8[s]")
    import cftime

    try:
        dates = cftime.num2date(values, str(time.attrs["units"]), str(time.attrs.get("calendar", "standard")))
        return np.array([date.isoformat() for date in dates], "M8[s]")
    except (ValueError, OverflowError, AttributeError) as error:
        raise InputError(f"{path}: its times cannot be read ({error}); give them CF's units and calendar") from None
