"""Writing a gridded Dataset to netCDF or Zarr, a chunk at a time."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from gpuargo.folder import Folder, replacing

FILL_VALUE = 1e20  # NCO and GDAL do not take NaN for a missing value.
SMALL_CHUNK = 50_000  # values
GRID_MAPPING = "crs"
WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "long_name": "WGS 84",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}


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
            bare[timeless].to_zarr(out, region={bare[timeless[0]].dims[-2]: slice(None)})


def _stored_chunk(variable: xr.DataArray) -> tuple[int, ...]:
    """Readers go a level at a time. A small area's levels stay together, since each chunk has a fixed cost."""
    assert variable.chunks
    first = [sizes[0] for sizes in variable.chunks]
    has_levels = variable.ndim > 2 and variable.dims[-3] not in ("time", "member")
    whole = 3 if has_levels and math.prod(first[-3:]) <= SMALL_CHUNK else 2
    return (1,) * (variable.ndim - whole) + tuple(first[-whole:])


def _lay_out_for_netcdf(dataset: xr.Dataset) -> None:
    """So that CDO, NCO and GDAL all read it."""
    northward = {name for name in dataset.dims if dataset[name].attrs.get("axis") == "Y"}
    for variable in dataset.data_vars.values():
        if variable.chunks:
            variable.encoding["chunksizes"] = _stored_chunk(variable)
        variable.encoding |= {"zlib": True, "complevel": 1}
        if variable.dtype.kind == "f":
            variable.encoding.setdefault("_FillValue", FILL_VALUE)
        if northward & set(variable.dims):
            variable.attrs["grid_mapping"] = GRID_MAPPING
    if northward:
        dataset[GRID_MAPPING] = (), np.int32(0), WGS84
    dataset.encoding["unlimited_dims"] = {"time"} & set(dataset.dims)  # along which NCO joins files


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
            _lay_out_for_netcdf(dataset)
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
