"""Kriging by batched blocks: each run of target levels, given a pressure window of each nearby profile."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo.errors import InputError, log, require_choice
from gpuargo.inference.kinship import Kinship
from gpuargo.likelihood import backends
from gpuargo.likelihood.blocks import Blocks, cut_profiles, profile_coordinates, require_small, span, window
from gpuargo.models.model import Model
from gpuargo.models.parameters import per_variable
from gpuargo.points import Points, changes, expand

CONDITIONINGS = ("windows", "profiles", "exact")
RUN_LEVELS = 8
BATCH_TARGETS = 4096
# Levels of a neighbour beyond each end of a run. The far ones carry what the whole profile says of the large scales.
WINDOW_EDGE = (1, 2, 4, 8, 16, 40, 100, 250)
SPACE_TIME_EDGE = (2, 8)
NEAREST, SPACE_TIME_NEAREST = 5, 24


def without_values(targets: Points) -> Points:
    return targets.with_values(np.full((len(targets), 2), np.nan))


def paired(model: Model, data: Points, targets: Points) -> Iterator[tuple[Points, np.ndarray]]:
    """The sorted data that bear on each group of targets, and those targets' rows. Years are independent."""
    data, everything = data.sorted(), np.arange(len(targets))
    if model._space_time:
        if data.time is not None and targets.time is None:
            raise InputError("the data have times and m4 uses them, so give the targets a time too")
        yield data, everything
    elif data.time is None:
        yield data, everything
    elif targets.time is None:
        if np.ptp(data.year):
            log.warning("the targets have no time and years are independent, so this is for %d", data.year.max())
        yield data[data.year == data.year.max()], everything
    else:
        for year in np.unique(targets.year):
            yield data[data.year == year], np.flatnonzero(targets.year == year)


def aligned(targets: Points, data: Points) -> Points:
    """Targets with a time exactly where the data have one, and sorted by place rather than by label."""
    time = None if data.time is None else targets.time
    return replace(without_values(targets), time=time, profile=np.zeros(len(targets), np.int64))


