"""From a model's levels to any pressure, and to layers."""

from dataclasses import dataclass

import numpy as np

from gpuargo.inference import layers
from gpuargo.inference.checks import MEASURED_ABOVE
from gpuargo.inference.measured.kriging import Kriged, LevelKriger
from gpuargo.models import vertical
from gpuargo.points import Points, as_pairs, scramble, slots

# The error where a target's water has no data at its depth: about the spread of all the seas at one depth.
BLIND_SD = {"temperature": 8.0, "salinity": 2.5}
COLDEST_SEA = -3.0  # °C


@dataclass(frozen=True)
class Values:
    """Arrays of one shape. Where `blind`, the value is the mean profile's and no more than a guess."""

    full: np.ndarray
    anomaly: np.ndarray
    sd: np.ndarray
    blind: np.ndarray


def levels_for(kriger: LevelKriger, pressure: np.ndarray) -> np.ndarray:
    """The numbers of the levels between which these pressures lie."""
    position = np.interp(pressure, kriger.table.levels, np.arange(len(kriger.table.levels)))
    return np.unique([np.floor(position), np.ceil(position)]).astype(int)


class Interpolation:
    """Linear, between the wanted levels. Where one side has no data, the other serves if it is near enough."""

    def __init__(self, levels: np.ndarray, known: np.ndarray, column: np.ndarray, pressure: np.ndarray) -> None:
        """`known` is (columns, levels, variables). Each point has a `column` and a `pressure`."""
        position = np.interp(pressure, levels, np.arange(len(levels)))
        self.column = column[:, None]
        self.sides = np.column_stack([np.floor(position), np.ceil(position)]).astype(int)
        away = np.abs(levels[self.sides] - pressure[:, None])
        near = away <= vertical.widest_gap(pressure)[:, None]
        usable = known[self.column, self.sides]
        inside = (pressure >= levels[0]) & (pressure <= levels[-1])
        usable = usable & (near[..., None] | (usable.all(1, keepdims=True) & inside[:, None, None]))
        weights = np.column_stack([1 - position % 1, position % 1 + 1e-300])[..., None] * usable
        self.blind = ~usable.any(1)
        self.weights = weights / np.where(self.blind, 1, weights.sum(1))[:, None]  # (points, 2 sides, variables)
        self._in_gap = ~near.any(1) * (position % 1) * (1 - position % 1)

    def gap_sd(self, mean_profile: np.ndarray) -> np.ndarray:
        """(points, variables). Midway across a wide gap, the profile's shape is unknown by a quarter of its step."""
        return self._in_gap[:, None] * np.abs(np.diff(mean_profile[self.sides], axis=1)[:, 0])

    def of(self, on_levels: np.ndarray) -> np.ndarray:
        """(columns, levels, variables, ...) to (points, variables, ...)."""
        return np.einsum("psv,psv...->pv...", self.weights, np.nan_to_num(on_levels[self.column, self.sides]))

    def summed(self, weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Each level's part, (columns, levels, variables), in sums over each column's points with these weights."""
        total = np.zeros(shape)
        np.add.at(total, (self.column, self.sides), self.weights * weights[:, None, None])
        return total


def _lift_to_freezing(kriger: LevelKriger, full: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """A linear predictor overshoots at the ice edge, where the water cannot. Data that are residuals are left alone."""
    import gsw

    lift = np.zeros_like(full)
    table = kriger.table
    if kriger.model.variables[0] != "temperature" or not (full[:, 0] < 0).any():
        return lift
    if (table.values[..., 0] + kriger.model.reference(table.levels)[:, 0] < COLDEST_SEA).any():
        return lift
    salinity = full[:, 1] if full.shape[1] == 2 else np.full(len(full), layers.REFERENCE[1])
    cold = (full[:, 0] < 0) & (salinity > MEASURED_ABOVE["salinity"])
    freezing = gsw.t_freezing(gsw.SR_from_SP(salinity[cold]), pressure[cold], 0) + 1e-3
    lift[cold, 0] = np.maximum(freezing - full[cold, 0], 0)
    return lift


def at_pressures(
    kriger: LevelKriger, wanted: np.ndarray, kriged: Kriged, column: np.ndarray, pressure: np.ndarray
) -> tuple[Values, Interpolation]:
    """(points, variables). `wanted` numbers the levels of `kriged`."""
    model = kriger.model
    levels = kriger.table.levels[wanted]
    between = Interpolation(levels, np.isfinite(kriged.value), column, pressure)
    distinct, which = np.unique(pressure, return_inverse=True)
    value = between.of(kriged.value)
    sd = np.hypot(between.of(kriged.sd), between.gap_sd(model.reference(levels)))
    sd = np.where(between.blind, [BLIND_SD[name] for name in model.variables], sd)
    full = value + model.reference(distinct)[which]
    lift = _lift_to_freezing(kriger, full, pressure)
    return Values(full + lift, value + lift - between.of(kriged.seasonal), sd, between.blind), between


def sd_of_sums(kriger: LevelKriger, wanted: np.ndarray, kriged: Kriged, weights: np.ndarray) -> np.ndarray:
    """(columns, variables), of each variable's sum with `weights` (columns, levels, variables).

    Each level has its own exact error. The errors' correlations are as if all levels had the same kriging weights.
    """
    found = []
    for i in range(weights.shape[-1]):
        covariances = np.array([field.covariance[wanted, i][:, wanted, i] for field in kriger.fields.each])
        scaled = (
            weights[..., i]
            * np.nan_to_num(kriged.sd[..., i])
            / np.sqrt(kriged.shares @ np.einsum("kll->kl", covariances))
        )
        found.append(np.einsum("kcl,cl,ck->c", scaled @ covariances, scaled, kriged.shares))
    return np.sqrt(np.column_stack(found))


def layer_nodes(top: float, bottoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pressures and widths, each (columns, NODES)."""
    distinct, which = np.unique(bottoms, return_inverse=True)
    pressure, widths = np.transpose([layers.quadrature((top, bottom)) for bottom in distinct], (1, 0, 2))
    return pressure[which], widths[which]


def as_quantities(means: np.ndarray, heat_per_degree: np.ndarray, variables: tuple[str, ...]) -> np.ndarray:
    """Departures of layer means, (columns, variables, ...), as (columns, QUANTITIES, ...)."""
    found = np.full((len(means), len(layers.QUANTITIES), *means.shape[2:]), np.nan)
    found[:, slots(variables)] = means
    found[:, -1] = (found[:, 0].T * heat_per_degree).T
    return found


@dataclass(frozen=True)
class LayerSums:
    values: Values  # (columns, QUANTITIES)
    weights: np.ndarray  # (columns, levels, variables): each level's part in the layer's mean
    heat_per_degree: np.ndarray  # (columns,), in GJ m⁻² K⁻¹
    gap_sd: np.ndarray  # (columns, variables): the part of the error that wide gaps between levels make


def _node_weights(
    kriger: LevelKriger, wanted: np.ndarray, known: np.ndarray, pressure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's part in each node (columns, variables, levels, NODES), and `gap_sd` (columns, NODES, variables)."""
    column, node = np.divmod(np.arange(pressure.size), layers.NODES)
    levels = kriger.table.levels[wanted]
    between = Interpolation(levels, known, column, pressure.ravel())
    weights = np.zeros((len(known), known.shape[2], known.shape[1], layers.NODES))
    for side in range(2):
        weights[column, :, between.sides[:, side], node] += between.weights[:, side]
    return weights, between.gap_sd(kriger.model.reference(levels)).reshape(*pressure.shape, -1)


def in_layer(
    kriger: LevelKriger, wanted: np.ndarray, kriged: Kriged, heads: Points, top: float, bottoms: np.ndarray
) -> LayerSums:
    """Departures of conservative temperature are within 2% of the in-situ ones, and are taken as equal."""
    import gsw

    model = kriger.model
    # Columns of one kind have the same bottom and the same levels with data. There are few kinds.
    known = np.isfinite(kriged.value)
    words = np.packbits(np.pad(known.reshape(len(known), -1), ((0, 0), (0, -known[0].size % 64))), 1).view(np.uint64)
    _, first, kind = np.unique(scramble(bottoms.astype(float), *words.T), return_index=True, return_inverse=True)
    pressure, widths = layer_nodes(top, bottoms[first])
    fractions = widths / widths.sum(1, keepdims=True)
    node_weights, gap_sd = _node_weights(kriger, wanted, known[first], pressure)
    weights = np.einsum("kvln,kn->klv", node_weights, fractions)[kind]
    unseen = np.einsum("kvn,kn->kv", ~node_weights.any(2), fractions) * [BLIND_SD[name] for name in model.variables]

    value = np.nan_to_num(kriged.value)
    nodes = model.reference(pressure.ravel()).reshape(*pressure.shape, -1)[kind]
    for k, own in enumerate(node_weights):
        nodes[kind == k] += (value[kind == k].transpose(2, 0, 1) @ own).transpose(1, 2, 0)
    full = np.einsum("cn,cnv->cv", fractions[kind], nodes)
    anomaly = np.einsum("clv,clv->cv", weights, value - np.nan_to_num(kriged.seasonal))
    gap_sd = np.einsum("knv,kn->kv", gap_sd, fractions)[kind]
    sd = np.hypot(sd_of_sums(kriger, wanted, kriged, weights), unseen[kind] + gap_sd)

    per_dbar = layers.HEAT_CAPACITY * 1e4 / gsw.grav(heads.latitude[:, None], pressure[kind]) / 1e9
    heat_weights = per_dbar * widths[kind]
    heat_per_degree = heat_weights.sum(1)
    full, anomaly, sd, blind = (
        as_quantities(own, heat_per_degree, model.variables) for own in (full, anomaly, sd, unseen[kind])
    )
    full[:, -1] = (
        layers.conservative_temperature(as_pairs(nodes, model.variables), pressure[kind]) * heat_weights
    ).sum(1)
    return LayerSums(Values(full, anomaly, sd, blind > 0), weights, heat_per_degree, gap_sd)
