"""The figure of a section: temperature and salinity under lines of density, then velocity and transport."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.folder import replacing
from gpuargo.inference.calibration import Z_90
from gpuargo.products.section.files import span_in_words
from gpuargo.report.style import MAPS, colours_of, panels, render, with_unit
from gpuargo.seawater.derived import SPEED
from gpuargo.variables import VARIABLES

KINDS = ("png", "pdf", "svg")
DEPTH_TICKS = [10, 50, 100, 200, 500, 1000, 1500, 2000]


def check_figure_name(path: Path) -> None:
    if path.suffix[1:] not in KINDS:
        raise InputError(f"{path}: a figure's name should end in {', '.join(f'.{kind}' for kind in KINDS)}")


def _place(section: xr.Dataset, km: float) -> str:
    latitude, longitude = (np.interp(km, section.distance, section[name]) for name in ("latitude", "longitude"))
    return sphere.place_name(round(latitude, 1), round(float(sphere.wrap_longitude(longitude)), 1))


def _filled(ax: Axes, section: xr.Dataset, name: str) -> None:
    values = section[name]
    if name == SPEED:
        limit = max(float(np.nanquantile(np.abs(values), 0.995)), 1e-4)
        style = {"levels": MaxNLocator(14, symmetric=True).tick_values(-limit, limit), "cmap": MAPS.balance}
        title = "Geostrophic velocity to the left of the path, relative to 2000 dbar (m s⁻¹)"
    else:
        style = {"levels": 16, "cmap": colours_of(name)}
        title = with_unit(name) + (", with lines of σ₀ (kg m⁻³)" if "potential_density" in section else "")
    drawn = ax.contourf(section.distance, section.pressure, values, extend="both", corner_mask=False, **style)
    ax.figure.colorbar(drawn, ax=ax, pad=0.01)
    if name != SPEED and "potential_density" in section and section.potential_density.notnull().any():
        lines = ax.contour(
            section.distance, section.pressure, section.potential_density, 8, colors="black", linewidths=0.6
        )
        for artist in (lines, *ax.clabel(lines, fontsize=8)):  # An outline shows them on dark water too.
            artist.set_path_effects([withStroke(linewidth=1.6, foreground="white")])
    ax.set_yscale("function", functions=(lambda p: np.sqrt(np.maximum(p, 0)), np.square))
    ax.set_yticks(DEPTH_TICKS)
    ax.set(ylim=section.pressure.values[[-1, 0]], ylabel="Pressure (dbar)", facecolor="#cccccc")
    ax.set_title(title, fontsize=11)


def _transport(ax: Axes, section: xr.Dataset) -> None:
    summed = section.cumulative_transport
    spread = Z_90 * section.cumulative_transport_sd
    ax.axhline(0, color="#bbbbbb", linewidth=0.8)
    ax.fill_between(section.distance, summed - spread, summed + spread, color="#00696b", alpha=0.2)
    ax.plot(section.distance, summed, color="#00696b")
    total = f"{section.transport.item():.1f} ± {section.transport_sd.item():.1f} Sv".replace("-", "−")
    ax.set_title(f"Transport from the start, with its 90% interval: {total} in all (± one standard error)", fontsize=11)
    ax.set_ylabel("Sv")


def section_figure(section: xr.Dataset) -> Figure:
    """Of its last time."""
    section = section.isel(time=-1) if "time" in section.dims else section
    section = section.transpose("pressure", ...)
    names = [name for name in (*VARIABLES, SPEED) if name in section and section[name].notnull().any()]
    if section.sizes["pressure"] < 2 or not names:
        raise InputError("a section's figure needs values at two pressures or more; give more pressures")
    has_transport = "transport" in section and bool(section.transport.notnull())
    rows = len(names) + has_transport
    figure, axes = panels(rows, 1, 0.9 + 2.3 * rows, width=9.0, sharex=True)
    for ax, name in zip(axes.flat, names):
        _filled(ax, section, name)
    if has_transport:
        _transport(axes[-1, 0], section)
    axes[-1, 0].xaxis.set_major_locator(MaxNLocator(6))
    axes[-1, 0].xaxis.set_major_formatter(FuncFormatter(lambda km, _: f"{km:,.0f} km\n{_place(section, km)}"))
    ends = (_place(section, km) for km in section.distance.values[[0, -1]])
    figure.suptitle(f"{span_in_words(section)}, from {' to '.join(ends)}")
    return figure


def write_section_figure(section: xr.Dataset, path: Path) -> None:
    with replacing(path) as partial:
        partial.write_bytes(render(section_figure(section), path.suffix[1:]))
