"""The kriging of tiles, written once for NumPy and CuPy. A tile's levels, cells and dates share their correlations.

A system is one level, variable and basin. Its covariance is its own mixture of the same fields.
Several tiles are solved side by side, so arrays run along (systems or fields, tiles, targets, given).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gpuargo.analysis.covariance.field_set import prior_variance
from gpuargo.analysis.tiling.tiles import Tile
from gpuargo.backends.engine import Array, Engine, solved
from gpuargo.errors import InputError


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
    n_climatology: int  # These two are as in `FieldSet`.
    wide_anomalies: slice


class TargetBatch(NamedTuple):
    rows: Array  # (tiles, targets). Tiles that have fewer are filled up with a spare row, after the last.
    weights: Array  # (tiles, targets): the tile's share in each


class Follower(Protocol):
    """A further use of the kriging weights, which are `mixed` times the inverse of the data's covariance."""

    of_anomalies: bool  # Whether `mixed` leaves out the climatology's fields.

    def begin(self, tiles: "FactoredTiles") -> None: ...

    def add(self, batch: TargetBatch, systems: slice, mixed: Array) -> None:
        """`mixed` holds the covariances of the targets with the data, for some of the tiles' systems."""

    def end(self) -> None: ...

    def result(self) -> np.ndarray: ...


def with_spare_row(array: np.ndarray) -> np.ndarray:
    return np.concatenate([array, array[-1:]])


def add_to_targets(total: Array, batch: TargetBatch, columns: Array | slice, part: Array) -> None:
    """`total` is (targets, columns, ...), and `part` is (columns, tiles, targets, ...). Tiles may share targets."""
    for k in range(len(batch.rows)):
        rows = batch.rows[k] if isinstance(columns, slice) else batch.rows[k][:, None]
        weights = batch.weights[k].astype(total.dtype).reshape(-1, *[1] * (total.ndim - 1))
        total[rows, columns] += weights * part[:, k].swapaxes(0, 1)


class FactoredTiles:
    """Some tiles, with those systems that their targets take."""

    def __init__(self, solver: "TileSolver", tiles: list[Tile]) -> None:
        engine = self._engine = solver.engine
        xp = engine.xp
        problem = self._problem = solver.problem
        taken = problem.systems.taken[np.concatenate([tile.rows for tile in tiles])]
        self.used = engine.put(np.union1d(taken, problem.systems.typical))
        self.given = engine.put(np.array([tile.given for tile in tiles]))
        self.variances = solver.variances[self.used]
        self.sites = xp.take(solver.sites, self.given, 1)
        n = self.given.shape[1]
        self.among = xp.empty((len(self.sites), len(tiles), n, n))
        for k in range(len(self.sites)):
            engine.correlations(self.sites[k][:, :, None], self.sites[k], self.among[k])
        self.among.reshape(len(self.sites), len(tiles), -1)[..., :: n + 1] *= 1 + problem.jitter

        departures, centred = (xp.take(of[self.used], self.given, 1) for of in (solver.departures, solver.centred))
        self.offsets = xp.where(centred, departures, 0.0).sum(-1) / xp.maximum(centred.sum(-1), 1)
        self.values = departures - self.offsets[..., None]
        self.factors = xp.empty((len(self.used), len(tiles), n, n))
        self.alpha = xp.empty(self.values.shape)
        step = solver.portions.systems
        self.parts = [slice(first, first + step) for first in range(0, len(self.used), step)]
        for part in self.parts:
            engine.mix(self.variances[part], self.among, self.values[part], True, self.factors[part])
            solver.singular |= engine.factor(self.factors[part]).any()
            self.alpha[part] = self.solved(self.values[part][:, :, None], part)[:, :, 0]

    def solved(self, right: Array, systems: slice = slice(None)) -> Array:
        """Σ⁻¹ times the rows of `right` (systems, tiles, rows, given), without the profiles that take no part."""
        xp = self._engine.xp
        return solved(
            self._engine, self.factors[systems], xp.where(xp.isnan(self.values[systems])[:, :, None], 0, right)
        )

    def mixed(self, cross: Array, systems: slice, first_field: int = 0) -> Array:
        mixed = self._engine.xp.empty((len(self.variances[systems]), *cross.shape[1:]))
        self._engine.mix(self.variances[systems, first_field:], cross[first_field:], self.values[systems], False, mixed)
        return mixed

    def by_field(self, cross: Array, first_field: int = 0) -> Array:
        """(fields, systems, tiles, targets): each one's part of the kriged values."""
        products = (cross @ self.alpha.transpose(1, 2, 0)).transpose(0, 3, 1, 2)
        return products * self.variances.T[first_field : first_field + len(cross), :, None, None]

    def mean_level(self) -> Array:
        """(systems, tiles): the offsets, and the mean of the trend and the swing over the data.

        The climatology includes that, so that anomalies average to nothing there.
        """
        wide = self._problem.wide_anomalies
        return self.offsets + self.by_field(self.among[wide].mean(2, keepdims=True), wide.start).sum(0)[..., 0]

    def shares(self, cross: Array, prior: Array) -> Array:
        """(fields, tiles, targets): the variance of each field's part of the error, in the typical system."""
        last = slice(-1, None)
        weights = self.solved(self.mixed(cross, last), last)
        shares = ((weights @ self.among) * weights).sum(-1)
        shares[: len(prior)] += prior - 2 * (cross * weights).sum(-1)
        return self._engine.xp.maximum(shares, 0)


