"""Delimited text as people save it: any common encoding and separator, with titles, comments and empty rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuargo.errors import InputError
from gpuargo.readers import dialects
from gpuargo.readers.casts import exchange, itp, seabird
from gpuargo.readers.casts.screening import Casts
from gpuargo.readers.headers import COORDINATES, RawTable, check_unit, is_read, match_columns, quantity
from gpuargo.readers.parsing import CellParser
from gpuargo.variables import VARIABLES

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


def _lines(text: IO[str], path: str) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE or "\0" in line:
            problem = "is not text" if "\0" in line else f"is over the limit of {MAX_LINE:,} characters"
            raise InputError(f"{path}, line {number} {problem}; give CSV, Parquet, netCDF or a Zarr store")
        yield line.rstrip("\x1a")


def _rows(lines: Iterator[str] | list[str], separator: str) -> Any:
    return csv.reader(
        (line.strip() for line in lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )


def _find_header(head: list[str], path: str) -> tuple[int, str, list[str]]:
    """The line and the separator that give the most names that we know. A title or comment comes second to a header."""
    candidates = []
    for number, line in enumerate(head):
        for separator in SEPARATORS if re.search("lat|lon|pres|temp", line, re.I) else "":
            if line.count(separator) >= MAX_COLUMNS and separator != " ":
                raise InputError(f"{path}, line {number + 1} is over the limit of {MAX_COLUMNS:,} columns; remove some")
            header = [cell.strip() for cell in next(_rows([line.lstrip("#% ")], separator), [])]
            known = set(map(quantity, header[:MAX_COLUMNS])) - {None}
            rank = len(known & set(COORDINATES)), separator != " ", line[0] not in "#%/", len(known), -number
            candidates.append((rank, (number, separator, header)))
    if not candidates:
        if not "".join(head).strip():
            raise InputError(f"{path} is empty; it needs a header line and rows")
        raise InputError(f"{path}: no header line names latitude, longitude and pressure; add one")
    return max(candidates)[1]


def _is_units_row(row: list[str], header: list[str]) -> bool:
    coordinates = [cell for cell, name in zip(row, header) if quantity(name) in COORDINATES]
    return all(re.search(r"deg|°|bar|pa|^m$|^db$|rad|^$", cell.strip(), re.I) for cell in coordinates)


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "//")) and not row[0].startswith("#N")  # #N/A is a spreadsheet's missing value.


def _fitted(row: list[str], header: list[str], needed: int, separator: str, where: str) -> list[str]:
    """Spreadsheets drop or add empty cells at the end of a row. Any other difference from the header is refused."""
    if len(row) < needed or "".join(row[len(header) :]).strip() or (separator == " " and len(row) < len(header)):
        raise InputError(
            f"{where} has {len(row)} cells where the header has {len(header)}; check it for a "
            "cut-off line, a note, or decimal commas in a comma-separated file"
        )
    return (row + [""] * len(header))[: len(header)]


def _table(header: list[str], rows: list[list[str]], constants: dict[str, str]) -> RawTable:
    every = dict(zip(header, np.array(rows, object).T))
    columns = {name: column for name, column in every.items() if is_read(name)}
    columns |= {name: np.full(len(rows), value, object) for name, value in constants.items()}
    return RawTable(columns, [name for name in header if not is_read(name)], every)


def _pieces(text: IO[str], cells: CellParser) -> Iterator[RawTable | Casts]:
    source = cells.source
    lines = _lines(text, source)
    head = list(islice(lines, HEADER_SEARCH_LINES))
    if seabird.is_seabird(head):
        yield seabird.read(chain(head, lines), cells)
        return
    if itp.is_itp(head):
        yield itp.read(chain(head, lines), cells)
        return
    if (start := exchange.header_line(head)) is not None:
        yield exchange.read(chain(head, lines), start, cells)
        return
    skipped, separator, written = _find_header(head, source)
    reader = body = _rows(chain(head[skipped + 1 :], lines), separator)
    header = written
    if dialects.is_odv(written):
        odv = dialects.Odv(written)
        header = odv.header
        body = odv.completed(reader)
        cells.day_first = False if "mon/day/yr" in written else None
    constants = dialects.easy_one_argo(head[:skipped])
    if constants:
        header = [re.sub(r"(?i)^pressure_error", "PRES_ERROR", name) for name in header]
    match_columns([*header, *constants], COORDINATES[:2], source)
    needed = max((k + 1 for k, name in enumerate(header) if quantity(name) in COORDINATES), default=0)
    rows: list[list[str]] = []
    line_numbers: list[int] = []
    cells.where = lambda row: f"line {line_numbers[row]}"
    first = True
    for row in body:
        if not "".join(row).strip() or _is_comment(row) or row == written:
            continue
        line = skipped + 1 + reader.line_num
        if len(row) != len(header):
            row = _fitted(row, header, needed, separator, f"{source}, line {line}")
        if first and _is_units_row(row, header):
            for name, unit in zip(header, row):
                check_unit(source, name, unit)
            continue
        first = False
        rows.append(row)
        line_numbers.append(line)
        if len(rows) == PIECE_ROWS:
            yield _table(header, rows, constants)
            rows.clear()
            line_numbers.clear()
    if rows:
        yield _table(header, rows, constants)


def read_text(path: Path, cells: CellParser) -> Iterator[RawTable | Casts]:
    """Columns of text, a piece at a time. While a piece is out, `cells` names its rows by their lines."""
    try:
        with decoded(path.open("rb")) as text:
            yield from _pieces(text, cells)
    except (csv.Error, UnicodeError) as error:
        raise InputError(
            f"{cells.source} is damaged or has an unclosed quote ({error}); save or fetch it again"
        ) from None


def holds_profiles(path: Path) -> bool:
    """Whether a text file is in a format that we read, as against a note or a table of something else."""
    try:
        with decoded(path.open("rb")) as text:
            head = list(islice(_lines(text, ""), HEADER_SEARCH_LINES))
        if seabird.is_seabird(head) or itp.is_itp(head) or exchange.header_line(head) is not None:
            return True
        skipped, separator, header = _find_header(head, "")
        rows = [row for row in _rows(head[skipped + 1 : skipped + 10], separator) if len(row) > 2]
    except (InputError, csv.Error, UnicodeError):
        return False
    names = [quantity(name) for name in [*header, *dialects.easy_one_argo(head[:skipped])]]
    if dialects.is_odv(header):
        return True
    if not set(names) >= set(COORDINATES) or set(names).isdisjoint(VARIABLES):
        return False
    column = names.index("pressure")
    return any(re.fullmatch(r"[-+\d.,e ]+", "".join(row[column : column + 1]), re.I) for row in rows)
