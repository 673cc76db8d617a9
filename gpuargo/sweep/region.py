"""One region's data, from the store to the residuals that are fitted and withheld."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from gpuargo import sphere
from gpuargo.data.folder import Folder
from gpuargo.data.mean.field import WIDEST, WINDOW_KM, MeanField, lattice_nodes, window_km
from gpuargo.data.store import Store
from gpuargo.inference.evaluate import withheld
from gpuargo.points import VARIABLES, Points, expand
from gpuargo.sweep.centres import in_period
from gpuargo.sweep.job import Job, Mean
from gpuargo.sweep.run import region_key

_unpacked = lru_cache(32)(MeanField.from_bytes)  # A worker's next region needs most of the same shared means.


class TooFewProfiles(Exception):
    pass


@dataclass(frozen=True)
class Region:
    train: Points
    test: Points
    mean: MeanField | None = None
    outliers: int = 0
    notes: list[str] = field(default_factory=list)
    unscreened: Points | None = None  # `test` with its outliers, since scores must count those too

    @property
    def scored(self) -> Points:
        return self.test if self.unscreened is None else self.unscreened

    @cached_property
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


def _stored_mean(folder: Folder, name: str, fit: Callable[[], MeanField]) -> MeanField:
    """The stored mean, or a new one, which is stored before any result that rests on it."""
    stored = folder.read(name)
    if stored is not None:
        return _unpacked(stored, folder.path(name))
    mean = fit()
    folder.write(name, mean.to_bytes())
    return mean


def _selected(store: Store, job: Job, centre: tuple[float, float], radius_km: float) -> Points:
    points = store.near(centre, radius_km)
    top, bottom = job.select.pressure
    return points[in_period(points, job.select) & (points.pressure >= top) & (points.pressure <= bottom)]


def _node_mean(store: Store, job: Job, settings: Mean, node: tuple[float, float], folder: Folder) -> MeanField:
    """The mean at a node of the global lattice. Whichever region needs it first fits it, and all would fit the same."""

    def fit() -> MeanField:
        return MeanField.fit(_selected(store, job, node, WIDEST * WINDOW_KM), settings.method, settings.screen, node)

    return _stored_mean(folder, f"means/node~{region_key(*node)}.npz", fit)


def load_region(
    store: Store, job: Job, centre: tuple[float, float], folder: Folder, crowded: bool = False, takes: str = "residuals"
) -> Region:
    """What a family `takes`. `crowded` regions share their means, unless each withholds profiles of its own."""
    radius_km = job.regions.radius_km
    settings = job.mean_of_residuals if takes == "residuals" else None
    shares_mean = crowded and not job.evaluate
    points = _selected(store, job, centre, WIDEST * window_km(radius_km) if settings and not shares_mean else radius_km)
    inside = points.each_row(sphere.distance_km(points.heads.latitude, points.heads.longitude, centre) <= radius_km)
    own = points[inside]
    if len(own.starts) < job.regions.min_profiles:
        raise TooFewProfiles(
            f"{len(own.starts)} profiles in the selection, fewer than min_profiles = {job.regions.min_profiles}"
        )
    hidden = np.zeros(len(points), bool)
    if job.evaluate:
        hidden = withheld(points, own, job.evaluate.withhold, job.evaluate.fraction, job.evaluate.seed)
    train = thin(points[inside & ~hidden], job.select.max_levels)
    test = thin(points[inside & hidden], job.select.max_levels)
    if settings is None:
        return Region(train, test)

    def fit_own() -> MeanField:
        return MeanField.fit(points[~hidden], settings.method, settings.screen, centre, window_km(radius_km))

    if shares_mean:
        mean = MeanField.join([_node_mean(store, job, settings, node, folder) for node in lattice_nodes(own.heads)])
    else:
        mean = _stored_mean(folder, f"means/{region_key(*centre)}.npz", fit_own)
    train, _, outliers = mean.remove(train, settings.screen)
    unscreened = test
    if len(test):
        unscreened = mean.remove(test, False)[0].observed()
        test, _, more = mean.remove(test, settings.screen)
        outliers = outliers + more
    screened = [f"{count:,} {name} outliers screened" for name, count in zip(VARIABLES, outliers) if count]
    return Region(train.observed(), test.observed(), mean, int(outliers.sum()), mean.notes + screened, unscreened)
