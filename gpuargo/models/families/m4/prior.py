"""m4's starting values, its prior, and the design of its composite likelihood."""

from dataclasses import dataclass

import numpy as np

from gpuargo import sphere
from gpuargo.models import vertical
from gpuargo.models.families.m4.schema import CURVES, SCOPES
from gpuargo.models.family import Composite, Prior
from gpuargo.models.parameters import Parameter, copy_tree, leaves, name_of, replaced
from gpuargo.points import Points
from gpuargo.variables import MAX_PRESSURE, VARIABLES


@dataclass(frozen=True)
class TypicalComponent:
    """An ocean component as it is in the western Indian Ocean, which is the centre of the prior."""

    share: tuple[float, ...]  # of the spread, along the splines
    range_north_km: float
    aspect: float  # the eastward range over that
    range_days: float
    warp: float  # the depth of the ocean in vertical ranges


KNOTS = [0.0, 150.0, 600.0, MAX_PRESSURE]  # the mixed layer, the thermocline and the deep
SPLINES = len(KNOTS) + 2
OCEAN = (
    TypicalComponent((0.45, 0.55, 0.6, 0.6, 0.6, 0.6), 55.0, 1.2, 18.0, 5.0),  # eddies
    TypicalComponent((0.3, 0.3, 0.3, 0.3, 0.3, 0.3), 160.0, 2.2, 90.0, 7.0),  # large scales
    TypicalComponent((0.25, 0.3, 0.3, 0.3, 0.3, 0.3), 40.0, 1.2, 12.0, 30.0),  # fine structure
    TypicalComponent((0.6, 0.3, 0.0, 0.0, 0.0, 0.0), 110.0, 1.3, 20.0, 9.0),  # the mixed layer
    TypicalComponent(
        (0.25, 0.25, 0.3, 0.3, 0.3, 0.3), 120.0, 2.2, 3000.0, 6.0
    ),  # fronts that stay, and that the mean misses
)
LOCAL_SHARE = (0.3,) * SPLINES  # of one float, and of one profile; from the same sea, as are the next two
CORRELATION = 0.3  # of temperature and salinity
EQUATORIAL_ASPECT = 3.0  # Anomalies stretch along the equator by this much more, fading over 10° of latitude.
SCALE_PRESSURES = [30.0, 150.0, 600.0]
SCALE_NODES = 9
SCALE_BANDWIDTHS_KM = (360.0, 180.0)  # east and north, since fronts lie east and west
SCALE_PRIOR_PROFILES = 12  # The scale is shrunk as if so many profiles had shown no variation.
# Prior standard deviations. They are tight because a composite likelihood counts each observation several times.
PRIOR_SD = {"mixing": 0.06, "range": 0.14, "warp": 0.4, "drift": 0.5, "shape": 0.06, "nugget": 1.0}
STEP_SD = 0.04  # between neighbouring coefficients of a curve
ASPECT_SD = 0.2  # between the logarithms of a component's two ranges
SHARE_SD = 0.1  # of all of a component's curves together
# The mean, the local scale and the parameters have all seen the data, so errors on new profiles are this much larger.
WIDENING = 1.1


def curve_basis(spec: dict, pressure: np.ndarray) -> np.ndarray:
    return vertical.splines(pressure, spec["knots"]) if "knots" in spec else vertical.hats(pressure, spec["levels"])


def _scale(points: Points, centre: tuple[float, float], spread: dict) -> dict:
    """A kernel estimate of how the spread varies with place, in three layers, shrunk towards no variation."""
    place = sphere.local_km(points.heads.latitude, points.heads.longitude, centre)
    axes = [np.linspace(km.min() - 1, km.max() + 1, SCALE_NODES).round(1) for km in place.T]
    east, north = (
        np.exp(-(((axis[:, None] - km) / bandwidth) ** 2))
        for axis, km, bandwidth in zip(axes, place.T, SCALE_BANDWIDTHS_KM)
    )
    layers = np.ascontiguousarray(vertical.hats(points.pressure, SCALE_PRESSURES).T)
    scale = {"pressure": SCALE_PRESSURES, "north_km": axes[1].tolist(), "east_km": axes[0].tolist()}
    for name in points.observed_variables:
        squares = (points.column(name) / np.interp(points.pressure, spread["pressure"], spread[name])) ** 2
        sums = np.add.reduceat(layers * np.nan_to_num(squares), points.starts, 1)  # (layers, profiles)
        counts = np.add.reduceat(np.where(np.isnan(squares), 0.0, layers), points.starts, 1)
        local_sum = np.einsum("ln,yn,xn->lyx", sums, north, east)
        local_count = np.einsum("ln,yn,xn->lyx", counts, north, east)
        shrinkage = SCALE_PRIOR_PROFILES * counts.mean(1)[:, None, None] + 1e-9
        scale[name] = np.sqrt((local_sum + shrinkage) / (local_count + shrinkage)).round(3).tolist()
    return scale


def _typical_part(spec: dict, share: tuple[float, ...], warp: float) -> dict:
    curve = np.array(share)
    if "levels" in spec:
        curve = vertical.splines(np.array(spec["levels"]), KNOTS) @ curve
    curves = {"tt": curve, "st": curve * CORRELATION, "ss": curve * (1 - CORRELATION**2) ** 0.5}
    if not all(name in spec["spread"] for name in VARIABLES):
        curves = {"tt" if "temperature" in spec["spread"] else "ss": curve}
    return {"warp": [warp / 3] * 3, "vertical_shape": 0.8} | {name: shares.tolist() for name, shares in curves.items()}


