"""Whatever `read` takes, as a stream of batches."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.data import argo, netcdf
from gpuargo.data.argo import Batch
from gpuargo.data.cells import Cells
from gpuargo.data.columns import (
    COORDINATES,
    Tally,
    as_columns,
    canonical,
    match_columns,
    observations_from,
    targets_from,
)
from gpuargo.data.folder import is_url
from gpuargo.data.store import Store, is_zarr
from gpuargo.data.text import read_text
from gpuargo.display import text_table
from gpuargo.errors import InputError, log, require_choice
from gpuargo.points import Points, changes

SUFFIXES = (".nc", ".nc4", ".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".pq")
PARQUET_ROWS = 131_072


@dataclass
class Summary:
    """What reading kept, and what it left out."""

    files: int = 0
    points: int = 0
    profiles: int = 0
    dropped: Tally = field(default_factory=Counter)
    skipped: list[str] = field(default_factory=list)

    @property
    def reasons(self) -> str:
        return "; ".join(f"{reason}: {count:,}" for reason, count in (+self.dropped).most_common())

    def __str__(self) -> str:
        rows = [("kept", f"{self.points:,}")]
        rows += [(f"dropped: {reason}", f"{count:,}") for reason, count in (+self.dropped).most_common()]
        skipped = f"; {len(self.skipped):,} unreadable and skipped" * bool(self.skipped)
        title = f"{self.profiles:,} profiles from {self.files:,} file{'s' * (self.files != 1)}{skipped}"
        return f"{title}\n{text_table(['', 'levels'], rows)}"


def _walk(path: Path) -> Iterator[Path]:
    if not path.is_dir() or is_zarr(path):
        yield path
        return
    for child in sorted(path.iterdir()):
        if not child.name.startswith(".") and (child.is_dir() or child.name.lower().endswith(SUFFIXES)):
            yield from _walk(child)


def expand_paths(inputs: Iterable[str | os.PathLike]) -> list[str]:
    """Folders and globs as their files, each once and in a fixed order."""
    found: set[str] = set()
    for given in [os.fspath(path) for path in inputs]:
        if is_url(given):
            found.add(given)
            continue
        given = os.path.expanduser(given)
        matches = [given] if os.path.exists(given) else glob.glob(given, recursive=True)
        files = [os.path.normpath(file) for match in matches for file in _walk(Path(match))]
        if not files:
            problem = f"holds no file ending in {', '.join(SUFFIXES)}" if matches else "does not exist"
            raise InputError(f"{given} {problem}; check the path")
        found.update(files)
    return sorted(found)


def _read_parquet(path: Path, cells: Cells) -> Iterator[Mapping]:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            names, first = file.schema_arrow.names, 0
            if not argo.is_argo(names):
                match_columns(names, COORDINATES[:2], str(path))
            wanted = [name for name in names if canonical(name) or argo.field_name(name) in argo.FIELDS]
            cells.where = lambda row: f"row {first + row + 1}"
            for piece in file.iter_batches(PARQUET_ROWS, columns=wanted):
                piece.validate(full=True)
                yield {name: piece[name].to_numpy(zero_copy_only=False) for name in wanted}
                first += len(piece)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is not readable as Parquet ({str(error)[:150]}); save it again") from None


def _tables(path: Path, cells: Cells) -> Iterator[Mapping]:
    """A file's columns or variables, in pieces. The content decides the format, not the name."""
    if path.is_dir():
        import xarray as xr

        yield _in_memory(xr.open_zarr(path, consolidated=False), cells.source)
        return
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        yield from _read_parquet(path, cells)
    elif magic in netcdf.CLASSIC + netcdf.MODERN:
        variables = netcdf.read_netcdf(path, magic)
        if not argo.is_argo(variables) and len({v.shape for n, v in variables.items() if canonical(n)}) > 1:
            raise InputError(f"{path} is neither Argo profiles nor a table along one dimension; stack it into one")
        yield variables if argo.is_argo(variables) else as_columns(variables, cells.source)
    elif magic == b"PK\x03\x04":
        raise InputError(f"{path} is a workbook or a zip archive; save it as CSV, or unpack it")
    else:
        yield from read_text(path, cells)


def _in_memory(table: Any, source: str) -> Mapping:
    if hasattr(table, "data_vars") and argo.is_argo(table.variables):
        return {name: v.to_numpy() for name, v in table.variables.items() if argo.field_name(name) in argo.FIELDS}
    if isinstance(table, dict) and argo.is_argo(table):
        return {name: np.asarray(column) for name, column in table.items()}
    return as_columns(table, source)


def _batch(table: Mapping, cells: Cells, qc: str, ordinal: int, tally: Tally) -> Batch:
    if argo.is_argo(table):
        return argo.screen(table, cells, qc, ordinal, tally)
    if flags := [str(name) for name in table if argo.field_name(name).endswith("_QC")]:
        log.warning(
            "%s: %s is not applied; Argo's flags need its PRES, PLATFORM_NUMBER and CYCLE_NUMBER columns too",
            cells.source,
            ", ".join(flags),
        )
    return Batch.plain(observations_from(table, cells, tally))


