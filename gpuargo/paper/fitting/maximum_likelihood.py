"""The first estimator: a family's search on cheap blocks, and then the maximum of the chosen likelihood."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuargo.errors import InputError
from gpuargo.inference.estimators.estimate import Hint, Solution, Uncertainty
from gpuargo.inference.estimators.optimise import Objective, Optimum, Pace, climb, finish, survey
from gpuargo.inference.settings import FitSettings, constrained
from gpuargo.likelihood import blocks
from gpuargo.likelihood.pruning import ByCloseness
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.models.search import SKETCH_ERROR, Candidate, Explorer, Searched
from gpuargo.paper.fitting.climber import Climber
from gpuargo.paper.fitting.inflation import error_inflation, for_few_profiles, scaled

ROUGH = 0.05  # The tolerance in log-likelihood during a search: a third of a standard error.
WARM_TOLERANCE = 0.05  # as for composite fits, whose check also rests on the expected information
SKETCH_SHARE = 1 / 16  # of the blocks, which keep their neighbours
SCREENED_SHARE = 1 / 8
SKETCH_TOLERANCE = 0.5
RIVAL_GAP = 3.0  # in log-likelihood, within which another maximum may well be the true one
MOST_STARTS = 4  # of different kinds, that a crowded region races
FEWEST_TO_SKETCH = 1500  # points. With fewer, Python takes longer than the blocks do.


@dataclass(frozen=True)
class _Searched:
    maxima: list[Candidate]
    evaluations: int
    seconds: float


class MaximumLikelihood(Climber):
    """It is the `Explorer` that families are lent. Each one's maxima are kept, for those that start from another's."""

    def __init__(self, likelihood: BlockSum, settings: FitSettings) -> None:
        self.likelihood = likelihood
        self.segments = likelihood
        if settings.conditioning != "segments":
            self.segments = likelihood.with_blocks(lambda points, timed: blocks.build(points, "segments", 30, timed))
        super().__init__(self.segments, settings, ROUGH)
        self._searched: dict[tuple[str, str], _Searched] = {}
        # A search that is reused counts again, so that a fit's cost does not depend on what was fitted before it.
        self._reused_evaluations = 0
        self._reused_seconds = 0.0

    @cached_property
    def _by_closeness(self) -> ByCloseness:
        return ByCloseness(self.points, *self.segments.blocks(False))

    @cached_property
    def sketch(self) -> Climber:
        if len(self.points) < FEWEST_TO_SKETCH or np.median(self.points.counts) < blocks.SHORT_PROFILE:
            return self
        pruned = self.segments.with_blocks(lambda *_: self._by_closeness.sketch(SKETCH_SHARE))
        return Climber(pruned, self.form, SKETCH_TOLERANCE)

    @cached_property
    def _closest(self) -> BlockSum:
        return self.segments.with_blocks(lambda *_: [self._by_closeness.closest(SCREENED_SHARE)])

    def screened(self, specs: Iterable[dict]) -> np.ndarray:
        models = [self._model(spec) for spec in specs]
        return np.array(self._closest.values([CovarianceModel(model.spec, models[0].structure) for model in models]))

    @property
    def evaluations(self) -> int:
        return self._reused_evaluations + self.likelihood.evaluations

    @property
    def clock(self) -> float:
        return self._reused_seconds + time.perf_counter()

    def _once(self, family: Searched, step: Callable[[Explorer], list[Candidate]]) -> list[Candidate]:
        key = family.name, step.__name__
        if key in self._searched:
            self._reused_evaluations += self._searched[key].evaluations
            self._reused_seconds += self._searched[key].seconds
        else:
            evaluations = self.evaluations
            began = self.clock
            maxima = step(self)
            self._searched[key] = _Searched(maxima, self.evaluations - evaluations, self.clock - began)
        return self._searched[key].maxima

    def explored(self, family: Searched) -> list[Candidate]:
        return self._once(family, family.search().explore)

    def maxima(self, family: Searched) -> list[Candidate]:
        return self._once(family, family.search().maxima)

    def start(self, family: Family) -> CovarianceModel:
        best = self.maxima(family)[0]
        return constrained(family.search().completed(best.spec, self.form), self.form, self.points, last=True)

    def _maximise(self, model: CovarianceModel) -> tuple[Objective, Optimum]:
        guide = Objective(self.segments, model, self.form.gradient)
        x = climb(guide, guide.position(model), Pace.thorough())
        if not self.form.fixed:
            x = guide.position(
                CovarianceModel(model.family.search().conventional(guide.model(x).spec), model.structure)
            )
        if self.likelihood is self.segments:
            return guide, finish(guide, x)
        # One block has no spread of scores to whiten by, so the exact likelihood borrows that of the segments.
        informed_by = self.segments if self.form.conditioning == "exact" else self.likelihood
        objective = Objective(self.likelihood, model, self.form.gradient, informed_by)
        return objective, finish(objective, climb(objective, x, Pace.thorough()))

    def _with_errors(self, objective: Objective, optimum: Optimum) -> Solution:
        inflation = np.ones(len(optimum.x))
        notes = []
        if self.form.conditioning != "exact" and np.isfinite(optimum.value):
            try:
                inflation = error_inflation(objective, optimum.x)
            except InputError:  # With a nugget fixed at 0, the wider blocks of a draw can be singular.
                notes.append("the standard errors may be too small: widening them for close profiles needs a nugget")
        covariance = scaled(optimum.covariance, inflation, objective.template.free)
        return Solution(objective, optimum, covariance, objective.model(optimum.x).spec, notes)

    def solve(self, model: CovarianceModel) -> Solution:
        return self._with_errors(*self._maximise(model))

    def uncertainty_at(self, model: CovarianceModel) -> Uncertainty:
        """Of an estimate that was stored without it. It is measured as in a fit, but knows of no rival maximum."""
        objective = Objective(self.segments, model, "analytic")
        optimum = survey(objective, objective.position(model), ROUGH, observed=True)
        return self.widened(self._with_errors(objective, optimum)).uncertainty

    def fit(self, family: Family, given: CovarianceModel | None, hints: list[Hint]) -> Solution:
        """From the hints if there are any, else from the `given` model, else from the family's own search."""
        evaluations = self.evaluations
        reused_seconds = self._reused_seconds
        solution = self.solve_from(family, hints) if hints else None
        solution = solution or self.solve(given or self.start(family))
        return replace(
            solution, evaluations=self.evaluations - evaluations, reused_seconds=self._reused_seconds - reused_seconds
        )

    def widened(self, solution: Solution) -> Solution:
        """For few profiles, and for the other maxima that the search met and that the data do not rule out."""
        if self.form.conditioning == "exact":
            return solution
        objective = solution.objective
        fitted = objective.template
        met = [each for each in self.visited if each.structure.family is fitted.family]
        highest = max((each.loglik for each in met), default=0.0)
        rivals = []
        for rival in met:
            if rival.loglik > highest - RIVAL_GAP and rival.structure.paths == fitted.structure.paths:
                spec = rival.spec if self.form.fixed else fitted.family.search().conventional(rival.spec)
                rivals.append(objective.position(CovarianceModel(spec, fitted.structure)))
        covariance = for_few_profiles(solution.covariance, self.points)
        apart = [x for x in rivals if (np.abs(x - solution.optimum.x) > np.sqrt(np.diag(covariance)) + 1e-6).any()]
        return replace(solution, covariance=covariance, rivals=apart)

    def hint(self, solution: Solution) -> Hint:
        objective = solution.objective
        expected = survey(objective, solution.optimum.x, ROUGH, observed=False).covariance
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.sqrt(np.diag(solution.covariance) / np.diag(expected))
        known = np.isfinite(ratios) & ~solution.optimum.unidentified
        names = [parameter.name for parameter in objective.template.free]
        family = objective.template.family
        lower = [family.search().completed(other.spec, self.form) for other in self.maxima(family)[1:]]
        return Hint(
            [solution.spec, *lower],
            {name: ratio for name, ratio, finite in zip(names, ratios.tolist(), known) if finite},
        )

    def _suited(self, family: Family, specs: list[dict]) -> list[dict]:
        """Those that have the parameters which these data call for."""
        typical = CovarianceModel.of(family.search().completed(family.first_guess(self.points, self.form), self.form))
        names = {parameter.name for parameter in typical.parameters}
        return [spec for spec in specs if {parameter.name for parameter in family.parameters(spec)} == names]

    def solve_from(self, family: Family, hints: list[Hint]) -> Solution | None:
        """From the likeliest of each kind of the neighbours' maxima. None if these data are impossible there.

        The family's quick restarts stay: without them, half of real regions end on a lower maximum.
        """
        maxima = self._suited(family, [spec for hint in hints for spec in hint.maxima])
        starts = family.search().distinct(self.sketch.ranked(maxima))[:MOST_STARTS]
        if not starts or not np.isfinite(starts[0].loglik):
            return None
        sketched = self.sketch.race([start.spec for start in starts], SKETCH_ERROR) if starts[1:] else starts
        best = family.search().refined(self, sketched, thorough=False)[0]
        # The sketch may have misjudged them, and no region may end below what a neighbour's estimate gives it.
        for neighbour in self.ranked(self._suited(family, [hint.maxima[0] for hint in hints]))[:1]:
            if neighbour.loglik > best.loglik:
                best = family.search().restarted(self, self.climb(neighbour), thorough=False)
        spec = best.spec if self.form.fixed else family.search().conventional(best.spec)
        model = constrained(spec, self.form, self.points, last=True)
        if self.likelihood is not self.segments:
            return self.solve(model)
        objective = Objective(self.likelihood, model, self.form.gradient)
        optimum = finish(objective, objective.position(model), WARM_TOLERANCE, observed=False)
        if not optimum.converged:
            return self.solve(objective.model(optimum.x))
        ratios = np.ones(len(model.free))
        for k, parameter in enumerate(model.free):
            known = [hint.error_ratios[parameter.name] for hint in hints if parameter.name in hint.error_ratios]
            ratios[k] = np.median(known) if known else 1.0
        return Solution(
            objective, optimum, scaled(optimum.covariance, ratios, model.free), objective.model(optimum.x).spec
        )
