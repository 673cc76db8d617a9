"""Trends, annual means and baselines. Each is a set of weights on the months, so it serves values and errors alike."""

import numpy as np

from gpuargo.errors import InputError, log
from gpuargo.points import DAY, YEAR_DAYS
from gpuargo.times import Times, calendar_month

SHORT_TREND = "these months do not repeat, so their trend rests on the climatology's seasons; use two years or more"


def repeats_its_months(times: Times) -> bool:
    """Whether each calendar month is there in two years or more, so that a trend can be told from the seasons."""
    return bool(np.unique(calendar_month(times.months), return_counts=True)[1].min() > 1)


def trend(times: Times) -> np.ndarray:
    """(times,): the least-squares slope a year of anomalies, with a level for each calendar month if they repeat."""
    assert times.middles is not None
    years = (times.middles - times.middles[0]) / DAY / YEAR_DAYS
    season = calendar_month(times.months) if repeats_its_months(times) else np.zeros(len(times), int)
    centred = years - (np.bincount(season, years) / np.maximum(np.bincount(season), 1))[season]
    return centred / (centred @ centred)


def annual_means(times: Times) -> tuple[Times, np.ndarray]:
    """The years that have all of the series' calendar months, and the weights (years, times) of their days."""
    assert times.days is not None
    n_months = len(np.unique(calendar_month(times.months)))
    years, counts = np.unique(times.years, return_counts=True)
    whole = years[counts == n_months]
    if not len(whole):
        raise InputError("annual means need a whole calendar year; give more months")
    if len(whole) < len(years):
        log.warning(
            "years that lack some months have no annual mean: %s", ", ".join(map(str, years[counts < n_months]))
        )
    if n_months < 12:
        log.warning("the annual means are of %d of the 12 months, since the series has no others", n_months)
    days = np.where(times.years == whole[:, None], times.days, 0.0)
    starts, ends = ((whole - 1970 + later).astype("M8[Y]").astype("M8[s]") for later in (0, 1))
    return Times(starts + (ends - starts) // 2, (ends - starts) / DAY), days / days.sum(1, keepdims=True)


def baseline_months(times: Times, baseline: str) -> np.ndarray:
    """The calendar months of `times`, in each of the years "YYYY:YYYY"."""
    first, last = baseline.split(":")
    months = Times.of_months(f"{first}-01:{last}-12").months
    return months[np.isin(calendar_month(months), calendar_month(times.months))]


def baseline_means(times: Times, months: np.ndarray) -> np.ndarray:
    """(times, months): each time's mean over those of the months that are its own calendar month."""
    same = calendar_month(times.months)[:, None] == calendar_month(months)
    return same / same.sum(1, keepdims=True)
