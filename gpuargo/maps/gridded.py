"""Maps: what each chunk holds, and the Dataset that reads them one at a time."""

import json
import uuid
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gpuargo.data.folder import Folder
from gpuargo.errors import InputError
from gpuargo.inference.checks import require_measurements
from gpuargo.inference.layers import QUANTITIES
from gpuargo.maps import blend, cells, cf, derived
from gpuargo.maps.cells import Request
from gpuargo.maps.cf import Variable
from gpuargo.maps.chunks import Blend, Chunk, Plan, make_all, plan_chunks, read_chunk
from gpuargo.maps.grid import plan_times
from gpuargo.models.family import Family
from gpuargo.points import VARIABLES
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.job import Map
from gpuargo.sweep.run import Run
from gpuargo.sweep.task import Context, context_of, open_context

PARTS = ("anomaly", "sd", "full")  # along the last axis of `Cells`


def request_of(options: Map) -> Request:
    if not options.derived:
        return Request(options.pressures, options.layers, options.members, options.seed)
    pressures = np.union1d(options.pressures, derived.PRESSURES).tolist()
    return Request(pressures, options.layers, max(options.members, derived.FEWEST_MEMBERS), options.seed)


def _derived(chunk: Chunk, on_levels: np.ndarray, asked: Request) -> dict[str, np.ndarray]:
    """Each field with the last axis of `Cells`. Its errors are the ocean's, without a measurement's own."""
    full = on_levels[..., 2:3]
    versions = np.concatenate([full, full + on_levels[..., 3 : 3 + asked.members]], -1)
    by_time = [derived.derived(chunk.grid.places, np.array(asked.pressures), own) for own in versions]
    found = {}
    for name in derived.ATTRIBUTES:
        own = np.array([fields[name] for fields in by_time])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of masked cells
            sd = np.sqrt(np.nanmean((own[..., 1:] - own[..., :1]) ** 2, -1, keepdims=True))
        found[name] = np.concatenate([sd * np.nan, sd, own[..., :1], own[..., 1:] - own[..., :1]], -1)
    return found


def map_chunk(run: Context, chunk: Chunk, wanted: tuple[Map, list[Variable]]) -> dict[str, np.ndarray]:
    """Each variable in CF's order: members, times, pressures, latitudes and longitudes."""
    options, variables = wanted
    asked = request_of(options)
    backend = run.ready_backend()
    average = Blend(chunk)
    for model, region, share in chunk.regions(run):
        average.add(share, cells.predicted(model, region, chunk.grid.only(share.rows), chunk.times, asked, backend))
    on_levels, in_layers = average.result()
    sources = _derived(chunk, on_levels, asked) if options.derived else {}
    if asked.members and chunk.times.days is None:
        on_levels[..., 3 : 3 + asked.members] += on_levels[..., 3 + asked.members :]
    sources |= {name: on_levels[:, :, :, i] for i, name in enumerate(VARIABLES)}
    found = {}
    for variable in variables:
        if variable.layer is None:
            own = sources[variable.quantity]
        else:
            own = in_layers[:, :, variable.layer, QUANTITIES.index(variable.quantity)]
        if variable.on_levels:
            own = own[:, :, np.searchsorted(asked.pressures, options.pressures)]
        if variable.part == "members":
            own = np.moveaxis(own[..., 2:3] + own[..., 3 : 3 + options.members], (-1, 1), (0, -1))
        else:
            own = np.moveaxis(own[..., PARTS.index(variable.part)], 1, -1)
        field = np.full((*own.shape[:-1], np.prod(chunk.grid.shape)), np.nan, np.float32)
        field[..., chunk.grid.kept] = own
        found[variable.name] = field.reshape(*own.shape[:-1], *chunk.grid.shape)
    return found


def _block(folder: Folder, names: dict[tuple, str], variable: Variable, block_info: dict) -> np.ndarray:
    *place, row, column = block_info[None]["chunk-location"]
    name = names.get((place[variable.part == "members"], row, column))
    if name is None:
        return np.full(block_info[None]["chunk-shape"], np.nan, np.float32)
    return read_chunk(folder, name, variable.name)


def _lazy(folder: Folder, plan: Plan, names: dict[tuple, str], variable: Variable, options: Map) -> xr.Variable:
    import dask.array

    sizes = {"member": options.members, "time": len(plan.times), "pressure": len(options.pressures)}
    sizes |= dict(zip(("latitude", "longitude"), plan.grid.shape))
    steps = sizes | dict(zip(("time", "latitude", "longitude"), plan.shape))
    lengths = [[own[name] for name in variable.dimensions] for own in (steps, sizes)]
    blocks = dask.array.core.normalize_chunks(*map(tuple, lengths))
    read = partial(_block, folder, names, variable)
    meta = np.empty((0,) * len(blocks), np.float32)
    array = dask.array.map_blocks(read, name=f"map-{uuid.uuid4().hex}", chunks=blocks, dtype=np.float32, meta=meta)
    return xr.Variable(variable.dimensions, array, variable.attributes)


def check_request(family: Family, variables: tuple[str, ...], options: Map) -> None:
    for key in ("months", "members", "derived"):
        if getattr(options, key):
            require_measurements(family, f"a map with {key}")
    if options.derived and variables != VARIABLES:
        raise InputError(f"derived fields need both temperature and salinity, and the data have {variables[0]} alone")


@dataclass(frozen=True)
class Made:
    dataset: xr.Dataset  # which reads its chunks when it is asked for values
    chunks: list[str]  # their files in the run


def make_map(run: Run, options: Map, pool: Pool | None) -> Made:
    family = blend.chosen_family(run, options.model)
    check_request(family, run.variables, options)
    times = plan_times(open_context(context_of(run)), options.time, options.months)
    plan = plan_chunks(run, family, options, request_of(options), times)
    has_mean = family.takes == "measurements" or run.manifest["job"]["mean"] is not None
    variables = cf.variables_of(options, run.variables, has_mean)
    request = json.dumps(
        [options.pressures, vars(request_of(options)), options.members, [own.name for own in variables]]
    )
    names = make_all(run, plan, map_chunk, (options, variables), request, pool)
    fields = {variable.name: _lazy(run.folder, plan, names, variable, options) for variable in variables}
    return Made(cf.map_dataset(fields, plan.grid, times, options, family), list(names.values()))
