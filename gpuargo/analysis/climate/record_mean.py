"""Making the climatology of many years the mean of their maps, so that anomalies average to nothing at each place.

The regression smooths a front that is sharper than the model expects, and tiles then put the rest of it into every
month's anomaly. So the record is kriged once, roughly and at a lattice of places, and its mean anomaly is added.
A shorter record's mean would be mostly eddies, and is left out.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from gpuargo.analysis.climate.climatology import Climatology, to_ranges
from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.backends.engine import HOST, correlated
from gpuargo.models.coordinates import Columns
from gpuargo.points import Points
from gpuargo.times import Times

FEWEST_MONTHS = 48  # with data
MOST_MONTHS = 120  # at each place. Of a longer record, neighbouring places take turns.
MOST_PLACES = 800
STEP_RANGES = 0.4  # of the lattice, in the shortest ranges of any field
NEIGHBOURS = 240  # of a tile. What the rest would add averages out over the months.
SMOOTHING = 1e-3


def months_with_data(heads: Points) -> np.ndarray:
    return np.zeros(0, "M8[M]") if heads.time is None else np.unique(heads.time.astype("M8[M]"))


def has_many_years(heads: Points) -> bool:
    return len(months_with_data(heads)) >= FEWEST_MONTHS


def _on_lattice(position: np.ndarray) -> np.ndarray:
    """In each square that has any, the row that is nearest to its centre."""
    step = STEP_RANGES
    while True:
        squares, within = np.divmod(position / step, 1)
        order = np.argsort(((within - 0.5) ** 2).sum(1), kind="stable")
        rows = order[np.unique(squares[order] @ [1, 1j], return_index=True)[1]]
        if len(rows) <= MOST_PLACES:
            return rows
        step *= 1.02 * np.sqrt(len(rows) / MOST_PLACES)


def with_record_mean(
    climatology: Climatology,
    field_set: FieldSet,
    heads: Points,
    columns: Columns,
    inside: np.ndarray,
    anomalies_at: Callable[[Points], np.ndarray],
) -> Climatology:
    """`inside` is (systems, profiles): who is in each one's basin. The anomalies are (places, levels, variables)."""
    scaling = max(map(to_ranges, field_set.fields[: field_set.n_ocean]), key=lambda matrix: abs(np.linalg.det(matrix)))
    position = np.column_stack([columns["east"], columns["north"]]) @ scaling.T
    rows = _on_lattice(position)
    sites = np.column_stack([position[rows], np.tile([0.0, 1, 0], (len(rows), 1))])

    months = Times.monthly(months_with_data(heads))
    stride = -(-len(months) // MOST_MONTHS)
    turns = (np.arange(0, len(months), stride)[:, None] + np.arange(len(rows)) % stride) % len(months)
    assert months.middles is not None
    targets = Points.at(heads.latitude[rows], heads.longitude[rows], np.zeros(turns.shape), months.middles[turns])
    anomalies = anomalies_at(targets)
    means = anomalies.reshape(*turns.shape, *anomalies.shape[1:]).mean(0)[:, *climatology.systems.T].T

    correlations = correlated(HOST, sites, sites) + SMOOTHING * np.eye(len(rows))
    offsets = np.zeros(len(means))
    weights = np.zeros(means.shape)
    patterns, which = np.unique(inside[:, rows] & np.isfinite(means), axis=0, return_inverse=True)
    for k in np.flatnonzero(patterns.any(1)):
        block = np.ix_(which == k, patterns[k])
        offsets[which == k] = means[block].mean(1)
        factor = linalg.cho_factor(correlations[np.ix_(patterns[k], patterns[k])])
        weights[block] = linalg.cho_solve(factor, means[block].T - offsets[which == k]).T
    return replace(
        climatology,
        to_ranges=np.concatenate([climatology.to_ranges, scaling[None]]),
        frequencies=np.append(climatology.frequencies, 0.0),
        regressed=np.append(climatology.regressed, False),
        sites=np.concatenate([climatology.sites, sites]),
        term=np.append(climatology.term, np.full(len(sites), len(climatology.frequencies))),
        offsets=climatology.offsets + offsets,
        weights=np.hstack([climatology.weights, weights]),
    )
