"""The errors of a grid's kriging, as `spectral` describes them: drawn for members, or as loadings of their sums.

Both follow the kriging of the values, on its engine. A target is one cell at one time, and they run through all the
cells of each time in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuargo.analysis.kriging import spectral
from gpuargo.analysis.kriging.spectral import Waves
from gpuargo.analysis.tiling.problem import TargetBatch, add_to_targets, with_spare_row
from gpuargo.analysis.tiling.solution import Solution, Weights
from gpuargo.analysis.tiling.solver import TileSolver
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
        self._of_anomalies = of_anomalies
        self._solver = solver
        self._waves = waves
        self._grid = grid
        self._xi = solver.engine.put(xi)
        xp = solver.engine.xp
        heads = grid.data[solver.problem.profiles]
        blocks = [heads[first : first + PLACES_AT_ONCE] for first in range(0, len(heads), PLACES_AT_ONCE)]
        self._at_data = xp.concatenate([waves.summed(waves.at(b), self._xi) + waves.noise(b, self._xi) for b in blocks])
        self._kriged = xp.zeros((len(solver.system), len(solver.slot), len(xi)), np.float32)

    def begin(self, solution: Solution) -> None:
        self._used = solution.used
        slots = self._solver.slot[solution.used]
        drawn = self._at_data[solution.given[None], slots[:, None, None]]
        self._prepared = solution.prepared(drawn.swapaxes(2, 3))

    def add(self, batch: TargetBatch, weights: Weights) -> None:
        add_to_targets(self._kriged, batch, self._used, weights.applied(self._prepared, self._of_anomalies))

    def end(self) -> None:
        del self._prepared

    def _at_targets(self) -> Array:
        """(targets, slots, members)."""
        xp = self._solver.engine.xp
        grid = self._grid
        in_time = self._waves.in_time(grid.dates, grid.times.days, self._of_anomalies)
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
    """Of the sums over the cells. Its result is (times, parts, depths, variables, modes).

    The weights of a sum's kriging cost one solve, whatever the number of its cells. Few depths draw on any one
    level, so each slot has a short list of those: its uses.
    """

    def __init__(self, solver: TileSolver, waves: Waves, grid: GridDepths, parts: Sequence[bool]) -> None:
        """`grid` has the cells' weights in it. Each part is of the anomalies, or else of the values."""
        self._parts = parts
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
        self._time, cell = np.divmod(with_spare_row(np.arange(len(solver.problem.systems.taken))), n_cells)
        self._time_on_engine = engine.put(self._time)
        self._cell = engine.put(cell)
        n_profiles = len(solver.problem.profiles)
        self._is_reached = np.zeros((len(grid.times), n_profiles), bool)
        shape = len(grid.times), n_profiles, len(solver.slot), len(parts), self._depth.shape[1]
        self._on_data = engine.xp.zeros(shape, np.float32)

    def begin(self, solution: Solution) -> None:
        """A tile has few of the times. One that has fewer than another is filled up with times that it lacks."""
        self._solution = solution
        has_time = np.zeros((len(solution.group.tiles), len(self._grid.times)), bool)
        for own, tile in zip(has_time, solution.group.tiles):
            own[self._time[tile.rows]] = True
            self._is_reached[np.ix_(own, tile.given)] = True
        self._times = self._solver.engine.put(np.argsort(~has_time, axis=1, kind="stable")[:, : has_time.sum(1).max()])

    def add(self, batch: TargetBatch, weights: Weights) -> None:
        solver = self._solver
        xp = solver.engine.xp
        solution = self._solution
        used = solution.used[:, None, None]
        slots = solver.slot[used]
        takes = solver.system[batch.rows, slots] == used
        by_use = self._weights[self._cell[batch.rows], slots] * xp.where(takes, batch.weights, 0.0)[..., None]
        in_time = self._time_on_engine[batch.rows][:, None] == self._times[..., None]
        factors = xp.where(in_time[:, :, None], by_use.swapaxes(2, 3)[:, :, None], 0.0)
        rows = factors.reshape(*factors.shape[:2], -1, factors.shape[-1])
        parts = [weights.summed(rows, part).reshape(*factors.shape[:4], -1) for part in self._parts]
        on_data = xp.stack(parts).astype(np.float32).transpose(2, 3, 5, 1, 0, 4)
        for k in range(len(on_data)):
            self._on_data[self._times[k][:, None, None], solution.given[k][:, None], solution.used] += on_data[k]

    def end(self) -> None:
        del self._solution

    def _at_data(self, slot: np.ndarray, use: np.ndarray) -> Array:
        """(times, parts, these uses, modes): the kriging weights times the modes at the data."""
        solver = self._solver
        engine = solver.engine
        xp = engine.xp
        heads = self._grid.data[solver.problem.profiles]
        in_slot = solver.problem.systems.slot[:-1, None] == slot
        is_use = np.arange(self._depth.shape[1])[:, None] == use
        picked = engine.put((in_slot[:, None] & is_use).reshape(-1, len(slot)).T.astype(np.float32))
        sums = xp.zeros((len(self._grid.times), len(self._parts), len(slot), spectral.MODES), np.complex64)
        for first in range(0, len(heads), PLACES_AT_ONCE):
            block = slice(first, first + PLACES_AT_ONCE)
            waves = self._waves.of_profiles(heads[block]).view(np.float32)
            for time, is_reached in enumerate(self._is_reached[:, block]):
                if is_reached.any():
                    rows = engine.put(np.flatnonzero(is_reached))
                    on_data = self._on_data[time, block, :-1][rows].transpose(2, 1, 3, 0)
                    weights = picked @ on_data.reshape(len(self._parts), -1, len(rows))
                    products = weights.reshape(-1, len(rows)) @ waves[rows]
                    sums[time] += products.view(np.complex64).reshape(sums.shape[1:])
        return sums

    def result(self) -> np.ndarray:
        engine = self._solver.engine
        xp = engine.xp
        grid = self._grid
        _, n_variables, n_depths, _ = grid.weights.shape
        slot, use = np.nonzero(self._is_used)
        loadings = xp.zeros((len(grid.times), len(self._parts), n_depths * n_variables, spectral.MODES), np.complex64)
        if len(slot):
            on_cells = self._weights[:, engine.put(slot), engine.put(use)].T
            in_space = (on_cells @ self._waves.in_space(grid.places).view(np.float32)).view(np.complex64)
            amplitudes = self._waves.amplitudes[engine.put(slot)]
            total = self._depth[slot, use] * n_variables + slot % n_variables
            in_total = engine.put((np.arange(n_depths * n_variables)[:, None] == total).astype(np.float32))
            at_data = self._at_data(slot, use)
            at_data *= amplitudes
            loadings -= (in_total @ at_data.view(np.float32)).view(np.complex64)
            in_space *= amplitudes[:, : spectral.OCEAN_MODES]
            at_cells = (in_total @ in_space.view(np.float32)).view(np.complex64)
            for k, part in enumerate(self._parts):
                in_time = self._waves.in_time(grid.dates, grid.times.days, part)
                loadings[:, k, :, : spectral.OCEAN_MODES] += in_time[:, None] * at_cells
        by_depth = engine.get(loadings).reshape(*loadings.shape[:2], n_depths, n_variables, -1)
        by_depth[..., spectral.SHAPE_MODE] += grid.gap_sd.sum(0).T
        return by_depth
