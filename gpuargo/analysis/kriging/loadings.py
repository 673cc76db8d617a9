"""The errors of sums over a grid's cells, as loadings on the modes that `spectral` describes.

The kriging weights of a sum cost one solve, whatever the number of its cells. A term is one level's part in one
depth's sum of one variable. Where levels share their weights, so do the terms of a layer: only some are solved, and
those between them take their weights by interpolation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuargo.analysis.kriging import spectral
from gpuargo.analysis.kriging.spectral import Waves
from gpuargo.analysis.tiling.problem import TargetBatch, with_spare_row
from gpuargo.analysis.tiling.solution import SolvedTiles, Weights
from gpuargo.analysis.tiling.solver import TileSolver
from gpuargo.backends.engine import Array
from gpuargo.points import Points
from gpuargo.times import Times

LEVELS_A_TERM = 8  # For each so many of the model's levels, one more term may lie between two that are solved.
MOST_MISPLACED = 0.05  # of a term's weight on the cells, by that interpolation. More is a sill or a shelf.
PLACES_AT_ONCE = 512  # bounds the working memory


@dataclass(frozen=True)
class GridDepths:
    """How the errors on a grid's levels make those at its depths."""

    places: Points
    times: Times
    weights: np.ndarray  # (cells, variables, depths, levels)
    shares: np.ndarray | None = None  # (times, cells): further factors

    @property
    def dates(self) -> Points:
        return self.times.of(self.places[:1])


class _Terms(NamedTuple):
    """Those that are solved."""

    slot: np.ndarray  # (terms,)
    total: np.ndarray  # (terms,): the depth and variable to which each belongs
    on_cells: np.ndarray  # (terms, cells)
    stands_for: np.ndarray  # (terms, slots): the multiple of each one's weights that a slot takes


def _interpolation(on_cells: np.ndarray, most_between: int) -> tuple[list[int], np.ndarray]:
    """Which of one sum's terms (terms, cells) are solved, and each term as a sum of those: (terms, solved)."""
    sizes = np.abs(on_cells).sum(1)
    shapes = on_cells / sizes[:, None]

    def is_spanned(first: int, last: int) -> bool:
        between = np.linspace(shapes[first], shapes[last], last - first + 1)
        return bool(np.abs(between - shapes[first : last + 1]).sum(1).max() <= MOST_MISPLACED)

    solved = [0]
    while (first := solved[-1]) < len(sizes) - 1:
        furthest = min(first + most_between + 1, len(sizes) - 1)
        solved.append(next(last for last in range(furthest, first, -1) if is_spanned(first, last)))
    hats = np.column_stack([np.interp(np.arange(len(sizes)), solved, unit) for unit in np.eye(len(solved))])
    return solved, hats * sizes[:, None] / sizes[solved]


def _terms(weights: np.ndarray, most_between: int) -> _Terms | None:
    """`weights` are (cells, variables, depths, levels). None if they are all zero."""
    _, n_variables, n_depths, n_levels = weights.shape
    parts = []
    for depth, variable in np.ndindex(n_depths, n_variables):
        levels = np.flatnonzero(weights[:, variable, depth].any(0))
        if len(levels):
            on_cells = weights[:, variable, depth, levels].T
            solved, multiples = _interpolation(on_cells, most_between)
            slots = levels * n_variables + variable
            stands_for = np.zeros((len(solved), n_levels * n_variables), np.float32)
            stands_for[:, slots] = multiples.T
            total = np.full(len(solved), depth * n_variables + variable)
            parts.append((slots[solved], total, on_cells[solved], stands_for))
    return _Terms(*map(np.concatenate, zip(*parts))) if parts else None


