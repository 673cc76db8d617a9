"""The text of Woods Hole's Ice-Tethered Profilers, in real time or final: one profile under three lines of header."""

import re
from collections.abc import Iterator

import numpy as np

from gpuargo.errors import InputError
from gpuargo.readers.casts.identity import station_codes
from gpuargo.readers.casts.screening import Casts, Measured
from gpuargo.readers.foreign import Unusable
from gpuargo.readers.headers import canonical, check_unit
from gpuargo.readers.parsing import CellParser
from gpuargo.variables import VARIABLES

_TITLE = re.compile(r"""\W*%\s*ITP\s*(\d+)\W+profile\s*(\d+)\s*:\s*year\s+day\s+longitude""", re.I)


def is_itp(head: list[str]) -> bool:
    return any(map(_TITLE.match, head[:10]))


def _words(line: str) -> list[str]:
    """Without the quotes and the empty cells that a spreadsheet adds."""
    return line.strip().rstrip(",;|").strip('"').split()


def _until_the_end(lines: Iterator[tuple[int, list[str]]], source: str) -> Iterator[tuple[int, list[str]]]:
    for number, row in lines:
        if row[0].lower().startswith("%endofdat"):
            if any(_TITLE.match(" ".join(later)) for _, later in lines):
                raise InputError(f"{source} holds another profile after %endofdat; give each its own file")
            return
        yield number, row


def read(lines: Iterator[str], cells: CellParser) -> Casts:
    source = cells.source
    rows = ((number, row) for number, row in enumerate(map(_words, lines), 1) if row)
    title = next(match for _, row in rows if (match := _TITLE.match(" ".join(row))))
    body = list(_until_the_end(rows, source))
    if len(body) < 2 or len(body[0][1]) != 5 or not body[1][1][0].startswith("%"):
        raise InputError(f"{source} lacks the three lines of an Ice-Tethered Profiler's header; fetch it again")
    cells.where = lambda _: f"line {first}"
    first, stated = body.pop(0)
    year, day, longitude, latitude, count = cells.numbers("the profile's place", np.array(stated, object))
    headers = " ".join(body.pop(0)[1]).lstrip("%").split()
    if len(body) < count:
        raise InputError(f"{source} has {len(body)} of its {count:g} levels, so it is cut short; fetch it again")
    for number, row in body:
        if len(row) != len(headers):
            raise InputError(
                f"{source}, line {number} has {len(row)} cells where the header has {len(headers)}; check it"
            )
    cells.where = lambda row: f"line {body[row][0]}"
    quantities = {}
    for k, header in enumerate(headers):
        if (name := canonical(header)) in (*VARIABLES, "pressure"):
            check_unit(source, header)
            values = cells.numbers(name, np.array([row[k] for _, row in body], object))
            quantities[name] = Measured(values, np.ones(len(body), bool))
    if "pressure" not in quantities or len(quantities) < 2:
        raise Unusable(f"{source} is an Ice-Tethered Profiler's file without pressure, temperature and salinity")
    time = np.full(1, "NaT", "M8[ns]")
    if 1900 < year < 2200 and 0 < day < 368:  # Noon on the first of January is day 1.5.
        time[0] = np.datetime64(f"{year:.0f}-01-01") + np.timedelta64(round((day - 1) * 86_400), "s")
    profiler = np.array([f"ITP{int(title[1])}".encode()])
    pressure = quantities.pop("pressure")
    place = np.array([latitude]), np.array([longitude]), time
    station = station_codes(profiler, np.array([title[2]]))
    return Casts("an instrument", *place, profiler, np.zeros(len(body), int), pressure, quantities, station=station)
