"""`Model`: a validated covariance model of any family."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from gpuargo.display import Tabular
from gpuargo.errors import InputError, require_choice
from gpuargo.models import paper, spacetime
from gpuargo.models.covariance import covariance
from gpuargo.models.parameters import Parameter, copy_tree, covers, get, per_variable, replaced
from gpuargo.models.plan import Plan, coefficients_of
from gpuargo.points import Points
from gpuargo.schema import validate

FAMILIES: dict[str, ModuleType] = {name: module for module in (paper, spacetime) for name in module.SCHEMAS}
COMPLEX_STEP = 1e-30


class Model(Tabular):
    """A covariance model. Build one with `Model.from_dict`; it does not change afterwards."""

    def __init__(self, spec: dict, free: list[Parameter] | None = None) -> None:
        self._spec = spec
        if free is not None:
            self.__dict__["_free"] = free

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], source: str = "model") -> Model:
        """Validate a model's plain form. `source` names it in error messages."""
        if not isinstance(data, Mapping):
            raise InputError(f"{source}: a model is a mapping with a family, not {type(data).__name__}")
        require_choice(f"{source}: family", data.get("family"), tuple(FAMILIES))
        schema = FAMILIES[data["family"]].SCHEMAS[data["family"]]
        model = cls(validate(schema, dict(data), source).model_dump(exclude_none=True))
        names = [p.name for p in model._parameters]
        for prefix in model._spec.get("fixed", []):
            if not any(covers(prefix, name) for name in names):
                raise InputError(f"{source}: cannot fix {prefix!r}; the parameters are {', '.join(names)}")
        return model

    def to_dict(self) -> dict[str, Any]:
        """The plain form: JSON types only."""
        return copy_tree(self._spec)

    @property
    def family(self) -> str:
        return self._spec["family"]

    def covariance(self, a: Any, b: Any) -> np.ndarray:
        """The (2n, 2m) covariance of n points with m points: all temperatures first, rows as given, no nugget.

        `a` and `b` hold `latitude` and `longitude` in degrees and `pressure` in dbar; m4 also uses `time`.
        """
        from gpuargo.columns import targets_from

        full = self._between(targets_from(a, "a"), targets_from(b, "b"))
        return full.transpose(1, 0, 3, 2).reshape(2 * full.shape[0], -1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._spec == other._spec

    def __hash__(self) -> int:
        return hash(tuple(self._vector))

    def __reduce__(self) -> tuple:
        return Model, (self._spec,)

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        rows = [[p.name, f"{get(self._spec, p.path):.5g}"] for p in self._parameters]
        return f"Model {self.family}", ["parameter", "value"], rows

    # The rest is for the package's own layers.

    @property
    def _module(self) -> ModuleType:
        return FAMILIES[self.family]

    @property
    def _space_time(self) -> bool:
        """Whether time is a coordinate. Where it is not, years are independent replicates."""
        return self._module.SPACE_TIME

    @cached_property
    def _parameters(self) -> list[Parameter]:
        return self._module.parameters(self._spec)

    @cached_property
    def _free(self) -> list[Parameter]:
        fixed = self._spec.get("fixed", ["smoothness"])
        return [p for p in self._parameters if not any(covers(prefix, p.name) for prefix in fixed)]

    @property
    def _vector(self) -> np.ndarray:
        return np.array([get(self._spec, p.path) for p in self._free], float)

    def _moved(self, vector: np.ndarray) -> Model:
        """The same model with other values of its free parameters."""
        return Model(replaced(self._spec, [p.path for p in self._free], vector.tolist()), self._free)

    def _parts(self, spec: dict) -> tuple[list, tuple]:
        fixed = "smoothness" in self._spec.get("fixed", ["smoothness"])
        fast = fixed and per_variable(self._spec.get("smoothness")) == (1, 1)
        return self._module.components(spec, fast), per_variable(spec["nugget"])

    @cached_property
    def _plan(self) -> Plan:
        return Plan.of(*self._parts(self._spec), independent=self._spec["family"] == "m2")

    def _jacobian(self) -> np.ndarray:
        """d coefficients / d free parameters, exact to rounding: every parameter takes a complex step at once."""
        stepped = self._vector[:, None] + COMPLEX_STEP * 1j * np.eye(len(self._free))
        coefficients = coefficients_of(*self._parts(replaced(self._spec, [p.path for p in self._free], stepped)))
        still = np.zeros(len(self._free))
        return np.array([c if isinstance(c, np.ndarray) else still for c in coefficients]).imag / COMPLEX_STEP

    @cached_property
    def _basis_key(self) -> tuple:
        return self._space_time, *self._module.basis_key(self._spec)

    def _basis(self, points: Points) -> np.ndarray:
        """(points, columns), with zeros up to a multiple of four columns, which the CPU kernels load together."""
        columns = self._module.basis(self._spec, points)
        width = sum(1 if part.ndim == 1 else part.shape[1] for part in columns)
        return np.ascontiguousarray(np.column_stack([*columns, np.zeros((len(points), -width % 4))]))

    def _between(self, a: Points, b: Points) -> np.ndarray:
        """(n, 2, m, 2), a few rows at a time."""
        left, right = (self._plan.features(self._basis(points)) for points in (a, b))
        step = max(1, 200_000 // len(b))
        return np.concatenate([covariance(self._plan, left[i : i + step], right) for i in range(0, len(a), step)])

    def _within(self, points: Points, size: int) -> np.ndarray:
        """The covariance inside each run of `size` points: (runs, size, 2, size, 2)."""
        features = self._plan.features(self._basis(points)).reshape(len(points) // size, size, -1)
        return covariance(self._plan, features, features)

    def _colocated(self, points: Points) -> np.ndarray:
        """(n, 2, 2)."""
        return self._within(points, 1)[:, 0, :, 0]
