"""The errors of series, against the truth of many simulated basins."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from support import ocean

from gpuargo.points import Points
from gpuargo.products.chunks import planning
from gpuargo.products.series import summing
from gpuargo.simulated.basin import Basin
from gpuargo.sweep.product_tables import Series

BOX = (-36, -26, -30, -14)
BOUNDS = [(-35, -27, -29, -23), (-35, -27, -21, -15)]
DEGREES = 2  # Those bounds are edges of its cells.
pytestmark = pytest.mark.slow


def years_of(times):
    return np.asarray((times - np.datetime64("2022-01-01")) / np.timedelta64(1, "D")) / 365.2425


@dataclass
class Sea:
    """The basin at 300 dbar, with a small seasonal cycle and with swings of 3 to 12 years that all of it shares."""

    seed: int
    swing: float

    def shared(self, times):
        random = np.random.default_rng([self.seed, 7])
        cycles = years_of(times)[:, None] / random.uniform(3, 12, 3) + random.uniform(0, 1, 3)
        return self.swing * np.sin(2 * np.pi * cycles).sum(1) + self.season(times)

    def season(self, times):
        return 0.2 * np.sin(2 * np.pi * years_of(times) + self.seed)

    def measured(self, floats, days):
        table = ocean.floats(floats, days, [300], BOX, self.seed).drop(columns="salinity")
        return table.assign(temperature=table.temperature + self.shared(table.time))

    def monthly_means(self, bounds, months):
        south, north, west, east = bounds
        latitude, longitude = np.meshgrid(np.arange(south + 0.25, north, 0.5), np.arange(west + 0.25, east, 0.5))
        means = []
        for month in months:
            middle = (month.start_time + pd.Timedelta(days=month.days_in_month / 2)).to_datetime64()
            places = Points.at(latitude, longitude, 0, middle)
            truth = Basin(BOX, self.seed).truth(places, np.array([300.0]), month.days_in_month)[:, 0, 0]
            means.append(np.average(truth, weights=np.cos(np.radians(places.latitude))) + self.shared(places.time[:1]))
        return pd.Series(np.ravel(means), months)


def size(standardised):
    return np.sqrt(np.mean(np.square(standardised)))


def test_means_and_trends_of_eight_months_miss_the_truth_by_their_errors(tmp_path):
    months = pd.period_range("2022-01", "2022-08", freq="M")
    means = []
    trends = []
    for seed in range(40):
        sea = Sea(seed, 0.0)
        run = ocean.fitted_run(tmp_path / str(seed), sea.measured(20, 240), [(-31, -22)])
        for bounds in BOUNDS:
            found = summing.make_series(run, Series(bounds=bounds, pressures=[300]), None).squeeze()
            truth = sea.monthly_means(bounds, months).values
            means.append((found.temperature - truth) / found.temperature_sd)
            trend = np.polyfit(years_of(found.time), truth - sea.season(found.time), 1)[0]
            trends.append((found.temperature_trend[0] - trend) / found.temperature_trend_sd[0])
    assert size(means) == pytest.approx(1, abs=0.12)
    assert size(trends) == pytest.approx(1, abs=0.2)  # 80 trends fix their size to 0.08.


def twenty_years(folder, seed):
    """Standardised errors of monthly means, annual means and trends. The fleet grows from 2 floats to 12 in 8 years."""
    sea = Sea(seed, 0.12)
    table = sea.measured(12, 7305)
    launched = (table.float_id - 1002) * 0.8
    table = table[(years_of(table.time) > launched) & (table.profile % 3 == 0)]
    table = table.assign(float_id=table.float_id * 10 + (years_of(table.time) + table.float_id / 3) // 4 % 10)
    run = ocean.fitted_run(folder, table, [(-31, -27), (-31, -22), (-31, -17)], 700)
    months = pd.period_range("2022-01", "2041-12", freq="M")
    for bounds in BOUNDS:
        options = {"months": "2022-01:2041-12", "bounds": bounds, "pressures": [300], "grid_degrees": DEGREES}
        monthly, annual = (
            summing.make_series(run, Series(**options, annual=annual), None).squeeze() for annual in (False, True)
        )
        truth = sea.monthly_means(bounds, months)
        by_year = truth.groupby(months.year).mean().values
        trend = np.polyfit(np.arange(20), by_year, 1)[0]
        yield (
            ((monthly.temperature - truth.values) / monthly.temperature_sd).values,
            ((annual.temperature - by_year) / annual.temperature_sd).values,
            ((monthly.temperature_trend[0] - trend) / monthly.temperature_trend_sd[0]).values,
        )


def test_twenty_years_with_a_sparse_start_miss_the_truth_by_their_errors(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "LONG_RECORD_MONTHS", 1200)
    boxes = [box for seed in range(10) for box in twenty_years(tmp_path / str(seed), seed)]
    monthly, annual, trends = (np.array(standardised) for standardised in zip(*boxes))
    assert [size(monthly), size(monthly[:, :48]), size(annual)] == pytest.approx([1] * 3, abs=0.15)
    assert size(trends) == pytest.approx(1, abs=0.3)  # 20 trends fix their size to 0.16.
