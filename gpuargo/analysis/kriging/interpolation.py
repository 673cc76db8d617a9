"""From a model's levels to any pressure, and to layers.

Both are linear, and depend only on which levels have data. So one set of weights serves values, members and series.
A result is blind where its basin has no data at its depth: its value is then the mean profile's, and a guess.
"""

import numpy as np

from gpuargo.analysis.kriging.on_levels import Kriged, LevelKriger
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Engine
from gpuargo.method.prediction import Prediction
from gpuargo.models import vertical
from gpuargo.points import as_pairs, scramble, slots
from gpuargo.seawater import layers
from gpuargo.variables import SALINITY, TEMPERATURE, VARIABLE

COLDEST_SEA = -3.0  # °C


def _lift_to_freezing(kriger: LevelKriger, values: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """A linear predictor overshoots at the ice edge, where the water cannot. Data that are residuals are left alone."""
    import gsw

    lift = np.zeros_like(values)
    if kriger.model.variables[0] != TEMPERATURE.name or not (values[:, 0] < 0).any():
        return lift
    if (kriger.profiles.values[..., 0] < COLDEST_SEA).any():
        return lift
    salinity = values[:, 1] if values.shape[1] == 2 else np.full(len(values), SALINITY.typical)
    cold = (values[:, 0] < 0) & (salinity > SALINITY.measured_above)
    freezing = gsw.t_freezing(gsw.SR_from_SP(salinity[cold]), pressure[cold], 0) + 1e-3
    lift[cold, 0] = np.maximum(freezing - values[cold, 0], 0)
    return lift


class Interpolation:
    """Linear, between the kriged levels. Where one side has no data, the other serves if it is near enough."""

    def __init__(
        self,
        kriger: LevelKriger,
        kriged_levels: np.ndarray,
        known: np.ndarray,
        column: np.ndarray,
        pressure: np.ndarray,
    ) -> None:
        """`known` is (columns, levels, variables). Each point has a `column` and a `pressure`."""
        levels = kriger.levels[kriged_levels]
        position = np.interp(pressure, levels, np.arange(len(levels)))
        fraction = position % 1
        self._kriger = kriger
        self._pressure = pressure
        self._sides = np.column_stack([np.floor(position), np.ceil(position)]).astype(int)
        self._n_levels = len(levels)
        self._n_rows = len(known) * len(levels)
        near = np.abs(levels[self._sides] - pressure[:, None]) <= vertical.widest_gap(pressure)[:, None]
        inside = (pressure >= levels[0]) & (pressure <= levels[-1])
        self._rows = column[:, None] * len(levels) + self._sides  # among those of each column and level
        usable = known.reshape(-1, known.shape[-1])[self._rows]
        usable &= near[..., None] | (usable.all(1, keepdims=True) & inside[:, None, None])
        weights = np.where(usable, np.column_stack([1 - fraction, fraction + 1e-300])[..., None], 0.0)
        self.blind = ~usable.any(1)  # (points, variables)
        self._weights = weights / np.where(self.blind, 1, weights.sum(1))[:, None]  # (points, 2 sides, variables)
        # Midway across a wide gap, the profile's shape is unknown by a quarter of its step.
        step = np.abs(np.diff(kriger.model.reference(levels)[self._sides], axis=1)[:, 0])
        self.gap_sd = np.where(near.any(1), 0.0, fraction * (1 - fraction))[:, None] * step  # (points, variables)

    def level_weights(self) -> np.ndarray:
        """Each level's part in each point: (points, levels, variables)."""
        weights = np.zeros((len(self._sides), self._n_levels, self._weights.shape[-1]))
        for side in range(2):
            weights[np.arange(len(weights)), self._sides[:, side]] += self._weights[:, side]
        return weights

    def of(self, on_levels: np.ndarray) -> np.ndarray:
        """(times * columns, levels, variables) to (times, points, variables). Each time has the same columns."""
        by_time = np.where(np.isnan(on_levels), 0, on_levels).reshape(-1, self._n_rows, on_levels.shape[-1])
        above, below = (self._weights[:, side] * by_time.take(self._rows[:, side], 1) for side in range(2))
        return above + below

    def prediction(self, kriged: Kriged) -> Prediction:
        """(times * points, VARIABLES)."""
        model = self._kriger.model
        distinct, which = np.unique(self._pressure, return_inverse=True)
        departure = self.of(kriged.value)
        value = departure + model.reference(distinct)[which]
        pressure = np.tile(self._pressure, len(value))
        in_rows = len(pressure), value.shape[-1]
        lift = _lift_to_freezing(self._kriger, value.reshape(in_rows), pressure).reshape(value.shape)
        anomaly = departure + lift - self.of(kriged.climatology)
        sd = self.of(kriged.sd)
        if self.gap_sd.any():
            sd = np.hypot(sd, self.gap_sd)
        sd = np.where(self.blind, [VARIABLE[name].spread_of_seas for name in model.variables], sd)
        flat = (array.reshape(in_rows) for array in (value + lift, anomaly, sd))
        return Prediction(*(as_pairs(array, model.variables) for array in flat))


def layer_nodes(top: float, bottoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pressures and widths, each (columns, NODES)."""
    distinct, which = np.unique(bottoms, return_inverse=True)
    pressure, widths = np.transpose([layers.quadrature(layers.Layer(top, bottom)) for bottom in distinct], (1, 0, 2))
    return pressure[which], widths[which]


def _kinds(known: np.ndarray, bottoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of one kind have the same bottom and the same levels with data: one of each kind, and each one's kind."""
    bits = np.pad(known.reshape(len(known), -1), ((0, 0), (0, -known[0].size % 64)))
    words = np.packbits(bits, 1).view(np.uint64)
    return np.unique(scramble(bottoms.astype(float), *words.T), return_index=True, return_inverse=True)[1:]


class LayerMean:
    """Departures of conservative temperature are within 2% of the in-situ ones, and are taken as equal."""

    def __init__(
        self,
        kriger: LevelKriger,
        kriged_levels: np.ndarray,
        known: np.ndarray,
        latitude: np.ndarray,
        top: float,
        bottoms: np.ndarray,
    ) -> None:
        """`known` is (columns, levels, variables). Each column has a latitude and a bottom."""
        import gsw

        self._kriger = kriger
        self._levels = kriged_levels
        first, self._kind = _kinds(known, bottoms)
        self._pressure, widths = layer_nodes(top, bottoms[first])  # (kinds, NODES)
        self._fractions = widths / widths.sum(1, keepdims=True)
        kind_of_node = np.repeat(np.arange(len(first)), layers.NODES)
        nodes = Interpolation(kriger, kriged_levels, known[first], kind_of_node, self._pressure.ravel())
        self._node_weights = nodes.level_weights().reshape(*widths.shape, *known.shape[1:])
        self.level_weights = self._mean(nodes.level_weights())  # (columns, levels, variables)
        self.gap_sd = self._mean(nodes.gap_sd)  # (columns, variables)
        blind_sd = self._mean(nodes.blind) * [VARIABLE[name].spread_of_seas for name in kriger.model.variables]
        self.blind = blind_sd > 0
        self.guessed_sd = blind_sd + self.gap_sd  # of the parts of the layer that no level tells of
        gravity = gsw.grav(latitude[:, None], self._pressure[self._kind])
        self._heat_weights = layers.HEAT_CAPACITY * 1e4 / gravity / 1e9 * widths[self._kind]  # GJ m⁻² K⁻¹
        self.heat_per_degree = self._heat_weights.sum(1)

    def _mean(self, at_nodes: np.ndarray) -> np.ndarray:
        """(kinds * NODES, ...) to (columns, ...)."""
        by_kind = at_nodes.reshape(*self._fractions.shape, *at_nodes.shape[1:])
        return np.einsum("kn,kn...->k...", self._fractions, by_kind)[self._kind]

    def _sd(self, kriged: Kriged) -> np.ndarray:
        """Each level has its own exact error. Their correlations are as if all levels had the same kriging weights."""
        inside = np.flatnonzero(self.level_weights.any((0, 2)))
        levels = self._levels[inside]
        by_variable = np.einsum("klvmv->vklm", kriged.covariances)[:, :, levels[:, None], levels]
        weighted_sd = np.moveaxis(self.level_weights[:, inside] * np.nan_to_num(kriged.sd[:, inside]), -1, 0)

        def summed(engine: Engine) -> np.ndarray:
            covariances, shares = engine.put(by_variable), engine.put(kriged.shares)
            scaled = (engine.put(weighted_sd) / engine.xp.sqrt(shares @ covariances.diagonal(0, 2, 3)))[:, None]
            return engine.get((((scaled @ covariances) * scaled).sum(-1) * shares.T).sum(1))

        variances = on_engine(self._kriger.backend, summed).T if len(inside) else 0.0
        return np.hypot(np.sqrt(variances), self.guessed_sd)

    def as_quantities(self, means: np.ndarray) -> np.ndarray:
        """Departures of the layer's means, (columns, variables, ...), as (columns, QUANTITIES, ...)."""
        quantities = np.full((len(means), len(layers.QUANTITIES), *means.shape[2:]), np.nan)
        quantities[:, slots(self._kriger.model.variables)] = means
        quantities[:, -1] = (quantities[:, 0].T * self.heat_per_degree).T
        return quantities

    def of(self, on_levels: np.ndarray) -> np.ndarray:
        """(columns, levels, variables, ...) to (columns, variables, ...)."""
        return np.einsum("clv,clv...->cv...", self.level_weights, np.nan_to_num(on_levels))

    def prediction(self, kriged: Kriged) -> Prediction:
        """(columns, QUANTITIES)."""
        model = self._kriger.model
        departure = np.nan_to_num(kriged.value)
        at_nodes = model.reference(self._pressure.ravel()).reshape(*self._pressure.shape, -1)[self._kind]
        for kind, weights in enumerate(self._node_weights):
            columns = self._kind == kind
            at_nodes[columns] += np.einsum("clv,nlv->cnv", departure[columns], weights, optimize=True)
        value = self.as_quantities(np.einsum("cn,cnv->cv", self._fractions[self._kind], at_nodes))
        conservative = layers.conservative_temperature(as_pairs(at_nodes, model.variables), self._pressure[self._kind])
        value[:, -1] = (conservative * self._heat_weights).sum(1)
        anomaly = self.of(kriged.value - kriged.climatology)
        return Prediction(value, self.as_quantities(anomaly), self.as_quantities(self._sd(kriged)))
