"""An m5 with known parameters, measurements from the simulated basin, and m5's covariance from its definition."""

from functools import cache

import numpy as np
import pandas as pd

import gpuargo
from gpuargo import sphere
from gpuargo.analysis.kriging.on_grids import GridKriging
from gpuargo.models.form import Form
from gpuargo.models.registry import family_named
from gpuargo.products.export import to_dataset
from gpuargo.simulated.basin import Basin
from gpuargo.store.sources import read_points
from gpuargo.sweep import task
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import context_of
from gpuargo.sweep.job import job_from
from gpuargo.sweep.prepare import prepare
from gpuargo.sweep.run import Placement, StoredRun
from gpuargo.variables import VARIABLES

LEVELS = np.array([10, 100, 300, 700, 1200, 1900.0])
SMALL = (-34, -28, -26, -18)


def floats(count=8, days=60, levels=LEVELS, box=SMALL, seed=0):
    return to_dataset(Basin(box, seed).profiles(count, days, np.asarray(levels, float))).to_dataframe()


def guessed(table):
    """Unfitted, with every kind of parameter off its neutral value."""
    spec = family_named("m5").first_guess(read_points(table), Form())
    spec["fronts"]["tilt"] = 0.4
    spec["eddies"] |= {"drift_east": -2.0, "drift_north": 0.7, "tilt": -0.3}
    spec["platform"] |= {name: [0.2] * 6 for name in spec["mean"]}
    return gpuargo.Model.from_dict(spec)


@cache
def fitted():
    table = floats(14, 120)
    return table, gpuargo.fit(table, "m5", backend="cpu")


@cache
def ragged_record():
    """Over a year on twelve levels, and its fit. Some floats stop short, and some values are missing here and there."""
    table = floats(12, 400, [5, 30, 60, 100, 200, 300, 500, 700, 1000, 1300, 1600, 1900])
    deepest = np.select([table.float_id < 1003, table.float_id < 1005, table.float_id < 1009], [700, 1300, 1600], 1900)
    table = table[table.pressure <= deepest].copy()
    table.loc[table.profile % 7 == 0, "salinity"] = np.nan
    table.loc[(table.profile % 11 == 0) & (table.pressure < 50), "temperature"] = np.nan
    return table, gpuargo.fit(table, "m5", backend="cpu")


def fitted_run(folder, table, centres, radius_km=900, fitted=None, **job):
    """Of m5, made in this process. Only the regions that `fitted` lists are, if it is given."""
    folder.mkdir(exist_ok=True)
    table.to_parquet(folder / "data.parquet")
    job |= {
        "data": {"input": "data.parquet"} | job.get("data", {}),
        "regions": {"centres": centres, "radius_km": radius_km},
    }
    job = job_from(job | {"fit": {"models": ["m5"], "backend": "cpu"}}, "the job", folder)
    context = context_of(prepare(job, job.data.input, str(folder / "run"), Pool(job.cluster, "cpu"))[0])
    for centre in centres if fitted is None else fitted:
        task.fit_region(context, Placement(centre), ["m5"])
    return StoredRun(str(folder / "run"))


def covariance(spec, a, b, fields=None):
    """(a, 2, b, 2), as docs/models.md defines it, between tables that have latitude, longitude, pressure and time."""
    nodes = [0, 60, 150, 400, 1000, 2000]

    def mixing(name, table):
        field = spec[name]
        spread = spec["lasting_spread" if name in ("basin", "fronts", "annual", "half_yearly") else "passing_spread"]
        spread = field.get("spread", spread)
        t, s = (np.exp(np.interp(table.pressure, spec["levels"], np.log(own))) for own in spread.values())
        if "origin" in field:
            t, s = np.array([t, s]) * np.asarray((table.time - field["origin"]) / pd.Timedelta("365.2425D"))
        share, rho = np.array(field["salinity"]), np.array(field["rho"])
        tt, st, ss = (
            np.interp(table.pressure, nodes, own)
            for own in (field["temperature"], share * rho, share * (1 - rho**2) ** 0.5)
        )
        return np.moveaxis([[t * tt, 0 * t], [s * st, s * ss]], -1, 0)

    def apart(value):
        return np.subtract.outer(np.asarray(value(a)), np.asarray(value(b)))

    dx, dy = (apart(lambda t, k=k: sphere.local_km(t.latitude, t.longitude, spec["centre"])[:, k]) for k in range(2))
    dt = apart(lambda t: (t.time - pd.Timestamp("2022")) / pd.Timedelta("1D"))
    same_profile = (dx == 0) & (dy == 0) & (dt == 0)
    same_float = apart(lambda t: t.get("float_id", np.full(len(t), np.nan))) == 0
    total = 0
    for name in fields or [key for key, value in spec.items() if isinstance(value, dict) and "warp" in value]:
        f = spec[name]
        x, y = dx - f.get("drift_east", 0) * dt, dy - f.get("drift_north", 0) * dt
        ranges = (f.get(key, np.inf) for key in ("range_east_km", "range_north_km", "range_days"))
        d = np.sqrt(sum((own / size) ** 2 for own, size in zip((x, y - f.get("tilt", 0) * x, dt), ranges)))
        offsets = np.array([20, 200, 5000])
        h = abs(
            apart(lambda t, f=f, o=offsets: np.log1p(t.pressure.values[:, None] / o) / np.log1p(2000 / o) @ f["warp"])
        )
        cycle = np.cos(2 * np.pi * {"annual": 1, "half_yearly": 2}.get(name, f.get("cycles", 0)) * dt / 365.2425)
        shared = {"platform": same_float | same_profile, "profile": same_profile}.get(name, True)
        correlation = (1 + d) * np.exp(-d) * cycle * (1 + f["vertical_shape"] * h) * np.exp(-h) * shared
        total = total + np.einsum("aik,bjk,ab->aibj", mixing(name, a), mixing(name, b), correlation)
    return total


