"""A covariate as a run keeps it, and its values around one region.

Its weight says how far it can be used. That is 0 where it is missing, and rises smoothly to 1 some way from a gap.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuargo.folder import Folder
from gpuargo.geography.land import is_land
from gpuargo.gridded.lattice import Lattice, Patch
from gpuargo.points import Points
from gpuargo.sphere import Centre

FADE_KM = 100.0
COAST_KM = 30.0  # Land is no gap, and neither is missing water this near to it, since coastlines differ.
HELD_STEPS = 0.75  # for which the first and last values hold, in usual steps of time
BRIDGED_STEPS = 2.5  # Times further apart than this have a gap between them.


class KeptMonth(NamedTuple):
    digest: str  # names the folder of its tiles
    times: list[int]  # in seconds since 1970


class CovariateSample(NamedTuple):
    values: np.ndarray  # 0 where the weight is
    weights: np.ndarray


@dataclass(frozen=True)
class KeptCovariate:
    name: str
    folder: Folder  # that holds its months
    lattice: Lattice
    months: dict[int, KeptMonth]  # by their numbers since 1970, rising

    @cached_property
    def times(self) -> np.ndarray:
        return np.concatenate([month.times for month in self.months.values()])

    @cached_property
    def step_seconds(self) -> float:
        """The usual one. A field that has a single time stands for a month."""
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 30.5 * 86_400

    @property
    def is_monthly(self) -> bool:
        return self.step_seconds > 27 * 86_400

    @cached_property
    def middles(self) -> np.ndarray:
        """Of the spans that its times stand for. A monthly mean may be dated on any day of its month."""
        if not self.is_monthly:
            return self.times
        months = self.times.astype("M8[s]").astype("M8[M]")
        return (months.astype("M8[s]").astype(np.int64) + (months + 1).astype("M8[s]").astype(np.int64)) // 2

    def steps_around(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(places, 2) each: the numbers of the steps before and after, and their weights, which fade in a gap."""
        seconds = time.astype("M8[s]").astype(np.int64)
        after = np.searchsorted(self.middles, seconds)
        steps = np.clip(np.column_stack([after - 1, after]), 0, len(self.middles) - 1)
        apart = np.abs(self.middles[steps] - seconds[:, None]) / self.step_seconds
        is_bridged = (steps[:, 0] < steps[:, 1]) & (apart.sum(1) <= BRIDGED_STEPS)
        linear = apart[:, ::-1] / np.maximum(apart.sum(1, keepdims=True), 1e-9)
        held = np.clip((HELD_STEPS - apart) / (HELD_STEPS - 0.5), 0, 1) * (np.arange(2) == apart.argmin(1)[:, None])
        return steps, np.where(is_bridged[:, None], linear, held)


class RegionCovariate:
    def __init__(self, kept: KeptCovariate, centre: Centre, radius_km: float) -> None:
        self.kept = kept
        self.patch = Patch(kept.lattice, centre, radius_km + 2 * FADE_KM)
        self._fades: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _is_coast(self) -> np.ndarray:
        land = self._is_land
        reach_km = max(COAST_KM, 1.01 * max(self.patch.node_km))
        return self.patch.nearest_known(land)[0] <= reach_km if land.any() else land

    def _fade(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each node, in a row: its weight, and the nearest node that is known."""
        key = np.packbits(known).tobytes()
        if key not in self._fades:
            weights = np.full(known.shape, float(known.any()))
            nearest = np.arange(known.size)
            if known.any() and not known.all():
                km, nearest = self.patch.nearest_known(known)
                node_km = max(self.patch.node_km)
                is_gap = ~known & (~self._is_coast | (km > 2 * max(COAST_KM, node_km)) & ~self._is_land)
                if is_gap.any():
                    weights = _smooth_step((self.patch.nearest_known(is_gap)[0] - node_km) / FADE_KM)
            self._fades[key] = weights.ravel(), nearest.ravel()
        return self._fades[key]

    @cached_property
    def _is_land(self) -> np.ndarray:
        return is_land(self.patch.latitudes[:, None], self.patch.longitudes)

    def _in_space(self, field: np.ndarray, numbers: np.ndarray, shares: np.ndarray) -> CovariateSample:
        weights, nearest = self._fade(np.isfinite(field))
        values = np.nan_to_num(field.ravel()[nearest[numbers]])
        return CovariateSample(np.vecdot(values, shares), np.vecdot(weights[numbers], shares))

    def _edge_weights(self, places: Points) -> np.ndarray:
        """A regional grid ends in a gap."""
        return _smooth_step(self.patch.km_inside(places) / FADE_KM)

    def monthly_mean(self, month: int) -> tuple[np.ndarray, np.ndarray]:
        """(rows, columns) each: its mean over the steps that are known, and their share of the month."""
        kept = self.kept
        mean, share = self.patch.read(kept.folder, f"{kept.months[month].digest}/means", 2)
        days = (np.datetime64(month + 1, "M").astype("M8[D]") - np.datetime64(month, "M").astype("M8[D]")).astype(int)
        expected = max(int(days * 86_400 / kept.step_seconds + 0.01), 1)
        return mean, np.nan_to_num(share) * min(len(kept.months[month].times) / expected, 1)

    def _of_month(self, month: int, numbers: np.ndarray, shares: np.ndarray) -> CovariateSample:
        mean, share = self.monthly_mean(month)
        values, weights = self._in_space(mean, numbers, shares)
        covered = self._in_space(np.where(np.isnan(mean), np.nan, share), numbers, shares).values
        return CovariateSample(values, weights * _smooth_step((covered - 0.3) / 0.5))

    def _steps(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Those that are wanted, each with its field. A month's are read together."""
        first = 0
        for month in self.kept.months.values():
            inside = wanted[(wanted >= first) & (wanted < first + len(month.times))]
            if len(inside):
                fields = self.patch.read(self.kept.folder, f"{month.digest}/steps", len(month.times))
                yield from ((step, fields[step - first]) for step in inside.tolist())
            first += len(month.times)

    def at(self, heads: Points, monthly: bool = False) -> CovariateSample:
        """At their times, or as the means of their months."""
        sums = np.zeros(len(heads))
        weights = np.zeros(len(heads))
        if self.patch.is_empty or heads.time is None:
            return CovariateSample(sums, weights)
        numbers, shares = self.patch.corners(heads)

        def add(rows: np.ndarray, sample: CovariateSample, by_time: np.ndarray | float) -> None:
            sums[rows] += by_time * sample.weights * sample.values
            weights[rows] += by_time * sample.weights

        if monthly:
            months = heads.time.astype("M8[M]").astype(int)
            for month in sorted(self.kept.months.keys() & set(months.tolist())):
                rows = np.flatnonzero(months == month)
                add(rows, self._of_month(month, numbers[rows], shares[rows]), 1.0)
        else:
            steps, by_time = self.kept.steps_around(heads.time)
            used = np.flatnonzero(by_time)
            used = used[np.argsort(steps.ravel()[used], kind="stable")]
            ordered = steps.ravel()[used]
            for step, field in self._steps(np.unique(ordered)):
                own = used[slice(*np.searchsorted(ordered, [step, step + 1]))]
                add(own // 2, self._in_space(field, numbers[own // 2], shares[own // 2]), by_time.ravel()[own])
        values = sums / np.where(weights > 0, weights, 1)
        return CovariateSample(values, np.round(weights * self._edge_weights(heads), 6))


def _smooth_step(x: np.ndarray) -> np.ndarray:
    x = np.clip(x, 0, 1)
    return x**2 * (3 - 2 * x)
