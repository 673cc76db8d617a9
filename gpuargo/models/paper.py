"""The models of Salvaña, Cao and Jun: the bivariate Matérn m1, and Proposition 1 without (m2) and with (m3) rho.

y   = (R u / range_km, p / range_dbar)          w_i = (north_i n + east_i cos(L) e, vertical_i(p))
m1:      C_ij = ρ_ij sd_i sd_j M_ν(r)           with δ = y - y', r = |δ|, and M as in `radial`
m2, m3:  C_ij = ρ_ij Σ_k [(w_ik · w_jk') M_ν(r) - (w_ik · δ)(w_jk' · δ) M_(ν-1)(r)] + ρ_ij d_i d_j M_(ν+1)(r)
"""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from gpuargo import sphere
from gpuargo.models.parameters import NUGGET_BOUNDS, Nugget, Nuggets, Parameter, Positive, paths_of, per_variable
from gpuargo.models.plan import POSITION, Component, Kind
from gpuargo.points import MAX_PRESSURE, VARIABLES, Points
from gpuargo.schema import Schema

SPACE_TIME = False
UP, PRESSURE, NORTH, EAST, VERTICAL = 0, 3, 4, 7, 9  # where each part of the basis starts
ONE = 4  # m1's only weight


def _check_knots(knots: list[float]) -> list[float]:
    if knots[0] != 0 or knots[-1] != MAX_PRESSURE or np.any(np.diff(knots) <= 0):
        raise ValueError("knots should rise from 0 to 2000 dbar")
    return knots


Smoothness = Annotated[float, Field(ge=0.05, le=8)]
Knots = Annotated[list[float], Field(min_length=2, max_length=62), AfterValidator(_check_knots)]
Rho = Annotated[float, Field(ge=-1, le=1)]


class Smoothnesses(Schema):
    temperature: Smoothness
    salinity: Smoothness


class Amplitude(Schema):
    sd: Positive


class Operator(Schema):
    north: float
    east: float
    vertical: list[float] = Field(min_length=1, max_length=64)


class FirstOperator(Operator):
    d: float | None = None


class ExtraTerm(Schema):
    temperature: Operator
    salinity: Operator


class Shared(Schema):
    family: Literal["m1", "m2", "m3"]
    smoothness: Smoothness | Smoothnesses = 1.0
    range_km: Positive
    range_dbar: Positive
    nugget: Nugget | Nuggets = 0.0
    fixed: list[str] | None = None


class M1(Shared):
    rho: Rho
    temperature: Amplitude
    salinity: Amplitude


class M2(Shared):
    temperature: FirstOperator
    salinity: FirstOperator
    extra_terms: list[ExtraTerm] | None = Field(None, max_length=7)
    knots: Knots | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.temperature.d is None) != (self.salinity.d is None):
            raise ValueError("give d for both variables or for neither")
        terms: list[Any] = [self, *(self.extra_terms or [])]
        if self.knots and any(len(getattr(t, v).vertical) != len(self.knots) + 2 for t in terms for v in VARIABLES):
            raise ValueError(f"{len(self.knots)} knots need {len(self.knots) + 2} vertical coefficients")
        return self


class M3(M2):
    rho: Rho


SCHEMAS: dict[str, type[Schema]] = {"m1": M1, "m2": M2, "m3": M3}


def terms_of(spec: dict) -> list[tuple[tuple, dict]]:
    """Each of the proposition's K terms, with its path."""
    return [((), spec), *((("extra_terms", k), term) for k, term in enumerate(spec.get("extra_terms", [])))]


def vertical_basis(pressure: np.ndarray, size: int, knots: list[float] | None) -> np.ndarray:
    """Legendre polynomials in p / 1000 - 1, or cubic B-splines on `knots`."""
    if not knots:
        return np.polynomial.legendre.legvander(pressure / 1000 - 1, size - 1)
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)(pressure)


def basis_key(spec: dict) -> tuple:
    if spec["family"] == "m1":
        return ()
    return max(len(term[v]["vertical"]) for _, term in terms_of(spec) for v in VARIABLES), *spec.get("knots", [])


def basis(spec: dict, points: Points) -> list[np.ndarray]:
    up, north, east = sphere.frame(points.heads.latitude, points.heads.longitude)
    position = [points.each_row(sphere.EARTH_KM * up), points.pressure]
    if spec["family"] == "m1":
        return [*position, np.ones(len(points))]
    directions = points.each_row(np.column_stack([north, east[:, :2] * north[:, 2:]]))
    return [*position, directions, vertical_basis(points.pressure, basis_key(spec)[0], spec.get("knots"))]


