"""Text formats that are tables once a few of their habits are undone: ODV spreadsheets and EasyOneArgo."""

import re
from collections.abc import Iterator

from gpuargo.readers.headers import PARAMETERS, canonical, field_name, quantity

_EASY_KEYS = {
    "platform_number": "platform_number",
    "cycle_number": "cycle_number",
    "direction_of_profile": "direction",
    "data_mode": "data_mode",
    "profile_date": "time",
    "profile_latitude": "latitude",
    "profile_longitude": "longitude",
}
_EASY_LINE = re.compile(r'"?#\s*(\w+)\s*(?:\(.*\)\s*)?[=:,\s]\s*(.*?)[",;|\s]*$')  # The key may have a legend.
_ODV_NAMES = {
    "cruise": "PLATFORM_NUMBER",
    "mon/day/yr": "date",
    "hh:mm": "time",
    "sea temperature": "TEMP",
    "practical salinity": "PSAL",
    "sea pressure": "PRES",
}
_ODV_FLAGS = {"0": "1", "1": "0", "4": "3", "8": "4"}  # ODV's good, unknown, questionable and bad, as Argo's
_ARGO_LIKE_FLAGS = ("ARGO", "SEADATANET", "OCEANSITES", "GTSPP")


def easy_one_argo(above: list[str]) -> dict[str, str]:
    """The columns that EasyOneArgo gives once, as `#key = value` above the header."""
    pairs = [_EASY_LINE.match(line) for line in above]
    stated = {pair[1].lower(): pair[2] for pair in pairs if pair}
    if "profile_latitude" not in stated:
        return {}
    return {name: stated[key] for key, name in _EASY_KEYS.items() if key in stated}


def is_odv(header: list[str]) -> bool:
    return [name.lower() for name in header[:3]] == ["cruise", "station", "type"]


class Odv:
    """A flag follows its variable, and in the compact form only a station's first row says where and when it is."""

    def __init__(self, header: list[str]) -> None:
        self.header: list[str] = []
        self._generic_flags = []
        flagged = ""
        for k, name in enumerate(header):
            if not re.match(r"(QV|QF)\b", name):
                flagged = self._renamed(name)
                self.header.append(flagged)
                continue
            _, scheme, named = (*name.split(":", 2), "", "")[:3]
            owner = self._renamed(named) if named else flagged
            known = scheme.upper() in ("", "ODV", *_ARGO_LIKE_FLAGS) and quantity(owner) in PARAMETERS.values()
            self.header.append(f"{field_name(owner)}_QC" if known else f"{name} of {field_name(owner)}")
            if known and scheme.upper() in ("", "ODV"):
                self._generic_flags.append(k)
        self._first_datum = next((k for k, name in enumerate(self.header) if quantity(name) in PARAMETERS.values()), 0)

    @staticmethod
    def _renamed(name: str) -> str:
        words, bracket, unit = name.partition("[")
        if words.lower().startswith("yyyy-mm-dd"):
            return "time"
        argo = {ours: theirs for theirs, ours in PARAMETERS.items()}.get(canonical(name) or "")
        return (argo or _ODV_NAMES.get(words.strip().lower(), words)) + bracket + unit

    def completed(self, rows: Iterator[list[str]]) -> Iterator[list[str]]:
        station: list[str] = []
        for row in rows:
            if "".join(row[:3]).strip():
                station = row[: self._first_datum]
            elif "".join(row).strip():
                row[: len(station)] = [cell or repeated for cell, repeated in zip(row, station)]
            for k in self._generic_flags:
                if k < len(row):
                    row[k] = _ODV_FLAGS.get(row[k].strip(), "")
            yield row
