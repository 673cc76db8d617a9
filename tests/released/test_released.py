"""What earlier releases stored still opens, and gives the same answers.

formats-1.tar.xz was written by gpuargo 0.1.0 from simulated data: a job, its run, and `gpuargo predict` from that run.
release-0.2.0.tar.xz has the same from 0.2.0, and a map, a store of Argo profiles, model files, a mean field, and a
script with what it printed. release-0.4.0.tar.xz has a run of m5 with its map and series, and a model file.
release-0.5.0.tar.xz has a run of m5 that was then updated, with a sparse region, a bad float, its map and its series.
release-0.6.0.tar.xz has a run of m5 with a covariate and an excluded float, its audit and a prediction.
"""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.runs import records, results
from support.warm import cli

import gpuargo
from gpuargo.analysis.kriging import on_levels
from gpuargo.api.run_object import Run
from gpuargo.models.parameters import leaves
from gpuargo.seawater.stability import Stabiliser
from gpuargo.sweep.run import StoredRun


def unpacked(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=["formats-1", "release-0.2.0", "release-0.4.0", "release-0.5.0"])
def old(request, tmp_path):
    return unpacked(request.param, tmp_path)


@pytest.fixture
def second(tmp_path):
    return unpacked("release-0.2.0", tmp_path)


@pytest.fixture
def fourth(tmp_path):
    return unpacked("release-0.4.0", tmp_path)


@pytest.fixture
def fifth(tmp_path):
    return unpacked("release-0.5.0", tmp_path)


def assert_same_columns(now, then):
    """Any new ones come after them."""
    before = pd.read_csv(then)
    pd.testing.assert_frame_equal(pd.read_csv(now).iloc[:, : before.shape[1]], before, rtol=1e-7)


def test_a_script_prints_what_it_did(second):
    printed = subprocess.run([sys.executable, "script.py"], cwd=second, capture_output=True, check=True).stdout
    found, expected = (dict(leaves(json.loads(text))) for text in (printed, (second / "script.json").read_text()))
    assert found == {
        path: value if isinstance(value, str) else pytest.approx(value, rel=1e-7) for path, value in expected.items()
    }


def test_a_model_file_and_its_mean_predict_as_they_did(second):
    flags = "--data", "left.parquet", "--mean", "left.mean.npz", "--out", "now.csv"
    cli("predict", "m4.json", "targets.csv", *flags, cwd=second)
    assert_same_columns(second / "now.csv", second / "file.csv")


def under_old_names(product):
    """Each value has gained a second name."""
    names = list(product)
    assert all(product[name].equals(product[name.removesuffix("_full")]) for name in names)
    return product[[name for name in names if not name.endswith("_full")]]


def test_a_run_maps_as_it_did(second):
    cli("map", "run", "--out", "now.nc", "--pressures", "10,500", "--layer", "0:700", "--workers", 1, cwd=second)
    xr.testing.assert_allclose(
        under_old_names(xr.open_dataset(second / "now.nc", drop_variables="crs")), xr.open_dataset(second / "map.nc")
    )


def test_a_store_of_argo_profiles_holds_them(second):
    xr.testing.assert_equal(gpuargo.read(second / "argo.zarr"), gpuargo.read(second / "argo.nc"))


def test_a_run_resumes_and_its_results_are_rebuilt_from_its_records(old):
    stored, before = results(old / "run"), records(old / "run")
    shutil.rmtree(old / "run/results.zarr")
    gpuargo.run(old / "job.toml", old / "run")
    assert records(old / "run") == before
    xr.testing.assert_equal(results(old / "run")[list(stored)], stored)


@pytest.mark.parametrize("release", ["formats-1", "release-0.2.0", "release-0.4.0"])
def test_a_store_holds_its_table(tmp_path, release):
    old = unpacked(release, tmp_path)
    stored, table = (gpuargo.read(old / name).to_dataframe() for name in ("run/store.zarr", "data.parquet"))
    pd.testing.assert_frame_equal(*(t.sort_values("temperature", ignore_index=True) for t in (stored, table)))


@pytest.mark.parametrize("release", ["formats-1", "release-0.2.0"])
@pytest.mark.parametrize("name", ["m3", "m4"])
def test_models_and_means_predict_as_they_did(tmp_path, release, name):
    old = unpacked(release, tmp_path)
    entry = StoredRun(str(old / "run")).fits(0)[name]
    assert gpuargo.Model.from_dict(entry["model"]).to_dict() == entry["model"]
    cli("predict", old / "run", old / "targets.csv", "--model", name, "--out", old / "now.csv")
    assert_same_columns(old / "now.csv", old / f"{name}.csv")


def assert_corrected(now, then, names):
    """0.4.0 had no wide priors, whose correction is a fraction of the error where there are data."""
    assert set(then) <= set(now)
    for name in names:
        sd = then[f"{name.removesuffix('_full')}_sd"]
        assert np.nanmax(abs(now[name] - then[name]) / sd) < 0.6 and now[name].notnull().sum() >= sd.notnull().sum()


def test_a_file_of_m5_predicts_as_it_did_but_for_its_wide_priors(fourth):
    cli("predict", "m5.json", "targets.csv", "--data", "data.parquet", "--out", "now.csv", cwd=fourth)
    now, then = pd.read_csv(fourth / "now.csv"), pd.read_csv(fourth / "file.csv")
    assert_corrected(now, then, ["temperature_full", "salinity_full"])


