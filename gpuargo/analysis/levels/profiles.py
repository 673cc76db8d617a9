"""Profiles on levels, as no model has touched them. In a sweep each is put on the standard levels once."""

from dataclasses import dataclass, replace

import numpy as np

from gpuargo.method.region import RegionSource
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points, slots
from gpuargo.store.tables import Columns, ProfileTable


@dataclass(frozen=True)
class LevelProfiles:
    heads: Points  # sorted
    levels: np.ndarray
    values: np.ndarray  # (profiles, levels, VARIABLES), with NaN where there is none
    sides: np.ndarray  # (profiles, levels, VARIABLES, 2): dbar from each level to the measurements on its two sides

    @classmethod
    def of(cls, points: Points, levels: np.ndarray) -> "LevelProfiles":
        """`points` are sorted."""
        return cls(points.heads, levels, *vertical.bracketed(points, levels))

    def __len__(self) -> int:
        return len(self.heads)

    def __getitem__(self, rows: np.ndarray) -> "LevelProfiles":
        return LevelProfiles(self.heads[rows], self.levels, self.values[rows], self.sides[rows])

    def on(self, levels: np.ndarray) -> "LevelProfiles":
        """Some of its levels."""
        kept = np.searchsorted(self.levels, levels)
        if len(kept) == len(self.levels):
            return self
        return LevelProfiles(self.heads, levels, self.values[:, kept], self.sides[:, kept])

    def departures(self, model: CovarianceModel) -> np.ndarray:
        """(profiles, levels, variables), from the model's mean profile.

        That is taken where the float measured, so that its curvature is not lost between those pressures.
        """
        departures = self.values[..., slots(model.variables)]
        for i, slot in enumerate(slots(model.variables)):
            offsets = self.sides[:, :, slot].astype(float)
            pressures = offsets + self.levels[:, None]
            above, below = np.moveaxis(model.reference(pressures.ravel())[:, i].reshape(offsets.shape), -1, 0)
            fraction = -offsets[..., 0] / np.maximum(offsets[..., 1] - offsets[..., 0], 1e-9)
            departures[..., i] -= above + fraction * (below - above)
        return departures

    def as_points(self) -> Points:
        rows, levels = np.nonzero(np.isfinite(self.values).any(2))
        return replace(self.heads[rows], pressure=self.levels[levels], values=self.values[rows, levels])


def _columns(points: Points) -> Columns:
    values, sides = vertical.bracketed(points, vertical.LEVELS)
    # Measurements in so many separate bins are at least as many distinct levels.
    bins = np.floor(points.pressure / (2 * vertical.SAME_LEVEL_DBAR))
    n_bins = np.add.reduceat(np.diff(bins, prepend=-1) != 0, points.starts)
    ends = points.pressure[np.column_stack([points.starts, points.starts + points.counts - 1])]
    resolved = n_bins > len(vertical.LEVELS)
    return {"values": values, "sides": sides, "count": points.counts, "ends": ends, "resolved": resolved}


STANDARD_LEVELS = ProfileTable("levels", _columns)


@dataclass(frozen=True)
class StandardProfiles:
    """A region's rows of that table."""

    profiles: LevelProfiles
    n_points: int  # that were measured
    resolved: bool  # Whether they surely have too many levels of their own to keep them.
    spanned: np.ndarray  # the standard levels that they reach

    @classmethod
    def of(cls, source: RegionSource) -> "StandardProfiles | None":
        table = source.tables.read(STANDARD_LEVELS, source.is_selected, (source.centre, source.radius_km))
        if table is None:
            return None
        heads, columns = table
        profiles = LevelProfiles(heads, vertical.LEVELS, columns["values"], columns["sides"])[heads.order()]
        spanned = vertical.spanned_levels(columns["ends"].min(), columns["ends"].max())
        return cls(profiles, int(columns["count"].sum()), bool(columns["resolved"].any()), spanned)
