"""The demo: a job on a simulated basin, and its results beside the truth."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuargo.display import text_table
from gpuargo.folder import Folder
from gpuargo.inference import layers, scores
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.parameters import get
from gpuargo.points import VARIABLES, Points
from gpuargo.products import cf, series
from gpuargo.products.export import csv_text, write_points
from gpuargo.report.ocean_views import TRUE_MAP, TRUE_SERIES, stored_map
from gpuargo.simulated.basin import Basin
from gpuargo.sweep.job import Job
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

FLOATS = 28
DAYS = 370
PRESSURES = np.array([5, 10, 30, 50, 75, 100, 150, 200, 300, 400, 500, 600, 700, 800, 1000, 1200, 1500, 2000.0])
JOB = """\
[data]
input = ["basin.parquet"]

[regions]
centres = [[-33.5, -26], [-33.5, -18]]
radius_km = 750

[mean]  # for m3, which takes residuals; m5 needs none
method = "roemmich-gilson"

[fit]
models = ["m3", "m5"]

[evaluate]
withhold = "floats"

[map]
grid_degrees = 0.5
pressures = [10, 100, 300, 500, 1000, 1500]
months = "2022-01:2022-12"

[series]
layers = [[0, 700]]
months = "2022-01:2022-12"
bounds = [-37, -30, -29, -15]

[report]
regions = []  # Name one, as [0], for the paper's figures of its residuals.
"""


def write_job(folder: Path) -> Path:
    write_points(Basin().profiles(FLOATS, DAYS, PRESSURES), folder / "basin.parquet")
    Folder(folder).write("job.toml", JOB.encode())
    return folder / "job.toml"


def _monthly(places: Points, times: Times, pressures: np.ndarray) -> np.ndarray:
    """(months, places, pressures, 2)."""
    assert times.days is not None
    return np.array([Basin().truth(times[k : k + 1].of(places), pressures, days) for k, days in enumerate(times.days)])


def _true_map(mapped: xr.Dataset, times: Times) -> xr.Dataset:
    places = Points.at(mapped.latitude.values[:, None], mapped.longitude.values, 0.0)
    values = _monthly(places, times, mapped.pressure.values).transpose(3, 0, 2, 1)
    fields = {name: mapped[name].copy(data=field.reshape(mapped[name].shape)) for name, field in zip(VARIABLES, values)}
    return mapped[[]].assign(fields).where(mapped.temperature.notnull())


def _true_heat(run: StoredRun, job: Job, times: Times) -> np.ndarray:
    """In ZJ, of the series' own cells."""
    assert job.series is not None
    grid = series.plan_series(run, job.series).cells.grid
    assert grid.area_km2 is not None
    pressures, widths = layers.quadrature(job.series.layers[0])
    nodes = layers.columns(grid.places, pressures)
    area = grid.area_km2[:, 0] * series.ZJ_PER_GJ_M2_KM2
    heat = [layers.heat_per_dbar(nodes, month.reshape(-1, 2)) for month in _monthly(grid.places, times, pressures)]
    return np.reshape(heat, (len(times), len(area), -1)) @ widths @ area


def _estimates(run: StoredRun) -> str:
    fits = [fit for index in range(len(run.keys)) if (fit := run.fits(index).get("m3"))]
    rows = []
    for p in CovarianceModel.of(fits[0]["model"]).free:
        if not isinstance(p.path[-1], int):
            pairs = [(get(fit["model"], p.path), get(fit["standard_errors"], p.path) or np.nan) for fit in fits]
            rows.append([p.name, *(f"{value:.3g} ± {error:.2g}" for value, error in pairs)])
    return text_table(["m3", *(f"region {k}" for k in range(len(fits)))], rows)


def beside_truth(run: StoredRun) -> str:
    """Keeps the truth in the run, where the report finds it, and returns tables that compare."""
    job = Job.model_validate(run.manifest["job"])
    assert job.map is not None and job.map.months is not None
    times = Times.of_months(job.map.months)
    stored = stored_map(run)
    assert stored is not None
    with stored:
        mapped = cf.loaded(stored)
    truth = _true_map(mapped, times)
    cf.write(truth, run.folder.path(TRUE_MAP))
    rows = []
    for name in VARIABLES:
        errors = (mapped[name] - truth[name]).values.ravel()
        _, rmse, _, covered = scores.score(errors, mapped[f"{name}_sd"].values.ravel())[:, 0]
        rows.append([name, f"{rmse:.3f}", f"{covered:.0%}"])
    tables = [_estimates(run), text_table(["m5's monthly maps", "RMS error", "truth in the 90% interval"], rows)]

    estimated = pd.read_csv(io.BytesIO(run.folder.read("series.csv") or b""))
    heat = _true_heat(run, job, times)
    run.folder.write(TRUE_SERIES, csv_text(estimated[["time", "top", "bottom"]].assign(heat_content=heat)).encode())
    rows = [
        [month.time[:7], f"{month.heat_content:.2f} ± {month.heat_content_sd:.2f}", f"{true:.2f}"]
        for month, true in zip(estimated.itertuples(), heat)
    ]
    return "\n\n".join([*tables, text_table(["month", "m5's heat content (ZJ)", "truth"], rows)])
