"""m5 beside the best that a mean and a model of residuals can do, on full values at places that none has seen."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.analysis.method import Analysis
from gpuargo.api import run_object
from gpuargo.bench.measure import Request, Row, require
from gpuargo.errors import InputError
from gpuargo.inference.calibration import Z_90, groups_of
from gpuargo.inference.settings import Mean
from gpuargo.method.prediction import KrigingOptions, Prediction
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.paper.mean.mean_field import METHODS
from gpuargo.points import Points, scramble, slots
from gpuargo.products import blend
from gpuargo.products.at_targets import from_run
from gpuargo.products.export import write_points
from gpuargo.resources import serial_blas
from gpuargo.scoring import levelwise, scores
from gpuargo.scoring.evaluate import regressed_salinity
from gpuargo.seawater import layers
from gpuargo.store.sources import read_points
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import Placement, StoredRun
from gpuargo.variables import VARIABLES

WITHHELD_SHARE = 0.2
SPACING_KM = 1100.0  # of the centres. Every place is then well inside one of their regions of 900 km.
REACH_KM = 700.0  # from the nearest centre, of the profiles that are scored
FEWEST_PROFILES = 30
MOST_LEVELS = 60
# Predictors are compared on these alone, as Kuusela-Stein costs a fit for each.
PRESSURES = np.array([10, 50, 100, 150, 200, 300, 500, 800, 1200, 1700.0])
BANDS = (0, 100, 300, 1000, np.inf)  # dbar
Forecast = np.ndarray  # (3, points, 2): full values, their sd, and in the second column salinity given temperature


@dataclass(frozen=True)
class Trial:
    train: Points
    test: Points  # as measured
    targets: Points  # the same profiles on PRESSURES
    centres: list[list[float]]


def _centres(heads: Points, scored: np.ndarray) -> list[list[float]]:
    """The places among `scored` that have the most data around them, and that keep their distance."""
    places = sphere.unit_vectors(heads.latitude, heads.longitude)
    counts = KDTree(places).query_ball_point(places, sphere.chord(REACH_KM), return_length=True) * scored
    centres = []
    while counts.max() >= FEWEST_PROFILES:
        best = counts.argmax()
        centres.append([round(float(heads.latitude[best]), 1), round(float(heads.longitude[best]), 1)])
        counts[np.linalg.norm(places - places[best], axis=1) < sphere.chord(SPACING_KM)] = 0
    return centres


def split(points: Points, scored: np.ndarray) -> Trial:
    """Withholds whole floats, or squares where there are no ids. `scored` says which sorted profiles may be scored."""
    hidden = scramble(groups_of(points.heads)) < WITHHELD_SHARE * 2.0**64
    train = points.profiles(np.flatnonzero(~hidden))
    centres = _centres(train.heads, scored[~hidden])
    if not centres:
        raise InputError(f"no place has {FEWEST_PROFILES} profiles within {REACH_KM:g} km; give more data")
    away = np.min([sphere.distance_km(points.heads.latitude, points.heads.longitude, (c[0], c[1])) for c in centres], 0)
    test = points.profiles(np.flatnonzero(hidden & scored & (away < REACH_KM)))
    levels = np.array(vertical.distinct_levels(points, len(PRESSURES)))
    levels = PRESSURES if len(levels) == len(PRESSURES) else levels
    values = vertical.on_levels(test, levels).reshape(-1, 2)
    return Trial(train, test, layers.columns(test.heads, levels).with_values(values).observed(), centres)


def swept(trial: Trial, folder: Path, model: str, mean: dict) -> StoredRun:
    table = folder / "train.parquet"
    if not table.exists():
        write_points(trial.train, table)
    job = {"data": {"input": table}, "select": {"max_levels": MOST_LEVELS}, "regions": {"centres": trial.centres}}
    done = run_object.run(job | mean | {"fit": {"models": [model]}}, folder / model)
    require(not done.status()["failed"], f"{model} failed in a region")
    return StoredRun(str(folder / model))


def of_model(run: StoredRun, targets: Points) -> Forecast:
    """No target's float is known, as in a map."""
    targets = replace(targets, float_id=None)
    prediction = from_run(run, None, targets, (), KrigingOptions())
    given = np.full_like(prediction.value, np.nan)
    if run.variables == VARIABLES and run.job.mean is None:
        given = from_run(run, None, targets, (), KrigingOptions(given_temperature=True)).value
    return np.array([prediction.value, prediction.sd, given])


def of_baseline(run: StoredRun, method: str, targets: Points) -> Forecast:
    """Kuusela-Stein under a mean, in the run's regions and blended as its models are."""
    context = Context.of(run)
    job = context.job.model_copy(update={"mean": Mean(method=method)})  # type: ignore[arg-type]
    context = replace(context, job=job, folder=context.folder if job == context.job else context.folder / method)
    unaided = blend.Blend(len(targets), 2)
    regressed = blend.Blend(len(targets), 2)
    for index, share in blend.shares(run, targets, run.fitted(run.models[0])).items():
        region = context.region(Placement(run.centres[index]), method_of("kuusela-stein"))
        reached = targets[share.rows]
        background = region.mean.at(reached)  # type: ignore[union-attr]
        with serial_blas:
            mean, sd = levelwise.predict("kuusela-stein", region.train, reached, np.unique(targets.pressure))
        salinity, _ = regressed_salinity(region.train, reached.with_values(reached.values - background), mean, sd)
        unaided.add(share, Prediction(background + mean, mean, sd))
        regressed.add(share, Prediction(background + salinity[:, None], mean, sd))
    blended = unaided.result()
    return np.array([blended.value, blended.sd, regressed.result().value])


