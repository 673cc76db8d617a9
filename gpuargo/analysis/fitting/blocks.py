"""The likelihood of the analysis: small exact blocks of single levels and of whole columns.

Prediction goes a level at a time, so most blocks are the profiles of one patch on one level. Patches differ from
level to level in how they weigh space against time, so that every field's ranges are seen.
"""

from dataclasses import replace

import numpy as np

from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.tiling import tiles
from gpuargo.backends.interface import Blocks
from gpuargo.backends.workload import Workload
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.coordinates import profile_columns
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.plan import Kind
from gpuargo.points import as_pairs, spread_over

PATCH_PROFILES = 64
PASSES = 15  # over the profiles, each on another level if there are so many
FEWEST_PASSES = 3
# How far away a day makes a profile in each pass. Without a speed, the patch is scattered over the whole region.
KM_PER_DAY = (3.0, 0.0, 0.3, None)
COLUMN_PROFILES = 5
COLUMN_LEVELS = 8
TYPICAL_GRADIENTS = 100
FITTED_PROFILES = 3000  # Some 200 parameters need no more.
REFITTED_SHARE = 0.25
FEWEST_REFITTED_PROFILES = 250


def patches(coordinates: np.ndarray, rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Compact groups of at most `size` of these rows."""
    count = -(-len(rows) // size)
    if not count:
        return []
    if count == 1:
        return [rows]
    order = rows[np.argsort(coordinates[rows, coordinates[rows].std(0).argmax()], kind="stable")]
    cut = len(rows) * (count // 2) // count
    return patches(coordinates, order[:cut], size) + patches(coordinates, order[cut:], size)


def _padded(blocks: list[np.ndarray]) -> Blocks:
    width = max(map(len, blocks))
    index = np.array([np.pad(block, (0, width - len(block)), constant_values=-1) for block in blocks])
    return Blocks.of(index[:, :0], index)


def sampled(blocks: list[np.ndarray], share: float) -> list[np.ndarray]:
    return [blocks[k] for k in spread_over(len(blocks), int(np.ceil(share * len(blocks))))] if share < 1 else blocks


def _blocks(table: LevelTable, centre: tuple[float, float], n_profiles: float) -> list[list[np.ndarray]]:
    """Of points that are numbered by profile and then by level: those on single levels, and then those of columns.

    A record of over `n_profiles` keeps a sample of them. They are still cut from all of it, to keep its closest pairs.
    """
    share = n_profiles / len(table.heads)
    columns = profile_columns(table.heads, centre)
    known = np.isfinite(table.values).any(2)
    filled = np.flatnonzero(known.any(0))
    number = np.arange(known.size).reshape(known.shape)
    random = np.random.default_rng(0)
    level_blocks = []
    for turn, k in enumerate(spread_over(len(filled), int(np.clip(len(filled), FEWEST_PASSES, PASSES)))):
        speed = KM_PER_DAY[turn % len(KM_PER_DAY)]
        angle = random.uniform(0, np.pi)  # so that the patches' edges fall elsewhere each time
        rotated = (columns["east"] + 1j * columns["north"]) * np.exp(1j * angle)
        coordinates = np.column_stack([rotated.real, rotated.imag, (speed or 0) * columns["days"]])
        if speed is None:
            coordinates = random.uniform(size=(len(known), 1))
        on_level = patches(coordinates, np.flatnonzero(known[:, filled[k]]), PATCH_PROFILES)
        level_blocks += [number[rows, filled[k]] for rows in sampled(on_level, share)]
    if len(filled) == 1:
        return [level_blocks]
    coordinates = np.column_stack([columns["east"], columns["north"], KM_PER_DAY[0] * columns["days"]])
    column_blocks = []
    for rows in sampled(patches(coordinates, np.arange(len(known)), COLUMN_PROFILES), share):
        levels = np.sort(random.permutation(filled)[:COLUMN_LEVELS])
        column_blocks.append(number[np.ix_(rows, levels)].ravel())
    return [level_blocks, column_blocks]


def refitted_profiles(table: LevelTable) -> float:
    """How many profiles' worth of blocks a second fit takes. It starts near its maximum, so it needs fewer."""
    if len(table.levels) < PASSES:  # Few levels give few blocks as it is.
        return FITTED_PROFILES
    return max(REFITTED_SHARE * min(len(table.heads), FITTED_PROFILES), FEWEST_REFITTED_PROFILES)


def likelihood_of(
    model: CovarianceModel, table: LevelTable, backend: str, n_profiles: float = FITTED_PROFILES
) -> tuple[BlockSum, list[Blocks]]:
    parts = _blocks(table, AnalysisParameters.of(model).centre, n_profiles)
    used = np.unique(np.concatenate([block for part in parts for block in part]))
    blocks = [_padded([np.searchsorted(used, block) for block in part]) for part in parts]
    rows, levels = np.divmod(used, len(table.levels))
    values = as_pairs(table.values[rows, levels] + model.reference(table.levels)[levels], model.variables)
    points = replace(table.heads[rows], pressure=table.levels[levels], values=values, profile=rows)
    return BlockSum(points, backend, lambda *_: blocks), blocks


def fit_workload(n_variables: int, n_profiles: int) -> Workload:
    count = PASSES * -(-min(n_profiles, FITTED_PROFILES) // PATCH_PROFILES)
    components = (Kind.SEPARABLE_LOWER,) * tiles.TYPICAL_FIELDS
    return Workload(n_variables, components, (PATCH_PROFILES, 0), count, TYPICAL_GRADIENTS, host_share=tiles.HOST_SHARE)
