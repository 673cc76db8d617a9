"""How m4 is fitted: its starting values, its prior, and the composite likelihood that it maximises.

The plain likelihood is ruled by how each level follows from the one above, which says little about prediction
between profiles. So most of the weight goes to blocks that predict one level from other profiles alone.
"""

import numpy as np

from gpuargo import sphere
from gpuargo.inference.kinship import Kinship
from gpuargo.inference.optimise import Objective, Prior, Summit, climb, finish
from gpuargo.inference.start import spread_by_depth
from gpuargo.likelihood import blocks
from gpuargo.likelihood.blocks import Blocks
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.model import Model
from gpuargo.models.spacetime import MIXING
from gpuargo.points import VARIABLES, Points

KNOTS = [0.0, 150.0, 600.0, 2000.0]
# Each component's share of the spread (along the splines), northward range in km, eastward range over that, range in
# days, and total warp. They are typical of the western Indian Ocean, and are the centre of the prior.
OCEAN = (
    (np.array([0.45, 0.55, 0.6, 0.6, 0.6, 0.6]), 55.0, 1.2, 18.0, 5.0),  # eddies
    (np.array([0.3, 0.3, 0.3, 0.3, 0.3, 0.3]), 160.0, 2.2, 90.0, 7.0),  # large scales
    (np.array([0.25, 0.3, 0.3, 0.3, 0.3, 0.3]), 40.0, 1.2, 12.0, 30.0),  # fine structure
    (np.array([0.6, 0.3, 0.0, 0.0, 0.0, 0.0]), 110.0, 1.3, 20.0, 9.0),  # the mixed layer
    (np.array([0.25, 0.25, 0.3, 0.3, 0.3, 0.3]), 120.0, 2.2, 3000.0, 6.0),  # fronts that stay, and that the mean misses
)
SCALE_PRESSURES, SCALE_NODES, SCALE_BANDWIDTHS_KM, SCALE_PRIOR_PROFILES = [30.0, 150.0, 600.0], 9, (360.0, 180.0), 12
NEIGHBOURS = 16
# One in so many: of the Vecchia blocks; of the levels, predicted from any profiles; and from other floats alone.
VECCHIA_EVERY, ANY_EVERY, OTHER_EVERY = 10, 12, 4
MAX_TARGETS, ENOUGH_BLOCKS = 20_000, 250
# Prior standard deviations. They are tight because a composite likelihood counts each observation several times.
PRIOR_SD = {
    "mixing": 0.06,
    "step": 0.04,
    "share": 0.1,
    "range": 0.14,
    "aspect": 0.2,
    "warp": 0.4,
    "drift": 0.5,
    "shape": 0.06,
    "nugget": 1.0,
}
TOLERANCE = 0.05
# The mean, the local scale and the parameters have all seen the data, so errors on new profiles are this much larger.
WIDENING = 1.1


def _part(share: np.ndarray | float, warp: float, correlation: float) -> dict:
    curves = {"tt": share, "st": share * correlation, "ss": share * (1 - correlation**2) ** 0.5}
    return {"warp": [warp / 3] * 3, "vertical_shape": 0.8} | {
        name: (x * np.ones(len(KNOTS) + 2)).tolist() for name, x in curves.items()
    }


def _scale(points: Points, centre: tuple[float, float], spread: dict) -> dict:
    """A kernel estimate of how the spread varies with place, in three layers, shrunk towards no variation."""
    place = sphere.local_km(points.heads.latitude, points.heads.longitude, centre)
    axes = [np.linspace(x.min() - 1, x.max() + 1, SCALE_NODES).round(1) for x in place.T]
    east, north = (np.exp(-(((a[:, None] - x) / km) ** 2)) for a, x, km in zip(axes, place.T, SCALE_BANDWIDTHS_KM))
    layers = np.array([np.interp(points.pressure, SCALE_PRESSURES, unit) for unit in np.eye(len(SCALE_PRESSURES))])
    scale = {"pressure": SCALE_PRESSURES, "north_km": axes[1].tolist(), "east_km": axes[0].tolist()}
    for v, values in zip(VARIABLES, points.values.T):
        squares = (values / np.interp(points.pressure, spread["pressure"], spread[v])) ** 2
        total, weight = (np.add.reduceat(layers * np.nan_to_num(x), points.starts, 1) for x in (squares, squares >= 0))
        local, count = (np.einsum("ln,yn,xn->lyx", x, north, east) for x in (total, weight))
        prior = SCALE_PRIOR_PROFILES * weight.mean(1)[:, None, None] + 1e-9
        scale[v] = np.sqrt((local + prior) / (count + prior)).round(3).tolist()
    return scale


