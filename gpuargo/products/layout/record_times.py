"""The times of a map or a series, from what was asked for and the dates of the run's profiles."""

from datetime import datetime

import numpy as np

from gpuargo.errors import InputError
from gpuargo.sweep.context import Context
from gpuargo.times import Times, calendar_month


def _utc(time: datetime) -> np.datetime64:
    return np.datetime64(time.replace(tzinfo=None), "s") - np.timedelta64(time.utcoffset() or 0, "s")


def data_times(context: Context) -> np.ndarray | None:
    """Of the selected profiles, in order."""
    time = context.profiles.time
    return None if time is None else np.sort(time.view(np.int64)).view(time.dtype)


def record_months(context: Context, months: str | None) -> Times:
    """Those asked for. Or else from the first profile to the last, less the seasons and years that were left out."""
    known = data_times(context)
    if known is None:
        raise InputError("the run's data have no times, so there are no months; leave those out")
    if months and months != "all":
        return Times.of_months(months)
    every = Times.monthly(np.arange(known[0].astype("M8[M]"), known[-1].astype("M8[M]") + 1))
    selected = np.isin(calendar_month(every.months), calendar_month(known))
    if context.job.select.years:
        selected &= np.isin(every.years, context.job.select.years)
    return Times.monthly(every.months[selected])


def calendar_months(context: Context, months: str | None) -> Times:
    """Those of `record_months`, each once, in the record's first year."""
    seasons = np.unique(calendar_month(record_months(context, months).months))
    first_year = record_months(context, None).months[0].astype("M8[Y]")
    return Times.monthly(first_year.astype("M8[M]") + seasons - 1)


def instants(context: Context, wanted: list[datetime] | None, required: bool) -> Times:
    """Those that are wanted, in UTC, or else the median date of the profiles. A time may be `required` anyway."""
    known = data_times(context)
    if known is None:
        if wanted or required:
            raise InputError("the run's data have no times, so the map cannot have one; leave the time out")
        return Times(None)
    if wanted:
        return Times(np.unique([_utc(time) for time in wanted]))
    return Times(known[[len(known) // 2]].astype("M8[D]").astype("M8[s]"))
