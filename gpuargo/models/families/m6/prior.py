"""The terms that a fit of m6 has, and its prior.

The terms and their typical values were chosen on three regions of the Indian Ocean and on the Agulhas retroflection.
Derivatives east and north in the ocean's terms predicted withheld floats worse there, so a fit leaves them out.
"""

from dataclasses import dataclass, field

import numpy as np

from gpuargo import sphere
from gpuargo.models.families.m6.depth import Moments, curve_through
from gpuargo.models.families.m6.schema import OWN, WARPS
from gpuargo.models.families.m6.terms import relative_spread, terms_of
from gpuargo.models.family import Sampled
from gpuargo.models.parameters import Parameter, copy_tree, leaves, replaced
from gpuargo.points import Points
from gpuargo.variables import VARIABLES


@dataclass(frozen=True)
class TypicalTerm:
    direction: str
    share: float  # of the spread
    sizes: tuple[int, int, int]  # of the curves: temperature, salinity and salinity_own
    warp: float  # the depth of the ocean in vertical ranges
    ranges: dict[str, float] = field(default_factory=dict)


def _ranges(east_km: float, north_km: float, days: float) -> dict[str, float]:
    return {"range_east_km": east_km, "range_north_km": north_km, "range_days": days}


TERMS = {
    "ocean": [
        # Eddies, which lift and sink the whole column.
        TypicalTerm("vertical", 0.7, (5, 7, 4), 2.0, _ranges(65.0, 55.0, 22.0) | {"drift_east": 0.0}),
        # Broad, thin anomalies, such as those of the mixed layer.
        TypicalTerm("plain", 0.5, (4, 6, 5), 8.0, _ranges(220.0, 110.0, 55.0)),
        # Filaments and layers that are finer than the floats' spacing.
        TypicalTerm("plain", 0.35, (5, 6, 5), 25.0, _ranges(20.0, 20.0, 6.0)),
    ],
    # Internal waves.
    "profile": [TypicalTerm("plain", 0.12, (1, 1, 1), 120.0)],
}
NUGGET = 3e-4
EQUATORIAL_STRETCH = 1.0  # Ranges east are longer by this share on the equator, fading over 10° of latitude.
MOST_SHARED = 0.9  # of salinity's variance that a term's typical weights give to temperature's field
OTHER_WEIGHT = 0.2  # the prior's centre for a curve that a user has added
# How much the parameters differ among seas, as standard deviations on the scales on which they are optimised.
PRIOR_SD = {"range": 0.35, "warp": 1.0, "drift": 2.5, "nugget": 3.5}
WEIGHT_SD = {"ocean": 0.28, "profile": 0.1}  # of a curve's first coefficient
WEIGHT_DECAY = 0.3  # That of coefficient k is smaller by 1 + this times k, which keeps curves smooth.


def _term(typical: TypicalTerm, variables: tuple[str, ...], correlation: np.ndarray, stretch: float) -> dict:
    """Salinity's weights follow the data's own `correlation`, so a fit starts with the right signs."""
    level = np.ones_like(correlation)
    shapes = {variables[0]: level}
    if variables == VARIABLES:
        shapes |= {"salinity": correlation, OWN: np.sqrt(1 - MOST_SHARED * correlation**2)}
    term: dict = {"warp": [typical.warp / WARPS] * WARPS}
    for (key, shape), size in zip(shapes.items(), typical.sizes):
        term[key] = {typical.direction: curve_through(typical.share * shape, size)}
    return term | {key: value * stretch if key == "range_east_km" else value for key, value in typical.ranges.items()}


def first_guess(points: Points, variables: tuple[str, ...], separate_nuggets: bool) -> dict:
    centre = sphere.centroid(points.heads.latitude, points.heads.longitude)
    moments = Moments(points)
    stretch = 1 + EQUATORIAL_STRETCH * float(np.exp(-((centre[0] / 10) ** 2)))
    correlation = moments.correlation()
    terms = {scope: [_term(typical, variables, correlation, stretch) for typical in TERMS[scope]] for scope in TERMS}
    nugget = dict.fromkeys(variables, NUGGET) if separate_nuggets else NUGGET
    return {"centre": list(centre), "spread": moments.spread(variables), "nugget": nugget} | terms


def _typical_value(path: tuple, standard: dict) -> float:
    """A user's further terms are like the last of their scope."""
    scope, k, *rest = path
    like = dict(leaves(standard[scope][min(k, len(standard[scope]) - 1)]))
    is_first_weight = rest[0] in (*VARIABLES, OWN) and rest[-1] == 0
    return like.get(tuple(rest), OTHER_WEIGHT if is_first_weight else 0.0)


class SampledOperator(Sampled):
    def typical(self, spec: dict, points: Points) -> dict:
        variables = tuple(name for name in VARIABLES if name in spec["spread"])
        standard = first_guess(points, variables, isinstance(spec["nugget"], dict))
        paths = [path for scope, k, term in terms_of(spec) for path, _ in leaves(term, (scope, k))]
        typical = replaced(spec, paths, [_typical_value(path, standard) for path in paths])
        typical.pop("calibration", None)
        return typical | {key: standard[key] for key in ("centre", "spread", "nugget")}

    def prior_sd(self, parameter: Parameter) -> float:
        path = parameter.path
        key = "nugget" if path[0] == "nugget" else path[2]
        if key in (*VARIABLES, OWN):
            return WEIGHT_SD[path[0]] / (1 + WEIGHT_DECAY * path[-1])
        return PRIOR_SD[key.partition("_")[0]]

    def finished(self, spec: dict) -> dict:
        """The curves share the variance out among the terms. Its total is set to the data's own at every depth."""
        spread = copy_tree(spec["spread"])
        for name in set(VARIABLES) & set(spread):
            relative = relative_spread(spec, name, np.array(spread["pressure"]))
            spread[name] = (spread[name] / np.maximum(relative, 1e-6)).tolist()
        return spec | {"spread": spread}

    def spread_errors(self, variables: tuple[str, ...], points: Points, groups: np.ndarray) -> dict[str, list[float]]:
        return Moments(points).spread_errors(variables, groups)
