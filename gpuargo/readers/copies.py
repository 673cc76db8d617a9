"""Putting a profile together from several sources: parts merge, overlaps count once, and a better copy wins.

Of an Argo profile, only the copies of the best quality take part. Where they hold the same level, the rest of their
rank decides. Other archives thin and convert levels, so such a copy wins or loses whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.points import Points, changes
from gpuargo.readers.claims import CLAIM, QUALITY_SHIFT, best_of
from gpuargo.readers.matching import SAME_TIME_NS, aliases_among, find, relabelled
from gpuargo.readers.rejections import NO_REJECTIONS
from gpuargo.readers.rules import Tally

# A row's marks: for each variable, whether its source has the column, and whether it passes the research rules.
HAS = np.array([1, 2], np.int8)
RESEARCH = np.array([4, 8], np.int8)
# Copies further apart than this are versions of a profile, not parts of it. It allows for single precision.
SAME_PLACE_DEGREES = 1e-4
LEVELS_PER_DBAR = 100  # Pressures are compared to this many parts, so that text and single precision agree.
ANOTHER_COPY = "another copy of the profile is kept"
WITHDRAWN = "the profile is withdrawn: a newer file no longer has it"


@dataclass(frozen=True)
class Batch:
    """Rows from one source. A row of Argo's whose values were all flagged stays, to cancel another copy's."""

    points: Points
    rank: np.ndarray  # 0 for a plain table's rows
    raw_pressure: np.ndarray  # It names a level, since a new adjustment moves the pressure that is used.
    marks: np.ndarray
    claims: np.ndarray  # a CLAIM for every copy seen, even one without rows. A rejected one has no latitude.
    rejected: np.ndarray = field(default_factory=NO_REJECTIONS.copy)  # Other rows or copies may yet save these.
    source: int = 0  # its place among the inputs

    @classmethod
    def plain(cls, points: Points) -> "Batch":
        zeros = np.zeros(len(points), np.int64)
        return cls(points, zeros, points.pressure, zeros.astype(np.int8), np.zeros(0, CLAIM))

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("rank", "raw_pressure", "marks", "claims")
        }
        filled = [part.points for part in parts if len(part.points)]
        return cls(Points.join(filled or [parts[0].points]), **columns)

    def __getitem__(self, rows: np.ndarray) -> "Batch":
        return Batch(self.points[rows], self.rank[rows], self.raw_pressure[rows], self.marks[rows], self.claims)


class Winners:
    """The best claim to each profile of Argo or of another archive."""

    def __init__(self, best: np.ndarray, aliases: np.ndarray) -> None:
        self.best = best  # by rising label
        self.aliases = aliases  # (n, 2), by the first: a copy's label, and the one that it stands for

    @classmethod
    def among(cls, claims: np.ndarray) -> "Winners":
        aliases = aliases_among(claims)
        claims = claims.copy()
        claims["profile"] = relabelled(claims["profile"], aliases)
        return cls(best_of(claims), aliases)

    def label(self, profile: np.ndarray) -> np.ndarray:
        return relabelled(profile, self.aliases)

    def _parts(self, batch: Batch, tally: Tally) -> Batch:
        """The rows of the best copies, with the winner's own label, position and time."""
        points = batch.points
        if not len(self.best) or points.time is None:
            return batch
        runs = np.flatnonzero(changes(*points.identity, batch.rank))
        counts = np.diff(runs, append=len(points))
        heads = points[runs]
        rank = batch.rank[runs]
        best = self.best[find(self.best["profile"], self.label(heads.profile))[0]]
        apart = np.abs(heads.latitude - best["latitude"]) + np.abs(
            sphere.wrap_longitude(heads.longitude - best["longitude"])
        )
        together = (apart < SAME_PLACE_DEGREES) & (
            np.abs(points.time[runs].view(np.int64) - best["time"]) < SAME_TIME_NS
        )
        quality = rank >> QUALITY_SHIFT
        is_part = (quality == best["rank"] >> QUALITY_SHIFT) & (quality > 0) & together
        kept = (rank == 0) | (rank == best["rank"]) | is_part
        if best["withdrawn"].any():
            count = _count_measured(batch[np.repeat(best["withdrawn"] & ~kept, counts)])
            tally.update({WITHDRAWN: count, ANOTHER_COPY: -count})
        moved = kept & (rank != 0) & (rank != best["rank"]) | (rank != 0) & (heads.profile != best["profile"])
        if moved.any():
            columns: dict[str, Any] = {}
            for name in ("profile", "latitude", "longitude", "time"):
                column = getattr(heads, name)
                columns[name] = np.repeat(np.where(moved, best[name].view(column.dtype), column), counts)
            batch = replace(batch, points=replace(points, **columns))
        return batch if kept.all() else batch[np.repeat(kept, counts)]

    def settle(self, batch: Batch, tally: Tally) -> Batch:
        """The rows without beaten copies and without repeats, in their order."""
        before = _count_measured(batch)
        batch = self._parts(batch, tally)
        runs = np.flatnonzero(changes(batch.points.profile, batch.rank) & (batch.rank != 0))
        if len(np.unique(batch.points.profile[runs])) < len(runs):  # Some profile is in several pieces.
            batch = _once(batch, batch.raw_pressure)
            batch = _once(batch, batch.points.pressure)
        measured = _is_measured(batch)
        batch = batch if measured.all() else batch[measured]
        tally[ANOTHER_COPY] += before - len(batch.points)
        return _without_repeats(batch, tally)


def _count_measured(batch: Batch) -> int:
    return int(_is_measured(batch).sum())


def _is_measured(batch: Batch) -> np.ndarray:
    temperature, salinity = batch.points.values.T
    return ~(np.isnan(temperature) & np.isnan(salinity))


def _once(batch: Batch, pressure: np.ndarray) -> Batch:
    """Each level from its highest-ranked source. A variable that this source has no column for comes from the next."""
    level = np.round(pressure * LEVELS_PER_DBAR)
    order = np.lexsort((-batch.rank, level, batch.rank == 0, batch.points.profile))
    rank = batch.rank[order]
    begins = changes(batch.points.profile[order], level[order]) | (rank == 0)
    leader = order[np.flatnonzero(begins)[np.cumsum(begins) - 1]]
    beaten = rank != batch.rank[leader]
    values = batch.points.values.copy()
    pressure = batch.points.pressure.copy()
    marks = batch.marks.copy()
    for i, (has, research) in enumerate(zip(HAS, RESEARCH)):
        fills = np.flatnonzero(beaten & (batch.marks[leader] & has == 0) & (batch.marks[order] & has != 0))
        fills = fills[changes(leader[fills])]
        pressure[leader[fills]] = np.where(  # A row that only cancels has no pressure of its own.
            np.isnan(values[leader[fills]]).all(1), pressure[order[fills]], pressure[leader[fills]]
        )
        values[leader[fills], i] = values[order[fills], i]
        marks[leader[fills]] |= batch.marks[order[fills]] & (has | research)
    return replace(batch, points=replace(batch.points, values=values, pressure=pressure), marks=marks)[
        np.sort(order[~beaten])
    ]


def _without_repeats(batch: Batch, tally: Tally) -> Batch:
    order = batch.points.order()
    if not (np.diff(batch.points.pressure[order]) == 0).any():
        return batch
    ordered = batch.points[order]
    first = changes(*ordered.identity, ordered.pressure, *np.nan_to_num(ordered.values, nan=np.inf).T)
    tally["repeats an earlier row"] += int((~first).sum())
    return batch[np.sort(order[first])]
