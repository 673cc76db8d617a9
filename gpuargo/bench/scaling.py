"""Time and memory against points, regions and workers; the driver's own cost; and start-up."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from gpuargo import sphere
from gpuargo.bench.likelihood import central, points_for
from gpuargo.bench.measure import Request, Row, in_fresh_process, once, require, side_by_side
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points
from gpuargo.products.export import write_points
from gpuargo.resources import limits, threads
from gpuargo.simulated.profiles import TRUTH
from gpuargo.store.sources import read_points

REGION_POINTS = 20_000  # as in the paper
Series = dict[int, dict[str, float]]
# So little to fit that the driver's own work shows.
TINY_FIT = "models = ['m1']\nfixed = { range_km = 5, range_dbar = 150, nugget = 0.02, rho = 0 }"


def evaluation_alone(path: str) -> dict:
    """One value and gradient, with the blocks built anew each time."""
    points = read_points(path)
    model = CovarianceModel.validated(TRUTH)
    return {"seconds": side_by_side({0: lambda: vecchia(points, backend="cpu").scores(model, "analytic")}, 15)[0]}


def sweep_alone(path: str, out: str, workers: int) -> dict:
    from gpuargo.api.sweeping import carry_out
    from gpuargo.sweep.job import read_job

    began = time.process_time()
    seconds, run = once(partial(carry_out, read_job(Path(path)), out, workers))
    return {"seconds": seconds, "driver_seconds": time.process_time() - began, "done": run.status()["done"]}


def _job(folder: Path, points: Points | None, centres: list, radius_km: float, fit: str, least: int) -> str:
    if points is not None:
        write_points(points, folder / "points.parquet")
    text = f"[data]\ninput = ['points.parquet']\n[regions]\ncentres = {centres}\nradius_km = {radius_km}\n"
    text += f"min_profiles = {least}\n"
    (job := folder / "job.toml").write_text(f"{text}[fit]\n{fit}\nbackend = 'cpu'\n")
    return str(job)


def _tiny_job(folder: Path, regions: int) -> str:
    """Separate regions of 3 profiles by 8 levels, half a degree apart."""
    k = np.arange(regions)
    random = np.random.default_rng(0)
    centres = np.column_stack([k // 400 * 0.5 - 25, k % 400 * 0.5 - 170])
    places = np.repeat(centres, 3, axis=0) + random.uniform(-0.05, 0.05, (3 * regions, 2))
    points = Points.at(places[:, :1], places[:, 1:], np.arange(8) * 40.0)
    walks = random.normal(size=(3 * regions, 8, 2)).cumsum(1).reshape(-1, 2) * [0.2, 0.03]
    return _job(folder, points.with_values(walks), centres.tolist(), 20, TINY_FIT, 3)


def _real_size_regions(points: Points, count: int) -> tuple[list, float]:
    """Centres at seeded profiles, and a radius that typically holds REGION_POINTS, or a tenth of the points."""
    heads = points.heads
    wanted = min(REGION_POINTS, len(points) // 10)
    rows = np.random.default_rng(0).choice(len(heads), min(count, len(heads)), replace=False)
    centres = np.unique(np.column_stack([heads.latitude[rows], heads.longitude[rows]]), axis=0).tolist()
    radii = [np.sort(sphere.distance_km(points.latitude, points.longitude, centre))[wanted] for centre in centres]
    return centres, float(np.median(radii))


def _sweep(job: str, out: Path, workers: int, regions: int) -> dict[str, float]:
    cost = in_fresh_process(sweep_alone, job, str(out), workers)
    require(cost["done"] == regions, "a sweep left regions unfitted")
    return cost


def _plot(series: dict[str, Series], path: Path) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    from gpuargo.report.style import panels, render

    figure, axes = panels(2, 3, 6.0)
    for column, (name, costs) in enumerate(series.items()):
        x = np.array(list(costs))
        labels = "Time (s)", "Driver's peak memory (MB)" if column else "Peak memory (MB)"
        for ax, key, label in zip(axes[:, column], ("seconds", "megabytes"), labels):
            ax.plot(x, y := [entry[key] for entry in costs.values()], "o-", color="#0060a0", label="measured")
            ax.set(xscale="log", xlabel=name, ylabel=label)
            ax.set(**{"yscale": "log"} if key == "seconds" else {"ylim": (0, 1.2 * max(y))})
            ax.set_xticks(x, [f"{n:,}" for n in x])
            ax.set_xticks([], minor=True)
            if key == "seconds":
                ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
                ax.yaxis.set_major_formatter("{x:,g}")
                ax.yaxis.set_minor_formatter(NullFormatter())
                ax.plot(
                    x, y[-1] * (x / x[-1]) ** (-1 if column == 2 else 1), ":", color="#777777", label="proportional"
                )
    axes[0, 0].legend(frameon=False)
    path.write_bytes(render(figure, path.suffix[1:] or "png"))


def scaling(request: Request) -> list[Row]:
    points = points_for(request, 800, 80).sorted()
    by_points: Series = {}
    by_regions: Series = {}
    by_workers: Series = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for share in (0.1, 0.3, 1):
            part = central(points, round(share * len(points)))
            write_points(part, folder / "points.parquet")
            by_points[len(part)] = in_fresh_process(evaluation_alone, str(folder / "points.parquet"))
        centres, radius_km = _real_size_regions(points, request.scaled(24, 2))
        job = _job(folder, None, centres, radius_km, "models = ['m1', 'm2', 'm3']", 1)
        cores = threads()
        for workers in sorted({2**k for k in range(cores.bit_length())} | {cores}):
            with limits(workers):
                by_workers[workers] = _sweep(job, folder / f"workers-{workers}", workers, len(centres))
        for regions in (request.scaled(20, 2), request.scaled(200, 4), request.scaled(2000, 8)):
            by_regions[regions] = _sweep(_tiny_job(folder, regions), folder / f"regions-{regions}", cores, regions)
    series = {
        "Points in one region": by_points,
        "Tiny regions": by_regions,
        "Single-threaded workers": by_workers,
    }
    _plot(series, request.plot)
    rows = []
    names = (
        "set-up and gradient, {:,} points",
        "sweep, {:,} tiny regions",
        f"sweep of {len(centres)} real-size regions, workers: {{}}",
    )
    for name, costs in zip(names, series.values()):
        for n, entry in costs.items():
            ratio = entry["seconds"] / next(iter(costs.values()))["seconds"]
            meaning = f"times the first's {'speed' if costs is by_workers else 'time'}; {entry['megabytes']:.0f} MB"
            rows.append(
                Row(name.format(n), entry["seconds"], "s", 1 / ratio if costs is by_workers else ratio, meaning)
            )
    return rows


def _command(*arguments: str) -> None:
    subprocess.run([sys.executable, "-P", *arguments], check=True, capture_output=True)


def driver(request: Request) -> list[Row]:
    regions = request.scaled(40_000, 2)
    with tempfile.TemporaryDirectory() as scratch:
        job = _tiny_job(Path(scratch), regions)
        out = f"{scratch}/run"
        cost = _sweep(job, Path(out), threads(), regions)
        commands = {"resuming when finished": ("sweep", job, "--out", out), "status": ("status", out)}
        times = side_by_side({name: partial(_command, "-m", "gpuargo", *words) for name, words in commands.items()}, 3)
    return [
        Row(f"sweep, {regions:,} tiny regions", cost["seconds"], "s"),
        Row("driver and scheduler, for each region", 1e3 * cost["driver_seconds"] / regions, "ms"),
        Row("driver and scheduler, peak memory", cost["megabytes"], "MB"),
        *(Row(name, seconds, "s", seconds / cost["seconds"], "of the sweep") for name, seconds in times.items()),
    ]


def startup(_: Request) -> list[Row]:
    cases = {
        "ours": partial(_command, "-m", "gpuargo", "--help"),
        "theirs": partial(_command, "-c", "import xarray, distributed"),
    }
    ours, theirs = side_by_side(cases, 7).values()
    return [Row("import xarray, distributed", theirs, "s"), Row("gpuargo --help", ours, "s", ours / theirs, "of that")]
