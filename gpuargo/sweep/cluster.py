"""Getting a Dask cluster: local CPUs, local GPUs, a batch system, or somebody's scheduler."""

import asyncio
import logging
import shlex
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, LocalCluster

from gpuargo.errors import InputError, RunError
from gpuargo.likelihood import backends
from gpuargo.resources import threads
from gpuargo.sweep.job import Cluster

LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": logging.CRITICAL,
}
DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 1,  # The driver gives such a task more tries, alone.
    "distributed.scheduler.work-stealing": False,  # A stolen task may already have started.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",  # These two only feed diagnostics.
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.low-level-log-length": 100,
}


@dataclass(frozen=True)
class Workers:
    client: Any
    wait_seconds: float
    threads: int | None = None  # for each task; otherwise a host's cores are shared among its tasks


def batch_cluster(spec: Cluster, **extra: Any) -> Any:
    """A dask-jobqueue cluster that has submitted nothing yet. A GPU job holds one worker and one GPU."""
    try:
        from dask_jobqueue import PBSCluster, SLURMCluster
    except ImportError:
        raise InputError(f"cluster.kind = {spec.kind!r} needs dask-jobqueue; install gpuargo's cluster extra") from None
    prologue = [f"module load {shlex.quote(module)}" for module in spec.modules]
    prologue += [f"export {name}={shlex.quote(value)}" for name, value in spec.environment.items()]
    options: dict[str, Any] = {
        "cores": 1 if spec.gpu else spec.cores,
        "processes": 1 if spec.gpu else spec.cores,
        "memory": spec.memory,
        "walltime": spec.walltime,
        "queue": spec.queue,
        "account": spec.account,
        "interface": spec.interface,
        "job_name": "gpuargo",
        "job_script_prologue": prologue,
        "job_extra_directives": list(spec.directives),
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    if spec.interface is None:  # Listening on a network is the user's choice, made by naming one.
        options["scheduler_options"]["host"] = "127.0.0.1"
    if spec.kind == "slurm":
        options["job_extra_directives"] += ["--gres=gpu:1"] * spec.gpu
        return SLURMCluster(job_cpu=spec.cores, **options, **extra)
    memory = spec.memory.replace(" ", "").replace("i", "")
    return PBSCluster(
        resource_spec=f"select=1:ncpus={spec.cores}:mem={memory}" + ":ngpus=1" * spec.gpu, **options, **extra
    )


def _local_cluster(backend: str, workers: int | None, tasks: int) -> Any:
    if backend != "cuda":
        return LocalCluster(
            n_workers=min(workers or threads(), tasks), threads_per_worker=1, memory_limit=0, **LOOPBACK
        )
    try:
        from dask_cuda import LocalCUDACluster

        return LocalCUDACluster(n_workers=workers, threads_per_worker=1, **LOOPBACK)
    except Exception as error:  # Without a driver, NVML raises a type of its own.
        raise RunError(f"dask-cuda could not start a worker on each GPU: {error}. Run `gpuargo doctor`") from None


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started in here inherit the mask, and leave Ctrl-C to the driver."""
    resource_tracker.ensure_running()  # Its own start would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _close_local(cluster: Any) -> None:
    """Results are committed atomically, so a busy worker is simply ended, with no wait for its task."""

    async def end_workers() -> None:
        nannies = list(cluster.workers.values())
        processes = [nanny.process.process for nanny in nannies if nanny.process]
        closing = asyncio.gather(*(nanny.close() for nanny in nannies), return_exceptions=True)
        await asyncio.sleep(0.05)  # Once a nanny is closing, it starts no new worker.
        for process in filter(None, processes):
            with suppress(ValueError):
                await process.kill()
        await closing

    with suppress(Exception):
        cluster.sync(end_workers, callback_timeout=10)
    with suppress(Exception):
        cluster.close(timeout=10)


@contextmanager
def connect(spec: Cluster, backend: str, tasks: int, workers: int | None, scheduler: str | None) -> Iterator[Workers]:
    workers, each = workers or spec.workers, None
    target: Any
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_SETTINGS))
        if scheduler:
            target, wait = scheduler, 600.0
        elif spec.kind == "local":
            # Otherwise Dask retires a nanny for good if its worker happens to be restarting 15 s after a death.
            stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"}))
            with _interrupts_held():
                target, wait = _local_cluster(backends.resolve(backend), workers, tasks), 60.0
                stack.callback(_close_local, target)
            each = max(1, threads() // max(1, len(target.workers)))
        else:
            target, wait, each = stack.enter_context(batch_cluster(spec)), 3600.0, spec.cores if spec.gpu else 1
            # An adaptive cluster replaces jobs that are pre-empted or run out of time.
            target.adapt(minimum=workers or 1, maximum=workers or 1)
        try:
            client = Client(target, timeout=min(30, spec.wait_seconds or 30), set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        stack.callback(client.close, timeout=5)
        yield Workers(client, spec.wait_seconds or wait, each)
