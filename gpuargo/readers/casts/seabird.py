"""Sea-Bird's converted text, .cnv: one cast, under a header that says where it is and what each column holds."""

import re
from collections.abc import Iterator

import numpy as np

from gpuargo.errors import InputError
from gpuargo.readers.arrays import strings
from gpuargo.readers.casts.identity import station_codes
from gpuargo.readers.casts.screening import IPTS68_OVER_ITS90, Casts, Measured, pressure_of
from gpuargo.readers.parsing import CellParser
from gpuargo.readers.values import SEA_BIRD_CODE
from gpuargo.variables import VARIABLES

FIELD_WIDTH = 11
# Sea-Bird's short names for each quantity, with the primary sensor's first.
_NAMES = {
    "pressure": ["pr[ds]?m|pr|prdb|pr50m"],
    "depth": ["dep[sf]m?|depth"],
    "temperature": ["t(0|4|v2|nc)?90c?m?", "t(0|4|v2|nc)?68c?m?", "t1(90|68)c?"],
    "salinity": ["sal00", "sal11"],
    "flag": ["flag"],
    "latitude": ["latitude"],
    "longitude": ["longitude"],
}
_TIME_KEYS = ("nmea utc (time)", "start_time", "system utc", "system upload time")
_DATE_AND_TIME = re.compile(r"([A-Za-z]{3}) +(\d\d?),? +(\d{4}) +(\d\d:\d\d:\d\d)")
_DEGREES = re.compile(r"([NSEW]?)\s*(-?\d+(?:\.\d+)?)(?:[°\s]+(\d+(?:\.\d+)?))?['\s]*([NSEW]?)")
_CONVERT = "convert it again in SBE Data Processing"


def _bare(line: str) -> str:
    """Without the quotes and the empty cells that a spreadsheet adds."""
    return line.strip().rstrip(",;\t|").strip('"')


def is_seabird(head: list[str]) -> bool:
    """A table may quote Sea-Bird's first line in a comment, so the header's end is looked for too."""
    lines = [_bare(line) for line in head if line.lstrip('" ')[:1] in ("*", "#")]
    is_named = any(re.match(r"\*.*Sea-?Bird|# *name +0 *=", line, re.I) for line in lines)
    return is_named and any(line.upper().startswith("*END*") for line in lines)


def _header(lines: Iterator[tuple[int, str]], source: str) -> dict[str, str]:
    """What the lines above *END* state, by key in lower case."""
    stated: dict[str, str] = {}
    for _, line in lines:
        if _bare(line).upper().startswith("*END*"):
            return stated
        if pair := re.match(r"[*#]+\s*([^=:]+?)\s*[=:]\s*(.*)", _bare(line)):
            stated.setdefault(" ".join(pair[1].lower().split()), pair[2].strip())
    raise InputError(f"{source} is a Sea-Bird file without *END* under its header; give the cast's .cnv file")


def _columns(stated: dict[str, str], source: str) -> tuple[dict[str, int], list[str]]:
    """The column of each quantity that it has, and every column's name with its description."""
    described: list[str] = []
    while f"name {len(described)}" in stated:
        described.append(stated[f"name {len(described)}"])
    if not described or "binary" in stated.get("file_type", ""):
        raise InputError(f"{source} is a Sea-Bird file that is raw or binary; {_CONVERT}, as an ASCII .cnv")
    short = [text.partition(":")[0].strip().lower() for text in described]
    found: dict[str, int] = {}
    for name, patterns in _NAMES.items():
        for pattern in patterns:
            for number in (number for number, text in enumerate(short) if re.fullmatch(pattern, text)):
                if not re.search(r"\b(ft|psi|deg F)\]", described[number]):
                    found.setdefault(name, number)
    if not found.keys() & {"pressure", "depth"} or not found.keys() & {"temperature", "salinity"}:
        raise InputError(
            f"{source} is a Sea-Bird file without pressure in dbar, or without temperature in °C and salinity; "
            f"{_CONVERT}, with those"
        )
    return found, described


