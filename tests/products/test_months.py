"""One m5 run on the simulated basin: its months, members, derived fields, series and report."""

import io
import re
import shutil
import subprocess
from pathlib import Path

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ocean
from support.browser import browser_at
from support.warm import cli

import gpuargo
from gpuargo.analysis.method import Analysis
from gpuargo.api.dry_run import dry_run
from gpuargo.bench import maps as bench
from gpuargo.bench.measure import peak_megabytes
from gpuargo.points import Points
from gpuargo.products.chunks import planning
from gpuargo.products.maps import mapping
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series import summing
from gpuargo.seawater.layers import HEAT_CAPACITY
from gpuargo.simulated.basin import Basin
from gpuargo.sweep.product_tables import Map, Series
from gpuargo.sweep.run import StoredRun

BOX = (-35, -27, -28, -16)
LEVELS = [5, 50, 100, 300, 700, 1200, 2000]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("months")
    table = ocean.floats(20, 120, LEVELS, BOX)
    table["salinity"] += 0.1 * (table.float_id == 1004)
    table.to_parquet(folder / "data.parquet")
    job = {
        "data": {"input": folder / "data.parquet"},
        "regions": {"centres": [[-31, -24], [-31, -20]], "radius_km": 600},
        "fit": {"models": ["m5"]},
        "cluster": {"workers": 1},
        "map": {
            "months": "2022-01:2022-04",
            "pressures": [5, 100, 300, 700],
            "layers": [[0, 700]],
            "pressure_name": "pres",
            "fields": ["conservative_temperature"],
        },
        "series": {"pressures": [100], "layers": [[0, 700]]},
        "report": {},
    }
    gpuargo.run(job, folder / "run")
    return folder / "run"


def mapped(run, **options):
    return make_map(StoredRun(str(run)), Map(**options), None)


def summed(run, **options):
    return summing.make_series(StoredRun(str(run)), Series(**options), None)


def test_a_map_equals_predict_and_a_month_the_mean_of_its_days(run):
    days = [f"2022-02-{day:02}T12:00" for day in range(1, 29)]
    daily = mapped(run, time=days, pressures=[100, 200], layers=[(0, 700)], grid_degrees=2)
    cell = daily.sel(latitude=-30, longitude=-22).isel(time=9)
    place = {"latitude": -30, "longitude": -22, "time": days[9]}
    point = gpuargo.open_run(run).predict(place | {"pressure": [100, 200]})
    for name, column in {
        "salinity": "salinity_full",
        "salinity_anomaly": "salinity",
        "salinity_sd": "salinity_sd",
    }.items():
        np.testing.assert_allclose(cell[name], point[column], rtol=1e-5)
    layer = gpuargo.open_run(run).predict(place, layers=[(0, 700)])
    assert cell.heat_content_0_700_sd.item() == pytest.approx(layer.heat_content_sd.item(), rel=1e-5)
    month = (
        xr.open_dataset(run / "map.nc")
        .sel(time="2022-02", pres=100)
        .squeeze()
        .reindex_like(daily.isel(time=0, pressure=0, drop=True))
    )
    assert month.time_bounds.values.astype("M8[D]").astype(str).tolist() == ["2022-02-01", "2022-03-01"]
    daily = daily.sel(pressure=100).mean("time")
    assert (abs(month.temperature - daily.temperature) / month.temperature_sd).max() < 0.05
    assert (month.temperature_sd / daily.temperature_sd).max() < 1


def test_monthly_maps_miss_the_truth_by_their_errors(run):
    found = xr.open_dataset(run / "map.nc", drop_variables="crs")
    z = []
    for month, days in zip(found.time.values, (31, 28, 31, 30)):
        places = Points.at(found.latitude.values[:, None], found.longitude.values, 0, month)
        truth = Basin(BOX).truth(places, found.pres.values, days).T.reshape(2, *found.temperature.shape[1:])
        for name, true in zip(("temperature", "salinity"), truth):
            z.append(((found[name] - true) / found[f"{name}_sd"]).sel(time=month).values)
    assert np.sqrt(np.nanmean(np.square(z))) == pytest.approx(1, abs=0.2)


