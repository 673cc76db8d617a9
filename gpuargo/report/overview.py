"""Maps of the estimates over regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from gpuargo import sphere
from gpuargo.models import registry
from gpuargo.models.family import Family, Headline
from gpuargo.report.looks import look_of
from gpuargo.report.ranking import Ranking
from gpuargo.report.style import MAPS, chart, colour_of, panels, plain_ticks

FEWEST_TO_MAP = 6  # regions; a table says more of fewer


@dataclass(frozen=True)
class RegionField:
    title: str
    values: np.ndarray  # (regions,)
    colours: Any
    norm: Normalize
    names: list[str] | None = None  # of the values 0, 1, ...


def _headline(family: Family, headline: Headline, values: np.ndarray) -> RegionField:
    title = f"{family.name} {headline.label}"
    if headline.scale == "signed":
        limit = headline.limit or np.nanmax(np.abs(values))
        return RegionField(title, values, MAPS.balance, Normalize(-limit, limit))
    low, high = np.nanquantile(values, [0.01, 0.99])  # A few wild regions must not take the whole scale.
    if headline.scale == "log" and high > 10 * low > 0:
        return RegionField(title, values, MAPS.deep, LogNorm(low, high))
    return RegionField(title, values, MAPS.deep, Normalize(low, high))


def _fields(results: xr.Dataset) -> list[RegionField]:
    fitted = [name for name in results.model.values if np.isfinite(results.loglik.sel(model=name)).any()]
    ranking = Ranking.of(results)
    fields = []
    if len(set(ranking.best) - {""}) > 1:
        winners = np.array([ranking.models.index(name) if name else np.nan for name in ranking.best])
        colours = ListedColormap([colour_of(name) for name in ranking.models])
        fields.append(
            RegionField("Lowest AIC", winners, colours, Normalize(-0.5, len(ranking.models) - 0.5), ranking.models)
        )
    # Of families that have the same headlines, the preferred one speaks for all.
    by_preference = sorted(registry.among(fitted), key=lambda family: family.preference)
    for family in {look_of(family.name).headlines: family for family in by_preference}.values():
        of_family = results.sel(model=family.name)
        for headline in look_of(family.name).headlines:
            if headline.parameter in of_family and np.ptp(np.nan_to_num(of_family[headline.parameter].values)) > 0:
                fields.append(_headline(family, headline, of_family[headline.parameter].values))
    if "predictor" in results.dims:
        name = by_preference[-1].name
        rmse = results.rmse.isel(variable=0)
        ratio = (rmse.sel(predictor=name) / rmse.sel(predictor="zero")).values
        fields.append(
            RegionField(f"{name} RMSE / zero's, {rmse['variable'].item()}", ratio, MAPS.curl, Normalize(0.5, 1.5))
        )
    if len(fields) % 2 or not fields:
        fields.append(RegionField("Profiles", results.n_profiles.values, MAPS.tempo, Normalize()))
    return fields


def _cells(axes: Axes, latitude: np.ndarray, longitude: np.ndarray, step: float, field: RegionField) -> Any:
    row, column = (np.round((degrees - degrees.min()) / step).astype(int) for degrees in (latitude, longitude))
    grid = np.full((row.max() + 1, column.max() + 1), np.nan)
    grid[row, column] = field.values
    east = longitude.min() + step * (np.arange(grid.shape[1] + 1) - 0.5)
    north = latitude.min() + step * (np.arange(grid.shape[0] + 1) - 0.5)
    return axes.pcolormesh(east, north, grid, rasterized=True, cmap=field.colours, norm=field.norm)


def region_maps(regions: xr.Dataset, fields: list[RegionField], grid_degrees: float | None) -> Figure:
    """Two in each row. `regions` has the latitude and longitude of each."""
    latitude = regions.latitude.values
    longitude = sphere.continuous(regions.longitude.values)
    margin = max(12.0, grid_degrees or 0) if len(latitude) < 20 else 2 * (grid_degrees or 3)
    shape = (np.ptp(latitude) + 2 * margin) / (np.ptp(longitude) + 2 * margin)
    rows = -(-len(fields) // 2)
    figure, axes = panels(rows, min(len(fields), 2), rows * float(np.clip(4.0 * shape + 0.7, 2.4, 4)))
    for ax, field in zip(axes.flat, fields):
        chart(ax, latitude, longitude, margin)
        if grid_degrees:
            drawn = _cells(ax, latitude, longitude, grid_degrees, field)
        else:
            size = float(np.clip(6000 / len(latitude), 4, 160))
            style = {"cmap": field.colours, "norm": field.norm, "edgecolors": "#444444", "linewidths": 0.4}
            drawn = ax.scatter(longitude, latitude, size, field.values, zorder=3, **style)
        bar = figure.colorbar(drawn, ax=ax, shrink=0.85)
        plain_ticks(bar)
        ax.set_title(field.title, fontsize=11)
        if field.names:
            bar.set_ticks(range(len(field.names)), labels=field.names)
    for ax in axes.flat[len(fields) :]:
        ax.remove()
    return figure


def estimates(results: xr.Dataset, grid_degrees: float | None) -> Figure:
    """`results` holds the fitted regions alone."""
    return region_maps(results, _fields(results), grid_degrees)
