"""The ocean itself in a report: the map and series to show, and their figures."""

import io
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gpuargo import sphere
from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.inference.calibration import Z_90
from gpuargo.method.abilities import SumsErrors
from gpuargo.models import registry
from gpuargo.products import blend
from gpuargo.products.export import spreadsheet_text
from gpuargo.products.layout.record_times import data_times
from gpuargo.products.layout.time_weights import repeats_its_months
from gpuargo.products.maps import published
from gpuargo.products.maps.files import own_map, paths_there
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.maps.reading import open_file
from gpuargo.products.series import summing
from gpuargo.products.series.cells import default_depths
from gpuargo.products.series.files import area_in_words, as_table
from gpuargo.products.writing import GRID_MAPPING
from gpuargo.report.drawn import Drawn
from gpuargo.report.style import MAPS, NARROW, colours_of, legend, panels, with_unit
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import able
from gpuargo.sweep.product_tables import Map, Series
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times
from gpuargo.variables import VARIABLE, VARIABLES

TRUE_MAP = "truth.zarr"  # A simulation may leave these in its run.
TRUE_SERIES = "truth.csv"
COMPARISON = "eddies.zarr"  # Likewise, one anomaly as several `version`s have it.
# A run that has no map or series of its own gets a coarse one, if that takes only seconds.
QUICK_PRESSURES = [10.0, 50, 100, 200, 300, 500, 700, 1000, 1500, 1900]
QUICK_MONTHS = 3
QUICK_CELLS = 3000
QUICK_PROFILES = 12_000  # over all its regions
QUICK_REGION_MONTHS = 60
TREND_YEARS = 5  # A shorter record's slope tells of swings, so no title gives it.
MOST_SERIES = 4
MONTHS_AT_ONCE = 6  # that are read from a map


def _joined_years(paths: list[str]) -> xr.Dataset:
    """Those that are laid out as the last is. Any others were left by an earlier job."""
    years = [open_file(path).chunk(time=MONTHS_AT_ONCE) for path in paths]
    last = years[-1].drop_dims("time")
    alike = [year for year in years if year.drop_dims("time").equals(last) and set(year) == set(years[-1])]
    return xr.concat(alike, "time", data_vars="minimal", coords="minimal", compat="override")


def _on_our_axes(mapped: xr.Dataset) -> xr.Dataset:
    """A map that is like another product has that one's names for its axes, and perhaps another order."""
    # Surfaces of density are a vertical axis too, but are no pressures.
    by_axis = {mapped[each].attrs.get("axis"): each for each in mapped.dims if each != "density"}
    for axis, name in (("Z", "pressure"), ("Y", "latitude"), ("X", "longitude")):
        own = by_axis.get(axis, name)
        if own != name:
            mapped = (
                mapped.swap_dims({own: name}).drop_vars(own) if name in mapped.coords else mapped.rename({own: name})
            )
        if name in mapped.dims and not mapped.indexes[name].is_monotonic_increasing:
            mapped = mapped.sortby(name)
    return mapped


def stored_map(run: StoredRun, names: tuple[str, ...] = ()) -> xr.Dataset | None:
    """The first of these that the run has. By default, the job's."""
    for name in names or (Folder(own_map(run)).name, "map.nc", "map.zarr"):
        if paths := paths_there(run.folder.path(name)):
            if not names and any(published.is_edited(run.folder, path) for path in paths):
                log.warning("the run's map has been edited, so the report does not show it")
                return None
            mapped = open_file(paths[0]) if len(paths) == 1 else _joined_years(paths)
            return _on_our_axes(mapped.drop_vars(GRID_MAPPING, errors="ignore"))
    return None


def _fast_regions(run: StoredRun) -> int:
    """How many regions have a model that maps quickly, or none if together they are too large for that."""
    if not registry.among(run.models) or not able(SumsErrors, [blend.chosen_family(run, None).name]):
        return 0
    fitted = run.fitted(blend.chosen_family(run, None).name)
    return len(fitted) if sum(run.n_profiles[index] for index in fitted) <= QUICK_PROFILES else 0


def _quick_degrees(run: StoredRun, regions: int) -> float:
    area = min(regions * np.pi * (blend.support_km(run) / sphere.KM_PER_DEGREE) ** 2 / 3, 40_000)
    return next((step for step in (0.25, 0.5, 1.0, 2.0) if area / step**2 <= QUICK_CELLS), 2.0)


