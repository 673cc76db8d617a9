"""CCHDO's exchange text: a CTD cast under its headers, or a cruise's bottles with the CTD's values at each."""

import csv
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from gpuargo.errors import InputError
from gpuargo.readers.arrays import strings
from gpuargo.readers.casts.cchdo import GOOD_IN_IGOSS, measured, refuse_uncalibrated
from gpuargo.readers.casts.identity import station_codes
from gpuargo.readers.casts.screening import Casts, Measured
from gpuargo.readers.headers import check_unit
from gpuargo.readers.parsing import CellParser

_OURS = {"CTDPRS": "pressure", "CTDTMP": "temperature", "CTDSAL": "salinity"}
_HEADER = re.compile(r"(?=[^#]*\bCTDPRS\b)[^,;\t|]*([,;\t|])", re.I)  # and its separator
_STATED = re.compile(r"""["\s]*(\w+)\s*=\s*(.*?)["\s,;|]*$""")
_END = re.compile(r"\W*END_DATA", re.I)


def header_line(head: list[str]) -> int | None:
    """Where the parameters are named, if this is such a file."""
    return next((number for number, line in enumerate(head) if _HEADER.match(line)), None)


def _rows(lines: Iterator[tuple[int, str]], separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        if _END.match(line):
            if any(_HEADER.match(later) for _, later in lines):
                raise InputError(f"{source} holds another cast after END_DATA; give each its own file")
            return
        row = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
        if "".join(row) and not row[0].startswith("#"):
            yield number, row
    raise InputError(f"{source} has no END_DATA, so it is cut short; fetch it again")


def _columns(lines: Iterable[str], start: int, cells: CellParser) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The cells of each parameter or header, and the parameters' units."""
    numbered = enumerate(lines, 1)
    above = [line for _, (_, line) in zip(range(start + 1), numbered)]
    separator = _HEADER.match(above[-1])[1]  # type: ignore[index]
    names = [
        re.sub(r"[\s.-]+", "_", name.strip()).upper() for name in next(csv.reader(above[-1:], delimiter=separator))
    ]
    width = max(k + 1 for k, name in enumerate(names) if name)
    body = list(_rows(numbered, separator, cells.source))
    units: dict[str, str] = {}
    if body and not re.search(r"\d", dict(zip(names, body[0][1])).get("CTDPRS", "")):
        units = dict(zip(names, body.pop(0)[1]))
    for number, row in body:
        if len(row) < width or "".join(row[width:]):
            raise InputError(
                f"{cells.source}, line {number} has {len(row)} cells where the header has {width}; check it"
            )
    cells.where = lambda row: f"line {body[row][0]}"
    table = np.array([row[:width] for _, row in body], object).reshape(-1, width)
    stated = {match[1].upper(): match[2] for match in map(_STATED.match, above[:-1]) if match}
    return {key: np.full(len(table), value, object) for key, value in stated.items()} | dict(zip(names, table.T)), units


def _times(columns: dict[str, np.ndarray], cells: CellParser) -> np.ndarray:
    """TIME is hhmm, and may be left out."""
    clock = np.nan_to_num(cells.numbers("time", columns["TIME"])) if "TIME" in columns else np.zeros(1)
    minutes = (clock // 100 * 60 + clock % 100).astype("timedelta64[m]")
    return cells.times(columns["DATE"]) + minutes


def _quantity(name: str, columns: dict[str, np.ndarray], units: dict[str, str], cells: CellParser) -> Measured:
    """By WOCE's flags, or by those of IGOSS."""
    ours = _OURS[name]
    check_unit(cells.source, ours, units.get(name, ""))
    flags = {
        header: cells.numbers("a flag", columns[header]) for header in columns if header.startswith(f"{name}_FLAG")
    }
    woce = flags.pop(f"{name}_FLAG_W", None)
    igoss = flags.pop(f"{name}_FLAG_I", None)
    if flags:
        raise InputError(f"{cells.source}: {min(flags)} is in neither WOCE's scheme (_FLAG_W) nor IGOSS's (_FLAG_I)")
    found = measured(ours, cells.numbers(ours, columns[name]), woce, units.get(name, ""))
    return found if igoss is None else Measured(found.values, found.good & np.isin(igoss, GOOD_IN_IGOSS))


def read(lines: Iterable[str], start: int, cells: CellParser) -> Casts:
    """`start` is the `header_line`."""
    columns, units = _columns(lines, start, cells)
    for name in ("LATITUDE", "LONGITUDE", "DATE"):
        if name not in columns:
            raise InputError(f"{cells.source} is a CCHDO exchange file without its {name}; add that header")
    if not {"CTDTMP", "CTDSAL"} & set(columns):
        raise InputError(f"{cells.source} has neither CTDTMP nor CTDSAL; use the cruise's CTD files")
    # The other quantities show what a comma in a pressure means, so that comes last.
    quantities = {_OURS[name]: _quantity(name, columns, units, cells) for name in reversed(_OURS) if name in columns}
    flagged = [f"{name}_FLAG_W" for name in ("CTDTMP", "CTDSAL") if name in columns]
    if all(name in columns for name in flagged):
        refuse_uncalibrated([cells.numbers("a flag", columns[name]) for name in flagged], f"{cells.source}: its values")
    pressure = quantities.pop("pressure")
    blank = np.full(len(pressure.values), "", object)
    names = [columns.get(name, blank) for name in ("EXPOCODE", "STNNBR", "CASTNO")]
    cast = pd.factorize(names[0] + "/" + names[1] + "/" + names[2])[0]
    first = np.unique(cast, return_index=True)[1]
    latitude, longitude = (cells.numbers(name.lower(), columns[name])[first] for name in ("LATITUDE", "LONGITUDE"))
    time = _times(columns, cells)[first]
    station = station_codes(*(column[first] for column in names))
    return Casts(
        "CCHDO", latitude, longitude, time, strings(names[0][first]), cast, pressure, quantities, station=station
    )
