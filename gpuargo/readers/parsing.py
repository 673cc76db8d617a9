"""The cells of a table as numbers, times and labels. Whatever could be read in two ways is refused."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gpuargo.errors import InputError, log
from gpuargo.points import EPOCH, NO_FLOAT

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none", "nd", "-", "--", "–", "—", "?", "."}
FILLS = (-999.0, -999.9, -999.99, -999.999, -9999.0, -99999.0, 9999.0, 99999.0, 999999.0)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TWO_MARKS = re.compile(r"[+-]?\d{1,3}(,\d{3})+\.\d*|[+-]?\d{1,3}(\.\d{3})+,\d*")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{2,4})(.*)")
_NAMED_MONTH = re.compile(r"(?=.*[a-zA-Z]{3})(?=.*\b\d{4}\b)(?=.*\b\d{1,2}(st|nd|rd|th)?\b)")
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d|\d\d? [A-Za-z]{3}")
ARGO_FILL = 99_999
LAST_JULIAN_DAY = 50_000  # in 2086
EARLIEST = np.datetime64("1800-01-01")
LATEST = np.datetime64("2200-01-01")


def cell_text(cell: object) -> str:
    """Also of bytes, and of bytes as pandas writes them to CSV: b'1'."""
    text = cell.decode("latin-1") if isinstance(cell, bytes) else "" if cell is None else str(cell)
    if text.startswith("b'") and text.endswith("'"):
        text = text[2:-1]
    return text.strip(" \t\r\n\0\u00a0")


@dataclass
class CellParser:
    """Converts the columns of one source, and remembers its habits from one piece of it to the next."""

    source: str
    where: Callable[[int], str] = lambda row: f"row {row + 1}"
    decimal_comma: bool = False
    day_first: bool | None = None
    names: dict[int, str] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)
    total_pressure: bool = False  # whether its pressures include the air's
    good_flags: dict[object, int] = field(default_factory=dict)  # the usual flag of each column that names no scheme

    def warn(self, message: str, about: str = "") -> None:
        """Once, however many pieces the source comes in. Of messages `about` one thing, only the first is given."""
        if (about or message) not in self.warned:
            self.warned.add(about or message)
            log.warning("%s: %s", self.source, message)

    def refuse(self, row: int, name: str, value: object, remedy: str) -> InputError:
        shown = repr(value) if isinstance(value, str) else str(value)
        return InputError(f"{self.source}, {self.where(int(row))}: {name} is {shown[:60]}; {remedy}")

    def _number(self, row: int, name: str, cell: object) -> float:
        text = cell_text(cell).lower().replace("−", "-").lstrip("'")
        if text in MISSING:
            return np.nan
        text = re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))", "", text)
        if _TWO_MARKS.fullmatch(text):
            text = text.replace("," if text.rfind(".") > text.rfind(",") else ".", "")
        elif name == "pressure" and _GROUPED.fullmatch(text) and ("," in text) != self.decimal_comma:
            raise self.refuse(row, name, cell, "that may be decimals or thousands; save without thousands separators")
        if not _NUMBER.fullmatch(text := text.replace(",", ".")):
            raise self.refuse(row, name, cell, "write a number, or leave the cell empty")
        if name != "pressure" and "," in cell_text(cell):
            self.decimal_comma = True
        return float(text)

    def numbers(self, name: str, column: np.ndarray) -> np.ndarray:
        """Float64, with NaN for the spellings of "missing" and for fill values."""
        if column.dtype.kind in "Mmcb":
            raise self.refuse(0, name, column[0], "it should be a real number")
        try:
            if column.dtype.kind not in "fiu" and (self.decimal_comma or "_" in "".join(map(str, column))):
                raise ValueError
            with np.errstate(invalid="ignore"):
                values = column.astype(float)
        except (ValueError, TypeError):
            values = np.array([self._number(row, name, cell) for row, cell in enumerate(column)], float)
        if len(large := np.flatnonzero(np.abs(values) >= 999)):
            if np.isinf(values).any():
                row = int(np.isinf(values).argmax())
                raise self.refuse(row, name, values[row], "write a finite number, or leave the cell empty")
            values[large[np.isin(values[large].round(3), FILLS) | (np.abs(values[large]) > 1e30)]] = np.nan
        return values

    def labels(self, column: np.ndarray) -> np.ndarray:
        """Whole numbers as they are, and any other text as a hash that `names` turns back."""
        if column.dtype.kind in "iu":
            return column.astype(np.int64)
        codes, unique = pd.factorize(column, use_na_sentinel=False)
        labels = []
        for text in map(cell_text, unique):
            if re.fullmatch(r"-?\d{1,18}(\.0*)?", text, re.ASCII):
                labels.append(int(text.split(".")[0]))
            elif re.fullmatch(r"[1-9]\d{0,2}([.,\s'])\d{3}\1\d{3}", text):  # a WMO number, grouped by a spreadsheet
                labels.append(int(re.sub(r"\D", "", text)))
            elif text.lower() in MISSING:
                labels.append(NO_FLOAT)
            else:
                labels.append(-2 - (int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:8]) >> 2))
                self.names[labels[-1]] = text
        return np.array(labels, np.int64)[codes]

    def _iso(self, texts: list[str], rows: np.ndarray) -> list[str]:
        """Rewrites 31/01/2016 or 01/31/2016 as 2016-01-31, once some date in the source shows which is meant."""
        matches = [_DAY_AND_MONTH.fullmatch(text) for text in texts]
        for match in matches:
            if match and self.day_first is None and max(int(match[1]), int(match[2])) > 12:
                self.day_first = int(match[1]) > 12
        for k, match in enumerate(matches):
            if match and (len(match[3]) < 4 or (self.day_first is None and int(match[1]) != int(match[2]))):
                raise self.refuse(rows[k], "time", texts[k], "that date is ambiguous; write it as YYYY-MM-DD")
            if match:
                day, month = (match[1], match[2]) if self.day_first else (match[2], match[1])
                texts[k] = f"{match[3]}-{month:0>2}-{day:0>2}{match[4]}"
        return texts

    def _parse_times(self, column: np.ndarray) -> np.ndarray:
        codes, unique = pd.factorize(column, use_na_sentinel=False)
        rows = np.unique(codes, return_index=True)[1]
        texts = [re.sub(r"^(\d{8})\.0$", r"\1", cell_text(cell)) for cell in unique]
        absent = {*MISSING, *(f"{fill:g}" for fill in FILLS)}
        texts = self._iso(["" if text.lower() in absent else text for text in texts], rows)
        dated = [t if re.match(r"\d{4}([-/.]\d\d?[-/.]\d|\d{4}(T|\s|$|\d{4,6}$))", t) else "" for t in texts]
        times = (
            pd.to_datetime(dated, format="ISO8601", utc=True, errors="coerce")
            .tz_convert(None)
            .to_numpy("M8[us]", copy=True)
        )
        for k in np.flatnonzero(np.isnat(times)):
            if dated[k] or _NAMED_MONTH.match(texts[k]):
                parsed = pd.to_datetime(texts[k], utc=True, errors="coerce", yearfirst=bool(dated[k]))
                swapped = (
                    dated[k]
                    and parsed is not pd.NaT
                    and parsed.month != int("0" + re.sub(r"^\d{4}\D?(\d\d?).*", r"\1", dated[k]))
                )
                times[k] = (
                    np.datetime64("NaT") if parsed is pd.NaT or swapped else parsed.tz_convert(None).to_datetime64()
                )
            if texts[k] and np.isnat(times[k]):
                raise self.refuse(rows[k], "time", unique[k], "write dates as YYYY-MM-DD or YYYY-MM-DDThh:mm:ss")
        return times[codes]

    def times(self, column: np.ndarray, julian: bool = False) -> np.ndarray:
        """UTC as datetime64[ns], NaT where missing. `julian` columns count days from 1950, as Argo's JULD does."""
        if column.dtype.kind != "M" and julian and not _holds_dates(column):
            days = self.numbers("JULD", column)
            wrong = np.flatnonzero(np.abs(days) >= LAST_JULIAN_DAY)
            if len(wrong):
                remedy = (
                    "it should count days from 1950, as Argo's does; for another origin, such as MATLAB's, write dates"
                )
                raise self.refuse(wrong[0], "JULD", days[wrong[0]], remedy)
            return from_julian(days)
        times = column if column.dtype.kind == "M" else self._parse_times(column)
        days = times.astype("M8[D]")
        if len(wrong := np.flatnonzero((days < EARLIEST) | (days > LATEST))):
            raise self.refuse(wrong[0], "time", times[wrong[0]], "dates should lie between 1800 and 2200")
        return times.astype("M8[ns]")


def _holds_dates(column: np.ndarray) -> bool:
    return column.dtype.kind not in "fiu" and any(_DATE.match(cell_text(cell)) for cell in pd.unique(column))


def from_julian(days: np.ndarray) -> np.ndarray:
    """To the nearest second, so that one time written in two ways stays one time."""
    valid = np.abs(days) < LAST_JULIAN_DAY
    seconds = np.round(np.where(valid, days, 0) * 86_400).astype("timedelta64[s]")
    return np.where(valid, EPOCH + seconds, np.datetime64("NaT", "ns"))


def without_fills(values: np.ndarray) -> np.ndarray:
    """With NaN for Argo's fill value and all that is larger, whether or not the file declares it."""
    return np.where(np.abs(values) < ARGO_FILL, values, np.nan)


def to_the_second(time: np.ndarray) -> np.ndarray:
    """So that one time written in two ways stays one time."""
    return (time + np.timedelta64(500, "ms")).astype("M8[s]").astype("M8[ns]")
