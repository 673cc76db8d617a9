"""What an estimator finds, and the statement of it that users get."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuargo.inference.estimators.optimise import Objective, Optimum
from gpuargo.models.parameters import copy_tree, get, nested

RIVAL_Z = 1.7  # standard errors; under 1.96, since a rival has errors of its own


def reaching(errors: np.ndarray, estimates: np.ndarray, rivals: list[np.ndarray]) -> np.ndarray:
    """Standard errors, widened until every 95% interval holds what each rival maximum would give."""
    return np.maximum.reduce([errors, *(np.abs(rival - estimates) / RIVAL_Z for rival in rivals)])


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.9g}") for value in values]


@dataclass(frozen=True)
class Uncertainty:
    """Of the free parameters, on their own scales, from which that of any function of them follows."""

    covariance: np.ndarray  # about the estimate. It leaves out the directions that the data do not fix.
    rivals: list[np.ndarray] = field(default_factory=list)  # other maxima that the data do not rule out
    spread_errors: dict[str, list] | None = None  # by pressure, as shares of a spread that no parameter sets

    def to_dict(self) -> dict[str, Any]:
        """With the covariance's lower triangle, by rows."""
        triangle = self.covariance[np.tril_indices(len(self.covariance))]
        plain = {"covariance": _rounded(triangle), "rivals": [_rounded(rival) for rival in self.rivals]}
        return plain | {"spread_errors": self.spread_errors} if self.spread_errors else plain

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> "Uncertainty":
        size = int(np.sqrt(2 * len(plain["covariance"])))
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = plain["covariance"]
        return cls(
            lower + np.tril(lower, -1).T, [np.array(rival) for rival in plain["rivals"]], plain.get("spread_errors")
        )


@dataclass(frozen=True)
class Solution:
    """An estimator's answer, with its covariance on the optimiser's scale."""

    objective: Objective
    optimum: Optimum
    covariance: np.ndarray
    spec: dict
    notes: list[str] = field(default_factory=list)
    evaluations: int = 0  # of the likelihood
    reused_seconds: float = 0.0  # of searches that an earlier fit had already made
    rivals: list[np.ndarray] = field(default_factory=list)  # other maxima that the data do not rule out
    loglik: float | None = None  # to report, where that of all the points would take longer than the fit
    spread_errors: dict[str, list] | None = None  # as in `Uncertainty`

    @property
    def uncertainty(self) -> Uncertainty:
        slope = self.objective.slope(self.optimum.x)
        rivals = [self.objective.values(x) for x in self.rivals]
        return Uncertainty(self.covariance * np.outer(slope, slope), rivals, self.spread_errors)

    @property
    def standard_errors(self) -> np.ndarray:
        """Of the free parameters, with NaN where there is none."""
        x = self.optimum.x
        errors = reaching(np.sqrt(np.diag(self.covariance)), x, self.rivals) * self.objective.slope(x)
        return np.where(self.optimum.on_bound | self.optimum.unidentified, np.nan, errors)


@dataclass(frozen=True, repr=False)
class Estimate:
    """The fields of `gpuargo.Fit`, which are also those of a run's record."""

    model: Any  # a `CovarianceModel`, which `gpuargo.Fit` wraps
    loglik: float
    aic: float
    standard_errors: dict[str, Any]
    converged: bool
    evaluations: int
    on_bound: list[str]
    notes: list[str]
    n_points: int
    seconds: float
    backend: str
    device: str

    def to_dict(self) -> dict[str, Any]:
        """JSON types, with None for a missing standard error."""
        paths = self.model.structure.paths
        errors = [get(self.standard_errors, path) for path in paths]
        known = [error if np.isfinite(error) else None for error in errors]
        return vars(self) | {"model": copy_tree(self.model.spec), "standard_errors": nested(paths, known)}


@dataclass(frozen=True)
class Hint:
    """What a thorough fit passes on to fits of nearly the same data, in plain values that a run stores."""

    maxima: list[dict]  # the estimate, and then the search's lower maxima, any of which may be the highest next door
    # For each parameter's name: its standard error over the one that the expected information gives. It carries
    # the observed curvature and the widening for close profiles, which cost far more than a warm climb.
    error_ratios: dict[str, float]
