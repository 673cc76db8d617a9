"""The cells and times of a map or a series, and where it may speak."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.geography.bathymetry import floor_dbar
from gpuargo.geography.land import is_land
from gpuargo.inference.layers import Layer
from gpuargo.points import Points
from gpuargo.products import blend, reach
from gpuargo.sweep.centres import grid_axes
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Gridded
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

MAX_CELLS = 50_000_000  # at one time


def _utc(time: datetime) -> np.datetime64:
    return np.datetime64(time.replace(tzinfo=None), "s") - np.timedelta64(time.utcoffset() or 0, "s")


def data_times(context: Context) -> np.ndarray | None:
    """Of the selected profiles, in order."""
    time = context.profiles.time
    return None if time is None else np.sort(time)


def plan_times(context: Context, instants: list[datetime] | None, months: str | None) -> Times:
    """Those asked for, in UTC, or else the median date of the profiles."""
    known = data_times(context)
    if known is None:
        if instants or months:
            raise InputError("the run's data have no times, so the map cannot have one; leave the time out")
        return Times(None)
    if months:
        return Times.of_months(months)
    if instants:
        return Times(np.unique([_utc(time) for time in instants]))
    return Times(known[[len(known) // 2]].astype("M8[D]").astype("M8[s]"))


def _axes(run: StoredRun, step: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid that covers every region with data, and no more of the globe than that needs."""
    with_data = [centre for index, centre in enumerate(run.centres) if not run.too_few(index)]
    latitude, longitude = np.array(with_data or run.centres).T
    margin = blend.support_km(run) / sphere.KM_PER_DEGREE
    south = max(latitude.min() - margin, -90)
    north = min(latitude.max() + margin, 90)
    margin /= max(np.cos(np.radians(max(-south, north))), 1e-6)
    longitude = sphere.continuous(longitude)
    west = longitude.min() - margin
    east = longitude.max() + margin
    if east - west >= 360:
        return grid_axes(step, (south, north, -180, 180))
    turn = 360 if west < -180 else 0
    return grid_axes(step, (south, north, west + turn, east + turn))


@dataclass(frozen=True)
class Grid:
    latitudes: np.ndarray
    longitudes: np.ndarray
    kept: np.ndarray  # the cells that have anything to map, numbered by rows
    levels: np.ndarray  # (kept, pressures): whether each is in the water and near data
    bottoms: np.ndarray  # (kept, layers): where each ends, in dbar, or NaN

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitudes), len(self.longitudes)

    @property
    def places(self) -> Points:
        row, column = np.unravel_index(self.kept, self.shape)
        return Points.at(self.latitudes[row], self.longitudes[column], 0.0)

    def only(self, chosen: np.ndarray) -> "Grid":
        return replace(self, kept=self.kept[chosen], levels=self.levels[chosen], bottoms=self.bottoms[chosen])

    def cut(self, rows: slice, columns: slice) -> "Grid":
        row, column = np.unravel_index(self.kept, self.shape)
        inside = (row >= rows.start) & (row < rows.stop) & (column >= columns.start) & (column < columns.stop)
        longitudes = self.longitudes[columns]
        kept = (row - rows.start) * len(longitudes) + column - columns.start
        return replace(self, latitudes=self.latitudes[rows], longitudes=longitudes, kept=kept).only(inside)


def plan_grid(
    run: StoredRun, coverage: reach.Coverage, options: Gridded, pressures: list[float], layers: list[Layer]
) -> Grid:
    latitudes, longitudes = _axes(run, options.grid_degrees)
    cells = Points.at(latitudes[:, None], longitudes, 0.0)
    if len(cells) * len(pressures) > MAX_CELLS:
        raise InputError(f"the map is over the limit of {MAX_CELLS:,} cells; use a coarser grid or fewer pressures")
    ocean = np.flatnonzero(~is_land(cells.latitude, cells.longitude))
    places = cells[ocean]
    floor = floor_dbar(places, options.sea_floor)
    levels = reach.known_levels(coverage, places, floor, pressures, options.max_distance_km)
    bottoms = reach.layer_bottoms(coverage, places, floor, layers, options.max_distance_km)
    return Grid(latitudes, longitudes, ocean, levels, bottoms).only(levels.any(1) | np.isfinite(bottoms).any(1))
