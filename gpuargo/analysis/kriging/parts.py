"""The kriging of some targets on levels, with their members and loadings, as a mixture of analyses.

A region without covariates has just one. With them, each analysis has a share in each target, and their errors are
taken as fully correlated, as those of neighbouring regions are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from gpuargo.analysis.kriging import spectral
from gpuargo.analysis.kriging.loadings import GridDepths, Loadings
from gpuargo.analysis.kriging.members import Members
from gpuargo.analysis.kriging.ocean_draws import OceanDraws
from gpuargo.analysis.kriging.on_levels import Kriged, LevelKriger, LevelTargets
from gpuargo.analysis.tiling.solver import Follower, TileSolver
from gpuargo.inference.simulate import mode_coefficients
from gpuargo.method.prediction import Ensemble
from gpuargo.points import Points, slots
from gpuargo.times import Times


@dataclass(frozen=True)
class Part:
    """One analysis, and its share in some targets."""

    kriger: LevelKriger
    weights: np.ndarray  # (targets,)
    regression: np.ndarray | None = None  # (targets, levels, variables), to be added to what is kriged
    slope_errors: np.ndarray | None = None  # (targets, levels, variables, combinations): its independent errors


class Mixture(Protocol):
    def parts(self, targets: LevelTargets) -> list[Part]:
        """Their shares add up to one."""


class Guess(Protocol):
    def at(self, heads: Points, levels: np.ndarray, monthly: bool) -> tuple[np.ndarray, np.ndarray]:
        """A first guess, and the part of it that was taken from the data."""


@dataclass(frozen=True)
class Question:
    targets: LevelTargets
    shares: bool = False  # Whether `Kriged.shares` are wanted.
    ensemble: Ensemble | None = None
    grid: tuple[Points, Times] | None = None  # if the targets are all these cells at each of these times in turn
    summed: np.ndarray | None = None  # (cells, variables, depths, levels): the weights of sums over a grid,
    sums_of: Sequence[bool] = ()  # for each of which `Loadings` has a part


class Answer(NamedTuple):
    kriged: Kriged
    draws: np.ndarray | None  # (parts, targets, levels, variables, members): as `Members` has them, and calibrated
    loadings: np.ndarray | None  # as `Loadings` has them


def _answer(kriger: LevelKriger, question: Question, by_target: np.ndarray | None = None) -> Answer:
    """Of one analysis. The sums take each target's weight times a factor `by_target`."""
    targets = question.targets
    ensemble = question.ensemble
    places, times = question.grid or (targets.heads, None)

    def followers_of(solver: TileSolver) -> list[Follower]:
        followers: list[Follower] = []
        if ensemble or question.summed is not None:
            waves = spectral.Waves(solver.engine, kriger, targets.levels)
        if question.summed is not None and times is not None:
            factors = kriger.calibration(places, kriger.levels[targets.levels][None]).mT[:, :, None]
            shares = None if by_target is None else by_target.reshape(len(times), -1).astype(np.float32)
            grid = GridDepths(places, times, question.summed * factors.astype(np.float32), shares)
            followers.append(Loadings(solver, waves, grid, question.sums_of, len(kriger.levels)))
        if ensemble:
            xi = mode_coefficients(ensemble.seed, ensemble.members, spectral.MODES)
            ocean = OceanDraws(solver.engine, kriger, waves, targets.levels, xi)
            followers.append(Members(solver, waves, ocean, places, times, ensemble.of_anomalies))
        return followers

    kriged = kriger.krige(targets, question.shares, followers_of)
    draws = None
    if ensemble:
        draws = kriged.followed[-1].reshape(-1, *kriged.value.shape, ensemble.members)
        draws *= kriged.factors.astype(np.float32)[..., None]
    return Answer(kriged, draws, None if question.summed is None else kriged.followed[0])


def _narrowed(question: Question, weights: np.ndarray) -> tuple[Question, np.ndarray, np.ndarray]:
    """To the targets that have a weight, or on a grid to their cells and times; with those targets' and times' rows."""
    rows = np.flatnonzero(weights)
    when = np.zeros(0, int)
    if question.grid:
        places, times = question.grid
        when, cells = (np.unique(numbers) for numbers in np.divmod(rows, len(places)))
        rows = (when[:, None] * len(places) + cells).ravel()
        summed = None if question.summed is None else question.summed[cells]
        question = replace(question, grid=(places[cells], times[when]), summed=summed)
    targets = question.targets
    days = None if targets.days is None else targets.days[rows]
    return (
        replace(question, targets=replace(targets, heads=targets.heads[rows], days=days, with_climatology=False)),
        rows,
        when,
    )


