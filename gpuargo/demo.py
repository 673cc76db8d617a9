"""The demo: each of the two jobs on simulated data, and its results beside the truth."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuargo.display import text_table
from gpuargo.folder import Folder
from gpuargo.points import Points
from gpuargo.products import writing
from gpuargo.products.export import csv_text, write_points
from gpuargo.products.layout import time_weights
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series import summing
from gpuargo.report.ocean_views import COMPARISON, TRUE_MAP, TRUE_SERIES, stored_map
from gpuargo.report.true_model import TRUE_MODEL, beside_true_model
from gpuargo.scoring import scores
from gpuargo.seawater import layers
from gpuargo.simulated.basin import Basin
from gpuargo.simulated.profiles import simulated_profiles
from gpuargo.sweep.job import Job
from gpuargo.sweep.product_tables import Map
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times
from gpuargo.variables import VARIABLES

BASIN = Basin(warming=0.4)
FLOATS = 24
DAYS = 740
PRESSURES = np.array([5, 10, 50, 100, 200, 300, 400, 500, 700, 1000, 1500, 2000.0])
EDDIES = {"months": "2023-06", "pressures": [300], "grid_degrees": 0.5}  # the map that shows what sea level adds
JOB = """\
[data]
input = ["basin.parquet"]

[covariates]
sea_level = "sea_level.nc"

[regions]
centres = [[-33.5, -26], [-33.5, -18]]
radius_km = 750

[fit]
models = ["m5"]

[map]
grid_degrees = 0.5
pressures = [10, 100, 300, 500, 1000, 1500]
months = "2022-01:2023-12"

[series]
grid_degrees = 0.5
layers = [[0, 700]]
months = "2022-01:2023-12"
bounds = [-37, -30, -29, -15]

[report]
regions = []
"""
# Warm water is salty in the thermocline, and fresh below it.
PAPER_TRUTH = {
    "family": "m3",
    "range_km": 8.0,
    "range_dbar": 220.0,
    "nugget": 0.01,
    "rho": 0.9,
    "temperature": {"north": 0.05, "east": -0.03, "vertical": [0.4, -0.4, 0.2, -0.05, 0, 0]},
    "salinity": {"north": 0.006, "east": 0.004, "vertical": [0.015, -0.065, 0.03, 0, 0, 0]},
}
PAPER_JOB = """\
[data]
input = ["residuals.parquet"]

[regions]
centres = [[-33, -22]]
radius_km = 1200

[fit]
models = ["m1", "m2", "m3", "m6"]
"""
PAPER_DBAR = np.array([50, 300, 600, 1000, 1400, 1800.0])


def write_jobs(folder: Path) -> tuple[Path, Path]:
    """That of m5, and that of the paper's models."""
    write_points(BASIN.profiles(FLOATS, DAYS, PRESSURES), folder / "basin.parquet")
    write_points(simulated_profiles(120, 30, truth=PAPER_TRUTH), folder / "residuals.parquet")
    BASIN.sea_level(DAYS).to_netcdf(folder / "sea_level.nc")
    Folder(folder).write("job.toml", JOB.encode())
    Folder(folder).write("paper.toml", PAPER_JOB.encode())
    return folder / "job.toml", folder / "paper.toml"


def _monthly(places: Points, times: Times, pressures: np.ndarray) -> np.ndarray:
    """(months, places, pressures, 2)."""
    assert times.days is not None
    return np.array([BASIN.truth(times[k : k + 1].of(places), pressures, days) for k, days in enumerate(times.days)])


def _true_map(mapped: xr.Dataset, times: Times) -> xr.Dataset:
    places = Points.at(mapped.latitude.values[:, None], mapped.longitude.values, 0.0)
    values = _monthly(places, times, mapped.pressure.values).transpose(3, 0, 2, 1)
    fields = {name: mapped[name].copy(data=field.reshape(mapped[name].shape)) for name, field in zip(VARIABLES, values)}
    return mapped[[]].assign(fields).where(mapped.temperature.notnull())


