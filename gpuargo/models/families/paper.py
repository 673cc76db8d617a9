"""The models of Salvaña, Cao and Jun: the bivariate Matérn m1, and Proposition 1 without (m2) and with (m3) rho.

    y   = (R u / range_km, p / range_dbar)          δ = y - y',  r = |δ|
    w_i = (north_i n + east_i cos(L) e, vertical_i(p))
    M_ν = r^ν K_ν(r) / (2^(ν-1) Γ(ν))               N_ν = r^(ν-1) K_(ν-1)(r) / (2^(ν-1) Γ(ν))

    m1:      C_ij = ρ_ij sd_i sd_j M_ν
    m2, m3:  C_ij = ρ_ij Σ_k [(w_ik · w_jk') M_ν - (w_ik · δ)(w_jk' · δ) N_ν] + ρ_ij d_i d_j M_(ν+1)

u, n and e are the unit vectors up, north and east at latitude L, and R is the Earth's radius.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.models import vertical
from gpuargo.models.families import paper_search as starts
from gpuargo.models.families.paper_schema import Correlated, Stationary, Uncorrelated
from gpuargo.models.family import SKETCH_ERROR, Candidate, Family, Headline, Moves, Search, Symbol, VerticalCurves
from gpuargo.models.form import Form
from gpuargo.models.parameters import Parameter, is_fixed, nugget_parameters, paths_of, per_variable
from gpuargo.models.plan import Component, Feature, Kind
from gpuargo.models.registry import register
from gpuargo.points import MAX_PRESSURE, VARIABLES, Points

RANGE_BOUNDS = (1.0, 2e4)  # km or dbar: from below a float's drift in a day to half the globe
SMOOTHNESS_BOUNDS = (0.2, 4.0)
RHO_BOUNDS = (-0.9999, 0.9999)  # At 1 a point's own covariance is singular.
NO_VERTICAL_TERM = ("range_dbar", "vertical")
RANGES = (Headline("range_km", "horizontal range (km)", "log"), Headline("range_dbar", "vertical range (dbar)", "log"))
RHO = Headline("rho", "ρ", "signed", 1.0)
NUGGETS = (Headline("nugget", "nugget (relative)", "log"), Headline("nugget_temperature", "nugget (relative)", "log"))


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
    """What the three share: ranges, smoothness, and the search among horizontal ranges."""

    options = frozenset({"smoothness", "estimate_smoothness", "separate_nuggets"})
    offers = frozenset({"atlas"})
    fitted_by_default = True
    headlines = (*RANGES, RHO, *NUGGETS)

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

    def rings(self, spec: dict, points: Points) -> list[list[dict]]:
        """The model with its horizontal weights turned once round, in each way that keeps its variances."""
        return []

    def _other_directions(self, search: Search, spec: dict) -> list[dict]:
        """The peaks of the rings, but for the model's own, likeliest first."""
        rings = self.rings(spec, search.points)
        specs = [turned for ring in rings for turned in ring]
        values = search.screened(specs).reshape(len(rings), len(starts.TURNS))
        peaks = np.flatnonzero((values >= np.roll(values, 1, 1)) & (values > np.roll(values, -1, 1)))
        return [specs[k] for k in peaks[np.argsort(-values.flat[peaks], kind="stable")] if specs[k] is not spec]

    def restart(self, search: Search, best: Candidate, thorough: bool) -> Candidate | None:
        """Other ranges and directions are screened in batches, and only the likeliest meet all the data."""
        ranges = [best.spec, *starts.other_ranges(best.spec)]
        likeliest = ranges[search.screened(ranges).argmax()]
        others = self._other_directions(search, best.spec)[: starts.TURNED_TRIALS + thorough]
        if not 0.5 < likeliest["range_km"] / best.spec["range_km"] < 2:
            others += [likeliest, *self._other_directions(search, likeliest)[:1]]
        trials = search.race(others, 0.0, best.loglik + starts.HIGHER)
        return trials[0] if trials and trials[0].loglik > best.loglik + starts.HIGHER else None

    def symbols(self, spec: dict) -> list[Symbol]:
        """a_h is per Earth radius and a_v per 2000 dbar."""
        symbols = [Symbol("a_h", ("range_km",), sphere.EARTH_KM, -1), Symbol("a_v", ("range_dbar",), MAX_PRESSURE, -1)]
        if "rho" in spec:
            symbols.append(Symbol("ρ_12", ("rho",)))
        return symbols + [Symbol(" ".join(["ε²", *path[1:]]), path) for path in paths_of(spec, "nugget")]


