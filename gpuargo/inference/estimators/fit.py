"""Fits, with standard errors and a statement of what to distrust."""

import time
from abc import ABC, abstractmethod

import numpy as np

from gpuargo.backends.choice import device_name
from gpuargo.errors import RunError
from gpuargo.inference import checks
from gpuargo.inference.crowds import outside_crowds
from gpuargo.inference.estimators.estimate import Estimate, Hint, Solution, Uncertainty
from gpuargo.inference.settings import FitSettings
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.models.parameters import nested
from gpuargo.points import Points
from gpuargo.resources import serial_blas


class Fitter(ABC):
    """Fits several families to the same points, which share their blocks."""

    def __init__(self, points: Points, settings: FitSettings) -> None:
        self._given = points
        self.settings = settings
        points = checks.fittable(points).sorted()
        taken = outside_crowds(points.heads)
        self._crowded_out = int((~taken).sum())
        points = points.profiles(np.flatnonzero(taken)) if self._crowded_out else points
        self.likelihood = vecchia(points, settings.conditioning, settings.neighbours, settings.backend)
        self.points = self.likelihood.points

    @abstractmethod
    def _solve(self, family: Family, given: CovarianceModel | None, hints: list[Hint]) -> Solution: ...

    def _hint(self, solution: Solution) -> Hint:
        return Hint([solution.spec], {})

    def _widened(self, solution: Solution) -> Solution:
        """With the errors that users get."""
        return solution

    def _check(self, family: Family) -> None:
        checks.require_variables(family, self.points.observed_variables, f" ({checks.describe_counts(self._given)})")

    def hint(self, family: Family) -> Hint:
        """A thorough fit, for others to start from or to learn their prior from."""
        self._check(family)
        with serial_blas:
            return self._hint(self._solve(family, None, []))

    def fit(self, start: Family | CovarianceModel, hints: list[Hint] | None = None) -> Estimate:
        """Fit a family, from its neighbours' hints or else the data's own starting values; or go on from a model."""
        return self.fit_with_uncertainty(start, hints)[0]

    def fit_with_uncertainty(
        self, start: Family | CovarianceModel, hints: list[Hint] | None = None
    ) -> tuple[Estimate, Uncertainty]:
        given = start if isinstance(start, CovarianceModel) else None
        family = start.family if isinstance(start, CovarianceModel) else start
        self._check(family)
        if given:
            checks.require_observed(given, self.points)
        began = time.perf_counter()
        with serial_blas:
            solution = self._widened(self._solve(family, given, hints or []))
            estimate = self._estimate(solution, time.perf_counter() - began + solution.reused_seconds)
        return estimate, solution.uncertainty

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
        if self.points.observed_variables != self._given.observed_variables:
            notes.append(f"{model.variables[0]} alone is fitted, as there are {checks.describe_counts(self._given)}")
        if self._crowded_out:
            notes.append(f"{self._crowded_out:,} profiles at crowded spots are left out of the fit")
        if len(self.points.starts) == 1:
            notes.append("one profile says nothing about horizontal ranges or directions")
        return notes

    def _estimate(self, solution: Solution, seconds: float) -> Estimate:
        model = CovarianceModel.validated(solution.spec)
        loglik = self.likelihood.value(model) if solution.loglik is None else solution.loglik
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
            evaluations=solution.evaluations,
            on_bound=[parameter.name for parameter, held in zip(free, solution.optimum.on_bound) if held],
            notes=self._notes(solution, solution.objective.template),
            n_points=len(self.points),
            seconds=seconds,
            backend=self.likelihood.backend,
            device=device_name(self.likelihood.backend),
        )
