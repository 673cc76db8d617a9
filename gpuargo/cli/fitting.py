"""Commands that fit or use a single model."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gpuargo.cli.options import (
    Backend,
    Estimated,
    Inputs,
    Json,
    Layers,
    Model,
    Qc,
    Scheduler,
    Time,
    Workers,
    numbers,
    parse_layers,
)
from gpuargo.errors import InputError
from gpuargo.variables import VARIABLES

Table = Annotated[
    Path | None, Option(help="The table to write: .csv, .parquet or .nc. Default: CSV on standard output.")
]
Data = Annotated[
    list[str] | None, Option(help="The data to condition on: residuals, or for m5 measured values. It can be repeated.")
]


def _load_model(path: str) -> Any:
    """A model file holds a model's plain form, or the JSON of `gpuargo fit`."""
    from gpuargo.models.covariance_model import CovarianceModel

    try:
        plain = json.loads(Path(path).read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a model file ({error}); make one with `gpuargo fit --json`") from None
    return CovarianceModel.validated(plain.get("model", plain) if isinstance(plain, dict) else plain, path)


def _emit(dataset: Any, out: Path | None) -> None:
    from gpuargo.products.export import as_frame, csv_text, write_table

    if out is None:
        print(csv_text(as_frame(dataset)), end="")
    else:
        write_table(dataset, out)


def _region(inputs: list[str], rules: Any, lat: float | None, lon: float | None, radius_km: float | None) -> Any:
    from gpuargo import sphere
    from gpuargo.store.reading import Store, is_store
    from gpuargo.store.sources import read_points

    if lat is None and lon is None and radius_km is None:
        return read_points(inputs, rules)
    if lat is None or lon is None:
        raise InputError("a region needs both --lat and --lon")
    radius = 900.0 if radius_km is None else radius_km
    if not (abs(lat) <= 90 and abs(lon) <= 360 and 0 < radius < float("inf")):
        raise InputError(
            f"--lat {lat:g} --lon {lon:g} --radius-km {radius:g}: give a latitude from -90 to 90, "
            "a longitude from -360 to 360 and a radius above 0"
        )
    if len(inputs) == 1 and is_store(inputs[0]) and Store(inputs[0]).serves(rules):
        Store(inputs[0]).warn_of_limits(rules)
        points = Store(inputs[0]).near((lat, lon), radius)
    else:
        points = read_points(inputs, rules)
        points = points[sphere.distance_km(points.latitude, points.longitude, (lat, lon)) <= radius]
    if not len(points):
        raise InputError(
            f"{inputs[0]} has no data within {radius:g} km of {sphere.place_name(lat, lon)}; widen the radius"
        )
    return points


def _in_paper_symbols(result: Any) -> str:
    from gpuargo.api.objects import inner_model
    from gpuargo.display import text_table
    from gpuargo.models.parameters import get, leaves
    from gpuargo.paper.symbols import symbols_of

    spec = result.model.to_dict()
    errors = dict(leaves(result.standard_errors))
    rows = []
    for symbol in symbols_of(inner_model(result)):
        value = get(spec, symbol.path)
        error = symbol.factor * value ** (symbol.power - 1) * errors.get(symbol.path, float("nan"))
        rows.append([symbol.name, f"{symbol.factor * value**symbol.power:.5g}", f"{error:.2g}".replace("nan", "-")])
    if not rows:
        return ""
    note = "In the paper's symbols: per Earth radius and per 2000 dbar; errors of products hold the ranges fixed."
    return f"{note}\n{text_table(['symbol', 'estimate', 'error'], rows)}"


def fit(
    inputs: Inputs,
    model: Annotated[str, Option(help="The model to fit, from m1 to m6, or a model file to start from.")] = "m3",
    lat: Annotated[
        float | None, Option(help="The latitude of the region's centre. Without it, all the data are used.")
    ] = None,
    lon: Annotated[float | None, Option(help="The longitude of the region's centre.")] = None,
    radius_km: Annotated[float | None, Option(help="The region's radius. Default: 900.")] = None,
    conditioning: Annotated[
        str, Option(help="How the likelihood is approximated: segments, pointwise or exact.")
    ] = "segments",
    neighbours: Annotated[
        int, Option(help="How many earlier points each is predicted from, with pointwise conditioning.")
    ] = 30,
    gradient: Annotated[str, Option(help="How gradients are found: analytic or finite-difference.")] = "analytic",
    backend: Backend = "auto",
    smoothness: Annotated[
        str | None, Option(metavar="NU[,NU]", help="The Matérn's smoothness, for both variables or for each.")
    ] = None,
    estimate_smoothness: Annotated[bool, Option("--estimate-smoothness", help="Fit the smoothness too.")] = False,
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter at a value. It can be repeated.")
    ] = None,
    qc: Qc = "standard",
    estimated_positions: Estimated = False,
    as_json: Json = False,
) -> None:
    """Fit one model to one region, and print the estimates."""
    from gpuargo.api import functions as api
    from gpuargo.inference.checks import fittable
    from gpuargo.products.export import strict_json
    from gpuargo.readers.rules import Rules

    form: dict[str, Any] = {"estimate_smoothness": True} if estimate_smoothness else {}
    if smoothness:
        values = numbers("--smoothness", smoothness)
        form["smoothness"] = values[0] if len(values) == 1 else dict(zip((*VARIABLES, "third"), values))
    if fix:
        form["fixed"] = {name: value for name, _, value in (text.partition("=") for text in fix)}
    start = _load_model(model) if model.endswith(".json") else model
    points = _region(inputs, Rules(qc, estimated_positions), lat, lon, radius_km)
    try:
        fittable(points)
    except InputError as error:
        raise InputError(f"{inputs[0]}: {error}") from None
    result = api.fit(points, start, conditioning, neighbours, backend, gradient, **form)
    if as_json:
        print(strict_json(result.to_dict()))
    else:
        print(f"{result}\n\n{_in_paper_symbols(result)}".rstrip())


