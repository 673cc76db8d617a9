"""Arrays with named dimensions, from a file or in memory, decoded by their own metadata and brought to a `Table`."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gpuargo.errors import InputError
from gpuargo.readers import foreign
from gpuargo.readers.headers import (
    PARAMETERS,
    RawTable,
    check_meaning,
    check_unit,
    field_name,
    is_evidence,
    is_read,
    match_columns,
    quantity,
)
from gpuargo.readers.parsing import cell_text, from_julian
from gpuargo.variables import VARIABLES

MAX_ELEMENTS = 200_000_000
CF_ATTRIBUTES = ("units", "calendar", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
MEANINGS = ("standard_name", "long_name", "flag_meanings")
FILE_ATTRIBUTES = ("platform_code", "platform_type", "platform", "EXPOCODE")
OF_THE_FILE = ("DATA_TYPE", "DATE_UPDATE")
ARGO_DAYS = re.compile(r"days since 1950-01-01([ T]00:00:00)? ?(UTC|Z|\+00:00)?")
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# A part of a file: for some variables, the start and the end along their first dimension. Others on it are cut alike.
Window = dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    data: np.ndarray
    attributes: dict[str, Any] = field(default_factory=dict)
    meaning: str = ""  # what its other attributes say that it is

    def along(self, dims: list[str]) -> np.ndarray:
        """The data with exactly these dimensions, of length 1 where it has none."""
        data = self.data.transpose([self.dims.index(dim) for dim in dims if dim in self.dims])
        return np.expand_dims(data, [k for k, dim in enumerate(dims) if dim not in self.dims])


@dataclass(frozen=True)
class Arrays:
    """The variables that we read, and the names of the rest."""

    variables: dict[str, Variable]
    others: list[str]
    attributes: dict[str, str] = field(default_factory=dict)  # of the file
    lengths: dict[str, int] = field(default_factory=dict)  # of every variable in a file, along its first dimension


def meaning_of(attributes: Mapping[Any, Any]) -> str:
    return " ".join(cell_text(attributes[key]) for key in MEANINGS if key in attributes).lower()


def file_attributes(attributes: Mapping[Any, Any]) -> dict[str, str]:
    return {key: cell_text(attributes[key]) for key in FILE_ATTRIBUTES if key in attributes}


def _by_xarray(variable: Variable) -> np.ndarray:
    import xarray as xr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone = xr.Dataset({"values": (variable.dims, variable.data, variable.attributes)})
        return xr.decode_cf(alone, decode_timedelta=False)["values"].to_numpy()


def decoded(variable: Variable) -> np.ndarray:
    """Fill values as NaN, packing undone, and times as dates. The GDAC's own encodings take a short cut."""
    attributes = variable.attributes
    if variable.data.dtype.kind not in "fiu" or not attributes:
        return variable.data
    units = str(attributes.get("units", ""))
    argo_days = ARGO_DAYS.fullmatch(units) and attributes.get("calendar", "standard") in REAL_CALENDARS
    if set(attributes) - {"units", "calendar", "_FillValue"} or (" since " in units and not argo_days):
        return _by_xarray(variable)
    missing = variable.data == attributes.get("_FillValue", np.nan)
    data = np.where(missing, np.nan, variable.data) if missing.any() else variable.data
    return from_julian(data.astype(float)) if argo_days else data


def _as_strings(variable: Variable, real_dims: set[str]) -> Variable:
    """Characters joined along the dimension that only text has."""
    spelling = [dim for dim in variable.dims if dim not in real_dims]
    if variable.data.dtype != "S1" or not spelling:
        return variable
    if len(spelling) > 1 and variable.data.shape[-1] == 1:  # xarray has saved each character as a text.
        return _as_strings(replace(variable, dims=variable.dims[:-1], data=variable.data[..., 0]), real_dims)
    kept = [dim for dim in variable.dims if dim != spelling[-1]]
    characters = np.ascontiguousarray(variable.along([*kept, spelling[-1]]))
    return Variable(tuple(kept), characters.view(f"S{characters.shape[-1]}")[..., 0], meaning=variable.meaning)


