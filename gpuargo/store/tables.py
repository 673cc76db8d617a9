"""Tables with a row for each profile, which are made once from a store's measurements and kept in a run.

A table is cut into pieces of the store's consecutive profiles, so that workers can make it, and a region reads a few.
A piece that is missing is made by whoever needs it.
"""

import hashlib
import io
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpuargo import sphere
from gpuargo.folder import Folder, unless_read_only
from gpuargo.points import Points, scramble
from gpuargo.sphere import Centre
from gpuargo.store.reading import Store
from gpuargo.store.record import Record

Columns = dict[str, np.ndarray]  # each along the profiles
HEAD = ("latitude", "longitude", "profile", "time", "float_id")
CACHED_PIECES = 32


@dataclass(frozen=True)
class ProfileTable:
    name: str  # of its folder in a run
    columns_of: Callable[[Points], Columns]  # from whole, sorted profiles


def _extents(points: Points) -> Columns:
    of_rows = scramble(points.pressure, *np.nan_to_num(points.values, nan=np.inf).T)
    heads = points.heads
    digest = scramble(np.add.reduceat(of_rows, points.starts), heads.place_hash, heads.float_or_profile)
    return {"top": heads.pressure, "bottom": points.pressure[points.starts + points.counts - 1], "digest": digest}


EXTENTS = ProfileTable("extents", _extents)  # A profile's digest changes with anything that it measured.


def packed(arrays: Columns) -> bytes:
    from numcodecs import Zstd

    np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
    return Zstd(level=1, checksum=True).encode(buffer.getbuffer())


def unpacked(data: bytes | None) -> Columns | None:
    """None for a file that is missing or damaged."""
    from numcodecs import Zstd

    with (
        suppress(RuntimeError, ValueError, EOFError, zipfile.BadZipFile),
        np.load(io.BytesIO(Zstd().decode(data or b"-")), allow_pickle=False) as arrays,
    ):
        return dict(arrays)
    return None


def _joined(parts: Sequence[Columns]) -> Columns:
    filled = [part for part in parts if part]
    shared = [name for name in filled[0] if all(name in part for part in filled)] if filled else []
    return {name: np.concatenate([part[name] for part in filled]) for name in shared}


def _heads(columns: Columns, store: Store) -> Points:
    count = len(columns["latitude"])
    plain = {name: columns[name] for name in HEAD if name in columns}
    values = np.full((count, 2), np.nan)
    return Points(**plain, pressure=np.zeros(count), values=values, names=store.names, variables=store.variables)


@dataclass(frozen=True)
class Tables:
    """Those of one record, from its measurements in a range of pressure."""

    folder: Folder
    record: Record
    pressure: tuple[float, float]

    def key(self, store: Store) -> str:
        return hashlib.sha256(f"{store.attributes['fingerprint']} {self.pressure}".encode()).hexdigest()[:16]

    def _file(self, table: ProfileTable, store: Store, number: int) -> str:
        return f"{table.name}/{self.key(store)}/{number}.npz.zst"

    def missing(self, table: ProfileTable) -> list[tuple[int, int]]:
        """Each piece as the number of its store, and its own."""
        pieces = []
        for k, store in enumerate(self.record.stores):
            there = set((self.folder / f"{table.name}/{self.key(store)}").names())
            pieces += [(k, number) for number in range(store.n_pieces) if f"{number}.npz.zst" not in there]
        return pieces

    def make(self, tables: Sequence[ProfileTable], store: Store, number: int) -> list[Columns]:
        """One piece of each table, from one reading."""
        parts: list[list[Columns]] = [[] for _ in tables]
        for points in store.piece(number):
            selected = (points.pressure >= self.pressure[0]) & (points.pressure <= self.pressure[1])
            points = points if selected.all() else points[selected]
            head = {name: column for name in HEAD if (column := getattr(points.heads, name)) is not None}
            for table, of_table in zip(tables, parts) if len(points) else ():
                of_table.append(head | table.columns_of(points))
        pieces = [_joined(of_table) for of_table in parts]
        with unless_read_only():
            for table, piece in zip(tables, pieces):
                self.folder.write(self._file(table, store, number), packed(piece), durable=False)
        return pieces

    def _piece(self, table: ProfileTable, store: Store, number: int) -> Columns:
        with suppress(LookupError):
            return _stored(self.folder.path(self._file(table, store, number)))
        return self.make([table], store, number)[0]

    def read(
        self, table: ProfileTable, keep: Callable[[Points], np.ndarray], cap: tuple[Centre, float] | None = None
    ) -> tuple[Points, Columns] | None:
        """The profiles that `keep` takes, within so many km of a place or everywhere. None if there are none."""
        parts = []
        for store in self.record.stores:
            for number in store.pieces_near(*cap) if cap else range(store.n_pieces):
                if piece := self._piece(table, store, number):
                    heads = _heads(piece, store)
                    kept = keep(heads) & self.record.counts(store, heads)
                    if cap:
                        kept &= sphere.distance_km(heads.latitude, heads.longitude, cap[0]) <= cap[1]
                    parts.append({name: column[kept] for name, column in piece.items()})
        columns = _joined(parts)
        if not len(columns.get("latitude", ())):
            return None
        heads = _heads(columns, self.record.base)
        if self.record.recent:
            heads = Points.join([heads, _heads(columns, self.record.recent)[:0]])  # for its floats' names
        return heads, {name: column for name, column in columns.items() if name not in HEAD}


@lru_cache(CACHED_PIECES)
def _stored(path: str) -> Columns:
    """A worker's next region needs most of the same pieces."""
    parent, _, name = path.rpartition("/")
    piece = unpacked(Folder(parent).read(name))
    if piece is None:
        raise LookupError(path)
    return piece
