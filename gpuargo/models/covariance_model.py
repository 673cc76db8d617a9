"""`CovarianceModel`: a family with values for its parameters. Users hold one through `gpuargo.Model`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuargo.errors import InputError
from gpuargo.models.family import Family
from gpuargo.models.pairs import adjoint, covariance
from gpuargo.models.parameters import Parameter, covers, get, is_fixed, per_variable, replaced
from gpuargo.models.plan import NUGGETS, Layout, Plan, coefficients_of
from gpuargo.models.registry import family_named
from gpuargo.points import Points, slots
from gpuargo.schema import validate

COMPLEX_STEP = 1e-30  # so small that its square vanishes beside any coefficient
BASIS_ALIGNMENT = 4  # The CPU kernels load this many columns together.
PAIRS_AT_ONCE = 200_000  # keeps NumPy's temporaries to some tens of MB


@dataclass(frozen=True, eq=False)
class Structure:
    """What models share when only the values of their free parameters differ."""

    family: Family
    spec: dict
    variables: tuple[str, ...]

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self.family.parameters(self.spec)

    @cached_property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if not is_fixed(self.spec, parameter.name)]

    @cached_property
    def paths(self) -> list[tuple]:
        return [parameter.path for parameter in self.free]

    @cached_property
    def basis_key(self) -> tuple:
        """Equal for models that have the same basis and use the same values."""
        return self.family.basis.__func__, self.variables, self.family.basis_key(self.spec)  # type: ignore[attr-defined]

    @cached_property
    def layout(self) -> Layout:
        first_column = {}
        count = 0
        for name, columns in self.family.basis(self.spec, Points.at(0, 0, 0)).items():
            first_column[name] = count
            count += columns.size
        return Layout.of(self.family.components(self.spec, self.variables), first_column)


@dataclass(frozen=True, eq=False)
class CovarianceModel:
    """Nothing changes `spec` once it is in here."""

    spec: dict
    structure: Structure

    @classmethod
    def of(cls, spec: dict) -> CovarianceModel:
        """From a spec that is known to be valid."""
        family = family_named(spec["family"])
        return cls(spec, Structure(family, spec, family.variables(spec)))

    @classmethod
    def validated(cls, data: Mapping[str, Any], source: str = "model") -> CovarianceModel:
        """`source` names the model in error messages."""
        if not isinstance(data, Mapping):
            raise InputError(f"{source}: a model is a mapping with a family, not {type(data).__name__}")
        family = family_named(data.get("family"), f"{source}: family")
        model = cls.of(validate(family.schema, dict(data), source).model_dump(exclude_none=True))
        if not model.variables:
            raise InputError(f"{source}: temperature is missing; give temperature, salinity or both")
        nugget = model.spec["nugget"]
        if isinstance(nugget, dict) and set(nugget) != set(model.variables):
            raise InputError(f"{source}: give one nugget, or one for each of {', '.join(model.variables)}")
        names = [parameter.name for parameter in model.parameters]
        for prefix in model.spec.get("fixed", []):
            if not any(covers(prefix, name) for name in names):
                raise InputError(f"{source}: cannot fix {prefix!r}; the parameters are {', '.join(names)}")
        return model

    @property
    def family(self) -> Family:
        return self.structure.family

    @property
    def variables(self) -> tuple[str, ...]:
        return self.structure.variables

    @property
    def parameters(self) -> list[Parameter]:
        return self.structure.parameters

    @property
    def free(self) -> list[Parameter]:
        return self.structure.free

    @property
    def vector(self) -> np.ndarray:
        """The values of the free parameters."""
        return np.array([get(self.spec, path) for path in self.structure.paths], float)

    def moved(self, vector: np.ndarray) -> CovarianceModel:
        """The same model with other values of its free parameters."""
        return CovarianceModel(replaced(self.spec, self.structure.paths, vector.tolist()), self.structure)

    def restricted(self, variables: tuple[str, ...]) -> CovarianceModel:
        """The marginal model of those of its variables that are among `variables`."""
        kept = tuple(name for name in self.variables if name in variables)
        if not kept:
            raise InputError(f"this {self.family.name} is a model of {self.variables[0]}, which the data do not have")
        return self if kept == self.variables else replace(self, structure=replace(self.structure, variables=kept))

    def reference(self, pressure: np.ndarray) -> np.ndarray:
        """(points, variables): the mean profile, which is zero for a model of residuals."""
        return self.family.reference(self.spec, pressure, self.variables)

    def values(self, points: Points) -> np.ndarray:
        """(points, variables), less the mean profile."""
        return np.ascontiguousarray(points.values[:, slots(self.variables)] - self.reference(points.pressure))

    def error_factors(self, points: Points) -> np.ndarray:
        """(points, variables): the calibration of its predictions' errors."""
        grid = self.family.error_factors(self.spec)
        if grid is None:
            return np.ones((len(points), len(self.variables)))
        pressure = points.pressure[:, None]
        return np.exp(np.hstack([grid.logarithm(v, self.spec["centre"], points, pressure) for v in self.variables]))

    def _coefficients(self, spec: dict) -> list:
        components = self.family.components(spec, self.variables)
        return coefficients_of(components, per_variable(spec["nugget"], self.variables))

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.structure.layout, np.array(self._coefficients(self.spec), float), self.family.independent)

    def jacobian(self) -> np.ndarray:
        """(coefficients, free parameters), exact to rounding: every parameter takes a complex step at once."""
        count = len(self.free)
        stepped = self.vector[:, None] + COMPLEX_STEP * 1j * np.eye(count)
        coefficients = self._coefficients(replaced(self.spec, self.structure.paths, stepped))
        constant = np.zeros(count)
        rows = [value if isinstance(value, np.ndarray) else constant for value in coefficients]
        return np.array(rows).imag / COMPLEX_STEP

    def basis(self, points: Points) -> np.ndarray:
        """(points, columns), padded with zeros."""
        columns = list(self.family.basis(self.spec, points).values())
        width = sum(1 if part.ndim == 1 else part.shape[1] for part in columns)
        padding = np.zeros((len(points), -width % BASIS_ALIGNMENT))
        return np.ascontiguousarray(np.column_stack([*columns, padding]))

    def features(self, points: Points) -> np.ndarray:
        return self.plan.features(self.basis(points))

    def between(self, a: Points, b: Points) -> np.ndarray:
        """The covariance without the nugget: (a, variables, b, variables)."""
        left = self.features(a)
        right = self.features(b)
        step = max(1, PAIRS_AT_ONCE // len(b))
        return np.concatenate([covariance(self.plan, left[i : i + step], right) for i in range(0, len(a), step)])

    def within(self, points: Points, size: int) -> np.ndarray:
        """The covariance inside each run of `size` points: (runs, size, variables, size, variables)."""
        features = self.features(points).reshape(len(points) // size, size, -1)
        return covariance(self.plan, features, features)

    def slopes(self, points: Points, weights: np.ndarray) -> np.ndarray:
        """(runs, free parameters): the derivatives of `within`, summed with symmetric `weights` of its shape."""
        basis = self.basis(points).reshape(*weights.shape[:2], -1)
        by_feature, by_scalar = adjoint(self.plan, self.plan.features(basis), weights)
        feature, column = self.plan.layout.terms.T
        by_term = (by_feature.mT @ basis)[:, feature, column]
        return np.hstack([by_term, by_scalar]) @ self._jacobian[:-NUGGETS]

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self.jacobian()

    def colocated(self, points: Points) -> np.ndarray:
        """(points, variables, variables)."""
        return self.within(points, 1)[:, 0, :, 0]
