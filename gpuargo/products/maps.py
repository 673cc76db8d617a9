"""Maps: what each chunk holds, and the Dataset that reads them one at a time."""

import json
import uuid
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.inference.layers import QUANTITIES
from gpuargo.points import VARIABLES
from gpuargo.products import blend, cf, derived, time_weights
from gpuargo.products.cf import MapVariable
from gpuargo.products.chunks import Chunk, ChunkPlan, make_all, plan_chunks, read_chunk
from gpuargo.products.grid import Depths, map_grid, plan_times
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Map
from gpuargo.sweep.method_table import method_of, warn_of_times
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times, calendar_month

TREND_MEMBERS = 50  # for the error of a cell's trend, which is then good to 10%


def depths_of(options: Map) -> Depths:
    """With the further pressures and members that derived fields and trends need."""
    pressures = np.union1d(options.pressures, derived.PRESSURES).tolist() if options.derived else options.pressures
    members = max(options.members, derived.FEWEST_MEMBERS * options.derived, TREND_MEMBERS * options.trend)
    return Depths(pressures, options.layers, members, options.seed)


@dataclass(frozen=True)
class Contents:
    """What each chunk of a map holds."""

    options: Map
    variables: list[MapVariable]
    trend_weights: dict[str, float]  # by month, if there is a trend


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
    if variable.layer is not None:
        field = field.isel(depth=len(depths.pressures) + variable.layer)
    elif variable.on_levels:
        field = field.isel(depth=np.searchsorted(depths.pressures, options.pressures))
    if variable.part in ("trend", "trend_sd"):
        weights = xr.DataArray([contents.trend_weights[str(month)] for month in chunk.times.months], dims="time")
        summed = field.anomaly if variable.part == "trend" else field.members
        return (summed * weights).sum("time", skipna=False).expand_dims("time")
    if variable.part != "members":
        return field[variable.part]
    departures = field.members + field.noise if "noise" in field else field.members
    return field.value + departures.isel(member=slice(options.members))


def map_chunk(context: Context, chunk: Chunk, contents: Contents) -> dict[str, np.ndarray]:
    """Each variable in CF's order: members, times, pressures, latitudes and longitudes."""
    cells = chunk.blended((share, predictor.on_grid(request)) for predictor, request, share in chunk.regions(context))
    fields = {name: cells.sel(quantity=name) for name in QUANTITIES}
    if contents.options.derived:
        fields |= _derived(chunk, cells)
    arrays = {}
    for variable in contents.variables:
        values = _values(variable, fields[variable.quantity], chunk, contents)
        values = values.transpose("member", "time", "depth", "cell", missing_dims="ignore")
        gridded = np.full((*values.shape[:-1], np.prod(chunk.grid.shape)), np.nan, np.float32)
        gridded[..., chunk.grid.kept] = values
        arrays[variable.name] = gridded.reshape(*values.shape[:-1], *chunk.grid.shape)
    return arrays


def _block(folder: Folder, names: dict[tuple, str], key: str, time_axis: int, block_info: dict) -> np.ndarray:
    location = block_info[None]["chunk-location"]
    name = names.get((location[time_axis], *location[-2:]))
    if name is None:
        return np.full(block_info[None]["chunk-shape"], np.nan, np.float32)
    return read_chunk(folder, name, key)


