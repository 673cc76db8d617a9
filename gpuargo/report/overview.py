"""Maps of the estimates over regions."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from gpuargo import sphere
from gpuargo.report.style import COLOURS, MAPS, chart, panels
from gpuargo.report.tables import best_models


def _fields(results: xr.Dataset) -> list[tuple[str, np.ndarray, Any, Any]]:
    models = [str(name) for name in results.model.values if np.isfinite(results.aic.sel(model=name)).any()]
    order = {name: k for k, name in enumerate(models)}
    winners = np.array([order.get(name, np.nan) for name in best_models(results)])
    fields: list = [("Lowest AIC", winners, ListedColormap([COLOURS[m] for m in models]), models)]
    if paper := max((name for name in models if name != "m4"), default=None):
        own = results.sel(model=paper)
        fields.append((f"{paper} horizontal range (km)", own.range_km.values, MAPS.deep, LogNorm()))
        fields.append((f"{paper} vertical range (dbar)", own.range_dbar.values, MAPS.dense, Normalize()))
        if paper != "m2":
            fields.append((f"{paper} ρ", own.rho.values, MAPS.balance, Normalize(-1, 1)))
        nugget = own["nugget" if "nugget" in own else "nugget_temperature"]
        fields.append((f"{paper} nugget (relative)", nugget.values, MAPS.amp, LogNorm()))
    if "m4" in models:
        own = results.sel(model="m4")
        fields.append(("m4 eddy range, east (km)", own.ocean_0_range_east_km.values, MAPS.deep, LogNorm()))
        if np.isfinite(own.ocean_0_drift_east_se).any():
            fields.append(
                ("m4 eddy drift, east (km/day)", own.ocean_0_drift_east.values, MAPS.delta, Normalize(-10, 10))
            )
    if "predictor" in results.dims:
        rmse = results.rmse.sel(variable="temperature")
        ratio = (rmse.sel(predictor=max(models)) / rmse.sel(predictor="zero")).values
        fields.append((f"{max(models)} RMSE / zero's, temperature", ratio, MAPS.curl, Normalize(0.5, 1.5)))
    if len(fields) % 2:
        fields.append(("Profiles", results.n_profiles.values, MAPS.tempo, Normalize()))
    return fields


def estimates(results: xr.Dataset, grid_degrees: float | None) -> Figure:
    """`results` holds the fitted regions alone."""
    latitude, longitude, fields = results.latitude.values, sphere.continuous(results.longitude.values), _fields(results)
    margin = max(12.0, grid_degrees or 0) if len(latitude) < 20 else 2 * (grid_degrees or 3)
    shape = (np.ptp(latitude) + 2 * margin) / (np.ptp(longitude) + 2 * margin)
    figure, axes = panels(len(fields) // 2, 2, len(fields) // 2 * float(np.clip(4.0 * shape + 0.7, 2.4, 4)))
    for ax, (label, values, colours, scale) in zip(axes.flat, fields):
        names = scale if isinstance(scale, list) else None
        if isinstance(scale, LogNorm) and not np.nanmax(values) > 10 * np.nanmin(values) > 0:
            scale = Normalize()
        style = {"cmap": colours, "norm": Normalize(-0.5, len(names) - 0.5) if names else scale}
        chart(ax, latitude, longitude, margin)
        if grid_degrees:
            row, column = (np.round((x - x.min()) / grid_degrees).astype(int) for x in (latitude, longitude))
            grid = np.full((row.max() + 1, column.max() + 1), np.nan)
            grid[row, column] = values
            edges = (
                x.min() + grid_degrees * (np.arange(n + 1) - 0.5)
                for x, n in zip((longitude, latitude), grid.shape[::-1])
            )
            drawn = ax.pcolormesh(*edges, grid, rasterized=True, **style)
        else:
            size = float(np.clip(6000 / len(values), 4, 160))
            drawn = ax.scatter(
                longitude, latitude, size, values, edgecolors="#444444", linewidths=0.4, zorder=3, **style
            )
        bar = figure.colorbar(drawn, ax=ax, shrink=0.85)
        ax.set_title(label, fontsize=11)
        if names:
            bar.set_ticks(range(len(names)), labels=names)
    return figure
