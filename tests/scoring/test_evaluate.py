import numpy as np
import pytest
from scipy import integrate, stats
from support.cases import inner, model, places, sample

import gpuargo
from gpuargo.method.region import Region, withheld
from gpuargo.paper.method import ResidualPredictor
from gpuargo.scoring import levelwise, scores
from gpuargo.scoring.evaluate import evaluate
from gpuargo.store.sources import read_points


@pytest.mark.parametrize(("error", "sd"), [(0.0, 1.0), (0.7, 0.2), (-3.0, 2.0)])
def test_crps_equals_its_integral(error, sd):
    below = integrate.quad(lambda x: stats.norm.cdf(x, 0, sd) ** 2, -np.inf, error)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, 0, sd) ** 2, error, np.inf)[0]
    assert scores.crps(np.array(error), np.array(sd)) == pytest.approx(below + above, rel=1e-7)


def test_scores_by_group_skip_missing_values():
    found = scores.score(np.array([3.0, -4.0, np.nan, 1.0]), np.array([2.0, 2.0, 1.0, 0.0]), np.array([0, 0, 0, 2]), 3)
    np.testing.assert_allclose(found[[0, 1, 3]], [[3.5, np.nan, 1], [12.5**0.5, np.nan, 1], [0.5, np.nan, 0]])
    assert found[2, 2] == pytest.approx(1)


def split(table, by="profiles", seed=0):
    points = read_points(table).sorted()
    hidden = withheld(points, points, by, 0.2, seed)
    return points[~hidden], points[hidden]


def test_the_split_is_seeded_and_keeps_profiles_and_floats_whole():
    table = sample("m4", 60, 5, gaps=False)
    train, test = split(table)
    assert len(test.starts) == 12 and not set(train.profile) & set(test.profile)
    assert set(split(table[::-1])[1].profile) == set(test.profile) != set(split(table, seed=1)[1].profile)
    train, test = split(table, "floats")
    assert len(set(test.float_id)) == 4 and not set(train.float_id) & set(test.float_id)


@pytest.mark.slow
def test_on_m3_data_m3_is_calibrated_and_scores_best():
    train, test = split(sample("m3", 700, 24, gaps=False, degrees=10))
    models = {name: inner(gpuargo.fit(train, name)) for name in ("m1", "m2", "m3")}
    predictors = {name: ResidualPredictor(m, Region.of(train), "cpu") for name, m in models.items()} | {
        "zero": "zero",
        "nearest": "nearest",
    }
    found = {name: evaluate(predictor, train, test) for name, predictor in predictors.items()}
    overall = {name: np.array(entry["overall"]) for name, entry in found.items()}
    assert ((overall["m3"][3] >= 0.88) & (overall["m3"][3] <= 0.92)).all()
    assert min(overall, key=lambda name: (overall[name][2] / overall["zero"][2]).sum()) == "m3"
    assert found["m3"]["salinity_given_temperature"][1] < 0.9 * overall["m3"][1, 1]
    assert 0.85 < np.mean(found["m3"]["heat_content"][3]) < 0.95


def test_kuusela_stein_recovers_its_own_model():
    random = np.random.default_rng(0)
    coordinates = random.uniform(0, [1500, 1000, 600], (900, 3))
    truth = np.array([200.0, 100.0, 60.0])
    matrix = np.exp(-np.linalg.norm((coordinates[:, None] - coordinates) / truth, axis=-1)) + 0.1 * np.eye(900)
    z = 2 * np.linalg.cholesky(matrix) @ random.normal(size=900)
    theta, variance = levelwise._fit_level("kuusela-stein", levelwise._Places(coordinates, np.zeros(900)), z)
    np.testing.assert_allclose([*theta[1:], variance], [*truth, 4], rtol=0.35)


@pytest.mark.parametrize("method", levelwise.METHODS)
def test_levelwise_methods_beat_zero(method, monkeypatch):
    monkeypatch.setattr(levelwise, "LEVELS", np.arange(0, 2001, 200))
    train, test = split(gpuargo.simulate(model("m1", range_dbar=2000), places(90, 20, degrees=3), 0))
    ours, zero = (np.array(evaluate(name, train, test)["overall"]) for name in (method, "zero"))
    assert (ours[1:3] < 0.7 * zero[1:3]).all() and (ours[3] > 0.75).all()


def test_diagnostics_of_the_true_model_follow_the_data():
    tree = gpuargo.diagnose(sample("m3", 400, 40, gaps=False, degrees=7), [model(), model("m2")])
    found = tree["by_depth"].to_dataset().sel(pressure=slice(100, 1800))
    for order in range(3):
        sd, correlation = found.sd.sel(difference=order), found.correlation.sel(difference=order)
        assert abs(float((sd.sel(source="empirical") / sd.sel(source="m3")).median()) - 1) < 0.1
        assert abs(float((correlation.sel(source="empirical") - correlation.sel(source="m3")).median())) < 0.1
        assert not correlation.sel(source="m2").fillna(0).any()
    assert tree["counts"]["count"].sum() == 2 * 400 * 40
    assert tree["sections/m3"].correlation.sel(offset=0, pressure=300).values == pytest.approx(1)
    assert abs(tree["gaussianity"]["quantile"] - tree["gaussianity"].normal).median() < 0.15
