"""What each chunk of a map holds."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpuargo.inference import derived
from gpuargo.inference.layers import QUANTITIES
from gpuargo.points import VARIABLES
from gpuargo.products.cf import MapVariable
from gpuargo.products.chunks import Arrays, Chunk
from gpuargo.products.grid import Depths
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Map

TREND_MEMBERS = 50  # for the error of a cell's trend, which is then good to 10%


def depths_of(options: Map) -> Depths:
    """With the further pressures and members that derived fields and trends need."""
    pressures = np.union1d(options.pressures, derived.PRESSURES) if options.derived else options.pressures
    members = max(options.members, derived.FEWEST_MEMBERS * options.derived, TREND_MEMBERS * options.trend)
    return Depths(
        list(map(float, pressures)), options.layers, members, options.seed, of_climatology=options.climatology
    )


@dataclass(frozen=True)
class Contents:
    options: Map
    variables: list[MapVariable]
    trend_weights: dict[str, float]  # by month, if there is a trend
    short_trend: bool  # Then its error counts what the climatology misses of the seasons.


def _derived(chunk: Chunk, cells: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each field's value, sd and members. Its errors are the ocean's, without a measurement's own."""
    pressures = np.array(chunk.depths.pressures)
    columns = cells.isel(depth=slice(len(pressures))).sel(quantity=list(VARIABLES))
    estimate = columns.value.values[..., None]
    versions = np.concatenate([estimate, estimate + columns.members.values], -1)
    by_time = [derived.derived(chunk.grid.places, pressures, at_time) for at_time in versions.swapaxes(0, 1)]
    fields = {}
    for name in derived.ATTRIBUTES:
        stacked = np.array([at_time[name] for at_time in by_time])
        field = xr.DataArray(stacked, dims=(*("time", "cell", "depth")[: stacked.ndim - 1], "member"))
        value = field.isel(member=0)
        members = field.isel(member=slice(1, None)) - value
        fields[name] = xr.Dataset({"value": value, "members": members, "sd": (members**2).mean("member") ** 0.5})
    return fields


def _values(variable: MapVariable, field: xr.Dataset, chunk: Chunk, contents: Contents) -> xr.DataArray:
    """One variable of the map, from the Dataset of its quantity. Of a trend, it is these months' part of the sum."""
    options = contents.options
    depths = chunk.depths
    if variable.part in ("value", "anomaly", "sd"):  # The members would be copied too.
        field = field[[variable.part]]
    if variable.layer is not None:
        field = field.isel(depth=len(depths.pressures) + variable.layer)
    elif variable.on_levels:
        field = field.isel(depth=np.searchsorted(depths.pressures, options.pressures))
    if variable.is_trend:
        weights = [contents.trend_weights.get(str(month), 0.0) for month in chunk.times.months]
        summed = field.anomaly if variable.part == "trend" else field.members
        return (summed * xr.DataArray(weights, dims="time")).sum("time", skipna=False)
    if variable.part != "members":
        return field[variable.part]
    departures = field.members + field.noise if "noise" in field else field.members
    return field.value + departures.isel(member=slice(options.members))


def map_arrays(contents: Contents, context: Context, chunk: Chunk, cells: xr.Dataset) -> Arrays:
    """Each variable in CF's order: members, times, pressures, latitudes and longitudes."""
    fields = {name: cells.sel(quantity=name) for name in QUANTITIES}
    if contents.options.derived:
        fields |= _derived(chunk, cells)
    of_trends = cells
    if contents.short_trend:
        of_trends = replace(chunk, depths=replace(chunk.depths, of_anomalies=True)).kriged(context)
    arrays = {}
    for variable in contents.variables:
        field = of_trends.sel(quantity=variable.quantity) if variable.is_trend else fields[variable.quantity]
        values = _values(variable, field, chunk, contents)
        values = values.transpose("member", "time", "depth", "cell", missing_dims="ignore")
        gridded = np.full((*values.shape[:-1], np.prod(chunk.grid.shape)), np.nan, np.float32)
        gridded[..., chunk.grid.kept] = values
        arrays[variable.name] = gridded.reshape(*values.shape[:-1], *chunk.grid.shape)
    return arrays
