"""The likelihood and the fit beside GPBoost, and each conditioning's distance from the exact likelihood."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from gpuargo import sphere
from gpuargo.api import functions as api
from gpuargo.api.objects import inner_model
from gpuargo.backends import choice, cpu
from gpuargo.backends.cuda.checked import self_check
from gpuargo.backends.cuda.paths import PATHS, CudaBackend
from gpuargo.backends.interface import Blocks
from gpuargo.backends.reference import NumpyBackend
from gpuargo.bench.measure import Request, Row, in_fresh_process, once, require, side_by_side
from gpuargo.errors import log
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points
from gpuargo.products.export import to_dataset, write_points
from gpuargo.resources import limits, threads
from gpuargo.simulated.profiles import simulated_profiles
from gpuargo.store.sources import read_points
from gpuargo.variables import MAX_PRESSURE

# Additions and multiplications for one pair of points: the cheaper Bessel branch, and the 2 by 2 covariance.
PAIR_FLOPS = 100 + 85
KL_POINTS = 3000
LONG_SECONDS = 20.0  # Work that takes longer is timed once, and not run again for its memory.


def points_for(request: Request, profiles: int = 80, least: int = 6) -> Points:
    """The request's data, or else so many simulated profiles, times its size."""
    if request.inputs:
        return read_points(request.inputs)
    return simulated_profiles(request.scaled(profiles, least), request.scaled(250, 20))


def central(points: Points, count: int) -> Points:
    """The sorted profiles nearest the middle that hold at most `count` points, or else the one nearest."""
    heads = points.heads
    middle = sphere.centroid(heads.latitude, heads.longitude)
    order = np.argsort(sphere.distance_km(heads.latitude, heads.longitude, middle))
    return points.profiles(order[: max(1, np.searchsorted(points.counts[order].cumsum(), count, "right"))])


def _peer(points: Points) -> Callable[[], float] | None:
    """GPBoost on the same points stacked as 2n univariate ones, with 60 neighbours for our 30 pairs."""
    try:
        import gpboost
    except ImportError:
        log.warning("GPBoost is not installed, so there is no peer to compare with; install gpuargo's bench extra")
        return None
    place = np.column_stack([sphere.unit_vectors(points.latitude, points.longitude), points.pressure / MAX_PRESSURE])
    z = (points.values / np.nanstd(points.values, axis=0)).T.ravel()
    stacked = np.vstack([place, place + 1e-6])[~np.isnan(z)]  # GPBoost would merge exactly repeated places.
    options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 60}
    peer = gpboost.GPModel(gp_coords=stacked, num_parallel_threads=threads(), **options)
    return partial(peer.neg_log_likelihood, np.array([0.01, 1.0, 0.05]), z[~np.isnan(z)])


