"""By depth, how far each variable's correlation reaches down, east, north and in time: a model's, and the data's own.

A range is the distance at which the correlation first falls to 1/e. Downwards that is within one profile. Sideways and
in time it is with another profile, so it would be 0 if single profiles held over 63% of the variance.
"""

import numpy as np

from gpuargo import sphere
from gpuargo.inference.estimators.estimate import Uncertainty
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import east_north_days, of_other_floats
from gpuargo.paper.colocated import FEWEST_PROFILES, LEVELS, standard_errors
from gpuargo.points import Points, as_pairs, spread_over
from gpuargo.sphere import Centre
from gpuargo.variables import VARIABLES

AXES = ("dbar", "east_km", "north_km", "days")
FIELDS = tuple(f"{name}_range_{axis}" for name in VARIABLES for axis in AXES)
THRESHOLD = float(np.exp(-1))
TRIED = np.geomspace(0.01, 2e4, 22)  # distances, among which a model's ranges are bracketed
REFINEMENTS = 8
STEP = 1e-4  # in the logarithm of a distance
SOME_TIME = np.datetime64("2018-01-01", "ns")  # The models are the same at all times.

# The data's own.
PAIRED_PROFILES = 300
PARTNERS = 8
TRIED_KM = np.geomspace(8, 1000, 8)
TRIED_DAYS = np.geomspace(3, 400, 7)
PRODUCT_VARIANCE = 3.0  # of a pair's product, allowing for pairs that share a profile
VAGUEST = np.log(3)  # A range that the pairs do not fix to within a factor of 3 is left out.


def fields_of(variables: tuple[str, ...]) -> list[str]:
    return [f"{name}_range_{axis}" for name in variables for axis in AXES]


def _pairs(centre: Centre, pressures: np.ndarray, distances: np.ndarray) -> Points:
    """For `distances` (..., pressures, AXES): the point at each pressure, and then the one that far along the axis."""
    down, east, north, days = np.moveaxis(distances[..., None] * np.eye(len(AXES)), -1, 0)
    latitude, longitude = sphere.displaced(centre, east, north)
    moved = latitude, longitude, pressures[:, None] + down, SOME_TIME + (days * 86_400e9).astype("m8[ns]")
    origin: tuple = *sphere.displaced(centre, 0.0, 0.0), pressures[:, None], SOME_TIME
    return Points.at(*(np.stack(np.broadcast_arrays(here, there), -1) for here, there in zip(origin, moved)))


def _correlations(model: CovarianceModel, centre: Centre, pressures: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """(..., pressures, AXES, variables)."""
    covariance = np.einsum("naibi->abni", model.within(_pairs(centre, pressures, distances), 2))
    return (covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])).reshape(*distances.shape, -1)


def _excess(model: CovarianceModel, centre: Centre, pressures: np.ndarray, logarithms: np.ndarray) -> np.ndarray:
    """Of each variable's correlation over 1/e, at its own distances. Both are (variables, pressures, AXES)."""
    return np.einsum("ipai->ipa", _correlations(model, centre, pressures, np.exp(logarithms))) - THRESHOLD


