"""The second estimator: a composite likelihood under a prior, with blocks that reward prediction between profiles."""

import numpy as np

from gpuargo.backends.interface import Blocks
from gpuargo.inference.estimators.estimate import Solution
from gpuargo.inference.estimators.optimise import Objective, Pace, climb, finish, survey
from gpuargo.inference.estimators.sandwich import sandwich
from gpuargo.likelihood.blocks import sample_levels
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Composite
from gpuargo.models.vertical import spread_by_depth
from gpuargo.points import Points

TOLERANCE = 0.05
MOST_BURSTS = 16
MAX_TARGETS = 20_000  # of the blocks that predict from other floats; more cost time and change little
ENOUGH_BLOCKS = 250  # of the Vecchia blocks, to fix the vertical ranges in a small region
USEFUL_LEVELS = 50  # of a profile; closer ones repeat each other
QUIET_DEPTH_FLOOR = 0.2


def _across(points: Points, model: CovarianceModel, neighbours: int, every: float, group: np.ndarray) -> Blocks:
    """One level in `every`, given the nearest level of nearby profiles that are not of its profile's `group`."""
    near = model.family.nearest(model.spec, points.heads).closest(points.heads, neighbours, group)
    spreads = [np.interp(points.pressure, *spread_by_depth(points, name)) for name in model.variables]

    # Depths of larger spread matter more to the scores, and the floor keeps quiet depths in the sample.
    relative_spread = np.mean([spread / spread.mean() for spread in spreads], axis=0)
    chance = (relative_spread + QUIET_DEPTH_FLOOR) / (1 + QUIET_DEPTH_FLOOR) / every
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=-1))
    given = sample_levels(points, near[points.profile_of_row[rows]], points.pressure[rows, None])
    return Blocks.of(given, rows[:, None])


def composite_blocks(likelihood: BlockSum, model: CovarianceModel, design: Composite) -> list[Blocks]:
    points = likelihood.points
    vecchia = likelihood.blocks(model.family.space_time)
    parts = [part.share(max(1 / design.vecchia_every, ENOUGH_BLOCKS / len(part))) for part in vecchia]
    thinning = max(1.0, np.median(points.counts) / USEFUL_LEVELS, len(points) / MAX_TARGETS / design.other_every)
    profiles = np.arange(len(points.starts))
    for every, group in ((design.any_every, profiles), (design.other_every, points.heads.float_or_profile)):
        parts.append(_across(points, model, design.neighbours, every * thinning, group))
    return parts


def solve(likelihood: BlockSum, model: CovarianceModel, gradient: str, resuming: bool) -> Solution:
    """With `resuming`, the model is a user's, which stays put if it is already a maximum."""
    design = model.family.composite
    assert isinstance(design, Composite)
    points = likelihood.points
    if resuming:
        model = CovarianceModel.of(design.resumed(model.spec))
    # The blocks and the prior rest on the typical model, so that the function to maximise is the same from any start.
    typical = CovarianceModel(design.typical(model.spec), model.structure)
    parts = composite_blocks(likelihood, typical, design)
    objective = Objective(BlockSum(points, likelihood.backend, lambda *_: parts), model, gradient)
    objective.prior = design.prior(model.free, objective.position(typical))

    x = objective.position(model)
    if not (resuming and survey(objective, x, TOLERANCE, observed=False).converged):
        x = climb(objective, x, Pace.thorough(TOLERANCE / 2, MOST_BURSTS))
    optimum = finish(objective, x, TOLERANCE, observed=False)
    spec = design.finished(objective.model(optimum.x).spec)
    covariance = sandwich(objective, optimum, parts)
    return Solution(objective, optimum, covariance, spec, evaluations=objective.likelihood.evaluations)
