"""A dry run. It does each kind of the job's work once, on a sample in a scratch folder, and scales the times up."""

import math
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.api.defaults import completed
from gpuargo.display import text_table
from gpuargo.errors import InputError, RunError
from gpuargo.inference.estimators.estimate import Hint
from gpuargo.method.abilities import KeepsClimatology
from gpuargo.method.interface import Method
from gpuargo.method.prediction import GridRequest
from gpuargo.method.region import Region, RegionSource, TooFewProfiles
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.paper.mean.mean_field import lattice_nodes
from gpuargo.points import Points
from gpuargo.products.chunks.blending import predict_grid
from gpuargo.products.chunks.planning import ChunkPlan, numbers_per_column
from gpuargo.products.maps import mapping
from gpuargo.products.maps.requests import kriged_request
from gpuargo.products.maps.variables import variables_of
from gpuargo.products.series import summing
from gpuargo.resources import forget_peak, limits, peak_megabytes, serial_blas, threads
from gpuargo.sphere import Centre
from gpuargo.store.reading import Store
from gpuargo.store.record import Record
from gpuargo.sweep import anchors
from gpuargo.sweep.centres import plan_regions
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.driver import Task, remaining, remaining_anchors
from gpuargo.sweep.job import Cluster, Job
from gpuargo.sweep.manifest import Manifest
from gpuargo.sweep.method_table import by_method, method_of
from gpuargo.sweep.prepare import check_job, input_paths, open_data, runner_for
from gpuargo.sweep.run import Placement, StoredRun
from gpuargo.sweep.task import fit_entry

SAMPLE_POINTS = 12_000  # of a region. Time is in proportion to the points from about here.
SAMPLE_REGIONS = 3  # The number of steps to a maximum varies by half from one region to the next.
SERIES_MAPS = 1.3  # what a series costs, in maps of its cells and months
START_SECONDS = 5.0  # for workers to start and import their libraries
TASK_SECONDS = 0.02  # of Dask's and the driver's, for each region
REPORT_SECONDS = 8.0  # for each region that is drawn
RECORD_BYTES = 30_000  # of one model in one region
BYTES_PER_NUMBER = 10  # of a chunk, with its copies


class Step(NamedTuple):
    items: int
    seconds: float  # of one core


Steps = dict[str, Step]
T = TypeVar("T")


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def _cut(region: Region, centre: Centre) -> Region:
    """Its central profiles, if it is large."""
    share = SAMPLE_POINTS / len(region.train)
    if share >= 1 or region.n_points > len(region.train):  # The second is a sample already.
        return region

    def central(points: Points) -> Points:
        order = np.argsort(sphere.distance_km(points.heads.latitude, points.heads.longitude, centre))
        return points.profiles(np.sort(order[: int(np.ceil(share * len(order)))]))

    return replace(region, train=central(region.train), test=central(region.test))


@dataclass
class _Sample:
    """Seconds of one core."""

    load: float = 0  # for a region
    node: float = 0  # for a shared mean
    fit: float = 0  # for each point of a region
    anchor: float = 0  # for each point of an anchor
    settle: float = 0  # for a region's climatology
    one_cell: float = 0  # for a region's share of a chunk, at each of the `_cell_counts`
    some_cells: float = 0
    many_cells: float = 0

    def share_seconds(self, method: Method, cells: np.ndarray) -> float:
        """For shares of so many cells. The first ones pay for the factorisations, which later ones reuse."""
        counts = _cell_counts(method)
        slope = max(self.many_cells - self.some_cells, 0) / (counts[2] - counts[1])
        within = np.interp(cells, counts, [self.one_cell, self.some_cells, self.many_cells])
        return float((within + slope * np.maximum(cells - counts[2], 0)).sum())


def _cell_counts(method: Method) -> tuple[int, int, int]:
    return 1, method.sample_cells // 2, 3 * method.sample_cells // 2


