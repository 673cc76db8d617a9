"""The kinds of value that a job's keys take, each with its check."""

import os
import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from numbers import Real
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from gpuargo.models import registry
from gpuargo.scoring import levelwise
from gpuargo.seawater import derived
from gpuargo.variables import MAX_PRESSURE

YEARS = re.compile(r"\d{4}(:\d{4})?")


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def as_paths(value: Any) -> Any:
    """A job that is made in Python may hold `Path` objects."""
    if isinstance(value, str | os.PathLike):
        value = [value]
    return (
        [os.fspath(path) if isinstance(path, os.PathLike) else path for path in value]
        if isinstance(value, list)
        else value
    )


def float_names(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | Mapping):
        return value
    names = np.ravel(np.array(list(value) if isinstance(value, Iterable) else value, object))
    if not all(isinstance(name, str | Real) and not isinstance(name, bool) for name in names):
        raise ValueError("give a list of floats' numbers or names, or the path of a file that lists them")
    return sorted({str(name) for name in names})


def _iso_only(value: Any) -> Any:
    if not isinstance(value, date) and not re.match(r"\d{4}-\d\d-\d\d", str(value)):
        raise ValueError("write dates as YYYY-MM-DD")
    return value


def moments(value: Any) -> Any:
    """One time or several, as text or as Python's, NumPy's, pandas' or xarray's."""
    if value is None:
        return value
    listed = np.ravel(np.asarray(value) if hasattr(value, "dtype") else np.array(value, object))
    return [str(time.astype("M8[s]")) if isinstance(time, np.datetime64) else time for time in listed]


def _year_range(value: Any) -> Any:
    """One year stands for a range of one."""
    text = ":".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not re.fullmatch(r"(?:19|2[01])\d\d(:(?:19|2[01])\d\d)?", text, re.ASCII):
        raise ValueError("write the years as YYYY:YYYY, or give the file of a climatology")
    if text[-4:] < text[:4]:
        raise ValueError("the last year is before the first; swap them")
    return f"{text[:4]}:{text[-4:]}"


def _names_files(text: str) -> bool:
    return bool(re.search(r"[./*]", text)) or os.path.exists(text)


def years_or_file(value: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return (
        value if isinstance(value, str) and not YEARS.fullmatch(value) and _names_files(value) else _year_range(value)
    )


def code_or_name(value: Any) -> Any:
    return int(value) if isinstance(value, str) and re.fullmatch(r"-?\d{1,18}", value, re.ASCII) else value


def month_range(text: str) -> str:
    """One month stands for a range of one."""
    if text == "all":
        return text
    month = r"(?:19|2[01])\d\d-(?:0[1-9]|1[0-2])"
    if not re.fullmatch(f"{month}(:{month})?", text, re.ASCII):
        raise ValueError("write months as YYYY-MM:YYYY-MM, or all")
    if text[-7:] < text[:7]:
        raise ValueError("the last month is before the first; swap them")
    return f"{text[:7]}:{text[-7:]}"


def rising(values: Any) -> Any:
    if any(a >= b for a, b in zip(values, values[1:])):
        raise ValueError("the values should rise")
    return values


def _one_word(value: str) -> str:
    """A scheduler's directives have no quoting that all versions share, so what goes into them is kept plain."""
    if not re.fullmatch(r"[\w.:@/+=,][\w.:@/+=,-]*", value, re.ASCII):
        raise ValueError("use only letters, digits and . : @ / + = , _ -")
    return value


def map_name(name: str) -> str:
    if not re.fullmatch(r"map([\w.-]|\{year\})*\.(nc|zarr)", name, re.ASCII) or name.count("{") > 1:
        raise ValueError("give a plain name that starts with map, such as map.nc, map.zarr or map-{year}.nc")
    return name


def among(name: str, known: Iterable[str]) -> str:
    if name not in known:
        raise ValueError(f"use one of {', '.join(known)}")
    return name


def distinct(names: list[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _from_south_to_north(bounds: Any) -> Any:
    if bounds[0] > bounds[1]:
        raise ValueError("give bounds as south, north, west, east")
    return bounds


def _with_area(bounds: Any) -> Any:
    if bounds[0] == bounds[1] or bounds[2] == bounds[3]:
        raise ValueError("these bounds hold no area; widen them, or use predict for a point or a line")
    return bounds


Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-360, le=360)]
Extent = Annotated[tuple[Latitude, Latitude, Longitude, Longitude], AfterValidator(_from_south_to_north)]
Box = Annotated[Extent, AfterValidator(_with_area)]
Density = Annotated[float, Field(ge=0, le=35)]  # σ₀, in kg m⁻³
Pressure = Annotated[float, Field(ge=0, le=MAX_PRESSURE)]
PressureRange = Annotated[tuple[Pressure, Pressure], AfterValidator(rising)]
Pressures = Annotated[list[Pressure], AfterValidator(rising)]
Moment = Annotated[datetime, BeforeValidator(_iso_only)]
Day = Annotated[date, BeforeValidator(_iso_only)]
Word = Annotated[str, AfterValidator(_one_word)]
CovariateName = Annotated[str, Field(pattern=r"^[A-Za-z]\w{0,39}$")]
FamilyName = Annotated[str, AfterValidator(lambda name: among(name, registry.families()))]
FieldName = Annotated[str, AfterValidator(lambda name: derived.named(name).name)]
PredictorName = Annotated[str, AfterValidator(lambda name: among(name, [*registry.families(), *levelwise.METHODS]))]
