"""Named columns to `Points`: the one place where tables in memory are recognised and checked."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpuargo import sphere
from gpuargo.data.cells import Cells
from gpuargo.errors import InputError
from gpuargo.points import MAX_PRESSURE, VARIABLES, Points, as_pairs, scramble

COORDINATES = ("latitude", "longitude", "pressure")
SPELLINGS = {
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "pressure": "pressure pres press",
    "temperature": "temperature temp temperatureresiduals temperatureresidual tempresidual",
    "salinity": "salinity psal sal salt salinityresiduals salinityresidual psalresidual",
    "profile": "profile profilenumber profileid",
    "time": "time datetime timestamp juld",
    "date": "date",
    "float_id": "floatid float platformnumber platform wmo",
}
_NAMES = {spelling: name for name, spellings in SPELLINGS.items() for spelling in spellings.split()}
_UNIT_SUFFIX = re.compile(r"(degrees?|deg)?(north|east|celsius|[nec])?|dbar|decibars?|db|psu|pss78|its90|utc")
_OTHER_UNITS = {
    "temperature": (r"(deg(rees?)?)?(f|fahrenheit)", "°C"),
    "pressure": (r"[hkm]?pa|m?bar|psi|atm|m|met(er|re)s?|km|ft", "dbar"),
    "latitude": (r"rad(ians?)?|(deg(rees?)?)?s(outh)?", "degrees north"),
    "longitude": (r"rad(ians?)?|(deg(rees?)?)?w(est)?", "degrees east"),
}
_RANGES = {
    "latitude": (-90, 90, "it should lie between -90 and 90; check that latitude and longitude are not swapped"),
    "longitude": (-360, 360, "give degrees east, from -180 to 180 or from 0 to 360"),
    "pressure": (-10, 12_000, "give it in dbar, positive downward"),
    "temperature": (-1e6, 1e6, "give it in °C"),
    "salinity": (-1e6, 1e6, "give it on the practical scale"),
}
Tally = Counter[str]  # what was left out, by reason


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def canonical(header: object) -> str | None:
    """Our name for a column, whatever its case, punctuation and units."""
    words = re.findall(r"[a-z0-9]+", re.split(r"[(\[]", str(header).lower())[0])
    for end in range(len(words), 0, -1):
        if "".join(words[:end]) in _NAMES and _UNIT_SUFFIX.fullmatch("".join(words[end:])):
            return _NAMES["".join(words[:end])]
    return None


def check_unit(source: str, header: str, unit: str) -> None:
    pattern, wanted = _OTHER_UNITS.get(canonical(header) or "", (None, ""))
    if pattern and re.fullmatch(pattern, _letters(unit)):
        raise InputError(f"{source}: column {header!r} is in {unit}; convert it to {wanted}")


def match_columns(headers: Iterable, required: Iterable[str], source: str) -> dict[str, Any]:
    """Our name to the table's own, for each column that we know."""
    headers, found = list(headers), {}
    for name in SPELLINGS:
        matches = [header for header in headers if canonical(header) == name]
        if len(matches) > 1:
            raise InputError(f"{source}: columns {matches[0]!r} and {matches[1]!r} both give {name}; remove one")
        if matches:
            found[name] = matches[0]
            for unit in re.findall(r"[(\[](.*?)[)\]]", str(matches[0])):
                check_unit(source, str(matches[0]), unit)
    for name in required:
        if name not in found:
            raise InputError(
                f"{source}: there is no {name} column among {', '.join(map(str, headers[:20]))[:300]}; add one named "
                + " or ".join(SPELLINGS[name].split()[:2])
            )
    return found


def as_columns(table: Any, source: str) -> Mapping[Any, np.ndarray]:
    """A DataFrame, Dataset or mapping as flat arrays of one length."""
    if isinstance(table, pd.DataFrame):
        if any(canonical(name) and name not in table.columns for name in table.index.names):
            table = table.reset_index()
        match_columns(table.columns, (), source)
        return {name: column.to_numpy() for name, column in table.items()}
    if not isinstance(table, Mapping):
        raise InputError(f"{source}: expected a path, DataFrame, Dataset or dict, not {type(table).__name__}")
    if hasattr(table, "data_vars"):
        import xarray as xr

        names = [name for name in table.variables if canonical(name)]  # type: ignore[attr-defined]
        arrays = xr.broadcast(*(table[name] for name in names))
        return {name: array.to_numpy().ravel() for name, array in zip(names, arrays)}
    try:
        known = {name: np.asarray(column) for name, column in table.items() if canonical(name)}
        return {name: column.ravel() for name, column in zip(known, np.broadcast_arrays(*known.values()))}
    except ValueError:
        raise InputError(f"{source}: the columns differ in length") from None


