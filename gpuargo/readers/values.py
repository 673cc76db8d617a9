"""Numbers that are no measurements: codes for missing data, and values that no sea has."""

from dataclasses import replace

import numpy as np

from gpuargo.points import Points
from gpuargo.readers.parsing import CellParser
from gpuargo.readers.rules import Tally
from gpuargo.variables import VARIABLE, MeasuredVariable

_NINES = (99, 99.9, 99.99, 99.999, 99.9999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999.9, 9_999_999)
CODES = (*_NINES, *(-nines for nines in _NINES), -100, -888, -1000, -8888, 32767, -32767, -32768, 1e10, -1e10, 1e20)
SMALL_CODES = (-9, -9.9, -9.99, -9.999, -9.9999)  # A residual could be one of these.
SEA_BIRD_CODE = -9.99e-29


def _is_among(values: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    """To single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(codes, np.float32))


def is_code(values: np.ndarray) -> np.ndarray:
    return _is_among(values, (*CODES, SEA_BIRD_CODE))


def _examples(values: np.ndarray) -> str:
    unique = np.unique(values)
    return ", ".join(f"{value:g}" for value in unique[:3]) + (" and others" if len(unique) > 3 else "")


def warn_of_codes(name: str, codes: np.ndarray, cells: CellParser) -> None:
    cells.warn(f"a {name} of {_examples(codes)} is taken as a code for a missing value", about=f"codes of {name}")


def _codes(values: np.ndarray, variable: MeasuredVariable) -> np.ndarray:
    lowest, highest = variable.possible
    codes = np.zeros(len(values), bool)
    odd = np.flatnonzero((values < lowest) | (values > highest) | (np.abs(values) < 1e-28))
    codes[odd] = is_code(values[odd])
    others = values[odd[~codes[odd]]]
    for code in np.unique(values[codes]):
        if np.isclose(others, code, rtol=0.01, atol=0).sum() > 10:  # It is one of many such numbers.
            codes[values == code] = False
    small = odd[_is_among(values[odd], SMALL_CODES)]
    if np.count_nonzero(values[~codes] < -5) == len(small):  # Nothing else comes near them.
        codes[small] = True
    return codes


def _impossible(values: np.ndarray, variable: MeasuredVariable, are_measured: bool, cells: CellParser) -> np.ndarray:
    """Which values to leave out. Where they may be residuals, or in another unit, there is only a warning."""
    lowest, highest = variable.possible
    outside = (values < (lowest if are_measured else -highest)) | (values > highest)
    if variable.name == "salinity" and (values == 0).any() and np.nanmedian(values) > 20:
        outside |= values == 0  # from a cell that was out of the water, or for a missing value
    if not outside.any():
        return outside
    is_rare = are_measured and outside.sum() < np.count_nonzero(~np.isnan(values)) / 2
    outcome = "it is left out as missing" if is_rare else "it is kept, so check the column and its unit"
    cells.warn(
        f"no sea has a {variable.name} of {_examples(values[outside])}; {outcome}", about=f"{variable.name}: {outcome}"
    )
    return outside & is_rare


def _look_measured(values: np.ndarray) -> bool:
    """As against residuals, which lie about zero."""
    sample = values[:: max(1, len(values) // 1000)]
    columns = [(column[~np.isnan(column)], variable) for column, variable in zip(sample.T, VARIABLE.values())]
    return any(len(column) and np.median(column) > variable.measured_above for column, variable in columns)


def possible(points: Points, are_measured: bool, cells: CellParser, tally: Tally) -> Points:
    """With NaN for what cannot be a measurement. `are_measured` says that the source cannot hold residuals."""
    values = points.values.copy()
    for column, variable in zip(values.T, VARIABLE.values()):
        codes = _codes(column, variable)
        if codes.any():
            warn_of_codes(variable.name, column[codes], cells)
            tally[f"{variable.name} is a code for a missing value"] += int(codes.sum())
            column[codes] = np.nan
    are_measured = are_measured or _look_measured(values)
    for column, variable in zip(values.T, VARIABLE.values()):
        impossible = _impossible(column, variable, are_measured, cells)
        tally[f"{variable.name} that no sea has"] += int(impossible.sum())
        column[impossible] = np.nan
    return replace(points, values=values)
