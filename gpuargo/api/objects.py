"""`Model`, `Fit` and `Likelihood`, as users see them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuargo.display import Tabular
from gpuargo.inference.estimators.estimate import Estimate
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.parameters import copy_tree, get, leaves, nested
from gpuargo.readers.columns import targets_from
from gpuargo.store.sources import read_points


class Model(Tabular):
    """A covariance model. Build one with `Model.from_dict`; it does not change afterwards."""

    def __init__(self, spec: dict) -> None:
        self._inner = CovarianceModel.of(spec)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], source: str = "model") -> Model:
        """Validate a model's plain form. `source` names it in error messages."""
        return cls(CovarianceModel.validated(data, source).spec)

    def to_dict(self) -> dict[str, Any]:
        """The plain form: JSON types only."""
        return copy_tree(self._inner.spec)

    @property
    def family(self) -> str:
        """The name of its kind, such as "m3"."""
        return self._inner.family.name

    def covariance(self, a: Any, b: Any) -> np.ndarray:
        """The (2n, 2m) covariance of n points with m points: all temperatures first, rows as given, no nugget.

        A model of one variable gives (n, m). `a` and `b` hold `latitude` and `longitude` in degrees and `pressure`
        in dbar; models in time also use `time`.
        """
        full = self._inner.between(targets_from(a, "a"), targets_from(b, "b"))
        return full.transpose(1, 0, 3, 2).reshape(full.shape[0] * full.shape[1], -1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._inner.spec == other._inner.spec

    def __hash__(self) -> int:
        return hash(frozenset(leaves(self._inner.spec)))

    def __reduce__(self) -> tuple:
        return Model, (self._inner.spec,)

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        rows = [[p.name, f"{get(self._inner.spec, p.path):.5g}"] for p in self._inner.parameters]
        return f"Model {self.family}", ["parameter", "value"], rows


@dataclass(frozen=True, repr=False)
class Fit(Estimate, Tabular):
    """A fitted model. `standard_errors` is shaped like its free parameters, with NaN where there is none."""

    model: Model

    def to_dict(self) -> dict[str, Any]:
        """The same fields as JSON types, with None for a missing standard error."""
        return Estimate.to_dict(replace(self, model=inner_model(self.model)))  # type: ignore[arg-type]

    def _error(self, name: str, error: float | None) -> str:
        if error is None:
            return "fixed"
        if np.isfinite(error):
            return f"{error:.2g}"
        return "on a bound" if name in self.on_bound else "not identified"

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        model = inner_model(self.model)
        errors = dict(leaves(self.standard_errors))
        rows = [
            [p.name, f"{get(model.spec, p.path):.5g}", self._error(p.name, errors.get(p.path))]
            for p in model.parameters
        ]
        # A composite fit does not maximise this likelihood, so an AIC would invite a false comparison.
        criterion = "" if model.family.penalised else f", AIC {self.aic:.2f}"
        title = [
            f"{self.model.family} on {self.n_points:,} points: log-likelihood {self.loglik:.2f}{criterion}",
            f"{'Converged' if self.converged else 'NOT converged'} after {self.evaluations} evaluations, "
            f"{self.seconds:.1f} s on {self.device}",
            *(f"Note: {note}" for note in self.notes),
        ]
        return "\n".join(title), ["parameter", "estimate", "error"], rows


def public_fit(estimate: Estimate) -> Fit:
    fields: dict[str, Any] = vars(estimate) | {"model": Model(estimate.model.spec)}
    return Fit(**fields)


def inner_model(given: Model | Fit | Mapping | CovarianceModel) -> CovarianceModel:
    """The model behind whatever stands for one."""
    if isinstance(given, Fit):
        given = given.model
    if isinstance(given, Model):
        return given._inner
    return given if isinstance(given, CovarianceModel) else CovarianceModel.validated(given)


class Likelihood:
    """The Vecchia log-likelihood of `data`, with its blocks fixed once.

    `conditioning` is "segments", "pointwise" (which uses `neighbours`) or "exact". `backend` is "auto", "cuda",
    "cpu" or "numpy". Only the variables that both the model and the data have count.
    """

    def __init__(self, data: Any, conditioning: str = "segments", neighbours: int = 30, backend: str = "auto") -> None:
        self._sum = vecchia(read_points(data), conditioning, neighbours, backend)
        self._sum.blocks(False)

    def _marginal(self, model: Model) -> CovarianceModel:
        return inner_model(model).restricted(self._sum.points.observed_variables)

    def value(self, model: Model) -> float:
        """Includes the 2π constant. A covariance that is not positive definite gives -inf."""
        return self._sum.value(self._marginal(model))

    def value_and_gradient(self, model: Model, gradient: str = "analytic") -> tuple[float, dict[str, Any]]:
        """The value, and a dict shaped like the free parameters. `gradient` may also be "finite-difference"."""
        marginal = self._marginal(model)
        value, vector = self._sum.scores(marginal, gradient)
        return value, nested(marginal.structure.paths, vector.tolist())
