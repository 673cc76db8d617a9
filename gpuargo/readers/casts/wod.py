"""The World Ocean Database's netCDF, and IQuOD's: one cast, or many as ragged arrays."""

import re

import numpy as np

from gpuargo.points import changes, expand
from gpuargo.readers.arrays import Window
from gpuargo.readers.casts.identity import BATHYTHERMOGRAPH
from gpuargo.readers.casts.screening import Casts, Measured, pressure_of
from gpuargo.readers.casts.variables import FileVariables

SIGN = "wod_unique_cast"
_OURS = {"Temperature": "temperature", "Salinity": "salinity"}
_ENDINGS = ("", "_row_size", "_WODflag", "_IQUODflag", "_WODprofileflag", "_Instrument")
VARIABLES = {name + ending for name in ("z", *_OURS) for ending in _ENDINGS}
VARIABLES |= {SIGN, "lat", "lon", "time", "date", "dataset", "WMO_ID", "WOD_cruise_identifier", "real_time"}
# A whole cast's flags that only say how far it lies from the climatology. An anomaly is what we map.
_UNUSUAL = (1, 4, 5, 6, 7, 8, 9)
ROW_SIZES = {f"{name}_row_size" for name in ("z", *_OURS)}
PIECE_LEVELS = 65_536


def _matching(texts: np.ndarray, pattern: bytes) -> np.ndarray:
    return np.array([re.search(pattern, text, re.I) is not None for text in texts.tolist()], bool)


def _sizes(file: FileVariables, name: str) -> np.ndarray:
    if f"{name}_row_size" not in file:
        return np.array([file[name].data.size])
    sizes = file.counts(f"{name}_row_size")
    if sizes.sum() != file[name].data.size:
        raise ValueError(f"{name}_row_size does not add up to the length of {name}")
    return sizes


def _accepted(file: FileVariables, name: str) -> np.ndarray:
    flags = file.first_of(f"{name}_WODflag", f"{name}_IQUODflag")
    if flags is None:
        return np.ones(file[name].data.size, bool)
    if "sd_out" in file[flags].meaning:  # On standard levels, flags from 3 on are of that kind too.
        return np.isin(file.numbers(flags), (0, *range(3, 10)))
    # IQuOD's own scheme counts from 1. Its first files carried the database's flags under that name.
    return np.isin(file.numbers(flags), (1, 2) if "good" in file[flags].meaning else (0,))


def _is_iquod(file: FileVariables) -> bool:
    """IQuOD is an edition for its quality control, so each of its flags counts."""
    return "z_IQUODflag" in file


def _warnings(file: FileVariables) -> list[str]:
    flags = [file.counts(name) for name in (f"{name}_WODprofileflag" for name in _OURS) if name in file]
    if not _is_iquod(file) or not any(np.isin(of_casts, _UNUSUAL).any() for of_casts in flags):
        return []
    return [
        "IQuOD's flags leave out casts that only fail a standard-deviation check, which real anomalies do; "
        "to keep those, use the World Ocean Database's own files"
    ]


def _on_depths(file: FileVariables, name: str, depths: np.ndarray) -> Measured:
    """A cast has a variable on all its depths, or on none."""
    sizes = _sizes(file, name)
    if ((sizes != depths) & (sizes > 0)).any():
        raise ValueError(f"a cast has more or fewer values of {name} than depths")
    rows = expand(np.cumsum(depths) - depths, sizes)
    values = np.full(depths.sum(), np.nan)
    good = np.zeros(depths.sum(), bool)
    values[rows] = file.numbers(name)
    good[rows] = _accepted(file, name)
    if f"{name}_WODprofileflag" in file:
        passing = (0,) if _is_iquod(file) else (0, *_UNUSUAL)
        good &= np.repeat(np.isin(file.counts(f"{name}_WODprofileflag"), passing), depths)
    return Measured(values, good)


def read(file: FileVariables) -> Casts:
    latitude = file.numbers("lat")
    count = len(latitude)
    depths = _sizes(file, "z")
    cast = np.repeat(np.arange(count), depths)
    instrument = np.strings.add(file.texts("dataset", count), b" " + file.texts("Temperature_Instrument", count))
    is_float = _matching(instrument, b"profiling float")
    platform = file.texts("WOD_cruise_identifier", count)
    if "WMO_ID" in file:
        numbers = file.counts("WMO_ID")
        platform = np.where(is_float & (numbers > 0), numbers.astype("S"), platform)
    rejected = {BATHYTHERMOGRAPH: _matching(instrument, rb"\b[XMDu]BT\b|bathytherm")}
    if "date" in file:
        rejected["bad time"] = file.counts("date") % 100 == 0  # The day is unknown.
    return Casts(
        "WOD",
        latitude,
        file.numbers("lon"),
        file.times("time"),
        platform,
        cast,
        Measured(pressure_of(file.numbers("z"), latitude[cast]), _accepted(file, "z")),
        {ours: _on_depths(file, name, depths) for name, ours in _OURS.items() if name in file},
        rejected,
        is_float & ~_matching(file.texts("real_time", count), b"delayed"),
        file.counts(SIGN),
        _warnings(file),
    )


def windows(row_sizes: FileVariables, lengths: dict[str, int]) -> list[Window]:
    """Runs of a ragged file's casts, each of which is small enough to read at once."""
    edges = {}
    for name in (name for name in ("z", *_OURS) if f"{name}_row_size" in row_sizes and name in lengths):
        edges[name] = np.cumsum([0, *row_sizes.counts(f"{name}_row_size")])
        if edges[name][-1] != lengths[name] or len(edges[name]) != len(edges["z"]):
            raise ValueError(f"{name}_row_size does not add up to the length of {name}")
    count = len(edges["z"]) - 1
    edges["z_row_size"] = np.arange(count + 1)
    cost = edges["z"][:-1] + 10 * np.arange(count)  # What describes a cast is as large as ten levels.
    firsts = np.flatnonzero(changes(cost // PIECE_LEVELS)).tolist()
    return [
        {name: (int(edge[first]), int(edge[end])) for name, edge in edges.items()}
        for first, end in zip(firsts, [*firsts[1:], count])
    ]
