"""The steps from a map's options to its files."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.products import blend, writing
from gpuargo.products.chunks.baseline import baseline_from
from gpuargo.products.chunks.files import read_array, write_arrays
from gpuargo.products.chunks.kriging import KEPT, Order, make_all
from gpuargo.products.chunks.planning import ChunkPlan, plan_chunks, prepare_masks
from gpuargo.products.chunks.scratch import own_scratch, remove_scratch
from gpuargo.products.layout import time_weights
from gpuargo.products.layout.grid import check_size, map_grid
from gpuargo.products.layout.record_times import calendar_months, instants, record_months
from gpuargo.products.maps import files
from gpuargo.products.maps.axes import MapAxes, map_axes
from gpuargo.products.maps.contents import Contents, depths_of, map_arrays
from gpuargo.products.maps.frame import as_climatology, map_frame
from gpuargo.products.maps.reading import InBatch, InFile, MapData, baseline_file
from gpuargo.products.maps.requests import (
    ClimatologyRequest,
    KrigedRequest,
    TrendRequest,
    ValuesRequest,
    kriged_request,
)
from gpuargo.products.maps.sampling import CellAxes
from gpuargo.products.maps.variables import variables_of
from gpuargo.seawater import derived
from gpuargo.store.ingest import in_turn
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import method_of, warn_of_times
from gpuargo.sweep.product_tables import Map
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.update import digest_of
from gpuargo.times import Times, calendar_month
from gpuargo.variables import VARIABLES

LARGE_MAP_BYTES = 500_000_000  # A larger one is read as it is used.


@dataclass(frozen=True)
class MapPlan:
    request: KrigedRequest
    contents: Contents
    chunks: ChunkPlan
    axes: MapAxes
    baseline: "MapPlan | None" = None  # of the anomalies in the baseline's months

    @property
    def ids(self) -> list[str]:
        """Of each time. A baseline or a trend bears on all of them."""
        grid = self.request.grid
        in_summary = [grid.max_distance_km, Path(grid.sea_floor or "").name, self.axes.identity if grid.like else None]
        of_baseline = self.baseline.ids if self.baseline else None
        of_trend = self.chunks.ids if isinstance(self.request, TrendRequest) else None
        digest = digest_of([of_baseline, of_trend, in_summary])
        return [digest_of([time_id, digest]) for time_id in self.chunks.ids]

    def order(self, wanted: np.ndarray, scratch: str) -> Order:
        return Order(self.chunks, self.chunks.batches(wanted, scratch), partial(map_arrays, self.contents))


def _times(context: Context, request: KrigedRequest) -> Times:
    if isinstance(request, ClimatologyRequest):
        return calendar_months(context, request.months)
    if request.months:
        return record_months(context, request.months)
    return instants(context, request.time, required=bool(request.baseline))


def _contents(run: StoredRun, request: KrigedRequest, times: Times) -> Contents:
    family = blend.chosen_family(run, request.grid.model)
    has_values = method_of(family.name).takes_measurements or run.job.mean is not None
    contents = Contents(request.grid.pressures, variables_of(request, run.variables, has_values))
    derived.require_variables(contents.derived_fields, run.variables)
    if isinstance(request, ValuesRequest):
        contents = replace(contents, members=request.members, densities=list(request.densities))
    if contents.densities and run.variables != VARIABLES:
        raise InputError(f"densities need both temperature and salinity, and the data have {run.variables[0]} alone")
    if not isinstance(request, TrendRequest):
        return contents
    if len(times) < 2:
        raise InputError("a trend needs two months or more; give more months")
    weights = dict(zip(times.months.astype(str).tolist(), time_weights.trend(times).tolist()))
    return replace(contents, trend_weights=weights, short_trend=not time_weights.repeats_its_months(times))


def _baseline_plan(run: StoredRun, plan: MapPlan, baseline: str, fitted: list[int] | None) -> MapPlan:
    """Of the anomalies in the baseline's months, in the same chunks as the map."""
    chunks = plan.chunks
    grid = plan.request.grid
    anomalies = Contents(grid.pressures, [each for each in plan.contents.variables if each.part == "anomaly"])
    months = Times.monthly(time_weights.baseline_months(chunks.times, baseline))
    depths = replace(chunks.depths, ensemble=None, with_prior=False, mixed_layer=False)
    of_years = plan_chunks(run, grid, chunks.grid, depths, months, anomalies.identity, chunks.shape, fitted)
    return MapPlan(ValuesRequest(grid), anomalies, of_years, plan.axes)


def plan_map(run: StoredRun, table: Map, fitted: list[int] | None = None) -> MapPlan:
    """`fitted` is as in `sources_of`."""
    table.require_abilities(blend.chosen_family(run, table.model).name)
    axes = map_axes(run, table)
    request = kriged_request(table.model_copy(update={"pressures": axes.pressures}))
    times = _times(Context.of(run), request)
    contents = _contents(run, request, times)
    depths = replace(depths_of(request), baseline=baseline_from(run, table.baseline_file))
    check_size(axes.latitudes, axes.longitudes, depths)
    cells = map_grid(axes.latitudes, axes.longitudes, table.sea_floor, depths)
    if table.sampling:
        contents = replace(contents, axes=CellAxes(cells.latitudes, cells.longitudes, table.grid_degrees))
    chunks = plan_chunks(run, request.grid, cells, depths, times, contents.identity, fitted=fitted)
    plan = MapPlan(request, contents, chunks, axes)
    if table.baseline_years:
        return replace(plan, baseline=_baseline_plan(run, plan, table.baseline_years, fitted))
    return plan


