"""A climatology from outside, from which the analysis departs.

Its pattern, which is the guess less its own mean profile over the region, is taken from the data and added to the
results. So what is kriged is still sea water, with a mean profile and a density.
"""

from dataclasses import replace

import numpy as np

from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.gridded.aids import RegionAids
from gpuargo.gridded.outside_climatology import LocalClimatology
from gpuargo.models import vertical
from gpuargo.points import Points


def _on(levels: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """(..., levels, 2), from the standard levels. NaN where one of those that it lies between is."""
    position = np.interp(levels, vertical.LEVELS, np.arange(len(vertical.LEVELS)))
    above, below = (standard[..., side.astype(int), :] for side in (np.floor(position), np.ceil(position)))
    return above + (position % 1)[:, None] * (below - above)


class FirstGuess:
    def __init__(self, local: LocalClimatology) -> None:
        self._local = local

    @classmethod
    def of(cls, region: RegionAids | None) -> "FirstGuess | None":
        if region is None or region.aids.first_guess is None:
            return None
        return cls(LocalClimatology(region.aids.first_guess, region.centre, region.radius_km))

    def at(self, heads: Points, levels: np.ndarray, monthly: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """(places, levels, VARIABLES) each: the guess, with NaN where it has none; and its pattern, with zero."""
        guess = self._local.at(heads, monthly)
        return _on(levels, guess), _on(levels, np.nan_to_num(guess - self._local.mean_profile))

    def pattern_at(self, points: Points) -> np.ndarray:
        """(points, VARIABLES)."""
        pattern = self.at(points.heads, vertical.LEVELS)[1]
        position = np.interp(points.pressure, vertical.LEVELS, np.arange(len(vertical.LEVELS)))
        above, below = (
            pattern[points.profile_of_row, side.astype(int)] for side in (np.floor(position), np.ceil(position))
        )
        return above + (position % 1)[:, None] * (below - above)

    def from_points(self, points: Points) -> Points:
        return points.with_values(points.values - self.pattern_at(points))

    def from_profiles(self, profiles: LevelProfiles) -> LevelProfiles:
        return replace(profiles, values=profiles.values - self.at(profiles.heads, profiles.levels)[1])
