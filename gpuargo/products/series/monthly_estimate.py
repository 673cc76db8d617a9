"""One quantity of a series in each month that is mapped, and the columns that follow from it."""

from dataclasses import dataclass

import numpy as np

from gpuargo.products.series.rows import SeriesRows


def _sd(weights: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(..., levels), of sums with `weights` (..., months) of errors with `loadings` (months, levels, modes)."""
    by_level = [np.linalg.norm(weights @ of_level.astype(complex), axis=-1) for of_level in loadings.swapaxes(0, 1)]
    return np.stack(by_level, -1)


@dataclass(frozen=True)
class MonthlyEstimate:
    """Its arrays are (months, levels, ...). All areas have the same modes and members, so they can be subtracted."""

    value: np.ndarray
    anomaly: np.ndarray
    loadings: np.ndarray  # of its error on independent modes, along the last axis
    trend_loadings: np.ndarray  # likewise, for the error of a trend
    members: np.ndarray  # draws of its error, along the last axis

    def __sub__(self, other: "MonthlyEstimate") -> "MonthlyEstimate":
        return MonthlyEstimate(**{name: array - getattr(other, name) for name, array in vars(self).items()})

    def columns(self, rows: SeriesRows) -> dict[str, np.ndarray]:
        """By the endings of their names. Each is (times, levels), with any members first."""
        columns = {
            "": rows.means @ self.value,
            "_sd": _sd(rows.means, self.loadings),
            "_anomaly": rows.from_baseline @ self.anomaly,
        }
        if rows.baseline is not None:
            columns["_anomaly_sd"] = _sd(rows.from_baseline, self.loadings)
        if rows.trend is not None:
            columns["_trend"] = rows.in_each(rows.trend @ self.anomaly)
            columns["_trend_sd"] = rows.in_each(_sd(rows.trend, self.trend_loadings))
        if self.members.shape[-1]:
            columns["_members"] = columns[""] + np.einsum("tm,mln->ntl", rows.means, self.members)
        return columns
