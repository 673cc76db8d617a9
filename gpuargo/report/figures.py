"""One region's figures, from the Datasets of `paper.diagnostics`. Each has a panel for each variable."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from gpuargo import sphere
from gpuargo.inference.calibration import Z_90
from gpuargo.models import registry
from gpuargo.points import Points, slots
from gpuargo.report.style import MAPS, chart, colour_of, depth_axis, legend, panels, with_unit
from gpuargo.scoring.scores import LAYER_DBAR
from gpuargo.variables import VARIABLES

PROFILES_DRAWN = 150  # More make a solid band.
INK = "#245b78"


def _variables(data: xr.Dataset) -> list[str]:
    return data["variable"].values.tolist()


def surface(data: xr.Dataset) -> Figure:
    variables = [name for name in VARIABLES if name in data]
    figure, axes = panels(1, len(variables), 4.2)
    latitude = data.latitude.values
    longitude = sphere.continuous(data.longitude.values)
    for ax, name in zip(axes[0], variables):
        values = data[name].values
        chart(ax, latitude, longitude, 1.0)
        ax.scatter(longitude, latitude, 8, "#999999", marker="+", linewidths=0.6, zorder=3)
        if not np.isnan(values).all():
            limit = np.nanquantile(np.abs(values), 0.98)
            style = {"cmap": MAPS.balance, "vmin": -limit, "vmax": limit, "edgecolors": "#555555", "linewidths": 0.3}
            dots = ax.scatter(longitude, latitude, 22, values, zorder=4, **style)
            figure.colorbar(dots, label=with_unit(name, "residual"), extend="both")
    return figure


def profiles(points: Points, counts: xr.Dataset) -> Figure:
    figure, axes = panels(1, len(points.variables) + 1, 4.0, sharey=True)
    last = axes[0, -1]
    shown = np.unique(np.linspace(0, len(points.starts) - 1, PROFILES_DRAWN).astype(int))
    edges = np.append(counts.layer, counts.layer[-1] + LAYER_DBAR)
    for ax, name, dashes in zip(axes[0], points.variables, "-:"):
        curves = np.split(np.column_stack([points.column(name), points.pressure]), points.starts[1:])
        ax.add_collection(LineCollection([curves[k] for k in shown], colors=INK, linewidths=0.5, alpha=0.4))
        ax.autoscale_view()
        depth_axis(ax, with_unit(name, "residual"))
        last.stairs(
            counts["count"].sel(variable=name), edges, orientation="horizontal", label=name, color=INK, ls=dashes
        )
    depth_axis(last, "Observations in each 100 dbar")
    last.legend(frameon=False, loc="lower right")
    return figure


def gaussianity(data: xr.Dataset) -> Figure:
    figure, axes = panels(2, len(_variables(data)), 6.0)
    for i, (histogram, quantiles) in enumerate(axes.T):
        for k, layer in enumerate(data.layer.values):
            colour = MAPS.deep(0.2 + 0.19 * k)
            histogram.step(data.bin, data.density[i, k], where="mid", color=colour, label=f"{layer} dbar")
            quantiles.plot(data.normal, data["quantile"][i, k], ".-", color=colour, markersize=4, linewidth=0.8)
        histogram.plot(data.bin, np.exp(-(data.bin**2) / 2) / np.sqrt(2 * np.pi), "k--", linewidth=1, label="normal")
        quantiles.plot([-3, 3], [-3, 3], "k--", linewidth=1)
        name = _variables(data)[i].capitalize()
        histogram.set(xlabel=f"{name} residual (standard deviations)", ylabel="Density")
        quantiles.set(xlabel="Normal quantile", ylabel=f"{name} quantile (sd)")
    legend(figure, axes[0, 0])
    return figure


def by_depth(data: xr.Dataset, difference: int) -> Figure:
    variables = _variables(data)
    both = len(variables) == 2
    figure, axes = panels(1, 3 if both else 1, 4.2, sharey=True)
    for source in data.source.values:
        curves = data.sel(difference=difference, source=source)
        style = {"color": colour_of(source), "label": source}
        if source == "empirical":
            style |= {"ls": "", "marker": "."}
        for ax, curve in zip(axes[0], [*curves.sd.T, curves.correlation]):
            ax.plot(curve, curves.pressure, **style)
    for ax, name in zip(axes[0], variables):
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        low, high = ax.get_xlim()
        ax.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
        depth_axis(ax, with_unit(name, "sd"))
    if both:
        axes[0, 2].set_xlim(-1.05, 1.05)
        depth_axis(axes[0, 2], "Temperature–salinity correlation")
    legend(figure, axes[0, 0])
    return figure


def vertical_curves(data: Mapping[str, xr.Dataset]) -> Figure:
    best = registry.preferred(data).name
    variables = _variables(data[best])
    both = len(variables) == 2
    figure, axes = panels(1, 3 if both else 1, 4.2, sharey=True)
    for ax, name in zip(axes[0], variables):
        ax.axvline(0, color="#cccccc", linewidth=0.8)
        for model, curves in data.items():
            ax.plot(curves.curve.sel(variable=name), curves.pressure, color=colour_of(model), label=model)
        depth_axis(ax, with_unit(name, "curve c(p)"))
    axes[0, 0].legend(frameon=False, loc="lower right")
    if both:
        for rho in data[best].rho.values:
            colour = MAPS.curl(0.5 + rho / 2) if rho else "#999999"
            axes[0, 2].plot(
                data[best].correlation.sel(rho=rho), data[best].pressure, color=colour, label=f"ρ = {rho + 0:g}"
            )
        axes[0, 2].set_xlim(-1.05, 1.05)
        depth_axis(axes[0, 2], f"Colocated correlation of {best}")
        legend(figure, axes[0, 2])
    return figure


def sections(data: xr.Dataset) -> Figure:
    variables = _variables(data)
    figure, axes = panels(len(variables), 4, 2.8 * len(variables), sharey=True)
    for row, name in zip(axes, variables):
        of_variable = data.sel(variable=name)
        kinds = (
            (of_variable.sd, {"cmap": MAPS.amp, "vmin": 0, "vmax": float(of_variable.sd.max())}, with_unit(name, "sd")),
            (
                of_variable.correlation,
                {"cmap": MAPS.balance, "vmin": -1, "vmax": 1},
                f"{name.capitalize()} correlation",
            ),
        )
        for pair, (field, style, label) in zip(row.reshape(2, 2), kinds):
            for j, (ax, xlabel) in enumerate(zip(pair, ("Latitude (°N)", "Longitude (°E)"))):
                mesh = ax.pcolormesh(
                    data.degrees[j], data.pressure, field[j], shading="gouraud", rasterized=True, **style
                )
                ax.ticklabel_format(useOffset=False)
                depth_axis(ax, xlabel)
                ax.locator_params("x", nbins=3)
            figure.colorbar(mesh, ax=pair, label=label)
    return figure


def errors(results: xr.Dataset) -> Figure:
    """`results` is one region of `results.zarr`."""
    shown = list(product(("mae", "crps"), _variables(results)))
    figure, axes = panels(1, len(shown), 4.2, sharey=True)
    for ax, (metric, variable) in zip(axes[0], shown):
        for name in results.predictor.values:
            values = results[f"{metric}_by_layer"].sel(predictor=name, variable=variable)
            ax.plot(values, results.layer + LAYER_DBAR / 2, ".-", color=colour_of(name), label=name, linewidth=1.2)
        ax.set_xlim(left=0)
        depth_axis(ax, with_unit(variable, metric.upper()))
    legend(figure, axes[0, 0])
    return figure


def withheld_profile(profile: Points, neighbours: Points, model: str, mean: np.ndarray, sd: np.ndarray) -> Figure:
    figure, axes = panels(1, len(profile.variables), 4.6, sharey=True)
    for ax, i, name in zip(axes[0], slots(profile.variables), profile.variables):
        band = mean[:, i] - Z_90 * sd[:, i], mean[:, i] + Z_90 * sd[:, i]
        ax.fill_betweenx(profile.pressure, *band, color=colour_of(model), alpha=0.2, linewidth=0, label="90% interval")
        for k in range(len(neighbours.starts)):
            near = neighbours.profiles(np.array([k]))
            ax.plot(
                near.column(name), near.pressure, color="#999999", linewidth=0.7, label="" if k else "nearest profiles"
            )
        ax.plot(mean[:, i], profile.pressure, color=colour_of(model), label=f"{model} prediction")
        style = {"color": colour_of("empirical"), "markersize": 3, "linewidth": 1}
        ax.plot(profile.column(name), profile.pressure, ".-", label="withheld profile", **style)
        depth_axis(ax, with_unit(name, "residual"))
    legend(figure, axes[0, 0])
    return figure
