"""What papers report, from three years of the simulated basin; and what a series says of what it lacks."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ocean
from support.warm import cli

import gpuargo
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series import summing
from gpuargo.sweep.product_tables import Map, Series

BOX = (-35, -27, -28, -16)
INNER = (-33, -29, -25, -19)  # Its edges are those of cells of 2°.
CENTRES = [(-31, -24), (-31, -20)]


def exact_km2(south, north, west, east):
    return 6371.0**2 * np.radians(east - west) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


@pytest.fixture(scope="module")
def table():
    table = ocean.floats(9, 1096, [5, 100, 300], BOX).drop(columns="salinity")
    return table[table.profile % 3 == 0]


@pytest.fixture(scope="module")
def run(table, tmp_path_factory):
    return ocean.fitted_run(tmp_path_factory.mktemp("years"), table, CENTRES, 700)


def summed(run, **options):
    defaults = {"bounds": INNER, "grid_degrees": 2} | ({} if "layers" in options else {"pressures": [100]})
    return summing.make_series(run, Series(**defaults | options), None).isel(level=0)


def mapped(run, **options):
    return make_map(run, Map(**{"pressures": [100], "grid_degrees": 2} | options), None)


def years_of(time):
    return (time - time[0]).values / np.timedelta64(1, "D") / 365.2425


def slope_beside_seasons(time, values):
    """By least squares, with a level for each calendar month. Time is the first axis."""
    design = np.column_stack([years_of(time), pd.get_dummies(time.dt.month.values, dtype=float)])
    return np.tensordot(np.linalg.pinv(design)[0], np.asarray(values, float), 1)


def test_heat_adds_up_over_boxes_that_cut_through_cells(run):
    boxes = [(-33.2, -29.4, -25.3, -19.1), (-33.2, -29.4, -25.3, -22.4), (-33.2, -29.4, -22.4, -19.1)]
    whole, west, east = (summed(run, bounds=box, layers=[(0, 300)], months="2023-02") for box in boxes)
    assert [whole.area_km2.item(), whole.ocean_km2.item()] == pytest.approx([exact_km2(*boxes[0])] * 2)
    assert whole.heat_content.item() == pytest.approx((west.heat_content + east.heat_content).item(), rel=1e-9)
    joules = 1027 * 3992 * whole.temperature.item() * 298 * exact_km2(*boxes[0]) * 1e6
    assert whole.heat_content.item() == pytest.approx(joules / 1e21, rel=0.01)


def test_an_area_is_a_box_an_ocean_or_a_mask(run, tmp_path):
    path = str(tmp_path / "mask.nc")
    axes = {"lat": np.arange(-29.25, -33, -0.5), "lon": np.arange(335.25, 341, 0.5)}
    xr.DataArray(np.ones((8, 12)), axes, name="basin").to_netcdf(path)
    box = summed(run, months="2023-02")
    for options in ({"mask": path, "bounds": None}, {"ocean": "Atlantic"}):
        other = summed(run, months="2023-02", **options)
        for name in ("temperature", "temperature_sd", "area_km2", "ocean_km2"):
            assert other[name].item() == pytest.approx(box[name].item(), rel=1e-6)
    for options in ({"ocean": "pacific"}, {"mask": path, "bounds": (-28, -27, -25, -19)}):
        with pytest.raises(gpuargo.InputError, match="lies in that area"):
            summed(run, months="2023-02", **options)


def test_annual_means_baselines_and_trends_have_the_errors_of_the_members(run):
    monthly = summed(run, members=1000, baseline="2022:2023")
    annual = summed(run, annual=True)
    days = monthly.time.dt.days_in_month
    members = monthly.temperature_members

    def by_year(values):
        return (values * days).groupby("time.year").sum() / days.groupby("time.year").sum()

    np.testing.assert_allclose(annual.temperature, by_year(monthly.temperature), rtol=1e-9)
    np.testing.assert_allclose(annual.temperature_sd, by_year(members).std("member"), rtol=0.08)
    np.testing.assert_allclose(monthly.temperature_sd, members.std("member"), rtol=0.08)
    assert annual.time_bounds[1].dt.strftime("%F").values.tolist() == ["2023-01-01", "2024-01-01"]

    def from_baseline(values):
        return values.groupby("time.month") - values.sel(time=slice("2022", "2023")).groupby("time.month").mean()

    np.testing.assert_allclose(monthly.temperature_anomaly, from_baseline(monthly.temperature), atol=0.01)
    np.testing.assert_allclose(monthly.temperature_anomaly_sd, from_baseline(members).std("member"), rtol=0.08)
    trend = slope_beside_seasons(monthly.time, monthly.temperature)
    assert monthly.temperature_trend[0] == pytest.approx(trend, abs=1e-3)
    trends = slope_beside_seasons(monthly.time, members.transpose("time", "member"))
    assert monthly.temperature_trend_sd[0] == pytest.approx(trends.std(), rel=0.08)


def test_heating_is_the_trend_of_heat_over_the_area(run):
    found = summed(run, layers=[(0, 300)]).isel(time=0)
    watts_per_degree_a_year = 1027 * 3992 * 298 / 31_557_000
    assert found.heating_w_m2 == pytest.approx(watts_per_degree_a_year * found.temperature_trend.item(), rel=0.02)
    assert found.heating_w_m2_sd == pytest.approx(watts_per_degree_a_year * found.temperature_trend_sd.item(), rel=0.02)


def test_a_map_of_the_trend_and_of_anomalies_from_a_baseline(run):
    found = mapped(run, trend=True, baseline="2022:2023", members=50).squeeze("pressure")
    trend = slope_beside_seasons(found.time, found.temperature)
    np.testing.assert_allclose(found.temperature_trend, trend, atol=2e-3)
    trends = slope_beside_seasons(found.time, found.temperature_members.transpose("time", ...))
    np.testing.assert_allclose(found.temperature_trend_sd, np.sqrt(((trends - trend) ** 2).mean(0)), rtol=0.01)
    means = found.temperature.sel(time=slice("2022", "2023")).groupby("time.month").mean()
    np.testing.assert_allclose(found.temperature_anomaly, found.temperature.groupby("time.month") - means, atol=0.01)
    alone = mapped(run, months="2024-05", baseline="2022:2023").temperature_anomaly.squeeze()
    np.testing.assert_allclose(alone, found.temperature_anomaly.sel(time="2024-05").squeeze(), atol=1e-5)


def test_the_trend_of_one_year_is_not_its_season(run, caplog):
    found = summed(run, months="2023-02:2024-01", pressures=[5])
    assert np.polyfit(years_of(found.time), found.temperature, 1)[0] < -0.7
    assert found.temperature_trend[0] == pytest.approx(
        np.polyfit(years_of(found.time), found.temperature_anomaly, 1)[0]
    )
    assert "these months do not repeat" in caplog.text


def test_years_outside_the_record_get_a_warning_and_wider_errors(run, caplog):
    inside = summed(run, months="2023-06")
    assert not caplog.text
    assert summed(run, months="2029-06").temperature_sd.item() > 4 * inside.temperature_sd.item()
    assert "times in 2029 lie outside the record" in caplog.text


def test_the_default_series_keeps_to_the_selected_months_and_others_are_guesses(table, tmp_path, caplog):
    run = ocean.fitted_run(tmp_path, table, CENTRES[:1], select={"months": [1, 2]})
    summer = summed(run, pressures=[5])
    assert summer.time.dt.month.values.tolist() == [1, 2] * 3 and not caplog.text
    winter = summed(run, months="2023-08", pressures=[5])
    assert "no year has data for August" in caplog.text
    missed = winter.temperature.item() - table[(table.pressure == 5) & (table.time.dt.month == 8)].temperature.mean()
    assert 0.5 < abs(missed) / winter.temperature_sd.item() < 2


def test_gaps_between_floats_are_filled_unless_a_distance_is_given(run, caplog):
    beyond = {"bounds": (-37, -29, -25, -19), "months": "2023-02"}
    filled = summed(run, **beyond)
    assert filled.area_km2.item() == pytest.approx(exact_km2(*beyond["bounds"])) and not caplog.text
    holed = summed(run, max_distance_km=80, **beyond)
    assert holed.ocean_km2.item() == filled.ocean_km2.item() > 1.2 * holed.area_km2.item()
    assert "of the area has no temperature at 100 dbar" in caplog.text and "max_distance_km" in holed.comment
    cells = [mapped(run, months="2023-02", **limit).temperature.count() for limit in ({}, {"max_distance_km": 80})]
    assert cells[0] > 1.2 * cells[1]


def test_a_pending_region_is_stated_and_warned_of(table, tmp_path, caplog):
    run = ocean.fitted_run(tmp_path, table, CENTRES, 400, fitted=CENTRES[:1])
    found = summed(run, bounds=(-33, -29, -25, -17), months="2023-02")
    assert found.area_km2.item() < 0.8 * found.ocean_km2.item()
    assert "1 pending of the regions here have no fit" in found.comment and "--retry-failed" in caplog.text


def test_the_default_depths_are_those_of_the_area(table, tmp_path):
    shelf = table[table.pressure < 200].eval("latitude = latitude - 20").eval("float_id = float_id + 100")
    deep = ocean.floats(9, 40, [5, 300, 700], BOX).drop(columns="salinity")
    run = ocean.fitted_run(tmp_path, pd.concat([shelf.eval("profile = profile + 10000"), deep]), CENTRES[:1])
    found = summing.make_series(run, Series(bounds=INNER, months="2022-01"), None)
    assert (found.top.item(), found.bottom.item()) == (0, 700)


def test_a_map_takes_times_as_numpy_pandas_and_xarray_give_them():
    times = pd.to_datetime(["2023-01-16 12:00", "2023-02-15 00:00"])
    for given in (times, times.values, xr.DataArray(times), list(times.values)):
        assert Map(time=given).time == list(times)


def test_a_file_records_its_area_and_its_methods(run, tmp_path):
    flags = "--bounds=-33,-29,-25,-19", "--layer", "0:300", "--annual", "--members", 3, "--baseline", "2022:2023"
    for name in ("series.nc", "series.csv"):
        cli("series", run.folder, "--out", tmp_path / name, "--grid-degrees", 2, "--workers", 1, *flags)
    found = xr.open_dataset(tmp_path / "series.nc")
    assert found.latitude_bounds.values.tolist() == [-33, -29] and found.longitude_bounds.values.tolist() == [-25, -19]
    assert found.heat_content.cell_methods == "area: sum where sea time: mean" and "-33 to -29" in found.area
    assert "2022 to 2023" in found.heat_content_anomaly.long_name
    rows = pd.read_csv(tmp_path / "series.csv")
    np.testing.assert_allclose(
        rows.heat_content_members, found.heat_content_members.transpose("time", ...).values.ravel()
    )
    if not shutil.which("cdo"):
        pytest.skip("needs cdo")
    years = subprocess.run(["cdo", "-s", "showyear", tmp_path / "series.nc"], capture_output=True, text=True)
    assert years.stdout.split() == ["2022", "2023", "2024"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "2015:2005"}, "swap them"),
        ({"baseline": "05:15"}, "YYYY:YYYY"),
        ({"mask_region": 3}, "give the mask too"),
        ({"bounds": (-30, -30, -25, -19)}, "hold no area"),
    ],
)
def test_bad_options_say_what_to_do(run, options, message):
    with pytest.raises(gpuargo.InputError, match=re.escape(message)):
        gpuargo.open_run(str(run.folder)).series(**options)


def test_a_region_with_too_few_profiles_is_filled_from_further_out(table, tmp_path):
    thinned = table[(table.longitude < -22) | (table.profile % 90 == 0)]
    run = ocean.fitted_run(tmp_path, thinned, [(-31, -25), (-31, -18.5)], 350, fitted=[(-31, -25)])
    assert run.status()["skipped"] == 1
    box = (-32, -30, -19.5, -17.5)
    found = summed(run, bounds=box, months="2023-02", grid_degrees=1)
    assert found.area_km2.item() == pytest.approx(exact_km2(*box))
    hidden = table[(table.pressure == 100) & (table.longitude > -20) & table.latitude.between(-33, -29)]
    predicted = gpuargo.open_run(str(run.folder)).predict(hidden.drop(columns="float_id"))
    z = (predicted.temperature_full.values - hidden.temperature) / predicted.temperature_sd.values
    assert z.notnull().all() and 0.5 < np.sqrt(np.mean(z**2)) < 1.3
