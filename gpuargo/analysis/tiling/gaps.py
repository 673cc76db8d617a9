"""Profiles that a system lacks or doubts, taken out of an anchor's factorisation by a solve of their own size.

Let P be the inverse of the anchor's covariance, and D the further variance of some rows U: infinite where a profile
has no value, and its float's offset where it is doubted. Kriging with D is kriging without it, of data from which
K⁻¹ (P y)_U is taken on those rows, where K = P_UU + D⁻¹. Weights w then have the further error variance w_U' K⁻¹ w_U.
"""

from collections.abc import Iterator

import numpy as np

from gpuargo.analysis.tiling.solution import OnEngine, SolvedTiles, by_tile, correlations_among, run_or_rows
from gpuargo.backends.engine import Array, solved

FEW_ROWS = 24  # Systems with up to so many are taken together. Beyond that, those with up to 1.5 times as many are.
GROWTH = 1.5


class Gaps:
    """Of some systems that have the same nearest anchor, on the rows that any of them lacks or doubts."""

    def __init__(
        self, arrays: OnEngine, solution: SolvedTiles, factors: Array, chosen: np.ndarray, rows: tuple[np.ndarray, ...]
    ) -> None:
        """`factors` are the anchors'. `rows` are masks (chosen, tiles, given) of the lacked and the doubted."""
        engine = self._engine = solution.engine
        xp = engine.xp
        blends = solution.group.blends
        assert blends is not None
        lacked, doubted = rows
        self.anchor = int(blends.nearest[chosen[0]])
        self._chosen = chosen
        self.systems = engine.put(chosen)
        self._factor = factors[self.anchor]
        self._scale = engine.put(blends.scale[chosen])

        # The doubted rows come first. A tile with fewer rows than another is filled up with some that take no part.
        rank = np.where(doubted.any(0), 0, np.where(lacked.any(0), 1, 2))
        last_first = np.argsort(rank[:, ::-1], axis=1, kind="stable")[:, : (rank < 2).sum(1).max()]
        order = rank.shape[1] - 1 - last_first
        self._rows = engine.put(order)
        self._tiles = xp.arange(len(order))[:, None]
        takes_part = np.take_along_axis(lacked | doubted, order[None], 2)
        self._takes_part = engine.put(takes_part)
        self._marks = engine.put(np.where(takes_part, 0.0, np.nan))

        # L⁻¹ times those rows of the identity, which is zero before the first of them.
        first = int(order.min())
        self._tail = slice(first, None)
        self._whitened = (self._rows[..., None] == xp.arange(first, rank.shape[1])).astype(np.float64)
        engine.solve(xp.ascontiguousarray(self._factor[:, first:, first:]), self._whitened)
        self._factors = self._masked(self._whitened @ self._whitened.swapaxes(1, 2), self._marks, square=True)
        if count := int((rank == 0).sum(1).max()):
            is_doubted = np.take_along_axis(doubted, order[None, :, :count], 2)
            self._factors[:, :, :count, :count] += self._inverse_doubts(solution, engine.put(is_doubted))
        arrays.singular |= engine.factor(self._factors).any()

    def _masked(self, matrix: Array, marks: Array, square: bool = False) -> Array:
        """For each system, a copy of (tiles, any, rows) without the rows that take no part."""
        xp = self._engine.xp
        copies = xp.empty((len(marks), *matrix.shape))
        self._engine.mix(xp.ones((len(copies), 1)), matrix[None], marks, square, copies)
        return copies

    def _inverse_doubts(self, solution: SolvedTiles, is_doubted: Array) -> Array:
        """D⁻¹ on the first rows, in the anchor's units."""
        engine = self._engine
        xp = engine.xp
        fields = solution.problem.of_suspects
        count = is_doubted.shape[-1]
        sites = solution.sites[fields][:, self._tiles, self._rows[:, :count]]
        among = correlations_among(engine, sites, solution.problem.jitter)
        variances = solution.variances[self.systems][:, fields] / self._scale[:, None]
        doubts = xp.empty((*is_doubted.shape, count))
        engine.mix(variances, among, xp.where(is_doubted, 0.0, np.nan), True, doubts)
        engine.factor(doubts)
        return xp.where(is_doubted[..., None], engine.inverse(doubts), 0.0)

    def _solved(self, right: Array, chosen: Array | slice = slice(None)) -> Array:
        """K⁻¹ times `right` (systems, tiles, any, rows)."""
        present = self._engine.xp.where(self._takes_part[chosen][:, :, None], right, 0.0)
        return solved(self._engine, self._factors[chosen], present)

    def _on_rows(self, first_axis: Array) -> tuple:
        """An index into (some, tiles, any, given), which it makes (some, tiles, rows, any)."""
        return first_axis[:, None, None], self._tiles, slice(None), self._rows

    def _pulls(self, data: Array) -> Array:
        """(P y)_U, for rows y of (tiles, any, given)."""
        whitened = data.astype(np.float64, order="C")
        self._engine.solve(self._factor, whitened)
        return whitened[..., self._tail] @ self._whitened.swapaxes(1, 2)

    def _spread(self, on_rows: Array) -> Array:
        """The transpose of that."""
        spread = self._engine.xp.zeros((*on_rows.shape[:2], self._factor.shape[-1]))
        spread[..., self._tail] = on_rows @ self._whitened
        self._engine.solve(self._factor, spread, back=True)
        return spread

    def fill(self, data: Array) -> None:
        """Changes `data` (systems, tiles, any, given) for the anchors to krige. Lacked values must be finite."""
        pulls = by_tile(self._pulls, data[self.systems])
        data[self._on_rows(self.systems)] -= self._solved(pulls).swapaxes(2, 3).astype(data.dtype)

    def take_out(self, weights: Array, systems: np.ndarray) -> None:
        """The transpose of `fill`: turns the anchors' `weights`, of sums in these `systems`, into the data's."""
        sums, chosen = np.nonzero(systems[:, None] == self._chosen)
        if len(sums):
            own = self._engine.put(sums)
            on_rows = weights[self._on_rows(own)].swapaxes(2, 3)
            weights[own] -= by_tile(self._spread, self._solved(on_rows, self._engine.put(chosen)))

    def add_error_variances(self, variances: Array, whitened: Array, with_errors: np.ndarray) -> None:
        """To (systems, tiles, targets), from L⁻¹ times the anchor's covariances with the targets."""
        if not with_errors[self._chosen].any():
            return
        wanted = run_or_rows(self._engine, np.flatnonzero(with_errors[self._chosen]))
        weights = self._masked(whitened[..., self._tail] @ self._whitened.swapaxes(1, 2), self._marks[wanted])
        self._engine.solve(self._factors[wanted], weights)
        variances[self.systems[wanted]] += self._scale[wanted][:, None, None] * self._engine.sum_squares(weights)


def gaps_of(arrays: OnEngine, solution: SolvedTiles, factors: Array) -> Iterator[Gaps]:
    problem = solution.problem
    group = solution.group
    assert group.blends is not None
    given = np.array([tile.given for tile in group.tiles])
    lacked = np.isnan(problem.systems.departures[group.used][:, given])
    offsets = problem.sites[problem.of_suspects][:, given, 3]
    doubts = np.tensordot(problem.systems.variances[group.used, problem.of_suspects], offsets**2, 1)
    doubted = (doubts > 0) & ~lacked
    counts = (lacked | doubted).sum(2).max(1)
    size = np.ceil(np.log(np.maximum(counts / FEW_ROWS, 1)) / np.log(GROWTH))
    kinds = np.column_stack([group.blends.nearest, size])
    for kind in np.unique(kinds[counts > 0], axis=0):
        chosen = np.flatnonzero((kinds == kind).all(1) & (counts > 0))
        yield Gaps(arrays, solution, factors, chosen, (lacked[chosen], doubted[chosen]))
