"""Profiles on a model's levels, without their spikes, and with the body of water that each lies in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.nearest import profile_coordinates
from gpuargo.models.vertical import on_levels
from gpuargo.points import Points, as_pairs, slots

SPIKE_NEIGHBOURS = 21
SCREENED_AT_ONCE = 1000  # profiles; bounds the working memory
SPIKE_KM = 350.0
SPIKE_SPREADS = 15.0  # Real eddies and fronts stay under this; faults that pass the flags lie far beyond.
FEWEST_IN_BODY = 20  # profiles, for the water at a region's centre to be the one that is fitted


class Parting(Protocol):
    def bodies(self, places: Points, levels: np.ndarray) -> np.ndarray:
        """(places, levels): equal where two places share their water."""


SeaFloor = Callable[[Points], Parting]  # gives the waters around some places


def without_spikes(heads: Points, values: np.ndarray, bodies: np.ndarray) -> np.ndarray:
    """(profiles, levels, variables), with NaN for what is far from the median of its neighbours in the same water.

    A float's own profiles count as neighbours, so a lone float in a marginal sea keeps its values.
    """
    if len(heads) < SPIKE_NEIGHBOURS:
        return values
    places = profile_coordinates(heads, False)
    distance, rows = KDTree(places).query(places, SPIKE_NEIGHBOURS)
    excess = np.empty_like(values)
    for first in range(0, len(heads), SCREENED_AT_ONCE):
        own = slice(first, first + SCREENED_AT_ONCE)
        joined = (bodies[rows[own]] == bodies[own, None]) & (distance[own] < SPIKE_KM)[..., None]
        near = np.sort(np.where(joined[..., None], values[rows[own]], np.nan).transpose(0, 2, 3, 1))  # NaN goes last.
        count = np.isfinite(near).sum(-1, keepdims=True)
        middles = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], -1)
        excess[own] = np.abs(values[own, ..., None] - np.take_along_axis(near, middles, -1)).min(-1)
    ordered = np.sort(excess, axis=0)
    tenth = (0.9 * np.isfinite(excess).sum(0, keepdims=True)).astype(int)
    spread = np.take_along_axis(ordered, tenth, 0) / 1.645
    return np.where((excess > SPIKE_SPREADS * spread) & (spread > 0), np.nan, values)


def commonest(labels: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(labels, return_counts=True)
    return distinct[counts.argmax()]


def in_main_body(heads: Points, waters: Parting, centre: tuple[float, float] | None) -> np.ndarray:
    """Which profiles share their surface water with `centre`, or if too few do, with most of the others."""
    bodies = waters.bodies(heads, np.zeros(1))[:, 0]
    if centre is not None:
        own = bodies == waters.bodies(Points.at(*centre, 0), np.zeros(1)).item()
        if own.sum() >= FEWEST_IN_BODY:
            return own
    return bodies == commonest(bodies)


def joined_alone(values: np.ndarray, bodies: np.ndarray) -> np.ndarray:
    """With NaN on each level outside the body that has the most data there."""
    kept = np.ones(bodies.shape, bool)
    for level, own in enumerate(bodies.T):
        known = np.isfinite(values[:, level]).any(1)
        if known.any():
            kept[:, level] = own == commonest(own[known])
    return np.where(kept[..., None], values, np.nan)


@dataclass(frozen=True)
class Table:
    heads: Points
    levels: np.ndarray
    values: np.ndarray  # (profiles, levels, variables), less the model's mean profile; NaN where there is none
    bodies: np.ndarray  # (profiles, levels)

    @classmethod
    def of(cls, model: CovarianceModel, data: Points, waters: Parting) -> "Table":
        """`data` are sorted. The mean profile comes off first, so that its curvature is not lost between levels."""
        levels = np.array(model.spec["levels"])
        anomalies = data.with_values(as_pairs(model.values(data), model.variables))
        values = on_levels(anomalies, levels)[..., slots(model.variables)]
        bodies = waters.bodies(data.heads, levels)
        return cls(data.heads, levels, without_spikes(data.heads, values, bodies), bodies)

    def __getitem__(self, rows: np.ndarray) -> "Table":
        return replace(self, heads=self.heads[rows], values=self.values[rows], bodies=self.bodies[rows])
