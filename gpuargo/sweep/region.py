"""One region's data, from the store to the residuals that are fitted and withheld."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpuargo import sphere
from gpuargo.data.folder import Folder
from gpuargo.data.mean.field import WIDEST, MeanField, window_km
from gpuargo.data.store import Store
from gpuargo.inference.evaluate import withheld
from gpuargo.points import VARIABLES, Points, expand
from gpuargo.sweep.centres import in_period
from gpuargo.sweep.job import Job
from gpuargo.sweep.run import region_key


class TooFewProfiles(Exception):
    pass


@dataclass(frozen=True)
class Region:
    train: Points
    test: Points
    mean: MeanField | None = None
    outliers: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def everything(self) -> Points:
        return Points.join([self.train, self.test]).sorted()

    @property
    def background(self) -> Callable[[Points], np.ndarray] | None:
        return self.mean.at if self.mean else None


def thin(points: Points, max_levels: int | None) -> Points:
    """At most `max_levels` levels of each sorted profile, evenly spaced in rank and with both ends."""
    if max_levels is None:
        return points
    kept = np.minimum(points.counts, max_levels)
    step = np.repeat((points.counts - 1) / np.maximum(kept - 1, 1), kept)
    return points[np.repeat(points.starts, kept) + np.round(expand(0 * kept, kept) * step).astype(int)]


def _mean_of(points: Points, job: Job, centre: tuple[float, float], folder: Folder) -> MeanField:
    """The stored mean, or a new one, which is stored before any result that rests on it."""
    assert job.mean is not None
    name = f"means/{region_key(*centre)}.npz"
    if (stored := folder.read(name)) is not None:
        return MeanField.from_bytes(stored, folder.path(name))
    mean = MeanField.fit(points, job.mean.method, job.mean.screen, centre, window_km(job.regions.radius_km))
    folder.write(name, mean.to_bytes())
    return mean


def load_region(store: Store, job: Job, centre: tuple[float, float], folder: Folder) -> Region:
    radius = job.regions.radius_km
    points = store.near(centre, WIDEST * window_km(radius) if job.mean else radius)
    top, bottom = job.select.pressure
    points = points[in_period(points, job.select) & (points.pressure >= top) & (points.pressure <= bottom)]
    inside = points.each_row(sphere.distance_km(points.heads.latitude, points.heads.longitude, centre) <= radius)
    own = points[inside]
    if len(own.starts) < job.regions.min_profiles:
        raise TooFewProfiles(
            f"{len(own.starts)} profiles in the selection, fewer than min_profiles = {job.regions.min_profiles}"
        )
    hidden = np.zeros(len(points), bool)
    if job.evaluate:
        hidden = withheld(points, own, job.evaluate.withhold, job.evaluate.fraction, job.evaluate.seed)
    parts = [thin(points[inside & chosen], job.select.max_levels) for chosen in (~hidden, hidden)]
    if job.mean is None:
        return Region(parts[0], parts[1])
    mean = _mean_of(points[~hidden], job, centre, folder)
    (train, _, first), (test, _, second) = (mean.remove(part, job.mean.screen) for part in parts)
    screened = [f"{count:,} {name} outliers screened" for name, count in zip(VARIABLES, first + second) if count]
    return Region(train.observed(), test.observed(), mean, int((first + second).sum()), mean.notes + screened)
