"""An `Engine` on a device: CuPy's arrays, our kernels, and batched cuSOLVER and cuBLAS."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from gpuargo.backends.cuda import checked, device, libraries
from gpuargo.backends.cuda.batched import MAX_BATCH
from gpuargo.backends.cuda.libraries import Stack
from gpuargo.backends.cuda.problem import grid_for
from gpuargo.backends.engine import HOST, Array, Engine, Portions, solved

MEMORY_SHARE = 0.5  # of what is free, for the tiles of one call
MOST_TARGETS = 1024  # of one tile, in a call
CHECKED_GIVEN = 450  # as in a tile
WAVE_TOLERANCE = 1e-5
T = TypeVar("T")


def portions_in(free_bytes: int, n_systems: int, n_fields: int, n_given: int, n_targets: int) -> Portions:
    """A tile has a square matrix for each system and field, and two rows of each for every target."""
    numbers = MEMORY_SHARE * free_bytes / 8 / (n_systems + n_fields) / n_given
    targets = int(np.clip((numbers - n_given) / 2, 16, min(n_targets, MOST_TARGETS)))
    tiles = int(np.clip(numbers // (n_given + 2 * targets), 1, max(MAX_BATCH // n_systems, 1)))
    return Portions(tiles, n_systems, targets)


def _stack(array: Array) -> Stack:
    assert array.flags.c_contiguous
    return Stack(array.reshape(-1, array.shape[-2] * array.shape[-1]), array.shape[-1])


class DeviceEngine:
    def __init__(self) -> None:
        self.xp = device.probe().cupy

    def _launch(self, name: str, count: int, work: int, *arguments: Any) -> None:
        """Python's numbers go as `int`, and arrays that are only read may have any layout."""
        *inputs, out = arguments
        assert out.flags.c_contiguous
        given = [np.int32(value) if isinstance(value, int) else self.xp.ascontiguousarray(value) for value in inputs]
        device.kernel(name, checked.USUAL)(grid_for(count, work), (device.THREADS,), (*given, out))

    def put(self, array: np.ndarray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array))

    def get(self, array: Array) -> np.ndarray:
        return array.get()

    def portions(self, n_systems: int, n_fields: int, n_given: int, n_targets: int) -> Portions:
        return portions_in(device.free_bytes(), n_systems, n_fields, n_given, n_targets)

    def correlations(self, sites: Array, given: Array, out: Array) -> None:
        tiles, targets, n = out.shape
        self._launch("correlate_sites", tiles, targets * n, sites, given, targets, sites.shape[2], n, out)

    def waves(self, places: Array, modes: Array) -> Array:
        waves = self.xp.empty((len(places), len(modes)), np.complex64)
        self._launch("fill_waves", len(places), len(modes), places, modes, len(modes), waves.view(np.float32))
        return waves

    def mix(self, variances: Array, fields: Array, values: Array, square: bool, out: Array) -> None:
        systems, tiles, rows, n = out.shape
        sizes = variances.shape[1], len(fields), tiles, rows, n, square
        self._launch("mix_fields", systems * tiles, rows * n, fields, variances, values, *sizes, out)

    def factor(self, matrices: Array) -> Array:
        info = self.xp.empty(matrices.shape[:-2], np.int32)
        libraries.factor(_stack(matrices), matrices.shape[-1], info.size, info)
        # cuSOLVER reports success for some matrices that hold NaN. Any NaN in a factor reaches its diagonal.
        return (info != 0) | ~self.xp.isfinite(matrices.diagonal(0, -2, -1)).all(-1)

    def solve(self, factors: Array, right: Array, back: bool = False) -> None:
        *leading, rows, n = right.shape
        libraries.solve(_stack(factors), n, math.prod(leading), _stack(right), rows, back)

    def inverse(self, factors: Array) -> Array:
        return solved(self, factors, self.xp.broadcast_to(self.xp.eye(factors.shape[-1]), factors.shape))

    def sum_squares(self, array: Array) -> Array:
        *leading, rows, n = array.shape
        sums = self.xp.empty((*leading, rows))
        self._launch("sum_squares", math.prod(leading), rows, array, rows, n, sums)
        return sums


def _answers(engine: Engine) -> list[np.ndarray]:
    """Of every step, on two made-up tiles of the real size. The waves come last."""
    random = np.random.default_rng(0)
    xp = engine.xp
    shape = 2, 2, CHECKED_GIVEN  # systems or fields, tiles and profiles
    sites = engine.put(random.normal(size=(*shape, 5)) * [9, 9, 9, 0.3, 0.3] + [0, 0, 0, 1, 0])
    values = engine.put(np.where(random.random(shape) < 0.1, np.nan, random.normal(size=shape)))
    variances = engine.put(random.uniform(0.5, 2, (2, 2)))
    among, factors = xp.empty((2, *shape, CHECKED_GIVEN))
    for k in range(2):
        engine.correlations(sites[k][:, :, None], sites[k], among[k])
    engine.mix(variances, among, values, True, factors)
    singular = engine.factor(factors)
    cross = xp.empty((1, 2, 3, CHECKED_GIVEN))
    engine.correlations(sites[0][:, :12].reshape(2, 3, 4, 5), sites[0], cross[0])
    mixed = xp.empty((2, 2, 3, CHECKED_GIVEN))
    engine.mix(variances, cross, values, False, mixed)
    weights = solved(engine, factors, mixed)
    waves = engine.waves(*(engine.put(random.normal(0, 30, (count, 4))) for count in (3, 200)))
    answers = [singular + 1.0, weights, engine.sum_squares(weights), engine.inverse(factors[0, :1]), waves]
    return [engine.get(answer) for answer in answers]


@cache
def self_check() -> float:
    """The largest difference from the CPU, in double precision. Raises DeviceError if a step is wrong."""
    with checked.device_errors():
        on_device = _answers(DeviceEngine())
    *differences, of_waves = (np.abs(a - b).max() / np.abs(b).max() for a, b in zip(on_device, _answers(HOST)))
    checked.require_agreement("kriging of levels", float(np.max(differences)), checked.TOLERANCE)
    checked.require_agreement("sum of waves", float(of_waves), WAVE_TOLERANCE)
    return float(np.max(differences))


def on_device(work: Callable[[Engine], T]) -> T:
    """Once the device has passed its check; and on the CPU where the device has no room."""
    return checked.Fallback(DeviceEngine, lambda: HOST).call(self_check, work)
