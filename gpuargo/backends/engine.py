"""What kriging by levels needs of a machine: arrays that are NumPy's or CuPy's, and a few batched steps on them.

The mathematics is written once against an `Engine`. Arrays reach it only by `put`, and come back only by `get`.

A site is five numbers: a position in ranges, and a cosine and a sine. Two sites have the correlation
(1 + d) exp(-d) (cos cos' + sin sin'), where d is the distance between their positions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.linalg import blas, lapack

Array = Any  # of an engine
T = TypeVar("T")


@dataclass(frozen=True)
class Portions:
    """How much one call should take."""

    tiles: int
    systems: int
    targets: int  # of each tile


class Engine(Protocol):
    """Arrays that are written to must be contiguous. Matrices and vectors may have any leading axes."""

    xp: Any

    def put(self, array: np.ndarray) -> Array: ...

    def get(self, array: Array) -> np.ndarray: ...

    def portions(self, n_systems: int, n_fields: int, n_given: int, n_targets: int) -> Portions:
        """For tiles of about this size."""

    def correlations(self, sites: Array, given: Array, out: Array) -> None:
        """Fills (tiles, targets, n) with the mean over `sites` (tiles, targets, moments, 5), at `given`."""

    def waves(self, places: Array, modes: Array) -> Array:
        """exp(2π i places · modes), (places, modes) in single precision. Whole turns come off in double."""

    def mix(self, variances: Array, fields: Array, values: Array, square: bool, out: Array) -> None:
        """Fills (systems, tiles, rows, n) with `variances` (systems, fields) times `fields` (fields, tiles, rows, n).

        `fields` may lack the last ones. A profile whose value (systems, tiles, n) is NaN takes no part: its column is
        zero, and in a `square` matrix it has a row of the identity.
        """

    def factor(self, matrices: Array) -> Array:
        """Overwrites each with its Cholesky factor L, in the engine's own layout. Returns which are singular."""

    def solve(self, factors: Array, right: Array, back: bool = False) -> None:
        """Overwrites each row of `right` (..., rows, n) with L⁻¹ times it, or with L⁻ᵀ times it if `back`."""

    def inverse(self, factors: Array) -> Array:
        """(L Lᵀ)⁻¹."""

    def sum_squares(self, array: Array) -> Array:
        """Along its last axis."""


def _each(array: np.ndarray) -> np.ndarray:
    """Its matrices, transposed. LAPACK reads by columns, and factors its lower triangle faster."""
    assert array.flags.c_contiguous
    return array.reshape(-1, *array.shape[-2:]).mT


@dataclass
class HostEngine:
    compiled: bool = True  # Otherwise the correlations and waves are NumPy's, which is the readable statement.
    xp: Any = np

    def run(self, work: Callable[[Engine], T]) -> T:
        return work(self)

    def put(self, array: np.ndarray) -> np.ndarray:
        return array

    def get(self, array: np.ndarray) -> np.ndarray:
        return array

    def portions(self, n_systems: int, n_fields: int, n_given: int, n_targets: int) -> Portions:
        """Enough for a matrix product to pay, and few enough to stay near the cache."""
        return Portions(tiles=1, systems=8, targets=384)

    def correlations(self, sites: np.ndarray, given: np.ndarray, out: np.ndarray) -> None:
        from gpuargo.backends import cpu

        for own, others, matrix in zip(np.ascontiguousarray(sites), np.ascontiguousarray(given), out):
            if self.compiled:
                cpu.kernels.correlations(cpu.instruction_set(), own, others, matrix)
            else:
                distance = np.linalg.norm(own[:, :, None, :3] - others[:, :3], axis=-1)
                matrix[...] = ((1 + distance) * np.exp(-distance) * (own[..., 3:] @ others[:, 3:].T)).mean(1)

    def waves(self, places: np.ndarray, modes: np.ndarray) -> np.ndarray:
        from gpuargo.backends import cpu

        if not self.compiled:
            return unit_circle(places @ modes.T)
        waves = np.empty((len(places), len(modes)), np.complex64)
        arrays = np.ascontiguousarray(places), np.ascontiguousarray(modes.T), waves.view(np.float32)
        cpu.kernels.waves(cpu.instruction_set(), *arrays)
        return waves

    def mix(self, variances: np.ndarray, fields: np.ndarray, values: np.ndarray, square: bool, out: np.ndarray) -> None:
        if len(fields) == 1 and not square:  # One pass does both.
            np.multiply(fields, np.where(np.isnan(values), 0.0, variances[:, :1, None])[:, :, None], out=out)
            return
        np.matmul(variances[:, : len(fields)], fields.reshape(len(fields), -1), out=out.reshape(len(out), -1))
        for matrix, of_system in zip(_each(out).mT, values.reshape(-1, values.shape[-1])):
            absent = np.flatnonzero(np.isnan(of_system))
            if len(absent) > len(of_system) // 16:  # Whole rows are then quicker than picked columns.
                matrix *= np.where(np.isnan(of_system), 0.0, 1.0)
            else:
                matrix[:, absent] = 0
            if square:
                matrix[absent] = 0
                matrix[absent, absent] = 1

    def factor(self, matrices: np.ndarray) -> np.ndarray:
        info = [lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)[1] for matrix in _each(matrices)]
        return (np.reshape(info, matrices.shape[:-2]) != 0) | ~np.isfinite(matrices.diagonal(0, -2, -1)).all(-1)

    def solve(self, factors: np.ndarray, right: np.ndarray, back: bool = False) -> None:
        for factor, columns in zip(_each(factors), _each(right)):
            if columns.shape[1] == 1:
                blas.dtrsv(factor, columns[:, 0], lower=1, trans=back, overwrite_x=1)
            else:
                blas.dtrsm(1.0, factor, columns, lower=1, trans_a=back, overwrite_b=1)

    def inverse(self, factors: np.ndarray) -> np.ndarray:
        inverses = np.empty(factors.shape)
        below = np.tri(factors.shape[-1], dtype=bool)
        for factor, inverse in zip(_each(factors), _each(inverses).mT):
            lower = lapack.dpotri(factor, lower=1)[0]
            inverse[...] = lower.T
            np.copyto(inverse, lower, where=below)
        return inverses

    def sum_squares(self, array: np.ndarray) -> np.ndarray:
        return np.einsum("...n,...n->...", array, array)


HOST = HostEngine()


def unit_circle(turns: np.ndarray) -> np.ndarray:
    """exp(2π i turns), in single precision."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    unit = np.empty(angle.shape, np.complex64)
    unit.real = np.cos(angle)
    unit.imag = np.sin(angle)
    return unit


def solved(engine: Engine, factors: Array, right: Array) -> Array:
    """(L Lᵀ)⁻¹ times each row of `right`."""
    rows = right.astype(np.float64, order="C")
    engine.solve(factors, rows)
    engine.solve(factors, rows, back=True)
    return rows


def correlated(engine: Engine, sites: Array, given: Array) -> Array:
    """(targets, n), of `sites` (targets, 5) and `given` (n, 5)."""
    out = engine.xp.empty((1, len(sites), len(given)))
    engine.correlations(sites[None, :, None], given[None], out)
    return out[0]