def strings(array: np.ndarray) -> np.ndarray:
    """Stripped bytes, whether they came as bytes, as text or as numbers. What is missing is empty."""
    if array.dtype.kind == "S":
        return np.strings.strip(array)
    codes, unique = pd.factorize(array.ravel())
    return np.array([*(cell_text(cell).encode() for cell in unique), b""], "S")[codes].reshape(array.shape)


def _parameter_modes(variables: dict[str, Variable], source: str) -> dict[str, Variable]:
    """A synthetic file's modes, which stand in the order of STATION_PARAMETERS, as a variable for each parameter."""
    modes = variables["PARAMETER_DATA_MODE"]
    names = variables.get("STATION_PARAMETERS")
    if names is None or "N_PARAM" not in modes.dims or "N_PARAM" not in names.dims:
        raise InputError(f"{source}: PARAMETER_DATA_MODE needs STATION_PARAMETERS, and both need N_PARAM whole")
    dims = [dim for dim in dict.fromkeys(names.dims + modes.dims) if dim != "N_PARAM"]
    listed = strings(names.along([*dims, "N_PARAM"]))
    codes = strings(modes.along([*dims, "N_PARAM"])).astype("S1").view(np.uint8)
    each = {name: np.where(listed == name.encode(), codes, 0).max(-1).view("S1") for name in PARAMETERS}
    return {f"{name}_DATA_MODE": Variable(tuple(dims), mode) for name, mode in each.items()}


def _prepared(arrays: Arrays, source: str) -> dict[str, Variable]:
    numeric = [variable for variable in arrays.variables.values() if variable.data.dtype != "S1"]
    real_dims = {dim for variable in numeric for dim in variable.dims} | {"N_PARAM"}
    variables = {}
    for name, variable in arrays.variables.items():
        try:
            variables[name] = _as_strings(Variable(variable.dims, decoded(variable), {}, variable.meaning), real_dims)
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(f"{source}: {name} cannot be decoded by its attributes ({str(error)[:150]})") from None
        if variables[name].data.dtype.kind in "fiu":
            check_unit(source, name, str(variable.attributes.get("units", "")))
            check_meaning(source, name, quantity(name), variable.meaning)
    for name in set(OF_THE_FILE) & set(variables):
        texts = strings(variables[name].data).ravel()
        variables[name] = Variable((), np.array(max(texts, default=b"")))
    if "DATA_TYPE" in variables:
        foreign.check_argo_type(cell_text(variables["DATA_TYPE"].data.item()), source)
    if "PARAMETER_DATA_MODE" in variables:
        variables |= _parameter_modes(variables, source)
    platform = arrays.attributes.get("platform_code")  # Copernicus gives the float there.
    if platform and "PLATFORM_NUMBER" not in map(field_name, variables):
        variables["PLATFORM_NUMBER"] = Variable((), np.array(platform.encode()))
    return {
        name: variable
        for name, variable in variables.items()
        if name not in ("PARAMETER_DATA_MODE", "STATION_PARAMETERS")
    }


def _on_measured_dims(variables: dict[str, Variable], source: str) -> dict[str, Variable]:
    """Copernicus's older files give LATITUDE a dimension of its own, as long as TIME. That becomes TIME."""
    measured = [variable for name, variable in variables.items() if quantity(name) in VARIABLES]
    if not measured:
        return variables
    sizes = {dim: size for variable in measured for dim, size in zip(variable.dims, variable.data.shape)}
    of_profiles = [dim for dim in sizes if len(sizes) == 1 or dim == "TIME"]
    kept = {}
    for name, variable in variables.items():
        if set(variable.dims) <= set(sizes):
            kept[name] = variable
        elif variable.data.size == 1:
            kept[name] = Variable((), variable.data.reshape(()))
        elif of_profiles and variable.data.shape == (sizes[of_profiles[0]],):
            kept[name] = replace(variable, dims=(of_profiles[0],))
        elif not is_evidence(name):
            raise InputError(
                f"{source}: {name} lies along {', '.join(variable.dims)}, and the measurements along "
                f"{', '.join(sizes)}; put them on the same dimensions"
            )
    return kept


