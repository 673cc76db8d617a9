"""The sweep: work out what is left, hand it to Dask, and keep `results.zarr` up to date."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from gpuargo.errors import DeviceError, log
from gpuargo.folder import Folder
from gpuargo.method.abilities import MapsClimatology
from gpuargo.progress import progress
from gpuargo.sphere import Centre
from gpuargo.sweep import anchors, sources, update
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import context_of, expect_work, make_tables
from gpuargo.sweep.dispatch import dispatch, retrying
from gpuargo.sweep.job import Job
from gpuargo.sweep.lock import locked
from gpuargo.sweep.method_table import able, by_method
from gpuargo.sweep.prepare import check_folder, check_job, input_paths, prepare
from gpuargo.sweep.results import Results, is_current, publish
from gpuargo.sweep.run import StoredRun, commit, committed

PUBLISH_SECONDS = 10.0
PUBLISH_SHARE = 0.02  # of the driver's time, at most
ALL_MONTHS = 10_000
KILLER = "its worker died each time that it ran, perhaps for lack of memory; try select.max_levels or a smaller radius"


@dataclass(frozen=True)
class Task:
    index: int  # of the region
    models: list[str]


def remaining(run: StoredRun) -> list[Task]:
    """Each region that has work left. A repeated centre appears once.

    Lone regions come first, from the largest, so that none holds up the end. Crowded ones keep the job's order, in
    which a worker's next region needs the chunks that it has just read.
    """
    left = {}
    for index, key in enumerate(run.keys):
        models = [model for model, state in run.outcomes(index).items() if state == "pending"]
        if models:
            left[key] = Task(index, models)
    return sorted(left.values(), key=lambda task: 0 if run.placement(task.index).crowded else -run.n_points[task.index])


def remaining_anchors(run: StoredRun, tasks: list[Task]) -> dict[Centre, list[str]]:
    """The anchors that these tasks start from, each with the models that it still lacks."""
    there = set((run.folder / "anchors").names())
    job = run.job
    left: dict[Centre, list[str]] = defaultdict(list)
    for task in tasks:
        for model in task.models:
            for anchor in anchors.anchors_for(job, model, run.placement(task.index)):
                if anchors.file_name(anchor, model) not in there and model not in left.get(anchor, ()):
                    left[anchor].append(model)
    return dict(left)


def _forget_failures(run: StoredRun) -> None:
    for names in run.names.values():
        for name in [name for name in names if "~failed~" in name]:
            run.folder.remove(f"regions/{name}")
            names.remove(name)
    anchors.forget_failures(run.folder)


class _Publisher:
    """Rewrites `results.zarr` now and then. It leaves it alone for an update that is only staged."""

    def __init__(self, run: StoredRun, is_staged: bool = False) -> None:
        self._run = run
        self._is_staged = is_staged
        self._results = Results(run)
        self._stale = not is_current(run)
        self._due = 0.0
        self._indices = defaultdict(list)
        for index, key in enumerate(run.keys):
            self._indices[key].append(index)

    def add(self, key: str, names: list[str]) -> None:
        for name in names:
            self._run.folder.wait_for(f"regions/{name}")
        self._run.names[key] = sorted({*self._run.names[key], *names})
        self._stale = True
        for index in self._indices[key]:
            retrying(partial(self._results.update, index))

    def publish(self, now: bool = False) -> None:
        began = time.monotonic()
        if self._stale and not self._is_staged and (now or began > self._due):
            retrying(lambda: publish(self._results.dataset(), self._run.folder / "results.zarr"))
            self._stale = False
            self._due = time.monotonic() + max(PUBLISH_SECONDS, (time.monotonic() - began) / PUBLISH_SHARE)


def _fit_anchors(run: StoredRun, tasks: list[Task], pool: Pool) -> None:
    left = remaining_anchors(run, tasks)
    if not left:
        return
    workers = pool.workers(len(tasks))
    context = context_of(run, workers.backend)
    finished = dispatch(
        workers, "gpuargo.sweep.task:fit_anchor", list(left), lambda anchor: (context, anchor, left[anchor])
    )
    with progress("Fitting anchors", len(left)) as advance:
        for anchor, survived in finished:
            for model in () if survived else left[anchor]:
                anchors.commit_hint(run.folder, anchor, model, None)
            advance(1)


def _fit_regions(run: StoredRun, publisher: _Publisher, pool: Pool) -> None:
    tasks = remaining(run)
    if not tasks:
        return
    has_products = run.job.map or run.job.series
    expect_work(run, pool, run.models, fit=True, months=ALL_MONTHS if has_products else 0)
    _fit_anchors(run, tasks, pool)
    workers = pool.workers(len(tasks))
    context = context_of(run, workers.backend)
    sizes = run.n_points

    def arguments(task: Task) -> tuple:
        return context, run.placement(task.index), task.models

    with progress("Fitting regions", len(tasks), sum(sizes[task.index] for task in tasks)) as advance:
        for task, names in dispatch(workers, "gpuargo.sweep.task:fit_region", tasks, arguments, publisher.publish):
            key = run.keys[task.index]
            names = names or committed(run.folder, key, task.models)  # It may have finished before its worker died.
            publisher.add(key, names or [commit(run.folder, key, "failed", task.models, {"reason": KILLER})])
            advance(sizes[task.index])


def _fit_all(run: StoredRun, publisher: _Publisher, pool: Pool) -> None:
    try:
        _fit_regions(run, publisher, pool)
    except DeviceError as error:
        if not (pool.is_local and pool.backend == "auto"):
            raise
        log.warning("%s. The sweep goes on without the GPU", error)
        pool.close()
        pool.backend = "cpu"
        _fit_regions(run, publisher, pool)


def _fit(run: StoredRun, pool: Pool, is_staged: bool) -> None:
    left = len(remaining(run))
    if left and run.names and not is_staged:
        log.info("resuming: %d regions are left", left)
    publisher = _Publisher(run, is_staged)
    publisher.publish()
    try:
        make_tables(run, [table for method in by_method(run.models) for table in method.tables], pool)
        _fit_all(run, publisher, pool)
    except BaseException:
        pool.close()
        with suppress(OSError):
            publisher.publish(now=True)
        raise
    publisher.publish(now=True)


def _settle(run: StoredRun, job: Job, pool: Pool) -> None:
    """Store what any product of the fitted regions will need. A job that only scores has no use for it."""
    for name in able(MapsClimatology, run.models) if not job.evaluate else ():
        sources.settle(run, name, [sources.fitted_source(run, k, name) for k in run.fitted(name)], pool)


@contextmanager
def swept(job: Job, out: str, pool: Pool, retry_failed: bool = False) -> Iterator[tuple[StoredRun, Callable[[], None]]]:
    """Start, resume or update the run in `out`, and fit whatever is left. The run stays locked for its products.

    With it comes the function that makes an update count, to be called once they are ready.
    """
    check_job(job)
    folder = Folder(out)
    paths = input_paths(job, out)
    check_folder(folder)
    with locked(folder):
        try:
            run, new_inputs = prepare(job, paths, out, pool)
            if retry_failed:
                _forget_failures(run)
            if new_inputs:
                run = update.staged(run, job, new_inputs, pool)
            if remaining(run) or not (new_inputs or is_current(run)):
                _fit(run, pool, is_staged=bool(new_inputs))
            _settle(run, job, pool)
            if run.manifest.store and not new_inputs:  # It is not ours, and may be replaced before an update.
                update.freeze(run, pool)

            def conclude() -> None:
                if new_inputs:
                    update.commit(run)

            yield run, conclude
            if job.data.update:
                update.tidy(run)
            if run.manifest.store and new_inputs:
                update.freeze(run, pool)
            if not is_current(run):
                _Publisher(run).publish(now=True)
        except BaseException:
            pool.close()  # No worker may go on writing once the lock is free.
            raise
