"""How m4 is fitted: its starting values, its weak prior, and the composite likelihood that it maximises."""

import numpy as np
import os, json
from gpuargo import sphere
from gpuargo.inference.optimise import Objective, Prior, Summit, climb, finish
from gpuargo.inference.start import spread_by_depth
from gpuargo.likelihood import blocks
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.model import Model
from gpuargo.models.spacetime import MIXING
from gpuargo.points import VARIABLES, Points

X = dict(knots=[0.0, 150.0, 600.0, 2000.0], ocean=[(0.45,110,30,1.5),(0.35,500,150,3),(0.3,60,15,12)], platform=0, ts=0, every=4, near=20, sd=0.3, logsd=1.0, seg=1, tol=0.05, drift=5, levels=1)


def _part(size: float, rate: float, correlation: float) -> dict:
    count = len(X['knots']) + 2
    curves = {"tt": size, "st": size * correlation, "ss": size * (1 - correlation**2) ** 0.5} | ({'ts':0.0} if X['ts'] else {})
    return {"warp": [rate / 3] * 3, "vertical_shape": 0.8} | {name: [value] * count for name, value in curves.items()}


def first_guess(points: Points) -> dict:
    pressure = np.geomspace(50, 2050, 25) - 50
    spread = {"pressure": pressure.tolist()}
    for i, v in enumerate(VARIABLES):
        depths, values = spread_by_depth(points, i, 40)
        spread[v] = np.exp(np.interp(pressure, depths, np.log(values))).tolist()
    ocean = [
        _part(size*1.3, rate*3, 0.3)
        | {"range_east_km": km, "range_north_km": km * 0.8, "range_days": days, "horizontal_shape": 0.5}
        | {"drift_east": 0.0, "drift_north": 0.0}
        for size, km, days, rate in X['ocean']
    ]
    return {
        "family": "m4",
        "centre": list(sphere.centroid(points.heads.latitude, points.heads.longitude)),
        "spread": spread,
        "knots": X['knots'],
        "nugget": dict.fromkeys(VARIABLES, 1e-3),
        "ocean": ocean,
        "platform": [_part(0.15, 3, 0.0) | {"range_days": 100.0}] * X['platform'],
        "profile": [_part(0.3, 60, 0.3)],
    }


def undetermined(model: Model, points: Points) -> list[str]:
    if model.family != "m4" or points.time is not None:
        return []
    return [p.name for p in model._parameters if p.path[-1] in ("range_days", "drift_east", "drift_north")]


def _prior(objective: Objective) -> Prior:
    free = objective.template._free
    precision = np.zeros((len(free), len(free)))
    for k, p in enumerate(free):
        if p.path[0] == "nugget":
            precision[k, k] = 1 / 9
        elif p.path[2] in MIXING:
            precision[k, k] += 1 / 0.5**2
            if k and free[k - 1].path[:3] == p.path[:3]:
                precision[k - 1 : k + 1, k - 1 : k + 1] += np.array([[1, -1], [-1, 1]]) / X['sd']**2
        else:
            precision[k, k] = 1 / (X['logsd'] if p.transform=='log' else X['drift'] if 'drift' in p.path[2] else 0.5)**2
    return Prior(objective.position(objective.template), precision * X.get('pw',1))


def across(points):
    from scipy.spatial import KDTree
    c = blocks.profile_coordinates(points.heads, True)
    k = min(X['near'], len(c) - 1)
    near = KDTree(c).query(c, [*range(2, k + 2)])[1]
    profile = points.each_row(np.arange(len(c)))
    rows = np.flatnonzero((np.arange(len(points)) - points.starts[profile] + profile) % X['every'] == 0)
    return blocks.Blocks.of(blocks.sample_levels(points, near[profile[rows]], points.pressure[rows, None]), rows[:, None])


def maximise(likelihood: BlockSum, model: Model, gradient: str) -> tuple[Objective, Summit, np.ndarray]:
    def build(_):
        b = likelihood.blocks(True)[0]
        return [blocks.Blocks(np.ascontiguousarray(b.index[::X['seg']]), b.given)] + ([across(likelihood.points)] if X['every'] else [])
    composite = BlockSum(likelihood.points, likelihood.backend, build)
    objective = Objective(composite, model, gradient)
    objective.prior = _prior(objective)
    x = climb(objective, objective.position(model), X['tol'], X.get('bursts',8))
    return objective.model(x), composite.evaluations
