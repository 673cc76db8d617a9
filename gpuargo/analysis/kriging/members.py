"""Members: draws of the errors of kriging on levels, as `spectral` describes them.

They follow the kriging of the values, on its engine. On a grid, a target is one cell at one time, and they run through
all the cells of each time in turn.
"""

import numpy as np

from gpuargo.analysis.kriging.ocean_draws import OceanDraws
from gpuargo.analysis.kriging.spectral import MODES, SHAPE_MODE, Waves
from gpuargo.analysis.tiling.problem import TargetBatch, add_to_targets
from gpuargo.analysis.tiling.solution import SolvedTiles, Weights
from gpuargo.analysis.tiling.solver import TileSolver
from gpuargo.backends.engine import Array
from gpuargo.inference.simulate import mode_coefficients
from gpuargo.method.prediction import Ensemble
from gpuargo.points import Points
from gpuargo.times import Times

PLACES_AT_ONCE = 900  # bounds the working memory


def _blocks(heads: Points) -> list[Points]:
    return [heads[first : first + PLACES_AT_ONCE] for first in range(0, len(heads), PLACES_AT_ONCE)]


def shape_errors(ensemble: Ensemble) -> np.ndarray:
    """(members,): each one's standardised error in a profile's shape, between levels that are far apart."""
    return mode_coefficients(ensemble.seed, ensemble.members, MODES)[:, SHAPE_MODE].real


class Members:
    """Its result is (parts, targets, slots, members): the ocean's, and at instants the noise. It is not calibrated."""

    def __init__(
        self,
        solver: TileSolver,
        waves: Waves,
        ocean: OceanDraws,
        places: Points,
        times: Times | None,
        of_anomalies: bool = False,
    ) -> None:
        """Without `times`, each place is a target, with its own time."""
        self._of_anomalies = of_anomalies
        self._solver = solver
        self._waves = waves
        self._places = places
        self._times = times
        self._ocean = ocean
        self._xi = ocean.xi
        xp = solver.engine.xp
        self._at_data = xp.concatenate(
            [
                ocean.at(waves.at(heads)) + waves.noise(heads, ocean.xi)
                for heads in _blocks(waves.data[solver.problem.profiles])
            ]
        )
        self._kriged = xp.zeros((len(solver.system), len(solver.slot), len(ocean.xi)), np.float32)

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
        places = self._places
        times = self._times
        if times is None:
            return xp.concatenate([self._ocean.at(self._waves.at(heads)) for heads in _blocks(places)])
        in_time = self._waves.in_time(times.of(places[:1]), times.days, self._of_anomalies)
        shape = len(self._waves.amplitudes), len(self._xi)
        draws = xp.empty((len(times), len(places), *shape), np.float32)
        step = max(1, PLACES_AT_ONCE // len(times))
        for first in range(0, len(places), step):
            waves = in_time[:, None] * self._waves.in_space(places[first : first + step])
            summed = self._ocean.at(waves.reshape(-1, self._waves.n_ocean))
            draws[:, first : first + step] = summed.reshape(len(times), -1, *shape)
        return draws.reshape(-1, *shape)

    def result(self) -> np.ndarray:
        engine = self._solver.engine
        parts = [self._at_targets() - self._solver.taken(self._kriged)]
        if self._times is None:
            parts.append(self._waves.noise(self._places, self._xi))
        elif self._times.days is None:
            parts.append(self._waves.noise(self._times.of(self._places), self._xi))
        return engine.get(engine.xp.stack(parts) if len(parts) > 1 else parts[0][None])