def test_chunks_change_nothing_and_a_stopped_map_resumes(run, monkeypatch, tmp_path):
    run = shutil.copytree(run, tmp_path / "run")
    options = {"months": "2022-01:2022-03", "pressures": [300], "members": 2, "grid_degrees": 2}
    whole = mapped(run, **options)
    monkeypatch.setattr(Analysis, "chunk_cells", 5)
    monkeypatch.setattr(planning, "MOST_TIMES", 2)
    with monkeypatch.context() as stopped:
        stopped.setattr(mapping, "remove_scratch", lambda *_: None)
        xr.testing.assert_allclose(mapped(run, **options), whole, atol=1e-4)
        lost, *kept = run.glob("maps/*/*")
        before = [path.stat().st_mtime_ns for path in kept]
        lost.unlink()
        xr.testing.assert_allclose(mapped(run, **options), whole, atol=1e-4)
        assert len(kept) > 2 and before == [path.stat().st_mtime_ns for path in kept]
    xr.testing.assert_allclose(mapped(run, **options), whole, atol=1e-4)
    assert not (run / "maps").exists()


def test_a_large_map_is_streamed_and_leaves_no_copy(run, monkeypatch, tmp_path, client):
    run = shutil.copytree(run, tmp_path / "run")
    expected = xr.load_dataset(run / "map.nc", drop_variables="crs")
    (run / "map.nc").unlink()
    monkeypatch.setattr(mapping, "LARGE_MAP_BYTES", 10)
    found = gpuargo.Run(run, client).map(tmp_path / "large.zarr")
    assert found.temperature.chunks and not (run / "maps").exists()
    xr.testing.assert_allclose(found.compute(), expected, atol=1e-5)


@pytest.mark.parametrize("when", [{"months": "2022-02"}, {"time": "2022-02-15"}])
def test_members_spread_as_the_errors_say(run, when):
    found = mapped(run, pressures=[100, 700], layers=[(0, 700)], members=200, **when)
    for name in ("temperature", "salinity", "heat_content_0_700"):
        z = (found[f"{name}_members"] - found[name]) / found[f"{name}_sd"]
        assert abs(z.mean()) < 0.1 and 0.9 < np.sqrt((z**2).mean()) < 1.1


def test_members_have_the_joint_errors_of_a_dense_solve_and_no_seam(run, tmp_path):
    found = mapped(run, months="2022-02:2022-03", pressures=[100, 300], members=400, grid_degrees=0.5)
    errors = found[["temperature_members", "salinity_members"]] - found[
        ["temperature_members", "salinity_members"]
    ].mean("member")
    line = errors.temperature_members.sel(latitude=-31, pressure=100, longitude=slice(-27, -17)).isel(time=0)
    neighbours = xr.corr(line, line.shift(longitude=1), "member")[1:]
    spec = StoredRun(str(run)).fits(0)["m5"]["model"]
    everywhere = pd.read_parquet(run.parent / "data.parquet").query("pressure in (100, 300)")

    def dense_correlations(table, cells):
        days = [pd.Timestamp(found.time.values[time]) + pd.to_timedelta([-10, 0, 10], "D") for *_, time in cells]
        targets = pd.concat([ocean.columns([-31] * 3, lon, [p], own) for (lon, p, _), own in zip(cells, days)])
        kriged, likely = ocean.with_wide_priors(spec, table), ocean.with_wide_priors(spec, table, swing=0.24)
        weights, _ = ocean.level_kriging(kriged, table, targets, "temperature", ocean.OCEAN)
        covariance = ocean.error_covariance(likely, table, targets, "temperature", weights, ocean.OCEAN)
        dense = covariance.reshape(len(cells), 3, len(cells), 3).mean((1, 3))
        return dense / np.sqrt(np.outer(*[np.diag(dense)] * 2))

    # A seam would show as a pair of neighbours that agree less than they do with no regions at all.
    seamless = dense_correlations(everywhere, [(longitude, 100, 0) for longitude in line.longitude.values])
    np.testing.assert_allclose(neighbours, np.diag(seamless, 1), atol=0.1)
    cells = [(-26, 100, 0), (-25, 100, 0), (-26, 300, 0), (-26, 100, 1)]
    drawn = [errors.temperature_members.sel(latitude=-31, longitude=lon, pressure=p)[:, time] for lon, p, time in cells]
    np.testing.assert_allclose(
        np.corrcoef(drawn), dense_correlations(everywhere.query("longitude < -18.5"), cells), atol=0.15
    )
    assert xr.corr(errors.temperature_members, errors.salinity_members, "member").sel(pressure=300).mean() > 0.4


