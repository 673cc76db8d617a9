"""One region's figures, from the Datasets of `inference.diagnostics`."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from gpuargo import sphere
from gpuargo.inference.scores import LAYER_DBAR, Z_90
from gpuargo.points import VARIABLES, Points
from gpuargo.report.style import COLOURS, MAPS, chart, depth_axis, legend, panels, with_unit

PROFILES_DRAWN = 150


def surface(data: xr.Dataset) -> Figure:
    figure, axes = panels(1, 2, 4.2)
    latitude, longitude = data.latitude.values, sphere.continuous(data.longitude.values)
    for ax, name in zip(axes[0], VARIABLES):
        values = data[name].values
        chart(ax, latitude, longitude, 1.0)
        ax.scatter(longitude, latitude, 8, "#999999", marker="+", linewidths=0.6, zorder=3)
        if (known := ~np.isnan(values)).any():
            limit = np.quantile(np.abs(values[known]), 0.98)
            dots = ax.scatter(
                longitude,
                latitude,
                22,
                values,
                cmap=MAPS.balance,
                vmin=-limit,
                vmax=limit,
                edgecolors="#555555",
                linewidths=0.3,
                zorder=4,
            )
            figure.colorbar(dots, label=with_unit(name, "residual"), extend="both")
    return figure


def profiles(points: Points, counts: xr.Dataset) -> Figure:
    figure, axes = panels(1, 3, 4.0, sharey=True)
    shown = np.unique(np.linspace(0, len(points.starts) - 1, PROFILES_DRAWN).astype(int))
    for i, name in enumerate(VARIABLES):
        curves = np.split(np.column_stack([points.values[:, i], points.pressure]), points.starts[1:])
        axes[0, i].add_collection(
            LineCollection([curves[k] for k in shown], colors="#245b78", linewidths=0.5, alpha=0.4)
        )
        axes[0, i].autoscale_view()
        depth_axis(axes[0, i], with_unit(name, "residual"))
        edges = np.append(counts.layer, counts.layer[-1] + LAYER_DBAR)
        axes[0, 2].stairs(
            counts["count"][i], edges, orientation="horizontal", label=name, color="#245b78", ls=["-", ":"][i]
        )
    depth_axis(axes[0, 2], "Observations in each 100 dbar")
    axes[0, 2].legend(frameon=False, loc="lower right")
    return figure


def gaussianity(data: xr.Dataset) -> Figure:
    figure, axes = panels(2, 2, 6.0)
    for i, name in enumerate(VARIABLES):
        for k, layer in enumerate(data.layer.values):
            colour = MAPS.deep(0.2 + 0.19 * k)
            axes[0, i].step(data.bin, data.density[i, k], where="mid", color=colour, label=f"{layer} dbar")
            axes[1, i].plot(data.normal, data["quantile"][i, k], ".-", color=colour, markersize=4, linewidth=0.8)
        axes[0, i].plot(data.bin, np.exp(-(data.bin**2) / 2) / np.sqrt(2 * np.pi), "k--", linewidth=1, label="normal")
        axes[1, i].plot([-3, 3], [-3, 3], "k--", linewidth=1)
        axes[0, i].set(xlabel=f"{name.capitalize()} residual (standard deviations)", ylabel="Density")
        axes[1, i].set(xlabel="Normal quantile", ylabel=f"{name.capitalize()} quantile (sd)")
    legend(figure, axes[0, 0])
    return figure


def by_depth(data: xr.Dataset, difference: int) -> Figure:
    figure, axes = panels(1, 3, 4.2, sharey=True)
    own = data.sel(difference=difference)
    for source in own.source.values:
        style = {"color": COLOURS[source], "label": source} | (
            {"ls": "", "marker": "."} if source == "empirical" else {}
        )
        for i in range(2):
            axes[0, i].plot(own.sd.sel(source=source)[:, i], own.pressure, **style)
        axes[0, 2].plot(own.correlation.sel(source=source), own.pressure, **style)
    for ax, name in zip(axes[0], VARIABLES):
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        low, high = ax.get_xlim()
        ax.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
        depth_axis(ax, with_unit(name, "sd"))
    axes[0, 2].set_xlim(-1.05, 1.05)
    depth_axis(axes[0, 2], "Temperature–salinity correlation")
    legend(figure, axes[0, 0])
    return figure


def vertical_curves(data: Mapping[str, xr.Dataset]) -> Figure:
    figure, axes = panels(1, 3, 4.2, sharey=True)
    for i, name in enumerate(VARIABLES):
        axes[0, i].axvline(0, color="#cccccc", linewidth=0.8)
        for model, own in data.items():
            axes[0, i].plot(own.curve[i], own.pressure, color=COLOURS[model], label=model)
        depth_axis(axes[0, i], with_unit(name, "curve c(p)"))
    last = data[model := max(data)]
    for rho in last.rho.values:
        colour = MAPS.curl(0.5 + rho / 2) if rho else "#999999"
        axes[0, 2].plot(last.correlation.sel(rho=rho), last.pressure, color=colour, label=f"ρ = {rho + 0:g}")
    axes[0, 2].set_xlim(-1.05, 1.05)
    depth_axis(axes[0, 2], f"Colocated correlation of {model}")
    axes[0, 0].legend(frameon=False, loc="lower right")
    legend(figure, axes[0, 2])
    return figure


def sections(data: xr.Dataset) -> Figure:
    figure, axes = panels(2, 4, 5.6, sharey=True)
    for i, name in enumerate(VARIABLES):
        kinds = (
            ("sd", MAPS.amp, 0, float(data.sd[..., i].max()), with_unit(name, "sd")),
            ("correlation", MAPS.balance, -1, 1, f"{name.capitalize()} correlation"),
        )
        for k, (field, colours, low, high, label) in enumerate(kinds):
            for j, xlabel in enumerate(("Latitude (°N)", "Longitude (°E)")):
                ax = axes[i, 2 * k + j]
                mesh = ax.pcolormesh(
                    data.degrees[j],
                    data.pressure,
                    data[field][j, :, :, i],
                    cmap=colours,
                    vmin=low,
                    vmax=high,
                    shading="gouraud",
                    rasterized=True,
                )
                ax.ticklabel_format(useOffset=False)
                depth_axis(ax, xlabel)
                ax.locator_params("x", nbins=3)
            figure.colorbar(mesh, ax=axes[i, 2 * k : 2 * k + 2], label=label)
    return figure


def errors(results: xr.Dataset) -> Figure:
    """`results` is one region of `results.zarr`."""
    figure, axes = panels(1, 4, 4.2, sharey=True)
    for k, (metric, i) in enumerate((metric, i) for metric in ("mae", "crps") for i in range(2)):
        for name in results.predictor.values:
            values = results[f"{metric}_by_layer"].sel(predictor=name)[i]
            axes[0, k].plot(
                values, results.layer + LAYER_DBAR / 2, ".-", color=COLOURS[name], label=name, linewidth=1.2
            )
        axes[0, k].set_xlim(left=0)
        depth_axis(axes[0, k], with_unit(VARIABLES[i], "@").replace("@", metric.upper()))
    legend(figure, axes[0, 0])
    return figure


def withheld_profile(profile: Points, neighbours: Points, model: str, mean: np.ndarray, sd: np.ndarray) -> Figure:
    figure, axes = panels(1, 2, 4.6, sharey=True)
    for i, (ax, name) in enumerate(zip(axes[0], VARIABLES)):
        band = mean[:, i] - Z_90 * sd[:, i], mean[:, i] + Z_90 * sd[:, i]
        ax.fill_betweenx(profile.pressure, *band, color=COLOURS[model], alpha=0.2, linewidth=0, label="90% interval")
        for k in range(len(neighbours.starts)):
            near = neighbours.profiles(np.array([k]))
            ax.plot(
                near.values[:, i], near.pressure, color="#999999", linewidth=0.7, label="nearest profiles" * (k == 0)
            )
        ax.plot(mean[:, i], profile.pressure, color=COLOURS[model], label=f"{model} prediction")
        ax.plot(
            profile.values[:, i],
            profile.pressure,
            ".-",
            color=COLOURS["empirical"],
            markersize=3,
            linewidth=1,
            label="withheld profile",
        )
        depth_axis(ax, with_unit(name, "residual"))
    legend(figure, axes[0, 0])
    return figure
