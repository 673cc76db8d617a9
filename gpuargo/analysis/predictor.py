"""The analysis at points, over layers and on grids."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpuargo.analysis.aids.first_guess import FirstGuess
from gpuargo.analysis.kriging.columns import StableColumns
from gpuargo.analysis.kriging.interpolation import Interpolation, LayerMean
from gpuargo.analysis.kriging.members import shape_errors
from gpuargo.analysis.kriging.on_grids import GridKriging
from gpuargo.analysis.kriging.on_levels import Kriged, LevelKriger, LevelTargets
from gpuargo.analysis.kriging.parts import Question, RegionKriger
from gpuargo.inference.kriging import krige, without_values
from gpuargo.method.prediction import Ensemble, Forecast, Forecasts, GridRequest, KrigingOptions, Prediction
from gpuargo.models.vertical import on_levels
from gpuargo.points import Points, as_pairs, changes, slots
from gpuargo.seawater.layers import LAYERS, QUANTITIES, Layer, heat_per_dbar, quadrature, spanning
from gpuargo.variables import VARIABLES

COLUMNS_AT_ONCE = 4096  # bounds the working memory
MEMBER_COLUMNS_AT_ONCE = 100_000  # likewise, times the members
BLIND_TRUST = 1e-30  # A guess counts only where no region has data in the target's basin.


def _columns(kriger: LevelKriger, targets: Points) -> tuple[Points, np.ndarray]:
    """The distinct places, times and floats, and each target's own."""
    targets = replace(without_values(kriger.timed(targets)), profile=np.zeros(len(targets), np.int64))
    order = np.lexsort(targets.identity)
    first = changes(*targets[order].identity)
    column = np.empty(len(order), int)
    column[order] = np.cumsum(first) - 1
    return targets[order[first]], column


def _given_temperature(wanted: np.ndarray, kriged: Kriged, measured: np.ndarray) -> Kriged:
    """Salinity, corrected by what kriging missed of the column's own temperature on the same level."""
    covariances = np.einsum("klilj->klij", kriged.covariances)[:, wanted]
    joint = np.tensordot(kriged.shares, covariances, 1)
    missed = (measured - kriged.value[..., 0]) / np.where(kriged.sd[..., 0] > 0, kriged.sd[..., 0], np.nan)
    rho = joint[..., 0, 1] / np.sqrt(joint[..., 0, 0] * joint[..., 1, 1])
    rho[~np.isfinite(missed)] = 0
    value = kriged.value.copy()
    sd = kriged.sd.copy()
    value[..., 1] += rho * sd[..., 1] * np.nan_to_num(missed)
    sd[..., 1] *= np.sqrt(1 - rho**2)
    return replace(kriged, value=value, sd=sd)