def _best_crps(errors: np.ndarray, sd: np.ndarray, band: np.ndarray) -> float:
    """With the errors of each band scaled by the factor that hindsight shows to be best."""
    total = 0.0
    for rows in (band == k for k in np.unique(band)):
        total += optimize.minimize_scalar(
            lambda x, rows=rows: scores.crps(errors[rows], sd[rows] * np.exp(x)).sum()
        ).fun
    return total / len(errors)


def compared(targets: Points, ours: Forecast, others: dict[str, Forecast]) -> list[Row]:
    rows = []
    for name, i in zip(targets.observed_variables, slots(targets.observed_variables)):
        truth = targets.values[:, i]
        known = np.isfinite([truth, *(forecast[0, :, i] for forecast in (ours, *others.values()))]).all(0)
        band = np.digitize(targets.pressure[known], BANDS)
        errors = (truth - ours[0, :, i])[known]
        crps = scores.crps(errors, ours[1, known, i]).mean()
        rows.append(Row(f"{name}: m5's RMSE, of {known.sum():,} values", np.sqrt(np.mean(errors**2))))
        for other, forecast in others.items():
            theirs = _best_crps((truth - forecast[0, :, i])[known], forecast[1, known, i], band)
            rows.append(Row(f"{name}: CRPS of {other}", theirs, "", crps / theirs, "m5's over that"))
    if targets.observed_variables == VARIABLES:
        given = {
            name: forecast[2, :, 1]
            for name, forecast in ({"m5": ours} | others).items()
            if np.isfinite(forecast[2, :, 1]).any()
        }
        errors = targets.values[:, 1] - np.array(list(given.values()))
        rmse = np.sqrt(np.mean(errors[:, np.isfinite(errors).all(0)] ** 2, 1))
        for name, error in zip(given, rmse):
            rows.append(
                Row(f"salinity given temperature: RMSE of {name}", error, "", rmse[0] / error, "m5's over that")
            )
    return rows


def _heat_scores(run: StoredRun, test: Points) -> list[np.ndarray]:
    """For each layer, errors in sd, each from the nearest region."""
    context = Context.of(run)
    fitted = run.fitted("m5")
    nearest = np.argmin([sphere.distance_km(test.latitude, test.longitude, run.centres[k]) for k in fitted], 0)
    by_layer: list[list[np.ndarray]] = [[np.zeros(0)] for _ in layers.LAYERS]
    for k in np.unique(nearest):
        model = CovarianceModel.validated(run.fits(fitted[k])["m5"]["model"])
        predictor = Analysis().stored_predictor(model, context.source(run.placement(fitted[k])), "auto")
        for standardised, layer in zip(by_layer, layers.LAYERS):
            standardised.append(np.divide(*predictor.heat_errors(test[nearest == k], layer)))
    return [np.concatenate(parts) for parts in by_layer]


def coverage(run: StoredRun, test: Points) -> list[Row]:
    """Of m5's 90% intervals, on every withheld measurement."""
    prediction = from_run(run, None, replace(test, float_id=None), (), KrigingOptions())
    z = (test.values - prediction.value) / prediction.sd
    groups = {}
    for name, i in zip(test.observed_variables, slots(test.observed_variables)):
        groups[name] = z[:, i]
        for band, start in enumerate(BANDS[:-1], 1):
            groups[f"{name} from {start} dbar"] = z[np.digitize(test.pressure, BANDS) == band, i]
    for (top, bottom), standardised in zip(layers.LAYERS, _heat_scores(run, test)):
        groups[f"heat content, {top:g} to {bottom:g} dbar"] = standardised
    known = {name: group[np.isfinite(group)] for name, group in groups.items()}
    return [
        Row(f"covered: {name}", 100 * np.mean(np.abs(group) <= Z_90), "%")
        for name, group in known.items()
        if len(group)
    ]


def baselines(trial: Trial, folder: Path) -> dict[str, Forecast]:
    residuals = swept(trial, folder, "m4", {"mean": {"method": "yarger"}})
    others = {"the yarger mean and m4": of_model(residuals, trial.targets)}
    return others | {
        f"the {method} mean and kuusela-stein": of_baseline(residuals, method, trial.targets) for method in METHODS
    }


def skill(request: Request) -> list[Row]:
    if not request.inputs:
        raise InputError("the skill suite needs measured values; name their files")
    points = read_points(request.inputs).sorted()
    trial = split(points, np.ones(len(points.starts), bool))
    with tempfile.TemporaryDirectory() as scratch:
        run = swept(trial, Path(scratch), "m5", {})
        rows = [Row("regions", len(trial.centres)), Row("withheld profiles", len(trial.test.starts))]
        rows += compared(trial.targets, of_model(run, trial.targets), baselines(trial, Path(scratch)))
        return rows + coverage(run, trial.test)
