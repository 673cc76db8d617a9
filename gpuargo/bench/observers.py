"""Stand-ins for the CPU's backends: one times their share of the work, and one counts what a device would be asked."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np

from gpuargo.backends import cpu
from gpuargo.backends.cpu import CpuBackend
from gpuargo.backends.cuda.kriging import portions_in
from gpuargo.backends.engine import HOST, Engine, HostEngine, Portions
from gpuargo.backends.interface import Blocks

DEVICE_BYTES = 5_000_000_000  # a worker's share of a device: 40 GB among eight
LAUNCHES = {"densities": 6, "scores": 11}  # of one evaluation on the `cusolver` path
PAIR_FLOPS = 60  # for one component of a covariance, or one field's correlation
T = TypeVar("T")


@contextmanager
def observed(observer: "Stopwatch | Tally") -> Iterator[None]:
    """The observer takes the place of the CPU's backend and engine, from outside."""
    with (
        patch.object(cpu, "CpuBackend", observer.backend),
        patch.object(HostEngine, "run", lambda _, work: observer.on_engine(work)),
    ):
        yield


class _Forwarded:
    """An object whose methods go through `call(name, method, *arguments)`."""

    def __init__(self, inner: Any, call: Callable) -> None:
        self._inner = inner
        self._call = call

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._inner, name)
        return partial(self._call, name, attribute) if callable(attribute) else attribute


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()  # in the "backend", and of that in each step of the engine

    def _timed(self, name: str, work: Callable[..., T], *arguments: Any, **options: Any) -> T:
        began = time.process_time()
        result = work(*arguments, **options)
        self.seconds[name] += time.process_time() - began  # type: ignore[assignment]
        return result

    def backend(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> Any:
        return _Forwarded(CpuBackend(basis, values, blocks), lambda _, *call: self._timed("backend", *call))

    def on_engine(self, work: Callable[[Engine], T]) -> T:
        return self._timed("backend", work, _Forwarded(HOST, self._timed))


class _Counted(np.ndarray):
    """An array that counts each operation on it for which CuPy would launch a kernel."""

    counts: Counter[str] = Counter()

    @classmethod
    def launch(cls, work: Callable, *arguments: Any, **options: Any) -> Any:
        result = work(*map(_plain, arguments), **{key: _plain(value) for key, value in options.items()})
        cls.counts["launches"] += 1
        if work in (np.matmul, np.tensordot):
            cls.counts["flops"] += 2 * result.size * arguments[0].shape[-1]
        return None if result is None else np.asarray(result).view(cls)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return self.launch(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **options)

    def __getitem__(self, index: Any) -> Any:
        gathers = any(isinstance(part, np.ndarray) for part in (index if isinstance(index, tuple) else [index]))
        return (
            self.launch(np.ndarray.__getitem__, self, index)
            if gathers
            else np.asarray(_plain(self)[index]).view(_Counted)
        )

    def __setitem__(self, index: Any, value: Any) -> None:
        self.launch(np.ndarray.__setitem__, self, index, value)

    def astype(self, *arguments: Any, **options: Any) -> Any:
        return self.launch(np.ndarray.astype, self, *arguments, **options)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, _Counted) else value


def _counted_call(name: str, function: Callable, *arguments: Any, **options: Any) -> Any:
    if name == "empty":
        return function(*arguments, **options).view(_Counted)
    return _Counted.launch(function, *arguments, **options)


class Tally:
    """Launches, waits, bytes to and from the device, and flops. It is its own engine, with a device's portions."""

    def __init__(self) -> None:
        self.counts = _Counted.counts = Counter()
        self.xp = _Forwarded(np, _counted_call)
        self.xp.linalg = _Forwarded(np.linalg, _counted_call)  # type: ignore[attr-defined]

    def put(self, array: np.ndarray) -> np.ndarray:
        self.counts["bytes"] += array.nbytes
        return np.array(array, order="C").view(_Counted)

    def get(self, array: np.ndarray) -> np.ndarray:
        self.counts.update(waits=1, bytes=array.nbytes)
        return np.array(_plain(array))

    def portions(self, *sizes: int) -> Portions:
        return portions_in(DEVICE_BYTES, *sizes)

    def __getattr__(self, name: str) -> Callable:
        def step(*arguments: Any, **options: Any) -> Any:
            self.counts["flops"] += _flops(name, *arguments)
            return _Counted.launch(getattr(HOST, name), *arguments, **options)

        return step

    def backend(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> Any:
        self.counts["bytes"] += basis.nbytes + values.nbytes + blocks.index.nbytes
        rows = values.shape[1] * blocks.size

        def evaluate(name: str, method: Callable, plans: Any, per_block: bool, *more: Any) -> Any:
            plan = plans if name == "scores" else plans[0]
            passes = 1 if name == "densities" else 4  # A gradient goes over all pairs both ways, and solves back.
            flops = passes * len(blocks) * (rows**3 / 3 + PAIR_FLOPS * len(plan.layout.components) * blocks.size**2 / 2)
            sent = plan.coefficients.nbytes
            if name == "scores":
                sent += plan.coefficients.nbytes * (len(blocks) if per_block else 1)
            launches = LAUNCHES[name] - 1 if per_block else LAUNCHES[name]  # The last one sums the blocks.
            self.counts.update(launches=launches, waits=1, bytes=sent, flops=int(flops))
            return method(plans, per_block, *more)

        return _Forwarded(CpuBackend(basis, values, blocks), evaluate)

    def on_engine(self, work: Callable[[Engine], T]) -> T:
        return work(self)  # type: ignore[arg-type]


def _flops(step: str, *arguments: Any) -> int:
    first = arguments[0]
    if step in ("factor", "inverse"):
        return first.size * first.shape[-1] * (1 if step == "factor" else 6) // 3
    if step == "solve":
        return arguments[1].size * first.shape[-1]
    if step == "mix":
        return 2 * len(arguments[1]) * arguments[-1].size
    if step == "correlations":
        return PAIR_FLOPS * first.shape[2] * arguments[2].size
    return PAIR_FLOPS * len(first) * len(arguments[1]) if step == "waves" else 2 * first.size
