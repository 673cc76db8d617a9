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
from gpuargo.data import copies, spill, store
from gpuargo.data.copies import Winners
from gpuargo.data.folder import Folder, replacing
from gpuargo.data.rules import Rules
from gpuargo.data.sources import STANDARD, Reader, Summary, nothing_left
from gpuargo.errors import InputError, log
from gpuargo.points import CF_UNITS, VARIABLES
from gpuargo.progress import track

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
    return {task[-1]: found for task, found in zip(tasks, run(spill.spill, tasks, "Reading"))}


def _settle(spilled: dict[str, spill.Spilled], scratch: str, run: Runner) -> dict[str, spill.Settled]:
    """Whole tiles in order, several to a task where they are small."""
    runs = {path: np.concatenate(own.runs) for path, own in spilled.items()}
    sizes = sum(np.bincount(own[:, 0], own[:, 2], store.TILE_ROWS * store.TILE_COLUMNS) for own in runs.values())
    group_of_tile = (np.cumsum(sizes) - sizes) // (spill.SPILL_POINTS // 2)
    pieces: dict[int, list] = {}
    for path, own in runs.items():
        group = group_of_tile[own[:, 0]].astype(int)
        order = np.argsort(group, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(order) else ():
            pieces.setdefault(group[rows[0]], []).append((path, own[rows, 1:]))
    tasks = [(scratch, pieces[group], f"{scratch}/sorted-{group}") for group in sorted(pieces)]
    return {task[-1]: found for task, found in zip(tasks, run(spill.settle, tasks, "Sorting"))}


def _write_chunks(sizes: dict[str, int], columns: list[str], root: Path, run: Runner) -> str:
    """From sorted files of so many rows. Returns the store's fingerprint."""
    for name in columns:
        (root / name / "c").mkdir(parents=True)
    paths = list(sizes)
    edges = np.cumsum([0, *sizes.values()])
    step = CHUNKS_TOGETHER * store.CHUNK_POINTS
    tasks = []
    for start in range(0, edges[-1], step):
        inside = np.clip(edges, start, start + step)
        counts = np.diff(inside)
        pieces = [(paths[k], np.array([[inside[k] - edges[k], counts[k]]])) for k in np.flatnonzero(counts)]
        tasks.append((pieces, start // store.CHUNK_POINTS, columns, str(root)))
    digests = [digest for own in run(spill.write_chunks, tasks, "Writing") for digest in own]
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _index(settled: list[spill.Settled], timed: bool) -> dict[str, np.ndarray]:
    heads = np.concatenate([own.heads for own in settled])
    counts = np.concatenate([own.counts for own in settled])
    tile = store.tile_of(heads["latitude"], heads["longitude"])
    sizes = np.bincount(tile + 1, counts, store.TILE_ROWS * store.TILE_COLUMNS + 1).astype(np.int64)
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
    import zarr
    from zarr.codecs import ZstdCodec

    group = zarr.open_group(root, mode="a")
    for name in columns:
        group.create_array(
            name,
            shape=(attributes["points"],),
            chunks=(store.CHUNK_POINTS,),
            dtype=spill.ROW[name],
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=["point"],
            attributes={"units": _UNITS[name]} if name in _UNITS else {},
        )
    for title, arrays in groups.items():
        inner = group.create_group(title)
        for name, array in arrays.items():
            dimension = "tile" if name == "tile_start" else "profile"
            inner.create_array(name, data=np.ascontiguousarray(array), dimension_names=[dimension])
    group.update_attributes(attributes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr notes that consolidated metadata is not yet in its standard.
        zarr.consolidate_metadata(root)


def _build(reader: Reader, paths: list[str], root: Path, run: Runner) -> Summary:
    root.mkdir()
    summary = Summary()
    with tempfile.TemporaryDirectory(dir=root) as scratch:
        spilled = _spill(reader, paths, scratch, run)
        parts = list(spilled.values())
        for own in parts:
            for warning in own.warnings:
                log.warning("%s", warning)
            summary.add(own.summary)
        winners = Winners.among(np.concatenate([np.zeros(0, copies.CLAIM), *(c for own in parts for c in own.claims)]))
        spill.save_winners(winners, scratch)
        settled = _settle(spilled, scratch, run)
        for path in spilled:
            Path(path).unlink()
        for done in settled.values():
            summary.dropped.update(done.dropped)
            summary.points += int(done.counts.sum())
            summary.profiles += len(done.counts)
        if not summary.points:
            raise nothing_left(", ".join(paths[:3]), summary)
        columns = sorted({*spill.ALWAYS, *(name for own in parts for name in own.columns)})
        written = columns + ["marks", "raw_pressure"] * bool(len(winners.best))
        fingerprint = _write_chunks({path: int(own.counts.sum()) for path, own in settled.items()}, written, root, run)
    groups = {"index": _index(list(settled.values()), "time" in columns)}
    if len(winners.best):
        groups["copies"] = {name: winners.best[name] for name in copies.CLAIM.names or ()}
        groups["copies"]["rank"] = winners.best["rank"] >> copies.UPDATE_SHIFT << copies.UPDATE_SHIFT
    attributes = {
        "gpuargo_store": store.FORMAT_VERSION,
        "gpuargo_version": __version__,
        "points": summary.points,
        "columns": columns,
        "variables": [name for name in VARIABLES if any(name in own.variables for own in parts)],
        "names": {code: text for own in parts for code, text in own.names.items()},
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
            raise InputError(f"{folder} already exists; choose another name" + ", or pass --overwrite" * ours)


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
