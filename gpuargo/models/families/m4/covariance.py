"""m4: a sum of separable components in space, time and a warped depth, each mixed into both variables.

    C_ij = s_i s_j' Σ_k (A_k(p) A_k(p')ᵀ)_ij (1 + a_k d_k) exp(-d_k) (1 + b_k h_k) exp(-h_k)

s is the spread by depth and place, A_k a 2 by 2 matrix of B-splines, d_k a distance in east, north and time that
drifts, and h_k a distance in warped pressure. Each term is a product of valid correlations, so the sum is positive
definite for any parameters. A component of one float or one profile is zero between different ones.
"""

import numpy as np

from gpuargo.models import vertical
from gpuargo.models.coordinates import LARGE_DRIFT, FactorGrid, profile_columns
from gpuargo.models.families.m4 import prior
from gpuargo.models.families.m4.schema import MIXING, SCOPES, SpaceTime
from gpuargo.models.family import Family
from gpuargo.models.form import Form
from gpuargo.models.nearest import CorrelationIndex, Eddy
from gpuargo.models.parameters import Parameter, nugget_parameters
from gpuargo.models.plan import Component, Feature
from gpuargo.models.registry import register
from gpuargo.models.vertical import warps
from gpuargo.points import Points
from gpuargo.variables import VARIABLES

LOG_BOUNDS = {
    "range_east_km": (5.0, 2e4),
    "range_north_km": (5.0, 2e4),
    "range_days": (1.0, 2e4),
    "warp": (1e-3, 3e3),
}
TIME_PARAMETERS = ("range_days", "drift_east", "drift_north")


def _parts(spec: dict) -> list[tuple[str, int, dict]]:
    """Each component's scope, its number there, and its own spec."""
    return [(scope, k, part) for scope in SCOPES for k, part in enumerate(spec[scope])]


def _spread(spec: dict, points: Points, variable: str) -> np.ndarray:
    """Log-linear between the nodes, and level beyond them."""
    logarithm = np.interp(points.pressure, spec["spread"]["pressure"], np.log(spec["spread"][variable]))
    if "scale" in spec:
        logarithm = (
            logarithm
            + FactorGrid.of(spec["scale"]).logarithm(variable, spec["centre"], points, points.pressure[:, None])[:, 0]
        )
    return np.exp(logarithm)


def _share(part: dict) -> float:
    """A component's part of the variance, over its variables and all depths."""
    return float(sum(np.mean(np.square(part[curve])) for curve in ("tt", "st", "ss") if curve in part))


class M4(Family):
    name = "m4"
    label = "eddies and fronts in space and time"
    schema = SpaceTime
    composite = prior.SpaceTimeComposite()
    space_time = True
    nearest_profiles = 24  # 48 predicted no better.
    preference = 5

    def variables(self, spec: dict) -> tuple[str, ...]:
        return tuple(name for name in VARIABLES if name in spec["spread"])

    def parameters(self, spec: dict) -> list[Parameter]:
        parameters = nugget_parameters(spec)
        for scope, k, part in _parts(spec):
            for key, value in part.items():
                path = (scope, k, key)
                paths = [(*path, m) for m in range(len(value))] if isinstance(value, list) else [path]
                if key in LOG_BOUNDS:
                    parameters += [Parameter(leaf, "log", LOG_BOUNDS[key]) for leaf in paths]
                elif key.endswith("shape"):
                    parameters += [Parameter(leaf, bounds=(0.0, 1.0)) for leaf in paths]
                else:
                    parameters += [
                        Parameter(leaf, size=LARGE_DRIFT if key.startswith("drift") else 1.0) for leaf in paths
                    ]
        return parameters

    def basis_key(self, spec: dict) -> list:
        return [spec.get(key) for key in ("centre", "knots", "levels", "spread", "scale")]

    def basis(self, spec: dict, points: Points) -> dict[str, np.ndarray]:
        columns = {
            name: points.each_row(column) for name, column in profile_columns(points.heads, spec["centre"]).items()
        }
        columns["warp"] = warps(points.pressure)
        curves = prior.curve_basis(spec, points.pressure)
        return columns | {name: curves * _spread(spec, points, name)[:, None] for name in self.variables(spec)}

    def components(self, spec: dict, variables: tuple[str, ...]) -> list[Component]:
        components = []
        for scope, _, part in _parts(spec):
            across: list[Feature] = [{scope: 1.0}, {}]
            if scope == "ocean":
                across = [self._drifting(part, "east"), self._drifting(part, "north")]
            time = {"days": 1 / part["range_days"]} if "range_days" in part else {}
            position = [*across, time, {"warp": part["warp"]}]
            weights = [self._weights(part, name) for name in variables]
            if len(variables) == 1:  # Its latent fields can then stand in any order, and an empty one goes last.
                weights[0].sort(key=len, reverse=True)
            components.append(
                Component.separable(position, weights, part.get("horizontal_shape", 0.0), part["vertical_shape"])
            )
        return components

    @staticmethod
    def _weights(part: dict, variable: str) -> list[Feature]:
        return [{variable: part[entry]} if entry in part else {} for entry in MIXING[variable]]

    @staticmethod
    def _drifting(part: dict, axis: str) -> Feature:
        per_km = 1 / part[f"range_{axis}_km"]
        return {axis: per_km, "days": -part[f"drift_{axis}"] * per_km}

    def range_km(self, spec: dict) -> float:
        return float(np.median([part["range_east_km"] for part in spec["ocean"]]))

    def nearest(self, spec: dict, heads: Points) -> CorrelationIndex:
        ocean = spec["ocean"]
        platform = spec["platform"]
        if "nearest_by" not in spec:
            ocean = [max(ocean, key=lambda part: np.sum(np.square(part.get("tt") or part["ss"])))]
            platform = []
        eddies = [
            Eddy(
                share=_share(part),
                ranges=(part["range_east_km"], part["range_north_km"], part["range_days"]),
                drift=(part["drift_east"], part["drift_north"]),
                shape=part["horizontal_shape"],
            )
            for part in ocean
        ]
        floats = [(_share(part), part["range_days"]) for part in platform]
        return CorrelationIndex(heads, spec["centre"], eddies, floats)

    def first_guess(self, points: Points, form: Form) -> dict:
        return {"family": self.name} | prior.first_guess(points)

    def undetermined(self, spec: dict, points: Points) -> list[str]:
        """Without times it works in space alone, and on one level it has no vertical ranges."""
        unseen: list[str] = []
        if points.time is None or np.ptp(points.days) == 0:
            unseen += TIME_PARAMETERS
        if vertical.single_level(points):
            unseen += ["warp", "vertical_shape"]
        return [p.name for p in self.parameters(spec) if any(key in p.path for key in unseen)]


register(M4())
