"""A fit, a map and a series on the machines that people have. Dask and dask-cuda are real; only drivers stand in."""

import os
import shutil
import sys
import time
from contextlib import ExitStack
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import machines, ocean
from support.runs import results, scheduler, started, worker

import gpuargo
from gpuargo import folder as folders
from gpuargo.backends.workload import Workload
from gpuargo.resources import cores
from gpuargo.sweep import gpus

LARGE = {"free": 30 * 10**9}
JOB = """
[data]
input = ["data.parquet"]
[regions]
centres = [[-31, -23], [-31, -21]]
[fit]
models = ["m5"]
[map]
months = "2022-01"
pressures = [100]
grid_degrees = 3
[series]
months = "2022-01"
pressures = [100]
grid_degrees = 3
"""


@pytest.fixture(scope="module")
def on_cpu(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("set_ups")
    ocean.floats(7, 30, [100]).drop(columns="salinity").to_parquet(folder / "data.parquet")
    (folder / "job.toml").write_text(JOB)
    gpuargo.run(folder / "job.toml", folder / "run", client)
    return folder


def assert_like(run, expected):
    found, wanted = (xr.load_dataset(folder / "map.nc") for folder in (run, expected))
    assert abs((found.temperature - wanted.temperature) / wanted.temperature_sd).max() < 0.1
    found, wanted = (pd.read_csv(folder / "series.csv") for folder in (run, expected))
    np.testing.assert_allclose(found.temperature_sd, wanted.temperature_sd, rtol=0.1)


def swept(on_cpu, tmp_path, env, *flags):
    with started("sweep", on_cpu / "job.toml", "--out", tmp_path / "run", *flags, env=env) as driver:
        messages = driver.communicate(timeout=400)[1]
    assert driver.returncode == 0 and "Traceback" not in messages, messages
    assert_like(tmp_path / "run", on_cpu / "run")
    return messages


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cards", "more", "used"),
    [
        ({"0": LARGE | {"exclusive": True}}, {}, {"0"}),
        ({"0": {"free": 10**8}, "1": LARGE}, {}, {"1"}),
        ({"0": {"free": 10**9}, "1": LARGE}, {}, {"1"}),
        ({"MIG-1": LARGE, "MIG-2": LARGE}, {"MIG": "1", "CUDA_VISIBLE_DEVICES": "MIG-1,MIG-2"}, {"MIG-1", "MIG-2"}),
        ({"0": LARGE}, {"NO_DASK_CUDA": "1"}, {"0"}),
    ],
    ids=["exclusive", "nearly full", "display", "MIG", "no dask-cuda"],
)
def test_local_workers_take_the_right_cards_and_keep_all_their_cores(on_cpu, tmp_path, cards, more, used):
    if not find_spec("dask_cuda"):
        pytest.skip("needs dask-cuda: install the cuda13 extra")
    messages = swept(on_cpu, tmp_path, machines.machine(tmp_path, cards, **more), "--backend", "cuda", "--workers", 2)
    assert ("without dask-cuda" in messages) == ("NO_DASK_CUDA" in more) and "uses the CPU" not in messages
    assert (results(tmp_path / "run").device == "Emulated GPU").all()
    contexts = machines.contexts(tmp_path)
    assert {label for label, _ in contexts} <= used and {count for _, count in contexts} == {cores()}


