"""What twenty years cost: fits, maps, series, members and updates, on a simulated record at Argo's density.

Times are CPU seconds of the driver and its workers together. Each case is a process of its own.
"""

import math
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import xarray as xr

from gpuargo import sphere
from gpuargo.api.sweeping import carry_out
from gpuargo.bench.measure import Request, Row, in_fresh_process, require
from gpuargo.inference.calibration import Z_90
from gpuargo.points import Points
from gpuargo.products.chunks.kriging import tasks_of
from gpuargo.products.export import write_points
from gpuargo.products.maps.mapping import plan_map
from gpuargo.products.series.summing import plan_series
from gpuargo.resources import limits, peak_megabytes, threads
from gpuargo.seawater.layers import LAYERS
from gpuargo.simulated.basin import Basin
from gpuargo.simulated.record import monthly_profiles, thin_globe
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import job_from
from gpuargo.sweep.prepare import prepare
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

START = np.datetime64("2005-01")
BASIN = Basin((-44, -22, -38, -12), warming=0.02, front_km=60, start=START.astype("M8[ns]"))
CENTRES = [(-36, -28), (-36, -22), (-30, -28), (-30, -22)]
REGION_DEGREES = 6
GLOBAL_REGIONS = 1100  # on a grid of that step
YEARS = {"short": 2, "middle": 8, "long": 20}
RADIUS_KM = 900
# A size under this has the fewest years and regions already, so it shrinks the region instead.
WHOLE_REGION_SIZE = 0.1
SMALL_RADIUS_KM = 400
MEMBERS = 30
REVISED_SHARE = 0.01  # of the floats
REVISED_SALINITY = 0.01
THIN_PROFILES = 3_000_000
PRESSURES = [
    5,
    *range(10, 100, 20),
    *range(100, 300, 25),
    *range(300, 800, 50),
    *range(800, 1600, 100),
    1650,
    1800,
    1950,
]
CHECKED_DBAR = 100
WORST_RMSE = 0.6  # °C there, which is about the spread of the eddies


def _cpu_seconds() -> float:
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:4]) for process in processes)


def timed_sweep(job: dict[str, Any], out: str) -> dict[str, float]:
    """Seconds up to the end of the fits and in all, from the start of this process; and the workers' peak memory."""
    seconds = {}
    workers = [0.0]

    def fitted(run: StoredRun) -> None:
        require(not run.status()["failed"], "a region failed")
        seconds["fit"] = _cpu_seconds()

    def written(*_: str) -> None:
        workers.extend(peak_megabytes(child.pid) for child in psutil.Process().children(recursive=True))

    with limits(job["cluster"]["workers"]):
        carry_out(job_from(job, "the job", Path(out).parent), out, fitted=fitted, written=written)
    return seconds | {"all": _cpu_seconds(), "worker": max(workers)}


@dataclass(frozen=True)
class _Record:
    """Monthly files, and runs of them."""

    folder: Path
    years: dict[str, int]
    centres: list[tuple[int, int]]
    radius_km: float

    def write(self) -> None:
        for month, profiles in enumerate(monthly_profiles(BASIN, 12 * self.years["long"] + 1)):
            write_points(profiles, self.folder / f"{START + month}.parquet")

    def sweep(self, name: str, months: int, centres: list, **tables: Any) -> dict[str, float]:
        files = [str(self.folder / f"{START + month}.parquet") for month in range(months)]
        job = {
            "data": {"input": files, "update": True},
            "regions": {"centres": centres, "radius_km": self.radius_km},
            "fit": {"models": ["m5"], "backend": "cpu"},
            "cluster": {"workers": min(threads(), len(centres))},
        }
        return in_fresh_process(timed_sweep, job | tables, str(self.folder / name))

    def mapped(self, name: str) -> xr.Dataset:
        with xr.open_dataset(self.folder / name / "map.nc") as stored:
            return stored[["temperature", "temperature_sd", "temperature_anomaly"]].sel(pressure=CHECKED_DBAR).load()


def products(months: str = "all", **more: Any) -> dict[str, dict]:
    shared = {"months": months, "layers": LAYERS}
    return {"map": shared | {"pressures": PRESSURES} | more, "series": shared}


