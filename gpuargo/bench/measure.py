"""Timing and memory, and the table that the suites print."""

import json
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.backends.cpu import instruction_set
from gpuargo.display import text_table
from gpuargo.errors import RunError
from gpuargo.resources import peak_megabytes, threads


@dataclass(frozen=True)
class Request:
    inputs: list[str]
    size: float
    plot: Path

    def scaled(self, count: int, least: int = 1) -> int:
        return max(least, round(count * self.size))


@dataclass(frozen=True)
class Row:
    measure: str
    value: float
    unit: str = ""
    ratio: float | None = None
    meaning: str = ""

    def beside(self, ratio: float | None, meaning: str) -> "Row":
        """With a ratio to a peer, if that was installed."""
        return replace(self, ratio=ratio, meaning=meaning) if ratio else self


def describe(rows: list[Row]) -> str:
    def number(x: float) -> str:
        return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"

    cells = [[r.measure, number(r.value), r.unit, "" if r.ratio is None else number(r.ratio), r.meaning] for r in rows]
    return text_table(["measure", "value", "", "ratio", ""], cells, (0, 2, 4))


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return f"{names[0] if names else platform.machine()}, {instruction_set()}, {threads()} threads"


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def side_by_side(cases: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median seconds. The cases take turns, so that a noisy moment falls on all of them."""
    times = [[once(work)[0] for work in cases.values()] for _ in range(rounds)]
    return dict(zip(cases, np.median(times, 0).tolist()))


def require(holds: Any, what: str) -> None:
    if not holds:
        raise RunError(f"{what}, so it was not timed")


def in_fresh_process(function: Callable[..., dict], *arguments: Any) -> dict[str, float]:
    """What a function of plain arguments returns, with the peak memory of a process that did nothing else."""
    request = json.dumps([function.__module__, function.__name__, threads(), arguments])
    done = subprocess.run([sys.executable, "-P", "-m", __name__], input=request, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"{function.__name__} failed: {done.stderr.strip().rpartition(chr(10))[2]}")
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    from importlib import import_module

    from gpuargo.resources import defer_cupy, limits, reuse_freed_memory

    defer_cupy()
    reuse_freed_memory()
    module, name, share, given = json.load(sys.stdin)
    with limits(share):
        print(json.dumps(getattr(import_module(module), name)(*given) | {"megabytes": peak_megabytes()}))
