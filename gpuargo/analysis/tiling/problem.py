"""What tiles are asked to krige. A tile's levels, cells and dates share their correlations.

A system is one level, variable and basin. Its covariance is its own mixture of the same fields.
Several tiles are solved side by side, so arrays run along (systems or fields, tiles, targets, given).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuargo.analysis.tiling.anchors import Blends
from gpuargo.analysis.tiling.tiles import Tile
from gpuargo.backends.engine import Array


@dataclass(frozen=True)
class Systems:
    """Those that some targets need, and then one typical system that stands for all levels.

    A slot is one of a target's levels and variables. Where its basin has no data it takes the typical system, so that
    batches keep their shape, and `known` says that its result means nothing.
    """

    variances: np.ndarray  # (systems, fields)
    departures: np.ndarray  # (systems, profiles), NaN where a profile takes no part
    centred: np.ndarray  # (systems, profiles): those whose mean in a tile is taken out first
    slot: np.ndarray  # (systems,): of each
    taken: np.ndarray  # (targets, slots): the system that each takes
    known: np.ndarray  # (targets, slots): whether its basin has data
    with_errors: np.ndarray  # (systems,): whether its errors are wanted. The others' may be anything.
    blends: Blends | None = None  # Without them, each system has a factorisation of its own.

    @property
    def typical(self) -> int:
        return len(self.variances) - 1


@dataclass(frozen=True)
class TileProblem:
    """On the host."""

    tiles: list[Tile]  # with equal numbers of profiles
    profiles: np.ndarray  # the region's rows of those that the tiles number
    sites: np.ndarray  # (fields, profiles, 5)
    target_sites: list[np.ndarray]  # (targets, moments, 5), for the first fields
    systems: Systems
    jitter: float  # a share of each field's variance
    n_climatology: int  # These four are as in `FieldSet`.
    n_ocean: int
    wide_anomalies: slice
    of_suspects: slice


class TileGroup(NamedTuple):
    """Tiles that are solved side by side, for the same systems."""

    tiles: list[Tile]
    used: np.ndarray  # the rising numbers of those systems
    blends: Blends | None  # of those


class TargetBatch(NamedTuple):
    rows: Array  # (tiles, targets). Tiles that have fewer are filled up with a spare row, after the last.
    weights: Array  # (tiles, targets): the tile's share in each


def with_spare_row(array: np.ndarray) -> np.ndarray:
    return np.concatenate([array, array[-1:]])


def add_to_targets(total: Array, batch: TargetBatch, columns: Array | slice, part: Array) -> None:
    """`total` is (targets, columns, ...), and `part` is (columns, tiles, targets, ...). Tiles may share targets."""
    for k in range(len(batch.rows)):
        weights = batch.weights[k].astype(total.dtype).reshape(-1, *[1] * (part.ndim - 3))
        own = total[batch.rows[k]]
        own[:, columns] += (weights * part[:, k]).swapaxes(0, 1)
        total[batch.rows[k]] = own
