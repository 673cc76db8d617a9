"""The models of Salvaña, Cao and Jun: the bivariate Matérn m1, and Proposition 1 without (m2) and with (m3) rho.

    y   = (R u / range_km, p / range_dbar)          δ = y - y',  r = |δ|
    w_i = (north_i n + east_i cos(L) e, vertical_i(p))
    M_ν = r^ν K_ν(r) / (2^(ν-1) Γ(ν))               N_ν = r^(ν-1) K_(ν-1)(r) / (2^(ν-1) Γ(ν))

    m1:      C_ij = ρ_ij sd_i sd_j M_ν
    m2, m3:  C_ij = ρ_ij Σ_k [(w_ik · w_jk') M_ν - (w_ik · δ)(w_jk' · δ) N_ν] + ρ_ij d_i d_j M_(ν+1)

u, n and e are the unit vectors up, north and east at latitude L, and R is the Earth's radius.
"""

from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.models import vertical
from gpuargo.models.families.paper import starts
from gpuargo.models.families.paper.schema import Correlated, Stationary, Uncorrelated
from gpuargo.models.families.paper.search import CorrelatedSearch, RangeSearch, UncorrelatedSearch
from gpuargo.models.family import Family
from gpuargo.models.form import Form
from gpuargo.models.parameters import Parameter, is_fixed, nugget_parameters, paths_of, per_variable
from gpuargo.models.plan import Component, Feature, Kind
from gpuargo.models.registry import register
from gpuargo.models.search import Search
from gpuargo.points import Points
from gpuargo.variables import VARIABLES

RANGE_BOUNDS = (1.0, 2e4)  # km or dbar: from below a float's drift in a day to half the globe
SMOOTHNESS_BOUNDS = (0.2, 4.0)
RHO_BOUNDS = (-0.9999, 0.9999)  # At 1 a point's own covariance is singular.
NO_VERTICAL_TERM = ("range_dbar", "vertical")


def _position(spec: dict) -> list[Feature]:
    return [*({axis: 1 / spec["range_km"]} for axis in "xyz"), {"pressure": 1 / spec["range_dbar"]}]


def _cross_factor(smoothness: list) -> Any:
    """The paper's equation 2 in four dimensions, where the gamma functions cancel: any |rho| <= 1 stays valid."""
    first = smoothness[0]
    last = smoothness[-1]
    mean = (first + last) / 2
    return (first * (first + 1) * last * (last + 1)) ** 0.5 / (mean * (mean + 1))


def _smoothness_is_one(spec: dict) -> bool:
    """Whether it is fixed at 1, which has kernels of its own."""
    return is_fixed(spec, "smoothness") and per_variable(spec["smoothness"]) == [1, 1]


class PaperFamily(Family):
    """What the three share: their ranges and smoothness."""

    options = frozenset({"smoothness", "estimate_smoothness", "separate_nuggets"})
    has_atlas = True
    fitted_by_default = True

    def parameters(self, spec: dict) -> list[Parameter]:
        parameters = [Parameter(path, "log", SMOOTHNESS_BOUNDS) for path in paths_of(spec, "smoothness")]
        parameters += [Parameter((name,), "log", RANGE_BOUNDS) for name in ("range_km", "range_dbar")]
        if "rho" in spec:
            parameters.append(Parameter(("rho",), "atanh", RHO_BOUNDS))
        return parameters + nugget_parameters(spec)

    def basis(self, spec: dict, points: Points) -> dict[str, np.ndarray]:
        position = points.each_row(sphere.position_km(points.heads.latitude, points.heads.longitude))
        return dict(zip("xyz", position.T)) | {"pressure": points.pressure}

    def undetermined(self, spec: dict, points: Points) -> list[str]:
        if not vertical.single_level(points):
            return []
        return [p.name for p in self.parameters(spec) if any(key in p.path for key in NO_VERTICAL_TERM)]

    def search(self) -> Search:
        return RangeSearch(self)


