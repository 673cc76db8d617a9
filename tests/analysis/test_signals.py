"""What m5 must not lose of real data: a warming, a swing, an unseen season, and the thermocline."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ocean

import gpuargo
from gpuargo import sphere
from gpuargo.products.series import summing
from gpuargo.sweep.product_tables import Series

pytestmark = pytest.mark.slow


def years_of(time):
    return np.asarray((time - np.datetime64("2011-07-01")) / np.timedelta64(1, "D")) / 365.2425


@pytest.mark.parametrize("centre", [(-30, -20), (-50, 100)], ids=["sparse", "rough"])
def test_a_trend_and_a_swing_that_are_added_to_ten_januaries_come_back(real, tmp_path, centre):
    table = pd.read_parquet(real / "data/ocean/januaries.parquet").drop(columns=["gpgp", "levitus"])
    table = table[sphere.distance_km(table.latitude, table.longitude, centre) < 900]
    signals = {
        "none": lambda t: 0 * t,
        "trend": lambda t: 0.02 * t,
        "swing": lambda t: 0.05 * np.sin(2 * np.pi * t / 5),
    }
    options = Series(bounds=np.add(np.repeat(centre, 2), [-5, 5, -5, 5]).tolist(), pressures=[1000])
    found = {}
    for name, signal in signals.items():
        warmed = table.assign(temperature=table.temperature + signal(years_of(table.time)))
        found[name] = summing.make_series(ocean.fitted_run(tmp_path / name, warmed, [centre]), options, None).squeeze()
    years = years_of(found["none"].time)
    assert found["trend"].temperature_trend[0] - found["none"].temperature_trend[0] == pytest.approx(0.02, rel=0.05)
    swing = found["swing"].temperature - found["none"].temperature
    assert 0.85 < np.polyfit(signals["swing"](years), swing, 1)[0] < 1.05


def test_errors_hold_in_seasons_that_were_never_seen(real, caplog):
    """Near the surface. Neither these places nor these months chose the prior."""
    table = pd.read_parquet(real / "data/argo/indian_ocean.parquet").drop(columns="salinity").dropna()
    z = []
    for centre in [(-38, 40), (-32, 105), (-22, 80), (-12, 58), (-12, 100), (3, 75), (8, 57)]:
        for months in ([2, 3, 4], [5, 6, 7], [11, 12, 1]):
            distance_km = sphere.distance_km(table.latitude, table.longitude, centre)
            in_season = table.time.dt.month.isin(months)
            seen = table[(distance_km < 700) & in_season & (table.pressure < 60)]
            unseen = table[(distance_km < 500) & ~in_season & table.pressure.between(5, 15)].drop_duplicates("profile")
            found = gpuargo.predict(gpuargo.fit(seen, "m5").model, seen, unseen.drop(columns="float_id"))
            z += list((found.temperature_full.values - unseen.temperature.values) / found.temperature_sd.values)
    assert np.mean(np.abs(z) < 1.645) == pytest.approx(0.9, abs=0.05)
    assert "the season there is a guess" in caplog.text


def test_every_level_counts_whatever_max_levels_says(real, tmp_path):
    table = pd.read_parquet(real / "data/ocean/indian_2013.parquet")
    table = table[sphere.distance_km(table.latitude, table.longitude, (-28, 101)) < 600]
    assert table.groupby("profile").size().max() > 800
    targets = ocean.columns(-28.0, 101.0, [20, 50, 80, 120], "2013-10-15")
    runs = [ocean.fitted_run(tmp_path / str(n), table, [(-28, 101)], select={"max_levels": n}) for n in (None, 20)]
    whole, limited = (gpuargo.open_run(str(run.folder)).predict(targets) for run in runs)
    assert whole.equals(limited)


def test_two_halves_of_the_fleet_agree_on_large_boxes_within_their_errors(real, tmp_path):
    """Half the fleet leaves many regions with too few profiles, and other ones in each half."""
    table = pd.read_parquet(real / "data/ocean/global_2008.parquet")
    boxes = [(south, south + 30, west, west + 30) for south in (-50, -20, 10) for west in (-180, -150)]
    boxes += [(-50, -20, west, west + 30) for west in (-120, -30, 55, 85)]
    centres = [(latitude, longitude) for latitude in range(-50, 41, 10) for longitude in range(-180, 121, 10)]
    centres = [c for c in centres if any(s <= c[0] <= n and w <= c[1] <= e for s, n, w, e in boxes)]
    fleets = [table[table.float_id % 2 == 0], table[table.float_id % 2 == 1], table]
    runs = [ocean.fitted_run(tmp_path / str(number), fleet, centres) for number, fleet in enumerate(fleets)]
    quarters = [(s + y, s + y + 15, w + x, w + x + 15) for s, _, w, _ in boxes for y in (0, 15) for x in (0, 15)]

    def means_and_variances(box):
        means = [summing.make_series(run, Series(bounds=box, grid_degrees=2), None).squeeze() for run in runs]
        return [(float(mean.temperature), float(mean.temperature_sd) ** 2) for mean in means]

    # What neither half has seen is an error of both, and drops out of their difference. That shared part lies between
    # nothing and the error of the whole fleet, so each end of the χ²'s central 95% is tested with its own variance.
    for areas in (boxes, quarters):
        (first, second, _), (of_first, of_second, of_whole) = np.transpose([means_and_variances(box) for box in areas])
        squares = np.sum((first - second) ** 2 / (of_first + of_second))
        shared = np.mean(2 * of_whole / (of_first + of_second))
        low, high = stats.chi2.interval(0.95, len(areas))
        assert low * (1 - shared) < squares < high
