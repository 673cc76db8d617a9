"""Every GPU path checked against the CPU and timed, and a small sweep on each, for `gpuargo doctor --full`."""

import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.analysis import device_check
from gpuargo.analysis.tiling.tiles import tile_workload
from gpuargo.api.run_object import run
from gpuargo.backends.cuda import checked, kriging, race
from gpuargo.backends.cuda.device import Variant
from gpuargo.backends.cuda.paths import PATHS
from gpuargo.backends.workload import Workload
from gpuargo.bench.measure import once
from gpuargo.inference.settings import FitSettings, template
from gpuargo.inference.simulate import draws
from gpuargo.method.prediction import KrigingOptions
from gpuargo.method.region import Region
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.products.at_targets import from_model
from gpuargo.products.export import write_points
from gpuargo.simulated.profiles import simulated_profiles

PREDICTION_TOLERANCE = 1e-7  # relative; a solve loses more digits than a density
SWEEP_TOLERANCE = 0.05  # in log-likelihood. Rounding sends the optimiser along another path to the same maximum.
SWEEP_PROFILES = 60
SWEEP_LEVELS = 20
TILED_PROFILES = 600
TILED_WORK = tile_workload(70, TILED_PROFILES, 1.0)
Outcome = dict[str, Any]


def self_checks() -> float:
    """Those that precede any use of a device. Returns their largest difference in double precision."""
    differences = checked.self_check(checked.USUAL), kriging.self_check()
    device_check.self_check()
    return max(differences)


def _path(family: Family, path: str) -> Outcome:
    variant = Variant.of(template(family, FitSettings()).plan.layout)
    difference = checked.difference(path, variant)
    timed = race.race(Workload(variant.n_variables, tuple(variant.kinds), gradients=1), path)
    return {"passed": difference < checked.TOLERANCE, "difference": difference, "cores": timed.cores} | vars(timed)


def _prediction(family: Family) -> Outcome:
    data = simulated_profiles(8, 6, box=(-30.5, -30, -20.5, -20))
    targets = simulated_profiles(2, 5, box=(-30.5, -30, -20.5, -20), seed=1)
    model = CovarianceModel.of(family.first_guess(data, FitSettings()))

    def answers(backend: str) -> list[np.ndarray]:
        kriged = from_model(model, Region.of(data), targets, (), KrigingOptions(backend))
        return [kriged.anomaly, kriged.sd, draws(model, targets, 0, 1, backend=backend)]

    difference = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(answers("cuda"), answers("cpu")))
    return {"passed": bool(difference < PREDICTION_TOLERANCE), "difference": float(difference)}


def _tiles() -> Outcome:
    timed = race.race(TILED_WORK)
    return {"passed": True, "difference": kriging.self_check(), "cores": timed.cores} | vars(timed)


def _products(n_profiles: int) -> Outcome:
    differences = device_check.differences(n_profiles)
    passed = all(size < device_check.TOLERANCES[what] for what, size in differences.items())
    return {"passed": passed, "difference": max(differences.values()), "differences": differences}


def _sweep() -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "points.parquet")
        write_points(simulated_profiles(SWEEP_PROFILES, SWEEP_LEVELS, box=(-32, -28, -22, -18)), table)
        job = {
            "data": {"input": [str(table)]},
            "regions": {"centres": [[-30, -21], [-30, -19]], "radius_km": 300, "min_profiles": 3},
        }
        seconds = {}
        logliks = {}
        for backend in ("cuda", "cpu"):
            fit = {"models": registry.default_names()[:1], "backend": backend}
            seconds[backend], done = once(partial(run, job | {"fit": fit}, Path(scratch, backend)))
            logliks[backend] = done.results.loglik.values
    difference = float(np.abs(logliks["cuda"] - logliks["cpu"]).max())
    return {"passed": difference < SWEEP_TOLERANCE, "difference": difference, "sweep_seconds": seconds}


def _attempt(name: str, check: Callable[[], Outcome]) -> Outcome:
    """Whatever goes wrong is a finding, and the other checks go on."""
    began = time.perf_counter()
    try:
        outcome = check()
    except Exception as error:
        outcome = {"passed": False, "error": str(error), "traceback": traceback.format_exc()}
    return {"check": name, "seconds": time.perf_counter() - began} | outcome


def checks() -> Iterator[Outcome]:
    for name, family in registry.families().items():
        for path in PATHS:
            yield _attempt(f"{name}, {path} path", partial(_path, family, path))
        yield _attempt(f"{name}, kriging and simulation", partial(_prediction, family))
    yield _attempt("systems of 450", _tiles)
    for name, count in (("whole", device_check.PROFILES), ("in tiles", TILED_PROFILES)):
        yield _attempt(f"a map, its members and a series, {name}", partial(_products, count))
    yield _attempt("a small sweep", _sweep)


def describe(outcome: Outcome) -> str:
    detail = outcome.get("error") or f"within {outcome['difference']:.0e} of the CPU"
    speed = f"; as fast as {outcome['cores']:.3g} cores" if "cores" in outcome else ""
    return f"{'passed' if outcome['passed'] else 'FAILED'}  {outcome['check']}: {detail}{speed}"
