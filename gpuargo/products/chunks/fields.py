"""Derived fields of a chunk's blended cells."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import xarray as xr

from gpuargo.products.chunks.blending import Chunk
from gpuargo.seawater.geostrophy import Neighbours
from gpuargo.seawater.mapped_water import MappedWater
from gpuargo.seawater.water import WaterColumns
from gpuargo.sweep.context import Context
from gpuargo.variables import VARIABLES


def waters_of(
    chunk: Chunk, cells: xr.Dataset, wanted: Sequence[float], with_climatology: bool = False
) -> Iterable[MappedWater]:
    """At each time in turn. Its versions are the estimate, each member, and if asked for the climatology.

    The members are the ocean's own, without what a measurement would add.
    """
    grid = chunk.grid
    places = grid.places
    pressures = np.array(chunk.depths.pressures)
    neighbours = Neighbours.on_grid(grid.latitudes, grid.longitudes, grid.kept) if chunk.depths.with_rim else None
    value, anomaly, members = (cells[name].values[:, :, : len(pressures)] for name in ("value", "anomaly", "members"))

    def versions(time: int, slot: int) -> np.ndarray:
        estimate = value[:, time, :, slot, None]
        climatology = [estimate - anomaly[:, time, :, slot, None]] if with_climatology else []
        return np.concatenate([estimate, estimate + members[:, time, :, slot], *climatology], -1)

    for time in range(len(chunk.times)):
        temperature, salinity = (versions(time, slot) for slot in range(len(VARIABLES)))
        columns = WaterColumns(places, pressures, temperature, salinity)
        yield MappedWater(columns, np.array(wanted, float), neighbours)


def in_time(
    compute: Callable[[MappedWater], dict[str, np.ndarray]], waters: Iterable[MappedWater]
) -> dict[str, xr.DataArray]:
    """Each field along `time`, `cell` and `version`, and if it is on levels along `depth`."""
    by_time = [compute(water) for water in waters]
    fields = {}
    for name, first in by_time[0].items():
        in_column = ("depth", "version") if first.ndim == 3 else ("version",)
        fields[name] = xr.DataArray(np.array([at_time[name] for at_time in by_time]), dims=("time", "cell", *in_column))
    return fields


def mixed_layer_versions(context: Context, chunk: Chunk) -> xr.DataArray:
    """Likewise of the mixed layer's depth, with the climatology."""
    depth = chunk.mixed_layer(context).transpose("time", "cell", "member")
    value = depth.value.values[..., None]
    versions = [value, value + depth.members.values, value - depth.anomaly.values[..., None]]
    return xr.DataArray(np.concatenate(versions, -1), dims=("time", "cell", "version"))


def with_errors(versions: xr.DataArray) -> xr.Dataset:
    """A field's value and sd, and its members' departures."""
    value = versions.isel(version=0)
    members = versions.isel(version=slice(1, None)).rename(version="member") - value
    return xr.Dataset({"value": value, "members": members, "sd": (members**2).mean("member", skipna=False) ** 0.5})
