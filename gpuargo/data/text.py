"""Delimited text as people save it: any common encoding and separator, with titles, comments and empty rows."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuargo.data.cells import Cells
from gpuargo.data.columns import COORDINATES, canonical, check_unit, match_columns
from gpuargo.errors import InputError

MAX_LINE = 1_000_000
MAX_COLUMNS = 10_000
HEADER_SEARCH_LINES = 1000
PIECE_ROWS = 50_000
SEPARATORS = ",;\t| "


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("gpuargo-1252", _as_windows_1252)


def decoded(raw: IO[bytes]) -> IO[str]:
    """UTF-32 or UTF-16 by its mark or its zero bytes; else UTF-8, with whatever is not valid read as Windows-1252."""
    head = raw.read(4)
    raw.seek(0)
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        encoding = "utf-32"
    elif head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    elif b"\0\0" in (head[1::2], head[::2]):
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    else:
        return io.TextIOWrapper(raw, "utf-8-sig", "gpuargo-1252")
    return io.TextIOWrapper(raw, encoding, "replace")


def _lines(text: IO[str], path: Path) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE or "\0" in line:
            problem = "is not text" if "\0" in line else f"is over the limit of {MAX_LINE:,} characters"
            raise InputError(f"{path}, line {number} {problem}; give CSV, Parquet, netCDF or a Zarr store")
        yield line.rstrip("\x1a")


def _rows(lines: Iterator[str] | list[str], separator: str) -> Any:
    return csv.reader(
        (line.strip() for line in lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )


def _find_header(head: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The line and the separator that give the most names that we know. A title or comment comes second to a header."""
    candidates = []
    for number, line in enumerate(head):
        for separator in SEPARATORS if re.search("lat|lon|pres|temp", line, re.I) else "":
            if line.count(separator) >= MAX_COLUMNS and separator != " ":
                raise InputError(f"{path}, line {number + 1} is over the limit of {MAX_COLUMNS:,} columns; remove some")
            header = [cell.strip() for cell in next(_rows([line.lstrip("#% ")], separator), [])]
            known = set(map(canonical, header[:MAX_COLUMNS])) - {None}
            rank = len(known & set(COORDINATES)), separator != " ", line[0] not in "#%", len(known), -number
            candidates.append((rank, (number, separator, header)))
    if not candidates:
        if not "".join(head).strip():
            raise InputError(f"{path} is empty; it needs a header line and rows")
        raise InputError(f"{path}: no header line names latitude, longitude and pressure; add one")
    return max(candidates)[1]


def _is_units_row(row: list[str], header: list[str]) -> bool:
    coordinates = [cell for cell, name in zip(row, header) if canonical(name) in COORDINATES]
    return all(re.search(r"deg|°|bar|pa|^m$|^db$|rad|^$", cell.strip(), re.I) for cell in coordinates)


def _pieces(text: IO[str], path: Path, cells: Cells) -> Iterator[dict[str, np.ndarray]]:
    lines = _lines(text, path)
    head = list(islice(lines, HEADER_SEARCH_LINES))
    skipped, separator, header = _find_header(head, path)
    match_columns(header, COORDINATES[:2], str(path))
    reader = _rows(chain(head[skipped + 1 :], lines), separator)
    needed = max(k for k, name in enumerate(header) if canonical(name) in COORDINATES) + 1
    rows: list[list[str]] = []
    numbers: list[int] = []
    cells.where, first = lambda row: f"line {numbers[row]}", True
    for row in chain(reader, [None]):
        if rows and (row is None or len(rows) == PIECE_ROWS):
            yield dict(zip(header, np.array(rows, object).T))
            rows.clear()
            numbers.clear()
        if not row or row[0][:1] == "#" and row[0][:2] != "#N" or row == header or not "".join(row).strip():
            continue
        line = skipped + 1 + reader.line_num
        if len(row) != len(header):
            if (
                len(row) < needed
                or "".join(row[len(header) :]).strip()
                or (separator == " " and len(row) < len(header))
            ):
                raise InputError(
                    f"{path}, line {line} has {len(row)} cells where the header has {len(header)}; check it for a "
                    "cut-off line, a note, or decimal commas in a comma-separated file"
                )
            row = (row + [""] * len(header))[: len(header)]  # Spreadsheets drop or add empty cells at the end.
        if first and _is_units_row(row, header):
            for name, unit in zip(header, row):
                check_unit(str(path), name, unit)
        else:
            rows.append(row)
            numbers.append(line)
            first = False


def read_text(path: Path, cells: Cells) -> Iterator[dict[str, np.ndarray]]:
    """Columns of text, a piece at a time. While a piece is out, `cells` names its rows by their lines."""
    with path.open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
    try:
        with decoded(gzip.open(path) if zipped else path.open("rb")) as text:  # type: ignore[arg-type]
            yield from _pieces(text, path, cells)
    except (csv.Error, EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise InputError(f"{path} is damaged or has an unclosed quote ({error}); save or fetch it again") from None
