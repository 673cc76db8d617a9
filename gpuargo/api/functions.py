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
    """Read profiles into one table, with a row for each measurement.

    Repeated rows, and rows outside 0 to 2000 dbar, are left out and counted. The others keep their order.

    Parameters
    ----------
    source : path, glob, list of paths, DataFrame or Dataset
        Argo files, ships' casts, tables or a gpuargo store. A file's content decides its format.
    qc : {"standard", "research"}
        Which of Argo's quality flags to accept. "research" keeps only delayed-mode data.
    estimated_positions : bool
        Whether to keep profiles whose position was interpolated, as it is under ice.

    Returns
    -------
    xarray.Dataset
        Along `point`: `latitude`, `longitude` (from -180 to 180), `pressure` (dbar), `temperature` (°C, in situ),
        `salinity` (practical) and `profile`. It also has `time` and `float_id` if the source does.

    Examples
    --------
    >>> import gpuargo
    >>> measured = gpuargo.read("demo-run/basin.parquet")
    >>> measured.pressure.max().item()
    2000.0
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
    """Fit a covariance model to the profiles of one region.

    Parameters
    ----------
    data : path, list of paths, DataFrame or Dataset
        Measured values for m5, and residuals for the other models. Anything that `read` takes will do.
    model : str or Model
        A name from "m1" to "m6", or a `Model` to start from.
    conditioning : {"segments", "pointwise", "exact"}
        How the Vecchia approximation groups the points. "pointwise" is the paper's rule, and "segments" is faster.
    neighbours : int
        How many earlier points each point is conditioned on, with "pointwise".
    backend : {"auto", "cpu", "cuda", "numpy"}
        What does the arithmetic. "auto" takes a GPU if that is faster, and "numpy" is the slow reference.
    gradient : {"analytic", "finite-difference"}
        How the optimiser gets its gradients.
    **form
        The model's form, as in a job's [fit] table: `smoothness`, `estimate_smoothness`, `degree`, `knots`, `terms`,
        `d_term`, `separate_nuggets` and `fixed`.

    Returns
    -------
    Fit
        The fitted model, with its log-likelihood and standard errors.

    Examples
    --------
    >>> import gpuargo
    >>> data = gpuargo.read("demo-run/residuals.parquet")
    >>> fit = gpuargo.fit(data, "m3")
    >>> fit.converged
    True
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
    """Predict temperature and salinity at points, from one model and the data of one region.

    Parameters
    ----------
    model : Model
        The covariance, usually from `fit`.
    data : path, list of paths, DataFrame or Dataset
        The values to predict from, of the kind that the model was fitted to. Anything that `read` takes will do.
    targets : path, DataFrame, Dataset or dict
        The points: `latitude` and `longitude` in degrees and `pressure` in dbar. m4, m5 and m6 also need `time`.
    conditioning : {"windows", "profiles", "exact"}
        Which data each target is predicted from: a window of pressures in the nearest profiles, the whole of those
        profiles, or everything. With m5, leave this and `profiles` alone, since changing either ignores land and
        bad floats.
    profiles : int, optional
        How many of the nearest profiles to use. The default is 5, or 24 for m4 and m6.
    backend : {"auto", "cpu", "cuda", "numpy"}
        What does the arithmetic. "auto" takes a GPU if that is faster, and "numpy" is the slow reference.
    members : int
        With m5, how many conditional simulations to add, up to 1,000.
    seed : int
        The seed of the members.

    Returns
    -------
    xarray.Dataset
        Along `point`, in the targets' order and with their columns. `temperature_anomaly` is the departure from the
        mean, and `temperature_sd` the standard deviation of a new measurement, in °C. m5 adds the value itself as
        `temperature_full`, and any members as `temperature_members`. Salinity has the same variables.

    Examples
    --------
    >>> import gpuargo
    >>> data = gpuargo.read("demo-run/residuals.parquet")
    >>> model = gpuargo.fit(data, "m1").model
    >>> targets = {"latitude": -33, "longitude": -22, "pressure": [100, 500]}
    >>> gpuargo.predict(model, data, targets).temperature_anomaly.shape
    (2,)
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
    """Predict the mean temperature, mean salinity and heat content of layers.

    Parameters
    ----------
    model : Model
        The covariance, usually from `fit`.
    data : path, list of paths, DataFrame or Dataset
        The values to predict from, of the kind that the model was fitted to. Anything that `read` takes will do.
    places : path, DataFrame, Dataset or dict
        The `latitude` and `longitude` of each column, in degrees. m4, m5 and m6 also need `time`.
    pressures : list of (float, float)
        The top and bottom of each layer, in dbar.
    backend : {"auto", "cpu", "cuda", "numpy"}
        What does the arithmetic. "auto" takes a GPU if that is faster, and "numpy" is the slow reference.

    Returns
    -------
    xarray.Dataset
        Along `point` and `layer`: the variables of `predict`, and the same for `heat_content` in GJ m⁻².

    Examples
    --------
    >>> import gpuargo
    >>> data = gpuargo.read("demo-run/residuals.parquet")
    >>> model = gpuargo.fit(data, "m1").model
    >>> layers = gpuargo.predict_layers(model, data, {"latitude": [-33], "longitude": [-22]})
    >>> layers.heat_content_anomaly.shape
    (1, 2)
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
    """Fit a mean field to measurements and remove it, as every model but m5 requires.

    Parameters
    ----------
    data : path, list of paths, DataFrame or Dataset
        The measured values. Anything that `read` takes will do.
    mean : {"yarger", "roemmich-gilson"}
        The form of the mean field.
    screen : bool
        Whether gross outliers become NaN. The result's attributes count them.

    Returns
    -------
    xarray.Dataset
        Like that of `read`, with the residuals in `temperature` and `salinity`. The mean that was removed is in
        `temperature_mean` and `salinity_mean`.

    Examples
    --------
    >>> import gpuargo
    >>> left = gpuargo.residuals("demo-run/basin.parquet", mean="roemmich-gilson")
    >>> abs(left.temperature.mean().item()) < 0.1
    True
    """
    return remove_mean(read_points(data), mean, screen)[0]


