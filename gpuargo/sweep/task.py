"""What a worker does for one region or anchor. It commits the result itself, so a driver's death loses nothing."""

import json
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from gpuargo.data.folder import Folder
from gpuargo.data.store import Store, open_store
from gpuargo.data.waters import Waters
from gpuargo.errors import DeviceError, InputError, RunError
from gpuargo.inference.evaluate import BASELINES, evaluate
from gpuargo.inference.fit import Fitter
from gpuargo.inference.hints import Hint
from gpuargo.inference.measured.fit import Surroundings
from gpuargo.likelihood import backends
from gpuargo.models import registry
from gpuargo.resources import OutOfTime, limits, reuse_freed_memory, serial_blas, threads
from gpuargo.sweep import anchors
from gpuargo.sweep.anchors import Centre
from gpuargo.sweep.job import Job
from gpuargo.sweep.region import Region, TooFewProfiles, load_region
from gpuargo.sweep.run import Run, commit, committed, region_key

GRACE_SECONDS = 30.0  # for an evaluation that is under way when the time runs out
NOT_THE_REGIONS_FAULT = (OSError, DeviceError)
_drivers: set[int] = set()  # A caller's Dask client may have its workers in the driver's own process.


def context_of(run: Run, backend: str | None = None) -> str:
    """What every task of a run needs, as plain text. The list of regions stays behind."""
    _drivers.add(os.getpid())
    job = run.manifest["job"]
    regions = job["regions"] | {"centres": [[0, 0]], "names": None, "grid_degrees": None, "bounds": None}
    fit = job["fit"] | {"backend": backend or job["fit"]["backend"]}
    own = job | {"regions": regions, "fit": fit, "data": job["data"] | {"input": ["-"]}}
    return json.dumps([own, str(run.folder), run.store_location, run.manifest["fingerprint"]])


@dataclass(frozen=True)
class Context:
    job: Job
    folder: Folder
    store: Store

    def region(self, centre: Centre, crowded: bool, takes: str = "residuals") -> Region:
        return load_region(self.store, self.job, centre, self.folder, crowded, takes)

    def fitter(self, region: Region, centre: Centre) -> Fitter:
        return Fitter(region.train, self.job.fit, Surroundings(Waters, centre))

    def ready_backend(self) -> str:
        """A backend that cannot run is the worker's failure, not a region's, so it is tried before any region."""
        backend = backends.resolve(self.job.fit.backend)
        if backend == "cuda":
            from gpuargo.likelihood.backends.cuda.checked import USUAL, self_check

            self_check(USUAL)
        return backend


@lru_cache(maxsize=2)
def _parsed(context: str) -> tuple[Job, Folder, str, str]:
    job, folder, store, fingerprint = json.loads(context)
    return Job.model_validate(job), Folder(folder), store, fingerprint


def open_context(context: str) -> Context:
    reuse_freed_memory()
    job, folder, store, fingerprint = _parsed(context)
    try:
        return Context(job, folder, open_store(store, fingerprint))
    except InputError as error:
        raise RunError(f"a worker cannot open the store: {error}. Workers must see the driver's paths") from None


def by_data(names: list[str]) -> dict[str, list[str]]:
    """Models and baselines, by what they take. Residuals come last, since their notes on the mean should stand."""
    measured = [family.name for family in registry.among(names) if family.takes == "measurements"]
    groups = {"measurements": measured, "residuals": [name for name in names if name not in measured]}
    return {takes: own for takes, own in groups.items() if own}


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"


def fit_entry(fitter: Fitter, region: Region, name: str, hints: list[Hint] | None) -> dict[str, Any]:
    """A record's entry for one model or baseline."""
    began = time.perf_counter()
    fit = fitter.fit(registry.family_named(name), hints) if name in registry.families() else None
    entry = fit.to_dict() if fit else {}
    if len(region.test):
        predictor = fit.model if fit else name
        backend = fitter.likelihood.backend
        entry["scores"] = evaluate(predictor, region.train, region.scored, backend, region.background, Waters)
    return {"seconds": time.perf_counter() - began} | entry


