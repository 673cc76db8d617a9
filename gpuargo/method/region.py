"""One region's data: the points that are fitted and withheld, as measured or as residuals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.folder import Folder, region_key
from gpuargo.gridded.aids import Aids, RegionAids
from gpuargo.inference.settings import Evaluate, Mean
from gpuargo.points import NO_FLOAT, Points, expand, scramble
from gpuargo.sphere import Centre
from gpuargo.store.tables import Tables


class TooFewProfiles(Exception):
    pass


class RemovedMean(Protocol):
    def at(self, points: Points) -> np.ndarray:
        """(points, VARIABLES)."""


@dataclass(frozen=True)
class Region:
    train: Points
    test: Points
    mean: RemovedMean | None = None  # that was removed from both
    outliers: int = 0
    notes: list[str] = field(default_factory=list)
    unscreened: Points | None = None  # `test` with its outliers, since scores must count those too
    aids: RegionAids | None = None

    @classmethod
    def of(cls, points: Points, mean: RemovedMean | None = None) -> "Region":
        """With nothing withheld."""
        return cls(points, points[:0], mean)

    @property
    def n_points(self) -> int:
        return len(self.train)

    @property
    def n_profiles(self) -> int:
        return len(self.train.starts)

    @property
    def scored(self) -> Points:
        return self.test if self.unscreened is None else self.unscreened

    @cached_property
    def everything(self) -> Points:
        return Points.join([self.train, self.test]) if len(self.test) else self.train


@dataclass(frozen=True)
class RegionSource:
    """What a sweep lends to a method that prepares a region."""

    read: Callable[[Centre, float], Points]  # the job's selection within so many km of a place, sorted
    tables: Tables
    is_selected: Callable[[Points], np.ndarray]  # Which rows have the job's dates and floats.
    folder: Folder  # the run's, which keeps the means
    centre: Centre
    radius_km: float
    min_profiles: int
    max_levels: int | None
    mean: Mean | None
    evaluate: Evaluate | None
    crowded: bool
    edition: str = ""  # of a region that an update has fitted again
    aids: Aids = Aids()

    @property
    def region_aids(self) -> RegionAids:
        return RegionAids(self.aids, self.centre, self.radius_km)

    @property
    def key(self) -> str:
        """Names the region's files."""
        return region_key(*self.centre, self.edition)

    def split(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Which rows lie inside the region, and which are withheld."""
        distance_km = sphere.distance_km(points.heads.latitude, points.heads.longitude, self.centre)
        count = int((distance_km <= self.radius_km).sum())
        if count < self.min_profiles:
            raise TooFewProfiles(f"{count} profiles in the selection, fewer than min_profiles = {self.min_profiles}")
        inside = points.each_row(distance_km <= self.radius_km)
        if self.evaluate is None:
            return inside, np.zeros(len(points), bool)
        evaluate = self.evaluate
        return inside, withheld(points, points[inside], evaluate.withhold, evaluate.fraction, evaluate.seed)


def _lots(heads: Points, withhold: str, seed: int) -> np.ndarray:
    """A seeded number for each profile, or for its float, that depends on nothing else in the data."""
    if withhold == "profiles":
        return scramble(heads.latitude, heads.longitude, heads.days, seed=seed)
    if heads.float_id is None or (heads.float_id == NO_FLOAT).any():
        raise InputError("withholding floats needs a float_id for every row; add that column or withhold profiles")
    return scramble(heads.float_id, seed=seed)


def withheld(points: Points, region: Points, withhold: str, fraction: float, seed: int) -> np.ndarray:
    """Which rows of sorted `points` to withhold: `fraction` of the region's, and a like share outside it."""
    lots = np.unique(_lots(region.heads, withhold, seed))
    if len(lots) < 2:
        raise InputError(f"there are too few {withhold} to withhold some and fit the rest")
    count = int(np.clip(round(fraction * len(lots)), 1, len(lots) - 1))
    last = lots[count - 1]
    return points.each_row(_lots(points.heads, withhold, seed) <= last)


def thin(points: Points, max_levels: int | None) -> Points:
    """At most `max_levels` levels of each sorted profile, evenly spaced in rank and with both ends."""
    if max_levels is None:
        return points
    kept = np.minimum(points.counts, max_levels)
    step = np.repeat((points.counts - 1) / np.maximum(kept - 1, 1), kept)
    return points[np.repeat(points.starts, kept) + np.round(expand(np.zeros_like(kept), kept) * step).astype(int)]


def as_measured(source: RegionSource, max_levels: int | None) -> Region:
    points = source.read(source.centre, source.radius_km)
    inside, hidden = source.split(points)
    return Region(thin(points[inside & ~hidden], max_levels), thin(points[inside & hidden], max_levels))
