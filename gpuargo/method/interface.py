"""The one interface through which sweeps, products and reports do either of gpuargo's two jobs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gpuargo.backends.workload import Workload
from gpuargo.inference.estimators.fit import Fitter
from gpuargo.inference.settings import FitSettings
from gpuargo.likelihood.vecchia import SEGMENT_POINTS
from gpuargo.method.prediction import Forecasts, GridRequest, KrigingOptions, Prediction
from gpuargo.method.region import Region, RegionSource
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import Points
from gpuargo.seawater.layers import Layer
from gpuargo.sphere import Centre
from gpuargo.store.tables import ProfileTable


class Predictor(Protocol):
    """A model and one region's data. Every method's can do this much, and `abilities` has what only some can."""

    def at_points(self, targets: Points, options: KrigingOptions) -> Prediction:
        """Of new measurements."""

    def in_layers(self, places: Points, layers: Sequence[Layer]) -> Prediction:
        """Of the ocean itself."""

    def on_grid(self, request: GridRequest) -> Prediction:
        """At instants. NaN where it has nothing to say."""

    def forecasts(self, test: Points) -> Forecasts: ...

    def years_without_data(self, targets: Points) -> set[int]:
        """Those about which it says nothing."""


class Method(ABC):
    """One of the two jobs: how a region is read, fitted and predicted from."""

    predictor_class: type[Predictor]  # by whose `abilities` a job can be refused before anything is fitted
    takes_measurements: bool  # as they are. Otherwise it takes residuals, or measurements and a mean field.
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

    @abstractmethod
    def anchor_spacing(self, family: Family, crowded: bool, neighboured: bool, withholding: bool) -> float | None:
        """Of the anchors that such a region learns from, in their usual spacings. None if it learns from none."""

    @abstractmethod
    def outline(self, heads: Points, with_mean: bool) -> list:
        """What the times of a region's profiles decide about the form of its fit. An update refits if that changes."""

    def remarks(self, model: CovarianceModel) -> dict[str, str]:
        """Texts about a fitted model, by their names in `results.zarr`."""
        return {}

    def workload(self, n_variables: int, n_profiles: int, n_points: int, fit: bool, months: int) -> Workload:
        """Of a region of that size, which may have to be fitted, and mapped for so many months."""
        return Workload(n_blocks=max(n_points // SEGMENT_POINTS, 1))

    def stored_predictor(self, model: CovarianceModel, source: RegionSource, backend: str) -> Predictor:
        """Of a region of a run, with nothing withheld."""
        return self.predictor(model, self.prepare(source), backend)
