"""Derived fields of a chunk's blended cells."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpuargo.products.chunks.blending import Chunk
from gpuargo.seawater import derived
from gpuargo.seawater.water import WaterColumns
from gpuargo.variables import VARIABLES


def versions_of(chunk: Chunk, cells: xr.Dataset, with_climatology: bool = False) -> np.ndarray:
    """(times, VARIABLES, cells, pressures, versions): the estimate, each member, and if asked for the climatology.

    The members are the ocean's own, without what a measurement would add.
    """
    columns = cells.isel(depth=slice(len(chunk.depths.pressures))).sel(quantity=list(VARIABLES))
    estimate = columns.value.values[..., None]
    versions = [estimate, estimate + columns.members.values]
    if with_climatology:
        versions.append(estimate - columns.anomaly.values[..., None])
    return np.concatenate(versions, -1).transpose(1, 3, 0, 2, 4)


def derived_fields(names: Sequence[str], chunk: Chunk, versions: np.ndarray) -> dict[str, xr.DataArray]:
    """Each along `time`, `cell` and `version`, and if it is on pressures along `depth`."""
    places = chunk.grid.places
    pressures = np.array(chunk.depths.pressures)
    by_time = [derived.computed(names, WaterColumns(places, pressures, *at_time)) for at_time in versions]
    fields = {}
    for name in by_time[0]:
        in_column = ("depth", "version") if derived.FIELDS[name].on_pressures else ("version",)
        fields[name] = xr.DataArray(np.array([at_time[name] for at_time in by_time]), dims=("time", "cell", *in_column))
    return fields