def test_derived_fields_are_those_of_gsw(run):
    pressures = [5, 10, 20, 30, 40, 50, *range(100, 2001, 100)]
    found = mapped(run, months="2022-02", pressures=pressures, derived=True, members=40, grid_degrees=2)
    cell = found.sel(latitude=-30, longitude=-22).squeeze().astype(float)
    absolute = gsw.SA_from_SP(cell.salinity.values, pressures, -22, -30)
    conservative = gsw.CT_from_t(absolute, cell.temperature.values, pressures)
    density = gsw.sigma0(absolute, conservative)
    np.testing.assert_allclose(cell.potential_density, density, atol=1e-4)
    assert cell.mixed_layer_depth == pytest.approx(np.interp(density[1] + 0.03, density, pressures), abs=0.3)
    height = gsw.geo_strf_dyn_height(
        np.r_[absolute[0], absolute], np.r_[conservative[0], conservative], [0, *pressures], 2000
    )
    assert cell.steric_height == pytest.approx(height[0] / 9.7963, abs=0.005)
    assert cell.steric_height_sd == pytest.approx(cell.steric_height_members.std().item(), rel=0.15)
    assert 1e-3 < cell.steric_height_sd < 0.1


def test_conservative_temperature_is_in_maps_members_and_files(run, tmp_path):
    flags = "--months", "2022-02", "--pressures", "100,700", "--members", 40, "--grid-degrees", 2, "--workers", 1
    cli("map", run, "--out", tmp_path / "map.nc", "--field", "conservative_temperature", *flags)
    found = xr.load_dataset(tmp_path / "map.nc").rename(pres="pressure")
    for ending in ("", "_members"):
        absolute = gsw.SA_from_SP(found[f"salinity{ending}"], found.pressure, found.longitude, found.latitude)
        expected = gsw.CT_from_t(absolute, found[f"temperature{ending}"], found.pressure)
        np.testing.assert_allclose(found[f"conservative_temperature{ending}"], expected, atol=1e-4)
    assert (found.conservative_temperature_sd / found.temperature_sd).mean() == pytest.approx(1, abs=0.13)
    assert found.conservative_temperature.standard_name == "sea_water_conservative_temperature"
    assert "potential_density" not in found
    assert "use one of conservative_temperature" in cli("series", run, "--field", "theta", status=2).stderr


def test_a_series_of_derived_fields_is_the_mean_of_their_maps(run):
    fields = ["conservative_temperature", "steric_height"]
    box = (-33, -29, -25, -19)
    found = summed(run, pressures=[100], layers=[(0, 700)], bounds=box, grid_degrees=2, fields=fields, members=100)
    cells = mapped(run, months="2022-01:2022-04", pressures=[100], grid_degrees=2, fields=fields, members=100)
    cells = cells.sel(latitude=slice(*box[:2]), longitude=slice(*box[2:])).drop_vars("time_bounds").squeeze()
    area = np.cos(np.radians(cells.latitude))
    means = cells.astype(float).weighted(area).mean(["latitude", "longitude"])
    level, layer = found.isel(level=0), found.isel(level=1)
    for name in fields:
        for ending in ("", "_members"):
            np.testing.assert_allclose(level[name + ending], means[name + ending], rtol=1e-5)
    assert layer.steric_height.values == pytest.approx(level.steric_height.values)
    # Θ is a few hundredths below the in-situ temperature, and departs from its climatology by as much.
    np.testing.assert_allclose(layer.temperature - layer.conservative_temperature, 0.04, atol=0.04)
    np.testing.assert_allclose(found.conservative_temperature_anomaly, found.temperature_anomaly, atol=0.005)
    for ending in ("_sd", "_trend_sd"):
        np.testing.assert_allclose(found[f"conservative_temperature{ending}"], found[f"temperature{ending}"], rtol=0.2)
    assert found.conservative_temperature_trend.units == "degree_Celsius year-1"


