"""m6: Proposition 1 of Salvaña, Cao and Jun in space and time, with a warped depth, at several scales.

Each term has two independent latent Matérn fields X_k in four coordinates, and each variable takes derivatives of them:

    y    = ((x - drift_east t) / range_east_km,  y / range_north_km,  t / range_days,  q(p))
    Z_i  = s_i(p) √2 Σ_k (east_ik(p) ∂/∂y₁ + north_ik(p) ∂/∂y₂ + vertical_ik(p) ∂/∂y₄) X_k
    C_ij = s_i s_j' Σ_k [(w_ik · w_jk') M₁ - (w_ik · δ)(w_jk' · δ) N₁],    w = (east, north, 0, vertical),  δ = y - y'

X has smoothness 2, and M and N are as for m3. A `plain` term is the proposition's undifferentiated one, with latent
fields of smoothness 1: C_ij = s_i s_j' Σ_k plain_ik plain_jk' M₁. s is the spread by depth, and q a warp of pressure.
Temperature has no weight on the second field, so the two variables' correlation can be anything at each depth.

The warp makes a term's vertical range change with depth. The curves make each term's share change, and with it the
ranges of their sum. A term of one profile is zero between different ones.
"""

import numpy as np

from gpuargo.models import vertical
from gpuargo.models.coordinates import LARGE_DRIFT, FactorGrid, profile_columns
from gpuargo.models.families.m6 import depth, prior
from gpuargo.models.families.m6.schema import WEIGHTS, OperatorInTime
from gpuargo.models.families.m6.terms import curves_of, terms_of, variance_share
from gpuargo.models.family import Family, Windows
from gpuargo.models.form import Form
from gpuargo.models.nearest import CorrelationIndex, Eddy
from gpuargo.models.parameters import Parameter, leaves, nugget_parameters
from gpuargo.models.plan import SCALARS, Component, Feature, Kind
from gpuargo.models.registry import register
from gpuargo.points import Points
from gpuargo.variables import VARIABLES

LOG_BOUNDS = {
    "range_east_km": (2.0, 2e4),
    "range_north_km": (2.0, 2e4),
    "range_days": (1.0, 2e4),
    "warp": (1e-3, 3e3),
}
TIME_PARAMETERS = ("range_days", "drift_east")
AXES = ("east", "north", "time", "vertical")
TWO_FIELDS = {"plain": Kind.TWO_PLAIN, "vertical": Kind.TWO_VERTICAL}  # Terms with just this have faster kernels.
AS_EDDY = 0.8  # M₁ is close to (1 + d) exp(-d) at this share of its range.


def _parameter(path: tuple) -> Parameter:
    key = path[2]
    if key in LOG_BOUNDS:
        return Parameter(path, "log", LOG_BOUNDS[key])
    return Parameter(path, size=LARGE_DRIFT if key == "drift_east" else 1.0)


def _position(scope: str, term: dict) -> list[Feature]:
    down: Feature = {"warp": term["warp"]}
    if scope == "profile":
        return [{}, {}, {"profile": 1.0}, down]
    east: Feature = {"east": 1 / term["range_east_km"]}
    if "drift_east" in term:
        east["days"] = -term["drift_east"] / term["range_east_km"]
    return [east, {"north": 1 / term["range_north_km"]}, {"days": 1 / term["range_days"]}, down]


def _components(term: dict, position: list[Feature], variables: tuple[str, ...]) -> list[Component]:
    def weight(variable: str, field: int, direction: str) -> Feature:
        curves = [term.get(key, {}) for key in WEIGHTS[variable]] + [{}]
        return {variable: curves[field][direction]} if direction in curves[field] else {}

    directions = {direction for name in variables for key in WEIGHTS[name] for direction in term.get(key, ())}
    if directions <= TWO_FIELDS.keys():
        (direction,) = directions
        weights = [[weight(name, field, direction) for field in range(2)] for name in variables]
        return [Component(TWO_FIELDS[direction], position, weights, (0.0,) * SCALARS)]
    by_field = [[[weight(name, field, axis) for axis in AXES] for name in variables] for field in range(2)]
    return [Component.matern(Kind.OPERATOR_ONE, position, weights, 1.0, [1.0]) for weights in by_field]


class M6(Family):
    name = "m6"
    label = "the differential operator in space and time, with ranges that vary with depth"
    schema = OperatorInTime
    options = frozenset({"separate_nuggets"})
    composite = prior.SampledOperator()
    space_time = True
    has_atlas = True
    has_ranges = True
    nearest_profiles = 24
    # Levels further from the targets made predictions of real floats worse.
    windows = Windows(run_levels=4, edge=(1, 4), narrow_edge=())
    preference = 4

    def variables(self, spec: dict) -> tuple[str, ...]:
        return tuple(name for name in VARIABLES if name in spec["spread"])

    def parameters(self, spec: dict) -> list[Parameter]:
        paths = [path for scope, k, term in terms_of(spec) for path, _ in leaves(term, (scope, k))]
        return nugget_parameters(spec) + [_parameter(path) for path in paths]

    def basis_key(self, spec: dict) -> list:
        return [spec["centre"], spec["spread"], max(len(curve) for curve in curves_of(spec))]

    def basis(self, spec: dict, points: Points) -> dict[str, np.ndarray]:
        by_profile = profile_columns(points.heads, spec["centre"])
        columns = {name: points.each_row(column) for name, column in by_profile.items()}
        columns["warp"] = depth.warps(points.pressure)
        curves = depth.curves(points.pressure, self.basis_key(spec)[-1])
        for name in self.variables(spec):
            logarithm = np.interp(points.pressure, spec["spread"]["pressure"], np.log(spec["spread"][name]))
            columns[name] = curves * np.exp(logarithm)[:, None]
        return columns

    def components(self, spec: dict, variables: tuple[str, ...]) -> list[Component]:
        return [
            part for scope, _, term in terms_of(spec) for part in _components(term, _position(scope, term), variables)
        ]

    def error_factors(self, spec: dict) -> FactorGrid | None:
        return FactorGrid.of(spec["calibration"]) if "calibration" in spec else None

    def range_km(self, spec: dict) -> float:
        return float(np.mean([term["range_east_km"] for term in spec["ocean"]]))

    def nearest(self, spec: dict, heads: Points) -> CorrelationIndex:
        eddies = []
        for term in spec["ocean"]:
            east, north, days = (AS_EDDY * term[f"range_{axis}"] for axis in ("east_km", "north_km", "days"))
            eddies.append(Eddy(variance_share(term), (east, north, days), (term.get("drift_east", 0.0), 0.0), 1.0))
        return CorrelationIndex(heads, spec["centre"], eddies, [])

    def first_guess(self, points: Points, form: Form) -> dict:
        return {"family": self.name} | prior.first_guess(points, points.observed_variables, form.separate_nuggets)

    def undetermined(self, spec: dict, points: Points) -> list[str]:
        """Without times it works in space alone, and on one level it has no vertical ranges."""
        unseen: list[str] = []
        if points.time is None or np.ptp(points.heads.days) == 0:
            unseen += TIME_PARAMETERS
        if vertical.single_level(points):
            unseen.append("warp")
        return [p.name for p in self.parameters(spec) if any(key in p.path for key in unseen)]


register(M6())
