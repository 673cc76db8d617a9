"""Feeding tasks to Dask a few at a time, and telling a task's failure from the cluster's."""

import queue
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any

from gpuargo import __version__
from gpuargo.errors import InputError, RunError
from gpuargo.resources import cores, limits

IN_FLIGHT_PER_SLOT = 3
POLL_SECONDS = 1.0
FETCH_SECONDS = 30.0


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
    module, name = function.split(":")
    with limits(share if isinstance(share, int) else max(1, cores() // share.get(worker.ip, cores()))):
        return getattr(import_module(module), name)(*arguments)


class _Census:
    """How many tasks each host runs at once, asked of the scheduler now and then."""

    def __init__(self, workers: Any) -> None:
        self._workers, self._asked, self._seen = workers, -POLL_SECONDS, time.monotonic()
        self.slots: Counter[str] = Counter()

    def refresh(self) -> None:
        if (now := time.monotonic()) - self._asked < POLL_SECONDS:
            return
        try:
            found = self._workers.client.nthreads()
        except Exception as error:
            raise RunError(f"the Dask scheduler is gone ({error})") from None
        self._asked, self.slots = now, Counter()
        for address, count in found.items():
            self.slots[address.partition("://")[2].rpartition(":")[0].strip("[]")] += count
        if found:
            self._seen = now
        elif now - self._seen > self._workers.wait_seconds:
            raise RunError(f"there has been no worker for {self._workers.wait_seconds:g} s (cluster.wait_seconds)")


def dispatch(
    workers: Any,
    function: str,
    tasks: Sequence[Any],
    arguments: Callable[[Any], tuple],
    idle: Callable[[], None] = lambda: None,
) -> Iterator[tuple[Any, Any]]:
    """Yields each task with its result, or with None if it kills every worker that runs it.

    Dask blames a dead worker on all the tasks that it held. So the accused run again at the end, one at a time.
    """
    from distributed import KilledWorker

    waiting, accused, census = deque(tasks), deque[Any](), _Census(workers)
    finished: queue.SimpleQueue = queue.SimpleQueue()
    flying: dict[Any, tuple[Any, bool]] = {}
    prefix, count = f"region-{uuid.uuid4().hex[:8]}", 0

    def submit(task: Any, alone: bool) -> None:
        nonlocal count
        share, count = workers.threads or dict(census.slots), count + 1
        options = {"key": (prefix, count), "priority": -count}
        future = workers.client.submit(on_worker, __version__, function, share, *arguments(task), **options)
        flying[future] = task, alone
        future.add_done_callback(finished.put)

    while waiting or accused or flying:
        census.refresh()
        while waiting and len(flying) < IN_FLIGHT_PER_SLOT * census.slots.total():
            submit(waiting.popleft(), False)
        if accused and not waiting and not flying:
            submit(accused.popleft(), True)
        idle()
        try:
            future = finished.get(timeout=POLL_SECONDS)
        except queue.Empty:
            continue
        try:
            result = future.result(timeout=FETCH_SECONDS)
        except KilledWorker:
            result = None
        except (InputError, RunError, OSError):
            if future.status == "error":
                raise
            future.add_done_callback(finished.put)  # Its worker died holding the reply, so Dask runs it again.
            continue
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise RunError(f"a task failed ({problem}); do the workers have this gpuargo?") from error
        task, alone = flying.pop(future)
        future.release()
        if result is None and not alone:
            accused.append(task)
        else:
            yield task, result