def with_wide_priors(spec, table, swing=1.2):
    """The model that is kriged, as docs/models.md has it. The table has whole profiles, from one season."""
    wide = {"range_east_km": 8000, "range_north_km": 8000, "warp": [1, 1, 1], "vertical_shape": 1, "rho": [0] * 6}
    column = columns(0.0, 0.0, spec["levels"], "2022-01-01")
    variances = np.einsum(
        "lvlv->vl", covariance(spec, column, column, ("slow", "large", "eddies", "platform", "profile"))
    )
    wide["spread"] = dict(zip(VARIABLES, np.sqrt(variances)))
    fading = np.exp(-np.array(spec["levels"]) / 100)
    seasonal = {"temperature": (0.8 + 1.7 * np.exp(-(((-spec["centre"][0] - 38) / 18) ** 2))) * fading}
    seasonal["salinity"] = 0.15 * fading
    return (
        spec
        | {
            "trend": wide
            | dict.fromkeys(VARIABLES, [0.3] * 6)
            | {"origin": table.drop_duplicates("profile").time.mean()},
            "swing": wide | dict.fromkeys(VARIABLES, [swing] * 6) | {"range_days": 400},
        }
        | {
            f"unseen {cycles}": wide | dict.fromkeys(VARIABLES, [share] * 6) | {"spread": seasonal, "cycles": cycles}
            for cycles, share in enumerate([2.0, 1.2, 0.5])
        }
    )


CLIMATOLOGY = ("basin", "fronts", "annual", "unseen 0", "unseen 1", "unseen 2")
OCEAN = (*CLIMATOLOGY, "slow", "large", "eddies", "trend", "swing")


def level_kriging(spec, table, targets, variable, fields=None):
    """Each target's weights on all the table's rows, which are zero off its own level; and its predicted value."""
    i = ("temperature", "salinity").index(variable)
    weights, values = np.zeros((len(targets), len(table))), np.zeros(len(targets))
    for pressure in targets.pressure.unique():
        rows = np.flatnonzero((table.pressure == pressure) & table[variable].notna())
        own, wanted = table.iloc[rows], np.flatnonzero(targets.pressure == pressure)
        cross = covariance(spec, own, targets.iloc[wanted], fields)[:, i, :, i]
        weights[np.ix_(wanted, rows)] = np.linalg.solve(covariance(spec, own, own)[:, i, :, i], cross).T
        values[wanted] = own[variable].mean() + weights[np.ix_(wanted, rows)] @ (own[variable] - own[variable].mean())
    return weights, values


def error_covariance(spec, table, targets, variable, weights, fields=None):
    i = ("temperature", "salinity").index(variable)
    own, cross = (covariance(spec, targets, other, fields)[:, i, :, i] for other in (targets, table))
    return (
        own - weights @ cross.T - cross @ weights.T + weights @ covariance(spec, table, table)[:, i, :, i] @ weights.T
    )


def columns(latitude, longitude, pressures, time):
    places = pd.DataFrame(
        {"latitude": latitude, "longitude": longitude, "time": pd.to_datetime(time)}, range(np.size(latitude))
    )
    return places.merge(pd.DataFrame({"pressure": np.asarray(pressures, float)}), "cross")


def by_month(table, folder):
    """Writes a file for each month, and returns their paths in order."""
    folder.mkdir(exist_ok=True)
    for month, rows in table.groupby(table.time.dt.strftime("%Y-%m")):
        rows.to_parquet(folder / f"{month}.parquet")
    return sorted(folder.glob("*.parquet"))


def kriged_months(monkeypatch):
    """A list that gets the months of each region's kriging of a grid, in this process."""
    seen = []
    kriged = GridKriging._kriged

    def noted(self, *arguments):
        seen.extend(self._request.times.months.astype(str))
        return kriged(self, *arguments)

    monkeypatch.setattr(GridKriging, "_kriged", noted)
    return seen
