"""What every backend is given, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpuargo.models.plan import Plan

GOLDEN_RATIO = 0.6180339887


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each row of `index` is `given` conditioning points and then target points; -1 is padding."""

    index: np.ndarray
    given: int
    places: np.ndarray | None = None  # Of blocks that overlap heavily, so that a backend can group neighbours.

    @classmethod
    def of(cls, conditioning: np.ndarray, targets: np.ndarray, places: np.ndarray | None = None) -> "Blocks":
        """Without the columns that are padding in every block."""
        conditioning = conditioning[:, (conditioning >= 0).any(0)]
        targets = targets[:, (targets >= 0).any(0)]
        return cls(np.ascontiguousarray(np.hstack([conditioning, targets]), np.int32), conditioning.shape[1], places)

    def __getitem__(self, rows: np.ndarray | slice) -> "Blocks":
        return Blocks(np.ascontiguousarray(self.index[rows]), self.given)

    def share(self, fraction: float) -> "Blocks":
        """An even share of the blocks. A fixed stride could fall on the same depths of every profile."""
        return self[np.arange(len(self)) * GOLDEN_RATIO % 1 < fraction]

    @property
    def targets(self) -> int:
        return self.size - self.given

    def __len__(self) -> int:
        return len(self.index)

    @property
    def size(self) -> int:
        return self.index.shape[1]


class Backend(Protocol):
    """One set of blocks, ready to evaluate. A block that is not positive definite gives a value that is not finite.

    A block has n rows, each point's variables in turn, of which the last t belong to its targets.
    """

    def densities(self, plans: Sequence[Plan], per_block: bool) -> np.ndarray:
        """Log-densities, (plans, blocks). Unless `per_block`, blocks may come already summed."""

    def scores(
        self, plan: Plan, per_block: bool, innovations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities (blocks,) and their derivatives (blocks, coefficients), perhaps summed likewise.

        With `innovations`, (blocks, t), the derivatives are for targets that whiten to those in place of the data's.
        """

    def condition(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """The mean (blocks, t) and covariance (blocks, t, t) of the targets, given the rest of their block."""

    def whitening(self, plan: Plan) -> np.ndarray:
        """V, (blocks, n, t): the targets' columns of L⁻ᵀ, so that Vᵀz is white noise."""
