"""The steps from a map's options to its files."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.points import VARIABLES
from gpuargo.products import blend, cf, map_files, time_weights
from gpuargo.products.chunk_plan import ChunkPlan, plan_chunks, prepare_masks
from gpuargo.products.chunks import read_array, write_arrays
from gpuargo.products.grid import map_grid, plan_times, record_months
from gpuargo.products.making import KEPT, Order, make_all, remove_scratch, scratch_for
from gpuargo.products.map_chunks import Contents, depths_of, map_arrays
from gpuargo.products.map_data import InBatch, InFile, MapData, baseline_file
from gpuargo.store.ingest import in_turn
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Map
from gpuargo.sweep.method_table import method_of, warn_of_times
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.update import digest_of
from gpuargo.times import Times, calendar_month

LARGE_MAP_BYTES = 500_000_000  # A larger one is read as it is used.


@dataclass(frozen=True)
class MapPlan:
    contents: Contents
    chunks: ChunkPlan
    baseline: "MapPlan | None" = None  # of the anomalies in the baseline's months

    @property
    def ids(self) -> list[str]:
        """Of each time. A baseline or a trend bears on all of them."""
        options = self.contents.options
        in_summary = [options.max_distance_km, Path(options.sea_floor or "").name]
        digest = digest_of([self.baseline and self.baseline.ids, options.trend and self.chunks.ids, in_summary])
        return [digest_of([time_id, digest]) for time_id in self.chunks.ids]

    def order(self, wanted: np.ndarray, scratch: str) -> Order:
        return Order(self.chunks, self.chunks.batches(wanted, scratch), partial(map_arrays, self.contents))


def _what(contents: Contents) -> list:
    options = contents.options
    return [options.pressures, options.members, [v.name for v in contents.variables], contents.trend_weights]


def plan_map(run: StoredRun, options: Map, fitted: list[int] | None = None) -> MapPlan:
    """`fitted` is as in `sources_of`."""
    family = blend.chosen_family(run, options.model)
    options.require_offers(family.name)
    if options.derived and run.variables != VARIABLES:
        alone = run.variables[0]
        raise InputError(f"derived fields need both temperature and salinity, and the data have {alone} alone")
    context = Context.of(run)
    times = plan_times(context, options)
    if options.trend and len(times) < 2:
        raise InputError("a trend needs two months or more; give more months")
    weights = {}
    if options.trend:
        weights = dict(zip(times.months.astype(str).tolist(), time_weights.trend(times).tolist()))
    has_values = "values" in method_of(family.name).offers or context.job.mean is not None
    variables = cf.variables_of(options, run.variables, has_values)
    contents = Contents(options, variables, weights, options.trend and not time_weights.repeats_its_months(times))
    depths = depths_of(options)
    chunks = plan_chunks(run, options, map_grid(run, options, depths), depths, times, _what(contents), fitted=fitted)
    if not options.baseline:
        return MapPlan(contents, chunks)
    plain = options.model_copy(update={"members": 0, "trend": False, "derived": False})
    anomalies = Contents(plain, [v for v in variables if v.part == "anomaly"], {}, False)
    months = Times.monthly(time_weights.baseline_months(times, options.baseline))
    no_members = replace(depths, members=0)
    of_years = plan_chunks(run, options, chunks.grid, no_members, months, _what(anomalies), chunks.shape, fitted)
    return MapPlan(contents, chunks, MapPlan(anomalies, of_years))


def _warn(run: StoredRun, plan: MapPlan) -> None:
    chunks = plan.chunks
    profiles = Context.of(run).profiles
    for times in (chunks.times, *([plan.baseline.chunks.times] if plan.baseline else [])):
        if not plan.contents.options.climatology:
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
        if out and map_files.YEAR in out and times.middles is None:
            raise InputError("the run's data have no times, so the map cannot have a file for each year")
        _warn(run, plan)
        ids = plan.ids
        stored = map_files.stored_times(*filter(None, [out, map_files.own_map(run)]))
        self._stored = [stored.get(time_id) for time_id in ids]
        self._staging = map_files.Staging.of(out, ids, times.years, options.pressure_name) if out else None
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
        options = self.plan.contents.options
        times = chunks.times
        batches = self.orders[0].batches
        made = {row: InBatch(k, n) for k, batch in enumerate(batches) for n, row in enumerate(batch.rows.tolist())}
        frame = cf.map_frame(chunks.grid, times, options, chunks.family)
        if options.climatology and times.middles is not None:
            frame = cf.as_climatology(frame, record_months(Context.of(self._run), None))
        sizes = {"member": options.members, "time": len(times), "pressure": len(options.pressures)}
        seasons = np.unique(calendar_month(times.months), return_inverse=True)[1].tolist() if options.baseline else []
        return MapData(
            self._run.folder,
            frame,
            self.plan.contents.variables,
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

    def publish(self) -> MapData:
        assert self._staging is not None
        self._staging.publish()
        return self._data([*self._staging.where])


def make_map(run: StoredRun, options: Map, pool: Pool | None, out: str | None = None) -> xr.Dataset:
    """A large map that has no file is read from its chunks, which then stay in the run."""
    scratch = scratch_for(str(Folder(out)) if out else options.model_dump(mode="json"))
    prepare_masks(run, options, pool)
    work = MapWork(run, options, out, scratch)
    make_all(run, work.orders, pool)
    data = work.stage(pool)
    if out:
        dataset = work.publish().dataset()
    elif data.nbytes > LARGE_MAP_BYTES:
        return data.dataset()
    else:
        dataset = cf.loaded(data.dataset())
    remove_scratch(run, scratch)
    return dataset
