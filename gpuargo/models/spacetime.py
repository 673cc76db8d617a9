"""m4: a sum of separable components in space, time and a warped depth, each mixed into both variables.

    C_ij = s_i s_j' Σ_k (A_k(p) A_k(p')ᵀ)_ij (1 + a_k d_k) exp(-d_k) (1 + b_k h_k) exp(-h_k)

s is the spread by depth and place, A_k a 2 by 2 matrix of B-splines, d_k a distance in east, north and time that
drifts, and h_k a distance in warped pressure. Each term is a product of valid correlations, so the sum is positive
definite for any parameters. A component of one float or one profile is zero between different ones.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gpuargo import sphere
from gpuargo.models.paper import Knots, vertical_basis
from gpuargo.models.parameters import NUGGET_BOUNDS, Nugget, Nuggets, Parameter, Positive, paths_of
from gpuargo.models.plan import POSITION, Component, Kind
from gpuargo.points import MAX_PRESSURE, NO_FLOAT, VARIABLES, Points, scramble
from gpuargo.schema import Schema

SPACE_TIME = True
WARP_OFFSETS = np.array([20.0, 200.0, 5000.0])  # dbar; each warp is log(1 + p / offset), scaled to run from 0 to 1
MIXING = ("tt", "ts", "st", "ss")  # the entries of A: the variable, then the latent field
EAST, NORTH, DAYS, PROFILE, FLOAT, WARP = range(6)  # columns of the basis
SPLINES = WARP + len(WARP_OFFSETS)
Shape = Annotated[float, Field(ge=0, le=1)]
Axis = Annotated[list[float], Field(min_length=2)]
SCALE_AXES = ("pressure", "north_km", "east_km")
BOUNDS = {
    "range_east_km": (5.0, 2e4),
    "range_north_km": (5.0, 2e4),
    "range_days": (1.0, 2e4),
    "warp": (1e-3, 3e3),
}


class Spread(Schema):
    pressure: list[float] = Field(min_length=1)
    temperature: list[Positive]
    salinity: list[Positive]

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if not len(self.pressure) == len(self.temperature) == len(self.salinity) or np.any(np.diff(self.pressure) <= 0):
            raise ValueError("give one temperature and one salinity for each pressure, in rising order")
        return self


class Scale(Schema):
    """Factors on the spread, at the nodes of a grid about the centre."""

    pressure: Axis
    north_km: Axis
    east_km: Axis
    temperature: list[list[list[Positive]]]
    salinity: list[list[list[Positive]]]

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        axes = [getattr(self, name) for name in SCALE_AXES]
        if any((np.diff(axis) <= 0).any() for axis in axes):
            raise ValueError("each axis should rise")
        if any(np.array(getattr(self, v), object).shape != tuple(map(len, axes)) for v in VARIABLES):
            raise ValueError("give each variable one factor for each pressure, north_km and east_km, nested so")
        return self


class Local(Schema):
    warp: list[Positive] = Field(min_length=len(WARP_OFFSETS), max_length=len(WARP_OFFSETS))
    vertical_shape: Shape
    tt: list[float]
    ts: list[float] | None = None
    st: list[float]
    ss: list[float]


class Float(Local):
    range_days: Positive


class Ocean(Float):
    range_east_km: Positive
    range_north_km: Positive
    drift_east: float = 0.0  # km a day
    drift_north: float = 0.0
    horizontal_shape: Shape


class M4(Schema):
    family: Literal["m4"]
    centre: list[float] = Field(min_length=2, max_length=2)
    spread: Spread
    scale: Scale | None = None
    nearest_by: Literal["correlation"] | None = None  # Without it, by the distance of the largest ocean component.
    knots: Knots
    nugget: Nugget | Nuggets = 0.0
    ocean: list[Ocean] = Field(min_length=1, max_length=8)
    platform: list[Float] = Field([], max_length=2)
    profile: list[Local] = Field([], max_length=2)
    fixed: list[str] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        curves = [getattr(part, entry) for part in (*self.ocean, *self.platform, *self.profile) for entry in MIXING]
        if any(curve is not None and len(curve) != len(self.knots) + 2 for curve in curves):
            raise ValueError(f"{len(self.knots)} knots need {len(self.knots) + 2} coefficients in each curve")
        return self


SCHEMAS: dict[str, type[Schema]] = {"m4": M4}


def parts_of(spec: dict) -> list[tuple[str, int, dict]]:
    return [(scope, k, part) for scope in ("ocean", "platform", "profile") for k, part in enumerate(spec[scope])]


def basis_key(spec: dict) -> tuple:
    return tuple(spec["centre"]), tuple(spec["knots"]), *map(tuple, spec["spread"].values()), spec.get("scale")


def _spreads(spec: dict, points: Points) -> list[np.ndarray]:
    """Log-linear between the nodes, and level beyond them."""
    spread, scale = spec["spread"], spec.get("scale")
    logs = [np.interp(points.pressure, spread["pressure"], np.log(spread[v])) for v in VARIABLES]
    if scale:
        from scipy.interpolate import interpn

        east, north = points.each_row(sphere.local_km(points.heads.latitude, points.heads.longitude, spec["centre"])).T
        axes = [scale[name] for name in SCALE_AXES]
        at = np.column_stack([np.clip(x, axis[0], axis[-1]) for x, axis in zip((points.pressure, north, east), axes)])
        logs = [log + interpn(axes, np.log(scale[v]), at) for log, v in zip(logs, VARIABLES)]
    return [np.exp(log) for log in logs]


def _apart(*columns: np.ndarray) -> np.ndarray:
    """A coordinate that is equal for equal rows, and otherwise so different that nothing is shared."""
    return (scramble(*columns) >> np.uint64(12)).astype(float) * 1024


def basis(spec: dict, points: Points) -> list[np.ndarray]:
    heads = points.heads
    days = heads.days - 25_000  # Small numbers keep differences precise.
    profile = _apart(heads.latitude + 0.0, sphere.wrap_longitude(heads.longitude) + 0.0, days)
    floats = np.full(len(heads), NO_FLOAT) if heads.float_id is None else heads.float_id
    platform = np.where(floats == NO_FLOAT, profile, _apart(floats))
    place = np.column_stack([sphere.local_km(heads.latitude, heads.longitude, spec["centre"]), days, profile, platform])
    warps = np.log1p(points.pressure[:, None] / WARP_OFFSETS) / np.log1p(MAX_PRESSURE / WARP_OFFSETS)
    splines = vertical_basis(points.pressure, 0, spec["knots"])
    return [points.each_row(place), warps, *(splines * spread[:, None] for spread in _spreads(spec, points))]


def components(spec: dict, fast: bool) -> list[Component]:
    found, size = [], len(spec["knots"]) + 2
    for scope, _, part in parts_of(spec):
        if scope == "ocean":
            east, north = 1 / part["range_east_km"], 1 / part["range_north_km"]
            terms = [(0, EAST, east), (0, DAYS, -part["drift_east"] * east)]
            terms += [(1, NORTH, north), (1, DAYS, -part["drift_north"] * north)]
        else:
            terms = [(0, FLOAT if scope == "platform" else PROFILE, 1.0)]
        if scope != "profile":
            terms.append((2, DAYS, 1 / part["range_days"]))
        terms += [(3, WARP + m, value) for m, value in enumerate(part["warp"])]
        for entry, name in enumerate(MIXING):
            first = SPLINES + entry // 2 * size
            terms += [(POSITION + entry, first + m, value) for m, value in enumerate(part.get(name, []))]
        shapes = (part.get("horizontal_shape", 0.0), part["vertical_shape"], 0.0, 0.0)
        found.append(Component(Kind.SEPARABLE, terms, shapes))
    return found


def parameters(spec: dict) -> list[Parameter]:
    found = [Parameter(path, "log", NUGGET_BOUNDS) for path in paths_of(spec, "nugget")]
    for scope, k, part in parts_of(spec):
        for key, value in part.items():
            paths = [(scope, k, key, m) for m in range(len(value))] if isinstance(value, list) else [(scope, k, key)]
            if key in BOUNDS:
                found += [Parameter(path, "log", BOUNDS[key]) for path in paths]
            elif key.endswith("shape"):
                found += [Parameter(path, bounds=(0.0, 1.0)) for path in paths]
            else:
                found += [Parameter(path, size=5.0 if key.startswith("drift") else 1.0) for path in paths]
    return found