def _typical_parameters(spec: dict, has_floats: bool) -> dict:
    tropical = EQUATORIAL_ASPECT * float(np.exp(-((spec["centre"][0] / 10) ** 2)))
    ocean = []
    for typical in OCEAN:
        part = _typical_part(spec, typical.share, typical.warp)
        part["range_east_km"] = (typical.aspect + tropical) * typical.range_north_km
        part |= {"range_north_km": typical.range_north_km, "range_days": typical.range_days}
        ocean.append(part | {"drift_east": 0.0, "drift_north": 0.0, "horizontal_shape": 0.9})
    return {
        "nugget": {name: 1e-3 for name in VARIABLES if name in spec["spread"]},
        "ocean": ocean,
        "platform": [_typical_part(spec, LOCAL_SHARE, 3.0) | {"range_days": 150.0}] if has_floats else [],
        "profile": [_typical_part(spec, LOCAL_SHARE, 60.0)],
    }


def first_guess(points: Points) -> dict:
    pressure = np.linspace(0, 1, 25) ** 2.5 * MAX_PRESSURE  # closer near the surface, where the spread changes fast
    spread = {"pressure": pressure.tolist()}
    for name in points.observed_variables:
        depths, values = vertical.spread_by_depth(points, name, 40)
        spread[name] = np.exp(np.interp(pressure, depths, np.log(values))).tolist()
    centre = sphere.centroid(points.heads.latitude, points.heads.longitude)
    spec = {
        "centre": list(centre),
        "spread": spread,
        "scale": _scale(points, centre, spread),
        "nearest_by": "correlation",
    }
    levels = vertical.distinct_levels(points, SPLINES)
    spec |= {"knots": KNOTS} if len(levels) == SPLINES else {"levels": levels}
    return spec | _typical_parameters(spec, points.has_floats)


def _numbers(spec: dict) -> dict[tuple, float]:
    return dict(leaves({key: spec[key] for key in ("nugget", *SCOPES)}))


def _is_standard(spec: dict) -> bool:
    """Whether the components are those of `first_guess`."""
    same_curves = spec.get("knots", KNOTS) == KNOTS
    return same_curves and set(_numbers(spec)) == set(_numbers(_typical_parameters(spec, bool(spec["platform"]))))


def _with_spread_times(spec: dict, factor: float) -> dict:
    """This changes no predicted mean."""
    spec = copy_tree(spec)
    for name in set(VARIABLES) & set(spec["spread"]):
        spec["spread"][name] = [factor * value for value in spec["spread"][name]]
    return spec


class SpaceTimeComposite(Composite):
    """The plain likelihood is ruled by how each level follows from the one above, which says little about
    prediction between profiles. So most of the weight goes to blocks that predict one level from other profiles.
    """

    neighbours = 16
    vecchia_every = 10
    any_every = 12
    other_every = 4

    def resumed(self, spec: dict) -> dict:
        """Components of the user's own have no typical values, so their first start is kept as the prior's centre."""
        if _is_standard(spec):
            return _with_spread_times(spec, 1 / WIDENING)
        return {"prior_centre": {name_of(path): value for path, value in _numbers(spec).items()}} | spec

    def finished(self, spec: dict) -> dict:
        return _with_spread_times(spec, WIDENING) if _is_standard(spec) else spec

    def typical(self, spec: dict) -> dict:
        if _is_standard(spec):
            numbers = _numbers(_typical_parameters(spec, bool(spec["platform"])))
        else:
            numbers = {path: spec["prior_centre"].get(name_of(path), value) for path, value in _numbers(spec).items()}
        return replaced(spec, numbers, numbers.values())

    def prior(self, free: list[Parameter], centre: np.ndarray) -> Prior:
        """It keeps the components apart, their curves smooth and their two ranges alike."""
        paths = [parameter.path for parameter in free]
        keys = [path[2] if len(path) > 2 else "nugget" for path in paths]
        kinds = ["mixing" if key in CURVES else next(kind for kind in PRIOR_SD if kind in key) for key in keys]
        precision = np.diag([PRIOR_SD[kind] ** -2 for kind in kinds])
        difference = np.array([[1, -1], [-1, 1]])
        for k in range(1, len(free)):
            pair = slice(k - 1, k + 1)
            if kinds[k] == "mixing" and paths[k - 1][:3] == paths[k][:3]:
                precision[pair, pair] += difference / STEP_SD**2
            elif keys[pair] == ["range_east_km", "range_north_km"]:
                precision[pair, pair] += difference / ASPECT_SD**2
        covariance = np.linalg.inv(precision)
        owners = [path[:2] if kind == "mixing" else None for path, kind in zip(paths, kinds)]
        for owner in filter(None, dict.fromkeys(owners)):
            curves = np.where([other == owner for other in owners], centre, 0.0)
            covariance += np.outer(curves, curves) * (SHARE_SD / max(np.abs(curves).max(), 1e-9)) ** 2
        return Prior(centre, np.linalg.inv(covariance))
