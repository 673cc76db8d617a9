"""What both ways of solving some tiles have in common: `exact` and `shared`.

A solution is of the tiles' data. Its weights are those of one batch of targets, whose correlations with the data are
`cross` (fields, tiles, targets, given) and whose variances are `prior` (fields, tiles, targets).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from gpuargo.analysis.tiling.problem import TileGroup, TileProblem
from gpuargo.backends.engine import Array, Engine


class OnEngine:
    """Those arrays of a problem that all its tiles draw on."""

    def __init__(self, engine: Engine, problem: TileProblem) -> None:
        self.engine = engine
        self.problem = problem
        self.sites = engine.put(problem.sites)
        self.variances = engine.put(problem.systems.variances)
        self.departures = engine.put(problem.systems.departures)
        self.centred = engine.put(problem.systems.centred)
        self.singular = engine.xp.zeros((), bool)
        most_targets = max(len(tile.rows) for tile in problem.tiles)
        self.portions = engine.portions(
            len(problem.systems.variances), len(problem.sites), len(problem.tiles[0].given), most_targets
        )


class Weights(Protocol):
    """The kriging weights W of each system and tile, which are seldom formed.

    Those `of_anomalies` leave the climatology's fields out of the targets.
    """

    def values(self) -> Array:
        """(systems, tiles, targets): W times the data, with the offsets."""

    def error_variances(self) -> Array:
        """(systems, tiles, targets)."""

    def shares(self) -> Array:
        """(fields, tiles, targets): the variance of each field's part of the error, in the typical system."""

    def applied(self, prepared: Array, of_anomalies: bool) -> Array:
        """(systems, tiles, targets, rows) in single precision: W times rows of data that the solution has prepared."""

    def summed(self, factors: Array, systems: np.ndarray, of_anomalies: bool) -> Array:
        """(sums, tiles, rows, given): the weights of sums, whose `factors` are (sums, tiles, rows, targets).

        `systems` holds each one's place among those that the solution uses.
        """


class SolvedTiles(ABC):
    def __init__(self, arrays: OnEngine, group: TileGroup, n_fields: int) -> None:
        """It has the correlations among the data for the first `n_fields`."""
        engine = self.engine = arrays.engine
        xp = engine.xp
        self.problem = arrays.problem
        self.group = group
        self.used = engine.put(group.used)
        self.given = engine.put(np.array([tile.given for tile in group.tiles]))
        self.variances = arrays.variances[self.used]
        self.sites = xp.take(arrays.sites, self.given, 1)
        self.among = correlations_among(engine, self.sites[:n_fields], self.problem.jitter)
        departures, centred = (xp.take(of[self.used], self.given, 1) for of in (arrays.departures, arrays.centred))
        self.offsets = xp.where(centred, departures, 0.0).sum(-1) / xp.maximum(centred.sum(-1), 1)
        self.values = departures - self.offsets[..., None]  # (systems, tiles, given)
        self.with_errors = self.problem.systems.with_errors[group.used]
        step = arrays.portions.systems
        self.parts = [slice(first, first + step) for first in range(0, len(self.used), step)]

    @property
    @abstractmethod
    def coefficients(self) -> Array:
        """(fields, tiles, given, systems): by which each field's correlations give the kriged values."""

    @abstractmethod
    def prepared(self, data: Array) -> Array:
        """`data` (systems, tiles, rows, given), for `Weights.applied`."""

    @abstractmethod
    def weights(self, cross: Array, prior: Array) -> Weights: ...

    def kriged(self, cross: Array) -> Array:
        """(systems, tiles, targets): the offsets, and the part of the values that is in the fields of `cross`."""
        return (cross @ self.coefficients[: len(cross)]).sum(0).transpose(2, 0, 1) + self.offsets[..., None]

    def mean_of_wide_anomalies(self) -> Array:
        """(systems, tiles): the mean of the trend and the swing over the data.

        The climatology includes that, so that anomalies average to nothing there.
        """
        wide = self.problem.wide_anomalies
        return (self.among[wide].mean(2, keepdims=True) @ self.coefficients[wide]).sum(0)[:, 0].T


def run_or_rows(engine: Engine, rows: np.ndarray) -> Array | slice:
    """An index for some rising rows. Where they are consecutive, it copies nothing."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] == len(rows) - 1 else engine.put(rows)


def by_tile(work: Callable[[Array], Array], rows: Array) -> Array:
    """`rows` (systems, tiles, rows, columns) go through `work` as one matrix for each tile."""
    swapped = rows.swapaxes(0, 1)
    done = work(swapped.reshape(len(swapped), -1, rows.shape[-1]))
    return done.reshape(*swapped.shape[:3], -1).swapaxes(0, 1)


def correlations_among(engine: Engine, sites: Array, jitter: float) -> Array:
    """(..., n, n), of `sites` (..., n, 5)."""
    *leading, n, _ = sites.shape
    among = engine.xp.empty((*leading, n, n))
    flat = engine.xp.ascontiguousarray(sites).reshape(-1, n, 5)
    engine.correlations(flat[:, :, None], flat, among.reshape(-1, n, n))
    among.reshape(len(flat), -1)[:, :: n + 1] *= 1 + jitter
    return among
