"""How much the observed information of a Vecchia likelihood understates the errors.

It holds only for many profiles. And it counts the blocks' scores as uncorrelated. Where
profiles lie within a range of each other, what the blocks leave out correlates them, and nominal 95% intervals cover
under 90%. Draws from the fitted model measure that. The factors depend mostly on how close the profiles are, so in a
large region a typical patch serves.
"""

import numpy as np
from scipy.spatial import KDTree

from gpuargo.inference.estimators.optimise import Objective
from gpuargo.inference.simulate import draws
from gpuargo.likelihood.blocks import SEGMENTS
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.nearest import coordinates_by_year
from gpuargo.models.parameters import Parameter
from gpuargo.points import Points

DRAWS = 64  # which measure a standard error to 9%
# A smaller patch misses part of the correlation: with 3000 points, errors of crowded profiles were a tenth too low.
PATCH_POINTS = 12_000  # or so many profiles, if they hold more: ten times what a block conditions on
PATCH_PROFILES = 30
CLOSE_RANGES = 1.5  # With profiles typically further apart than this, the factors are within noise of 1.


def _patch(points: Points, places: np.ndarray) -> Points:
    """The profiles around one whose surroundings are as crowded as most."""
    count = max(PATCH_PROFILES, int(PATCH_POINTS / points.counts.mean()))
    if count >= len(places):
        return points
    distances, rows = KDTree(places).query(places, count)
    typical = np.argsort(distances[:, -1], kind="stable")[len(places) // 2]
    return points.profiles(np.sort(rows[typical]))


def error_inflation(objective: Objective, x: np.ndarray) -> np.ndarray:
    """For each parameter, its sandwich standard error under the model over the one from the information."""
    model = objective.model(x)
    likelihood = objective.likelihood
    points = likelihood.points
    if len(points.starts) <= SEGMENTS.profiles + 1:
        return np.ones(len(x))
    places = coordinates_by_year(points.heads)
    if np.median(KDTree(places).query(places, [2])[0]) > CLOSE_RANGES * model.family.range_km(model.spec):
        return np.ones(len(x))
    points = _patch(points, places)
    blocks = likelihood.rebuilt_for(points).blocks
    information = np.diag(1 / objective.size**2)
    totals = []
    for values in draws(model, points, 0, DRAWS, backend=likelihood.backend):
        drawn = points.with_values(np.where(np.isnan(points.values), np.nan, values))
        of_draw = BlockSum(drawn, likelihood.backend, lambda _, space_time: blocks(space_time))
        rows = of_draw.scores(model, "analytic", per_block=True)[1] * objective.slope(x)
        information += rows.T @ rows / DRAWS
        totals.append(rows.sum(0))
    inverse = np.linalg.inv(information)
    return np.sqrt(np.maximum(((np.array(totals) @ inverse) ** 2).mean(0) / np.diag(inverse), 1))


def scaled(covariance: np.ndarray, ratios: np.ndarray, free: list[Parameter]) -> np.ndarray:
    """With each standard error times its ratio.

    A curve's coefficients share their median. At depth their errors nearly cancel, and unequal ratios would undo that.
    """
    curves = [p.path[:-1] if isinstance(p.path[-1], int) else p.path for p in free]
    shared = np.array([np.median(ratios[[other == curve for other in curves]]) for curve in curves])
    return covariance * np.outer(shared, shared)


def for_few_profiles(covariance: np.ndarray, points: Points) -> np.ndarray:
    """Each profile is one draw of the curves, so their estimates spread as a t does. The 2 is from simulations."""
    return covariance * (1 + len(covariance) / (2 * len(points.starts)))
