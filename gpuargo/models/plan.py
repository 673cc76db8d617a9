"""A model as the kernels see it. `kernels/plan.h` reads the same layout.

Every point has a fixed row of basis values. Its features (for each component, a scaled position and a weight vector
for each variable) are linear in that row, so a new vertical basis or depth warp needs no change to a kernel.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpuargo.models import radial

POSITION = 4  # coordinates of a scaled position
SCALARS = 4  # coefficients of a component that belong to no point
NUGGETS = 2  # With one variable, the second is unused.
# A feature is a sum of named basis columns times coefficients. A name of several columns takes a list of them.
Feature = dict[str, Any]


class Kind(IntEnum):
    """The equations are in `pairs`. The kinds that end in ONE are faster forms for a smoothness fixed at 1."""

    MATERN_ONE = 0
    OPERATOR_ONE = 1
    MATERN = 2
    OPERATOR = 3
    SEPARABLE = 4
    SEPARABLE_LOWER = 5  # faster, where the first variable has no second weight
    TWO_PLAIN = 6
    TWO_VERTICAL = 7

    @property
    def weights(self) -> int:
        return (1, 4, 1, 4, 2, 2, 2, 2)[self]

    @property
    def separable(self) -> bool:
        return self in (Kind.SEPARABLE, Kind.SEPARABLE_LOWER)

    @property
    def has_two_fields(self) -> bool:
        return self in (Kind.TWO_PLAIN, Kind.TWO_VERTICAL)

    @property
    def tabulated(self) -> bool:
        return self in (Kind.MATERN, Kind.OPERATOR)


@dataclass(frozen=True)
class Component:
    kind: Kind
    position: list[Feature]  # POSITION of them
    weights: list[list[Feature]]  # for each variable, `kind.weights` of them
    scalars: tuple  # as `matern` or `separable` orders them

    @classmethod
    def matern(cls, kind: Kind, position: list[Feature], weights: list, rho: Any, smoothness: list) -> "Component":
        """`smoothness` has a value for each variable. The pair of them takes the mean."""
        first = smoothness[0]
        last = smoothness[-1]
        return cls(kind, position, weights, (rho, first, (first + last) / 2, last))

    @classmethod
    def separable(cls, position: list[Feature], weights: list, across: Any, down: Any) -> "Component":
        """The shapes `across` and `down` move each factor from the exponential (0) to Matérn 3/2 (1)."""
        kind = Kind.SEPARABLE if weights[0][1] else Kind.SEPARABLE_LOWER
        return cls(kind, position, weights, (across, down, 0.0, 0.0))

    @property
    def features(self) -> list[Feature]:
        return [*self.position, *(feature for of_variable in self.weights for feature in of_variable)]


@dataclass(frozen=True, eq=False)
class Layout:
    """What stays the same while the parameters move."""

    terms: np.ndarray  # (terms, 2) int32: feature, column; sorted by feature
    components: np.ndarray  # (components, 4) int32: kind, first feature, weights, first table entry
    n_features: int
    n_variables: int

    @classmethod
    def of(cls, components: list[Component], first_column: dict[str, int]) -> "Layout":
        shape = []
        for part in components:
            terms = []
            for number, feature in enumerate(part.features):
                for name, value in feature.items():
                    width = len(value) if isinstance(value, list) else 1
                    terms += [(number, first_column[name] + k) for k in range(width)]
            shape.append((part.kind, tuple(terms)))
        return _layout(tuple(shape), len(components[0].weights))

    @cached_property
    def variable(self) -> np.ndarray:
        """For each feature, the variable that it weighs, or -1 for a position."""
        each = [[-1] * POSITION + [*np.repeat(range(self.n_variables), kind.weights)] for kind, _ in self.parts]
        return np.concatenate(each)

    @cached_property
    def horizontal_columns(self) -> np.ndarray:
        """The basis columns behind the features that the kernels share among the levels of a profile."""
        features = []
        for kind, span in self.parts:
            vectors = range(span.start, span.stop if kind.weights == POSITION else span.start + 1, POSITION)
            features += [first + k for first in vectors for k in range(POSITION - 1)]
        return np.unique(self.terms[np.isin(self.terms[:, 0], features), 1])

    @cached_property
    def parts(self) -> list[tuple[Kind, slice]]:
        """Each component's kind and features."""
        return [
            (Kind(kind), slice(first, first + POSITION + self.n_variables * weights))
            for kind, first, weights, _ in self.components
        ]


@lru_cache(maxsize=64)
def _layout(shape: tuple, n_variables: int) -> Layout:
    """Equal shapes give one object, on which backends key what they have prepared."""
    terms = []
    components = []
    first_feature = first_table = 0
    for kind, pairs in shape:
        terms += [(first_feature + feature, column) for feature, column in pairs]
        components.append((kind, first_feature, kind.weights, first_table))
        first_feature += POSITION + n_variables * kind.weights
        first_table += 3 * radial.TABLE_SIZE * kind.tabulated
    return Layout(np.array(terms, np.int32), np.array(components, np.int32), first_feature, n_variables)


def coefficients_of(components: list[Component], nuggets: list) -> list:
    """In the order of `Plan.coefficients`."""
    coefficients = []
    for part in components:
        for feature in part.features:
            for value in feature.values():
                if isinstance(value, list):
                    coefficients += value
                else:
                    coefficients.append(value)
    for part in components:
        coefficients += part.scalars
    return [*coefficients, *nuggets, 0.0][: len(coefficients) + NUGGETS]


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    coefficients: np.ndarray  # the terms, SCALARS for each component, then NUGGETS
    independent: bool = False  # The family has no rho, so a backend may skip the cross terms and rho's score.

    @property
    def scalars(self) -> np.ndarray:
        """(components, SCALARS)."""
        return self.coefficients[len(self.layout.terms) : -NUGGETS].reshape(-1, SCALARS)

    @property
    def nugget(self) -> np.ndarray:
        """(variables,), as a share of each one's variance."""
        return self.coefficients[-NUGGETS:][: self.layout.n_variables]

    @cached_property
    def tables(self) -> np.ndarray:
        """The Bessel tables of the components that need them, end to end."""
        tabulated = [scalars for (kind, _), scalars in zip(self.layout.parts, self.scalars) if kind.tabulated]
        tables = [radial.table(float(nu)) for scalars in tabulated for nu in scalars[1:]]
        return np.concatenate(tables) if tables else np.zeros(1)

    def features(self, basis: np.ndarray) -> np.ndarray:
        """(..., features). Not a matrix product: equal rows must give exactly equal features."""
        columns = np.moveaxis(basis, -1, 0).copy()
        features = np.zeros((self.layout.n_features, *basis.shape[:-1]))
        for (feature, column), coefficient in zip(self.layout.terms.tolist(), self.coefficients):
            features[feature] += coefficient * columns[column]
        return np.ascontiguousarray(np.moveaxis(features, 0, -1))
