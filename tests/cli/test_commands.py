import io
import json
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.argo_files import write_profiles
from support.cases import M3, cold_cli, places, sample
from support.runs import results
from support.warm import cli

import gpuargo
from gpuargo.backends.choice import automatic_choice


@pytest.fixture
def table(tmp_path):
    sample("m3", 25, 14).to_csv(tmp_path / "data.csv")
    return tmp_path / "data.csv"


def test_fit_then_predict_and_simulate_from_its_json(table, tmp_path):
    printed = cold_cli("fit", table, "--json").stdout
    (path := tmp_path / "fit.json").write_text(printed)
    fit = gpuargo.fit(table)
    assert json.loads(printed)["loglik"] == fit.loglik
    assert {"model", "aic", "standard_errors", "converged", "evaluations"} < set(json.loads(printed))
    found = pd.read_csv(io.StringIO(cli("predict", path, table, "--data", table, "--missing-salinity").stdout))
    lacking = pd.read_csv(table).query("salinity != salinity")
    assert found.salinity.values == pytest.approx(gpuargo.predict(fit.model, table, lacking).salinity.values)
    places(2, 3).to_csv(targets := tmp_path / "targets.csv")
    cli("simulate", path, targets, "--seed", 3, "--out", tmp_path / "drawn.nc")
    xr.testing.assert_equal(gpuargo.read(tmp_path / "drawn.nc"), gpuargo.simulate(fit.model, targets, 3))


def test_fit_prints_the_papers_symbols_and_names_its_backend_once(table):
    done = cli("fit", table, "--model", "m2", "--lat", -30, "--lon", 340, "--radius-km", 200)
    assert "range_km" in done.stdout and "σ_2 η_2,5" in done.stdout and done.stderr.count("backend auto") == 1


def test_argo_files_to_residuals_and_back_to_full_values(tmp_path):
    (folder := tmp_path / "argo").mkdir()
    write_profiles(folder / "a_prof.nc", "D" * 12)
    (folder / "bad.nc").write_bytes(b"CDF\x01 and no more")
    done = cli("ingest", folder, "--out", store := tmp_path / "store.zarr")
    assert "12 profiles from 1 file; 1 unreadable" in done.stdout and "bad.nc" in done.stderr
    assert "bad.nc" in cli("ingest", folder, "--out", tmp_path / "no.zarr", "--strict", status=2).stderr
    cli("residuals", store, "--out", left := tmp_path / "left.parquet")
    (tmp_path / "m.json").write_text(json.dumps(M3))
    printed = cli("predict", tmp_path / "m.json", store, "--data", left, "--mean", tmp_path / "left.mean.npz").stdout
    assert pd.read_csv(io.StringIO(printed)).temperature_full.values == pytest.approx(
        gpuargo.read(store).temperature.values, abs=1e-3
    )


@pytest.mark.slow
def test_evaluate_scores_a_baseline_on_a_grid_and_exports_estimates(table, tmp_path):
    regions = "[regions]\ngrid_degrees = 2\nbounds = [-30, -30, -22, -20]\nmin_profiles = 5"
    (job := tmp_path / "job.toml").write_text(
        f"[data]\ninput = 'data.csv'\n{regions}\n[fit]\nmodels = ['m1', 'roemmich-gilson']"
    )
    assert "roemmich-gilson" in cli("evaluate", job, "--out", run := tmp_path / "run", "--fraction", 0.3).stdout
    assert results(run).rmse.notnull().all()
    cli("map", run, "--estimates", "--out", tmp_path / "estimates.nc")
    assert (
        xr.open_dataset(tmp_path / "estimates.nc").rho.values.ravel().tolist() == results(run).rho[:, 0].values.tolist()
    )
    cli("report", run, "--region", 1, "--figures", "pdf")
    assert (run / "figures/overview.pdf").read_bytes()[:4] == b"%PDF"


