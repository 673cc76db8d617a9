"""How m6 changes with depth: its curves, its warps, and the smooth spread and correlation of the data."""

from typing import NamedTuple

import numpy as np

from gpuargo.models.vertical import log_depth, pressure_at
from gpuargo.points import Points
from gpuargo.variables import MAX_PRESSURE

WARP_OFFSETS = np.array([20.0, 200.0])  # dbar: the scales of the mixed layer and of the thermocline
NODES = np.linspace(0, 1, 51)  # of the table of spreads, in `log_depth`
NODE_PRESSURES = pressure_at(NODES).round(2)
BINS = 200
BANDWIDTH = 0.015  # in `log_depth`: 5 dbar at the surface, and 50 at 1000 dbar
WIDEST_STEP = 0.05  # that one level speaks for
CORRELATED_DEPTHS = (np.arange(20) + 0.5) / 20


def curves(pressure: np.ndarray, size: int) -> np.ndarray:
    """(points, size): Legendre polynomials in the logarithm of depth. They are level below the deepest pressure."""
    return np.polynomial.legendre.legvander(2 * np.minimum(log_depth(pressure), 1) - 1, size - 1)


def curve_through(values: np.ndarray, size: int) -> list[float]:
    """The coefficients of `curves` that best follow values at CORRELATED_DEPTHS."""
    return np.polynomial.legendre.legfit(2 * CORRELATED_DEPTHS - 1, values, size - 1).tolist()


def warps(pressure: np.ndarray) -> np.ndarray:
    """(points, 3). Each runs from 0 at the surface to 1 at the bottom, and the last is the pressure itself."""
    logarithms = np.log1p(pressure[:, None] / WARP_OFFSETS) / np.log1p(MAX_PRESSURE / WARP_OFFSETS)
    return np.column_stack([logarithms, pressure / MAX_PRESSURE])


class Squares(NamedTuple):
    """Weighted sums about those of NODES that have data."""

    nodes: np.ndarray
    sums: np.ndarray
    counts: np.ndarray


class Moments:
    """Means over sorted profiles, by depth. A level counts for the depth that it spans, so fine ones do not rule."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._depth = log_depth(points.pressure)
        steps = np.abs(np.diff(self._depth, prepend=np.inf))
        steps[points.starts] = WIDEST_STEP / 5
        self._weights = np.clip(steps, 1e-6, WIDEST_STEP)

    def _sums(self, values: np.ndarray, bins: int, groups: np.ndarray | None = None) -> np.ndarray:
        """(bins,), or (groups, bins) if each profile's group is given."""
        cell = np.minimum((self._depth * bins).astype(int), bins - 1)
        weighted = np.nan_to_num(values) * self._weights
        if groups is None:
            return np.bincount(cell, weighted, bins)
        cell += self._points.each_row(groups) * bins
        return np.bincount(cell, weighted, (groups.max() + 1) * bins).reshape(-1, bins)

    def _squares(self, variable: str, groups: np.ndarray | None = None) -> Squares:
        column = self._points.column(variable)
        counts = self._sums(np.where(np.isnan(column), 0.0, 1.0), BINS, groups)
        apart = np.abs(NODES[:, None] - (np.arange(BINS) + 0.5) / BINS) / BANDWIDTH
        has_data = ((apart < 1) & (counts.reshape(-1, BINS).sum(0) > 0)).any(1)
        kernel = np.exp(-(apart[has_data].T ** 2) / 2)
        return Squares(NODES[has_data], self._sums(column**2, BINS, groups) @ kernel, counts @ kernel)

    def spread(self, variables: tuple[str, ...]) -> dict[str, list[float]]:
        """Each variable's root mean square, smoothed. Across depths without data it is log-linear."""
        table = {"pressure": NODE_PRESSURES.tolist()}
        for name in variables:
            squares = self._squares(name)
            variance = squares.sums / squares.counts
            variance = np.maximum(variance, 1e-8 * variance.max())  # The floor keeps logarithms finite.
            table[name] = np.exp(np.interp(NODES, squares.nodes, np.log(variance) / 2)).tolist()
        return table

    def spread_errors(self, variables: tuple[str, ...], groups: np.ndarray) -> dict[str, list[float]]:
        """The standard errors of that table, as shares of it, from how independent groups of profiles differ."""
        table = {"pressure": NODE_PRESSURES.tolist()}
        for name in variables:
            squares = self._squares(name, groups)
            departures = squares.sums / (squares.sums.sum(0) + 1e-300) - squares.counts / squares.counts.sum(0)
            table[name] = np.interp(NODES, squares.nodes, np.linalg.norm(departures, axis=0) / 2).tolist()
        return table

    def correlation(self) -> np.ndarray:
        """Of temperature and salinity, at CORRELATED_DEPTHS. It is linear across depths without both."""
        bins = len(CORRELATED_DEPTHS)
        product = self._points.values.prod(1)
        paired = np.where(np.isnan(product)[:, None], np.nan, self._points.values)
        squares = np.prod([self._sums(column**2, bins) for column in paired.T], axis=0)
        has_data = squares > 0
        if not has_data.any():
            return np.zeros(bins)
        correlation = self._sums(product, bins)[has_data] / np.sqrt(squares[has_data])
        return np.interp(CORRELATED_DEPTHS, CORRELATED_DEPTHS[has_data], correlation)
