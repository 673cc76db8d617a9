import numpy as np
import pandas as pd
import pytest
from support.cases import places

import gpuargo
from gpuargo.paper.mean.mean_field import METHODS, MeanField
from gpuargo.store.sources import read_points, read_targets

pytestmark = pytest.mark.parametrize("method", METHODS)


def ocean(profiles, seed=0, days=730, **options):
    """A smooth field with a thermocline, gradients and a season, and noise."""
    table, random = places(profiles, 40, seed, **options), np.random.default_rng(seed)
    table["time"] = pd.Timestamp("2015-01-01") + pd.to_timedelta(random.integers(0, days, profiles).repeat(40), "D")
    y, x, season = (
        table.latitude + 30,
        table.longitude % 360 - 180,
        np.sin(2 * np.pi * table.time.dt.day_of_year / 365.25),
    )
    upper = np.exp(-table.pressure / 400)
    truth = np.column_stack(
        [3 + upper * (15 + 0.4 * y - 0.02 * y**2 + 0.1 * x + 1.5 * season), 34.5 + upper * (1 + 0.03 * y)]
    )
    table[["temperature", "salinity"]] = truth + random.normal(size=truth.shape) * [0.1, 0.01]
    return table, truth


def test_a_smooth_field_is_recovered_across_the_dateline_and_evaluated_anywhere(method):
    options = {"centre": (-30, 180), "degrees": 5}
    field = MeanField.fit(read_points(ocean(900, **options)[0]), method, True)
    field = MeanField.from_bytes(field.to_bytes(), "mean")
    elsewhere, truth = ocean(100, 1, **options)
    assert len(field.centres) > 1
    assert (np.sqrt(((field.at(read_targets(elsewhere)) - truth) ** 2).mean(0)) < [0.06, 0.006]).all()
    far = field.at(read_targets({"latitude": 70, "longitude": 0, "pressure": 0}))
    assert 5 < far[0, 0] < 30 and 34 < far[0, 1] < 37


def test_outliers_are_screened_and_counted_unless_turned_off(method):
    table = ocean(150, centre=(-30, 180))[0]
    table.loc[table.profile == 7, "salinity"] -= 9
    screened, kept = (gpuargo.residuals(table, method, screen) for screen in (True, False))
    assert screened.attrs["salinity_outliers"] == 40 and screened.salinity.std() < 0.015
    np.testing.assert_array_equal(screened.salinity.isnull(), table.profile == 7)
    np.testing.assert_allclose(kept.salinity + kept.salinity_mean, table.salinity)


@pytest.mark.parametrize("case", ["one season", "one float", "no time", "one profile"])
def test_thin_data_fall_back_to_fewer_terms_and_say_so(method, case):
    table = {
        "one season": lambda: ocean(80, days=12, centre=(-30, 180))[0],
        "one float": lambda: ocean(36, days=360, centre=(-30, 180), degrees=0.05)[0],
        "no time": lambda: ocean(80, days=5, centre=(-30, 180))[0].drop(columns="time"),
        "one profile": lambda: ocean(1, centre=(-30, 180))[0],
    }[case]()
    found = gpuargo.residuals(table, method)
    assert "left out" in found.attrs["notes"] or "no seasonal terms" in found.attrs["notes"]
    assert found.temperature.std() < 0.3 and found.temperature.count() > 0.99 * len(table)


def test_real_residuals_are_centred_in_every_layer(real, method):
    table = pd.read_parquet(real / "data/argo/indian_ocean.parquet")
    table = table[table.latitude.between(5, 22) & table.longitude.between(58, 72)]  # with floats of bad salinity
    layer, names = (table.pressure // 100).clip(upper=19).values, ["temperature", "salinity"]
    found = gpuargo.residuals(table, method).to_dataframe()[names]
    assert (found.groupby(layer).mean().abs().max() < [0.05, 0.01]).all()
    assert (found.std() < 0.6 * (table[names] - table[names].groupby(layer).transform("mean")).std()).all()
