"""Predictions at points or over layers, from a run or from one model, as the Datasets that users get."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from gpuargo.errors import log
from gpuargo.geography.bathymetry import warn_of_buried
from gpuargo.inference.kriging import warn_of_years, years_without_data
from gpuargo.inference.layers import QUANTITIES, Layer, check_layers
from gpuargo.inference.method import KrigingOptions, Prediction
from gpuargo.inference.region import Region
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import VARIABLES, Points
from gpuargo.products import blend
from gpuargo.products.blend import Blend, Share
from gpuargo.products.export import layers_dataset, to_dataset
from gpuargo.products.sources import load, sources_of
from gpuargo.resources import serial_blas
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import method_of, warn_of_times
from gpuargo.sweep.run import StoredRun

Fitted = tuple[CovarianceModel, Region, Share]


def _blended(
    family: Family, regions: Iterable[Fitted], targets: Points, layers: Sequence[Layer], options: KrigingOptions
) -> Prediction:
    """At points, or over layers if there are any."""
    method = method_of(family.name)
    if len(layers):
        check_layers(layers)
    elif options.sets_conditioning:
        method.warn_of_conditioning(family)
    total = Blend(len(targets), len(layers), len(QUANTITIES)) if len(layers) else Blend(len(targets), len(VARIABLES))
    empty_years: set[int] = set()
    for model, region, share in regions:
        reached = targets[share.rows]
        empty_years |= years_without_data(model, region.everything, reached)
        with serial_blas:
            predictor = method.predictor(model, region, options.backend)
            total.add(
                share, predictor.in_layers(reached, layers) if len(layers) else predictor.at_points(reached, options)
            )
    warn_of_years(family.name, empty_years)
    return total.result()


def from_model(
    model: CovarianceModel, region: Region, targets: Points, layers: Sequence[Layer], options: KrigingOptions
) -> Prediction:
    warn_of_times(model.family, region.train, targets.time)
    everywhere = Share(np.arange(len(targets)), np.ones(len(targets)))
    return _blended(model.family, [(model, region, everywhere)], targets, layers, options)


def from_run(
    run: StoredRun, name: str | None, targets: Points, layers: Sequence[Layer], options: KrigingOptions
) -> Prediction:
    family = blend.chosen_family(run, name)
    context = Context.of(run)
    warn_of_times(family, context.profiles, targets.time)

    def regions() -> Iterator[Fitted]:
        sources = sources_of(run, family.name)
        for index, share in blend.shares(run, targets, list(sources)).items():
            with serial_blas:
                fitted = load(context, sources[index], family.name)
            if fitted:
                yield *fitted, share

    return _blended(family, regions(), targets, layers, options)


def as_dataset(
    prediction: Prediction, targets: Points, layers: Sequence[Layer], variables: tuple[str, ...]
) -> xr.Dataset:
    empty = np.isnan(prediction.anomaly.reshape(len(targets), -1)).all(1).sum()
    if empty:
        log.warning("%d of %d targets lie in no fitted region, and are left empty", empty, len(targets))
    warn_of_buried(targets, max(bottom for _, bottom in layers) if len(layers) else targets.pressure)
    further = {"sd": prediction.sd}
    if not np.isnan(prediction.value).all():
        further["full"] = prediction.value
    if len(layers):
        arrays = {"": prediction.anomaly} | {f"_{name}": array for name, array in further.items()}
        return layers_dataset(targets, layers, variables, **arrays)
    return to_dataset(targets.with_values(prediction.anomaly, variables), **further)
