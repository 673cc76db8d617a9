"""The columns that targets have beside their coordinates, which a prediction keeps."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpuargo.errors import InputError, log
from gpuargo.readers import netcdf
from gpuargo.readers.arrays import Arrays, decoded, of_dataset, strings
from gpuargo.readers.files import tables
from gpuargo.readers.headers import RawTable, canonical
from gpuargo.readers.parsing import CellParser
from gpuargo.store.sources import as_paths, members_of
from gpuargo.variables import VARIABLES

Columns = dict[str, np.ndarray]


def _typed(cells: np.ndarray) -> np.ndarray:
    """Text as numbers, if that loses nothing: a code such as 007 stays text."""
    if not any(re.match(r"\s*[+-]?0\d", cell) for cell in cells):
        with suppress(ValueError):
            return np.asarray(pd.to_numeric(cells))
    return cells


def _along_targets(arrays: Arrays) -> Columns:
    """Where the targets lie along one dimension."""
    dimensions = {v.dims for name, v in arrays.variables.items() if canonical(name) in ("latitude", "pressure")} - {()}
    columns = {}
    for name, variable in arrays.variables.items():
        data = variable.data
        with suppress(ValueError, OverflowError, TypeError):  # Then it is kept as it is stored.
            data = decoded(variable)
        spelt = data.dtype == "S1" and data.ndim == 2
        if {variable.dims[:1]} == dimensions and data.ndim == 1 + spelt and data.dtype.kind != "V":
            data = np.ascontiguousarray(data).view(f"S{data.shape[1]}")[:, 0] if spelt else data
            columns[name] = np.char.decode(strings(data), "utf-8", "replace") if data.dtype.kind == "S" else data
    return columns


def _of_file(path: Path, source: str) -> pd.DataFrame:
    if path.is_dir():
        return pd.DataFrame()
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return pd.read_parquet(path)
    if magic in netcdf.CLASSIC + netcdf.MODERN:
        try:
            return pd.DataFrame(_along_targets(netcdf.read_netcdf(path, magic, source, flat=True)))
        except InputError:
            log.warning("%s: its other variables cannot all be read, so none is kept", source)
            return pd.DataFrame()
    pieces = [pd.DataFrame(table.cells) for table in tables(path, CellParser(source)) if isinstance(table, RawTable)]
    text = pd.concat(pieces) if pieces else pd.DataFrame()
    return pd.DataFrame({name: _typed(column.to_numpy(object)) for name, column in text.items()})


def _every_column(source: Any) -> Mapping:
    if paths := as_paths(source):
        members = (member for path in paths for member in members_of(path, alone=True))
        source = pd.concat([pd.DataFrame(), *(_of_file(m.path, m.name) for m in members if m.path)])
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if name is not None and name not in source.columns]
        return {name: column.to_numpy() for name, column in (source.reset_index(named) if named else source).items()}
    if hasattr(source, "data_vars"):
        return _along_targets(of_dataset(source, lambda names: {name: name for name in names}))
    return source if isinstance(source, Mapping) else {}


def target_columns(source: Any, count: int) -> Columns:
    """Those that have a value for each of so many targets. Measured values go by our names."""
    columns = {}
    for header, column in _every_column(source).items():
        name = canonical(header)
        array = np.asarray(column)
        if str(header) not in ("", "point") and name in (None, *VARIABLES) and array.shape in ((), (count,)):
            columns[name or str(header)] = np.broadcast_to(array, count).copy()
    return columns