def test_a_series_sums_the_map_and_its_errors_are_those_of_the_members(run):
    found = summed(run, pressures=[100], layers=[(0, 700)], bounds=(-33.5, -28.5, -26.5, -17.5))
    ensemble = mapped(run, months="2022-01:2022-04", pressures=[100], layers=[(0, 700)], members=400)
    box = (
        ensemble.sel(latitude=slice(-33, -29), longitude=slice(-26, -18))
        .squeeze()
        .drop_vars("time_bounds")
        .astype(float)
    )
    area = 111.195**2 * np.cos(np.radians(box.latitude)) + 0 * box.longitude
    means = box.weighted(area).mean(["latitude", "longitude"])
    level, layer = found.isel(level=0), found.isel(level=1)
    np.testing.assert_allclose(found.area_km2, area.sum(), rtol=1e-4)
    np.testing.assert_allclose(level.salinity, means.salinity, rtol=1e-6)
    np.testing.assert_allclose(level.temperature_anomaly, means.temperature_anomaly, atol=1e-5)
    np.testing.assert_allclose(layer.heat_content, means.heat_content_0_700 * area.sum() * 1e-6, rtol=1e-4)
    np.testing.assert_allclose(level.temperature_sd, means.temperature_members.std("member"), rtol=0.12)
    np.testing.assert_allclose(layer.salinity_sd, means.salinity_0_700_members.std("member"), rtol=0.12)
    per_degree = HEAT_CAPACITY * 700e4 / 9.796 * float(area.sum()) * 1e6 / 1e21
    np.testing.assert_allclose(layer.heat_content_sd, per_degree * layer.temperature_sd, rtol=1e-3)
    years = (found.time - found.time[0]).values / np.timedelta64(1, "D") / 365.2425
    assert level.temperature_trend[0] == pytest.approx(np.polyfit(years, level.temperature_anomaly, 1)[0])
    assert level.heat_content.isnull().all()


def test_the_commands_write_what_other_tools_read(run, tmp_path):
    table = pd.read_csv(io.StringIO(cli("series", run).stdout))
    assert {
        "time",
        "area_km2",
        "temperature",
        "temperature_sd",
        "salinity_sd",
        "heat_content",
        "heat_content_sd",
    } < set(table)
    pd.testing.assert_frame_equal(table, pd.read_csv(run / "series.csv"))
    cli("series", run, "--out", tmp_path / "series.nc")
    np.testing.assert_allclose(xr.open_dataset(tmp_path / "series.nc").temperature.values.ravel(), table.temperature)
    assert "YYYY-MM" in cli("series", run, "--months", "2022-1:2022-13", status=2).stderr
    assert (
        "either time or months"
        in cli("map", run, "--out", "x.nc", "--months", "2022-01", "--time", "2022-01-01", status=2).stderr
    )
    if not shutil.which("cdo"):
        pytest.skip("needs cdo")
    months = subprocess.run(["cdo", "-s", "showmon", run / "map.nc"], capture_output=True, text=True, check=True)
    assert months.stdout.split() == ["1", "2", "3", "4"] and not months.stderr
    levels = subprocess.run(["cdo", "-s", "nlevel", tmp_path / "series.nc"], capture_output=True, text=True, check=True)
    assert set(levels.stdout.split()) == {"2"} and not levels.stderr


def test_months_and_series_of_a_model_of_residuals_are_refused_before_any_fit(run, tmp_path):
    job = {"data": {"input": run.parent / "data.parquet"}, "regions": {"grid_degrees": 10}, "mean": {}}
    for table in ({"map": {"members": 3}}, {"series": {}}):
        with pytest.raises(gpuargo.InputError, match="needs m5"):
            gpuargo.run(job | table, tmp_path / "run")


def test_a_bad_float_is_in_the_results_and_the_report(run):
    assert set(gpuargo.open_run(run).results.suspect_floats.values.ravel()) - {""} == {"1004"}
    assert pd.read_csv(run / "tables/suspect_floats.csv").offset.item() == pytest.approx(0.1, abs=0.02)
    assert "Floats that disagree" in (run / "report.html").read_text()


