"""What a sweep prints: its closing table, and the forecast of a dry run."""

import tempfile
import time
from contextlib import suppress
from datetime import timedelta

from gpuargo.data.folder import Folder
from gpuargo.data.store import Store
from gpuargo.errors import InputError
from gpuargo.inference.settings import template
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models import registry
from gpuargo.resources import limits, threads
from gpuargo.sweep.centres import plan_regions
from gpuargo.sweep.driver import remaining
from gpuargo.sweep.job import Job
from gpuargo.sweep.prepare import check_job, input_paths, open_data
from gpuargo.sweep.region import TooFewProfiles, load_region
from gpuargo.sweep.run import Run

# Passes over a region's blocks that a fit typically takes, in units of one m3 gradient. m3's are on top of m2's.
PASSES = {"m1": 40, "m2": 200, "m3": 140, "m4": 300}
BASELINE_PASSES = 1400


def _seconds_per_point(job: Job, store: Store, centre: tuple[float, float]) -> float:
    """One gradient on one thread of this machine, on a real region."""
    points, model = (
        store.near(centre, job.regions.radius_km)[:50_000],
        template(registry.preferred(job.fit.models), job.fit, store.variables),
    )
    likelihood = vecchia(points, backend="cpu")
    with limits(1):
        likelihood.scores(model, job.fit.gradient)
        began = time.perf_counter()
        likelihood.scores(model, job.fit.gradient)
    return (time.perf_counter() - began) / len(points)


def _seconds_to_load(job: Job, store: Store, centre: tuple[float, float], scratch: str) -> float:
    """Reading one region and removing its mean."""
    began = time.perf_counter()
    with limits(1), suppress(TooFewProfiles, InputError):  # The sweep reports those for the region.
        load_region(store, job, centre, Folder(scratch))
    return time.perf_counter() - began


def dry_run(job: Job, out: str, workers: int | None) -> str:
    """Counts and a time, with nothing written to `out`."""
    check_job(job)
    with tempfile.TemporaryDirectory() as scratch:
        store = open_data(job, input_paths(job, out), f"{scratch}/store.zarr")
        run = Run(out, {"job": job.model_dump(mode="json"), "regions": plan_regions(job, store)})
        tasks, sizes = remaining(run), run.regions["points"]
        rate = each = 0.0
        if tasks:
            typical = run.centres[tasks[len(tasks) // 2][0]]
            rate, each = _seconds_per_point(job, store, typical), _seconds_to_load(job, store, typical, scratch)
    passes = [sum(PASSES.get(m, BASELINE_PASSES) for m in {*models, *["m2"] * ("m3" in models)}) for _, models in tasks]
    seconds = each * len(tasks) + rate * sum(sizes[index] * count for (index, _), count in zip(tasks, passes))
    cores = workers or job.cluster.workers or threads()
    status = run.status()
    return (
        f"{status['total']:,} regions: {status['pending']:,} to fit, {status['skipped']:,} skipped, "
        f"{status['done']:,} done\n"
        f"{sum(sizes[index] for index, _ in tasks):,} points in them; the largest has {max(sizes):,}\n"
        f"Estimated fitting time: {timedelta(seconds=round(seconds / cores))} on {cores} cores like this machine's, "
        "from one timed region and typical counts of gradients"
    )
