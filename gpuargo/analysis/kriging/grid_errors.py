"""The errors of a grid's kriging, as `spectral` describes them: drawn for members, or as loadings of their sums.

Both follow the kriging of the values, on its engine. A target is one cell at one time, and they run through all the
cells of each time in turn.
"""

from dataclasses import dataclass

import numpy as np

from gpuargo.analysis.kriging import spectral
from gpuargo.analysis.kriging.spectral import Waves
from gpuargo.analysis.tiling.solver import FactoredTiles, TargetBatch, TileSolver, add_to_targets, with_spare_row
from gpuargo.backends.engine import Array
from gpuargo.points import Points
from gpuargo.times import Times

PLACES_AT_ONCE = 2048  # bounds the working memory


@dataclass(frozen=True)
class GridDepths:
    """How the errors on a grid's levels make those at its depths."""

    places: Points
    times: Times
    data: Points  # the region's profiles
    weights: np.ndarray  # (cells, variables, depths, levels), with the calibration
    gap_sd: np.ndarray  # (cells, variables, depths)

    @property
    def dates(self) -> Points:
        return self.times.of(self.places[:1])


class Members:
    """Its result is (parts, times, cells, variables, depths, members): the ocean's, and at instants the noise."""

    def __init__(self, solver: TileSolver, waves: Waves, grid: GridDepths, xi: np.ndarray, of_anomalies: bool) -> None:
        self.of_anomalies = of_anomalies
        self._solver = solver
        self._waves = waves
        self._grid = grid
        self._xi = solver.engine.put(xi)
        xp = solver.engine.xp
        heads = grid.data[solver.problem.profiles]
        blocks = [heads[first : first + PLACES_AT_ONCE] for first in range(0, len(heads), PLACES_AT_ONCE)]
        self._at_data = xp.concatenate([waves.summed(waves.at(b), self._xi) + waves.noise(b, self._xi) for b in blocks])
        self._kriged = xp.zeros((len(solver.system), len(solver.slot), len(xi)), np.float32)

    def begin(self, tiles: FactoredTiles) -> None:
        self._used = tiles.used
        slots = self._solver.slot[tiles.used]
        drawn = self._at_data[tiles.given[None], slots[:, None, None]]
        self._solved = tiles.solved(drawn.swapaxes(2, 3)).swapaxes(2, 3)

    def add(self, batch: TargetBatch, systems: slice, mixed: Array) -> None:
        add_to_targets(self._kriged, batch, self._used[systems], (mixed @ self._solved[systems]).astype(np.float32))

    def end(self) -> None:
        del self._solved

    def _at_targets(self) -> Array:
        """(targets, slots, members)."""
        xp = self._solver.engine.xp
        grid = self._grid
        in_time = self._waves.in_time(grid.dates, grid.times.days, self.of_anomalies)
        shape = len(self._waves.amplitudes), len(self._xi)
        draws = xp.empty((len(grid.times), len(grid.places), *shape), np.float32)
        step = max(1, PLACES_AT_ONCE // len(grid.times))
        for first in range(0, len(grid.places), step):
            waves = in_time[:, None] * self._waves.in_space(grid.places[first : first + step])
            summed = self._waves.summed(waves.reshape(-1, spectral.OCEAN_MODES), self._xi)
            draws[:, first : first + step] = summed.reshape(len(grid.times), -1, *shape)
        return draws.reshape(-1, *shape)

    def result(self) -> np.ndarray:
        engine = self._solver.engine
        grid = self._grid
        n_cells, n_variables, _, n_levels = grid.weights.shape
        weights = engine.put(grid.weights)

        def at_depths(by_slot: Array) -> Array:
            by_level = by_slot.reshape(len(grid.times), n_cells, n_levels, n_variables, -1).swapaxes(2, 3)
            return weights @ engine.xp.ascontiguousarray(by_level)

        parts = [at_depths(self._at_targets() - self._solver.taken(self._kriged))]
        parts[0] += engine.put(grid.gap_sd.astype(np.float32))[..., None] * self._xi[:, spectral.SHAPE_MODE].real
        if grid.times.days is None:
            parts.append(at_depths(self._waves.noise(grid.times.of(grid.places), self._xi)))
        return engine.get(engine.xp.stack(parts))


class Loadings:
    """Of the sums over the cells. Its result is (times, depths, variables, modes).

    The weights of a sum's kriging cost one solve, whatever the number of its cells. Few depths draw on any one
    level, so each slot has a short list of those: its uses.
    """

    def __init__(self, solver: TileSolver, waves: Waves, grid: GridDepths, of_anomalies: bool) -> None:
        """`grid` has the cells' weights in it."""
        self.of_anomalies = of_anomalies
        self._solver = solver
        self._waves = waves
        self._grid = grid
        engine = solver.engine
        n_cells, _, n_depths, _ = grid.weights.shape
        by_slot = grid.weights.transpose(0, 3, 1, 2).reshape(n_cells, -1, n_depths)
        is_used = by_slot.any(0)
        self._depth = np.argsort(~is_used, axis=1, kind="stable")[:, : max(is_used.sum(1).max(), 1)]  # (slots, uses)
        self._is_used = np.take_along_axis(is_used, self._depth, 1)
        self._weights = engine.put(np.take_along_axis(by_slot, self._depth[None], 2))  # (cells, slots, uses)
        time, cell = np.divmod(with_spare_row(np.arange(len(solver.problem.systems.taken))), n_cells)
        self._cell = engine.put(cell)
        self._in_time = engine.put(np.eye(len(grid.times))[time])
        n_sums = len(grid.times) * self._depth.shape[1]
        self._on_data = engine.xp.zeros((len(solver.problem.profiles), len(solver.slot), n_sums), np.float32)

    def begin(self, tiles: FactoredTiles) -> None:
        self._tiles = tiles
        self._pulls = self._solver.engine.xp.zeros((*tiles.offsets.shape, self._on_data.shape[2], tiles.given.shape[1]))

    def add(self, batch: TargetBatch, systems: slice, mixed: Array) -> None:
        solver = self._solver
        used = self._tiles.used[systems][:, None, None]
        slots = solver.slot[used]
        takes = solver.system[batch.rows, slots] == used
        weights = (
            self._weights[self._cell[batch.rows], slots] * solver.engine.xp.where(takes, batch.weights, 0.0)[..., None]
        )
        by_sum = self._in_time[batch.rows][..., None] * weights[..., None, :]
        self._pulls[systems] += by_sum.reshape(*takes.shape, -1).swapaxes(2, 3) @ mixed

    def end(self) -> None:
        tiles = self._tiles
        weights = tiles.solved(self._pulls).astype(np.float32)
        for k in range(len(tiles.given)):
            self._on_data[tiles.given[k][:, None], tiles.used] += weights[:, k].transpose(2, 0, 1)
        del self._tiles

    def _at_data(self, slot: np.ndarray, use: np.ndarray) -> Array:
        """(times, these uses, modes): the kriging weights times the modes at the data."""
        solver = self._solver
        engine = solver.engine
        xp = engine.xp
        n_times = len(self._grid.times)
        heads = self._grid.data[solver.problem.profiles]
        in_slot = engine.put((solver.problem.systems.slot[:-1, None] == np.arange(len(self._depth))).astype(np.float32))
        sums = xp.zeros((n_times * len(slot), spectral.MODES), np.complex64)
        for first in range(0, len(heads), PLACES_AT_ONCE):
            block = heads[first : first + PLACES_AT_ONCE]
            by_slot = xp.tensordot(in_slot.T, self._on_data[first : first + PLACES_AT_ONCE, :-1].transpose(1, 2, 0), 1)
            by_use = by_slot.reshape(len(by_slot), n_times, -1, len(block))[engine.put(slot), :, engine.put(use)]
            weights = by_use.swapaxes(0, 1).reshape(-1, len(block))
            local = xp.zeros((len(block), spectral.MODES - spectral.OCEAN_MODES), np.complex64)
            for mode, wave in self._waves.local(block):
                local[xp.arange(len(block)), mode - spectral.OCEAN_MODES] = wave
            sums[:, : spectral.OCEAN_MODES] += (weights @ self._waves.at(block).view(np.float32)).view(np.complex64)
            sums[:, spectral.OCEAN_MODES :] += (weights @ local.view(np.float32)).view(np.complex64)
        return sums.reshape(n_times, len(slot), -1)

    def result(self) -> np.ndarray:
        engine = self._solver.engine
        xp = engine.xp
        grid = self._grid
        _, n_variables, n_depths, _ = grid.weights.shape
        slot, use = np.nonzero(self._is_used)
        loadings = xp.zeros((len(grid.times), n_depths * n_variables, spectral.MODES), np.complex64)
        if len(slot):
            on_cells = self._weights[:, engine.put(slot), engine.put(use)].T
            in_space = (on_cells @ self._waves.in_space(grid.places).view(np.float32)).view(np.complex64)
            errors = -self._at_data(slot, use)
            in_time = self._waves.in_time(grid.dates, grid.times.days, self.of_anomalies)
            errors[..., : spectral.OCEAN_MODES] += in_time[:, None] * in_space
            errors *= self._waves.amplitudes[engine.put(slot)]
            total = self._depth[slot, use] * n_variables + slot % n_variables
            in_total = engine.put((np.arange(n_depths * n_variables)[:, None] == total).astype(np.float32))
            loadings = (in_total @ errors.view(np.float32)).view(np.complex64)
        by_depth = engine.get(loadings).reshape(len(grid.times), n_depths, n_variables, -1)
        by_depth[..., spectral.SHAPE_MODE] += grid.gap_sd.sum(0).T
        return by_depth
