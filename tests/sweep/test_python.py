"""Sweeps from Python, regions that start from anchors, and the lock."""

import errno
import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from support import ocean
from support.cases import model, places
from support.runs import assert_same, records, results, scattered, write_job

import gpuargo
from gpuargo import sphere
from gpuargo.api.sweeping import carry_out
from gpuargo.folder import Folder
from gpuargo.sweep import anchors, dispatch, prepare
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import job_from
from gpuargo.sweep.lock import locked
from gpuargo.sweep.run import StoredRun

PATCH = [[-30 + row / 4, -20 + column / 4] for row in range(4) for column in range(4)]


def job_for(table, centres, **more):
    regions = {"centres": centres, "radius_km": 200, "min_profiles": 3}
    return {"data": {"input": [str(table)]}, "regions": regions, "fit": {"models": ["m3"], "backend": "cpu"}} | more


@pytest.fixture(scope="module")
def patch(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("patch")
    table = folder / "data.parquet"
    gpuargo.simulate(model(range_km=20), places(150, 16, degrees=3)).to_dataframe().to_parquet(table)
    return table, gpuargo.run(job_for(table, PATCH), folder / "run", client)


def test_a_region_started_from_anchors_equals_one_fitted_alone_at_less_cost(patch):
    table, run = patch
    points = pd.read_parquet(table)
    for index in (0, 9):
        alone = gpuargo.fit(points[sphere.distance_km(points.latitude, points.longitude, PATCH[index]) <= 200], "m3")
        own = run.results.sel(region=index, model="m3")
        assert own.loglik > alone.loglik - 0.1 and own.converged and own.evaluations < 0.6 * alone.evaluations
        assert own.rho_se.item() == pytest.approx(alone.standard_errors["rho"], rel=0.3)


@pytest.mark.slow
def test_a_shuffled_and_extended_run_on_other_workers_ends_the_same(patch, tmp_path):
    table, _ = patch
    gpuargo.run(job_for(table, PATCH[:1] + PATCH[:10:-1]), tmp_path / "run")  # These few are not yet a crowd.
    gpuargo.run(job_for(table, PATCH), tmp_path / "run")
    assert_same(tmp_path / "run", table.parent / "run")


def test_a_run_predicts_maps_and_shows_itself(patch, client, tmp_path):
    table, _ = patch
    run = gpuargo.open_run(table.parent / "run")
    assert run.status()["done"] == len(PATCH) and "<table" in run._repr_html_() and client.status == "running"
    mapped = patch[1].map(tmp_path / "map.nc", pressures=[100])
    cell = mapped.sel(latitude=-30, longitude=-20).squeeze()
    predicted = run.predict({"latitude": -30, "longitude": -20, "pressure": 100})
    (name,) = [name for name in mapped if name.startswith("temperature") and not name.endswith("_sd")]
    assert cell[name].item() == pytest.approx(predicted.temperature.item(), rel=1e-5)
    with pytest.raises(gpuargo.InputError, match="not a run"):
        gpuargo.open_run(tmp_path)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    write_job(tmp_path)
    (tmp_path / "script.py").write_text("import gpuargo\nprint(gpuargo.run('job.toml', 'run').status()['done'])")
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True) == "4\n"


@pytest.mark.parametrize("centre", [(0, 0), (-30.3, 179.9), (61, -179.9), (90, 0), (-88, 45)])
def test_every_place_has_near_anchors(centre):
    latitudes, longitudes = np.transpose(anchors.anchors_of(centre, 500))
    distances = sphere.distance_km(latitudes, longitudes, centre)
    assert distances[0] < 400 and distances[-1] < 700


def test_one_passing_io_error_is_retried(client, tmp_path, monkeypatch):
    errors = [OSError(errno.ESTALE, "stale file handle")]
    load = Context.region

    def flaky(*arguments):
        if errors:
            raise errors.pop()
        return load(*arguments)

    monkeypatch.setattr(Context, "region", flaky)
    assert gpuargo.run(write_job(tmp_path), tmp_path / "run", client).status()["done"] == 4 and not errors


def test_many_files_are_read_by_the_workers(client, tmp_path, monkeypatch):
    table = scattered(60, 10)
    gpuargo.run(write_job(tmp_path, table=table), tmp_path / "whole", client)
    for k, rows in enumerate(np.array_split(np.arange(len(table)), prepare.DRIVER_FILES + 1)):
        table.iloc[rows].to_parquet(tmp_path / f"part-{k}.parquet")
    job = tmp_path / "job.toml"
    job.write_text(job.read_text().replace("data.parquet", "part-*.parquet"))
    called = []
    retrying = dispatch.retrying
    monkeypatch.setattr(dispatch, "retrying", lambda work: called.append(work.func.__module__) or retrying(work))
    gpuargo.run(job, tmp_path / "parts", client)
    assert any(name.startswith("gpuargo.store") for name in called)
    np.testing.assert_array_equal(results(tmp_path / "parts").loglik, results(tmp_path / "whole").loglik)


def test_a_driver_on_another_node_is_refused_where_flock_does_not_reach(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    folder = Folder(tmp_path)
    with locked(folder):
        lease = json.loads((tmp_path / "lease.json").read_text())
        monkeypatch.setattr("socket.gethostname", lambda: "another")
        with pytest.raises(gpuargo.InputError, match="already running"), locked(folder):
            pass
    (tmp_path / "lease.json").write_text(json.dumps(lease | {"time": time.time() - 100}))
    with locked(folder):
        assert json.loads((tmp_path / "lease.json").read_text())["host"] == "another"
    assert not (tmp_path / "lease.json").exists() and not records(tmp_path)


@pytest.mark.slow
def test_m5_learns_its_prior_from_anchors_whatever_the_order(client, tmp_path):
    ocean.floats(120, 30, [100], (-40, -22, -32, -10)).drop(columns="salinity").to_parquet(
        table := tmp_path / "data.parquet"
    )
    centres = [[-31 + 3 * row, -21 + 3 * column] for row in (-1, 0, 1) for column in (-1, 0, 1)]

    def sweep(name, own):
        job = {"data": {"input": table}, "regions": {"centres": own, "radius_km": 400}, "fit": {"models": ["m5"]}}
        gpuargo.run(job, tmp_path / name, client)
        return StoredRun(str(tmp_path / name)).fits(0)["m5"]["model"]

    alone, together = sweep("extended", centres[:1]), sweep("whole", centres)
    assert alone["prior_regions"] == 0 and together["prior_regions"] > 1
    assert together["prior_centre"]["eddies.range_north_km"] > 1.05 * alone["prior_centre"]["eddies.range_north_km"]
    sweep("extended", centres)
    assert_same(tmp_path / "extended", tmp_path / "whole")


@pytest.mark.slow
def test_an_anchor_that_ran_out_of_time_is_fitted_again(client, tmp_path):
    ocean.floats(12, 60, box=(-36, -26, -28, -16)).to_parquet(tmp_path / "data.parquet")
    regions = {"grid_degrees": 3, "bounds": [-33, -30, -24, -18]}
    plain = {"data": {"input": "data.parquet"}, "regions": regions, "fit": {"models": ["m5"]}}

    def hints(seconds):
        job = job_from(plain | {"cluster": {"region_seconds": seconds}}, "the job", tmp_path)
        failed = carry_out(job, str(tmp_path / "run"), theirs=client, retry_failed=True).status()["failed"]
        return failed, sum(path.read_text() != "{}" for path in tmp_path.glob("run/anchors/*.json"))

    assert hints(1e-6) == (6, 0)
    failed, fitted = hints(600)
    assert not failed and fitted
