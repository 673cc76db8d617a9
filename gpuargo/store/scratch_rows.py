"""Measurements as ingest's steps pass them on, in scratch files.

A cast is a run of rows with one place, time, float, label and rank. Those are written once, in a file of heads beside
the file of levels, since they would otherwise be most of the bytes.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuargo.points import NO_FLOAT, Points, changes, expand
from gpuargo.readers.claims import CLAIM
from gpuargo.readers.copies import Batch
from gpuargo.store import reading
from gpuargo.variables import VARIABLES

IDENTITY = ("latitude", "longitude", "profile", "time", "float_id")  # what the casts of one profile share
HEAD = np.dtype(
    [*((name, "<f8") for name in IDENTITY[:2]), *((name, "<i8") for name in (*IDENTITY[2:], "rank", "count"))]
)
LEVEL = np.dtype([*((name, "<f8") for name in ("pressure", *VARIABLES, "raw_pressure")), ("marks", "i1")], align=True)
COLUMN_TYPES = {name: layout[name] for layout in (HEAD, LEVEL) for name in layout.names or ()}


class Span(NamedTuple):
    """Some consecutive casts of a scratch file."""

    path: str
    first_cast: int
    casts: int
    first_row: int
    rows: int


@dataclass(frozen=True)
class CastRows:
    heads: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, batch: Batch) -> "CastRows":
        points = batch.points
        starts = np.flatnonzero(changes(*points.identity, batch.rank))
        heads = np.zeros(len(starts), HEAD)
        for name in ("latitude", "longitude", "profile"):
            heads[name] = getattr(points, name)[starts]
        heads["time"] = 0 if points.time is None else points.time[starts].view(np.int64)
        heads["float_id"] = NO_FLOAT if points.float_id is None else points.float_id[starts]
        heads["rank"] = batch.rank[starts]
        heads["count"] = np.diff(starts, append=len(points))
        levels = np.zeros(len(points), LEVEL)
        levels["pressure"] = points.pressure
        for name in VARIABLES:
            levels[name] = points.column(name)
        levels["raw_pressure"] = batch.raw_pressure
        levels["marks"] = batch.marks
        return cls(heads, levels)

    @classmethod
    def join(cls, parts: Sequence["CastRows"]) -> "CastRows":
        heads = np.concatenate([np.zeros(0, HEAD), *(part.heads for part in parts)], dtype=HEAD)
        as_bytes = np.concatenate([np.zeros(0, np.uint8), *(part.levels.view(np.uint8) for part in parts)])
        return cls(heads, as_bytes.view(LEVEL))

    @classmethod
    def read(cls, spans: Sequence[Span]) -> "CastRows":
        heads = _read([(heads_path(span.path), span.first_cast, span.casts) for span in spans], HEAD)
        return cls(heads, read_levels(spans))

    def column(self, name: str) -> np.ndarray:
        if name in (HEAD.names or ()):
            return np.repeat(self.heads[name], self.heads["count"])
        return np.ascontiguousarray(self.levels[name])

    def as_batch(self) -> Batch:
        column = self.column
        values = np.column_stack([self.levels[name] for name in VARIABLES])
        place = column("latitude"), column("longitude"), column("pressure")
        points = Points(*place, values, column("profile"), column("time").view("M8[ns]"), column("float_id"))
        return Batch(points, column("rank"), self.levels["raw_pressure"], self.levels["marks"], np.zeros(0, CLAIM))

    @property
    def tiles(self) -> np.ndarray:
        return reading.tile_of(self.heads["latitude"], self.heads["longitude"])

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.heads["count"]) - self.heads["count"]

    def __getitem__(self, casts: np.ndarray) -> "CastRows":
        return CastRows(self.heads[casts], self.levels.take(expand(self.starts[casts], self.heads["count"][casts])))

    def by_tile(self) -> "CastRows":
        return self[np.argsort(self.tiles, kind="stable")]

    def as_profiles(self, order: np.ndarray) -> "CastRows":
        """With one cast for each profile, whose rows this `order` brings together."""
        cast = np.repeat(np.arange(len(self.heads)), self.heads["count"])[order]
        starts = np.flatnonzero(changes(cast))
        heads = self.heads[cast[starts]]
        is_first = changes(*(heads[name] for name in IDENTITY))
        heads = heads[is_first]
        heads["count"] = np.diff(starts[is_first], append=len(order))
        return CastRows(heads, self.levels.take(order))

    def append_to(self, path: str) -> Span:
        with open(heads_path(path), "ab") as heads, open(path, "ab") as levels:
            first_cast, first_row = heads.tell() // HEAD.itemsize, levels.tell() // LEVEL.itemsize
            heads.write(self.heads.view(np.uint8).data)
            levels.write(self.levels.view(np.uint8).data)
        return Span(path, first_cast, len(self.heads), first_row, len(self.levels))


def heads_path(path: str) -> str:
    return f"{path}.heads"


def remove(path: str) -> None:
    for name in (path, heads_path(path)):
        Path(name).unlink(missing_ok=True)


def read_levels(spans: Sequence[Span]) -> np.ndarray:
    return _read([(span.path, span.first_row, span.rows) for span in spans], LEVEL)


def _read(runs: list[tuple[str, int, int]], layout: np.dtype) -> np.ndarray:
    """Each run is a file, its first record and a count."""
    records = np.empty(sum(count for _, _, count in runs), layout)
    filled = 0
    for path, of_file in itertools.groupby(runs, lambda run: run[0]):
        with open(path, "rb") as file:
            for _, first, count in of_file:
                file.seek(first * layout.itemsize)
                if file.readinto(records[filled : filled + count].view(np.uint8).data) != count * layout.itemsize:
                    raise OSError(f"{path} is cut short")
                filled += count
    return records
