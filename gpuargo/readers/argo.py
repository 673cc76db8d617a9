"""Argo's data modes and quality flags, applied as the Argo user's manual describes.

Every layout is first brought to profiles by levels. A table of points is then profiles of one level each.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.points import NO_FLOAT, Points, changes, scramble
from gpuargo.readers import copies
from gpuargo.readers.arrays import strings
from gpuargo.readers.casts import cora
from gpuargo.readers.casts.identity import BATHYTHERMOGRAPH, cast_labels
from gpuargo.readers.claims import (
    CLAIM,
    NO_LISTING,
    QUALITY_SHIFT,
    UNKNOWN_QUALITY,
    UPDATE_SHIFT,
    archive_rank,
    listing_of,
)
from gpuargo.readers.columns import Tally, refuse_kelvin, times_of, warn_of_unread
from gpuargo.readers.copies import Batch
from gpuargo.readers.foreign import NotProfiles
from gpuargo.readers.headers import (
    ARGO_FIELDS,
    PARAMETERS,
    RawTable,
    canonical,
    check_lost_column,
    check_unit,
    field_name,
    match_columns,
)
from gpuargo.readers.parsing import CellParser, to_the_second, without_fills
from gpuargo.readers.rejections import rejections
from gpuargo.readers.rules import Rules
from gpuargo.variables import MAX_PRESSURE, VARIABLES

MAX_PRESSURE_ERROR = 20.0
_OURS_AS_ARGO = {ours: theirs for theirs, ours in PARAMETERS.items()}
_OURS_AS_ARGO |= {"latitude": "LATITUDE", "longitude": "LONGITUDE", "float_id": "PLATFORM_NUMBER"}
_SIGNS = {"DATA_TYPE", "DATA_MODE", "PRES_DATA_MODE", "PRES_ERROR", "POSITION_QC"}
_SIGNS |= {name + ending for name in PARAMETERS for ending in ("_QC", "_ADJUSTED")}


def is_argo(table: RawTable) -> bool:
    """Whether it names its floats and its times, and has some of Argo's flags, modes or adjusted values."""
    names = set(map(field_name, table.columns))
    ours = set(map(canonical, table.columns))
    signs = names & _SIGNS or names >= {"DIRECTION", "CYCLE_NUMBER"}
    return "DATA_TYPE" in names or bool(signs and "float_id" in ours and ours & {"time", "date"})


def _among(letters: np.ndarray, allowed: bytes) -> np.ndarray:
    matches = letters == allowed[0]
    for letter in allowed[1:]:
        matches |= letters == letter
    return matches


@dataclass(frozen=True)
class _Parameter:
    """The values that the data mode selects, and whether each passes the two sets of rules."""

    values: np.ndarray
    standard: np.ndarray
    research: np.ndarray

    def passes(self, rules: Rules) -> np.ndarray:
        return self.research if rules.research else self.standard


