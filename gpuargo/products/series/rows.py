"""A series' rows, as weights on the months that are mapped."""

from dataclasses import dataclass

import numpy as np

from gpuargo.products.layout import time_weights
from gpuargo.sweep.product_tables import Series
from gpuargo.times import Times


@dataclass(frozen=True)
class SeriesRows:
    """A series' times, and as weights on the months that are mapped: its values, their baseline, and its trend."""

    times: Times
    months: Times
    means: np.ndarray  # (times, months)
    baseline: np.ndarray | None  # (times, months)
    trend: np.ndarray | None  # (months,)

    @classmethod
    def of(cls, asked: Times, options: Series) -> "SeriesRows":
        of_baseline = (
            time_weights.baseline_months(asked, options.baseline_years) if options.baseline_years else asked.months
        )
        months = np.union1d(asked.months, of_baseline)
        times, of_asked = time_weights.annual_means(asked) if options.annual else (asked, np.eye(len(asked)))
        means = of_asked @ (asked.months[:, None] == months)
        baseline = None
        if options.baseline_years:
            baseline = of_asked @ time_weights.baseline_means(asked, of_baseline) @ (of_baseline[:, None] == months)
        trend = time_weights.trend(times) @ means if len(times) > 1 else None
        return cls(times, Times.monthly(months), means, baseline, trend)

    @property
    def has_short_trend(self) -> bool:
        return self.trend is not None and not time_weights.repeats_its_months(self.times)

    @property
    def from_baseline(self) -> np.ndarray:
        """(times, months): the weights of the anomalies."""
        return self.means if self.baseline is None else self.means - self.baseline

    def in_each(self, by_level: np.ndarray) -> np.ndarray:
        """(times, levels), of what is the same at all times."""
        return np.tile(by_level, (len(self.times), 1))
