"""What only some methods can do.

Each ability is a protocol. Code that needs one must first narrow its `Predictor` or `Method` with `isinstance`, so
mypy finds a request that some method could not meet.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from gpuargo.folder import Folder
from gpuargo.gridded.aids import Aids
from gpuargo.method.prediction import Ensemble, GridRequest, Prediction
from gpuargo.method.region import Region, RegionSource
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points
from gpuargo.seawater.layers import Layer


@runtime_checkable
class MapsMonths(Protocol):
    """A predictor that can average over time."""

    def monthly_means(self, request: GridRequest) -> Prediction:
        """Of the ocean itself, over each of the request's months."""


@runtime_checkable
class DrawsMembers(Protocol):
    """A predictor that can draw its own errors."""

    def with_members(self, request: GridRequest, ensemble: Ensemble) -> Prediction:
        """At the request's instants, or over its months."""

    def members_at(self, targets: Points, layers: Sequence[Layer], ensemble: Ensemble) -> Prediction:
        """At points, or over layers if there are any. Its members have the error that its `sd` describes."""


@runtime_checkable
class MapsClimatology(Protocol):
    """A predictor that has a climatology of its own."""

    def climatology(self, request: GridRequest) -> Prediction:
        """Of the request's calendar months, with its errors as an estimate of the long-term mean."""


class Summable(Protocol):
    """A region's cells, whose errors can be summed."""

    trust: np.ndarray  # (cells, 1, depths, QUANTITIES): the prediction's, and 0 where that will be NaN

    def with_loadings(
        self, weights: np.ndarray, depths: np.ndarray, of_anomalies: bool, ensemble: Ensemble | None
    ) -> tuple[Prediction, np.ndarray]:
        """And g (times, parts, depths, VARIABLES, modes): the error of the sum with `weights` is Re Σ g ξ.

        `depths` are the numbers of those that are summed, and `weights` is (cells, depths, VARIABLES). The ξ are
        complex normal, and the same in every region. The parts are the value and, if asked for, the anomaly.
        """


@runtime_checkable
class SumsErrors(Protocol):
    """A predictor that can give the error of a sum over cells, layers and months, as a series needs."""

    def summable(self, request: GridRequest) -> Summable: ...


@dataclass(frozen=True)
class Changes:
    """What an update does to the data."""

    months: list[int]  # since 1970
    revised_floats: frozenset[int]  # that have lost a profile, or the values of one


@dataclass(frozen=True)
class Review:
    """What those changes do to a fitted region."""

    amendment: dict = field(default_factory=dict)  # the keys of the model that change. They are never its parameters.
    months: list[int] = field(default_factory=list)  # on whose profiles that bears
    is_outgrown: bool = False  # so that the region must be fitted again


@runtime_checkable
class KeepsClimatology(Protocol):
    """A method that stores each region's climatology in the run, where it stays the same through updates."""

    def unsettled(self, folder: Folder, n_profiles: dict[str, int], for_good: bool = False) -> set[str]:
        """The keys of those of these regions for which `settle` would store something in the run's folder."""

    def settle(self, model: CovarianceModel, source: RegionSource, backend: str, for_good: bool = False) -> None:
        """Store what every product would otherwise work out again; `for_good`, all that an update must not change."""

    def review(self, model: CovarianceModel, source: RegionSource, changes: Changes, backend: str) -> Review:
        """`source` has the new data."""


class MixedLayerPredictor(Protocol):
    def on_grid(self, request: GridRequest, ensemble: Ensemble | None) -> Prediction:
        """(cells, times): its depth in m."""


@runtime_checkable
class MapsMixedLayer(Protocol):
    """A method that maps the depths of single profiles' mixed layers."""

    def mixed_layer(self, model: CovarianceModel, source: RegionSource, backend: str) -> MixedLayerPredictor | None:
        """None where too few profiles have one. What it fits, it keeps in the run."""


@dataclass(frozen=True)
class Findings:
    """Of a region's profiles."""

    heads: Points
    dropped: np.ndarray  # (profiles, VARIABLES): on how many levels the screen drops each
    misfits: np.ndarray  # (profiles, 3): from the other floats, in temperature, salinity and pressure; or NaN


@runtime_checkable
class ChecksProfiles(Protocol):
    """A method that screens single values, and judges each float by the others."""

    def screened(self, model: CovarianceModel, region: Region, backend: str) -> Findings:
        """Of a region that has just been fitted, without misfits."""

    def findings(self, model: CovarianceModel, source: RegionSource, wanted: np.ndarray, backend: str) -> Findings:
        """With the misfits of at least those profiles whose `place_hash` is wanted."""


@dataclass(frozen=True)
class Explained:
    """What each covariate alone explains in a region, of the errors that floats leave when each is predicted."""

    levels: np.ndarray
    shares: dict[str, np.ndarray]  # by covariate, (levels, variables), of the variance


@runtime_checkable
class TakesAids(Protocol):
    """A method that regresses on covariates, and departs from a first guess. It regresses as it settles a region."""

    def unregressed(self, folder: Folder, keys: set[str], aids: Aids) -> set[str]:
        """Those of these regions that have still to be regressed."""

    def explained(self, folder: Folder, key: str, aids: Aids) -> Explained | None:
        """None for a region that has not been regressed."""
