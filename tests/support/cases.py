"""Models and data that the tests share, and dense answers to compare with."""

import copy
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import gpuargo
from gpuargo.api.objects import inner_model as inner
from gpuargo.backends import choice
from gpuargo.backends.interface import Blocks
from gpuargo.models.parameters import leaves, per_variable
from gpuargo.points import Points
from gpuargo.readers.columns import targets_from
from gpuargo.simulated.profiles import TRUTH as M3
from support.warm import checked

M2 = {key: value for key, value in M3.items() if key != "rho"} | {"family": "m2"}
M1 = M3 | {"family": "m1", "temperature": {"sd": 0.5}, "salinity": {"sd": 0.08}}
FULL = M3 | {
    "smoothness": {"temperature": 0.7, "salinity": 1.6},
    "nugget": {"temperature": 0.02, "salinity": 0.05},
    "temperature": M3["temperature"] | {"d": 0.3},
    "salinity": M3["salinity"] | {"d": -0.04},
    "extra_terms": [
        {
            "temperature": {"north": -0.1, "east": 0.2, "vertical": [0.2, 0.1]},
            "salinity": {"north": 0.01, "east": 0.02, "vertical": [0.03]},
        }
    ],
    "fixed": [],
}
SPLINES = M3 | {"smoothness": 1.5, "knots": [0, 200, 800, 2000], "temperature": M3["temperature"] | {"d": 0.1}}
SPLINES["salinity"] = M3["salinity"] | {"d": 0.02}
_PART = {"warp": [1.0, 2.0, 3.0], "vertical_shape": 0.7, "tt": [0.6, 0.5, 0.7, 0.4], "st": [0.3, 0.1, -0.2, 0.2]}
_PART["ss"] = [0.4, 0.5, 0.3, 0.6]
_OCEAN = {"range_east_km": 200.0, "range_north_km": 120.0, "range_days": 40.0, "horizontal_shape": 0.4}
M4 = {
    "family": "m4",
    "centre": [-30.0, -20.0],
    "spread": {"pressure": [0.0, 2000.0], "temperature": [1.0, 0.1], "salinity": [0.2, 0.01]},
    "knots": [0.0, 2000.0],
    "nugget": {"temperature": 0.01, "salinity": 0.02},
    "ocean": [_PART | _OCEAN | {"drift_east": -3.0, "drift_north": 0.5}],
    "platform": [_PART | {"range_days": 90.0}],
    "profile": [_PART | {"warp": [9.0, 20.0, 15.0]}],
}
_FACTORS = [[[1.0, 2.0], [0.5, 2.0]], [[1.5, 1.0], [0.8, 0.6]]]
SCALE = {"pressure": [100.0, 900.0], "north_km": [-100.0, 100.0], "east_km": [-50.0, 50.0]}
SCALE |= {"temperature": _FACTORS, "salinity": _FACTORS[::-1]}
_RANGES = {"range_east_km": 150.0, "range_north_km": 100.0, "range_days": 40.0}
M6 = {
    "family": "m6",
    "centre": [-30.0, -20.0],
    "spread": M4["spread"],
    "nugget": 0.01,
    "ocean": [
        {
            "warp": [0.5, 1.0, 0.8],
            "temperature": {"vertical": [0.7, 0.1, -0.1]},
            "salinity": {"vertical": [0.2, -0.6]},
            "salinity_own": {"vertical": [0.3]},
            **_RANGES,
            "drift_east": -3.0,
        },
        {
            "warp": [2.0, 3.0, 1.0],
            "temperature": {"east": [0.4, -0.2], "north": [0.1], "vertical": [0.2]},
            "salinity": {"east": [0.3], "vertical": [-0.1, 0.1]},
            "salinity_own": {"north": [0.3, 0.1]},
            **_RANGES,
        },
    ],
    "profile": [
        {
            "warp": [9.0, 20.0, 15.0],
            "temperature": {"plain": [0.3, -0.1]},
            "salinity": {"plain": [0.2]},
            "salinity_own": {"plain": [0.25]},
        }
    ],
}
TIMED = ("m4", "m6")
SPECS = {"m1": M1, "m2": M2, "m3": M3, "full": FULL, "splines": SPLINES, "m4": M4, "m6": M6}
SPECS["m1 free"] = M1 | {"smoothness": 0.8, "fixed": []}


def model(name="m3", **changes):
    return gpuargo.Model.from_dict(copy.deepcopy(SPECS[name]) | changes)


