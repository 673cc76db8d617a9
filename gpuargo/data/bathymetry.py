"""The sea floor: our third of a degree from NOAA's ETOPO5, or a finer GEBCO or ETOPO file of the user's."""

from functools import cache
from importlib.resources import files

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.points import Points

CELLS_PER_DEGREE = 3
HEIGHT_NAMES = ("elevation", "z", "ROSE", "Band1", "altitude")  # GEBCO's, ETOPO's of several ages, and ERDDAP's
AXES = {"latitude": ("lat", "latitude", "y"), "longitude": ("lon", "longitude", "x")}


@cache
def _shipped() -> np.ndarray:
    """Depths in m, from 90°S and 180°W. `scripts/make_sea_floor.py` makes them."""
    with files("gpuargo.data").joinpath("sea_floor.npz").open("rb") as file:
        return np.load(file, allow_pickle=False)["depth_m"]


def _shipped_depth_m(places: Points) -> np.ndarray:
    rows, columns = _shipped().shape
    row = np.clip(((places.latitude + 90) * CELLS_PER_DEGREE).astype(int), 0, rows - 1)
    column = np.floor((places.longitude + 180) * CELLS_PER_DEGREE).astype(int) % columns
    return _shipped()[row, column].astype(float)


def _dimension(height: xr.DataArray, axis: str, path: str) -> str:
    for name in map(str, height.dims):
        units = height[name].attrs.get("units", "")
        by_units = units.startswith("degree") and units.endswith("north" if axis == "latitude" else "east")
        if name in height.coords and height.sizes[name] > 1 and (by_units or name.lower() in AXES[axis]):
            return name
    raise InputError(f"{path} has no {axis} axis; give a GEBCO or ETOPO grid as netCDF")


def _nearest(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """On an evenly spaced axis, which may fall. -1 beyond its ends."""
    position = (wanted - nodes[0]) / (nodes[-1] - nodes[0]) * (len(nodes) - 1)
    inside = (position >= -0.501) & (position <= len(nodes) - 0.499)
    return np.where(inside, np.clip(np.round(position), 0, len(nodes) - 1), -1).astype(int)


def _own_depth_m(places: Points, path: str) -> np.ndarray:
    """NaN outside the file. Only the rows that are needed are read, since GEBCO's grid is 7 GB."""
    try:
        dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(f"the sea floor {path} cannot be read ({error}); give a GEBCO or ETOPO netCDF file") from None
    with dataset:
        found = [dataset[name] for name in HEIGHT_NAMES if name in dataset.data_vars and dataset[name].ndim == 2]
        if not found:
            raise InputError(f"{path} has no grid of heights named {' or '.join(HEIGHT_NAMES)}")
        height = found[0]
        if height.attrs.get("units", "m").lower() not in ("m", "meter", "meters", "metre", "metres"):
            raise InputError(f"{path}: {height.name} is in {height.attrs['units']}; convert it to metres")
        north, east = (_dimension(height, axis, path) for axis in AXES)
        longitudes = height[east].values
        west = longitudes.min() - abs(longitudes[1] - longitudes[0]) / 2
        rows = _nearest(height[north].values, places.latitude)
        columns = _nearest(longitudes, (places.longitude - west) % 360 + west)
        downward = 1 if height.attrs.get("positive") == "down" else -1
        depth = np.full(len(places), np.nan)
        for row in np.unique(rows[rows >= 0]):
            own = (rows == row) & (columns >= 0)
            depth[own] = downward * height.isel({north: row}).values[columns[own]]
    return np.maximum(depth, 0)


def floor_dbar(places: Points, path: str | None = None) -> np.ndarray:
    """The pressure at the sea floor, 0 on land, and from our own grid at most about 2100. A file's gaps take ours."""
    import gsw

    depth = _shipped_depth_m(places)
    if path:
        own = _own_depth_m(places, path)
        depth = np.where(np.isnan(own), depth, own)
    return gsw.p_from_z(-depth, places.latitude)


def warn_of_buried(targets: Points, pressure: np.ndarray | float) -> None:
    count = int((floor_dbar(targets) < pressure).sum())
    if count:
        log.warning(
            "%d of %d targets are on land or reach under the sea floor, by a grid of a third of a degree; "
            "where that is so, their predictions mean nothing",
            count,
            len(targets),
        )