def _time_map(sample: _Sample, model: CovarianceModel, source: RegionSource, plan: ChunkPlan) -> None:
    """One batch of times, from the middle of the plan."""
    method = method_of(model.family.name)
    batches = plan.batches(np.ones(len(plan.times), bool), "")
    times = plan.times[batches[len(batches) // 2].rows]
    bottoms = [bottom for _, bottom in plan.depths.layers]

    def predict(count: int) -> None:
        turns = np.arange(count) * np.pi * (3 - np.sqrt(5))  # A sunflower's seeds fill a disc evenly.
        degrees = plan.reach_km / sphere.KM_PER_DEGREE * np.sqrt(np.arange(count) / count)
        latitude = np.clip(source.centre[0] + degrees * np.sin(turns), -89, 89)
        places = Points.at(latitude, source.centre[1] + degrees * np.cos(turns) / np.cos(np.radians(latitude)), 0)
        request = GridRequest(places, times, plan.depths.pressures, plan.depths.layers, np.tile(bottoms, (count, 1)))
        predict_grid(method.stored_predictor(model, source, "cpu"), request, plan.depths)

    if isinstance(method, KeepsClimatology):
        sample.settle, _ = _timed(partial(method.settle, model, source, "cpu"))
    sample.one_cell, sample.some_cells, sample.many_cells = (
        _timed(partial(predict, n))[0] for n in _cell_counts(method)
    )


def _time_anchor(context: Context, name: str, placement: Placement) -> tuple[float, list[Hint]]:
    """Seconds for each point of an anchor, and the hints that a region would get."""
    family = registry.families().get(name)
    places = anchors.anchors_for(context.job, name, placement)
    if not (family and places):
        return 0.0, []
    # The anchors of a lone region lie far away, perhaps on land, and cost what it does.
    centre = places[0] if placement.crowded else placement.centre
    region = _cut(context.region(Placement(centre, placement.crowded), method_of(name)), centre)
    fitter = method_of(name).fitter(region, context.job.fit, centre)
    seconds, hint = _timed(partial(fitter.hint, family))
    return seconds / region.n_points, [hint] * anchors.NEAREST


def _sample(run: StoredRun, context: Context, task: Task, plan: ChunkPlan | None) -> _Sample:
    """Load, fit and map one region, and time each step."""
    job = context.job
    placement = run.placement(task.index)
    sample = _Sample()
    for method, models in by_method(task.models).items():
        load = partial(context.region, placement, method)
        stored = len((context.folder / "means").names())
        load_seconds, whole = _timed(load)
        if placement.crowded and whole.mean and not job.evaluate:
            sample.node = load_seconds / max(len((context.folder / "means").names()) - stored, 1)
        if sample.node or method.tables:  # The first time paid for what regions share.
            load_seconds, _ = _timed(load)
        sample.load += load_seconds
        region = _cut(whole, placement.centre)
        fitter = method.fitter(region, job.fit, placement.centre)
        for name in models:
            anchor_seconds, hints = _time_anchor(context, name, placement)
            fit_seconds, entry = _timed(partial(fit_entry, fitter, region, name, hints))
            sample.anchor += anchor_seconds
            sample.fit += fit_seconds / region.n_points
            if plan and plan.family.name == name:
                _time_map(sample, CovarianceModel.of(entry["model"]), context.source(placement), plan)
    return sample


def _typical(run: StoredRun, context: Context, tasks: list[Task], plan: ChunkPlan | None) -> _Sample:
    """From regions of middling size."""
    by_size = sorted(tasks, key=lambda task: run.n_points[task.index])
    count = int(np.clip(len(tasks) // 10, 1, SAMPLE_REGIONS))
    samples = []
    for task in by_size[len(tasks) // 2 :][:: max(1, len(tasks) // 20)]:
        with limits(1), serial_blas, suppress(TooFewProfiles, InputError, RunError):  # The sweep reports those.
            samples.append(astuple(_sample(run, context, task, plan)))
        if len(samples) == count:
            break
    return _Sample(*np.mean(samples, axis=0)) if samples else _Sample()


def _plans(job: Job, trial: StoredRun) -> dict[str, ChunkPlan]:
    fitted = [k for k in range(len(trial.keys)) if not trial.too_few(k)]
    plans = {}
    if job.predicted_map:
        plans["map cells"] = mapping.plan_map(trial, job.predicted_map, fitted).chunks
    if job.series:
        for name, series in summing.plan_boxes(trial, job.series, plans.get("map cells"), fitted).items():
            where = f" in {name}" if name else ""
            plans[f"series cells{where}"] = series.chunks
            if series.fields:
                plans[f"cells of derived fields{where}"] = series.fields.chunks
    return plans


def _mapping_steps(plans: dict[str, ChunkPlan], each: _Sample) -> Steps:
    first = next(iter(plans.values()))
    steps = {}
    if each.settle > TASK_SECONDS:
        steps["climatologies"] = Step(len(first.sources), len(first.sources) * each.settle)
    for name, plan in plans.items():
        factor = 1.0
        if name.startswith("series cells"):
            shares_pass = plan is not first and first.can_share(plan.family, plan.grid, plan.depths)
            factor = SERIES_MAPS - 1 if shares_pass else SERIES_MAPS
        count = 0
        seconds = 0.0
        reached: dict[tuple, list[np.ndarray]] = {}
        for batch in plan.batches(np.ones(len(plan.times), bool), ""):
            for place in batch.places:
                chunk = plan.chunk(batch, place)
                if (key := (place, id(chunk.grid))) not in reached:
                    reached[key] = [share.rows for share in chunk.shares()]
                count += len(np.unique(np.concatenate(reached[key]))) * len(batch.rows)
                seconds += each.share_seconds(method_of(plan.family.name), np.array([*map(len, reached[key])]))
        steps[name] = Step(count, factor * seconds)
    return steps


def _table_steps(context: Context, job: Job) -> tuple[Steps, float]:
    """And the bytes of the tables, from a few of their pieces."""
    tables = [table for method in by_method(job.fit.models) for table in method.tables]
    store = context.record.base
    numbers = range(store.n_pieces)[:: -(-store.n_pieces // SAMPLE_REGIONS)] if tables else range(0)
    seconds = sum(_timed(partial(context.tables.make, tables, store, number))[0] for number in numbers)
    scale = store.n_pieces / max(len(numbers), 1)
    count = len(context.profiles) if tables else 0
    return {"profiles on levels": Step(count, seconds * scale)}, _bytes_in(context.folder.location) * scale


def _bytes_in(folder: str) -> int:
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def _fitting_steps(run: StoredRun, context: Context, tasks: list[Task], each: _Sample) -> Steps:
    points = sum(run.n_points[task.index] for task in tasks)
    count = len(remaining_anchors(run, tasks))
    steps = {"anchors": Step(count, count * (each.load + each.anchor * points / len(tasks)))}
    if each.node:
        profiles = context.profiles
        centres = KDTree(sphere.unit_vectors(*np.transpose([run.centres[task.index] for task in tasks])))
        chords = centres.query(sphere.unit_vectors(profiles.latitude, profiles.longitude))[0]
        count = len(lattice_nodes(profiles[chords <= sphere.chord(context.job.regions.radius_km)]))
        steps["shared means"] = Step(count, count * each.node)
    return steps | {"regions": Step(len(tasks), len(tasks) * (each.load + TASK_SECONDS) + points * each.fit)}


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):,.0f} MB"


def _disk(job: Job, run: StoredRun, plans: dict[str, ChunkPlan], steps: Steps, kept: float) -> str:
    """`kept` is the bytes of the run without its map."""
    if not job.predicted_map:
        return f"Disk: {_size(kept)}"
    plan = plans["map cells"]
    sizes = {"member": job.predicted_map.members, "time": len(plan.times), "pressure": len(job.predicted_map.pressures)}
    variables = variables_of(kriged_request(job.predicted_map), run.variables, True)
    per_cell = sum(4 * math.prod(sizes.get(name, 1) for name in variable.dimensions) for variable in variables)
    scratch = per_cell * sum(math.prod(grid.shape) for grid, _ in plan.pieces[0].values())
    mapped = per_cell * steps["map cells"].items / len(plan.times)
    return (
        f"Disk: {_size(kept + mapped)}, of which the map takes up to {_size(mapped)}; "
        f"and {_size(scratch)} more while it is made"
    )


def _worker_bytes(plans: dict[str, ChunkPlan]) -> float:
    """The peak of this process, which has done a worker's tasks, and the arrays of a whole chunk."""
    chunks = [0]
    for plan in plans.values():
        cells = max(len(grid.kept) for pieces in plan.pieces for grid, _ in pieces.values())
        chunks.append(cells * min(plan.shape.times, len(plan.times)) * numbers_per_column(plan.depths))
    return 1e6 * peak_megabytes() + BYTES_PER_NUMBER * max(chunks)


def _estimates(job: Job, run: StoredRun, tasks: list[Task], scratch: str) -> tuple[Steps, list[str]]:
    """Each step's count and its seconds of one core; and lines on disk and memory."""
    stored = _bytes_in(scratch)
    trial = StoredRun(f"{scratch}/run", run.manifest)
    os.mkdir(trial.folder.location)
    context = Context.of(trial, "cpu")
    steps, tables = _table_steps(context, job)
    plans = _plans(job, trial)
    forget_peak()
    each = _typical(trial, context, tasks, next(iter(plans.values()), None))
    steps |= _fitting_steps(run, context, tasks, each) | (_mapping_steps(plans, each) if plans else {})
    of_samples = [path.stat().st_size for path in Path(scratch).glob("run/[cm]*/*")]  # climatologies and means
    kept = stored + tables + len(tasks) * (np.mean(of_samples or [0]) + RECORD_BYTES * len(job.fit.models))
    lines = [_disk(job, run, plans, steps, kept), f"Memory: about {_size(_worker_bytes(plans))} for each worker"]
    if job.covariates or job.data.first_guess:
        lines.append("Covariates and a first guess are not in these figures")
    return {name: step for name, step in steps.items() if step.items}, lines


def _read(job: Job, out: str, location: str, workers: int | None) -> tuple[float, Store]:
    """On this machine, whatever the job's cluster. Its seconds are of one core."""
    paths = input_paths(job, out)
    before = sum(os.times()[:4])
    with Pool(Cluster(), "cpu", workers if job.cluster.kind == "local" else None) as pool:
        store, _ = open_data(job, paths, location, runner_for(paths, pool))
    return sum(os.times()[:4]) - before, store


class _Costs(NamedTuple):
    job: Job  # with its defaults
    run: StoredRun
    tasks: list[Task]
    steps: Steps
    needs: list[str]  # lines on disk and memory


def estimate(job: Job, out: str, workers: int | None) -> _Costs:
    """Nothing is written to `out`."""
    job = completed(job, out)
    check_job(job)
    with tempfile.TemporaryDirectory() as scratch:
        reading, store = _read(job, out, f"{scratch}/store.zarr", workers)
        manifest = Manifest(
            plain_job=job.model_dump(mode="json"),
            regions=plan_regions(job, Record(store)),
            store=str(store.folder),
            fingerprint=store.attributes["fingerprint"],
            variables=store.variables,
        )
        run = StoredRun(out, manifest)
        tasks = remaining(run)
        steps, needs = _estimates(job, run, tasks, scratch) if tasks else ({}, [])
    return _Costs(job, run, tasks, {"points read": Step(store.attributes["points"], reading)} | steps, needs)


def dry_run(job: Job, out: str, workers: int | None) -> str:
    """Counts, times, disk and memory."""
    job, run, tasks, steps, needs = estimate(job, out, workers)
    cores = workers or job.cluster.workers or (threads() if job.cluster.kind == "local" else 1)
    cores *= 1 if job.cluster.kind == "local" else job.cluster.cores
    seconds = START_SECONDS + sum(step_seconds / min(cores, count) for count, step_seconds in steps.values())
    if job.report:
        seconds += REPORT_SECONDS * min(len(job.report.regions or tasks), 3)
    status = run.status()
    sizes = run.n_points
    rows = [
        [name, f"{count:,}", timedelta(seconds=round(step_seconds))] for name, (count, step_seconds) in steps.items()
    ]
    return (
        f"{status['total']:,} regions: {status['pending']:,} to fit, {status['skipped']:,} skipped, "
        f"{status['done']:,} done\n"
        f"{sum(sizes[task.index] for task in tasks):,} points in them; the largest has {max(sizes):,}\n\n"
        f"{text_table(['step', 'count', 'on one core'], rows)}\n\n"
        + "".join(f"{line}\n" for line in needs)
        + f"Estimated time: {timedelta(seconds=round(seconds))} on {cores} cores like this machine's, "
        "from timed samples"
    )