def tabulated(arrays: Arrays, source: str) -> RawTable:
    """Profiles by levels, where the dimensions' names show that; otherwise a row for each value."""
    foreign.check_variables([*arrays.variables, *arrays.others], source)
    foreign.check_not_glider(
        arrays.attributes, [v.data.ndim for name, v in arrays.variables.items() if quantity(name) == "pressure"], source
    )
    variables = _on_measured_dims(_prepared(arrays, source), source)
    sizes = {dim: size for variable in variables.values() for dim, size in zip(variable.dims, variable.data.shape)}
    if math.prod(sizes.values()) > MAX_ELEMENTS:
        raise InputError(f"{source}: its dimensions {sizes} are over the limit of {MAX_ELEMENTS:,} values")
    on_levels = {
        name for name in variables if field_name(name).startswith((*PARAMETERS, "DEPH")) and "_DATA_" not in name
    }
    across = list(
        dict.fromkeys(dim for name, variable in variables.items() if name not in on_levels for dim in variable.dims)
    )
    if not on_levels or not any(field_name(name).endswith(("_QC", "_MODE", "_ADJUSTED")) for name in variables):
        across = list(sizes)  # A plain table keeps the order of its dimensions, since targets keep their order.
    down = [dim for dim in sizes if dim not in across]
    columns = {}
    for name, variable in variables.items():
        levels = [sizes[dim] if set(down) & set(variable.dims) else 1 for dim in down]
        profiles = [sizes[dim] for dim in across]
        spread = np.broadcast_to(variable.along(across + down), profiles + levels)
        columns[name] = spread.reshape(math.prod(profiles), math.prod(levels))
    others = [*arrays.others, *(name for name in arrays.variables if is_evidence(name) and name not in variables)]
    return RawTable(columns, others, meanings={name: variable.meaning for name, variable in variables.items()})


def names_in_table(standard_names: Mapping[str, str]) -> dict[str, str]:
    """The variables that a table reads, and the header of each. It is given every variable's CF standard name.

    That is the header of a variable which alone gives a quantity, and whose own name means nothing to us.
    """
    headers = {name: name for name in standard_names if is_read(name)}
    for lacking in set(PARAMETERS.values()) - set(map(quantity, headers)):
        giving = [name for name, standard in standard_names.items() if quantity(standard) == lacking]
        if len(giving) == 1:
            headers[giving[0]] = standard_names[giving[0]]
    return headers


def of_dataset(dataset: Any, chosen: Callable[[Mapping[str, str]], dict[str, str]] = names_in_table) -> Arrays:
    """`chosen` is a function such as `names_in_table`."""
    headers = chosen({str(name): str(each.attrs.get("standard_name", "")) for name, each in dataset.variables.items()})
    variables = {}
    for name, variable in dataset.variables.items():
        if header := headers.get(str(name)):
            attributes = {key: variable.attrs[key] for key in CF_ATTRIBUTES if key in variable.attrs}
            variables[header] = Variable(variable.dims, variable.to_numpy(), attributes, meaning_of(variable.attrs))
    others = [str(name) for name in dataset.variables if str(name) not in headers]
    return Arrays(variables, others, file_attributes(dataset.attrs))


def in_memory(table: Any, source: str) -> RawTable:
    """A DataFrame, Dataset or mapping."""
    if isinstance(table, RawTable):
        return table
    if isinstance(table, pd.DataFrame):
        unique = [name for name in table.index.names if is_read(name) and name not in table.columns]
        table = table.reset_index(unique) if unique else table
        match_columns(table.columns, (), source)
    elif hasattr(table, "data_vars"):
        return tabulated(of_dataset(table), source)
    elif not isinstance(table, Mapping):
        raise InputError(f"{source}: expected a path, DataFrame, Dataset or dict, not {type(table).__name__}")
    for name, column in table.items():
        if is_read(name):
            attributes = getattr(column, "attrs", {})
            check_unit(source, name, str(attributes.get("units", "")))
            check_meaning(source, name, quantity(name), meaning_of(attributes))
    others = [str(name) for name in table if not is_read(name)]
    try:
        return RawTable(
            RawTable({name: np.asarray(column) for name, column in table.items() if is_read(name)}).flat(), others
        )
    except ValueError:
        raise InputError(f"{source}: the columns differ in length") from None
