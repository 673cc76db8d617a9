"""Observations or targets in memory: the one form that every layer passes around."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.variables import MAX_PRESSURE, VARIABLES

EPOCH = np.datetime64("1950-01-01", "ns")
DAY = np.timedelta64(1, "D")
YEAR_DAYS = 365.2425
NO_FLOAT = -1
COLUMNS = ("latitude", "longitude", "pressure", "values", "profile", "time", "float_id")


def slots(variables: Sequence[str]) -> list[int]:
    """Where these variables stand in a pair of temperature and salinity."""
    return [VARIABLES.index(name) for name in variables]


def as_pairs(values: np.ndarray, variables: Sequence[str]) -> np.ndarray:
    """(..., variables) as (..., 2), with NaN for a variable that is not among them."""
    pairs = np.full((*values.shape[:-1], len(VARIABLES)), np.nan)
    pairs[..., slots(variables)] = values
    return pairs


def changes(*columns: np.ndarray) -> np.ndarray:
    """True at the first row, and wherever any column differs from the row before."""
    flags = np.zeros(len(columns[0]), bool)
    flags[:1] = True
    for column in columns:
        flags[1:] |= column[1:] != column[:-1]
    return flags


def expand(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The integers of each run, one run after another."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def scramble(*columns: np.ndarray, seed: int = 0) -> np.ndarray:
    """A seeded 64-bit hash of each row of 8-byte columns (the SplitMix64 finaliser)."""
    state = np.full(len(columns[0]), seed % 2**64, np.uint64)
    for column in columns:
        state = state + np.ascontiguousarray(column).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


@dataclass(frozen=True, eq=False)
class Points:
    """Rows that share a label, a position, a time and a float are one profile."""

    latitude: np.ndarray
    longitude: np.ndarray
    pressure: np.ndarray
    values: np.ndarray  # (n, 2), NaN where missing
    profile: np.ndarray  # int64 labels
    time: np.ndarray | None = None  # datetime64[ns]
    float_id: np.ndarray | None = None  # int64
    names: dict[int, str] = field(default_factory=dict)  # the text behind labels that were not whole numbers
    variables: tuple[str, ...] = VARIABLES  # those that the source has; the other column of `values` is NaN

    @classmethod
    def at(cls, latitude: object, longitude: object, pressure: object, time: object = None) -> Points:
        """Targets without values, from coordinates that broadcast together."""
        arrays = np.broadcast_arrays(*(np.asarray(x, float) for x in (latitude, longitude, pressure)))
        lat, lon, p = (x.ravel() for x in arrays)
        when = None if time is None else np.broadcast_to(np.asarray(time, "M8[ns]"), arrays[0].shape).ravel()
        return cls(lat, lon, p, np.full((len(p), 2), np.nan), np.zeros(len(p), np.int64), when)

    @classmethod
    def join(cls, parts: Sequence[Points]) -> Points:
        """Rows one after another. The time is kept only if every part has one."""
        columns = {}
        for name in COLUMNS:
            arrays = [getattr(part, name) for part in parts]
            if name == "float_id" and any(a is not None for a in arrays):
                arrays = [np.full(len(part), NO_FLOAT) if a is None else a for part, a in zip(parts, arrays)]
            if all(a is not None for a in arrays):
                columns[name] = np.concatenate(arrays)
        names = {code: text for part in parts for code, text in part.names.items()}
        variables = tuple(name for name in VARIABLES if any(name in part.variables for part in parts))
        return cls(**columns, names=names, variables=variables)

    def __len__(self) -> int:
        return len(self.pressure)

    def __getitem__(self, rows: np.ndarray | slice) -> Points:
        if isinstance(rows, slice):
            return replace(self, **{name: column[rows] for name, column in self._columns.items()})
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, **{name: column.take(index, 0) for name, column in self._columns.items()})

    @property
    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in COLUMNS if getattr(self, name) is not None}

    def with_values(self, values: np.ndarray, variables: tuple[str, ...] | None = None) -> Points:
        return replace(self, values=values, variables=variables or self.variables)

    def column(self, variable: str) -> np.ndarray:
        return self.values[:, VARIABLES.index(variable)]

    @cached_property
    def observed_variables(self) -> tuple[str, ...]:
        """The variables that have any value."""
        return tuple(name for name in VARIABLES if not np.isnan(self.column(name)).all())

    @property
    def has_floats(self) -> bool:
        return self.float_id is not None and bool((self.float_id != NO_FLOAT).any())

    @property
    def place_hash(self) -> np.ndarray:
        """A 64-bit number for each row's position and time. Adding zero makes -0 and 0 one number."""
        return scramble(self.latitude + 0.0, sphere.wrap_longitude(self.longitude) + 0.0, self.days)

    @property
    def float_or_profile(self) -> np.ndarray:
        """Each row's float. A profile of no known float counts as a float of its own."""
        alone = self.place_hash.view(np.int64)
        return alone if self.float_id is None else np.where(self.float_id == NO_FLOAT, alone, self.float_id)

    @cached_property
    def profile_of_row(self) -> np.ndarray:
        return self.each_row(np.arange(len(self.starts)))

    def observed(self) -> Points:
        return self[~np.isnan(self.values).all(1)]

    @property
    def identity(self) -> list[np.ndarray]:
        """The columns that tell profiles apart. Longitude is last, so that a shift in it keeps their order."""
        columns = [self.latitude, self.time, self.float_id, self.profile, self.longitude]
        return [c.view(np.int64) if c.dtype.kind == "M" else c for c in columns if c is not None]

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each run of one profile: of each profile, once sorted."""
        return np.flatnonzero(changes(*self.identity))

    @cached_property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self))

    @cached_property
    def heads(self) -> Points:
        """The first row of each profile."""
        return self[self.starts]

    def each_row(self, by_profile: np.ndarray) -> np.ndarray:
        return np.repeat(by_profile, self.counts, axis=0)

    def profiles(self, chosen: np.ndarray) -> Points:
        return self[expand(self.starts[chosen], self.counts[chosen])]

    def order(self) -> np.ndarray:
        """The rows by profile and then pressure, in an order that does not depend on the one given."""
        identity = [column[self.starts] for column in self.identity]
        runs = np.lexsort(identity[::-1])
        rows = expand(self.starts[runs], self.counts[runs])
        profile = np.repeat(np.cumsum(changes(*(column[runs] for column in identity))), self.counts[runs])
        if np.all((np.diff(self.pressure[rows]) > 0) | (np.diff(profile) > 0)):
            return rows
        return rows[np.lexsort((self.values[rows, 1], self.values[rows, 0], self.pressure[rows], profile))]

    def sorted(self) -> Points:
        return self[self.order()]

    @property
    def days(self) -> np.ndarray:
        """Days since 1950, or zeros without a time."""
        return np.zeros(len(self)) if self.time is None else (self.time - EPOCH) / DAY

    @property
    def year(self) -> np.ndarray:
        return np.zeros(len(self), np.int64) if self.time is None else self.time.astype("M8[Y]").astype(int) + 1970

    @property
    def day_of_year(self) -> np.ndarray:
        return np.zeros(len(self)) if self.time is None else (self.time - self.time.astype("M8[Y]")) / DAY

    def nearest_level(self, profile: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """In sorted points, the row of each given profile that is nearest to each given pressure."""
        first = self.starts[profile]
        last = first + self.counts[profile] - 1
        below = np.clip(np.searchsorted(self._depth_key, profile * 2 * MAX_PRESSURE + pressure), first, last)
        above = np.maximum(below - 1, first)
        return np.where(pressure - self.pressure[above] < self.pressure[below] - pressure, above, below)

    @cached_property
    def _depth_key(self) -> np.ndarray:
        return self.each_row(np.arange(len(self.starts)) * 2 * MAX_PRESSURE) + self.pressure


def spread_over(count: int, wanted: int) -> np.ndarray:
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int)
