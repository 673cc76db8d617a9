"""What happens to sweeps beside a real SLURM. It runs in that system's namespaces: `slurm.py SCENE JOB RUN`."""

import subprocess
import sys
import time
from pathlib import Path

from support.runs import records, started, wait_for

DRIVER_SCRIPT = Path(__file__).parents[2] / "jobs/slurm.sh"


def queue(*flags):
    """Each job's number, with its state and cores."""
    lines = subprocess.check_output(["squeue", "--noheader", "--format=%i %t %C", *flags], text=True).splitlines()
    time.sleep(0.2)
    return {job: (state, int(cores)) for job, state, cores in map(str.split, lines)}


def cancelled(job, run):
    with started("sweep", job, "--out", run) as driver:
        wait_for(lambda: list(queue().values()) == [("R", 2)] * 2 and records(run))
        first = queue()
        subprocess.run(["scancel", *first], check=True)
        assert driver.wait(240) == 0, driver.stderr.read()
    every = queue("--states=all")
    assert len(every) == 4 and {cores for _, cores in every.values()} == {2}, every


def queued(job, run):
    with started("sweep", job, "--out", run) as driver:
        wait_for(lambda: len(queue()) == 2)
        first = queue()
        time.sleep(25)
        assert queue() == first and {state for state, _ in first.values()} == {"PD"}
        assert driver.wait(240) == 0, driver.stderr.read()
    assert queue("--states=all").keys() == first.keys()


def scripted(job, run):
    subprocess.run(["sbatch", "--wait", f"--export=ALL,JOB={job},RUN={run}", DRIVER_SCRIPT], check=True)
    assert len(queue("--states=all")) == 3


if __name__ == "__main__":
    scene, job, run = sys.argv[1:]
    {"cancelled": cancelled, "queued": queued, "scripted": scripted}[scene](job, Path(run))
    wait_for(lambda: not queue(), 30)
