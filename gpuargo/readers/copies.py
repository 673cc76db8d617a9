"""Putting a profile together from several sources: parts merge, overlaps count once, and a better copy wins.

Each source's copy of an Argo profile has a rank. Its leading bits are the copy's quality: delayed mode over adjusted
over real time, and then a core file over a synthetic one. Only copies of the best quality take part. Where they hold
the same level, the rest of the rank decides: the later update, then a file over a store, then the first met.

Another archive's copy has the lowest quality. Archives thin and convert levels, so such a copy wins or loses whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpuargo import sphere
from gpuargo.points import Points, changes
from gpuargo.readers.rules import Tally

QUALITY_SHIFT = 59
UPDATE_SHIFT = 43  # days since 1970, in 16 bits
FILE_BIT = 1 << 42  # Below it, each copy has a number that falls with its place among the inputs.
UNKNOWN_QUALITY = 1  # of a store that remembers no modes
# A row's marks: for each variable, whether its source has the column, and whether it passes the research rules.
HAS = np.array([1, 2], np.int8)
RESEARCH = np.array([4, 8], np.int8)
CLAIM = np.dtype(
    [("profile", "i8"), ("rank", "i8"), ("float_id", "i8"), ("time", "i8"), ("latitude", "f8"), ("longitude", "f8")]
)
# Copies further apart than this are versions of a profile, not parts of it. It allows for single precision.
SAME_PLACE_DEGREES = 1e-4
SAME_TIME_NS = 60 * 10**9
ARCHIVES = ("WOD", "EN4", "CORA", "CCHDO")  # A later one's copy wins.
ARCHIVE_TIME_NS = 6 * 3600 * 10**9  # by which an archive's time for a float's profile may differ from Argo's own,
BETWEEN_ARCHIVES_NS = 600 * 10**9  # and from another archive's
LEVELS_PER_DBAR = 100  # Pressures are compared to this many parts, so that text and single precision agree.
ANOTHER_COPY = "another copy of the profile is kept"


def order_bits(ordinal: int, member: int) -> int:
    """For the `member`-th file within input number `ordinal`. The last two bits are for copies within one file."""
    return FILE_BIT + (FILE_BIT - 1) - (min(ordinal, 2**22 - 1) << 20) - (member % 2**18 << 2)


def archive_rank(archive: str, order: int) -> int:
    return ((ARCHIVES.index(archive) + 1) << UPDATE_SHIFT) + order


def is_numbered(profile: np.ndarray, float_id: np.ndarray) -> np.ndarray:
    """Whether labels are made from the float's number and the cycle's."""
    return (float_id > 0) & (profile // 100_000 == float_id)


@dataclass(frozen=True)
class Batch:
    """Rows from one source. A row of Argo's whose values were all flagged stays, to cancel another copy's."""

    points: Points
    rank: np.ndarray  # 0 for a plain table's rows
    raw_pressure: np.ndarray  # It names a level, since a new adjustment moves the pressure that is used.
    marks: np.ndarray
    claims: np.ndarray  # a CLAIM for every copy seen, even one without rows. A rejected one has no latitude.

    @classmethod
    def plain(cls, points: Points) -> "Batch":
        zeros = np.zeros(len(points), np.int64)
        return cls(points, zeros, points.pressure, zeros.astype(np.int8), np.zeros(0, CLAIM))

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        columns = [
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("rank", "raw_pressure", "marks", "claims")
        ]
        filled = [part.points for part in parts if len(part.points)]
        return cls(Points.join(filled or [parts[0].points]), *columns)

    def __getitem__(self, rows: np.ndarray) -> "Batch":
        return Batch(self.points[rows], self.rank[rows], self.raw_pressure[rows], self.marks[rows], self.claims)


def _find(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each of `wanted` stands among the rising `keys`, and whether it is there."""
    if not len(keys):
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return at, keys[at] == wanted


def _nearest_in_time(claims: np.ndarray, others: np.ndarray, within_ns: int) -> np.ndarray:
    """(matched, 2): a claim's label, and that of the same float's nearest among the others."""
    left, right = (
        pd.DataFrame({name: part[name] for name in ("profile", "float_id", "time")}).sort_values(["time", "profile"])
        for part in (claims, others)
    )
    right["row"] = np.arange(len(right))
    pairs = pd.merge_asof(
        left, right.drop(columns="profile"), on="time", by="float_id", tolerance=within_ns, direction="nearest"
    ).dropna()
    return np.column_stack([pairs["profile"], right["profile"].to_numpy()[pairs["row"].to_numpy(int)]])


