"""m5: measured values as a mean profile plus nine fields, so that the error of the mean is part of every error.

    C_ij = Σ_k (A_k(p) A_k(p')ᵀ)_ij (1 + d_k) exp(-d_k) cos(ω_k Δt) (1 + b_k h_k) exp(-h_k)

d_k is a distance in east, north and time, h_k one in warped pressure, and A_k a lower triangle that mixes two latent
fields into temperature and salinity. Four fields make the climatology: the basin's gradients, fronts, and the annual
and half-yearly cycles, which alone have an ω. Three are anomalies, which decay and drift. One belongs to each float,
and one to each profile.
"""

import numpy as np

from gpuargo import sphere
from gpuargo.models import vertical
from gpuargo.models.coordinates import LARGE_DRIFT
from gpuargo.models.families.m5 import prior
from gpuargo.models.families.m5.schema import CLIMATOLOGY, FIELDS, LOCAL, Ocean
from gpuargo.models.family import Prior
from gpuargo.models.fields import NODES, AnalysisFamily, Field
from gpuargo.models.nearest import CorrelationIndex, Eddy, NeighbourIndex
from gpuargo.models.parameters import Parameter
from gpuargo.models.plan import Feature
from gpuargo.models.registry import register
from gpuargo.points import YEAR_DAYS, Points
from gpuargo.variables import VARIABLE, VARIABLES

FREQUENCIES = {"annual": 2 * np.pi / YEAR_DAYS, "half_yearly": 4 * np.pi / YEAR_DAYS}
HALF_YEARLY_DAYS = 270  # A shorter record cannot tell the two cycles apart.
NUGGET = 1e-9  # Noise belongs to the profile's field. This keeps repeated measurements from being singular.
BOUNDS = {"range_east_km": (10.0, 2e4), "range_north_km": (10.0, 2e4), "range_days": (2.0, 2e4), "warp": (1e-2, 1e3)}
SHARE_BOUNDS = (1e-3, 30.0)
LARGEST_RHO = 0.99


def _named(spec: dict) -> list[tuple[str, dict]]:
    return [(name, spec[name]) for name in FIELDS if name in spec]


def _spread_key(name: str) -> str:
    return "lasting_spread" if name in CLIMATOLOGY else "passing_spread"


def _position(name: str, field: dict) -> list[Feature]:
    """The coordinates in which d is a distance. They tilt, and move with the field's drift."""
    time = {"days": 1 / field["range_days"]} if "range_days" in field else {}
    if name in LOCAL:
        return [{name: 1.0}, {}, time]
    east: Feature = {"east": 1.0}
    north: Feature = {"north": 1.0, "east": -field["tilt"]}
    if time:
        east["days"] = -field["drift_east"]
        north["days"] = field["tilt"] * field["drift_east"] - field["drift_north"]
    return [
        {column: value / field["range_east_km"] for column, value in east.items()},
        {column: value / field["range_north_km"] for column, value in north.items()},
        time,
    ]


def _mixing(field: dict, variable: str) -> list[list]:
    """A variable's row of A at NODES, as shares of its spread. Its second entry may be missing."""
    shares = field[variable]
    if variable == "temperature" or "rho" not in field:
        return [shares]
    pairs = list(zip(shares, field["rho"]))
    return [[share * rho for share, rho in pairs], [share * (1 - rho**2) ** 0.5 for share, rho in pairs]]


def _smooth_spread(squares: np.ndarray, least: float) -> list[float]:
    """The root mean of (profiles, levels), with each level sharing a little with the next."""
    count = np.isfinite(squares).sum(0)
    known = np.flatnonzero(count > 1)
    if not len(known):
        return [least] * len(count)
    logarithm = np.log(np.maximum(np.nansum(squares, 0)[known] / count[known], least**2)) / 2
    weights = count[known] * 0.3 ** np.abs(known[:, None] - known)
    return np.exp(np.interp(np.arange(len(count)), known, weights @ logarithm / weights.sum(1))).tolist()


def _anomaly_squares(heads: Points, values: np.ndarray) -> np.ndarray:
    """Half the squared difference from the nearest profile of another float, or with one float of any."""
    index = NeighbourIndex(heads, True)
    other = index.closest_of_another_float()
    if (other < 0).any():
        other = np.where(other >= 0, other, index.closest(heads, 2)[:, -1])
    return (values - values[other]) ** 2 / 2


