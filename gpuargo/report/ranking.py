"""Ranking a run's models by AIC, and the table that closes a sweep."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpuargo.display import text_table
from gpuargo.models import registry
from gpuargo.variables import VARIABLE

METRIC_HEADINGS = {"rmse": "RMSE", "crps": "CRPS", "coverage": "90%"}


@dataclass(frozen=True)
class Ranking:
    """Of the models that maximise the same likelihood, in the regions where at least two of them were fitted."""

    models: list[str]
    best: np.ndarray  # (regions,): a name, or "" where there is no ranking
    lead: np.ndarray  # (regions,): how far its AIC is below the next, or NaN

    @classmethod
    def of(cls, results: xr.Dataset) -> "Ranking":
        models = registry.comparable(results.model.values.tolist())
        count = results.sizes["region"]
        if not models:
            return cls(models, np.full(count, ""), np.full(count, np.nan))
        aic = results.aic.sel(model=models).values
        lowest, second = np.sort(aic, axis=1).T[:2]  # NaN sorts last.
        best = np.array(models)[np.argsort(aic, axis=1)[:, 0]]
        return cls(models, np.where(np.isnan(second), "", best), second - lowest)


def _fits_table(results: xr.Dataset) -> str:
    ranking = Ranking.of(results)
    rows = []
    for model in results.model.values:
        fits = results[["loglik", "converged", "seconds", "device"]].sel(model=model)
        fitted = np.isfinite(fits.loglik.values)
        if not fitted.any():
            continue
        row = {"model": model, "fitted": f"{fitted.sum():,}", "converged": f"{fits.converged.values.sum():,}"}
        if ranking.models:
            row["lowest AIC"] = f"{(ranking.best == model).sum():,}" if model in ranking.models else "not ranked"
        row["median s"] = f"{np.median(fits.seconds.values[fitted]):.1f}"
        row["on"] = ", ".join(sorted(set(fits.device.values[fitted])))
        rows.append(row)
    if not rows:
        return ""
    return text_table(list(rows[0]), [list(row.values()) for row in rows], left=(0, len(rows[0]) - 1))


def _scores_table(results: xr.Dataset) -> str:
    if "predictor" not in results.dims or not np.isfinite(results.rmse).any():
        return ""
    initials = [VARIABLE[name].initial for name in results["variable"].values]
    header = [f"{heading} {initial}" for heading in METRIC_HEADINGS.values() for initial in initials]
    means = np.hstack([results[metric].mean("region").values for metric in METRIC_HEADINGS])
    rows = [[name, *(f"{score:.4f}" for score in scores)] for name, scores in zip(results.predictor.values, means)]
    return text_table(["withheld", *header], rows)


def closing_tables(results: xr.Dataset) -> str:
    """A line for each model, over the regions where it was fitted; and the scores, if anything was withheld."""
    return "\n\n".join(filter(None, [_fits_table(results), _scores_table(results)]))
