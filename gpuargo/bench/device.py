"""How much of m5's work a device could take over, and what it would be asked to do. No device is needed, or timed."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.bench.measure import Request, Row, require
from gpuargo.bench.observers import Stopwatch, Tally, observed
from gpuargo.bench.record import BASIN
from gpuargo.errors import InputError
from gpuargo.models import vertical
from gpuargo.points import Points
from gpuargo.products.export import write_points
from gpuargo.products.layout.record_times import data_times
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series.summing import make_series
from gpuargo.resources import limits
from gpuargo.seawater.layers import LAYERS
from gpuargo.simulated.record import monthly_profiles
from gpuargo.sphere import Centre
from gpuargo.sweep import task
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, make_tables
from gpuargo.sweep.job import job_from
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.prepare import input_paths, prepare
from gpuargo.sweep.product_tables import Map, Series
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import settle_region, sources_of

MEMBERS = 30
REGION_DEGREES = 6
LAPACK_STEPS = ("factor", "solve", "inverse")
LARGEST_WHOLE = 450  # profiles, of a region without tiles


def _prepared(inputs: list[str], regions: dict, folder: Path) -> StoredRun:
    plain = {"data": {"input": inputs}, "regions": regions, "fit": {"models": ["m5"], "backend": "cpu"}}
    job = job_from(plain, "the job", Path.cwd())
    with Pool(job.cluster, "cpu") as pool:
        run = prepare(job, input_paths(job, str(folder)), str(folder), pool)[0]
        make_tables(run, method_of("m5").tables, pool)
    return run


def _centres(run: StoredRun) -> list[Centre]:
    """Of the fullest region, and of the fullest that needs no tiles."""
    counts = np.array(run.n_profiles)
    chosen = {int(among.argmax()) for among in (counts, np.where(counts <= LARGEST_WHOLE, counts, 0))}
    return [run.centres[k] for k in sorted(chosen, key=counts.__getitem__) if not run.too_few(k)]


def _steps(run: StoredRun) -> dict[str, Callable[[], object]]:
    """On the last year of the data. Each opens the run anew."""
    times = data_times(Context.of(run))
    if times is None:
        raise InputError("the device suite needs data with times")
    last = times[-1].astype("M8[M]")
    year: dict[str, Any] = {"months": f"{last - 11}:{last}", "layers": list(LAYERS)}
    opened = partial(StoredRun, str(run.folder))

    def fit() -> None:
        for name in ("regions", "climatology"):
            run.folder.remove(name)
        task.fit_region(context_of(run), run.placement(0), ["m5"])
        require(opened().status()["done"], "the fit failed")
        settle_region(context_of(run), sources_of(opened(), "m5")[0], "m5", False)

    def mapped(members: int) -> None:
        found = make_map(opened(), Map(pressures=vertical.LEVELS.tolist(), members=members, **year), None)
        require(found[f"{run.variables[0]}_sd"].notnull().any(), "the map is empty")

    return {
        "fit and climatology": fit,
        "a year's map": partial(mapped, 0),
        "its series": lambda: make_series(opened(), Series(**year), None),
        f"with {MEMBERS} members": partial(mapped, MEMBERS),
    }


def _rows(name: str, work: Callable[[], object]) -> list[Row]:
    """Counting comes first, and pays for the imports."""
    tally = Tally()
    stopwatch = Stopwatch()
    with observed(tally):
        work()
    began = time.process_time()
    with observed(stopwatch):
        work()
    seconds = time.process_time() - began
    bare = sum(stopwatch.seconds[step] for step in LAPACK_STEPS)
    return [
        Row(name, seconds, "s").beside(None if "fit" in name else seconds / bare, "times its factors and solves"),
        Row("  outside the backend", 100 * (1 - stopwatch.seconds["backend"] / seconds), "%"),
        Row("  launches", tally.counts["launches"]),
        Row("  waits", tally.counts["waits"]),
        Row("  to and from the device", tally.counts["bytes"] / 1e6, "MB"),
        Row("  arithmetic", tally.counts["flops"] / 1e9, "Gflop"),
    ]


def device(request: Request) -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as scratch, limits(1):
        inputs = request.inputs or [f"{scratch}/record.parquet"]
        centres = [BASIN.centre]
        if request.inputs:
            centres = _centres(_prepared(inputs, {"grid_degrees": REGION_DEGREES}, Path(scratch, "grid")))
        else:
            write_points(Points.join(list(monthly_profiles(BASIN, request.scaled(240, 2)))), Path(inputs[0]))
        for number, centre in enumerate(centres):
            run = _prepared(inputs, {"centres": [centre]}, Path(scratch, str(number)))
            for name, work in _steps(run).items():
                rows += _rows(f"{run.n_profiles[0]:,} profiles: {name}", work)
    return rows
