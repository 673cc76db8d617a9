"""m5 with sea level: what it gains, what it does in gaps, and its updates."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ocean

import gpuargo
from gpuargo.points import Points, scramble
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series.summing import make_series
from gpuargo.simulated.basin import Basin
from gpuargo.sweep.product_tables import Map, Series

BOX = (-36, -26, -30, -14)
CENTRE = (-31, -22)
ICE_EDGE = -33.0
LEVELS = [10, 300, 700, 1200]
MONTHS = {"months": "2022-02:2022-05", "pressures": [300], "grid_degrees": 0.5}
OPEN = {"latitude": slice(-31, -27), "longitude": slice(-28, -16)}
UNDER_ICE = {"latitude": slice(-35.5, ICE_EDGE - 0.5), "longitude": slice(-28, -16)}


def size(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def true_months(basin, mapped):
    truth = []
    for time in mapped.time.values:
        places = Points.at(mapped.latitude.values[:, None], mapped.longitude.values, 0, time)
        truth.append(basin.truth(places, mapped.pressure.values, pd.Timestamp(time).days_in_month)[..., 0].T)
    return mapped.temperature.copy(data=np.reshape(truth, mapped.temperature.shape))


def iced(sea_level):
    return sea_level.where(sea_level.latitude > ICE_EDGE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("covariates")
    sea_level = Basin(BOX).sea_level(400, 5)
    iced(sea_level).to_netcdf(folder / "sla.nc")
    iced(Basin(BOX, seed=5).sea_level(200)).to_netcdf(folder / "other.nc")
    Basin(BOX).sea_level(400, 5).sel(time=slice("2022-04-30")).to_netcdf(folder / "early.nc")
    return folder


def run_with(folder, *names):
    covariates = {name: str(folder / f"{name}.nc") for name in names}
    return ocean.fitted_run(
        folder / "+".join(["run", *names]), ocean.floats(20, 180, LEVELS, BOX), [CENTRE], covariates=covariates
    )


@pytest.fixture(scope="module")
def maps(folder):
    return [make_map(run_with(folder, *names), Map(**MONTHS, members=60), None) for names in ([], ["sla"])]


def test_sea_level_adds_eddies_and_the_errors_still_hold(maps):
    without, mapped = (each.sel(OPEN) for each in maps)
    truth = true_months(Basin(BOX), mapped)
    assert size(mapped.temperature - truth) < 0.6 * size(without.temperature - truth)
    assert size((mapped.temperature - truth) / mapped.temperature_sd) == pytest.approx(1, abs=0.3)
    assert size(mapped.temperature_members.std("member") / mapped.temperature_sd) == pytest.approx(1, abs=0.12)
    climatologies = [each.temperature - each.temperature_anomaly for each in maps]
    np.testing.assert_allclose(*climatologies, atol=1e-4)


def test_in_a_gap_the_result_is_that_without_it_and_there_is_no_seam(folder, maps):
    without, mapped = maps
    xr.testing.assert_allclose(mapped.sel(UNDER_ICE), without.sel(UNDER_ICE), atol=1e-4)
    line = ocean.columns(np.linspace(-34, -30, 1200), -22.0, [300], "2022-03-10")
    found = gpuargo.open_run(folder / "run+sla/run").predict(line)
    for name in ("temperature_full", "temperature_sd"):
        assert abs(np.diff(found[name], 2)).max() < 0.01 * found.temperature_sd.mean()


def test_a_field_that_tells_nothing_changes_nothing(folder, maps):
    xr.testing.assert_allclose(make_map(run_with(folder, "other"), Map(**MONTHS, members=60), None), maps[0], atol=1e-4)


def test_where_one_of_two_covariates_ends_the_other_still_serves(folder, maps):
    both = make_map(run_with(folder, "sla", "early"), Map(**MONTHS, members=60), None)
    later = {"time": slice("2022-05", None)}
    xr.testing.assert_allclose(both.sel(later), maps[1].sel(later), atol=1e-4)
    february = UNDER_ICE | {"time": "2022-02"}
    assert both.temperature_sd.sel(february).mean() < 0.9 * maps[1].temperature_sd.sel(february).mean()


def test_a_series_across_the_gaps_edge_is_the_mean_of_the_map_with_the_error_of_its_members(folder, maps):
    run = run_with(folder, "sla")
    series = make_series(run, Series(**MONTHS, bounds=(-34.25, -29.75, -26.25, -17.75), members=60), None).squeeze()
    inside = maps[1].drop_vars("time_bounds").sel(latitude=slice(-34, -30), longitude=slice(-26, -18)).squeeze()
    means = inside.weighted(np.cos(np.radians(inside.latitude))).mean(("latitude", "longitude"))
    np.testing.assert_allclose(series.temperature, means.temperature, atol=1e-3)
    assert size((series.temperature_members - means.temperature_members) / series.temperature_sd) < 0.1


def test_a_revised_covariate_is_a_revised_input_and_the_run_does_without_the_files(tmp_path, client):
    ocean.floats(12, 400, [300], BOX).to_parquet(tmp_path / "data.parquet")
    sea_level = Basin(BOX).sea_level(400)
    sea_level.to_netcdf(tmp_path / "sla.nc")
    job = {"data": {"input": tmp_path / "data.parquet"}, "regions": {"centres": [CENTRE]}}
    job["map"] = {"months": "all", "pressures": [300], "grid_degrees": 2}

    def swept(job, **options):
        gpuargo.run(job, tmp_path / "run", client, **options)
        return xr.load_dataset(tmp_path / "run/map.nc").sel(OPEN)

    plain = swept(job)
    job["covariates"] = {"sla": tmp_path / "sla.nc"}
    first = swept(job, update=True)
    assert first.temperature_sd.mean() < 0.9 * plain.temperature_sd.mean()
    bump = 0.1 * np.exp(-((sea_level.latitude + 28) ** 2) - (sea_level.longitude + 22) ** 2)
    (sea_level + bump * (sea_level.time.dt.strftime("%y%m") == "2212")).to_netcdf(tmp_path / "sla.nc")
    with pytest.raises(gpuargo.InputError, match="covariates have changed.*--update"):
        swept(job)
    change = (swept(job, update=True) - first).temperature
    assert change.sel(time="2022-12", latitude=-28, longitude=-22) > 0.1 and not change.sel(time=slice("2022-05")).any()
    run = gpuargo.open_run(tmp_path / "run")
    before = run.predict(ocean.columns(-30.0, -22.0, [300], "2022-06-03"))
    (tmp_path / "sla.nc").unlink()
    shutil.rmtree(tmp_path / "run/regressions")
    after = run.predict(ocean.columns(-30.0, -22.0, [300], "2022-06-03"))
    assert abs(after.temperature_full - before.temperature_full) < 0.2 * before.temperature_sd


@pytest.mark.slow
def test_a_rise_in_mass_is_not_taken_for_warming_and_errors_hold_under_ice_too(tmp_path):
    """Ten years in each of two oceans. Taken for warming, the mass would add a fifth to the trend."""
    days = 3652
    cells, means, trends = {"open": [], "ice": []}, {"open": [], "ice": []}, []
    for seed in range(2):
        basin = Basin(BOX, seed)
        iced(basin.sea_level(days, 15, 1.0)).to_netcdf(tmp_path / f"{seed}.nc")
        table = gpuargo.read(basin.profiles(16, days, np.array([5.0, 150, 400, 700]))).to_dataframe()
        table = table.drop(columns="salinity")[table.profile % 2 == 0]
        run = ocean.fitted_run(tmp_path / str(seed), table, [CENTRE], covariates={"sla": str(tmp_path / f"{seed}.nc")})
        options = {"months": "2022-01:2031-12", "pressures": [5, 150, 400, 700]}
        mapped = make_map(run, Map(**options), None).sel(latitude=slice(-35, -27), longitude=slice(-28, -16))
        truth = true_months(basin, mapped)
        for name, (south, north) in {"open": (-31, -27), "ice": (-35, -34)}.items():
            part = {"latitude": slice(south, north)}
            cells[name].append(((mapped.temperature - truth) / mapped.temperature_sd).sel(part).values.ravel())
            series = make_series(run, Series(**options, bounds=(south - 0.5, north + 0.5, -28.5, -15.5)), None)
            true_means = truth.sel(part).weighted(np.cos(np.radians(truth.latitude))).mean(("latitude", "longitude"))
            means[name].append((series.temperature.values - true_means.values) / series.temperature_sd.values)
        heat = [
            np.trapezoid(each.mean(("latitude", "longitude")), each.pressure) for each in (mapped.temperature, truth)
        ]
        trends.append([np.polyfit(np.arange(10), each.reshape(10, 12).mean(1), 1)[0] for each in heat])
    found, true = np.mean(trends, 0)
    assert found == pytest.approx(true, rel=0.05)
    assert [size(np.concatenate(each)) for each in (*cells.values(), *means.values())] == pytest.approx(
        [1] * 4, abs=0.15
    )


@pytest.mark.slow
def test_a_real_satellite_grid_cuts_the_error_at_withheld_floats_and_a_shifted_one_does_no_harm(real, tmp_path):
    with xr.open_dataset(real / "data/ocean/satellite.nc") as grid:
        grid.assign_coords(time=grid.time.to_index() + pd.DateOffset(years=5)).to_netcdf(tmp_path / "shifted.nc")
    table = pd.read_parquet(real / "data/ocean/januaries.parquet").drop(columns=["gpgp", "levitus"])
    table = table[table.latitude.between(20, 70) & table.longitude.between(-45, 5)]
    is_withheld = scramble(table.float_id.values) % 4 == 0
    test = table[is_withheld & table.latitude.between(31, 59) & table.longitude.between(-29, -1)]
    centres = [(latitude, longitude) for latitude in (36, 45, 54) for longitude in (-24, -13)]
    scores = []
    for k, covariates in enumerate(
        [{}, {"heat": str(real / "data/ocean/satellite.nc")}, {"heat": str(tmp_path / "shifted.nc")}]
    ):
        run = ocean.fitted_run(tmp_path / str(k), table[~is_withheld], centres, covariates=covariates)
        found = gpuargo.open_run(str(run.folder)).predict(test[["latitude", "longitude", "pressure", "time"]])
        errors = found.temperature_full.values - test.temperature.values
        scores.append((size(errors), np.mean(np.abs(errors) < 1.645 * found.temperature_sd.values)))
    (without, _), (with_it, covered), (shifted, _) = scores
    assert with_it < 0.7 * without and shifted < 1.01 * without and 0.87 <= covered <= 0.93
