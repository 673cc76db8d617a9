"""Vecchia blocks: which points are conditioned on which. Points arrive sorted by profile and pressure."""

from dataclasses import dataclass

import numpy as np

from gpuargo import sphere
from gpuargo.backends.interface import Blocks
from gpuargo.errors import InputError
from gpuargo.likelihood.neighbours import earlier_neighbours
from gpuargo.models.nearest import profile_coordinates
from gpuargo.points import Points, expand
from gpuargo.variables import MAX_PRESSURE

CONDITIONINGS = ("segments", "pointwise", "exact")
MAX_EXACT_POINTS = 10_000
SHORT_PROFILE = 4  # Below this many levels a segment has little to condition on, and `pointwise` takes over.
ORDER_SEED = 0


@dataclass(frozen=True)
class Stencil:
    """The shape of a `segments` block."""

    levels: int  # consecutive targets of one profile
    above: tuple[int, ...]  # how many levels above the first target each conditioning level lies
    profiles: int  # nearest earlier profiles
    samples: int  # levels from each of them, beside the targets
    edge: tuple[int, ...] = ()  # and how many levels beyond each end of those the further ones lie

    @property
    def size(self) -> int:
        return self.levels + len(self.above) + self.profiles * (self.samples + 2 * len(self.edge))


# About 25 points each, which the fused CUDA kernel holds. Gaps double with distance, to span a profile cheaply.
SEGMENTS = Stencil(8, (1, 2, 3, 4, 6, 10, 18, 34), 3, 3)
SPACE_TIME_SEGMENTS = Stencil(6, (1, 2, 3, 4, 6, 10), 6, 2)


def replicates(points: Points, space_time: bool) -> np.ndarray:
    """For each profile, a label of the independent replicate that it belongs to."""
    return np.zeros(len(points.starts), int) if space_time else points.heads.year


def _ordered_neighbours(coordinates: np.ndarray, group: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A seeded random order of the rows, and each row's nearest earlier rows of its own group."""
    orders = []
    neighbours = np.full((len(group), count), -1)
    for label in np.unique(group):
        rows = np.random.default_rng(ORDER_SEED).permutation(np.flatnonzero(group == label))
        near = earlier_neighbours(coordinates[rows], count)
        neighbours[rows] = np.where(near >= 0, rows[near], -1)
        orders.append(rows)
    return np.concatenate(orders), neighbours


def cut_profiles(points: Points, order: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Runs of `levels` consecutive rows of the profiles in `order`: each run's profile, and its padded rows."""
    runs = -(-points.counts[order] // levels)
    profile = np.repeat(order, runs)
    run_in_profile = expand(np.zeros_like(runs), runs)
    rows = (points.starts[profile] + levels * run_in_profile)[:, None] + np.arange(levels)
    return profile, np.where(rows < (points.starts + points.counts)[profile, None], rows, -1)


def sample_levels(points: Points, profiles: np.ndarray, pressures: np.ndarray) -> np.ndarray:
    """Distinct rows of each of `profiles` (blocks, k), near the rising `pressures` (blocks, s): (blocks, k * s)."""
    safe = np.maximum(profiles, 0)[:, :, None]
    step = np.arange(pressures.shape[1])
    first = points.starts[safe]
    # Rows less their step must not fall, which makes the rows rise; then they are pushed back inside the profile.
    rows = np.maximum.accumulate(points.nearest_level(safe, pressures[:, None, :]) - step, axis=2)
    rows = np.minimum(rows, first + points.counts[safe] - len(step)) + step
    return np.where((rows >= first) & (profiles[:, :, None] >= 0), rows, -1).reshape(len(profiles), -1)


def window(
    points: Points, profiles: np.ndarray, targets: np.ndarray, samples: int, edge: tuple[int, ...]
) -> np.ndarray:
    """Rows of `profiles` (blocks, k): `samples` across the pressures `targets` (blocks, 2), and `edge` beyond."""
    pressures = targets[:, :1] + (targets[:, 1:] - targets[:, :1]) * np.linspace(0, 1, samples)
    rows = sample_levels(points, profiles, pressures)
    if not edge:
        return rows
    inner = rows.reshape(*profiles.shape, -1)
    first = points.starts[profiles][..., None]
    outer = np.concatenate([inner[..., :1] - edge, inner[..., -1:] + edge], -1)
    inside = (outer >= first) & (outer < first + points.counts[profiles][..., None]) & (profiles >= 0)[..., None]
    return np.hstack([rows, np.where(inside, outer, -1).reshape(len(rows), -1)])


def span(points: Points, runs: np.ndarray) -> np.ndarray:
    """The top and bottom pressure of each run of `cut_profiles`."""
    return points.pressure[np.column_stack([runs[:, 0], runs.max(1)])]


def segments(points: Points, space_time: bool, stencil: Stencil) -> Blocks:
    coordinates = profile_coordinates(points.heads, space_time)
    order, nearest = _ordered_neighbours(coordinates, replicates(points, space_time), stencil.profiles)
    profile, targets = cut_profiles(points, order, stencil.levels)
    above = targets[:, :1] - np.array(stencil.above[::-1])
    above = np.where(above >= points.starts[profile, None], above, -1)
    beside = window(points, nearest[profile], span(points, targets), stencil.samples, stencil.edge)
    return Blocks.of(np.hstack([beside, above]), targets)


def pointwise(points: Points, space_time: bool, neighbours: int) -> Blocks:
    position = points.each_row(profile_coordinates(points.heads, space_time) / sphere.EARTH_KM)
    coordinates = np.column_stack([position, points.pressure / MAX_PRESSURE])
    count = max(1, min(neighbours, len(points) - 1))
    order, nearest = _ordered_neighbours(coordinates, points.each_row(replicates(points, space_time)), count)
    # With every block's points in the order of the whole, a pair stands the same way round in each block that has it.
    ranks = np.sort(np.append(np.argsort(order), -1)[nearest[order]], axis=1)
    return Blocks.of(np.append(order, -1)[ranks], order[:, None], coordinates[order])


def require_small(count: int, conditioning: str) -> None:
    if count > MAX_EXACT_POINTS:
        remedy = "use fewer profiles, or the default" if conditioning == "profiles" else "use the default"
        raise InputError(
            f'conditioning="{conditioning}" takes at most {MAX_EXACT_POINTS:,} points at once, not {count:,}; {remedy}'
        )


def build(
    points: Points, conditioning: str, neighbours: int, space_time: bool, stencil: Stencil | None = None
) -> list[Blocks]:
    """Blocks whose targets are every point once, each conditioned on targets of earlier blocks alone."""
    if conditioning == "exact":
        group = points.each_row(replicates(points, space_time))
        members = [np.flatnonzero(group == label)[None] for label in np.unique(group)]
        require_small(max(rows.size for rows in members), conditioning)
        return [Blocks.of(rows[:, :0], rows) for rows in members]
    if conditioning == "pointwise" or np.median(points.counts) < SHORT_PROFILE:
        return [pointwise(points, space_time, neighbours)]
    return [segments(points, space_time, stencil or (SPACE_TIME_SEGMENTS if space_time else SEGMENTS))]
