"""Holding a number of jobs in SLURM or PBS. dask-jobqueue writes their scripts.

Its own clusters count processes where we count jobs, cancel jobs that wait long in the queue, and do not replace a
job of several processes. So the queue itself is asked which jobs are still there.
"""

import re
import shlex
import subprocess
import tempfile
import time
import uuid
from typing import Any

from gpuargo.backends.cuda.device import SHARING
from gpuargo.errors import InputError, RunError, log
from gpuargo.sweep.job import Cluster

POLL_SECONDS = 20.0  # Administrators ask that the queue be left in peace. With no worker at all, it is asked sooner.
IDLE_POLL_SECONDS = 3.0
COMMAND_SECONDS = 120.0
FRUITLESS_ROUNDS = 3  # So many times the jobs may end, or be refused, with no worker seen, before we give up.
PBS_GONE = (35, 153)  # qstat's statuses for a job that has finished, and for one that it does not know
WORKER_ENVIRONMENT = {
    "PYTHONSAFEPATH": "1",  # The job may start in a checkout, whose source has no compiled kernels.
    "HDF5_USE_FILE_LOCKING": "FALSE",
    "DASK_DISTRIBUTED__WORKER__USE_FILE_LOCKING": "False",
    "DASK_DISTRIBUTED__DIAGNOSTICS__NVML": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",  # Dask holds none of our memory, so a pause would never end.
}


def job_script(spec: Cluster, scheduler: str, job_name: str, worker_name: str) -> str:
    """A job runs a worker on each of its cores. With a GPU, they share it."""
    try:
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob
    except ImportError:
        raise InputError(f"cluster.kind = {spec.kind!r} needs dask-jobqueue; install gpuargo's cluster extra") from None
    environment = WORKER_ENVIRONMENT | ({SHARING: str(spec.cores)} if spec.gpu else {}) | spec.environment
    prologue = [f"module load {shlex.quote(module)}" for module in spec.modules]
    prologue += [f"export {name}={shlex.quote(value)}" for name, value in environment.items()]
    options: dict[str, Any] = {
        "name": worker_name,
        "cores": spec.cores,
        "processes": spec.cores,
        "memory": spec.memory,
        "walltime": spec.walltime,
        "queue": spec.queue,
        "account": spec.account,
        "job_name": job_name,
        "job_script_prologue": prologue,
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }
    # Listening on a network is the user's choice, made by naming one.
    options["worker_extra_args"] += ["--interface", spec.interface] if spec.interface else ["--host", "127.0.0.1"]
    if spec.kind == "slurm":
        directives = [*spec.directives, "--gres=gpu:1"] if spec.gpu else list(spec.directives)
        return SLURMJob(scheduler, job_cpu=spec.cores, job_extra_directives=directives, **options).job_script()
    memory = spec.memory.replace(" ", "").replace("i", "")
    resources = f"select=1:ncpus={spec.cores}:mem={memory}" + (":ngpus=1" if spec.gpu else "")
    return PBSJob(
        scheduler, resource_spec=resources, job_extra_directives=list(spec.directives), **options
    ).job_script()


def _call(*command: str) -> subprocess.CompletedProcess:
    """In a session of its own, so that Ctrl-C cannot cut a submission off from its job's number."""
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=COMMAND_SECONDS, start_new_session=True)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


class BatchJobs:
    def __init__(self, spec: Cluster, count: int, scheduler: str) -> None:
        self._spec = spec
        self._count = count
        self._scheduler = scheduler
        self._name = f"gpuargo-{uuid.uuid4().hex[:6]}"  # PBS allows 15 characters.
        self._held: list[str] = []
        self._submitted = 0
        self._fruitless = 0
        self._asked = -POLL_SECONDS

    def _submit(self) -> None:
        command = "sbatch" if self._spec.kind == "slurm" else "qsub"
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as script:
            script.write(job_script(self._spec, self._scheduler, self._name, f"{self._name}-{self._submitted}"))
            script.flush()
            done = _call(command, script.name)
        number = re.search(r"\d\S*", done.stdout.strip().rpartition("\n")[2])
        if done.returncode == 0 and number:
            self._held.append(number[0].partition(";")[0])
            self._submitted += 1
            return
        if not self._submitted:
            raise RunError(f"{command} refused the job: {done.stderr.strip()}")
        log.warning("%s refused a job, and will be asked again: %s", command, done.stderr.strip())

    def _is_in_pbs(self, job: str) -> bool:
        done = _call("qstat", "-f", job)
        return done.returncode not in PBS_GONE and not re.search(r"job_state = [CEFX]", done.stdout)

    def _remaining(self) -> list[str]:
        """Jobs that wait count as much as those that run. If the queue does not answer, all are taken to remain."""
        if self._spec.kind == "pbs":
            return list(filter(self._is_in_pbs, self._held))
        done = _call("squeue", "--noheader", "--all", "--format=%i %t", f"--name={self._name}")
        if done.returncode:
            return self._held
        return [job for job, state in re.findall(r"(?m)^(\d+) (\w+)$", done.stdout) if state != "CG"]

    def tend(self, any_worker: bool) -> None:
        """Replace the jobs that have ended."""
        self._fruitless = 0 if any_worker else self._fruitless
        if time.monotonic() - self._asked < (POLL_SECONDS if any_worker else IDLE_POLL_SECONDS):
            return
        remaining = self._remaining() if self._submitted else []
        self._fruitless += len(set(self._held) - set(remaining))
        self._held = remaining
        if self._fruitless >= FRUITLESS_ROUNDS * self._count:
            raise RunError(
                f"{self._fruitless} batch jobs ended before any worker reached the driver. See their output files, "
                "and set cluster.interface to a network that the nodes share"
            )
        for _ in range(self._count - len(self._held)):
            self._submit()
        self._asked = time.monotonic()

    def cancel(self) -> None:
        if self._held:
            _call("scancel" if self._spec.kind == "slurm" else "qdel", *self._held)
        if self._spec.kind == "slurm":  # This also finds a job whose submission was interrupted.
            _call("scancel", f"--name={self._name}")
