"""The public functions on data in memory."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import xarray as xr

from gpuargo.api.objects import Fit, Model, inner_model, public_fit
from gpuargo.errors import InputError, log, require_choice
from gpuargo.inference import simulate as simulation
from gpuargo.inference.kriging import warn_of_years, years_without_data
from gpuargo.inference.settings import FitSettings, check_settings
from gpuargo.likelihood.blocks import CONDITIONINGS
from gpuargo.method.prediction import Ensemble, KrigingOptions
from gpuargo.method.region import Region
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.registry import family_named
from gpuargo.paper import diagnostics
from gpuargo.paper.mean.mean_field import METHODS, MeanField
from gpuargo.points import Points
from gpuargo.products.at_targets import as_dataset, from_model, with_target_columns
from gpuargo.products.export import to_dataset
from gpuargo.readers.rules import Rules
from gpuargo.schema import validate
from gpuargo.seawater.layers import LAYERS, Layer, checked_layers
from gpuargo.store.sources import read_points, read_targets
from gpuargo.sweep.method_table import method_of, of_residuals
from gpuargo.variables import VARIABLES


def read(source: Any, qc: str = "standard", estimated_positions: bool = False) -> xr.Dataset:
    """Observations along `point`, from a path, glob, list of paths, store, DataFrame or Dataset.

    `qc` is "standard" or "research", and applies to sources that carry Argo's flags. Rows keep their order.
    `estimated_positions` keeps profiles whose position was interpolated, as under ice.
    Longitudes come back in [-180, 180). Repeated rows, and rows outside 0 to 2000 dbar, are left out with a count.
    """
    return to_dataset(read_points(source, Rules(qc, estimated_positions)))


def fit(
    data: Any,
    model: str | Model = "m3",
    conditioning: str = "segments",
    neighbours: int = 30,
    backend: str = "auto",
    gradient: str = "analytic",
    **form: Any,
) -> Fit:
    """Fit "m1" to "m4" or "m6" to residuals, or "m5" to measured values; or go on from a `Model`.

    `form` takes `smoothness`, `estimate_smoothness`, `degree`, `knots`, `terms`, `d_term`, `separate_nuggets` and
    `fixed`, as a job's [fit] table does.
    """
    given = {"conditioning": conditioning, "neighbours": neighbours, "backend": backend, "gradient": gradient}
    settings = validate(FitSettings, given | form, "fit")
    if isinstance(model, str):
        family = family_named(model)
        check_settings(settings, [model])
        return public_fit(method_of(model).fitter(Region.of(read_points(data)), settings).fit(family))
    if form:
        raise InputError(f"{', '.join(form)} cannot go with a Model, which has its own form; set that in the Model")
    start = inner_model(model)
    return public_fit(method_of(start.family.name).fitter(Region.of(read_points(data)), settings).fit(start))


def conditioned(model: Any, data: Any) -> tuple[CovarianceModel, Points]:
    """The model of the variables that the data have, and those data."""
    points = read_points(data)
    marginal = inner_model(model).restricted(points.variables)
    method_of(marginal.family.name).check(points)
    return marginal, points


def predict_from(
    model: Any,
    data: Any,
    targets: Points,
    layers: Sequence[Layer],
    options: KrigingOptions,
    mean: MeanField | None = None,
) -> xr.Dataset:
    marginal, points = conditioned(model, data)
    prediction = from_model(marginal, Region.of(points, mean), targets, layers, options)
    return as_dataset(prediction, targets, layers, marginal.variables)


def predict(
    model: Model,
    data: Any,
    targets: Any,
    conditioning: str = "windows",
    profiles: int | None = None,
    backend: str = "auto",
    members: int = 0,
    seed: int = 0,
) -> xr.Dataset:
    """Kriging means and standard deviations of a new measurement, in the targets' order and with their columns.

    `temperature_full` is the value, with m5, and `temperature_anomaly` its departure from the mean. `temperature` is
    that anomaly too. Likewise salinity.

    "windows" conditions each run of target levels on a pressure window of the nearest `profiles` (5, or 24 in time).
    "profiles" uses the whole of each, as the paper does. "exact" uses all of `data`.

    By default m5 kriges each level from some 450 profiles. Any other conditioning ignores barriers, and warns.
    """
    options = KrigingOptions(backend, conditioning, profiles, ensemble=Ensemble.asked(members, seed))
    return with_target_columns(predict_from(model, data, read_targets(targets), (), options), targets)


def predict_layers(
    model: Model,
    data: Any,
    places: Any,
    pressures: Sequence[tuple[float, float]] = LAYERS,
    backend: str = "auto",
) -> xr.Dataset:
    """Layer means and heat content (GJ m⁻²) with standard deviations, along `point` and `layer`.

    `places` need latitude and longitude, and for m4 to m6 a time. `pressures` are each layer's top and bottom in dbar.
    """
    layers = checked_layers(pressures)
    predicted = predict_from(model, data, read_targets(places, columns=True), layers, KrigingOptions(backend))
    return with_target_columns(predicted, places)


def remove_mean(points: Points, mean: str, screen: bool) -> tuple[xr.Dataset, MeanField]:
    require_choice("mean", mean, tuple(METHODS))
    field = MeanField.fit(points, mean, screen)
    left, background, outliers = field.remove(points, screen)
    for note in field.notes:
        log.warning("%s", note)
    if outliers.any():
        log.warning("screened %d temperature and %d salinity outliers, which are now missing values", *outliers)
    dataset = to_dataset(left, mean=background)
    dataset.attrs |= {"mean": mean, "notes": "; ".join(field.notes)}
    dataset.attrs |= {f"{name}_outliers": int(count) for name, count in zip(VARIABLES, outliers) if name in dataset}
    return dataset, field


def residuals(data: Any, mean: str = "yarger", screen: bool = True) -> xr.Dataset:
    """The data less a "yarger" or "roemmich-gilson" mean, which is kept as `temperature_mean` and `salinity_mean`.

    With `screen`, gross outliers become NaN; the attributes hold their counts.
    """
    return remove_mean(read_points(data), mean, screen)[0]


def simulate(model: Model, targets: Any, seed: int = 0, data: Any = None, conditioning: str = "segments") -> xr.Dataset:
    """One draw of measurements, nugget included, in the targets' order; conditional on `data` if that is given."""
    require_choice("conditioning", conditioning, CONDITIONINGS)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; use a whole number of 0 or more")
    wanted = read_targets(targets)
    if data is None:
        marginal = inner_model(model)
        values = simulation.unconditional(marginal, wanted, seed, conditioning)
    else:
        marginal, points = conditioned(model, data)
        method_of(marginal.family.name).warn_of_conditioning(marginal.family)
        warn_of_years(marginal.family.name, years_without_data(marginal, points, wanted))
        values = simulation.conditional(marginal, wanted, points, seed, conditioning)
    return to_dataset(wanted.with_values(values, marginal.variables))


def diagnose(data: Any, models: Sequence[Model] = ()) -> xr.DataTree:
    """The paper's diagnostics of one region's residuals and of models for it, as a tree of Datasets."""
    named: dict[str, CovarianceModel] = {}
    for model in map(inner_model, models):
        name = model.family.name
        if not of_residuals([name]):
            raise InputError(f"the diagnostics are of residuals, which {name} does not take; use `gpuargo evaluate`")
        named[f"{name}_{len(named)}" if name in named else name] = model
    return xr.DataTree.from_dict(diagnostics.everything(read_points(data).sorted(), named))
