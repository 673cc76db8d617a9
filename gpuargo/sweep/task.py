"""What a worker does for one region or anchor. It commits the result itself, so a driver's death loses nothing."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from gpuargo.errors import DeviceError, InputError, RunError
from gpuargo.inference.estimators.estimate import Hint
from gpuargo.inference.estimators.fit import Fitter
from gpuargo.method.abilities import ChecksProfiles
from gpuargo.method.region import Region, TooFewProfiles
from gpuargo.models import registry
from gpuargo.paper.atlas_column import summary_of
from gpuargo.resources import OutOfTime, limits, serial_blas, threads
from gpuargo.scoring.evaluate import BASELINES, evaluate
from gpuargo.sphere import Centre
from gpuargo.sweep import anchors
from gpuargo.sweep.context import driver_pids, open_context
from gpuargo.sweep.method_table import by_method, method_of
from gpuargo.sweep.run import Placement, commit, committed

GRACE_SECONDS = 30.0  # for an evaluation that is under way when the time runs out
NOT_THE_REGIONS_FAULT = (OSError, DeviceError)


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"


def fit_entry(fitter: Fitter, region: Region, name: str, hints: list[Hint] | None) -> dict[str, Any]:
    """A record's entry for one model or baseline."""
    began = time.perf_counter()
    fit = None
    entry = {}
    if name in registry.families():
        fit, uncertainty = fitter.fit_with_uncertainty(registry.family_named(name), hints)
        entry = fit.to_dict() | (uncertainty.to_dict() if registry.with_atlas([name]) else {})
        if isinstance(method := method_of(name), ChecksProfiles):
            found = method.screened(fit.model, region, fitter.likelihood.backend)
            counts = found.dropped.sum(1)
            entry["screened"] = dict(zip(map(str, found.heads.place_hash[counts > 0]), counts[counts > 0].tolist()))
    if len(region.test):
        training = replace(Region.of(region.train, region.mean), aids=region.aids)
        predictor = method_of(name).predictor(fit.model, training, fitter.likelihood.backend) if fit else name
        entry["scores"] = evaluate(predictor, region.train, region.scored)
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
    if os.getpid() not in driver_pids:
        timer.start()
    try:
        with limits(threads(), seconds), serial_blas:
            yield
    finally:
        timer.cancel()


def fit_region(context: str, placement: Placement, models: list[str]) -> list[str]:
    """Returns the names of the records that it committed."""
    run = open_context(context)
    run.ready_backend()
    key = placement.key
    names = committed(run.folder, key, models)
    if names:
        return names
    hints = {
        name: anchors.hints_for(run.folder, anchors.anchors_for(run.job, name, placement), name) for name in models
    }
    seconds = run.job.cluster.region_seconds
    record: dict[str, Any] = {"fits": {}}
    state = "failed"
    reason = f"passed the time limit of {seconds:g} s (cluster.region_seconds)"
    try:
        with _watchdog(seconds, lambda: commit(run.folder, key, "failed", models, {"reason": reason})):
            failures = []
            for method, group in by_method([*models, *(BASELINES if run.job.evaluate else ())]).items():
                region = run.region(placement, method)
                record |= {"n_points": region.n_points, "n_profiles": region.n_profiles}
                record |= {"n_withheld": len(region.test), "n_outliers": region.outliers, "notes": region.notes}
                fitter = method.fitter(region, run.job.fit, placement.centre)
                if registry.with_atlas(group):
                    with_ranges = any(family.has_ranges for family in registry.among(group))
                    record["by_depth"] = summary_of(fitter.points, with_ranges)
                failures += _fit_models(fitter, region, group, hints, record["fits"])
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
        for method, group in by_method(models).items():
            fitter = method.fitter(run.region(Placement(anchor, crowded=True), method), run.job.fit, anchor)
            for family in registry.among(group):
                with _may_fail():
                    hints[family.name] = fitter.hint(family)
    commit_hints()
    return True
