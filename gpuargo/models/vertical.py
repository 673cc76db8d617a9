"""Curves in pressure, and what the data's levels say about them."""

import numpy as np

from gpuargo.points import Points, changes
from gpuargo.variables import MAX_PRESSURE, VARIABLES

# Pressures closer than this count as one level: it is about twice the accuracy of a float's sensor, in dbar.
SAME_LEVEL_DBAR = 5.0
# Linear interpolation between these loses far less than a prediction's error, and they hold the usual round pressures.
LEVELS = np.concatenate(
    [
        [5, 10, 20, 30, 40, 50, 60, 75],
        np.arange(100, 251, 25),
        np.arange(300, 501, 50),
        np.arange(600, MAX_PRESSURE + 1, 100),
    ]
).astype(float)
WARP_OFFSETS = np.array([20.0, 200.0, 5000.0])  # dbar: scales of the mixed layer, the thermocline and the deep
LOG_DEPTH_DBAR = 100.0
VALUES_PER_LAYER = 20  # enough for a root mean square that is good to a sixth


def log_depth(pressure: np.ndarray) -> np.ndarray:
    """From 0 at the surface to 1 at the bottom. The upper 200 dbar take over a third of it."""
    return np.log1p(pressure / LOG_DEPTH_DBAR) / np.log1p(MAX_PRESSURE / LOG_DEPTH_DBAR)


def pressure_at(depth: np.ndarray) -> np.ndarray:
    """The inverse of `log_depth`."""
    return LOG_DEPTH_DBAR * np.expm1(depth * np.log1p(MAX_PRESSURE / LOG_DEPTH_DBAR))


def legendre(pressure: np.ndarray, size: int) -> np.ndarray:
    """(points, size): Legendre polynomials in p / 1000 - 1."""
    return np.polynomial.legendre.legvander(pressure / (MAX_PRESSURE / 2) - 1, size - 1)


def splines(pressure: np.ndarray, knots: list[float]) -> np.ndarray:
    """(points, knots + 2): cubic B-splines."""
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)(pressure)


def hats(pressure: np.ndarray, nodes: list[float]) -> np.ndarray:
    """(points, nodes): the weights of linear interpolation, level beyond the ends."""
    return np.column_stack([np.interp(pressure, nodes, unit) for unit in np.eye(len(nodes))])


def distinct_levels(points: Points, most: int) -> list[float]:
    """The data's levels from the top down, in dbar, up to `most` of them."""
    pressures = np.unique(points.pressure)
    levels: list[float] = []
    row = 0
    while row < len(pressures) and len(levels) < most:
        levels.append(float(pressures[row]))
        row = int(np.searchsorted(pressures, levels[-1] + SAME_LEVEL_DBAR))
    return levels


def spanned_levels(top: float, bottom: float) -> np.ndarray:
    near = end_gap(LEVELS)
    return LEVELS[(top - near <= LEVELS) & (bottom + near >= LEVELS)]


def kriging_levels(points: Points) -> np.ndarray:
    """Those of LEVELS that the data span. Data that lie on fewer levels keep their own."""
    distinct = distinct_levels(points, len(LEVELS))
    spanned = spanned_levels(points.pressure.min(), points.pressure.max())
    return np.array(distinct) if len(distinct) < len(LEVELS) and len(distinct) <= 2 * len(spanned) else spanned


def mean_profile(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of (profiles, levels) with gaps. It sums mean steps, so it does not jump where some profiles end."""
    count = np.isfinite(values).sum(0)
    known = np.flatnonzero(count)
    means = np.nansum(values, 0)[known] / count[known]
    steps = np.diff(values[:, known], axis=1)
    pairs = np.isfinite(steps).sum(0)
    mean_steps = np.where(pairs > 0, np.nansum(steps, 0) / np.maximum(pairs, 1), np.diff(means))
    shape = np.concatenate([[0], np.cumsum(mean_steps)])
    fullest = count[known].argmax()
    return np.interp(levels, levels[known], shape + means[fullest] - shape[fullest])


def single_level(points: Points) -> bool:
    return bool(np.ptp(points.pressure) < SAME_LEVEL_DBAR)


def spread_by_depth(points: Points, variable: str, layers: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """The mean pressure and the root mean square value, in layers that hold equal counts."""
    present = ~np.isnan(points.column(variable))
    pressure = points.pressure[present]
    squares = points.column(variable)[present] ** 2
    layers = int(np.clip(len(pressure) // VALUES_PER_LAYER, 1, layers))
    edges = np.quantile(pressure, np.linspace(0, 1, layers + 1)[1:-1])
    layer = np.searchsorted(edges, pressure)
    count = np.bincount(layer)
    filled = count > 0
    centre = np.bincount(layer, pressure)[filled] / count[filled]
    mean_square = np.bincount(layer, squares)[filled] / count[filled]
    return centre, np.sqrt(np.maximum(mean_square, 1e-6 * squares.mean()))  # The floor keeps logarithms finite.


def widest_gap(pressure: np.ndarray) -> np.ndarray:
    """How far, in dbar, a profile's nearest level may lie from a pressure that it speaks for.

    It is what floats of the coarsest sampling leave between levels.
    """
    return 30 + 0.1 * pressure


def end_gap(pressure: np.ndarray | float) -> np.ndarray | float:
    """How far beyond its ends a profile is held level: about a third of `widest_gap`."""
    return 10 + 0.025 * pressure


def on_levels(points: Points, levels: np.ndarray) -> np.ndarray:
    """Sorted profiles interpolated to `levels`, (profiles, levels, 2), with NaN beyond their ends and in wide gaps."""
    return bracketed(points, levels)[0]


def bracketed(points: Points, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `on_levels`; and (profiles, levels, 2, 2), the dbar from each level to the measurements above and below."""
    out = np.full((len(points.starts), len(levels), 2), np.nan)
    sides = np.zeros((*out.shape, 2), np.float32)
    for i, name in enumerate(VARIABLES):
        rows = np.flatnonzero(~np.isnan(points.column(name)))
        if not len(rows):
            continue
        # One rising key runs through every profile, so that one search serves them all.
        profile = points.profile_of_row[rows]
        pressure = points.pressure[rows]
        first = np.flatnonzero(changes(profile))
        present = profile[first]
        after = np.searchsorted(profile * 2 * MAX_PRESSURE + pressure, present[:, None] * 2 * MAX_PRESSURE + levels)
        last = np.append(first[1:], len(rows))[:, None] - 1
        below = np.clip(after, first[:, None], last)
        above = np.clip(after - 1, first[:, None], last)
        gap = np.minimum(np.abs(levels - pressure[above]), np.abs(levels - pressure[below]))
        near = gap <= np.where(above < below, widest_gap(levels), end_gap(levels))
        step = np.maximum(pressure[below] - pressure[above], 1e-9)
        fraction = np.where(above < below, (levels - pressure[above]) / step, 0.0)
        values = points.column(name)[rows]
        out[present, :, i] = np.where(near, values[above] + fraction * (values[below] - values[above]), np.nan)
        offsets = pressure[np.stack([above, below], -1)] - levels[:, None]
        sides[present, :, i] = np.where(near[..., None], offsets, 0.0)
    return out, sides


def warps(pressure: np.ndarray) -> np.ndarray:
    """(points, 3). Each runs from 0 at the surface to 1 at the bottom."""
    return np.log1p(pressure[:, None] / WARP_OFFSETS) / np.log1p(MAX_PRESSURE / WARP_OFFSETS)
