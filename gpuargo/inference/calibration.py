"""Calibration: each float is predicted from the others, which shows how large a model's errors really are."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from gpuargo import sphere
from gpuargo.backends.engine import Array, Engine
from gpuargo.models import vertical
from gpuargo.points import NO_FLOAT, Points, scramble

Z_90 = float(special.ndtri(0.95))
SQUARE_DEGREES = 3.0  # Without float ids, the profiles of a square are left out together.
PRESSURES = [20.0, 100.0, 300.0, 800.0, 1600.0]
NODES = 9
BANDWIDTHS_KM = (360.0, 200.0)  # east and north, since fronts lie east and west
LOCAL_PRIOR_FLOATS = 1.5  # A place's factor is shrunk as if so many floats had shown no variation,
DEPTH_PRIOR_FLOATS = 10.0  # and a depth's likewise.
MOST_WIDENING = 0.3
LARGEST_SQUARE = 16.0  # of a standardised error. One wild value must not widen a whole area.


class Allowance(NamedTuple):
    """For parameters and factors that have seen the floats that are left out, which flatters few profiles most."""

    held: float  # of left-out errors, inside 90% intervals
    profiles: float  # Errors are then widened by this over the number of profiles, up to MOST_WIDENING.


FLATTERED = Allowance(held=0.91, profiles=8.0)
AS_MEASURED = Allowance(held=0.9, profiles=0.0)


def groups_of(heads: Points) -> np.ndarray:
    """For each profile, a label of those that are left out with it."""
    cells = (np.floor(degrees / SQUARE_DEGREES) + 0.0 for degrees in (heads.latitude, heads.longitude % 360))
    squares = scramble(*cells).view(np.int64)
    return squares if heads.float_id is None else np.where(heads.float_id == NO_FLOAT, squares, heads.float_id)


def from_other_groups(engine: Engine, precision: Array, z: Array, groups: np.ndarray) -> Array:
    """Errors and their sd, (2, systems, profiles), from Σ⁻¹ (systems, profiles, profiles) and z = Σ⁻¹ data."""
    xp = engine.xp
    left = xp.empty((2, *z.shape))
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    by_group = np.argsort(group, kind="stable")
    for size in np.unique(sizes).tolist():  # Groups of one size are inverted together.
        rows = engine.put(by_group[sizes[group[by_group]] == size].reshape(-1, size))
        covariance = xp.linalg.inv(precision[:, rows[:, :, None], rows[:, None]])
        left[0][:, rows] = (covariance * z[:, rows][:, :, None]).sum(-1)
        left[1][:, rows] = xp.sqrt(covariance.diagonal(0, 2, 3))
    return left


def nearness(places: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(places, given): a kernel between positions in km east and north."""
    return np.exp(-cdist(places / BANDWIDTHS_KM, given / BANDWIDTHS_KM, "sqeuclidean"))


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), share * weights.sum())])


def _factors(
    place: np.ndarray, axes: list[np.ndarray], groups: np.ndarray, z: np.ndarray, hats: np.ndarray, held: float
) -> np.ndarray:
    """(PRESSURES, north, east) for one variable, from standardised errors (profiles, levels)."""
    known = np.isfinite(z)
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if not known.any() or len(sizes) < 2:
        return np.ones((len(PRESSURES), NODES, NODES))
    z = np.nan_to_num(z)
    weight = 1 / np.sqrt(sizes[group] * sizes.mean())  # A float's profiles repeat each other in part.
    depth = np.maximum(hats.sum(0), 1e-9)
    sums = weight[:, None] * (np.minimum(z**2, LARGEST_SQUARE) @ hats) / depth
    counts = weight[:, None] * (known @ hats) / depth
    typical = (sums.sum(0) + 1e-9) / (counts.sum(0) + 1e-9)

    def local(places: np.ndarray, apart: np.ndarray | None = None) -> np.ndarray:
        kernel = nearness(places, place)
        if apart is not None:
            kernel *= apart[:, None] != group
        return np.sqrt((kernel @ sums / typical + LOCAL_PRIOR_FLOATS) / (kernel @ counts + LOCAL_PRIOR_FLOATS))

    sample = np.arange(0, len(z), -(-len(z) // 1000))
    left = z[sample] / (local(place[sample], group[sample]) @ hats.T)
    pooled = np.log(np.quantile(left[known[sample]], held) / Z_90 + 1e-9)
    by_depth = np.full(len(PRESSURES), pooled)
    for k, hat in enumerate(hats.T):
        weights = known[sample] * hat
        if weights.any():
            at_depth = np.log(weighted_quantile(left.ravel(), weights.ravel(), held) / Z_90 + 1e-9)
            by_depth[k] += (at_depth - pooled) * counts[:, k].sum() / (counts[:, k].sum() + DEPTH_PRIOR_FLOATS)
    nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    return (local(nodes) * np.exp(by_depth)).T.reshape(len(PRESSURES), NODES, NODES)


def error_factors(
    heads: Points,
    centre: tuple[float, float],
    levels: np.ndarray,
    z: np.ndarray,
    variables: tuple[str, ...],
    allowance: Allowance = FLATTERED,
) -> dict:
    """A grid of factors under which 90% intervals hold the errors z, (profiles, levels, variables) in sd."""
    place = sphere.local_km(heads.latitude, heads.longitude, centre)
    axes = [np.linspace(km.min() - 1, km.max() + 1, NODES).round(1) for km in place.T]
    grid = {"pressure": PRESSURES, "north_km": axes[1].tolist(), "east_km": axes[0].tolist()}
    groups = groups_of(heads)
    for i, name in enumerate(variables):
        sizes = np.abs(z[..., i])
        known = np.isfinite(sizes).any(1)
        count = len(np.unique(groups[known]))
        overall = max(np.nanquantile(sizes, allowance.held) / Z_90, 0.1) if count > 1 else 1.0
        factors = _factors(place, axes, groups, sizes / overall, vertical.hats(levels, PRESSURES), allowance.held)
        widening = 1 + min(allowance.profiles / max(known.sum(), 1), MOST_WIDENING)
        grid[name] = np.maximum(factors * widening * overall ** (count / (count + 2)), 0.05).round(3).tolist()
    return grid