class M5(AnalysisFamily):
    name = "m5"
    label = "fronts, seasons and eddies of measured values"
    schema = Ocean
    nearest_profiles = 24
    preference = 6

    def parameters(self, spec: dict) -> list[Parameter]:
        parameters = []
        for name, field in _named(spec):
            for key, value in field.items():
                paths = [(name, key, k) for k in range(len(value))] if isinstance(value, list) else [(name, key)]
                if key in BOUNDS or key in VARIABLES:
                    parameters += [Parameter(path, "log", BOUNDS.get(key, SHARE_BOUNDS)) for path in paths]
                elif key == "rho":
                    parameters += [Parameter(path, "atanh", (-LARGEST_RHO, LARGEST_RHO)) for path in paths]
                elif key == "vertical_shape":
                    parameters.append(Parameter(paths[0], bounds=(0.0, 1.0)))
                else:
                    parameters.append(Parameter(paths[0], size=1.0 if key == "tilt" else LARGE_DRIFT))
        return parameters

    def basis_key(self, spec: dict) -> list:
        return [spec[key] for key in ("centre", "levels", "mean", "lasting_spread", "passing_spread")] + [
            name for name, _ in _named(spec)
        ]

    def fields(self, spec: dict, variables: tuple[str, ...]) -> list[Field]:
        return [
            Field(
                name=name,
                scope=name if name in LOCAL else "ocean",
                position=_position(name, field),
                frequency=FREQUENCIES.get(name, 0.0),
                spread=_spread_key(name),
                mixing={variable: _mixing(field, variable) for variable in variables},
                warp=field["warp"],
                vertical_shape=field["vertical_shape"],
            )
            for name, field in _named(spec)
        ]

    def range_km(self, spec: dict) -> float:
        return spec["large"]["range_east_km"]

    def nearest(self, spec: dict, heads: Points) -> CorrelationIndex:
        variable = self.variables(spec)[0]
        parts = []
        for name in ("fronts", "large", "eddies"):
            field = spec[name]
            ranges = field["range_east_km"], field["range_north_km"], field.get("range_days", 1e5)
            share = np.mean(field[variable]) * np.mean(spec[_spread_key(name)][variable])
            parts.append(Eddy(share**2, ranges, (field.get("drift_east", 0.0), field.get("drift_north", 0.0)), 1.0))
        return CorrelationIndex(heads, spec["centre"], parts, [])

    def prior_model(self, heads: Points, levels: np.ndarray, values: np.ndarray, others: list[dict]) -> dict:
        middle = sphere.centroid(heads.latitude, heads.longitude)
        central = sphere.distance_km(heads.latitude, heads.longitude, middle).argmin()
        centre = [float(heads.latitude[central]), float(heads.longitude[central])]
        variables = tuple(name for i, name in enumerate(VARIABLES) if np.isfinite(values[..., i]).any())
        spec: dict = {"family": self.name, "centre": centre, "levels": levels.tolist(), "nugget": NUGGET}
        spec |= {"mean": {}, "lasting_spread": {}, "passing_spread": {}}
        squares = _anomaly_squares(heads, values)
        for name in variables:
            i = VARIABLES.index(name)
            mean = vertical.mean_profile(levels, values[..., i])
            spec["mean"][name] = mean.tolist()
            spec["lasting_spread"][name] = _smooth_spread((values[..., i] - mean) ** 2, VARIABLE[name].precision)
            spec["passing_spread"][name] = _smooth_spread(squares[..., i], VARIABLE[name].precision)
        fields = prior.default_fields(centre[0], variables, np.ptp(heads.days) >= HALF_YEARLY_DAYS)
        return spec | prior.learned(fields, self.parameters(fields), others) | {"prior_regions": len(others)}

    def prior(self, free: list[Parameter], centre: np.ndarray) -> Prior:
        return prior.prior(free, centre)

    def undetermined(self, spec: dict, points: Points) -> list[str]:
        unseen: list[str] = []
        if points.time is None or np.ptp(points.days) == 0:
            unseen += ["range_days", "drift_east", "drift_north"]
        if len(spec["levels"]) == 1:
            unseen += ["warp", "vertical_shape"]
        far = np.flatnonzero(~vertical.hats(np.array(spec["levels"]), NODES).any(0)).tolist()
        held = ["platform"]
        for parameter in self.parameters(spec):
            _, key, *node = parameter.path
            if key in unseen or (key in (*VARIABLES, "rho") and node[0] in far):
                held.append(parameter.name)
        return held


register(M5())
