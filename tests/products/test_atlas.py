"""The fitted spread and correlation by depth, from region to region."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.cases import model, places
from support.warm import cli

import gpuargo
from gpuargo.paper import colocated
from gpuargo.store.sources import read_points
from gpuargo.sweep.run import StoredRun

PRESSURES = [50, 400, 1200, 1900]
FIELDS = ["temperature_spread", "salinity_spread", "correlation"]
RHO = {-36: 0.8, -32: 0.0, -28: -0.8}  # by latitude


def job_for(table, **more):
    regions = {"grid_degrees": 4, "bounds": [-36, -28, -24, -20], "radius_km": 200}
    return {"data": {"input": [str(table)]}, "regions": regions, "fit": {"backend": "cpu"}} | more


def at_point(spec, latitude, longitude, pressure):
    point = {"latitude": latitude, "longitude": longitude, "pressure": pressure}
    (tt, ts), (_, ss) = gpuargo.Model.from_dict(spec).covariance(point, point)
    return [tt**0.5, ss**0.5, ts / (tt * ss) ** 0.5]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    """Three bands of two regions, with data down to 1500 dbar."""
    folder = tmp_path_factory.mktemp("atlas")
    parts = [
        gpuargo.simulate(
            model(rho=rho, range_km=2), places(30, 16, seed, (latitude, longitude), 1.0), seed
        ).to_dataframe()
        for seed, (latitude, rho, longitude) in enumerate((*band, east) for band in RHO.items() for east in (-24, -20))
    ]
    pd.concat(parts).drop(columns="profile").query("pressure < 1500").to_parquet(folder / "data.parquet")
    products = {"map": {"estimates": True, "pressures": PRESSURES}, "report": {"regions": []}}
    gpuargo.run(job_for(folder / "data.parquet", **products), folder / "run", client)
    return folder


def test_the_atlas_is_the_fitted_models_and_finds_the_truth(folder):
    atlas, run = xr.load_dataset(folder / "run/map.nc"), StoredRun(str(folder / "run"))
    assert atlas.correlation.dims == ("pressure", "latitude", "longitude") and "rho_se" in atlas
    assert atlas[FIELDS].sel(pressure=1900).to_array().isnull().all()
    z = []
    for index, centre in enumerate(run.centres):
        for pressure in PRESSURES[:3]:
            cell = atlas.sel(latitude=centre[0], longitude=centre[1], pressure=pressure)
            values = cell[FIELDS].to_array().values
            np.testing.assert_allclose(values, at_point(run.fits(index)["m3"]["model"], *centre, pressure), atol=1e-12)
            truth = at_point(model(rho=RHO[centre[0]]).to_dict(), *centre, pressure)
            z += [(values - truth) / cell[[f"{name}_se" for name in FIELDS]].to_array().values]
    assert len(z) == 18 and 0.5 < np.sqrt(np.mean(np.square(z))) < 1.4


def test_the_flag_the_key_and_python_agree(folder):
    cli("map", "run", "--out", "flag.nc", "--estimates", "--pressures", "50,400,1200,1900", cwd=folder)
    of_job = xr.load_dataset(folder / "run/map.nc")
    xr.testing.assert_equal(xr.load_dataset(folder / "flag.nc"), of_job)
    run = gpuargo.open_run(folder / "run")
    xr.testing.assert_equal(run.map(estimates=True, pressures=PRESSURES), of_job.drop_vars("crs"))
    assert "temperature_sd" in run.map(estimates=False, pressures=[50], grid_degrees=4)


def test_m1_is_the_same_at_every_depth_and_m2_has_no_correlation(folder):
    run = gpuargo.open_run(folder / "run")
    m1, m2 = (run.map(model=name, pressures=PRESSURES[:3]) for name in ("m1", "m2"))
    for ours, parameter in {"temperature_spread": "temperature_sd", "correlation": "rho"}.items():
        for ending in ("", "_se"):
            np.testing.assert_allclose(m1[ours + ending], m1[parameter + ending].broadcast_like(m1[ours]), rtol=1e-5)
    assert (m2.correlation == 0).all() and (m2.correlation_se == 0).all()


def test_records_of_earlier_releases_give_an_atlas_too(folder, tmp_path):
    shutil.copytree(folder / "run", tmp_path / "run")
    for path in tmp_path.glob("run/regions/*.json"):
        record = json.loads(path.read_text())
        del record["by_depth"]
        for entry in record["fits"].values():
            del entry["covariance"]
        path.write_text(json.dumps(record))
    old, new = gpuargo.open_run(tmp_path / "run").map(), xr.load_dataset(folder / "run/map.nc", drop_variables="crs")
    xr.testing.assert_allclose(old[FIELDS], new[FIELDS])
    assert 0.8 < (old.temperature_spread_se / new.temperature_spread_se).median() < 1.25
    of_m1 = gpuargo.open_run(tmp_path / "run").map(model="m1")
    assert 0.8 < (of_m1.temperature_spread_se / of_m1.temperature_sd_se).median() < 1.25


def test_the_report_draws_it(folder):
    page = (folder / "run/report.html").read_text()
    for caption in ("Along 20°W", "Temperature–salinity correlation, as fitted", "How far m3&#39;s AIC"):
        assert caption in page


def test_each_profile_counts_once_in_the_datas_own():
    sparse = places(5, 1).assign(pressure=500.0, temperature=[1, -1, 1, -1, 1.0], salinity=[2, -2, 2, -2, -2.0])
    dense = pd.DataFrame({"pressure": np.arange(460.0, 540), "temperature": 4.0, "salinity": np.nan})
    dense = dense.assign(latitude=0.0, longitude=0.0, profile=9)
    fields = colocated.of_data(read_points(pd.concat([sparse, dense])).sorted())
    np.testing.assert_allclose(fields[colocated.LEVELS == 500], [[(21 / 6) ** 0.5, 2, 0.6]])
    assert np.isnan(fields[colocated.LEVELS != 500]).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"map": {"estimates": True, "members": 3}}, "leave out members"),
        ({"map": {"estimates": True}, "regions": {"centres": [[0, 0]]}}, "regions on a grid"),
        ({"map": {"estimates": True, "file": "map-{year}.nc"}}, "of all the years"),
    ],
)
def test_what_an_atlas_cannot_have_is_refused(changes, words, tmp_path):
    with pytest.raises(gpuargo.InputError, match=words):
        gpuargo.run(job_for("data.parquet") | changes, tmp_path / "run")
