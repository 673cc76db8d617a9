"""What the mean fields share: kernel weights, and the choice of the terms that the data can support."""

import numpy as np

YEAR_DAYS = 365.25
PROFILES_PER_TERM = 4


def epanechnikov(u: np.ndarray) -> np.ndarray:
    return np.maximum(1 - u**2, 0)


def days_apart(day: np.ndarray, centre: float | np.ndarray) -> np.ndarray:
    """The signed gap between days of the year, the short way round."""
    return (day - centre + YEAR_DAYS / 2) % YEAR_DAYS - YEAR_DAYS / 2


def supported(base: np.ndarray, candidates: np.ndarray, floors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which candidate columns to fit, in their order of importance, beside the columns of `base`.

    A column needs enough profiles, and a spread above its floor once the columns before it are regressed out. One
    float's track or one season fails that test, and would otherwise give terms that run wild away from the data.
    """
    root = np.sqrt(weights / weights.sum())[:, None]
    basis = np.linalg.qr(base * root)[0]
    chosen = np.zeros(candidates.shape[1], bool)
    for k, column in enumerate((candidates * root).T):
        rest = column - basis @ (basis.T @ column)
        if len(weights) >= PROFILES_PER_TERM * (basis.shape[1] + 1) and np.linalg.norm(rest) > floors[k]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            chosen[k] = True
    return chosen


def extent(columns: np.ndarray) -> np.ndarray:
    """Lowest and highest of each column, a little widened. A mean is held level beyond them, not extrapolated."""
    low = columns.min(0)
    high = columns.max(0)
    return np.stack([low - 0.1 * (high - low), high + 0.1 * (high - low)])
