"""The report's tables, and its opening statement. `results` holds the fitted regions of `results.zarr`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.parameters import get, leaves
from gpuargo.report.ranking import Ranking
from gpuargo.scoring.scores import METRICS
from gpuargo.variables import VARIABLE
from gpuargo.wording import counted

METRIC_NAMES = {"mae": "MAE", "rmse": "RMSE", "crps": "CRPS", "coverage": "90% cover"}


def doubts(results: xr.Dataset) -> dict[str, np.ndarray]:
    """For each reason to distrust a fit, where it applies: (region, model)."""
    fitted = np.isfinite(results.aic.values)
    reasons = {"not converged": fitted & ~results.converged.values, "on a bound": results.on_bound.values != ""}
    reasons["singular information"] = np.char.find(np.array(results.notes.values.tolist(), str), "singular") >= 0
    # Under a prior, some of hundreds of parameters lie on a bound nearly everywhere, and that does no harm.
    penalised = [family.name for family in registry.among(results.model.values) if family.penalised]
    reasons["on a bound"] &= ~np.isin(results.model.values, penalised)
    if "predictor" in results.dims:
        worse = (results.crps > results.crps.sel(predictor="zero")) | (
            results.rmse > results.rmse.sel(predictor="zero")
        )
        reasons["worse than predicting zero"] = worse.any("variable").sel(predictor=results.model.values).values
    return reasons


def _count(n: int) -> str:
    return counted(n, "region")


def verdict(results: xr.Dataset) -> list[str]:
    """The report's opening sentences: which model fits best, and which predicts best."""
    ranking = Ranking.of(results)
    lines = []
    ranked = ranking.best[ranking.best != ""]
    for name, wins in pd.Series(ranked).value_counts().items():
        won = ranking.best == name
        where = f": {'; '.join(results['name'].values[won])}" if wins <= 4 else ""
        lines.append(
            f"Of {', '.join(ranking.models)}, {name} has the lowest AIC in {wins:,} of {_count(len(ranked))}, "
            f"by a median of {np.median(ranking.lead[won]):,.0f}{where}."
        )
    for family in registry.among(results.model.values):
        fitted = np.isfinite(results.loglik.sel(model=family.name).values).sum()
        if fitted and not (family.name in ranking.models and len(ranked)):
            apart = " Its likelihood cannot be compared with the others'." if results.sizes["model"] > 1 else ""
            lines.append(f"{family.name}, {family.label}, is fitted in {_count(fitted)}.{apart}")
    for name in results["variable"].values if "predictor" in results.dims else ():
        of_variable = results.sel(variable=name)
        crps, rmse = (
            (of_variable[metric] / of_variable[metric].sel(predictor="zero")).mean("region")
            for metric in ("crps", "rmse")
        )
        if np.isfinite(crps).any():
            if (top := crps.to_series().idxmin()) == "zero":
                lines.append(f"On withheld {name}, nothing has a lower CRPS than predicting zero.")
                continue
            lines.append(
                f"On withheld {name}, {top} predicts best: its CRPS averages {crps.sel(predictor=top).item():.2f} "
                f"and its RMSE {rmse.sel(predictor=top).item():.2f} of predicting zero, and its 90% intervals "
                f"cover {of_variable.coverage.sel(predictor=top).mean().item():.0%}."
            )
    return lines


def warnings(results: xr.Dataset) -> list[str]:
    lines = []
    for reason, where in doubts(results).items():
        if counts := [f"{name} in {_count(n)}" for name, n in zip(results.model.values, where.sum(0)) if n]:
            lines.append(f"{reason.capitalize()}: {', '.join(counts)}.")
    return lines


def _place(results: xr.Dataset) -> dict[str, Any]:
    return {name: results[name].values for name in ("region", "name", "latitude", "longitude")}


def regions(results: xr.Dataset) -> pd.DataFrame:
    """A row for each region, with its reasons for distrust."""
    models = results.model.values
    # What nearly all of many regions share is said once, above the table.
    fitted = np.isfinite(results.aic.values).sum(0)
    unusual = {
        reason: where & (where.sum(0) < np.maximum(0.9 * fitted, 10)) for reason, where in doubts(results).items()
    }
    distrust = [
        "; ".join(f"{', '.join(models[where[k]])} {reason}" for reason, where in unusual.items() if where[k].any())
        for k in range(results.sizes["region"])
    ]
    columns = {
        "status": results.status.values,
        "profiles": results.n_profiles.values,
        "points": results.n_points.values,
    }
    ranking = Ranking.of(results)
    if ranking.models:
        columns |= {"best": ranking.best, "AIC lead": ranking.lead}
    columns["distrust"] = ["; ".join(filter(None, pair)) for pair in zip(results.reason.values, distrust)]
    return pd.DataFrame(_place(results) | columns)


def long_form(results: xr.Dataset, dimension: str) -> pd.DataFrame:
    """A row for each region and model, or each region and predictor, with a column for every number."""
    count = results.sizes[dimension]
    columns = dict[str, np.ndarray]()
    for name, array in results.data_vars.items():
        if dimension in array.dims and "layer" not in array.dims:
            values = array.values.reshape(results.sizes["region"] * count, -1)
            labels = [f"_{label}" for label in array[array.dims[2]].values] if array.ndim == 3 else [""]
            columns |= {f"{name}{label}": values[:, k] for k, label in enumerate(labels)}
    place = {name: np.repeat(column, count) for name, column in _place(results).items()}
    return pd.DataFrame(
        place | {dimension: np.tile(results[dimension].values, results.sizes["region"])} | columns
    ).dropna(axis=1, how="all")


def scores(results: xr.Dataset) -> pd.DataFrame:
    """Averaged over the regions, as in the paper."""
    means = results[[name for name in results if "predictor" in results[name].dims]].mean("region")
    columns: dict[str, np.ndarray] = {}
    for metric in METRICS:
        columns |= {
            f"{METRIC_NAMES[metric]} {VARIABLE[v].initial}": means[metric].sel(variable=v).values
            for v in results["variable"].values
        }
    if "rmse_salinity_given_temperature" in means:
        columns["RMSE S given T"] = means.rmse_salinity_given_temperature.values
    columns["90% cover heat"] = means.coverage_heat_content.mean("heat_layer").values
    return pd.DataFrame({"predictor": results.predictor.values} | columns)


def fits(entries: dict[str, dict[str, Any]]) -> pd.DataFrame:
    ranked = registry.comparable(entries)
    rows = []
    for name, entry in entries.items():
        row = {"model": name, "log-likelihood": entry["loglik"], "AIC": entry["aic"] if name in ranked else np.nan}
        row |= {"converged": "yes" if entry["converged"] else "no", "seconds": entry["seconds"]}
        rows.append(row | {"notes": "; ".join(entry["notes"])})
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def estimates(entries: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """Estimates with their standard errors in brackets, a column for each model."""
    columns = {}
    for name, entry in entries.items():
        errors = dict(leaves(entry["standard_errors"]))
        columns[name] = {
            p.name: f"{get(entry['model'], p.path):.4g} ({errors[p.path] or np.nan:.2g})".replace("nan", "–")
            for p in CovarianceModel.of(entry["model"]).free
        }
    return pd.DataFrame(columns).fillna("").rename_axis("parameter").reset_index()
