"""What all figures share: colours, labels and the downward depth axis."""

import io
from typing import Any

import cmocean
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from gpuargo.geography.land import is_land
from gpuargo.report.looks import look_of
from gpuargo.seawater import derived
from gpuargo.variables import MAX_PRESSURE, VARIABLE

MAPS: Any = cmocean.cm

WIDTH = 11.0  # inches
NARROW = 7.5  # for figures that must be legible on a phone


def colour_of(name: str) -> str:
    """Of a model, a baseline or the data."""
    return look_of(name).colour


def colours_of(name: str) -> Any:
    """The colour map of a variable or a derived field."""
    return getattr(MAPS, (VARIABLE.get(name) or derived.named(name)).colours)


def units_of(name: str) -> str:
    return (VARIABLE.get(name) or derived.named(name)).units


def panels(rows: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)  # type: ignore[union-attr, call-arg]
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def with_unit(variable: str, what: str = "") -> str:
    return f"{variable.capitalize()} {what}".strip() + f" ({VARIABLE[variable].units})"


def depth_axis(axes: Axes, xlabel: str) -> None:
    axes.set(ylim=(MAX_PRESSURE, 0), xlabel=xlabel)
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("Pressure (dbar)")
    if axes.get_xscale() == "linear":
        axes.xaxis.set_major_locator(MaxNLocator(4))


def plain_ticks(bar: Any) -> None:
    """On a logarithmic scale, ordinary numbers in place of powers."""
    if isinstance(bar.norm, LogNorm):
        is_wide = bar.vmax > 30 * bar.vmin
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if is_wide else (1, 2, 5)))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def legend(figure: Figure, axes: Axes, columns: int = 7) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), columns), frameon=False)


def chart(axes: Axes, latitude: np.ndarray, longitude: np.ndarray, margin: float) -> None:
    """Land and coastlines around some places, whose longitudes are continuous."""
    south = max(latitude.min() - margin, -90)
    north = min(latitude.max() + margin, 90)
    stretch = 1 / max(np.cos(np.radians((south + north) / 2)), 0.3)
    west = longitude.min() - margin * stretch
    east = longitude.max() + margin * stretch
    lat = np.linspace(south, north, 200)
    lon = np.linspace(west, east, 300)
    if (land := is_land(lat[:, None], lon)).any():
        axes.contourf(lon, lat, land, [0.5, 1.5], colors="#e4dfd3", zorder=2)
        axes.contour(lon, lat, land, [0.5], colors="#666666", linewidths=0.5, zorder=2)
    axes.set(xlim=(west, east), ylim=(south, north), aspect=stretch, xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{(x + 180) % 360 - 180:g}".replace("-", "−")))


def render(figure: Figure, kind: str = "png") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=90 * WIDTH / figure.get_figwidth())
    return buffer.getvalue()
