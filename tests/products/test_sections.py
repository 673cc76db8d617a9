"""Sections, and the flow across them."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from support import ocean
from support.warm import cli

import gpuargo
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.section.flow import StationPairs
from gpuargo.products.section.making import make_section
from gpuargo.products.section.stations import Stations
from gpuargo.seawater.mapped_water import COLUMN_PRESSURES
from gpuargo.sweep.product_tables import Map, Section

NORTHWARD = [(-34, -22), (-28, -22)]
FINE = np.arange(0, 2001, 5.0)


def front(latitude, pressure):
    across = np.tanh((latitude + 31) / 1.2)
    return 2.5 + (15 + 3 * across) * np.exp(-pressure / 550), 34.6 + (0.8 + 0.2 * across) * np.exp(-pressure / 450)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    table = ocean.floats(24, 150, COLUMN_PRESSURES, (-35, -27, -26, -18))
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    temperature, salinity = front(table.latitude, table.pressure)
    table = table.assign(temperature=temperature + 0.02 * noise[0], salinity=salinity + 0.002 * noise[1])
    return ocean.fitted_run(tmp_path_factory.mktemp("front"), table, [(-31, -22)])


@pytest.fixture(scope="module")
def section(run):
    return make_section(run, Section(through=NORTHWARD, months="2022-02:2022-04", members=5), None)


def test_a_front_has_its_known_transport_and_velocity(section):
    latitude = np.linspace(-34, -28, 61)
    temperature, salinity = front(latitude, FINE[:, None])
    absolute = gsw.SA_from_SP(salinity, FINE[:, None], -22, latitude)
    height = gsw.geo_strf_dyn_height(absolute, gsw.CT_from_t(absolute, temperature, FINE[:, None]), FINE, 2000)
    velocity, _, middles = gsw.geostrophic_velocity(height, np.full(61, -22.0), latitude)
    true = np.trapezoid(velocity, -gsw.z_from_p(FINE, -31), axis=0).sum() * 11_119.5 / 1e6
    assert true < -20  # It flows east, which is to the right.
    np.testing.assert_allclose(section.transport, true, rtol=0.05)
    found = section.geostrophic_velocity.sel(pressure=100).isel(time=1)
    assert abs(found - np.interp(found.latitude, middles, velocity[20])).max() < 0.1 * abs(velocity[20]).max()
    assert (section.cumulative_transport[:, 0] == 0).all() and section.transport_members.shape == (5, 3)


def test_a_section_has_the_maps_values_and_any_path_between_two_places_has_their_transport(run, section):
    mapped = make_map(run, Map(months="2022-02:2022-04", pressures=[100], bounds=(-34, -34, -22, -22)), None)
    for name in ("temperature", "salinity_sd", "temperature_anomaly"):
        np.testing.assert_allclose(section[name].sel(pressure=100, distance=0), mapped[name].squeeze(), atol=1e-3)
    back = make_section(run, Section(through=[(-28, 338), (-31, -24), (-34, -22)], months="2022-02:2022-04"), None)
    np.testing.assert_allclose(back.transport, -section.transport, rtol=0.02)


def test_a_mean_over_months_is_written_and_drawn(run, section, client, tmp_path):
    opened = gpuargo.Run(str(run.folder), client)
    options = {"months": "2022-02:2022-04", "mean": True, "fields": ["isotherm_depth_12"]}
    mean = opened.section(NORTHWARD, tmp_path / "s.nc", tmp_path / "s.png", **options)
    assert mean.transport.item() == pytest.approx(section.transport.mean().item(), rel=1e-4)
    assert 0.3 < mean.transport_sd.item() / section.transport_sd.mean() < 1
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "s.nc").isotherm_depth_12, mean.isotherm_depth_12)
    assert Image.open(tmp_path / "s.png").width > 800
    opened.section(NORTHWARD, tmp_path / "s.csv", pressures=[10, 100], step_km=400)
    assert len(pd.read_csv(tmp_path / "s.csv")) == 6


def test_the_command_prints_the_transport(run, section):
    path = ("--through", "-34,-22", "--through", "-28,-22")
    printed = cli("section", str(run.folder), *path, "--months", "2022-02", "--workers", 1).stdout
    assert f"2022-02: {section.transport[0]:.1f} ± " in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"through": [(-31, -22)]}, "through is"),
        ({"through": [(-31, -22), (-31, 338)]}, "all the same"),
        ({"through": [(10, 150), (12, 150)]}, "crosses no water that the run has"),
        ({"through": NORTHWARD, "step_km": 0.01}, "over 2,000 stations"),
        ({"through": NORTHWARD, "figure": "s.gif"}, "should end in .png"),
    ],
)
def test_a_section_that_cannot_be_made_is_refused(run, options, message):
    with pytest.raises(gpuargo.InputError, match=message):
        gpuargo.open_run(str(run.folder)).section(**options)


def test_a_leg_along_a_parallel_stays_on_it_across_the_dateline():
    stations = Stations.along([(-32, 170), (-32, -170), (-20, -160)], 50)
    zonal = stations.longitude <= 190
    assert (stations.latitude[zonal] == -32).all() and stations.longitude[-1] == pytest.approx(200)
    assert stations.distance_km[-1] == pytest.approx(
        gsw.distance(stations.longitude, stations.latitude).sum() / 1e3, rel=1e-4
    )


def test_flow_bridges_a_ridge_but_neither_land_nor_the_equator():
    stations = Stations.along([(-20, 40), (-20, 52)], 50)
    on_ridge = abs(stations.longitude - 41.5) < 0.5
    pairs = StationPairs.of(stations, (abs(stations.longitude - 46.5) > 3.5) & ~on_ridge)
    assert np.sum(pairs.second - pairs.first > 1) == 1 and pairs.metres.max() < 200_000
    stations = Stations.along([(-8, 70), (8, 70)], 50)
    pairs = StationPairs.of(stations, np.ones(len(stations), bool))
    velocity = pairs.velocity(stations.distance_km)
    assert (
        np.isnan(velocity[abs(stations.latitude) < 3]).all() and np.isfinite(velocity[abs(stations.latitude) > 4]).all()
    )
    assert np.isnan(pairs.cumulative_transport(stations.distance_km)[-1])
