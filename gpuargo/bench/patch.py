"""A patch of a 1° sweep beside the same regions fitted alone, and the share of each that no GPU would shorten."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch as replaced

import numpy as np

from gpuargo import sphere
from gpuargo.api import functions as api
from gpuargo.backends.cpu import CpuBackend
from gpuargo.bench.likelihood import central
from gpuargo.bench.measure import Request, Row, require, side_by_side
from gpuargo.errors import InputError
from gpuargo.inference.checks import check_residuals, look_measured
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points
from gpuargo.products.export import write_points
from gpuargo.resources import limits
from gpuargo.simulated.profiles import simulated_profiles
from gpuargo.store.sources import read_points
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of
from gpuargo.sweep.driver import remaining, remaining_anchors
from gpuargo.sweep.job import job_from
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.prepare import prepare
from gpuargo.sweep.run import Placement, StoredRun
from gpuargo.sweep.task import fit_anchor, fit_region

SIDE = 10
RADIUS_KM = 500
MAX_LEVELS = 40
ALONE_EVERY = 7  # Only these regions are also fitted alone. It is prime to SIDE, so they lie in every row and column.
LARGE_POINTS = 60_000
BOUNDED_POINTS = 150_000
PAPERS = "m3"
IN_TIME = "m6"
BACKEND_CALLS = ("densities", "scores", "condition", "whitening")


@dataclass
class _Clock:
    """CPU seconds in all, and inside the backend."""

    total: float = 0.0
    backend: float = 0.0

    def _counted(self, method: Callable) -> Callable:
        def counted(*arguments: Any) -> Any:
            began = time.process_time()
            try:
                return method(*arguments)
            finally:
                self.backend += time.process_time() - began

        return counted

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as stack, limits(1):
            for name in BACKEND_CALLS:
                stack.enter_context(replaced.object(CpuBackend, name, self._counted(getattr(CpuBackend, name))))
            began = time.process_time()
            yield
            self.total += time.process_time() - began

    @property
    def outside_percent(self) -> float:
        return 100 * (1 - self.backend / self.total)


def _prepared(folder: Path, points: Points, regions: dict, max_levels: int | None, model: str = PAPERS) -> StoredRun:
    """A run that is ready for its fits, with a mean if the points are not residuals."""
    folder.mkdir()
    write_points(points, folder / "points.parquet")
    job = {
        "data": {"input": ["points.parquet"]},
        "select": {"max_levels": max_levels},
        "regions": regions | {"min_profiles": 3},
        "fit": {"models": [model], "backend": "cpu"},
    }
    try:
        check_residuals(points)
    except InputError:
        job["mean"] = {}
    parsed = job_from(job, "the job", folder)
    with Pool(parsed.cluster, "cpu") as pool:
        return prepare(parsed, [str(folder / "points.parquet")], str(folder / "run"), pool)[0]


def _logliks(run: StoredRun, indices: list[int]) -> np.ndarray:
    now = StoredRun(str(run.folder))
    fits = [now.fits(index).get(now.models[0]) for index in indices]
    require(all(fits), "a region was not fitted")
    return np.array([fit["loglik"] for fit in fits if fit])


def _residuals(run: StoredRun, index: int) -> Points:
    return Context.of(run).region(run.placement(index), method_of(run.models[0])).train


def _shortfall(run: StoredRun, index: int) -> float:
    """By how much the likeliest estimate of the adjacent regions beats a region's own, on that region's data."""
    now = StoredRun(str(run.folder))
    model = now.models[0]
    likelihood = vecchia(_residuals(now, index), backend="cpu")
    steps = np.abs(np.subtract(now.centres, now.centres[index])).max(1)
    others = [now.fits(int(k))[model]["model"] for k in np.flatnonzero(steps == 1) if model in now.fits(int(k))]
    return (
        max(likelihood.values([CovarianceModel.validated(spec) for spec in others])) - now.fits(index)[model]["loglik"]
    )


def _patch_rows(folder: Path, points: Points, side: int) -> list[Row]:
    middle = np.round(sphere.centroid(points.latitude, points.longitude))
    centres = [(middle + step - side // 2).tolist() for step in np.ndindex(side, side)]
    prepared = partial(_prepared, points=points, regions={"centres": centres, "radius_km": RADIUS_KM})
    together = prepared(folder / "together", max_levels=MAX_LEVELS)
    alone = prepared(folder / "alone", max_levels=MAX_LEVELS)
    in_time = prepared(folder / "in time", max_levels=MAX_LEVELS, model=IN_TIME)
    tasks = remaining(together)
    compared = tasks[::ALONE_EVERY]
    warm = _Clock()
    cold = _Clock()
    sampled = _Clock()
    anchors = remaining_anchors(together, tasks)
    with warm.running():
        for anchor, models in anchors.items():
            fit_anchor(context_of(together), anchor, models)
    anchor_seconds = warm.total
    for task in tasks:
        with warm.running():
            fit_region(context_of(together), together.placement(task.index), task.models)
        with sampled.running():
            fit_region(context_of(in_time), in_time.placement(task.index), [IN_TIME])
        if task in compared:
            with cold.running():
                fit_region(context_of(alone), Placement(alone.centres[task.index]), task.models)
    indices = [task.index for task in compared]
    of_lone_fits = _logliks(alone, indices)
    if Context.of(together).job.mean:  # Each lone region had a mean of its own, and so other residuals.
        of_lone_fits = np.array([api.fit(_residuals(together, index), backend="cpu").loglik for index in indices])
    gains = _logliks(together, indices) - of_lone_fits
    each_alone = cold.total / len(compared)
    each = warm.total / len(tasks)
    _logliks(in_time, [task.index for task in tasks])
    return [
        Row(f"a region alone, mean of {len(compared)}", each_alone, "s"),
        Row(f"a region among {len(tasks)}, with anchors", each, "s", each_alone / each, "times as fast"),
        Row(f"share of the {len(anchors)} anchors", 100 * anchor_seconds / warm.total, "%"),
        Row("mean gain in log-likelihood", float(gains.mean())),
        Row("regions no more than 1 below", 100 * float((gains >= -1).mean()), "%"),
        Row("the lowest gain", float(gains.min())),
        Row("most gained by an adjacent region's estimate", max(_shortfall(together, task.index) for task in tasks)),
        Row("the patch, outside the backend", warm.outside_percent, "%"),
        Row(f"a region with {IN_TIME}", sampled.total / len(tasks), "s", sampled.total / warm.total, f"times {PAPERS}"),
    ]


def _large_rows(folder: Path, points: Points, count: int) -> list[Row]:
    nearest = central(points, count)
    centre = sphere.centroid(nearest.latitude, nearest.longitude)
    radius_km = float(sphere.distance_km(nearest.latitude, nearest.longitude, centre).max()) + 1
    run = _prepared(folder / "large", points, {"centres": [list(centre)], "radius_km": radius_km}, None)
    clock = _Clock()
    with clock.running():
        fit_region(context_of(run), run.placement(0), run.models)
    _logliks(run, [0])
    return [
        Row(f"a lone region of {run.n_points[0]:,} points", clock.total, "s"),
        Row("that region, outside the backend", clock.outside_percent, "%"),
    ]


def _bounded_rows(points: Points, count: int) -> list[Row]:
    """A fit alone, of points that are already in memory."""
    if look_measured(points, surely=True):
        points = read_points(api.residuals(central(points, count), "roemmich-gilson"))
    many = central(points, count)
    few = central(points, len(many) // 10)
    with limits(1):
        seconds = side_by_side({len(part): partial(api.fit, part, IN_TIME, backend="cpu") for part in (few, many)}, 3)
    ratio = seconds[len(many)] / seconds[len(few)]
    return [
        Row(f"an {IN_TIME} fit of {len(few):,} points", seconds[len(few)], "s"),
        Row(f"and of {len(many):,}", seconds[len(many)], "s", ratio, "times as long"),
    ]


def patch(request: Request) -> list[Row]:
    """In CPU seconds of one thread, for what workers do: reading, means, fits and records."""
    simulated = partial(simulated_profiles, request.scaled(1500, 30), request.scaled(MAX_LEVELS, 8))
    points = read_points(request.inputs) if request.inputs else simulated()
    side = max(2, round(SIDE * request.size**0.5))
    with tempfile.TemporaryDirectory() as scratch:
        rows = _patch_rows(Path(scratch), points, side)
        rows += _large_rows(Path(scratch), points, request.scaled(LARGE_POINTS, 200))
    return rows + _bounded_rows(points, request.scaled(BOUNDED_POINTS, 400))
