"""The choice among the three backends."""

import logging
import os
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np

from gpuargo.backends.engine import Engine, HostEngine
from gpuargo.backends.interface import Backend, Blocks
from gpuargo.backends.workload import Workload
from gpuargo.errors import DeviceError, InputError, log, require_choice
from gpuargo.resources import threads

BACKENDS = ("auto", "cuda", "cpu", "numpy")
USUAL_WORK = Workload()
T = TypeVar("T")


@cache
def _say_once(level: int, message: str) -> None:
    log.log(level, message)


@cache
def automatic_choice(workload: Workload = USUAL_WORK) -> tuple[str, str]:
    """The backend that `auto` means in this process, and why. A GPU must beat the threads that would replace it."""
    from gpuargo.backends.cuda import device, race

    try:
        name = device.probe().name
        cores = race.race(workload).cores
        rivals = threads() * device.sharers()
        backend = "cuda" if cores > rivals else "cpu"
        reason = f"{name} is as fast as {cores:.1f} cores, and there are {rivals} to use"
    except (device.NoDevice, DeviceError, MemoryError) as error:
        backend = "cpu"
        reason = str(error) or "the GPU is full"
    _say_once(logging.INFO, f"backend auto: using {backend} ({reason})")
    return backend, reason


def resolve(name: str, workload: Workload = USUAL_WORK) -> str:
    require_choice("backend", name, BACKENDS)
    if name == "auto":
        return automatic_choice(workload.rounded())[0]
    if name == "cuda":
        from gpuargo.backends.cuda import device

        try:
            device.probe()
        except device.NoDevice as reason:
            if isinstance(reason, device.Occupied) and device.SHARING in os.environ:
                _say_once(logging.WARNING, f"this worker uses the CPU, since {reason}")
                return "cpu"
            raise InputError(f"backend cuda cannot run: {reason}. {reason.remedy}, or use the cpu backend.") from None
    return name


def constructor(name: str) -> Callable[[np.ndarray, np.ndarray, Blocks], Backend]:
    """What builds a resolved backend from a basis (points, columns), values (points, variables) and blocks."""
    if name == "cuda":
        from gpuargo.backends.cuda.checked import CheckedBackend

        return CheckedBackend
    from gpuargo.backends import cpu, reference

    return cpu.CpuBackend if name == "cpu" else reference.NumpyBackend


def device_name(name: str) -> str:
    if name == "cuda":
        from gpuargo.backends.cuda import device

        return device.probe().name
    from gpuargo.backends import cpu

    return f"CPU ({cpu.instruction_set()})" if name == "cpu" else "CPU"


def on_engine(backend: str, work: Callable[[Engine], T]) -> T:
    """On a resolved backend's engine. `work` may be begun again on another, and must return arrays of the host."""
    if backend == "cuda":
        from gpuargo.backends.cuda.kriging import on_device

        return on_device(work)
    return HostEngine(compiled=backend != "numpy").run(work)
