"""CCHDO's two kinds of netCDF: CF, with a cruise in each file, and COARDS, with a cast."""

import numpy as np

from gpuargo.readers.casts.identity import station_codes
from gpuargo.readers.casts.screening import IPTS68_OVER_ITS90, Casts, Measured
from gpuargo.readers.casts.variables import FileVariables
from gpuargo.readers.foreign import Unusable
from gpuargo.readers.headers import check_meaning

SIGNS = ("expocode", "woce_date")
_NAMES = {
    "temperature": ("ctd_temperature", "ctd_temperature_68", "ctd_temperature_unk", "temperature"),
    "salinity": ("ctd_salinity", "salinity"),
    "pressure": ("pressure",),
}
VARIABLES = {name + ending for names in _NAMES.values() for name in names for ending in ("", "_qc", "_QC")}
VARIABLES |= {*SIGNS, "latitude", "longitude", "time", "station", "cast"}
GOOD = (2,)  # of WOCE's flags for a CTD. 6 is interpolated.
UNCALIBRATED = 1
BAD_PRESSURE = (3, 4, 5, 9)
GOOD_IN_IGOSS = (1, 2)


def measured(name: str, values: np.ndarray, flags: np.ndarray | None, unit: str) -> Measured:
    """By WOCE's flags, and on ITS-90."""
    values = np.where(values > -999, values, np.nan)
    if name == "temperature" and "68" in unit:
        values = values / IPTS68_OVER_ITS90
    if flags is None:
        return Measured(values, np.ones(len(values), bool))
    return Measured(values, ~np.isin(flags, BAD_PRESSURE) if name == "pressure" else np.isin(flags, GOOD))


def refuse_uncalibrated(flags: list[np.ndarray], subject: str) -> None:
    """`flags` are WOCE's, of a file's temperatures and salinities."""
    every = np.concatenate([np.zeros(0), *(column.ravel() for column in flags)])
    if (every == UNCALIBRATED).any() and not np.isin(every, GOOD).any():
        raise Unusable(
            f"{subject} have WOCE's flag {UNCALIBRATED}, which means not calibrated; "
            "use the cruise's final data, or set the flags to 2 if you trust these"
        )


def _merged(file: FileVariables, ours: str) -> Measured | None:
    """A cruise may have some casts on each scale."""
    whole = None
    for name in (name for name in _NAMES[ours] if name in file):
        flags = file.first_of(f"{name}_qc", f"{name}_QC")
        unit = f"{name} {file[name].attributes.get('units', '')}"
        check_meaning("the file", name, ours, file[name].meaning)
        part = measured(ours, file.numbers(name).ravel(), file.numbers(flags).ravel() if flags else None, unit)
        if whole is not None:
            known = ~np.isnan(whole.values)
            part = Measured(np.where(known, whole.values, part.values), np.where(known, whole.good, part.good))
        whole = part
    return whole


def read(file: FileVariables) -> Casts:
    latitude = file.numbers("latitude")
    count = len(latitude)
    quantities = {ours: each for ours in _NAMES if (each := _merged(file, ours))}
    pressure = quantities.pop("pressure")
    names = [name + ending for ours in quantities for name in _NAMES[ours] for ending in ("_qc", "_QC")]
    refuse_uncalibrated([file.numbers(name) for name in names if name in file], "its values")
    cruise = (
        file.texts("expocode", count)
        if "expocode" in file
        else np.full(count, file.attributes.get("EXPOCODE", "").encode())
    )
    cast = np.repeat(np.arange(count), len(pressure.values) // count)
    station = station_codes(cruise, file.texts("station", count), file.texts("cast", count))
    place = latitude, file.numbers("longitude"), file.times("time")
    return Casts("CCHDO", *place, cruise, cast, pressure, quantities, station=station)
