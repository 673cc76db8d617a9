"""Points as Datasets, and Datasets as files."""

import csv
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuargo.errors import InputError
from gpuargo.folder import replacing
from gpuargo.points import Points, slots
from gpuargo.seawater.layers import QUANTITIES, quantities_of
from gpuargo.variables import CF_UNITS

TABLE_SUFFIXES = (".csv", ".parquet", ".nc")


def labels_of(codes: np.ndarray, names: dict[int, str]) -> np.ndarray:
    unique, inverse = np.unique(codes, return_inverse=True) if names else (codes[:0], codes)
    if not any(code in names for code in unique.tolist()):
        return codes
    return np.array([names.get(code, str(code)) for code in unique.tolist()])[inverse]


def to_dataset(points: Points, **pairs: np.ndarray) -> xr.Dataset:
    """`pairs` are further (n, 2) arrays: `sd` becomes `temperature_sd` and `salinity_sd`."""
    columns = {"latitude": points.latitude, "longitude": points.longitude, "pressure": points.pressure}
    for suffix, values in {"": points.values, **{f"_{name}": pair for name, pair in pairs.items()}}.items():
        for name, slot in zip(points.variables, slots(points.variables)):
            columns[name + suffix] = np.ascontiguousarray(values[:, slot])
    columns["profile"] = labels_of(points.profile, points.names)
    if points.time is not None:
        columns["time"] = points.time
    if points.float_id is not None:
        columns["float_id"] = labels_of(points.float_id, points.names)
    units = {name: CF_UNITS.get(name.split("_")[0]) for name in columns}
    return xr.Dataset(
        {name: ("point", c, {"units": units[name]} if units[name] else {}) for name, c in columns.items()}
    )


def spreadsheet_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value


def csv_text(frame: pd.DataFrame) -> str:
    safe = frame.apply(lambda c: c if c.dtype.kind in "fiubM" else c.map(spreadsheet_text))
    return safe.rename(columns=spreadsheet_text).to_csv(index=False, quoting=csv.QUOTE_MINIMAL, lineterminator="\n")


def check_table_name(path: Path, inputs: Sequence[str] = ()) -> None:
    if any(path.resolve() == Path(given).resolve() for given in inputs):
        raise InputError(f"{path} is also an input; choose another name for the output")
    if path.suffix not in TABLE_SUFFIXES:
        raise InputError(f"{path}: the output's name should end in {', '.join(TABLE_SUFFIXES)}")


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    with replacing(path) as partial:
        if path.suffix == ".parquet":
            frame.to_parquet(partial, index=False)
        else:
            partial.write_text(csv_text(frame), "utf-8")


def _as_netcdf_allows(dataset: xr.Dataset) -> xr.Dataset:
    """Users' columns may hold any objects, under any names."""
    mixed = {name: array.fillna("").astype(str) for name, array in dataset.data_vars.items() if array.dtype == object}
    return dataset.assign(mixed).rename({name: re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", str(name)) for name in dataset})


def as_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """With members, each has its own rows."""
    if "member" not in dataset.dims:
        return dataset.to_dataframe()
    return dataset.to_dataframe(sorted(dataset.dims, key=("point", "layer", "member").index)).reset_index("member")


def write_table(dataset: xr.Dataset, path: Path) -> None:
    check_table_name(path)
    if path.suffix != ".nc":
        write_frame(as_frame(dataset), path)
        return
    with replacing(path) as partial:
        _as_netcdf_allows(dataset).to_netcdf(partial, engine="netcdf4")


def write_points(points: Points, path: Path) -> None:
    write_table(to_dataset(points), path)


def strict_json(value: Any) -> str:
    """JSON with null for NaN, which the standard does not have."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=2)


def layers_dataset(
    heads: Points, layers: Sequence[tuple], variables: Sequence[str], **arrays: np.ndarray
) -> xr.Dataset:
    """`arrays` are (places, layers, QUANTITIES), keyed by the suffix of their variables' names."""
    places = to_dataset(heads).drop_vars([*heads.variables, "pressure", "profile"])
    units = CF_UNITS | {"heat_content": "GJ m-2"}
    for suffix, array in arrays.items():
        for name in quantities_of(variables):
            places[name + suffix] = ("point", "layer"), array[..., QUANTITIES.index(name)], {"units": units[name]}
    top, bottom = np.array(layers, float).T
    return places.assign_coords(top=("layer", top, {"units": "dbar"}), bottom=("layer", bottom, {"units": "dbar"}))


def with_member_columns(dataset: xr.Dataset, members: np.ndarray) -> xr.Dataset:
    """`members` has the quantities and then the members on its last two axes."""
    for slot, name in enumerate(QUANTITIES):
        if name in dataset:
            dataset[f"{name}_members"] = (*dataset[name].dims, "member"), members[..., slot, :], dataset[name].attrs
    return dataset.assign_coords(member=np.arange(members.shape[-1], dtype=np.int32))