@pytest.mark.parametrize("width", [390, 1280])
def test_the_report_opens_on_the_ocean_with_a_choice_of_depth_and_month(run, width):
    from selenium.webdriver.support.select import Select

    with browser_at(run / "report.html", width) as browser:
        seen = set()
        for choice, text in (
            ("month", "2022-04"),
            ("month", "2022-01"),
            ("depth", "700 dbar"),
            ("variable", "salinity"),
        ):
            Select(browser.find_element("id", choice)).select_by_visible_text(text)
            field = browser.find_element("css selector", "#maps .field")
            seen.add(field.get_attribute("src"))
        assert len(seen) == 4 and field.size["width"] > 300 and field.location["y"] < 450
        Select(browser.find_element("id", "variable")).select_by_visible_text("conservative_temperature")
        assert "of conservative_temperature" in browser.find_element("css selector", "#maps .field").get_attribute(
            "alt"
        )
        assert [own.text for own in browser.find_elements("tag name", "h2")][:3] == ["Section", "Series", "Estimates"]
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        assert browser.get_log("browser") == []


def test_a_dry_run_counts_the_map_and_the_series(run, tmp_path):
    printed = dry_run(StoredRun(str(run)).job, str(tmp_path / "run"), 1)
    cells = int(xr.open_dataset(run / "map.nc").temperature.notnull().any("pres").sum())
    assert re.search(rf"map cells +{cells:,} ", printed) and "series cells" in printed


def test_a_run_without_a_map_or_series_gets_quick_ones_in_its_report(run, tmp_path):
    run = shutil.copytree(run, tmp_path / "run", ignore=shutil.ignore_patterns("map.nc", "series.csv"))
    page = Path(gpuargo.open_run(run).report()).read_text()
    assert "<option>1900 dbar</option>" in page and "<h2>Series</h2>" in page


def test_the_benchmark_of_maps_checks_and_times_each_case(run, tmp_path, monkeypatch):
    monkeypatch.setattr(bench, "in_fresh_process", lambda work, *given: work(*given) | {"megabytes": peak_megabytes()})
    rows = bench.measure(str(shutil.copytree(run, tmp_path / "run")), degrees=4)
    assert len(rows) == 6 and rows[0].value < 1e-3 and all(row.value > 0 for row in rows[1:])


def test_the_error_of_a_short_trend_is_that_of_a_dense_solve_of_the_anomalies(run, tmp_path):
    table = pd.read_parquet(run.parent / "data.parquet").query("pressure == 5")
    alone = ocean.fitted_run(tmp_path, table, [(-31, -22)])
    spec = alone.fits(0)["m5"]["model"]
    found = summed(alone.folder, pressures=[5], bounds=(-31.5, -30.5, -22.5, -21.5)).squeeze()
    cell = mapped(alone.folder, pressures=[5], trend=True, members=400).sel(latitude=-31, longitude=-22).squeeze()
    days = found.time.values[:, None] + np.array([-10, 0, 10]) * np.timedelta64(1, "D")
    targets = ocean.columns([-31] * days.size, -22, [5], days.ravel())
    years = (found.time - found.time.mean()).values / np.timedelta64(1, "D") / 365.2425
    kriged, likely = ocean.with_wide_priors(spec, table), ocean.with_wide_priors(spec, table, swing=0.24)

    def dense_sd(fields, over_months):
        weights, _ = ocean.level_kriging(kriged, table, targets, "temperature", fields)
        over_days = np.repeat(over_months, 3) / 3
        covariance = ocean.error_covariance(likely, table, targets, "temperature", weights, fields)
        return np.sqrt(over_days @ covariance @ over_days)

    calibration = cell.temperature_sd[0].item() / dense_sd(ocean.OCEAN, [1, 0, 0, 0])
    expected = calibration * dense_sd(set(ocean.OCEAN) - set(ocean.CLIMATOLOGY), years / (years @ years))
    assert [found.temperature_trend_sd[0], cell.temperature_trend_sd] == pytest.approx([expected] * 2, rel=0.12)
    assert expected > 1.2 * calibration * dense_sd(ocean.OCEAN, years / (years @ years))
