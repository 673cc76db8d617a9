"""What earlier releases stored still opens, and gives the same answers.

formats-1.tar.xz was written by gpuargo 0.1.0 from simulated data: a job, its run, and `gpuargo predict` from that run.
"""

import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from support.cases import cli
from support.runs import records, results

import gpuargo
from gpuargo.sweep.driver import sweep
from gpuargo.sweep.job import read_job
from gpuargo.sweep.run import Run


@pytest.fixture
def old(tmp_path):
    with tarfile.open(Path(__file__).with_name("formats-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_a_run_resumes_and_its_results_are_rebuilt_from_its_records(old):
    stored, before = results(old / "run"), records(old / "run")
    shutil.rmtree(old / "run/results.zarr")
    sweep(read_job(old / "job.toml"), str(old / "run"))
    assert records(old / "run") == before
    xr.testing.assert_equal(results(old / "run")[list(stored)], stored)


def test_a_store_holds_its_table(old):
    stored, table = (gpuargo.read(old / name).to_dataframe() for name in ("run/store.zarr", "data.parquet"))
    pd.testing.assert_frame_equal(*(t.sort_values("temperature", ignore_index=True) for t in (stored, table)))


@pytest.mark.parametrize("name", ["m3", "m4"])
def test_models_and_means_predict_as_they_did(old, name):
    entry = Run(str(old / "run")).fits(0)[name]
    assert gpuargo.Model.from_dict(entry["model"]).to_dict() == entry["model"]
    cli("predict", old / "run", old / "targets.csv", "--model", name, "--out", old / "now.csv")
    pd.testing.assert_frame_equal(pd.read_csv(old / "now.csv"), pd.read_csv(old / f"{name}.csv"), rtol=1e-7)
