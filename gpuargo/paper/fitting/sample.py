"""A bounded sample of small blocks, spread over floats and depths.

The plain likelihood is ruled by how each level follows from the one above. These blocks give each scale its own say:

- levels from the top of a profile to its bottom, for the spread and the long vertical ranges;
- three levels close together, for the fine structure;
- one level in a cluster of profiles, for the ranges in space and time. Most clusters take other floats' profiles, as a
  prediction at a new float must.

What is drawn from a profile depends on that profile alone, so regions that overlap share most of their blocks.
"""

from dataclasses import dataclass

import numpy as np

from gpuargo.backends.interface import GOLDEN_RATIO, Blocks
from gpuargo.likelihood.blocks import sample_levels
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import SPARE_CANDIDATES
from gpuargo.models.vertical import log_depth, pressure_at
from gpuargo.points import Points, scramble

FULL_PROFILES = 250  # The sample grows up to so many profiles, and no further.
# Blocks in a full sample.
WHOLE_COLUMNS = 500
CLOSE_LEVELS = 1000
ANY_CLUSTERS = 300
OTHER_CLUSTERS = 1200
COLUMN_LEVELS = 6
CLOSE_SPAN = 0.1  # in `log_depth`: 35 dbar at the surface, and 330 at 1000 dbar
CLUSTER = 8  # profiles
KEPT_NEIGHBOURS = 16


@dataclass(frozen=True)
class Draws:
    profile: np.ndarray
    share: np.ndarray  # evenly spread from 0 to 1: how far down the profile


def _uniform(heads: Points, seed: int) -> np.ndarray:
    return scramble(heads.place_hash, seed=seed) / 2.0**64


def draw(heads: Points, count: int, seed: int) -> Draws:
    """Every profile is drawn once before any is drawn twice."""
    by_lot = np.argsort(_uniform(heads, seed), kind="stable")
    turn, rank = np.divmod(np.arange(count), len(heads))
    profile = by_lot[rank]
    return Draws(profile, (_uniform(heads, seed + 100)[profile] + turn * GOLDEN_RATIO) % 1)


class Neighbours:
    """The closest profiles to some chosen ones, (profiles, KEPT_NEIGHBOURS), with -1 where there are too few."""

    def __init__(self, model: CovarianceModel, heads: Points, chosen: np.ndarray) -> None:
        self._chosen = np.unique(chosen)
        self._heads = heads
        index = model.family.nearest(model.spec, heads)
        self._ranked = index.closest(heads[self._chosen], KEPT_NEIGHBOURS + SPARE_CANDIDATES)

    def outside(self, profiles: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """For each of `profiles`, the closest that are not of its own group."""
        ranked = self._ranked
        allowed = (ranked >= 0) & (groups[ranked] != groups[self._chosen, None])
        first = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
        closest = np.take_along_axis(np.where(allowed, ranked, -1), first, 1)
        return closest[np.searchsorted(self._chosen, profiles)]


@dataclass(frozen=True)
class Sample:
    points: Points  # just those that some block has
    parts: list[Blocks]
    profiles: np.ndarray  # for each block, the profile of the region that it was drawn from
    uses: float  # how often it draws on each profile, where a sample of up to FULL_PROFILES counts as 1


class Sampler:
    def __init__(self, points: Points, model: CovarianceModel) -> None:
        """`model` says which profiles are close."""
        self.points = points
        self.share = min(len(points.starts) / FULL_PROFILES, 1.0)
        self._tops = log_depth(points.pressure[points.starts])
        self._bottoms = log_depth(points.pressure[points.starts + points.counts - 1])
        self._any = self._draw(ANY_CLUSTERS, seed=1)
        self._other = self._draw(OTHER_CLUSTERS, seed=2)
        self.with_neighbours = self._other.profile[: len(points.starts)]  # in the order of their lots
        self.neighbours = Neighbours(model, points.heads, np.append(self._any.profile, self._other.profile))

    def _draw(self, full_count: int, seed: int) -> Draws:
        return draw(self.points.heads, round(full_count * self.share), seed)

    def _depths(self, profile: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """In `log_depth`, (blocks, levels), between each profile's own ends."""
        top = self._tops[profile, None]
        return top + shares * (self._bottoms[profile, None] - top)

    def _levels(self, profile: np.ndarray, depths: np.ndarray) -> np.ndarray:
        return sample_levels(self.points, profile[:, None], pressure_at(depths.clip(0, 1)))

    def _whole_columns(self, drawn: Draws) -> np.ndarray:
        shares = (np.arange(COLUMN_LEVELS) + drawn.share[:, None]) / COLUMN_LEVELS
        return self._levels(drawn.profile, self._depths(drawn.profile, shares))

    def _close_levels(self, drawn: Draws) -> np.ndarray:
        middles = self._depths(drawn.profile, drawn.share[:, None])
        return self._levels(drawn.profile, middles + CLOSE_SPAN * np.array([-0.5, 0.0, 0.5]))

    def _clusters(self, drawn: Draws, groups: np.ndarray) -> np.ndarray:
        own = self._levels(drawn.profile, self._depths(drawn.profile, drawn.share[:, None]))
        others = self.neighbours.outside(drawn.profile, groups, CLUSTER - 1)
        return np.hstack([own, sample_levels(self.points, others, self.points.pressure[own])])

    def sample(self) -> Sample:
        heads = self.points.heads
        whole = self._draw(WHOLE_COLUMNS, seed=3)
        close = self._draw(CLOSE_LEVELS, seed=4)
        of_any = self._clusters(self._any, np.arange(len(heads)))
        of_others = self._clusters(self._other, heads.float_or_profile)
        rows = [self._whole_columns(whole), self._close_levels(close), np.vstack([of_any, of_others])]

        used = np.unique(np.concatenate([each[each >= 0] for each in rows]))
        renumbered = [np.where(each >= 0, np.searchsorted(used, each), -1) for each in rows]
        return Sample(
            points=self.points[used],
            parts=[Blocks.of(index[:, :0], index) for index in renumbered],
            profiles=np.concatenate([drawn.profile for drawn in (whole, close, self._any, self._other)]),
            uses=max(self.share * FULL_PROFILES / len(heads), 1.0),
        )
