"""Jobs, real driver processes, and comparisons of runs."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import xarray as xr

import gpuargo
from support.cases import COMMAND, WITH_SUPPORT, model, places

CENTRES = [[-31, -21], [-31, -19], [-29, -21], [-29, -19]]
TIMING = ["seconds"]
DASK = [sys.executable, "-m", "dask"]
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def scattered(profiles, levels, **options):
    """Profiles too far apart to be correlated, which are the quickest to fit."""
    return gpuargo.simulate(model(range_km=2), places(profiles, levels, **options)).to_dataframe()


def write_job(folder, centres=CENTRES, models=("m1",), extra="", table=None, name="job.toml", radius=150):
    if table is not None or not (folder / "data.parquet").exists():
        (scattered(60, 10) if table is None else table).to_parquet(folder / "data.parquet")
    text = f"[data]\ninput = ['data.parquet']\n[regions]\ncentres = {centres}\nradius_km = {radius}\nmin_profiles = 3\n"
    (folder / name).write_text(f"{text}[fit]\nmodels = {list(models)}\nbackend = 'cpu'\n{extra}")
    return folder / name


def results(run):
    return xr.open_zarr(f"{run}/results.zarr").load()


def assert_same(run, other):
    xr.testing.assert_equal(results(run).drop_vars(TIMING), results(other).drop_vars(TIMING))


def records(run):
    """Each record's identity on disk, which a second fit of its region would change."""
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in run.glob("regions/[!.]*.json")}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return found


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.Error):
            found += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return found


@contextmanager
def started(*words, command=COMMAND, env=None, **options):
    """A process in a group of its own, which is ended with all that it started."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    environment = os.environ | WITH_SUPPORT | (env or {})
    with psutil.Popen([*command, *map(str, words)], env=environment, start_new_session=True, **streams) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, 9)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def scheduler():
    port = free_port()
    with started("scheduler", *ON_LOOPBACK, "--port", port, command=DASK, stderr=subprocess.DEVNULL):
        yield f"tcp://127.0.0.1:{port}"


def worker(address, *more, env=None):
    options = [*ON_LOOPBACK, "--nthreads", 1, "--no-nanny", *more]
    return started("worker", address, *options, command=DASK, stderr=subprocess.DEVNULL, env=env)
