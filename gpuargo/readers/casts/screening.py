"""Casts as each format's reader hands them on, and the values of them that count."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpuargo import sphere
from gpuargo.points import NO_FLOAT, Points
from gpuargo.readers import copies
from gpuargo.readers.casts.identity import cast_labels
from gpuargo.readers.claims import CLAIM, archive_rank
from gpuargo.readers.columns import refuse_kelvin
from gpuargo.readers.copies import Batch
from gpuargo.readers.parsing import CellParser, to_the_second
from gpuargo.readers.rejections import rejections
from gpuargo.readers.rules import Rules, Tally
from gpuargo.variables import MAX_PRESSURE, VARIABLES

IPTS68_OVER_ITS90 = 1.00024
UNNAMED = (b"", b"0", b"SHIP")  # What archives write where they do not know the platform.


@dataclass(frozen=True)
class Measured:
    """One quantity on every level."""

    values: np.ndarray
    good: np.ndarray


@dataclass(frozen=True)
class Casts:
    archive: str  # one of `ARCHIVES`
    latitude: np.ndarray  # (casts,), as are the next three
    longitude: np.ndarray
    time: np.ndarray
    platform: np.ndarray  # as bytes: a float's WMO number, or else a ship or a cruise
    cast: np.ndarray  # (levels,): the number of each one's cast
    pressure: Measured
    variables: dict[str, Measured]  # in situ temperature on ITS-90, and practical salinity
    rejected: dict[str, np.ndarray] = field(default_factory=dict)  # for each reason, which casts
    provisional: np.ndarray | bool = False  # which are floats' profiles that are not known to be in delayed mode
    station: np.ndarray | int = 0  # `identity.station_codes`, where the archive names its casts
    warnings: list[str] = field(default_factory=list)


def pressure_of(depth_m: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """By TEOS-10. A depth above the surface keeps its sign."""
    import gsw

    return np.copysign(gsw.p_from_z(-np.abs(depth_m.astype(float)), latitude), depth_m) + 0.0


def _kept_levels(casts: Casts, rejected: dict[str, np.ndarray], values: np.ndarray, tally: Tally) -> np.ndarray:
    pressure = casts.pressure.values
    of_levels = {
        "bad pressure": ~casts.pressure.good | np.isnan(pressure),
        "no good temperature or salinity": np.isnan(values).all(1),
        "pressure below 0 dbar": pressure < 0,
        f"deeper than {MAX_PRESSURE:g} dbar": pressure > MAX_PRESSURE,
    }
    kept = np.logical_or.reduce([~np.isnan(each.values) for each in (casts.pressure, *casts.variables.values())])
    for reason, fails in ({reason: fails[casts.cast] for reason, fails in rejected.items()} | of_levels).items():
        tally[reason] += int((kept & fails).sum())
        kept &= ~fails
    for name, measured in casts.variables.items():
        tally[f"bad {name} (the level is kept)"] += int((kept & ~measured.good & ~np.isnan(measured.values)).sum())
    return kept


def screen(casts: Casts, cells: CellParser, rules: Rules, order: int, tally: Tally) -> Batch:
    for warning in casts.warnings:
        cells.warn(warning)
    values = np.full((len(casts.cast), len(VARIABLES)), np.nan)
    for name, measured in casts.variables.items():
        values[:, VARIABLES.index(name)] = np.where(measured.good, measured.values, np.nan)
    provisional = np.broadcast_to(casts.provisional, casts.time.shape)
    rejected = casts.rejected | {
        "no position or time": ~(np.abs(casts.latitude) <= 90)
        | ~(np.abs(casts.longitude) <= 360)
        | np.isnat(casts.time),
        "not in delayed mode": provisional & rules.research,
    }
    kept = _kept_levels(casts, rejected, values, tally)
    refuse_kelvin(values[kept, 0], cells)

    claims = np.zeros(len(casts.time), CLAIM)
    time = to_the_second(casts.time)
    claims["station"] = casts.station
    claims["profile"] = cast_labels(casts.latitude, casts.longitude, time, claims["station"])
    for measured in casts.variables.values():
        claims["size"] += np.bincount(casts.cast[~np.isnan(measured.values)], minlength=len(claims)).astype(np.int32)
    claims["rank"] = archive_rank(casts.archive, order)
    claims["float_id"] = np.where(
        np.isin(casts.platform, UNNAMED), NO_FLOAT, cells.labels(casts.platform.astype(object))
    )
    claims["time"] = time.view(np.int64)
    claims["latitude"] = casts.latitude
    claims["longitude"] = sphere.wrap_longitude(casts.longitude.astype(float))
    cast = casts.cast[kept]
    pressure = casts.pressure.values[kept].astype(float)
    columns = (claims[name][cast] for name in ("latitude", "longitude", "profile", "float_id", "rank"))
    latitude, longitude, profile, float_id, rank = columns
    variables = tuple(name for name in VARIABLES if name in casts.variables)
    points = Points(latitude, longitude, pressure, values[kept], profile, time[cast], float_id, cells.names, variables)
    marks = np.where(provisional[cast], 0, copies.RESEARCH.sum()) + copies.HAS.sum()
    heads = Points.at(claims["latitude"], claims["longitude"], 0.0, time)
    heads = replace(heads, profile=claims["profile"], float_id=claims["float_id"])
    failures = rejected | {"no good value": np.bincount(cast, minlength=len(claims)) == 0}
    return Batch(points, rank, pressure, marks.astype(np.int8), claims[np.unique(cast)], rejections(heads, failures))
