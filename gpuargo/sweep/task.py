"""What a worker does for one region. It commits the result itself, so a driver's death loses nothing finished."""

import json
import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from gpuargo.data.folder import Folder
from gpuargo.data.store import Store, open_store
from gpuargo.errors import InputError, RunError
from gpuargo.inference.evaluate import BASELINES, evaluate
from gpuargo.inference.fit import Fitter
from gpuargo.likelihood import backends
from gpuargo.models import registry
from gpuargo.resources import OutOfTime, limits, serial_blas, threads
from gpuargo.sweep.job import Job
from gpuargo.sweep.region import Region, TooFewProfiles, load_region
from gpuargo.sweep.run import Run, commit, committed, region_key

GRACE_SECONDS = 30.0


def context_of(run: Run) -> str:
    """What every task of a run needs, as plain text. The list of regions stays behind."""
    job = run.manifest["job"]
    regions = job["regions"] | {"centres": [[0, 0]], "names": None, "grid_degrees": None, "bounds": None}
    own = job | {"regions": regions, "data": job["data"] | {"input": ["-"]}}
    return json.dumps([own, str(run.folder), run.store_location, run.manifest["fingerprint"]])


@lru_cache(maxsize=2)
def _parsed(context: str) -> tuple[Job, Folder, str, str]:
    job, folder, store, fingerprint = json.loads(context)
    return Job.model_validate(job), Folder(folder), store, fingerprint


def open_context(context: str) -> tuple[Job, Folder, Store]:
    job, folder, store, fingerprint = _parsed(context)
    try:
        return job, folder, open_store(store, fingerprint)
    except InputError as error:
        raise RunError(f"a worker cannot open the store: {error}. Workers must see the driver's paths") from None


def ready_backend(name: str) -> str:
    """A backend that cannot run is the run's failure, not a region's, so it is tried before any region."""
    backend = backends.resolve(name)
    if backend == "cuda":
        from gpuargo.likelihood.backends.cuda.checked import self_check

        self_check()
    return backend


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"


def _fit_models(region: Region, job: Job, models: list[str], backend: str, record: dict[str, Any]) -> dict[str, str]:
    """Adds each model to the record as it finishes. Returns why the others failed."""
    fitter, failures = Fitter(region.train, job.fit), {}
    for name in [*models, *(BASELINES if job.evaluate else ())]:
        try:
            began = time.perf_counter()
            fit = fitter.fit(registry.family_named(name)) if name in registry.families() else None
            entry = fit.to_dict() if fit else {}
            if job.evaluate:
                entry["scores"] = evaluate(
                    fit.model if fit else name, region.train, region.test, backend, region.background
                )
            record["fits"][name] = {"seconds": time.perf_counter() - began} | entry
        except (OutOfTime, OSError):
            raise
        except Exception as error:
            logging.getLogger(__name__).debug("%s failed", name, exc_info=True)
            failures[name] = f"{name}: {_explain(error)}"
    return failures


@contextmanager
def _watchdog(seconds: float, folder: Folder, key: str, models: list[str], reason: str) -> Iterator[None]:
    """Work checks its deadline between evaluations. If it is stuck inside one, only the worker's end can stop it."""

    def give_up() -> None:
        commit(folder, key, "failed", models, {"reason": reason})
        os._exit(1)

    timer = threading.Timer(min(seconds + GRACE_SECONDS, threading.TIMEOUT_MAX), give_up)
    timer.daemon = True
    timer.start()
    try:
        with limits(threads(), seconds), serial_blas:
            yield
    finally:
        timer.cancel()


def fit_region(context: str, centre: tuple[float, float], models: list[str]) -> list[str]:
    """Returns the names of the records that it committed."""
    job, folder, store = open_context(context)
    key, seconds, backend = region_key(*centre), job.cluster.region_seconds, ready_backend(job.fit.backend)
    if names := committed(folder, key, models):
        return names
    record: dict[str, Any] = {"fits": {}}
    state, reason = "failed", f"passed the time limit of {seconds:g} s (cluster.region_seconds)"
    try:
        with _watchdog(seconds, folder, key, models, reason):
            region = load_region(store, job, centre, folder)
            record |= {"n_points": len(region.train), "n_profiles": len(region.train.starts)}
            record |= {"n_withheld": len(region.test), "n_outliers": region.outliers, "notes": region.notes}
            reason = "; ".join(_fit_models(region, job, models, backend, record).values())
    except OutOfTime:
        pass
    except TooFewProfiles as error:
        state, reason = "skipped", str(error)
    except OSError:
        raise
    except Exception as error:
        reason = _explain(error)
    done, left = ([name for name in models if (name in record["fits"]) == wanted] for wanted in (True, False))
    names = [commit(folder, key, "done", done, record)] if done else []
    return names + ([commit(folder, key, state, left, {"reason": reason})] if left else [])