def first_guess(points: Points) -> dict:
    pressure = np.linspace(0, 1, 25) ** 2.5 * KNOTS[-1]
    spread = {"pressure": pressure.tolist()}
    for i, v in enumerate(VARIABLES):
        depths, values = spread_by_depth(points, i, 40)
        spread[v] = np.exp(np.interp(pressure, depths, np.log(values))).tolist()
    still = {"drift_east": 0.0, "drift_north": 0.0, "horizontal_shape": 0.9}
    centre = sphere.centroid(points.heads.latitude, points.heads.longitude)
    tropical = 3.0 * float(np.exp(-((centre[0] / 10) ** 2)))  # Anomalies stretch along the equator.
    ocean = [
        _part(share, warp, 0.3)
        | {"range_east_km": (stretch + tropical) * km, "range_north_km": km, "range_days": days}
        | still
        for share, km, stretch, days, warp in OCEAN
    ]
    return {
        "family": "m4",
        "centre": list(centre),
        "spread": spread,
        "scale": _scale(points, centre, spread),
        "nearest_by": "correlation",
        "knots": KNOTS,
        "nugget": dict.fromkeys(VARIABLES, 1e-3),
        "ocean": ocean,
        "platform": [] if points.float_id is None else [_part(0.3, 3.0, 0.3) | {"range_days": 150.0}],
        "profile": [_part(0.3, 60.0, 0.3)],
    }


def widened(model: Model) -> Model:
    """With a larger spread, which changes no predicted mean."""
    spec = model.to_dict()
    spec["spread"] |= {v: [WIDENING * value for value in spec["spread"][v]] for v in VARIABLES}
    return Model(spec)


def undetermined(model: Model, points: Points) -> list[str]:
    """Without times, m4 works in space alone."""
    timeless = points.time is None or np.ptp(points.days) == 0
    return [p.name for p in model._parameters if timeless and p.path[-1] in ("range_days", "drift_east", "drift_north")]


def _prior(objective: Objective) -> Prior:
    """Centred on the start. It keeps the components apart, their curves smooth and their two ranges alike."""
    free = objective.template._free
    precision = np.zeros((len(free), len(free)))
    for k, p in enumerate(free):
        key, before = p.path[2] if len(p.path) > 2 else "nugget", free[k - 1].path
        kind = "mixing" if key in MIXING else next(kind for kind in PRIOR_SD if kind in key)
        precision[k, k] = PRIOR_SD[kind] ** -2
        if k and (
            kind == "mixing" and before[:3] == p.path[:3] or (before[-1], key) == ("range_east_km", "range_north_km")
        ):
            tie = PRIOR_SD["step" if kind == "mixing" else "aspect"]
            precision[k - 1 : k + 1, k - 1 : k + 1] += np.array([[1, -1], [-1, 1]]) / tie**2
    mean, covariance = objective.position(objective.template), np.linalg.inv(precision)
    for part in {p.path[:2] for p in free if p.path[-2:-1] in [(name,) for name in MIXING]}:
        own = mean * [p.path[:2] == part and p.path[2] in MIXING for p in free]
        covariance += np.outer(own, own) * (PRIOR_SD["share"] / max(np.abs(own).max(), 1e-9)) ** 2
    return Prior(mean, np.linalg.inv(covariance))


def _across(points: Points, model: Model, every: float, other_floats: bool) -> Blocks:
    """Single levels, each given the nearest level of nearby profiles. Depths of larger spread are taken more often."""
    heads = points.heads
    group = heads.float_id if other_floats and heads.float_id is not None else np.arange(len(heads))
    near = Kinship(model, heads).closest(heads, NEIGHBOURS, group)
    spreads = [np.interp(points.pressure, *spread_by_depth(points, i)) for i in range(2)]
    chance = (sum(spread / spread.mean() for spread in spreads) / 2 + 0.2) / 1.2 / every
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=-1))
    profile = points.each_row(np.arange(len(heads)))[rows]
    return Blocks.of(blocks.sample_levels(points, near[profile], points.pressure[rows, None]), rows[:, None])


def _some(own: Blocks) -> Blocks:
    """An even share of the blocks. A fixed stride could fall on the same depths of every profile."""
    share = max(1 / VECCHIA_EVERY, ENOUGH_BLOCKS / len(own))
    return Blocks(own.index[np.arange(len(own)) * 0.6180339887 % 1 < share], own.given)


def _composite(likelihood: BlockSum, model: Model) -> list[Blocks]:
    points, parts = likelihood.points, [_some(part) for part in likelihood.blocks(True)]
    thinning = max(1.0, np.median(points.counts) / 50, len(points) / MAX_TARGETS / OTHER_EVERY)
    kinds = (ANY_EVERY, False), (OTHER_EVERY, True)
    return parts + [_across(points, model, every * thinning, others) for every, others in kinds]


def maximise(likelihood: BlockSum, model: Model, gradient: str) -> tuple[Objective, Summit, np.ndarray]:
    """Also returns the estimate's covariance: a sandwich, with the blocks of one profile taken as one observation.

    Its bread is the expected information. The observed one takes a gradient for each of some 200 parameters.
    """
    points, parts = likelihood.points, _composite(likelihood, model)
    objective = Objective(BlockSum(points, likelihood.backend, lambda _: parts), model, gradient)
    objective.prior = _prior(objective)
    summit = finish(
        objective, climb(objective, objective.position(model), TOLERANCE / 2, 16), TOLERANCE, observed=False
    )
    profile = np.searchsorted(points.starts, np.concatenate([part.index[:, part.given] for part in parts]), "right") - 1
    scores = np.zeros((len(points.starts), len(summit.x)))
    rows = objective.likelihood.scores(objective.model(summit.x), gradient, per_block=True)[1]
    np.add.at(scores, profile, rows * objective.slope(summit.x))
    return objective, summit, summit.covariance @ (scores.T @ scores + objective.prior.precision) @ summit.covariance
