"""The mixed layer of single profiles, and its map."""

import gsw
import numpy as np
import pandas as pd
import pytest
from support import ocean

from gpuargo import sphere
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series.summing import make_series
from gpuargo.seawater.mixed_layer import mixed_layer_depths
from gpuargo.store.sources import read_points
from gpuargo.sweep.product_tables import Map, Series

PRESSURES = np.r_[np.arange(4, 200, 4.0), 250, 300]


def by_definition(profile):
    """On a fine grid, in m."""
    profile = profile.dropna(subset=["temperature", "salinity"]).sort_values("pressure")
    if not len(profile) or profile.pressure.iloc[0] > 20:
        return np.nan
    absolute = gsw.SA_from_SP(profile.salinity, profile.pressure, profile.longitude, profile.latitude)
    fine = np.arange(10, 700, 0.05)
    density = np.interp(
        fine, profile.pressure, gsw.sigma0(absolute, gsw.CT_from_t(absolute, profile.temperature, profile.pressure))
    )
    below = density > density[0] + 0.03
    return -gsw.z_from_p(fine[below.argmax()], profile.latitude.iloc[0]) if below.any() else np.nan


def layered():
    """Each profile is mixed to a depth of its own, about a median that grows southward. And those medians' rule."""
    table = ocean.floats(25, 120, PRESSURES)

    def median(latitude):
        return 45 * np.exp(-(latitude + 31) / 8)

    depth = (
        median(table.latitude) * np.exp(np.random.default_rng(0).normal(0, 0.4, table.profile.max() + 1))[table.profile]
    )
    return table.assign(
        temperature=22 - 0.05 * np.maximum(table.pressure - depth, 0), salinity=35 + 1e-4 * table.latitude
    ), median


def test_a_profiles_depth_follows_the_definition():
    table = layered()[0].query("profile < 30")
    table = table[(table.profile != 3) | (table.pressure > 25)]
    table = table[(table.profile != 4) | (table.pressure < 15)]
    table = table[(table.profile != 5) | (table.pressure > 13)]
    points = read_points(table).sorted()
    expected = table.groupby("profile").apply(by_definition)[points.heads.profile]
    assert expected.isna().sum() == 2
    np.testing.assert_allclose(mixed_layer_depths(points), expected, atol=0.1)


def test_the_map_has_the_mean_of_the_profiles_depths_and_not_the_mean_profiles(tmp_path):
    table, median = layered()
    run = ocean.fitted_run(tmp_path, table, [(-31, -22)], 600)
    box = {"latitude": slice(-33, -29), "longitude": slice(-25, -19)}
    options = {"fields": ["mixed_layer_depth"], "pressures": [10], "members": 100}
    month = make_map(run, Map(months="2022-02", **options), None).sel(box)
    truth = median(month.latitude) * np.exp(0.4**2 / 2) + 2.2  # The step takes 2.2 m of the thermocline.
    assert abs((month.mixed_layer_depth / truth).mean() - 1) < 0.05
    assert (abs(month.mixed_layer_depth - truth) < 3 * month.mixed_layer_depth_sd).all()
    instant = make_map(run, Map(time="2022-02-15", **options), None).sel(box)
    assert (instant.mixed_layer_depth_sd / instant.mixed_layer_depth).mean() == pytest.approx(0.4, abs=0.07)
    for mapped in (month, instant):
        spread = mapped.mixed_layer_depth_members.std("member") / mapped.mixed_layer_depth_sd
        assert spread.mean() == pytest.approx(1, abs=0.2)
    mean = make_series(run, Series(months="2022-02", bounds=(-33.5, -28.5, -25.5, -18.5), **options), None)
    assert mean.mixed_layer_depth.item() == pytest.approx(month.mixed_layer_depth.mean().item(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "months"), [((14, 88), range(1, 13)), ((15, 64), [7])], ids=["Bengal", "Arabian July"]
)
def test_withheld_real_profiles_have_the_mapped_depth(real, tmp_path, centre, months):
    table = pd.read_parquet(real / "data/argo/indian_ocean.parquet")
    table = table[(sphere.distance_km(table.latitude, table.longitude, centre) < 900) & (table.pressure < 300)]
    rows = []
    for fold in range(4):
        is_withheld = table.float_id % 4 == fold
        run = ocean.fitted_run(tmp_path / str(fold), table[~is_withheld], [centre])
        test = table[is_withheld & table.time.dt.month.isin(months)]
        heads = test.groupby("profile").first().assign(depth=test.groupby("profile").apply(by_definition)).dropna()
        days = heads.time.dt.floor("D")
        mapped = make_map(run, Map(time=days.unique(), fields=["mixed_layer_depth"], pressures=[10]), None)
        at = heads.assign(time=days)[["time", "latitude", "longitude"]].to_xarray()
        nearest = mapped.sel(dict(at.data_vars), method="nearest")
        rows += list(zip(heads.depth, nearest.mixed_layer_depth.values, nearest.mixed_layer_depth_sd.values))
    true, value, sd = pd.DataFrame(rows).dropna().values.T
    assert value.mean() == pytest.approx(true.mean(), rel=0.1)
    assert np.mean(abs(value - true) < 1.645 * sd) == pytest.approx(0.9, abs=0.05 + 0.3 / np.sqrt(len(true)))
