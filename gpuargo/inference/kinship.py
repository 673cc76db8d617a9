"""Which profiles m4 ties most closely to a place and time.

No one distance says: an eddy links the last weeks, a front links other years, and a float links its own profiles.
"""

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.models.model import Model
from gpuargo.points import NO_FLOAT, Points

SPARE_CANDIDATES = 100  # to make up for those of a profile's own group


def _share(part: dict) -> float:
    """A component's part of the variance, over both variables and all depths."""
    return float(sum(np.mean(np.square(part[curve])) for curve in ("tt", "st", "ss")))


class Kinship:
    """Profiles, ranked by their correlation with others. Each component's nearest are the candidates."""

    def __init__(self, model: Model, heads: Points) -> None:
        self._spec, self._heads = model._spec, heads
        if "nearest_by" not in self._spec:
            largest = max(self._spec["ocean"], key=lambda part: np.sum(np.square(part["tt"])))
            self._spec = self._spec | {"ocean": [largest], "platform": []}
        self._trees = [KDTree(own) for own in self._coordinates(heads)]

    def _coordinates(self, heads: Points) -> list[np.ndarray]:
        """For each ocean component, in units of its ranges."""
        place, days = sphere.local_km(heads.latitude, heads.longitude, self._spec["centre"]), heads.days[:, None]
        return [
            np.hstack([place - days * [part["drift_east"], part["drift_north"]], days])
            / [part["range_east_km"], part["range_north_km"], part["range_days"]]
            for part in self._spec["ocean"]
        ]

    def _correlation(self, heads: Points, coordinates: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        total = np.zeros(rows.shape)
        for part, tree, own in zip(self._spec["ocean"], self._trees, coordinates):
            d = np.linalg.norm(tree.data[rows] - own[:, None], axis=-1)
            total += _share(part) * (1 + part["horizontal_shape"] * d) * np.exp(-d)
        if heads.float_id is not None and self._heads.float_id is not None:
            same = (self._heads.float_id[rows] == heads.float_id[:, None]) & (heads.float_id[:, None] != NO_FLOAT)
            days = np.abs(self._heads.days[rows] - heads.days[:, None])
            total += same * sum(_share(part) * np.exp(-days / part["range_days"]) for part in self._spec["platform"])
        return total

    def closest(self, heads: Points, count: int, group: np.ndarray | None = None) -> np.ndarray:
        """(heads, count), closest first. With `group`, `heads` are these same profiles, and each skips its group."""
        each = [*range(1, min(count + SPARE_CANDIDATES * (group is not None), len(self._heads)) + 1)]
        coordinates = self._coordinates(heads)
        rows = np.sort(np.hstack([tree.query(own, each)[1] for tree, own in zip(self._trees, coordinates)]), axis=1)
        allowed = np.diff(rows, prepend=-1) > 0
        if group is not None:
            allowed &= group[rows] != group[:, None]
        order = np.argsort(np.where(allowed, -self._correlation(heads, coordinates, rows), 1), 1, kind="stable")
        return np.take_along_axis(np.where(allowed, rows, -1), order[:, :count], 1)
