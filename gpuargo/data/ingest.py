"""Writing the Zarr store in bounded memory: rows are spilled to disk by tile, then read back a tile at a time."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuargo import __version__
from gpuargo.data import store
from gpuargo.data.argo import Batch
from gpuargo.data.folder import Folder, replacing
from gpuargo.data.sources import Claims, Summary, batches, nothing_left
from gpuargo.errors import InputError
from gpuargo.points import CF_UNITS, NO_FLOAT, VARIABLES, Points, changes
from gpuargo.progress import track

SPILL_POINTS = 131_072
_FLOATS = ("latitude", "longitude", "pressure", *VARIABLES)
_ROW = np.dtype([*((name, "f8") for name in _FLOATS), *((n, "i8") for n in ("profile", "time", "float_id", "rank"))])
_UNITS = CF_UNITS | {"time": "nanoseconds since 1970-01-01"}


def _to_rows(points: Points, rank: np.ndarray | int) -> np.ndarray:
    rows = np.empty(len(points), _ROW)
    for name, column in zip(_FLOATS, (points.latitude, points.longitude, points.pressure, *points.values.T)):
        rows[name] = column
    rows["profile"], rows["rank"] = points.profile, rank
    rows["time"] = 0 if points.time is None else points.time.view(np.int64)
    rows["float_id"] = NO_FLOAT if points.float_id is None else points.float_id
    return rows


def _to_points(rows: np.ndarray) -> Points:
    values, time = np.column_stack([rows[name] for name in VARIABLES]), rows["time"].view("M8[ns]")
    return Points(
        rows["latitude"], rows["longitude"], rows["pressure"], values, rows["profile"], time, rows["float_id"]
    )


class _Spill:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._waiting, self._count = file, [np.empty(0, _ROW)], 0
        self._runs: list[np.ndarray] = []  # tile, byte offset, rows
        self.claims: list[np.ndarray] = []
        self.names: dict[int, str] = {}
        self.columns = [*_FLOATS, "profile"]
        self.variables: set[str] = set()

    def add(self, batch: Batch) -> None:
        points = batch.points
        self.claims.append(batch.claims)
        self.names |= points.names
        self.variables |= set(points.variables)
        known = [name for name in ("time", "float_id") if len(points) and getattr(points, name) is not None]
        self.columns = sorted({*self.columns, *known})
        self._waiting.append(_to_rows(points, batch.rank))
        self._count += len(points)
        if self._count >= SPILL_POINTS:
            self._flush()

    def _flush(self) -> None:
        rows, self._waiting, self._count = np.concatenate(self._waiting), [np.empty(0, _ROW)], 0
        tile = store.tile_of(rows["latitude"], rows["longitude"])
        order = np.argsort(tile.astype(np.int16), kind="stable")
        starts = np.flatnonzero(changes(tile[order]))
        offsets = self._file.tell() + starts * _ROW.itemsize
        self._runs.append(np.column_stack([tile[order[starts]], offsets, np.diff(starts, append=len(rows))]))
        self._file.write(rows.take(order).data)

    def groups(self) -> Iterator[np.ndarray]:
        """Whole tiles in order, several at a time where they are small."""
        self._flush()
        runs = np.concatenate(self._runs)
        runs = runs[np.argsort(runs[:, 0], kind="stable")]
        pieces, size = [], 0
        for (_, offset, count), last in zip(runs, np.append(np.diff(runs[:, 0]) != 0, True)):
            self._file.seek(offset)
            pieces.append(self._file.read(count * _ROW.itemsize))
            size += count
            if last and size >= SPILL_POINTS // 2:
                yield np.frombuffer(b"".join(pieces), _ROW)
                pieces, size = [], 0
        if pieces:
            yield np.frombuffer(b"".join(pieces), _ROW)


class _Writer:
    """Appends whole chunks. Zarr's own metadata is written once, when the length is known."""

    def __init__(self, root: Path, columns: list[str]) -> None:
        from numcodecs import Zstd

        self._root, self._columns, self._codec = root, columns, Zstd(level=1, checksum=True)
        self._waiting, self._chunks, self.digest = np.empty(0, _ROW), 0, hashlib.sha256()
        for name in columns:
            (root / name / "c").mkdir(parents=True)

    def add(self, rows: np.ndarray, last: bool = False) -> None:
        self.digest.update(rows.data)
        rows = np.concatenate([self._waiting, rows, np.zeros(-len(self._waiting) % store.CHUNK_POINTS * last, _ROW)])
        while len(rows) >= store.CHUNK_POINTS:
            for name in self._columns:
                column = np.ascontiguousarray(rows[name][: store.CHUNK_POINTS], rows[name].dtype.newbyteorder("<"))
                (self._root / name / "c" / str(self._chunks)).write_bytes(self._codec.encode(column))
            rows, self._chunks = rows[store.CHUNK_POINTS :], self._chunks + 1
        self._waiting = rows.copy()


