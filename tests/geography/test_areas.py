"""How much water an area has: boxes, named oceans, and masks as people keep them."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpuargo
from gpuargo.geography.areas import Area
from gpuargo.geography.masks import Mask
from gpuargo.geography.named_oceans import OCEANS
from gpuargo.geography.sea_floor import SeaFloor

LAT = np.arange(-89.5, 90)
LON = np.arange(0.5, 360)
BOX = (-32, -28, 334, 340)  # in the open Atlantic


def exact_km2(south, north, west, east):
    return 6371.0**2 * np.radians(east - west) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


def water_km2(area, pressure=10.0):
    return area.whole(SeaFloor(), [(pressure, pressure)]).item()


def within(south, north, west, east):
    return (LAT[:, None] > south) & (LAT[:, None] < north) & (west < LON) & (east > LON)


def grid(values, lat=LAT, lon=LON, **attributes):
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), "mask", attributes)


@pytest.fixture(scope="module")
def masked(tmp_path_factory):
    def area(mask, region=None):
        path = tmp_path_factory.mktemp("mask") / "mask.nc"
        mask.to_netcdf(path)
        return Area(mask=Mask(str(path), region))

    return area


@pytest.mark.parametrize("box", [BOX, (-31.3, -30.9, -25.77, -25.01), (-40, -36, -3, 2.5), (28, 33, 177.2, 184)])
def test_a_box_of_open_sea_has_its_exact_area(box):
    assert water_km2(Area(box)) == pytest.approx(exact_km2(*box), rel=1e-9)


def test_a_box_crosses_the_dateline_where_its_east_is_below_its_west():
    assert water_km2(Area((28, 33, 177, -176))) == pytest.approx(exact_km2(28, 33, 177, 184), rel=1e-9)


@given(
    st.floats(-80, 70),
    st.floats(-180, 180),
    st.floats(0.05, 0.95),
    st.floats(0.05, 0.95),
    st.sampled_from([0.7, 1, 2.5]),
)
def test_areas_and_volumes_add_up_whatever_the_cuts_and_the_grid(south, west, up, across, step):
    def totals(bounds, step):
        rows, columns = (np.arange(np.floor(low), low + 12, step)[:, None] + [0, step] for low in (south, west))
        water = Area(bounds).water(rows, columns, SeaFloor(), [(500, 500), (0, 2000)])
        return np.array([water.area_km2.sum((0, 1)), water.volume.sum((0, 1))])

    latitudes = south + 8 * np.array([0, up, 1])
    longitudes = west + 8 * np.array([0, across, 1])
    quarters = [(*latitudes[i : i + 2], *longitudes[j : j + 2]) for i in range(2) for j in range(2)]
    whole = totals((south, south + 8, west, west + 8), 4)
    np.testing.assert_allclose(sum(totals(quarter, step) for quarter in quarters), whole, rtol=1e-6, atol=1)


def test_the_named_oceans_make_up_the_whole():
    million_km2 = {name: water_km2(Area(ocean=name), 0.0) / 1e6 for name in ("global", *OCEANS)}
    assert million_km2.pop("global") == pytest.approx(sum(million_km2.values()), rel=1e-9)
    # Eakins and Sharman's (2010), from ETOPO1. Their Indian Ocean and Arctic have slightly other limits.
    published = {"atlantic": 85.1, "indian": 70.6, "pacific": 168.7, "southern": 22.0, "arctic": 15.6}
    assert million_km2 == pytest.approx(published, abs=2.6)


SPELLINGS = [
    ("lat", "lon", {}, {}),
    ("LATITUDE", "LONGITUDE", {}, {}),
    ("Y", "X", {}, {}),
    ("j", "i", {"units": "degrees_north"}, {"units": "degrees_east"}),
    ("ETOPO05_Y", "ETOPO05_X", {"units": "degree_N"}, {"units": "degreesE"}),
    ("row", "column", {"standard_name": "latitude"}, {"standard_name": "longitude"}),
]


@given(
    st.sampled_from(SPELLINGS),
    st.sampled_from([-180, 0, 20]),
    st.sampled_from([-2.0, 178.0, -140.0]),
    st.tuples(st.booleans(), st.booleans(), st.booleans(), st.booleans()),
)
def test_the_spelling_of_a_masks_axes_changes_nothing(masked, spelling, first_longitude, west, choices):
    """An L of half-degree cells, on either seam or on none."""
    falling, transposed, ordered, margin = choices
    latitude, longitude, north, east = spelling
    values = np.pad(np.where((np.arange(6)[:, None] < 2) | (np.arange(8) < 3), 1, 0), 2 * margin)
    rows, columns = (0.25 + 0.5 * np.arange(length) - margin for length in values.shape)
    axes = {
        latitude: (latitude, -51 + rows, north),
        longitude: (longitude, (west + columns - first_longitude) % 360 + first_longitude, east),
    }
    mask = xr.DataArray(values, axes, (latitude, longitude), "inside").sortby(latitude, ascending=not falling)
    mask = mask.sortby(longitude) if ordered else mask
    expected = exact_km2(-51, -50, 0, 4) + exact_km2(-50, -48, 0, 1.5)
    area = masked(mask.T if transposed else mask)
    assert water_km2(Area((-60, -40, west - 5, west + 9), mask=area.mask)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("full", "units"), [(1, "1"), (100, "%")])
def test_a_cell_counts_by_its_fraction(masked, full, units):
    mask = grid(full * np.where(within(*BOX), 1, 0.05 * within(-33, -27, 333, 341)), units=units)
    expected = 0.95 * exact_km2(*BOX) + 0.05 * exact_km2(-33, -27, 333, 341)
    assert water_km2(masked(mask)) == pytest.approx(expected, rel=1e-6)


def test_numbered_regions_are_taken_together_or_picked_by_code_or_name(masked, caplog):
    codes = np.where(within(*BOX), 1.0 * (LON > 336), np.nan)
    mask = grid(codes, flag_values=[0, 1], flag_meanings="West East")
    assert water_km2(masked(mask)) == pytest.approx(exact_km2(*BOX))
    assert "2 region codes, and all are taken" in caplog.text
    assert water_km2(masked(mask, 0)) == pytest.approx(exact_km2(-32, -28, 334, 336))
    assert water_km2(masked(mask, "east")) == pytest.approx(exact_km2(-32, -28, 336, 340))
    with pytest.raises(gpuargo.InputError, match="has no region 7; it has west, east"):
        masked(mask, 7)


def test_a_region_may_be_a_layer_or_a_variable(masked):
    regions = xr.Dataset({"gyre": grid(within(*BOX)), "strip": grid(within(-31, -30, 330, 340))})
    for mask in (regions, regions.to_dataarray("region", "mask")):
        assert water_km2(masked(mask, "strip")) == pytest.approx(exact_km2(-31, -30, 330, 340))
        with pytest.raises(gpuargo.InputError, match="mask_region"):
            masked(mask)


def test_a_mask_with_depths_narrows_with_them(masked):
    deep = (-32, -28, 334, 337)
    levels = xr.DataArray([0.0, 100, 500], dims="Z", attrs={"units": "m"})
    area = masked(xr.concat([grid(np.where(within(*box), 3, np.nan)) for box in (BOX, BOX, deep)], levels))
    assert [water_km2(area, 100.0), water_km2(area, 600.0)] == pytest.approx([exact_km2(*BOX), exact_km2(*deep)])
    water = area.water(np.array([[-40.0, -20]]), np.array([[-30.0, -10]]), SeaFloor(), [(0, 700)])
    assert water.volume.item() == pytest.approx(303 * exact_km2(*BOX) + 397 * exact_km2(*deep), rel=0.005)


def test_a_curvilinear_mask_holds_its_cells(masked):
    """A square of 4° that is turned by 30°, on axes that only count."""
    steps = np.arange(-2.875, 3, 0.25)
    turned = (steps + 1j * steps[:, None]) * np.exp(1j * np.radians(30))
    places = {"nav_lat": (("y", "x"), turned.imag - 8), "nav_lon": (("y", "x"), turned.real - 22)}
    inside = (abs(steps) < 2) & (abs(steps[:, None]) < 2)
    mask = xr.Dataset({"tmask": (("y", "x"), inside)}, places | {"y": np.arange(24), "x": np.arange(24)})
    for cells in (mask, mask.isel(x=slice(4, -4), y=slice(4, -4))):
        area = Area((-20, 0, -35, -10), mask=masked(cells).mask)
        assert water_km2(area) == pytest.approx(exact_km2(-10, -6, 0, 4), rel=0.03)


def test_a_mask_that_is_not_in_degrees_is_refused(masked):
    metres = {name: (name, np.arange(4) * 3e4, {"units": "m"}) for name in "yx"}
    with pytest.raises(gpuargo.InputError, match="in degrees"):
        masked(xr.DataArray(np.ones((4, 4)), metres, ("y", "x"), "mask"))