class TileSolver:
    """A problem on an engine. Its arrays of targets have a spare row."""

    def __init__(self, engine: Engine, problem: TileProblem) -> None:
        self.engine = engine
        self.problem = problem
        put = engine.put
        self.sites = put(problem.sites)
        self.variances = put(problem.systems.variances)
        self.departures = put(problem.systems.departures)
        self.centred = put(problem.systems.centred)
        self.slot = put(problem.systems.slot)
        self.system = put(with_spare_row(problem.systems.taken))
        self.singular = engine.xp.zeros((), bool)
        self._target_sites = [put(with_spare_row(sites)) for sites in problem.target_sites]
        self._prior = engine.xp.stack([prior_variance(engine, sites) for sites in self._target_sites])
        most_targets = max(len(tile.rows) for tile in problem.tiles)
        self.portions = engine.portions(
            len(problem.systems.variances), len(problem.sites), len(problem.tiles[0].given), most_targets
        )

    def _groups(self) -> list[list[Tile]]:
        """Tiles that are solved side by side have about as many targets."""
        by_size = sorted(self.problem.tiles, key=lambda tile: -len(tile.rows))
        return [by_size[first : first + self.portions.tiles] for first in range(0, len(by_size), self.portions.tiles)]

    def _batches(self, tiles: list[Tile]) -> Iterator[TargetBatch]:
        most = max(len(tile.rows) for tile in tiles)
        rows = np.full((len(tiles), most), len(self.problem.systems.taken))
        weights = np.zeros(rows.shape)
        for k, tile in enumerate(tiles):
            rows[k, : len(tile.rows)] = tile.rows
            weights[k, : len(tile.rows)] = tile.weights
        for part in np.array_split(np.arange(most), -(-most // self.portions.targets)):
            yield TargetBatch(self.engine.put(rows[:, part]), self.engine.put(weights[:, part]))

    def _cross(self, tiles: FactoredTiles, batch: TargetBatch) -> Array:
        cross = self.engine.xp.empty((len(self._target_sites), *batch.rows.shape, tiles.given.shape[1]))
        for k, sites in enumerate(self._target_sites):
            self.engine.correlations(sites[batch.rows], tiles.sites[k], cross[k])
        return cross

    def _explained(
        self, tiles: FactoredTiles, batch: TargetBatch, cross: Array, followers: Sequence[Follower]
    ) -> Array:
        """(systems, tiles, targets): how much of each target's variance the data explain."""
        explained = self.engine.xp.empty((len(tiles.used), *batch.rows.shape))
        for systems in tiles.parts:
            mixed = tiles.mixed(cross, systems)
            for follower in followers:
                own = tiles.mixed(cross, systems, self.problem.n_climatology) if follower.of_anomalies else mixed
                follower.add(batch, systems, own)
            self.engine.solve(tiles.factors[systems], mixed)
            explained[systems] = self.engine.sum_squares(mixed)
        return explained

    def taken(self, by_system: Array) -> Array:
        """(targets, systems, ...) as (targets, slots, ...), without the spare row."""
        return by_system[self.engine.xp.arange(len(self.system) - 1)[:, None], self.system[:-1]]

    def check(self) -> None:
        if self.engine.get(self.singular):
            raise InputError("the data's covariance is singular under this model; give it a larger nugget")

    def values(self) -> np.ndarray:
        """(targets, slots), at a fraction of the cost of their errors."""
        totals = self.engine.xp.zeros((len(self.system), len(self.slot)))
        for group in self._groups():
            tiles = FactoredTiles(self, group)
            for batch in self._batches(group):
                values = tiles.by_field(self._cross(tiles, batch)).sum(0) + tiles.offsets[..., None]
                add_to_targets(totals, batch, tiles.used, values)
            del tiles
        self.check()
        return self.engine.get(self.taken(totals))

    def krige(self, climatology: bool, shares: bool, followers: Sequence[Follower]) -> tuple[np.ndarray, np.ndarray]:
        """Value, sd and perhaps climatology, (targets, slots, 2 or 3); and the shares, (targets, fields)."""
        xp = self.engine.xp
        n_systems, n_fields = self.problem.systems.variances.shape
        totals = xp.zeros((len(self.system), n_systems, 3 if climatology else 2))
        by_field = xp.zeros((len(self.system), n_fields))
        for group in self._groups():
            tiles = FactoredTiles(self, group)
            mean_level = tiles.mean_level() if climatology else None
            for follower in followers:
                follower.begin(tiles)
            for batch in self._batches(group):
                cross = self._cross(tiles, batch)
                prior = xp.take(self._prior, batch.rows, 1)
                parts = tiles.by_field(cross)
                variance = xp.tensordot(tiles.variances[:, : len(prior)], prior, 1)
                variance -= self._explained(tiles, batch, cross, followers)
                results = [parts.sum(0) + tiles.offsets[..., None], xp.sqrt(xp.maximum(variance, 0))]
                if mean_level is not None:
                    results.append(parts[: self.problem.n_climatology].sum(0) + mean_level[..., None])
                add_to_targets(totals, batch, tiles.used, xp.stack(results, -1))
                if shares:
                    add_to_targets(by_field, batch, slice(None), tiles.shares(cross, prior))
            for follower in followers:
                follower.end()
            del tiles  # The next ones need its memory.
        self.check()
        return self.engine.get(self.taken(totals)), self.engine.get(by_field[:-1])