def test_bad_input_is_one_line_and_status_two(table, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(M3 | {"rho": -1.5}))
    (tmp_path / "job.toml").write_text("[data]\ninput = ['absent.csv']\n[regions]\ngrid_degrees = 2")
    for words, message in (
        (("fit", table, "--lat", 0, "--lon", 0, "--radius-km", -5), "radius above 0"),
        (("simulate", tmp_path / "m.json", table), "m.json: rho is -1.5"),
        (("sweep", tmp_path / "job.toml", "--out", tmp_path / "run"), "absent.csv does not exist"),
        (("status", tmp_path), "is not a run"),
        (("residuals", table, "--out", table), "also an input"),
    ):
        done = cli(*words, status=2)
        assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout


def test_without_a_device_cuda_is_refused_with_what_is_missing(table):
    if automatic_choice()[0] == "cuda":
        pytest.skip("needs a machine without a GPU")
    remedy = "Install an NVIDIA driver" if find_spec("cupy") else "pip install"
    assert remedy in cli("fit", table, "--backend", "cuda", status=2).stderr
    assert "auto means cpu" in cold_cli("doctor").stdout


@pytest.mark.parametrize(
    ("module", "forbidden"),
    [
        ("gpuargo.cli", "numpy pandas xarray"),
        ("gpuargo.sweep.run", "numpy"),
        ("gpuargo.scoring.evaluate, gpuargo.inference.estimators.fit", "dask zarr matplotlib"),
        ("gpuargo.store.ingest, gpuargo.paper.mean.mean_field", "distributed"),
    ],
)
def test_heavy_packages_load_late(module, forbidden):
    loaded = subprocess.check_output(
        [sys.executable, "-P", "-c", f"import sys, {module}; print(*sys.modules)"], text=True
    )
    assert not set(loaded.split()) & set(forbidden.split())


def test_python_started_in_an_unbuilt_checkout_says_what_to_do(tmp_path):
    shutil.copytree(Path(gpuargo.__file__).parent, tmp_path / "gpuargo", ignore=shutil.ignore_patterns("*.so"))
    # Without the site module no editable install redirects the import, as after a plain `pip install .`.
    code = f"import sys; sys.path = ['.', *{sys.path}]; import gpuargo.backends.cpu"
    done = subprocess.run([sys.executable, "-S", "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "Start Python in another folder" in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_the_demo_recovers_its_truth_and_writes_a_report(tmp_path):
    printed = cold_cli("demo", "--out", tmp_path / "demo").stdout
    assert (results(tmp_path / "demo").status == "done").all()
    correlations = np.array(re.findall(r"^\d+ dbar +(\S+) +(\S+) ± (\S+) +(\S+) ± (\S+)", printed, re.M), float).T
    true_correlation = correlations[0]
    assert len(true_correlation) == 6 and true_correlation[0] > 0.8 and true_correlation[-1] < -0.5
    for estimate, error in (correlations[1:3], correlations[3:]):  # m3, and then m6
        assert (np.abs(estimate - true_correlation) < 3 * error + 0.01).all()
    warming, error, true_warming = map(float, re.search(r"700 dbar +(\S+) ± (\S+) +(\S+)", printed).groups())
    assert abs(warming - true_warming) < 2 * error < warming
    mapped, truth = (
        xr.open_dataset(tmp_path / "demo/map.nc", drop_variables="crs"),
        xr.open_zarr(tmp_path / "demo/truth.zarr").load(),
    )
    assert 0.8 < (((mapped.temperature - truth.temperature) / mapped.temperature_sd) ** 2).mean() ** 0.5 < 1.2
    heat, true = (pd.read_csv(tmp_path / f"demo/{name}.csv") for name in ("series", "truth"))
    assert (abs(heat.heat_content - true.heat_content) < 3 * heat.heat_content_sd).all()
    alone, aided = map(float, re.findall(r"^(?:floats alone|with sea level) +(\S+)", printed, re.M))
    assert aided < 0.7 * alone
    page = (tmp_path / "demo/report.html").read_text()
    assert "The eddies that sea level adds" in page and "What each covariate alone explains" in page
    assert "Truth (" in page and "drawn from a known m3" in page and "worse than predicting zero" not in page.lower()
