"""Columns of quality flags in a table, in whichever scheme their headers, their attributes or their values show."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpuargo.errors import InputError
from gpuargo.readers.headers import ARGO_FIELDS, RawTable, field_name, flagged_by, is_flag, letters, quantity
from gpuargo.readers.parsing import MISSING, CellParser, cell_text
from gpuargo.readers.rules import Rules, Tally
from gpuargo.variables import VARIABLES


@dataclass(frozen=True)
class Scheme:
    name: str
    signs: str  # a pattern for the letters of a header, or of its attributes
    good: tuple[int, ...]
    best: tuple[int, ...]  # which the research rules keep


ARGO = Scheme("Argo's", "argo|igoss|flagi$|seadatanet|sdn|oceansites|gtspp|probablygood", (1, 2), (1,))
WOCE = Scheme("WOCE's", "woce|flagw$|notcalibrated|acceptablemeasurement", (2,), (2,))
QARTOD = Scheme("QARTOD's", "qartod|qcagg|notevaluated", (1, 2), (1,))
WOD = Scheme("the World Ocean Database's", "wod|rangeout", (0,), (0,))
ODV = Scheme("ODV's", "odv", (0, 1), (0,))
SCHEMES = (WOCE, QARTOD, WOD, ODV, ARGO)
CHANGED, ESTIMATED = 5, 8  # Argo's, which pass for a position or a time
_WORDS = {"good|ok|pass(ed)?|probablygood": 1, "bad|fail(ed)?|suspect|questionable|probablybad|missing": 4}
_ABOUT_OURS = r"(QV|QF).*_OF_(PRES|TEMP|PSAL).*|QC|QC_FLAG|FLAG|QUALITY"


def _number(cell: object, header: Any, source: str) -> float:
    """NaN for an empty cell."""
    text = cell_text(cell).lower()
    if text in MISSING or re.fullmatch(r"-\d+(\.0*)?|(99+|255)(\.0*)?", text):
        return np.nan
    if re.fullmatch(r"\d([.,]0*)?", text):
        return float(text[0])
    if re.fullmatch(r"(4[89]|5[0-7])(\.0*)?", text):  # SeaDataNet's netCDF holds the digits' character codes.
        return float(text) - ord("0")
    for pattern, number in _WORDS.items():
        if re.fullmatch(pattern, letters(text)):
            return number
    raise InputError(
        f"{source}: column {header!r} holds the flag {text[:20]!r}, which is in none of the schemes of Argo, WOCE, "
        "QARTOD, ODV and the World Ocean Database; empty the bad values' cells, and remove that column"
    )


def _numbers(column: np.ndarray, header: Any, source: str) -> np.ndarray:
    column = column.astype(int) if column.dtype == bool else column
    codes, unique = pd.factorize(column.ravel(), use_na_sentinel=False)
    return np.array([_number(cell, header, source) for cell in unique])[codes].reshape(column.shape)


def _scheme(header: Any, flags: np.ndarray, table: RawTable, cells: CellParser) -> Scheme:
    for text in (str(header), table.meanings.get(header, "")):
        for scheme in SCHEMES:
            if re.search(scheme.signs, letters(text)):
                return scheme
    # In every scheme 0, 1 or 2 is the good flag, and most values are good.
    if header not in cells.good_flags and (flags <= 2).any():
        cells.good_flags[header] = int(np.bincount(flags[flags <= 2].astype(int)).argmax())
    usual = cells.good_flags.get(header, 1)
    good = (0,) if usual == 0 else (1, 2)
    if not np.isin(flags[~np.isnan(flags)], usual).all():
        cells.warn(
            f"{header} does not name its scheme, so {' and '.join(map(str, good))} count as good; if that is wrong, "
            "end its header in argoqc, woceqc, qartod, odv_flag or wod_flag"
        )
    return Scheme("an unnamed", "", good, (usual,))


def _passes(name: str, flags: np.ndarray, scheme: Scheme, rules: Rules) -> np.ndarray:
    """A value without a flag passes."""
    if name in (*VARIABLES, "pressure"):
        good = scheme.best if rules.research else scheme.good
    elif 0 in scheme.good:
        good = scheme.good
    elif name in ("time", "date") or rules.estimated_positions:
        good = (*scheme.good, CHANGED, ESTIMATED)
    else:
        good = (*scheme.good, CHANGED)
    return np.isnan(flags) | np.isin(flags, good)


def _emptied(column: np.ndarray, bad: np.ndarray) -> np.ndarray:
    return np.where(bad, np.nan, column if column.dtype.kind in "fiu" else column.astype(object))


def _warn_of_unused(table: RawTable, unused: list, is_argo: bool, cells: CellParser) -> None:
    if is_argo:  # The flags of other parameters, and summaries of those that were applied, do not matter.
        unused = [header for header in table.others if re.fullmatch(_ABOUT_OURS, field_name(header))]
    else:
        unused += [header for header in table.headers if field_name(header).endswith("_ADJUSTED")]
    if unused:
        cells.warn(
            f"{', '.join(map(str, unused[:6]))} is not applied; a flag must name its quantity, as temperature_qc does, "
            "and adjusted values need a PLATFORM_NUMBER and a time"
        )


def applied(table: RawTable, is_argo: bool, cells: CellParser, rules: Rules, tally: Tally) -> RawTable:
    """The table without its flagged values. Argo's own flags are left for Argo's rules, where those will be applied."""
    headers = [header for header in table.columns if flagged_by(header)]
    headers = [header for header in headers if not (is_argo and field_name(header) in ARGO_FIELDS)]
    columns = {header: column for header, column in table.columns.items() if header not in headers}
    for header in headers:
        name = str(flagged_by(header))
        flags = _numbers(table.columns[header], header, cells.source)
        scheme = _scheme(header, flags, table, cells)
        bad = ~_passes(name, flags, scheme, rules)
        emptied = name if name in (*VARIABLES, "pressure") else "latitude"  # A row without a place is left out.
        for other in [other for other in columns if quantity(other) == emptied and bad.any()]:
            columns[other] = _emptied(columns[other], bad)
        if bad.any():
            tally[f"flagged by {header}, in {scheme.name} scheme"] += int(bad.sum())
    _warn_of_unused(table, [h for h in table.headers if is_flag(h) and h not in headers], is_argo, cells)
    has_flags = is_argo or headers or any(map(is_flag, table.headers))
    if not has_flags and (rules.research or "CYCLE_NUMBER" in map(field_name, table.columns)):
        cells.warn(f"there are no quality flags, so the {rules.qc} rules cannot be applied")
    return replace(table, columns=columns)
