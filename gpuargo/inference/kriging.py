"""Kriging by batched blocks: each run of target levels, given a pressure window of each nearby profile."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo.backends import choice
from gpuargo.backends.interface import Blocks
from gpuargo.errors import InputError, log, require_choice
from gpuargo.likelihood.blocks import cut_profiles, require_small, span, window
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import profile_coordinates
from gpuargo.points import Points, as_pairs, changes, expand

CONDITIONINGS = ("windows", "profiles", "exact")
MOST_PROFILES = 500
BATCH_TARGETS = 4096  # bounds the working memory


def without_values(targets: Points) -> Points:
    return targets.with_values(np.full((len(targets), 2), np.nan))


def years_without_data(model: CovarianceModel, data: Points, targets: Points) -> set[int]:
    """The targets' years about which the data say nothing, since the model takes years as independent."""
    if model.family.space_time or data.time is None or targets.time is None:
        return set()
    return set(np.setdiff1d(targets.year, data.year).tolist())


def warn_of_years(model_name: str, years: Iterable[int]) -> None:
    listed = ", ".join(map(str, sorted(years)))
    if listed:
        log.warning(
            "%s takes years as independent, and has no data for targets in %s; it predicts zero there",
            model_name,
            listed,
        )


def paired(model: CovarianceModel, data: Points, targets: Points) -> Iterator[tuple[Points, np.ndarray]]:
    """The sorted data that bear on each group of targets, and those targets' rows."""
    data = data.sorted()
    everything = np.arange(len(targets))
    if data.time is None:
        yield data, everything
    elif model.family.space_time:
        if targets.time is None:
            raise InputError(f"the data have times and {model.family.name} uses them, so give the targets a time too")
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


