"""Feeding tasks to Dask a few at a time, and telling a task's failure from the cluster's."""

import errno
import os
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

from gpuargo import __version__
from gpuargo.backends.cuda.device import SHARING
from gpuargo.errors import DeviceError, InputError, RunError, log
from gpuargo.resources import cores, limits

IN_FLIGHT_PER_SLOT = 12  # Dask holds all but two of them at the scheduler, for whichever worker is free.
ROUND_SECONDS = 0.3
POLL_SECONDS = 1.0
PAUSE_POLL_SECONDS = 5.0
FETCH_SECONDS = 30.0
IO_PAUSES_SECONDS = (0.5, 5.0)  # before the second and third tries; a file server often answers again by then
MOST_SICK_IN_A_ROW = 1000  # workers, with no task finished between; then replacing them will not help
T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    client: Any
    wait_seconds: float
    threads: int | None = None  # for each task; otherwise a host's cores are shared among its tasks
    backend: str | None = None  # what `auto` means for these workers, if the driver knows
    tend: Callable[[bool], None] | None = None  # Replaces ended workers, given whether any is connected.


@dataclass(frozen=True)
class Sick:
    """A task's reply when its worker's device has failed. It has committed nothing."""

    address: str
    reason: str


def retrying(work: Callable[[], T]) -> T:
    """Tries again after an I/O error, unless the disk is full."""
    for pause in IO_PAUSES_SECONDS:
        try:
            return work()
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            time.sleep(pause)
    return work()


