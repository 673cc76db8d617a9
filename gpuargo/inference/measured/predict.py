"""Measured values at points and over layers."""

from dataclasses import replace

import numpy as np

from gpuargo.inference import layers
from gpuargo.inference.measured import vertical_sums
from gpuargo.inference.measured.kriging import Kriged, LevelKriger, Targets
from gpuargo.inference.measured.vertical_sums import Values
from gpuargo.inference.predict import without_values
from gpuargo.models.vertical import on_levels
from gpuargo.points import Points, as_pairs, changes

COLUMNS_AT_ONCE = 4096  # bounds the working memory


def _columns(kriger: LevelKriger, targets: Points) -> tuple[Points, np.ndarray]:
    """The distinct places, times and floats, and each target's own."""
    targets = replace(without_values(kriger.timed(targets)), profile=np.zeros(len(targets), np.int64))
    order = np.lexsort(targets.identity)
    first = changes(*targets[order].identity)
    column = np.empty(len(order), int)
    column[order] = np.cumsum(first) - 1
    return targets[order[first]], column


def _given_temperature(kriger: LevelKriger, wanted: np.ndarray, kriged: Kriged, measured: np.ndarray) -> Kriged:
    """Salinity, corrected by what kriging missed of the column's own temperature on the same level."""
    covariances = np.array([np.einsum("lilj->lij", field.covariance)[wanted] for field in kriger.fields.each])
    joint = np.tensordot(kriged.shares, covariances, 1)
    missed = (measured - kriged.value[..., 0]) / kriged.sd[..., 0]
    rho = joint[..., 0, 1] / np.sqrt(joint[..., 0, 0] * joint[..., 1, 1]) * np.isfinite(missed)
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


def at_points(kriger: LevelKriger, targets: Points, given_temperature: bool = False) -> Values:
    """(points, 2), of new measurements. With `given_temperature`, the targets' own temperatures inform salinity."""
    heads, column = _columns(kriger, targets)
    variables = kriger.model.variables
    given_temperature &= len(variables) == 2
    found = np.empty((4, len(targets), len(variables)))
    for first in range(0, len(heads), COLUMNS_AT_ONCE):
        rows = np.flatnonzero((column >= first) & (column < first + COLUMNS_AT_ONCE))
        wanted = vertical_sums.levels_for(kriger, targets.pressure[rows])
        kriged = kriger.krige(Targets(heads[first : first + COLUMNS_AT_ONCE], wanted), shares=given_temperature)
        if given_temperature:
            own = replace(heads[column[rows]], pressure=targets.pressure[rows], values=targets.values[rows])
            measured = _own_temperatures(kriger, own, column[rows], kriger.table.levels[wanted])
            kriged = _given_temperature(kriger, wanted, kriged, measured)
        values, _ = vertical_sums.at_pressures(kriger, wanted, kriged, column[rows] - first, targets.pressure[rows])
        found[:, rows] = values.full, values.anomaly, values.sd, values.blind
    full, anomaly, sd, blind = as_pairs(found, variables)
    return Values(full, anomaly, sd, blind > 0)


def in_layers(kriger: LevelKriger, heads: Points, wanted: list[layers.Layer], measured: bool = False) -> Values:
    """(places, layers, QUANTITIES), of the ocean itself or of new measurements."""
    levels = vertical_sums.levels_for(kriger, np.concatenate([layers.quadrature(layer)[0] for layer in wanted]))
    found = np.empty((4, len(heads), len(wanted), len(layers.QUANTITIES)))
    for first in range(0, len(heads), COLUMNS_AT_ONCE):
        rows = slice(first, first + COLUMNS_AT_ONCE)
        own = kriger.timed(heads[rows])
        kriged = kriger.krige(Targets(own, levels, measured), shares=True)
        for k, (top, bottom) in enumerate(wanted):
            values = vertical_sums.in_layer(kriger, levels, kriged, own, top, np.full(len(own), bottom)).values
            found[:, rows, k] = values.full, values.anomaly, values.sd, values.blind
    return Values(found[0], found[1], found[2], found[3] > 0)


def heat_errors(kriger: LevelKriger, test: Points, layer: layers.Layer) -> tuple[np.ndarray, np.ndarray]:
    """As `layers.heat_errors`."""
    rows = layers.spanning(kriger.model, test, layer)
    if not len(rows):
        return np.zeros(0), np.zeros(0)
    nodes = test[rows.ravel()]
    heat = layers.heat_per_dbar(nodes, nodes.values) - layers.heat_per_dbar(nodes, at_points(kriger, nodes).full)
    errors = heat.reshape(rows.shape) @ layers.quadrature(layer)[1]
    return errors, in_layers(kriger, test[rows[:, 0]], [layer], measured=True).sd[:, 0, -1]
