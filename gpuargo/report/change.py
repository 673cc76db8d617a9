"""How a long run's ocean has changed: the anomaly's series, the map of its trend, and depth against time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from gpuargo.inference.calibration import Z_90
from gpuargo.products.layout import time_weights
from gpuargo.report.drawn import Drawn
from gpuargo.report.ocean_views import (
    MONTHS_AT_ONCE,
    MOST_SERIES,
    date_axis,
    series_quantity,
    spans_a_trend,
    trend_in_title,
)
from gpuargo.report.style import MAPS, NARROW, chart, legend, panels, with_unit
from gpuargo.times import Times
from gpuargo.variables import MAX_PRESSURE, VARIABLE

FEWEST_MONTHS = 24
MOST_CELLS = 80_000  # A finer map is sampled.
TREND_DBAR = 300.0  # of a map without layers
YEAR = np.timedelta64(365, "D")


def is_long(times: np.ndarray) -> bool:
    """Whether the months span two years, so that change can be told from the seasons."""
    months = times.astype("M8[M]").astype(int)
    return len(times) > 2 and months.max() - months.min() >= FEWEST_MONTHS - 1


def anomaly_figure(table: pd.DataFrame) -> Figure:
    groups = list(table.groupby(["top", "bottom"], sort=False))[:MOST_SERIES]
    figure, axes = panels(len(groups), 1, 0.6 + 2.2 * len(groups), width=NARROW, sharex=True)
    for ax, ((top, bottom), rows) in zip(axes.flat, groups):
        name, units, title = series_quantity(rows, top, bottom)
        anomaly = rows[f"{name}_anomaly"]
        spread = Z_90 * rows.get(f"{name}_anomaly_sd", rows[f"{name}_sd"])
        ax.axhline(0, color="#bbbbbb", linewidth=0.8)
        ax.fill_between(rows.time, anomaly - spread, anomaly + spread, color="#00696b", alpha=0.2, label="90% interval")
        ax.plot(rows.time, anomaly, color="#00696b", linewidth=1.2, label="anomaly")
        if trend := trend_in_title(rows, name, units):
            line = anomaly.mean() + rows[f"{name}_trend"] * (rows.time - rows.time.mean()) / YEAR
            ax.plot(rows.time, line, "--", color="#d5451b", linewidth=1.2, label="trend")
        ax.set_title(title + trend, fontsize=11)
        ax.set_ylabel(units)
        date_axis(ax)
    legend(figure, axes[0, 0])
    return figure


def _summaries(mapped: xr.Dataset, variable: str, shown: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The trend of the field `shown`, and the variable's mean anomaly by depth and time."""
    step = int(np.ceil(np.sqrt(mapped.sizes["latitude"] * mapped.sizes["longitude"] / MOST_CELLS)))
    sampled = {"latitude": slice(None, None, step), "longitude": slice(None, None, step)}
    weights = xr.DataArray(time_weights.trend(Times(mapped.time.values)), dims="time")
    trends = []
    means = []
    for first in range(0, len(weights), MONTHS_AT_ONCE):
        months = {"time": slice(first, first + MONTHS_AT_ONCE)}
        part = mapped[list({shown, f"{variable}_anomaly"})].isel(months).compute(scheduler="synchronous").isel(sampled)
        trends.append((part[shown] * weights.isel(months)).sum("time", skipna=False))
        area = np.cos(np.radians(part.latitude))
        means.append(part[f"{variable}_anomaly"].weighted(area).mean(("latitude", "longitude")))
    return sum(trends[1:], trends[0]), xr.concat(means, "time")


def _limit(values: xr.DataArray) -> float:
    return max(float(np.nanquantile(np.abs(values), 0.99)), 1e-9)


def _trend_map(trend: xr.DataArray, label: str) -> Figure | None:
    known = trend.notnull()
    rows, columns = (np.flatnonzero(known.any(other)) for other in ("longitude", "latitude"))
    if min(len(rows), len(columns)) < 3:
        return None
    trend = trend.isel(latitude=slice(rows[0], rows[-1] + 1), longitude=slice(columns[0], columns[-1] + 1))
    height = np.clip(0.8 + 6 * np.ptp(trend.latitude.values) / np.ptp(trend.longitude.values), 3, 6)
    figure, axes = panels(1, 1, height, width=NARROW)
    limit = _limit(trend)
    drawn = axes[0, 0].pcolormesh(trend.longitude, trend.latitude, trend, cmap=MAPS.balance, vmin=-limit, vmax=limit)
    axes[0, 0].set_facecolor("#eeeeee")
    chart(axes[0, 0], trend.latitude.values, trend.longitude.values, 0.5)
    figure.colorbar(drawn, ax=axes[0, 0], label=label, shrink=0.8, extend="both")
    return figure


def _depth_and_time(means: dict[str, xr.DataArray]) -> Figure | None:
    filled = {name: mean.dropna("pressure", how="all") for name, mean in means.items()}
    filled = {name: mean for name, mean in filled.items() if mean.sizes["pressure"] >= 2}
    if not filled:
        return None
    figure, axes = panels(len(filled), 1, 0.3 + 2.6 * len(filled), width=NARROW, sharex=True)
    for ax, (variable, mean) in zip(axes.flat, filled.items()):
        limit = _limit(mean)
        drawn = ax.pcolormesh(mean.time, mean.pressure, mean.T, cmap=MAPS.balance, vmin=-limit, vmax=limit)
        figure.colorbar(drawn, ax=ax, extend="both")
        ax.set_title(with_unit(variable, "anomaly"), fontsize=11)
        ax.set_yscale("function", functions=(lambda p: np.sqrt(np.maximum(p, 0)), np.square))
        ax.set_yticks([10, 100, 300, 700, 1200, MAX_PRESSURE])
        ax.set(ylim=mean.pressure.values[[-1, 0]], ylabel="Pressure (dbar)")
        date_axis(ax)
    return figure


def map_figures(mapped: xr.Dataset, variables: tuple[str, ...]) -> Iterator[Drawn]:
    """None, unless the map is long enough."""
    if "time_bounds" not in mapped or f"{variables[0]}_anomaly" not in mapped or not is_long(mapped.time.values):
        return
    layers = [str(name) for name in mapped if str(name).startswith("heat_content") and str(name).endswith("_anomaly")]
    fields = [*layers[:1], f"{variables[0]}_anomaly"]
    trend, first_mean = _summaries(mapped, variables[0], fields[0])
    what = mapped[fields[0]].attrs["long_name"].removeprefix("anomaly of ").partition(" from the ")[0]
    if not layers:
        trend = trend.dropna("pressure", how="all").sel(pressure=TREND_DBAR, method="nearest")
        what += f" at {trend.pressure.item():g} dbar"
    first, last = mapped.time.values[[0, -1]].astype("M8[M]")
    units = "GJ m⁻²" if layers else VARIABLE[variables[0]].units
    if spans_a_trend(mapped.time.values) and (figure := _trend_map(trend, f"{units} a year")):
        yield Drawn("trend", f"The trend of {what}, {first} to {last}.", figure)
    means = {variables[0]: first_mean}
    means |= {name: _summaries(mapped, name, f"{name}_anomaly")[1] for name in variables[1:]}
    if figure := _depth_and_time(means):
        yield Drawn("depth-time", "The mean anomaly over the whole map, by depth and time.", figure)
