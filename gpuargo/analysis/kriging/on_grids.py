"""One region's cells. They are kriged once, on the levels that all the pressures and layers need."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpuargo.analysis.covariance.field_set import prior_variance
from gpuargo.analysis.kriging import spectral
from gpuargo.analysis.kriging.columns import StableColumns
from gpuargo.analysis.kriging.interpolation import Interpolation, LayerMean, layer_nodes
from gpuargo.analysis.kriging.members import shape_errors
from gpuargo.analysis.kriging.on_levels import Kriged, LevelKriger, LevelTargets
from gpuargo.analysis.kriging.parts import Answer, Question, RegionKriger
from gpuargo.backends.engine import HOST
from gpuargo.method.prediction import Ensemble, GridRequest, Prediction
from gpuargo.models.coordinates import profile_columns
from gpuargo.points import slots
from gpuargo.seawater.layers import QUANTITIES
from gpuargo.variables import VARIABLES


class GridKriging:
    """In here a column is one cell at one time, and columns run through all the cells of each time in turn."""

    def __init__(self, region: RegionKriger | LevelKriger, request: GridRequest) -> None:
        self._region = region if isinstance(region, RegionKriger) else RegionKriger(region)
        self._kriger = kriger = self._region.plain
        self._request = request
        self._slots = slots(kriger.model.variables)
        heads = request.times.of(request.places)
        self._time, self._cell = np.divmod(np.arange(len(heads)), len(request.places))
        tops, full_depths = np.reshape(request.layers, (-1, 2)).T
        # A masked layer is worked out to its full depth, which is simpler than leaving it out.
        bottoms = np.where(np.isnan(request.bottoms), full_depths, request.bottoms).T
        spanned = [layer_nodes(top, bottom)[0] for top, bottom in zip(tops, bottoms)]
        wanted = kriger.levels_for(np.unique(np.concatenate([request.pressures, *spanned], axis=None)))
        self._stable = StableColumns(kriger, wanted=bool(request.pressures))
        levels = self._stable.levels_with(wanted)
        days = None if request.times.days is None else request.times.days[self._time]
        self._targets = LevelTargets(heads, levels, with_noise=False, days=days, with_errors=wanted)
        known = kriger.known(request.places, levels)
        cell = np.repeat(np.arange(len(known)), len(request.pressures))
        self._pressures = Interpolation(kriger, levels, known, cell, np.tile(request.pressures, len(known)) + 0.0)
        self._layers = [
            LayerMean(kriger, levels, known[self._cell], heads.latitude, top, bottom[self._cell])
            for top, bottom in zip(tops, bottoms)
        ]
        self.trust = self._trust()

    def _by_depth(self, at_pressures: np.ndarray, in_layers: list[np.ndarray]) -> np.ndarray:
        """(columns * pressures, ...) and each layer's (columns, ...), as (columns, depths, ...)."""
        n_columns = len(in_layers[0]) if in_layers else -1
        shape = n_columns, len(self._request.pressures), *at_pressures.shape[1:]
        return np.concatenate([at_pressures.reshape(shape), *(layer[:, None] for layer in in_layers)], 1)

    def _on_cells(self, at_pressures: np.ndarray, in_layers: list[np.ndarray]) -> np.ndarray:
        """Likewise, as (cells, times, depths, QUANTITIES, ...). The pressures have the model's variables alone."""
        quantities = np.full((len(at_pressures), len(QUANTITIES), *at_pressures.shape[2:]), np.nan)
        quantities[:, self._slots] = at_pressures
        by_depth = self._by_depth(quantities, in_layers)
        return by_depth.reshape(-1, len(self._request.places), *by_depth.shape[1:]).swapaxes(0, 1)

    def _trust(self) -> np.ndarray:
        """A map says nothing where the basin has no data."""
        cells = len(self._request.places)
        in_layers = [layer.as_quantities(layer.blind)[:cells] for layer in self._layers]
        blind = self._on_cells(self._pressures.blind, in_layers)
        return np.where(blind == 0, self._kriger.trust(self._request.places)[:, None, None, None], 0.0)

    def _prior_sd(self, kriged: Kriged) -> np.ndarray:
        """At the pressures: what the error would be if the climatology were known, and no profile were near."""
        field_set = self._kriger.field_set
        first = self._request.times.of(self._request.places[:1])
        days = np.zeros(len(first)) if self._request.times.days is None else self._request.times.days
        sites = field_set.of_ocean(profile_columns(first, self._kriger.parameters.centre), days)[field_set.anomalies]
        shares = np.array([prior_variance(HOST, of_field) for of_field in sites])
        variances = np.moveaxis(field_set.variances[self._targets.levels, :, field_set.anomalies] @ shares, -1, 0)
        if self._targets.days is None:
            variances += field_set.variances[self._targets.levels, :, field_set.noise].sum(-1)
        at_pressures = self._pressures.of(np.sqrt(variances)[self._time] * kriged.factors)
        in_layers = [np.full((len(self._time), len(QUANTITIES)), np.nan)] * len(self._layers)
        return self._on_cells(at_pressures.reshape(-1, len(self._slots)), in_layers)

    def _prediction(self, kriged: Kriged, stable: Kriged) -> Prediction:
        """At an instant, the errors at pressures are those of a new measurement. Layers keep the kriged heat."""
        if self._targets.days is None:
            stable = replace(stable, sd=np.hypot(stable.sd, stable.noise))
        at_pressures = self._pressures.prediction(stable)
        in_layers = [layer.prediction(kriged).arrays for layer in self._layers]
        arrays = {
            name: self._on_cells(array[:, self._slots], [layer[name] for layer in in_layers])
            for name, array in at_pressures.arrays.items()
        }
        if self._request.with_prior:
            arrays["prior_sd"] = self._prior_sd(kriged)
        masked = {name: np.where(self.trust > 0, array, np.nan) for name, array in arrays.items()}
        return Prediction(**masked, trust=self.trust)

    @cached_property
    def _level_weights(self) -> np.ndarray:
        """(cells, variables, depths, levels). They are the same at all times, so they are taken from the first."""
        cells = len(self._request.places)
        at_pressures = self._pressures.level_weights()
        at_pressures = at_pressures.reshape(cells, len(self._request.pressures), *at_pressures.shape[1:])
        weights = np.concatenate([at_pressures, *(layer.level_weights[:cells, None] for layer in self._layers)], 1)
        return np.ascontiguousarray(weights.transpose(0, 3, 1, 2), np.float32)

    @cached_property
    def _gap_sd(self) -> np.ndarray:
        """(cells, variables, depths)."""
        cells = len(self._request.places)
        return self._by_depth(self._pressures.gap_sd, [layer.gap_sd[:cells] for layer in self._layers]).mT

    def _as_quantities(self, draws: np.ndarray) -> np.ndarray:
        """(times, cells, variables, depths, members) as (cells, times, depths, QUANTITIES, members)."""
        by_cell = draws.transpose(1, 0, 3, 2, 4)
        quantities = np.full((*by_cell.shape[:3], len(QUANTITIES), draws.shape[-1]), np.nan, np.float32)
        quantities[..., self._slots, :] = by_cell
        for k, layer in enumerate(self._layers, len(self._request.pressures)):
            quantities[:, :, k, -1] = quantities[:, :, k, 0] * layer.heat_per_degree[: len(by_cell), None, None]
        return quantities

    def _at_depths(self, draws: np.ndarray, depths: slice) -> np.ndarray:
        """(targets, levels, variables, members) as (times, cells, variables, depths, members)."""
        by_cell = draws.reshape(len(self._request.times), -1, *draws.shape[1:]).swapaxes(2, 3)
        return self._level_weights[:, :, depths] @ by_cell

    def _with_members(
        self, prediction: Prediction, stable: Kriged, draws: np.ndarray, ensemble: Ensemble
    ) -> Prediction:
        """`draws` are as an `Answer` has them. A member is stable with its noise, and without it."""
        ocean, *noise = draws
        n_pressures = len(self._request.pressures)
        at_pressures = self._at_depths(self._stable.members(stable.value, ocean), slice(n_pressures))
        in_layers = self._at_depths(ocean, slice(n_pressures, None))
        members = np.concatenate([at_pressures, in_layers], 3)
        if self._gap_sd.any():
            members += self._gap_sd.astype(np.float32)[..., None] * shape_errors(ensemble)
        if not noise:
            return replace(prediction, members=self._as_quantities(members))
        measured = self._at_depths(self._stable.members(stable.value, ocean + noise[0]), slice(n_pressures))
        added = np.concatenate([measured - at_pressures, np.zeros_like(in_layers)], 3)  # Layers have no noise.
        return replace(prediction, members=self._as_quantities(members), noise=self._as_quantities(added))

    def _kriged(
        self, ensemble: Ensemble | None, summed: np.ndarray | None = None, parts: Sequence[bool] = ()
    ) -> tuple[Prediction, Answer]:
        """With any members. The rest is as in a `Question`."""
        grid = self._request.places, self._request.times
        answer = self._region.answer(Question(self._targets, bool(self._layers), ensemble, grid, summed, parts))
        stable = self._stable.estimate(answer.kriged)
        prediction = self._prediction(answer.kriged, stable)
        if ensemble and answer.draws is not None:
            prediction = self._with_members(prediction, stable, answer.draws, ensemble)
        return prediction, answer

    def predict(self, ensemble: Ensemble | None = None) -> Prediction:
        return self._kriged(ensemble)[0]

    def climatology(self) -> Prediction:
        kriged = self._region.climatology(self._targets)
        return self._prediction(kriged, self._stable.estimate(kriged))

    def with_loadings(
        self, weights: np.ndarray, depths: np.ndarray, of_anomalies: bool, ensemble: Ensemble | None = None
    ) -> tuple[Prediction, np.ndarray]:
        """As `Summable` describes it."""
        parts = sorted({False, of_anomalies})
        shape = len(self._request.times), len(parts), len(depths), len(VARIABLES), spectral.MODES
        loadings = np.zeros(shape, np.complex64)
        if not weights.any():
            return self.predict(ensemble), loadings
        own = weights[..., self._slots].mT
        summed = self._level_weights[:, :, depths] * own[..., None].astype(np.float32)
        prediction, answer = self._kriged(ensemble, summed, parts)
        loadings[..., self._slots, :] = answer.loadings
        loadings[..., self._slots, spectral.SHAPE_MODE] += (self._gap_sd[:, :, depths] * own).sum(0).T
        return prediction, loadings
