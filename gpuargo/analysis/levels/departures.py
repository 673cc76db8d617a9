"""Profiles on a model's levels, without their spikes, and with the basin that each lies in."""

from dataclasses import dataclass, replace

import numpy as np

from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points


@dataclass(frozen=True)
class LevelTable:
    heads: Points
    levels: np.ndarray
    values: np.ndarray  # (profiles, levels, variables), less the model's mean profile; NaN where there is none
    basins: np.ndarray  # (profiles, levels)

    @classmethod
    def of(cls, model: CovarianceModel, profiles: LevelProfiles, basins: np.ndarray) -> "LevelTable":
        return cls(profiles.heads, profiles.levels, profiles.departures(model), basins)

    def __getitem__(self, rows: np.ndarray) -> "LevelTable":
        return replace(self, heads=self.heads[rows], values=self.values[rows], basins=self.basins[rows])
