"""A few factorisations for all of a tile's systems, whose weights are the blends that `anchors` chooses."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gpuargo.analysis.tiling.anchors import PowerLaws
from gpuargo.analysis.tiling.gaps import gaps_of
from gpuargo.analysis.tiling.problem import TileGroup
from gpuargo.analysis.tiling.solution import OnEngine, SolvedTiles, by_tile
from gpuargo.backends.engine import Array, Engine, solved

LEAST_VARIANCE = 1e-10  # of the prior's. Less is rounding, at a target that has been measured.


class _Users(NamedTuple):
    """Those of some systems that have one anchor in their blends."""

    anchor: int
    rows: Array
    shares: Array  # (rows, 1, 1, 1): the anchor's, in each one's blend


def _users_of_anchors(engine: Engine, weights: np.ndarray) -> Iterator[_Users]:
    for anchor, shares in enumerate(weights.T):
        if len(rows := np.flatnonzero(shares)):
            yield _Users(anchor, engine.put(rows), engine.put(shares[rows].reshape(-1, 1, 1, 1)))


class SharedTiles(SolvedTiles):
    def __init__(self, arrays: OnEngine, group: TileGroup) -> None:
        super().__init__(arrays, group, arrays.problem.of_suspects.start)
        engine = self.engine
        xp = engine.xp
        assert group.blends is not None
        self.blends = group.blends
        self.anchors = engine.put(self.blends.anchors)
        n_tiles, n = self.given.shape
        self.all_present = xp.zeros((len(self.anchors), n_tiles, n))
        self.factors = xp.empty((len(self.anchors), n_tiles, n, n))
        engine.mix(self.anchors, self.among, self.all_present, True, self.factors)
        arrays.singular |= engine.factor(self.factors).any()
        self.gaps = list(gaps_of(arrays, self, self.factors))

        filled = self._filled(self.values[:, :, None])[:, :, 0]
        self.users = list(_users_of_anchors(engine, self.blends.weights))
        self.whitened = []  # for each of those, (tiles, systems, given): L⁻¹ times their shares of the data
        for anchor, rows, shares in self.users:
            self.whitened.append(xp.ascontiguousarray((shares[..., 0] * filled[rows]).swapaxes(0, 1)))
            engine.solve(self.factors[anchor], self.whitened[-1])

    @cached_property
    def coefficients(self) -> Array:
        xp = self.engine.xp
        by_anchor = xp.zeros((len(self.anchors), *self.values.shape))
        for (anchor, rows, _), whitened in zip(self.users, self.whitened):
            alpha = whitened.copy()
            self.engine.solve(self.factors[anchor], alpha, back=True)
            by_anchor[anchor, rows] = alpha.swapaxes(0, 1)
        return xp.tensordot(self.anchors.T, by_anchor.transpose(0, 2, 3, 1), 1)

    def _filled(self, data: Array) -> Array:
        xp = self.engine.xp
        filled = xp.ascontiguousarray(xp.where(xp.isnan(self.values)[:, :, None], 0, data))
        for gaps in self.gaps:
            gaps.fill(filled)
        return filled

    def prepared(self, data: Array) -> Array:
        return self._filled(data).swapaxes(2, 3)

    def weights(self, cross: Array, prior: Array) -> "_SharedWeights":
        return _SharedWeights(self, cross, prior)


class _SharedWeights:
    def __init__(self, solution: SharedTiles, cross: Array, prior: Array) -> None:
        """The noise of a new measurement is each system's own, so the anchors do not stand in for that."""
        engine = self._engine = solution.engine
        xp = engine.xp
        self._solution = solution
        self._cross = cross
        self._whitened = self._mixed(of_anomalies=False)
        engine.solve(solution.factors, self._whitened)
        self._noise = xp.zeros(prior.shape)
        if len(prior) > (first := solution.problem.n_ocean):
            self._noise[first:] = (1 - cross[first:].max(-1)) ** 2  # so far as no profile shares it
        anchors = solution.anchors[:, : len(prior)]
        variances = xp.tensordot(anchors, prior - self._noise, 1) - engine.sum_squares(self._whitened)
        self._logarithms = xp.log(xp.maximum(variances, LEAST_VARIANCE * anchors.sum(1)[:, None, None]))

    def _mixed(self, of_anomalies: bool) -> Array:
        """(anchors, tiles, targets, given): the covariances of the targets with the data."""
        solution = self._solution
        first = solution.problem.n_climatology if of_anomalies else 0
        mixed = self._engine.xp.empty((len(solution.anchors), *self._cross.shape[1:]))
        self._engine.mix(solution.anchors[:, first:], self._cross[first:], solution.all_present, False, mixed)
        return mixed

    def _by_law(self, laws: PowerLaws) -> Array:
        engine = self._engine
        products = engine.xp.exp(engine.xp.tensordot(engine.put(laws.powers), self._logarithms, 1))
        return engine.put(laws.factors)[:, None, None] * products

    def values(self) -> Array:
        solution = self._solution
        values = solution.offsets[..., None] + self._engine.xp.zeros(self._cross.shape[2])
        for (anchor, rows, _), whitened in zip(solution.users, solution.whitened):
            values[rows] += (whitened @ self._whitened[anchor].swapaxes(1, 2)).swapaxes(0, 1)
        return values

    def error_variances(self) -> Array:
        solution = self._solution
        variances = self._by_law(solution.blends.errors)
        for gaps in solution.gaps:
            gaps.add_error_variances(variances, self._whitened[gaps.anchor], solution.with_errors)
        return variances + self._engine.xp.tensordot(solution.variances[:, : len(self._noise)], self._noise, 1)

    def shares(self) -> Array:
        shares = self._by_law(self._solution.blends.shares)
        shares[: len(self._noise)] += self._noise
        return shares

    def applied(self, prepared: Array, of_anomalies: bool) -> Array:
        solution = self._solution
        engine = self._engine
        if of_anomalies:
            of_anchors = solved(engine, solution.factors, self._mixed(of_anomalies))
        else:
            of_anchors = self._whitened.copy()
            engine.solve(solution.factors, of_anchors, back=True)
        of_anchors = of_anchors.astype(np.float32)
        blends = engine.put(solution.blends.weights.astype(np.float32))
        parts = [engine.xp.tensordot(blends[part], of_anchors, 1) @ prepared[part] for part in solution.parts]
        return engine.xp.concatenate(parts)

    def _summed_by(self, anchor: int, mixed: Array | None, factors: Array) -> Array:
        """One anchor's weights of sums. Without `mixed`, they are of the values."""
        factor = self._solution.factors[anchor]
        if mixed is not None:
            return solved(self._engine, factor, factors @ mixed[anchor])
        weights = factors @ self._whitened[anchor]
        self._engine.solve(factor, weights, back=True)
        return weights

    def summed(self, factors: Array, systems: np.ndarray, of_anomalies: bool) -> Array:
        solution = self._solution
        mixed = self._mixed(of_anomalies) if of_anomalies else None
        weights = self._engine.xp.zeros((*factors.shape[:3], self._cross.shape[-1]))
        for anchor, rows, shares in _users_of_anchors(self._engine, solution.blends.weights[systems]):
            weights[rows] += by_tile(partial(self._summed_by, anchor, mixed), shares * factors[rows])
        for gaps in solution.gaps:
            gaps.take_out(weights, systems)
        return weights
