"""Taking new and revised profiles into a finished run."""

import json
import shutil
import time
from collections import Counter

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from support import ocean
from support.runs import alive, records, scattered, wait_for, write_job
from support.warm import cli, forked

import gpuargo
from gpuargo.errors import InputError
from gpuargo.folder import Folder
from gpuargo.products.maps.files import Staging
from gpuargo.sweep import update

JOB = """
[data]
input = ["in"]
[regions]
centres = [[-31, -23], [-31, -21]]
[fit]
models = ["m5"]
backend = "cpu"
[cluster]
workers = 1
[map]
months = "all"
pressures = [100, 700]
grid_degrees = 2
[series]
pressures = [100]
grid_degrees = 2
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    """Thirty months are in the run, and the next is in `later`."""
    folder = tmp_path_factory.mktemp("update")
    table = ocean.floats(10, 950, [100, 300, 700]).query("time < '2024-08'")
    *_, last = ocean.by_month(table, folder / "in")
    (folder / "later").mkdir()
    shutil.move(last, folder / "later")
    (folder / "job.toml").write_text(JOB)
    gpuargo.run(folder / "job.toml", folder / "run", client)
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def add_the_month(folder):
    shutil.copytree(folder / "later", folder / "in", dirs_exist_ok=True)


def updated(folder, client):
    return gpuargo.run(folder / "job.toml", folder / "run", client, update=True)


def products(folder):
    return xr.load_dataset(folder / "run/map.nc", drop_variables="crs"), pd.read_csv(folder / "run/series.csv")


def assert_same_products(folder, other):
    (mapped, series), (other_map, other_series) = products(folder), products(other)
    xr.testing.assert_allclose(mapped, other_map, atol=1e-6)
    pd.testing.assert_frame_equal(series, other_series, rtol=1e-5)


@pytest.fixture(scope="module")
def extended(finished, tmp_path_factory, client):
    folder = shutil.copytree(finished, tmp_path_factory.mktemp("extended") / "copy")
    add_the_month(folder)
    updated(folder, client)
    return folder


def test_a_new_month_remakes_its_neighbours_alone_and_keeps_the_rest(copy, client, monkeypatch):
    before, fits = products(copy), records(copy / "run")
    add_the_month(copy)
    with pytest.raises(InputError, match=r"2024-07.parquet is new.*--update"):
        gpuargo.run(copy / "job.toml", copy / "run", client)
    kriged = ocean.kriged_months(monkeypatch)
    updated(copy, client)
    assert Counter(kriged) == {f"2024-0{month}": 2 for month in range(2, 8)}  # once in each region
    mapped, series = products(copy)
    assert records(copy / "run") == fits and mapped.sizes["time"] == len(series) == 31
    xr.testing.assert_equal(mapped.isel(time=slice(25)), before[0].isel(time=slice(25)))
    pd.testing.assert_series_equal(series.temperature_anomaly[:25], before[1].temperature_anomaly[:25])
    climatology = [(of.temperature - of.temperature_anomaly).isel(time=slice(30)) for of in (mapped, before[0])]
    np.testing.assert_allclose(*climatology, atol=1e-5)
    assert not mapped.temperature_sd[29].equals(before[0].temperature_sd[29])
    assert not [*copy.glob("run/maps"), *copy.glob("run/.map*"), *copy.glob("run/update.json")]
    assert len([*copy.glob("run/sums/*")]) == 31

    kriged.clear()
    stamp = (copy / "run/map.nc").stat().st_mtime_ns
    updated(copy, client)
    gpuargo.run(copy / "job.toml", copy / "run", client)
    assert not kriged and (copy / "run/map.nc").stat().st_mtime_ns == stamp


@pytest.mark.slow
def test_every_month_is_near_a_fresh_runs(extended, client, tmp_path):
    gpuargo.run(extended / "job.toml", tmp_path / "run", client)
    fresh, mapped = products(tmp_path)[0], products(extended)[0]
    for name in ("temperature", "salinity"):
        squares = ((mapped[name] - fresh[name]) / fresh[f"{name}_sd"]) ** 2
        assert squares.mean(("pressure", "latitude", "longitude")).max() < 0.25**2


@pytest.mark.parametrize("change", ["warmed", "moved", "withdrawn"])
@pytest.mark.slow
def test_a_revision_is_in_the_run_as_if_all_had_been_read_again(copy, client, monkeypatch, change):
    path = copy / "in/2022-03.parquet"
    table = pd.read_parquet(path)
    revised = table.profile == table.profile.iloc[0]
    place = table[revised].iloc[:1][["latitude", "longitude", "pressure", "time"]]
    run = gpuargo.open_run(copy / "run")
    before = run.predict(place), products(copy)[0]
    if change == "warmed":
        table.loc[revised, "temperature"] += 0.5
    elif change == "moved":
        table.loc[revised, "time"] += pd.Timedelta(days=40)
    table[~revised | (change != "withdrawn")].to_parquet(path)
    whole = shutil.copytree(copy, copy.parent / "whole")
    updated(copy, client)
    assert json.loads((copy / "run/run.json").read_text())["recent"]
    after = run.predict(place), products(copy)[0]
    if change == "warmed":
        assert 0.1 < after[0].temperature_full - before[0].temperature_full < 0.5
    else:
        assert after[0].temperature_sd > 1.1 * before[0].temperature_sd
    xr.testing.assert_equal(after[1].isel(time=slice(10, None)), before[1].isel(time=slice(10, None)))
    monkeypatch.setattr(update, "MOST_RECENT", 0)
    updated(whole, client)
    assert not json.loads((whole / "run/run.json").read_text())["recent"] and len([*whole.glob("run/store*")]) == 1
    assert_same_products(copy, whole)


def test_a_sensor_that_fails_in_the_new_month_is_found(copy, client):
    path = copy / "later/2024-07.parquet"
    table = pd.read_parquet(path)
    table.assign(salinity=table.salinity + 0.4 * (table.float_id == 1003)).to_parquet(path)
    add_the_month(copy)
    updated(copy, client).report(regions=[])
    assert "1003,salinity" in (copy / "run/tables/suspect_floats.csv").read_text()


@pytest.mark.parametrize("step", [(update, "_reviews"), (Staging, "write"), (update, "commit"), (Folder, "move")])
def test_an_update_that_stops_leaves_a_run_that_works_and_goes_on(finished, extended, copy, client, monkeypatch, step):
    def stop(*_):
        raise KeyboardInterrupt

    add_the_month(copy)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(*step, stop)
        updated(copy, client)
    assert_same_products(copy, finished)
    state = extended if step[1] == "move" else finished
    xr.testing.assert_allclose(gpuargo.open_run(copy / "run").map(), products(state)[0], atol=1e-6)
    kriged = ocean.kriged_months(monkeypatch)
    updated(copy, client)
    assert_same_products(copy, extended)
    assert bool(kriged) == (step[1] == "_reviews")


def test_a_short_record_keeps_its_climatology_too_and_its_input_may_be_a_store(tmp_path, client):
    paths = ocean.by_month(ocean.floats(10, 120, [100, 300, 700]), tmp_path / "months")
    cli("ingest", *paths[:3], "--out", tmp_path / "in.zarr")
    (tmp_path / "job.toml").write_text(JOB.replace('"in"', '"in.zarr"'))
    before = gpuargo.run(tmp_path / "job.toml", tmp_path / "run", client).map(months="2022-01:2022-04")
    cli("ingest", *paths, "--out", tmp_path / "in.zarr", "--overwrite")
    updated(tmp_path, client)
    after = products(tmp_path)[0]
    np.testing.assert_allclose(*(of.temperature - of.temperature_anomaly for of in (before, after)), atol=1e-5)
    assert (after.temperature_sd / before.temperature_sd)[3].min() < 0.7


def test_the_papers_models_take_new_profiles_with_their_parameters(tmp_path, client):
    table = scattered(200, 10)  # One profile is then too small a share of any region for a new fit.
    first = table.profile == table.profile.iloc[0]
    job = write_job(tmp_path, table=table[~first])
    before = gpuargo.run(job, tmp_path / "run", client)
    place, fits = table[first], records(tmp_path / "run")
    unknown = before.predict(place)
    write_job(tmp_path, table=table)
    known = gpuargo.run(job, tmp_path / "run", client, update=True).predict(place)
    assert records(tmp_path / "run") == fits and (known.temperature_sd / unknown.temperature_sd).median() < 0.7
    write_job(tmp_path, radius=200)
    with pytest.raises(InputError, match="radius_km was 150"):
        gpuargo.run(job, tmp_path / "run", client, update=True)


@pytest.mark.slow
def test_kills_in_the_fit_the_map_the_series_and_the_update_lose_nothing(finished, extended, copy):
    shutil.rmtree(run := copy / "run")

    def killed_at(pattern, *flags):
        with forked("sweep", copy / "job.toml", "--out", run, *flags) as (driver, _):
            wait_for(lambda: next(run.glob(pattern), None))
            children = psutil.Process(driver.pid).children(recursive=True)
            driver.kill()
            wait_for(lambda: not alive(children))
            time.sleep(0.1)
        return {
            path: path.stat().st_mtime_ns for part in ("regions", "maps") for path in run.glob(f"{part}/**/[!.]*.*")
        }

    kept = {}
    for pattern in ("regions/*.json", "maps/*/[0-9a-f]*.npz", "sums/*.npz"):
        now = killed_at(pattern)
        assert kept.items() <= now.items()
        kept = now
    cli("sweep", copy / "job.toml", "--out", run)
    assert_same_products(copy, finished)
    add_the_month(copy)
    for pattern in ("store-*.zarr", "maps/*/[0-9a-f]*.npz"):
        killed_at(pattern, "--update")
        assert_same_products(copy, finished)
    assert "Map:" in cli("sweep", copy / "job.toml", "--out", run, "--update").stdout
    assert_same_products(copy, extended)
    assert not [*run.glob("maps"), *run.glob(".map*"), *run.glob(".store*")]