def file_batches(path: str, qc: str, ordinal: int, tally: Tally) -> Iterator[Batch]:
    if is_url(path) or Store.claims(path):
        yield from map(Batch.plain, Store(path).pieces())
        return
    cells = Cells(path)
    try:
        for table in _tables(Path(path), cells):
            yield _batch(table, cells, qc, ordinal, tally)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None


def batches(paths: Iterable[str], qc: str, strict: bool, summary: Summary) -> Iterator[Batch]:
    """Among several files, an unreadable one is named and skipped, unless `strict`.

    A table that has a bad cell is not unreadable but wrong, and always stops the reading.
    """
    require_choice("qc", qc, argo.QC)
    timed: dict[bool, str] = {}
    for ordinal, path in enumerate(paths):
        try:
            for batch in file_batches(path, qc, ordinal, summary.dropped):
                if len(batch.points):
                    timed.setdefault(batch.points.time is not None, path)
                yield batch
            summary.files += 1
        except InputError as error:
            if strict or path in timed.values() or not _is_binary(path):
                raise
            summary.skipped.append(str(error))
            log.warning("skipped: %s", error)
        if len(timed) == 2:
            raise InputError(f"{timed[True]} has times and {timed[False]} has none; give them to both or to neither")


def _is_binary(path: str) -> bool:
    return path.lower().endswith((".nc", ".nc4"))


class Claims:
    """The best rank seen for each Argo profile."""

    def __init__(self, claims: list[np.ndarray]) -> None:
        table = np.concatenate([np.zeros((0, 2), np.int64), *claims])
        table = table[np.lexsort((-table[:, 1], table[:, 0]))]
        self._profile, self._rank = table[changes(table[:, 0])].T

    def settle(self, points: Points, rank: np.ndarray, tally: Tally) -> Points:
        """The rows without beaten copies and without repeats, in their order."""
        if len(self._profile):
            best = self._rank[np.searchsorted(self._profile, points.profile).clip(max=len(self._rank) - 1)]
            wins = (rank == 0) | (rank == best)
            tally["another copy of the profile is kept"] += int((~wins).sum())
            points = points[wins]
        order = points.order()
        if not (np.diff(points.pressure[order]) == 0).any():
            return points
        ordered = points[order]
        first = changes(*ordered.identity, ordered.pressure, *np.nan_to_num(ordered.values, nan=np.inf).T)
        tally["repeats an earlier row"] += int((~first).sum())
        return points[np.sort(order[first])]


def nothing_left(name: str, summary: Summary) -> InputError:
    if summary.skipped and not summary.files:
        return InputError(f"no input could be read. {summary.skipped[0]}")
    if summary.reasons:
        return InputError(f"{name}: no usable rows are left ({summary.reasons}); check the data and the qc setting")
    return InputError(f"{name} has no rows; add data under the header")


def as_paths(source: Any) -> list[str] | None:
    if isinstance(source, str | os.PathLike):
        return expand_paths([source])
    if isinstance(source, list | tuple) and source and all(isinstance(item, str | os.PathLike) for item in source):
        return expand_paths(source)
    return None


def read_points(source: Any, qc: str = "standard") -> Points:
    if isinstance(source, Points):
        return source
    require_choice("qc", qc, argo.QC)
    summary, paths = Summary(), as_paths(source)
    name = ", ".join(paths[:3]) if paths else "the data"
    if paths:
        found = list(batches(paths, qc, len(paths) == 1, summary))
    else:
        found = [_batch(_in_memory(source, name), Cells(name), qc, 0, summary.dropped)]
    claims, found = Claims([batch.claims for batch in found]), [batch for batch in found if len(batch.points)]
    if found:
        points = Points.join([batch.points for batch in found]) if len(found) > 1 else found[0].points
        points = claims.settle(points, np.concatenate([batch.rank for batch in found]), summary.dropped)
    if not found or not len(points):
        raise nothing_left(name, summary)
    if summary.reasons:
        log.warning("%s: levels left out (%s)", name, summary.reasons)
    return points


def read_targets(source: Any, columns: bool = False) -> Points:
    """Coordinates, from a table in memory or in a file. Whole water `columns` need no pressure."""
    if not (paths := as_paths(source)):
        return targets_from(source, columns=columns)
    parts: list[Points] = []
    for path in paths:
        cells = Cells(path)
        if is_url(path) or Store.claims(path):
            parts += Store(path).pieces()
            continue
        for table in _tables(Path(path), cells):
            if argo.is_argo(table):
                parts.append(argo.screen(table, cells, "standard", 0, Counter()).points)
            else:
                parts.append(targets_from(table, cells, columns))
    if not sum(map(len, parts)):
        raise nothing_left(paths[0], Summary())
    return Points.join(parts)