class M1(PaperFamily):
    name = "m1"
    label = "the stationary Matérn"
    schema = Stationary
    preference = 1

    def parameters(self, spec: dict) -> list[Parameter]:
        return super().parameters(spec) + [Parameter((name, "sd"), "log") for name in self.variables(spec)]

    def basis(self, spec: dict, points: Points) -> dict[str, np.ndarray]:
        return super().basis(spec, points) | {"one": np.ones(len(points))}

    def components(self, spec: dict, variables: tuple[str, ...]) -> list[Component]:
        smoothness = per_variable(spec["smoothness"], variables)
        rho = spec.get("rho", 0.0) * _cross_factor(smoothness)
        weights = [[{"one": spec[name]["sd"]}] for name in variables]
        kind = Kind.MATERN_ONE if _smoothness_is_one(spec) else Kind.MATERN
        return [Component.matern(kind, _position(spec), weights, rho, smoothness)]

    def first_guess(self, points: Points, form: Form) -> dict:
        spec = starts.shared_guess(self.name, points, form)
        spec |= {name: {"sd": spread} for name, spread in starts.overall_spread(points).items()}
        return spec | {"rho": 0.0} if points.observed_variables == VARIABLES else spec


class OperatorFamily(PaperFamily):
    """Proposition 1."""

    options = PaperFamily.options | {"degree", "knots", "terms", "d_term"}

    def parameters(self, spec: dict) -> list[Parameter]:
        parameters = super().parameters(spec)
        for prefix, term in starts.terms_of(spec):
            for name in self.variables(spec):
                size = float(np.linalg.norm(np.hstack(list(spec[name].values())))) or 1.0
                paths = [("north",), ("east",), *(("vertical", m) for m in range(len(term[name]["vertical"])))]
                if "d" in term[name]:
                    paths.append(("d",))
                parameters += [Parameter((*prefix, name, *path), size=size) for path in paths]
        return parameters

    def basis_key(self, spec: dict) -> tuple[int, list[float] | None]:
        sizes = [len(term[name]["vertical"]) for _, term in starts.terms_of(spec) for name in self.variables(spec)]
        return max(sizes), spec.get("knots")

    def basis(self, spec: dict, points: Points) -> dict[str, np.ndarray]:
        _, north, east = sphere.frame(points.heads.latitude, points.heads.longitude)
        cos_latitude = north[:, 2:]
        columns = super().basis(spec, points)
        columns |= zip(("north_x", "north_y", "north_z"), points.each_row(north).T)
        columns |= zip(("east_x", "east_y"), points.each_row(east * cos_latitude).T)
        return columns | {"vertical": starts.vertical_basis(points.pressure, *self.basis_key(spec))}

    def components(self, spec: dict, variables: tuple[str, ...]) -> list[Component]:
        smoothness = per_variable(spec["smoothness"], variables)
        latent_smoothness = [nu + 1 for nu in smoothness]  # A derivative takes one away.
        latent_rho = spec.get("rho", 0.0) * _cross_factor(latent_smoothness)
        rho = latent_rho * (smoothness[0] * smoothness[-1]) ** 0.5 / ((smoothness[0] + smoothness[-1]) / 2)
        kind = Kind.OPERATOR_ONE if _smoothness_is_one(spec) else Kind.OPERATOR
        position = _position(spec)
        components = []
        for _, term in starts.terms_of(spec):
            weights = [self._weights(term[name]) for name in variables]
            components.append(Component.matern(kind, position, weights, rho, smoothness))
        if "d" in spec[variables[0]]:
            # The first polynomial is 1, and so is the sum of the B-splines.
            ones = len(spec["knots"]) + 2 if "knots" in spec else 1
            weights = [[{"vertical": [spec[name]["d"]] * ones}] for name in variables]
            components.append(Component.matern(Kind.MATERN, position, weights, latent_rho, latent_smoothness))
        return components

    @staticmethod
    def _weights(operator: dict) -> list[Feature]:
        return [
            {"north_x": operator["north"], "east_x": operator["east"]},
            {"north_y": operator["north"], "east_y": operator["east"]},
            {"north_z": operator["north"]},
            {"vertical": operator["vertical"]},
        ]

    def first_guess(self, points: Points, form: Form) -> dict:
        return starts.shared_guess(self.name, points, form) | starts.operator_guess(points, form)


class M2(OperatorFamily):
    name = "m2"
    label = "the differential operator, with uncorrelated variables"
    schema = Uncorrelated
    independent = True
    preference = 2

    def search(self) -> Search:
        return UncorrelatedSearch(self)


class M3(OperatorFamily):
    name = "m3"
    label = "the differential operator, with correlated variables"
    schema = Correlated
    needs_both = True
    preference = 3

    def first_guess(self, points: Points, form: Form) -> dict:
        return super().first_guess(points, form) | {"rho": 0.0}

    def search(self) -> Search:
        return CorrelatedSearch(self, UNCORRELATED)


UNCORRELATED = M2()
register(M1())
register(UNCORRELATED)
register(M3())
