"""From paths to tables. A file's content decides its format; its name only decides whether a folder offers it."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from gpuargo.errors import InputError, log
from gpuargo.folder import is_url
from gpuargo.readers import foreign, netcdf
from gpuargo.readers.archives import members
from gpuargo.readers.casts.formats import from_arrays, from_memory, is_ragged, windows
from gpuargo.readers.casts.screening import Casts
from gpuargo.readers.headers import COORDINATES, RawTable, is_read, match_columns
from gpuargo.readers.parsing import CellParser
from gpuargo.readers.text import holds_profiles, read_text

SUFFIXES = (".nc", ".nc4", ".csv", ".tsv", ".parquet", ".pq", ".tar", ".tgz", ".zip")
TEXT_SUFFIXES = (".txt", ".tab", ".dat", ".asc", ".cnv")  # offered if what they hold is profiles
PACKINGS = (".gz", ".bz2", ".xz")
PARQUET_ROWS = 131_072


def unpacked_name(name: str) -> str:
    name = name.lower()
    return name.rpartition(".")[0] if name.endswith(PACKINGS) else name


def is_offered(name: str) -> bool:
    """Whether a folder or an archive offers a file of this name."""
    return unpacked_name(name).endswith(SUFFIXES) and not os.path.basename(name).startswith(".")


def is_text(name: str) -> bool:
    return unpacked_name(name).endswith(TEXT_SUFFIXES)


def warn_of_unread(place: str, names: list[str]) -> None:
    """Of the files in a folder or an archive."""
    if names:
        listed = ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
        log.warning("%s: not read, since not known to hold profiles: %s. Give one by name to try it", place, listed)


def _holds_profiles(path: Path) -> bool:
    try:
        return any(member.path and holds_profiles(member.path) for member in members(path, str(path), is_text))
    except (InputError, OSError):
        return False


def _walk(path: Path, unread: list[Path]) -> Iterator[Path]:
    if not path.is_dir() or is_zarr(path):
        yield path
        return
    for child in sorted(child for child in path.iterdir() if not child.name.startswith(".")):
        if child.is_dir() or is_offered(child.name) or (is_text(child.name) and _holds_profiles(child)):
            yield from _walk(child, unread)
        else:
            unread.append(child)


def expand_paths(inputs: Iterable[str | os.PathLike], without: str | None = None) -> list[str]:
    """Folders and globs as their files, each once and in a fixed order, and `without` those that begin so."""

    def counts(path: str) -> bool:
        return without is None or not path.startswith(without)

    paths: set[str] = set()
    for given in (os.fspath(path) for path in inputs):
        if is_url(given):
            paths.add(given)
            continue
        given = os.path.expanduser(given)
        matches = [given] if os.path.exists(given) else glob.glob(given, recursive=True)
        unread: list[Path] = []
        files = [os.path.normpath(file) for match in matches for file in _walk(Path(match), unread)]
        warn_of_unread(given, [path.name for path in unread if counts(os.path.normpath(path))])
        if not files:
            problem = f"holds no file ending in {', '.join(SUFFIXES)}" if matches else "does not exist"
            raise InputError(f"{given} {problem}; check the path")
        paths.update(files)
    return sorted(filter(counts, paths))


def _read_parquet(path: Path, cells: CellParser) -> Iterator[RawTable]:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            names = file.schema_arrow.names
            match_columns(names, COORDINATES[:2], cells.source)
            wanted = [name for name in names if is_read(name)]
            first = 0
            cells.where = lambda row: f"row {first + row + 1}"
            for piece in file.iter_batches(PARQUET_ROWS, columns=wanted):
                piece.validate(full=True)
                columns = {name: piece[name].to_numpy(zero_copy_only=False) for name in wanted}
                yield RawTable(columns, [name for name in names if name not in wanted])
                first += len(piece)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{cells.source} is not readable as Parquet ({str(error)[:150]}); save it again") from None


def _read_zarr(path: Path, source: str) -> RawTable | Casts:
    import xarray as xr

    try:
        return from_memory(xr.open_zarr(path, consolidated=False, chunks=None), source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source} is not readable as Zarr ({str(error)[:150]}); save it again") from None


def _read_netcdf(path: Path, magic: bytes, source: str) -> Iterator[RawTable | Casts]:
    arrays = netcdf.read_netcdf(path, magic, source)
    if not is_ragged(arrays.lengths.keys() | set(arrays.others)):
        yield from_arrays(arrays, source)
        return
    for window in windows(arrays, source):
        yield from_arrays(netcdf.read_netcdf(path, magic, source, window=window), source)


def tables(path: Path, cells: CellParser) -> Iterator[RawTable | Casts]:
    """An unpacked file's columns or variables, in pieces."""
    if path.is_dir():
        yield _read_zarr(path, cells.source)
        return
    with path.open("rb") as file:
        head = file.read(256)
    foreign.check_head(head, cells.source)
    if head[:4] == b"PAR1":
        yield from _read_parquet(path, cells)
    elif head[:4] in netcdf.CLASSIC + netcdf.MODERN:
        yield from _read_netcdf(path, head[:4], cells.source)
    else:
        yield from read_text(path, cells)


def is_zarr(path: Path) -> bool:
    return path.suffix == ".zarr" or (path / "zarr.json").exists() or (path / ".zgroup").exists()
