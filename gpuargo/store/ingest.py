"""Writing the Zarr store. This plans the tasks of `spill`, and writes what describes their result."""

import hashlib
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo import __version__
from gpuargo.errors import InputError, log
from gpuargo.folder import Folder, replacing
from gpuargo.progress import track
from gpuargo.readers.claims import CLAIM, UPDATE_SHIFT
from gpuargo.readers.copies import Winners
from gpuargo.readers.rules import Rules
from gpuargo.store import reading, spill
from gpuargo.store.origins import origin_groups
from gpuargo.store.scratch_rows import COLUMN_TYPES, Span, remove
from gpuargo.store.sources import STANDARD, Reader, Summary, nothing_left
from gpuargo.variables import CF_UNITS, VARIABLES

MOST_SPILLS = 256  # Each task of step 2 opens them all.
FEWEST_FILES = 4  # of one task of step 1
CHUNKS_TOGETHER = 8  # in one task of step 3
_UNITS = CF_UNITS | {"time": "nanoseconds since 1970-01-01", "raw_pressure": "dbar"}
# Calls a function with each tuple of arguments, under a label for its progress, and gives the results in order.
Runner = Callable[[Callable, Sequence[tuple], str], list]


def in_turn(function: Callable, tasks: Sequence[tuple], label: str) -> list:
    return [function(*arguments) for arguments in track(tasks, label)]


