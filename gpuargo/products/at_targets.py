"""Predictions at points or over layers, from a run or from one model, as the Datasets that users get."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpuargo.errors import log
from gpuargo.geography.bathymetry import warn_of_buried
from gpuargo.inference.kriging import warn_of_years
from gpuargo.method.abilities import DrawsMembers
from gpuargo.method.interface import Predictor
from gpuargo.method.prediction import KrigingOptions, Prediction
from gpuargo.method.region import Region
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import Points
from gpuargo.products import blend
from gpuargo.products.blend import Blend, Share
from gpuargo.products.export import layers_dataset, to_dataset, with_member_columns
from gpuargo.resources import serial_blas
from gpuargo.seawater.layers import QUANTITIES, Layer, checked_layers
from gpuargo.store.target_columns import target_columns
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, expect_work, make_tables, open_context
from gpuargo.sweep.method_table import method_of, require_ability, warn_of_times
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import Source, load, sources_of
from gpuargo.variables import VARIABLES

DRIVER_WORK = 200_000  # profiles and targets, over all regions. Fewer take about as long as starting workers would.


class Predicted(NamedTuple):
    prediction: Prediction
    years_without_data: set[int]


def _predicted(predictor: Predictor, targets: Points, layers: Sequence[Layer], options: KrigingOptions) -> Predicted:
    """At points, or over layers if there are any."""
    if options.ensemble:
        assert isinstance(predictor, DrawsMembers)
        prediction = predictor.members_at(targets, layers, options.ensemble)
    else:
        prediction = predictor.in_layers(targets, layers) if len(layers) else predictor.at_points(targets, options)
    return Predicted(prediction, predictor.years_without_data(targets))


def predict_region(
    context: str, source: Source, model: str, targets: Points, layers: Sequence[Layer], options: KrigingOptions
) -> list[Predicted]:
    """One, or none if the region cannot be loaded."""
    with serial_blas:
        predictor = load(open_context(context), source, model, options.backend)
        return [_predicted(predictor, targets, layers, options)] if predictor else []


def _checked(family: Family, layers: Sequence[Sequence[float]], options: KrigingOptions) -> list[Layer]:
    if options.ensemble:
        require_ability(family.name, DrawsMembers, "a prediction with members")
    if len(layers):
        return checked_layers(layers)
    if options.sets_conditioning:
        method_of(family.name).warn_of_conditioning(family)
    return []


def _blended(family: Family, parts: Iterable[tuple[Share, Predicted]], n_targets: int, n_layers: int) -> Prediction:
    total = Blend(n_targets, n_layers, len(QUANTITIES)) if n_layers else Blend(n_targets, len(VARIABLES))
    empty_years: set[int] = set()
    for share, (prediction, years) in parts:
        total.add(share, prediction)
        empty_years |= years
    warn_of_years(family.name, empty_years)
    return total.result()


def from_model(
    model: CovarianceModel, region: Region, targets: Points, layers: Sequence[Layer], options: KrigingOptions
) -> Prediction:
    warn_of_times(model.family, region.train, targets.time)
    layers = _checked(model.family, layers, options)
    everywhere = Share(np.arange(len(targets)), np.ones(len(targets)))
    with serial_blas:
        predictor = method_of(model.family.name).predictor(model, region, options.backend)
        predicted = _predicted(predictor, targets, layers, options)
    return _blended(model.family, [(everywhere, predicted)], len(targets), len(layers))


def from_run(
    run: StoredRun,
    name: str | None,
    targets: Points,
    layers: Sequence[Layer],
    options: KrigingOptions,
    pool: Pool | None = None,
) -> Prediction:
    """On the pool's workers, if the user chose them or if there is enough to do."""
    family = blend.chosen_family(run, name)
    warn_of_times(family, Context.of(run).profiles, targets.time)
    layers = _checked(family, layers, options)
    sources = sources_of(run, family.name)
    shares = blend.shares(run, targets, list(sources))
    context = context_of(run)

    def tasks(options: KrigingOptions) -> Iterator[tuple]:
        return ((context, sources[k], family.name, targets[share.rows], layers, options) for k, share in shares.items())

    work = sum(run.n_profiles[k] + len(share.rows) for k, share in shares.items())
    replies: Iterable[list[Predicted]] = itertools.starmap(predict_region, tasks(options))
    if pool and shares and (pool.theirs or pool.count or (work > DRIVER_WORK and len(shares) > 1)):
        make_tables(run, method_of(family.name).tables, pool)
        expect_work(run, pool, [family.name], fit=False, months=1)
        backend = pool.workers(len(shares)).backend or options.backend
        replies = pool.run(predict_region, list(tasks(replace(options, backend=backend))), "Predicting")
    parts = ((share, predicted) for share, reply in zip(shares.values(), replies) for predicted in reply)
    return _blended(family, parts, len(targets), len(layers))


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
        arrays["_anomaly"] = prediction.anomaly
        dataset = layers_dataset(targets, layers, variables, **arrays)
    else:
        dataset = to_dataset(targets.with_values(prediction.anomaly, variables), **further)
        dataset = dataset.assign({f"{name}_anomaly": dataset[name].copy() for name in variables})  # as maps name it
    if prediction.members is None:
        return dataset
    return with_member_columns(dataset, prediction.value[..., None] + prediction.members)


def with_target_columns(predicted: xr.Dataset, targets: Any) -> xr.Dataset:
    """`targets` is as the user gave it. A column whose name is taken gets the ending `_target`."""
    for name, column in target_columns(targets, predicted.sizes["point"]).items():
        while name in predicted.variables or name in predicted.dims:
            name += "_target"
        predicted[name] = "point", column
    return predicted
