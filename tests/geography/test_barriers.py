"""Land and sills part the water."""

import numpy as np
import pandas as pd
import pytest
from support import ocean
from support.ocean import columns, floats

import gpuargo
from gpuargo import sphere
from gpuargo.geography.barriers import Barriers
from gpuargo.geography.named_oceans import OCEANS, ocean_of
from gpuargo.points import Points


@pytest.mark.parametrize(
    ("a", "b", "pressure", "joined"),
    [
        ((11, -80), (6, -80), 5, False),  # across Panama
        ((20, -94), (14, -95), 5, False),  # across Tehuantepec
        ((20, 38.5), (12.5, 47), 700, False),  # the Red Sea and the Gulf of Aden
        ((20, 38.5), (12.5, 47), 1900, False),
        ((36, -3), (36, -9), 1000, False),  # Gibraltar
        ((40, 134), (36, 144), 500, False),  # the Sea of Japan
        ((11, 96), (11, 89), 100, True),  # The Andaman Sea has a deep sill.
        ((11, 96), (11, 89), 1950, False),
        ((-20, 40), (-20, 52), 1500, True),  # around Madagascar
        ((-30, 177), (-30, -172), 1000, True),  # across the dateline
        ((88, 0), (88, 180), 500, True),
    ],
)
def test_real_seas_are_joined_or_parted(a, b, pressure, joined):
    places = Points.at(*np.transpose([a, b]), 0)
    around = Points.at(places.latitude + [[-4], [0], [2]], places.longitude, 0)
    first, second = Barriers(around).basins(places, np.array([p for p in (5, 200, 500) if p < pressure] + [pressure]))[
        :, -1
    ]
    assert (first == second) == joined


@pytest.mark.parametrize(
    ("place", "name"),
    [
        ((12, -80), "atlantic"),
        ((6, -80), "pacific"),
        ((25, -92), "atlantic"),
        ((35, 28), "atlantic"),
        ((22, 38), "indian"),
        ((-40, 130), "indian"),
        ((-40, 155), "pacific"),
        ((12, 114), "pacific"),
        ((-21, -71), "pacific"),  # off Chile
        ((-53, -75.5), "pacific"),
        ((8, -79), "pacific"),  # the Gulf of Panama
        ((10, -80), "atlantic"),
        ((-51, -67), "atlantic"),
        ((10, 96), "indian"),  # the Andaman Sea
        ((10, 101), "pacific"),  # the Gulf of Thailand
        ((-9, 110), "indian"),
        ((-5, 112), "pacific"),  # the Java Sea
        ((-14, 139), "pacific"),  # the Gulf of Carpentaria
        ((27, 51), "indian"),
        ((-65, 0), "southern"),
        ((80, 0), "arctic"),
    ],
)
def test_oceans_hold_their_seas(place, name):
    assert OCEANS[ocean_of(*np.array(place))] == name


def test_the_gulf_of_aden_does_not_inform_the_deep_red_sea():
    aden = floats(10, 60, [700, 1000], (11.5, 13, 45, 50))
    red_sea = floats(1, 60, [700, 1000], (18, 19.5, 38.8, 39.6)).assign(temperature=21.6, salinity=40.6, float_id=1)
    both = pd.concat([aden, red_sea.assign(profile=red_sea.profile + 1000)])
    model = gpuargo.fit(both, "m5").model
    targets = columns([17.0, 12.3], [40.6, 45.5], [700], "2022-02-01")
    found = gpuargo.predict(model, both, targets)
    assert found.salinity_full.values == pytest.approx([40.6, aden.salinity.mean()], abs=0.2)
    unseen = gpuargo.predict(model, aden, targets)
    assert abs(unseen.salinity_full[0] - 40.6) < 3 * unseen.salinity_sd[0] and unseen.salinity_sd[1] < 0.2


@pytest.mark.slow
def test_a_warmer_caribbean_changes_no_pacific_cell(real, tmp_path):
    table = pd.read_parquet(real / "data/ocean/global_2016.parquet")
    table = table[sphere.distance_km(table.latitude, table.longitude, (10, -82)) < 2800]
    pacific = ocean_of(table.latitude.values, table.longitude.values) == OCEANS.index("pacific")
    caribbean = ~pacific & table.latitude.between(8, 22) & ((table.longitude % 360).between(271, 300))
    maps = []
    for warming in (0, 5):
        table.assign(temperature=table.temperature + warming * caribbean).to_parquet(tmp_path / f"{warming}.parquet")
        job = {"data": {"input": tmp_path / f"{warming}.parquet"}, "fit": {"models": ["m5"]}, "cluster": {"workers": 1}}
        job |= {"regions": {"grid_degrees": 6, "bounds": [0, 18, -96, -72]}, "map": {"pressures": [100, 200]}}
        maps.append(gpuargo.run(job, tmp_path / f"run{warming}").map().temperature.squeeze("time"))
    change = abs(maps[1] - maps[0]).max("pressure").values.ravel()
    cells = ocean_of(maps[0].latitude.values[:, None], maps[0].longitude.values).ravel()
    assert np.nanmax(change[cells == OCEANS.index("pacific")]) < 0.05 and np.nanmax(change) > 4.9
    assert np.isfinite(change[cells == OCEANS.index("pacific")]).sum() > 300


def test_a_sea_far_beyond_the_data_is_not_taken_for_theirs():
    baltic = Points.at(np.array([57.0, 58.0]), np.array([19.5, 20.0]), 0)
    norway_and_finland = Points.at(np.array([59.0, 59.8]), np.array([3.0, 24.5]), 0)
    barriers = Barriers(baltic)
    is_baltic = np.isin(barriers.basins(norway_and_finland, np.zeros(1)), barriers.basins(baltic, np.zeros(1)))
    assert is_baltic.ravel().tolist() == [False, True]


def test_a_model_of_residuals_maps_nothing_across_an_isthmus(tmp_path, client):
    table = ocean.floats(8, 60, [50, 200], (6.0, 7.5, -80.0, -78.5))
    table.assign(temperature=table.temperature - table.groupby("pressure").temperature.transform("mean")).drop(
        columns="salinity"
    ).to_parquet(tmp_path / "in.parquet")
    job = {"data": {"input": tmp_path / "in.parquet"}, "regions": {"centres": [[8, -79]]}, "fit": {"models": ["m1"]}}
    options = {"time": "2022-02-01", "pressures": [50], "grid_degrees": 1, "max_distance_km": 600}
    sd = gpuargo.run(job, tmp_path / "run", client).map(**options).temperature_sd.sel(longitude=-79).squeeze()
    assert sd.sel(latitude=7).notnull() and sd.sel(latitude=11).isnull()
