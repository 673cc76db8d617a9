"""The one interface through which sweeps, products and reports do either of gpuargo's two jobs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from gpuargo.backends.workload import Workload
from gpuargo.folder import Folder
from gpuargo.inference.estimators.fit import Fitter
from gpuargo.inference.kriging import check_options
from gpuargo.inference.layers import Layer
from gpuargo.inference.region import Region, RegionSource
from gpuargo.inference.settings import FitSettings
from gpuargo.likelihood.vecchia import SEGMENT_POINTS
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import Points
from gpuargo.sphere import Centre
from gpuargo.store.tables import ProfileTable
from gpuargo.times import Times

Forecast = tuple[np.ndarray, np.ndarray]  # means or errors, and standard deviations


@dataclass(frozen=True)
class KrigingOptions:
    """How to predict at points."""

    backend: str = "auto"
    conditioning: str = "windows"
    profiles: int | None = None
    given_temperature: bool = False  # Whether the targets' own temperatures inform their salinity.

    def __post_init__(self) -> None:
        check_options(self.conditioning, self.profiles)

    @property
    def sets_conditioning(self) -> bool:
        return self.conditioning != "windows" or bool(self.profiles)


@dataclass(frozen=True)
class GridRequest:
    """Some cells at some times. Their depths are the pressures, and then the layers."""

    places: Points  # (cells,)
    times: Times
    pressures: list[float]
    layers: list[Layer]
    bottoms: np.ndarray  # (cells, layers): where each ends, in dbar, or NaN if it is masked
    members: int = 0
    seed: int = 0
    of_anomalies: bool = False  # Whether the members are errors of the anomaly, with what the climatology misses.
    of_climatology: bool = False  # Whether the climatology is wanted in place of the value.

    def only(self, cells: np.ndarray) -> "GridRequest":
        return replace(self, places=self.places[cells], bottoms=self.bottoms[cells])


@dataclass(frozen=True)
class Prediction:
    """Arrays along (points, VARIABLES), (places, layers, QUANTITIES) or (cells, times, depths, QUANTITIES)."""

    value: np.ndarray  # NaN where there is no mean to add
    anomaly: np.ndarray
    sd: np.ndarray
    trust: np.ndarray | float = 1.0  # a factor on its region's weight
    members: np.ndarray | None = None  # with members last: draws of the ocean's departure from the value
    noise: np.ndarray | None = None  # likewise, of what a new measurement adds

    @classmethod
    def empty(cls, *shape: int) -> "Prediction":
        return cls(*(np.full(shape, np.nan) for _ in range(3)))

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Those that it has, besides the trust."""
        return {name: array for name, array in vars(self).items() if name != "trust" and array is not None}

    def put(self, index: Any, part: "Prediction") -> None:
        for name, array in self.arrays.items():
            array[index] = getattr(part, name)


@dataclass(frozen=True)
class Forecasts:
    """What is scored on withheld profiles."""

    values: Forecast  # each (points, VARIABLES)
    salinity_given_temperature: Forecast | None
    heat_errors: list[Forecast]  # for each of `layers.LAYERS`, or for none


class Predictor(Protocol):
    """A model and one region's data."""

    def at_points(self, targets: Points, options: KrigingOptions) -> Prediction:
        """Of new measurements."""

    def in_layers(self, places: Points, layers: Sequence[Layer]) -> Prediction:
        """Of the ocean itself."""

    def on_grid(self, request: GridRequest) -> Prediction:
        """NaN where it has nothing to say."""

    def forecasts(self, test: Points) -> Forecasts: ...

    def years_without_data(self, targets: Points) -> set[int]:
        """Those about which it says nothing."""


class Summable(Protocol):
    """A region's cells, whose errors can be summed."""

    trust: np.ndarray  # (cells, 1, depths, QUANTITIES): the prediction's, and 0 where that will be NaN

    def with_loadings(
        self, weights: np.ndarray, depths: np.ndarray, of_anomalies: bool
    ) -> tuple[Prediction, np.ndarray]:
        """And g (times, parts, depths, VARIABLES, modes): the error of the sum with `weights` is Re Σ g ξ.

        `depths` are the numbers of those that are summed, and `weights` is (cells, depths, VARIABLES). The ξ are
        complex normal, and the same in every region. The parts are the value and, if asked for, the anomaly.
        """


class SeriesPredictor(Predictor, Protocol):
    """That of a method which offers series."""

    def summable(self, request: GridRequest) -> Summable: ...


class Method(ABC):
    offers: frozenset[str]  # keys of [map]; and series, values (without a mean), diagnostics and mean field
    max_distance_km: float | None  # from data, beyond which maps are masked by default
    about_mean_error: str  # ends a sentence about a map's standard errors
    chunk_cells: int  # along a side of a map's chunk
    sample_cells: int  # that a dry run times
    reach_months: int  # of those with data, over which a change in the data is felt
    long_profiles: float = np.inf  # beyond which a region's times share work only with those near them
    tables: tuple[ProfileTable, ...] = ()  # that it reads in place of the store

    @abstractmethod
    def check(self, points: Points) -> None:
        """Refuse data that cannot be fitted or kriged as they are."""

    @abstractmethod
    def warn_of_conditioning(self, family: Family) -> None:
        """Say what is lost where the user sets the conditioning of a prediction."""

    @abstractmethod
    def warn_of_times(self, record: np.ndarray, wanted: np.ndarray) -> None:
        """Say which of the times that are wanted the profiles' times do not speak for."""

    @abstractmethod
    def prepare(self, source: RegionSource) -> Region: ...

    @abstractmethod
    def fitter(self, region: Region, settings: FitSettings, centre: Centre | None = None) -> Fitter: ...

    @abstractmethod
    def predictor(self, model: CovarianceModel, region: Region, backend: str) -> Predictor: ...

    def workload(self, n_variables: int, n_profiles: int, n_points: int, fit: bool, months: int) -> Workload:
        """Of a region of that size, which may have to be fitted, and mapped for so many months."""
        return Workload(n_blocks=max(n_points // SEGMENT_POINTS, 1))

    def stored_predictor(self, model: CovarianceModel, source: RegionSource, backend: str) -> Predictor:
        """Of a region of a run, with nothing withheld."""
        return self.predictor(model, self.prepare(source), backend)

    def unsettled(self, folder: Folder, n_profiles: dict[str, int], for_good: bool = False) -> set[str]:
        """The keys of those of these regions for which `settle` would store something in the run's folder."""
        return set()

    def settle(self, model: CovarianceModel, source: RegionSource, backend: str, for_good: bool = False) -> None:
        """Store what every product would otherwise work out again; `for_good`, all that an update must not change."""
        return

    def review(self, model: CovarianceModel, source: RegionSource, months: np.ndarray, backend: str) -> dict:
        """The keys of the model that new data in these months change. They are never its parameters."""
        return {}
