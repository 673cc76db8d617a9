"""`Family`: a kind of covariance model, with a pointer to the way in which it is fitted.

A family's methods take a `spec`, which is a model's plain form: the dict that users see as JSON.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuargo.models.coordinates import FactorGrid
from gpuargo.models.form import Form
from gpuargo.models.nearest import NeighbourIndex
from gpuargo.models.parameters import Parameter
from gpuargo.models.plan import Component
from gpuargo.models.search import Search
from gpuargo.points import Points
from gpuargo.schema import Schema
from gpuargo.variables import VARIABLES


@dataclass(frozen=True)
class Prior:
    """A Gaussian penalty on the free parameters, each on the scale on which it is optimised."""

    mean: np.ndarray
    precision: np.ndarray


class Composite(ABC):
    """How a family is fitted by a composite likelihood under a prior."""

    neighbours: int  # profiles from which a block predicts one level
    # One in so many: of the Vecchia blocks; of the levels, predicted from any profiles; and from other floats alone.
    vecchia_every: int
    any_every: int
    other_every: int

    def resumed(self, spec: dict) -> dict:
        """A user's model, as a fit goes on from it."""
        return spec

    def finished(self, spec: dict) -> dict:
        """The estimate, as users get it."""
        return spec

    @abstractmethod
    def typical(self, spec: dict) -> dict:
        """The model at the centre of the prior. Moving the parameters of `spec` must not move it."""

    @abstractmethod
    def prior(self, free: list[Parameter], centre: np.ndarray) -> Prior:
        """`centre` is the typical model, on the optimiser's scale."""


class Sampled(ABC):
    """How a family is fitted on a bounded sample of blocks, under a prior. Its spec has a `centre` and a `spread`."""

    @abstractmethod
    def typical(self, spec: dict, points: Points) -> dict:
        """A model of the same form, at the centre of the prior for these data. A first guess is one already."""

    @abstractmethod
    def prior_sd(self, parameter: Parameter) -> float:
        """On the optimiser's scale."""

    @abstractmethod
    def finished(self, spec: dict) -> dict:
        """The estimate, as users get it. Its spread by depth is then the data's own, whatever its parameters."""

    @abstractmethod
    def spread_errors(self, variables: tuple[str, ...], points: Points, groups: np.ndarray) -> dict[str, list[float]]:
        """Of that spread, as shares of it by `pressure`, if these groups of the profiles are independent."""


@dataclass(frozen=True)
class Windows:
    """Which levels of each nearby profile kriging conditions a run of targets on."""

    run_levels: int = 8  # targets of one block, as in the likelihood
    # Levels beyond each end of a run. The far ones carry what the whole profile says of the large scales.
    edge: tuple[int, ...] = (1, 2, 4, 8, 16, 40, 100, 250)
    # A model in time spends its points on more profiles, so all but the nearest get a narrow window.
    narrow_samples: int = 3
    narrow_edge: tuple[int, ...] = (2, 8)


@dataclass(frozen=True)
class Headline:
    """An estimate that a report maps."""

    parameter: str  # as `results.zarr` names it
    label: str
    scale: Literal["linear", "log", "signed"] = "linear"
    limit: float | None = None  # of a signed scale


class Family(ABC):
    name: str
    label: str  # what it is, in a few words
    schema: type[Schema]
    options: frozenset[str] = frozenset()  # the keys of `Form` that it takes
    method: Literal["residuals", "analysis"] = "residuals"  # which of gpuargo's two jobs it serves
    has_atlas = False  # Whether its parameters fix its spread by depth, so that an atlas can give that with errors.
    has_ranges = False  # Whether that atlas also gives its ranges by depth.
    composite: Composite | Sampled | None = None  # Without one, it is fitted by maximum likelihood.
    space_time = False  # Whether time is a coordinate. Where it is not, calendar years are independent replicates.
    needs_both = False  # temperature and salinity
    independent = False  # Whether the variables are uncorrelated by construction, which backends can exploit.
    nearest_profiles = 5  # that kriging conditions on
    windows = Windows()
    preference = 0  # Of a run's models, the highest predicts by default.
    fitted_by_default = False
    headlines: tuple[Headline, ...] = ()  # for a family that `report.looks` does not list

    @property
    def penalised(self) -> bool:
        """Whether it is fitted under a prior, so that neither its likelihood nor its AIC can rank it."""
        return self.composite is not None

    # The covariance.

    @abstractmethod
    def parameters(self, spec: dict) -> list[Parameter]: ...

    @abstractmethod
    def basis(self, spec: dict, points: Points) -> dict[str, np.ndarray]:
        """Named columns, each (points,) or (points, k). No parameter may enter them."""

    def basis_key(self, spec: dict) -> object:
        """Whatever of `spec` the basis depends on."""
        return None

    @abstractmethod
    def components(self, spec: dict, variables: tuple[str, ...]) -> list[Component]:
        """The terms of the covariance of these variables. Parameters may arrive as complex arrays."""

    def variables(self, spec: dict) -> tuple[str, ...]:
        return tuple(name for name in VARIABLES if name in spec)

    def reference(self, spec: dict, pressure: np.ndarray, variables: tuple[str, ...]) -> np.ndarray:
        """(points, variables): the mean about which the covariance holds."""
        return np.zeros((len(pressure), len(variables)))

    def error_factors(self, spec: dict) -> FactorGrid | None:
        """What the errors of its predictions from blocks are multiplied by, about `spec["centre"]`."""
        return None

    def range_km(self, spec: dict) -> float:
        """A typical horizontal range."""
        return spec["range_km"]

    def nearest(self, spec: dict, heads: Points) -> NeighbourIndex:
        """Which of these profiles bear most on a place."""
        return NeighbourIndex(heads, self.space_time)

    # The fit.

    @abstractmethod
    def first_guess(self, points: Points, form: Form) -> dict:
        """A model of `points.observed_variables`."""

    def undetermined(self, spec: dict, points: Points) -> list[str]:
        """The parameters that these data say nothing about, which a fit holds still."""
        return []

    def search(self) -> Search:
        """How it looks for its highest maximum. By default it climbs from its first guess."""
        return Search(self)
