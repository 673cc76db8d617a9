"""The three steps of ingest. Each is many tasks that pass files through a scratch folder, so workers can do them.

1. `spill` reads some inputs, and writes their rows grouped by tile.
2. `settle` takes some tiles from all of those, puts each profile together, and sorts them.
3. `write_chunks` cuts the sorted rows into the store's chunks.

Each takes and returns plain values, and holds a bounded number of rows in memory.
"""

import hashlib
import itertools
import logging
import os
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuargo.errors import log
from gpuargo.folder import replacing
from gpuargo.points import changes, scramble
from gpuargo.readers.columns import Tally
from gpuargo.readers.copies import Batch, Winners
from gpuargo.store import reading
from gpuargo.store.origins import Sightings
from gpuargo.store.scratch_rows import COLUMN_TYPES, CastRows, Span, heads_path, read_levels
from gpuargo.store.sources import Reader, Summary
from gpuargo.variables import VARIABLES

SPILL_POINTS = 131_072  # 5 MB of rows
ALWAYS = ("latitude", "longitude", "pressure", *VARIABLES, "profile")
Pieces = list[tuple[str, np.ndarray]]  # each a scratch file, and the numbers of some of its spans, in rows


@dataclass
class Spilled:
    """What step 1 says of its file."""

    summary: Summary = field(default_factory=Summary)
    runs: list[np.ndarray] = field(default_factory=list)  # each (spans, 5): a tile, and the numbers of its `Span`
    claims: list[np.ndarray] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)
    columns: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    sightings: Sightings = field(default_factory=Sightings)

    def note(self, batch: Batch) -> None:
        self.claims.append(batch.claims)
        self.sightings.note(batch)
        self.names |= batch.points.names
        if len(batch.points):
            self.variables |= set(batch.points.variables)
            self.columns |= {name for name in ("time", "float_id") if getattr(batch.points, name) is not None}

    def write(self, casts: CastRows, path: str) -> None:
        casts = casts.by_tile()
        span = casts.append_to(path)
        tiles = casts.tiles
        first = np.flatnonzero(changes(tiles))
        first_rows = casts.starts[first]
        of_casts = span.first_cast + first, np.diff(first, append=span.casts)
        of_rows = span.first_row + first_rows, np.diff(first_rows, append=span.rows)
        self.runs.append(np.column_stack([tiles[first], *of_casts, *of_rows]))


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
    waiting: list[CastRows] = []
    count = 0
    with held_warnings(spilled.warnings), tempfile.TemporaryDirectory(dir=Path(out).parent) as folder:
        partial = f"{folder}/rows"
        for batch in reader.batches(paths, spilled.summary, first):
            spilled.note(batch)
            waiting.append(CastRows.of(batch))
            count += len(batch.points)
            if count >= SPILL_POINTS:
                spilled.write(CastRows.join(waiting), partial)
                waiting = []
                count = 0
        spilled.write(CastRows.join(waiting), partial)
        os.replace(heads_path(partial), heads_path(out))
        os.replace(partial, out)
    return spilled


@dataclass(frozen=True)
class Settled:
    """What step 2 says of its file: a row for each profile."""

    heads: np.ndarray
    dropped: Tally

    @property
    def counts(self) -> np.ndarray:
        return self.heads["count"]


def save_winners(winners: Winners, scratch: str) -> None:
    np.save(f"{scratch}/best.npy", winners.best)
    np.save(f"{scratch}/aliases.npy", winners.aliases)


def _in_parts(spans: list[Span], winners: Winners, stem: str) -> Iterator[CastRows]:
    """The casts of some tiles. Only the last can be very full, and it is then parted by label, through files."""
    total = sum(span.rows for span in spans)
    if total <= 2 * SPILL_POINTS:
        yield CastRows.read(spans)
        return
    last_tile = CastRows.read([span._replace(casts=1, rows=0) for span in spans]).tiles.max()
    count = -(-total // SPILL_POINTS)
    rows = np.array([span.rows for span in spans])
    parts = defaultdict(list)
    with tempfile.TemporaryDirectory(prefix=f"{Path(stem).name}-", dir=Path(stem).parent) as folder:
        for _, together in itertools.groupby(zip(np.cumsum(rows) // SPILL_POINTS, spans), lambda pair: pair[0]):
            casts = CastRows.read([span for _, span in together])
            part = 1 + scramble(winners.label(casts.heads["profile"])) % np.uint64(count)
            part[casts.tiles != last_tile] = 0
            for number in np.unique(part).tolist():
                parts[number].append(casts[part == number].append_to(f"{folder}/{number}"))
        for number in sorted(parts):
            yield CastRows.read(parts[number])


def settle(scratch: str, pieces: Pieces, out: str) -> Settled:
    """It writes the levels alone."""
    winners = Winners(*(np.load(f"{scratch}/{name}.npy", mmap_mode="r") for name in ("best", "aliases")))
    spans = [Span(path, *numbers) for path, of_file in pieces for numbers in of_file.tolist()]
    dropped: Tally = Counter()
    heads = []
    with replacing(Path(out)) as partial, partial.open("wb") as file:
        for casts in _in_parts(spans, winners, out):
            read = casts.as_batch()
            batch = winners.settle(read, dropped)
            kept = casts if batch is read else CastRows.of(batch)
            profiles = kept.as_profiles(batch.points.order()).by_tile()
            file.write(profiles.levels.view(np.uint8).data)
            heads.append(profiles.heads)
    return Settled(np.concatenate(heads), dropped)


class ProfileRange(NamedTuple):
    """Those that have rows in some chunks, from a file of all the sorted heads."""

    path: str
    first: int
    last: int
    rows_of_first: int  # that are not in earlier chunks

    def heads(self, n_rows: int) -> np.ndarray:
        """With the counts of their rows among so many."""
        heads = np.array(np.load(self.path, mmap_mode="r")[self.first : self.last + 1])
        heads["count"][0] = self.rows_of_first
        heads["count"][-1] -= heads["count"].sum() - n_rows
        return heads


def write_chunks(profiles: ProfileRange, spans: list[Span], first: int, columns: list[str], root: str) -> list[bytes]:
    """The chunks from number `first` on, of these profiles and the spans of their levels. Returns a hash of each."""
    from numcodecs import Zstd

    codec = Zstd(level=1, checksum=True)
    levels = read_levels(spans)
    casts = CastRows(profiles.heads(len(levels)), levels)
    digests = [hashlib.sha256() for _ in range(0, len(casts.levels), reading.CHUNK_POINTS)]
    for name in columns:
        chunks = np.zeros((len(digests), reading.CHUNK_POINTS), COLUMN_TYPES[name])
        chunks.reshape(-1)[: len(casts.levels)] = casts.column(name)
        for number, (chunk, digest) in enumerate(zip(chunks, digests), first):
            packed = codec.encode(chunk)
            Path(root, name, "c", str(number)).write_bytes(packed)
            digest.update(packed)
    return [digest.digest() for digest in digests]
