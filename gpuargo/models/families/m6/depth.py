"""How m6 changes with depth: its curves, its warps, and the smooth spread and correlation of the data."""

import numpy as np

from gpuargo.models.vertical import log_depth, pressure_at
from gpuargo.points import Points
from gpuargo.variables import MAX_PRESSURE

WARP_OFFSETS = np.array([20.0, 200.0])  # dbar: the scales of the mixed layer and of the thermocline
NODES = 51  # of the table of spreads
BINS = 200
BANDWIDTH = 0.015  # in `log_depth`: 5 dbar at the surface, and 50 at 1000 dbar
WIDEST_STEP = 0.05  # that one level speaks for
CORRELATION_BINS = 20


def curves(pressure: np.ndarray, size: int) -> np.ndarray:
    """(points, size): Legendre polynomials in the logarithm of depth. They are level below the deepest pressure."""
    return np.polynomial.legendre.legvander(2 * np.minimum(log_depth(pressure), 1) - 1, size - 1)


def warps(pressure: np.ndarray) -> np.ndarray:
    """(points, 3). Each runs from 0 at the surface to 1 at the bottom, and the last is the pressure itself."""
    logarithms = np.log1p(pressure[:, None] / WARP_OFFSETS) / np.log1p(MAX_PRESSURE / WARP_OFFSETS)
    return np.column_stack([logarithms, pressure / MAX_PRESSURE])


class Moments:
    """Means over sorted profiles, by depth. A level counts for the depth that it spans, so fine ones do not rule."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._depth = log_depth(points.pressure)
        steps = np.abs(np.diff(self._depth, prepend=np.inf))
        steps[points.starts] = WIDEST_STEP / 5
        self._weights = np.clip(steps, 1e-6, WIDEST_STEP)

    def _sums(self, values: np.ndarray, bins: int) -> np.ndarray:
        which = np.minimum((self._depth * bins).astype(int), bins - 1)
        return np.bincount(which, np.nan_to_num(values) * self._weights, bins)

    def spread(self) -> dict[str, list[float]]:
        """Each variable's root mean square, smoothed. Across depths without data it is log-linear."""
        nodes = np.linspace(0, 1, NODES)
        centres = (np.arange(BINS) + 0.5) / BINS
        apart = np.abs(nodes[:, None] - centres) / BANDWIDTH
        kernel = np.exp(-(apart**2) / 2)
        table = {"pressure": pressure_at(nodes).round(2).tolist()}
        for name in self._points.observed_variables:
            column = self._points.column(name)
            counts = self._sums(np.where(np.isnan(column), 0.0, 1.0), BINS)
            sums = self._sums(column**2, BINS)
            has_data = ((apart < 1) & (counts > 0)).any(1)
            variance = kernel[has_data] @ sums / (kernel[has_data] @ counts)
            variance = np.maximum(variance, 1e-8 * variance.max())  # The floor keeps logarithms finite.
            table[name] = np.exp(np.interp(nodes, nodes[has_data], np.log(variance) / 2)).tolist()
        return table

    def correlation_curve(self, size: int) -> np.ndarray:
        """The coefficients of `curves` that follow the correlation of temperature and salinity."""
        product = self._points.values.prod(1)
        paired = np.where(np.isnan(product)[:, None], np.nan, self._points.values)
        squares = np.prod([self._sums(column**2, CORRELATION_BINS) for column in paired.T], axis=0)
        has_data = squares > 0
        if not has_data.any():
            return np.zeros(size)
        centres = (np.arange(CORRELATION_BINS) + 0.5) / CORRELATION_BINS
        correlation = self._sums(product, CORRELATION_BINS)[has_data] / np.sqrt(squares[has_data])
        everywhere = np.interp(centres, centres[has_data], correlation)
        return np.polynomial.legendre.legfit(2 * centres - 1, everywhere, size - 1)
