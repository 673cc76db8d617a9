"""Predictions from a whole run. Each place takes a weighted average over the regions around it.

A region's weight falls smoothly to zero with distance, so there is no seam where one region gives way to the next.
Neighbouring regions share their data, so their errors are taken as fully correlated: standard deviations average too.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.inference import layers
from gpuargo.inference.predict import krige
from gpuargo.models.model import FAMILIES, Model
from gpuargo.points import Points
from gpuargo.sweep.region import Region, load_region
from gpuargo.sweep.run import Run
from gpuargo.sweep.task import context_of, open_context

SUFFIXES = ("", "_sd", "_full")  # the residual, its standard deviation, and the residual plus the mean


def chosen_model(run: Run, name: str | None) -> str:
    """The one asked for, or the richest that the run has."""
    fitted = [model for model in run.models if model in FAMILIES]
    if not fitted or (name and name not in fitted):
        raise InputError(f"{run.folder} has no {name or 'model'} to predict from; it has {', '.join(run.models)}")
    return name or max(fitted)


def support_km(run: Run) -> float:
    regions = run.manifest["job"]["regions"]
    return min(regions["radius_km"], 1.2 * sphere.KM_PER_DEGREE * (regions["grid_degrees"] or np.inf))


def shares(run: Run, model: str, places: Points) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each fitted region that reaches some places: their rows, and its weight at each."""
    tree, reach, found = KDTree(sphere.unit_vectors(places.latitude, places.longitude)), support_km(run), {}
    for index in {key: k for k, key in enumerate(run.keys) if run.outcomes(k)[model] == "done"}.values():
        centre = run.centres[index]
        rows = np.sort(tree.query_ball_point(sphere.unit_vectors(*centre), sphere.chord(reach))).astype(int)
        if len(rows):
            fraction = sphere.distance_km(places.latitude[rows], places.longitude[rows], centre) / reach
            found[index] = rows, (1 - fraction**2) ** 3 + 1e-12
    return found


def at_points(model: Model, region: Region, targets: Points, backend: str, **options: object) -> np.ndarray:
    """(points, SUFFIXES, 2). The full value is NaN where the run removed no mean."""
    mean, sd = krige(model, region.everything, targets, backend=backend, **options)  # type: ignore[arg-type]
    return np.stack([mean, sd, mean + (region.mean.at(targets) if region.mean else np.nan)], 1)


def in_layers(model: Model, region: Region, heads: Points, wanted: Sequence[layers.Layer], backend: str) -> np.ndarray:
    """(places, SUFFIXES, layers, QUANTITIES)."""
    found = np.full((len(heads), len(SUFFIXES), len(wanted), len(layers.QUANTITIES)), np.nan)
    for k, layer in enumerate(wanted):
        pressure, widths = layers.quadrature(layer)
        nodes = layers.columns(heads, pressure)
        background = region.mean.at(nodes) if region.mean else None
        found[:, 0, k], found[:, 1, k] = layers.predict_layer(
            model, region.everything, heads, layer, background, backend
        )
        if background is not None:
            found[:, 2, k] = found[:, 0, k] + layers.background_totals(nodes, widths, background)
    return found


class Average:
    """A weighted mean for each place, built up a region at a time."""

    def __init__(self, places: int, *shape: int) -> None:
        self._sum, self._weight = np.zeros((places, *shape)), np.zeros(places)

    def add(self, rows: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
        self._sum[rows] += (values.T * weights).T
        self._weight[rows] += weights

    def result(self) -> np.ndarray:
        """NaN where no region reaches."""
        return (self._sum.T / np.where(self._weight > 0, self._weight, np.nan)).T


def predict_run(
    run: Run, name: str | None, targets: Points, wanted: Sequence[layers.Layer], backend: str, **options: object
) -> np.ndarray:
    """`at_points`, or `in_layers` if layers are wanted, blended over the run's regions."""
    name, (job, folder, store) = chosen_model(run, name), open_context(context_of(run))
    average = Average(len(targets), len(SUFFIXES), *((len(wanted), len(layers.QUANTITIES)) if wanted else (2,)))
    for index, (rows, weights) in shares(run, name, targets).items():
        model, region = (
            Model.from_dict(run.fits(index)[name]["model"]),
            load_region(store, job, run.centres[index], folder),
        )
        if wanted:
            average.add(rows, weights, in_layers(model, region, targets[rows], wanted, backend))
        else:
            average.add(rows, weights, at_points(model, region, targets[rows], backend, **options))
    return average.result()