def _parse(columns: Mapping[Any, np.ndarray], cells: Cells, required: tuple[str, ...], measured: bool) -> Points:
    names = match_columns(columns, required, cells.source)
    variables = tuple(name for name in VARIABLES if name in names and measured)
    if measured and not variables:
        match_columns(columns, VARIABLES, cells.source)
    required += variables
    numbers = {}
    for name in sorted(required, key="pressure".__eq__):  # The others show what a comma in a pressure means.
        numbers[name] = cells.numbers(name, columns[names[name]])
        low, high, remedy = _RANGES[name]
        if len(wrong := np.flatnonzero((numbers[name] < low) | (numbers[name] > high))):
            raise cells.refuse(wrong[0], name, numbers[name][wrong[0]], remedy)
    time = None
    if "time" in names or "date" in names:
        column = columns[header := names.get("time", names.get("date"))]
        if "time" in names and "date" in names and re.match(r"\s*\d\d?:\d\d", str(column[0])):
            column = np.array([f"{str(d).split('T')[0]} {t}" for d, t in zip(columns[names["date"]], column)], object)
        time = cells.times(column, julian=_letters(str(header)).startswith("juld"))
    points = Points.at(numbers["latitude"] + 0.0, numbers["longitude"] + 0.0, numbers.get("pressure", 0.0))
    if variables:
        points = points.with_values(as_pairs(np.column_stack([numbers[v] for v in variables]), variables), variables)
    return replace(
        points,
        time=None if time is None or np.isnat(time).all() else time,
        profile=cells.labels(columns[names["profile"]]) if "profile" in names else None,  # type: ignore[arg-type]
        float_id=cells.labels(columns[names["float_id"]]) if "float_id" in names else None,
        names=cells.names,
    )


def _labelled(points: Points) -> Points:
    """Without a profile column, position and time make the label."""
    if points.profile is not None:
        return points
    place = [points.latitude, sphere.wrap_longitude(points.longitude), *([] if points.time is None else [points.time])]
    return replace(points, profile=(scramble(*place) >> np.uint64(15)).astype(np.int64))


def _unplaced(points: Points) -> np.ndarray:
    missing = np.isnan(points.latitude + points.longitude + points.pressure)
    return missing if points.time is None else missing | np.isnat(points.time)


def usable_rows(points: Points, tally: Tally) -> np.ndarray:
    """Which rows can be used. The others are counted under the first reason that applies."""
    keep = np.ones(len(points), bool)
    for reason, wrong in (
        ("no position, pressure or time", _unplaced(points)),
        ("pressure below 0 dbar", points.pressure < 0),
        ("deeper than 2000 dbar", points.pressure > MAX_PRESSURE),
        ("neither temperature nor salinity", np.isnan(points.values[:, 0]) & np.isnan(points.values[:, 1])),
    ):
        tally[reason] += int((keep & wrong).sum())
        keep &= ~wrong
    return keep


def observations_from(columns: Mapping[Any, np.ndarray], cells: Cells, tally: Tally) -> Points:
    points = _labelled(_parse(columns, cells, COORDINATES, measured=True))
    keep = usable_rows(points, tally)
    points = replace(points, longitude=sphere.wrap_longitude(points.longitude))
    return points if keep.all() else points[keep]


def targets_from(table: Any, source: str | Cells = "targets", columns: bool = False) -> Points:
    """Every row is kept, in its order, so a row that cannot be used is an error."""
    if isinstance(table, Points):
        return table
    cells = Cells(source) if isinstance(source, str) else source
    points = _labelled(
        _parse(as_columns(table, cells.source), cells, COORDINATES[: 2 if columns else 3], measured=False)
    )
    if not len(points):
        raise InputError(f"{cells.source}: there are no rows; give at least one point")
    if len(wrong := np.flatnonzero(_unplaced(points))):
        raise cells.refuse(wrong[0], "a coordinate or the time", "missing", "fill it in or remove the row")
    if len(wrong := np.flatnonzero((points.pressure < 0) | (points.pressure > MAX_PRESSURE))):
        raise cells.refuse(wrong[0], "pressure", points.pressure[wrong[0]], "the models hold from 0 to 2000 dbar")
    return points