def _lazy(
    folder: Folder, plan: ChunkPlan, names: dict[tuple, str], variable: MapVariable, options: Map
) -> xr.DataArray:
    import dask.array

    sizes = {"member": options.members, "time": len(plan.times), "pressure": len(options.pressures)}
    sizes |= dict(zip(("latitude", "longitude"), plan.grid.shape))
    steps = dict(zip(("time", "latitude", "longitude"), plan.shape))
    is_trend = variable.part in ("trend", "trend_sd")
    if is_trend:
        sizes |= {"member": depths_of(options).members, "time": -(-len(plan.times) // steps["time"])}
        steps["time"] = 1
    dimensions = variable.stored_dimensions
    lengths = [tuple(by_dimension[name] for name in dimensions) for by_dimension in (sizes | steps, sizes)]
    blocks = dask.array.core.normalize_chunks(*lengths)
    read = partial(_block, folder, names, variable.name, dimensions.index("time"))
    meta = np.empty((0,) * len(blocks), np.float32)
    array = dask.array.map_blocks(read, name=f"map-{uuid.uuid4().hex}", chunks=blocks, dtype=np.float32, meta=meta)
    field = xr.DataArray(array, dims=dimensions)
    if is_trend:
        field = field.sum("time", skipna=False)
    if variable.part == "trend_sd":
        field = (field**2).mean("member", skipna=False) ** 0.5
    return field


@dataclass(frozen=True)
class LazyMap:
    dataset: xr.Dataset  # which reads its chunks when it is asked for values
    chunks: list[str]  # their files in the run


def plan_map(run: StoredRun, options: Map, times: Times, regions: list[int] | None = None) -> ChunkPlan:
    depths = depths_of(options)
    family = blend.chosen_family(run, options.model)
    return plan_chunks(run, family, options, map_grid(run, options, depths), depths, times, regions)


def _fields(run: StoredRun, plan: ChunkPlan, options: Map, variables: list[MapVariable], pool: Pool | None) -> LazyMap:
    """Makes the chunks. Its Dataset has no coordinates yet."""
    weights = {}
    if options.trend:
        weights = dict(zip(plan.times.months.astype(str).tolist(), time_weights.trend(plan.times).tolist()))
    product = json.dumps([options.pressures, options.members, [variable.name for variable in variables], weights])
    names = make_all(run, plan, map_chunk, Contents(options, variables, weights), product, pool)
    fields = {variable.name: _lazy(run.folder, plan, names, variable, options) for variable in variables}
    return LazyMap(xr.Dataset(fields), list(names.values()))


def _baseline(
    run: StoredRun, plan: ChunkPlan, options: Map, variables: list[MapVariable], pool: Pool | None
) -> LazyMap:
    """At each of the plan's times, the mean anomalies of the baseline's years in that calendar month."""
    assert options.baseline is not None
    months = time_weights.baseline_months(plan.times, options.baseline)
    family = blend.chosen_family(run, options.model)
    warn_of_times(family, Context.of(run).profiles, Times.monthly(months).middles)
    plain = options.model_copy(update={"members": 0, "derived": False, "trend": False})
    of_years = plan_chunks(run, family, plain, plan.grid, depths_of(plain), Times.monthly(months))
    monthly = _fields(run, of_years, plain, [variable for variable in variables if variable.part == "anomaly"], pool)
    seasons, which = np.unique(calendar_month(plan.times.months), return_inverse=True)
    means = [
        monthly.dataset.isel(time=calendar_month(months) == season).mean("time", skipna=False) for season in seasons
    ]
    return LazyMap(xr.concat(means, "time").isel(time=which), monthly.chunks)


def make_map(run: StoredRun, options: Map, pool: Pool | None) -> LazyMap:
    family = blend.chosen_family(run, options.model)
    options.require_offers(family.name)
    if options.derived and run.variables != VARIABLES:
        alone = run.variables[0]
        raise InputError(f"derived fields need both temperature and salinity, and the data have {alone} alone")
    context = Context.of(run)
    times = plan_times(context, options)
    if options.trend and len(times) < 2:
        raise InputError("a trend needs two months or more; give more months")
    plan = plan_map(run, options, times)
    warn_of_times(family, context.profiles, times.middles)
    blend.warn_of_unfitted(run, family, plan.grid.places)
    has_values = "values" in method_of(family.name).offers or context.job.mean is not None
    variables = cf.variables_of(options, run.variables, has_values)
    made = _fields(run, plan, options, variables, pool)
    if options.trend and not time_weights.repeats_its_months(times):
        log.warning(time_weights.SHORT_TREND)
        of_anomalies = replace(depths_of(options), of_anomalies=True)
        trend_errors = [variable for variable in variables if variable.part == "trend_sd"]
        again = plan_chunks(run, family, options, plan.grid, of_anomalies, times)
        errors = _fields(run, again, options, trend_errors, pool)
        made = LazyMap(made.dataset.assign(errors.dataset), made.chunks + errors.chunks)
    if options.baseline:
        baseline = _baseline(run, plan, options, variables, pool)
        anomalies = {
            name: (made.dataset[name] - mean).chunk(made.dataset[name].chunksizes)
            for name, mean in baseline.dataset.items()
        }
        made = LazyMap(made.dataset.assign(anomalies), made.chunks + baseline.chunks)
    fields = {variable.name: made.dataset[variable.name].assign_attrs(variable.attributes) for variable in variables}
    return LazyMap(cf.map_dataset(fields, plan.grid, times, options, family), made.chunks)