def on_worker(version: str, function: str, share: int | dict[str, int], *arguments: Any) -> Any:
    """Every release keeps this name and its first argument, so that any two can find out that they differ."""
    from distributed import get_worker

    import gpuargo

    worker = get_worker()
    if version != gpuargo.__version__:
        raise RunError(
            f"the worker at {worker.address} has gpuargo {gpuargo.__version__} and the driver has {version}; "
            "install the same version on both"
        )
    os.environ.setdefault(SHARING, "1")  # which tells `choice.resolve` that there are other workers
    module, name = function.split(":")
    if not isinstance(share, int):
        share = max(1, cores() // share.get(worker.ip, cores()))
    if not hasattr(worker, "gpuargo_sickness"):
        try:
            with limits(share):
                return retrying(partial(getattr(import_module(module), name), *arguments))
        except DeviceError as error:
            worker.gpuargo_sickness = str(error)
    return Sick(worker.address, worker.gpuargo_sickness)


def _end_worker(dask_worker: Any) -> None:
    dask_worker.loop.call_later(0.1, dask_worker.close)  # once it has answered


def _allow_pause(fraction: float | bool, dask_worker: Any) -> float | bool:
    """Sets the share of its memory at which Dask pauses the worker, and returns the old one."""
    from distributed import Status

    manager = dask_worker.memory_manager
    before, manager.memory_pause_fraction = manager.memory_pause_fraction, fraction
    if fraction is False and dask_worker.status == Status.paused:
        dask_worker.status = Status.running
    return before


class _Unpauser:
    """Dask pauses a worker until it has spilled results. Ours hold none, so that would be for ever."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._asked = time.monotonic()
        self._fractions: dict[str, float] = {}

    def tend(self) -> None:
        if time.monotonic() - self._asked < PAUSE_POLL_SECONDS:
            return
        self._asked = time.monotonic()
        with suppress(OSError, KeyError):  # A worker may go at any time.
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
            for address in (address for address, worker in workers.items() if worker["status"] == "paused"):
                log.warning("Dask paused the worker at %s, which is short of memory; it is told to go on", address)
                self._fractions |= self._client.run(_allow_pause, False, workers=[address])

    def restore(self) -> None:
        for address, fraction in self._fractions.items():
            with suppress(Exception):
                self._client.run(_allow_pause, fraction, workers=[address])


class _Census:
    """How many tasks each host runs at once, asked of the scheduler now and then."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._asked = -POLL_SECONDS
        self._seen = time.monotonic()
        self._retired: dict[str, str] = {}
        self.sick_in_a_row = 0
        self.slots: Counter[str] = Counter()

    def retire(self, sick: Sick) -> None:
        if sick.address not in self._retired:
            log.warning("the worker at %s is ended, and its regions go to others: %s", sick.address, sick.reason)
            self._retired[sick.address] = sick.reason
            self.sick_in_a_row += 1
            client = self._workers.client
            # Dask will not retire a worker whose replies have nowhere else to go, as the last one's have not.
            if not client.retire_workers([sick.address], close_workers=True):
                with suppress(OSError, KeyError):
                    client.run(_end_worker, workers=[sick.address])
            self._asked = -POLL_SECONDS

    def refresh(self) -> None:
        """Count the workers again, and raise if there has been none for too long."""
        now = time.monotonic()
        if now - self._asked < POLL_SECONDS:
            return
        try:
            threads = self._workers.client.nthreads()
        except Exception as error:
            raise RunError(f"the Dask scheduler is gone ({error})") from None
        self._asked = now
        self.slots = Counter()
        for address in threads.keys() - self._retired.keys():
            host = address.partition("://")[2].rpartition(":")[0].strip("[]")
            self.slots[host] += threads[address]
        if self._workers.tend:
            self._workers.tend(bool(self.slots))
        if self.slots:
            self._seen = now
        elif self._retired and (not self._workers.tend or self.sick_in_a_row > MOST_SICK_IN_A_ROW):
            raise DeviceError(f"no worker with a sound GPU is left: {[*self._retired.values()][-1]}")
        elif now - self._seen > self._workers.wait_seconds:
            raise RunError(f"there has been no worker for {self._workers.wait_seconds:g} s (cluster.wait_seconds)")


def _fetch(client: Any, futures: list) -> dict[Any, Any]:
    """Their results, with None where the worker died. One that is left out will be run again by Dask."""
    from distributed import KilledWorker

    results = {}
    good = [future for future in futures if future.status == "finished"]
    if good:
        with suppress(Exception):  # Whatever went wrong shows again below, for the task that it belongs to.
            results = dict(zip(good, client.sync(client.gather, good, callback_timeout=FETCH_SECONDS)))
    for future in (future for future in futures if future not in results and future.done()):
        try:
            results[future] = future.result(timeout=FETCH_SECONDS)
        except KilledWorker:
            results[future] = None
        except (InputError, RunError, OSError):
            if future.status == "error":  # Otherwise its worker died holding the reply.
                raise
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise RunError(f"a task failed ({problem}); do the workers have this gpuargo?") from error
    return results


def dispatch(
    workers: Workers,
    function: str,
    tasks: Sequence[Any],
    arguments: Callable[[Any], tuple],
    idle: Callable[[], None] = lambda: None,
) -> Iterator[tuple[Any, Any]]:
    """Yields each task with its result, or with None if it kills every worker that runs it.

    Tasks go out and results come back in rounds, since a message costs Dask far more than the tasks in it.
    Dask blames a dead worker on all the tasks that it held. So the accused run again at the end, one at a time.
    """
    waiting = deque(tasks)
    accused: deque[Any] = deque()
    census = _Census(workers)
    unpauser = _Unpauser(workers.client)
    flying: dict[Any, tuple[Any, bool]] = {}  # each future's task, and whether it runs alone
    prefix = f"region-{uuid.uuid4().hex[:8]}"
    count = 0

    def submit(batch: list, alone: bool) -> None:
        nonlocal count
        share = workers.threads or dict(census.slots)
        keys = [(prefix, count + k) for k in range(len(batch))]
        columns = zip(*((__version__, function, share, *arguments(task)) for task in batch))
        futures = workers.client.map(on_worker, *columns, key=keys, priority=-count, pure=False)
        flying.update((future, (task, alone)) for future, task in zip(futures, batch))
        count += len(batch)

    try:
        while waiting or accused or flying:
            census.refresh()
            unpauser.tend()
            room = min(len(waiting), IN_FLIGHT_PER_SLOT * census.slots.total() - len(flying))
            if room > 0:
                submit([waiting.popleft() for _ in range(room)], alone=False)
            if accused and not waiting and not flying:
                submit([accused.popleft()], alone=True)
            idle()
            time.sleep(ROUND_SECONDS)
            for future, result in _fetch(workers.client, [future for future in flying if future.done()]).items():
                task, alone = flying.pop(future)
                future.release()
                if isinstance(result, Sick):
                    waiting.appendleft(task)
                    census.retire(result)
                elif result is None and not alone:
                    accused.append(task)
                else:
                    census.sick_in_a_row = 0
                    yield task, result
    finally:
        unpauser.restore()
        for future in flying:  # A caller's own cluster outlives the sweep, and must not go on with them.
            future.release()
