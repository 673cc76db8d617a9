"""The fitter of the models of residuals, which chooses between the estimators."""

from gpuargo.inference import checks
from gpuargo.inference.estimators.estimate import Hint, Solution
from gpuargo.inference.estimators.fit import Fitter
from gpuargo.inference.settings import FitSettings, constrained
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family, Sampled
from gpuargo.paper.fitting import composite, sampled
from gpuargo.paper.fitting.maximum_likelihood import MaximumLikelihood
from gpuargo.points import Points


class ResidualFitter(Fitter):
    """Families share their searches too, since some start from another's maximum."""

    def __init__(self, points: Points, settings: FitSettings) -> None:
        super().__init__(points, settings)
        self.search = MaximumLikelihood(self.likelihood, settings)

    def _solve(self, family: Family, given: CovarianceModel | None, hints: list[Hint]) -> Solution:
        checks.check_residuals(self.points)
        if family.composite is None:
            return self.search.fit(family, given, hints)
        start = given or constrained(family.first_guess(self.points, self.settings), self.settings, self.points)
        solve = sampled.solve if isinstance(family.composite, Sampled) else composite.solve
        return solve(self.likelihood, start, self.settings.gradient, resuming=given is not None)

    def _hint(self, solution: Solution) -> Hint:
        return self.search.hint(solution)

    def _widened(self, solution: Solution) -> Solution:
        return solution if solution.objective.template.family.penalised else self.search.widened(solution)
