"""What earlier releases stored still opens, and gives the same answers.

formats-1.tar.xz was written by gpuargo 0.1.0 from simulated data: a job, its run, and `gpuargo predict` from that run.
release-0.2.0.tar.xz has the same from 0.2.0, and a map, a store of Argo profiles, model files, a mean field, and a
script with what it printed. release-0.4.0.tar.xz has a run of m5 with its map and series, and a model file.
"""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from support.runs import records, results
from support.warm import cli

import gpuargo
from gpuargo.models.parameters import leaves
from gpuargo.sweep.run import StoredRun


def unpacked(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=["formats-1", "release-0.2.0", "release-0.4.0"])
def old(request, tmp_path):
    return unpacked(request.param, tmp_path)


@pytest.fixture
def second(tmp_path):
    return unpacked("release-0.2.0", tmp_path)


@pytest.fixture
def fourth(tmp_path):
    return unpacked("release-0.4.0", tmp_path)


def test_a_script_prints_what_it_did(second):
    printed = subprocess.run([sys.executable, "script.py"], cwd=second, capture_output=True, check=True).stdout
    found, expected = (dict(leaves(json.loads(text))) for text in (printed, (second / "script.json").read_text()))
    assert found == {
        path: value if isinstance(value, str) else pytest.approx(value, rel=1e-7) for path, value in expected.items()
    }


def test_a_model_file_and_its_mean_predict_as_they_did(second):
    flags = "--data", "left.parquet", "--mean", "left.mean.npz", "--out", "now.csv"
    cli("predict", "m4.json", "targets.csv", *flags, cwd=second)
    pd.testing.assert_frame_equal(pd.read_csv(second / "now.csv"), pd.read_csv(second / "file.csv"), rtol=1e-7)


def test_a_run_maps_as_it_did(second):
    cli("map", "run", "--out", "now.nc", "--pressures", "10,500", "--layer", "0:700", "--workers", 1, cwd=second)
    xr.testing.assert_allclose(xr.open_dataset(second / "now.nc"), xr.open_dataset(second / "map.nc"))


def test_a_store_of_argo_profiles_holds_them(second):
    xr.testing.assert_equal(gpuargo.read(second / "argo.zarr"), gpuargo.read(second / "argo.nc"))


def test_a_run_resumes_and_its_results_are_rebuilt_from_its_records(old):
    stored, before = results(old / "run"), records(old / "run")
    shutil.rmtree(old / "run/results.zarr")
    gpuargo.run(old / "job.toml", old / "run")
    assert records(old / "run") == before
    xr.testing.assert_equal(results(old / "run")[list(stored)], stored)


def test_a_store_holds_its_table(old):
    stored, table = (gpuargo.read(old / name).to_dataframe() for name in ("run/store.zarr", "data.parquet"))
    pd.testing.assert_frame_equal(*(t.sort_values("temperature", ignore_index=True) for t in (stored, table)))


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in ("formats-1", "release-0.2.0") for name in ("m3", "m4")]
    + [("release-0.4.0", "m5")],
)
def test_models_and_means_predict_as_they_did(tmp_path, release, name):
    old = unpacked(release, tmp_path)
    entry = StoredRun(str(old / "run")).fits(0)[name]
    assert gpuargo.Model.from_dict(entry["model"]).to_dict() == entry["model"]
    cli("predict", old / "run", old / "targets.csv", "--model", name, "--out", old / "now.csv")
    pd.testing.assert_frame_equal(pd.read_csv(old / "now.csv"), pd.read_csv(old / f"{name}.csv"), rtol=1e-7)


def test_a_file_of_m5_predicts_as_it_did(fourth):
    cli("predict", "m5.json", "targets.csv", "--data", "data.parquet", "--out", "now.csv", cwd=fourth)
    pd.testing.assert_frame_equal(pd.read_csv(fourth / "now.csv"), pd.read_csv(fourth / "file.csv"), rtol=1e-7)


def test_a_run_of_m5_gives_the_map_and_series_that_it_did(fourth):
    shutil.rmtree(fourth / "run/maps")
    run = gpuargo.open_run(fourth / "run")
    xr.testing.assert_allclose(run.map(), xr.open_dataset(fourth / "run/map.nc"))
    run.series(fourth / "now.csv")
    pd.testing.assert_frame_equal(pd.read_csv(fourth / "now.csv"), pd.read_csv(fourth / "run/series.csv"), rtol=1e-6)
