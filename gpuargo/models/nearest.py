"""Which profiles bear on a place and time. Each index is built from the first rows of some profiles."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.points import NO_FLOAT, Points

KM_PER_DAY = 3.0  # How far away a day makes a profile, where time is a coordinate: about an eddy's speed.
USUAL_RANGES = np.array([150.0, 100.0, 40.0])  # km east, km north and days, before any are fitted
FEW_CANDIDATES = 12
SPARE_CANDIDATES = 100  # to make up for those of a profile's own group: nearly three years of one float


def profile_coordinates(heads: Points, space_time: bool) -> np.ndarray:
    """(profiles, 3), or 4 with time, in km."""
    position = sphere.position_km(heads.latitude, heads.longitude)
    return np.column_stack([position, KM_PER_DAY * heads.days]) if space_time else position


def coordinates_by_year(heads: Points) -> np.ndarray:
    """In km, with any profile of the same year nearer than any of another."""
    return np.column_stack([profile_coordinates(heads, False), 1e5 * heads.year])


def east_north_days(heads: Points) -> np.ndarray:
    """(profiles, 3), in km about their middle."""
    centre = sphere.centroid(heads.latitude, heads.longitude)
    return np.column_stack([sphere.local_km(heads.latitude, heads.longitude, centre), heads.days])


def of_other_floats(heads: Points, chosen: np.ndarray, count: int) -> np.ndarray:
    """(chosen, up to `count`): the closest profiles of other floats, or -1.

    Where one float or ship is alone, its own other profiles serve.
    """
    places = east_north_days(heads) / USUAL_RANGES
    ranks = list(range(1, min(count + SPARE_CANDIDATES, len(heads)) + 1))
    ranked = KDTree(places).query(places[chosen], ranks)[1]
    floats = heads.float_or_profile
    is_other = floats[ranked] != floats[chosen, None]
    allowed = np.where(is_other.any(1, keepdims=True), is_other, ranked != chosen[:, None])
    first = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(allowed, ranked, -1), first, 1)


class NeighbourIndex:
    """Profiles, ranked by their distance."""

    def __init__(self, heads: Points, space_time: bool) -> None:
        self._heads = heads
        self._space_time = space_time
        self._trees = [KDTree(coordinates) for coordinates in self._coordinates(heads)]

    def _coordinates(self, heads: Points) -> list[np.ndarray]:
        return [profile_coordinates(heads, self._space_time)]

    def _closeness(self, heads: Points, distances: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        return -distances[0]

    def closest_of_another_float(self) -> np.ndarray:
        """For each of its own profiles, or -1. Most find one among the nearest few, so those are asked for first."""
        tree = self._trees[0]
        floats = self._heads.float_or_profile
        closest = np.full(len(floats), -1)
        for count in (FEW_CANDIDATES, SPARE_CANDIDATES + 1):
            rows = np.flatnonzero(closest < 0)
            distances, ranked = tree.query(tree.data[rows], list(range(1, min(count, len(floats)) + 1)))
            distances[floats[ranked] == floats[rows, None]] = np.inf
            nearest = distances.min(1, keepdims=True)
            first = np.where(distances == nearest, ranked, len(floats)).min(1)
            closest[rows] = np.where(np.isfinite(nearest[:, 0]), first, -1)
        return closest

    def closest(self, heads: Points, count: int, group: np.ndarray | None = None) -> np.ndarray:
        """(heads, count), closest first. With `group`, `heads` are these same profiles, and each skips its group."""
        wanted = count if group is None else count + SPARE_CANDIDATES
        ranks = list(range(1, min(wanted, len(self._heads)) + 1))
        coordinates = self._coordinates(heads)
        candidates = [tree.query(places, ranks)[1] for tree, places in zip(self._trees, coordinates)]
        rows = np.sort(np.hstack(candidates), axis=1)
        allowed = np.diff(rows, prepend=-1) > 0
        if group is not None:
            allowed &= group[rows] != group[:, None]
        distances = [
            np.linalg.norm(tree.data[rows] - places[:, None], axis=-1) for tree, places in zip(self._trees, coordinates)
        ]
        remoteness = np.where(allowed, -self._closeness(heads, distances, rows), np.inf)
        order = np.argsort(remoteness, axis=1, kind="stable")
        return np.take_along_axis(np.where(allowed, rows, -1), order[:, :count], 1)


@dataclass(frozen=True)
class Eddy:
    """A part of the variance that is correlated in space and time, as (1 + shape d) exp(-d)."""

    share: float
    ranges: tuple[float, float, float]  # km east, km north, days
    drift: tuple[float, float]  # km a day, east and north
    shape: float


class CorrelationIndex(NeighbourIndex):
    """Profiles, ranked by their correlation. Each part's nearest are the candidates.

    No one distance would do: an eddy links the last weeks, a front links other years, and a float its own profiles.
    """

    def __init__(
        self, heads: Points, centre: tuple[float, float], parts: list[Eddy], floats: list[tuple[float, float]]
    ) -> None:
        """`floats` holds the share and the range in days of each part that only one float's profiles have."""
        self._centre = centre
        self._parts = parts
        self._floats = floats
        super().__init__(heads, True)

    def _coordinates(self, heads: Points) -> list[np.ndarray]:
        place = sphere.local_km(heads.latitude, heads.longitude, self._centre)
        days = heads.days[:, None]
        return [np.hstack([place - days * part.drift, days]) / part.ranges for part in self._parts]

    def _closeness(self, heads: Points, distances: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        total = np.zeros(rows.shape)
        for part, distance in zip(self._parts, distances):
            total += part.share * (1 + part.shape * distance) * np.exp(-distance)
        if heads.float_id is not None and self._heads.float_id is not None:
            floats = heads.float_id[:, None]
            same_float = (self._heads.float_id[rows] == floats) & (floats != NO_FLOAT)
            days = np.abs(self._heads.days[rows] - heads.days[:, None])
            total += same_float * sum(share * np.exp(-days / range_days) for share, range_days in self._floats)
        return total
