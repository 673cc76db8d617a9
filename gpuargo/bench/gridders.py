"""Public gridding tools beside m5, in one region: the time of a year's maps on one grid, and skill at withheld floats.

Each tool kriges one level and variable at a time, with a Matérn 3/2 in space and time, about a mean that is quadratic
in place and has two annual cycles. GPBoost fits the ranges by likelihood, and pyinterp is given those.
No fit is timed.
"""

import importlib.util
import itertools
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuargo import sphere
from gpuargo.bench import skill
from gpuargo.bench.measure import Request, Row
from gpuargo.errors import InputError, log
from gpuargo.models import vertical
from gpuargo.points import YEAR_DAYS, Points, slots
from gpuargo.products.maps.mapping import make_map
from gpuargo.resources import limits, serial_blas
from gpuargo.simulated.basin import Basin
from gpuargo.store.sources import read_points
from gpuargo.sweep.product_tables import Map

NEIGHBOURS = 30
UNITS = np.array([100.0, 100.0, 50.0])  # km east, km north and days
MONTHS = 12


@dataclass(frozen=True)
class _Level:
    """One level and variable, less its mean."""

    places: np.ndarray
    departures: np.ndarray
    fitted: Any  # GPBoost's model


def _by_gpboost(level: _Level, places: np.ndarray) -> np.ndarray:
    """It works out the errors too, as m5 does."""
    return level.fitted.predict(gp_coords_pred=places, predict_var=True, predict_response=False)["mu"]


def _by_pyinterp(level: _Level, places: np.ndarray) -> np.ndarray:
    """It gives no errors."""
    import pyinterp

    nugget, variance, *ranges = np.ravel(level.fitted.get_cov_pars())[:5]
    tree = pyinterp.RTree3D()
    tree.packing(level.places / ranges, level.departures)
    options = {"covariance_model": "matern_32", "sigma": np.sqrt(variance), "lambda_": 1.0, "nugget": nugget}
    return pyinterp.kriging(tree, places / ranges, k=NEIGHBOURS, num_threads=1, **options)[0]


def _tools() -> dict[str, Callable[[_Level, np.ndarray], np.ndarray]]:
    if not importlib.util.find_spec("gpboost"):
        log.warning("GPBoost is not installed, so there is no peer to compare with; install gpuargo's bench extra")
        return {}
    if not importlib.util.find_spec("pyinterp"):
        log.warning("pyinterp is not installed, so GPBoost is the only peer")
        return {"GPBoost": _by_gpboost}
    return {"GPBoost": _by_gpboost, "pyinterp": _by_pyinterp}


def _places(heads: Points, centre: tuple[float, float]) -> np.ndarray:
    return np.column_stack([sphere.local_km(heads.latitude, heads.longitude, centre), heads.days]) / UNITS


def _mean_terms(places: np.ndarray, has_seasons: bool) -> np.ndarray:
    x, y, scaled_days = places.T
    phase = 2 * np.pi * scaled_days * UNITS[2] / YEAR_DAYS
    cycles = [wave(k * phase) for k in (1, 2) for wave in (np.cos, np.sin) if has_seasons]
    return np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y, *cycles])


def _fitted(places: np.ndarray, departures: np.ndarray) -> _Level:
    import gpboost

    options = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": NEIGHBOURS}
    model = gpboost.GPModel(gp_coords=places, num_parallel_threads=1, **options)
    model.fit(departures)
    model.set_prediction_data(num_neighbors_pred=NEIGHBOURS)
    return _Level(places, departures, model)


class _OurMap(NamedTuple):
    seconds: float
    cells: Points  # at each of their times
    at_targets: np.ndarray
    radius_km: float


