"""A job of three lines, and predictions that keep the user's table."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.cases import model, sample
from support.warm import cli

import gpuargo
from gpuargo.api.defaults import completed
from gpuargo.points import Points
from gpuargo.products.export import to_dataset
from gpuargo.simulated.basin import Basin
from gpuargo.sweep.job import job_from

BASIN = Basin((-33, -30, -24, -20))
PRESSURES = np.array([10, 100, 500.0])
CENTRE = {"regions": {"centres": [[-31, -22]]}}


@pytest.fixture(scope="module")
def measured():
    return to_dataset(BASIN.profiles(6, 60, PRESSURES)).to_dataframe()


def test_three_lines_make_a_map(measured, tmp_path, client, caplog):
    measured.to_parquet(tmp_path / "argo.parquet")
    (tmp_path / "job.toml").write_text("[data]\ninput = 'argo.parquet'\n[map]\n")
    with caplog.at_level(logging.INFO, "gpuargo"):
        run = gpuargo.run(tmp_path / "job.toml", tmp_path / "run", client)
    assert "they get m5" in caplog.text and "every 8°" in caplog.text and isinstance(run, gpuargo.Run)
    cell = xr.load_dataset(tmp_path / "run/map.nc").sel(latitude=-31, longitude=-22, pressure=100).squeeze()
    truth = BASIN.truth(Points.at(-31, -22, 0, cell.time.values), np.array([100.0]))[0, 0, 0]
    assert cell.temperature.item() == pytest.approx(truth, abs=3 * cell.temperature_sd.item())
    assert (
        cell.temperature_sd < 1
        and gpuargo.run(tmp_path / "job.toml", tmp_path / "run", client).status() == run.status()
    )


@pytest.mark.parametrize(
    ("change", "tables", "models"),
    [
        (lambda t: t, {}, ["m5"]),
        (lambda t: t, CENTRE | {"map": {}}, ["m5"]),
        (lambda t: t.drop(columns="salinity").assign(temperature=t.temperature / 20 - 2), {}, ["m5"]),
        (lambda t: t, CENTRE | {"map": {}, "mean": {}}, ["m1", "m2", "m3"]),
        (lambda t: t, {"fit": {"models": ["m4"]}}, ["m4"]),
        (lambda _: sample(profiles=30), {"map": {}}, ["m1", "m2", "m3"]),
    ],
    ids=["measured", "with regions", "polar", "with a mean", "named", "residuals"],
)
def test_only_a_silent_job_has_its_model_chosen(measured, tmp_path, change, tables, models):
    change(measured).to_parquet(tmp_path / "data.parquet")
    job = job_from({"data": {"input": "data.parquet"}} | tables, "the job", tmp_path)
    assert completed(job, str(tmp_path / "run")).fit.models == models


TARGETS = pd.DataFrame(
    {"station": ["007", "=A1"], "lat": -30.0, "lon": -20.0, "pressure": [5.0, 9], "temp": [-1.5, np.nan], "n/m": [3, 4]}
)


def test_a_prediction_keeps_the_targets_columns():
    data = sample()
    for targets in (TARGETS, TARGETS.to_xarray(), TARGETS.set_index("station"), TARGETS.to_dict("list")):
        predicted = gpuargo.predict(model(), data, targets)
        assert predicted.station.values.tolist() == ["007", "=A1"] and "lat" not in predicted
        np.testing.assert_array_equal(predicted.temperature_target, TARGETS.temp)
        np.testing.assert_array_equal(predicted.temperature_anomaly, predicted.temperature)
    layers = gpuargo.predict_layers(model(), data, TARGETS)
    assert layers.station.dims == ("point",) and layers.heat_content_anomaly.equals(layers.heat_content)


@pytest.mark.parametrize(("given", "out"), [("t.csv", "p.nc"), ("t.parquet", "p.csv"), ("t.nc", "p.parquet")])
def test_so_does_the_command(tmp_path, given, out):
    sample().to_parquet(tmp_path / "data.parquet")
    (tmp_path / "m3.json").write_text(json.dumps(model().to_dict()))
    TARGETS.to_csv(tmp_path / "t.csv", index=False)
    TARGETS.to_parquet(tmp_path / "t.parquet")
    TARGETS.rename(columns={"n/m": "n"}).to_xarray().to_netcdf(tmp_path / "t.nc")
    cli("predict", "m3.json", given, "--data", "data.parquet", "--out", out, cwd=tmp_path)
    read = {"p.nc": xr.load_dataset, "p.csv": pd.read_csv, "p.parquet": pd.read_parquet}[out]
    predicted = read(tmp_path / out)
    assert predicted.station.values.tolist() == ["007", "'=A1" if out == "p.csv" else "=A1"]
    np.testing.assert_array_equal(predicted.temperature_target, TARGETS.temp)


def test_hundreds_of_casts_at_one_spot_do_not_bend_a_fit():
    basin, random = Basin(), np.random.default_rng(0)
    floats = basin.profiles(20, 100, PRESSURES)
    hours = np.arange(300).astype("m8[h]")
    station = Points.at(-33.1 + random.normal(0, 0.003, 300), -22.1, 0, np.datetime64("2022-02-01") + hours)
    casts = to_dataset(basin.measured(station, PRESSURES, random)).to_dataframe().assign(float_id=7)
    alone = to_dataset(floats).to_dataframe()
    fits = [gpuargo.fit(table, "m5") for table in (alone, pd.concat([alone, casts]))]
    assert "profiles at crowded spots" in " ".join(fits[1].notes)
    targets = {"latitude": np.linspace(-38, -29, 20), "longitude": -27, "pressure": 100, "time": "2022-02-15"}
    before, after = (gpuargo.predict(fit.model, alone, targets) for fit in fits)
    np.testing.assert_allclose(after.temperature_sd, before.temperature_sd, rtol=0.1)
    assert (abs(after.temperature_full - before.temperature_full) < 0.25 * before.temperature_sd).all()
