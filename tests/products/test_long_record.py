"""One run of four years across a sharp front: its climatology, its files, its one pass and its report."""

import re
import shutil
import subprocess
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ocean
from support.warm import cli

import gpuargo
from gpuargo.api.dry_run import dry_run
from gpuargo.api.run_object import Run
from gpuargo.errors import InputError
from gpuargo.points import Points
from gpuargo.products import at_targets
from gpuargo.products.chunks import kriging
from gpuargo.products.export import to_dataset
from gpuargo.products.maps import files
from gpuargo.report import change, ocean_views
from gpuargo.simulated import basin
from gpuargo.store.reading import Store
from gpuargo.sweep.job import Job
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

pytestmark = pytest.mark.slow

BASIN = basin.Basin((-35, -27, -27, -17), front_km=60)
LEVELS = np.array([5.0, 100, 300, 700])
MAP = {"months": "all", "pressures": [5, 100, 700], "layers": [[0, 700]]}
SERIES = {"pressures": [300], "layers": [[0, 700]], "bounds": [-33.7, -28, -25, -19.2]}


def job_of(folder, **tables):
    regions = {"centres": [[-31, -23], [-31, -21]], "radius_km": 520}
    return {"data": {"input": folder / "data.parquet"}, "regions": regions, "fit": {"models": ["m5"]}} | tables