class Kriger:
    """A model and sorted data, ready to give the distribution of blocks of targets."""

    def __init__(self, model: CovarianceModel, data: Points, backend: str, private: Points | None = None) -> None:
        """`private` holds sorted profiles that each inform the targets at their own place, and no others."""
        self.model = model
        self.data = data if private is None else Points.join([data, private])
        self._private = private
        self._shared = len(data.starts)
        self._make_backend = choice.constructor(choice.resolve(backend))
        if self._shared:
            self._index = model.family.nearest(model.spec, data.heads)
        if len(self.data):
            self._basis = model.basis(self.data)
        self._values = model.values(self.data)

    def nearest(self, heads: Points, count: int | None = None) -> np.ndarray:
        """(heads, profiles): for each target profile, its nearest profiles of the data."""
        count = min(count or self.model.family.nearest_profiles, self._shared)
        profiles = self._index.closest(heads, count) if count else np.zeros((len(heads), 0), int)
        if self._private is not None:
            private = KDTree(profile_coordinates(self._private.heads, True)).query(profile_coordinates(heads, True))[1]
            profiles = np.column_stack([self._shared + private, profiles])
        return profiles

    def windows(self, profiles: np.ndarray, pressures: np.ndarray) -> np.ndarray:
        """Rows of `profiles` (blocks, k) across `pressures` (blocks, 2), and ever more thinly beyond."""
        wide = 1 if self.model.family.space_time else profiles.shape[1]
        shape = self.model.family.windows
        parts = (
            (profiles[:, :wide], shape.run_levels, shape.edge),
            (profiles[:, wide:], shape.narrow_samples, shape.narrow_edge),
        )
        rows = [window(self.data, group, pressures, samples, edge) for group, samples, edge in parts if group.size]
        return -np.sort(-np.hstack([profiles[:, :0], *rows]), axis=1)  # Padding gathers at the end, where it can go.

    def whole(self, profiles: np.ndarray, conditioning: str) -> np.ndarray:
        rows = expand(self.data.starts[profiles], self.data.counts[profiles])
        require_small(len(rows), conditioning)
        return rows[None]

    def condition(self, targets: Points, given: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (blocks, t, variables) and covariance of new measurements at rows `wanted` (blocks, t) of `targets`.

        Each block is given the rows `given` of the data.
        """
        n_variables = len(self.model.variables)
        used = np.unique(given[given >= 0])
        basis = self.model.basis(targets)
        if len(used):
            basis = np.vstack([basis, self._basis[used]])
        values = np.vstack([np.zeros((len(targets), n_variables)), self._values[used]])
        renumbered = np.where(given >= 0, len(targets) + np.searchsorted(used, given), -1)[:, (given >= 0).any(0)]
        blocks = Blocks(np.hstack([renumbered, wanted]).astype(np.int32), renumbered.shape[1])
        mean, covariance = self._make_backend(basis, values, blocks).condition(self.model.plan)
        if not np.isfinite(mean).all():
            raise InputError("the data's covariance is singular under this model; give it a nugget above 0")
        factors = self.model.error_factors(targets)[wanted].reshape(len(blocks), -1)
        return mean.reshape(len(blocks), -1, n_variables), covariance * factors[:, :, None] * factors[:, None]

    def nugget_variance(self, targets: Points) -> np.ndarray:
        """(points, variables): the part of a new measurement's variance that is not the ocean's."""
        variance = np.einsum("nii->ni", self.model.colocated(targets))
        return variance * self.model.plan.nugget * self.model.error_factors(targets) ** 2


def _runs(targets: Points, data: Points, nearest: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Runs of target levels that each span about as few levels of the nearest profile: each one's profile and rows."""
    profile = targets.profile_of_row
    band = np.zeros(len(targets), int)
    if nearest.shape[1]:
        level = data.nearest_level(nearest[profile, 0], targets.pressure)
        band = (level - level[targets.starts][profile]) // (3 * levels)
    banded = replace(targets, profile=np.cumsum(changes(profile, band)))
    _, rows = cut_profiles(banded, np.arange(len(banded.starts)), levels)
    return profile[rows[:, 0]], rows[:, (rows >= 0).any(0)]


def _blocks(
    kriger: Kriger, targets: Points, conditioning: str, count: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Conditioning rows and target rows of blocks that cover the targets."""
    if conditioning == "exact":
        everything = kriger.whole(np.arange(len(kriger.data.starts)), conditioning)
        step = max(256, everything.size // 2)  # Each block factors the data anew, so it should hold many targets.
        for first in range(0, len(targets), step):
            yield everything, np.arange(first, min(first + step, len(targets)))[None]
        return
    nearest = kriger.nearest(targets.heads, count)
    if conditioning == "profiles":
        for profiles, start, size in zip(nearest, targets.starts, targets.counts):
            yield kriger.whole(profiles, conditioning), np.arange(start, start + size)[None]
        return
    profile, rows = _runs(targets, kriger.data, nearest, kriger.model.family.windows.run_levels)
    yield kriger.windows(nearest[profile], span(targets, rows)), rows


def _batches(targets: Points) -> list[np.ndarray]:
    """Rows in sorted order. A batch ends between profiles, unless one is far longer than a batch."""
    order = targets.order()
    starts = targets[order].starts
    cuts = np.union1d(starts[changes(starts // BATCH_TARGETS)], np.arange(0, len(order), 8 * BATCH_TARGETS))
    return np.split(order, cuts[1:])


def check_options(conditioning: str, profiles: int | None) -> None:
    require_choice("conditioning", conditioning, CONDITIONINGS)
    if profiles is not None and not 1 <= profiles <= MOST_PROFILES:
        raise InputError(f"profiles is {profiles}; use a number from 1 to {MOST_PROFILES}")


def krige(
    model: CovarianceModel,
    data: Points,
    targets: Points,
    conditioning: str = "windows",
    profiles: int | None = None,
    backend: str = "auto",
    private: Points | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of a new measurement, each (points, 2), in the targets' order."""
    check_options(conditioning, profiles)
    mean = np.empty((len(targets), len(model.variables)))
    variance = np.empty_like(mean)
    for relevant, rows in paired(model, data, targets):
        kriger = Kriger(model, relevant, backend, private)
        wanted = aligned(targets[rows], data)
        for part in _batches(wanted):
            batch = wanted[part]
            for given, index in _blocks(kriger, batch, conditioning, profiles):
                block_mean, covariance = kriger.condition(batch, given, index)
                real = index >= 0
                out = rows[part[index[real]]]
                mean[out] = block_mean[real]
                variance[out] = np.einsum("bii->bi", covariance).reshape(block_mean.shape)[real]
    mean += model.reference(targets.pressure)
    return as_pairs(mean, model.variables), as_pairs(np.sqrt(np.maximum(variance, 0)), model.variables)
