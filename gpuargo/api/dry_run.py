"""A dry run. It does each kind of the job's work once, on a sample in a scratch folder, and scales the times up."""

import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from datetime import timedelta
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.display import text_table
from gpuargo.errors import InputError, RunError
from gpuargo.inference.estimators.estimate import Hint
from gpuargo.inference.mean.mean_field import lattice_nodes
from gpuargo.inference.method import GridRequest
from gpuargo.inference.region import Region, TooFewProfiles
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points
from gpuargo.products import blend, maps, series
from gpuargo.products.grid import plan_times
from gpuargo.resources import limits, serial_blas, threads
from gpuargo.sphere import Centre
from gpuargo.store.reading import Store
from gpuargo.sweep import anchors
from gpuargo.sweep.centres import plan_regions, selected_profiles
from gpuargo.sweep.context import Context
from gpuargo.sweep.driver import Task, remaining, remaining_anchors
from gpuargo.sweep.job import Job, Map
from gpuargo.sweep.method_table import by_method, method_of
from gpuargo.sweep.prepare import check_job, input_paths, open_data
from gpuargo.sweep.run import Placement, StoredRun
from gpuargo.sweep.task import fit_entry
from gpuargo.times import Times

SAMPLE_POINTS = 12_000  # of a region. Time is in proportion to the points from about here.
SAMPLE_REGIONS = 3  # The number of steps to a maximum varies by half from one region to the next.
SERIES_MAPS = 2.5  # what a series costs, in maps of its cells and months
START_SECONDS = 5.0  # for workers to start and import their libraries
TASK_SECONDS = 0.02  # of Dask's and the driver's, for each region
REPORT_SECONDS = 8.0  # for each region that is drawn
T = TypeVar("T")


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def _cut(region: Region, centre: Centre) -> Region:
    """Its central profiles, if it is large."""
    share = SAMPLE_POINTS / len(region.train)
    if share >= 1:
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
    share: float = 0  # for a region's share of a map's chunk
    cell: float = 0  # and for each of its cells at each time


def _cell_seconds(model: CovarianceModel, region: Region, options: Map, times: Times) -> tuple[float, float]:
    """For a region's share of a chunk, whatever its size; and for each of its cells at each time."""
    method = method_of(model.family.name)
    heads = region.train.heads

    def predict(count: int) -> None:
        cells = heads[np.arange(count) % len(heads)]
        bottoms = np.tile([bottom for _, bottom in options.layers], (count, 1))
        places = Points.at(cells.latitude, cells.longitude, 0)
        request = GridRequest(places, times[:1], bottoms=bottoms, **vars(maps.depths_of(options)))
        method.predictor(model, region, "cpu").on_grid(request)

    one, many = (_timed(partial(predict, count))[0] for count in (1, method.sample_cells))
    return one, max(many - one, 0) / (method.sample_cells - 1)


def _time_anchor(context: Context, name: str, placement: Placement) -> tuple[float, list[Hint]]:
    """Seconds for each point of an anchor, and the hints that a region would get."""
    family = registry.families().get(name)
    places = anchors.anchors_for(context.job, name, placement)
    if not (family and places):
        return 0.0, []
    # The anchors of a lone region lie far away, perhaps on land, and cost what it does.
    centre = places[0] if placement.crowded else placement.centre
    region = _cut(context.region(Placement(centre, placement.crowded), method_of(name)), centre)
    fitter = method_of(name).fitter(region.train, context.job.fit, centre)
    seconds, hint = _timed(partial(fitter.hint, family))
    return seconds / len(fitter.points), [hint] * anchors.NEAREST


def _sample(run: StoredRun, context: Context, task: Task) -> _Sample:
    """Load, fit and map one region, and time each step."""
    job = context.job
    placement = run.placement(task.index)
    options = _mapped(job)
    sample = _Sample()
    for method, models in by_method(task.models).items():
        load = partial(context.region, placement, method)
        stored = len((context.folder / "means").names())
        load_seconds, whole = _timed(load)
        if placement.crowded and whole.mean and not job.evaluate:
            sample.node = load_seconds / max(len((context.folder / "means").names()) - stored, 1)
            load_seconds, _ = _timed(load)
        sample.load += load_seconds
        region = _cut(whole, placement.centre)
        fitter = method.fitter(region.train, job.fit, placement.centre)
        for name in models:
            anchor_seconds, hints = _time_anchor(context, name, placement)
            fit_seconds, entry = _timed(partial(fit_entry, fitter, region, name, hints))
            sample.anchor += anchor_seconds
            sample.fit += fit_seconds / len(region.train)
            if options and blend.chosen_family(run, options.model).name == name:
                times = plan_times(context, options)
                sample.share, sample.cell = _cell_seconds(CovarianceModel.of(entry["model"]), whole, options, times)
    return sample


