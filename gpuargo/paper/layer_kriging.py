"""Layer means and heat content of residuals, with errors from the joint covariance of a whole column."""

from collections.abc import Callable

import numpy as np

from gpuargo.inference.kriging import Kriger, aligned, paired
from gpuargo.likelihood.blocks import sample_levels
from gpuargo.method.prediction import Forecast
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points, changes, slots
from gpuargo.seawater.layers import (
    NODES,
    QUANTITIES,
    Layer,
    columns,
    heat_per_dbar,
    quadrature,
    quantities_of,
    spanning,
)
from gpuargo.variables import SALINITY, TEMPERATURE

NEIGHBOUR_LEVELS = 10  # of each nearby profile, across the layer
BATCH_COLUMNS = 256  # bounds the working memory


def functionals(nodes: Points, widths: np.ndarray, background: np.ndarray | None) -> np.ndarray:
    """(columns, QUANTITIES, levels, 2): weights that turn a column's residuals into each quantity's anomaly."""
    base = np.tile([TEMPERATURE.typical, SALINITY.typical], (len(nodes), 1))
    if background is not None:
        base = np.where(np.isnan(background), base, background)
    steps = 0.01 * np.eye(2)
    slopes = [(heat_per_dbar(nodes, base + step) - heat_per_dbar(nodes, base - step)) / 0.02 for step in steps]
    heat = np.stack(slopes, -1).reshape(-1, len(widths), 2) * widths[:, None]
    means = [np.broadcast_to(widths[:, None] / widths.sum() * unit, heat.shape) for unit in np.eye(2)]
    return np.stack([*means, heat], 1)


def background_totals(nodes: Points, widths: np.ndarray, background: np.ndarray) -> np.ndarray:
    """(columns, QUANTITIES) of the mean field itself."""
    means = widths @ background.reshape(-1, len(widths), 2) / widths.sum()
    return np.column_stack([means, heat_per_dbar(nodes, background).reshape(-1, len(widths)) @ widths])


def _krige_sums(
    model: CovarianceModel,
    data: Points,
    nodes: Points,
    weights: np.ndarray,
    layer: Layer,
    backend: str,
    with_noise: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of weighted sums over each column of `nodes`: of the field, or `with_noise` of new data.

    `weights` is (columns, sums, NODES, 2), and each result (columns, sums).
    """
    mean, sd = np.empty((2, *weights.shape[:2]))
    weights = weights[..., slots(model.variables)].reshape(*weights.shape[:2], -1)
    # The neighbours' levels span the layer, with one more on each side of it.
    margin = 0.15 * (layer.bottom - layer.top)
    inside = quadrature(layer, 2 * NEIGHBOUR_LEVELS + 1)[0][1::2]
    sampled = np.concatenate([[layer.top - margin], inside, [layer.bottom + margin]])
    for relevant, rows in paired(model, data, nodes[::NODES]):
        kriger = Kriger(model, relevant, backend)
        for part in np.array_split(rows, -(-len(rows) // BATCH_COLUMNS)):
            batch = aligned(nodes[(NODES * part[:, None] + np.arange(NODES)).ravel()], data)
            given = kriger.nearest(batch[::NODES])
            if given.size:
                given = sample_levels(relevant, given, np.tile(sampled, (len(part), 1)))
            block_mean, covariance = kriger.condition(batch, given, np.arange(len(batch)).reshape(len(part), -1))
            if not with_noise:
                np.einsum("bii->bi", covariance)[...] -= kriger.nugget_variance(batch).reshape(len(part), -1)
            mean[part] = np.einsum("bqn,bn->bq", weights[part], block_mean.reshape(len(part), -1))
            sd[part] = np.sqrt(np.maximum(((weights[part] @ covariance) * weights[part]).sum(-1), 0))
    return mean, sd


def predict_layer(
    model: CovarianceModel,
    data: Points,
    heads: Points,
    layer: Layer,
    background: np.ndarray | None = None,
    backend: str = "auto",
) -> tuple[np.ndarray, np.ndarray]:
    """Anomalies and their standard deviations, each (places, QUANTITIES). `background` is the mean at the nodes."""
    pressure, widths = quadrature(layer)
    nodes = columns(heads, pressure)
    mean, sd = _krige_sums(model, data, nodes, functionals(nodes, widths, background), layer, backend, with_noise=False)
    known = np.isin(QUANTITIES, quantities_of(model.variables))
    return np.where(known, mean, np.nan), np.where(known, sd, np.nan)


def heat_errors(
    model: CovarianceModel, train: Points, test: Points, layer: Layer, mean_at: Callable, backend: str
) -> Forecast:
    """Errors and their sd in the heat content of each sorted test profile that spans the layer.

    Each node moves to the profile's nearest level, so the sum that is predicted is the very one that was measured.
    """
    _, widths = quadrature(layer)
    rows = spanning(model, test, layer)
    if not len(rows):
        return Forecast(np.zeros(0), np.zeros(0))
    nodes = test[rows.ravel()]
    heat = functionals(nodes, widths, mean_at(nodes))[:, -1].reshape(-1, 2)
    weights = np.zeros_like(heat)  # A level that serves several nodes is one measurement, with all their weight.
    first = np.flatnonzero(changes(rows.ravel()))
    weights[first] = np.add.reduceat(heat, first)
    mean, sd = _krige_sums(
        model, train, nodes, weights.reshape(len(rows), 1, NODES, 2), layer, backend, with_noise=True
    )
    measured = (weights * nodes.values)[:, slots(model.variables)].reshape(len(rows), -1).sum(1)
    return Forecast(measured - mean[:, 0], sd[:, 0])
