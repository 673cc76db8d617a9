"""A model as the kernels see it. `kernels/plan.h` reads the same layout.

Every point has a fixed row of basis values. Its features (a scaled position and a weight vector for each variable,
for each component) are linear in that row, so a new vertical basis or depth warp needs no change to a kernel.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpuargo.models import radial

POSITION = 4
SCALARS = 4


class Kind(IntEnum):
    MATERN_ONE = 0
    OPERATOR_ONE = 1
    MATERN = 2
    OPERATOR = 3
    SEPARABLE = 4

    @property
    def weights(self) -> int:
        return (1, 4, 1, 4, 2)[self]

    @property
    def tabulated(self) -> bool:
        return self in (Kind.MATERN, Kind.OPERATOR)


@dataclass(frozen=True)
class Component:
    kind: Kind
    terms: list[tuple[int, int, Any]]  # feature, basis column, coefficient; sorted by feature
    scalars: tuple  # rho and the smoothness of TT, TS and SS; or the two shapes of SEPARABLE and two zeros


@dataclass(frozen=True, eq=False)
class Layout:
    """What stays the same while the parameters move."""

    terms: np.ndarray  # (terms, 2) int32: feature, column
    components: np.ndarray  # (components, 4) int32: kind, first feature, weights, first table entry
    n_features: int

    @cached_property
    def variable(self) -> np.ndarray:
        """For each feature, the variable that it weighs, or -1 for a position."""
        return np.concatenate([[-1] * POSITION + [0] * w + [1] * w for w in self.components[:, 2]])

    @cached_property
    def parts(self) -> list[tuple[Kind, slice]]:
        return [(Kind(kind), slice(first, first + POSITION + 2 * w)) for kind, first, w, _ in self.components]


@lru_cache(maxsize=64)
def _layout(shape: tuple) -> Layout:
    terms, components, feature, table = [], [], 0, 0
    for kind, pairs in shape:
        terms += [(feature + own, column) for own, column in pairs]
        components.append((kind, feature, kind.weights, table))
        feature += POSITION + 2 * kind.weights
        table += 3 * radial.TABLE_SIZE * kind.tabulated
    return Layout(np.array(terms, np.int32), np.array(components, np.int32), feature)


def coefficients_of(components: list[Component], nugget: tuple) -> list:
    return [
        *(term[2] for part in components for term in part.terms),
        *(scalar for part in components for scalar in part.scalars),
        *nugget,
    ]


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    coefficients: np.ndarray  # the terms, SCALARS for each component, then the two nuggets
    independent: bool = False  # The family has no rho, so a backend may skip the cross terms and rho's score.

    @classmethod
    def of(cls, components: list[Component], nugget: tuple, independent: bool = False) -> "Plan":
        shape = tuple((part.kind, tuple([term[:2] for term in part.terms])) for part in components)
        return cls(_layout(shape), np.array(coefficients_of(components, nugget), float), independent)

    @property
    def scalars(self) -> np.ndarray:
        return self.coefficients[len(self.layout.terms) : -2].reshape(-1, SCALARS)

    @property
    def nugget(self) -> np.ndarray:
        return self.coefficients[-2:]

    @cached_property
    def tables(self) -> np.ndarray:
        orders = [nu for (kind, _), s in zip(self.layout.parts, self.scalars) if kind.tabulated for nu in s[1:]]
        return np.concatenate([radial.table(float(nu)) for nu in orders]) if orders else np.zeros(1)

    def features(self, basis: np.ndarray) -> np.ndarray:
        """(..., features). Not a matrix product: equal rows must give exactly equal features."""
        columns = np.moveaxis(basis, -1, 0).copy()
        features = np.zeros((self.layout.n_features, *basis.shape[:-1]))
        for (feature, column), coefficient in zip(self.layout.terms.tolist(), self.coefficients):
            features[feature] += coefficient * columns[column]
        return np.ascontiguousarray(np.moveaxis(features, 0, -1))