def simulate(model: Model, targets: Any, seed: int = 0, data: Any = None, conditioning: str = "segments") -> xr.Dataset:
    """Draw one set of measurements from a model, with its noise.

    Parameters
    ----------
    model : Model
        The covariance to draw from.
    targets : path, DataFrame, Dataset or dict
        The points: `latitude` and `longitude` in degrees and `pressure` in dbar. m4, m5 and m6 also need `time`.
    seed : int
        The same seed gives the same draw.
    data : path, list of paths, DataFrame or Dataset, optional
        Values that the draw must agree with.
    conditioning : {"segments", "pointwise", "exact"}
        How the points are grouped when there are more than 1,000. Fewer are drawn exactly.

    Returns
    -------
    xarray.Dataset
        Like that of `read`, in the targets' order.

    Examples
    --------
    >>> import gpuargo
    >>> data = gpuargo.read("demo-run/residuals.parquet")
    >>> model = gpuargo.fit(data, "m1").model
    >>> targets = {"latitude": -33, "longitude": -22, "pressure": [100, 500]}
    >>> gpuargo.simulate(model, targets, seed=1).temperature.shape
    (2,)
    """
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
    """Work out the paper's diagnostics for the residuals of one region.

    Parameters
    ----------
    data : path, list of paths, DataFrame or Dataset
        The residuals. Anything that `read` takes will do.
    models : list of Model
        Models to compare with the data. m5 is not among those that can be.

    Returns
    -------
    xarray.DataTree
        A Dataset for each diagnostic, such as `by_depth`, which has the spread and correlation at each pressure.

    Examples
    --------
    >>> import gpuargo
    >>> data = gpuargo.read("demo-run/residuals.parquet")
    >>> model = gpuargo.fit(data, "m1").model
    >>> "by_depth" in gpuargo.diagnose(data, [model])
    True
    """
    named: dict[str, CovarianceModel] = {}
    for model in map(inner_model, models):
        name = model.family.name
        if not of_residuals([name]):
            raise InputError(f"the diagnostics are of residuals, which {name} does not take; use `gpuargo evaluate`")
        named[f"{name}_{len(named)}" if name in named else name] = model
    return xr.DataTree.from_dict(diagnostics.everything(read_points(data).sorted(), named))