def _cross_factor(nu_t: Any, nu_s: Any) -> Any:
    """Equation 2 in four dimensions, where the gamma functions cancel: any |rho| <= 1 stays valid."""
    nu = (nu_t + nu_s) / 2
    return (nu_t * (nu_t + 1) * nu_s * (nu_s + 1)) ** 0.5 / (nu * (nu + 1))


def components(spec: dict, fast: bool) -> list[Component]:
    """`fast` says that the smoothness is fixed at 1, which has kernels of its own."""
    nu_t, nu_s = per_variable(spec["smoothness"])
    nu, rho = (nu_t + nu_s) / 2, spec.get("rho", 0.0)
    position = [*((k, UP + k, 1 / spec["range_km"]) for k in range(3)), (3, PRESSURE, 1 / spec["range_dbar"])]
    if spec["family"] == "m1":
        weights = [(POSITION + i, ONE, spec[v]["sd"]) for i, v in enumerate(VARIABLES)]
        scalars = (rho * _cross_factor(nu_t, nu_s), nu_t, nu, nu_s)
        return [Component(Kind.MATERN_ONE if fast else Kind.MATERN, position + weights, scalars)]
    latent_rho, parts = rho * _cross_factor(nu_t + 1, nu_s + 1), []
    for _, term in terms_of(spec):
        weights = []
        for first, own in ((POSITION, term["temperature"]), (2 * POSITION, term["salinity"])):
            for k in range(3):
                weights.append((first + k, NORTH + k, own["north"]))
                if k < 2:
                    weights.append((first + k, EAST + k, own["east"]))
            weights += [(first + 3, VERTICAL + m, value) for m, value in enumerate(own["vertical"])]
        scalars = (latent_rho * (nu_t * nu_s) ** 0.5 / nu, nu_t, nu, nu_s)
        parts.append(Component(Kind.OPERATOR_ONE if fast else Kind.OPERATOR, position + weights, scalars))
    if "d" in spec["temperature"]:
        ones = range(VERTICAL, VERTICAL + (len(spec["knots"]) + 2 if "knots" in spec else 1))  # B-splines sum to 1
        weights = [(POSITION + i, column, spec[v]["d"]) for i, v in enumerate(VARIABLES) for column in ones]
        parts.append(Component(Kind.MATERN, position + weights, (latent_rho, nu_t + 1, nu + 1, nu_s + 1)))
    return parts


def parameters(spec: dict) -> list[Parameter]:
    found = [Parameter(path, "log", (0.2, 4.0)) for path in paths_of(spec, "smoothness")]
    found += [Parameter(("range_km",), "log", (1.0, 2e4)), Parameter(("range_dbar",), "log", (1.0, 2e4))]
    if "rho" in spec:
        found.append(Parameter(("rho",), "atanh", (-0.9999, 0.9999)))
    found += [Parameter(path, "log", NUGGET_BOUNDS) for path in paths_of(spec, "nugget")]
    if spec["family"] == "m1":
        return found + [Parameter((v, "sd"), "log") for v in VARIABLES]
    for prefix, term in terms_of(spec):
        for v in VARIABLES:
            size = float(np.linalg.norm(np.hstack(list(spec[v].values())))) or 1.0
            own = [("north",), ("east",), *(("vertical", m) for m in range(len(term[v]["vertical"])))]
            found += [Parameter((*prefix, v, *path), size=size) for path in own + [("d",)] * ("d" in term[v])]
    return found


def paper_symbols(spec: dict) -> list[tuple[str, tuple, float, int]]:
    """Each symbol of the paper as (symbol, path, factor, power): its value is factor * parameter ** power.

    a_h is per Earth radius and a_v per 2000 dbar. σ multiplies a, b and η, so only those products are given.
    """
    symbols: list = [("a_h", ("range_km",), sphere.EARTH_KM, -1), ("a_v", ("range_dbar",), MAX_PRESSURE, -1)]
    symbols += [("ρ_12", ("rho",), 1.0, 1)] * ("rho" in spec)
    symbols += [("ε²" + "".join(f" {v}" for v in path[1:]), path, 1.0, 1) for path in paths_of(spec, "nugget")]
    for i, (v, nu) in enumerate(zip(VARIABLES, per_variable(spec["smoothness"])), 1):
        if spec["family"] == "m1":
            symbols.append((f"σ_{i}", (v, "sd"), 1.0, 1))
            continue
        across, down = (2 * nu) ** 0.5 * spec["range_km"] / sphere.EARTH_KM, (2 * nu) ** 0.5 * spec["range_dbar"]
        symbols += [(f"σ_{i} a_{i}", (v, "north"), across, 1), (f"σ_{i} b_{i}", (v, "east"), across, 1)]
        for m in range(len(spec[v]["vertical"])):
            symbols.append((f"σ_{i} η_{i},{m}", (v, "vertical", m), down / MAX_PRESSURE, 1))
    return symbols