def _from_model(path: str, data: list[str] | None, mean: Path | None, targets: Any, layers: list, options: Any) -> Any:
    from gpuargo.api.functions import predict_from
    from gpuargo.paper.mean.mean_field import MeanField
    from gpuargo.sweep.method_table import of_residuals

    model = _load_model(path)
    if not data:
        raise InputError("predicting from a model file needs --data, the values to condition on")
    if mean and not mean.is_file():
        raise InputError(f"{mean} does not exist; give the .mean.npz file that `gpuargo residuals` wrote")
    if mean and not of_residuals([model.family.name]):
        raise InputError(f"{model.family.name} has its own mean; leave out --mean, and give --data measured values")
    field = MeanField.from_bytes(mean.read_bytes(), str(mean)) if mean else None
    return predict_from(model, data, targets, layers, options, field)


def predict(
    source: Annotated[str, Argument(metavar="RUN|MODEL.json", help="A run, or a model file with --data.")],
    targets: Annotated[str, Argument(metavar="TARGETS", help="A table of latitude, longitude, pressure and time.")],
    data: Data = None,
    out: Table = None,
    model: Model = None,
    mean: Annotated[Path | None, Option(help="A mean field to add back, if you predict from a model file.")] = None,
    layers: Layers = None,
    time: Time = None,
    missing_salinity: Annotated[
        bool, Option("--missing-salinity", help="Predict salinity for the rows that have only temperature.")
    ] = False,
    conditioning: Annotated[
        str, Option(help="What each target is predicted from: windows, profiles (the paper's rule) or exact.")
    ] = "windows",
    profiles: Annotated[
        int | None, Option(help="How many of the nearest profiles to use. Default: 5, or 24 for m4 and m6.")
    ] = None,
    members: Annotated[int, Option(help="How many possible sets of measurements to add. It needs m5.")] = 0,
    seed: Annotated[int, Option(help="The random seed of the members.")] = 0,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Krige at points, or over layers, with standard deviations."""
    import numpy as np

    from gpuargo.api.sweeping import ingested, predict_run
    from gpuargo.folder import is_url
    from gpuargo.method.prediction import Ensemble, KrigingOptions
    from gpuargo.products import export
    from gpuargo.products.at_targets import with_target_columns
    from gpuargo.readers.parsing import CellParser
    from gpuargo.store.sources import read_points, read_targets

    if out:
        export.check_table_name(out, [targets, *(data or [])])
    wanted = parse_layers(layers)
    points = read_points(targets) if missing_salinity else read_targets(targets, columns=bool(wanted))
    if missing_salinity and not len(points := points[np.isnan(points.column("salinity"))]):
        raise InputError(f"{targets} has salinity in every row; empty the cells that should be predicted")
    if time:
        points = replace(
            points, time=CellParser("--time", lambda _: "the value").times(np.array([time], object)).repeat(len(points))
        )
    options = KrigingOptions(backend, conditioning, profiles, missing_salinity, Ensemble.asked(members, seed))
    if not (is_url(source) or Path(source).is_dir()):
        predicted = _from_model(source, data, mean, points, wanted, options)
    elif data or mean:
        raise InputError("a run brings its own data and mean; leave out --data and --mean")
    else:
        predicted = predict_run(ingested(source), model, points, wanted, options, workers, scheduler)
    _emit(predicted if missing_salinity else with_target_columns(predicted, targets), out)


def simulate(
    model: Annotated[str, Argument(metavar="MODEL.json", help="The model file to draw from.")],
    targets: Annotated[str, Argument(metavar="TARGETS", help="A table of latitude, longitude and pressure.")],
    data: Data = None,
    out: Table = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same draw.")] = 0,
) -> None:
    """Draw measurements from a model, given data if there are any."""
    from gpuargo.api import functions as api
    from gpuargo.products.export import check_table_name

    if out:
        check_table_name(out, [targets, *(data or [])])
    _emit(api.simulate(_load_model(model), targets, seed, data or None), out)
