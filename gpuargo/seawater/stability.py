"""Making columns statically stable, by the least change that their errors allow.

Potential density is made to rise with depth by isotonic regression, in which a level that is known less well moves
further. That pools each inversion into a neutral block. Temperature and salinity share the change as their errors do
(Barker and McDougall, 2017), under the condition that the block keeps its heat. Warm water under fresh is left alone
wherever the fresh water is the lighter.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import isotonic_regression

from gpuargo.variables import SALINITY

TEMPERATURE_POWERS = 5
SALINITY_POWERS = 3  # of temperature, in the factor on salinity
COLUMN_STEP = 1000.0  # kg m⁻³, by which columns are set apart, so that one regression serves them all


@lru_cache(maxsize=8)
def _density_terms(levels: tuple[float, ...]) -> np.ndarray:
    """(terms, levels): σ₀ as a polynomial in in-situ temperature, plus salinity less 35 times another.

    It is within 0.005 kg m⁻³ of TEOS-10, and far closer in the difference of two levels. gsw itself would take longer
    than the kriging of members does.
    """
    import gsw

    temperature, salinity = (axis.ravel() for axis in np.meshgrid(np.linspace(-2, 32, 35), np.linspace(32, 38, 7)))
    absolute = gsw.SR_from_SP(salinity)[:, None]
    density = gsw.sigma0(absolute, gsw.CT_from_t(absolute, temperature[:, None], levels))
    powers = np.vander(temperature, TEMPERATURE_POWERS)
    design = np.hstack([powers, powers[:, -SALINITY_POWERS:] * (salinity - SALINITY.typical)[:, None]])
    return np.linalg.lstsq(design, density)[0]


def _polynomial(terms: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    total = terms[0] * temperature
    for term in terms[1:-1]:
        total += term
        total *= temperature
    total += terms[-1]
    return total


def _density(terms: np.ndarray, temperature: np.ndarray, salinity: np.ndarray) -> np.ndarray:
    density = _polynomial(terms[TEMPERATURE_POWERS:], temperature)
    density *= salinity - SALINITY.typical
    density += _polynomial(terms[:TEMPERATURE_POWERS], temperature)
    return density


class Stabiliser:
    def __init__(self, levels: np.ndarray, typical: np.ndarray, covariances: np.ndarray) -> None:
        """`typical` water is (levels, 2), and the `covariances` of its errors are (levels, 2, 2)."""
        self._terms = _density_terms(tuple(levels.tolist()))
        slopes = np.column_stack(
            [
                _density(self._terms, *(typical + step).T) - _density(self._terms, *(typical - step).T)
                for step in np.eye(2) / 2
            ]
        )
        with_density = np.matvec(covariances, slopes)
        self._weights = 1 / np.vecdot(slopes, with_density)
        self._warming = with_density[:, 0] * self._weights  # for each kg m⁻³
        self._thickness = np.gradient(levels)
        self._heat_share = covariances[:, 0, 0] * self._thickness  # of what a block must give back

    def stabilise(self, water: np.ndarray) -> None:
        """In place, of (columns, levels, 2, versions). Levels that are NaN take no part."""
        temperature, salinity = water[:, :, 0], water[:, :, 1]
        density = _density(self._terms[..., None].astype(water.dtype), temperature, salinity)
        columns, versions = np.nonzero(~(density[:, 1:] >= density[:, :-1]).all(1))
        density = density[columns, :, versions]
        number, level = np.nonzero(np.isfinite(density))
        if not len(level):
            return
        density = density[number, level]
        sizes = np.diff(isotonic_regression(density + COLUMN_STEP * number, weights=self._weights[level]).blocks)

        pooled = np.flatnonzero(np.repeat(sizes > 1, sizes))
        sizes = sizes[sizes > 1]
        block = np.repeat(np.arange(len(sizes)), sizes)
        number, level, density = number[pooled], level[pooled], density[pooled]

        def over_block(values: np.ndarray) -> np.ndarray:
            return np.bincount(block, values)[block]

        weights = self._weights[level]
        neutral = over_block(weights * density) / over_block(weights)
        warming = self._warming[level] * (neutral - density)
        thickness = self._thickness[level]
        share = self._heat_share[level]
        warming -= share * over_block(thickness * warming) / over_block(thickness * share)

        at = columns[number], level, versions[number]
        warmed = temperature[at] + warming
        terms = self._terms[:, level]
        temperature[at] = warmed
        lacking = neutral - _polynomial(terms[:TEMPERATURE_POWERS], warmed)
        salinity[at] = SALINITY.typical + lacking / _polynomial(terms[TEMPERATURE_POWERS:], warmed)
