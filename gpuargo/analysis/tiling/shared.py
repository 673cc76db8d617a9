"""A few factorisations for all of a tile's systems, whose weights are the blends that `anchors` chooses."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuargo.analysis.tiling.gaps import gaps_of
from gpuargo.analysis.tiling.problem import TileGroup
from gpuargo.analysis.tiling.solution import OnEngine, Solution
from gpuargo.backends.engine import Array, solved

LEAST_VARIANCE = 1e-10  # of the prior's. Less is rounding, at a target that has been measured.


class _Users(NamedTuple):
    """The systems that have one anchor in their blends."""

    anchor: int
    systems: Array
    weights: Array  # (systems, 1, 1, 1)


class SharedSolution(Solution):
    def __init__(self, arrays: OnEngine, group: TileGroup) -> None:
        super().__init__(arrays, group, arrays.problem.of_suspects.start)
        engine = self.engine
        xp = engine.xp
        assert group.blends is not None
        self.blends = group.blends
        self.anchors = engine.put(self.blends.anchors)
        self.blend_weights = engine.put(self.blends.weights)
        self.users = [
            _Users(anchor, engine.put(np.flatnonzero(weights)), engine.put(weights[weights != 0].reshape(-1, 1, 1, 1)))
            for anchor, weights in enumerate(self.blends.weights.T)
            if weights.any()
        ]
        n_tiles, n = self.given.shape
        self.all_present = xp.zeros((len(self.anchors), n_tiles, n))
        self.factors = xp.empty((len(self.anchors), n_tiles, n, n))
        engine.mix(self.anchors, self.among, self.all_present, True, self.factors)
        arrays.singular |= engine.factor(self.factors).any()
        self.gaps = list(gaps_of(arrays, self, self.factors))

        filled = self._filled(self.values[:, :, None])
        by_anchor = xp.zeros((len(self.anchors), *filled.shape))
        for anchor, systems, weights in self.users:
            by_anchor[anchor, systems] = weights * self.solved(anchor, filled[systems])
        self.coefficients = xp.tensordot(self.anchors.T, by_anchor[:, :, :, 0], 1).transpose(0, 2, 3, 1)

    def solved(self, anchor: int, right: Array) -> Array:
        """One anchor's Σ⁻¹ times `right` (systems, tiles, rows, given)."""
        by_tile = right.swapaxes(0, 1)
        rows = by_tile.reshape(len(by_tile), -1, right.shape[-1])
        return solved(self.engine, self.factors[anchor], rows).reshape(by_tile.shape).swapaxes(0, 1)

    def _filled(self, data: Array) -> Array:
        xp = self.engine.xp
        filled = xp.ascontiguousarray(xp.where(xp.isnan(self.values)[:, :, None], 0, data))
        for gaps in self.gaps:
            gaps.fill(filled)
        return filled

    def prepared(self, data: Array) -> Array:
        return self._filled(data).swapaxes(2, 3)

    def weights(self, cross: Array) -> "_SharedWeights":
        return _SharedWeights(self, cross)


class _SharedWeights:
    def __init__(self, solution: SharedSolution, cross: Array) -> None:
        self._solution = solution
        self._engine = solution.engine
        self._cross = cross

    def _mixed(self, of_anomalies: bool) -> Array:
        """(anchors, tiles, targets, given): the covariances of the targets with the data."""
        solution = self._solution
        first = solution.problem.n_climatology if of_anomalies else 0
        mixed = self._engine.xp.empty((len(solution.anchors), *self._cross.shape[1:]))
        self._engine.mix(solution.anchors[:, first:], self._cross[first:], solution.all_present, False, mixed)
        return mixed

    @cached_property
    def _whitened(self) -> Array:
        """L⁻¹ times those."""
        mixed = self._mixed(False)
        self._engine.solve(self._solution.factors, mixed)
        return mixed

    def error_variances(self, prior: Array) -> Array:
        """The noise of a new measurement is the system's own, so it is left out of what the anchors stand in for."""
        solution = self._solution
        engine = self._engine
        xp = engine.xp
        noise = slice(solution.problem.n_ocean, len(prior))
        unshared = xp.zeros(prior.shape)
        if len(prior) > noise.start:
            unshared[noise] = (1 - self._cross[noise].max(-1)) ** 2
        anchors = solution.anchors[:, : len(prior)]
        of_anchors = xp.tensordot(anchors, prior - unshared, 1) - engine.sum_squares(self._whitened)
        least = LEAST_VARIANCE * anchors.sum(1)[:, None, None]
        logarithms = xp.tensordot(engine.put(solution.blends.powers), xp.log(xp.maximum(of_anchors, least)), 1)
        variances = engine.put(solution.blends.factor)[:, None, None] * xp.exp(logarithms)
        variances += xp.tensordot(solution.variances[:, : len(prior)], unshared, 1)
        for gaps in solution.gaps:
            variances[gaps.systems] += gaps.error_variances(self._whitened[gaps.anchor])
        return variances

    def typical(self) -> Array:
        """The typical system is the first anchor."""
        weights = self._whitened[:1].copy()
        self._engine.solve(self._solution.factors[:1], weights, back=True)
        return weights

    def applied(self, prepared: Array, of_anomalies: bool) -> Array:
        solution = self._solution
        engine = self._engine
        if of_anomalies:
            of_anchors = solved(engine, solution.factors, self._mixed(True))
        else:
            of_anchors = self._whitened.copy()
            engine.solve(solution.factors, of_anchors, back=True)
        of_anchors = of_anchors.astype(np.float32)
        blends = solution.blend_weights.astype(np.float32)
        parts = [engine.xp.tensordot(blends[part], of_anchors, 1) @ prepared[part] for part in solution.parts]
        return engine.xp.concatenate(parts)

    def summed(self, factors: Array, of_anomalies: bool) -> Array:
        solution = self._solution
        mixed = self._mixed(of_anomalies)
        weights = self._engine.xp.zeros((*factors.shape[:3], mixed.shape[-1]))
        for anchor, systems, shares in solution.users:
            by_tile = (shares * factors[systems]).swapaxes(0, 1)
            pulls = by_tile.reshape(len(by_tile), -1, factors.shape[-1]) @ mixed[anchor]
            own = solved(self._engine, solution.factors[anchor], pulls)
            weights[systems] += own.reshape(*by_tile.shape[:3], -1).swapaxes(0, 1)
        for gaps in solution.gaps:
            gaps.take_out(weights)
        return weights