def _warn(run: StoredRun, plan: MapPlan) -> None:
    chunks = plan.chunks
    profiles = Context.of(run).profiles
    for times in (chunks.times, *([plan.baseline.chunks.times] if plan.baseline else [])):
        if isinstance(plan.request, ValuesRequest):
            warn_of_times(chunks.family, profiles, times.middles)
    blend.warn_of_unfitted(run, chunks.family, chunks.grid.places)
    if plan.contents.short_trend:
        log.warning(time_weights.SHORT_TREND)


def write_baseline(folder: Folder, file: str, names: list[str], chunks: list[tuple[str, np.ndarray]]) -> bool:
    """One place's mean anomalies. Each chunk comes with the weights (seasons, its times)."""
    means = {
        name: sum(np.tensordot(weights, read_array(folder, chunk, name), 1) for chunk, weights in chunks)
        for name in names
    }
    write_arrays(folder, file, {name: np.asarray(mean, np.float32) for name, mean in means.items()})
    return True


class MapWork:
    """One map. Once its `orders` are made, it can be read, or be staged and then published."""

    def __init__(self, run: StoredRun, options: Map, out: str | None, scratch: str, kept: str | None = None) -> None:
        """A baseline's means go in the folder `kept`, or else in `scratch`."""
        options.require_one_file(out)
        self._run = run
        self.plan = plan = plan_map(run, options)
        times = plan.chunks.times
        if out and files.YEAR in out and times.middles is None:
            raise InputError("the run's data have no times, so the map cannot have a file for each year")
        _warn(run, plan)
        ids = plan.ids
        stored = files.stored_times(run.folder, *filter(None, [out, files.own_map(run)]))
        self._stored = [stored.get(time_id) for time_id in ids]
        self._staging = (
            files.Staging.of(run.folder, out, ids, times.years, plan.axes.names["pressure"]) if out else None
        )
        self.orders = [plan.order(np.array([held is None for held in self._stored]), scratch)]
        self._baseline: str | None = None
        self.kept_files: list[str] = []
        if plan.baseline:
            self._order_baseline(plan.baseline, scratch, kept or scratch)
        if self._staging:
            self._staging.begin()

    def _order_baseline(self, baseline: MapPlan, scratch: str, folder: str) -> None:
        name = f"baseline-{digest_of([baseline.ids, baseline.chunks.shape.side])}"
        for prefix in (f"{KEPT}/{name}", f"{folder}/{name}"):
            self._baseline = prefix
            self.kept_files = [baseline_file(prefix, place) for place in baseline.chunks.pieces[0]]
            if all(map(self._run.folder.exists, self.kept_files)):
                return
        if self.orders[0].batches:
            self.orders.append(baseline.order(np.ones(len(baseline.chunks.times), bool), scratch))

    def _average_baseline(self, pool: Pool | None) -> None:
        assert self.plan.baseline is not None and self._baseline is not None
        order = self.orders[1]
        month = calendar_month(order.plan.times.months)
        same = np.unique(month)[:, None] == month
        weights = same / same.sum(1, keepdims=True)
        names = [variable.name for variable in self.plan.baseline.contents.variables]
        tasks = []
        for place in order.plan.pieces[0]:
            chunks = [(batch.file(place), weights[:, batch.rows]) for batch in order.batches]
            tasks.append((self._run.folder, baseline_file(self._baseline, place), names, chunks))
        (pool.run if pool else in_turn)(write_baseline, tasks, "Averaging the baseline")

    def _data(self, where: list[InFile | None]) -> MapData:
        chunks = self.plan.chunks
        request = self.plan.request
        contents = self.plan.contents
        times = chunks.times
        batches = self.orders[0].batches
        made = {row: InBatch(k, n) for k, batch in enumerate(batches) for n, row in enumerate(batch.rows.tolist())}
        frame = map_frame(self.plan.axes, times, request, contents.members, chunks.family)
        if isinstance(request, ClimatologyRequest):
            frame = as_climatology(frame, record_months(Context.of(self._run), None))
        sizes = {
            "member": contents.members,
            "time": len(times),
            "pressure": len(contents.densities or contents.pressures),
        }
        seasons = np.unique(calendar_month(times.months), return_inverse=True)[1].tolist() if self._baseline else []
        return MapData(
            self._run.folder,
            frame,
            contents.variables,
            self.plan.axes.names,
            sizes | dict(zip(("latitude", "longitude"), chunks.grid.shape)),
            {"time": chunks.shape.times, "latitude": chunks.shape.side, "longitude": chunks.shape.side},
            batches,
            [held or made[row] for row, held in enumerate(where)],
            self._baseline,
            tuple(seasons),
        )

    def stage(self, pool: Pool | None) -> MapData:
        """Write its files, if it has any, beside their place."""
        if len(self.orders) > 1:
            self._average_baseline(pool)
        data = self._data(self._stored)
        if self._staging:
            self._staging.write(data, pool)
        return data

    def publish(self, keep_edits: bool = False) -> MapData:
        assert self._staging is not None
        self._staging.publish(keep_edits)
        return self._data([*self._staging.where])


def make_map(run: StoredRun, options: Map, pool: Pool | None, out: str | None = None) -> xr.Dataset:
    """A large map that has no file is read from its chunks, which then stay in the run."""
    purpose = str(Folder(out)) if out else options.model_dump(mode="json")
    with own_scratch(run, purpose, out) as scratch:
        prepare_masks(run, options, pool)
        work = MapWork(run, options, out, scratch)
        make_all(run, work.orders, pool)
        data = work.stage(pool)
        if out:
            dataset = work.publish().dataset()
        elif data.nbytes > LARGE_MAP_BYTES:
            return data.dataset()
        else:
            dataset = writing.loaded(data.dataset())
        remove_scratch(run, scratch)
    return dataset
