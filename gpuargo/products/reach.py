"""Which places are near data at their own depth."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.models.vertical import widest_gap
from gpuargo.points import Points, slots
from gpuargo.store.reading import Store
from gpuargo.sweep.centres import in_period
from gpuargo.sweep.job import Select


@dataclass(frozen=True)
class Coverage:
    """The selected profiles, and the pressures that each speaks for."""

    heads: Points
    tops: np.ndarray
    bottoms: np.ndarray

    @classmethod
    def of(cls, store: Store, select: Select) -> "Coverage":
        """A profile that spans two of the store's chunks appears twice, which changes no distance."""
        heads = []
        tops = []
        bottoms = []
        for piece in store.pieces():
            measured = ~np.isnan(piece.values[:, slots(piece.variables)]).all(1)
            selected = (piece.pressure >= select.pressure[0]) & (piece.pressure <= select.pressure[1])
            kept = piece[measured & selected & in_period(piece, select)]
            if len(kept):
                heads.append(kept.heads)
                tops.append(np.minimum.reduceat(kept.pressure, kept.starts))
                bottoms.append(np.maximum.reduceat(kept.pressure, kept.starts))
        if not heads:
            raise InputError("no measurement lies in the dates and pressures that [select] gives; widen them")
        return cls(Points.join(heads), np.concatenate(tops), np.concatenate(bottoms))

    def in_year(self, year: int) -> "Coverage":
        rows = self.heads.year == year
        return Coverage(self.heads[rows], self.tops[rows], self.bottoms[rows])

    def near(self, places: Points, pressures: np.ndarray, distance_km: float) -> np.ndarray:
        """Whether each place has a profile within that distance which speaks for the place's own pressure."""
        profiles = sphere.unit_vectors(self.heads.latitude, self.heads.longitude)
        wanted = sphere.unit_vectors(places.latitude, places.longitude)
        reach = sphere.chord(distance_km)
        near = np.zeros(len(places), bool)
        for pressure in np.unique(pressures):
            gap = widest_gap(pressure)
            tree = KDTree(profiles[(self.tops <= pressure + gap) & (self.bottoms >= pressure - gap)])
            rows = pressures == pressure
            near[rows] = tree.query(wanted[rows], distance_upper_bound=reach)[0] <= reach
        return near
