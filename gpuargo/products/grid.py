"""The cells and times of a map or a series, and where it may speak."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.geography.land import is_land
from gpuargo.geography.sea_floor import SeaFloor
from gpuargo.inference.layers import Layer
from gpuargo.points import Points
from gpuargo.products import blend, reach
from gpuargo.sweep.centres import grid_axes
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import MAX_REGIONS, Gridded, Map
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import sparse_regions
from gpuargo.times import Times, calendar_month

MAX_CELLS = 50_000_000  # at one time
BOTTOM_STEP_DBAR = 25.0  # Cells whose floors round alike share one layer. A third of a degree is no more exact.


def _utc(time: datetime) -> np.datetime64:
    return np.datetime64(time.replace(tzinfo=None), "s") - np.timedelta64(time.utcoffset() or 0, "s")


def data_times(context: Context) -> np.ndarray | None:
    """Of the selected profiles, in order."""
    time = context.profiles.time
    return None if time is None else np.sort(time.view(np.int64)).view(time.dtype)


def record_months(context: Context, months: str | None) -> Times:
    """Those asked for. Or else from the first profile to the last, less the seasons and years that were left out."""
    known = data_times(context)
    if known is None:
        raise InputError("the run's data have no times, so there are no months; leave those out")
    if months and months != "all":
        return Times.of_months(months)
    every = Times.monthly(np.arange(known[0].astype("M8[M]"), known[-1].astype("M8[M]") + 1))
    selected = np.isin(calendar_month(every.months), calendar_month(known))
    if context.job.select.years:
        selected &= np.isin(every.years, context.job.select.years)
    return Times.monthly(every.months[selected])


def plan_times(context: Context, options: Map) -> Times:
    """A map's: its months, its instants in UTC, or else the median date of the profiles."""
    if options.climatology:
        seasons = np.unique(calendar_month(record_months(context, options.months).months))
        return Times.monthly(record_months(context, None).months[0].astype("M8[Y]").astype("M8[M]") + seasons - 1)
    if options.months or options.trend:
        return record_months(context, options.months)
    known = data_times(context)
    if known is None:
        if options.time or options.baseline:
            raise InputError("the run's data have no times, so the map cannot have one; leave the time out")
        return Times(None)
    if options.time:
        return Times(np.unique([_utc(time) for time in options.time]))
    return Times(known[[len(known) // 2]].astype("M8[D]").astype("M8[s]"))


def axes_of(run: StoredRun, options: Gridded, most: float = MAX_REGIONS) -> tuple[np.ndarray, np.ndarray]:
    """A grid that covers every region with data, and no more of the globe than that needs."""
    step = options.grid_degrees
    sparse = sparse_regions(run, blend.chosen_family(run, options.model).name)
    with_data = [centre for index, centre in enumerate(run.centres) if index in sparse or not run.too_few(index)]
    latitude, longitude = np.array(with_data or run.centres).T
    margin = blend.support_km(run) / sphere.KM_PER_DEGREE
    south = max(latitude.min() - margin, -90)
    north = min(latitude.max() + margin, 90)
    margin /= max(np.cos(np.radians(max(-south, north))), 1e-6)
    longitude = sphere.continuous(longitude)
    west = longitude.min() - margin
    east = longitude.max() + margin
    if east - west >= 360:
        return grid_axes(step, (south, north, -180, 180), most)
    turn = 360 if west < -180 else 0
    return grid_axes(step, (south, north, west + turn, east + turn), most)


@dataclass(frozen=True)
class Depths:
    """The pressures and then the layers of a map or series, and the members that each has."""

    pressures: list[float]
    layers: list[Layer]
    members: int = 0
    seed: int = 0
    of_anomalies: bool = False  # These two are as in `GridRequest`.
    of_climatology: bool = False

    @property
    def ends(self) -> list[Layer]:
        """Each one's top and bottom."""
        return [(pressure, pressure) for pressure in self.pressures] + self.layers


@dataclass(frozen=True)
class Grid:
    latitudes: np.ndarray
    longitudes: np.ndarray
    kept: np.ndarray  # the cells that have anything to map, numbered by rows
    levels: np.ndarray  # (kept, pressures): whether each is mapped
    bottoms: np.ndarray  # (kept, layers): where each ends, in dbar, or NaN
    area_km2: np.ndarray | None = None  # (kept, depths): in a series, each cell's water inside the area,
    volume: np.ndarray | None = None  # and as `areas.Water` has it

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitudes), len(self.longitudes)

    @property
    def places(self) -> Points:
        row, column = np.unravel_index(self.kept, self.shape)
        return Points.at(self.latitudes[row], self.longitudes[column], 0.0)

    @property
    def unmasked(self) -> np.ndarray:
        """(kept, depths)."""
        return np.hstack([self.levels, np.isfinite(self.bottoms)])

    def only(self, chosen: np.ndarray) -> "Grid":
        by_cell = {name: getattr(self, name) for name in ("kept", "levels", "bottoms", "area_km2", "volume")}
        return replace(self, **{name: array[chosen] for name, array in by_cell.items() if array is not None})

    def cut(self, rows: slice, columns: slice) -> "Grid":
        row, column = np.unravel_index(self.kept, self.shape)
        inside = (row >= rows.start) & (row < rows.stop) & (column >= columns.start) & (column < columns.stop)
        longitudes = self.longitudes[columns]
        kept = (row - rows.start) * len(longitudes) + column - columns.start
        return replace(self, latitudes=self.latitudes[rows], longitudes=longitudes, kept=kept).only(inside)

    def near(self, coverage: reach.Coverage, depths: Depths, distance_km: float) -> "Grid":
        """Masked where no profile within that distance reaches a pressure, or both ends of a layer."""
        tops = [top for top, _ in depths.ends]
        pressures = np.hstack([np.tile(tops, (len(self.kept), 1)), np.nan_to_num(self.bottoms)])
        near = coverage.near(self.places, pressures, distance_km)
        at_pressures, at_tops, at_bottoms = np.split(near, [len(depths.pressures), len(tops)], axis=1)
        levels = self.levels & at_pressures
        bottoms = np.where(at_tops & at_bottoms, self.bottoms, np.nan)
        masked = replace(self, levels=levels, bottoms=bottoms)
        return masked.only(np.any(masked.unmasked, axis=1))


def check_size(latitudes: np.ndarray, longitudes: np.ndarray, depths: Depths) -> None:
    if len(latitudes) * len(longitudes) * len(depths.ends) > MAX_CELLS:
        raise InputError(f"the grid is over the limit of {MAX_CELLS:,} cells; use a coarser one or fewer pressures")


def map_grid(run: StoredRun, options: Map, depths: Depths) -> Grid:
    """The cells whose centres are in the water."""
    latitudes, longitudes = axes_of(run, options)
    check_size(latitudes, longitudes, depths)
    at_sea = ~is_land(latitudes[:, None], longitudes)
    with SeaFloor(options.sea_floor) as sea_floor:
        floor_dbar = sea_floor.dbar(latitudes, longitudes, at_sea)[at_sea][:, None]
        sea_floor.check_coverage()
    tops, full_depths = np.reshape(depths.layers, (-1, 2)).T
    bottoms = np.minimum(np.round(floor_dbar / BOTTOM_STEP_DBAR) * BOTTOM_STEP_DBAR, full_depths)
    levels = np.array(depths.pressures) <= floor_dbar
    grid = Grid(latitudes, longitudes, np.flatnonzero(at_sea), levels, np.where(bottoms > tops, bottoms, np.nan))
    return grid.only(np.any(grid.unmasked, axis=1))