@pytest.mark.slow
def test_the_cpu_backend_runs_beside_mig(on_cpu, tmp_path):
    swept(on_cpu, tmp_path, machines.machine(tmp_path, {"0": LARGE}, MIG="1"), "--backend", "cpu")
    assert not machines.contexts(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("card", [LARGE | {"exclusive": True}, {"free": 10**8}, {"free": 401_000_000}])
def test_workers_of_a_cluster_that_get_no_context_or_no_room_use_the_cpu(on_cpu, tmp_path, card):
    env = machines.machine(tmp_path, {"0": card})
    with scheduler() as address, ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(worker(address, env=env))
        swept(on_cpu, tmp_path, {}, "--backend", "cuda", "--scheduler", address)
    assert len(machines.contexts(tmp_path)) <= (1 if card.get("exclusive") else 2)


@pytest.mark.slow
def test_a_worker_that_dask_pauses_goes_on(on_cpu, tmp_path):
    settings = {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "0.02"}
    with scheduler() as address, worker(address, "--memory-limit", "8GB", env=settings):
        assert "Dask paused the worker" in swept(on_cpu, tmp_path, {}, "--scheduler", address)


@pytest.mark.slow
@pytest.mark.parametrize("number", [524, 37], ids=["DVS", "ENOLCK"])
def test_a_disk_that_refuses_locks(on_cpu, tmp_path, number):
    source = f"#include <errno.h>\nint flock(int file, int how) {{ return errno = {number}, -1; }}"
    env = {"LD_PRELOAD": machines.library(tmp_path, "refuse.so", source)}
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("HDF5_USE_FILE_LOCKING")
        if number == 524:
            swept(on_cpu, tmp_path, env)
            return
        # Here HDF5 is in use before gpuargo can tell it anything.
        script = "import netCDF4; netCDF4.Dataset('x', 'w', memory=99).close(); import gpuargo; "
        script += f"gpuargo.run('{on_cpu}/job.toml', 'run').map('again.nc')"
        with started("-c", script, command=[sys.executable], env=env, cwd=tmp_path) as process:
            assert process.wait(300) == 0, process.stderr.read()
    assert_like(tmp_path / "run", on_cpu / "run")


def test_files_that_nfs_does_not_show_yet_are_waited_for(on_cpu, tmp_path, client, monkeypatch):
    """Each record and chunk appears a second after its task has ended."""
    run = shutil.copytree(on_cpu / "run", tmp_path / "run", ignore=shutil.ignore_patterns("map.nc", "sums", "regions"))
    write = folders.Folder.write
    hidden = []

    def lagging(folder, name, data, durable=True):
        if "maps/" in name and "weights" not in name or folder.name == "regions":
            hidden.append(name)
            client.loop.add_callback(client.loop.call_later, 1.0, write, folder, name, data)
        else:
            write(folder, name, data, durable)

    monkeypatch.setattr(folders.Folder, "write", lagging)
    began = time.monotonic()
    assert gpuargo.run(on_cpu / "job.toml", run, client).results.converged.all()
    assert len(hidden) == 4 and time.monotonic() - began > 2
    assert_like(run, on_cpu / "run")


def cards(*specs):
    return [
        gpus.Card(str(k), free_bytes=int(gigabytes * 1e9), cores=speed) for k, (gigabytes, speed) in enumerate(specs)
    ]


@pytest.mark.parametrize(
    ("specs", "expected"),
    [
        ([(80, 50), (80, 50)], [16, 16]),
        ([(8, 50), (8, 50)], [5, 5]),
        ([(1, 50), (1, 50)], [1, 1]),
        ([(80, 60), (80, 20)], [24, 8]),
        ([(4, 2), (80, 50)], [0, 32]),
    ],
)
def test_cores_share_the_cards_by_their_memory_and_speed(specs, expected):
    labels = [card.label for card in gpus.assigned(cards(*specs), 32)]
    assert [labels.count("0"), labels.count("1")] == expected


@pytest.mark.parametrize(
    ("card", "wins"),
    [
        (gpus.Card(free_bytes=80 * 10**9, cores=20), False),
        (gpus.Card(free_bytes=80 * 10**9, cores=100), True),
        (gpus.Card(free_bytes=80 * 10**9, cores=100, exclusive=True), False),
        (gpus.Card(free_bytes=6 * 10**9, cores=100), False),
    ],
)
def test_auto_counts_the_workers_that_a_card_can_feed(monkeypatch, card, wins):
    monkeypatch.setattr(gpus, "survey", lambda _: [card])
    assert bool(gpus.chosen("auto", Workload(host_share=0.2), 32, 32)) == wins


def test_auto_times_the_job_in_hand(on_cpu, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(gpus, "survey", lambda workload: asked.append(workload) or [gpus.Card(problem="none")])
    monkeypatch.setenv("GPUARGO_THREADS", "1")
    gpuargo.run(on_cpu / "job.toml", tmp_path / "run").map(pressures=[100], grid_degrees=4)
    of_job, of_map = asked
    assert (of_job.n_variables, of_job.block, len(of_job.components), of_job.n_tiles) == (1, (64, 0), 11, 1)
    assert of_map.gradients == 0 and of_map.tile[0] == 2 and os.path.exists(tmp_path / "run/map.nc")