def _true_heat(run: StoredRun, job: Job, times: Times) -> np.ndarray:
    """In ZJ, of the series' own cells."""
    assert job.series is not None
    grid = summing.plan_series(run, job.series).cells.grid
    assert grid.area_km2 is not None
    pressures, widths = layers.quadrature(layers.Layer(*job.series.layers[0]))
    nodes = layers.columns(grid.places, pressures)
    area = grid.area_km2[:, 0] * summing.ZJ_PER_GJ_M2_KM2
    heat = [layers.heat_per_dbar(nodes, month.reshape(-1, 2)) for month in _monthly(grid.places, times, pressures)]
    return np.reshape(heat, (len(times), len(area), -1)) @ widths @ area


def _added_by_sea_level(run: StoredRun, mapped: xr.Dataset, truth: xr.Dataset) -> str:
    """Keeps one month's anomaly, with and without it, where the report finds it. Returns a table of their errors."""
    floats_alone = StoredRun(str(run.folder), replace(run.manifest, gridded=None))
    without = make_map(floats_alone, Map.model_validate(EDDIES), None)
    climatology = without.temperature - without.temperature_anomaly
    versions = {"Truth": truth, "Floats alone": without, "With sea level": mapped}
    anomalies = [(each.temperature - climatology).squeeze(drop=True) for each in versions.values()]
    side_by_side = xr.concat(anomalies, pd.Index(list(versions), name="version", dtype=object))
    side_by_side = side_by_side.sel(latitude=slice(*BASIN.box[:2]), longitude=slice(*BASIN.box[2:]))
    side_by_side.attrs = {
        "long_name": "The eddies that sea level adds: temperature's anomaly at 300 dbar in June 2023."
    }
    writing.write(side_by_side.to_dataset(name="temperature_anomaly"), run.folder.path(COMPARISON))
    errors = ((side_by_side[1:] - side_by_side[0]) ** 2).mean(("latitude", "longitude")) ** 0.5
    rows = [[name.lower(), f"{error:.3f}"] for name, error in errors.to_series().items()]
    return text_table(["temperature at 300 dbar", "RMS error"], rows)


def paper_beside_truth(run: StoredRun) -> str:
    """Keeps the truth in the run, where the report finds it, and returns a table that compares."""
    run.folder.write_json(TRUE_MODEL, PAPER_TRUTH)
    columns, truth = beside_true_model(run, PAPER_DBAR)
    cells = {"temperature with salinity": [f"{pressure:g} dbar" for pressure in PAPER_DBAR]}
    cells["truth"] = [f"{true:.2f}" for true in truth[:, -1]]
    for column in columns:
        pairs = zip(column.correlation.values, column.correlation_se.values)
        cells[f"{column.attrs['model']}'s correlation"] = [f"{value:.2f} ± {error:.2f}" for value, error in pairs]
    return text_table(list(cells), [list(row) for row in zip(*cells.values())])


def beside_truth(run: StoredRun) -> str:
    """Keeps the truth in the run, where the report finds it, and returns tables that compare."""
    job = run.job
    assert job.map is not None and job.map.months is not None
    times = Times.of_months(job.map.months)
    stored = stored_map(run)
    assert stored is not None
    with stored:
        mapped = writing.loaded(stored)
    truth = _true_map(mapped, times)
    writing.write(truth, run.folder.path(TRUE_MAP))
    rows = []
    for name in VARIABLES:
        errors = (mapped[name] - truth[name]).values.ravel()
        _, rmse, _, covered = scores.score(errors, mapped[f"{name}_sd"].values.ravel())[:, 0]
        rows.append([name, f"{rmse:.3f}", f"{covered:.0%}"])
    errors_table = text_table(["m5's monthly maps", "RMS error", "truth in the 90% interval"], rows)

    estimated = pd.read_csv(io.BytesIO(run.folder.read("series.csv") or b""))
    heat = _true_heat(run, job, times)
    run.folder.write(TRUE_SERIES, csv_text(estimated[["time", "top", "bottom"]].assign(heat_content=heat)).encode())
    trend, trend_sd = estimated.heat_content_trend[0], estimated.heat_content_trend_sd[0]
    warming = ["0 to 700 dbar", f"{trend:.2f} ± {trend_sd:.2f}", f"{time_weights.trend(times) @ heat:.2f}"]
    warming_table = text_table(["warming", "ZJ a year, by m5", "truth"], [warming])
    return "\n\n".join([errors_table, _added_by_sea_level(run, mapped, truth), warming_table])
