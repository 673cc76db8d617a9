"""The errors of monthly means, in simulated oceans of twenty years."""

import numpy as np
import pytest
from support.cases import inner

import gpuargo
from gpuargo.analysis.kriging.on_levels import LevelKriger, LevelTargets
from gpuargo.points import Points
from gpuargo.products.export import to_dataset
from gpuargo.simulated.basin import Basin
from gpuargo.times import Times

BOX = (-34, -28, -26, -18)
LEVELS = np.array([10, 60, 150, 300, 500, 800, 1200, 1900.0])


def share_covered(basin, floats):
    points = basin.profiles(floats, 20 * 365, LEVELS)
    model = inner(gpuargo.fit(to_dataset(points).to_dataframe(), "m5", backend="cpu"))
    cells = Points.at(np.arange(-33.5, -28)[:, None], np.arange(-25.5, -18), 0.0)
    months = Times.monthly(basin.start.astype("M8[M]") + np.arange(3, 239, 7))
    heads, days = months.of(cells), np.repeat(months.days, len(cells))
    kriger = LevelKriger.of(model, points, "cpu")
    assert kriger.blends is not None
    kriged = kriger.krige(LevelTargets(heads, np.arange(len(LEVELS)), False, days))
    errors = kriged.value + model.reference(LEVELS) - basin.truth(heads, LEVELS, days)
    return np.mean(np.abs(errors) < 1.645 * kriged.sd)


@pytest.mark.slow
def test_a_cells_interval_holds_the_true_monthly_mean_nine_times_in_ten():
    oceans = [(Basin(BOX, 2), 6), (Basin(BOX, 3, 0.02, 60), 6), (Basin(BOX, 4, 0.02, 30), 3)]
    assert 0.87 < np.mean([share_covered(*ocean) for ocean in oceans]) < 0.93
