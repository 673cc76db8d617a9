"""One factorisation for each system: for short records and thin systems, and as the reference for shared weights."""

from dataclasses import dataclass

import numpy as np

from gpuargo.analysis.tiling.problem import TileGroup
from gpuargo.analysis.tiling.solution import OnEngine, SolvedTiles, run_or_rows
from gpuargo.backends.engine import Array, solved


class ExactTiles(SolvedTiles):
    def __init__(self, arrays: OnEngine, group: TileGroup) -> None:
        super().__init__(arrays, group, len(arrays.sites))
        engine = self.engine
        self.factors = engine.xp.empty((*self.values.shape, self.values.shape[-1]))
        alpha = engine.xp.empty(self.values.shape)
        for part in self.parts:
            engine.mix(self.variances[part], self.among, self.values[part], True, self.factors[part])
            arrays.singular |= engine.factor(self.factors[part]).any()
            alpha[part] = self.solved(self.values[part][:, :, None], part)[:, :, 0]
        self._coefficients = engine.xp.ascontiguousarray(self.variances.T[:, None, None] * alpha.transpose(1, 2, 0))

    @property
    def coefficients(self) -> Array:
        return self._coefficients

    def solved(self, right: Array, systems: Array | slice = slice(None)) -> Array:
        """Σ⁻¹ times the rows of `right` (systems, tiles, rows, given), without the profiles that take no part."""
        xp = self.engine.xp
        present = xp.where(xp.isnan(self.values[systems])[:, :, None], 0, right)
        return solved(self.engine, self.factors[systems], present)

    def prepared(self, data: Array) -> Array:
        return self.solved(data).swapaxes(2, 3)

    def weights(self, cross: Array, prior: Array) -> "_ExactWeights":
        return _ExactWeights(self, cross, prior)


@dataclass(frozen=True)
class _ExactWeights:
    solution: ExactTiles
    cross: Array
    prior: Array

    def _mixed(self, systems: Array | slice, of_anomalies: bool = False) -> Array:
        """The covariances of the targets with the data."""
        solution = self.solution
        first = solution.problem.n_climatology if of_anomalies else 0
        variances = solution.variances[systems][:, first:]
        mixed = solution.engine.xp.empty((len(variances), *self.cross.shape[1:]))
        solution.engine.mix(variances, self.cross[first:], solution.values[systems], False, mixed)
        return mixed

    def values(self) -> Array:
        return self.solution.kriged(self.cross)

    def error_variances(self) -> Array:
        solution = self.solution
        engine = solution.engine
        variances = engine.xp.tensordot(solution.variances[:, : len(self.prior)], self.prior, 1)
        wanted = np.flatnonzero(solution.with_errors)
        step = solution.parts[0].stop
        for first in range(0, len(wanted), step):
            systems = run_or_rows(engine, wanted[first : first + step])
            mixed = self._mixed(systems)
            engine.solve(solution.factors[systems], mixed)
            variances[systems] -= engine.sum_squares(mixed)
        return variances

    def shares(self) -> Array:
        solution = self.solution
        last = slice(-1, None)
        weights = solution.solved(self._mixed(last), last)
        shares = ((weights @ solution.among[: solution.problem.of_suspects.start]) * weights).sum(-1)
        shares[: len(self.prior)] += self.prior - 2 * (self.cross * weights).sum(-1)
        return solution.engine.xp.maximum(shares, 0)

    def applied(self, prepared: Array, of_anomalies: bool) -> Array:
        parts = [self._mixed(systems, of_anomalies) @ prepared[systems] for systems in self.solution.parts]
        return self.solution.engine.xp.concatenate(parts).astype(np.float32)

    def summed(self, factors: Array, systems: np.ndarray, of_anomalies: bool) -> Array:
        solution = self.solution
        weights = solution.engine.xp.empty((*factors.shape[:3], self.cross.shape[-1]))
        step = solution.parts[0].stop
        for first in range(0, len(systems), step):
            sums = slice(first, first + step)
            own = solution.engine.put(systems[sums])
            weights[sums] = solution.solved(factors[sums] @ self._mixed(own, of_anomalies), own)
        return weights
