"""The cells and times of a map or a series, and where it may speak."""

from dataclasses import dataclass, replace

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.geography.land import is_land
from gpuargo.geography.sea_floor import SeaFloor
from gpuargo.method.prediction import Ensemble
from gpuargo.points import Points
from gpuargo.products import blend
from gpuargo.products.layout import reach
from gpuargo.seawater.layers import Layer
from gpuargo.sweep.centres import grid_axes
from gpuargo.sweep.job import MAX_REGIONS
from gpuargo.sweep.product_tables import Gridded
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import sparse_regions

MAX_CELLS = 50_000_000  # at one time
BOTTOM_STEP_DBAR = 25.0  # Cells whose floors round alike share one layer. A third of a degree is no more exact.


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
class BaselineFile:
    paths: list[str]
    kept_at: str  # the folder of its tiles, whose name changes with the files


@dataclass(frozen=True)
class Depths:
    """The pressures and then the layers of a map or series, and what is kriged there."""

    pressures: list[float]
    layers: list[Layer]
    ensemble: Ensemble | None = None
    of_climatology: bool = False  # in place of the ocean at a time
    with_prior: bool = False  # as in `GridRequest`
    mixed_layer: bool = False  # Whether that is mapped too.
    baseline: BaselineFile | None = None  # from which anomalies are taken
    with_rim: bool = False  # Whether each chunk also has the cells around it, for differences between cells.

    @property
    def ends(self) -> list[Layer]:
        """Each one's top and bottom."""
        return [Layer(pressure, pressure) for pressure in self.pressures] + self.layers

    @property
    def members(self) -> int:
        return self.ensemble.members if self.ensemble else 0

    def with_errors_of_anomalies(self) -> "Depths":
        assert self.ensemble is not None
        return replace(self, ensemble=replace(self.ensemble, of_anomalies=True))


@dataclass(frozen=True)
class Grid:
    latitudes: np.ndarray
    longitudes: np.ndarray
    kept: np.ndarray  # the cells that have anything to map, numbered by rows
    levels: np.ndarray  # (kept, pressures): whether each is mapped
    bottoms: np.ndarray  # (kept, layers): where each ends, in dbar, or NaN
    area_km2: np.ndarray | None = None  # (kept, depths): in a series, each cell's water inside the area,
    volume: np.ndarray | None = None  # and as `areas.Water` has it
    inner: tuple[slice, slice] | None = None  # of a piece, if it has a rim: its own rows and columns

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

    @property
    def is_own(self) -> np.ndarray:
        """(kept,): false on a rim."""
        own = np.zeros(self.shape, bool)
        own[self.inner or ...] = True
        return own.ravel()[self.kept]

    @property
    def _circles_the_globe(self) -> bool:
        steps = np.abs(sphere.wrap_longitude(np.diff(self.longitudes, append=self.longitudes[0])))
        return len(steps) > 2 and steps[-1] < 1.5 * steps[:-1].max() and steps.sum() > 359.9

    def _taken(self, rows: np.ndarray, columns: np.ndarray) -> "Grid":
        wanted = (rows[:, None] * len(self.longitudes) + columns).ravel()
        found = np.searchsorted(self.kept, wanted).clip(max=len(self.kept) - 1)
        kept = np.flatnonzero(self.kept[found] == wanted)
        return replace(
            self.only(found[kept]), latitudes=self.latitudes[rows], longitudes=self.longitudes[columns], kept=kept
        )

    def cut(self, rows: slice, columns: slice, with_rim: bool = False) -> "Grid":
        own = [np.arange(size)[part] for size, part in zip(self.shape, (rows, columns))]
        if not with_rim:
            return self._taken(*own)
        taken, inner = [], []
        for numbers, size, wraps in zip(own, self.shape, (False, self._circles_the_globe)):
            wider = np.arange(numbers[0] - 1, numbers[-1] + 2)
            wider = wider if wraps else wider[(wider >= 0) & (wider < size)]
            taken.append(wider % size)
            inner.append(slice(numbers[0] - wider[0], numbers[-1] + 1 - wider[0]))
        return replace(self._taken(*taken), inner=(inner[0], inner[1]))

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


def map_grid(
    latitudes: np.ndarray,
    longitudes: np.ndarray,
    floor_file: str | None,
    depths: Depths,
    wanted: np.ndarray | bool = True,
) -> Grid:
    """Those of the `wanted` cells whose centres are in the water."""
    at_sea = ~is_land(latitudes[:, None], longitudes) & wanted
    with SeaFloor(floor_file) as sea_floor:
        floor_dbar = sea_floor.dbar(latitudes, longitudes, at_sea)[at_sea][:, None]
        sea_floor.check_coverage()
    tops, full_depths = np.reshape(depths.layers, (-1, 2)).T
    bottoms = np.minimum(np.round(floor_dbar / BOTTOM_STEP_DBAR) * BOTTOM_STEP_DBAR, full_depths)
    levels = np.array(depths.pressures) <= floor_dbar
    grid = Grid(latitudes, longitudes, np.flatnonzero(at_sea), levels, np.where(bottoms > tops, bottoms, np.nan))
    return grid.only(np.any(grid.unmasked, axis=1))
