"""Three backends behind one interface, and the choice among them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Protocol

import numpy as np

from gpuargo.errors import DeviceError, InputError, log, require_choice
from gpuargo.likelihood.blocks import Blocks
from gpuargo.models.plan import Plan
from gpuargo.resources import threads

BACKENDS = ("auto", "cuda", "cpu", "numpy")


class Backend(Protocol):
    """One set of blocks, ready to evaluate. A block that is not positive definite gives a value that is not finite.

    A block has n rows, each point's variables in turn, of which the last t belong to its targets.
    """

    def densities(self, plans: Sequence[Plan], per_block: bool) -> np.ndarray:
        """Log-densities, (plans, blocks). Unless `per_block`, blocks may come already summed."""

    def scores(
        self, plan: Plan, per_block: bool, innovations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities (blocks,) and their derivatives (blocks, coefficients), perhaps summed likewise.

        With `innovations`, (blocks, t), the derivatives are for targets that whiten to those in place of the data's.
        """

    def condition(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """The mean (blocks, t) and covariance (blocks, t, t) of the targets, given the rest of their block."""

    def whitening(self, plan: Plan) -> np.ndarray:
        """V, (blocks, n, t): the targets' columns of L⁻ᵀ, so that Vᵀz is white noise."""


@cache
def automatic_choice() -> tuple[str, str]:
    """The backend that `auto` means in this process, and why. A GPU must beat the threads that would replace it."""
    from gpuargo.likelihood.backends.cuda import device, race

    try:
        name = device.probe().name
        cores = race.race().cores
        rivals = threads() * device.sharers()
        backend = "cuda" if cores > rivals else "cpu"
        reason = f"{name} is as fast as {cores:.1f} cores, and there are {rivals} to use"
    except (device.NoDevice, DeviceError, MemoryError) as error:
        backend = "cpu"
        reason = str(error) or "the GPU is full"
    log.info("backend auto: using %s (%s)", backend, reason)
    return backend, reason


def resolve(name: str) -> str:
    require_choice("backend", name, BACKENDS)
    if name == "auto":
        return automatic_choice()[0]
    if name == "cuda":
        from gpuargo.likelihood.backends.cuda import device

        try:
            device.probe()
        except device.NoDevice as reason:
            raise InputError(f"backend cuda cannot run: {reason}. {reason.remedy}, or use the cpu backend.") from None
    return name


def constructor(name: str) -> Callable[[np.ndarray, np.ndarray, Blocks], Backend]:
    """What builds a resolved backend from a basis (points, columns), values (points, variables) and blocks."""
    if name == "cuda":
        from gpuargo.likelihood.backends.cuda.checked import CheckedBackend

        return CheckedBackend
    from gpuargo.likelihood.backends import cpu, reference

    return cpu.CpuBackend if name == "cpu" else reference.NumpyBackend


def device_name(name: str) -> str:
    if name == "cuda":
        from gpuargo.likelihood.backends.cuda import device

        return device.probe().name
    from gpuargo.likelihood.backends import cpu

    return f"CPU ({cpu.instruction_set()})" if name == "cpu" else "CPU"
