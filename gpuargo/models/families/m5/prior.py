"""m5's prior. Its centre comes from other regions where a run has them, and otherwise from defaults."""

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from gpuargo.models.families.m5.schema import FIELDS
from gpuargo.models.family import Prior
from gpuargo.models.fields import NODES
from gpuargo.models.parameters import Parameter, get, leaves, replaced
from gpuargo.variables import VARIABLES


@dataclass(frozen=True)
class TypicalField:
    shares: tuple[float, ...]  # of the spread, at NODES
    warp: float  # the depth of the ocean in vertical ranges
    range_north_km: float | None = None
    aspect: float = 1.0  # the eastward range over that
    range_days: float | None = None


TYPICAL = {
    "basin": TypicalField((0.8,) * 6, 1.5, 700.0, 3.0),
    "fronts": TypicalField((0.15, 0.2, 0.25, 0.25, 0.3, 0.3), 4.5, 150.0, 2.0),
    "annual": TypicalField((0.5, 0.35, 0.1, 0.05, 0.04, 0.04), 6.0, 800.0, 2.5),
    "half_yearly": TypicalField((0.1, 0.08, 0.05, 0.03, 0.03, 0.03), 6.0, 500.0, 2.5),
    "slow": TypicalField((0.4, 0.35, 0.25, 0.2, 0.2, 0.2), 4.5, 300.0, 2.2, 200.0),
    "large": TypicalField((0.45, 0.45, 0.35, 0.3, 0.3, 0.3), 8.0, 120.0, 1.6, 45.0),
    "eddies": TypicalField((0.45, 0.65, 0.75, 0.75, 0.7, 0.7), 5.5, 55.0, 1.2, 22.0),
    "platform": TypicalField((0.03,) * 6, 4.0, range_days=100.0),
    "profile": TypicalField((0.2, 0.3, 0.3, 0.3, 0.3, 0.3), 40.0),
}
# The equator is a waveguide. Its waves are long from east to west and narrow from north to south. They pass in weeks,
# have many vertical modes, and carry the annual and half-yearly cycles far below the thermocline.
EQUATORIAL = {
    "basin": TypicalField((0.8,) * 6, 1.5, 700.0, 5.0),
    "fronts": TypicalField((0.15, 0.2, 0.25, 0.25, 0.3, 0.3), 4.5, 150.0, 4.0),
    "annual": TypicalField((0.5, 0.35, 0.3, 0.25, 0.25, 0.25), 12.0, 330.0, 11.0),
    "half_yearly": TypicalField((0.25, 0.35, 0.35, 0.25, 0.25, 0.25), 12.0, 330.0, 7.0),
    "slow": TypicalField((0.4, 0.35, 0.25, 0.2, 0.2, 0.2), 4.5, 300.0, 4.2, 200.0),
    "large": TypicalField((0.8,) * 6, 16.0, 120.0, 3.6, 28.0),
    "eddies": TypicalField((0.45, 0.65, 0.75, 0.75, 0.7, 0.7), 11.0, 55.0, 3.2, 22.0),
}
EQUATORIAL_DEGREES = 10.0  # of latitude, over which that fades by a factor of e
# Standard deviations, of logarithms where a parameter is positive. A curve's variation is the sum of a part common to
# both variables and one of its own, each level with depth, and of two such parts that wander from node to node.
LEVEL_SD = (0.5, 0.25)
WANDERING_SD = (0.35, 0.25)
NODE_CORRELATION = 0.6
RHO_SD = 0.8
RANGE_SD = 0.35  # of both ranges together
OTHER_SD = {"range": 0.25, "warp": 0.8, "drift": 2.0, "shape": 0.2, "tilt": 0.5}
REPEATS = 6.0  # The blocks count what one profile says about so many times, so the prior is weighed up to match.
DEFAULT_WEIGHT = 1.0  # in regions


def _typical_at(name: str, latitude: float) -> TypicalField:
    tropical = float(np.exp(-((latitude / EQUATORIAL_DEGREES) ** 2)))
    ends = zip(astuple(TYPICAL[name]), astuple(EQUATORIAL.get(name, TYPICAL[name])))
    return TypicalField(*(usual and (usual + tropical * np.subtract(there, usual)).tolist() for usual, there in ends))


def default_fields(latitude: float, variables: tuple[str, ...], half_yearly: bool) -> dict:
    """The fields' parameters before any data."""
    fields = {}
    for name in TYPICAL:
        typical = _typical_at(name, latitude)
        field: dict = {variable: list(typical.shares) for variable in variables}
        if variables == VARIABLES:
            field["rho"] = [0.3] * len(NODES)
        field |= {"warp": [typical.warp / 3] * 3, "vertical_shape": 0.9}
        if typical.range_north_km:
            field["range_east_km"] = typical.aspect * typical.range_north_km
            field["range_north_km"] = typical.range_north_km
            field["tilt"] = 0.0
        if typical.range_days:
            field["range_days"] = typical.range_days
        if typical.range_north_km and typical.range_days:
            field |= {"drift_east": 0.0, "drift_north": 0.0}
        fields[name] = field
    if not half_yearly:
        del fields["half_yearly"]
    return fields


def learned(fields: dict, parameters: list[Parameter], others: list[dict]) -> dict:
    """The mean of other regions' estimates and of the default prior, on the scale on which each is optimised."""
    known = [dict(leaves({name: other[name] for name in FIELDS if name in other})) for other in others]
    scales: dict[str, tuple[Callable, Callable]] = {
        "log": (np.log, np.exp),
        "atanh": (np.arctanh, np.tanh),
        "linear": (np.asarray, np.asarray),
    }
    means = []
    for parameter in parameters:
        forward, back = scales[parameter.transform]
        theirs = [estimates[parameter.path] for estimates in known if parameter.path in estimates]
        values = forward([get(fields, parameter.path), *theirs])
        means.append(float(back(np.average(values, weights=[DEFAULT_WEIGHT] + [1] * len(theirs)))))
    return replaced(fields, [parameter.path for parameter in parameters], means)


def _covariance(a: tuple, b: tuple) -> float:
    """Between two parameters of one field, by the rest of their paths."""
    if a[0] in VARIABLES and b[0] in VARIABLES:
        parts = 2 if a[0] == b[0] else 1  # the common part, and within one variable its own too
        wandering = NODE_CORRELATION ** abs(a[1] - b[1])
        return sum(level**2 + wandering * sd**2 for level, sd in zip(LEVEL_SD[:parts], WANDERING_SD))
    if a[0] == b[0] == "rho":
        return RHO_SD**2 * NODE_CORRELATION ** abs(a[1] - b[1])
    variance = next(sd for kind, sd in OTHER_SD.items() if kind in a[0]) ** 2 if a == b else 0.0
    both_ranges = a[0].startswith("range") and b[0].startswith("range")
    return variance + RANGE_SD**2 if both_ranges else variance


def prior(free: list[Parameter], centre: np.ndarray) -> Prior:
    precision = np.zeros((len(free), len(free)))
    for name in FIELDS:
        rows = [k for k, parameter in enumerate(free) if parameter.path[0] == name]
        if rows:
            covariance = [[_covariance(free[i].path[1:], free[j].path[1:]) for j in rows] for i in rows]
            precision[np.ix_(rows, rows)] = REPEATS * np.linalg.inv(covariance)
    return Prior(centre, precision)
