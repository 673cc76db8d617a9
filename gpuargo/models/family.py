"""`Family`: all that the rest of the package knows of a kind of model.

A family's methods take a `spec`, which is a model's plain form: the dict that users see as JSON.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from gpuargo.models.form import Form
from gpuargo.models.nearest import NeighbourIndex
from gpuargo.models.parameters import Parameter
from gpuargo.models.plan import Component
from gpuargo.points import VARIABLES, Points
from gpuargo.schema import Schema

MOST_RESTARTS = 4  # Each is a whole climb, and real regions rarely gain from more than two.
SKETCH_ERROR = 25.0  # in log-likelihood: by how much a sketch may misjudge one maximum against another


@dataclass(frozen=True)
class Candidate:
    loglik: float
    spec: dict
    structure: Any  # lets an estimator go on with the step sizes that it began with


class Moves(Protocol):
    """What an estimator lends to a family that looks for its highest maximum. Lists come highest first."""

    points: Points

    @property
    def form(self) -> Form:
        """What the user chose of the model's form."""

    def ranked(self, specs: Iterable[dict]) -> list[Candidate]:
        """The specs as they stand."""

    def climb(self, start: dict | Candidate) -> Candidate:
        """Uphill to near a maximum."""

    def race(self, specs: Iterable[dict], margin: float, to_beat: float = -np.inf) -> list[Candidate]:
        """Uphill from each in turn, giving up on one that will end over `margin` below the best so far."""


class Search(Moves, Protocol):
    @property
    def sketch(self) -> Moves:
        """The same moves on smaller blocks, whose maxima are of the same kinds."""

    def screened(self, specs: Iterable[dict]) -> np.ndarray:
        """Each one's value on the few blocks whose profiles lie closest, which tell how profiles relate."""

    def explored(self, family: Family) -> list[Candidate]:
        """What a family's `explore` finds on the same points."""

    def maxima(self, family: Family) -> list[Candidate]:
        """And its `search`."""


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


@dataclass(frozen=True)
class Headline:
    """An estimate that a report maps."""

    parameter: str  # as `results.zarr` names it
    label: str
    scale: Literal["linear", "log", "signed"] = "linear"
    limit: float | None = None  # of a signed scale


@dataclass(frozen=True)
class Symbol:
    """A symbol of a family's source, whose value is factor * parameter ** power."""

    name: str
    path: tuple
    factor: float = 1.0
    power: int = 1


@dataclass(frozen=True)
class VerticalCurves:
    curves: dict[str, np.ndarray]  # for each variable, in its units
    by_rho: dict[float, dict]  # the same model at other values of rho


class Family(ABC):
    name: str
    label: str  # a few words for a report
    schema: type[Schema]
    colour = "#5b3f95"
    options: frozenset[str] = frozenset()  # the keys of `Form` that it takes
    method: Literal["residuals", "analysis"] = "residuals"  # which of gpuargo's two jobs it serves
    offers: frozenset[str] = frozenset()  # beyond what its method does: an atlas, if its parameters fix its spread
    composite: Composite | None = None  # Without one, it is fitted by maximum likelihood.
    space_time = False  # Whether time is a coordinate. Where it is not, calendar years are independent replicates.
    needs_both = False  # temperature and salinity
    independent = False  # Whether the variables are uncorrelated by construction, which backends can exploit.
    nearest_profiles = 5  # that kriging conditions on
    preference = 0  # Of a run's models, the highest predicts by default.
    fitted_by_default = False
    headlines: tuple[Headline, ...] = ()

    @property
    def penalised(self) -> bool:
        """Whether it is fitted under a prior, so that neither its likelihood nor its AIC can rank it."""
        return self.composite is not None

    def anchor_spacing(self, crowded: bool, neighboured: bool, withholding: bool) -> float | None:
        """Of the anchors that such a region learns from, in their usual spacings. A prior makes starts needless."""
        return 1.0 if crowded and not self.penalised else None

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

    def explore(self, search: Search) -> list[Candidate]:
        """Maxima of the sketch, highest first."""
        return [search.sketch.climb(self.first_guess(search.points, search.form))]

    def kind_of_maximum(self, spec: dict) -> Hashable:
        """Equal for starts that would climb to much the same maximum."""
        return None

    def distinct(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """The highest of each kind, highest first."""
        kinds: dict[Hashable, Candidate] = {}
        for candidate in sorted(candidates, key=lambda each: -each.loglik):
            kinds.setdefault(self.kind_of_maximum(candidate.spec), candidate)
        return list(kinds.values())

    def refined(self, search: Search, sketched: list[Candidate], thorough: bool = True) -> list[Candidate]:
        """From maxima of the sketch to those of the likelihood. The lower ones stay as they are."""
        sketched = self.distinct(sketched)
        close = [each.spec for each in sketched if not each.loglik < sketched[0].loglik - SKETCH_ERROR]
        best, *lower = search.race(close, 0.0)
        return [self.restarted(search, best, thorough), *lower, *sketched[len(close) :]]

    def search(self, search: Search) -> list[Candidate]:
        """The maxima that are worth keeping, with the highest first."""
        return self.refined(search, search.explored(self))

    def restart(self, search: Search, best: Candidate, thorough: bool) -> Candidate | None:
        """A maximum that is higher than `best`, if there is one."""
        return None

    def restarted(self, search: Search, best: Candidate, thorough: bool = True) -> Candidate:
        for _ in range(MOST_RESTARTS):
            higher = self.restart(search, best, thorough)
            if higher is None:
                break
            best = higher
        return best

    def completed(self, spec: dict, form: Form) -> dict:
        """The search's model, with what `form` asks for that the search left out."""
        return spec

    def conventional(self, spec: dict) -> dict:
        """The one that is reported, of several specs that give one covariance."""
        return spec

    def vector_pairs(self, spec: dict) -> list[tuple[tuple, tuple]]:
        """The paths of parameters that are the north and east parts of one vector, which steps should turn."""
        return []

    # For reports.

    def remarks(self, spec: dict) -> dict[str, str]:
        """Texts about a fitted model, by their names in `results.zarr`."""
        return {}

    def symbols(self, spec: dict) -> list[Symbol]:
        return []

    def vertical_curves(self, spec: dict, pressure: np.ndarray) -> VerticalCurves | None:
        return None
