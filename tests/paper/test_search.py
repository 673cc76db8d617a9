"""The search among the maxima of m1 to m3, and the errors that go with it."""

import numpy as np
import pytest
from scipy import stats
from support.cases import M3, dense, inner, model, places, sample

import gpuargo
from gpuargo.inference.estimators.estimate import Hint, Uncertainty
from gpuargo.inference.settings import FitSettings
from gpuargo.models.parameters import get
from gpuargo.models.registry import family_named
from gpuargo.paper import colocated
from gpuargo.paper.fitting.climber import Climber
from gpuargo.paper.fitting.fitter import ResidualFitter
from gpuargo.paper.fitting.inflation import scaled
from gpuargo.store.sources import read_points

SETTINGS = FitSettings(backend="cpu")
CROSSING = {  # Both curves change sign at about 1100 dbar.
    "temperature": {"north": 0.03, "east": 0.02, "vertical": [0.1, -0.6, 0.1, 0, 0, 0]},
    "salinity": {"north": 0.004, "east": 0.003, "vertical": [0.07, -0.02, 0.01, 0, 0, 0]},
}


def fitter_of(table):
    return ResidualFitter(read_points(table), SETTINGS)


def test_a_sketch_of_distant_profiles_is_the_likelihood_itself():
    table = sample("m3", 60, 30, degrees=20)
    search, short = fitter_of(table).search, model(range_km=0.01)
    assert len(search.sketch.blocks.blocks(False)) == 3
    assert search.sketch.ranked([short.to_dict()])[0].loglik == pytest.approx(gpuargo.Likelihood(table).value(short))


def test_a_batch_of_unlike_models_gives_each_its_own_value():
    table = sample()
    models = [model("m3"), model("m1"), model("m3", range_km=9), model("m2"), model("full")]
    values = fitter_of(table).likelihood.values([inner(each) for each in models])
    np.testing.assert_allclose(values, [gpuargo.Likelihood(table).value(each) for each in models], rtol=1e-12)


def test_a_region_finds_the_kind_of_maximum_that_starts_lower():
    truth = model(range_km=2, **CROSSING)
    table = gpuargo.simulate(truth, places(80, 24), 0).to_dataframe()
    fitter, m3 = fitter_of(table), family_named("m3")
    unsigned = fitter.search.climb(m3.first_guess(fitter.points, SETTINGS) | {"range_km": 2.0})
    far_off = truth.to_dict() | {"range_dbar": 30.0}
    at_truth = gpuargo.Likelihood(table).value(truth)
    assert fitter.search.ranked([far_off])[0].loglik < unsigned.loglik < at_truth - 10
    fit = fitter_of(table).fit(m3, [Hint([unsigned.spec], {}), Hint([far_off], {})])
    assert fit.converged and fit.loglik > at_truth


def test_a_region_never_ends_below_a_neighbours_estimate(monkeypatch):
    truth = model(range_km=2, **CROSSING)
    table = gpuargo.simulate(truth, places(80, 24), 0).to_dataframe()
    fitter, m3 = fitter_of(table), family_named("m3")
    unsigned = fitter.search.climb(m3.first_guess(fitter.points, SETTINGS) | {"range_km": 2.0})
    monkeypatch.setattr(fitter.search.sketch, "race", lambda *_: [unsigned])  # The sketch misjudges them.
    assert isinstance(fitter.search.sketch, Climber)
    fit = fitter.fit(m3, [Hint([unsigned.spec], {}), Hint([truth.to_dict()], {})])
    assert fit.loglik > gpuargo.Likelihood(table).value(truth)


def test_m3_is_not_below_m2_where_the_variables_are_independent():
    table = sample("m2", 60, 30, degrees=6)
    assert gpuargo.fit(table, "m3").loglik > gpuargo.fit(table, "m2").loglik - 0.01


def test_a_rival_widens_the_atlas_only_where_it_differs():
    fitted, opposite = (
        model(),
        {name: M3[name] | {key: -M3[name][key] for key in ("north", "east")} for name in CROSSING},
    )
    rivals = [inner(model(**opposite, rho=M3["rho"] / 2)).vector]
    fields, errors = colocated.of_model(
        inner(fitted), Uncertainty(np.zeros((20, 20)), rivals), (-30, -20), np.array([900.0])
    )
    column = {"latitude": -30, "longitude": -20, "pressure": 900}
    (tt, ts), (_, ss) = model(**opposite, rho=M3["rho"] / 2).covariance(column, column)
    distance = abs(ts / (tt * ss) ** 0.5 - fields[0, 2])
    np.testing.assert_allclose(errors[0, :2], 0, atol=1e-12)
    # The 95% interval holds the rival, and the 90% one need not.
    assert stats.norm.ppf(0.95) * errors[0, 2] < distance < stats.norm.ppf(0.975) * errors[0, 2]


def test_errors_that_cancel_at_depth_still_do_when_widened():
    free = [p for p in inner(model()).free if p.name in ("temperature.vertical[0]", "temperature.vertical[1]")]
    widened = scaled(np.array([[1.0, -1], [-1, 1]]), np.array([1.0, 1.4]), free)
    assert widened.sum() == pytest.approx(0, abs=1e-12) and widened[0, 0] == pytest.approx(1.2**2)


@pytest.mark.slow
@pytest.mark.parametrize(("profiles", "degrees"), [(25, 20), (50, 15)])
def test_intervals_cover_in_exact_simulations_of_sparse_regions(profiles, degrees):
    m3, truth, pressures = family_named("m3"), model(), np.array([20.0, 200, 600, 1200, 1800])
    column = [{"latitude": -30, "longitude": -20, "pressure": pressure} for pressure in pressures]
    true_fields = [
        [tt**0.5, ss**0.5, ts / (tt * ss) ** 0.5] for (tt, ts), (_, ss) in map(truth.covariance, column, column)
    ]
    covered = {(start, what): [] for start in ("alone", "warm") for what in ("parameters", "atlas")}
    hint = None
    for seed in range(100, 125):
        table = places(profiles, 20, seed, degrees=degrees).assign(temperature=0.0, salinity=0.0)
        drawn = np.linalg.cholesky(dense(truth, table)[0]) @ np.random.default_rng(seed).normal(size=2 * len(table))
        table["temperature"], table["salinity"] = drawn.reshape(2, -1)
        for start, hints in (("alone", []), ("warm", [hint])) if hint else ():
            fit, uncertainty = fitter_of(table).fit_with_uncertainty(m3, hints)
            covered[start, "parameters"] += [
                abs(get(fit.model.spec, path) - get(M3, path)) < 1.96 * get(fit.standard_errors, path)
                for path in fit.model.structure.paths
            ]
            fields, errors = colocated.of_model(fit.model, uncertainty, (-30, -20), pressures)
            covered[start, "atlas"] += (np.abs(fields - true_fields) < 1.96 * errors).ravel().tolist()
        if seed % 5 == 0:
            hint = fitter_of(table).hint(m3)
    shares = {case: np.mean(hits) for case, hits in covered.items()}
    print(shares)
    assert all(0.92 <= share <= 0.99 for share in shares.values()), shares
