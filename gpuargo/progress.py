"""Progress on standard error: a bar in a terminal, and an occasional line in a log file."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

T = TypeVar("T")
LOG_SECONDS = 20.0


@contextmanager
def progress(label: str, total: int, work: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each finished item's share of `work`, from which the time left is judged."""
    whole = work or total
    began = time.monotonic()
    count = 0
    done = 0.0
    bar = None
    task = None
    logged = began
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress

        columns = label, BarColumn(), "{task.description}"
        bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        task = bar.add_task(f"0/{total:,}", total=whole)
        bar.start()

    def advance(amount: float) -> None:
        nonlocal count, done, logged
        count += 1
        done += amount
        now = time.monotonic()
        left = timedelta(seconds=round((now - began) * max(whole - done, 0) / max(done, 1e-9)))
        text = f"{count:,}/{total:,}, {left} left"
        if bar is not None and task is not None:
            bar.update(task, completed=done, description=text)
        elif now - logged > (LOG_SECONDS if count > 1 else 1):
            print(f"{label} {text}", file=sys.stderr, flush=True)
            logged = now

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def track(items: Sequence[T], label: str) -> Iterator[T]:
    with progress(label, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