@pytest.fixture(scope="module")
def run(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("long")
    to_dataset(BASIN.profiles(14, 1460, LEVELS)).to_dataframe().to_parquet(folder / "data.parquet")
    gpuargo.run(job_of(folder, map=MAP | {"file": "map-{year}.nc"}, series=SERIES, report={}), folder / "run", client)
    return folder / "run"


@pytest.fixture(scope="module")
def mapped(run):
    years = [xr.load_dataset(path, drop_variables="crs") for path in sorted(run.glob("map-*.nc"))]
    assert [year.attrs["time_coverage_start"][:7] for year in years] == [f"{year}-01" for year in range(2022, 2026)]
    return xr.concat(years, "time")


def bare_copy(run, folder):
    return shutil.copytree(run, folder / "run", ignore=shutil.ignore_patterns("map-*", "sums", "series.csv"))


def test_one_pass_gives_what_two_would_and_never_reads_the_measurements(run, mapped, tmp_path, client, monkeypatch):
    copy = bare_copy(run, tmp_path)
    monkeypatch.setattr(Store, "near", None)
    kriged = ocean.kriged_months(monkeypatch)
    months = {"months": "2023-04:2023-09"}
    alone = Run(copy, client)
    expected = alone.map(**months, members=3), alone.series(**months)
    assert set(Counter(kriged).values()) == {4}
    kriged.clear()
    gpuargo.run(job_of(run.parent, map=MAP | months | {"members": 3}, series=SERIES | months), copy, client)
    assert set(Counter(kriged).values()) == {2}
    xr.testing.assert_allclose(xr.load_dataset(copy / "map.nc", drop_variables="crs"), expected[0], atol=1e-4)
    xr.testing.assert_allclose(expected[0][list(mapped)], mapped.sel(time=slice("2023-04", "2023-09")), atol=1e-5)
    series = pd.read_csv(copy / "series.csv")
    for name in ("temperature", "temperature_sd", "salinity_sd", "temperature_trend_sd"):
        np.testing.assert_allclose(series[name], expected[1][name].values.ravel(), rtol=1e-4)
    assert not (copy / "maps").exists()


def test_the_front_is_in_the_climatology_whose_errors_hold(run, mapped, tmp_path, monkeypatch):
    near_data = {"latitude": slice(-34, -28), "longitude": slice(-25, -19)}
    assert np.sqrt((mapped.temperature_anomaly.sel(near_data).mean("time") ** 2).mean()) < 0.06
    cli("map", run, "--climatology", "--out", tmp_path / "climatology.nc", "--pressure-name", "pres")
    found = xr.load_dataset(tmp_path / "climatology.nc").rename(pres="pressure")
    assert "temperature_anomaly" not in found and found.time.dt.month.values.tolist() == [*range(1, 13)]
    assert found.time.attrs["climatology"] == "climatology_bounds"
    assert found.climatology_bounds[1].values.astype("M8[D]").astype(str).tolist() == ["2022-02-01", "2025-03-01"]
    np.testing.assert_allclose(found.temperature, (mapped.temperature - mapped.temperature_anomaly)[:12], atol=1e-5)
    found = found.sel(near_data)
    monkeypatch.setattr(basin, "ANOMALIES", (basin._Anomaly(1, 1, 0, 0, 0, 1),))
    calm = basin.Basin(BASIN.box, front_km=60)
    z = []
    for time in found.time.values:
        years = [
            Points.at(found.latitude.values[:, None], found.longitude.values, 0, when)
            for when in time + np.arange(4) * np.timedelta64(8766, "h")
        ]
        truth = np.mean([calm.truth(places, found.pressure.values, 30)[..., 0].T for places in years], 0)
        month = found.sel(time=time)
        z.append(((month.temperature - truth.reshape(month.temperature.shape)) / month.temperature_sd).values)
    assert 0.7 < np.sqrt(np.nanmean(np.square(z))) < 1.3


@pytest.mark.parametrize("name", ["m.zarr", "m.nc", "m{year}.zarr"])
def test_workers_write_every_kind_of_file_from_the_finished_map(run, mapped, tmp_path, client, monkeypatch, name):
    monkeypatch.setattr(files, "DRIVER_BYTES", 0)
    monkeypatch.setattr(kriging, "make_parts", None)
    tasks = len(client.cluster.scheduler.transition_log)
    returned = Run(run, client).map(tmp_path / name)
    assert len(client.cluster.scheduler.transition_log) > tasks
    paths = sorted(tmp_path.iterdir())
    assert len(paths) == (4 if "year" in name else 1)
    engine = "zarr" if name.endswith("zarr") else None
    xr.testing.assert_equal(
        xr.concat([xr.load_dataset(path, engine=engine, drop_variables="crs") for path in paths], "time"), mapped
    )
    xr.testing.assert_equal(returned, mapped)


def test_a_trend_and_a_baseline_go_through_a_zarr_store_in_parts(run, mapped, tmp_path, client):
    opened = Run(run, client)
    options = {"trend": True, "baseline": "2022:2023", "months": "2023-01:2024-12", "pressures": [100], "layers": []}
    found = opened.map(tmp_path / "m.zarr", **options)
    anomaly = mapped.temperature_anomaly.sel(pressure=[100]).values
    np.testing.assert_allclose(found.temperature_anomaly[:12], (anomaly[12:24] - anomaly[:12]) / 2, atol=1e-5)
    np.testing.assert_allclose(found.temperature_trend, (anomaly[24:36] - anomaly[12:24]).mean(0), atol=5e-3)
    assert found.temperature_trend_sd.notnull().equals(found.temperature_trend.notnull())
    with pytest.raises(InputError, match="leave {year} out"):
        opened.map(tmp_path / "m{year}.nc", **options)


def test_a_file_that_was_cut_or_damaged_is_made_again(run, mapped, tmp_path, client, monkeypatch):
    copy = shutil.copytree(run, tmp_path / "run")
    (copy / "map-2022.nc").write_bytes(b"CDF")
    xr.load_dataset(run / "map-2023.nc").isel(latitude=slice(3)).to_netcdf(copy / "map-2023.nc")
    kriged = ocean.kriged_months(monkeypatch)
    gpuargo.run(job_of(run.parent, map=MAP | {"file": "map-{year}.nc"}), copy, client)
    assert {month[:4] for month in kriged} == {"2022", "2023"}
    xr.testing.assert_allclose(ocean_views.stored_map(StoredRun(str(copy))).load(), mapped, atol=1e-5)


def test_predictions_are_the_same_on_workers(run, client, monkeypatch):
    targets = ocean.columns([-31.0, -30.0], -22.0, [100, 200], "2024-03-03")
    here = gpuargo.open_run(run).predict(targets)
    tasks = len(client.cluster.scheduler.transition_log)
    xr.testing.assert_allclose(Run(run, client).predict(targets), here, atol=1e-12)
    assert len(client.cluster.scheduler.transition_log) > tasks
    monkeypatch.setattr(at_targets, "DRIVER_WORK", 0)
    monkeypatch.setattr(at_targets, "load", None)  # in this process
    xr.testing.assert_allclose(gpuargo.open_run(run).predict(targets), here, atol=1e-12)


def test_the_report_shows_the_change_that_the_map_holds(run, mapped):
    page = (run / "report.html").read_text()
    assert "<h2>Change</h2>" in page and "by depth and time" in page and "The trend of" not in page
    assert "<option>2022-01</option>" in page and "<option selected>2025-12</option>" in page
    trend, means = change._summaries(mapped, "temperature", "temperature_anomaly")
    by_year = mapped.temperature_anomaly.values.reshape(4, 12, -1).mean(1)
    slopes = (3 * (by_year[3] - by_year[0]) + by_year[2] - by_year[1]) / 10  # of least squares, through four points
    np.testing.assert_allclose(trend.values.ravel(), slopes, atol=2e-3)
    np.testing.assert_allclose(means, mapped.temperature_anomaly.mean(("latitude", "longitude")), atol=0.02)


def test_a_dry_run_states_the_disk_and_memory(run, tmp_path):
    printed = dry_run(Job.model_validate(job_of(run.parent, map=MAP | {"members": 30})), str(tmp_path / "run"), 1)
    cells = int(xr.load_dataset(run / "map-2022.nc").temperature[0, 0].notnull().sum())
    megabytes = cells * 48 * (2 * 3 + 3) * 33 * 4 / 1e6
    assert f"the map takes up to {megabytes:.0f} MB" in printed and "climatologies" in printed, printed
    assert re.search(r"Memory: about [\d.,]+ [MG]B for each worker", printed) and not (tmp_path / "run").exists()


def test_cdo_joins_the_years(run, mapped, tmp_path):
    if not shutil.which("cdo"):
        pytest.skip("needs CDO")
    subprocess.run(["cdo", "-s", "mergetime", *sorted(run.glob("map-*.nc")), tmp_path / "all.nc"], check=True)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "all.nc").temperature, mapped.temperature)


@pytest.mark.parametrize(("months", "is_shown"), [(59, False), (60, True)])
def test_a_trend_is_shown_from_five_years_on_and_says_what_its_error_is(mapped, months, is_shown):
    times = Times.monthly(np.datetime64("2022-01") + np.arange(months)).middles.astype("M8[ns]")
    longer = mapped.isel(time=np.arange(months) % 48).assign_coords(time=times)
    assert ("trend" in [name for name, *_ in change.map_figures(longer, ("temperature",))]) == is_shown
    columns = {f"temperature{end}": 1.0 for end in ("", "_sd", "_anomaly", "_trend", "_trend_sd")}
    title = change.anomaly_figure(pd.DataFrame({"time": times, "top": 10, "bottom": 10} | columns)).axes[0].get_title()
    assert ("± one standard error" in title) == is_shown
