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
    """A covariance model with values for its parameters. It never changes once it is made.

    Get one from `fit`, or build one with `Model.from_dict`.

    Examples
    --------
    >>> import gpuargo
    >>> plain = {"family": "m1", "range_km": 100, "range_dbar": 200, "nugget": 0.01, "temperature": {"sd": 0.5}}
    >>> model = gpuargo.Model.from_dict(plain)
    >>> model.family
    'm1'
    """

    def __init__(self, spec: dict) -> None:
        self._inner = CovarianceModel.of(spec)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], source: str = "model") -> Model:
        """Build a model from its plain form, which is what a model file holds.

        Parameters
        ----------
        data : dict
            The `family` and its parameters.
        source : str
            What to call the data in an error message.

        Returns
        -------
        Model
            The checked model.

        Examples
        --------
        >>> import gpuargo
        >>> plain = {"family": "m1", "range_km": 100, "range_dbar": 200, "nugget": 0.01, "temperature": {"sd": 0.5}}
        >>> model = gpuargo.Model.from_dict(plain)
        """
        return cls(CovarianceModel.validated(data, source).spec)

    def to_dict(self) -> dict[str, Any]:
        """Give the model's plain form.

        Returns
        -------
        dict
            A copy that holds only JSON's types.

        Examples
        --------
        >>> import gpuargo
        >>> plain = {"family": "m1", "range_km": 100, "range_dbar": 200, "nugget": 0.01, "temperature": {"sd": 0.5}}
        >>> model = gpuargo.Model.from_dict(plain)
        >>> model.to_dict()["range_km"]
        100.0
        """
        return copy_tree(self._inner.spec)

    @property
    def family(self) -> str:
        """The name of its kind, such as "m3"."""
        return self._inner.family.name

    def covariance(self, a: Any, b: Any) -> np.ndarray:
        """Evaluate the covariance between two sets of points, without the nugget.

        Parameters
        ----------
        a, b : DataFrame, Dataset or dict
            n and m points: `latitude` and `longitude` in degrees, `pressure` in dbar, and for m4 to m6 `time`.

        Returns
        -------
        numpy.ndarray
            Of shape (2n, 2m), with all the temperatures before the salinities. A model of one variable gives (n, m).

        Examples
        --------
        >>> import gpuargo
        >>> plain = {"family": "m1", "range_km": 100, "range_dbar": 200, "nugget": 0.01, "temperature": {"sd": 0.5}}
        >>> model = gpuargo.Model.from_dict(plain)
        >>> point = {"latitude": [-33], "longitude": [-22], "pressure": [100]}
        >>> model.covariance(point, point).round(3)
        array([[0.25]])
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
    """What `fit` returns. Printing it gives a table of the estimates.

    Attributes
    ----------
    model : Model
        The fitted model.
    loglik, aic : float
        The log-likelihood, and Akaike's criterion. Only m1, m2 and m3 can be ranked by them.
    standard_errors : dict
        Shaped like the model's free parameters, with NaN for one that has no error.
    converged : bool
        Whether the optimiser reached a maximum.
    evaluations : int
        How many times the likelihood was evaluated.
    on_bound : list of str
        The parameters that ended on a bound.
    notes : list of str
        Anything else that you should know about this fit.

    Examples
    --------
    >>> import gpuargo
    >>> data = gpuargo.read("demo-run/residuals.parquet")
    >>> gpuargo.fit(data, "m1").standard_errors["range_km"] > 0
    True
    """

    model: Model

    def to_dict(self) -> dict[str, Any]:
        """Give the fit's attributes in JSON's types.

        Returns
        -------
        dict
            With None for a missing standard error.

        Examples
        --------
        >>> import gpuargo
        >>> data = gpuargo.read("demo-run/residuals.parquet")
        >>> gpuargo.fit(data, "m1").to_dict()["model"]["family"]
        'm1'
        """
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
    """The log-likelihood of some data, for use with an optimiser or a sampler of your own.

    The points are grouped once, so each further model is quick. Only the variables that both the model and the data
    have count.

    Parameters
    ----------
    data : path, list of paths, DataFrame or Dataset
        The values whose likelihood is wanted. Anything that `read` takes will do.
    conditioning : {"segments", "pointwise", "exact"}
        How the Vecchia approximation groups the points. "pointwise" is the paper's rule, and "segments" is faster.
    neighbours : int
        How many earlier points each point is conditioned on, with "pointwise".
    backend : {"auto", "cpu", "cuda", "numpy"}
        What does the arithmetic. "auto" takes a GPU if that is faster, and "numpy" is the slow reference.

    Examples
    --------
    >>> import gpuargo
    >>> likelihood = gpuargo.Likelihood("demo-run/residuals.parquet", conditioning="pointwise")
    """

    def __init__(self, data: Any, conditioning: str = "segments", neighbours: int = 30, backend: str = "auto") -> None:
        self._sum = vecchia(read_points(data), conditioning, neighbours, backend)
        self._sum.blocks(False)

    def _marginal(self, model: Model) -> CovarianceModel:
        return inner_model(model).restricted(self._sum.points.observed_variables)

    def value(self, model: Model) -> float:
        """Evaluate the log-likelihood.

        Parameters
        ----------
        model : Model
            The covariance to evaluate.

        Returns
        -------
        float
            With its 2π constant. It is minus infinity if the covariance is not positive definite.

        Examples
        --------
        >>> import gpuargo
        >>> plain = {"family": "m1", "range_km": 100, "range_dbar": 200, "nugget": 0.01, "temperature": {"sd": 0.5}}
        >>> model = gpuargo.Model.from_dict(plain)
        >>> likelihood = gpuargo.Likelihood("demo-run/residuals.parquet")
        >>> likelihood.value(model) > float("-inf")
        True
        """
        return self._sum.value(self._marginal(model))

    def value_and_gradient(self, model: Model, gradient: str = "analytic") -> tuple[float, dict[str, Any]]:
        """Evaluate the log-likelihood and its gradient together.

        Parameters
        ----------
        model : Model
            The covariance to evaluate.
        gradient : {"analytic", "finite-difference"}
            How the gradient is found.

        Returns
        -------
        value : float
            As from `value`.
        gradient : dict
            Shaped like the model's free parameters.

        Examples
        --------
        >>> import gpuargo
        >>> plain = {"family": "m1", "range_km": 100, "range_dbar": 200, "nugget": 0.01, "temperature": {"sd": 0.5}}
        >>> model = gpuargo.Model.from_dict(plain)
        >>> likelihood = gpuargo.Likelihood("demo-run/residuals.parquet")
        >>> value, gradient = likelihood.value_and_gradient(model)
        >>> "range_km" in gradient
        True
        """
        marginal = self._marginal(model)
        value, vector = self._sum.scores(marginal, gradient)
        return value, nested(marginal.structure.paths, vector.tolist())