def _fit_models(fitter: Fitter, region: Region, models: list[str], hints: dict, entries: dict[str, Any]) -> list[str]:
    """Adds each model to `entries` as it finishes. Returns why the others failed."""
    failures = []
    for name in models:
        try:
            entries[name] = fit_entry(fitter, region, name, hints.get(name))
        except (OutOfTime, *NOT_THE_REGIONS_FAULT):
            raise
        except Exception as error:
            logging.getLogger(__name__).debug("%s failed", name, exc_info=True)
            failures.append(f"{name}: {_explain(error)}")
    return failures


@contextmanager
def _watchdog(seconds: float, record_failure: Callable[[], object]) -> Iterator[None]:
    """Work checks its deadline between evaluations. If it is stuck inside one, only the worker's end can stop it."""

    def give_up() -> None:
        record_failure()
        os._exit(1)

    timer = threading.Timer(min(seconds + GRACE_SECONDS, threading.TIMEOUT_MAX), give_up)
    timer.daemon = True
    if os.getpid() not in _drivers:
        timer.start()
    try:
        with limits(threads(), seconds), serial_blas:
            yield
    finally:
        timer.cancel()


def fit_region(context: str, centre: Centre, models: list[str], crowded: bool, neighboured: bool = False) -> list[str]:
    """Returns the names of the records that it committed."""
    run = open_context(context)
    run.ready_backend()
    key = region_key(*centre)
    names = committed(run.folder, key, models)
    if names:
        return names
    places = {name: anchors.anchors_for(run.job, name, centre, crowded, neighboured) for name in models}
    hints = {name: anchors.hints_for(run.folder, own, name) for name, own in places.items()}
    seconds = run.job.cluster.region_seconds
    record: dict[str, Any] = {"fits": {}}
    state = "failed"
    reason = f"passed the time limit of {seconds:g} s (cluster.region_seconds)"
    try:
        with _watchdog(seconds, lambda: commit(run.folder, key, "failed", models, {"reason": reason})):
            failures = []
            for takes, own in by_data([*models, *(BASELINES if run.job.evaluate else ())]).items():
                region = run.region(centre, crowded, takes)
                record |= {"n_points": len(region.train), "n_profiles": len(region.train.starts)}
                record |= {"n_withheld": len(region.test), "n_outliers": region.outliers, "notes": region.notes}
                failures += _fit_models(run.fitter(region, centre), region, own, hints, record["fits"])
            reason = "; ".join(failures)
    except OutOfTime:
        pass
    except TooFewProfiles as error:
        state = "skipped"
        reason = str(error)
    except NOT_THE_REGIONS_FAULT:
        raise
    except Exception as error:
        reason = _explain(error)
    done = [name for name in models if name in record["fits"]]
    left = [name for name in models if name not in done]
    if done:
        names.append(commit(run.folder, key, "done", done, record))
    if left:
        names.append(commit(run.folder, key, state, left, {"reason": reason}))
    return names


@contextmanager
def _may_fail() -> Iterator[None]:
    """An anchor that cannot be fitted gives no hint, and its regions do without."""
    try:
        yield
    except NOT_THE_REGIONS_FAULT:
        raise
    except Exception:
        logging.getLogger(__name__).debug("an anchor failed", exc_info=True)


def fit_anchor(context: str, anchor: Centre, models: list[str]) -> bool:
    run = open_context(context)
    run.ready_backend()
    hints: dict[str, Hint] = {}

    def commit_hints() -> None:
        for name in models:
            anchors.commit_hint(run.folder, anchor, name, hints.get(name))

    with _watchdog(run.job.cluster.region_seconds, commit_hints), _may_fail():
        for takes, own in by_data(models).items():
            fitter = run.fitter(run.region(anchor, True, takes), anchor)
            for family in registry.among(own):
                with _may_fail():
                    hints[family.name] = fitter.hint(family)
    commit_hints()
    return True
