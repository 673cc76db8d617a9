"""Blending regions. Each place takes a weighted average over the regions around it.

A region's weight falls smoothly to zero with distance, so there is no seam where one region gives way to the next.
Neighbouring regions share their data, so their errors are taken as fully correlated: standard deviations average too.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError, log
from gpuargo.method.prediction import Prediction
from gpuargo.models import registry
from gpuargo.models.family import Family
from gpuargo.points import Points
from gpuargo.sweep.run import StoredRun

SUPPORT_STEPS = 1.2  # A region reaches a little past its nearest neighbours, so that two or more share every place.


@dataclass(frozen=True)
class Share:
    """The places that a region reaches, and its weight at each."""

    rows: np.ndarray
    by_distance: np.ndarray

    def weights(self, trust: np.ndarray) -> np.ndarray:
        """Of a prediction with this trust, which has those places on its first axis. Values and errors share them."""
        return (trust.T * self.by_distance).T


def chosen_family(run: StoredRun, name: str | None) -> Family:
    """The one asked for, or the best for prediction that the run has."""
    fitted = [family.name for family in registry.among(run.models)]
    if not fitted or (name and name not in fitted):
        raise InputError(f"{run.folder} has no {name or 'model'} to predict from; it has {', '.join(run.models)}")
    return registry.preferred([name] if name else fitted)


def support_km(run: StoredRun) -> float:
    regions = run.job.regions
    step_km = sphere.KM_PER_DEGREE * (regions.grid_degrees or np.inf)
    return min(regions.radius_km, SUPPORT_STEPS * step_km)


def weight_at(distance_km: np.ndarray, reach_km: float) -> np.ndarray:
    """It has two continuous derivatives at the edge. The floor lets a lone region keep the places on its edge."""
    return (1 - (distance_km / reach_km) ** 2) ** 3 + 1e-12


def shares_of(places: Points, centres: list[tuple[float, float]], reach_km: float) -> Iterator[Share]:
    tree = KDTree(sphere.unit_vectors(places.latitude, places.longitude))
    for centre in centres:
        rows = np.sort(tree.query_ball_point(sphere.unit_vectors(*centre), sphere.chord(reach_km))).astype(int)
        distance_km = sphere.distance_km(places.latitude[rows], places.longitude[rows], centre)
        yield Share(rows, weight_at(distance_km, reach_km))


def reaching(run: StoredRun, places: Points, regions: Sequence[int]) -> list[int]:
    """Those of the regions that reach some of the places."""
    if not len(regions) or not len(places):
        return []
    tree = KDTree(sphere.unit_vectors(places.latitude, places.longitude))
    centres = sphere.unit_vectors(*np.array(run.centres)[list(regions)].T)
    counts = tree.query_ball_point(centres, sphere.chord(support_km(run)), return_length=True)
    return [index for index, count in zip(regions, counts) if count]


def shares(run: StoredRun, places: Points, regions: Sequence[int]) -> dict[int, Share]:
    """For each of these regions that reaches some of the places."""
    near = reaching(run, places, regions)
    return dict(zip(near, shares_of(places, [run.centres[index] for index in near], support_km(run))))


def warn_of_unfitted(run: StoredRun, family: Family, places: Points) -> str:
    """Of the failed and pending regions that would reach these places. Returns the warning, if there is one."""
    states = {index: run.outcomes(index)[family.name] for index in range(len(run.keys))}
    unfitted = reaching(run, places, [index for index, state in states.items() if state in ("failed", "pending")])
    counts = Counter(states[index] for index in unfitted)
    if not counts:
        return ""
    listed = " and ".join(f"{count:,} {state}" for state, count in counts.items())
    warning = f"{listed} of the regions here have no fit, so their water is missing or left to their neighbours"
    log.warning("%s. Run the sweep again, with --retry-failed", warning)
    return warning


class Blend:
    """A weighted mean of predictions, built up a region at a time. A region's NaN takes no part."""

    def __init__(self, *shape: int) -> None:
        self._weight = np.zeros(shape)
        self._sums = {name: np.zeros(shape) for name in Prediction.empty(0).arrays}

    def add(self, share: Share, prediction: Prediction) -> None:
        known = ~np.isnan(prediction.anomaly)
        weights = share.weights(np.where(known, prediction.trust, 0.0))
        self._weight[share.rows] += weights
        for name, array in prediction.arrays.items():
            if name not in self._sums:
                self._sums[name] = np.zeros((len(self._weight), *array.shape[1:]), array.dtype)
            spread = (..., *[None] * (array.ndim - weights.ndim))  # over the members
            weighted = array * weights.astype(array.dtype, copy=False)[spread]
            weighted[~known] = 0
            self._sums[name][share.rows] += weighted

    def result(self, wanted: np.ndarray | bool = True) -> Prediction:
        """NaN where no region reaches, or where it is not `wanted`. The sums become the means, so add no more."""
        weight = np.where((self._weight > 0) & wanted, self._weight, np.nan)
        for total in self._sums.values():
            np.divide(total.T, weight.T.astype(total.dtype, copy=False), out=total.T)
        self._weight.fill(1)
        return Prediction(**self._sums)
