"""The cells of a series, each with its water inside the area that was asked for."""

from dataclasses import dataclass, replace

import numpy as np

from gpuargo.errors import InputError
from gpuargo.geography.areas import Area
from gpuargo.geography.masks import Mask
from gpuargo.geography.sea_floor import SeaFloor
from gpuargo.models import vertical
from gpuargo.points import Points
from gpuargo.products import blend
from gpuargo.products.chunks.baseline import baseline_from
from gpuargo.products.layout.grid import BOTTOM_STEP_DBAR, Depths, Grid, axes_of, check_size
from gpuargo.seawater.layers import LAYERS, layers_of
from gpuargo.sweep.context import Context
from gpuargo.sweep.product_tables import Series
from gpuargo.sweep.run import StoredRun

SAMPLED_REGIONS = 5  # whose data say which depths a series has by default
SAMPLED_PROFILES = 300  # of each, about
DEFAULT_LEVELS = 4


@dataclass(frozen=True)
class SeriesGrid:
    grid: Grid
    depths: Depths
    ocean_km2: np.ndarray  # (depths,): all the water that was asked for, on the grid or off it


def default_depths(run: StoredRun, regions: list[int]) -> Depths:
    """The usual layers that these regions' data reach, or else some of their levels."""
    context = Context.of(run)
    with_data = [index for index in regions if not run.too_few(index)] or regions
    samples = []
    for index in with_data[:: -(-len(with_data) // SAMPLED_REGIONS)]:
        radius_km = context.job.regions.radius_km
        narrowing = max(3.0, np.sqrt(run.n_profiles[index] / SAMPLED_PROFILES))
        central = context.selected(run.centres[index], radius_km / narrowing)
        samples.append(central if len(central.starts) >= 20 else context.selected(run.centres[index], radius_km))
    sample = Points.join(samples).observed()
    if not len(sample):
        raise InputError("the regions there have no data; check the bounds, the ocean or the mask")
    top = sample.pressure.min()
    bottom = sample.pressure.max()
    reached = [layer for layer in LAYERS if top <= layer[0] + vertical.end_gap(layer[0]) and bottom >= 0.95 * layer[1]]
    levels = [level for level in vertical.kriging_levels(sample).tolist() if top - 10 <= level <= bottom + 10]
    return Depths([] if reached else levels[:: -(-len(levels) // DEFAULT_LEVELS) or 1], reached)


def _cells(run: StoredRun, area: Area, options: Series) -> tuple[list[np.ndarray], ...]:
    """For each axis: all the run's centres; and the numbers and edges (cells, 2) of those that the area may touch."""
    step = options.grid_degrees
    latitudes, longitudes = axes_of(run, options, np.inf)
    rows, columns = (centres[:, None] + [-step / 2, step / 2] for centres in (latitudes, longitudes))
    if columns[-1, 1] > columns[0, 0] + 360 - step:  # A step need not divide the circle.
        columns[-1, 1] = columns[0, 0] + 360
    edges = [rows.clip(-90, 90), columns]
    touched = [np.unique(area.pieces(axis, cells).cell) for axis, cells in enumerate(edges)]
    if not all(map(len, touched)):
        raise InputError("no cell that can be mapped lies in that area; check the bounds, the ocean or the mask")
    return [latitudes, longitudes], touched, [edges[0][touched[0]], edges[1][touched[1]]]


def _grid(run: StoredRun, area: Area, options: Series, floor: SeaFloor, depths: Depths) -> Grid:
    """A layer ends at the mean depth of the cell's water."""
    (latitudes, longitudes), (rows, columns), edges = _cells(run, area, options)
    check_size(rows, columns, depths)
    water = area.water(edges[0], edges[1], floor, depths.ends)
    area_km2, volume = (array.reshape(-1, len(depths.ends)) for array in (water.area_km2, water.volume))
    kept = np.flatnonzero(area_km2.any(1))
    if not len(kept):
        raise InputError("no cell that can be mapped lies in that area; check the bounds, the ocean or the mask")
    in_layers = slice(len(depths.pressures), None)
    tops, full_depths = np.reshape(depths.layers, (-1, 2)).T
    with np.errstate(invalid="ignore"):
        missing_dbar = full_depths - tops - volume[kept, in_layers] / area_km2[kept, in_layers]
    bottoms = full_depths - np.round(missing_dbar / BOTTOM_STEP_DBAR) * BOTTOM_STEP_DBAR
    bottoms = np.maximum(bottoms, np.minimum(tops + BOTTOM_STEP_DBAR / 2, full_depths))
    levels = area_km2[kept, : len(depths.pressures)] > 0
    on_axes = (rows[:, None] * len(longitudes) + columns).ravel()[kept]
    return Grid(latitudes, longitudes, on_axes, levels, bottoms, area_km2[kept], volume[kept])


def _in_regions(run: StoredRun, grid: Grid) -> np.ndarray:
    """Which cells some region of the job reaches, whether it is fitted or not."""
    reached = np.zeros(len(grid.kept), bool)
    for share in blend.shares(run, grid.places, range(len(run.keys))).values():
        reached[share.rows] = True
    return reached


def series_grid(run: StoredRun, options: Series) -> SeriesGrid:
    """Without an area, the water that is asked for is all that the job's regions reach."""
    area = Area(options.bounds, options.ocean, Mask(options.mask, options.mask_region) if options.mask else None)
    depths = Depths(options.pressures, layers_of(options.layers))
    if not depths.ends:
        surface = _grid(run, area, options, SeaFloor(), Depths([0.0], []))
        regions = blend.reaching(run, surface.places, range(len(run.keys)))
        depths = default_depths(run, regions or list(range(len(run.keys))))
    depths = replace(depths, baseline=baseline_from(run, options.baseline_file))
    job_regions = run.job.regions
    with SeaFloor(options.sea_floor) as floor:
        grid = _grid(run, area, options, floor, depths)
        floor.check_coverage()
        if area != Area() or (job_regions.grid_degrees and not job_regions.bounds):
            return SeriesGrid(grid, depths, area.whole(floor, depths.ends))
    grid = grid.only(_in_regions(run, grid))
    assert grid.area_km2 is not None
    return SeriesGrid(grid, depths, grid.area_km2.sum(0))
