"""Predictions from a whole run. Each place takes a weighted average over the regions around it.

A region's weight falls smoothly to zero with distance, so there is no seam where one region gives way to the next.
Neighbouring regions share their data, so their errors are taken as fully correlated: standard deviations average too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.data.waters import Waters
from gpuargo.errors import InputError
from gpuargo.inference import layers
from gpuargo.inference.measured import predict as measured
from gpuargo.inference.measured.kriging import LevelKriger
from gpuargo.inference.measured.vertical_sums import Values
from gpuargo.inference.predict import check_options, krige, warn_of_years, years_without_data
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import VARIABLES, Points, as_pairs
from gpuargo.resources import serial_blas
from gpuargo.sweep.region import Region
from gpuargo.sweep.run import Run
from gpuargo.sweep.task import context_of, open_context

SUPPORT_STEPS = 1.2  # A region reaches a little past its nearest neighbours, so that two or more share every place.
# A region that was fitted to other water, or has no data in a target's own, counts only where no better one reaches.
OTHER_WATER_TRUST = 1e-9
BLIND_TRUST = 1e-30


@dataclass(frozen=True)
class Prediction:
    """Arrays of one shape: (points, 2), or (places, layers, QUANTITIES). `full` is NaN where there is no mean."""

    anomaly: np.ndarray
    sd: np.ndarray
    full: np.ndarray
    trust: np.ndarray | float = 1.0  # a factor on its region's weight

    @classmethod
    def of_values(cls, values: Values, in_fitted_water: np.ndarray) -> "Prediction":
        trust = np.where(values.blind.T, BLIND_TRUST, np.where(in_fitted_water, 1.0, OTHER_WATER_TRUST)).T
        return cls(values.anomaly, values.sd, values.full, trust)

    def stacked(self) -> np.ndarray:
        """The three along a new last axis."""
        return np.stack([self.anomaly, self.sd, self.full], -1)

    @classmethod
    def unstacked(cls, stacked: np.ndarray) -> "Prediction":
        return cls(*np.moveaxis(stacked, -1, 0))


@dataclass(frozen=True)
class Kriging:
    """How to predict at points."""

    backend: str = "auto"
    conditioning: str = "windows"
    profiles: int | None = None
    given_temperature: bool = False  # Whether the targets' own temperatures inform their salinity.


@dataclass(frozen=True)
class Share:
    """The places that a region reaches, and its weight at each."""

    rows: np.ndarray
    weights: np.ndarray


def chosen_family(run: Run, name: str | None) -> Family:
    """The one asked for, or the best for prediction that the run has."""
    fitted = [family.name for family in registry.among(run.models)]
    if not fitted or (name and name not in fitted):
        raise InputError(f"{run.folder} has no {name or 'model'} to predict from; it has {', '.join(run.models)}")
    return registry.preferred([name] if name else fitted)


def support_km(run: Run) -> float:
    regions = run.manifest["job"]["regions"]
    step_km = sphere.KM_PER_DEGREE * (regions["grid_degrees"] or np.inf)
    return min(regions["radius_km"], SUPPORT_STEPS * step_km)


def weight_at(distance_km: np.ndarray, reach_km: float) -> np.ndarray:
    """It has two continuous derivatives at the edge. The floor lets a lone region keep the places on its edge."""
    return (1 - (distance_km / reach_km) ** 2) ** 3 + 1e-12


def shares_of(places: Points, centres: list[tuple[float, float]], reach_km: float) -> Iterator[Share]:
    tree = KDTree(sphere.unit_vectors(places.latitude, places.longitude))
    for centre in centres:
        rows = np.sort(tree.query_ball_point(sphere.unit_vectors(*centre), sphere.chord(reach_km))).astype(int)
        distance_km = sphere.distance_km(places.latitude[rows], places.longitude[rows], centre)
        yield Share(rows, weight_at(distance_km, reach_km))


def reaching(run: Run, places: Points, regions: Sequence[int]) -> list[int]:
    """Those of the regions that reach some of the places."""
    if not len(regions) or not len(places):
        return []
    tree = KDTree(sphere.unit_vectors(places.latitude, places.longitude))
    centres = sphere.unit_vectors(*np.array(run.centres)[list(regions)].T)
    counts = tree.query_ball_point(centres, sphere.chord(support_km(run)), return_length=True)
    return [index for index, count in zip(regions, counts) if count]


def shares(run: Run, places: Points, regions: Sequence[int]) -> dict[int, Share]:
    """For each of these regions that reaches some of the places."""
    near = reaching(run, places, regions)
    return dict(zip(near, shares_of(places, [run.centres[index] for index in near], support_km(run))))


def level_kriger(model: CovarianceModel, region: Region, backend: str) -> LevelKriger:
    return LevelKriger(model, region.everything if len(region.test) else region.train, Waters, backend)


def _measured_at_points(model: CovarianceModel, region: Region, targets: Points, how: Kriging) -> Prediction:
    """Its own kriging gives the seasonal mean, even where the user asks for another conditioning."""
    check_options(how.conditioning, how.profiles)
    kriger = level_kriger(model, region, how.backend)
    values = measured.at_points(kriger, targets, how.given_temperature)
    if how.conditioning != "windows" or how.profiles:
        full, sd = krige(model, region.everything, targets, how.conditioning, how.profiles, how.backend)
        sd *= as_pairs(kriger.calibration(targets, targets.pressure[:, None])[:, 0], model.variables)
        values = replace(values, full=full, anomaly=full - (values.full - values.anomaly), sd=sd)
    return Prediction.of_values(values, kriger.in_fitted_water(targets))


def at_points(model: CovarianceModel, region: Region, targets: Points, how: Kriging) -> Prediction:
    if model.family.takes == "measurements":
        return _measured_at_points(model, region, targets, how)
    anomaly, sd = krige(model, region.everything, targets, how.conditioning, how.profiles, how.backend)
    return Prediction(anomaly, sd, anomaly + (region.mean.at(targets) if region.mean else np.nan))


def in_layers(
    model: CovarianceModel, region: Region, heads: Points, wanted: Sequence[layers.Layer], backend: str
) -> Prediction:
    if model.family.takes == "measurements":
        kriger = level_kriger(model, region, backend)
        return Prediction.of_values(measured.in_layers(kriger, heads, list(wanted)), kriger.in_fitted_water(heads))
    anomaly, sd, full = np.full((3, len(heads), len(wanted), len(layers.QUANTITIES)), np.nan)
    for k, layer in enumerate(wanted):
        pressure, widths = layers.quadrature(layer)
        nodes = layers.columns(heads, pressure)
        background = region.mean.at(nodes) if region.mean else None
        anomaly[:, k], sd[:, k] = layers.predict_layer(model, region.everything, heads, layer, background, backend)
        if background is not None:
            full[:, k] = anomaly[:, k] + layers.background_totals(nodes, widths, background)
    return Prediction(anomaly, sd, full)


def predict_region(
    model: CovarianceModel, region: Region, targets: Points, wanted: Sequence[layers.Layer], how: Kriging
) -> Prediction:
    """At points, or over layers if any are wanted."""
    with serial_blas:
        if wanted:
            return in_layers(model, region, targets, wanted, how.backend)
        return at_points(model, region, targets, how)


class Average:
    """A weighted mean for each place, built up a region at a time. A region's NaN takes no part."""

    def __init__(self, places: int, *shape: int) -> None:
        self._sum = np.zeros((places, *shape))
        self._weight = np.zeros((places, *shape))

    def add(self, share: Share, values: np.ndarray, trust: np.ndarray | float = 1.0) -> None:
        """`trust` has the shape of `values`, less its last axis."""
        known = ~np.isnan(values)
        weights = (known.T * share.weights).T * np.expand_dims(trust, -1)
        self._sum[share.rows] += np.where(known, values, 0) * weights
        self._weight[share.rows] += weights

    def result(self) -> np.ndarray:
        """NaN where no region reaches."""
        return self._sum / np.where(self._weight > 0, self._weight, np.nan)


def predict_run(
    run: Run, name: str | None, targets: Points, wanted: Sequence[layers.Layer], how: Kriging
) -> Prediction:
    """`predict_region`, blended over the run's regions."""
    family = chosen_family(run, name)
    context = open_context(context_of(run))
    shape = (len(wanted), len(layers.QUANTITIES)) if wanted else (len(VARIABLES),)
    average = Average(len(targets), *shape, 3)
    empty_years: set[int] = set()
    for index, share in shares(run, targets, run.fitted(family.name)).items():
        model = CovarianceModel.validated(run.fits(index)[family.name]["model"])
        region = context.region(run.centres[index], run.crowded(index), family.takes)
        own = targets[share.rows]
        empty_years |= years_without_data(model, region.everything, own)
        found = predict_region(model, region, own, wanted, how)
        average.add(share, found.stacked(), found.trust)
    warn_of_years(family.name, empty_years)
    return Prediction.unstacked(average.result())
