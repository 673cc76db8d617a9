"""Users' masks: of zeros and ones, of fractions or of numbered regions, perhaps with depths."""

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.geography import rasters
from gpuargo.geography.bathymetry import DBAR_PER_M

DBAR_PER_UNIT = {"dbar": 1.0, "decibar": 1.0, "cm": DBAR_PER_M / 100, "centimeters": DBAR_PER_M / 100, "km": 1010.0}
DEPTH_NAMES = ("z", "depth", "deptht", "lev", "level", "pres", "pressure", "z_t", "st_ocean", "nav_lev")
OUTSIDE = ("land", "outside", "none", "no", "false", "other", "masked", "missing")  # as flag_meanings


def _is_depth(coordinate: xr.DataArray) -> bool:
    return (
        str(coordinate.name).lower() in DEPTH_NAMES
        or coordinate.attrs.get("axis") == "Z"
        or "positive" in coordinate.attrs
    )


def _meanings(grid: xr.DataArray) -> dict[str, float]:
    """CF's names for the codes, in lower case."""
    codes = np.ravel(grid.attrs.get("flag_values", []))
    names = str(grid.attrs.get("flag_meanings", "")).lower().split()
    return dict(zip(names, codes.astype(float).tolist())) if codes.dtype.kind in "iuf" else {}


def _chosen_grid(grids: dict[str, xr.DataArray], region: int | str | None, path: str) -> tuple[xr.DataArray, bool]:
    """And whether `region` was its name."""
    if region in grids:
        return grids[str(region)], True
    if "mask" not in grids and len(grids) > 1:
        raise InputError(f"{path} has the grids {', '.join(grids)}; pick one with mask_region, or name it `mask`")
    return grids.get("mask", next(iter(grids.values()))), False


def _layer_of_region(grid: xr.DataArray, dim: str, region: int | str, path: str) -> xr.DataArray:
    """Of a mask with a layer for each region, by any label along that dimension."""
    labels = [grid[dim], *(label for label in grid.coords.values() if label.dims == (dim,))]
    for label in labels:
        matches = np.flatnonzero(np.char.lower(label.values.astype(str)) == str(region).lower())
        if len(matches):
            return grid.isel({dim: matches[0]})
    raise InputError(f"{path} has no region {region!r}; it has {', '.join(labels[-1].values.astype(str)[:20])}")


def _in_region(grid: xr.DataArray, region: int | str, path: str) -> xr.DataArray:
    meanings = _meanings(grid)
    inside = grid == (meanings.get(region.lower(), np.nan) if isinstance(region, str) else region)
    if not inside.any():
        known = list(meanings) or [f"{code:g}" for code in np.unique(grid) if np.isfinite(code)]
        raise InputError(f"{path} has no region {region!r}; it has {', '.join(known[:20])}")
    return inside


def _shares(grid: xr.DataArray, path: str) -> xr.DataArray:
    """Each cell's share inside, where no region is picked."""
    codes = np.unique(grid.values[np.isfinite(grid.values)]).astype(float)
    meanings = _meanings(grid)
    standard_name = grid.attrs.get("standard_name", "")
    if grid.attrs.get("units") in ("%", "percent"):
        grid = grid / 100
        codes /= 100
    if standard_name in ("land_binary_mask", "land_area_fraction"):
        return 1 - grid.clip(0, 1)
    if (codes % 1).any() and codes.min() > -1e-3 and codes.max() < 1 + 1e-3:
        return grid.clip(0, 1)
    outside = [code for name, code in meanings.items() if name in OUTSIDE]
    if not outside and standard_name != "region" and not (0 in meanings.values() and grid.isnull().any()):
        outside = [0]
    taken = np.setdiff1d(codes, outside)
    if len(taken) > 1:
        log.warning("%s has %d region codes, and all are taken; pick one with mask_region", path, len(taken))
    return grid.isin(taken)


class Mask:
    def __init__(self, path: str, region: int | str | None = None) -> None:
        """`region` is a code, one of the file's names for its codes, or the name of one of its grids."""
        with rasters.opened(path, "the mask", "a netCDF file of latitude and longitude") as dataset:
            grid, picked = _chosen_grid(rasters.grids_in(dataset, path), region, path)
            self._raster = rasters.Raster(dataset, grid, path)
            grid = grid.load()
        further = [str(dim) for dim in grid.dims if dim not in self._raster.dims]
        grid = grid.isel({dim: 0 for dim in further if grid.sizes[dim] == 1})
        depths = [dim for dim in further if dim in grid.dims and _is_depth(grid[dim])][:1]
        for dim in (dim for dim in further if dim in grid.dims and dim not in depths):
            if region is None or picked:
                raise InputError(f"{path} has {grid.sizes[dim]} layers along {dim}; pick one region with mask_region")
            grid = _layer_of_region(grid, dim, region, path)
            picked = True
        shares = _shares(grid, path) if region is None or picked else _in_region(grid, region, path)
        shares = shares.fillna(0).astype(np.float32)
        # Each level speaks for the water that is nearer to it than to any other: from one edge to the next, in dbar.
        self.level_edges = np.array([0, np.inf])
        self._shares = shares.expand_dims("level of the mask")
        if depths:
            levels = grid[depths[0]]
            if levels.name not in grid.coords:
                raise InputError(
                    f"{path}: {levels.name} counts levels and gives no depths; add them, or keep one level"
                )
            dbar = np.abs(levels.values) * DBAR_PER_UNIT.get(str(levels.attrs.get("units")).lower(), DBAR_PER_M)
            self._shares = shares.isel({depths[0]: np.argsort(dbar)})
            self.level_edges = np.r_[0, np.sort(dbar)[:-1] + np.diff(np.sort(dbar)) / 2, np.inf]

    def edges(self) -> list[np.ndarray]:
        return self._raster.edges()

    def shares(self, latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
        """(levels, latitudes, longitudes)."""
        return np.nan_to_num(self._raster.values(self._shares, latitudes, longitudes))