def _archive_aliases(claims: np.ndarray) -> np.ndarray:
    """(n, 2): an archive's label for a float's profile, and Argo's own, or else that of a better archive."""
    aliases = [np.zeros((0, 2), np.int64)]
    claims = claims[(claims["float_id"] > 0) & (claims["time"] != np.iinfo(np.int64).min)]
    archive = claims["rank"] >> UPDATE_SHIFT
    of_argo = archive > len(ARCHIVES)
    of_better = claims[:0]
    for number in np.unique(archive[~of_argo])[::-1]:
        left = claims[archive == number]
        for others, within_ns in ((claims[of_argo], ARCHIVE_TIME_NS), (of_better, BETWEEN_ARCHIVES_NS)):
            left = left[~np.isin(left["profile"], others["profile"])]
            aliases.append(_nearest_in_time(left, others, within_ns))
            left = left[~np.isin(left["profile"], aliases[-1][:, 0])]
        of_better = np.concatenate([of_better, left])
    return np.vstack(aliases)


class Winners:
    """The best claim to each Argo profile."""

    def __init__(self, best: np.ndarray, aliases: np.ndarray) -> None:
        self.best = best  # by rising label
        self.aliases = aliases  # (n, 2), by the first: the label of a copy without a cycle, and that of one with it

    @classmethod
    def among(cls, claims: np.ndarray) -> "Winners":
        numbered = is_numbered(claims["profile"], claims["float_id"])
        aliases = np.zeros((0, 2), np.int64)
        if numbered.any() and not numbered.all():
            moments = claims["float_id"] * 2**27 + (claims["time"] + SAME_TIME_NS // 2) // SAME_TIME_NS
            known, first = np.unique(moments[numbered], return_index=True)
            at, matched = _find(known, moments[~numbered])
            pairs = np.column_stack([claims["profile"][~numbered], claims["profile"][numbered][first[at]]])
            aliases = np.unique(pairs[matched], axis=0)
        claims = claims.copy()
        claims["profile"] = cls(claims, aliases).label(claims["profile"])
        if len(of_archives := _archive_aliases(claims)):
            aliases = np.vstack([aliases, of_archives])
            aliases = aliases[np.unique(aliases[:, 0], return_index=True)[1]]
            claims["profile"] = cls(claims, aliases).label(claims["profile"])
        claims = claims[np.lexsort((-claims["rank"], claims["profile"]))]
        return cls(claims[changes(claims["profile"])], aliases)

    def label(self, profile: np.ndarray) -> np.ndarray:
        at, matched = _find(self.aliases[:, 0], profile)
        return np.where(matched, self.aliases[at, 1], profile) if matched.any() else profile

    def _parts(self, batch: Batch) -> Batch:
        """The rows of the best copies, with the winner's own label, position and time."""
        points = batch.points
        if not len(self.best) or points.time is None:
            return batch
        runs = np.flatnonzero(changes(*points.identity, batch.rank))
        counts = np.diff(runs, append=len(points))
        heads = points[runs]
        rank = batch.rank[runs]
        best = self.best[_find(self.best["profile"], self.label(heads.profile))[0]]
        apart = np.abs(heads.latitude - best["latitude"]) + np.abs(
            sphere.wrap_longitude(heads.longitude - best["longitude"])
        )
        together = (apart < SAME_PLACE_DEGREES) & (
            np.abs(points.time[runs].view(np.int64) - best["time"]) < SAME_TIME_NS
        )
        quality = rank >> QUALITY_SHIFT
        is_part = (quality == best["rank"] >> QUALITY_SHIFT) & (quality > 0) & together
        kept = (rank == 0) | (rank == best["rank"]) | is_part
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
        batch = self._parts(batch)
        runs = np.flatnonzero(changes(batch.points.profile, batch.rank) & (batch.rank != 0))
        if len(np.unique(batch.points.profile[runs])) < len(runs):  # Some profile is in several pieces.
            batch = _once(batch, batch.raw_pressure)
            batch = _once(batch, batch.points.pressure)
        measured = ~np.isnan(batch.points.values).all(1)
        batch = batch if measured.all() else batch[measured]
        tally[ANOTHER_COPY] += before - len(batch.points)
        return _without_repeats(batch, tally)


def _count_measured(batch: Batch) -> int:
    return int((~np.isnan(batch.points.values).all(1)).sum())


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
