"""The whole ocean for a few months, from daily files to the report, beside the two estimates of what that costs.

One is `--dry-run`'s. The other is projected from the `record` suite's four regions, by the profiles in regions.
Times are CPU seconds.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuargo.api import run_object
from gpuargo.api.dry_run import estimate
from gpuargo.bench import record
from gpuargo.bench.measure import Request, Row, in_fresh_process, require
from gpuargo.inference.calibration import Z_90
from gpuargo.points import Points
from gpuargo.resources import limits, threads
from gpuargo.simulated.globe import Globe
from gpuargo.sweep.job import job_from
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

START = np.datetime64("2022-01")
MONTHS = 3
FEWEST_DEGREES = 16  # of the sea's width and height, at the smallest size
NEAR = (-33, -25)  # A smaller sea lies around this place.


def job_of(files: Path, regions: dict, **tables: Any) -> dict[str, Any]:
    job = {"data": {"input": [str(files)]}, "regions": regions, "fit": {"models": ["m5"], "backend": "cpu"}}
    return job | {"cluster": {"workers": threads()}} | tables


def timed_estimate(job: dict[str, Any], out: str) -> dict[str, float]:
    steps = estimate(job_from(job, "the job", Path(out).parent), out, None).steps
    return {"seconds": sum(step.seconds for step in steps.values())}


def skill_of(ocean: Globe, path: Path) -> list[Row]:
    """Of the last month's temperature at one pressure, in the sea that has floats."""
    with xr.open_dataset(path) as stored:
        mapped = stored[["temperature", "temperature_sd"]].sel(pressure=record.CHECKED_DBAR).isel(time=[-1]).load()
    times = Times.monthly(mapped.time.values.astype("M8[M]"))
    assert times.days is not None
    places = times.of(Points.at(mapped.latitude.values[:, None], mapped.longitude.values, 0.0))
    truth = ocean.truth(places, np.array([record.CHECKED_DBAR]), times.days[0])[:, 0, 0]
    errors = mapped.temperature.values.ravel() - truth
    known = np.isfinite(errors) & ocean.is_open(places.latitude, places.longitude)
    typical = float(np.median(np.abs(errors[known])))
    require(typical < record.WORST_RMSE, f"the map is {typical:.2g} °C from the truth")
    covered = np.abs(errors[known]) < Z_90 * mapped.temperature_sd.values.ravel()[known]
    return [
        Row(f"median error in {known.sum():,} cells", typical, "°C"),
        Row("covered by 90% intervals", 100 * covered.mean(), "%"),
    ]


def timed_when_warm(job: dict[str, Any], out: str) -> dict[str, float]:
    """The second of two sweeps in this process. Starting up would be much of so short a job."""
    from distributed import Client

    client = Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None, protocol="inproc://")
    with client, limits(1):
        run_object.run(job | {"regions": {"centres": job["regions"]["centres"][:1]}}, f"{out}-first", client)
        began = time.process_time()
        run_object.run(job, out, client)
        return {"seconds": time.process_time() - began}


def _profiles_in_regions(folder: Path) -> int:
    """Each counts once for every fitted region that has it."""
    run = StoredRun(str(folder))
    return sum(run.n_profiles[k] for k in run.fitted("m5"))


def _seconds_of_a_profile(folder: Path, days: int) -> float:
    """In a region, from the `record` suite's four."""
    Globe(record.BASIN.box).write(folder / "basin", START, days)
    job = job_of(folder / "basin", {"centres": record.CENTRES}, **record.products(file="map.nc"))
    seconds = in_fresh_process(timed_when_warm, job, str(folder / "four"))["seconds"]
    return seconds / _profiles_in_regions(folder / "four")


def globe(request: Request) -> list[Row]:
    ocean = Globe()
    if request.size < 1:
        half = max(FEWEST_DEGREES, 64 * np.sqrt(request.size)) / 2
        ocean = Globe((NEAR[0] - half, NEAR[0] + half, NEAR[1] - half, NEAR[1] + half))
    days = int(((START + request.scaled(MONTHS)).astype("M8[D]") - START.astype("M8[D]")).astype(int))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        n_profiles = ocean.write(folder / "argo", START, days)
        tables: dict[str, dict] = record.products(file="map.nc") | {"report": {}}
        job = job_of(folder / "argo", {"grid_degrees": record.REGION_DEGREES}, **tables)
        of_a_profile = _seconds_of_a_profile(folder, days)
        estimated = in_fresh_process(timed_estimate, job, str(folder / "run"))["seconds"]
        timed = in_fresh_process(record.timed_sweep, job, str(folder / "run"))
        regions = StoredRun(str(folder / "run")).status()["done"]
        seconds = timed["all"]
        projected = of_a_profile * _profiles_in_regions(folder / "run")
        return [
            *skill_of(ocean, folder / "run/map.nc"),
            Row(f"{n_profiles:,} profiles, {regions:,} regions: reading and fits", timed["fit"], "s"),
            Row("with maps, series and the report", seconds, "s"),
            Row("projected from four regions", projected, "s", projected / seconds, "of that"),
            Row("as --dry-run has it", estimated, "s", estimated / seconds, "of that"),
            Row("a worker's peak", timed["worker"], "MB"),
            Row("the driver's peak", timed["megabytes"], "MB"),
            Row("the run on disk", sum(path.stat().st_size for path in (folder / "run").rglob("*")) / 1e6, "MB"),
        ]
