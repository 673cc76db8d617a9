"""`systems.Factored` on a device: one kernel mixes every system, and batched cuSOLVER and cuBLAS solve them."""

from functools import cache, partial
from typing import Any

import numpy as np

from gpuargo.backends.cuda import device, libraries
from gpuargo.backends.cuda.checked import TOLERANCE, USUAL, Fallback, device_errors
from gpuargo.backends.cuda.libraries import Stack
from gpuargo.backends.cuda.problem import allocate, grid_for, upload
from gpuargo.backends.systems import Factored, HostFactored, Systems
from gpuargo.errors import DeviceError


def _launch(name: str, count: int, work: int, *arguments: Any) -> None:
    device.kernel(name, USUAL)(grid_for(count, work), (device.THREADS,), arguments)


class DeviceFactored:
    def __init__(self, among: np.ndarray, systems: Systems) -> None:
        self._count, self._given = systems.values.shape
        self._n_fields = systems.variances.shape[1]
        self._systems = upload(systems.variances), upload(systems.values)
        self._factors = self._mixed(among, 0, self._count, square=True)
        info = allocate(self._count, np.int32)
        factors = Stack(self._factors, self._given)
        libraries.factor(factors, self._given, self._count, info)
        alpha = upload(np.nan_to_num(systems.values))
        for back in (False, True):
            self._solve(alpha, 0, back)
        self.alpha = np.where(info.get()[:, None] == 0, alpha.get(), np.nan)

    def _mixed(self, fields: np.ndarray, first: int, count: int, square: bool = False) -> Any:
        mixed = allocate((count, fields[0].size))
        sizes = map(np.int32, (first, self._n_fields, *fields.shape, square))
        _launch("mix_fields", count, fields[0].size, upload(fields), *self._systems, *sizes, mixed)
        return mixed

    def _solve(self, right: Any, first: int, back: bool) -> None:
        count, length = right.shape
        factors = Stack(self._factors, self._given, first * self._given**2)
        libraries.solve(factors, self._given, count, Stack(right, self._given), length // self._given, back)

    def explained(self, cross: np.ndarray) -> np.ndarray:
        whitened = self._mixed(cross, 0, self._count)
        self._solve(whitened, 0, back=False)
        targets = cross.shape[1]
        sums = allocate((self._count, targets))
        _launch("sum_squares", self._count, targets, whitened, np.int32(targets), np.int32(self._given), sums)
        return sums.get()

    def weights(self, cross: np.ndarray, first: int, count: int) -> np.ndarray:
        right = self._mixed(cross, first, count)
        for back in (False, True):
            self._solve(right, first, back)
        return right.get().reshape(count, -1, self._given)


@cache
def self_check() -> float:
    """The largest difference from the CPU on made-up systems. Raises DeviceError if that is too large."""
    random = np.random.default_rng(0)
    roots = random.normal(size=(3, 25, 40))
    joint = roots @ roots.mT
    values = random.normal(size=(4, 20))
    values[1, ::3] = np.nan
    systems = Systems(random.uniform(0.5, 2, (4, 3)), values)
    among = joint[:, :20, :20]
    cross = joint[:2, 20:, :20]

    def answers(solved: Factored) -> list[np.ndarray]:
        return [solved.alpha, solved.explained(cross), solved.weights(cross, 1, 2)]

    with device_errors():
        on_device = answers(DeviceFactored(among, systems))
    size = np.max(
        [np.abs(a - b).max() / np.abs(b).max() for a, b in zip(on_device, answers(HostFactored(among, systems)))]
    )
    if not size < TOLERANCE:
        raise DeviceError(
            f"the CUDA backend's kriging of levels differs from the CPU by {size:.1e} on {device.probe().name}, so it "
            "will not be used. Use the cpu backend, and send us the file that `gpuargo doctor --full` writes"
        )
    return float(size)


class CheckedFactored:
    """On the device once that has passed its check, and on the CPU where the device has no room."""

    def __init__(self, among: np.ndarray, systems: Systems) -> None:
        self._twins = Fallback(partial(DeviceFactored, among, systems), partial(HostFactored, among, systems))
        self.alpha = self._twins.call(self_check, lambda solved: solved.alpha)

    def explained(self, cross: np.ndarray) -> np.ndarray:
        return self._twins.call(self_check, lambda solved: solved.explained(cross))

    def weights(self, cross: np.ndarray, first: int, count: int) -> np.ndarray:
        return self._twins.call(self_check, lambda solved: solved.weights(cross, first, count))
