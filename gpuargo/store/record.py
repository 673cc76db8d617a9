"""A run's data: one store, and after an update a second one that replaces it on some days.

So a month's new profiles cost what they take to read, and not what the whole record does.
"""

from dataclasses import dataclass

import numpy as np

from gpuargo.points import Points
from gpuargo.sphere import Centre
from gpuargo.store.reading import Store

Span = tuple[int, int]  # days since 1970, both included


def in_spans(time: np.ndarray, spans: list[Span]) -> np.ndarray:
    """`spans` rise, and do not overlap."""
    edges = np.ravel([(first, last + 1) for first, last in spans])
    return np.searchsorted(edges, time.astype("M8[D]").astype(int), "right") % 2 == 1


def merged(spans: list[Span]) -> list[Span]:
    """The same days, in spans that rise and do not touch."""
    joined: list[Span] = []
    for first, last in sorted(map(tuple, spans)):
        if joined and first <= joined[-1][1] + 1:
            joined[-1] = joined[-1][0], max(last, joined[-1][1])
        else:
            joined.append((first, last))
    return joined


@dataclass(frozen=True)
class Record:
    base: Store
    recent: Store | None = None
    days: list[Span] | None = None  # on which `recent` counts, and `base` does not

    @property
    def stores(self) -> list[Store]:
        return [self.base] if self.recent is None else [self.base, self.recent]

    def counts(self, store: Store, points: Points) -> np.ndarray:
        """Which of these rows of one of its stores belong to the record."""
        if self.days is None or points.time is None:
            return np.ones(len(points), bool)
        return in_spans(points.time, self.days) == (store is self.recent)

    def near(self, centre: Centre, radius_km: float) -> Points:
        """As `Store.near`."""
        if self.recent is None:
            return self.base.near(centre, radius_km)
        parts = [store.near(centre, radius_km) for store in self.stores]
        return Points.join([part[self.counts(store, part)] for store, part in zip(self.stores, parts)]).sorted()

    def profiles(self, identified: bool = False) -> tuple[Points, np.ndarray]:
        """As `Store.profiles`. If they are `identified`, they have their labels and floats too."""
        heads = []
        sizes = []
        for store in self.stores:
            of_store, counts = store.profiles
            of_store = store.identified if identified else of_store
            if self.recent is None:
                return of_store, counts
            kept = self.counts(store, of_store)
            heads.append(of_store[kept])
            sizes.append(counts[kept])
        return Points.join(heads), np.concatenate(sizes)
