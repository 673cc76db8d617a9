"""Integrals over depth: layer means and heat content, with errors from the joint covariance of a whole column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuargo.errors import InputError
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.vertical import widest_gap
from gpuargo.points import Points
from gpuargo.variables import MAX_PRESSURE, SALINITY, VARIABLES


class Layer(NamedTuple):
    """In dbar."""

    top: float
    bottom: float


LAYERS = (Layer(0.0, 700.0), Layer(700.0, MAX_PRESSURE))
QUANTITIES = (*VARIABLES, "heat_content")
NODES = 36  # of the quadrature, which then holds to 2% of a standard deviation
NODE_OFFSET_DBAR = 150  # Nodes are evenly spaced in log(p + this), as the vertical range grows about so.
HEAT_CAPACITY = 3991.86795711963  # c_p0 of TEOS-10, in J kg⁻¹ K⁻¹


def layers_of(pairs: Sequence[Sequence[float]]) -> list[Layer]:
    return [Layer(*pair) for pair in pairs]


def checked_layers(pairs: Sequence[Sequence[float]]) -> list[Layer]:
    if not len(pairs) or not all(len(pair) == 2 and 0 <= pair[0] < pair[1] <= MAX_PRESSURE for pair in pairs):
        remedy = f"give (top, bottom) pairs with 0 <= top < bottom <= {MAX_PRESSURE:g} dbar"
        raise InputError(f"layers is {pairs!r}; {remedy}")
    return layers_of(pairs)


def quantities_of(variables: Sequence[str]) -> list[str]:
    """Heat content needs temperature. Without salinity it takes that of the reference water."""
    return [*variables, "heat_content"] if "temperature" in variables else list(variables)


def trapezoid_widths(nodes: np.ndarray) -> np.ndarray:
    """The weights of the trapezoid rule, along the last axis."""
    middles = (nodes[..., 1:] + nodes[..., :-1]) / 2
    return np.diff(middles, prepend=nodes[..., :1], append=nodes[..., -1:])


def quadrature(layer: Layer, nodes: int = NODES) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoid nodes, closer together near the surface, and weights in dbar."""
    shifted = np.geomspace(layer.top + NODE_OFFSET_DBAR, layer.bottom + NODE_OFFSET_DBAR, nodes)
    pressure = np.clip(shifted - NODE_OFFSET_DBAR, *layer)
    return pressure, trapezoid_widths(pressure)


def columns(heads: Points, pressure: np.ndarray) -> Points:
    """Every place at every pressure, one column after another."""
    return replace(heads[np.repeat(np.arange(len(heads)), len(pressure))], pressure=np.tile(pressure, len(heads)))


def conservative_temperature(values: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """From in-situ temperature and practical salinity along the last axis (TEOS-10)."""
    import gsw

    salinity = np.where(np.isnan(values[..., 1]), SALINITY.typical, values[..., 1])
    return gsw.CT_from_t(gsw.SR_from_SP(salinity), values[..., 0], pressure)


def heat_per_dbar(points: Points, values: np.ndarray) -> np.ndarray:
    """c_p0 Θ / g in GJ m⁻² dbar⁻¹. dp / g is ρ dz."""
    import gsw

    conservative = conservative_temperature(values, points.pressure)
    return HEAT_CAPACITY * conservative * 1e4 / gsw.grav(points.latitude, points.pressure) / 1e9


def spanning(model: CovarianceModel, test: Points, layer: Layer) -> np.ndarray:
    """(profiles, NODES): for each sorted profile that spans the layer in every variable, its rows nearest the nodes."""
    pressure, _ = quadrature(layer)
    whole = np.flatnonzero(~np.isnan(model.values(test)).any(1))
    if "temperature" not in model.variables or not len(whole):
        return np.zeros((0, NODES), int)
    complete = test[whole]
    rows = complete.nearest_level(np.arange(len(complete.starts))[:, None], pressure)
    return whole[rows[(np.abs(complete.pressure[rows] - pressure) <= widest_gap(pressure)).all(1)]]
