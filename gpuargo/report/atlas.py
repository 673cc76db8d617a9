"""The atlas in a report: maps and sections of the fitted model beside the data's own, and where it beats the others."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator

from gpuargo import sphere
from gpuargo.models import registry
from gpuargo.paper.colocated import FIELDS, LEVELS
from gpuargo.products.atlas.by_depth import atlas_of, needs_data
from gpuargo.report.drawn import Drawn
from gpuargo.report.overview import FEWEST_TO_MAP, RegionField, region_maps
from gpuargo.report.style import MAPS, panels
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import VARIABLE

MAPPED_DBAR = (100.0, 500.0, 1500.0)
FEWEST_ON_MERIDIAN = 3
MANY_MERIDIANS = 12  # With so many, three are drawn.
MOST_TO_READ_AGAIN = 300  # regions of an earlier release's run; more would take the driver many minutes
TITLES = {
    "temperature_spread": f"Temperature spread ({VARIABLE['temperature'].units})",
    "salinity_spread": f"Salinity spread ({VARIABLE['salinity'].units})",
    "correlation": "Temperature–salinity correlation",
}


def _colours(name: str, pair: xr.Dataset, logarithmic: bool) -> dict:
    """One scale for the model and the data."""
    if name == "correlation":
        return {"cmap": MAPS.balance, "norm": Normalize(-1, 1)}
    values = pair[[name, f"{name}_observed"]].to_array().values
    low, high = np.quantile(values[values > 0], [0.01, 0.99])
    return {"cmap": MAPS.amp, "norm": (LogNorm if logarithmic else Normalize)(low, max(high, 1.01 * low))}


def _sources(atlas: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    return {atlas.attrs["model"]: atlas[name], "The data": atlas[f"{name}_observed"]}


def _maps(atlas: xr.Dataset, name: str, grid_degrees: float | None) -> Figure:
    with_data = atlas.pressure[atlas[name].notnull().any("region")]
    fields = []
    for pressure in np.unique(with_data.sel(pressure=list(MAPPED_DBAR), method="nearest")):
        level = atlas.sel(pressure=pressure)
        colours = _colours(name, level, logarithmic=False)
        for source, values in _sources(level, name).items():
            fields.append(RegionField(f"{source}, {pressure:g} dbar", values.values, colours["cmap"], colours["norm"]))
    return region_maps(atlas, fields, grid_degrees)


def _meridians(atlas: xr.Dataset) -> list[float]:
    """The one with the most regions; or, of a wide run, that of each third."""
    longitudes, first, counts = np.unique(
        sphere.continuous(atlas.longitude.values), return_index=True, return_counts=True
    )
    chosen = []
    for part in np.array_split(np.arange(len(longitudes)), 3 if len(longitudes) >= MANY_MERIDIANS else 1):
        fullest = part[counts[part] == counts[part].max()]
        chosen.append(fullest[len(fullest) // 2])
    return [float(atlas.longitude[first[k]]) for k in chosen if counts[k] >= FEWEST_ON_MERIDIAN]


def section(atlas: xr.Dataset, names: list[str], longitude: float) -> Figure:
    meridian = atlas.isel(region=atlas.longitude.values == longitude).swap_dims(region="latitude").sortby("latitude")
    steps = np.diff(meridian.latitude)
    if np.allclose(steps / steps.min(), np.round(steps / steps.min())):  # On a grid, missing regions stay blank.
        every = np.arange(meridian.latitude[0], meridian.latitude[-1] + steps.min() / 2, steps.min())
        meridian = meridian.reindex(latitude=every, method="nearest", tolerance=steps.min() / 4)
    figure, axes = panels(len(names), 3, 2.7 * len(names) + 0.4, sharex=True, sharey=True)
    for row, name in zip(axes, names):
        colours = _colours(name, atlas, logarithmic=True)
        for ax, (source, values) in zip(row, _sources(meridian, name).items()):
            mesh = ax.pcolormesh(meridian.latitude, meridian.pressure, values.T, rasterized=True, **colours)
            ax.set_title(source, fontsize=11)
        bar = figure.colorbar(mesh, ax=row[:2], label=TITLES[name])
        error = meridian[f"{name}_se"]
        if name != "correlation":
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            bar.ax.yaxis.set_major_formatter("{x:g}")
            bar.ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
            error = 100 * error / meridian[name]
        mesh = row[2].pcolormesh(
            meridian.latitude, meridian.pressure, error.T, cmap=MAPS.tempo, vmin=0, rasterized=True
        )
        row[2].set_title(f"{atlas.attrs['model']}'s standard error", fontsize=11)
        figure.colorbar(mesh, ax=row[2], label="" if name == "correlation" else "% of the spread")
        row[0].set_ylabel("Pressure (dbar)")
    with_data = meridian.pressure[meridian[names[0]].notnull().any("latitude")]
    for ax in axes[-1]:
        ax.set(xlabel="Latitude (°N)", ylim=(float(with_data.max()) + 25, 0))
    return figure


def _leads(results: xr.Dataset, model: str) -> list[RegionField]:
    fields = []
    for other in reversed([name for name in registry.comparable(results.model.values.tolist()) if name != model]):
        lead = ((results.aic.sel(model=other) - results.aic.sel(model=model)) / results.n_profiles).values
        if np.isfinite(lead).any():
            limit = max(np.nanquantile(np.abs(lead), 0.99), 1e-3)
            title = f"{model} beats {other} in {(lead > 0).sum():,} of {np.isfinite(lead).sum():,} regions"
            fields.append(RegionField(title, lead, MAPS.curl, Normalize(-limit, limit)))
    return fields


def atlas_figures(run: StoredRun, results: xr.Dataset) -> Iterator[Drawn]:
    """Of the preferred model that has an atlas, if any. `results` holds the fitted regions alone."""
    models = [name for name in registry.with_atlas(run.models) if len(run.fitted(name)) >= FEWEST_ON_MERIDIAN]
    if not models:
        return
    model = registry.preferred(models).name
    count = len(run.fitted(model))
    if count > MOST_TO_READ_AGAIN and needs_data(run, model):
        return
    grid_degrees = run.job.regions.grid_degrees
    atlas = atlas_of(run, model, LEVELS)
    names = [name for name in FIELDS if name in atlas and atlas[name].notnull().any()]
    for longitude in _meridians(atlas) if names else ():
        place = f"{abs((longitude + 180) % 360 - 180):g}°{'W' if longitude % 360 > 180 else 'E'}"
        caption = f"Along {place}: spread and correlation by depth, as fitted and in the data."
        yield Drawn(f"atlas-section-{longitude:g}", caption, section(atlas, names, longitude))
    if count < FEWEST_TO_MAP:
        return
    for name in names:
        yield Drawn(f"atlas-{name}", f"{TITLES[name]}, as fitted and in the data.", _maps(atlas, name, grid_degrees))
    if leads := _leads(results, model):
        caption = f"How far {model}'s AIC is below each other model's, for each profile."
        yield Drawn("atlas-leads", caption, region_maps(results, leads, grid_degrees))
