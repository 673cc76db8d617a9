"""Getting Dask workers: on local CPUs or GPUs, from a batch system, or from somebody's scheduler or client."""

import asyncio
import logging
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing import resource_tracker
from typing import Any

from gpuargo.backends.workload import Workload
from gpuargo.errors import RunError
from gpuargo.progress import progress
from gpuargo.resources import threads
from gpuargo.sweep import gpus
from gpuargo.sweep.batch import BatchJobs
from gpuargo.sweep.dispatch import Workers, dispatch
from gpuargo.sweep.job import Cluster

QUIET: dict[str, Any] = {
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": logging.CRITICAL,
}
LOOPBACK = QUIET | {"host": "127.0.0.1"}
DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 1,  # The driver gives such a task more tries, alone.
    "distributed.scheduler.work-stealing": False,  # A stolen task may already have started.
    "distributed.worker.profile.enabled": False,
    "distributed.diagnostics.nvml": False,  # Its questions about memory are refused on MIG.
    "distributed.worker.use-file-locking": False,  # Some disks refuse flock.
    "distributed.admin.tick.interval": "500ms",  # These two only feed diagnostics.
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.low-level-log-length": 100,
    # Otherwise Dask retires a nanny for good if its worker happens to be restarting 15 s after a death.
    "distributed.deploy.lost-worker-timeout": "365d",
}
WAIT_SECONDS = {"local": 60.0, "theirs": 600.0, "batch": 3600.0}  # with no worker, unless the job says otherwise


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started in here inherit the mask, and leave Ctrl-C to the driver."""
    resource_tracker.ensure_running()  # Its own start would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A new process would run the user's script again, and with it the sweep, unless that guards its body."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {key: main[key] for key in ("__file__", "__spec__") if key in main}
    main.pop("__file__", None)
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(saved)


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


@dataclass
class Pool:
    """Workers that start when they are first needed, and serve every later step until it is closed."""

    spec: Cluster
    backend: str
    count: int | None = None  # of local workers or batch jobs, in place of the job's
    theirs: Any = None  # a scheduler's address, or a Dask client
    _stack: ExitStack = field(default_factory=ExitStack)
    _workers: Workers | None = None
    _workload: Workload | None = None

    @property
    def is_local(self) -> bool:
        return self.theirs is None and self.spec.kind == "local"

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._workers = None
        self._stack.close()

    def expect(self, workload: Workload) -> None:
        """Until it knows of numerical work, its own workers only read, and use no GPU."""
        if self._workload is None and self.is_local and self.backend in ("auto", "cuda"):
            self._workload = workload
            if self.backend == "cuda" or gpus.has_driver():
                self.close()

    def _client(self, target: Any) -> Any:
        from distributed import Client

        try:
            client = Client(target, timeout=min(30, self.spec.wait_seconds or 30), set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"cannot reach the Dask scheduler at {target}: {error}") from None
        self._stack.callback(client.close, timeout=5)
        return client

    def _local(self, tasks: int) -> Workers:
        from distributed import LocalCluster

        count = min(self.count or self.spec.workers or threads(), tasks)
        cards = []
        if self._workload and self.backend in ("auto", "cuda"):
            cards = gpus.chosen(self.backend, self._workload, count, threads())
        self._stack.enter_context(_main_hidden())
        with _interrupts_held():
            if cards:
                count = len(cards)
                cluster = gpus.cuda_cluster(cards, LOOPBACK)
            else:
                cluster = LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=0, **LOOPBACK)
            self._stack.callback(_close_local, cluster)
        backend = "cuda" if cards else "cpu" if self.backend == "auto" else self.backend
        wait = self.spec.wait_seconds or WAIT_SECONDS["local"]
        return Workers(self._client(cluster), wait, max(1, threads() // count), backend)

    def _batch(self) -> Workers:
        import dask
        from distributed import LocalCluster

        network = QUIET | {"interface": self.spec.interface, "host": None} if self.spec.interface else LOOPBACK
        if dask.config.get("distributed.comm.require-encryption"):
            network = network | {"protocol": "tls://"}
        cluster = LocalCluster(n_workers=0, **network)
        self._stack.callback(_close_local, cluster)
        client = self._client(cluster)
        jobs = BatchJobs(self.spec, self.count or self.spec.workers or 1, cluster.scheduler_address)
        self._stack.callback(jobs.cancel)
        return Workers(client, self.spec.wait_seconds or WAIT_SECONDS["batch"], threads=1, tend=jobs.tend)

    def _connect(self, tasks: int) -> Workers:
        import dask
        import distributed

        wait = self.spec.wait_seconds or WAIT_SECONDS["theirs"]
        if isinstance(self.theirs, distributed.Client):
            return Workers(self.theirs, wait)
        logger = logging.getLogger("distributed")
        self._stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        self._stack.enter_context(dask.config.set(DASK_SETTINGS))
        if self.theirs is not None:
            return Workers(self._client(self.theirs), wait)
        return self._local(tasks) if self.is_local else self._batch()

    def workers(self, tasks: int) -> Workers:
        """No more local workers start than there are tasks, so that each has more threads."""
        self._workers = self._workers or self._connect(tasks)
        return self._workers

    def run(self, function: Callable, tasks: Sequence[tuple], label: str) -> list:
        """A module's function on each tuple of arguments, with the results in order."""
        results = {}
        name = f"{function.__module__}:{function.__name__}"
        with progress(label, len(tasks)) as advance:
            for number, result in dispatch(self.workers(sys.maxsize), name, range(len(tasks)), tasks.__getitem__):
                if result is None:
                    raise RunError(f"{label.lower()} kills its worker each time, perhaps for lack of memory")
                results[number] = result
                advance(1)
        return [results[number] for number in range(len(tasks))]
