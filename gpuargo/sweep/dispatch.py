"""Feeding tasks to Dask a few at a time, and telling a task's failure from the cluster's."""

import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from gpuargo import __version__
from gpuargo.errors import InputError, RunError
from gpuargo.resources import cores, limits

IN_FLIGHT_PER_SLOT = 12  # Dask holds all but two of them at the scheduler, for whichever worker is free.
ROUND_SECONDS = 0.3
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


def _fetch(client: Any, futures: list) -> dict[Any, Any]:
    """Their results, with None where the worker died. One that is left out will be run again by Dask."""
    from distributed import KilledWorker

    found, good = {}, [future for future in futures if future.status == "finished"]
    with suppress(Exception):  # Whatever went wrong shows again below, for the task that it belongs to.
        found = dict(zip(good, client.sync(client.gather, good, callback_timeout=FETCH_SECONDS))) if good else {}
    for future in (future for future in futures if future not in found and future.done()):
        try:
            found[future] = future.result(timeout=FETCH_SECONDS)
        except KilledWorker:
            found[future] = None
        except (InputError, RunError, OSError):
            if future.status == "error":  # Otherwise its worker died holding the reply.
                raise
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise RunError(f"a task failed ({problem}); do the workers have this gpuargo?") from error
    return found


def dispatch(
    workers: Any,
    function: str,
    tasks: Sequence[Any],
    arguments: Callable[[Any], tuple],
    idle: Callable[[], None] = lambda: None,
) -> Iterator[tuple[Any, Any]]:
    """Yields each task with its result, or with None if it kills every worker that runs it.

    Tasks go out and results come back in rounds, since a message costs Dask far more than the tasks in it.
    Dask blames a dead worker on all the tasks that it held. So the accused run again at the end, one at a time.
    """
    waiting, accused, census = deque(tasks), deque[Any](), _Census(workers)
    flying: dict[Any, tuple[Any, bool]] = {}
    prefix, count = f"region-{uuid.uuid4().hex[:8]}", 0

    def submit(batch: list, alone: bool) -> None:
        nonlocal count
        share, keys = workers.threads or dict(census.slots), [(prefix, count + k) for k in range(len(batch))]
        columns = zip(*((__version__, function, share, *arguments(task)) for task in batch))
        futures = workers.client.map(on_worker, *columns, key=keys, priority=-count, pure=False)
        flying.update((future, (task, alone)) for future, task in zip(futures, batch))
        count += len(batch)

    while waiting or accused or flying:
        census.refresh()
        if (room := min(len(waiting), IN_FLIGHT_PER_SLOT * census.slots.total() - len(flying))) > 0:
            submit([waiting.popleft() for _ in range(room)], False)
        if accused and not waiting and not flying:
            submit([accused.popleft()], True)
        idle()
        time.sleep(ROUND_SECONDS)
        for future, result in _fetch(workers.client, [future for future in flying if future.done()]).items():
            task, alone = flying.pop(future)
            future.release()
            if result is None and not alone:
                accused.append(task)
            else:
                yield task, result