@dataclass
class Kriger:
    """A model and sorted data, ready to give the distribution of blocks of targets."""

    model: Model
    data: Points
    backend: str
    private: Points | None = None  # sorted profiles that each inform the targets at their own place, and no others

    def __post_init__(self) -> None:
        self.backend, self._shared = backends.resolve(self.backend), len(self.data.starts)
        if self._shared and self.model._space_time:
            self._kinship = Kinship(self.model, self.data.heads)
        elif self._shared:
            self._tree = KDTree(profile_coordinates(self.data.heads, False))
        if self.private is not None:
            self.data = Points.join([self.data, self.private])
        if len(self.data):
            self._basis = self.model._basis(self.data)

    def nearest(self, heads: Points, count: int | None = None) -> np.ndarray:
        """For each target profile, its nearest profiles of the data."""
        count = min(count or (SPACE_TIME_NEAREST if self.model._space_time else NEAREST), self._shared)
        found = np.zeros((len(heads), 0), int)
        if count and self.model._space_time:
            found = self._kinship.closest(heads, count)
        elif count:
            found = self._tree.query(profile_coordinates(heads, False), [*range(1, count + 1)])[1]
        if self.private is not None:
            own = KDTree(profile_coordinates(self.private.heads, True)).query(profile_coordinates(heads, True))[1]
            found = np.column_stack([self._shared + own, found])
        return found

    def windows(self, profiles: np.ndarray, pressures: np.ndarray) -> np.ndarray:
        """Rows of `profiles` (blocks, k) across `pressures` (blocks, 2), and ever more thinly beyond."""
        wide = 1 if self.model._space_time else profiles.shape[1]  # m4 spends its points on more profiles instead.
        parts = (profiles[:, :wide], RUN_LEVELS, WINDOW_EDGE), (profiles[:, wide:], 3, SPACE_TIME_EDGE)
        rows = [window(self.data, own, pressures, samples, edge) for own, samples, edge in parts if own.size]
        return -np.sort(-np.hstack([profiles[:, :0], *rows]), axis=1)  # Padding gathers at the end, where it can go.

    def whole(self, profiles: np.ndarray) -> np.ndarray:
        rows = expand(self.data.starts[profiles], self.data.counts[profiles])
        require_small(len(rows))
        return rows[None]

    def condition(self, targets: Points, given: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (blocks, t, 2) and covariance (blocks, 2t, 2t) of new measurements at rows `wanted` of `targets`."""
        used = np.unique(given[given >= 0])
        basis = self.model._basis(targets)
        basis = np.vstack([basis, self._basis[used]]) if len(used) else basis
        values = np.vstack([np.zeros((len(targets), 2)), self.data.values[used]])
        given = np.where(given >= 0, len(targets) + np.searchsorted(used, given), -1)[:, (given >= 0).any(0)]
        blocks = Blocks(np.hstack([given, wanted]).astype(np.int32), given.shape[1])
        mean, covariance = backends.constructor(self.backend)(basis, values, blocks).condition(self.model._plan)
        if not np.isfinite(mean).all():
            raise InputError("the data's covariance is singular under this model; give it a nugget above 0")
        return mean.reshape(len(blocks), -1, 2), covariance

    def nugget_variance(self, targets: Points) -> np.ndarray:
        """(n, 2): the part of a new measurement's variance that is not the ocean's."""
        nugget = np.array(per_variable(self.model._spec["nugget"]))
        return np.einsum("nii->ni", self.model._colocated(targets)) * nugget


def _runs(targets: Points, data: Points, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs of target levels that each span about as few levels of the nearest profile: each one's profile and rows."""
    profile = targets.each_row(np.arange(len(targets.starts)))
    band = np.zeros(len(targets), int)
    if nearest.shape[1]:
        level = data.nearest_level(nearest[profile, 0], targets.pressure)
        band = (level - level[targets.starts][profile]) // (3 * RUN_LEVELS)
    banded = replace(targets, profile=np.cumsum(changes(profile, band)))
    rows = cut_profiles(banded, np.arange(len(banded.starts)), RUN_LEVELS)[1]
    return profile[rows[:, 0]], rows[:, (rows >= 0).any(0)]


def _plans(
    kriger: Kriger, targets: Points, conditioning: str, count: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Conditioning rows and target rows of blocks that cover the targets."""
    if conditioning == "exact":
        everything = kriger.whole(np.arange(len(kriger.data.starts)))
        step = max(256, everything.size // 2)
        yield from ((everything, np.arange(k, min(k + step, len(targets)))[None]) for k in range(0, len(targets), step))
        return
    nearest = kriger.nearest(targets.heads, count)
    if conditioning == "profiles":
        for profiles, start, size in zip(nearest, targets.starts, targets.counts):
            yield kriger.whole(profiles), np.arange(start, start + size)[None]
        return
    profile, rows = _runs(targets, kriger.data, nearest)
    yield kriger.windows(nearest[profile], span(targets, rows)), rows


def krige(
    model: Model,
    data: Points,
    targets: Points,
    conditioning: str = "windows",
    profiles: int | None = None,
    backend: str = "auto",
    private: Points | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of a new measurement, each (n, 2), in the targets' order."""
    require_choice("conditioning", conditioning, CONDITIONINGS)
    if profiles is not None and not 1 <= profiles <= 500:
        raise InputError(f"profiles is {profiles}; use a number from 1 to 500")
    mean, sd = np.empty((len(targets), 2)), np.empty((len(targets), 2))
    for own, rows in paired(model, data, targets):
        kriger, wanted = Kriger(model, own, backend, private), aligned(targets[rows], data)
        order = wanted.order()
        starts = wanted[order].starts  # Batches end between profiles, unless one is longer than a batch.
        cuts = np.union1d(starts[changes(starts // BATCH_TARGETS)], np.arange(0, len(order), 8 * BATCH_TARGETS))
        for part in np.split(order, cuts[1:]):
            batch = wanted[part]
            for given, index in _plans(kriger, batch, conditioning, profiles):
                block_mean, covariance = kriger.condition(batch, given, index)
                variance, out = (
                    np.einsum("bii->bi", covariance).reshape(block_mean.shape),
                    rows[part[index[index >= 0]]],
                )
                mean[out], sd[out] = block_mean[index >= 0], np.sqrt(np.maximum(variance[index >= 0], 0))
    return mean, sd
