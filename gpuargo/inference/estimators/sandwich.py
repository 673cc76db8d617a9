"""Standard errors of a composite likelihood, whose blocks count the same observations more than once."""

import numpy as np

from gpuargo.backends.interface import Blocks
from gpuargo.inference.estimators.optimise import Objective, Optimum


def sandwich(objective: Objective, optimum: Optimum, parts: list[Blocks]) -> np.ndarray:
    """The estimate's covariance, with the blocks whose targets begin in one profile taken as one observation.

    Its bread is the expected information. The observed one takes a gradient for each of some 200 parameters.
    """
    points = objective.likelihood.points
    scores = objective.likelihood.scores(objective.model(optimum.x), objective.gradient, per_block=True)[1]
    first_targets = np.concatenate([part.index[:, part.given] for part in parts])
    by_profile = np.zeros((len(points.starts), len(optimum.x)))
    np.add.at(by_profile, points.profile_of_row[first_targets], scores * objective.slope(optimum.x))
    filling = by_profile.T @ by_profile + objective.prior.precision
    return optimum.covariance @ filling @ optimum.covariance
