"""A bounded sample of small blocks, spread over floats and depths.

The plain likelihood is ruled by how each level follows from the one above. These blocks give each scale its own say:

- levels from the top of a profile to its bottom, for the spread and the long vertical ranges;
- three levels close together, for the fine structure;
- one level, given the same level of other floats' closest profiles, for the ranges in space and time. A float stays
  with its water, so its own profiles are more alike than their distance says, and would make the ranges too long.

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
PREDICTED_LEVELS = 1200
COLUMN_LEVELS = 6
CLOSE_SPAN = 0.1  # in `log_depth`: 35 dbar at the surface, and 330 at 1000 dbar
GIVEN_PROFILES = 9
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


def _other_floats(model: CovarianceModel, heads: Points, chosen: np.ndarray) -> np.ndarray:
    """(chosen, KEPT_NEIGHBOURS): the closest profiles of other floats, or -1.

    Where one float or ship is alone, its own other profiles serve.
    """
    ranked = model.family.nearest(model.spec, heads).closest(heads[chosen], KEPT_NEIGHBOURS + SPARE_CANDIDATES)
    floats = heads.float_or_profile
    is_other = (ranked >= 0) & (floats[ranked] != floats[chosen, None])
    allowed = np.where(is_other.any(1, keepdims=True), is_other, ranked != chosen[:, None])
    first = np.argsort(~allowed, axis=1, kind="stable")[:, :KEPT_NEIGHBOURS]
    return np.take_along_axis(np.where(allowed, ranked, -1), first, 1)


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
        self._predicted = self._draw(PREDICTED_LEVELS, seed=2)
        self.predicted_profiles = self._predicted.profile[: len(points.starts)]  # each once, in the order of their lots
        self.neighbours = _other_floats(model, points.heads, self.predicted_profiles)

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

    def _predicted_levels(self, drawn: Draws) -> np.ndarray:
        """The given rows, and then the target."""
        own = self._levels(drawn.profile, self._depths(drawn.profile, drawn.share[:, None]))
        others = self.neighbours[np.arange(len(own)) % len(self.neighbours), :GIVEN_PROFILES]
        return np.hstack([sample_levels(self.points, others, self.points.pressure[own]), own])

    def sample(self) -> Sample:
        whole = self._draw(WHOLE_COLUMNS, seed=3)
        close = self._draw(CLOSE_LEVELS, seed=4)
        rows = [self._whole_columns(whole), self._close_levels(close), self._predicted_levels(self._predicted)]
        used = np.unique(np.concatenate([each[each >= 0] for each in rows]))
        *joint, predicted = [np.where(each >= 0, np.searchsorted(used, each), -1) for each in rows]
        return Sample(
            points=self.points[used],
            parts=[*(Blocks.of(index[:, :0], index) for index in joint), Blocks.of(*np.split(predicted, [-1], 1))],
            profiles=np.concatenate([drawn.profile for drawn in (whole, close, self._predicted)]),
            uses=max(self.share * FULL_PROFILES / len(self.points.starts), 1.0),
        )
