"""The kriging of tiles, written once for NumPy and CuPy: groups of tiles are solved, and their targets added up."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from gpuargo.analysis.covariance.field_set import prior_variance
from gpuargo.analysis.tiling.exact import ExactTiles
from gpuargo.analysis.tiling.problem import TargetBatch, TileGroup, TileProblem, add_to_targets, with_spare_row
from gpuargo.analysis.tiling.shared import SharedTiles
from gpuargo.analysis.tiling.solution import OnEngine, SolvedTiles, Weights
from gpuargo.analysis.tiling.tiles import Tile
from gpuargo.backends.engine import Array, Engine
from gpuargo.errors import InputError

# A system that has under this share of a tile's profiles is cheaper to factor alone than to take out of an anchor.
THIN_SHARE = 0.5


class Follower(Protocol):
    """A further use of the kriging weights."""

    def begin(self, solution: SolvedTiles) -> None: ...

    def add(self, batch: TargetBatch, weights: Weights) -> None: ...

    def result(self) -> np.ndarray: ...


class TileSolver:
    """A problem on an engine. Its arrays of targets have a spare row."""

    def __init__(self, engine: Engine, problem: TileProblem) -> None:
        self.engine = engine
        self.problem = problem
        self._arrays = OnEngine(engine, problem)
        self.slot = engine.put(problem.systems.slot)
        self.system = engine.put(with_spare_row(problem.systems.taken))
        self._target_sites = [engine.put(with_spare_row(sites)) for sites in problem.target_sites]

    def _taken_by(self, tiles: list[Tile]) -> np.ndarray:
        """A mask of the systems that their targets take, with the typical one."""
        systems = self.problem.systems
        is_taken = np.arange(len(systems.variances)) == systems.typical
        is_taken[systems.taken[np.concatenate([tile.rows for tile in tiles])]] = True
        return is_taken

    def _side_by_side(self, tiles: list[Tile]) -> list[list[Tile]]:
        """They have about as many targets."""
        by_size = sorted(tiles, key=lambda tile: -len(tile.rows))
        step = self._arrays.portions.tiles
        return [by_size[first : first + step] for first in range(0, len(by_size), step)]

    def _narrowed(self, tiles: list[Tile], used: np.ndarray) -> list[Tile]:
        """Without the profiles that all these systems lack, so far as the tiles keep equal numbers."""
        given = np.array([tile.given for tile in tiles])
        is_lacked = np.isnan(self.problem.systems.departures[used][:, given]).all(0)
        kept = np.argsort(is_lacked, axis=1, kind="stable")[:, : max((~is_lacked).sum(1).max(), 1)]
        return [replace(tile, given=tile.given[rows]) for tile, rows in zip(tiles, kept)]

    def _gaps_last(self, tiles: list[Tile], used: np.ndarray) -> list[Tile]:
        """The later a profile comes, the less it costs to take out."""
        lacks = np.isnan(self.problem.systems.departures[used]).sum(0)
        return [replace(tile, given=tile.given[np.argsort(lacks[tile.given], kind="stable")]) for tile in tiles]

    def _groups(self) -> Iterator[TileGroup]:
        """How a tile's system is solved depends on that tile and system alone."""
        systems = self.problem.systems
        if systems.blends is None:
            for tiles in self._side_by_side(self.problem.tiles):
                yield TileGroup(tiles, np.flatnonzero(self._taken_by(tiles)), None)
            return
        is_present = np.isfinite(systems.departures)
        by_thin_systems = defaultdict(list)
        for tile in self.problem.tiles:
            by_thin_systems[tuple(is_present[:, tile.given].mean(1) < THIN_SHARE)].append(tile)
        for is_thin, alike in by_thin_systems.items():
            for tiles in self._side_by_side(alike):
                is_taken = self._taken_by(tiles)
                shared = np.flatnonzero(is_taken & ~np.array(is_thin))
                yield TileGroup(self._gaps_last(tiles, shared), shared, systems.blends[shared])
                if len(thin := np.flatnonzero(is_taken & is_thin)):
                    yield TileGroup(self._narrowed(tiles, thin), thin, None)

    def solution(self, group: TileGroup) -> SolvedTiles:
        return ExactTiles(self._arrays, group) if group.blends is None else SharedTiles(self._arrays, group)

    def _batches(self, tiles: list[Tile]) -> Iterator[TargetBatch]:
        most = max(len(tile.rows) for tile in tiles)
        rows = np.full((len(tiles), most), len(self.problem.systems.taken))
        weights = np.zeros(rows.shape)
        for k, tile in enumerate(tiles):
            rows[k, : len(tile.rows)] = tile.rows
            weights[k, : len(tile.rows)] = tile.weights
        for part in np.array_split(np.arange(most), -(-most // self._arrays.portions.targets)):
            yield TargetBatch(self.engine.put(rows[:, part]), self.engine.put(weights[:, part]))

    def _cross(self, solution: SolvedTiles, batch: TargetBatch) -> Array:
        cross = self.engine.xp.empty((len(self._target_sites), *batch.rows.shape, solution.given.shape[1]))
        for k, sites in enumerate(self._target_sites):
            self.engine.correlations(sites[batch.rows], solution.sites[k], cross[k])
        return cross

    def taken(self, by_system: Array) -> Array:
        """(targets, systems, ...) as (targets, slots, ...), without the spare row."""
        return by_system[self.engine.xp.arange(len(self.system) - 1)[:, None], self.system[:-1]]

    def check(self) -> None:
        if self.engine.get(self._arrays.singular):
            raise InputError("the data's covariance is singular under this model; give it a larger nugget")

    def values(self) -> np.ndarray:
        """(targets, slots), at a fraction of the cost of their errors."""
        totals = self.engine.xp.zeros((len(self.system), len(self.slot)))
        for group in self._groups():
            solution = self.solution(group)
            for batch in self._batches(group.tiles):
                add_to_targets(totals, batch, solution.used, solution.kriged(self._cross(solution, batch)))
            del solution
        self.check()
        return self.engine.get(self.taken(totals))

    def krige(self, climatology: bool, shares: bool, followers: Sequence[Follower]) -> tuple[np.ndarray, np.ndarray]:
        """Value, sd and perhaps climatology, (targets, slots, 2 or 3); and the shares, (targets, fields)."""
        xp = self.engine.xp
        problem = self.problem
        priors = xp.stack([prior_variance(self.engine, sites) for sites in self._target_sites])
        totals = xp.zeros((len(self.system), len(self.slot), 3 if climatology else 2))
        by_field = xp.zeros((len(self.system), problem.of_suspects.start))
        for group in self._groups():
            solution = self.solution(group)
            for follower in followers:
                follower.begin(solution)
            for batch in self._batches(group.tiles):
                cross = self._cross(solution, batch)
                prior = xp.take(priors, batch.rows, 1)
                weights = solution.weights(cross, prior)
                results = [weights.values(), xp.sqrt(xp.maximum(weights.error_variances(), 0))]
                if climatology:
                    lasting = solution.kriged(cross[: problem.n_climatology])
                    results.append(lasting + solution.mean_of_wide_anomalies()[..., None])
                add_to_targets(totals, batch, solution.used, xp.stack(results, -1))
                if shares and group.used[-1] == problem.systems.typical:
                    add_to_targets(by_field, batch, slice(None), weights.shares())
                for follower in followers:
                    follower.add(batch, weights)
                del weights
            del solution  # The next one needs its memory.
        self.check()
        return self.engine.get(self.taken(totals)), self.engine.get(by_field[:-1])
