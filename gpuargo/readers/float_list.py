"""A list of floats, as a job gives it or in a file."""

import csv
import io
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from gpuargo.errors import InputError
from gpuargo.points import NO_FLOAT
from gpuargo.readers.headers import canonical
from gpuargo.readers.parsing import CellParser
from gpuargo.readers.text import decoded

MOST_BYTES = 16_000_000
SEPARATORS = ",;\t|"


@lru_cache(maxsize=4)
def _labels(names: tuple[str, ...]) -> np.ndarray:
    return CellParser("exclude_floats").labels(np.array(names, object))


def float_labels(names: Sequence[str]) -> np.ndarray:
    """The numbers that readers give to floats of these names."""
    return _labels(tuple(names))


def _is_heading(cell: str) -> bool:
    return canonical(cell) == "float_id" or cell.strip().lower() in ("float", "floats", "wmo", "platform_code")


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _names_in(lines: list[str]) -> list[str]:
    for number, line in enumerate(lines):
        for separator in SEPARATORS:
            if headings := [k for k, cell in enumerate(_cells(line, separator)) if _is_heading(cell)]:
                separator = max(SEPARATORS, key=line.count)
                rows = [_cells(row, separator) for row in lines[number + 1 :]]
                return [row[headings[0]] for row in rows if len(row) > headings[0]]
    cells = [cell for line in lines for cell in _cells(line, max(SEPARATORS, key=line.count))]
    return [word for cell in cells for word in (cell.split() if re.fullmatch(r"(\d{4,}\s+)+\d{4,}", cell) else [cell])]


def read_float_list(path: str) -> list[str]:
    """From a plain list, or from the column of floats in a table such as Argo's grey list. A # begins a comment."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES // 10**6} MB; give a list of floats, one on each line")
        text = decoded(io.BytesIO(data)).read().rstrip("\x1a")
        lines = [line for full in text.splitlines() if (line := re.sub(r"(^|\s)#.*", "", full)).strip()]
        names = _names_in([line for line in lines if not line.lower().startswith("sep=")])
    except (OSError, csv.Error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the list of floats {path} cannot be read: {reason}; give a text file, or a list") from None
    return [name for name, label in zip(names, float_labels(names)) if label != NO_FLOAT]
