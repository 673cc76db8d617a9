"""Integrals over depth: layer means and heat content, with errors from the joint covariance of a whole column."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpuargo.errors import InputError
from gpuargo.inference.kriging import Kriger, aligned, paired
from gpuargo.likelihood.blocks import sample_levels
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.vertical import widest_gap
from gpuargo.points import MAX_PRESSURE, Points, changes, slots

LAYERS = ((0.0, 700.0), (700.0, 2000.0))
QUANTITIES = ("temperature", "salinity", "heat_content")
NODES = 36  # of the quadrature, which then holds to 2% of a standard deviation
NODE_OFFSET_DBAR = 150  # Nodes are evenly spaced in log(p + this), as the vertical range grows about so.
NEIGHBOUR_LEVELS = 10  # of each nearby profile, across the layer
BATCH_COLUMNS = 256  # bounds the working memory
REFERENCE = (10.0, 35.0)  # the water whose heat capacity is used where no mean field says better
HEAT_CAPACITY = 3991.86795711963  # c_p0 of TEOS-10, in J kg⁻¹ K⁻¹
Layer = tuple[float, float]


def check_layers(layers: Sequence[Layer]) -> None:
    if not len(layers) or not all(len(layer) == 2 and 0 <= layer[0] < layer[1] <= MAX_PRESSURE for layer in layers):
        raise InputError(f"layers is {layers!r}; give (top, bottom) pairs with 0 <= top < bottom <= 2000 dbar")


def quantities_of(variables: Sequence[str]) -> list[str]:
    """Heat content needs temperature. Without salinity it takes that of the reference water."""
    return [*variables, "heat_content"] if "temperature" in variables else list(variables)


def quadrature(layer: Layer, nodes: int = NODES) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoid nodes, closer together near the surface, and weights in dbar."""
    shifted = np.geomspace(layer[0] + NODE_OFFSET_DBAR, layer[1] + NODE_OFFSET_DBAR, nodes)
    pressure = np.clip(shifted - NODE_OFFSET_DBAR, *layer)
    edges = np.concatenate([[layer[0]], (pressure[1:] + pressure[:-1]) / 2, [layer[1]]])
    return pressure, np.diff(edges)


def columns(heads: Points, pressure: np.ndarray) -> Points:
    """Every place at every pressure, one column after another."""
    return replace(heads[np.repeat(np.arange(len(heads)), len(pressure))], pressure=np.tile(pressure, len(heads)))


def conservative_temperature(values: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """From in-situ temperature and practical salinity along the last axis (TEOS-10)."""
    import gsw

    salinity = np.where(np.isnan(values[..., 1]), REFERENCE[1], values[..., 1])
    return gsw.CT_from_t(gsw.SR_from_SP(salinity), values[..., 0], pressure)


def heat_per_dbar(points: Points, values: np.ndarray) -> np.ndarray:
    """c_p0 Θ / g in GJ m⁻² dbar⁻¹. dp / g is ρ dz."""
    import gsw

    conservative = conservative_temperature(values, points.pressure)
    return HEAT_CAPACITY * conservative * 1e4 / gsw.grav(points.latitude, points.pressure) / 1e9


def functionals(nodes: Points, widths: np.ndarray, background: np.ndarray | None) -> np.ndarray:
    """(columns, QUANTITIES, levels, 2): weights that turn a column's residuals into each quantity's anomaly."""
    base = np.tile(REFERENCE, (len(nodes), 1))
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
    margin = 0.15 * (layer[1] - layer[0])
    inside = quadrature(layer, 2 * NEIGHBOUR_LEVELS + 1)[0][1::2]
    sampled = np.concatenate([[layer[0] - margin], inside, [layer[1] + margin]])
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


def spanning(model: CovarianceModel, test: Points, layer: Layer) -> np.ndarray:
    """(profiles, NODES): for each sorted profile that spans the layer in every variable, its rows nearest the nodes."""
    pressure, _ = quadrature(layer)
    whole = np.flatnonzero(~np.isnan(model.values(test)).any(1))
    if "temperature" not in model.variables or not len(whole):
        return np.zeros((0, NODES), int)
    complete = test[whole]
    rows = complete.nearest_level(np.arange(len(complete.starts))[:, None], pressure)
    return whole[rows[(np.abs(complete.pressure[rows] - pressure) <= widest_gap(pressure)).all(1)]]


def heat_errors(
    model: CovarianceModel, train: Points, test: Points, layer: Layer, mean_at: Callable, backend: str
) -> tuple[np.ndarray, np.ndarray]:
    """Errors and their sd in the heat content of each sorted test profile that spans the layer.

    Each node moves to the profile's nearest level, so the sum that is predicted is the very one that was measured.
    """
    _, widths = quadrature(layer)
    rows = spanning(model, test, layer)
    if not len(rows):
        return np.zeros(0), np.zeros(0)
    nodes = test[rows.ravel()]
    heat = functionals(nodes, widths, mean_at(nodes))[:, -1].reshape(-1, 2)
    weights = np.zeros_like(heat)  # A level that serves several nodes is one measurement, with all their weight.
    first = np.flatnonzero(changes(rows.ravel()))
    weights[first] = np.add.reduceat(heat, first)
    mean, sd = _krige_sums(
        model, train, nodes, weights.reshape(len(rows), 1, NODES, 2), layer, backend, with_noise=True
    )
    measured = (weights * nodes.values)[:, slots(model.variables)].reshape(len(rows), -1).sum(1)
    return measured - mean[:, 0], sd[:, 0]