def moved(m, vector):
    return gpuargo.Model.from_dict(inner(m).moved(vector).spec)


def alone(spec, variable):
    """The model of one variable that has the same covariance for it."""
    other = {"temperature": "salinity", "salinity": "temperature"}[variable]
    unused = {other, "rho", *{"temperature": ("st", "ss", "salinity_own"), "salinity": ("tt", "ts")}[variable]}

    def pruned(tree):
        if isinstance(tree, dict):
            return {key: pruned(value) for key, value in tree.items() if key not in unused}
        return [pruned(value) for value in tree] if isinstance(tree, list) else tree

    spec = pruned(spec) | {"family": spec["family"].replace("m3", "m2")}
    if isinstance(spec.get("smoothness"), dict):
        spec["smoothness"] = spec["smoothness"][variable]
    return gpuargo.Model.from_dict(spec)


def places(profiles, levels, seed=0, centre=(-30, -20), degrees=2.0, timed=False):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"profile": np.repeat(np.arange(profiles), levels)})
    for name, middle in zip(("latitude", "longitude"), centre):
        table[name] = np.repeat(middle + random.uniform(-degrees, degrees, profiles), levels).round(3)
    steps = (np.arange(levels) + random.uniform(0.1, 0.9, (profiles, levels))) / levels
    table["pressure"] = (2000 * steps**1.5).ravel().round(2)
    if timed:
        days = pd.to_timedelta(np.repeat(random.integers(0, 200, profiles), levels), "D")
        table["time"], table["float_id"] = pd.Timestamp("2016-01-05") + days, 100 + table.profile // 3
    return table


def sample(name="m3", profiles=6, levels=11, seed=0, gaps=True, **options):
    """Simulated residuals. With `gaps`, some salinities and a temperature are missing, and a profile is short."""
    targets = places(profiles, levels, seed, timed=name in TIMED, **options)
    with mock.patch("gpuargo.backends.choice.automatic_choice", lambda *_: ("cpu", "")):  # even beside a device
        table = gpuargo.simulate(model(name), targets, seed).to_dataframe()
    if gaps:
        table.loc[3::7, "salinity"] = table.loc[5, "temperature"] = np.nan
        table = table.iloc[: -levels // 2]
    return table


def dense(m, table):
    """The observations' covariance with its nugget, their values, and which are present."""
    matrix, z = m.covariance(table, table), np.concatenate([table.temperature, table.salinity])
    matrix[np.diag_indices_from(matrix)] *= 1 + np.repeat(per_variable(m.to_dict()["nugget"]), len(table))
    known = ~np.isnan(z)
    return matrix[np.ix_(known, known)], z[known], known


def dense_loglik(m, table):
    matrix, z, _ = dense(m, table)
    return stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))).logpdf(z)


def dense_kriging(m, table, targets):
    """The mean and covariance of the field at the targets, temperature first, without a nugget."""
    matrix, z, known = dense(m, table)
    cross = m.covariance(targets, table)[:, known]
    return cross @ np.linalg.solve(matrix, z), m.covariance(targets, targets) - cross @ np.linalg.solve(matrix, cross.T)


def through_backend(m, a, b, backend):
    """The covariance as a backend's kernels compute it: that of targets given nothing."""
    points = Points.join([targets_from(a), targets_from(b)])
    blocks, n = Blocks(np.arange(len(points), dtype=np.int32)[None], 0), len(a["pressure"])
    made = choice.constructor(backend)(inner(m).basis(points), np.zeros((len(points), 2)), blocks)
    full = made.condition(inner(m).plan)[1].reshape(len(points), 2, len(points), 2)
    return full[:n, :, n:].transpose(1, 0, 3, 2).reshape(2 * n, -1)


def flat(tree):
    return np.array([value for _, value in sorted(leaves(tree), key=lambda leaf: str(leaf[0])) if value is not None])


def distance(a, b):
    return np.linalg.norm(flat(a) - flat(b)) / np.linalg.norm(flat(b))


COMMAND = [sys.executable, "-m", "gpuargo"]
WITH_SUPPORT = {"PYTHONPATH": str(Path(__file__).parents[1])}


def cold_cli(*words, status=0, env=None, command=COMMAND, **options):
    """As `warm.cli`, in a new interpreter."""
    done = subprocess.run(
        [*command, *map(str, words)],
        capture_output=True,
        text=True,
        timeout=600,
        env=os.environ | (env or {}),
        **options,
    )
    return checked(done, status)
