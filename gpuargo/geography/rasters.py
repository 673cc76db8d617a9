"""Users' netCDF grids of latitude and longitude, read at places."""

import numpy as np
import xarray as xr

from gpuargo.errors import InputError
from gpuargo.points import Points

AXES = {"latitude": ("lat", "latitude", "y"), "longitude": ("lon", "longitude", "x")}


def opened(path: str, what: str, wanted: str) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{what} {path} cannot be read ({error}); give {wanted}") from None


def _dimension(grid: xr.DataArray, axis: str, path: str) -> str:
    for name in map(str, grid.dims):
        units = grid[name].attrs.get("units", "")
        by_units = units.startswith("degree") and units.endswith("north" if axis == "latitude" else "east")
        if name in grid.coords and grid.sizes[name] > 1 and (by_units or name.lower() in AXES[axis]):
            return name
    raise InputError(f"{path} has no {axis} axis; give a netCDF grid of latitude and longitude")


def _nearest(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """On an axis that rises or falls. -1 over half a step beyond its ends."""
    order = np.argsort(nodes)
    rising = nodes[order].astype(float)
    low = rising[0] - 0.501 * (rising[1] - rising[0])
    high = rising[-1] + 0.501 * (rising[-1] - rising[-2])
    nearest = order[np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)]
    return np.where((wanted >= low) & (wanted <= high), nearest, -1)


def nearest_values(grid: xr.DataArray, places: Points, path: str) -> np.ndarray:
    """NaN outside the grid. Only the rows that are needed are read, since GEBCO's grid is 7 GB."""
    north, east = (_dimension(grid, axis, path) for axis in AXES)
    longitudes = grid[east].values
    west = longitudes.min() - abs(longitudes[1] - longitudes[0]) / 2
    rows = _nearest(grid[north].values, places.latitude)
    columns = _nearest(longitudes, (places.longitude - west) % 360 + west)
    values = np.full(len(places), np.nan)
    for row in np.unique(rows[rows >= 0]):
        in_row = (rows == row) & (columns >= 0)
        values[in_row] = grid.isel({north: row}).values[columns[in_row]]
    return values