def _mapped(job: Job) -> Map | None:
    """The job's map, or one that stands for its series."""
    if job.map or not job.series:
        return job.map
    return Map(model=job.series.model, layers=job.series.layers, pressures=job.series.pressures or [10])


def _typical(run: StoredRun, context: Context, tasks: list[Task]) -> _Sample:
    """From regions of middling size."""
    by_size = sorted(tasks, key=lambda task: run.regions["points"][task.index])
    count = int(np.clip(len(tasks) // 10, 1, SAMPLE_REGIONS))
    samples = []
    for task in by_size[len(tasks) // 2 :][:: max(1, len(tasks) // 20)]:
        with limits(1), serial_blas, suppress(TooFewProfiles, InputError, RunError):  # The sweep reports those.
            samples.append(astuple(_sample(run, context, task)))
        if len(samples) == count:
            break
    return _Sample(*np.mean(samples, axis=0)) if samples else _Sample()


def _steps(job: Job, run: StoredRun, store: Store, tasks: list[Task], scratch: str) -> dict[str, tuple[int, float]]:
    """Each step's count and its seconds of one core."""
    trial = StoredRun(f"{scratch}/run", run.manifest)
    context = Context.of(trial, "cpu")
    each = _typical(trial, context, tasks)
    points = sum(run.regions["points"][task.index] for task in tasks)
    count = len(remaining_anchors(run, tasks))
    steps = {"anchors": (count, count * (each.load + each.anchor * points / len(tasks)))}
    if each.node:
        profiles, _ = selected_profiles(store, job.select)
        centres = KDTree(sphere.unit_vectors(*np.transpose([run.centres[task.index] for task in tasks])))
        chords = centres.query(sphere.unit_vectors(profiles.latitude, profiles.longitude))[0]
        count = len(lattice_nodes(profiles[chords <= sphere.chord(job.regions.radius_km)]))
        steps["shared means"] = count, count * each.node
    steps["regions"] = len(tasks), len(tasks) * (each.load + TASK_SECONDS) + points * each.fit
    regions = [k for k in range(len(run.keys)) if not run.too_few(k)]
    plans = {}
    if job.map:
        plans["map cells"] = 1.0, maps.plan_map(trial, job.map, plan_times(context, job.map), regions)
    if job.series:
        plans["series cells"] = SERIES_MAPS, series.plan_series(trial, job.series, regions)[0]
    for name, (factor, plan) in plans.items():
        count = 0
        sizes = []
        for chunk in plan.chunks.values():
            reached = [share.rows for share in chunk.shares()]
            count += len(np.unique(np.concatenate(reached))) * len(chunk.times)
            sizes += [len(rows) * len(chunk.times) for rows in reached]
        steps[name] = count, factor * (len(sizes) * (each.load + each.share) + sum(sizes) * each.cell)
    return {name: step for name, step in steps.items() if step[0]}


def dry_run(job: Job, out: str, workers: int | None) -> str:
    """Counts and times, with nothing written to `out`."""
    check_job(job)
    with tempfile.TemporaryDirectory() as scratch:
        reading, store = _timed(lambda: open_data(job, input_paths(job, out), f"{scratch}/store.zarr"))
        manifest = {"job": job.model_dump(mode="json"), "regions": plan_regions(job, store)}
        run = StoredRun(out, manifest | {"store": str(store.folder), "fingerprint": store.attributes["fingerprint"]})
        tasks = remaining(run)
        steps = {"points read": (store.attributes["points"], reading)}
        if tasks:
            steps |= _steps(job, run, store, tasks, scratch)
    cores = workers or job.cluster.workers or (threads() if job.cluster.kind == "local" else 1)
    cores *= 1 if job.cluster.kind == "local" else job.cluster.cores
    seconds = START_SECONDS + sum(step_seconds / min(cores, count) for count, step_seconds in steps.values())
    if job.report:
        seconds += REPORT_SECONDS * min(len(job.report.regions or tasks), 3)
    status = run.status()
    sizes = run.regions["points"]
    rows = [
        [name, f"{count:,}", timedelta(seconds=round(step_seconds))] for name, (count, step_seconds) in steps.items()
    ]
    return (
        f"{status['total']:,} regions: {status['pending']:,} to fit, {status['skipped']:,} skipped, "
        f"{status['done']:,} done\n"
        f"{sum(sizes[task.index] for task in tasks):,} points in them; the largest has {max(sizes):,}\n\n"
        f"{text_table(['step', 'count', 'on one core'], rows)}\n\n"
        f"Estimated time: {timedelta(seconds=round(seconds))} on {cores} cores like this machine's, from timed samples"
    )
