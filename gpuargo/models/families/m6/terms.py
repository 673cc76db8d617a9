"""Walking the terms of m6's plain form."""

import numpy as np

from gpuargo.models.families.m6 import depth
from gpuargo.models.families.m6.schema import SCOPES, WEIGHTS
from gpuargo.variables import VARIABLES


def terms_of(spec: dict) -> list[tuple[str, int, dict]]:
    """Each term's scope, its number there, and its own spec."""
    return [(scope, k, term) for scope in SCOPES for k, term in enumerate(spec[scope])]


def _curves_in(term: dict, variables: tuple[str, ...] = VARIABLES) -> list[list[float]]:
    return [curve for name in variables for key in WEIGHTS[name] for curve in term.get(key, {}).values()]


def curves_of(spec: dict, variables: tuple[str, ...] = VARIABLES) -> list[list[float]]:
    return [curve for _, _, term in terms_of(spec) for curve in _curves_in(term, variables)]


def variance_share(term: dict) -> float:
    """Over its variables and all depths. The Legendre polynomial of degree k has the mean square 1 / (2k + 1)."""
    return sum(value**2 / (2 * k + 1) for curve in _curves_in(term) for k, value in enumerate(curve))


def relative_spread(spec: dict, variable: str, pressure: np.ndarray) -> np.ndarray:
    """The standard deviation of all the terms together, as a share of `spread`."""
    curves = curves_of(spec, (variable,))
    return np.linalg.norm([depth.curves(pressure, len(curve)) @ curve for curve in curves], axis=0)
