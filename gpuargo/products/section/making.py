"""The steps from a section's options to its Dataset. Its stations are kriged as the diagonal of a grid."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.method.abilities import DrawsMembers
from gpuargo.method.prediction import Ensemble
from gpuargo.points import DAY
from gpuargo.products import blend
from gpuargo.products.cf import FULL
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.chunks.fields import in_time, mixed_layer_versions, waters_of, with_errors
from gpuargo.products.chunks.files import Arrays, read_array
from gpuargo.products.chunks.kriging import Order, make_all
from gpuargo.products.chunks.planning import (
    MOST_NUMBERS,
    ChunkPlan,
    TimeBatch,
    chunk_shape,
    numbers_per_column,
    plan_chunks,
    prepare_masks,
)
from gpuargo.products.chunks.scratch import own_scratch, remove_scratch
from gpuargo.products.layout.grid import Depths, map_grid
from gpuargo.products.layout.record_times import instants, record_months
from gpuargo.products.section.files import attributes_of, section_frame
from gpuargo.products.section.flow import StationPairs, summed_height
from gpuargo.products.section.stations import Stations
from gpuargo.seawater import derived
from gpuargo.seawater.geostrophy import EQUATORIAL_DEGREES
from gpuargo.seawater.mapped_water import COLUMN_PRESSURES, MappedWater
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import require_ability, warn_of_times
from gpuargo.sweep.product_tables import Gridded, Section
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times
from gpuargo.variables import MAX_PRESSURE, VARIABLES

FEWEST_MEMBERS = 100  # for the errors, which are then good to 7%
STATIONS_AT_ONCE = 60  # at most, so that several workers share a section
SUMMED = "summed_height"


@dataclass(frozen=True)
class SectionContents:
    """What each chunk holds of its stations."""

    variables: tuple[str, ...]
    fields: list[str]
    pressures: list[float]

    @property
    def has_flow(self) -> bool:
        return self.variables == VARIABLES

    def computed(self, water: MappedWater) -> dict[str, np.ndarray]:
        fields = {name: getattr(water.at_wanted, name) for name in self.variables}
        fields |= derived.computed(self.fields, water)
        return fields | ({SUMMED: summed_height(water)} if self.has_flow else {})


def section_arrays(contents: SectionContents, context: Context, chunk: Chunk, cells: xr.Dataset) -> Arrays:
    """Each is (times, stations, pressures, versions), or without pressures."""
    fields = in_time(contents.computed, waters_of(chunk, cells, contents.pressures))
    if chunk.depths.mixed_layer:
        fields[derived.MIXED_LAYER] = mixed_layer_versions(context, chunk)[..., :-1]
    arrays = {name: field.values for name, field in fields.items()}
    on_levels = cells.isel(depth=np.searchsorted(chunk.depths.pressures, contents.pressures))
    for name in contents.variables:
        for part in ("anomaly", "sd"):
            arrays[f"{name}_{part}"] = on_levels[part].sel(quantity=name).values.swapaxes(0, 1)
    return arrays


def _contents(run: StoredRun, options: Section) -> SectionContents:
    usual = ["potential_density", "dynamic_height"] if run.variables == VARIABLES else []
    derived.require_variables(options.fields, run.variables)
    fields = [name for name in dict.fromkeys([*usual, *options.fields]) if name != derived.SPEED]
    return SectionContents(run.variables, fields, options.pressures or COLUMN_PRESSURES.tolist())


def _plan(run: StoredRun, options: Section, stations: Stations, contents: SectionContents) -> ChunkPlan:
    family = blend.chosen_family(run, options.model)
    require_ability(family.name, DrawsMembers, "a section")
    context = Context.of(run)
    times = record_months(context, options.months) if options.months else instants(context, options.time, False)
    ensemble = Ensemble(max(options.members, FEWEST_MEMBERS), options.seed)
    pressures = derived.pressures_for(contents.fields, contents.pressures)
    depths = Depths(pressures, [], ensemble, mixed_layer=derived.MIXED_LAYER in contents.fields)
    grid = map_grid(stations.latitude, stations.longitude, options.sea_floor, depths, np.eye(len(stations), dtype=bool))
    if not blend.reaching(run, grid.places, range(len(run.keys))):
        raise InputError("the path crosses no water that the run has; give each place as latitude, longitude")
    shape = chunk_shape(run, family, depths, times)
    fitting = MOST_NUMBERS // numbers_per_column(depths) // min(shape.times, len(times))
    shape = shape._replace(side=int(np.clip(fitting, 1, STATIONS_AT_ONCE)))
    warn_of_times(family, context.profiles, times.middles)
    blend.warn_of_unfitted(run, family, grid.places)
    return plan_chunks(run, _gridded(options), grid, depths, times, ["section", vars(contents)], shape)


def _gridded(options: Section) -> Gridded:
    return Gridded(model=options.model, max_distance_km=options.max_distance_km)


def _along_path(folder: Folder, plan: ChunkPlan, batch: TimeBatch, name: str) -> np.ndarray:
    """(stations, times, ...), and NaN at those that were not kriged."""
    parts = {place: read_array(folder, batch.file(place), name).swapaxes(0, 1) for place in batch.places}
    whole = np.full((plan.grid.shape[0], *next(iter(parts.values())).shape[1:]), np.nan)
    for place, part in parts.items():
        grid = plan.pieces[batch.rows[0]][place].grid
        whole[place.row * plan.shape.side + grid.kept // grid.shape[1]] = part
    return whole


def _warn_of_flow(pairs: StationPairs) -> None:
    if not len(pairs.first):
        log.warning("no two stations are mapped down to %g dbar, so the section has no flow", MAX_PRESSURE)
    elif np.isnan(pairs.coriolis).any():
        log.warning("flow within %g° of the equator is not geostrophic, so it is left out", EQUATORIAL_DEGREES)


def _versions(
    folder: Folder, order: Order, stations: Stations, contents: SectionContents
) -> Iterator[tuple[str, xr.DataArray]]:
    """Each array of the section, for one batch of times after another."""
    names = [*contents.fields, *(name + end for name in contents.variables for end in ("", "_anomaly", "_sd"))]
    for batch in order.batches:
        read = partial(_along_path, folder, order.plan, batch)
        for name in names:
            values = read(name)
            ends = ("pressure",) if name.endswith(("_anomaly", "_sd")) else ("pressure", "version")[4 - values.ndim :]
            yield name, xr.DataArray(values, dims=("distance", "time", *ends))
        if contents.has_flow:
            summed = read(SUMMED)
            pairs = StationPairs.of(stations, np.isfinite(summed[:, 0, 0]))
            if batch is order.batches[0]:
                _warn_of_flow(pairs)
            velocity = pairs.velocity(read("dynamic_height"))
            cumulative = xr.DataArray(pairs.cumulative_transport(summed), dims=("distance", "time", "version"))
            yield derived.SPEED, xr.DataArray(velocity, dims=("distance", "time", "pressure", "version"))
            yield "cumulative_transport", cumulative
            yield "transport", cumulative[-1]


def _summarised(versions: xr.DataArray, members: int) -> xr.Dataset:
    if "version" not in versions.dims:
        return versions.to_dataset(name="value")
    field = with_errors(versions)
    field["members"] = field.value + field.members
    return field.isel(member=slice(members)) if members else field.drop_vars("members")


def _gathered(arrays: Iterator[tuple[str, xr.DataArray]], options: Section, n_times: int) -> dict[str, xr.Dataset]:
    """The value, sd and members of each, at every time or of their mean."""
    if not options.mean:
        parts = defaultdict(list)
        for name, versions in arrays:
            parts[name].append(_summarised(versions, options.members))
        return {name: xr.concat(of_batches, "time") for name, of_batches in parts.items()}
    means: dict[str, xr.DataArray] = {}
    for name, versions in arrays:
        if not name.endswith("_sd"):  # The error of a mean comes from the members.
            means[name] = means.get(name, 0) + versions.sum("time", skipna=False, keepdims=True) / n_times
    return {name: _summarised(versions, options.members) for name, versions in means.items()}


def _spanned(times: Times) -> Times:
    start, end = times.bounds[0, 0], times.bounds[-1, 1]
    return Times(np.array([start + (end - start) // 2]), np.array([(end - start) / DAY]))


def _filled(frame: xr.Dataset, fields: dict[str, xr.Dataset]) -> xr.Dataset:
    """A variable's kriged error takes the place of its members', since it comes later."""
    for name, field in fields.items():
        quantity, _, own_part = name.rpartition("_") if name.endswith(("_anomaly", "_sd")) else (name, "", "")
        for part, values in field.items():
            values = values.transpose("member", "time", "distance", "pressure", missing_dims="ignore")
            values = values if "time" in frame.dims else values.squeeze("time")
            attributes = attributes_of(quantity, own_part or str(part))
            frame[name if part == "value" else f"{name}_{part}"] = values.dims, values.values.astype("f4"), attributes
    return frame.assign({name + FULL: frame[name].copy() for name in VARIABLES if name in frame})


def make_section(run: StoredRun, options: Section, pool: Pool | None) -> xr.Dataset:
    stations = Stations.along(options.through, options.step_km)
    contents = _contents(run, options)
    with own_scratch(run, options.model_dump(mode="json")) as scratch:
        prepare_masks(run, _gridded(options), pool)
        plan = _plan(run, options, stations, contents)
        order = Order(plan, plan.batches(np.ones(len(plan.times), bool), scratch), partial(section_arrays, contents))
        make_all(run, [order], pool)
        fields = _gathered(_versions(run.folder, order, stations, contents), options, len(plan.times))
        remove_scratch(run, scratch)
    times = _spanned(plan.times) if options.mean else plan.times
    return _filled(section_frame(stations, contents.pressures, times, options.members, plan.family.name), fields)
