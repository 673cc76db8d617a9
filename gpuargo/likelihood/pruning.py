"""Cheaper stand-ins for a set of blocks, for a search. Most profiles gain little from their neighbours."""

import numpy as np

from gpuargo import sphere
from gpuargo.backends.interface import Blocks
from gpuargo.points import Points

FEWEST_CLOSE = 32  # blocks


class ByCloseness:
    """Blocks in the order of how near their targets lie to another of their profiles."""

    def __init__(self, points: Points, blocks: Blocks) -> None:
        profile = points.each_row(np.arange(len(points.starts)))[blocks.index]
        places = sphere.unit_vectors(points.heads.latitude, points.heads.longitude)
        of_targets = profile[:, blocks.given]
        cosines = np.einsum("bmx,bx->bm", places[profile], places[of_targets])
        self._blocks = blocks
        self._of_others = (blocks.index >= 0) & (profile != of_targets[:, None])
        self._order = np.argsort(-np.where(self._of_others, cosines, -1).max(1), kind="stable")

    def closest(self, share: float) -> Blocks:
        return self._blocks[np.sort(self._order[: max(FEWEST_CLOSE, round(share * len(self._order)))])]

    def sketch(self, share: float) -> list[Blocks]:
        """The closest, and the others given their own profile alone. Those at its top need no room for any."""
        closest = self.closest(share)
        rest = np.where(self._of_others, -1, self._blocks.index)[np.sort(self._order[len(closest) :])]
        given, targets = np.split(rest, [self._blocks.given], axis=1)
        at_top = (given < 0).all(1)
        return [closest, *(Blocks.of(given[rows], targets[rows]) for rows in (at_top, ~at_top) if rows.any())]
