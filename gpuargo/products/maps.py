"""Maps: what each chunk holds, and the Dataset that reads them one at a time."""

import json
import uuid
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gpuargo.errors import InputError
from gpuargo.folder import Folder
from gpuargo.inference.layers import QUANTITIES
from gpuargo.points import VARIABLES
from gpuargo.products import blend, cf, derived
from gpuargo.products.cf import MapVariable
from gpuargo.products.chunks import Chunk, ChunkPlan, Depths, make_all, plan_chunks, read_chunk
from gpuargo.products.grid import plan_times
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Map
from gpuargo.sweep.methods import method_of
from gpuargo.sweep.run import StoredRun


def depths_of(options: Map) -> Depths:
    if not options.derived:
        return Depths(options.pressures, options.layers, options.members, options.seed)
    pressures = np.union1d(options.pressures, derived.PRESSURES).tolist()
    return Depths(pressures, options.layers, max(options.members, derived.FEWEST_MEMBERS), options.seed)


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


def _values(variable: MapVariable, field: xr.Dataset, options: Map, depths: Depths) -> xr.DataArray:
    """One variable of the map, from the Dataset of its quantity."""
    if variable.layer is not None:
        field = field.isel(depth=len(depths.pressures) + variable.layer)
    elif variable.on_levels:
        field = field.isel(depth=np.searchsorted(depths.pressures, options.pressures))
    if variable.part != "members":
        return field[variable.part]
    departures = field.members + field.noise if "noise" in field else field.members
    return field.value + departures.isel(member=slice(options.members))


def map_chunk(context: Context, chunk: Chunk, wanted: tuple[Map, list[MapVariable]]) -> dict[str, np.ndarray]:
    """Each variable in CF's order: members, times, pressures, latitudes and longitudes."""
    options, variables = wanted
    cells = chunk.blended((share, predictor.on_grid(request)) for predictor, request, share in chunk.regions(context))
    fields = {name: cells.sel(quantity=name) for name in QUANTITIES}
    if options.derived:
        fields |= _derived(chunk, cells)
    arrays = {}
    for variable in variables:
        values = _values(variable, fields[variable.quantity], options, chunk.depths)
        values = values.transpose("member", "time", "depth", "cell", missing_dims="ignore")
        gridded = np.full((*values.shape[:-1], np.prod(chunk.grid.shape)), np.nan, np.float32)
        gridded[..., chunk.grid.kept] = values
        arrays[variable.name] = gridded.reshape(*values.shape[:-1], *chunk.grid.shape)
    return arrays


def _block(folder: Folder, names: dict[tuple, str], variable: MapVariable, block_info: dict) -> np.ndarray:
    *place, row, column = block_info[None]["chunk-location"]
    name = names.get((place[variable.part == "members"], row, column))
    if name is None:
        return np.full(block_info[None]["chunk-shape"], np.nan, np.float32)
    return read_chunk(folder, name, variable.name)


def _lazy(folder: Folder, plan: ChunkPlan, names: dict[tuple, str], variable: MapVariable, options: Map) -> xr.Variable:
    import dask.array

    sizes = {"member": options.members, "time": len(plan.times), "pressure": len(options.pressures)}
    sizes |= dict(zip(("latitude", "longitude"), plan.grid.shape))
    steps = sizes | dict(zip(("time", "latitude", "longitude"), plan.shape))
    lengths = [[by_dimension[name] for name in variable.dimensions] for by_dimension in (steps, sizes)]
    blocks = dask.array.core.normalize_chunks(*map(tuple, lengths))
    read = partial(_block, folder, names, variable)
    meta = np.empty((0,) * len(blocks), np.float32)
    array = dask.array.map_blocks(read, name=f"map-{uuid.uuid4().hex}", chunks=blocks, dtype=np.float32, meta=meta)
    return xr.Variable(variable.dimensions, array, variable.attributes)


@dataclass(frozen=True)
class LazyMap:
    dataset: xr.Dataset  # which reads its chunks when it is asked for values
    chunks: list[str]  # their files in the run


def make_map(run: StoredRun, options: Map, pool: Pool | None) -> LazyMap:
    family = blend.chosen_family(run, options.model)
    options.require_offers(family.name)
    if options.derived and run.variables != VARIABLES:
        alone = run.variables[0]
        raise InputError(f"derived fields need both temperature and salinity, and the data have {alone} alone")
    context = Context.of(run)
    times = plan_times(context, options.time, options.months)
    plan = plan_chunks(run, family, options, depths_of(options), times)
    has_values = "values" in method_of(family.name).offers or context.job.mean is not None
    variables = cf.variables_of(options, run.variables, has_values)
    product = json.dumps([options.pressures, options.members, [variable.name for variable in variables]])
    names = make_all(run, plan, map_chunk, (options, variables), product, pool)
    fields = {variable.name: _lazy(run.folder, plan, names, variable, options) for variable in variables}
    return LazyMap(cf.map_dataset(fields, plan.grid, times, options, family), list(names.values()))
