"""Gridded predictions: one resumable Dask task for each region, blended by the driver."""

import hashlib
import io
import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpuargo import __version__, sphere
from gpuargo.data.bathymetry import floor_dbar
from gpuargo.data.land import is_land
from gpuargo.errors import InputError, RunError
from gpuargo.inference import layers
from gpuargo.maps import blend, cf, reach
from gpuargo.maps.blend import Prediction, Share
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import VARIABLES, Points
from gpuargo.progress import progress
from gpuargo.sweep.centres import grid_axes, selected_profiles
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.dispatch import dispatch
from gpuargo.sweep.job import Map
from gpuargo.sweep.region import Region
from gpuargo.sweep.run import Run
from gpuargo.sweep.task import context_of, open_context

MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class Grid:
    latitudes: np.ndarray
    longitudes: np.ndarray
    time: np.datetime64 | None
    kept: np.ndarray  # the cells that have anything to map, numbered by rows
    levels: np.ndarray  # (kept, pressures): whether each is in the water and near data
    bottoms: np.ndarray  # (kept, layers): where each ends, in dbar, or NaN

    @property
    def size(self) -> int:
        return len(self.latitudes) * len(self.longitudes)

    @property
    def places(self) -> Points:
        return Points.at(self.latitudes[:, None], self.longitudes, 0.0, self.time)[self.kept]


def map_cells(
    model: CovarianceModel, region: Region, heads: Points, bottoms: np.ndarray, options: Map, backend: str
) -> dict[str, np.ndarray]:
    """Stacked predictions: `levels` (cells, pressures, 2, 3) and `layers` (cells, layers, QUANTITIES, 3)."""
    targets = layers.columns(heads, np.array(options.pressures))
    on_levels = blend.at_points(model, region, targets, blend.Kriging(backend)).stacked()
    in_layers = np.full((*bottoms.shape, len(layers.QUANTITIES), 3), np.nan)
    for k, (top, _) in enumerate(options.layers):
        for bottom in np.unique(bottoms[np.isfinite(bottoms[:, k]), k]):
            rows = bottoms[:, k] == bottom
            in_layers[rows, k] = blend.in_layers(model, region, heads[rows], [(top, bottom)], backend).stacked()[:, 0]
    return {"levels": on_levels.reshape(len(heads), -1, *on_levels.shape[1:]), "layers": in_layers}


def map_region(
    context: str,
    centre: tuple[float, float],
    crowded: bool,
    spec: dict,
    options: Map,
    heads: Points,
    bottoms: np.ndarray,
    name: str,
) -> str:
    run = open_context(context)
    if not run.folder.exists(name):
        model = CovarianceModel.validated(spec)
        found = map_cells(model, run.region(centre, crowded), heads, bottoms, options, run.ready_backend())
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **found)
        run.folder.write(name, buffer.getvalue())
    return name


def _axes(run: Run, step: float) -> tuple[np.ndarray, np.ndarray]:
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


