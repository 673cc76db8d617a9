"""Gridded predictions: one resumable Dask task for each region, blended by the driver."""

import hashlib
import io
import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gpuargo import __version__, sphere
from gpuargo.data.land import is_land
from gpuargo.errors import InputError, RunError
from gpuargo.inference import layers
from gpuargo.maps import blend, cf
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.registry import family_named
from gpuargo.points import Points
from gpuargo.progress import progress
from gpuargo.sweep.centres import grid_axes, selected_profiles
from gpuargo.sweep.dispatch import dispatch
from gpuargo.sweep.job import Map
from gpuargo.sweep.region import load_region
from gpuargo.sweep.run import Run
from gpuargo.sweep.task import context_of, open_context, ready_backend

MAX_CELLS = 50_000_000


def map_region(
    context: str, centre: tuple[float, float], spec: dict, request: dict, cells: np.ndarray, name: str
) -> str:
    job, folder, store = open_context(context)
    if not folder.exists(name):
        model, region, backend = (
            CovarianceModel.validated(spec),
            load_region(store, job, centre, folder),
            ready_backend(job.fit.backend),
        )
        heads = Points.at(cells[:, 0], cells[:, 1], 0.0, request["time"])
        levels = blend.at_points(
            model, region, layers.columns(heads, np.array(request["pressures"])), blend.Kriging(backend)
        ).stacked()
        columns = blend.in_layers(model, region, heads, request["layers"], backend).stacked()
        np.savez(buffer := io.BytesIO(), levels=levels.reshape(len(heads), -1, 2, 3), columns=columns)
        folder.write(name, buffer.getvalue())
    return name


def _axes(run: Run, step: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid that covers every region with data, and no more of the globe than that needs."""
    latitude, longitude = np.array([c for k, c in enumerate(run.centres) if not run.too_few(k)] or run.centres).T
    reach = blend.support_km(run) / sphere.KM_PER_DEGREE
    south, north = max(latitude.min() - reach, -90), min(latitude.max() + reach, 90)
    reach /= max(np.cos(np.radians(max(-south, north))), 1e-6)
    longitude = sphere.continuous(longitude)
    west, east = longitude.min() - reach, longitude.max() + reach
    west, east = (west, east) if east - west < 360 else (-180, 180)
    return grid_axes(step, (south, north, west + 360 * (west < -180), east + 360 * (west < -180)))


def _time(profiles: Points, options: Map) -> np.datetime64 | None:
    if profiles.time is None:
        if options.time:
            raise InputError("the run's data have no times, so the map cannot have one; leave the time out")
        return None
    if options.time:
        return np.datetime64(options.time.replace(tzinfo=None), "s") - np.timedelta64(
            options.time.utcoffset() or 0, "s"
        )
    return np.sort(profiles.time)[len(profiles) // 2].astype("M8[D]").astype("M8[s]")


def _ocean_near_data(
    cells: Points, profiles: Points, model: str, time: np.datetime64 | None, options: Map
) -> np.ndarray:
    if time is not None and not family_named(model).space_time:  # Only the year's own profiles bear on it.
        profiles = profiles[profiles.time.astype("M8[Y]") == time.astype("M8[Y]")]  # type: ignore[union-attr]
    tree, reach = (
        KDTree(sphere.unit_vectors(profiles.latitude, profiles.longitude)),
        sphere.chord(options.max_distance_km),
    )
    near = tree.query(sphere.unit_vectors(cells.latitude, cells.longitude), distance_upper_bound=reach)[0] <= reach
    return np.flatnonzero(near & ~is_land(cells.latitude, cells.longitude))


def _compute(
    run: Run, job: Any, model: str, request: dict, cells: dict, names: dict, workers: int | None, scheduler: str | None
) -> None:
    there = {f"maps/{name}" for name in (run.folder / "maps").names()}
    tasks = sorted((index for index in names if names[index] not in there), key=lambda index: -len(cells[index]))
    if not tasks:
        return
    from gpuargo.sweep.cluster import connect

    def arguments(index: int) -> tuple:
        return context, run.centres[index], run.fits(index)[model]["model"], request, cells[index], names[index]

    context = context_of(run)
    with (
        connect(job.cluster, job.fit.backend, len(tasks), workers, scheduler) as cluster,
        progress("Mapping regions", len(tasks), sum(len(cells[index]) for index in tasks)) as advance,
    ):
        for index, name in dispatch(cluster, "gpuargo.maps.gridded:map_region", tasks, arguments):
            if name is None:
                raise RunError(f"mapping region {index} kills its worker; try a coarser grid or fewer pressures")
            advance(len(cells[index]))


def make_map(run: Run, options: Map, workers: int | None = None, scheduler: str | None = None) -> xr.Dataset:
    model, (job, _, store) = blend.chosen_family(run, options.model).name, open_context(context_of(run))
    profiles = selected_profiles(store, job.select)[0]
    time, (latitudes, longitudes) = _time(profiles, options), _axes(run, options.grid_degrees)
    grid = Points.at(latitudes[:, None], longitudes, 0.0)
    kept = _ocean_near_data(grid, profiles, model, time, options)
    shares = blend.shares(run, model, places := grid[kept])
    if not shares:
        raise InputError(
            f"no ocean cell of a {options.grid_degrees:g}° grid lies in a fitted region and within "
            f"{options.max_distance_km:g} km of data{'' if time is None else f' for {time}'}; "
            "change the grid or the time"
        )
    if len(grid) * len(options.pressures) > MAX_CELLS:
        raise InputError(f"the map is over the limit of {MAX_CELLS:,} cells; use a coarser grid or fewer pressures")
    request = {"time": time and str(time), "pressures": options.pressures, "layers": options.layers}
    cells = {
        index: np.column_stack([places.latitude[own.rows], places.longitude[own.rows]]) for index, own in shares.items()
    }
    stamp = json.dumps([request, model, __version__, 2]).encode()
    names = {
        k: f"maps/{run.keys[k]}~{hashlib.sha256(stamp + c.tobytes()).hexdigest()[:16]}.npz" for k, c in cells.items()
    }
    _compute(run, job, model, request, cells, names, workers, scheduler)

    levels = blend.Average(len(grid), len(options.pressures), 2, 3)
    columns = blend.Average(len(grid), len(options.layers), len(layers.QUANTITIES), 3)
    for index, share in shares.items():
        part = np.load(io.BytesIO(run.folder.read(names[index]) or b""), allow_pickle=False)
        on_grid = blend.Share(kept[share.rows], share.weights)
        levels.add(on_grid, part["levels"])
        columns.add(on_grid, part["columns"])
    fields = [average.result() for average in (levels, columns)]
    fields = [field.reshape(len(latitudes), len(longitudes), *field.shape[1:]) for field in fields]
    return cf.map_dataset(
        latitudes, longitudes, time, options, fields[0], fields[1], model, job.mean is not None, run.variables
    )
