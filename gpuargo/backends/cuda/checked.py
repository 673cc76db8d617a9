"""The gate in front of the `cuda` backend.

Each variant of the kernels must agree with the CPU before it is used. Work for which the device has no room is tried
in smaller batches, and then goes to the CPU. Any other error of the device is raised as a `DeviceError`, which no
region is blamed for.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import numpy as np

from gpuargo.backends.cpu import CpuBackend
from gpuargo.backends.cuda import device
from gpuargo.backends.cuda.device import Variant
from gpuargo.backends.cuda.paths import PATHS, CudaBackend
from gpuargo.backends.interface import Backend, Blocks
from gpuargo.errors import DeviceError, InputError, log
from gpuargo.models.plan import POSITION, Component, Kind, Layout, Plan, coefficients_of

TOLERANCE = 1e-9
CHECKED_BLOCKS = 3
MEMORY_SHARES = (1.0, 1 / 4, 1 / 16)  # of what seems free, which are tried in turn. Another process may take it first.
PROFILE_LEVELS = 5  # of a made-up profile: a real block's points fall into about five runs
# The points and given points of real fits' blocks: segments, and the paper's 30 neighbours.
CHECKED_SHAPES = ((25, 17), (31, 30))
USUAL = Variant(2, frozenset({Kind.OPERATOR_ONE}))


def made_up_plan(variant: Variant, kinds: Sequence[int] = ()) -> Plan:
    """Components of these `kinds`, or one of each, whose features are multiples of the first 12 columns of a basis."""
    random = np.random.default_rng(0)
    parts = []
    for kind in map(Kind, kinds or sorted(variant.kinds)):
        features = [{str(k): random.uniform(0.3, 1)} for k in range(POSITION + variant.n_variables * kind.weights)]
        if kind == Kind.SEPARABLE_LOWER:
            features[POSITION + 1] = {}
        weights = [features[first : first + kind.weights] for first in range(POSITION, len(features), kind.weights)]
        orders = (0.7, 1.0, 1.3) if kind.tabulated else (1.0, 1.0, 1.0)
        parts.append(Component(kind, features[:POSITION], weights, (0.3, *orders)))
    layout = Layout.of(parts, {str(k): k for k in range(3 * POSITION)})
    return Plan(layout, np.array(coefficients_of(parts, [0.1, 0.2][: variant.n_variables])))


def made_up_data(n_variables: int, size: int, given: int, count: int) -> tuple[np.ndarray, np.ndarray, Blocks]:
    """A basis, values and blocks, with near and far pairs, padding and missing values."""
    random = np.random.default_rng(0)
    points = PROFILE_LEVELS * (count + size)
    values = random.normal(size=(points, n_variables))
    values[::7, -1] = np.nan
    index = PROFILE_LEVELS * np.arange(count)[:, None] + np.arange(size)
    index[0, :2] = index[1, -1] = -1
    basis = random.normal(size=(points, 3 * POSITION))
    # As in profiles, runs of points share all but their vertical coordinate and weights.
    horizontal = np.arange(3 * POSITION) % POSITION < POSITION - 1
    basis[:, horizontal] = basis[np.arange(points) // PROFILE_LEVELS][:, horizontal]
    return basis, values, Blocks(index.astype(np.int32), given)


def _answers(backend: Backend, plan: Plan, targets: int) -> list[np.ndarray]:
    innovations = np.random.default_rng(0).normal(size=(CHECKED_BLOCKS, targets))
    total = backend.densities([plan, plan], False).sum(1)
    drawn = backend.scores(plan, True, innovations)[1]
    return [total, drawn, *backend.scores(plan, True), *backend.condition(plan), backend.whitening(plan)]


@contextmanager
def device_errors() -> Iterator[None]:
    """CuPy's errors have no common base, so all but our own and a lack of memory count."""
    try:
        yield
    except (InputError, DeviceError, MemoryError):
        raise
    except Exception as error:
        if device.NO_ROOM.search(str(error)):  # for a library's handle, or for the kernels
            raise MemoryError(str(error)) from error
        raise DeviceError(f"the GPU failed ({type(error).__name__}: {error}). Use the cpu backend") from error


def difference(path: str, variant: Variant) -> float:
    """The largest relative difference between a path and the CPU."""
    plan = made_up_plan(variant)
    worst = []
    for size, given in CHECKED_SHAPES:
        case = made_up_data(variant.n_variables, size, given, CHECKED_BLOCKS)
        targets = variant.n_variables * (size - given)
        expected = _answers(CpuBackend(*case), plan, targets)
        with device_errors():
            on_device = _answers(CudaBackend(*case, path=path), plan, targets)
        worst += [np.abs(a - b).max() / np.abs(b).max() for a, b in zip(on_device, expected)]
    return float(np.max(worst))


def require_agreement(what: str, size: float, tolerance: float) -> None:
    """`size` is a difference from the CPU."""
    if not size < tolerance:
        raise DeviceError(
            f"the CUDA backend's {what} differs from the CPU by {size:.1e} on {device.probe().name}, so it "
            "will not be used. Use the cpu backend, and send us the file that `gpuargo doctor --full` writes"
        )


@cache
def self_check(variant: Variant = USUAL) -> float:
    """The largest difference of any path. Raises DeviceError if that is too large."""
    differences = {path: difference(path, variant) for path in PATHS}
    for path, size in differences.items():
        require_agreement(f"{path} path", size, TOLERANCE)
    return max(differences.values())


@cache
def _warn_of_memory(remedy: str) -> None:
    log.warning("the GPU is full, so %s", remedy)


class Fallback:
    """An object on the device for as long as that has room for some batch, and from then on its twin on the CPU."""

    def __init__(self, on_device: Callable[[], Any], on_cpu: Callable[[], Any]) -> None:
        self._make_on_device = on_device
        self._make_on_cpu = on_cpu
        self._shares = list(MEMORY_SHARES)
        self._on_device = None
        self._on_cpu = None

    def call(self, check: Callable[[], object], work: Callable[[Any], Any]) -> Any:
        while self._shares:
            with suppress(MemoryError), device_errors(), device.taking(self._shares[0]):
                check()
                self._on_device = self._on_device or self._make_on_device()
                return work(self._on_device)
            del self._shares[0]
            remedy = "its batches are made smaller" if self._shares else "what it has no room for runs on the CPU"
            _warn_of_memory(remedy)
            self._on_device = None
            device.probe().cupy.get_default_memory_pool().free_all_blocks()  # Other workers may be short too.
        self._on_cpu = self._on_cpu or self._make_on_cpu()
        return work(self._on_cpu)


class CheckedBackend:
    def __init__(self, *inputs: Any) -> None:
        self._twins = Fallback(partial(CudaBackend, *inputs), partial(CpuBackend, *inputs))

    def _call(self, plan: Plan, work: Callable[[Backend], Any]) -> Any:
        return self._twins.call(partial(self_check, Variant.of(plan.layout)), work)

    def densities(self, plans: Sequence[Plan], per_block: bool) -> np.ndarray:
        return self._call(plans[0], lambda backend: backend.densities(plans, per_block))

    def scores(
        self, plan: Plan, per_block: bool, innovations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._call(plan, lambda backend: backend.scores(plan, per_block, innovations))

    def condition(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        return self._call(plan, lambda backend: backend.condition(plan))

    def whitening(self, plan: Plan) -> np.ndarray:
        return self._call(plan, lambda backend: backend.whitening(plan))