def map_to_show(run: StoredRun) -> xr.Dataset | None:
    """The run's map, or else a quick one of its last months."""
    stored = stored_map(run)
    regions = _fast_regions(run)
    if stored is not None and f"{run.variables[0]}_sd" in stored and "pressure" in stored.dims:  # Not estimates.
        return stored
    if not regions:
        return None
    context = Context.of(run)
    times = data_times(context)
    months = None
    if times is not None:
        seen = np.unique(times.astype("M8[M]"))
        months = f"{seen[seen > seen[-1] - QUICK_MONTHS][0]}:{seen[-1]}"
    depths = default_depths(run, run.fitted(blend.chosen_family(run, None).name))
    options = Map(
        grid_degrees=_quick_degrees(run, regions),
        pressures=QUICK_PRESSURES if depths.layers else depths.pressures,
        months=months,
    )
    try:
        return make_map(run, options, None)
    except InputError:  # No cell is in the sea and near data.
        return None


def _csv(run: StoredRun, name: str) -> pd.DataFrame | None:
    data = run.folder.read(name)
    return None if data is None else pd.read_csv(io.BytesIO(data), parse_dates=["time"], converters={"box": str})


def series_to_show(run: StoredRun) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """And its truth, if that is known."""
    table = _csv(run, "series.csv")
    regions = _fast_regions(run)
    times = data_times(Context.of(run)) if table is None and regions else None
    if times is not None:
        months = len(np.unique(times.astype("M8[M]")))
        if months > 1 and regions * months <= QUICK_REGION_MONTHS:
            with suppress(InputError):
                table = as_table(summing.make_series(run, Series(grid_degrees=2 * _quick_degrees(run, regions)), None))
    if table is None or table.time.nunique() < 2:
        return None, None
    if "box" not in table:
        table["box"] = ""
    return table.drop_duplicates(["box", "time", "top", "bottom"]), _csv(run, TRUE_SERIES)  # Members repeat the rows.


def series_caption(run: StoredRun, name: str, table: pd.DataFrame) -> str:
    """Of one box, or of a series that has none."""
    areas = {spreadsheet_text(box): area for box, area in (run.job.series or Series()).by_box.items()}
    if name not in areas:
        return f"The difference of two boxes, {name}. Its error counts what theirs have in common."
    where = f"The box {name}" if name else "The area"
    caption = f"{where} is {area_in_words(areas[name])}, and has {table.area_km2.max() / 1e6:.3g} million km²."
    if "ocean_km2" in table and (covered := (table.area_km2 / table.ocean_km2).min()) < 0.995:
        caption += f" As little as {covered:.0%} of the water that was asked for is mapped."
    return caption


def spans_a_trend(times: np.ndarray) -> bool:
    """Whether these months, or years, cover enough years for their trend to be quoted."""
    years = np.ptp(times) / np.timedelta64(365, "D")
    return len(times) > 2 and years * len(times) / (len(times) - 1) > TREND_YEARS - 0.05


def trend_in_title(rows: pd.DataFrame, name: str, units: str) -> str:
    if not (spans_a_trend(rows.time.values) and repeats_its_months(Times(rows.time.values))):
        return ""
    trend, sd = (rows[f"{name}_trend{end}"].iloc[0] for end in ("", "_sd"))
    return f"\nTrend: {trend:+.3g} ± {sd:.2g} {units} a year (± one standard error of the mapping)"


def field_of(mapped: xr.Dataset, variable: str) -> str:
    return variable if variable in mapped else f"{variable}_anomaly"