class Loadings:
    """Its result is (times, parts, depths, variables, modes). A sum is one term in one of its slot's systems."""

    def __init__(
        self, solver: TileSolver, waves: Waves, grid: GridDepths, parts: Sequence[bool], n_levels: int
    ) -> None:
        """`grid` has the cells' weights and calibration. Each part is of the anomalies, or else of the values.

        `n_levels` counts the model's.
        """
        self._parts = parts
        self._solver = solver
        self._waves = waves
        self._grid = grid
        engine = solver.engine
        systems = solver.problem.systems
        self._terms = _terms(grid.weights, 0 if systems.blends is None else n_levels // LEVELS_A_TERM)
        slots = np.zeros(0, int) if self._terms is None else self._terms.slot
        self._system, self._term = np.nonzero(systems.slot[:-1, None] == slots)
        self._time, cell = np.divmod(with_spare_row(np.arange(len(systems.taken))), len(grid.places))
        self._time_on_engine = engine.put(self._time)
        if self._terms is not None:
            takes = with_spare_row(systems.taken)[:, slots[self._term]] == self._system
            shares = 1 if grid.shares is None else with_spare_row(grid.shares.ravel())
            self._on_targets = engine.put(np.where(takes.T, self._terms.on_cells[self._term][:, cell] * shares, 0))
        shape = len(self._system), len(grid.times), len(solver.problem.profiles), len(parts)
        self._on_data = engine.xp.zeros(shape, np.float32)

    def begin(self, solution: SolvedTiles) -> None:
        """A tile has few of the times. One that has fewer than another is filled up with times that it lacks."""
        engine = self._solver.engine
        group = solution.group
        sums, self._places = np.nonzero(self._system[:, None] == group.used)
        self._sums = engine.put(sums)
        self._given = solution.given
        has_time = np.zeros((len(group.tiles), len(self._grid.times)), bool)
        for own, tile in zip(has_time, group.tiles):
            own[self._time[tile.rows]] = True
        self._times = engine.put(np.argsort(~has_time, axis=1, kind="stable")[:, : has_time.sum(1).max()])

    def add(self, batch: TargetBatch, weights: Weights) -> None:
        if not len(self._places):
            return
        xp = self._solver.engine.xp
        on_targets = self._on_targets[self._sums[:, None, None], batch.rows] * batch.weights
        in_time = self._time_on_engine[batch.rows][:, None] == self._times[..., None]
        factors = xp.where(in_time, on_targets[:, :, None], 0.0)
        on_data = xp.stack([weights.summed(factors, self._places, part) for part in self._parts], -1).astype(np.float32)
        for k in range(len(self._given)):
            self._on_data[self._sums[:, None, None], self._times[k][:, None], self._given[k]] += on_data[:, k]

    def _at_data(self, n_terms: int) -> Array:
        """(times, parts, terms, modes): the kriging weights times the modes at the data."""
        engine = self._solver.engine
        xp = engine.xp
        heads = self._waves.data[self._solver.problem.profiles]
        in_term = engine.put((np.arange(n_terms)[:, None] == self._term).astype(np.float32))
        by_term = xp.tensordot(in_term, self._on_data, 1).transpose(1, 3, 0, 2)
        sums = self._waves.weighted_sums(xp.ascontiguousarray(by_term).reshape(-1, len(heads)), heads, PLACES_AT_ONCE)
        return sums.reshape(*by_term.shape[:3], -1)

    def _of_terms(self, terms: _Terms, n_totals: int) -> Array:
        """(times, parts, totals, modes)."""
        engine = self._solver.engine
        grid = self._grid
        waves = self._waves
        on_cells = terms.on_cells if grid.shares is None else terms.on_cells * grid.shares[:, None]
        in_space = (engine.put(on_cells) @ waves.in_space(grid.places).view(np.float32)).view(np.complex64)
        errors = -self._at_data(len(terms.slot))
        for k, part in enumerate(self._parts):
            errors[:, k, :, : waves.n_ocean] += waves.in_time(grid.dates, grid.times.days, part)[:, None] * in_space
        errors *= (engine.put(terms.stands_for) @ waves.amplitudes.view(np.float32)).view(np.complex64)
        in_total = engine.put((np.arange(n_totals)[:, None] == terms.total).astype(np.float32))
        return (in_total @ errors.view(np.float32)).view(np.complex64)

    def result(self) -> np.ndarray:
        grid = self._grid
        _, n_variables, n_depths, _ = grid.weights.shape
        loadings = np.zeros((len(grid.times), len(self._parts), n_depths * n_variables, spectral.MODES), np.complex64)
        if self._terms is not None:
            loadings[..., self._waves.kept] = self._solver.engine.get(self._of_terms(self._terms, loadings.shape[2]))
        return loadings.reshape(*loadings.shape[:2], n_depths, n_variables, -1)
