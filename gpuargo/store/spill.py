"""The three steps of ingest. Each is many tasks that pass files through a scratch folder, so workers can do them.

1. `spill` reads some inputs, and writes their rows grouped by tile.
2. `settle` takes some tiles from all of those, puts each profile together, and sorts them.
3. `write_chunks` cuts the sorted rows into the store's chunks.

Each takes and returns plain values, and holds a bounded number of rows in memory.
"""

import hashlib
import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from gpuargo.errors import log
from gpuargo.folder import replacing
from gpuargo.points import NO_FLOAT, Points, changes, scramble
from gpuargo.readers.claims import CLAIM
from gpuargo.readers.columns import Tally
from gpuargo.readers.copies import Batch, Winners
from gpuargo.store import reading
from gpuargo.store.sources import Reader, Summary
from gpuargo.variables import VARIABLES

SPILL_POINTS = 131_072  # 11 MB of rows
ALWAYS = ("latitude", "longitude", "pressure", *VARIABLES, "profile")
IDENTITY = ("latitude", "longitude", "time", "float_id", "profile")  # what the rows of one profile share
ROW = np.dtype(
    [
        *((name, "<f8") for name in ("latitude", "longitude", "pressure", *VARIABLES, "raw_pressure")),
        *((name, "<i8") for name in ("profile", "time", "float_id", "rank")),
        ("marks", "i1"),
    ],
    align=True,
)


def _to_rows(batch: Batch) -> np.ndarray:
    points = batch.points
    rows = np.zeros(len(points), ROW)
    for name in ("latitude", "longitude", "pressure", "profile"):
        rows[name] = getattr(points, name)
    for name in VARIABLES:
        rows[name] = points.column(name)
    for name in ("rank", "raw_pressure", "marks"):
        rows[name] = getattr(batch, name)
    rows["time"] = 0 if points.time is None else points.time.view(np.int64)
    rows["float_id"] = NO_FLOAT if points.float_id is None else points.float_id
    return rows


def _to_batch(rows: np.ndarray) -> Batch:
    values = np.column_stack([rows[name] for name in VARIABLES])
    place = rows["latitude"], rows["longitude"], rows["pressure"]
    points = Points(*place, values, rows["profile"], rows["time"].view("M8[ns]"), rows["float_id"])
    return Batch(points, rows["rank"], rows["raw_pressure"], rows["marks"], np.zeros(0, CLAIM))


