import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support.cases import sample
from support.runs import CENTRES, assert_same, records, results, write_job
from support.warm import cli

import gpuargo
from gpuargo import sphere
from gpuargo.folder import Folder
from gpuargo.store.ingest import ingest
from gpuargo.store.reading import Store
from gpuargo.sweep.centres import centres_of
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Regions, read_job
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import Placement

WITH_EMPTY = [*CENTRES, [40, 40]]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    output = cli("sweep", write_job(folder, WITH_EMPTY, ("m1", "m3")), "--out", folder / "run", "--workers", 2)
    return folder, output.stdout


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "moved")


def test_results_equal_a_direct_fit(finished):
    folder, printed = finished
    found, table = results(folder / "run"), pd.read_parquet(folder / "data.parquet")
    fit = gpuargo.fit(
        table[sphere.distance_km(table.latitude, table.longitude, CENTRES[2]) <= 150], "m3", backend="cpu"
    )
    own = found.sel(region=2, model="m3")
    assert (own.loglik, own.aic, own.n_points, own.backend) == (fit.loglik, fit.aic, fit.n_points, "cpu")
    np.testing.assert_array_equal(own.salinity_vertical, fit.model.to_dict()["salinity"]["vertical"])
    np.testing.assert_array_equal(own.salinity_vertical_se, fit.standard_errors["salinity"]["vertical"])
    np.testing.assert_array_equal(np.column_stack([found.latitude, found.longitude]), WITH_EMPTY)
    assert found.loglik[4].isnull().all() and "fewer than min_profiles" in found.reason[4].item()
    status = json.loads(cli("status", folder / "run", "--json").stdout)
    assert [status[key] for key in ("done", "skipped", "failed", "pending")] == [4, 1, 0, 0] and "4 done" in printed


def test_extending_a_shuffled_run_on_one_worker_gives_the_same(finished, tmp_path):
    table = pd.read_parquet(finished[0] / "data.parquet").sample(frac=1, random_state=0)
    cli(
        "sweep",
        write_job(tmp_path, CENTRES[::-2], ("m3",), table=table),
        "--out",
        run := tmp_path / "run",
        "--workers",
        1,
    )
    before = records(run)
    cli("sweep", write_job(tmp_path, WITH_EMPTY, ("m1", "m3")), "--out", run, "--workers", 1)
    assert before.items() < records(run).items() and len(records(run)) == 6
    assert_same(run, finished[0] / "run")


def test_a_moved_run_resumes_and_rebuilds_its_results(finished, copied):
    shutil.rmtree(copied / "run/results.zarr")
    before = records(copied / "run")
    gpuargo.run(copied / "job.toml", copied / "run")
    assert records(copied / "run") == before
    assert_same(copied / "run", finished[0] / "run")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"radius": 200}, "regions.radius_km was 150.0 and is now 200.0"),
        ({"extra": "gradient = 'finite-difference'"}, "fit.gradient was analytic"),
        ({"extra": "[evaluate]"}, "evaluate.withhold was not set"),
        ({"table": sample(seed=5)}, "data.parquet (has changed|is new)"),
    ],
)
def test_a_changed_job_is_refused(copied, changes, words):
    before = (copied / "run/run.json").read_bytes()
    with pytest.raises(gpuargo.InputError, match=words):
        gpuargo.run(write_job(copied, WITH_EMPTY, **changes), copied / "run")
    assert (copied / "run/run.json").read_bytes() == before


def test_a_folder_of_other_files_is_left_alone(copied):
    with pytest.raises(gpuargo.InputError, match="is not a run"):
        gpuargo.run(copied / "job.toml", copied)


def test_one_regions_failure_is_recorded_and_the_others_go_on(tmp_path):
    table = pd.concat([sample("m3", 20, 8, degrees=0.5), sample(centre=(10, 10), degrees=0.5).assign(salinity=0.0)])
    done = cli("sweep", write_job(tmp_path, [[10, 10], [-30, -20]], table=table), "--out", tmp_path / "run", status=1)
    assert "salinity is constant" in done.stdout
    assert results(tmp_path / "run").status.values.tolist() == ["failed", "done"]


def test_a_dry_run_counts_and_writes_nothing(copied):
    printed = cli("sweep", copied / "job.toml", "--out", copied / "new", "--dry-run").stdout
    assert "5 regions: 4 to fit, 1 skipped" in printed and "Estimated" in printed and not (copied / "new").exists()
    assert f"{results(copied / 'run').n_points.sum().item():,} points" in printed


def test_grids_cross_the_dateline_and_hold_each_pole_once():
    assert len(centres_of(Regions(grid_degrees=2))) == 89 * 180 + 2
    assert centres_of(Regions(grid_degrees=10, bounds=(0, 5, 170, -170))).tolist() == [[0, 170], [0, 180], [0, 190]]


def region_of(tmp_path, table, extra):
    job = read_job(write_job(tmp_path, extra=extra, table=table, radius=900))
    ingest(job.data.input, str(tmp_path / "store.zarr"))
    context = Context(job, Folder(tmp_path / "run"), Store(str(tmp_path / "store.zarr")))
    return context.region(Placement((-30, -20)), method_of("m1"))


def test_selection(tmp_path):
    table = sample("m4", 60, 20, gaps=False)
    select = "[select]\nstart = 2016-02-10\nend = 2016-05-31\nmonths = [2, 5, 6]\nyears = [2016]\n"
    select += "pressure = [50, 900]\nmax_levels = 4"
    found = region_of(tmp_path, table, select).train
    wanted = table[
        table.time.between("2016-02-10", "2016-05-31")
        & table.time.dt.month.isin([2, 5])
        & table.pressure.between(50, 900)
    ]
    assert set(found.profile) == set(wanted.profile) and (found.counts == 4).all()
    assert (found.pressure.min(), found.pressure.max()) == (wanted.pressure.min(), wanted.pressure.max())


def test_withheld_data_reach_neither_the_mean_nor_the_fit(tmp_path):
    table, extra = sample("m4", 60, 12, gaps=False), "[mean]\nscreen = false\n[evaluate]\nwithhold = 'floats'"
    for name in "ab":
        (tmp_path / name).mkdir()
    first = region_of(tmp_path / "a", table, extra)
    table.loc[table.profile.isin(first.test.profile), "temperature"] += 5
    second = region_of(tmp_path / "b", table, extra)
    np.testing.assert_array_equal(first.train.values, second.train.values)
    np.testing.assert_allclose(
        second.test.values - first.test.values, np.tile([5, 0], (len(first.test), 1)), atol=1e-12
    )


def test_raw_values_without_a_mean_are_refused(tmp_path):
    job = write_job(tmp_path, table=sample().assign(salinity=lambda t: t.salinity + 35))
    with pytest.raises(gpuargo.InputError, match=r"add a \[mean\] table"):
        gpuargo.run(job, tmp_path / "run")
    assert not Folder(tmp_path / "run").names()
