"""Plain tables to `Points`: those without Argo's flags and modes."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.points import Points, as_pairs, scramble
from gpuargo.readers.arrays import in_memory
from gpuargo.readers.headers import COORDINATES, RawTable, letters, match_columns
from gpuargo.readers.parsing import CellParser
from gpuargo.readers.rejections import rejections
from gpuargo.readers.rules import Tally
from gpuargo.readers.synonyms import resolved
from gpuargo.readers.values import is_code, warn_of_codes
from gpuargo.variables import DEPTH_RANGE, MAX_PRESSURE, VARIABLES

_RANGES = {
    "latitude": (-90, 90, "it should lie between -90 and 90; check that latitude and longitude are not swapped"),
    "longitude": (-360, 360, "give degrees east, from -180 to 180 or from 0 to 360"),
    "pressure": (-10, 12_000, "give it in dbar, positive downward"),
    "temperature": (-1e6, 1e6, "give it in °C"),
    "salinity": (-1e6, 1e6, "give it on the practical scale"),
}
# A header like these, among those that were not read, may be what the table seems to lack.
_LOOKS_LIKE = {"temperature": "te?mp|theta", "salinity": "sal", "time": "time|date|year|juld"}
KELVIN_ABOVE = 200.0


def warn_of_unread(headers: list, lacking: list[str], cells: CellParser) -> None:
    for name in lacking:
        alike = [str(header) for header in headers if re.search(_LOOKS_LIKE[name], str(header), re.I)]
        if alike:
            cells.warn(
                f"{', '.join(alike[:5])} is not understood, so there is no {name}; rename the column that gives it"
            )


def refuse_kelvin(temperature: np.ndarray, cells: CellParser) -> None:
    present = temperature[~np.isnan(temperature)]
    present = present[~is_code(present)] if (present > KELVIN_ABOVE).any() else present
    if len(present) and (present > KELVIN_ABOVE).mean() > 0.9:
        raise InputError(f"{cells.source}: temperature is about {np.median(present):.0f}, as if in kelvin (K); give °C")


def times_of(columns: Mapping[Any, np.ndarray], names: dict[str, Any], cells: CellParser) -> np.ndarray | None:
    """From a time, a date, or a date and a time of day."""
    header = names.get("time", names.get("date"))
    if header is None:
        return None
    column = columns[header].ravel()
    if "time" in names and "date" in names and len(column) and re.match(r"\s*\d\d?:\d\d", str(column[0])):
        dates = columns[names["date"]].ravel()
        column = np.array([f"{str(date).split('T')[0]} {clock}" for date, clock in zip(dates, column)], object)
    return cells.times(column, julian=letters(str(header)).startswith("juld"))


def _parse(table: RawTable, cells: CellParser, required: tuple[str, ...], measured: bool) -> Points:
    names = match_columns(table.headers, required, cells.source)
    variables = tuple(name for name in VARIABLES if name in names and measured)
    if measured and not variables:
        match_columns(table.headers, VARIABLES, cells.source)
    lacking = [name for name in VARIABLES if measured and name not in names]
    warn_of_unread(table.headers, lacking + ["time"] * names.keys().isdisjoint(("time", "date")), cells)
    columns = table.flat()
    required += variables
    numbers = {}
    for name in sorted(required, key="pressure".__eq__):  # The others show what a comma in a pressure means.
        numbers[name] = cells.numbers(name, columns[names[name]])
        low, high, remedy = _RANGES[name]
        outside = np.flatnonzero((numbers[name] < low) | (numbers[name] > high))
        if len(wrong := outside[~is_code(numbers[name][outside])]):
            raise cells.refuse(wrong[0], name, numbers[name][wrong[0]], remedy)
        if len(outside):
            warn_of_codes(name, numbers[name][outside], cells)
            numbers[name][outside] = np.nan
    if "temperature" in numbers:
        refuse_kelvin(numbers["temperature"], cells)
    time = times_of(columns, names, cells)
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


def observations_from(table: RawTable, cells: CellParser, tally: Tally) -> tuple[Points, np.ndarray]:
    """The rows that can be used, and the `rejections` of the others. Each is counted under its first reason."""
    points = _labelled(_parse(table, cells, COORDINATES, measured=True))
    failures = {
        "no position, pressure or time": _unplaced(points),
        "pressure below 0 dbar": points.pressure < 0,
        f"deeper than {MAX_PRESSURE:g} dbar": points.pressure > MAX_PRESSURE,
        "neither temperature nor salinity": np.isnan(points.values[:, 0]) & np.isnan(points.values[:, 1]),
    }
    keep = np.ones(len(points), bool)
    for reason, wrong in failures.items():
        tally[reason] += int((keep & wrong).sum())
        keep &= ~wrong
    points = replace(points, longitude=sphere.wrap_longitude(points.longitude))
    return points if keep.all() else points[keep], rejections(points, failures)


def targets_from(table: Any, source: str | CellParser = "targets", columns: bool = False) -> Points:
    """Every row is kept, in its order, so a row that cannot be used is an error."""
    if isinstance(table, Points):
        return table
    cells = CellParser(source) if isinstance(source, str) else source
    table = resolved(in_memory(table, cells.source), cells)
    points = _labelled(_parse(table, cells, COORDINATES[: 2 if columns else 3], measured=False))
    if not len(points):
        raise InputError(f"{cells.source}: there are no rows; give at least one point")
    if len(wrong := np.flatnonzero(_unplaced(points))):
        raise cells.refuse(wrong[0], "a coordinate or the time", "missing", "fill it in or remove the row")
    if len(wrong := np.flatnonzero((points.pressure < 0) | (points.pressure > MAX_PRESSURE))):
        raise cells.refuse(wrong[0], "pressure", points.pressure[wrong[0]], f"the models hold from {DEPTH_RANGE}")
    return points
