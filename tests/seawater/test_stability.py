"""Stable columns, judged by gsw."""

import gsw
import numpy as np
import pandas as pd
import pytest
from support import ocean

import gpuargo
from gpuargo import sphere
from gpuargo.models.vertical import LEVELS
from gpuargo.products.maps.mapping import make_map
from gpuargo.seawater.stability import Stabiliser
from gpuargo.sweep.product_tables import Map

TYPICAL = np.column_stack([3 + 17 * np.exp(-LEVELS / 400), 34.6 + 0.8 * np.exp(-LEVELS / 300)])
SD = np.exp(-LEVELS / 1200)[:, None] * [0.8, 0.12]


def sigma0(temperature, salinity, pressure):
    absolute = gsw.SR_from_SP(salinity)
    return gsw.sigma0(absolute, gsw.CT_from_t(absolute, temperature, pressure))


def stabilised(water, sd=SD):
    """Of (columns, levels, 2)."""
    changed = water[..., None].copy()
    Stabiliser(LEVELS, TYPICAL, sd[:, :, None] ** 2 * np.eye(2)).stabilise(changed)
    return changed[..., 0]


def test_inversions_go_and_the_heat_stays():
    water = TYPICAL + SD * np.random.default_rng(0).normal(size=(200, *TYPICAL.shape))
    water[::5, -4:] = np.nan
    stable = stabilised(water)
    before, after = (np.diff(sigma0(*np.moveaxis(own, -1, 0), LEVELS)) for own in (water, stable))
    assert np.nanmin(before) < -0.5 and np.nanmin(after) > -0.003
    np.testing.assert_array_equal(np.isnan(stable), np.isnan(water))
    np.testing.assert_allclose(np.nan_to_num(stable - water)[..., 0] @ np.gradient(LEVELS), 0, atol=1e-8)
    assert np.nanmean(((stable - TYPICAL) / SD) ** 2) < np.nanmean(((water - TYPICAL) / SD) ** 2)


def test_warm_water_under_fresh_is_left_alone():
    water = TYPICAL.copy()
    water[:3] += [-2.0, -1.5]
    np.testing.assert_array_equal(stabilised(water[None])[0], water)


def test_the_level_that_is_known_least_moves_most():
    water = TYPICAL.copy()
    water[12, 1] -= 0.4
    sd = SD * np.where(np.arange(len(LEVELS)) == 12, 10, 1)[:, None]
    moved = np.abs(stabilised(water[None], sd)[0] - water)[:, 1]
    assert moved[12] > 0.15 and np.delete(moved, 12).max() < 0.02 * moved[12]


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    """A run whose levels have so much noise of their own that kriging them one by one would turn columns over."""
    table = ocean.floats(12, 90, [10, 20, 30, 50, 75, 100, 300])
    table["salinity"] += np.random.default_rng(0).normal(0, 0.15, len(table)) + 0.2 * np.sin(
        table.latitude * table.pressure
    )
    return ocean.fitted_run(tmp_path_factory.mktemp("rough"), table, [(-31, -22)], 500)


def least_step(mapped, ending=""):
    density = sigma0(mapped[f"temperature{ending}"], mapped[f"salinity{ending}"], mapped.pressure)
    return density.diff("pressure").min().item()


@pytest.mark.parametrize("when", [{"months": "2022-02"}, {"time": "2022-02-10"}])
def test_maps_and_members_are_stable_whichever_pressures_are_asked_for(rough, when, monkeypatch):
    options = when | {"members": 5, "layers": [(0, 60)]}
    whole = make_map(rough, Map(pressures=[10, 20, 25, 30, 50, 75, 100], **options), None)
    assert least_step(whole) > -0.01 and least_step(whole, "_members") > -0.01
    alone = make_map(rough, Map(pressures=[25], **options), None)
    for name in ("salinity", "salinity_sd", "temperature_members"):
        np.testing.assert_allclose(alone[name], whole[name].sel(pressure=[25]), atol=2e-5)
    monkeypatch.setattr(Stabiliser, "stabilise", lambda *_: None)
    kriged = make_map(rough, Map(pressures=[10, 20, 25, 30, 50, 75, 100], **options), None)
    assert least_step(kriged) < -0.05
    np.testing.assert_array_equal(kriged.heat_content_0_60, whole.heat_content_0_60)


def test_predicted_profiles_are_stable(rough):
    targets = ocean.columns(np.linspace(-33, -29, 40), -22.0, [10, 20, 30, 50], "2022-02-10")
    found = gpuargo.open_run(str(rough.folder)).predict(targets)
    density = sigma0(found.temperature_full, found.salinity_full, found.pressure).values.reshape(40, -1)
    assert np.diff(density).min() > -0.003


@pytest.mark.slow
def test_the_agulhas_has_no_light_water_under_heavy(real, tmp_path):
    table = pd.read_parquet(real / "data/ocean/agulhas.parquet")
    table = table[(sphere.distance_km(table.latitude, table.longitude, (-40, 20)) < 500)]
    run = ocean.fitted_run(tmp_path, table, [(-40, 20)], 500)
    mapped = make_map(run, Map(months="2012-07", pressures=LEVELS.tolist(), members=5, grid_degrees=0.5), None)
    assert least_step(mapped) > -0.03 and least_step(mapped, "_members") > -0.03
