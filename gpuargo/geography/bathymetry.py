"""The sea floor: our third of a degree from NOAA's ETOPO5, or a finer GEBCO or ETOPO file of the user's."""

from functools import cache
from importlib.resources import files

import numpy as np

from gpuargo.errors import InputError, log
from gpuargo.points import Points

CELLS_PER_DEGREE = 3
HEIGHT_NAMES = ("elevation", "z", "ROSE", "Band1", "altitude")  # GEBCO's, ETOPO's of several ages, and ERDDAP's


@cache
def shipped_depths_m() -> np.ndarray:
    """Depths in m, from 90°S and 180°W. `scripts/make_sea_floor.py` makes them."""
    with files("gpuargo.geography").joinpath("sea_floor.npz").open("rb") as file:
        return np.load(file, allow_pickle=False)["depth_m"]


def _shipped_depth_m(places: Points) -> np.ndarray:
    rows, columns = shipped_depths_m().shape
    row = np.clip(((places.latitude + 90) * CELLS_PER_DEGREE).astype(int), 0, rows - 1)
    column = np.floor((places.longitude + 180) * CELLS_PER_DEGREE).astype(int) % columns
    return shipped_depths_m()[row, column].astype(float)


def _own_depth_m(places: Points, path: str) -> np.ndarray:
    """NaN outside the file."""
    from gpuargo.geography import rasters  # It loads xarray, which workers that only fit can do without.

    with rasters.opened(path, "the sea floor", "a GEBCO or ETOPO netCDF file") as dataset:
        heights = [dataset[name] for name in HEIGHT_NAMES if name in dataset.data_vars and dataset[name].ndim == 2]
        if not heights:
            raise InputError(f"{path} has no grid of heights named {' or '.join(HEIGHT_NAMES)}")
        height = heights[0]
        if height.attrs.get("units", "m").lower() not in ("m", "meter", "meters", "metre", "metres"):
            raise InputError(f"{path}: {height.name} is in {height.attrs['units']}; convert it to metres")
        downward = 1 if height.attrs.get("positive") == "down" else -1
        return np.maximum(downward * rasters.nearest_values(height, places, path), 0)


def floor_dbar(places: Points, path: str | None = None) -> np.ndarray:
    """The pressure at the sea floor, 0 on land, and from our own grid at most about 2100. A file's gaps take ours."""
    import gsw

    depth = _shipped_depth_m(places)
    if path:
        from_file = _own_depth_m(places, path)
        depth = np.where(np.isnan(from_file), depth, from_file)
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
