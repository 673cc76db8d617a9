"""Commands that fit or use a single model."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gpuargo.cli.options import Backend, Inputs, Json, Layers, Qc, Time, numbers, parse_layers
from gpuargo.errors import InputError, RunError, log

Table = Annotated[Path | None, Option(help="A .csv, .parquet or .nc file. Default: CSV on standard output.")]
Data = Annotated[list[str] | None, Option(help="Residuals to condition on; repeatable.")]


def _load_model(path: str) -> Any:
    """A model file holds a model's plain form, or the JSON of `gpuargo fit`."""
    from gpuargo.models.model import Model

    try:
        plain = json.loads(Path(path).read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a model file ({error}); make one with `gpuargo fit --json`") from None
    return Model.from_dict(plain.get("model", plain) if isinstance(plain, dict) else plain, path)


def _emit(dataset: Any, out: Path | None) -> None:
    from gpuargo.data.export import csv_text, write_table

    if out is None:
        print(csv_text(dataset.to_dataframe()), end="")
    else:
        write_table(dataset, out)


def _region(inputs: list[str], qc: str, lat: float | None, lon: float | None, radius_km: float | None) -> Any:
    from gpuargo import sphere
    from gpuargo.data.sources import read_points
    from gpuargo.data.store import Store
    from gpuargo.sweep.prepare import is_store

    if lat is None and lon is None and radius_km is None:
        return read_points(inputs, qc)
    if lat is None or lon is None:
        raise InputError("a region needs both --lat and --lon")
    radius = 900.0 if radius_km is None else radius_km
    if not (abs(lat) <= 90 and abs(lon) <= 360 and 0 < radius < float("inf")):
        raise InputError(
            f"--lat {lat:g} --lon {lon:g} --radius-km {radius:g}: give a latitude from -90 to 90, "
            "a longitude from -360 to 360 and a radius above 0"
        )
    if len(inputs) == 1 and is_store(inputs[0]):
        points = Store(inputs[0]).near((lat, lon), radius)
    else:
        points = read_points(inputs, qc)
        points = points[sphere.distance_km(points.latitude, points.longitude, (lat, lon)) <= radius]
    if not len(points):
        raise InputError(
            f"{inputs[0]} has no data within {radius:g} km of {sphere.place_name(lat, lon)}; widen the radius"
        )
    return points


def _in_paper_symbols(result: Any) -> str:
    from gpuargo.display import text_table
    from gpuargo.models.paper import paper_symbols
    from gpuargo.models.parameters import get, leaves

    spec, errors, rows = result.model.to_dict(), dict(leaves(result.standard_errors)), []
    for symbol, path, factor, power in paper_symbols(spec):
        value, error = get(spec, path), errors.get(path, float("nan"))
        rows.append(
            [symbol, f"{factor * value**power:.5g}", f"{factor * value ** (power - 1) * error:.2g}".replace("nan", "-")]
        )
    note = "In the paper's symbols: per Earth radius and per 2000 dbar; errors of products hold the ranges fixed."
    return f"{note}\n{text_table(['symbol', 'estimate', 'error'], rows)}"


def fit(
    inputs: Inputs,
    model: Annotated[str, Option(help="m1, m2, m3 or m4; or a model file to start from.")] = "m3",
    lat: Annotated[float | None, Option(help="The region's centre. Default: use all the data.")] = None,
    lon: float | None = None,
    radius_km: Annotated[float | None, Option(help="Default: 900.")] = None,
    conditioning: Annotated[str, Option(help="segments, pointwise or exact.")] = "segments",
    neighbours: Annotated[int, Option(help="For pointwise conditioning.")] = 30,
    gradient: Annotated[str, Option(help="analytic or finite-difference.")] = "analytic",
    backend: Backend = "auto",
    smoothness: Annotated[str | None, Option(metavar="NU[,NU]", help="For both variables, or for each.")] = None,
    estimate_smoothness: Annotated[bool, Option("--estimate-smoothness")] = False,
    fix: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter; repeatable.")] = None,
    qc: Qc = "standard",
    as_json: Json = False,
) -> None:
    """Fit one model to one region, and print the estimates."""
    from gpuargo import api
    from gpuargo.data.export import strict_json
    from gpuargo.inference.fit import check_fittable

    form: dict[str, Any] = {"estimate_smoothness": True} if estimate_smoothness else {}
    if smoothness:
        values = numbers("--smoothness", smoothness)
        form["smoothness"] = values[0] if len(values) == 1 else dict(zip(("temperature", "salinity", "third"), values))
    if fix:
        form["fixed"] = {name: value for name, _, value in (text.partition("=") for text in fix)}
    start, points = _load_model(model) if model.endswith(".json") else model, _region(inputs, qc, lat, lon, radius_km)
    try:
        check_fittable(points)
    except InputError as error:
        raise InputError(f"{inputs[0]}: {error}") from None
    result = api.fit(points, start, conditioning, neighbours, backend, gradient, **form)
    if as_json:
        print(strict_json(result.to_dict()))
    else:
        print(result, *([_in_paper_symbols(result)] if result.model.family != "m4" else []), sep="\n\n")


def _from_model(
    path: str, data: list[str] | None, mean: Path | None, targets: Any, layers: list, backend: str, **options: Any
) -> Any:
    from gpuargo.data.mean.field import MeanField
    from gpuargo.data.sources import read_points
    from gpuargo.inference.fit import check_residuals
    from gpuargo.sweep import blend
    from gpuargo.sweep.region import Region

    model = _load_model(path)
    if not data:
        raise InputError("predicting from a model file needs --data, the residuals to condition on")
    if mean and not mean.is_file():
        raise InputError(f"{mean} does not exist; give the .mean.npz file that `gpuargo residuals` wrote")
    check_residuals(points := read_points(data))
    region = Region(points, points[:0], MeanField.from_bytes(mean.read_bytes(), str(mean)) if mean else None)
    if layers:
        return blend.in_layers(model, region, targets, layers, backend)
    return blend.at_points(model, region, targets, backend, **options)


def predict(
    source: Annotated[str, Argument(metavar="RUN|MODEL.json", help="A run, or a model file with --data.")],
    targets: Annotated[str, Argument(metavar="TARGETS", help="A table of latitude, longitude, pressure and time.")],
    data: Data = None,
    out: Table = None,
    model: Annotated[str | None, Option(help="Which of a run's models. Default: the highest-numbered.")] = None,
    mean: Annotated[Path | None, Option(help="With a model file: a mean field to add back.")] = None,
    layers: Layers = None,
    time: Time = None,
    missing_salinity: Annotated[
        bool, Option("--missing-salinity", help="Only at the rows that lack salinity.")
    ] = False,
    conditioning: Annotated[str, Option(help="windows, profiles (the paper's rule) or exact.")] = "windows",
    profiles: Annotated[int | None, Option(help="How many nearest profiles. Default: 5, or 24 for m4.")] = None,
    backend: Backend = "auto",
) -> None:
    """Krige at points, or over layers, with standard deviations."""
    import numpy as np

    from gpuargo.cells import Cells
    from gpuargo.data import export
    from gpuargo.data.folder import is_url
    from gpuargo.data.sources import read_points, read_targets
    from gpuargo.inference.layers import QUANTITIES, check_layers
    from gpuargo.sweep import blend
    from gpuargo.sweep.run import Run

    if out:
        export.check_table_name(out, [targets, *(data or [])])
    if wanted := parse_layers(layers):
        check_layers(wanted)
    points = read_points(targets) if missing_salinity else read_targets(targets, columns=bool(wanted))
    if missing_salinity and not len(points := points[np.isnan(points.values[:, 1])]):
        raise InputError(f"{targets} has salinity in every row; empty the cells that should be predicted")
    if time:
        points = replace(
            points, time=Cells("--time", lambda _: "the value").times(np.array([time], object)).repeat(len(points))
        )
    options = {"conditioning": conditioning, "profiles": profiles}
    if is_url(source) or Path(source).is_dir():
        if data or mean:
            raise InputError("a run brings its own data and mean; leave out --data and --mean")
        found = blend.predict_run(Run(source), model, points, wanted, backend, **options)
    else:
        found = _from_model(source, data, mean, points, wanted, backend, **options)
    if outside := np.isnan(found.reshape(len(points), -1)[:, 0]).sum():
        log.warning("%d of %d targets lie in no fitted region, and are left empty", outside, len(points))
    arrays = dict(zip(blend.SUFFIXES[: 2 if np.isnan(found[:, 2]).all() else 3], np.moveaxis(found, 1, 0)))
    if wanted:
        _emit(export.layers_dataset(points, wanted, QUANTITIES, **arrays), out)
    else:
        _emit(export.to_dataset(points.with_values(arrays.pop("")), **{k[1:]: v for k, v in arrays.items()}), out)


def simulate(
    model: Annotated[str, Argument(metavar="MODEL.json")],
    targets: Annotated[str, Argument(metavar="TARGETS", help="A table of latitude, longitude and pressure.")],
    data: Data = None,
    out: Table = None,
    seed: Annotated[int, Option(min=0)] = 0,
) -> None:
    """Draw measurements from a model, given data if there are any."""
    from gpuargo import api
    from gpuargo.data.export import check_table_name

    if out:
        check_table_name(out, [targets, *(data or [])])
    _emit(api.simulate(_load_model(model), targets, seed, data or None), out)


def doctor() -> None:
    """Show what this machine can run, and what to install."""
    from gpuargo import __version__
    from gpuargo.likelihood.backends import cpu
    from gpuargo.likelihood.backends.cuda import checked, device
    from gpuargo.resources import threads

    print(f"gpuargo     {__version__}")
    print(f"CPU         {cpu.instruction_set()}, {threads()} threads (can run {', '.join(cpu.INSTRUCTION_SETS)})")
    try:
        print(f"CuPy        {device.import_cupy().__version__}")
        found = device.probe()
    except device.NoDevice as reason:
        print(
            f"GPU         none: {reason}\nSelf-check  not run\nBackend     auto means cpu\nFor a GPU   {device.INSTALL}"
        )
        return
    print(f"Driver      {found.driver}\nGPU         {found.name}, compute capability {found.compute_capability}")
    try:
        print(f"Self-check  passed: within {checked.self_check():.0e} of the CPU\nBackend     auto means cuda")
    except RunError as error:
        print(f"Self-check  FAILED: {error}")
        raise Exit(1) from None