def _own_temperatures(kriger: LevelKriger, targets: Points, column: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(columns, levels), less the mean profile."""
    order = np.lexsort((targets.pressure, column))
    anomalies = as_pairs(kriger.model.values(targets), kriger.model.variables)
    return on_levels(replace(targets, values=anomalies, profile=column)[order], levels)[..., 0]


def _empty(ensemble: Ensemble | None, *shape: int) -> Prediction:
    members = np.full((*shape, ensemble.members), np.nan, np.float32) if ensemble else None
    return replace(Prediction.empty(*shape), members=members)


def _columns_at_once(ensemble: Ensemble | None) -> int:
    return min(COLUMNS_AT_ONCE, MEMBER_COLUMNS_AT_ONCE // ensemble.members) if ensemble else COLUMNS_AT_ONCE


class AnalysisPredictor:
    def __init__(self, region: RegionKriger, read: Callable[[], Points], guess: FirstGuess | None = None) -> None:
        """`read` gives the measurements themselves, which only joint kriging needs."""
        self._region = region
        self._kriger = region.plain
        self._guess = guess
        self._read = read

    def years_without_data(self, targets: Points) -> set[int]:
        """Every year bears on every other."""
        return set()

    def _by_levels(
        self, targets: Points, given_temperature: bool = False, ensemble: Ensemble | None = None
    ) -> Prediction:
        """Krige the levels around each target, and interpolate between them."""
        kriger = self._kriger
        heads, column = _columns(kriger, targets)
        stable = StableColumns(kriger)
        given_temperature &= kriger.model.variables == VARIABLES
        prediction = _empty(ensemble, len(targets), len(VARIABLES))
        blind = np.empty((len(targets), len(kriger.model.variables)), bool)
        step = _columns_at_once(ensemble)
        for first in range(0, len(heads), step):
            rows = np.flatnonzero((column >= first) & (column < first + step))
            pressure = targets.pressure[rows]
            wanted = kriger.levels_for(pressure)
            levels = stable.levels_with(wanted)
            in_columns = LevelTargets(heads[first : first + step], levels, with_errors=wanted)
            answer = self._region.answer(Question(in_columns, given_temperature, ensemble))
            kriged = stable.estimate(answer.kriged)
            if given_temperature:
                measured = replace(heads[column[rows]], pressure=pressure, values=targets.values[rows])
                temperatures = _own_temperatures(kriger, measured, column[rows], kriger.levels[levels])
                kriged = _given_temperature(levels, kriged, temperatures)
            interpolation = Interpolation(kriger, levels, np.isfinite(kriged.value), column[rows] - first, pressure)
            part = interpolation.prediction(kriged)
            if ensemble and answer.draws is not None:
                stable_draws = stable.members(kriged.value, answer.draws.sum(0))
                drawn = np.stack([interpolation.of(member)[0] for member in np.moveaxis(stable_draws, -1, 0)], -1)
                guessed = np.where(interpolation.blind, part.sd[:, slots(kriger.model.variables)], interpolation.gap_sd)
                members = np.full((*part.sd.shape, ensemble.members), np.nan)
                members[:, slots(kriger.model.variables)] = drawn + guessed[..., None] * shape_errors(ensemble)
                part = replace(part, members=members)
            prediction.put(rows, part)
            blind[rows] = interpolation.blind
        trust = np.where(as_pairs(blind, kriger.model.variables) > 0, BLIND_TRUST, kriger.trust(targets)[:, None])
        return replace(prediction, trust=trust)

    def at_points(self, targets: Points, options: KrigingOptions) -> Prediction:
        """The climatology comes from the levels, even where the user sets another conditioning."""
        kriger = self._kriger
        prediction = self._by_levels(targets, options.given_temperature)
        if not options.sets_conditioning:
            return prediction
        data = self._guess.from_points(self._read()) if self._guess else self._read()
        value, sd = krige(kriger.model, data, targets, options.conditioning, options.profiles, kriger.backend)
        if self._guess:
            value += self._guess.pattern_at(kriger.timed(targets))
        sd *= as_pairs(kriger.calibration(targets, targets.pressure[:, None])[:, 0], kriger.model.variables)
        return replace(prediction, value=value, anomaly=value - (prediction.value - prediction.anomaly), sd=sd)

    def in_layers(
        self, places: Points, layers: Sequence[Layer], with_noise: bool = False, ensemble: Ensemble | None = None
    ) -> Prediction:
        kriger = self._kriger
        levels = kriger.levels_for(np.concatenate([quadrature(layer)[0] for layer in layers]))
        prediction = _empty(ensemble, len(places), len(layers), len(QUANTITIES))
        blind = np.empty(prediction.sd.shape, bool)
        step = _columns_at_once(ensemble)
        for first in range(0, len(places), step):
            rows = slice(first, first + step)
            heads = kriger.timed(places[rows])
            kriged, draws, _ = self._region.answer(Question(LevelTargets(heads, levels, with_noise), True, ensemble))
            known = np.isfinite(kriged.value)
            for k, (top, bottom) in enumerate(layers):
                layer = LayerMean(kriger, levels, known, heads.latitude, top, np.full(len(heads), bottom))
                part = layer.prediction(kriged)
                if ensemble and draws is not None:
                    drawn = layer.of(draws[0]) + layer.guessed_sd[..., None] * shape_errors(ensemble)
                    part = replace(part, members=layer.as_quantities(drawn))
                prediction.put((rows, k), part)
                blind[rows, k] = layer.as_quantities(layer.blind) > 0
        return replace(prediction, trust=np.where(blind, BLIND_TRUST, kriger.trust(places)[:, None, None]))

    def summable(self, request: GridRequest) -> GridKriging:
        return GridKriging(self._region, request)

    def on_grid(self, request: GridRequest) -> Prediction:
        return GridKriging(self._region, request).predict()

    def monthly_means(self, request: GridRequest) -> Prediction:
        return GridKriging(self._region, request).predict()

    def with_members(self, request: GridRequest, ensemble: Ensemble) -> Prediction:
        return GridKriging(self._region, request).predict(ensemble)

    def members_at(self, targets: Points, layers: Sequence[Layer], ensemble: Ensemble) -> Prediction:
        if len(layers):
            return self.in_layers(targets, layers, ensemble=ensemble)
        return self._by_levels(targets, ensemble=ensemble)

    def climatology(self, request: GridRequest) -> Prediction:
        return GridKriging(self._region, request).climatology()

    def heat_errors(self, test: Points, layer: Layer) -> Forecast:
        """Errors and their sd in the heat content of each sorted test profile that spans the layer."""
        rows = spanning(self._kriger.model, test, layer)
        if not len(rows):
            return Forecast(np.zeros(0), np.zeros(0))
        nodes = test[rows.ravel()]
        missed = heat_per_dbar(nodes, nodes.values) - heat_per_dbar(nodes, self._by_levels(nodes).value)
        errors = missed.reshape(rows.shape) @ quadrature(layer)[1]
        return Forecast(errors, self.in_layers(test[rows[:, 0]], [layer], with_noise=True).sd[:, 0, -1])

    def forecasts(self, test: Points) -> Forecasts:
        salinity = None
        if self._kriger.model.variables == VARIABLES:
            given = self._by_levels(test, given_temperature=True)
            salinity = Forecast(given.value[:, 1], given.sd[:, 1])
        unaided = self._by_levels(test)
        return Forecasts(
            Forecast(unaided.value, unaided.sd), salinity, [self.heat_errors(test, layer) for layer in LAYERS]
        )
