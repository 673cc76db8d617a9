"""Argo's data modes and quality flags, applied as the Argo user's manual describes.

Every layout is first brought to profiles by levels. A table of points is then profiles of one level each.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from gpuargo import sphere
from gpuargo.data.cells import Cells, from_julian
from gpuargo.data.columns import Tally, usable_rows
from gpuargo.errors import InputError
from gpuargo.points import Points

QC = ("standard", "research")
PARAMETERS = ("PRES", "TEMP", "PSAL")
_SUFFIXES = ("", "_QC", "_ADJUSTED", "_ADJUSTED_QC", "_DATA_MODE")
FIELDS = {
    *(parameter + suffix for parameter in PARAMETERS for suffix in _SUFFIXES),
    *("PRES_ADJUSTED_ERROR", "PRES_ERROR", "DATA_TYPE", "DATA_MODE", "PARAMETER_DATA_MODE", "STATION_PARAMETERS"),
    *("PLATFORM_NUMBER", "CYCLE_NUMBER", "DIRECTION", "VERTICAL_SAMPLING_SCHEME"),
    *("LATITUDE", "LONGITUDE", "POSITION_QC", "JULD", "JULD_QC", "TIME", "TIME_QC"),
}
MAX_PRESSURE_ERROR = 20.0


@dataclass(frozen=True)
class Batch:
    """Rows from one source. Of the copies of an Argo profile, the one of highest rank is kept; tables have rank 0."""

    points: Points
    rank: np.ndarray
    claims: np.ndarray  # (profile, rank) of every copy seen, even one whose values were all flagged

    @classmethod
    def plain(cls, points: Points) -> "Batch":
        return cls(points, np.zeros(len(points), np.int64), np.zeros((0, 2), np.int64))


def field_name(header: object) -> str:
    words = re.split(r"[(\[]", str(header))[0].strip()
    return re.sub(r"[\s_.-]+|(?<=[a-z])(?=[A-Z])", "_", words).upper()


def is_argo(headers: Iterable) -> bool:
    names = set(map(field_name, headers))
    flagged = names & {"DATA_MODE", "PARAMETER_DATA_MODE", "PRES_QC", "TEMP_QC", "PRES_ADJUSTED", "DIRECTION"}
    return "DATA_TYPE" in names or bool(
        flagged and names & {"PRES", "PRES_ADJUSTED"} and names >= {"PLATFORM_NUMBER", "CYCLE_NUMBER"}
    )


def _strings(array: np.ndarray, dimensions: int) -> np.ndarray:
    """Stripped bytes, whether they came as characters along a last axis, as text or as numbers."""
    if array.dtype == "S1" and array.ndim > dimensions:
        array = np.ascontiguousarray(array).view(f"S{array.shape[-1]}")[..., 0]
    elif array.dtype.kind != "S":
        cells = [c if isinstance(c, bytes) else b"" if c != c else str(c).encode() for c in array.ravel().tolist()]
        array = np.array(cells, "S").reshape(array.shape)
    return np.strings.strip(array)


class _Source:
    def __init__(self, variables: Mapping, cells: Cells) -> None:
        self.fields, self.cells = {field_name(name): array for name, array in variables.items()}, cells
        kind = bytes(_strings(self.fields.get("DATA_TYPE", np.array(b"")), 0).ravel()[0]).decode("latin-1")
        if "meta" in kind or "traj" in kind or "tech" in kind:
            raise InputError(f"{cells.source} holds {kind}, not profiles; use the float's _prof.nc file")
        if not {"TEMP", "TEMP_ADJUSTED", "PSAL", "PSAL_ADJUSTED"} & set(self.fields):
            what = "is a biogeochemical file, without" if kind.startswith("B") else "has no"
            raise InputError(f"{cells.source} {what} temperature or salinity; use the core or synthetic file")
        for name in ("LATITUDE", "LONGITUDE", "PLATFORM_NUMBER", "CYCLE_NUMBER"):
            if name not in self.fields:
                raise InputError(f"{cells.source} has no {name}; export it with the measurements")
        self.count = len(self.fields["LATITUDE"])
        self.original = "JULD" in self.fields

    def numbers(self, name: str) -> np.ndarray:
        if name not in self.fields:
            return np.full((self.count, 1), np.nan)
        array = self.fields[name]
        if array.dtype.kind == "f":  # A wild value here is for its flag to reject.
            return np.where(np.abs(array) < 99_999, array, np.nan).reshape(self.count, -1)
        return self.cells.numbers(name, array.ravel()).reshape(self.count, -1)

    def letters(self, name: str, default: bytes) -> np.ndarray:
        array = self.fields.get(name, np.full(self.count, default))
        if array.dtype.kind in "iuf":
            array = np.where((array >= 0) & (array <= 9), array + ord("0"), ord(" ")).astype(np.uint8).view("S1")
        elif array.dtype != "S1":
            array = _strings(array, array.ndim).astype("S1")
        return array.reshape(self.count, -1).view(np.uint8)

    def has(self, name: str, allowed: bytes, default: bytes = b"1") -> np.ndarray:
        return _among(self.letters(name, default), allowed)

    def mode(self, parameter: str) -> np.ndarray:
        if "PARAMETER_DATA_MODE" in self.fields and "STATION_PARAMETERS" in self.fields:
            own = _strings(self.fields["STATION_PARAMETERS"], 2) == parameter.encode()
            return np.where(own, self.letters("PARAMETER_DATA_MODE", b" "), 0).max(1, keepdims=True)
        name = f"{parameter}_DATA_MODE" if f"{parameter}_DATA_MODE" in self.fields else "DATA_MODE"
        # argopy's research mode keeps delayed-mode values with their errors, and drops the modes and the flags.
        screened = "PRES_ERROR" in self.fields and "PRES_QC" not in self.fields
        return self.letters(name, b"D" if screened else b"R")

    def parameter(self, name: str, qc: str) -> tuple[np.ndarray, np.ndarray]:
        """The values that the data mode selects, and whether each passes."""
        mode, flags = self.mode(name), b"12" if qc == "standard" else b"1"
        values, good = self.numbers(name), self.has(f"{name}_QC", flags)
        merged = f"{name}_ADJUSTED" not in self.fields and (not self.original or "PRES_ERROR" in self.fields)
        if not merged:  # argopy picks by the mode itself, and drops the word "adjusted" from the names.
            adjusted = _among(mode, b"AD")
            values = np.where(adjusted, self.numbers(f"{name}_ADJUSTED"), values)
            good = np.where(adjusted, self.has(f"{name}_ADJUSTED_QC", flags), good)
        return values, good & _among(mode, b"RAD" if qc == "standard" else b"D") & ~np.isnan(values)

    def time(self) -> np.ndarray:
        name = "JULD" if self.original else "TIME"
        if name not in self.fields:
            raise InputError(f"{self.cells.source} has no TIME; export it with the measurements")
        if self.original and self.fields[name].dtype.kind != "M":
            return from_julian(self.numbers(name)[:, 0])
        times = self.cells.times(self.fields[name])
        return (times + np.timedelta64(500, "ms")).astype("M8[s]").astype("M8[ns]")


def _among(letters: np.ndarray, allowed: bytes) -> np.ndarray:
    found = letters == allowed[0]
    for letter in allowed[1:]:
        found |= letters == letter
    return found


def _screen(source: _Source, qc: str, ordinal: int, tally: Tally) -> Batch:
    (pressure, good_pressure), *measured = (source.parameter(name, qc) for name in PARAMETERS)
    latitude, longitude, time = source.numbers("LATITUDE"), source.numbers("LONGITUDE"), source.time()
    scheme = _strings(source.fields.get("VERTICAL_SAMPLING_SCHEME", np.full(source.count, b"")), 1)
    primary = (scheme == b"") | np.strings.startswith(scheme, b"Primary")
    placed = source.has("POSITION_QC", b"125") & (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
    timed = source.has("JULD_QC" if source.original else "TIME_QC", b"1258") & ~np.isnat(time)[:, None]
    checks = {"not the primary sampling": primary[:, None], "bad position": placed, "bad time": timed}
    if qc == "research":
        error = source.numbers("PRES_ADJUSTED_ERROR" if "PRES_ADJUSTED_ERROR" in source.fields else "PRES_ERROR")
        checks["not in delayed mode"] = _among(source.mode("PRES"), b"D")
        checks["pressure error unknown, or 20 dbar or more"] = error < MAX_PRESSURE_ERROR
    checks |= {"bad pressure": good_pressure, "no good temperature or salinity": measured[0][1] | measured[1][1]}
    keep = ~np.isnan(pressure) | ~np.isnan(source.numbers("PRES"))
    for reason, passes in checks.items():
        tally[reason] += int(np.count_nonzero(keep & ~passes))
        keep = keep & passes
    values = np.column_stack([np.broadcast_to(np.where(good, v, np.nan), keep.shape)[keep] for v, good in measured])
    for name, (v, good) in zip(("temperature", "salinity"), measured):
        tally[f"bad {name} (the level is kept)"] += int(np.count_nonzero(keep & ~good & ~np.isnan(v)))

    platform = source.cells.labels(_strings(source.fields["PLATFORM_NUMBER"], 1).astype(object))
    cycle = np.nan_to_num(source.numbers("CYCLE_NUMBER")[:, 0], nan=9999).astype(np.int64)
    # The label reads as the WMO number, four digits of cycle, and 1 if descending.
    profile = (platform * 10_000 + cycle) * 10 + source.has("DIRECTION", b"D", b"A")[:, 0]
    # Delayed mode wins; then a core file over a synthetic one; then the first met.
    mode = source.mode("TEMP")[:, 0]
    quality = 4 * (mode == ord("D")) + 2 * (mode == ord("A")) + ("PARAMETER_DATA_MODE" not in source.fields)
    rank = ((quality.astype(np.int64) + 1) << 56) - (ordinal << 24) - np.arange(source.count) * (keep.shape[1] > 1)
    row = np.nonzero(keep)[0]
    points = Points(
        latitude[row, 0].astype(float),
        sphere.wrap_longitude(longitude[row, 0]),
        pressure[keep].astype(float),
        values.astype(float),
        profile[row],
        time[row],
        platform[row],
        source.cells.names,
    )
    usable = usable_rows(points, tally)
    return Batch(points[usable], rank[row[usable]], np.unique(np.column_stack([profile, rank])[primary], axis=0))


def screen(variables: Mapping, cells: Cells, qc: str, ordinal: int, tally: Tally) -> Batch:
    """The good levels of a source. `ordinal` is its place among the inputs."""
    try:
        with np.errstate(invalid="ignore"):
            return _screen(_Source(variables, cells), qc, ordinal, tally)
    except InputError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"{cells.source} does not have the layout of Argo profiles ({error}); fetch it again"
        ) from None
