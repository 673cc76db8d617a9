"""The terms that a fit of m6 has, and its prior.

The terms and their typical values were chosen on three regions of the Indian Ocean and on the Agulhas retroflection.
Derivatives east and north in the ocean's terms predicted withheld floats worse there, so a fit leaves them out.
"""

import numpy as np

from gpuargo import sphere
from gpuargo.models.families.m6.depth import Moments
from gpuargo.models.families.m6.terms import relative_spread, terms_of
from gpuargo.models.family import Sampled
from gpuargo.models.parameters import Parameter, copy_tree, get, leaves, replaced
from gpuargo.points import Points
from gpuargo.variables import VARIABLES

NUGGET = 1e-3
LONGEST_CURVE = 6
EQUATORIAL_STRETCH = 1.0  # Ranges east are longer by this share on the equator, fading over 10° of latitude.
OTHER_WEIGHT = 0.2  # the prior's centre for a curve that a user has added
# How much the parameters differ among seas, as standard deviations on the scales on which they are optimised.
PRIOR_SD = {"range": 0.35, "warp": 1.0, "rho": 0.7, "drift": 2.5, "nugget": 3.5}
WEIGHT_SD = 0.28  # of a curve's first coefficient
WEIGHT_DECAY = 0.3  # That of coefficient k is smaller by 1 + this times k, which keeps curves smooth.


def _level(value: float, size: int) -> list[float]:
    return [value] + [0.0] * (size - 1)


def _typical_terms(latitude: float, correlation: np.ndarray) -> dict[str, list[dict]]:
    """`correlation` is the curve of the data's own. Salinity's weight follows it, and so changes sign where it does."""
    stretch = 1 + EQUATORIAL_STRETCH * float(np.exp(-((latitude / 10) ** 2)))
    # Eddies lift and sink the whole column, which moves both variables together.
    eddies = {
        "warp": [0.7] * 3,
        "rho": 0.95,
        "temperature": {"vertical": _level(0.6, LONGEST_CURVE)},
        "salinity": {"vertical": (0.6 * correlation).tolist()},
        "range_east_km": 80.0 * stretch,
        "range_north_km": 65.0,
        "range_days": 25.0,
        "drift_east": 0.0,
    }
    # Broad, thin anomalies: the mixed layer, and water that is warm and salty at the same density.
    broad = {
        "warp": [2.7] * 3,
        "rho": 0.6,
        "temperature": {"plain": _level(0.45, 4)},
        "salinity": {"plain": _level(0.5, 4)},
        "range_east_km": 250.0 * stretch,
        "range_north_km": 130.0,
        "range_days": 60.0,
    }
    # A float stays with its water, and its sensors have their own bias.
    platform = {
        "warp": [1.7] * 3,
        "rho": 0.5,
        "temperature": {"plain": _level(0.3, 3)},
        "salinity": {"plain": _level(0.35, 3)},
        "range_days": 80.0,
    }
    # Internal waves and fine layers. Salinity alone has a weight north, which is what temperature does not explain.
    profile = {
        "warp": [10.0] * 3,
        "rho": 0.95,
        "temperature": {"east": _level(0.3, LONGEST_CURVE), "vertical": _level(0.15, 4)},
        "salinity": {"east": (0.3 * correlation).tolist(), "north": _level(0.2, 4), "vertical": _level(0.15, 4)},
    }
    return {"ocean": [eddies, broad], "platform": [platform], "profile": [profile]}


def _of_one_variable(term: dict, variable: str) -> dict:
    """With no other variable to follow, salinity takes the curves that temperature has."""
    return {key: value for key, value in term.items() if key not in ("rho", *VARIABLES)} | {
        variable: term["temperature"]
    }


def first_guess(points: Points, separate_nuggets: bool = False) -> dict:
    variables = points.observed_variables
    centre = sphere.centroid(points.heads.latitude, points.heads.longitude)
    moments = Moments(points)
    terms = _typical_terms(centre[0], moments.correlation_curve(LONGEST_CURVE))
    if variables != VARIABLES:
        terms = {scope: [_of_one_variable(term, *variables) for term in each] for scope, each in terms.items()}
    if not points.heads.has_floats:
        terms["platform"] = []
    nugget = dict.fromkeys(variables, NUGGET) if separate_nuggets else NUGGET
    return {"centre": list(centre), "spread": moments.spread(), "nugget": nugget} | terms


def _typical_value(path: tuple, standard: dict, given: dict) -> float:
    """A user's further terms are like the last of their scope. In a scope that a fit lacks, theirs stand."""
    scope, k, *rest = path
    if not standard[scope]:
        return get(given, path)
    like = dict(leaves(standard[scope][min(k, len(standard[scope]) - 1)]))
    is_first_weight = rest[0] in VARIABLES and rest[-1] == 0
    return like.get(tuple(rest), OTHER_WEIGHT if is_first_weight else 0.0)


class SampledOperator(Sampled):
    def typical(self, spec: dict, points: Points) -> dict:
        standard = first_guess(points)
        paths = [path for scope, k, term in terms_of(spec) for path, _ in leaves(term, (scope, k))]
        typical = replaced(spec, paths, [_typical_value(path, standard, spec) for path in paths])
        typical.pop("calibration", None)
        nugget = dict.fromkeys(spec["nugget"], NUGGET) if isinstance(spec["nugget"], dict) else NUGGET
        spread = {key: standard["spread"][key] for key in spec["spread"]}
        return typical | {"centre": standard["centre"], "spread": spread, "nugget": nugget}

    def prior_sd(self, parameter: Parameter) -> float:
        path = parameter.path
        key = "nugget" if path[0] == "nugget" else path[2]
        if key in VARIABLES:
            return WEIGHT_SD / (1 + WEIGHT_DECAY * path[-1])
        return PRIOR_SD[key.partition("_")[0]]

    def finished(self, spec: dict) -> dict:
        """The curves share the variance out among the terms. Its total is set to the data's own at every depth."""
        spread = copy_tree(spec["spread"])
        for name in set(VARIABLES) & set(spread):
            relative = relative_spread(spec, name, np.array(spread["pressure"]))
            spread[name] = (spread[name] / np.maximum(relative, 1e-6)).tolist()
        return spec | {"spread": spread}