def _describe(root: Path, columns: list[str], index: dict[str, np.ndarray], attributes: dict[str, Any]) -> None:
    import warnings

    import zarr
    from zarr.codecs import ZstdCodec

    group = zarr.open_group(root, mode="a")
    for name in columns:
        group.create_array(
            name,
            shape=(attributes["points"],),
            chunks=(store.CHUNK_POINTS,),
            dtype=_ROW[name],
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=["point"],
            attributes={"units": _UNITS[name]} if name in _UNITS else {},
        )
    inner = group.create_group("index")
    for name, array in index.items():
        inner.create_array(name, data=array, dimension_names=["tile" if name == "tile_start" else "profile"])
    group.update_attributes(attributes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr notes that consolidated metadata is not yet in its standard.
        zarr.consolidate_metadata(root)


def _build(found: Iterable[Batch], root: Path, summary: Summary, name: str, extra: dict[str, Any]) -> None:
    root.mkdir()
    with tempfile.TemporaryFile(dir=root) as file:
        spill = _Spill(file)
        for batch in found:
            spill.add(batch)
        claims, writer, heads, counts = Claims(spill.claims), _Writer(root, spill.columns), [], []
        for rows in spill.groups():
            points = claims.settle(_to_points(rows), rows["rank"], summary.dropped).sorted()
            tile = store.tile_of(points.heads.latitude, points.heads.longitude)
            points = points.profiles(np.argsort(tile, kind="stable"))
            writer.add(_to_rows(points, 0))
            heads.append(points.heads)
            counts.append(points.counts)
    if not sum(map(len, heads)):
        raise nothing_left(name, summary)
    writer.add(np.empty(0, _ROW), last=True)
    profiles, count = Points.join(heads), np.concatenate(counts)
    summary.points, summary.profiles = int(count.sum()), len(count)
    tile = store.tile_of(profiles.latitude, profiles.longitude)
    sizes = np.bincount(tile + 1, count, store.TILE_ROWS * store.TILE_COLUMNS + 1).astype(np.int64)
    index = {
        "latitude": profiles.latitude,
        "longitude": profiles.longitude,
        "count": count,
        "tile_start": sizes.cumsum(),
    }
    if "time" in spill.columns:
        index["time"] = _to_rows(profiles, 0)["time"]
    attributes = {"gpuargo_store": store.FORMAT_VERSION, "gpuargo_version": __version__, "points": summary.points}
    attributes |= {"columns": spill.columns, "names": spill.names, "fingerprint": writer.digest.hexdigest(), **extra}
    attributes["variables"] = [name for name in VARIABLES if name in spill.variables]
    _describe(root, spill.columns, index, attributes)


def write_store(
    found: Iterable[Batch], out: str, summary: Summary, name: str, overwrite: bool = False, **extra: Any
) -> None:
    """The store appears under its name only when it is whole."""
    folder = Folder(out)
    if folder.names() or (not folder.remote and Path(folder.location).is_file()):
        ours = "gpuargo_store" in (folder.read_json("zarr.json") or {}).get("attributes", {})
        unfinished = folder.remote and folder.exists("unfinished")
        if not (unfinished or (ours and overwrite)):
            raise InputError(f"{out} already exists; choose another name" + ", or pass --overwrite" * ours)
    if not folder.remote:
        final = Path(folder.location)
        with replacing(final) as partial:
            _build(found, partial, summary, name, extra)
            if final.exists():
                (final / "zarr.json").unlink(missing_ok=True)
                shutil.rmtree(final)
        return
    with tempfile.TemporaryDirectory() as scratch:
        _build(found, root := Path(scratch, "store"), summary, name, extra)
        folder.write("unfinished", b"")
        for old in sorted(set(folder.names()) - {"unfinished"}, key="zarr.json".__ne__):
            folder.remove(old)
        files = [path for path in root.rglob("*") if path.is_file()]
        for path in sorted(files, key=(root / "zarr.json").__eq__):  # Without that one, it is not a store.
            folder.write(path.relative_to(root).as_posix(), path.read_bytes())
        folder.remove("unfinished")


def ingest(paths: list[str], out: str, qc: str = "standard", strict: bool = False, overwrite: bool = False) -> Summary:
    summary = Summary()
    found = batches(track(paths, "Reading"), qc, strict or len(paths) == 1, summary)
    write_store(found, out, summary, ", ".join(paths[:3]), overwrite)
    return summary