def section(mapped: xr.Dataset, variables: tuple[str, ...]) -> tuple[str, Figure] | None:
    """Along the meridian that has the most cells, at the last time: its caption and its figure."""
    meridian = mapped.isel(time=-1) if "time" in mapped.dims else mapped
    names = [name for variable in variables for name in (field_of(meridian, variable), f"{variable}_sd")]
    filled = meridian[names[0]].isel(pressure=0).notnull().sum("latitude").compute(scheduler="synchronous").values
    fullest = np.flatnonzero(filled == filled.max())
    meridian = meridian[names].isel(longitude=fullest[len(fullest) // 2]).compute(scheduler="synchronous")
    known = meridian[names[0]].notnull()
    if known.any("latitude").sum() < 3 or known.any("pressure").sum() < 3:
        return None
    rows, columns = (np.flatnonzero(known.any(other)) for other in ("latitude", "pressure"))
    meridian = meridian.isel(pressure=slice(rows[0], rows[-1] + 1), latitude=slice(columns[0], columns[-1] + 1))
    figure, axes = panels(len(variables), 2, 2.5 * len(variables), width=NARROW, sharex=True, sharey=True)
    for ax, name in zip(axes.flat, names):
        variable, _, part = name.partition("_")
        colours = {"": colours_of(variable), "sd": MAPS.tempo, "anomaly": MAPS.balance}[part]
        drawn = ax.contourf(meridian.latitude, meridian.pressure, meridian[name], 14, cmap=colours, corner_mask=False)
        figure.colorbar(drawn, ax=ax)
        ax.set_title(with_unit(variable, part.replace("sd", "error")), fontsize=11)
        ax.set(
            ylim=meridian.pressure.values[[-1, 0]],
            facecolor="#eeeeee",
            xlabel="Latitude (°N)",
            ylabel="Pressure (dbar)",
        )
        ax.label_outer()
    place = sphere.place_name(0, float(sphere.wrap_longitude(meridian.longitude.item()))).split()[1]
    when = f", {when_of(mapped)[-1]}" if "time" in mapped.dims else ""
    return f"A section along {place}{when}.", figure


def added_eddies(run: StoredRun) -> Iterator[Drawn]:
    """Of a simulation that has left a comparison."""
    stored = stored_map(run, (COMPARISON,))
    if stored is None:
        return
    with stored:
        anomalies = stored.temperature_anomaly.load()
    limit = float(np.nanquantile(np.abs(anomalies), 0.995))
    figure, axes = panels(1, anomalies.sizes["version"], 2.6, width=NARROW, sharey=True)
    for ax, anomaly in zip(axes.flat, anomalies):
        drawn = ax.pcolormesh(anomaly.longitude, anomaly.latitude, anomaly, cmap=MAPS.balance, vmin=-limit, vmax=limit)
        ax.set(title=anomaly.version.item(), xlabel="Longitude (°E)", ylabel="Latitude (°N)", facecolor="#eeeeee")
        ax.label_outer()
    figure.colorbar(drawn, ax=axes, label="°C")
    yield Drawn("eddies", anomalies.attrs["long_name"], figure)


def when_of(mapped: xr.Dataset) -> list[str]:
    """Each time, as a month or a day."""
    if "climatology_bounds" in mapped:
        return mapped.time.dt.strftime("%B").values.tolist()
    return mapped.time.values.astype("M8[M]" if "time_bounds" in mapped else "M8[D]").astype(str).tolist()


def date_axis(ax: Axes, most_ticks: int = 8) -> None:
    ax.xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=most_ticks + 1))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


class Shown(NamedTuple):
    column: str
    units: str
    title: str


def series_quantity(rows: pd.DataFrame, top: float, bottom: float) -> Shown:
    """What is shown of a series at one depth."""
    depth = f"{top:g} to {bottom:g} dbar" if top < bottom else f"{top:g} dbar"
    if top < bottom and "heat_content" in rows:
        return Shown("heat_content", "ZJ", f"Heat content, {depth}")
    name = next(name for name in VARIABLES if name in rows)
    return Shown(name, VARIABLE[name].units, f"{name.capitalize()}, {depth}")


def series_figure(table: pd.DataFrame, truth: pd.DataFrame | None) -> Figure:
    groups = list(table.groupby(["top", "bottom"], sort=False))[:MOST_SERIES]
    figure, axes = panels(len(groups), 1, 0.6 + 2.0 * len(groups), width=NARROW, sharex=True)
    for ax, ((top, bottom), rows) in zip(axes.flat, groups):
        name, units, title = series_quantity(rows, top, bottom)
        spread = Z_90 * rows[f"{name}_sd"]
        ax.fill_between(
            rows.time, rows[name] - spread, rows[name] + spread, color="#00696b", alpha=0.2, label="90% interval"
        )
        ax.plot(rows.time, rows[name], ".-" if len(rows) <= 60 else "-", color="#00696b", label="estimate")
        ax.plot(rows.time, rows[name] - rows[f"{name}_anomaly"], ":", color="#555555", label="climatology")
        if truth is not None:
            ax.plot(truth.time, truth[name], color="#d5451b", label="truth")
        ax.set_title(title + trend_in_title(rows, name, units), fontsize=11)
        ax.set_ylabel(units)
        ax.ticklabel_format(axis="y", useOffset=False)
        date_axis(ax)
    legend(figure, axes[0, 0])
    return figure