@dataclass
class Spilled:
    """What step 1 says of its file."""

    summary: Summary = field(default_factory=Summary)
    runs: list[np.ndarray] = field(default_factory=list)  # each (runs, 3): tile, first row, rows
    claims: list[np.ndarray] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)
    columns: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    def note(self, batch: Batch) -> None:
        self.claims.append(batch.claims)
        self.names |= batch.points.names
        if len(batch.points):
            self.variables |= set(batch.points.variables)
            self.columns |= {name for name in ("time", "float_id") if getattr(batch.points, name) is not None}

    def write(self, rows: np.ndarray, file: IO[bytes]) -> None:
        tile = reading.tile_of(rows["latitude"], rows["longitude"])
        order = np.argsort(tile.astype(np.int16), kind="stable")
        starts = np.flatnonzero(changes(tile[order]))
        counts = np.diff(starts, append=len(rows))
        self.runs.append(np.column_stack([tile[order[starts]], file.tell() // ROW.itemsize + starts, counts]))
        file.write(rows.take(order).view(np.uint8).data)


@contextmanager
def held_warnings(held: list[str]) -> Iterator[None]:
    """A worker's warnings are for the driver to show."""

    def hold(record: logging.LogRecord) -> bool:
        held.append(record.getMessage())
        return False

    log.addFilter(hold)
    try:
        yield
    finally:
        log.removeFilter(hold)


def spill(reader: Reader, paths: list[str], first: int, out: str) -> Spilled:
    spilled = Spilled()
    waiting = [np.empty(0, ROW)]
    count = 0
    with held_warnings(spilled.warnings), replacing(Path(out)) as partial, partial.open("wb") as file:
        for batch in reader.batches(paths, spilled.summary, first):
            spilled.note(batch)
            waiting.append(_to_rows(batch))
            count += len(batch.points)
            if count >= SPILL_POINTS:
                spilled.write(np.concatenate(waiting, dtype=ROW), file)
                waiting = waiting[:1]
                count = 0
        spilled.write(np.concatenate(waiting, dtype=ROW), file)
    return spilled


def _read(pieces: list[tuple[str, np.ndarray]]) -> np.ndarray:
    """Each piece is a file, and the first row and the count of some runs in it."""
    rows = np.empty(sum(int(runs[:, 1].sum()) for _, runs in pieces), ROW)
    filled = 0
    for path, runs in pieces:
        with open(path, "rb") as file:
            for first, count in runs.tolist():
                file.seek(first * ROW.itemsize)
                if file.readinto(rows[filled : filled + count].view(np.uint8).data) != count * ROW.itemsize:
                    raise OSError(f"{path} is cut short")
                filled += count
    return rows


@dataclass(frozen=True)
class Settled:
    """What step 2 says of its file: a row for each profile."""

    heads: np.ndarray
    counts: np.ndarray
    dropped: Tally


def save_winners(winners: Winners, scratch: str) -> None:
    np.save(f"{scratch}/best.npy", winners.best)
    np.save(f"{scratch}/aliases.npy", winners.aliases)


def _slices(pieces: list[tuple[str, np.ndarray]]) -> Iterator[np.ndarray]:
    """The rows of `_read`, a bounded number at a time."""
    for path, runs in pieces:
        for first, count in runs.tolist():
            for start in range(first, first + count, SPILL_POINTS):
                yield _read([(path, np.array([[start, min(SPILL_POINTS, first + count - start)]]))])


def _in_parts(pieces: list[tuple[str, np.ndarray]], winners: Winners, stem: str) -> Iterator[np.ndarray]:
    """The rows of some tiles. Only the last can be very full, and it is then parted by label, through files."""
    total = sum(int(runs[:, 1].sum()) for _, runs in pieces)
    if total <= 2 * SPILL_POINTS:
        yield _read(pieces)
        return
    firsts = _read([(path, np.column_stack([runs[:, 0], np.ones(len(runs), int)])) for path, runs in pieces])
    last_tile = reading.tile_of(firsts["latitude"], firsts["longitude"]).max()
    count = -(-total // SPILL_POINTS)
    with tempfile.TemporaryDirectory(prefix=f"{Path(stem).name}-", dir=Path(stem).parent) as folder:
        for rows in _slices(pieces):
            part = 1 + scramble(winners.label(rows["profile"])) % np.uint64(count)
            part[reading.tile_of(rows["latitude"], rows["longitude"]) != last_tile] = 0
            for number in np.unique(part).tolist():
                with open(f"{folder}/{number:09}", "ab") as file:
                    file.write(rows[part == number].view(np.uint8).data)
        for path in sorted(Path(folder).iterdir()):
            yield np.fromfile(path, ROW)


def settle(scratch: str, pieces: list[tuple[str, np.ndarray]], out: str) -> Settled:
    winners = Winners(*(np.load(f"{scratch}/{name}.npy", mmap_mode="r") for name in ("best", "aliases")))
    dropped: Tally = Counter()
    heads = []
    counts = []
    with replacing(Path(out)) as partial, partial.open("wb") as file:
        for rows in _in_parts(pieces, winners, out):
            read = _to_batch(rows)
            batch = winners.settle(read, dropped)
            points = batch.points
            order = points.order()
            tile = reading.tile_of(points.latitude, points.longitude)[order]
            rows = (rows if batch is read else _to_rows(batch)).take(
                order[np.argsort(tile.astype(np.int16), kind="stable")]
            )
            rows["rank"] = 0
            file.write(rows.view(np.uint8).data)
            starts = np.flatnonzero(changes(*(rows[name] for name in IDENTITY)))
            heads.append(rows[starts])
            counts.append(np.diff(starts, append=len(rows)))
    return Settled(np.concatenate(heads, dtype=ROW), np.concatenate(counts), dropped)


def write_chunks(pieces: list[tuple[str, np.ndarray]], first: int, columns: list[str], root: str) -> list[bytes]:
    """The chunks from number `first` on. Returns a hash of each."""
    from numcodecs import Zstd

    codec = Zstd(level=1, checksum=True)
    rows = _read(pieces)
    digests = []
    for number, start in enumerate(range(0, len(rows), reading.CHUNK_POINTS), first):
        digest = hashlib.sha256()
        for name in columns:
            column = np.zeros(reading.CHUNK_POINTS, ROW[name])
            piece = rows[name][start : start + reading.CHUNK_POINTS]
            column[: len(piece)] = piece
            packed = codec.encode(column)
            Path(root, name, "c", str(number)).write_bytes(packed)
            digest.update(packed)
        digests.append(digest.digest())
    return digests
