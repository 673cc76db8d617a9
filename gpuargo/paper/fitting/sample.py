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
from gpuargo.models.nearest import of_other_floats
from gpuargo.models.vertical import log_depth, pressure_at
from gpuargo.points import Points, scramble

# The blocks of each kind. Where there are few profiles, each is drawn at more depths.
WHOLE_COLUMNS = 500
CLOSE_LEVELS = 1000
PREDICTED_LEVELS = 1200
COLUMN_LEVELS = 6
CLOSE_SPAN = 0.1  # in `log_depth`: 35 dbar at the surface, and 330 at 1000 dbar
GIVEN_PROFILES = 9
KEPT_NEIGHBOURS = 16
USUAL_PROFILES = 250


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


@dataclass(frozen=True)
class Sample:
    points: Points  # just those that some block has
    parts: list[Blocks]
    profiles: np.ndarray  # for each block, the profile of the region that it was drawn from
    uses: float  # how often it draws on each profile, over that for USUAL_PROFILES, and at least 1


class Sampler:
    def __init__(self, points: Points) -> None:
        self.points = points
        self._tops = log_depth(points.pressure[points.starts])
        self._bottoms = log_depth(points.pressure[points.starts + points.counts - 1])
        self._predicted = draw(points.heads, PREDICTED_LEVELS, seed=2)
        self.predicted_profiles = self._predicted.profile[: len(points.starts)]  # each once, in the order of their lots
        self.neighbours = of_other_floats(points.heads, self.predicted_profiles, KEPT_NEIGHBOURS)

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
        whole = draw(self.points.heads, WHOLE_COLUMNS, seed=3)
        close = draw(self.points.heads, CLOSE_LEVELS, seed=4)
        rows = [self._whole_columns(whole), self._close_levels(close), self._predicted_levels(self._predicted)]
        used = np.unique(np.concatenate([each[each >= 0] for each in rows]))
        *joint, predicted = [np.where(each >= 0, np.searchsorted(used, each), -1) for each in rows]
        return Sample(
            points=self.points[used],
            parts=[*(Blocks.of(index[:, :0], index) for index in joint), Blocks.of(*np.split(predicted, [-1], 1))],
            profiles=np.concatenate([drawn.profile for drawn in (whole, close, self._predicted)]),
            uses=max(USUAL_PROFILES / len(self.points.starts), 1.0),
        )
