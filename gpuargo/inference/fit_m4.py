"""How m4 is fitted: its starting values, its prior, and the composite likelihood that it maximises.

The plain likelihood is ruled by how each level follows from the one above, which says little about prediction
between profiles. So most of the weight goes to blocks that predict one level from other profiles alone.
"""

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.inference.optimise import Objective, Prior, Summit, climb, finish
from gpuargo.inference.start import spread_by_depth
from gpuargo.likelihood import blocks
from gpuargo.likelihood.blocks import Blocks
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.model import Model
from gpuargo.models.spacetime import MIXING
from gpuargo.points import VARIABLES, Points

KNOTS = [0.0, 150.0, 600.0, 2000.0]
# Each component's share of the spread (along the splines), northward range in km, range in days, and total warp.
OCEAN = (
    (np.array([0.45, 0.6, 0.7, 0.7, 0.7, 0.7]), 90.0, 35.0, 4.5),  # eddies
    (np.array([0.35, 0.35, 0.35, 0.35, 0.35, 0.35]), 220.0, 90.0, 9.0),  # large scales
    (np.array([0.35, 0.4, 0.4, 0.4, 0.4, 0.4]), 55.0, 20.0, 30.0),  # fine structure
    (np.array([0.65, 0.3, 0.0, 0.0, 0.0, 0.0]), 180.0, 35.0, 9.0),  # the mixed layer
)
NEIGHBOURS, CANDIDATES = 16, 150
# One in so many: of the Vecchia blocks; of the levels, predicted from any profiles; and from other floats alone.
VECCHIA_EVERY, ANY_EVERY, OTHER_EVERY = 3, 8, 2
MAX_TARGETS, PLENTY_OF_BLOCKS = 20_000, 1000
# Prior standard deviations. They are tight because a composite likelihood counts each observation several times.
PRIOR_SD = {"mixing": 0.15, "step": 0.09, "log": 0.4, "aspect": 0.3, "drift": 1.5, "shape": 0.15, "nugget": 1.0}
TOLERANCE = 0.05


def _part(share: np.ndarray | float, warp: float, correlation: float) -> dict:
    curves = {"tt": share, "st": share * correlation, "ss": share * (1 - correlation**2) ** 0.5}
    return {"warp": [warp / 3] * 3, "vertical_shape": 0.8} | {
        name: (x * np.ones(len(KNOTS) + 2)).tolist() for name, x in curves.items()
    }


def first_guess(points: Points) -> dict:
    pressure = np.linspace(0, 1, 25) ** 2.5 * KNOTS[-1]
    spread = {"pressure": pressure.tolist()}
    for i, v in enumerate(VARIABLES):
        depths, values = spread_by_depth(points, i, 40)
        spread[v] = np.exp(np.interp(pressure, depths, np.log(values))).tolist()
    still = {"drift_east": 0.0, "drift_north": 0.0, "horizontal_shape": 0.5}
    centre = sphere.centroid(points.heads.latitude, points.heads.longitude)
    zonal = 1.2 + 3.5 * float(np.exp(-((centre[0] / 12) ** 2)))  # Anomalies stretch along the equator.
    ocean = [
        _part(share, warp, 0.3) | {"range_east_km": zonal * km, "range_north_km": km, "range_days": days} | still
        for share, km, days, warp in OCEAN
    ]
    return {
        "family": "m4",
        "centre": list(centre),
        "spread": spread,
        "knots": KNOTS,
        "nugget": dict.fromkeys(VARIABLES, 1e-3),
        "ocean": ocean,
        "platform": [] if points.float_id is None else [_part(0.15, 3.0, 0.0) | {"range_days": 100.0}],
        "profile": [_part(0.3, 60.0, 0.3)],
    }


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
        kind = next(
            (kind for kind in ("nugget", "drift", "shape") if kind in key), "mixing" if key in MIXING else "log"
        )
        precision[k, k] = PRIOR_SD[kind] ** -2
        if k and (
            kind == "mixing" and before[:3] == p.path[:3] or (before[-1], key) == ("range_east_km", "range_north_km")
        ):
            tie = PRIOR_SD["step" if kind == "mixing" else "aspect"]
            precision[k - 1 : k + 1, k - 1 : k + 1] += np.array([[1, -1], [-1, 1]]) / tie**2
    return Prior(objective.position(objective.template), precision)


def _across(points: Points, every: float, other_floats: bool) -> Blocks:
    """Single levels, each given the nearest level of nearby profiles. Depths of larger spread are taken more often."""
    heads, places = points.heads, blocks.profile_coordinates(points.heads, True)
    near = KDTree(places).query(places, [*range(1, min(len(heads), CANDIDATES) + 1)])[1]
    group = heads.float_id if other_floats and heads.float_id is not None else np.arange(len(heads))
    near = np.where(group[near] == group[:, None], -1, near)
    near = np.take_along_axis(near, np.argsort(near < 0, 1, kind="stable")[:, :NEIGHBOURS], 1)
    spreads = [np.interp(points.pressure, *spread_by_depth(points, i)) for i in range(2)]
    chance = (sum(spread / spread.mean() for spread in spreads) / 2 + 0.2) / 1.2 / every
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=-1))
    profile = points.each_row(np.arange(len(heads)))[rows]
    return Blocks.of(blocks.sample_levels(points, near[profile], points.pressure[rows, None]), rows[:, None])


def _composite(likelihood: BlockSum) -> list[Blocks]:
    points, parts = likelihood.points, likelihood.blocks(True)
    parts = [Blocks(p.index[:: VECCHIA_EVERY if len(p) > PLENTY_OF_BLOCKS else 1].copy(), p.given) for p in parts]
    thinning = max(1.0, np.median(points.counts) / 50, len(points) / MAX_TARGETS / OTHER_EVERY)
    return [*parts, _across(points, ANY_EVERY * thinning, False), _across(points, OTHER_EVERY * thinning, True)]


def maximise(likelihood: BlockSum, model: Model, gradient: str) -> tuple[Objective, Summit, np.ndarray]:
    """Also returns the estimate's covariance: a sandwich, with the blocks of one profile taken as one observation."""
    points, parts = likelihood.points, _composite(likelihood)
    objective = Objective(BlockSum(points, likelihood.backend, lambda _: parts), model, gradient)
    objective.prior = _prior(objective)
    summit = finish(objective, climb(objective, objective.position(model), TOLERANCE / 2, 16), TOLERANCE, attempts=3)
    profile = np.searchsorted(points.starts, np.concatenate([part.index[:, part.given] for part in parts]), "right") - 1
    scores = np.zeros((len(points.starts), len(summit.x)))
    np.add.at(scores, profile, objective.evaluate(summit.x, per_block=True)[2])
    return objective, summit, summit.covariance @ (scores.T @ scores + objective.prior.precision) @ summit.covariance
