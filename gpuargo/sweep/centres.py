"""Where the regions are, and how much data each holds, from the store's index alone."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError, log
from gpuargo.points import DAY, Points
from gpuargo.store.record import Record
from gpuargo.sweep.anchors import is_crowded, is_neighboured
from gpuargo.sweep.job import MAX_REGIONS, Job, Regions, Select
from gpuargo.sweep.manifest import RegionTable
from gpuargo.times import calendar_month

QUERY_REGIONS = 32  # bounds the memory of the lists of their profiles


def grid_axes(step: float, bounds: sphere.Bounds | None, most: float = MAX_REGIONS) -> tuple[np.ndarray, np.ndarray]:
    """The multiples of `step` within the bounds. Longitudes keep rising past 180 where the bounds cross it."""
    south, north, west, east = bounds or (-90, 90, -180, 180)
    if east < west:
        east += 360
    if ((north - south) / step + 1) * ((east - west) / step + 1) > most * 1.01:
        raise InputError(f"a {step:g}° grid is over the limit of {most:,} points; use a coarser one, or bounds")
    latitudes, longitudes = (
        np.round(np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step, 9) + 0.0
        for low, high in ((south, north), (west, east))
    )
    if not len(latitudes) or not len(longitudes):
        raise InputError(f"no point of a {step:g}° grid lies within the bounds; widen them")
    return latitudes, longitudes[longitudes < longitudes[0] + 360 - 1e-9]


def centres_of(regions: Regions) -> np.ndarray:
    """(regions, 2): latitude and longitude, in the job's order."""
    if regions.grid_degrees is None:
        return np.array(regions.centres)
    latitudes, longitudes = grid_axes(regions.grid_degrees, regions.bounds)
    grid = np.stack(np.meshgrid(latitudes, longitudes, indexing="ij"), -1).reshape(-1, 2)
    return grid[(np.abs(grid[:, 0]) < 90) | (grid[:, 1] == longitudes[0])]  # A pole is one place.


def in_period(points: Points, select: Select) -> np.ndarray:
    keep = np.ones(len(points), bool)
    if not select.uses_time:
        return keep
    if points.time is None:
        raise InputError("the job selects by date, but the data have no time column; remove those keys from [select]")
    if select.start:
        keep &= points.time.astype("M8[D]") >= np.datetime64(select.start)
    if select.end:
        keep &= points.time.astype("M8[D]") < np.datetime64(select.end) + DAY
    if select.months:
        keep &= np.isin(calendar_month(points.time), select.months)
    return keep & np.isin(points.year, select.years) if select.years else keep


def is_excluded(points: Points, select: Select) -> np.ndarray:
    if not select.exclude_floats:
        return np.zeros(len(points), bool)
    from gpuargo.readers.float_list import float_labels

    if points.float_id is None:
        raise InputError("the job has select.exclude_floats, but the data have no float_id column; remove that key")
    return np.isin(points.float_id, float_labels(select.exclude_floats))


def is_selected(points: Points, select: Select) -> np.ndarray:
    return in_period(points, select) & ~is_excluded(points, select)


def _warn_of_unknown_floats(record: Record, select: Select) -> None:
    from gpuargo.readers.float_list import float_labels

    names = np.array(select.exclude_floats)
    unknown = names[~np.isin(float_labels(select.exclude_floats), record.profiles(identified=True)[0].float_or_profile)]
    if len(unknown):
        listed = ", ".join(unknown[:5]) + (f" and {len(unknown) - 5:,} more" if len(unknown) > 5 else "")
        log.warning("select.exclude_floats names floats that the data do not have: %s", listed)


def selected_profiles(record: Record, select: Select) -> tuple[Points, np.ndarray]:
    profiles, counts = record.profiles(identified=bool(select.exclude_floats))
    keep = is_selected(profiles, select)
    if not keep.any():
        if in_period(profiles, select).any():
            raise InputError("select.exclude_floats leaves no profile; exclude fewer")
        raise InputError("no profile lies in the dates that [select] gives; widen them")
    return profiles if keep.all() else profiles[keep], np.minimum(counts[keep], select.max_levels or counts.max())


def plan_regions(job: Job, record: Record | None) -> RegionTable:
    """Without a record, the counts are not yet known."""
    centres = centres_of(job.regions)
    radius_km = job.regions.radius_km
    table = RegionTable(
        latitude=centres[:, 0].tolist(),
        longitude=centres[:, 1].tolist(),
        name=job.regions.names,
        crowded=is_crowded(centres, radius_km).tolist(),
        neighboured=is_neighboured(centres, radius_km).tolist(),
    )
    if record is None:
        return table
    profiles, counts = selected_profiles(record, job.select)
    if job.select.exclude_floats:
        _warn_of_unknown_floats(record, job.select)
    tree = KDTree(sphere.unit_vectors(profiles.latitude, profiles.longitude), balanced_tree=False)
    places = sphere.unit_vectors(*centres.T)
    n_profiles = []
    n_points = []
    for first in range(0, len(places), QUERY_REGIONS):
        for rows in tree.query_ball_point(places[first : first + QUERY_REGIONS], sphere.chord(radius_km)):
            n_profiles.append(len(rows))
            n_points.append(int(counts[rows].sum()) if rows else 0)
    return replace(table, profiles=n_profiles, points=n_points)
