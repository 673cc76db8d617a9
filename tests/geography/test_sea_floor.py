"""Maps and predictions keep to the water, and to the depths that have data."""

import numpy as np
import pytest
import xarray as xr
from support.cases import model, sample
from support.runs import write_job

import gpuargo
from gpuargo.geography.sea_floor import SeaFloor


def floor_dbar(latitudes, longitudes, path=None):
    latitudes, longitudes = np.atleast_1d(latitudes, longitudes)
    with SeaFloor(path) as floor:
        found = floor.dbar(latitudes + 0.0, longitudes + 0.0, np.ones((len(latitudes), len(longitudes)), bool))
        floor.check_coverage()
    return found


@pytest.mark.parametrize(
    ("latitude", "longitude", "least", "most"),
    [
        (56, 3, 40, 110),  # the North Sea
        (-46, -63, 60, 140),  # the Patagonian shelf
        (-44, 180, 250, 900),  # the Chatham Rise, on the dateline
        (-30, 340, 2000, 2200),  # the open Atlantic
        (90, 0, 2000, 2200),
        (47, 8, 0, 0),
    ],
)
def test_the_shipped_floor_knows_real_seas(latitude, longitude, least, most):
    assert least <= floor_dbar(latitude, longitude).item() <= most


def write_floor(path, names=("elevation", "lat", "lon"), turn=0, falling=False, scale=1, **attributes):
    """A shelf of 300 m west of 20.5°W, in a file that covers only this sea."""
    latitude = np.arange(-34, -26, 0.1)[:: -1 if falling else 1]
    longitude = np.arange(-24, -16, 0.1)
    height = np.tile(np.where(longitude < -20.5, -300, -4000), (len(latitude), 1)) * scale
    axes = {names[1]: latitude, names[2]: longitude + turn}
    xr.Dataset({names[0]: (names[1:], height, attributes)}, axes).to_netcdf(path)
    return str(path)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"names": ("z", "y", "x"), "turn": 360, "falling": True},
        {"names": ("floor", "lat", "lon"), "scale": -1, "standard_name": "sea_floor_depth_below_geoid"},
        {"scale": -1},
        {"names": ("depth", "lat", "lon"), "scale": 1e-3, "units": "km"},
    ],
    ids=["GEBCO", "ETOPO", "depths", "depths that are called heights", "heights in km that are called depths"],
)
def test_a_users_floor_is_read_in_any_layout_and_ours_fills_its_gaps(tmp_path, layout, caplog):
    found = floor_dbar(-30, [-22, -18, 0], write_floor(tmp_path / "floor.nc", **layout))
    np.testing.assert_allclose(found[0], [302, 4060, floor_dbar(-30, 0).item()], rtol=0.005)
    assert "covers 67% of the area" in caplog.text


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"names": ("sst", "lat", "lon")}, "no grid of heights"),
        ({"turn": 90}, "covers none of the area"),
        ({"units": "fathoms"}, "in metres"),
        ({"names": ("z", "row", "column")}, "no grid with a latitude and a longitude"),
    ],
)
def test_a_floor_that_cannot_be_used_is_refused(tmp_path, layout, message):
    with pytest.raises(gpuargo.InputError, match=message):
        floor_dbar(-30, -22, write_floor(tmp_path / "floor.nc", **layout))


def test_a_map_ends_at_the_floor_and_where_the_data_end(tmp_path):
    table = sample("m1", 30, 20, gaps=False, degrees=1.5)
    table = table[table.pressure < 1000]
    write_floor(tmp_path / "floor.nc")
    extra = "[map]\nsea_floor = 'floor.nc'\npressures = [100, 500, 1900]\nlayers = [[0, 700], [700, 2000]]"
    run = gpuargo.run(write_job(tmp_path, [[-30, -20]], extra=extra, table=table, radius=300), tmp_path / "run")
    found = xr.open_dataset(tmp_path / "run/map.nc")
    shelf, deep = (found.sel(latitude=-30, longitude=longitude) for longitude in (-21, -20))
    assert shelf.temperature_anomaly.notnull().values.tolist() == [True, False, False]
    assert deep.temperature_anomaly.notnull().values.tolist() == [True, True, False]
    assert found.heat_content_700_2000_anomaly.isnull().all()
    for cell, bottom in ((shelf, 300), (deep, 700)):
        place = {"latitude": -30, "longitude": cell.longitude.item()}
        expected = run.predict(place, layers=[(0, bottom)]).heat_content.item()
        assert cell.heat_content_0_700_anomaly.item() == pytest.approx(expected, rel=1e-5)


def test_predict_warns_of_targets_under_the_floor(caplog):
    gpuargo.predict(model(), sample(), {"latitude": -30, "longitude": -20, "pressure": 1900})
    assert "sea floor" not in caplog.text
    gpuargo.predict(model(), sample(), {"latitude": 56, "longitude": 3, "pressure": [10, 500]})
    assert "1 of 2 targets are on land or reach under the sea floor" in caplog.text
