"""A covariate's anomaly in one region: the field less its mean, its seasons and the region's trend.

Sea level also rises with the ocean's mass, which warms nothing. So a region's trend is left to the profiles, and the
covariate explains eddies and swings. A short record's mean at each node would be mostly eddies, so there only planes
are taken out.
"""

import numpy as np

from gpuargo.gridded.kept_covariate import CovariateSample, RegionCovariate
from gpuargo.points import YEAR_DAYS, Points
from gpuargo.times import Times, calendar_month

TERMS = 6  # a constant, two cycles of the year, and the years
SEASONS_FROM = 10  # calendar months
NODES_FROM = 24  # months, from which each node has its own mean, and the region its trend
NODE_SEASONS_FROM = 60  # months
RIDGE_MONTHS = 1.0  # for nodes that have few months, as under ice
ORIGIN_DAYS = 25_000


def _terms(heads: Points, days: np.ndarray | None) -> np.ndarray:
    """(places, TERMS), as means over so many days."""
    years = (heads.days - ORIGIN_DAYS) / YEAR_DAYS
    terms = [np.ones(len(heads))]
    for cycles in (1, 2):
        damping = 1.0 if days is None else np.sinc(cycles * days / YEAR_DAYS)
        terms += [damping * wave(2 * np.pi * cycles * years) for wave in (np.cos, np.sin)]
    return np.column_stack([*terms, years])


def _regional(
    in_time: np.ndarray, planes: np.ndarray, means: np.ndarray, known: np.ndarray, used: list[int]
) -> np.ndarray:
    """(TERMS, nodes): each of the `used` terms as a plane, but for the trend, which is level. Gaps hold zero."""
    pairs = [(term, plane) for term in used for plane in range(1 if term == TERMS - 1 else len(planes))]
    terms, which = np.transpose(pairs)
    in_space = (known @ (planes[:, None] * planes).reshape(-1, planes.shape[1]).T).reshape(len(known), len(planes), -1)
    normal = np.einsum("ma,mb,mab->ab", in_time[:, terms], in_time[:, terms], in_space[:, which[:, None], which])
    solution = np.linalg.lstsq(normal, (in_time[:, terms] * (means @ planes.T)[:, which]).sum(0))[0]
    coefficients = np.zeros((TERMS, planes.shape[1]))
    np.add.at(coefficients, terms, solution[:, None] * planes[which])
    return coefficients


def usual_part(covariate: RegionCovariate) -> np.ndarray:
    """(TERMS, nodes): the coefficients of what is taken out."""
    patch = covariate.patch
    if patch.is_empty:
        return np.zeros((TERMS, 0))
    months = np.array(list(covariate.kept.months))
    means = np.array([covariate.monthly_mean(month)[0].ravel() for month in months.tolist()], float)
    known = np.isfinite(means)
    months, means, known = (array[known.any(1)] for array in (months, np.nan_to_num(means), known.astype(float)))
    if not len(months):
        return np.zeros((TERMS, means.shape[1]))
    times = Times.monthly(months.astype("M8[M]"))
    in_time = _terms(times.of(Points.at(0, 0, 0)), times.days)
    cycles = [1, 2, 3, 4] if len(np.unique(calendar_month(times.months))) >= SEASONS_FROM else []
    is_long = len(months) >= NODES_FROM
    north, east = np.meshgrid(*(np.linspace(-1, 1, size) for size in patch.shape), indexing="ij")
    planes = np.array([np.ones(north.size), north.ravel(), east.ravel()])
    coefficients = _regional(in_time, planes, means, known, [0, *cycles, TERMS - 1] if is_long else [0, *cycles])
    if is_long:
        own = [0, *cycles] if len(months) >= NODE_SEASONS_FROM else [0]
        design = in_time[:, own]
        normal = (known.T @ (design[:, :, None] * design[:, None]).reshape(len(design), -1)).reshape(
            -1, len(own), len(own)
        )
        left = (known * (means - in_time @ coefficients)).T @ design
        at_nodes = np.linalg.solve(normal + RIDGE_MONTHS * np.eye(len(own)), left[..., None])[..., 0]
        coefficients[own] += at_nodes.T
    return coefficients[:, patch.nearest_known(known.any(0).reshape(patch.shape))[1].ravel()]


class CovariateAnomaly:
    def __init__(self, covariate: RegionCovariate, usual: np.ndarray) -> None:
        self._covariate = covariate
        self._usual = usual

    def at(self, heads: Points, days: np.ndarray | None = None) -> CovariateSample:
        """With `days`, as the means of their months."""
        values, weights = self._covariate.at(heads, monthly=days is not None)
        if not weights.any():
            return CovariateSample(values, weights)
        numbers, shares = self._covariate.patch.corners(heads)
        usual = np.vecdot(np.vecmat(shares, self._usual.T[numbers]), _terms(heads, days))
        return CovariateSample(np.where(weights > 0, values - usual, 0.0), weights)
