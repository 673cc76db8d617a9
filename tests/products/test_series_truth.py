"""The errors of series, against the truth of many simulated basins."""

import numpy as np
import pytest
from support import ocean

from gpuargo.products import series
from gpuargo.simulated.basin import Basin
from gpuargo.sweep import task
from gpuargo.sweep.context import context_of
from gpuargo.sweep.job import Series, job_from
from gpuargo.sweep.prepare import prepare
from gpuargo.sweep.run import Placement, StoredRun
from gpuargo.times import Times

BOX = (-36, -26, -28, -16)
MONTHS = "2022-01:2022-08"
BOUNDS = [(-34, -28, -26, -22), (-34, -28, -21, -18)]
pytestmark = pytest.mark.slow


def standardised_errors(folder, seed):
    """Of the monthly means of two boxes, and of their trends."""
    folder.mkdir()
    ocean.floats(16, 240, [300], BOX, seed).drop(columns="salinity").to_parquet(folder / "data.parquet")
    plain = {
        "data": {"input": "data.parquet"},
        "regions": {"centres": [[-31, -22]]},
        "fit": {"models": ["m5"], "backend": "cpu"},
    }
    job = job_from(plain, "the job", folder)
    task.fit_region(context_of(prepare(job, job.data.input, str(folder / "run"))), Placement((-31, -22)), ["m5"])
    run, times = StoredRun(str(folder / "run")), Times.of_months(MONTHS)
    years = (times.middles - times.middles[0]) / np.timedelta64(1, "D") / 365.2425
    means, trends = [], []
    for bounds in BOUNDS:
        options = Series(months=MONTHS, bounds=bounds, pressures=[300])
        found = series.make_series(run, options, None).squeeze()
        places = series.plan_series(run, options)[0].grid.places
        truth = Basin(BOX, seed).truth(times.of(places), np.array([300.0]), np.repeat(times.days, len(places)))
        truth = np.average(truth[:, 0, 0].reshape(len(times), -1), 1, np.cos(np.radians(places.latitude)))
        means += list((found.temperature.values - truth) / found.temperature_sd.values)
        trends.append((found.temperature_trend[0] - np.polyfit(years, truth, 1)[0]) / found.temperature_trend_sd[0])
    return means, trends


def test_area_means_and_trends_miss_the_truth_by_their_errors(tmp_path):
    means, trends = zip(*(standardised_errors(tmp_path / str(seed), seed) for seed in range(40)))
    sizes = [np.sqrt(np.mean(np.square(z))) for z in (means, trends)]
    assert sizes == [pytest.approx(1, abs=0.12), pytest.approx(1, abs=0.2)]  # 80 trends fix their size to 0.08.
