"""A region's climatology, as it is stored: on each level and in each basin, a constant plus a sum of correlations.

It holds all that is needed to evaluate it, so it stays the same when the data or the wide priors change.
"""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Array, Engine, correlated
from gpuargo.geography.barriers import Barriers
from gpuargo.models.coordinates import Columns
from gpuargo.models.fields import Field
from gpuargo.points import Points
from gpuargo.store.tables import packed, unpacked

PLACES_AT_ONCE = 2048  # bounds the working memory


def to_ranges(field: Field) -> np.ndarray:
    """(2, 2): its two coordinates, from km east and north."""
    return np.array([[coordinate.get(axis, 0.0) for axis in ("east", "north")] for coordinate in field.position[:2]])


@dataclass(frozen=True)
class Climatology:
    to_ranges: np.ndarray  # (terms, 2, 2): each term's two coordinates, from km east and north
    frequencies: np.ndarray  # (terms,), in radians a day
    regressed: np.ndarray  # (terms,): false for that of `record_mean`
    sites: np.ndarray  # (sites, 5), as in `backends.engine`
    term: np.ndarray  # (sites,): of each
    systems: np.ndarray  # (systems, 2): the numbers of a level and a variable
    places: np.ndarray  # (systems, 2): a latitude and longitude in each one's basin
    offsets: np.ndarray  # (systems,), from the model's mean profile
    weights: np.ndarray  # (systems, sites)
    spike_spread: np.ndarray  # (levels, variables), by which later profiles are screened too

    @classmethod
    def of(
        cls, terms: list[tuple[Field, np.ndarray]], systems: np.ndarray, heads: Points, **rest: np.ndarray
    ) -> "Climatology":
        """Each term is a field and its sites. `heads` has a profile in each system's basin."""
        return cls(
            to_ranges=np.array([to_ranges(field) for field, _ in terms]),
            regressed=np.ones(len(terms), bool),
            frequencies=np.array([field.frequency for field, _ in terms]),
            sites=np.concatenate([sites for _, sites in terms]),
            term=np.repeat(np.arange(len(terms)), [len(sites) for _, sites in terms]),
            systems=np.reshape(systems, (-1, 2)),
            places=np.column_stack([heads.latitude, heads.longitude]),
            **rest,
        )

    @property
    def correction(self) -> "Climatology":
        """Just the pattern that `record_mean` has added."""
        weights = np.where(self.regressed[self.term], 0.0, self.weights)
        return replace(self, offsets=np.zeros_like(self.offsets), weights=weights)

    def to_bytes(self) -> bytes:
        return packed(vars(self))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Climatology | None":
        """None if it is damaged."""
        arrays = unpacked(data) or {}
        return cls(**arrays) if arrays.keys() == {field.name for field in fields(cls)} else None

    def _sites_at(self, columns: Columns, days: np.ndarray) -> np.ndarray:
        """(terms, places, 5), of means over so many days."""
        frequencies = self.frequencies[:, None]
        cycle = np.exp(1j * frequencies * columns["days"]) * np.sinc(frequencies * days / (2 * np.pi))
        sites = np.zeros((*cycle.shape, 5))
        sites[..., :2] = np.column_stack([columns["east"], columns["north"]]) @ self.to_ranges.mT
        sites[..., 3] = cycle.real
        sites[..., 4] = cycle.imag
        return sites

    def _term_at(self, engine: Engine, term: int, sites: np.ndarray, systems: np.ndarray) -> Array:
        """(systems, places)."""
        own = self.term == term
        places, given, weights = map(engine.put, (sites, self.sites[own], self.weights[np.ix_(systems, own)]))
        sums = engine.xp.empty((len(systems), len(places)))
        for first in range(0, len(places), PLACES_AT_ONCE):
            rows = slice(first, first + PLACES_AT_ONCE)
            sums[:, rows] = weights @ correlated(engine, places[rows], given).T
        return sums

    def _sums(self, engine: Engine, sites: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """(systems, places), without the offsets."""
        sums = engine.xp.zeros((len(systems), sites.shape[1]))
        for term, of_term in enumerate(sites):
            if self.frequencies[term]:
                sums += self._term_at(engine, term, of_term, systems)
                continue
            # A map has the same places at each of its times, and this term is the same at all of them.
            _, distinct, which = np.unique(of_term[:, 0] + 1j * of_term[:, 1], return_index=True, return_inverse=True)
            sums += engine.xp.take(self._term_at(engine, term, of_term[distinct], systems), engine.put(which), 1)
        return engine.get(sums)

    def basins(self, barriers: Barriers, levels: np.ndarray) -> np.ndarray:
        """(systems,): each one's label among these barriers. `levels` are the model's."""
        labels = barriers.basins(Points.at(self.places[:, 0], self.places[:, 1], 0), levels)
        return labels[np.arange(len(labels)), self.systems[:, 0]]

    def at(
        self,
        columns: Columns,
        days: np.ndarray,
        levels: np.ndarray,
        basins: np.ndarray,
        own_basins: np.ndarray,
        backend: str,
    ) -> np.ndarray:
        """(places, levels, variables), with NaN in a basin that it does not have.

        `levels` are numbers, `basins` are the places' on those, and `own_basins` are as `basins` gives them.
        """
        wanted = np.flatnonzero(np.isin(self.systems[:, 0], levels))
        by_system = on_engine(backend, partial(self._sums, sites=self._sites_at(columns, days), systems=wanted))
        mean = np.full((len(levels), self.spike_spread.shape[1], len(days)), np.nan)
        by_level = np.ascontiguousarray(basins.T)
        for system, values in zip(wanted, by_system):
            level, variable = self.systems[system]
            k = np.searchsorted(levels, level)
            np.copyto(mean[k, variable], values + self.offsets[system], where=by_level[k] == own_basins[system])
        return np.ascontiguousarray(np.moveaxis(mean, -1, 0))
