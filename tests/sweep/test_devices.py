"""Sweeps on emulated GPUs that are shared, too small or failing, and the real dask-cuda's workers."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support.cases import sample
from support.emulator import Emulator, forget_device
from support.runs import results, scheduler, started, wait_for, worker, write_job
from support.warm import cli
from typer import Exit

from gpuargo.backends.cuda.device import SHARING
from gpuargo.bench import checkup
from gpuargo.cli.doctor import doctor
from gpuargo.sweep import gpus
from gpuargo.sweep.cluster import LOOPBACK

CENTRES = [[-30, -20 + k / 10] for k in range(5)]
PRELOAD = "--preload", "support.devices"


@pytest.fixture(scope="module")
def on_cpu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("on_cpu")
    job = write_job(folder, CENTRES, table=sample("m1", 5, 8, degrees=0.5))
    cli("sweep", job, "--out", folder / "run", "--workers", 1)
    return job, results(folder / "run")


def assert_like(run, expected):
    found = results(run)
    assert (found.status == "done").all() and found.converged.all()
    np.testing.assert_allclose(found.loglik, expected.loglik, atol=0.01)
    assert (found.backend == "cuda").all() and (found.device == "Emulated GPU").all()


@pytest.mark.slow
def test_four_workers_share_a_device_and_match_the_cpu(on_cpu, tmp_path):
    job, expected = on_cpu
    with scheduler() as address, ExitStack() as stack:
        for _ in range(4):
            stack.enter_context(worker(address, *PRELOAD, env={SHARING: "4"}))
        cli("sweep", job, "--out", tmp_path / "run", "--scheduler", address, "--backend", "cuda")
    assert_like(tmp_path / "run", expected)


@pytest.mark.slow
def test_a_device_with_no_room_is_survived(on_cpu, tmp_path):
    job, expected = on_cpu
    with scheduler() as address, worker(address, *PRELOAD, env={"DEVICE": "small"}):
        cli("sweep", job, "--out", tmp_path / "run", "--scheduler", address, "--backend", "cuda")
    assert_like(tmp_path / "run", expected)


@pytest.mark.slow
def test_a_device_that_starts_failing_leaves_no_failed_region(on_cpu, tmp_path):
    job, expected = on_cpu
    run = tmp_path / "run"
    (tmp_path / "records").mkdir()
    failing = {"DEVICE": "failing", "RECORDS": str(tmp_path / "records")}
    with scheduler() as address:
        words = "sweep", job, "--out", run, "--scheduler", address, "--backend", "cuda"
        with worker(address, *PRELOAD, env=failing) as sick, started(*words) as driver:
            wait_for(lambda: list(run.glob("regions/[!.]*.json")))
            (tmp_path / "records/begun.json").touch()
            assert driver.wait(120) == 1 and "illegal memory access" in driver.stderr.read()
            sick.wait(60)
        status = json.loads(cli("status", run, "--json").stdout)
        assert status["failed"] == 0 and status["done"] >= 1 and status["pending"] >= 1
        with worker(address, *PRELOAD, env=failing), worker(address, *PRELOAD), ExitStack() as stack:
            stack.enter_context(all_connected(address, 2))
            assert "its regions go to others" in cli(*words).stderr
    assert_like(run, expected)


def all_connected(address, count):
    from distributed import Client

    client = Client(address, set_as_default=False)
    client.wait_for_workers(count, timeout=60)
    return client


FOUR_ON_TWO = """
import os
import dask_cuda
from distributed import Client
from gpuargo.sweep import cluster, gpus

started = gpus.cuda_cluster([gpus.Card(label) for label in "0101"], cluster.LOOPBACK)
assert isinstance(started, dask_cuda.LocalCUDACluster)
with Client(started) as client:
    client.wait_for_workers(4, timeout=120)
    print(*sorted(own[0] for own in client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()))
cluster._close_local(started)
"""


@pytest.mark.slow
def test_the_real_dask_cuda_starts_four_workers_on_two_devices(tmp_path):
    if not find_spec("dask_cuda"):
        pytest.skip("needs dask-cuda: install the cuda13 extra")
    source = Path(__file__).parents[1] / "support/nvml.c"
    subprocess.run(["gcc", "-shared", "-fPIC", source, "-o", tmp_path / "libnvidia-ml.so.1"], check=True)
    environment = os.environ | {"LD_LIBRARY_PATH": str(tmp_path), "CUDA_VISIBLE_DEVICES": "0,1"}
    done = subprocess.run([sys.executable, "-c", FOUR_ON_TWO], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1:] == ["0 0 1 1"], done.stderr[-3000:]


@pytest.mark.slow
def test_the_full_doctor_checks_every_path_and_writes_one_file(monkeypatch, tmp_path):
    """Its sweep runs on a worker in this process, where the emulator is."""
    from distributed import Client

    Emulator().install(monkeypatch)
    monkeypatch.setenv("GPUARGO_CUDA_PATH", "cusolver")
    monkeypatch.setattr(checkup, "SWEEP_PROFILES", 12)
    monkeypatch.setattr(checkup, "SWEEP_LEVELS", 5)
    run = checkup.run
    try:
        with Client(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", set_as_default=False, **LOOPBACK
        ) as client:
            monkeypatch.setattr(checkup, "run", lambda job, out: run(job, out, client))
            doctor(full=True, out=tmp_path / "found.json")
    finally:
        forget_device()
    found = json.loads((tmp_path / "found.json").read_text())
    assert "Emulated GPU" in found["findings"]["GPU"] and len(found["checks"]) >= 19
    assert all(check["passed"] for check in found["checks"])


def test_the_full_doctor_without_a_device_still_writes_its_file(tmp_path):
    if gpus.has_driver():
        pytest.skip("needs a machine without a GPU")
    with pytest.raises(Exit):
        doctor(full=True, out=tmp_path / "found.json")
    assert json.loads((tmp_path / "found.json").read_text())["findings"]["GPU"].startswith("none")
