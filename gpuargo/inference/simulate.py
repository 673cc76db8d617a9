"""Simulation through the likelihood's own blocks: each block's Vᵀz is white noise, a sparse triangular system."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import spsolve_triangular

from gpuargo.errors import InputError
from gpuargo.inference.predict import krige, without_values
from gpuargo.likelihood import blocks as vecchia_blocks
from gpuargo.likelihood.backends.cpu import CpuBackend
from gpuargo.likelihood.blocks import Blocks, Stencil
from gpuargo.models.model import Model
from gpuargo.points import Points

BATCH_BLOCKS = 512
# The likelihood's narrow blocks estimate well, but draws from them are too rough where profiles lie close together.
STENCIL = Stencil(8, (1, 2, 3, 4, 6, 10, 18, 34), 9, 8, (1, 3, 7))
NEIGHBOURS = 100
EXACT_POINTS = 1000


def _draw(model: Model, basis: np.ndarray, blocks: Blocks, z: np.ndarray, random: np.random.Generator) -> None:
    """Fill in z, (2n, draws), for the targets of these blocks. What they condition on is theirs, or filled."""
    v = CpuBackend(basis, np.zeros((len(basis), 2)), blocks).whitening(model._plan)
    if not np.isfinite(v).all():
        raise InputError(
            "the covariance of these points is singular; give the model a nugget, or remove repeated points"
        )
    rows = np.where(blocks.index[..., None] >= 0, 2 * blocks.index[..., None].astype(int) + [0, 1], -1).reshape(
        len(v), -1
    )
    if len(blocks) == 1 and blocks.given == 0:  # Exact: the system is dense.
        z[rows[0]] = solve_triangular(v[0].T, random.standard_normal((rows.size, z.shape[1])), lower=True)
        return
    unknown = rows[:, 2 * blocks.given :]
    equation = np.cumsum(unknown >= 0).reshape(unknown.shape) - 1
    block, row, column = np.nonzero((rows >= 0)[:, :, None] & (unknown >= 0)[:, None, :] & (v != 0))
    unknown = unknown[unknown >= 0]
    system = sparse.csr_array(
        (v[block, row, column], (equation[block, column], rows[block, row])), (len(unknown), len(z))
    )
    z[unknown] = spsolve_triangular(system[:, unknown], random.standard_normal((len(unknown), z.shape[1])) - system @ z)


def draws(model: Model, targets: Points, seed: int, count: int, conditioning: str = "segments") -> np.ndarray:
    """Measurements, nugget included: (count, n, 2) in the targets' order."""
    order = without_values(targets).order()
    points, z, random = targets[order], np.zeros((2 * len(targets), count)), np.random.default_rng(seed)
    basis, conditioning = model._basis(points), "exact" if len(points) <= EXACT_POINTS else conditioning
    for blocks in vecchia_blocks.build(points, conditioning, NEIGHBOURS, model._space_time, STENCIL):
        for first in range(0, len(blocks), BATCH_BLOCKS):
            _draw(model, basis, Blocks(blocks.index[first : first + BATCH_BLOCKS], blocks.given), z, random)
    return z.T.reshape(count, -1, 2)[:, np.argsort(order)]


def unconditional(model: Model, targets: Points, seed: int, conditioning: str = "segments") -> np.ndarray:
    return draws(model, targets, seed, 1, conditioning)[0]


def conditional(model: Model, targets: Points, data: Points, seed: int, conditioning: str = "segments") -> np.ndarray:
    """A joint draw at the data and the targets, corrected by kriging what it misses at the data."""
    if data.time is not None and targets.time is None and not model._space_time:
        targets = replace(targets, time=np.full(len(targets), data.time.max()))
    drawn = unconditional(model, Points.join([data, targets]), seed, conditioning)
    misfit = data.with_values(data.values - drawn[: len(data)])
    return drawn[len(data) :] + krige(model, misfit, targets, "exact" if conditioning == "exact" else "windows")[0]
