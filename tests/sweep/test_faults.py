"""Real processes, killed and starved."""

import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from support.cases import WITH_SUPPORT
from support.runs import (
    alive,
    assert_same,
    free_port,
    records,
    results,
    scattered,
    scheduler,
    started,
    wait_for,
    worker,
    write_job,
)
from support.warm import cli, forked

MANY = [[lat / 2, lon / 2] for lat in range(-64, -55) for lon in range(-44, -35)]
ROWS = [[-31, -20], [-30.5, -20], [-30, -20], [-29.5, -20], [-29, -20]]
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    job = write_job(folder, MANY, table=scattered(200, 25, degrees=3))
    cli("sweep", job, "--out", folder / "run")
    return job, folder / "run"


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    folder = tmp_path_factory.mktemp("few")
    cli("sweep", job := write_job(folder, ROWS), "--out", folder / "run", "--workers", 1)
    return job, folder / "run"


def faults(**chosen):
    return WITH_SUPPORT | {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['support.faults']", "FAULTS": json.dumps(chosen)}


def test_the_driver_is_killed_at_twenty_seeded_moments(reference, tmp_path):
    (job, expected), run, random, kept = reference, tmp_path / "run", np.random.default_rng(0), {}
    for moment in range(20):
        with forked("sweep", job, "--out", run, "--workers", 1) as (driver, _):
            if moment < 10:  # while it ingests, plans, first publishes or starts its cluster
                wait_for((run / "run.json").exists)
                time.sleep(random.uniform(0, 0.3 * moment))
            else:
                wait_for(lambda: len(records(run)) > len(kept))  # noqa: B023
                time.sleep(random.uniform(0, 0.1))
            children = psutil.Process(driver.pid).children(recursive=True)
            driver.kill()
            wait_for(lambda: not alive(children))  # noqa: B023
        assert kept.items() <= records(run).items()
        kept |= records(run)
        if (run / "results.zarr").exists():
            assert results(run).sizes["region"] == len(MANY)
    assert 10 <= json.loads(cli("status", run, "--json").stdout)["done"] == len(kept) < len(MANY)
    cli("sweep", job, "--out", run)
    assert kept.items() < records(run).items()
    assert_same(run, expected)


def deaf_to_interrupts(process):
    masks = re.findall(r"Sig(?:Blk|Ign):\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())
    return any(int(mask, 16) >> (signal.SIGINT - 1) & 1 for mask in masks)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_second_driver_is_refused_and_a_signal_stops_the_first(few, tmp_path, number):
    (job, expected), run = few, tmp_path / "run"
    with started("sweep", job, "--out", run, "--workers", 2, env=faults(**{"-30": "hang"})) as driver:
        wait_for(lambda: records(run))
        assert "already running" in cli("sweep", job, "--out", run, status=2).stderr
        children = driver.children(recursive=True)
        assert all(deaf_to_interrupts(child) for child in children)
        (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)  # A terminal signals the whole group.
        message = driver.communicate(timeout=30)[1]
        assert driver.returncode == 1 and "To resume, run: gpuargo sweep" in message and "Traceback" not in message
        wait_for(lambda: not alive(children), 5)
    cli("sweep", job, "--out", run, "--workers", 1)
    assert_same(run, expected)


def test_lost_workers_killers_and_hangs(few, tmp_path):
    job, run = write_job(tmp_path, ROWS, extra="[cluster]\nregion_seconds = 6"), tmp_path / "run"
    chosen = faults(**{"-31": "die once", "-30": "die", "-29": "hang"})
    cli("sweep", job, "--out", run, "--workers", 2, status=1, env=chosen)
    found, before = results(run), records(run)
    assert found.status.values.tolist() == ["done", "done", "failed", "done", "failed"]
    assert "worker died" in found.reason[2].item() and "time limit of 6 s" in found.reason[4].item()
    cli("sweep", job, "--out", run, status=1)
    assert records(run) == before
    cli("sweep", job, "--out", run, "--retry-failed")
    assert sum(item in before.items() for item in records(run).items()) == 3
    assert_same(run, few[1])


def test_a_full_disk_stops_the_run_and_it_resumes(reference, tmp_path):
    (job, expected), disk = reference, tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("needs the right to mount a small tmpfs")
    try:
        with started("sweep", job, "--out", run := disk / "run", "--workers", 1) as driver:
            wait_for(lambda: records(run))
            with (disk / "filler").open("wb", buffering=0) as filler, pytest.raises(OSError):
                while True:
                    filler.write(bytes(4096))
            message = driver.communicate(timeout=60)[1]
        assert driver.returncode == 1 and "the disk is full" in message and "Traceback" not in message
        (disk / "filler").unlink()
        before = records(run)
        cli("sweep", job, "--out", run)
        assert before.items() < records(run).items()
        assert_same(run, expected)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_separate_scheduler_with_a_worker_that_joins_late(reference, tmp_path):
    (job, expected), run = reference, tmp_path / "run"
    with (
        scheduler() as address,
        worker(address) as first,
        started("sweep", job, "--out", run, "--scheduler", address) as driver,
    ):
        wait_for(lambda: records(run))
        first.suspend()  # It holds its tasks, so whatever finishes next is the late worker's.
        count = len(records(run))
        with worker(address):
            wait_for(lambda: len(records(run)) > count + 2)
            first.resume()
            assert driver.wait(120) == 0
    assert_same(run, expected)


def test_unfit_workers_stop_the_run(tmp_path):
    job = write_job(tmp_path, extra="[cluster]\nwait_seconds = 60")
    with scheduler() as address:
        words = "--out", tmp_path / "run", "--scheduler", address
        with worker(address, env=faults(version="0.0.1")):
            assert "has gpuargo 0.0.1" in cli("sweep", job, *words, status=1).stderr
        job = write_job(tmp_path, extra="[cluster]\nwait_seconds = 2")
        assert "no worker for 2 s" in cli("sweep", job, *words, status=1).stderr
    assert not records(tmp_path / "run")


def test_a_store_and_a_run_in_s3(few, tmp_path, monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    (server := ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)).start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{port}", "ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test"}
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    try:
        (bucket := s3fs.S3FileSystem(skip_instance_cache=True)).mkdir("ocean")
        job = write_job(tmp_path, ROWS)
        cli("ingest", tmp_path / "data.parquet", "--out", "s3://ocean/store.zarr")
        job.write_text(job.read_text().replace("data.parquet", "s3://ocean/store.zarr"))
        lease = {"host": "elsewhere", "pid": 1, "token": "", "time": time.time()}
        bucket.pipe("ocean/run/lease.json", json.dumps(lease).encode())
        assert "already running" in cli("sweep", job, "--out", "s3://ocean/run", status=2).stderr
        bucket.pipe("ocean/run/lease.json", json.dumps(lease | {"time": 0}).encode())
        cli("sweep", job, "--out", "s3://ocean/run", "--workers", 1)
        assert "5 done" in cli("status", "s3://ocean/run").stdout
        assert_same("s3://ocean/run", few[1])
    finally:
        server.stop()
