"""Timing a device against a CPU. Consumer cards are slow in float64, and some lose to a few cores."""

import time
from dataclasses import dataclass

from gpuargo.backends.cpu import CpuBackend
from gpuargo.backends.cuda import checked
from gpuargo.backends.cuda.paths import CudaBackend
from gpuargo.backends.interface import Backend
from gpuargo.models.plan import Plan
from gpuargo.resources import limits

RACE_BLOCKS = 8000  # as in a region of 64,000 points
HEAT_BLOCKS = 4
HOPELESS_SECONDS = 0.01  # for those few, which take a core 0.1 ms. Such a device is spared the full race.


@dataclass(frozen=True)
class Race:
    """Seconds for one gradient of such a region."""

    device_seconds: float
    core_seconds: float

    @property
    def cores(self) -> float:
        """How many cores the device is worth."""
        return self.core_seconds / self.device_seconds


def _seconds(backend: Backend, plan: Plan) -> float:
    """The quicker of two runs, since the first also allocates."""
    times = []
    for _ in range(2):
        began = time.perf_counter()
        backend.scores(plan, False)
        times.append(time.perf_counter() - began)
    return min(times)


def race(variant: checked.Variant = checked.USUAL, path: str | None = None) -> Race:
    checked.self_check(variant)
    plan = checked.made_up_plan(variant)
    for count in (HEAT_BLOCKS, RACE_BLOCKS):
        case = checked.made_up_data(variant.n_variables, *checked.CHECKED_SHAPES[0], count)
        with checked.device_errors():
            device_seconds = _seconds(CudaBackend(*case, path=path), plan)
        if device_seconds > HOPELESS_SECONDS:
            break
    with limits(1):
        core_seconds = _seconds(CpuBackend(*case), plan)
    return Race(device_seconds * RACE_BLOCKS / count, core_seconds * RACE_BLOCKS / count)