def _with_regression(answer: Answer, question: Question, part: Part, rows: np.ndarray) -> Answer:
    """Each independent error of the slopes has a mode of its own, the same in every region."""
    if part.regression is None or part.slope_errors is None:
        return answer
    errors = part.slope_errors[rows]
    modes = spectral.SLOPE_MODE - np.arange(errors.shape[-1])
    kriged, draws, loadings = answer
    if draws is not None and question.ensemble:
        xi = mode_coefficients(question.ensemble.seed, question.ensemble.members, spectral.MODES)
        draws[0] += errors.astype(np.float32) @ xi[:, modes].real.T
    if loadings is not None and question.summed is not None:
        by_time = (errors * part.weights[rows, None, None, None]).reshape(len(loadings), -1, *errors.shape[1:])
        loadings[..., modes] += np.einsum("cvdl,tclvk->tdvk", question.summed, by_time, optimize=True)[:, None]
    sd = np.sqrt(kriged.sd**2 + (errors**2).sum(-1))
    return Answer(replace(kriged, value=kriged.value + part.regression[rows], sd=sd), draws, loadings)


class RegionKriger:
    """A region's plain analysis, with any regressions on covariates and any first guess."""

    def __init__(self, plain: LevelKriger, mixture: Mixture | None = None, guess: Guess | None = None) -> None:
        self.plain = plain
        self._mixture = mixture
        self._guess = guess

    def _mixed(self, question: Question, parts: list[Part]) -> Answer:
        """Anomalies are from the plain analysis's climatology everywhere, so that they have no seam either."""
        targets = question.targets
        factors = self.plain.calibration_at(targets)
        sums = {name: np.zeros(factors.shape) for name in ("value", "sd", "noise")}
        shares, covariances = [], []
        draws = loadings = None
        for part in parts:
            narrowed, rows, when = _narrowed(question, part.weights)
            weights = part.weights[rows]
            answer = _answer(part.kriger, narrowed, None if (weights == 1).all() else weights)
            answer = _with_regression(answer, narrowed, part, rows)
            for name, total in sums.items():
                total[rows] += np.where(weights[:, None, None] > 0, (weights * getattr(answer.kriged, name).T).T, 0)
            shares.append(np.zeros((len(factors), answer.kriged.shares.shape[1])))
            shares[-1][rows] = weights[:, None] * answer.kriged.shares
            covariances.append(answer.kriged.covariances)
            if answer.draws is not None:
                if draws is None:
                    draws = np.zeros((len(answer.draws), len(factors), *answer.draws.shape[2:]), np.float32)
                draws[:, rows] += answer.draws * weights.astype(np.float32)[:, None, None, None]
            if answer.loadings is not None and question.grid:
                if loadings is None:
                    loadings = np.zeros((len(question.grid[1]), *answer.loadings.shape[1:]), np.complex64)
                loadings[when] += answer.loadings
        climatology = self.plain.climatology_at(targets)
        climatology = np.where(np.isnan(climatology), sums["value"], climatology)  # in water that it has never had
        stacked = np.hstack(shares), np.concatenate(covariances)
        return Answer(Kriged(sums["value"], climatology, sums["sd"], factors, *stacked, sums["noise"]), draws, loadings)

    def _with_guess(self, kriged: Kriged, targets: LevelTargets) -> Kriged:
        """Anomalies are from the guess, on the levels that it has."""
        if self._guess is None:
            return kriged
        model = self.plain.model
        levels = self.plain.levels[targets.levels]
        guess, pattern = (
            own[..., slots(model.variables)] for own in self._guess.at(targets.heads, levels, targets.days is not None)
        )
        climatology = np.where(
            np.isnan(guess + kriged.value), kriged.climatology + pattern, guess - model.reference(levels)
        )
        return replace(kriged, value=kriged.value + pattern, climatology=climatology)

    def answer(self, question: Question) -> Answer:
        if self._guess:  # It has no error, so an anomaly's is the value's.
            ensemble = question.ensemble and replace(question.ensemble, of_anomalies=False)
            question = replace(question, ensemble=ensemble, sums_of=[False for _ in question.sums_of])
        parts = self._mixture.parts(question.targets) if self._mixture else []
        is_plain = all(part.regression is None for part in parts)
        answer = _answer(self.plain, question) if is_plain else self._mixed(question, parts)
        return answer._replace(kriged=self._with_guess(answer.kriged, question.targets))

    def climatology(self, targets: LevelTargets) -> Kriged:
        """The record's own, with the pattern of any first guess in it."""
        kriged = self._with_guess(self.plain.krige_climatology(targets), targets)
        return replace(kriged, climatology=kriged.value)
