"""Which column gives a quantity that a table names in a longer way, and whether its pressure includes the air's."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpuargo.errors import InputError
from gpuargo.readers.headers import (
    PARAMETERS,
    SEA_PRESSURE,
    RawTable,
    check_unit,
    field_name,
    is_depth,
    longer_spelling,
    quantity,
)
from gpuargo.readers.parsing import CellParser

AIR_DBAR = 10.1325  # one standard atmosphere
SHALLOW_M = 100  # Above it, a depth in metres is a sea pressure in dbar to within 1.
_TOTAL = r"absolute|total|\babs|abs\b|dbara\b|includ\w* (the )?(atmos|air)"


def _is_named_total(header: Any, table: RawTable) -> bool:
    description = f"{header} {table.meanings.get(header, '')}".lower().replace("_", " ")
    is_corrected = re.search(r"minus|less|subtract|equals 0", description)
    return longer_spelling(header) not in SEA_PRESSURE and bool(re.search(_TOTAL, description)) and not is_corrected


def _precedence(header: Any, table: RawTable) -> int:
    """Of several columns for one quantity, that with the lowest number serves."""
    if longer_spelling(header) in SEA_PRESSURE:
        return 0
    if quantity(header) == "pressure" and _is_named_total(header, table):
        return 3
    return 2 if longer_spelling(header) else 1


def _chosen(table: RawTable, name: str, source: str) -> RawTable:
    """With the best of the columns that give `name` under a header that every reader knows."""
    headers = [header for header in table.columns if quantity(header) == name]
    if not any(map(longer_spelling, headers)):
        return table
    best = min(_precedence(header, table) for header in headers)
    serving = [header for header in headers if _precedence(header, table) == best]
    columns = {header: column for header, column in table.columns.items() if header not in headers or header in serving}
    if longer_spelling(serving[0]):
        if len(serving) > 1:
            raise InputError(f"{source}: columns {serving[0]!r} and {serving[1]!r} both give {name}; remove one")
        check_unit(source, serving[0])
        columns[name] = columns.pop(serving[0])
        return replace(table, columns=columns, meanings=table.meanings | {name: _description(serving[0], table)})
    return replace(table, columns=columns)


def _description(header: Any, table: RawTable) -> str:
    return "" if longer_spelling(header) in SEA_PRESSURE else f"{header} {table.meanings.get(header, '')}"


def _lies_an_atmosphere_below(pressure: np.ndarray, depth: np.ndarray) -> bool:
    pressure, depth = (
        pd.to_numeric(np.char.replace(column.astype(str), ",", ".").ravel(), errors="coerce")
        for column in np.broadcast_arrays(pressure, depth)
    )
    shallow = (np.abs(depth) < SHALLOW_M) & ~np.isnan(pressure)
    excess = pressure[shallow] - np.abs(depth[shallow])
    return len(np.unique(depth[shallow])) >= 3 and bool(np.mean(np.abs(excess - AIR_DBAR) < 1.5) > 0.9)


def _as_sea_pressure(table: RawTable, cells: CellParser) -> RawTable:
    headers = [header for header in table.columns if quantity(header) == "pressure"]
    if len(headers) != 1 or field_name(headers[0]).endswith("_ADJUSTED"):
        return table
    pressure = table.columns[headers[0]]
    depths = [column[:2000] for header, column in table.columns.items() if is_depth(header)]
    cells.total_pressure |= _is_named_total(headers[0], table)
    cells.total_pressure |= any(_lies_an_atmosphere_below(pressure[:2000], depth) for depth in depths)
    if not cells.total_pressure:
        return table
    cells.warn(f"its pressure is a total pressure, so the atmosphere's {AIR_DBAR} dbar is taken off")
    numbers = cells.numbers("pressure", pressure.ravel()).reshape(pressure.shape)
    sea_pressure = np.where(numbers < 0, numbers, np.round(numbers - AIR_DBAR, 6))  # Codes for missing values stay.
    return replace(table, columns=table.columns | {headers[0]: sea_pressure})


def resolved(table: RawTable, cells: CellParser) -> RawTable:
    """The table with one column for each quantity, and with sea pressures."""
    for name in PARAMETERS.values():
        table = _chosen(table, name, cells.source)
    table = _as_sea_pressure(table, cells)
    return replace(table, columns={header: column for header, column in table.columns.items() if not is_depth(header)})
