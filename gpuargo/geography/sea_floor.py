"""The sea floor of a map or series: ours, under a finer file of the user's where that reaches."""

import re

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.geography import rasters
from gpuargo.geography.bathymetry import pressure_at, shipped_depth_m

# GEBCO's, ETOPO's of several ages, ERDDAP's and ocean models', in lower case.
NAMES = re.compile("elevation|z|rose|band1|altitude|topo|height|deptho?|bathy.*|h")
DOWNWARD = ("sea_floor_depth", "depth")  # how CF's standard names begin
UPWARD = ("height_above", "surface_altitude", "bedrock_altitude", "altitude")
METRES = {"": 1, "m": 1, "meter": 1, "meters": 1, "metre": 1, "metres": 1, "km": 1000, "cm": 0.01, "centimeters": 0.01}
DEEP_M = 500.0  # Where our own floor is deeper, no file has land.


def _floor_grid(dataset: xr.Dataset, path: str) -> xr.DataArray:
    for name, grid in rasters.grids_in(dataset, path).items():
        if NAMES.fullmatch(name.lower()) or grid.attrs.get("standard_name", "").startswith(DOWNWARD + UPWARD):
            return grid.squeeze()
    raise InputError(f"{path} has no grid of heights or depths; name it elevation or depth, or give it a standard_name")


class SeaFloor:
    """It holds its file open until it is closed."""

    def __init__(self, path: str | None = None) -> None:
        self._path = path
        self._water = np.zeros(2, int)  # of the places that were wanted: how many the file has, and how many in all
        if path is None:
            return
        self._dataset = rasters.opened(path, "the sea floor", "a GEBCO or ETOPO netCDF file")
        self._grid = _floor_grid(self._dataset, path)
        self._raster = rasters.Raster(self._dataset, self._grid, path)
        units = str(self._grid.attrs.get("units", "")).strip().lower()
        if units not in METRES or self._grid.ndim != len(self._raster.dims):
            raise InputError(
                f"{path}: {self._grid.name} is in {units} along {self._grid.dims}; give one grid in metres"
            )
        self._metres = METRES[units]
        self._downward: bool | None = None

    def __enter__(self) -> "SeaFloor":
        return self

    def __exit__(self, *_: object) -> None:
        if self._path:
            self._dataset.close()

    def _stated_downward(self) -> bool:
        if "positive" in self._grid.attrs:
            return str(self._grid.attrs["positive"]).lower() == "down"
        name = str(self._grid.attrs.get("standard_name", self._grid.name)).lower()
        return name == "h" or name.startswith((*DOWNWARD, "bathy"))

    def _from_file(self, latitudes: np.ndarray, longitudes: np.ndarray, ours: np.ndarray) -> np.ndarray:
        """Files often mislabel their sign, so the deep sea decides it, and the labels only where there is none."""
        values = self._raster.values(self._grid, latitudes, longitudes) * self._metres
        in_deep_sea = values[(ours > DEEP_M) & np.isfinite(values) & (values != 0)]
        if self._downward is None and len(in_deep_sea):
            self._downward = bool(np.median(in_deep_sea) > 0)
        downward = self._stated_downward() if self._downward is None else self._downward
        return np.maximum(values if downward else -values, 0)

    def dbar(self, latitudes: np.ndarray, longitudes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """(latitudes, longitudes): the pressure at the floor, which is 0 on land. Only the `wanted` places matter."""
        depth_m = shipped_depth_m(latitudes[:, None], longitudes)
        if self._path:
            from_file = self._from_file(latitudes, longitudes, depth_m)
            self._water += [np.isfinite(from_file[wanted]).sum(), wanted.sum()]
            depth_m = np.where(np.isnan(from_file), depth_m, from_file)
        return pressure_at(depth_m, latitudes[:, None])

    def check_coverage(self) -> None:
        """Of all the places that were wanted so far."""
        covered, total = self._water
        if self._path and total and not covered:
            raise InputError(f"the sea floor {self._path} covers none of the area; check its latitudes and longitudes")
        if covered < 0.99 * total:
            log.warning(
                "the sea floor %s covers %.0f%% of the area; ours fills the rest", self._path, 100 * covered / total
            )