class _Source:
    """A table's columns under Argo's names, each (profiles, levels) or (profiles, 1)."""

    def __init__(self, table: RawTable, cells: CellParser) -> None:
        self.cells = cells
        self._table = table
        self._ours = match_columns(table.columns, (), cells.source)
        self.fields = {}
        for header, column in table.columns.items():
            check_unit(cells.source, header)
            name = field_name(header)
            name = name if name in ARGO_FIELDS else _OURS_AS_ARGO.get(canonical(header) or "", name)
            self.fields[name] = column[:, None] if column.ndim == 1 else column
        self.fields = cora.with_pressures(self.fields)
        self._check()
        self.count = len(self.fields["LATITUDE"])
        self.casts, self.bathythermographs = cora.instruments(self.fields, cells.source)

    def has_column(self, parameter: str) -> bool:
        return parameter in self.fields or f"{parameter}_ADJUSTED" in self.fields

    def _check(self) -> None:
        source = self.cells.source
        lacking = [ours for name, ours in PARAMETERS.items() if not self.has_column(name)]
        for name in lacking:
            check_lost_column(source, self._table.others, name)
        if set(lacking) >= set(VARIABLES):
            raise NotProfiles(f"{source} has no temperature or salinity; use the core or synthetic file")
        if "pressure" in lacking:
            raise InputError(f"{source} has no PRES; export it with the measurements, or make it by gsw.p_from_z")
        for name in ("LATITUDE", "LONGITUDE", "PLATFORM_NUMBER"):
            if name not in self.fields:
                raise InputError(f"{source} has no {name}; export it with the measurements")
        if "PARAMETER_DATA_MODE" in self.fields:
            raise InputError(f"{source}: a table cannot say whose each PARAMETER_DATA_MODE is; give the netCDF file")
        if "DATA_TYPE" not in self.fields:
            warn_of_unread(self._table.others, lacking, self.cells)

    def numbers(self, name: str) -> np.ndarray:
        if name not in self.fields:
            return np.full((self.count, 1), np.nan)
        array = self.fields[name]
        if array.dtype.kind == "f":  # A wild value here is for its flag to reject.
            return without_fills(array)
        return self.cells.numbers(PARAMETERS.get(name.split("_")[0], name), array.ravel()).reshape(array.shape)

    def letters(self, name: str, default: bytes) -> np.ndarray:
        """The first character of each cell, as a byte."""
        array = self.fields.get(name, np.full((self.count, 1), default))
        if array.dtype.kind in "iuf":
            return np.where((array >= 0) & (array <= 9), array + ord("0"), ord(" ")).astype(np.uint8)
        return (array if array.dtype == "S1" else strings(array).astype("S1")).view(np.uint8)

    def flagged(self, name: str, allowed: bytes, default: bytes = b"1") -> np.ndarray:
        return _among(self.letters(name, default), allowed)

    @cached_property
    def time(self) -> np.ndarray:
        time = times_of(self._table.columns, self._ours, self.cells)
        if time is None:
            raise InputError(f"{self.cells.source} has no TIME; export it with the measurements")
        return to_the_second(time)

    @cached_property
    def platform(self) -> np.ndarray:
        return self.cells.labels(strings(self.fields["PLATFORM_NUMBER"][:, 0]).astype(object))

    @cached_property
    def profile(self) -> np.ndarray:
        """The WMO number, four digits of cycle, and 1 if descending. Or else a hash of the float and the time."""
        cycle = self.numbers("CYCLE_NUMBER")[:, 0]
        descending = self.flagged("DIRECTION", b"D", b"A")[:, 0]
        numbered = (self.platform * 10_000 + np.nan_to_num(cycle).astype(np.int64)) * 10 + descending
        known = ~np.isnan(cycle) & (self.platform != NO_FLOAT)
        labels = np.where(known, numbered, (scramble(self.platform, self.time) >> np.uint64(11)).astype(np.int64))
        by_date = ~known & (self.time == self.time.astype("M8[D]"))  # Several stations may share a date.
        if (by_place := self.casts | by_date).any():
            latitude, longitude = (self.numbers(name)[by_place, 0] for name in ("LATITUDE", "LONGITUDE"))
            by_profile = any(array.shape[1] > 1 for array in self.fields.values())
            names = np.where(self.casts, 0, self.platform)[by_place]
            labels[by_place] = cast_labels(latitude, longitude, self.time[by_place], names, by_profile)
        return labels

    @property
    def heads(self) -> Points:
        places = Points.at(self.numbers("LATITUDE")[:, 0], self.numbers("LONGITUDE")[:, 0], 0.0, self.time)
        return replace(places, profile=self.profile, float_id=self.platform)

    @cached_property
    def _implied_mode(self) -> np.ndarray:
        """Without a mode, a profile that has any adjusted value is adjusted throughout, with no fallback."""
        if (
            "PRES_ERROR" in self.fields and "PRES_QC" not in self.fields
        ):  # argopy's research mode drops modes and flags.
            return np.full((self.count, 1), ord("D"))
        adjusted = np.zeros(self.count, bool)
        delayed = np.zeros(self.count, bool)
        for name in PARAMETERS:
            adjusted |= ~np.isnan(self.numbers(f"{name}_ADJUSTED")).all(1)
            adjusted |= self.flagged(f"{name}_ADJUSTED_QC", b"1234", b" ").any(1)
            delayed |= self.flagged(f"{name}_ADJUSTED_DM", b"D", b" ").any(1)
        adjusted, delayed = (np.isin(self.profile, self.profile[rows]) for rows in (adjusted, delayed))
        return np.where(delayed, ord("D"), np.where(adjusted, ord("A"), ord("R")))[:, None]

    def mode(self, parameter: str) -> np.ndarray:
        for name in (f"{parameter}_DATA_MODE", "DATA_MODE"):
            if name in self.fields:
                return self.letters(name, b" ")
        return self._implied_mode

    def is_final(self, parameter: str) -> np.ndarray:
        """A float's values are final in delayed mode. A ship's cast has no such stage."""
        return _among(self.mode(parameter), b"D") | self.casts[:, None]

    def _chosen_columns(self, name: str, adjusted: np.ndarray) -> tuple[str, str]:
        """The columns that serve the real-time profiles, and the adjusted ones."""
        if f"{name}_ADJUSTED" in self.fields:
            if name not in self.fields and self.flagged("DATA_MODE", b"R", b" ").any():
                self.cells.warn(f"there is no {name}, so its real-time profiles are left out")
            return name, f"{name}_ADJUSTED"
        # argopy picks by the mode itself, and drops the word "adjusted" from the names.
        merged = not any(f"{other}_ADJUSTED" in self.fields for other in PARAMETERS)
        merged &= "JULD" not in self.fields or "PRES_ERROR" in self.fields
        if name in self.fields and adjusted.any() and not merged:
            if "DATA_MODE" in self.fields:
                raise InputError(f"{self.cells.source} has adjusted profiles, and no {name}_ADJUSTED; export it too")
            self.cells.warn(f"there is no {name}_ADJUSTED, so {name} is used as it is")
        return name, name

    def parameter(self, name: str) -> _Parameter:
        mode = self.mode(name)
        adjusted = _among(mode, b"AD")
        columns = self._chosen_columns(name, adjusted)
        for column, used in zip(columns, (~adjusted, adjusted)):
            if column in self.fields and f"{column}_QC" not in self.fields and used.any() and self._expects_flags:
                self.cells.warn(f"there is no {column}_QC, so {column} is used without flags")
        raw, corrected = columns
        values = np.where(adjusted, self.numbers(corrected), self.numbers(raw))
        flags = np.where(adjusted, self.letters(f"{corrected}_QC", b"1"), self.letters(f"{raw}_QC", b"1"))
        known = ~np.isnan(values)
        standard = _among(flags, b"12") & _among(mode, b"RAD") & known
        return _Parameter(values, standard, standard & _among(flags, b"1") & self.is_final(name))

    @property
    def _expects_flags(self) -> bool:
        """argopy's research mode and EasyOneArgo hold good values alone."""
        return any(name.endswith(("_QC", "_ADJUSTED")) for name in self.fields)

    def rank(self, order: int) -> np.ndarray:
        mode = self.mode("TEMP" if self.has_column("TEMP") else "PSAL")[:, 0]
        synthetic = "PRES_DATA_MODE" in self.fields and "DATA_MODE" not in self.fields
        by_mode = np.select([mode == ord("D"), mode == ord("A")], [4, 2], 0)
        by_kind = 1 if synthetic else 2  # Of one mode, the float's own file is the better.
        quality = UNKNOWN_QUALITY + by_mode + by_kind
        updated = pd.NaT
        if "DATE_UPDATE" in self.fields and self.count:
            updated = pd.to_datetime(
                strings(self.fields["DATE_UPDATE"]).ravel()[0][:8].decode("latin-1"), errors="coerce"
            )
        days = 0 if updated is pd.NaT else int(np.clip(updated.value // (86_400 * 10**9), 0, 2**16 - 1))
        of_floats = (quality.astype(np.int64) << QUALITY_SHIFT) + (days << UPDATE_SHIFT) + order
        return np.where(self.casts, archive_rank("CORA", order), of_floats)


def _profile_checks(source: _Source, rules: Rules) -> dict[str, np.ndarray]:
    """For each reason to leave a whole profile out, the profiles that pass."""
    scheme = strings(source.fields.get("VERTICAL_SAMPLING_SCHEME", np.full((source.count, 1), b"")))
    in_range = (np.abs(source.numbers("LATITUDE")) <= 90) & (np.abs(source.numbers("LONGITUDE")) <= 360)
    time_flag = next((name for name in ("JULD_QC", "TIME_QC") if name in source.fields), "DATE_QC")
    return {
        BATHYTHERMOGRAPH: ~source.bathythermographs[:, None],
        "not the primary sampling": (scheme == b"") | np.strings.startswith(scheme, b"Primary"),
        "bad position": source.flagged("POSITION_QC", b"1258") & in_range,
        "estimated position": ~source.flagged("POSITION_QC", b"8") | rules.estimated_positions,
        "bad time": source.flagged(time_flag, b"1258") & ~np.isnat(source.time)[:, None],
    }


def _claims(source: _Source, rank: np.ndarray, placed: np.ndarray, claiming: np.ndarray) -> np.ndarray:
    claims = np.zeros(source.count, CLAIM)
    claims["profile"] = source.profile
    claims["rank"] = rank
    claims["float_id"] = source.platform
    claims["time"] = source.time.view(np.int64)
    claims["latitude"] = np.where(placed, source.numbers("LATITUDE")[:, 0], np.nan)
    claims["longitude"] = sphere.wrap_longitude(source.numbers("LONGITUDE")[:, 0])
    claims["listing"] = np.where(source.casts, NO_LISTING, listing_of(source.cells.source))
    if source.casts.any():
        claims["size"] = source.casts * sum((~np.isnan(source.numbers(name))).sum(1) for name in ("TEMP", "PSAL"))
    claims = claims[claiming]
    starts = np.flatnonzero(changes(claims["profile"], claims["rank"]))
    if len(starts):
        claims["size"][starts] = np.add.reduceat(claims["size"], starts)
    return claims[starts]


def _screen(source: _Source, rules: Rules, order: int, tally: Tally) -> Batch:
    pressure, *measured = (source.parameter(name) for name in PARAMETERS)
    raw_pressure = source.numbers("PRES")
    level = np.where(np.isnan(raw_pressure), pressure.values, raw_pressure)
    error = source.numbers("PRES_ADJUSTED_ERROR" if "PRES_ADJUSTED_ERROR" in source.fields else "PRES_ERROR")
    of_profiles = _profile_checks(source, rules)
    for_research = {
        "not in delayed mode": source.is_final("PRES"),
        "pressure error unknown, or 20 dbar or more": (error < MAX_PRESSURE_ERROR) | source.casts[:, None],
    }
    of_levels = {
        "bad pressure": pressure.passes(rules),
        "no good temperature or salinity": measured[0].passes(rules) | measured[1].passes(rules),
        "pressure below 0 dbar": pressure.values >= 0,
        f"deeper than {MAX_PRESSURE:g} dbar": pressure.values <= MAX_PRESSURE,
    }
    shape = np.broadcast_shapes(level.shape, *(parameter.values.shape for parameter in measured))
    good = has_level = np.broadcast_to(~np.isnan(level), shape)
    emptied: dict = {"no measurement": ~has_level.any(1)}
    for reason, passes in (of_profiles | (for_research if rules.research else {}) | of_levels).items():
        tally[reason] += int(np.count_nonzero(good & ~passes))
        good = good & passes
        emptied[reason] = ~good.any(1)
    for name, parameter in zip(VARIABLES, measured):
        tally[f"bad {name} (the level is kept)"] += int(
            np.count_nonzero(good & ~parameter.passes(rules) & ~np.isnan(parameter.values))
        )

    placed = np.logical_and.reduce(list(of_profiles.values()))
    kept = good | (has_level & placed & (level <= MAX_PRESSURE))

    def rows_of(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, shape)[kept]

    values = np.column_stack(
        [rows_of(np.where(good & parameter.passes(rules), parameter.values, np.nan)) for parameter in measured]
    )
    refuse_kelvin(values[:, 0], source.cells)
    sound = pressure.research & np.logical_and(*np.broadcast_arrays(*for_research.values()))
    marks = sum(has for has, name in zip(copies.HAS, ("TEMP", "PSAL")) if source.has_column(name))
    marks += sum(bit * rows_of(sound & parameter.research) for bit, parameter in zip(copies.RESEARCH, measured))
    primary = of_profiles["not the primary sampling"][:, 0]
    rank = source.rank(order)
    if shape[1] > 1:  # A file of profiles can hold one twice.
        rank -= pd.Series(rank).groupby([source.profile, primary]).cumcount().clip(upper=3).to_numpy()
    row = np.nonzero(kept)[0]
    points = Points(
        latitude=source.numbers("LATITUDE")[row, 0].astype(float),
        longitude=sphere.wrap_longitude(source.numbers("LONGITUDE")[:, 0])[row],
        pressure=rows_of(np.where(good, pressure.values, level)).astype(float),
        values=values.astype(float),
        profile=source.profile[row],
        time=source.time[row],
        float_id=source.platform[row],
        names=source.cells.names,
    )
    claiming = primary & (placed[:, 0] | ~source.casts) & (has_level.any(1) | (shape[1] > 1))
    return Batch(
        points,
        rank[row],
        rows_of(level).astype(float),
        np.asarray(marks, np.int8),
        _claims(source, rank, placed[:, 0], claiming),
        rejections(source.heads, emptied),
    )


def screen(table: RawTable, cells: CellParser, rules: Rules, order: int, tally: Tally) -> Batch:
    """A source's levels. `order` is its place among the inputs, from `order_bits`."""
    try:
        with np.errstate(invalid="ignore"):
            return _screen(_Source(table, cells), rules, order, tally)
    except InputError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"{cells.source} does not have the layout of Argo profiles ({error}); fetch it again"
        ) from None