class M1(PaperFamily):
    name = "m1"
    label = "the stationary Matérn"
    colour = "#e69f00"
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

    def symbols(self, spec: dict) -> list[Symbol]:
        amplitudes = [Symbol(f"σ_{VARIABLES.index(name) + 1}", (name, "sd")) for name in self.variables(spec)]
        return super().symbols(spec) + amplitudes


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

    def kind_of_maximum(self, spec: dict) -> Hashable:
        return starts.signs_by_depth(spec, self.variables(spec))

    def with_other_signs(self, moves: Moves, maxima: list[Candidate]) -> list[Candidate]:
        """Curves of other signs at depth may be better, and no climb leads from one to another."""
        for name in () if vertical.single_level(moves.points) else self.variables(maxima[0].spec):
            flipped = moves.ranked(starts.other_signs(maxima[0].spec, name))[:1]
            maxima = self.distinct(maxima + moves.race([f.spec for f in flipped], SKETCH_ERROR, maxima[0].loglik))
        return maxima

    def completed(self, spec: dict, form: Form) -> dict:
        return starts.with_further_terms(spec, self.variables(spec), form)

    def conventional(self, spec: dict) -> dict:
        return starts.with_positive_curves(spec, self.variables(spec))

    def vector_pairs(self, spec: dict) -> list[tuple[tuple, tuple]]:
        owners = [(*prefix, name) for prefix, _ in starts.terms_of(spec) for name in self.variables(spec)]
        return [((*owner, "north"), (*owner, "east")) for owner in owners]

    def symbols(self, spec: dict) -> list[Symbol]:
        """σ multiplies a, b and η, so only those products are given."""
        symbols = super().symbols(spec)
        for name in self.variables(spec):
            i = VARIABLES.index(name) + 1
            root = (2 * per_variable(spec["smoothness"], (name,))[0]) ** 0.5
            across = root * spec["range_km"] / sphere.EARTH_KM
            down = root * spec["range_dbar"] / MAX_PRESSURE
            symbols += [Symbol(f"σ_{i} a_{i}", (name, "north"), across), Symbol(f"σ_{i} b_{i}", (name, "east"), across)]
            symbols += [
                Symbol(f"σ_{i} η_{i},{m}", (name, "vertical", m), down) for m in range(len(spec[name]["vertical"]))
            ]
        return symbols

    def vertical_curves(self, spec: dict, pressure: np.ndarray) -> VerticalCurves:
        curves = {name: starts.curve(spec, name, pressure) for name in self.variables(spec)}
        rhos = np.round(np.linspace(-0.9, 0.9, 7), 2) if len(curves) == 2 else np.empty(0)
        return VerticalCurves(curves, {rho: spec | {"family": M3.name, "rho": rho} for rho in rhos})


class M2(OperatorFamily):
    name = "m2"
    label = "the differential operator, with uncorrelated variables"
    colour = "#56b4e9"
    schema = Uncorrelated
    independent = True
    preference = 2

    def rings(self, spec: dict, points: Points) -> list[list[dict]]:
        """The variables are independent, so each can turn alone."""
        return [starts.ring(spec, points, (name,)) for name in self.variables(spec)]

    def explore(self, search: Search) -> list[Candidate]:
        return self.with_other_signs(search.sketch, super().explore(search))


class M3(OperatorFamily):
    name = "m3"
    label = "the differential operator, with correlated variables"
    colour = "#0060a0"
    schema = Correlated
    needs_both = True
    preference = 3

    def first_guess(self, points: Points, form: Form) -> dict:
        return super().first_guess(points, form) | {"rho": 0.0}

    def rings(self, spec: dict, points: Points) -> list[list[dict]]:
        return [starts.ring(spec, points, VARIABLES, mirror) for mirror in (False, True)]

    def _with_rho(self, moves: Moves, origins: list[Candidate]) -> list[dict]:
        return [moves.ranked(starts.with_rho(origin.spec | {"family": self.name}))[0].spec for origin in origins]

    def explore(self, search: Search) -> list[Candidate]:
        """From a cold start it gets trapped, so it starts from m2's maxima."""
        sketch = search.sketch
        maxima = sketch.race(self._with_rho(sketch, search.explored(UNCORRELATED)), SKETCH_ERROR)
        return self.with_other_signs(sketch, maxima)

    def search(self, search: Search) -> list[Candidate]:
        """Where rho adds little, m2's own maximum is a start too, so that m3 never ends below it."""
        maxima = super().search(search)
        if search.explored(self)[0].loglik > search.explored(UNCORRELATED)[0].loglik + 4 * SKETCH_ERROR:
            return maxima
        nested = search.climb(self._with_rho(search, search.maxima(UNCORRELATED)[:1])[0])
        return [self.restarted(search, nested), *maxima] if nested.loglik > maxima[0].loglik else maxima


UNCORRELATED = M2()
register(M1())
register(UNCORRELATED)
register(M3())
