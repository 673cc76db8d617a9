"""The table that every reader hands on, and what its headers say: each column's quantity and unit."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from gpuargo.errors import InputError

COORDINATES = ("latitude", "longitude", "pressure")
SPELLINGS = {
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "pressure": "pressure pres press",
    "temperature": "temperature temp temperatureresiduals temperatureresidual tempresidual",
    "salinity": "salinity psal sal salt salinityresiduals salinityresidual psalresidual",
    "profile": "profile profilenumber profileid",
    "time": "time datetime timestamp juld",
    "date": "date",
    "float_id": "floatid float platformnumber platformcode platform wmo",
}
_NAMES = {spelling: name for name, spellings in SPELLINGS.items() for spelling in spellings.split()}
# Longer names, which serve where a table has none of the above. A sea pressure serves even then.
SEA_PRESSURE = ("seapressure", "seapres", "seapress", "gaugepressure", "seawaterpressureduetoseawater")
_TOTAL_PRESSURE = [
    spelling
    for word in ("total", "absolute", "abs")
    for stem in SPELLINGS["pressure"].split()
    for spelling in (word + stem, stem + word)
]
_LONGER_SPELLINGS = {
    "pressure": [*SEA_PRESSURE, "seawaterpressure", *_TOTAL_PRESSURE],
    "temperature": ["seawatertemperature", "seatemperature", "watertemperature", "insitutemperature"],
    "salinity": ["seawatersalinity", "seawaterpracticalsalinity", "practicalsalinity"],
}
_LONGER_NAMES = {spelling: name for name, spellings in _LONGER_SPELLINGS.items() for spelling in spellings}
# A flag's header is a quantity's, with a word of the first kind and perhaps some of the second.
_FLAG_WORDS = r"flag[wi]$|flags(?!al|ea)|flag|quality|qartod|qc|qf|qv"
_SCHEME_WORDS = r"argo|woce(ctd|bottle)?|igoss|wod|odv|seadatanet|sdn|oceansites|gtspp"
_SCHEME_WORDS += r"|control|status|aggregate|agg|primary|code|of"
_PLACE_WORDS = ("position", "geolocation", "location")
_OUR_UNITS = r"(degrees?|deg)?(north|east|celsius|[nec])?|dbar|decibars?|db|psu|pss78|its90|utc"
_KELVIN = r"(deg(rees?)?)?(k|kelvins?)"  # A residual is the same in K, so only the values can tell.
_OTHER_UNITS = {
    "temperature": (r"(deg(rees?)?)?(f|fahrenheit|r|rankine)", "°C"),
    "salinity": (r"gkg1?|gperkg|kgkg1?|msm1?|mscm1?|sm1?", "practical salinity"),
    "pressure": (
        r"([hkm]|hecto|kilo|mega)?pa(scals?)?|(m|milli)?bars?|psi|atm|m|met(er|re)s?|km|cm|ft|feet|nm2",
        "dbar",
    ),
    "latitude": (r"rad(ians?)?|(deg(rees?)?)?s(outh)?", "degrees north"),
    "longitude": (r"rad(ians?)?|(deg(rees?)?)?w(est)?", "degrees east"),
}
# For each variable, the kinds that may be mistaken for ours, and the way back from each.
_OTHER_QUANTITIES = {
    "temperature": {"potential": "gsw.pt_from_t", "conservative": "gsw.t_from_CT"},
    "salinity": {"absolute": "gsw.SP_from_SA", "reference": "gsw.SP_from_SR", "preformed": "gsw.SP_from_Sstar"},
}
_WANTED = {"temperature": "in situ temperature", "salinity": "practical salinity"}

PARAMETERS = {"PRES": "pressure", "TEMP": "temperature", "PSAL": "salinity"}
_ENDINGS = ("", "_QC", "_ADJUSTED", "_ADJUSTED_QC", "_DATA_MODE", "_ADJUSTED_DM")
ARGO_FIELDS = {
    *(parameter + ending for parameter in PARAMETERS for ending in _ENDINGS),
    *("PRES_ADJUSTED_ERROR", "PRES_ERROR", "DATA_TYPE", "DATA_MODE", "PARAMETER_DATA_MODE", "STATION_PARAMETERS"),
    *("DEPH", "DEPH_QC", "DEPH_ADJUSTED", "DEPH_ADJUSTED_QC", "WMO_INST_TYPE"),
    *("PLATFORM_NUMBER", "CYCLE_NUMBER", "DIRECTION", "VERTICAL_SAMPLING_SCHEME", "DATE_UPDATE"),
    *("LATITUDE", "LONGITUDE", "POSITION_QC", "JULD", "JULD_QC", "TIME", "TIME_QC", "DATE_QC"),
}


def letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


@lru_cache(maxsize=4096)
def field_name(header: object) -> str:
    """The header as Argo would spell it, without its unit."""
    words = re.split(r"[(\[]", str(header))[0].strip()
    return re.sub(r"[\s_.-]+|(?<=[a-z])(?=[A-Z])", "_", words).upper()


@lru_cache(maxsize=4096)
def _name_and_suffix(header: object) -> tuple[str | None, str]:
    words = re.findall(r"[a-z0-9]+", re.split(r"[(\[]", str(header).lower())[0])
    for end in range(len(words), 0, -1):
        name = _NAMES.get("".join(words[:end]))
        if name:
            return name, "".join(words[end:])
    return None, ""


def canonical(header: object) -> str | None:
    """Our name for a column, whatever its case and punctuation, and with or without our unit."""
    name, suffix = _name_and_suffix(header)
    ours = re.fullmatch(_OUR_UNITS, suffix) or (name == "temperature" and re.fullmatch(_KELVIN, suffix))
    return name if ours else None


def longer_spelling(header: object) -> str | None:
    """Which of the longer names a header is, with or without our unit."""
    words = re.findall(r"[a-z0-9]+", re.split(r"[(\[]", str(header).lower())[0])
    for end in range(len(words), 0, -1):
        spelling = "".join(words[:end])
        if spelling in _LONGER_NAMES and re.fullmatch(_OUR_UNITS, "".join(words[end:])):
            return spelling
    return None


@lru_cache(maxsize=4096)
def quantity(header: object) -> str | None:
    """As `canonical`, for Argo's adjusted columns and the longer names too."""
    of_argo = PARAMETERS.get(field_name(header).removesuffix("_ADJUSTED"))
    return of_argo or canonical(header) or _LONGER_NAMES.get(longer_spelling(header) or "")


