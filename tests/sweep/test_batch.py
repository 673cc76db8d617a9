"""A real SLURM, and a strict stand-in for PBS."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import pbs
from support.cases import WITH_SUPPORT
from support.runs import records, results, scattered, started, wait_for, write_job
from support.warm import cli

# More than four workers finish before a job can be cancelled, and too far apart for anchors.
CENTRES = [[-30 + row, -20 + column] for row in range(-3, 4) for column in range(-3, 4)]
CLUSTER = "[cluster]\nkind = '{}'\nworkers = 2\ncores = 2\nmemory = '4GB'\n"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def with_slurm(real):
    if not shutil.which("slurmctld") or os.geteuid():
        pytest.skip("needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2")
    if subprocess.run(["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "true"]).returncode:
        pytest.skip("needs the right to make namespaces")
    return real / "tools/with-slurm"


def long_job(folder, extra):
    return write_job(folder, CENTRES, extra=extra, table=scattered(300, 25, degrees=3.5))


@pytest.mark.parametrize("scene", ["cancelled", "queued", "scripted"])
def test_real_slurm(with_slurm, tmp_path, scene):
    extra = CLUSTER.format("slurm") + "directives = ['--begin=now+30']" * (scene == "queued")
    job = (long_job if scene == "cancelled" else write_job)(tmp_path, extra=extra)
    if scene == "scripted":  # It is submitted from a checkout, whose source is not built.
        (tmp_path / "gpuargo").mkdir()
        (tmp_path / "gpuargo/__init__.py").write_text("raise ImportError('the unbuilt source')")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = [with_slurm, sys.executable, "-P", "-m", "support.slurm", scene, job, tmp_path / "run"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | WITH_SUPPORT | {"PATH": path}, check=True, timeout=400)
    assert (results(tmp_path / "run").status == "done").all()


def test_pbs_jobs_are_held_replaced_and_removed(tmp_path):
    job = long_job(tmp_path, CLUSTER.format("pbs"))
    with started("sweep", job, "--out", tmp_path / "run", env=pbs.install(tmp_path)) as driver:
        wait_for(lambda: records(tmp_path / "run"))
        first = pbs.running(tmp_path)
        for pid in first.values():
            os.killpg(pid, signal.SIGKILL)
        assert driver.wait(240) == 0, driver.stderr.read()
    assert len(first) == 2 and len(list(tmp_path.glob("*.pid"))) == 4
    wait_for(lambda: not pbs.running(tmp_path), 30)
    assert (results(tmp_path / "run").status == "done").all()


def test_a_job_that_the_queue_refuses_stops_the_sweep(tmp_path):
    job = write_job(tmp_path, extra=CLUSTER.format("pbs") + "directives = ['-z nonsense']")
    done = cli("sweep", job, "--out", tmp_path / "run", env=pbs.install(tmp_path), status=1)
    assert "qsub refused the job: qsub: illegal -z value" in done.stderr
