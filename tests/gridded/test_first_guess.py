"""Climatologies from outside, as a first guess and as a baseline."""

import gsw
import numpy as np
import pytest
import xarray as xr
from support import ocean
from support.satellites import write_atlas, write_roemmich_gilson

import gpuargo
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series.summing import make_series
from gpuargo.seawater.layers import HEAT_CAPACITY
from gpuargo.sweep.product_tables import Map, Series

WARMER = 0.7
PRESSURES = np.r_[np.arange(0, 300, 10.0), np.arange(300, 2101, 50.0)]
PLACES = {"month": np.arange(1, 13), "lat": np.arange(-42, -20, 0.5), "lon": np.arange(-35, -10, 0.5)}
INSIDE = {"latitude": slice(-33, -29), "longitude": slice(-25, -19)}


def usual(month, pressure, latitude, longitude):
    """It has seasons, and a pattern that is too fine for the floats."""
    pattern = np.sin(2.2 * latitude) * np.cos(1.8 * longitude) * np.exp(-pressure / 600)
    temperature = (
        3 + 15 * np.exp(-pressure / 600) + pattern + 2 * np.cos(np.pi * (month - 2) / 6) * np.exp(-pressure / 100)
    )
    return {"temperature": temperature, "salinity": 34.6 + 0.1 * pattern + 0 * month + 0.5 * np.exp(-pressure / 400)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guess")
    grid = xr.Dataset(coords=PLACES | {"depth": PRESSURES, "pressure": PRESSURES})
    by_depth = usual(grid.month, gsw.p_from_z(-grid.depth, grid.lat), grid.lat, grid.lon)
    write_atlas(folder / "woa", xr.Dataset(by_depth).transpose("month", "depth", "lat", "lon"))
    write_roemmich_gilson(folder / "rg.nc", xr.Dataset(usual(grid.month, grid.pressure, grid.lat, grid.lon)))
    return folder


def one_month():
    table = ocean.floats(25, 60, [5, 50, 100, 200, 300, 500, 700, 1200, 1900]).query("time.dt.month == 2")
    values = usual(2, table.pressure, table.latitude, table.longitude)
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    return table.assign(
        temperature=values["temperature"] + WARMER + 0.05 * noise[0], salinity=values["salinity"] + 0.005 * noise[1]
    )


@pytest.fixture(scope="module")
def plain(folder):
    return ocean.fitted_run(folder / "plain", one_month(), [(-31, -22)], 700)


@pytest.mark.parametrize("guess", ["woa/*.nc", "rg.nc"])
def test_with_a_first_guess_one_month_has_true_anomalies_and_the_guesss_pattern(folder, plain, guess):
    run = ocean.fitted_run(
        folder / guess[:2], one_month(), [(-31, -22)], 700, data={"first_guess": str(folder / guess)}
    )
    options = Map(months="2022-02", pressures=[5, 300, 1900], layers=[(0, 700)])
    mapped, without = (make_map(each, options, None).sel(INSIDE) for each in (run, plain))
    truth = usual(2, mapped.pressure, mapped.latitude, mapped.longitude)["temperature"] + WARMER
    errors = [((each.temperature - truth) ** 2).mean() ** 0.5 for each in (mapped, without)]
    assert errors[0] < 0.08 and errors[1] > 2 * errors[0]
    np.testing.assert_allclose(mapped.temperature_anomaly.mean(("latitude", "longitude")), WARMER, atol=0.03)
    assert abs(without.temperature_anomaly.mean()) < 0.1
    heat = WARMER * HEAT_CAPACITY * 700e4 / 9.79 / 1e9
    assert mapped.heat_content_0_700_anomaly.mean() == pytest.approx(heat, rel=0.04)
    targets = ocean.columns(-31.0, -22.0, [300], "2022-02-15")
    for conditioning in ("windows", "profiles"):
        found = gpuargo.open_run(str(run.folder)).predict(targets, conditioning=conditioning)
        assert found.temperature_anomaly.item() == pytest.approx(WARMER, abs=0.1)


def test_a_baseline_from_a_file_changes_the_anomalies_alone(folder, plain):
    options = {"months": "2022-02", "pressures": [100, 1900], "layers": [(0, 700)]}
    own = make_map(plain, Map(**options), None)
    mapped = make_map(plain, Map(**options, baseline=folder / "woa"), None)
    xr.testing.assert_equal(mapped.temperature, own.temperature)
    expected = mapped.salinity - usual(2, mapped.pressure, mapped.latitude, mapped.longitude)["salinity"]
    assert abs(mapped.salinity_anomaly - expected).max() < 0.01
    series = make_series(plain, Series(**options, bounds=(-33, -29, -25, -19), baseline=str(folder / "rg.nc")), None)
    box = xr.Dataset(coords={"latitude": np.arange(-33, -28.9), "longitude": np.arange(-25, -18.9)})
    at_100 = usual(2, 100, box.latitude, box.longitude)["temperature"].mean()
    assert (series.temperature - series.temperature_anomaly)[0, 0].item() == pytest.approx(at_100.item(), abs=0.02)
    assert (abs(series.temperature_anomaly - WARMER) < 3 * series.temperature_sd + 0.02).all()
    assert "rg.nc" in series.temperature_anomaly.long_name


def test_a_runs_own_climatology_as_a_baseline_gives_its_own_anomalies(plain, tmp_path):
    make_map(plain, Map(climatology=True, pressures=[50, 100, 200], grid_degrees=0.5), None, str(tmp_path / "own.nc"))
    own, from_file = (
        make_map(plain, Map(months="2022-02", pressures=[100], baseline=baseline), None).sel(INSIDE)
        for baseline in (None, str(tmp_path / "own.nc"))
    )
    np.testing.assert_allclose(from_file.temperature_anomaly, own.temperature_anomaly, atol=0.01)


def test_a_guess_that_is_elsewhere_or_on_another_scale_or_changed_is_refused(folder, tmp_path):
    with xr.open_dataset(folder / "rg.nc", decode_times=False) as stored:
        stored.assign_coords(LATITUDE=-stored.LATITUDE).to_netcdf(tmp_path / "north.nc")
        stored.ARGO_TEMPERATURE_MEAN.attrs["standard_name"] = "sea_water_potential_temperature"
        stored.to_netcdf(tmp_path / "theta.nc")
    for name, message in (("north.nc", "covers none"), ("theta.nc", "not in-situ temperature")):
        with pytest.raises(gpuargo.InputError, match=message):
            ocean.fitted_run(tmp_path / name[0], one_month(), [(-31, -22)], data={"first_guess": str(tmp_path / name)})
    ocean.fitted_run(tmp_path / "run", one_month(), [(-31, -22)])
    with pytest.raises(gpuargo.InputError, match="first_guess has changed"):
        ocean.fitted_run(tmp_path / "run", one_month(), [(-31, -22)], data={"first_guess": str(folder / "rg.nc")})
