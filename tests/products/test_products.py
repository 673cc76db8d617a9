"""One run, from measured values to its report, its map and predictions."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.browser import browser_at
from support.cases import sample
from support.runs import results, write_job
from support.warm import cli

from gpuargo.geography.land import is_land
from gpuargo.method.prediction import Prediction
from gpuargo.points import Points
from gpuargo.products import blend
from gpuargo.sweep.run import StoredRun

SCRIPT = "<script>alert(1)</script>"
JOB = f"""
[data]
input = ["<script>alert(1)<.parquet"]
[regions]
centres = [[-18, 177.5], [-18, -179.5], [-20, 179]]
names = ["{SCRIPT}", "=1+1", "plain"]
radius_km = 250
[mean]
[fit]
models = ["m1", "m3"]
[evaluate]
[report]
regions = [0]
[map]
grid_degrees = 0.5
pressures = [10, 500]
layers = [[0, 700]]
"""


def mean_temperature(pressure):
    return 3 + 20 * np.exp(-pressure / 500)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    table = sample("m3", 220, 30, centre=(-18.5, 179), degrees=4).assign(time=pd.Timestamp("2016-02-01"))
    table = table.assign(temperature=table.temperature + mean_temperature(table.pressure), salinity=table.salinity + 35)
    table.to_parquet(folder / "<script>alert(1)<.parquet")
    (folder / "job.toml").write_text(JOB)
    assert cli("sweep", folder / "job.toml", "--out", folder / "run").stdout.strip().endswith("report.html")
    return folder / "run"


def test_scores_are_stored_with_both_baselines(run):
    found = results(run)
    assert found.predictor.values.tolist() == ["m1", "m3", "zero", "nearest"]
    assert found.crps_by_layer.sizes == {"region": 3, "predictor": 4, "variable": 2, "layer": 20}
    assert (found.rmse.sel(predictor="m3") < found.rmse.sel(predictor="zero")).all()
    assert (abs(found.n_withheld / (found.n_withheld + found.n_points) - 0.2) < 0.02).all()


def test_user_text_stays_text(run):
    page = (run / "report.html").read_text()
    assert "<script>alert" not in page and "&lt;script&gt;alert(1)&lt;.parquet" in page
    for name in ("regions", "estimates", "scores"):
        assert set(pd.read_csv(run / f"tables/{name}.csv").name) == {SCRIPT, "'=1+1", "plain"}


def test_the_page_sorts_and_opens_a_region_in_a_browser(run):
    with browser_at(run / "report.html") as browser:
        for expected in (["-179.5", "177.5", "179"], ["179", "177.5", "-179.5"]):
            browser.find_element("xpath", "//button[.='longitude']").click()
            assert [cell.text for cell in browser.find_elements("css selector", "#regions td:nth-child(4)")] == expected
        images = browser.find_elements("css selector", "#region-0 img")
        assert len(images) == 10 and not images[0].is_displayed()
        browser.find_element("link text", SCRIPT).click()
        assert all(image.is_displayed() and image.get_property("naturalWidth") > 900 for image in images)
        assert browser.get_log("browser") == []


def test_the_map_is_masked_and_agrees_with_predict(run, tmp_path):
    found = xr.open_dataset(run / "map.nc", drop_variables="crs").squeeze("time")
    land = is_land(found.latitude.values[:, None], found.longitude.values)
    assert (
        land.any() and np.isnan(found.temperature.values[:, land]).all() and np.isnan(found.temperature[:, 0, 0]).all()
    )
    assert (np.diff(found.longitude) == 0.5).all() and "10.17882/42182" in found.references
    # The mean that was added back is the one that was removed: at the data, it leaves nothing on average.
    data, mean = pd.read_parquet(next(run.parent.glob("*.parquet"))), found.temperature - found.temperature_anomaly
    for pressure in found.pressure.values:
        near = data[abs(data.pressure - pressure) < 25]
        at = {name: xr.DataArray(near[name] % 360 if name == "longitude" else near[name]) for name in mean.dims[1:]}
        departure = mean.sel(pressure=pressure).interp(at) - mean_temperature(pressure)
        left = near.temperature.values - mean_temperature(near.pressure.values) - departure.values
        assert np.isfinite(left).sum() > 30 and abs(np.nanmean(left)) < 0.15
    # The cell's whole column, since a run of target levels shares one window.
    rows = [f"{place},2016-02-01" for place in ("-19.5,-179.5,500", "30,30,500", "-19.5,-179.5,10")]
    (tmp_path / "t.csv").write_text("\n".join(["lat,lon,pres,time", *rows]))
    point = pd.read_csv(io.StringIO(cli("predict", run, tmp_path / "t.csv").stdout))
    cell = {name: v.item() for name, v in found.sel(latitude=-19.5, longitude=180.5, pressure=500).items()}
    assert point.temperature_full[0] == pytest.approx(cell["temperature"], rel=1e-6)
    assert point.salinity_sd[0] == pytest.approx(cell["salinity_sd"], rel=1e-6) and np.isnan(point.salinity[1])
    assert cell["temperature_0_700"] == pytest.approx(3 + 20 * 500 / 700 * (1 - np.exp(-1.4)), abs=2)
    assert cell["heat_content_0_700"] == pytest.approx(3992 * 700e4 / 9.79 / 1e9 * cell["temperature_0_700"], rel=0.01)


def test_a_finished_map_is_copied_to_zarr_and_not_made_again(run, tmp_path):
    done = cli("map", run, "--out", tmp_path / "map.zarr", "--pressure-name", "pres")
    assert "Mapping" not in done.stderr and not (run / "maps").exists()
    xr.testing.assert_equal(
        xr.open_zarr(tmp_path / "map.zarr"),
        xr.open_dataset(run / "map.nc", drop_variables="crs").rename(pressure="pres"),
    )


def test_a_regions_share_fades_without_a_seam(run):
    line = Points.at(-18.5, np.linspace(177, 181, 2001), 0.0)
    average = blend.Blend(len(line))
    for index, share in blend.shares(found := StoredRun(str(run)), line, range(len(found.keys))).items():
        average.add(share, Prediction(*np.full((3, len(share.rows)), float(index))))
    assert np.ptp(average.result().value) > 0.9 and np.abs(np.diff(average.result().value)).max() < 0.005


@pytest.mark.parametrize("models", [["m4"], ["m1", "m2", "m4"]])
@pytest.mark.slow
def test_a_run_of_temperature_alone_never_ranks_m4_by_aic(tmp_path, models):
    table = sample("m4", 40, 12).drop(columns="salinity").dropna()
    job = write_job(
        tmp_path, [[-30, -20]], models, "[evaluate]\n[report]\n[map]\nlayers = [[0, 700]]", table, radius=400
    )
    printed = cli("sweep", job, "--out", run := tmp_path / "run").stdout
    page = (run / "report.html").read_text()
    assert "m4 has the lowest AIC" not in page and "m4, eddies and fronts in space and time, is fitted in 1" in page
    assert ("lowest AIC" in printed) == ("not ranked" in printed) == ("Of m1, m2, " in page) == (len(models) > 1)
    for product in (results(run), xr.open_dataset(run / "map.nc")):
        assert not [name for name in product if "salinity" in name]
    assert xr.open_dataset(run / "map.nc").heat_content_0_700_sd.notnull().any()
    job = write_job(tmp_path, models=["m3"], name="both.toml")
    assert "m3 needs both" in cli("sweep", job, "--out", tmp_path / "other", status=2).stderr
