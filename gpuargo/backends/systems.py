"""Kriging systems that share their correlations: each level's covariance is its own mixture of the same fields.

A site is five numbers: a position in ranges, and a cosine and a sine. Two sites have the correlation
(1 + d) exp(-d) (cos cos' + sin sin'), where d is the distance between their positions.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

MIXED_AT_ONCE = 8  # systems: enough for a matrix product to pay, and few enough to stay near the cache


@dataclass(frozen=True)
class Systems:
    variances: np.ndarray  # (systems, fields)
    values: np.ndarray  # (systems, given), NaN where a profile takes no part


class Factored(Protocol):
    """Systems that are ready for any targets. `cross` is (fields, targets, given), and may lack the last fields."""

    alpha: np.ndarray  # (systems, given): Σ⁻¹z, and NaN if Σ is singular

    def explained(self, cross: np.ndarray) -> np.ndarray:
        """(systems, targets): how much of each target's variance the data explain."""

    def weights(self, cross: np.ndarray, first: int, count: int) -> np.ndarray:
        """(count, targets, given), of the systems from `first` on."""


def correlations(sites: np.ndarray, given: np.ndarray, backend: str, out: np.ndarray) -> None:
    """Fills (targets, given) with the mean over each target's sites, which are (targets, moments, 5)."""
    if backend != "numpy":
        from gpuargo.backends import cpu

        cpu.kernels.correlations(cpu.instruction_set(), np.ascontiguousarray(sites), np.ascontiguousarray(given), out)
        return
    distance = np.linalg.norm(sites[:, :, None, :3] - given[:, :3], axis=-1)
    out[...] = ((1 + distance) * np.exp(-distance) * (sites[..., 3:] @ given[:, 3:].T)).mean(1)


class HostFactored:
    """`among` is (fields, given, given). A profile that takes no part has a row of the identity."""

    def __init__(self, among: np.ndarray, systems: Systems) -> None:
        self._variances = systems.variances
        self._absent = [np.flatnonzero(np.isnan(values)) for values in systems.values]
        self.factors = self._mixed(among, 0, len(systems.values))
        self.alpha = np.nan_to_num(systems.values)
        for matrix, absent, alpha in zip(self.factors, self._absent, self.alpha):
            matrix[absent] = 0
            matrix[absent, absent] = 1
            # LAPACK reads by columns. Its lower triangle, which it factors faster, is our upper one.
            failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)[1]
            alpha[:] = np.nan if failed else lapack.dpotrs(matrix.T, alpha, lower=1)[0]

    def _mixed(self, fields: np.ndarray, first: int, count: int) -> np.ndarray:
        mixed = np.tensordot(self._variances[first : first + count, : len(fields)], fields, 1)
        for matrix, absent in zip(mixed, self._absent[first:]):
            matrix[:, absent] = 0
        return mixed

    def _whitened(self, cross: np.ndarray, first: int, count: int) -> np.ndarray:
        mixed = self._mixed(cross, first, count)
        for matrix, factor in zip(mixed, self.factors[first:]):
            blas.dtrsm(1.0, factor.T, matrix.T, lower=1, overwrite_b=1)
        return mixed

    def explained(self, cross: np.ndarray) -> np.ndarray:
        batches = (self._whitened(cross, first, MIXED_AT_ONCE) for first in range(0, len(self.alpha), MIXED_AT_ONCE))
        return np.concatenate([np.einsum("stn,stn->st", whitened, whitened) for whitened in batches])

    def weights(self, cross: np.ndarray, first: int, count: int) -> np.ndarray:
        whitened = self._whitened(cross, first, count)
        for matrix, factor in zip(whitened, self.factors[first:]):
            blas.dtrsm(1.0, factor.T, matrix.T, lower=1, trans_a=1, overwrite_b=1)
        return whitened

    def precision(self, system: int) -> np.ndarray:
        """Σ⁻¹."""
        lower = np.tril(lapack.dpotri(self.factors[system].T, lower=1)[0])
        return lower + np.tril(lower, -1).T
