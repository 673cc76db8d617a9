"""A climatology from outside, as a run keeps it, and its values around one place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuargo.folder import Folder
from gpuargo.gridded.lattice import Lattice, Patch
from gpuargo.models import vertical
from gpuargo.points import YEAR_DAYS, Points, slots
from gpuargo.sphere import Centre
from gpuargo.times import calendar_month

INDEX = "index.json"  # It is written last.
HELD_KM = 300.0  # for which the nearest value stands in, as it must at a coast and under a shallower sea floor


@dataclass(frozen=True)
class KeptClimatology:
    folder: Folder
    lattice: Lattice
    months: dict[str, list[int]]  # of each variable: 1 to 12, or 0 alone for the whole year

    @classmethod
    def opened(cls, folder: Folder) -> "KeptClimatology":
        folder.wait_for(INDEX)
        index = folder.read_json(INDEX)
        return cls(folder, Lattice.from_plain(index["lattice"]), index["months"])


def _month_weights(heads: Points, monthly: bool) -> np.ndarray:
    """(places, 12). An instant lies between the middles of two months, and data without times take the year's mean."""
    if heads.time is None:
        return np.full((len(heads), 12), 1 / 12)
    if monthly:
        return np.eye(12)[calendar_month(heads.time) - 1]
    apart = np.abs((12 * heads.day_of_year[:, None] / YEAR_DAYS - 0.5 - np.arange(12) + 6) % 12 - 6)
    linear = np.maximum(1 - apart, 0)
    # A line between monthly means would flatten each peak. Sharpening them first keeps each month's mean.
    return 1.25 * linear - 0.125 * (np.roll(linear, 1, 1) + np.roll(linear, -1, 1))


class LocalClimatology:
    """Each gap is filled from the nearest node that has a value on its level."""

    def __init__(self, kept: KeptClimatology, centre: Centre, radius_km: float) -> None:
        self._kept = kept
        self._patch = Patch(kept.lattice, centre, radius_km)
        self._fields: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]] = {}
        self._nearest: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def _field(self, variable: str, month: int) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, levels) each: the values, and how many km from a real one each is."""
        if (variable, month) not in self._fields:
            values = self._patch.read(self._kept.folder, f"{variable}-{month}", len(vertical.LEVELS))
            km = np.where(np.isnan(values), np.float32("inf"), np.float32(0))
            for level, known in enumerate(np.isfinite(values)):
                if known.any() and not known.all():
                    if (key := known.tobytes()) not in self._nearest:
                        self._nearest[key] = self._patch.nearest_known(known)
                    km[level], nearest = self._nearest[key]
                    values[level] = values[level].ravel()[nearest]
            self._fields[variable, month] = values.reshape(len(values), -1).T.copy(), km.reshape(len(km), -1).T.copy()
        return self._fields[variable, month]

    @cached_property
    def mean_profile(self) -> np.ndarray:
        """(levels, VARIABLES), over its nodes and months. NaN where it has no value."""
        mean = np.full((len(vertical.LEVELS), 2), np.nan)
        for (variable, months), slot in zip(self._kept.months.items(), slots(list(self._kept.months))):
            if not self._patch.is_empty:
                mean[:, slot] = np.mean([self._field(variable, month)[0].mean(0, float) for month in months], 0)
        return mean

    def at(self, heads: Points, monthly: bool = False, held_km: float = np.inf) -> np.ndarray:
        """(places, standard levels, VARIABLES). NaN where it has no value within `held_km`."""
        result = np.full((len(heads), len(vertical.LEVELS), 2), np.nan)
        if self._patch.is_empty:
            return result
        numbers, shares = self._patch.corners(heads)
        outside_km = np.maximum(-self._patch.km_inside(heads), 0)[:, None]
        by_month = _month_weights(heads, monthly)
        for (variable, months), slot in zip(self._kept.months.items(), slots(list(self._kept.months))):
            total = np.zeros(result.shape[:2])
            for month in months:
                weights = by_month[:, month - 1] if month else np.ones(len(heads))
                if len(rows := np.flatnonzero(weights)):
                    values, km = self._field(variable, month)
                    own = np.vecmat(weights[rows, None] * shares[rows], values[numbers[rows]])
                    if np.isfinite(held_km):
                        own[km[numbers[rows]].min(1) + outside_km[rows] > held_km] = np.nan
                    total[rows] += own
            result[..., slot] = total
        return result
