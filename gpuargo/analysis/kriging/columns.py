"""Whole columns. Levels are kriged one by one, so nothing but this step keeps light water above heavy.

It needs every level of a column, whichever pressures are wanted. The others are kriged without their errors.
"""

from dataclasses import replace

import numpy as np

from gpuargo.analysis.kriging.on_levels import Kriged, LevelKriger
from gpuargo.seawater.stability import Stabiliser
from gpuargo.variables import SALINITY, VARIABLES

COLUMNS_AT_ONCE = 8000  # times members; their arrays then stay in the cache


def _typical_errors(kriger: LevelKriger) -> np.ndarray:
    """(levels, 2, 2): covariances, up to a factor. They are larger on a level that few profiles reach."""
    field_set = kriger.field_set
    covariances = np.einsum("klilj->lij", field_set.covariances[field_set.passing])
    factors = 1 / np.sqrt(np.maximum(np.isfinite(kriger.profiles.values).mean(0), 0.01))
    if calibration := kriger.parameters.calibration:
        for i, name in enumerate(VARIABLES):
            factors[:, i] *= np.interp(
                kriger.levels, calibration.pressure, np.median(calibration.factors[name], (1, 2))
            )
    return covariances * factors[:, :, None] * factors[:, None]


class StableColumns:
    """It changes nothing where there is no density: with one variable or one level, or in residuals."""

    def __init__(self, kriger: LevelKriger, wanted: bool = True) -> None:
        self._n_levels = len(kriger.levels)
        self._mean = kriger.model.reference(kriger.levels)
        self._stabiliser = None
        has_density = kriger.model.variables == VARIABLES and self._mean[:, 1].min() > SALINITY.measured_above
        if wanted and has_density and self._n_levels > 1:
            self._stabiliser = Stabiliser(kriger.levels, self._mean, _typical_errors(kriger))

    def levels_with(self, wanted: np.ndarray) -> np.ndarray:
        """The numbers of those that must be kriged, to have the wanted ones."""
        return wanted if self._stabiliser is None else np.arange(self._n_levels)

    def estimate(self, kriged: Kriged) -> Kriged:
        """The climatology is made stable too, so that anomalies are from the one that is mapped."""
        if self._stabiliser is None:
            return kriged
        value, climatology = (
            self.members(np.zeros_like(water), water[..., None])[..., 0] for water in (kriged.value, kriged.climatology)
        )
        return replace(kriged, value=value, climatology=climatology)

    def members(self, value: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Departures (targets, levels, variables, members) from a kriged `value`, changed to make each sum stable."""
        if self._stabiliser is None:
            return draws
        centre = (value + self._mean).astype(draws.dtype)[..., None]
        stable = np.empty_like(draws)
        step = max(1, COLUMNS_AT_ONCE // draws.shape[-1])
        for first in range(0, len(draws), step):
            part = slice(first, first + step)
            water = np.add(centre[part], draws[part], out=stable[part])
            self._stabiliser.stabilise(water)
            water -= centre[part]
            water[np.isnan(centre[part, ..., 0])] = 0
        return stable
