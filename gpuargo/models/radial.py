"""The Matérn function r^ν K_ν(r) / (2^(ν-1) Γ(ν)), its lower orders, and tables of them for the kernels."""

from functools import lru_cache

import numpy as np
from scipy import special

# These match kernels/bessel.h.
TABLE_FIRST = -46
TABLE_PIECES = 60
TABLE_ORDER = 12
TABLE_FUNCTIONS = 5
TABLE_SIZE = TABLE_FUNCTIONS * TABLE_PIECES * TABLE_ORDER
SMOOTHNESS_STEP = 1e-5


def _scaled(nu: float, lower: int, r: np.ndarray) -> np.ndarray:
    """exp(r) r^(ν - lower) K_(ν - lower)(r) / (2^(ν-1) Γ(ν))."""
    order = nu - lower
    bessel = special.k0e(r) if order == 0 else special.k1e(r) if abs(order) == 1 else special.kve(order, r)
    return r**order * bessel / (2 ** (nu - 1) * special.gamma(nu))


def _scaled_function(nu: float, function: int, r: np.ndarray) -> np.ndarray:
    if function < 3:
        return _scaled(nu, function, r)
    step = SMOOTHNESS_STEP
    return (_scaled(nu + step, function - 3, r) - _scaled(nu - step, function - 3, r)) / (2 * step)


def matern(nu: float, function: int, r: np.ndarray) -> np.ndarray:
    """Functions 0 to 2 are the orders ν, ν - 1 and ν - 2; 3 and 4 are the derivatives of 0 and 1 in ν.

    At r = 0 all but the first are given as 0: they vanish there, or multiply something that vanishes faster.
    """
    safe = np.clip(r, np.exp(TABLE_FIRST / 2), 1e3)
    return np.where(r > 0, _scaled_function(nu, function, safe) * np.exp(-r), float(function == 0))


@lru_cache(maxsize=32)
def table(nu: float) -> np.ndarray:
    """Polynomials through Chebyshev nodes, on unit intervals of log r², for each function times exp(r)."""
    nodes = np.polynomial.chebyshev.chebpts1(TABLE_ORDER)
    r = np.exp((TABLE_FIRST + np.arange(TABLE_PIECES)[:, None] + (nodes + 1) / 2) / 2)
    values = np.concatenate([_scaled_function(nu, function, r) for function in range(TABLE_FUNCTIONS)])
    return np.linalg.solve(np.vander(nodes, increasing=True), values.T).T.ravel()