@lru_cache(maxsize=4096)
def flagged_by(header: object) -> str | None:
    """The quantity that a column of flags is about, or None for any other column. A position's is `latitude`."""
    text = letters(field_name(header))
    if not re.search(_FLAG_WORDS, text):
        return None
    rest = re.sub(f"{_FLAG_WORDS}|{_SCHEME_WORDS}", "", text)
    name = "latitude" if rest in _PLACE_WORDS else _NAMES.get(rest) or _LONGER_NAMES.get(rest)
    return None if name in ("profile", "float_id") else name


def is_depth(header: object) -> bool:
    return field_name(header) in ("DEPTH", "DEPTH_M")


def is_evidence(header: object) -> bool:
    """Whether a column only says something of other columns, so that a table can be read without it."""
    return field_name(header) not in ARGO_FIELDS and (flagged_by(header) is not None or is_depth(header))


def is_read(header: object) -> bool:
    return quantity(header) is not None or field_name(header) in ARGO_FIELDS or is_evidence(header)


def is_flag(header: object) -> bool:
    return re.search(r"(^|[_:])(QC|QF|QV|FLAGS?|QUALITY)([_:]|$)", field_name(header)) is not None


def _refuse_other_unit(source: str, header: object, name: str | None, unit: str) -> None:
    pattern, wanted = _OTHER_UNITS.get(name or "", (None, ""))
    if pattern and re.fullmatch(pattern, letters(unit)):
        raise InputError(f"{source}: column {header!r} is in {unit}; convert it to {wanted}")


def check_meaning(source: str, header: object, name: str | None, meaning: str) -> None:
    """Refuse a column that gives `name` by its header, and is described as something else."""
    for kind, function in _OTHER_QUANTITIES.get(name or "", {}).items():
        if re.search(rf"{kind}([ _]*(temp|sal)|\W*$|,)", meaning, re.I):
            raise InputError(f"{source}: {header!r} is {kind} {name}; convert it to {_WANTED[str(name)]} by {function}")


def check_unit(source: str, header: object, unit: str = "") -> None:
    """Refuse another unit, whether it is in the header's brackets or is given apart, as by an attribute."""
    for stated in [unit, *re.findall(r"[(\[](.*?)[)\]]", str(header))]:
        check_meaning(source, header, quantity(header), stated)
        _refuse_other_unit(source, header, quantity(header), stated)
        if field_name(header) == "JULD" and "since" in stated and not re.search(r"days since 1950", stated):
            raise InputError(f"{source}: column {header!r} should count days from 1950; write dates in its place")


def check_lost_column(source: str, headers: Iterable, name: str) -> None:
    """Refuse a header such as `temperature_degF`, which would give `name` but for its unit."""
    for header in headers:
        stem, suffix = _name_and_suffix(header)
        if stem == name:
            _refuse_other_unit(source, header, name, suffix)


def match_columns(headers: Iterable, required: Iterable[str], source: str) -> dict[str, Any]:
    """Our name to the table's own, for each column that we know."""
    headers = list(headers)
    matched = {}
    for name in SPELLINGS:
        matches = [header for header in headers if canonical(header) == name]
        if len(matches) > 1:
            raise InputError(f"{source}: columns {matches[0]!r} and {matches[1]!r} both give {name}; remove one")
        if matches:
            matched[name] = matches[0]
            check_unit(source, matches[0])
        else:
            check_lost_column(source, headers, name)
    for name in required:
        if name not in matched:
            raise InputError(
                f"{source}: there is no {name} column among {', '.join(map(str, headers[:20]))[:300]}; add one named "
                + " or ".join(SPELLINGS[name].split()[:2])
            )
    return matched


@dataclass(frozen=True)
class RawTable:
    """Columns under their own headers. Each is (rows,), or (profiles, levels), or (profiles, 1)."""

    columns: dict[Any, np.ndarray]
    others: list[str] = field(default_factory=list)  # the headers of columns that were not read
    cells: dict[Any, np.ndarray] = field(default_factory=dict)  # of a text file: every column, read or not
    meanings: dict[Any, str] = field(default_factory=dict)  # what a column's attributes say that it is

    @property
    def headers(self) -> list:
        return [*self.columns, *self.others]

    def flat(self) -> dict[Any, np.ndarray]:
        """A row for each level."""
        return dict(zip(self.columns, map(np.ravel, np.broadcast_arrays(*self.columns.values()))))