def _spill(reader: Reader, paths: list[str], scratch: str, run: Runner) -> dict[str, spill.Spilled]:
    step = max(FEWEST_FILES, -(-len(paths) // MOST_SPILLS))
    tasks = [(reader, paths[first : first + step], first, f"{scratch}/{first}") for first in range(0, len(paths), step)]
    return {task[-1]: spilled for task, spilled in zip(tasks, run(spill.spill, tasks, "Reading"))}


def _settle(spilled: dict[str, spill.Spilled], scratch: str, run: Runner) -> dict[str, spill.Settled]:
    """Whole tiles in order, several to a task where they are small."""
    runs = {path: np.concatenate(part.runs) for path, part in spilled.items()}
    n_tiles = reading.TILE_ROWS * reading.TILE_COLUMNS
    sizes = sum(np.bincount(of_file[:, 0], of_file[:, -1], n_tiles) for of_file in runs.values())
    group_of_tile = (np.cumsum(sizes) - sizes) // (spill.SPILL_POINTS // 2)
    pieces: dict[int, list] = {}
    for path, of_file in runs.items():
        group = group_of_tile[of_file[:, 0]].astype(int)
        order = np.argsort(group, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(order) else ():
            pieces.setdefault(group[rows[0]], []).append((path, of_file[rows, 1:]))
    tasks = [(scratch, pieces[group], f"{scratch}/sorted-{group}") for group in sorted(pieces)]
    return {task[-1]: settled for task, settled in zip(tasks, run(spill.settle, tasks, "Sorting"))}


def _write_chunks(settled: dict[str, spill.Settled], columns: list[str], root: Path, scratch: str, run: Runner) -> str:
    """From the sorted files. Returns the store's fingerprint."""
    for name in columns:
        (root / name / "c").mkdir(parents=True)
    paths = list(settled)
    edges = np.cumsum([0, *(part.counts.sum() for part in settled.values())])
    heads = np.concatenate([part.heads for part in settled.values()])
    ends = np.cumsum(heads["count"])
    np.save(f"{scratch}/heads.npy", heads)
    step = CHUNKS_TOGETHER * reading.CHUNK_POINTS
    tasks = []
    for start in range(0, edges[-1], step):
        inside = np.clip(edges, start, start + step)
        counts = np.diff(inside)
        spans = [Span(paths[k], 0, 0, int(inside[k] - edges[k]), int(counts[k])) for k in np.flatnonzero(counts)]
        first, last = np.searchsorted(ends, [start + 1, start + counts.sum()]).tolist()
        profiles = spill.ProfileRange(f"{scratch}/heads.npy", first, last, int(ends[first]) - start)
        tasks.append((profiles, spans, start // reading.CHUNK_POINTS, columns, str(root)))
    digests = [digest for of_task in run(spill.write_chunks, tasks, "Writing") for digest in of_task]
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _index(heads: np.ndarray, timed: bool) -> dict[str, np.ndarray]:
    counts = heads["count"]
    tile = reading.tile_of(heads["latitude"], heads["longitude"])
    sizes = np.bincount(tile + 1, counts, reading.TILE_ROWS * reading.TILE_COLUMNS + 1).astype(np.int64)
    index = {
        "latitude": heads["latitude"],
        "longitude": heads["longitude"],
        "count": counts,
        "tile_start": sizes.cumsum(),
    }
    return index | {"time": heads["time"]} if timed else index


def _describe(
    root: Path, columns: list[str], groups: dict[str, dict[str, np.ndarray]], attributes: dict[str, Any]
) -> None:
    """Write the Zarr metadata of chunks that are already there, and the small arrays."""
    import zarr
    from zarr.codecs import ZstdCodec

    group = zarr.open_group(root, mode="a")
    for name in columns:
        group.create_array(
            name,
            shape=(attributes["points"],),
            chunks=(reading.CHUNK_POINTS,),
            dtype=COLUMN_TYPES[name],
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=["point"],
            attributes={"units": _UNITS[name]} if name in _UNITS else {},
        )
    for title, arrays in groups.items():
        inner = group.create_group(title)
        for name, array in arrays.items():
            dimension = {"tile_start": "tile", "sources": "source_byte", "reasons": "reason_byte"}.get(name, "profile")
            inner.create_array(name, data=np.ascontiguousarray(array), dimension_names=[dimension])
    group.update_attributes(attributes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr notes that consolidated metadata is not yet in its standard.
        zarr.consolidate_metadata(root)


def _build(reader: Reader, paths: list[str], root: Path, run: Runner) -> Summary:
    """Read, sort and write in three rounds of tasks, into the folder `root`."""
    root.mkdir()
    summary = Summary()
    with tempfile.TemporaryDirectory(dir=root) as scratch:
        spilled = _spill(reader, paths, scratch, run)
        parts = list(spilled.values())
        for part in parts:
            for warning in part.warnings:
                log.warning("%s", warning)
            summary.add(part.summary)
        winners = Winners.among(np.concatenate([np.zeros(0, CLAIM), *(c for part in parts for c in part.claims)]))
        spill.save_winners(winners, scratch)
        settled = _settle(spilled, scratch, run)
        for path in spilled:
            remove(path)
        for done in settled.values():
            summary.dropped.update(done.dropped)
            summary.points += int(done.counts.sum())
            summary.profiles += len(done.counts)
        if not summary.points:
            raise nothing_left(", ".join(paths[:3]), summary)
        columns = sorted({*spill.ALWAYS, *(name for part in parts for name in part.columns)})
        written = [*columns, "marks", "raw_pressure"] if len(winners.best) else list(columns)
        fingerprint = _write_chunks(settled, written, root, scratch, run)
    heads = np.concatenate([part.heads for part in settled.values()])
    groups = {"index": _index(heads, "time" in columns)}
    groups |= origin_groups([part.sightings for part in parts], heads, winners, paths, "time" in columns)
    if len(winners.best):
        groups["copies"] = {name: winners.best[name] for name in CLAIM.names or ()}
        groups["copies"]["rank"] = winners.best["rank"] >> UPDATE_SHIFT << UPDATE_SHIFT
    attributes = {
        "gpuargo_store": reading.FORMAT_VERSION,
        "gpuargo_version": __version__,
        "points": summary.points,
        "columns": columns,
        "variables": [name for name in VARIABLES if any(name in part.variables for part in parts)],
        "names": {code: text for part in parts for code, text in part.names.items()},
        "rules": asdict(reader.rules),
        "copies": len(winners.best),
        "fingerprint": fingerprint,
    }
    _describe(root, written, groups, attributes)
    return summary


def _check_target(folder: Folder, overwrite: bool) -> None:
    if folder.names() or (not folder.remote and Path(folder.location).is_file()):
        ours = "gpuargo_store" in (folder.read_json("zarr.json") or {}).get("attributes", {})
        unfinished = folder.remote and folder.exists("unfinished")
        if not (unfinished or (ours and overwrite)):
            remedy = "choose another name, or pass --overwrite" if ours else "choose another name"
            raise InputError(f"{folder} already exists; {remedy}")


def _upload(root: Path, folder: Folder) -> None:
    folder.write("unfinished", b"")
    for old in sorted(set(folder.names()) - {"unfinished"}, key="zarr.json".__ne__):
        folder.remove(old)
    files = [path for path in root.rglob("*") if path.is_file()]
    for path in sorted(files, key=(root / "zarr.json").__eq__):  # Without that one, it is not a store.
        folder.write(path.relative_to(root).as_posix(), path.read_bytes())
    folder.remove("unfinished")


def ingest(
    paths: list[str],
    out: str,
    rules: Rules = STANDARD,
    strict: bool = False,
    overwrite: bool = False,
    run: Runner = in_turn,
) -> Summary:
    """The store appears under its name only when it is whole. It may be one of its own inputs."""
    folder = Folder(out)
    _check_target(folder, overwrite)
    reader = Reader.of(paths, rules, strict)
    if folder.remote:  # The scratch files need a disk, and only this process is sure to see one.
        with tempfile.TemporaryDirectory() as scratch:
            summary = _build(reader, paths, Path(scratch, "store"), in_turn)
            _upload(Path(scratch, "store"), folder)
        return summary
    with replacing(Path(folder.location)) as partial:
        return _build(reader, paths, partial, run)