def _rows(lines: Iterator[tuple[int, str]], width: int, source: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        row = _bare(line).split()
        if len(row) != width and len(line.rstrip()) == width * FIELD_WIDTH:  # Wide numbers touch each other.
            row = [line[start : start + FIELD_WIDTH] for start in range(0, width * FIELD_WIDTH, FIELD_WIDTH)]
        if len(row) == width:
            yield number, row
        elif row:
            raise InputError(
                f"{source}, line {number} has {len(row)} cells where Sea-Bird's header has {width}; check it"
            )


def _degrees(name: str, stated: dict[str, str], columns: dict[str, np.ndarray], source: str) -> float:
    """From the ship's navigation, the operator's note, or the first scan."""
    sides = "NS" if name == "latitude" else "EW"
    for key in (f"nmea {name}", name, name[:3], name[:4]):
        match = _DEGREES.fullmatch(stated.get(key, "").upper())
        if match and (side := match[1] or match[4] or sides[0]) in sides:
            size = abs(float(match[2])) + float(match[3] or 0) / 60
            return -size if side == sides[1] or match[2].startswith("-") else size
    if name in columns and not np.isnan(columns[name]).all():
        return float(columns[name][~np.isnan(columns[name])][0])
    raise InputError(
        f"{source} is a Sea-Bird file without a {name}; add a line such as ** {name.title()}: 35 12.0 {sides[1]}"
    )


def _time(stated: dict[str, str], cells: CellParser) -> np.ndarray:
    for key in _TIME_KEYS:
        if match := _DATE_AND_TIME.search(stated.get(key, "")):
            return cells.times(np.array([" ".join(match.groups())], object))
    raise InputError(
        f"{cells.source} is a Sea-Bird file without a time; add a line such as # start_time = Mar 14 2019 06:20:00"
    )


def _on_the_way_up(pressure: np.ndarray) -> np.ndarray:
    """Which scans come after the deepest, if the file has the way down too. They are in the frame's wake."""
    deepest = int(np.nanargmax(pressure))
    descent = pressure[deepest] - np.nanmin(pressure[: deepest + 1])
    return (np.arange(len(pressure)) > deepest) & (descent > (pressure[deepest] - np.nanmin(pressure)) / 2)


def read(lines: Iterator[str], cells: CellParser) -> Casts:
    numbered = enumerate(lines, 1)
    stated = _header(numbered, cells.source)
    found, described = _columns(stated, cells.source)
    body = list(_rows(numbered, len(described), cells.source))
    if not body or len(body) < int(re.sub(r"\D", "", stated.get("nvalues", "")) or 0):
        raise InputError(
            f"{cells.source} has fewer scans than Sea-Bird's header says, so it is cut short; copy it again"
        )
    cells.where = lambda row: f"line {body[row][0]}"
    bad = cells.numbers("bad_flag", np.array([stated.get("bad_flag", SEA_BIRD_CODE)], object))
    columns = {name: cells.numbers(name, np.array([row[k] for _, row in body], object)) for name, k in found.items()}
    columns = {name: np.where(column == bad, np.nan, column) for name, column in columns.items()}

    latitude, longitude = (
        np.array([_degrees(name, stated, columns, cells.source)]) for name in ("latitude", "longitude")
    )
    pressure = columns["pressure"] if "pressure" in columns else pressure_of(columns["depth"], latitude)
    if np.isnan(pressure).all():
        raise InputError(f"{cells.source} is a Sea-Bird file whose pressures are all marked bad; leave it out")
    if "temperature" in found and "68" in described[found["temperature"]]:
        columns["temperature"] /= IPTS68_OVER_ITS90
    if "salinity" not in found and any("onductivity" in text for text in described):
        cells.warn(f"it has conductivity and no salinity; to use that, {_CONVERT}, with salinity")
    good = ~np.isnan(columns.get("flag", pressure))
    upcast = _on_the_way_up(pressure)
    if upcast.any():
        cells.warn("the scans after the deepest are left out, since they are of the way up")
    variables = {name: Measured(columns[name][~upcast], good[~upcast]) for name in VARIABLES if name in found}
    time = _time(stated, cells)
    return Casts(
        "an instrument",
        latitude,
        longitude,
        time,
        strings(np.array([stated.get("cruise") or stated.get("ship", "")], object)),
        np.zeros(np.count_nonzero(~upcast), int),
        Measured(pressure[~upcast], good[~upcast]),
        variables,
        station=station_codes(time.astype(str)),
    )