def _time(profiles: Points, options: Map) -> np.datetime64 | None:
    """The one asked for, in UTC, or else the median date of the profiles."""
    if profiles.time is None:
        if options.time:
            raise InputError("the run's data have no times, so the map cannot have one; leave the time out")
        return None
    if options.time:
        offset = np.timedelta64(options.time.utcoffset() or 0, "s")
        return np.datetime64(options.time.replace(tzinfo=None), "s") - offset
    return np.sort(profiles.time)[len(profiles) // 2].astype("M8[D]").astype("M8[s]")


def plan_grid(run: Run, family: Family, options: Map) -> Grid:
    context = open_context(context_of(run))
    profiles, _ = selected_profiles(context.store, context.job.select)
    time = _time(profiles, options)
    latitudes, longitudes = _axes(run, options.grid_degrees)
    cells = Points.at(latitudes[:, None], longitudes, 0.0, time)
    if len(cells) * len(options.pressures) > MAX_CELLS:
        raise InputError(f"the map is over the limit of {MAX_CELLS:,} cells; use a coarser grid or fewer pressures")
    coverage = reach.Coverage.of(context.store, context.job.select)
    if not family.space_time:  # Only the year's own profiles bear on it.
        coverage = coverage.in_year(cells.year[0])
    ocean = np.flatnonzero(~is_land(cells.latitude, cells.longitude))
    places = cells[ocean]
    floor = floor_dbar(places, options.sea_floor)
    levels = reach.known_levels(coverage, places, floor, options.pressures, options.max_distance_km)
    bottoms = reach.layer_bottoms(coverage, places, floor, options.layers, options.max_distance_km)
    kept = levels.any(1) | np.isfinite(bottoms).any(1)
    return Grid(latitudes, longitudes, time, ocean[kept], levels[kept], bottoms[kept])


def _parts(run: Run, family: Family, options: Map, grid: Grid, shares: dict[int, Share], pool: Pool) -> dict[int, str]:
    """The file of each region's part. A part's name holds a hash of all that it depends on, so it is made once."""
    request = json.dumps([family.name, options.pressures, options.layers, __version__]).encode()
    places = grid.places
    names = {}
    for index, share in shares.items():
        cells = places[share.rows].place_hash.tobytes() + grid.bottoms[share.rows].tobytes()
        digest = hashlib.sha256(request + cells).hexdigest()
        names[index] = f"maps/{run.keys[index]}~{digest[:16]}.npz"
    there = {f"maps/{name}" for name in (run.folder / "maps").names()}
    sizes = {index: len(share.rows) for index, share in shares.items() if names[index] not in there}
    if not sizes:
        return names
    workers = pool.workers(len(sizes))
    context = context_of(run, workers.backend)

    def arguments(index: int) -> tuple:
        spec = run.fits(index)[family.name]["model"]
        rows = shares[index].rows
        centre = run.centres[index]
        return context, centre, run.crowded(index), spec, options, places[rows], grid.bottoms[rows], names[index]

    largest_first = sorted(sizes, key=lambda index: -sizes[index])
    with progress("Mapping regions", len(sizes), sum(sizes.values())) as advance:
        for index, name in dispatch(workers, "gpuargo.maps.gridded:map_region", largest_first, arguments):
            if name is None:
                raise RunError(f"mapping region {index} kills its worker; try a coarser grid or fewer pressures")
            advance(sizes[index])
    return names


def make_map(run: Run, options: Map, pool: Pool) -> xr.Dataset:
    family = blend.chosen_family(run, options.model)
    grid = plan_grid(run, family, options)
    shares = blend.shares(run, grid.places, run.fitted(family.name))
    if not shares:
        when = "" if grid.time is None else f" for {grid.time}"
        raise InputError(
            f"no ocean cell of a {options.grid_degrees:g}° grid lies in a fitted region and within "
            f"{options.max_distance_km:g} km of data at its depth{when}; change the grid, the pressures or the time"
        )
    averages = {
        "levels": blend.Average(grid.size, len(options.pressures), len(VARIABLES), 3),
        "layers": blend.Average(grid.size, len(options.layers), len(layers.QUANTITIES), 3),
    }
    for index, name in _parts(run, family, options, grid, shares, pool).items():
        part = dict(np.load(io.BytesIO(run.folder.read(name) or b""), allow_pickle=False))
        rows = shares[index].rows
        part["levels"][~grid.levels[rows]] = np.nan
        for key, average in averages.items():
            average.add(Share(grid.kept[rows], shares[index].weights), part[key])
    shape = len(grid.latitudes), len(grid.longitudes)
    results = [average.result() for average in averages.values()]
    on_levels, in_layers = (Prediction.unstacked(own.reshape(*shape, *own.shape[1:])) for own in results)
    dataset = cf.map_dataset(grid.latitudes, grid.longitudes, options, family.name)
    cf.add_fields(
        dataset, on_levels, in_layers, options, run.variables, has_mean=run.manifest["job"]["mean"] is not None
    )
    return cf.finished(dataset, grid.time, options)