def test_a_run_of_m5_gets_corrected_maps_and_series_though_it_holds_the_old_chunks(fourth, client):
    run = Run(fourth / "run", client)
    then = xr.open_dataset(fourth / "run/map.nc")
    now = run.map()
    assert_corrected(now, then, ["temperature", "salinity", "heat_content_0_700"])
    assert not now.temperature_sd.equals(then.temperature_sd) and now.sizes == then.sizes
    run.series(fourth / "now.csv")
    now, then = pd.read_csv(fourth / "now.csv"), pd.read_csv(fourth / "run/series.csv")
    assert_corrected(now, then, ["temperature", "salinity", "heat_content"])


def uncorrected(monkeypatch):
    """Earlier releases let a suspect float into a region's mean, and left columns unstable."""
    monkeypatch.setattr(on_levels, "without_suspects", lambda values, *_: values)
    monkeypatch.setattr(Stabiliser, "stabilise", lambda *_: None)


def test_without_its_wide_priors_a_run_of_m5_gives_what_it_did(fourth, monkeypatch, client):
    spec = StoredRun(str(fourth / "run")).fits(0)["m5"]["model"]
    assert gpuargo.Model.from_dict(spec).to_dict() == spec
    monkeypatch.setattr(on_levels, "wide_fields", lambda *_: [])
    uncorrected(monkeypatch)
    run = Run(fourth / "run", client)
    numbers = pd.read_csv(fourth / "m5.csv").select_dtypes(float)
    np.testing.assert_allclose(run.predict(fourth / "targets.csv").to_dataframe()[numbers.columns], numbers, rtol=1e-6)
    now = under_old_names(run.map(max_distance_km=300, members=0))
    xr.testing.assert_allclose(now, xr.open_dataset(fourth / "run/map.nc")[list(now)], atol=1e-6)


def test_a_run_of_m5_takes_an_update(fourth, client):
    table = pd.read_parquet(fourth / "data.parquet")
    place = (
        table.iloc[[len(table) // 2]].drop(columns=["profile", "float_id"]).assign(latitude=lambda t: t.latitude + 1)
    )
    before = Run(fourth / "run", client).predict(place)
    warm = place.assign(
        temperature=before.temperature_full.item() + before.temperature_sd.item(), profile=10**6, float_id=9
    )
    pd.concat([table, warm]).to_parquet(fourth / "data.parquet")
    after = gpuargo.run(fourth / "job.toml", fourth / "run", client, update=True).predict(place)
    assert 0.3 < (after.temperature_full - before.temperature_full) / before.temperature_sd < 1
    assert (after.temperature_full - after.temperature).item() == pytest.approx(
        (before.temperature_full - before.temperature).item(), abs=1e-6
    )


def climatologies(folder):
    return {path.name: path.read_bytes() for path in folder.glob("run/climatology/*")}


def test_an_updated_run_predicts_maps_and_sums_as_it_did(fifth, monkeypatch, client):
    uncorrected(monkeypatch)
    before = climatologies(fifth)
    then = xr.load_dataset(fifth / "run/map.nc")
    (fifth / "run/map.nc").unlink()
    shutil.rmtree(fifth / "run/sums")
    run = Run(fifth / "run", client)
    assert run.status()["skipped"] == 1 and run.results.suspect_floats.values[0, 0] == "1003"
    numbers = pd.read_csv(fifth / "m5.csv").select_dtypes(float)
    np.testing.assert_allclose(run.predict(fifth / "targets.csv").to_dataframe()[numbers.columns], numbers, rtol=1e-6)
    reached = {"time": slice("2022-07", None)}  # Its earlier months were mapped before the bad float was found.
    kept = [name for name in then if not name.startswith("mixed_layer")]  # That was of the mean profile.
    xr.testing.assert_allclose(run.map()[kept].sel(reached), then[kept].sel(reached), atol=1e-4)
    run.series(fifth / "now.csv")
    pd.testing.assert_frame_equal(
        under_old_names(pd.read_csv(fifth / "now.csv")), pd.read_csv(fifth / "run/series.csv"), rtol=1e-4
    )
    assert len(before) == 2 and climatologies(fifth) == before


def test_an_updated_run_takes_a_further_update(fifth, client):
    before = climatologies(fifth)
    last = pd.read_parquet(fifth / "data/2023-02.parquet")
    last.assign(temperature=last.temperature + 1).to_parquet(fifth / "data/2023-02.parquet")
    then = xr.load_dataset(fifth / "run/map.nc").temperature
    gpuargo.run(fifth / "job.toml", fifth / "run", client, update=True)
    warming = (
        (xr.load_dataset(fifth / "run/map.nc").temperature - then).sel(latitude=-30, longitude=-24).mean("pressure")
    )
    assert 0.3 < warming.sel(time="2023-02") < 1 and abs(warming.sel(time="2022-02")) < 0.1
    assert climatologies(fifth) == before


def test_a_run_with_a_covariate_predicts_and_audits_as_it_did(tmp_path):
    folder = unpacked("release-0.6.0", tmp_path)
    cli("predict", "run", "targets.csv", "--out", "now.csv", cwd=folder)
    assert_same_columns(folder / "now.csv", folder / "m5.csv")
    now = Run(folder / "run").audit().to_dataframe()
    then = pd.read_csv(folder / "audit.csv")
    assert now.status.tolist() == then.status.tolist() and set(then.status) == {"used", "excluded"}
