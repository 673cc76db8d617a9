"""Simulation through Vecchia blocks: each block's Vᵀz is white noise, which gives its targets from the rest."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from gpuargo.backends import choice
from gpuargo.backends.interface import Blocks
from gpuargo.errors import InputError
from gpuargo.inference.kriging import krige, without_values
from gpuargo.likelihood.blocks import Stencil, build
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points, as_pairs

BATCH_BLOCKS = 512  # whose V takes some 20 MB
# The likelihood's narrow blocks estimate well, but draws from them are too rough where profiles lie close together.
STENCIL = Stencil(8, (1, 2, 3, 4, 6, 10, 18, 34), 9, 8, (1, 3, 7))
NEIGHBOURS = 100
EXACT_POINTS = 1000  # One factor of this size takes about as long as its blocks would.


def _draw(whitening: np.ndarray, blocks: Blocks, z: np.ndarray, random: np.random.Generator) -> None:
    """Fill in z, (points, variables, draws), for the targets of each block in turn."""
    if not np.isfinite(whitening).all():
        raise InputError("the covariance of these points is singular; give the model a nugget, or remove repeats")
    _, n_variables, count = z.shape
    split = n_variables * blocks.given
    for v, index in zip(whitening, blocks.index):
        # Padding has no weight among the given rows, and comes last among the targets.
        given = z[index[: blocks.given]].reshape(split, count)
        targets = index[blocks.given :][index[blocks.given :] >= 0]
        size = n_variables * len(targets)
        right = random.standard_normal((size, count)) - v[:split, :size].T @ given
        solved = lapack.dtrtrs(v[split : split + size, :size].T, right, lower=1)[0]
        z[targets] = solved.reshape(len(targets), n_variables, count)


def draws(
    model: CovarianceModel,
    targets: Points,
    seed: int,
    count: int,
    conditioning: str = "segments",
    backend: str = "auto",
) -> np.ndarray:
    """Measurements, nugget included: (count, points, 2) in the targets' order."""
    order = without_values(targets).order()
    points = targets[order]
    if len(points) <= EXACT_POINTS:
        conditioning = "exact"
    make = choice.constructor(choice.resolve(backend))
    basis = model.basis(points)
    present = np.zeros((len(points), len(model.variables)))
    z = np.zeros((*present.shape, count))
    random = np.random.default_rng(seed)
    for blocks in build(points, conditioning, NEIGHBOURS, model.family.space_time, STENCIL):
        for first in range(0, len(blocks), BATCH_BLOCKS):
            batch = blocks[first : first + BATCH_BLOCKS]
            _draw(make(basis, present, batch).whitening(model.plan), batch, z, random)
    z += model.reference(points.pressure)[..., None]
    return as_pairs(np.moveaxis(z, -1, 0)[:, np.argsort(order)], model.variables)


def unconditional(model: CovarianceModel, targets: Points, seed: int, conditioning: str = "segments") -> np.ndarray:
    return draws(model, targets, seed, 1, conditioning)[0]


def conditional(
    model: CovarianceModel, targets: Points, data: Points, seed: int, conditioning: str = "segments"
) -> np.ndarray:
    """A joint draw at the data and the targets, corrected by kriging what it misses at the data."""
    if data.time is not None and targets.time is None and not model.family.space_time:
        targets = replace(targets, time=np.full(len(targets), data.time.max()))
    drawn = unconditional(model, Points.join([data, targets]), seed, conditioning)
    # Kriging takes the mean profile from the data, and adds it at the targets.
    at_data, at_targets = (as_pairs(model.reference(points.pressure), model.variables) for points in (data, targets))
    misfit = data.with_values(data.values - drawn[: len(data)] + at_data)
    correction, _ = krige(model, misfit, targets, "exact" if conditioning == "exact" else "windows")
    return drawn[len(data) :] + (correction - at_targets)


def mode_coefficients(seed: int, members: int, modes: int) -> np.ndarray:
    """ξ, (members, modes): complex normal. A member is the same however many there are, in maps and in series."""
    return np.random.default_rng(seed).standard_normal((members, 2 * modes), np.float32).view(np.complex64)