def _errors(mapped: xr.Dataset) -> np.ndarray:
    """Of monthly temperatures at one pressure, from the truth."""
    places = Points.at(mapped.latitude.values[:, None], mapped.longitude.values, 0.0)
    times = Times.monthly(mapped.time.values.astype("M8[M]"))
    assert times.days is not None
    pressure = np.array([mapped.pressure.item()])
    truth = [BASIN.truth(times[k : k + 1].of(places), pressure, days)[:, 0, 0] for k, days in enumerate(times.days)]
    return mapped.temperature.values - np.reshape(truth, mapped.temperature.shape)


def covered(mapped: xr.Dataset) -> float:
    """The percentage of true monthly means that lie in their cells' 90% intervals."""
    sizes = np.abs(_errors(mapped) / mapped.temperature_sd.values)
    return 100 * float(np.mean(sizes[np.isfinite(sizes)] < Z_90))


def rmse(mapped: xr.Dataset) -> float:
    error = float(np.sqrt(np.nanmean(_errors(mapped) ** 2)))
    require(error < WORST_RMSE, f"the map is {error:.2g} °C from the truth")
    return error


def front_anomaly(mapped: xr.Dataset) -> float:
    """The root mean square of the mean anomaly over all months, within the front."""
    places = Points.at(mapped.latitude.values[:, None], mapped.longitude.values, 0.0)
    across = BASIN.across_front(*sphere.local_km(places.latitude, places.longitude, BASIN.centre).T)
    mean = mapped.temperature_anomaly.mean("time").values.ravel()
    return float(np.sqrt(np.nanmean(mean[np.abs(across) < 0.99] ** 2)))


def _two_years(record: _Record) -> list[Row]:
    """One region's last two years, from a short record and a long one."""
    rows = []
    seconds = {}
    short = record.years["short"]
    for years in sorted({short, record.years["long"]}):
        months = 12 * years
        options = products(f"{START + months - 24}:{START + months - 1}")["map"]
        timed = record.sweep(f"one-{years}", months, CENTRES[:1], map=options)
        seconds[years] = timed["all"] - timed["fit"]
        rows += [
            Row(f"one region, {years} years: reading, fit and climatology", timed["fit"], "s"),
            Row("24 maps", seconds[years], "s", seconds[years] / seconds[short], "times the short record's"),
            Row("their RMSE", rmse(record.mapped(f"one-{years}")), "°C"),
        ]
    return rows


def _update(record: _Record, name: str) -> tuple[list[Row], dict[str, float]]:
    """And the times of the fresh run, which is left in `fresh`."""
    months = 12 * record.years[name]
    shutil.rmtree(record.folder / "fresh", ignore_errors=True)
    tables = products(file="map.nc")
    record.sweep(name, months, record.centres, **tables)
    updated = record.sweep(name, months + 1, record.centres, **tables)
    fresh = record.sweep("fresh", months + 1, record.centres, **tables)
    new, old = record.mapped("fresh"), record.mapped(name)
    by_month = (((old.temperature - new.temperature) / new.temperature_sd) ** 2).mean(("latitude", "longitude"))
    rows = [
        Row(f"a month added to {months // 12} years", updated["all"], "s", updated["all"] / fresh["all"], "of afresh"),
        Row("its worst month, from a fresh run's", float(by_month.max() ** 0.5), "sd"),
    ]
    return rows, fresh


def _revision(record: _Record, fresh: dict[str, float]) -> list[Row]:
    """Delayed mode corrects some floats over their whole lives. It changes the files, so it comes last."""
    months = 12 * record.years["long"] + 1
    paths = [record.folder / f"{START + month}.parquet" for month in range(months)]
    floats = np.unique(
        np.concatenate([pd.read_parquet(path, columns=["float_id"])["float_id"].unique() for path in paths])
    )
    revised = np.random.default_rng(0).choice(floats, math.ceil(REVISED_SHARE * len(floats)), replace=False)
    for path in paths:
        table = pd.read_parquet(path)
        rows = table["float_id"].isin(revised)
        if rows.any():
            table.loc[rows, "salinity"] += REVISED_SALINITY
            table.to_parquet(path)
    seconds = record.sweep("long", months, record.centres, **products(file="map.nc"))["all"]
    rmse(record.mapped("long"))
    return [Row(f"{len(revised)} of {len(floats)} floats revised", seconds, "s", seconds / fresh["all"], "of afresh")]


