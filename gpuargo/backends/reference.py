"""The `numpy` backend: short and slow. A block's rows are the variables of each point in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from gpuargo.backends.interface import Blocks
from gpuargo.models import pairs
from gpuargo.models.plan import NUGGETS, Plan
from gpuargo.resources import parallel_map

BATCH_ELEMENTS = 1_000_000  # of the matrices in one batch: 8 MB, and some ten times that in temporaries
T = TypeVar("T")


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Lower factors of a stack, NaN where a matrix is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([cholesky(matrix[None]) for matrix in matrices])


def solve_lower(factors: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L⁻¹ right, or L⁻ᵀ right, for a stack of (n, n) and (n, k)."""
    if factors.shape[1] == 0:
        return right
    trans = int(not transposed)  # LAPACK reads by columns, so it is given Lᵀ.
    return np.stack([lapack.dtrtrs(factor.T, side, lower=0, trans=trans)[0] for factor, side in zip(factors, right)])


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """A view that can be written to."""
    return np.einsum("bii->bi", matrices)


@dataclass(frozen=True)
class _Batch:
    """Some blocks, assembled. A missing or padded value has zero weights and a 1 on the diagonal."""

    features: np.ndarray  # (blocks, points, features)
    matrices: np.ndarray  # (blocks, n, n), with the nugget. Only the lower triangle is used.
    variance: np.ndarray  # (blocks, n), without it
    z: np.ndarray  # (blocks, n): the data, zero where missing
    present: np.ndarray  # (blocks, n)


class NumpyBackend:
    def __init__(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> None:
        self.basis = basis
        self.values = np.ascontiguousarray(values)
        self.blocks = blocks
        self.n_variables = values.shape[1]
        self.rows = self.n_variables * blocks.size
        self.given_rows = self.n_variables * blocks.given

    def _covariance(self, plan: Plan, features: np.ndarray) -> np.ndarray:
        count, size, _ = features.shape
        step = max(1, BATCH_ELEMENTS // (4 * count * size))
        rows = [pairs.covariance(plan, features[:, i : i + step], features) for i in range(0, size, step)]
        return np.concatenate(rows, 1).reshape(count, self.rows, self.rows)

    def _adjoint(self, plan: Plan, features: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size, _ = features.shape
        return pairs.adjoint(plan, features, g.reshape(count, size, self.n_variables, size, self.n_variables))

    def _in_batches(self, work: Callable[[slice], T]) -> list[T]:
        """`work` on each run of the blocks."""
        step = max(1, BATCH_ELEMENTS // self.rows**2)
        return parallel_map(work, [slice(first, first + step) for first in range(0, len(self.blocks), step)])

    def _assemble(self, plan: Plan, run: slice) -> _Batch:
        index = self.blocks.index[run]
        values = self.values[index]
        present = ~np.isnan(values) & (index >= 0)[..., None]
        features = plan.features(self.basis[index])
        features *= np.where(plan.layout.variable >= 0, present[..., plan.layout.variable], True)
        matrices = self._covariance(plan, features)
        present = present.reshape(len(index), -1)
        variance = diagonals(matrices).copy()
        diagonals(matrices)[...] = variance * (1 + np.tile(plan.nugget, self.blocks.size)) + ~present
        return _Batch(features, matrices, variance, np.where(present, values.reshape(present.shape), 0), present)

    def _whiten(self, batch: _Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factors L, e = L⁻¹z, and the log-density of each block's targets."""
        factors = cholesky(batch.matrices)
        e = solve_lower(factors, batch.z[..., None])[..., 0]
        terms = -np.log(diagonals(factors)) - e**2 / 2 - batch.present * np.log(2 * np.pi) / 2
        return factors, e, terms[:, self.given_rows :].sum(1)

    def _target_columns(self, factors: np.ndarray) -> np.ndarray:
        unit = np.eye(self.rows, self.rows - self.given_rows, -self.given_rows)
        return solve_lower(factors, np.broadcast_to(unit, (len(factors), *unit.shape)), transposed=True)

    def densities(self, plans: Sequence[Plan], per_block: bool) -> np.ndarray:
        def work(run: slice) -> np.ndarray:
            return np.array([self._whiten(self._assemble(plan, run))[2] for plan in plans])

        return np.hstack(self._in_batches(work))

    def scores(
        self, plan: Plan, per_block: bool, innovations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """dℓ = <G, dΣ> with G = (ααᵀ - α_c α_cᵀ - VVᵀ) / 2, where α = Σ⁻¹z and α_c uses the conditioning part alone."""
        conditioning = np.arange(self.rows) < self.given_rows

        def work(run: slice) -> tuple[np.ndarray, np.ndarray]:
            batch = self._assemble(plan, run)
            factors, e, density = self._whiten(batch)
            if innovations is not None:
                e[:, ~conditioning] = innovations[run] * batch.present[:, ~conditioning]
            alphas = solve_lower(factors, np.stack([e, e * conditioning], -1), transposed=True)
            v = self._target_columns(factors)
            g = ((alphas * [1, -1]) @ alphas.mT - v @ v.mT) / 2
            d_nugget = np.zeros((len(g), NUGGETS))
            by_row = diagonals(g) * batch.variance
            d_nugget[:, : self.n_variables] = by_row.reshape(len(g), -1, self.n_variables).sum(1)
            diagonals(g)[...] *= 1 + np.tile(plan.nugget, self.blocks.size)
            d_features, d_scalars = self._adjoint(plan, batch.features, g)
            feature, column = plan.layout.terms.T
            d_terms = (d_features.mT @ self.basis[self.blocks.index[run]])[:, feature, column]
            return density, np.hstack([d_terms, d_scalars, d_nugget])

        densities, scores = zip(*self._in_batches(work))
        return np.concatenate(densities), np.concatenate(scores)

    def condition(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        given = self.given_rows

        def work(run: slice) -> tuple[np.ndarray, np.ndarray]:
            batch = self._assemble(plan, run)
            right = np.concatenate([batch.z[:, :given, None], batch.matrices[:, given:, :given].mT], -1)
            solved = solve_lower(cholesky(batch.matrices[:, :given, :given]), right)
            products = solved.mT @ solved
            prior = np.tril(batch.matrices[:, given:, given:])
            return products[:, 0, 1:], prior + np.tril(prior, -1).mT - products[:, 1:, 1:]

        means, covariances = zip(*self._in_batches(work))
        return np.concatenate(means), np.concatenate(covariances)

    def whitening(self, plan: Plan) -> np.ndarray:
        def work(run: slice) -> np.ndarray:
            return self._target_columns(cholesky(self._assemble(plan, run).matrices))

        return np.concatenate(self._in_batches(work))
