"""Which places are near data at their own depth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.models.vertical import widest_gap
from gpuargo.points import Points
from gpuargo.sweep.context import Context
from gpuargo.sweep.ledger import selected_extents

NEAREST = 16


@dataclass(frozen=True)
class Coverage:
    """The selected profiles, and the pressures that each speaks for."""

    heads: Points
    tops: np.ndarray
    bottoms: np.ndarray

    @classmethod
    def of(cls, context: Context) -> "Coverage":
        heads, columns = selected_extents(context)
        return cls(heads, columns["top"], columns["bottom"])

    def in_year(self, year: int) -> "Coverage":
        rows = self.heads.year == year
        return Coverage(self.heads[rows], self.tops[rows], self.bottoms[rows])

    @cached_property
    def _vectors(self) -> np.ndarray:
        return sphere.unit_vectors(self.heads.latitude, self.heads.longitude)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._vectors, balanced_tree=False, compact_nodes=False)

    def _speak_for(self, profiles: np.ndarray | slice, pressure: np.ndarray) -> np.ndarray:
        gap = widest_gap(pressure)
        return (self.tops[profiles] <= pressure + gap) & (self.bottoms[profiles] >= pressure - gap)

    def near(self, places: Points, pressures: np.ndarray, distance_km: float) -> np.ndarray:
        """For `pressures` (places, k), whether a profile within that distance speaks for each.

        The few nearest profiles settle nearly all. A further search is only among those that reach the pressure.
        """
        near = np.zeros(pressures.shape, bool)
        if not len(self.heads):
            return near
        wanted = sphere.unit_vectors(places.latitude, places.longitude)
        reach = sphere.chord(distance_km)
        chords, nearest = self._tree.query(wanted, NEAREST, distance_upper_bound=reach)
        for profiles, chord in zip(np.minimum(nearest, len(self.heads) - 1).T, chords.T):
            near |= (chord <= reach)[:, None] & self._speak_for(profiles[:, None], pressures)
        unsettled = ~near & (chords[:, -1:] <= reach)
        for pressure in np.unique(pressures[unsettled]):
            rows, columns = np.nonzero(unsettled & (pressures == pressure))
            vectors = self._vectors[self._speak_for(slice(None), pressure)]
            tree = KDTree(vectors, balanced_tree=False, compact_nodes=False)
            near[rows, columns] = tree.query(wanted[rows], distance_upper_bound=reach)[0] <= reach
        return near
