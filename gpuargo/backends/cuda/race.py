"""Timing a device against a CPU, on made-up work of a job's sizes. Consumer cards are slow in float64."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuargo.backends.cpu import CpuBackend
from gpuargo.backends.cuda import checked, kriging
from gpuargo.backends.cuda.device import Variant
from gpuargo.backends.cuda.paths import CudaBackend
from gpuargo.backends.engine import HOST, Engine
from gpuargo.backends.workload import Workload
from gpuargo.resources import limits, serial_blas

MOST_PAIRS = 20_000_000  # of points, in all the blocks that are timed. Time is in proportion from there on.
MOST_TILES = 8  # likewise
HEAT_BLOCKS = 4
HOPELESS = 100.0  # times a core's seconds for those few. Such a device is spared the full race.


@dataclass(frozen=True)
class Race:
    """Seconds for a region's work in the backend."""

    device_seconds: float
    core_seconds: float

    @property
    def cores(self) -> float:
        """How many cores the device is worth."""
        return self.core_seconds / self.device_seconds


def _seconds(work: Callable[[], object]) -> float:
    """The quicker of two runs, since the first also allocates."""
    times = []
    for _ in range(2):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def _gradients(workload: Workload, path: str | None) -> Race:
    variant = Variant(workload.n_variables, frozenset(workload.components))
    checked.self_check(variant)
    plan = checked.made_up_plan(variant, workload.components)
    most = min(workload.n_blocks, MOST_PAIRS // workload.block[0] ** 2)
    for count in sorted({HEAT_BLOCKS, max(most, HEAT_BLOCKS)}):
        case = checked.made_up_data(variant.n_variables, *workload.block, count)
        with checked.device_errors():
            on_device = _seconds(partial(CudaBackend(*case, path=path).scores, plan, False))
        on_core = _seconds(partial(CpuBackend(*case).scores, plan, False))
        if on_device > HOPELESS * on_core:
            break
    scale = workload.gradients * workload.n_blocks / count
    return Race(on_device * scale, on_core * scale)


def _krige(engine: Engine, tile: tuple[int, int, int, int], n_tiles: int) -> None:
    """The steps that take a tile's time."""
    n_systems, n_fields, n, n_targets = tile
    xp = engine.xp
    random = np.random.default_rng(0)
    sites = engine.put(random.normal(size=(n_fields * n_tiles, n + n_targets, 5)) * [9, 9, 9, 0, 0] + [0, 0, 0, 1, 0])
    values = xp.zeros((n_systems, n_tiles, n))
    variances = xp.ones((n_systems, n_fields))
    among, cross = (xp.empty((n_fields * n_tiles, rows, n)) for rows in (n, n_targets))
    engine.correlations(sites[:, :n, None], sites[:, :n], among)
    engine.correlations(sites[:, n:, None], sites[:, :n], cross)
    factors, mixed = (xp.empty((n_systems, n_tiles, rows, n)) for rows in (n, n_targets))
    engine.mix(variances, among.reshape(n_fields, n_tiles, n, n), values, True, factors)
    engine.factor(factors)
    engine.mix(variances, cross.reshape(n_fields, n_tiles, n_targets, n), values, False, mixed)
    engine.solve(factors, mixed)
    engine.get(engine.sum_squares(mixed))


def _tiles(workload: Workload) -> Race:
    kriging.self_check()
    with checked.device_errors():
        engine = kriging.DeviceEngine()
        together = min(engine.portions(*workload.tile).tiles, workload.n_tiles, MOST_TILES)
        on_device = _seconds(partial(_krige, engine, workload.tile, together)) / together
    on_core = _seconds(partial(_krige, HOST, workload.tile, 1))
    return Race(on_device * workload.n_tiles, on_core * workload.n_tiles)


def race(workload: Workload, path: str | None = None) -> Race:
    with limits(1), serial_blas:
        parts = [_gradients(workload, path)] if workload.gradients else []
        parts += [_tiles(workload)] if workload.n_tiles else []
    return Race(sum(part.device_seconds for part in parts), sum(part.core_seconds for part in parts))