def _roots(model: CovarianceModel, centre: Centre, pressures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the ranges, by false position, and how many of TRIED lie within each."""
    tried = np.broadcast_to(TRIED[:, None, None], (len(TRIED), len(pressures), len(AXES)))
    excess = np.moveaxis(_correlations(model, centre, pressures, tried), -1, 1) - THRESHOLD
    within = np.cumprod(excess > 0, axis=0).sum(0)
    beyond = within.clip(1, len(TRIED) - 1)
    near, far = np.log(TRIED[beyond - 1]), np.log(TRIED[beyond])
    at_near, at_far = (np.take_along_axis(excess, k[None], 0)[0] for k in (beyond - 1, beyond))
    for _ in range(REFINEMENTS):
        share = np.divide(at_near, at_near - at_far, out=np.zeros_like(near), where=at_near > at_far)
        root = near + share.clip(0, 1) * (far - near)
        at_root = _excess(model, centre, pressures, root)
        is_near = at_root > 0
        near, at_near = np.where(is_near, [root, at_root], [near, at_near])
        far, at_far = np.where(is_near, [far, at_far], [root, at_root])
    return root, within


def _correlation_slopes(model: CovarianceModel, pairs: Points, variable: int) -> np.ndarray:
    """(pairs, free parameters), of C₀₁ / √(C₀₀ C₁₁)."""
    covariance = model.within(pairs, 2)
    own = covariance[:, :, variable, :, variable]
    scale = np.sqrt(own[:, 0, 0] * own[:, 1, 1])
    weights = np.zeros_like(covariance)
    weights[:, 0, variable, 1, variable] = weights[:, 1, variable, 0, variable] = 1 / (2 * scale)
    for point in range(2):
        weights[:, point, variable, point, variable] = -own[:, 0, 1] / (2 * scale * own[:, point, point])
    return model.slopes(pairs, weights)


def _as_fields(values: np.ndarray, variables: tuple[str, ...]) -> np.ndarray:
    """(variables, pressures, AXES) as (pressures, FIELDS)."""
    return as_pairs(np.moveaxis(values, 0, -1), variables).swapaxes(1, 2).reshape(values.shape[1], -1)


def of_model(
    model: CovarianceModel, uncertainty: Uncertainty, centre: Centre, pressures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ranges without the nugget, and their standard errors by the delta method: each (pressures, FIELDS)."""
    logarithms, within = _roots(model, centre, pressures)
    ranges = np.exp(logarithms)
    sides = [_excess(model, centre, pressures, logarithms + side * STEP) for side in (-1, 1)]
    fall = np.maximum((sides[0] - sides[1]) / (2 * STEP), 1e-12)  # of the correlation, with the logarithm
    slopes = [_correlation_slopes(model, _pairs(centre, pressures, own), i) for i, own in enumerate(ranges)]
    errors = standard_errors(np.reshape(slopes, (*ranges.shape, -1)), uncertainty) * ranges / fall
    is_bracketed = (within > 0) & (within < len(TRIED))
    ranges = np.select([is_bracketed, within == 0], [ranges, 0.0], np.nan)
    return _as_fields(ranges, model.variables), _as_fields(np.where(is_bracketed, errors, np.nan), model.variables)


def _standardised(points: Points, profiles: np.ndarray) -> np.ndarray:
    """(profiles, LEVELS, 2), over each level's root mean square. NaN where a profile has no level near."""
    rows = points.nearest_level(profiles[:, None], LEVELS)
    is_near = np.abs(points.pressure[rows] - LEVELS) <= vertical.widest_gap(LEVELS)
    values = np.where(is_near[..., None], points.values[rows], np.nan)
    count = np.isfinite(values).sum(0)
    squares = np.nansum(values**2, axis=0)
    return values * np.sqrt(count / np.where((count >= FEWEST_PROFILES) & (squares > 0), squares, np.nan))


def _vertical_of_data(z: np.ndarray) -> np.ndarray:
    """(LEVELS,), from (profiles, LEVELS) of one variable. NaN where the correlation holds to the bottom."""
    known = np.isfinite(z).astype(float)
    z = np.nan_to_num(z)
    squares = (z**2).T @ known
    enough = (known.T @ known >= FEWEST_PROFILES) & (squares * squares.T > 0)
    correlation = z.T @ z / np.sqrt(np.where(enough, squares * squares.T, np.nan))
    ranges = np.full(len(LEVELS), np.nan)
    for k, row in enumerate(correlation):
        fallen = k + np.flatnonzero(row[k:] < THRESHOLD)
        if len(fallen):
            around = [fallen[0], fallen[0] - 1]
            ranges[k] = np.interp(THRESHOLD, row[around], LEVELS[around]) - LEVELS[k]
    return ranges


def _close_pairs(heads: Points, chosen: np.ndarray) -> np.ndarray:
    """(pairs, 2): each chosen profile with its closest of other floats, each pair once."""
    near = of_other_floats(heads, chosen, PARTNERS)
    row, rank = np.nonzero(near >= 0)
    return np.unique(np.sort(np.column_stack([chosen[row], near[row, rank]]), axis=1), axis=0)


def _across_of_data(gaps: np.ndarray, products: np.ndarray) -> np.ndarray:
    """(columns, 3): the ranges of exp(-distance) that fit `products` (pairs, columns) at `gaps` (pairs, 3)."""
    tried = np.stack(np.meshgrid(TRIED_KM, TRIED_KM, TRIED_DAYS), -1).reshape(-1, 3)
    expected = np.exp(-np.sqrt(tried**-2 @ gaps.T**2, dtype=np.float32))
    products = products.astype(np.float32)
    misfit = expected**2 @ np.isfinite(products).astype(np.float32) - 2 * expected @ np.nan_to_num(products)
    weights = np.exp((misfit.min(0) - misfit) / (2 * PRODUCT_VARIANCE)).T.astype(float)
    weights /= weights.sum(1, keepdims=True)
    mean = weights @ np.log(tried)
    return np.where(weights @ np.log(tried) ** 2 - mean**2 < VAGUEST**2, np.exp(mean), np.nan)


def of_data(points: Points) -> np.ndarray:
    """(LEVELS, FIELDS) of sorted residuals, with each level and variable taken alone."""
    heads = points.heads
    places = east_north_days(heads)
    chosen = spread_over(len(heads), min(len(heads), PAIRED_PROFILES))
    pairs = _close_pairs(heads, chosen)
    profiles = np.union1d(chosen, pairs)
    z = _standardised(points, profiles)
    down = np.column_stack([_vertical_of_data(z[..., i]) for i in range(len(VARIABLES))])
    products = z[np.searchsorted(profiles, pairs)].prod(1).reshape(len(pairs), down.size)
    across = _across_of_data(places[pairs[:, 0]] - places[pairs[:, 1]], products)
    return np.column_stack([down.ravel(), across]).reshape(len(LEVELS), -1)
