"""The paper's job: remove a mean, fit a covariance to the residuals, and krige all levels and variables jointly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuargo.geography.barriers import Barriers
from gpuargo.inference.checks import check_residuals
from gpuargo.inference.kriging import krige, years_without_data
from gpuargo.inference.settings import FitSettings
from gpuargo.method.interface import Method
from gpuargo.method.prediction import Forecast, Forecasts, GridRequest, KrigingOptions, Prediction
from gpuargo.method.region import Region, RegionSource, as_measured
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.paper import layer_kriging
from gpuargo.paper.fitting.fitter import ResidualFitter
from gpuargo.paper.residuals import as_residuals
from gpuargo.points import Points
from gpuargo.seawater import layers as integrals
from gpuargo.seawater.layers import LAYERS, QUANTITIES, Layer
from gpuargo.sphere import Centre
from gpuargo.times import calendar_month
from gpuargo.variables import VARIABLES


@dataclass(frozen=True)
class ResidualPredictor:
    model: CovarianceModel
    region: Region
    backend: str

    def _mean_at(self, points: Points) -> np.ndarray | None:
        return self.region.mean.at(points) if self.region.mean else None

    def years_without_data(self, targets: Points) -> set[int]:
        return years_without_data(self.model, self.region.everything, targets)

    def at_points(self, targets: Points, options: KrigingOptions) -> Prediction:
        data = self.region.everything
        anomaly, sd = krige(self.model, data, targets, options.conditioning, options.profiles, self.backend)
        mean = self._mean_at(targets)
        return Prediction(anomaly + (np.nan if mean is None else mean), anomaly, sd)

    def _in_layer(self, places: Points, layer: Layer) -> Prediction:
        pressure, widths = integrals.quadrature(layer)
        nodes = integrals.columns(places, pressure)
        mean = self._mean_at(nodes)
        anomaly, sd = layer_kriging.predict_layer(self.model, self.region.everything, places, layer, mean, self.backend)
        totals = np.nan if mean is None else layer_kriging.background_totals(nodes, widths, mean)
        return Prediction(anomaly + totals, anomaly, sd)

    def in_layers(self, places: Points, layers: Sequence[Layer]) -> Prediction:
        prediction = Prediction.empty(len(places), len(layers), len(QUANTITIES))
        for k, layer in enumerate(layers):
            prediction.put(np.s_[:, k], self._in_layer(places, layer))
        return prediction

    def on_grid(self, request: GridRequest) -> Prediction:
        heads = request.times.of(request.places)
        n_pressures = len(request.pressures)
        shape = len(request.places), len(request.times), n_pressures + len(request.layers), len(QUANTITIES)
        prediction = Prediction.empty(*shape)
        time, cell = np.divmod(np.arange(len(heads)), len(request.places))
        column, depth = np.divmod(np.arange(len(heads) * n_pressures), n_pressures)
        on_levels = self.at_points(integrals.columns(heads, np.array(request.pressures)), KrigingOptions())
        prediction.put(np.s_[cell[column], time[column], depth, : len(VARIABLES)], on_levels)
        for k, (top, _) in enumerate(request.layers):
            bottoms = request.bottoms[cell, k]
            for bottom in np.unique(bottoms[np.isfinite(bottoms)]):
                rows = bottoms == bottom
                prediction.put(
                    (cell[rows], time[rows], n_pressures + k), self._in_layer(heads[rows], Layer(top, bottom))
                )
        prediction.put(self._in_other_seas(request.places), Prediction.empty(1, *shape[1:]))
        return prediction

    def _in_other_seas(self, places: Points) -> np.ndarray:
        """Which places land parts from all the region's profiles, which then say nothing of them."""
        heads = self.region.everything.heads
        barriers = Barriers(heads)
        return ~np.isin(barriers.basins(places, np.zeros(1))[:, 0], barriers.basins(heads, np.zeros(1)))

    def forecasts(self, test: Points) -> Forecasts:
        data = self.region.everything
        salinity = None
        if self.model.variables == VARIABLES:
            temperatures = test.with_values(test.values * [1, np.nan])
            mean, sd = krige(self.model, data, test, backend=self.backend, private=temperatures)
            salinity = Forecast(mean[:, 1], sd[:, 1])
        heat = [
            layer_kriging.heat_errors(self.model, data, test, layer, self._mean_at, self.backend) for layer in LAYERS
        ]
        return Forecasts(Forecast(*krige(self.model, data, test, backend=self.backend)), salinity, heat)


class Residuals(Method):
    predictor_class = ResidualPredictor
    takes_measurements = False
    about_mean_error = "do not include the uncertainty of the mean field"
    max_distance_km = 300.0
    chunk_cells = 20
    sample_cells = 12
    reach_months = 12

    def check(self, points: Points) -> None:
        check_residuals(points)

    def warn_of_conditioning(self, family: Family) -> None:
        """Nothing is lost."""

    def warn_of_times(self, record: np.ndarray, wanted: np.ndarray) -> None:
        """`kriging.warn_of_years` does that, from each region's own data."""

    def anchor_spacing(self, family: Family, crowded: bool, neighboured: bool, withholding: bool) -> float | None:
        """Anchors give starts, which a prior makes needless."""
        return 1.0 if crowded and not family.penalised else None

    def outline(self, heads: Points, with_mean: bool) -> list:
        """A mean field has terms for the years and the seasons that it has seen."""
        if heads.time is None or not with_mean:
            return []
        return [np.unique(heads.year).tolist(), np.unique(calendar_month(heads.time)).tolist()]

    def prepare(self, source: RegionSource) -> Region:
        return as_residuals(source, source.mean) if source.mean else as_measured(source, source.max_levels)

    def fitter(self, region: Region, settings: FitSettings, centre: Centre | None = None) -> ResidualFitter:
        return ResidualFitter(region.train, settings)

    def predictor(self, model: CovarianceModel, region: Region, backend: str) -> ResidualPredictor:
        return ResidualPredictor(model, region, backend)
