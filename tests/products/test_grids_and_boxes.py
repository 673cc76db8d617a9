"""Maps of a part or on another product's grid, series of several boxes, and members of predictions."""

import shutil

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ocean
from support.warm import cli

import gpuargo
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series.files import as_table
from gpuargo.products.series.summing import make_series
from gpuargo.sweep.product_tables import Map, Series

BOXES = {"west": (-33, -29, -25, -22), "=east": (-33, -29, -22, -19)}
MONTHS = {"months": "2022-02:2022-03"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return ocean.fitted_run(tmp_path_factory.mktemp("grids"), ocean.floats(14, 120), [(-31, -22)], 600)


def other_product(path):
    """From the north, on longitudes from 0, with depths in single precision."""
    axes = {
        "lev": ("lev", np.float32([10.3, 300.7, 2500]), {"units": "meters", "positive": "down"}),
        "lat": ("lat", np.float32(np.arange(-27.5, -40, -1)), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(330.5, 345), {"units": "degrees_east"}),
    }
    theirs = xr.Dataset({"TEMP": (list(axes), np.ones((3, 13, 15)))}, axes)
    theirs.to_netcdf(path)
    return theirs


def test_a_part_of_a_map_is_that_part_of_the_whole(run):
    whole = make_map(run, Map(**MONTHS, pressures=[100]), None)
    part = make_map(run, Map(**MONTHS, pressures=[100], bounds=(-32, -30, -24.5, -20)), None)
    xr.testing.assert_allclose(part, whole.sel(latitude=slice(-32, -30), longitude=slice(-24, -20)), atol=1e-4)


@pytest.mark.parametrize("name", ["map.nc", "map.zarr"])
def test_a_map_like_another_product_is_one_subtraction_from_it(run, tmp_path, name):
    theirs = other_product(tmp_path / "theirs.nc")
    options = Map(**MONTHS, like=str(tmp_path / "theirs.nc"), fields=["geostrophic_velocity"], sampling=True)
    make_map(run, options, None, str(tmp_path / name))
    ours = xr.load_dataset(tmp_path / name)
    assert (ours.temperature - theirs.TEMP).shape == (2, 2, 13, 15)
    pressures = gsw.p_from_z(-theirs.lev.values[:2], -31).tolist()
    own = make_map(run, Map(**MONTHS, pressures=pressures, grid_degrees=0.5, bounds=(-31.5, -31.5, -22.5, -22.5)), None)
    np.testing.assert_allclose(ours.temperature.sel(lat=-31.5, lon=337.5), own.temperature.squeeze(), atol=1e-3)
    assert ours.profile_count.sum() > 50
    again = make_map(run, options.model_copy(update={"months": "2022-02:2022-04"}), None, str(tmp_path / name))
    np.testing.assert_array_equal(again.temperature[:2], ours.temperature)
    part = make_map(run, options.model_copy(update={"pressures": [100], "bounds": (-32, -30, -24, -20)}), None)
    assert part.temperature.sizes == {"time": 2, "pressure": 1, "lat": 2, "lon": 4}


def test_a_job_can_have_another_grid_and_boxes_and_its_report_shows_them(run, client, tmp_path):
    other_product(tmp_path / "theirs.nc")
    shutil.copytree(run.folder.parent.location, tmp_path / "copy")
    job = {
        "data": {"input": run.job.data.input},
        "regions": {"centres": [(-31, -22)], "radius_km": 600},
        "fit": {"models": ["m5"], "backend": "cpu"},
        "map": MONTHS | {"like": str(tmp_path / "theirs.nc")},
        "series": {"boxes": BOXES, "pressures": [100]},
        "report": {},
    }
    gpuargo.run(job, tmp_path / "copy/run", client)
    assert set(pd.read_csv(tmp_path / "copy/run/series.csv").box) == {"west", "'=east", "west - =east"}
    page = (tmp_path / "copy/run/report.html").read_text()
    assert "=east is latitudes -33 to -29 and longitudes -22 to -19" in page and "<option>2022-02</option>" in page


def test_boxes_are_their_own_series_and_their_difference_has_the_error_of_its_members(run):
    options = MONTHS | {"layers": [(0, 700)], "members": 400, "fields": ["isotherm_depth_12"]}
    series = make_series(run, Series(**options, boxes=BOXES), None)
    alone = make_series(run, Series(**options, bounds=BOXES["=east"]), None)
    west, east, difference = (series.sel(box=name) for name in (*BOXES, "west - =east"))
    for name in ("heat_content", "temperature", "isotherm_depth_12"):
        np.testing.assert_allclose(east[f"{name}_sd"], alone[f"{name}_sd"], rtol=1e-4)
        np.testing.assert_allclose(difference[f"{name}_anomaly"], west[f"{name}_anomaly"] - east[f"{name}_anomaly"])
        spread = (west[f"{name}_members"] - east[f"{name}_members"]).std("member")
        np.testing.assert_allclose(difference[f"{name}_sd"], spread, rtol=0.12)
    assert len(as_table(series)) == 3 * 2 * 400
    numbered = make_series(run, Series(**MONTHS, pressures=[100], bounds=list(BOXES.values())), None)
    assert numbered.box.values.tolist() == ["1", "2", "1 - 2"]


@pytest.mark.parametrize("layers", [[], [(0, 700), (700, 1900)]])
def test_the_members_of_a_prediction_have_its_value_and_error_and_vary_together(run, layers):
    targets = ocean.columns([-31.0, -31.05, -28], [-22.0] * 3, [200] if layers else [55, 300], "2022-02-20")
    opened = gpuargo.open_run(str(run.folder))
    found = opened.predict(targets, layers=layers, members=600)
    xr.testing.assert_allclose(found[["temperature_full", "salinity_sd"]].drop_vars("member", errors="ignore"),
                               opened.predict(targets, layers=layers)[["temperature_full", "salinity_sd"]])  # fmt: skip
    for name in ("temperature", "salinity", *(["heat_content"] if layers else [])):
        errors = (found[f"{name}_members"] - found[f"{name}_full"]) / found[f"{name}_sd"]
        assert abs(errors.mean("member")).max() < 0.2 and abs(errors.std("member") - 1).max() < 0.2
    near, beside, far = found.temperature_members.values.reshape(3, 2, -1)[:, 0 if layers else 1]
    assert np.std(near - beside) < 0.8 * np.std(near - far)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("map", {"bounds": (-30, -33, -25, -20)}, "bounds is"),
        ("map", {"ocean": "indian"}, "unknown key ocean"),
        ("map", {"densities": [26.5], "pressures": [10]}, "leave out pressures"),
        ("map", {"like": "missing.nc"}, "like: missing.nc matches no"),
        ("series", {"bounds": [(-33, -29, -25, -22), (5, 0, 0, 5)]}, r"^the series: bounds is \(5"),
        ("series", {"time": "2022-02-03"}, "unknown key time"),
        ("series", {"climatology": True}, "unknown key climatology"),
        ("series", {"boxes": {"dry": (20, 25, 0, 10)}}, "the box dry: no cell"),
    ],
)
def test_an_error_names_the_argument_as_it_was_written(run, method, options, message):
    with pytest.raises(gpuargo.InputError, match=message):
        getattr(gpuargo.open_run(str(run.folder)), method)(**options)


def test_the_commands_take_boxes_and_members_and_name_their_flags_in_errors(run, tmp_path):
    folder, month = str(run.folder), ("--months", "2022-02")
    boxes = ("--box", "a=-33,-29,-25,-22", "--box", "b=-33,-29,-22,-19")
    cli("series", folder, *month, *boxes, "--out", tmp_path / "boxes.csv", "--workers", 1)
    assert set(pd.read_csv(tmp_path / "boxes.csv").box) == {"a", "b", "a - b"}
    ocean.columns(-31.0, -22.0, [100], "2022-02-20").to_csv(tmp_path / "targets.csv", index=False)
    cli("predict", folder, tmp_path / "targets.csv", "--members", 3, "--out", tmp_path / "members.csv")
    assert pd.read_csv(tmp_path / "members.csv").member.tolist() == [0, 1, 2]
    for flag, value in (("--grid-degrees", "-1"), ("--field", "speed"), ("--bounds", "5,0,0,5")):
        assert f"{flag} is" in cli("map", folder, "--out", tmp_path / "m.nc", flag, value, status=2).stderr