def _our_map(trial: skill.Trial, folder: Path) -> _OurMap:
    run = skill.swept(trial, folder, "m5", {})
    assert trial.train.time is not None
    middle = np.sort(trial.train.time)[len(trial.train) // 2].astype("M8[M]")
    months = f"{middle - MONTHS // 2}:{middle + MONTHS // 2 - 1}"
    options = Map(pressures=np.unique(trial.targets.pressure).tolist(), months=months)
    predicted = skill.of_model(run, trial.targets)[0]
    began = time.process_time()
    with limits(1):
        mapped = make_map(run, options, None)
    seconds = time.process_time() - began
    is_mapped = mapped[run.variables[0]].notnull().any("pressure").to_series()
    cells = is_mapped[is_mapped].reset_index()
    heads = Points.at(cells.latitude, cells.longitude, 0.0, cells.time)
    return _OurMap(seconds, heads, predicted, run.job.regions.radius_km)


def _beside_peers(points: Points, folder: Path) -> list[Row]:
    """`points` are sorted, and have times."""
    tools = _tools()
    if not tools:
        return []
    trial = skill.split(points, np.ones(len(points.starts), bool))
    centre = trial.centres[0][0], trial.centres[0][1]
    is_near = sphere.distance_km(trial.targets.latitude, trial.targets.longitude, centre) < skill.REACH_KM
    trial = replace(trial, targets=trial.targets[is_near], centres=trial.centres[:1])
    targets = trial.targets
    our_seconds, cells, ours, radius_km = _our_map(trial, folder)

    heads = trial.train.heads
    in_region = sphere.distance_km(heads.latitude, heads.longitude, centre) <= radius_km
    train = trial.train.profiles(np.flatnonzero(in_region))
    levels = np.unique(targets.pressure)
    values = vertical.on_levels(train, levels)
    places, grid, withheld = (_places(each, centre) for each in (train.heads, cells, targets))
    has_seasons = bool(np.ptp(train.days) > YEAR_DAYS)
    seconds = dict.fromkeys(tools, 0.0)
    predicted = {name: np.full(targets.values.shape, np.nan) for name in tools}
    with serial_blas:
        for (k, pressure), i in itertools.product(enumerate(levels), slots(targets.observed_variables)):
            known = np.isfinite(values[:, k, i])
            if known.sum() <= NEIGHBOURS:
                continue
            terms = _mean_terms(places[known], has_seasons)
            mean = np.linalg.lstsq(terms, values[known, k, i])[0]
            level = _fitted(places[known], values[known, k, i] - terms @ mean)
            rows = targets.pressure == pressure
            for name, tool in tools.items():
                began = time.process_time()
                tool(level, grid)
                seconds[name] += time.process_time() - began
                predicted[name][rows, i] = tool(level, withheld[rows]) + _mean_terms(withheld[rows], has_seasons) @ mean
    table = [Row(f"m5, {len(cells):,} columns of {len(levels)} levels", our_seconds, "s")]
    table += [Row(name, own, "s", own / our_seconds, "times m5") for name, own in seconds.items()]
    return table + _scores(targets, {"m5": ours} | predicted)


def _scores(targets: Points, predicted: dict[str, np.ndarray]) -> list[Row]:
    rows = []
    for variable, i in zip(targets.observed_variables, slots(targets.observed_variables)):
        errors = np.array([own[:, i] for own in predicted.values()]) - targets.values[:, i]
        rmse = np.sqrt(np.mean(errors[:, np.isfinite(errors).all(0)] ** 2, 1))
        for name, own in zip(predicted, rmse):
            rows.append(Row(f"{variable}: RMSE of {name}", own, "", own / rmse[0], "of m5's"))
    return rows


def gridders(request: Request) -> list[Row]:
    if request.inputs:
        points = read_points(request.inputs)
    else:
        levels = skill.PRESSURES[: request.scaled(len(skill.PRESSURES), 2)]
        points = Basin().profiles(30, request.scaled(400, 100), np.asarray(levels, float))
    if points.time is None:
        raise InputError("the gridders suite needs data with times")
    with tempfile.TemporaryDirectory() as scratch:
        return _beside_peers(points.sorted(), Path(scratch))
