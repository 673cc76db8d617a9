"""What each covariate explains, by depth and by place."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gpuargo.method.abilities import Explained, TakesAids
from gpuargo.models import vertical
from gpuargo.report.drawn import Drawn
from gpuargo.report.overview import RegionField, region_maps
from gpuargo.report.style import MAPS, NARROW, legend, panels
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import by_method
from gpuargo.sweep.run import StoredRun

WHAT = "the variance of the errors that are left when each float is predicted from the others"


def _percentages(regions: list[Explained], name: str, levels: np.ndarray, n_variables: int) -> np.ndarray:
    """(regions, levels, variables), with NaN where a region lacks the covariate or the level."""
    shares = np.full((len(regions), len(levels), n_variables), np.nan)
    for own, region in zip(shares, regions):
        for i, by_level in enumerate(region.shares.get(name, np.zeros((0, 0))).T):
            own[:, i] = np.interp(levels, region.levels, by_level, np.nan, np.nan)
    return 100 * shares


def _by_depth(shares: dict[str, np.ndarray], levels: np.ndarray, variables: tuple[str, ...]) -> Figure:
    figure, axes = panels(1, len(variables), 3.6, width=NARROW, sharey=True)
    for i, (ax, variable) in enumerate(zip(axes.flat, variables)):
        for name, own in shares.items():
            known = np.isfinite(own[..., i]).any(0)
            low, middle, high = np.nanquantile(own[:, known, i], [0.1, 0.5, 0.9], axis=0).reshape(3, -1)
            [line] = ax.plot(middle, levels[known], ".-", label=name)
            ax.fill_betweenx(levels[known], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.set(xlim=(0, 100), xlabel=f"Explained in {variable} (%)")
    axes[0, 0].set_ylabel("Pressure (dbar)")
    axes[0, 0].invert_yaxis()
    legend(figure, axes[0, 0])
    return figure


def covariate_figures(run: StoredRun, results: xr.Dataset) -> Iterator[Drawn]:
    """`results` holds the fitted regions."""
    aids = Context.of(run).aids
    method = next((method for method in by_method(run.models) if isinstance(method, TakesAids)), None)
    if method is None or not aids.covariates:
        return
    found = {index: method.explained(run.folder, run.keys[index], aids) for index in results.region.values.tolist()}
    regions = {index: each for index, each in found.items() if each and each.shares}
    if not regions:
        return
    levels = np.unique(np.concatenate([each.levels for each in regions.values()]))
    levels = levels if len(levels) <= len(vertical.LEVELS) else vertical.LEVELS
    names = sorted({name for each in regions.values() for name in each.shares})
    shares = {name: _percentages(list(regions.values()), name, levels, len(run.variables)) for name in names}
    caption = (
        f"What each covariate alone explains of {WHAT}. The line is the median region, and the band holds 80% of them."
    )
    yield Drawn("covariates-by-depth", caption, _by_depth(shares, levels, run.variables))
    fields = [
        RegionField(f"{name}: {variable} (%)", np.fmax.reduce(own[..., i], 1), MAPS.tempo, Normalize(0, 100))
        for name, own in shares.items()
        for i, variable in enumerate(run.variables)
    ]
    figure = region_maps(results.sel(region=list(regions)), fields, run.job.regions.grid_degrees)
    yield Drawn("covariates-by-place", "The same in each region, at the depth where it is largest.", figure)