def _globe(record: _Record, fresh: dict[str, float]) -> list[Row]:
    """Projected from these regions. Members are timed on one year, beside the same year without them."""
    years = record.years["long"]
    mapped = record.mapped("fresh")
    year = f"{START + 12 * (years // 2)}:{START + 12 * (years // 2) + 11}"
    plain, drawn = (
        record.sweep("fresh", 12 * years + 1, record.centres, **products(year, seed=1, members=count))
        for count in (0, MEMBERS)
    )
    with_members = fresh["all"] + years * (drawn["all"] - plain["all"])
    hours = GLOBAL_REGIONS / len(record.centres) / 3600
    return [
        Row(f"{len(record.centres)} regions, {years} years: reading, fits and climatologies", fresh["fit"], "s"),
        Row("maps, layers and series", fresh["all"] - fresh["fit"], "s"),
        Row("their RMSE", rmse(mapped), "°C"),
        Row("covered by 90% intervals", covered(mapped), "%"),
        Row("mean anomaly in the front", front_anomaly(mapped), "°C"),
        Row(f"{GLOBAL_REGIONS:,} regions, projected", fresh["all"] * hours, "core-hours"),
        Row(f"with {MEMBERS} members", with_members * hours, "core-hours"),
        Row("a worker's peak", fresh["worker"], "MB"),
        Row("with members", drawn["worker"], "MB"),
    ]


def timed_plan(folder: str) -> dict[str, float]:
    """From opening the run to the list of tasks, as if every region were fitted."""
    began = time.process_time()
    run = StoredRun(folder)
    job = Context.of(run).job
    assert job.map is not None and job.series is not None
    fitted = [k for k in range(len(run.keys)) if not run.too_few(k)]
    of_map = plan_map(run, job.map, fitted)
    of_series = plan_series(run, job.series, of_map.chunks, fitted)
    orders = [plan.order(np.ones(len(plan.chunks.times), bool), "maps") for plan in (of_map, of_series)]
    return {"tasks": len(tasks_of(run, orders)), "seconds": time.process_time() - began}


def _planning(folder: Path, n_profiles: int, years: int) -> list[Row]:
    write_points(thin_globe(n_profiles, years, START), folder / "thin.parquet")
    plain = {"data": {"input": "thin.parquet"}, "regions": {"grid_degrees": REGION_DEGREES}, "fit": {"models": ["m5"]}}
    job = job_from(plain | products(), "the job", folder)
    with Pool(job.cluster, "cpu") as pool:
        prepare(job, job.data.input, str(folder / "thin"), pool)
    planned = in_fresh_process(timed_plan, str(folder / "thin"))
    return [
        Row(f"planning {planned['tasks']:,} tasks over {n_profiles:,} profiles", planned["seconds"], "s"),
        Row("the driver's peak", planned["megabytes"], "MB"),
    ]


def record(request: Request) -> list[Row]:
    years = {name: request.scaled(count, YEARS["short"]) for name, count in YEARS.items()}
    radius_km = RADIUS_KM if request.size >= WHOLE_REGION_SIZE else SMALL_RADIUS_KM
    with tempfile.TemporaryDirectory() as scratch:
        simulated = _Record(Path(scratch), years, CENTRES[: request.scaled(len(CENTRES))], radius_km)
        simulated.write()
        rows = _two_years(simulated)
        of_updates = _update(simulated, "middle")[0] if years["middle"] < years["long"] else []
        of_longest, fresh = _update(simulated, "long")
        rows += _globe(simulated, fresh) + of_updates + of_longest + _revision(simulated, fresh)
        return rows + _planning(Path(scratch), request.scaled(THIN_PROFILES, 30_000), years["long"])
