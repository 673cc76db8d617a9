"""Threads, time and memory: how much of each the numerical code may use."""

import ctypes
import os
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from gpuargo.errors import InputError

M_TRIM_THRESHOLD = -1  # of glibc's mallopt
M_TOP_PAD = -2
M_MMAP_THRESHOLD = -3
_threads: ContextVar[int | None] = ContextVar("threads", default=None)
_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)
A = TypeVar("A")
B = TypeVar("B")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """This task's share of the cores, capped by GPUARGO_THREADS."""
    share = _threads.get() or cores()
    cap = os.environ.get("GPUARGO_THREADS", "").strip()
    if cap and (not cap.isdecimal() or int(cap) < 1):
        raise InputError(f"GPUARGO_THREADS is {cap!r}; set it to a whole number of 1 or more, or unset it")
    return min(share, int(cap)) if cap else share


@contextmanager
def limits(threads: int | None = None, seconds: float | None = None) -> Iterator[None]:
    share = _threads.set(threads)
    deadline = _deadline.set(None if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _threads.reset(share)
        _deadline.reset(deadline)


def defer_cupy() -> None:
    """In a process of our own, hide CuPy until the CUDA backend asks for it.

    Zarr and Dask import it wherever it is installed, at a cost of 200 MB, and we give them only NumPy arrays.
    """
    sys.modules.setdefault("cupy", None)  # type: ignore[arg-type]


@cache
def reuse_freed_memory() -> None:
    """Keep glibc from handing each large array back to the system, which Dask's workers are set to do.

    Faulting the same pages in again took a quarter of a fit's time.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(M_TRIM_THRESHOLD, 128 << 20)
        libc.mallopt(M_TOP_PAD, 64 << 20)  # With less, a thread's heap is handed back as soon as it is empty.


class OutOfTime(Exception):
    """The time given to `limits` has passed."""


def check_deadline() -> None:
    deadline = _deadline.get()
    if deadline is not None and time.monotonic() > deadline:
        raise OutOfTime


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread while any of our threads is inside. Its rounding changes with its thread count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def parallel_map(function: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """`map` over this task's threads, for work that releases the GIL."""
    work = list(items)
    deadline = _deadline.get()

    def checked(item: A) -> B:
        with limits(1):
            _deadline.set(deadline)
            check_deadline()
            return function(item)

    with serial_blas:
        if threads() == 1 or len(work) < 2:
            return [checked(item) for item in work]
        pool = ThreadPoolExecutor(threads())
        try:
            return list(pool.map(checked, work))
        finally:
            pool.shutdown(cancel_futures=True)


def peak_megabytes(pid: int | str = "self") -> float:
    """Of one process alone. getrusage would count the parent's, from before the exec."""
    status = Path(f"/proc/{pid}/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def forget_peak() -> None:
    """Let `peak_megabytes` start again from now, where Linux allows that."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
