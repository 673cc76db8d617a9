"""The atlas in a report: maps and sections of the fitted model beside the data's own, and where it beats the others."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from gpuargo import sphere
from gpuargo.models import registry
from gpuargo.paper import colocated, ranges
from gpuargo.paper.colocated import FIELDS, LEVELS
from gpuargo.products.atlas.by_depth import atlas_of, needs_data
from gpuargo.report.drawn import Drawn
from gpuargo.report.overview import FEWEST_TO_MAP, RegionField, region_maps
from gpuargo.report.style import MAPS, panels, plain_ticks
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import VARIABLE

MAPPED_DBAR = (100.0, 500.0, 1500.0)
FEWEST_ON_MERIDIAN = 3
MANY_MERIDIANS = 12  # With so many, three are drawn.
MOST_WITH_RANGES = 2000  # regions whose ranges are mapped; more would take the driver minutes
RANGES_DBAR = 300.0  # where they are
MOST_TO_READ_AGAIN = 300  # regions of an earlier release's run; more would take the driver many minutes
TITLES = {
    "temperature_spread": f"Temperature spread ({VARIABLE['temperature'].units})",
    "salinity_spread": f"Salinity spread ({VARIABLE['salinity'].units})",
    "correlation": "Temperature–salinity correlation",
}
REACHES = {"dbar": "down (dbar)", "east_km": "east (km)", "north_km": "north (km)", "days": "in time (days)"}
TITLES |= {f"{name}_range_{axis}": f"Range {reach}" for name in VARIABLE for axis, reach in REACHES.items()}


def _colours(name: str, pair: xr.Dataset, logarithmic: bool) -> dict:
    """One scale for the model and the data."""
    if name == "correlation":
        return {"cmap": MAPS.balance, "norm": Normalize(-1, 1)}
    values = pair[[name, f"{name}_observed"]].to_array().values
    low, high = np.quantile(values[values > 0], [0.01, 0.99])
    return {
        "cmap": MAPS.amp if name in FIELDS else MAPS.deep,
        "norm": (LogNorm if logarithmic else Normalize)(low, max(high, 1.01 * low)),
    }


def _sources(atlas: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    return {atlas.attrs["model"]: atlas[name], "The data": atlas[f"{name}_observed"]}


def _mapped_pressures(values: xr.DataArray) -> np.ndarray:
    with_data = values.pressure[values.notnull().any("region")]
    return np.unique(with_data.sel(pressure=list(MAPPED_DBAR), method="nearest"))


def _maps(atlas: xr.Dataset, names: list[str], grid_degrees: float | None) -> Figure:
    fields = []
    for name in names:
        for pressure in _mapped_pressures(atlas[name]):
            level = atlas.sel(pressure=pressure)
            colours = _colours(name, level, logarithmic=name not in FIELDS)
            what = f"{pressure:g} dbar" if name in FIELDS else TITLES[name].lower()
            for source, values in _sources(level, name).items():
                fields.append(RegionField(f"{source}, {what}", values.values, colours["cmap"], colours["norm"]))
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


def _along(atlas: xr.Dataset, longitude: float) -> xr.Dataset:
    meridian = atlas.isel(region=atlas.longitude.values == longitude).swap_dims(region="latitude").sortby("latitude")
    steps = np.diff(meridian.latitude)
    if np.allclose(steps / steps.min(), np.round(steps / steps.min())):  # On a grid, missing regions stay blank.
        every = np.arange(meridian.latitude[0], meridian.latitude[-1] + steps.min() / 2, steps.min())
        return meridian.reindex(latitude=every, method="nearest", tolerance=steps.min() / 4)
    return meridian


def _label_depths(axes: np.ndarray, values: xr.DataArray) -> None:
    with_data = values.pressure[values.notnull().any("latitude")]
    for ax in axes[:, 0]:
        ax.set_ylabel("Pressure (dbar)")
    for ax in axes[-1]:
        ax.set(xlabel="Latitude (°N)", ylim=(float(with_data.max()) + 25, 0))


def section(atlas: xr.Dataset, names: list[str], longitude: float) -> Figure:
    meridian = _along(atlas, longitude)
    figure, axes = panels(len(names), 3, 2.7 * len(names) + 0.4, sharex=True, sharey=True)
    for row, name in zip(axes, names):
        colours = _colours(name, atlas, logarithmic=True)
        for ax, (source, values) in zip(row, _sources(meridian, name).items()):
            mesh = ax.pcolormesh(meridian.latitude, meridian.pressure, values.T, rasterized=True, **colours)
            ax.set_title(source, fontsize=11)
        bar = figure.colorbar(mesh, ax=row[:2], label=TITLES[name])
        error = meridian[f"{name}_se"]
        plain_ticks(bar)
        if name != "correlation":
            error = 100 * error / meridian[name]
        mesh = row[2].pcolormesh(
            meridian.latitude, meridian.pressure, error.T, cmap=MAPS.tempo, vmin=0, rasterized=True
        )
        row[2].set_title(f"{atlas.attrs['model']}'s standard error", fontsize=11)
        figure.colorbar(mesh, ax=row[2], label="" if name == "correlation" else "% of the value")
    _label_depths(axes, meridian[names[0]])
    return figure


def _difference(atlas: xr.Dataset, other: xr.Dataset, name: str) -> tuple[xr.DataArray, str, dict]:
    """Of the other model from this one, with its label and colours."""
    models = other.attrs["model"], atlas.attrs["model"]
    if name == "correlation":
        colours = {"cmap": MAPS.curl, "norm": Normalize(-1, 1)}
        return other[name] - atlas[name], "{}'s correlation less {}'s".format(*models), colours
    label = "{}'s {what} over {}'s".format(*models, what=name.replace("_", " "))
    return other[name] / atlas[name], label, {"cmap": MAPS.curl, "norm": LogNorm(1 / 4, 4)}


def _difference_section(atlas: xr.Dataset, other: xr.Dataset, names: list[str], longitude: float) -> Figure:
    meridians = _along(atlas, longitude), _along(other, longitude)
    figure, axes = panels(1, len(names), 3.4, sharey=True)
    for ax, name in zip(axes[0], names):
        values, label, colours = _difference(*meridians, name)
        mesh = ax.pcolormesh(values.latitude, values.pressure, values.T, rasterized=True, **colours)
        ax.set_title(label, fontsize=11)
        plain_ticks(figure.colorbar(mesh, ax=ax))
    _label_depths(axes, meridians[0][names[0]])
    return figure


def _difference_maps(atlas: xr.Dataset, other: xr.Dataset, names: list[str], grid_degrees: float | None) -> Figure:
    fields = []
    for name in names:
        for pressure in _mapped_pressures(atlas[name])[[0, -1]]:
            values, label, colours = _difference(atlas.sel(pressure=pressure), other.sel(pressure=pressure), name)
            fields.append(RegionField(f"{label}, {pressure:g} dbar", values.values, colours["cmap"], colours["norm"]))
    return region_maps(atlas, fields, grid_degrees)


def _leads(results: xr.Dataset, model: str) -> list[RegionField]:
    fields = []
    for other in reversed([name for name in registry.comparable(results.model.values.tolist()) if name != model]):
        lead = ((results.aic.sel(model=other) - results.aic.sel(model=model)) / results.n_profiles).values
        if np.isfinite(lead).any():
            limit = max(np.nanquantile(np.abs(lead), 0.99), 1e-3)
            title = f"{model} beats {other} in {(lead > 0).sum():,} of {np.isfinite(lead).sum():,} regions"
            fields.append(RegionField(title, lead, MAPS.curl, Normalize(-limit, limit)))
    return fields


def _with_values(atlas: xr.Dataset, names: Iterable[str]) -> list[str]:
    return [name for name in names if name in atlas and atlas[name].notnull().any()]


def _along_words(longitude: float) -> str:
    return f"Along {abs((longitude + 180) % 360 - 180):g}°{'W' if longitude % 360 > 180 else 'E'}"


def _range_figures(run: StoredRun, atlas: xr.Dataset) -> Iterator[Drawn]:
    model = atlas.attrs["model"]
    meaning = "how far {}'s correlation reaches before it falls to 1/e, as fitted and in the data"
    for longitude in _meridians(atlas):
        regions = atlas.region.values[atlas.longitude.values == longitude].tolist()
        meridian = atlas_of(run, model, LEVELS, regions=regions)
        for variable in run.variables:
            if names := _with_values(meridian, ranges.fields_of((variable,))):
                caption = f"{_along_words(longitude)}: {meaning.format(variable)}."
                yield Drawn(f"atlas-ranges-{variable}-{longitude:g}", caption, section(meridian, names, longitude))
    if FEWEST_TO_MAP <= atlas.sizes["region"] <= MOST_WITH_RANGES:
        level = atlas_of(run, model, np.array([RANGES_DBAR]))
        if names := _with_values(level, ranges.fields_of(run.variables[:1])):
            caption = f"At {RANGES_DBAR:g} dbar: {meaning.format(run.variables[0])}."
            yield Drawn("atlas-ranges", caption, _maps(level, names, run.job.regions.grid_degrees))


def _difference_figures(run: StoredRun, atlas: xr.Dataset, model: str, names: list[str]) -> Iterator[Drawn]:
    regions = sorted(set(atlas.region.values.tolist()) & set(run.fitted(model)))
    if len(regions) < FEWEST_ON_MERIDIAN:
        return
    pair = atlas.sel(region=regions), atlas_of(run, model, LEVELS, regions=regions, fields=names)
    meaning = f"here {model} differs from {atlas.attrs['model']}."
    for longitude in _meridians(pair[0]):
        caption = f"{_along_words(longitude)}: w{meaning}"
        yield Drawn(f"atlas-difference-{longitude:g}", caption, _difference_section(*pair, names, longitude))
    if len(regions) >= FEWEST_TO_MAP:
        yield Drawn("atlas-difference", f"W{meaning}", _difference_maps(*pair, names, run.job.regions.grid_degrees))


def atlas_figures(run: StoredRun, results: xr.Dataset) -> Iterator[Drawn]:
    """Of the preferred model that has an atlas, if any. `results` holds the fitted regions alone."""
    models = [name for name in registry.with_atlas(run.models) if len(run.fitted(name)) >= FEWEST_ON_MERIDIAN]
    if not models:
        return
    family = registry.preferred(models)
    count = len(run.fitted(family.name))
    if count > MOST_TO_READ_AGAIN and needs_data(run, family.name):
        return
    grid_degrees = run.job.regions.grid_degrees
    atlas = atlas_of(run, family.name, LEVELS, fields=colocated.fields_of(run.variables))
    names = _with_values(atlas, FIELDS)
    if not names:
        return
    for longitude in _meridians(atlas):
        caption = f"{_along_words(longitude)}: spread and correlation by depth, as fitted and in the data."
        yield Drawn(f"atlas-section-{longitude:g}", caption, section(atlas, names, longitude))
    for name in names if count >= FEWEST_TO_MAP else ():
        yield Drawn(f"atlas-{name}", f"{TITLES[name]}, as fitted and in the data.", _maps(atlas, [name], grid_degrees))
    if family.has_ranges:
        yield from _range_figures(run, atlas)
    ranked = [each.name for each in registry.among(models) if not each.penalised]
    if not ranked:
        return
    best = registry.preferred(ranked).name
    if best != family.name:
        yield from _difference_figures(run, atlas, best, names)
    if count >= FEWEST_TO_MAP and (leads := _leads(results, best)):
        caption = f"How far {best}'s AIC is below each other model's, for each profile."
        yield Drawn("atlas-leads", caption, region_maps(results, leads, grid_degrees))
