"""One region's atlas: each model's curves by depth, with their errors, beside the data's own."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from gpuargo.inference.calibration import Z_90
from gpuargo.paper import colocated, ranges
from gpuargo.products.atlas.by_depth import atlas_of
from gpuargo.report.atlas import TITLES
from gpuargo.report.style import colour_of, depth_axis, legend, panels
from gpuargo.sweep.run import StoredRun


def column_of(run: StoredRun, model: str, region: int, pressures: np.ndarray = colocated.LEVELS) -> xr.Dataset:
    return atlas_of(run, model, pressures, regions=[region]).isel(region=0)


def draw_curves(axes: Axes, columns: list[xr.Dataset], name: str) -> None:
    """Each model's field with its 90% interval, and then the data's own."""
    for column in columns:
        model = column.attrs["model"]
        reach = Z_90 * column[f"{name}_se"]
        band = column[name] - reach, column[name] + reach
        if name in ranges.FIELDS:  # A range's error is a factor.
            band = column[name] * np.exp(-reach / column[name]), column[name] * np.exp(reach / column[name])
        axes.fill_betweenx(column.pressure, *band, color=colour_of(model), alpha=0.2, linewidth=0)
        axes.plot(column[name], column.pressure, color=colour_of(model), label=f"{model}, with its 90% interval")
    own = columns[0][f"{name}_observed"]
    axes.plot(own, own.pressure, ".", color=colour_of("empirical"), label="the data's own")


def ranges_figure(column: xr.Dataset, variables: tuple[str, ...]) -> Figure:
    figure, axes = panels(len(variables), len(ranges.AXES), 3.2 * len(variables) + 0.4, sharey=True)
    for row, variable in zip(axes, variables):
        for ax, name in zip(row, ranges.fields_of((variable,))):
            if column[name].notnull().any():
                draw_curves(ax, [column], name)
                ax.set_xscale("log")
                ax.xaxis.set_major_formatter("{x:g}")
                ax.xaxis.set_minor_formatter(NullFormatter())
                low, high = ax.get_xlim()
                ax.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
            depth_axis(ax, TITLES[name])
        row[0].set_title(variable.capitalize(), fontsize=11, loc="left")
    legend(figure, axes[0, 1])
    return figure