def _check(points: Points, model: CovarianceModel, blocks: Blocks, make: Callable) -> None:
    """A sample of the blocks against numpy, and the gradient of them all against the sum of each one's."""
    step = max(1, len(blocks) // 100)
    basis = model.basis(points)
    plan = model.plan
    backend = make(basis, points.values, blocks)
    densities, scores = NumpyBackend(basis, points.values, Blocks(blocks.index[::step].copy(), blocks.given)).scores(
        plan, True
    )
    each = backend.scores(plan, True)[1]
    errors = (
        (backend.densities([plan], True)[0, ::step] - densities) / np.abs(densities).max(),
        (each[::step] - scores) / np.abs(scores).max(),
        (backend.scores(plan, False)[1].sum(0) - each.sum(0)) / np.abs(each).sum(0).max(),
    )
    require(all(np.abs(error).max() <= 1e-6 for error in errors), "a backend disagrees with numpy")


def _cuda_rows(
    points: Points, model: CovarianceModel, name: str, blocks: Blocks, cpu_seconds: tuple[float, float]
) -> list[Row]:
    self_check()
    rows = []
    for path in PATHS:
        _check(points, model, blocks, make := partial(CudaBackend, path=path))
        backend = make(model.basis(points), points.values, blocks)
        cases: dict = {
            "value": partial(backend.densities, [model.plan], False),
            "gradient": partial(backend.scores, model.plan, False),
        }
        for (what, seconds), on_cpu in zip(side_by_side(cases, 7).items(), cpu_seconds):
            rows.append(
                Row(f"{name} {what}, cuda {path}", 1e3 * seconds, "ms", on_cpu / seconds, "times the CPU's speed")
            )
    return rows


def fit_alone(path: str) -> dict:
    return {"loglik": api.fit(path, "m3", backend="cpu").loglik}


def _fit_memory(points: Points) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_points(points, path := Path(folder, "points.parquet"))
        return in_fresh_process(fit_alone, str(path))["megabytes"]


def _peak_row(blocks: Blocks, seconds: float) -> Row:
    def rate() -> float:
        elapsed, flops = once(partial(cpu.kernels.peak, cpu.instruction_set(), 3_000_000))
        return flops / elapsed

    peak = max(rate() for _ in range(50))
    rows = 2 * blocks.size
    ours = len(blocks) * (blocks.size * (blocks.size + 1) / 2 * PAIR_FLOPS + rows**3 / 3 + rows**2) / seconds
    meaning = f"of the measured peak, {peak / 1e9:.0f}"
    return Row("segments value, one thread", ours / 1e9, "GFLOP/s", ours / peak, meaning)


def _thread_rows(value: Callable[[int], None], blocks: Blocks, rounds: int) -> list[Row]:
    """Timed apart, so that no case follows work that has emptied the caches.

    Separate evaluations at once, which share nothing, show how much the machine's cores have to give.
    """
    share = threads()
    with ThreadPoolExecutor(share) as pool:
        cases = partial(value, 1), partial(value, share), lambda: list(pool.map(value, [1] * share))
        single, shared, apart = side_by_side(dict(enumerate(cases)), rounds).values()
    return [
        Row("segments likelihood, one thread", 1e3 * single, "ms", single / shared, f"times the time on {share}"),
        Row(f"{share} separate ones at once", 1e3 * apart, "ms", share * single / apart, "times one thread's rate"),
        _peak_row(blocks, single),
    ]


def likelihood(request: Request) -> list[Row]:
    points = points_for(request)
    data = to_dataset(points)
    first_fit, fit = once(partial(api.fit, data, "m3", backend="cpu"))
    model = inner_model(fit)
    built = {name: vecchia(points, name, backend="cpu") for name in ("segments", "pointwise")}
    for likelihood_sum in built.values():
        _check(likelihood_sum.points, model, likelihood_sum.blocks(False)[0], cpu.CpuBackend)

    vector = model.vector

    def call(name: str, method: str, share: int) -> None:
        with limits(share):  # A new Model each time, as in a fit, so that nothing about it is cached.
            moved = model.moved(vector)
            built[name].value(moved) if method == "value" else built[name].scores(moved, "analytic")

    methods = ("value", "value_and_gradient")
    share = threads()
    quick: dict = {("segments", m): partial(call, "segments", m, share) for m in methods}
    quick |= {("segments", "blocks"): partial(lambda: vecchia(points, backend="cpu").blocks(False))}
    rounds = 101 if first_fit < LONG_SECONDS else 21
    times = side_by_side(quick, rounds)
    times |= side_by_side({("pointwise", m): partial(call, "pointwise", m, share) for m in methods}, 5)
    by_threads = _thread_rows(partial(call, "segments", "value"), built["segments"].blocks(False)[0], 3 * rounds)
    slow: dict = {"peer": peer} if (peer := _peer(points)) else {}
    if first_fit < LONG_SECONDS:
        times |= side_by_side(slow | {"fit": partial(api.fit, data, "m3", backend="cpu")}, 3)
    else:
        times |= side_by_side(slow, 1) | {"fit": first_fit}
    rows = [Row("points", len(points))]
    theirs = times.get("peer", 0)
    value = times["segments", "value"]
    rows += [Row("GPBoost likelihood", 1e3 * theirs, "ms")] if theirs else []
    for name, likelihood_sum in built.items():
        alone, both = (times[name, method] for method in methods)
        rows.append(Row(f"{name} likelihood", 1e3 * alone, "ms").beside(theirs / alone, "times GPBoost's speed"))
        rows.append(Row(f"{name} value and gradient", 1e3 * both, "ms", both / alone, "times the value alone"))
        if choice.resolve("auto") == "cuda":
            rows += _cuda_rows(likelihood_sum.points, model, name, likelihood_sum.blocks(False)[0], (alone, both))
    whole_fit = Row("m3 fit, with set-up, m2 and errors", times["fit"], "s")
    build = times["segments", "blocks"]
    return rows + [
        Row("building the blocks", 1e3 * build, "ms", build / value, "segments likelihoods"),
        *by_threads,
        whole_fit.beside(theirs and whole_fit.value / theirs, "GPBoost likelihoods"),
        Row("m3 fit, evaluations", fit.evaluations, meaning="converged" if fit.converged else "NOT converged"),
        Row("m3 fit, log-likelihood", fit.loglik),
        *([Row("m3 fit, peak memory", _fit_memory(points), "MB")] if first_fit < LONG_SECONDS else []),
    ]


def accuracy(request: Request) -> list[Row]:
    """KL divergence from the exact model, which for any Vecchia approximation is the gap in log-density at zero."""
    points = points_for(request).sorted()
    model = inner_model(api.fit(points, "m3", backend="cpu"))
    sample = central(points, KL_POINTS)
    sample = sample.with_values(np.where(np.isnan(sample.values), np.nan, 0.0))
    sums = {name: vecchia(sample, name, backend="cpu") for name in ("exact", "segments")}
    sums |= {f"pointwise, {n}": vecchia(sample, "pointwise", n, "cpu") for n in (10, 30, 60)}
    cases = {name: partial(block_sum.value, model) for name, block_sum in sums.items()}
    values = {name: case() for name, case in cases.items()}
    times = side_by_side(cases, 5)
    rows = [
        Row(name, 1e3 * times[name], "ms", values["exact"] - values[name], "KL divergence from exact") for name in cases
    ]
    return [Row("points, in the central profiles", len(sample)), *rows]
