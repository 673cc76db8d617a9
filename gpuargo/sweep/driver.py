"""The sweep: work out what is left, hand it to Dask largest first, and keep `results.zarr` up to date."""

import time
from collections import defaultdict
from contextlib import suppress

from gpuargo.data.folder import Folder
from gpuargo.errors import log
from gpuargo.likelihood import backends
from gpuargo.progress import progress
from gpuargo.sweep.dispatch import dispatch
from gpuargo.sweep.job import Job
from gpuargo.sweep.lock import locked
from gpuargo.sweep.prepare import check_folder, check_job, input_paths, prepare
from gpuargo.sweep.results import Results, is_current, publish
from gpuargo.sweep.run import Run, commit, committed
from gpuargo.sweep.task import context_of

PUBLISH_SECONDS = 10.0
KILLER = "its worker died each time that it ran, perhaps for lack of memory; try select.max_levels or a smaller radius"


def remaining(run: Run) -> list[tuple[int, list[str]]]:
    """Each region that has work left and its missing models, largest first. A repeated centre appears once."""
    left = {}
    for index, key in enumerate(run.keys):
        if models := [model for model, state in run.outcomes(index).items() if state == "pending"]:
            left[key] = index, models
    return sorted(left.values(), key=lambda task: -run.regions["points"][task[0]])


def _forget_failures(run: Run) -> None:
    for names in run.names.values():
        for name in [name for name in names if "~failed~" in name]:
            run.folder.remove(f"regions/{name}")
            names.remove(name)


class _Publisher:
    """Rewrites `results.zarr` now and then, in a small share of the driver's time."""

    def __init__(self, run: Run) -> None:
        self.run, self._results, self._stale, self._due = run, Results(run), not is_current(run), 0.0
        self._indices = defaultdict(list)
        for index, key in enumerate(run.keys):
            self._indices[key].append(index)

    def add(self, key: str, names: list[str]) -> None:
        self.run.names[key], self._stale = sorted({*self.run.names[key], *names}), True
        for index in self._indices[key]:
            self._results.update(index)

    def publish(self, now: bool = False) -> None:
        if self._stale and (now or time.monotonic() > self._due):
            began = time.monotonic()
            publish(self._results.dataset(), self.run.folder / "results.zarr")
            self._stale, self._due = False, time.monotonic() + max(PUBLISH_SECONDS, 50 * (time.monotonic() - began))


def _fit_all(
    run: Run, job: Job, tasks: list, publisher: _Publisher, workers: int | None, scheduler: str | None
) -> None:
    from gpuargo.sweep.cluster import connect

    context, sizes = context_of(run), run.regions["points"]
    with connect(job.cluster, job.fit.backend, len(tasks), workers, scheduler) as cluster:
        finished = dispatch(
            cluster,
            "gpuargo.sweep.task:fit_region",
            tasks,
            lambda t: (context, run.centres[t[0]], t[1]),
            publisher.publish,
        )
        with progress("Fitting regions", len(tasks), sum(sizes[index] for index, _ in tasks)) as advance:
            for (index, models), names in finished:
                key = run.keys[index]
                names = names or committed(run.folder, key, models)  # It may have finished before its worker died.
                publisher.add(key, names or [commit(run.folder, key, "failed", models, {"reason": KILLER})])
                advance(sizes[index])


def sweep(
    job: Job, out: str, workers: int | None = None, scheduler: str | None = None, retry_failed: bool = False
) -> Run:
    check_job(job)
    if job.fit.backend == "cuda" and not scheduler and job.cluster.kind == "local":
        backends.resolve("cuda")
    folder, paths = Folder(out), input_paths(job, out)
    check_folder(folder)
    with locked(folder):
        run = prepare(job, paths, out)
        if retry_failed:
            _forget_failures(run)
        tasks = remaining(run)
        if not tasks and is_current(run):
            return run
        if tasks and run.names:
            log.info("resuming: %d regions are left", len(tasks))
        publisher = _Publisher(run)
        publisher.publish()
        try:
            if tasks:
                _fit_all(run, job, tasks, publisher, workers, scheduler)
        except BaseException:
            with suppress(OSError):
                publisher.publish(now=True)
            raise
        publisher.publish(now=True)
    return run
