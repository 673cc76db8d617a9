"""The `numpy` backend: short and slow. A block's rows are temperature and salinity of each point in turn."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from gpuargo.likelihood.blocks import Blocks
from gpuargo.models import covariance
from gpuargo.models.plan import Plan
from gpuargo.resources import parallel_map

BATCH_ELEMENTS = 1_000_000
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
    return np.stack([lapack.dtrtrs(f.T, r, lower=0, trans=int(not transposed))[0] for f, r in zip(factors, right)])


class NumpyBackend:
    def __init__(self, basis: np.ndarray, values: np.ndarray, blocks: Blocks) -> None:
        self.basis, self.values, self.blocks = basis, np.ascontiguousarray(values), blocks

    def _covariance(self, plan: Plan, features: np.ndarray) -> np.ndarray:
        """(blocks, n, n). Only the lower triangle is used."""
        count, size, _ = features.shape
        step = max(1, BATCH_ELEMENTS // (4 * count * size))
        rows = [covariance.covariance(plan, features[:, i : i + step], features) for i in range(0, size, step)]
        return np.concatenate(rows, 1).reshape(count, 2 * size, 2 * size)

    def _adjoint(self, plan: Plan, features: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size, _ = features.shape
        return covariance.adjoint(plan, features, g.reshape(count, size, 2, size, 2))

    def _batches(self, work: Callable[..., T], *others: np.ndarray) -> list[T]:
        """`work` on each run of rows of the index, and the same rows of `others`."""
        step, arrays = max(1, BATCH_ELEMENTS // (2 * self.blocks.size) ** 2), (self.blocks.index, *others)
        return parallel_map(lambda i: work(*(a[i : i + step] for a in arrays)), range(0, len(self.blocks), step))

    def _assemble(self, plan: Plan, index: np.ndarray) -> tuple[np.ndarray, ...]:
        """A missing or padded value has zero weights and a 1 on the diagonal."""
        values = self.values[index]
        present = ~np.isnan(values) & (index >= 0)[..., None]
        features = plan.features(self.basis[index])
        features *= np.where(plan.layout.variable >= 0, present[..., plan.layout.variable], True)
        matrices, present = self._covariance(plan, features), present.reshape(len(index), -1)
        diagonal = np.einsum("bii->bi", matrices)
        variance = diagonal.copy()
        diagonal[...] = variance * (1 + np.tile(plan.nugget, index.shape[1])) + ~present
        return features, matrices, variance, np.where(present, values.reshape(present.shape), 0), present

    def _whiten(self, matrices: np.ndarray, z: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, ...]:
        factors = cholesky(matrices)
        e = solve_lower(factors, z[..., None])[..., 0]
        terms = -np.log(np.einsum("bii->bi", factors)) - e**2 / 2 - present * np.log(2 * np.pi) / 2
        return factors, e, terms[:, 2 * self.blocks.given :].sum(1)

    def _target_columns(self, factors: np.ndarray) -> np.ndarray:
        """V: the target columns of L⁻ᵀ."""
        n, given = factors.shape[1], 2 * self.blocks.given
        unit = np.broadcast_to(np.eye(n, n - given, -given), (len(factors), n, n - given))
        return solve_lower(factors, unit, transposed=True)

    def densities(self, plans: Sequence[Plan], per_block: bool) -> np.ndarray:
        def batch(index: np.ndarray) -> np.ndarray:
            assembled = (self._assemble(plan, index) for plan in plans)
            return np.array([self._whiten(matrices, z, present)[2] for _, matrices, _, z, present in assembled])

        return np.hstack(self._batches(batch))

    def scores(
        self, plan: Plan, per_block: bool, innovations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """dℓ = <G, dΣ> with G = (ααᵀ - α_c α_cᵀ - VVᵀ) / 2, where α = Σ⁻¹z and α_c uses the conditioning part alone."""

        def batch(index: np.ndarray, drawn: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
            features, matrices, variance, z, present = self._assemble(plan, index)
            factors, e, density = self._whiten(matrices, z, present)
            conditioning = np.arange(e.shape[1]) < 2 * self.blocks.given
            if drawn is not None:
                e[:, ~conditioning] = drawn * present[:, ~conditioning]
            alphas = solve_lower(factors, np.stack([e, e * conditioning], -1), transposed=True)
            v = self._target_columns(factors)
            g = ((alphas * [1, -1]) @ alphas.mT - v @ v.mT) / 2
            diagonal = np.einsum("bii->bi", g)
            d_nugget = (diagonal * variance).reshape(len(index), -1, 2).sum(1)
            diagonal *= 1 + np.tile(plan.nugget, index.shape[1])
            d_features, d_scalars = self._adjoint(plan, features, g)
            feature, column = plan.layout.terms.T
            d_terms = (d_features.mT @ self.basis[index])[:, feature, column]
            return density, np.hstack([d_terms, d_scalars, d_nugget])

        densities, scores = zip(*(self._batches(batch) if innovations is None else self._batches(batch, innovations)))
        return np.concatenate(densities), np.concatenate(scores)

    def condition(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        def batch(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            _, matrices, _, z, _ = self._assemble(plan, index)
            c = 2 * self.blocks.given
            right = np.concatenate([z[:, :c, None], matrices[:, c:, :c].mT], -1)
            solved = solve_lower(cholesky(matrices[:, :c, :c]), right)
            products, prior = solved.mT @ solved, np.tril(matrices[:, c:, c:])
            return products[:, 0, 1:], prior + np.tril(prior, -1).mT - products[:, 1:, 1:]

        means, covariances = zip(*self._batches(batch))
        return np.concatenate(means), np.concatenate(covariances)

    def whitening(self, plan: Plan) -> np.ndarray:
        """V for every block, (blocks, n, 2t): Vᵀz is white noise."""
        return np.concatenate(self._batches(lambda i: self._target_columns(cholesky(self._assemble(plan, i)[1]))))
