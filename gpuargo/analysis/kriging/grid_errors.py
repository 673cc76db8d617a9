"""Members: draws of the errors of a grid's kriging, as `spectral` describes them.

They follow the kriging of the values, on its engine. A target is one cell at one time, and they run through all the
cells of each time in turn.
"""

from dataclasses import dataclass

import numpy as np

from gpuargo.analysis.kriging.ocean_draws import OceanDraws
from gpuargo.analysis.kriging.spectral import Waves
from gpuargo.analysis.tiling.problem import TargetBatch, add_to_targets
from gpuargo.analysis.tiling.solution import SolvedTiles, Weights
from gpuargo.analysis.tiling.solver import TileSolver
from gpuargo.backends.engine import Array
from gpuargo.points import Points
from gpuargo.times import Times

PLACES_AT_ONCE = 900  # bounds the working memory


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

    def __init__(
        self, solver: TileSolver, waves: Waves, grid: GridDepths, ocean: OceanDraws, of_anomalies: bool
    ) -> None:
        self._of_anomalies = of_anomalies
        self._solver = solver
        self._waves = waves
        self._grid = grid
        self._ocean = ocean
        self._xi = xi = ocean.xi
        xp = solver.engine.xp
        heads = grid.data[solver.problem.profiles]
        blocks = [heads[first : first + PLACES_AT_ONCE] for first in range(0, len(heads), PLACES_AT_ONCE)]
        self._at_data = xp.concatenate([ocean.at(waves.at(b)) + waves.noise(b, xi) for b in blocks])
        self._kriged = xp.zeros((len(solver.system), len(solver.slot), len(xi)), np.float32)

    def begin(self, solution: SolvedTiles) -> None:
        self._used = solution.used
        slots = self._solver.slot[solution.used]
        drawn = self._at_data[solution.given[None], slots[:, None, None]]
        self._prepared = solution.prepared(drawn.swapaxes(2, 3))

    def add(self, batch: TargetBatch, weights: Weights) -> None:
        add_to_targets(self._kriged, batch, self._used, weights.applied(self._prepared, self._of_anomalies))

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
            summed = self._ocean.at(waves.reshape(-1, self._waves.n_ocean))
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
        parts[0] += engine.put(grid.gap_sd.astype(np.float32))[..., None] * self._xi[:, -1].real
        if grid.times.days is None:
            parts.append(at_depths(self._waves.noise(grid.times.of(grid.places), self._xi)))
        return engine.get(engine.xp.stack(parts))
