"""One region's cells. They are kriged once, on the levels that all the pressures and layers need."""

from dataclasses import replace

import numpy as np

from gpuargo.analysis import spectral
from gpuargo.analysis.interpolation import Interpolation, LayerMean, layer_nodes
from gpuargo.analysis.level_kriging import Kriged, LevelKriger, LevelTargets, TileBatch
from gpuargo.inference.layers import QUANTITIES
from gpuargo.inference.method import GridRequest, Prediction
from gpuargo.inference.simulate import mode_coefficients
from gpuargo.points import VARIABLES, slots


class GridKriging:
    """In here a column is one cell at one time, and columns run through all the cells of each time in turn."""

    def __init__(self, kriger: LevelKriger, request: GridRequest) -> None:
        self._kriger = kriger
        self._request = request
        self._slots = slots(kriger.model.variables)
        heads = request.times.of(request.places)
        self._time, self._cell = np.divmod(np.arange(len(heads)), len(request.places))
        tops, full_depths = np.reshape(request.layers, (-1, 2)).T
        # A masked layer is worked out to its full depth, which is simpler than leaving it out.
        bottoms = np.where(np.isnan(request.bottoms), full_depths, request.bottoms).T
        spanned = [layer_nodes(top, bottom)[0] for top, bottom in zip(tops, bottoms)]
        levels = kriger.levels_for(np.unique(np.concatenate([request.pressures, *spanned], axis=None)))
        days = None if request.times.days is None else request.times.days[self._time]
        self._targets = LevelTargets(heads, levels, with_noise=False, days=days)
        known = kriger.known(request.places, levels)[self._cell]
        column = np.repeat(np.arange(len(heads)), len(request.pressures))
        self._pressures = Interpolation(kriger, levels, known, column, np.tile(request.pressures, len(heads)) + 0.0)
        self._layers = [
            LayerMean(kriger, levels, known, heads.latitude, top, bottom[self._cell])
            for top, bottom in zip(tops, bottoms)
        ]
        self.trust = self._trust()

    def _by_depth(self, at_pressures: np.ndarray, in_layers: list[np.ndarray]) -> np.ndarray:
        """(columns * pressures, ...) and each layer's (columns, ...), as (columns, depths, ...)."""
        shape = len(self._cell), len(self._request.pressures), *at_pressures.shape[1:]
        return np.concatenate([at_pressures.reshape(shape), *(layer[:, None] for layer in in_layers)], 1)

    def _on_cells(self, at_pressures: np.ndarray, in_layers: list[np.ndarray]) -> np.ndarray:
        """Likewise, as (cells, times, depths, QUANTITIES, ...). The pressures have the model's variables alone."""
        quantities = np.full((len(at_pressures), len(QUANTITIES), *at_pressures.shape[2:]), np.nan)
        quantities[:, self._slots] = at_pressures
        by_depth = self._by_depth(quantities, in_layers)
        return by_depth.reshape(len(self._request.times), len(self._request.places), *by_depth.shape[1:]).swapaxes(0, 1)

    def _trust(self) -> np.ndarray:
        """A map says nothing where the basin has no data."""
        blind = self._on_cells(self._pressures.blind, [layer.as_quantities(layer.blind) for layer in self._layers])
        return (blind[:, :1] == 0) * self._kriger.trust(self._request.places)[:, None, None, None]

    def _with_noise(self, kriged: Kriged) -> Kriged:
        field_set = self._kriger.field_set
        noise = field_set.variances[self._targets.levels, :, field_set.n_ocean : len(field_set.fields)].sum(-1)
        return replace(kriged, sd=np.sqrt(kriged.sd**2 + noise * kriged.factors**2))

    def _prediction(self, kriged: Kriged) -> Prediction:
        """At an instant, the errors at pressures are those of a new measurement."""
        at_pressures = self._pressures.prediction(self._with_noise(kriged) if self._targets.days is None else kriged)
        in_layers = [layer.prediction(kriged).arrays for layer in self._layers]
        arrays = {
            name: self._on_cells(array[:, self._slots], [layer[name] for layer in in_layers])
            for name, array in at_pressures.arrays.items()
        }
        masked = {name: np.where(self.trust > 0, array, np.nan) for name, array in arrays.items()}
        return Prediction(**masked, trust=self.trust)

    def predict(self) -> Prediction:
        """With members, if the request has any."""
        if not self._request.members:
            return self._prediction(self._kriger.krige(self._targets, bool(self._layers)))
        xi = mode_coefficients(self._request.seed, self._request.members, spectral.MODES)
        errors = spectral.SpectralErrors(self._kriger, self._targets, self._request.of_anomalies)
        draws = np.zeros((len(self._cell), len(self._targets.levels), len(self._slots), len(xi)), np.float32)

        def draw(batch: TileBatch, factors: np.ndarray) -> None:
            draws[batch.rows] += errors.draws(batch, xi) * factors[..., None]

        def departures(depth: Interpolation | LayerMean) -> np.ndarray:
            return depth.of(draws) + depth.gap_sd[..., None] * xi[:, spectral.SHAPE_MODE].real

        kriged = self._kriger.krige(self._targets, bool(self._layers), draw)
        in_layers = [layer.as_quantities(departures(layer)) for layer in self._layers]
        prediction = replace(self._prediction(kriged), members=self._on_cells(departures(self._pressures), in_layers))
        if self._targets.days is not None:
            return prediction
        noise = self._pressures.of(errors.noise(xi) * kriged.factors[..., None])
        return replace(prediction, noise=self._on_cells(noise, [np.zeros_like(layer) for layer in in_layers]))

    def with_loadings(self, weights: np.ndarray, of_anomalies: bool) -> tuple[Prediction, np.ndarray]:
        """As `Summable` describes it."""
        parts = [spectral.SpectralErrors(self._kriger, self._targets, flag) for flag in sorted({False, of_anomalies})]
        n_times = len(self._request.times)
        n_depths = weights.shape[1]
        weights = weights[..., self._slots][self._cell]  # (columns, depths, variables)
        by_level = self._by_depth(self._pressures.level_weights, [layer.level_weights for layer in self._layers])
        gap_sd = self._by_depth(self._pressures.gap_sd, [layer.gap_sd for layer in self._layers])
        loadings = np.zeros((n_times, len(parts), n_depths, len(self._slots), spectral.MODES), np.complex64)
        np.add.at(loadings[..., spectral.SHAPE_MODE], self._time, (gap_sd * weights)[:, None])

        def add(batch: TileBatch, factors: np.ndarray) -> None:
            by_depth = np.einsum("rdlv,rdv,rlv->drlv", by_level[batch.rows], weights[batch.rows], factors)
            times = np.unique(self._time[batch.rows])
            by_time = by_depth * (self._time[batch.rows] == times[:, None])[:, None, :, None, None]
            for part, errors in enumerate(parts):
                of_sums = errors.loadings(batch, by_time.reshape(-1, *factors.shape))
                loadings[times, part] += of_sums.reshape(len(times), *loadings.shape[2:])

        kriged = self._kriger.krige(self._targets, bool(self._layers), add)
        of_both = np.zeros((*loadings.shape[:3], len(VARIABLES), spectral.MODES), np.complex64)
        of_both[..., self._slots, :] = loadings
        return self._prediction(kriged), of_both
