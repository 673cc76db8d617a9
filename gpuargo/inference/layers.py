"""Integrals over depth: layer means and heat content, with errors from the joint covariance of a whole column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuargo.errors import InputError
from gpuargo.inference.predict import Kriger, aligned, paired
from gpuargo.likelihood.blocks import sample_levels
from gpuargo.models.model import Model
from gpuargo.points import MAX_PRESSURE, Points

LAYERS = ((0.0, 700.0), (700.0, 2000.0))
QUANTITIES = ("temperature", "salinity", "heat_content")
NODES = 36
NEIGHBOUR_LEVELS = 10
BATCH_COLUMNS = 256
REFERENCE = (10.0, 35.0)  # the water whose heat capacity is used where no mean field says better
Layer = tuple[float, float]


def check_layers(layers: Sequence[Layer]) -> None:
    if not len(layers) or not all(len(layer) == 2 and 0 <= layer[0] < layer[1] <= MAX_PRESSURE for layer in layers):
        raise InputError(f"layers is {layers!r}; give (top, bottom) pairs with 0 <= top < bottom <= 2000 dbar")


def quadrature(layer: Layer, nodes: int = NODES) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoid nodes, closer together near the surface, and weights in dbar."""
    pressure = np.clip(np.geomspace(layer[0] + 150, layer[1] + 150, nodes) - 150, *layer)
    edges = np.concatenate([[layer[0]], (pressure[1:] + pressure[:-1]) / 2, [layer[1]]])
    return pressure, np.diff(edges)


def columns(heads: Points, pressure: np.ndarray) -> Points:
    """Every place at every pressure, one column after another."""
    return replace(heads[np.repeat(np.arange(len(heads)), len(pressure))], pressure=np.tile(pressure, len(heads)))


def heat_per_dbar(points: Points, values: np.ndarray) -> np.ndarray:
    """c_p0 Θ / g in GJ m⁻² dbar⁻¹, from in-situ temperature and practical salinity (TEOS-10). dp / g is ρ dz."""
    import gsw

    conservative = gsw.CT_from_t(gsw.SR_from_SP(values[:, 1]), values[:, 0], points.pressure)
    return 3991.86795711963 * conservative * 1e4 / gsw.grav(points.latitude, points.pressure) / 1e9


def functionals(nodes: Points, widths: np.ndarray, background: np.ndarray | None) -> np.ndarray:
    """(columns, QUANTITIES, levels * 2): weights that turn a column's residuals into each quantity's anomaly."""
    base = np.tile(REFERENCE, (len(nodes), 1)) if background is None else np.where(np.isnan(background), REFERENCE, background)
    slopes = [(heat_per_dbar(nodes, base + step) - heat_per_dbar(nodes, base - step)) / 0.02 for step in 0.01 * np.eye(2)]
    heat = np.stack(slopes, -1).reshape(-1, len(widths), 2) * widths[:, None]
    means = [np.broadcast_to(widths[:, None] / widths.sum() * unit, heat.shape) for unit in np.eye(2)]
    return np.stack([*means, heat], 1).reshape(len(heat), len(QUANTITIES), -1)


def background_totals(nodes: Points, widths: np.ndarray, background: np.ndarray) -> np.ndarray:
    """(columns, QUANTITIES) of the mean field itself."""
    means = widths @ background.reshape(-1, len(widths), 2) / widths.sum()
    return np.column_stack([means, heat_per_dbar(nodes, background).reshape(-1, len(widths)) @ widths])


def predict_layer(
    model: Model, data: Points, heads: Points, layer: Layer, background: np.ndarray | None = None, backend: str = "auto"
) -> tuple[np.ndarray, np.ndarray]:
    """Anomalies and their standard deviations, each (places, QUANTITIES). `background` is the mean at the nodes."""
    pressure, widths = quadrature(layer)
    weights = functionals(columns(heads, pressure), widths, background)
    mean, sd = np.empty((2, len(heads), len(QUANTITIES)))
    # The neighbours' levels span the layer, with one more on each side of it.
    margin = 0.15 * (layer[1] - layer[0])
    sampled = np.concatenate([[layer[0] - margin], quadrature(layer, 2 * NEIGHBOUR_LEVELS + 1)[0][1::2], [layer[1] + margin]])
    for own, rows in paired(model, data, heads):
        kriger = Kriger(model, own, backend)
        for part in np.array_split(rows, -(-len(rows) // BATCH_COLUMNS)):
            places = aligned(heads[part], data)
            nodes, given = columns(places, pressure), kriger.nearest(places)
            if given.size:
                given = sample_levels(own, given, np.tile(sampled, (len(part), 1)))
            block_mean, covariance = kriger.condition(nodes, given, np.arange(len(nodes)).reshape(len(part), -1))
            np.einsum("bii->bi", covariance)[...] -= kriger.nugget_variance(nodes).reshape(len(part), -1)
            mean[part] = np.einsum("bqn,bn->bq", weights[part], block_mean.reshape(len(part), -1))
            sd[part] = np.sqrt(np.maximum(((weights[part] @ covariance) * weights[part]).sum(-1), 0))
    return mean, sd


def measured_columns(points: Points, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """Which sorted profiles span a layer in both variables, and their values at its nodes, (profiles, levels * 2)."""
    pressure, found, values = quadrature(layer)[0], [], []
    for k, (start, count) in enumerate(zip(points.starts, points.counts)):
        rows = start + np.flatnonzero(~np.isnan(points.values[start : start + count]).any(1))
        levels = points.pressure[rows]
        if len(rows) and levels[0] <= layer[0] + 20 and levels[-1] >= 0.95 * layer[1]:
            inside = levels[1:] > layer[0], levels[:-1] < layer[1]
            if (np.diff(levels) <= 60 + 0.15 * levels[1:])[inside[0] & inside[1]].all():
                found.append(k)
                values.append(np.column_stack([np.interp(pressure, levels, v) for v in points.values[rows].T]).ravel())
    return np.array(found, int), np.reshape(values, (len(found), 2 * len(pressure)))
