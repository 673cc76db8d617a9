"""Fits, with standard errors and a statement of what to distrust."""

from dataclasses import replace

import numpy as np

from gpuargo.errors import RunError
from gpuargo.inference import checks, composite
from gpuargo.inference.estimate import Estimate, Solution
from gpuargo.inference.hints import Hint
from gpuargo.inference.maximum_likelihood import MaximumLikelihood
from gpuargo.inference.measured import fit as measured
from gpuargo.inference.settings import FitSettings, constrained
from gpuargo.likelihood.backends import device_name
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.models.measured import MeasuredFamily
from gpuargo.models.parameters import nested
from gpuargo.points import Points
from gpuargo.resources import serial_blas


class Fitter:
    """Fits several families to the same points, sharing the blocks and the searches."""

    def __init__(self, points: Points, settings: FitSettings, around: measured.Surroundings | None = None) -> None:
        """Families that take measured values need `around`."""
        self._around = around
        self._given = points
        self.settings = settings
        self.likelihood = vecchia(checks.fittable(points), settings.conditioning, settings.neighbours, settings.backend)
        self.points = self.likelihood.points
        self.search = MaximumLikelihood(self.likelihood, settings)

    def _check(self, family: Family) -> None:
        checks.require_variables(family, self.points.measured, f" ({checks.describe_counts(self._given)})")
        if family.takes == "residuals":
            checks.check_residuals(self.points)

    def _solve(self, family: Family, given: CovarianceModel | None, hints: list[Hint]) -> Solution:
        if isinstance(family, MeasuredFamily):
            assert self._around is not None
            around = replace(self._around, others=[hint.maxima[0] for hint in hints])
            return measured.solve(given or family, self.points, self.settings, self.likelihood.backend, around)
        if family.composite is None:
            warm = self.search.solve_from(family, hints) if hints else None
            return warm or self.search.solve(given or self.search.start(family))
        start = given or constrained(family.first_guess(self.points, self.settings), self.settings, self.points)
        return composite.solve(self.likelihood, start, self.settings.gradient, resuming=given is not None)

    def hint(self, family: Family) -> Hint:
        """A thorough fit, for others to start from or to learn their prior from."""
        self._check(family)
        with serial_blas:
            solution = self._solve(family, None, [])
            return Hint([solution.spec], {}) if family.penalised else self.search.hint(solution)

    def fit(self, start: Family | CovarianceModel, hints: list[Hint] | None = None) -> Estimate:
        """Fit a family, from its neighbours' hints or else the data's own starting values; or go on from a model."""
        given = start if isinstance(start, CovarianceModel) else None
        family = start.family if isinstance(start, CovarianceModel) else start
        self._check(family)
        if given:
            checks.require_measured(given, self.points)
        evaluations = self.search.evaluations
        began = self.search.clock
        with serial_blas:
            solution = self._solve(family, given, hints or [])
            evaluations = self.search.evaluations - evaluations
            if family.penalised:
                evaluations += solution.objective.likelihood.evaluations
            return self._estimate(solution, evaluations, self.search.clock - began)

    def _notes(self, solution: Solution, model: CovarianceModel) -> list[str]:
        optimum = solution.optimum
        names = np.array([parameter.name for parameter in model.free], str)
        notes = list(solution.notes)
        if not optimum.converged:
            notes.append("the search stopped short of a maximum")
        if optimum.on_bound.any():
            notes.append(f"on a bound, so without a standard error: {', '.join(names[optimum.on_bound])}")
        if optimum.unidentified.any():
            notes.append(f"the information is singular; the data do not fix {', '.join(names[optimum.unidentified])}")
        if self.points.measured != self._given.measured:
            notes.append(f"{model.variables[0]} alone is fitted, as there are {checks.describe_counts(self._given)}")
        if len(self.points.starts) == 1:
            notes.append("one profile says nothing about horizontal ranges or directions")
        return notes

    def _estimate(self, solution: Solution, evaluations: int, seconds: float) -> Estimate:
        model = CovarianceModel.validated(solution.spec)
        loglik = self.likelihood.value(model)
        if not np.isfinite(loglik):
            raise RunError("the covariance is not positive definite at any value tried; allow a larger nugget")
        # Validation may reorder a model's keys, so the estimator's own list names the standard errors.
        free = solution.objective.template.free
        return Estimate(
            model=model,
            loglik=loglik,
            aic=2 * len(free) - 2 * loglik,
            standard_errors=nested([parameter.path for parameter in free], solution.standard_errors.tolist()),
            converged=solution.optimum.converged,
            evaluations=evaluations,
            on_bound=[parameter.name for parameter, held in zip(free, solution.optimum.on_bound) if held],
            notes=self._notes(solution, solution.objective.template),
            n_points=len(self.points),
            seconds=seconds,
            backend=self.likelihood.backend,
            device=device_name(self.likelihood.backend),
        )
