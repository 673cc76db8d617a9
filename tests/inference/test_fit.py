import json

import numpy as np
import pandas as pd
import pytest
from support.cases import M3, dense_loglik, flat, inner, model, moved, places, sample

import gpuargo
from gpuargo import sphere
from gpuargo.inference.estimators import optimise
from gpuargo.inference.estimators.ridges import Ridges
from gpuargo.inference.settings import FitSettings
from gpuargo.method.region import withheld
from gpuargo.models.parameters import get
from gpuargo.models.registry import family_named
from gpuargo.paper.fitting import inflation
from gpuargo.paper.fitting.composite import composite_blocks
from gpuargo.paper.fitting.fitter import ResidualFitter
from gpuargo.paper.mean.mean_field import MeanField
from gpuargo.store.sources import read_points


@pytest.mark.parametrize("first", [0, 3, 6, 9])
def test_real_fits_reach_the_oracle(oracle, real, first, fast_backend):
    cases = oracle["fits"][first : first + 3]
    data = gpuargo.read(real / "data/residuals" / cases[0]["file"])
    like = gpuargo.Likelihood(data, backend=fast_backend)
    fits = [gpuargo.fit(data, case["model"]["family"], backend=fast_backend) for case in cases]
    for fit, case, count in zip(fits, cases, (6, 19, 20)):
        assert fit.loglik > like.value(gpuargo.Model.from_dict(case["model"])) - 1
        assert fit.converged and fit.loglik == pytest.approx(like.value(fit.model), rel=1e-12)
        assert fit.aic == 2 * count - 2 * fit.loglik
    assert fits[0].loglik < fits[1].loglik < fits[2].loglik


@pytest.mark.parametrize("withhold", [False, True])
def test_m3_is_not_trapped_by_a_curve_that_crosses_zero(real, withhold):
    table, centre = pd.read_parquet(real / "data/argo/indian_ocean.parquet"), (-20, 80)
    wide = read_points(table[sphere.distance_km(table.latitude, table.longitude, centre) <= 1462]).sorted()
    near = sphere.distance_km(wide.latitude, wide.longitude, centre) <= 900
    kept = ~withheld(wide, wide[near], "profiles", 0.2, 0) if withhold else near
    left = MeanField.fit(wide[kept], "yarger", True, centre, 1125).remove(wide[kept & near], True)[0]
    m = gpuargo.Model.from_dict(ResidualFitter(left, FitSettings()).search.start(family_named("m3")).spec)
    (tt, ts), (_, ss) = m.covariance(*[{"latitude": -20, "longitude": 80, "pressure": 700}] * 2)
    assert ts / np.sqrt(tt * ss) > 0.4  # The data's own correlation there is about 0.8.


def test_a_bent_step_keeps_a_weights_length_and_pulls_gradients_back():
    m, random = model(), np.random.default_rng(0)
    x, (north, east) = (
        inner(m).vector,
        ([p.name for p in inner(m).free].index(f"temperature.{k}") for k in ("north", "east")),
    )
    ridges, step = Ridges(inner(m), 0.5, x, 0 * x), np.zeros(len(x))
    step[[north, east]] = -0.5 * x[east], x[north] / 0.5
    end = ridges.follow(step)[0]
    assert np.hypot(end[north], 0.5 * end[east]) == pytest.approx(np.hypot(x[north], 0.5 * x[east]))
    step, gradient = random.normal(0, 0.02, len(x)), random.normal(size=len(x))
    slopes = [
        (ridges.follow(step + h)[0] - ridges.follow(step - h)[0]) @ gradient / 2e-6 for h in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(ridges.follow(step)[1](gradient), slopes, rtol=1e-5)


@pytest.mark.slow
def test_standard_errors_cover_the_truth(fast_backend):
    scores = []
    for seed in range(12):
        fit = gpuargo.fit(sample("m3", 50, 30, seed, gaps=False, degrees=4), "m3", backend=fast_backend)
        assert fit.converged
        paths = [p.path for p in inner(fit.model).free]
        scores += [(get(fit.model.to_dict(), p) - get(M3, p)) / get(fit.standard_errors, p) for p in paths]
    assert 0.9 <= np.mean(np.abs(scores) < 1.96) <= 0.99
    assert 0.8 < np.std(scores) < 1.25


def test_standard_errors_are_those_of_the_dense_observed_information():
    table = sample("m1", 10, 12, degrees=1)
    fit = gpuargo.fit(table, "m1", "exact")
    centre, steps = inner(fit.model).vector, np.diag(1e-3 * inner(fit.model).vector)

    def loglik(shift):
        return dense_loglik(moved(fit.model, centre + shift), table)

    hessian = [[loglik(a + b) - loglik(a - b) - loglik(b - a) + loglik(-a - b) for a in steps] for b in steps]
    expected = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4))) * np.abs(np.diag(steps))
    np.testing.assert_allclose([get(fit.standard_errors, p.path) for p in inner(fit.model).free], expected, rtol=0.05)


def test_both_gradients_and_every_conditioning_find_the_same_maximum():
    table = sample("m1", 8, 8, degrees=1)
    exact = gpuargo.fit(table, "m1", "exact")
    for options in (
        {"gradient": "finite-difference", "conditioning": "exact"},
        {"conditioning": "pointwise", "neighbours": 99},
    ):
        other = gpuargo.fit(table, "m1", **options)
        assert other.converged and other.loglik == pytest.approx(exact.loglik, abs=0.02)


def test_a_search_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(optimise, "burst", lambda objective, x, *_: x)
    fit = gpuargo.fit(sample("m3", 20, 20), "m3")
    assert not fit.converged and "NOT converged" in repr(fit)


def test_an_estimate_on_a_bound_is_named():
    table = gpuargo.simulate(model("m1", nugget=0, smoothness=2), places(10, 30), 0)
    fit = gpuargo.fit(table, "m1")
    assert fit.on_bound == ["nugget"] and np.isnan(fit.standard_errors["nugget"])
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["standard_errors"]["nugget"] is None


def test_one_profile_gives_a_fit_and_says_what_it_cannot_know():
    fit = gpuargo.fit(sample("m1", 1, 200, gaps=False), "m1")
    assert "one profile" in fit.notes[-1] and np.isnan(fit.standard_errors["range_km"])
    assert abs(fit.model.to_dict()["range_dbar"] - 220) < 4 * fit.standard_errors["range_dbar"]


def test_smoothness_is_recovered():
    truth = {"temperature": 0.6, "salinity": 1.4}
    table = gpuargo.simulate(model("m1", smoothness=truth, nugget=0.001), places(30, 60), 1)
    fit = gpuargo.fit(table, "m1", smoothness=dict.fromkeys(truth, 1), estimate_smoothness=True)
    for name, value in truth.items():
        assert abs(fit.model.to_dict()["smoothness"][name] - value) < 4 * fit.standard_errors["smoothness"][name] < 0.5


def test_richer_forms_fit_at_least_as_well():
    table = sample("full", 14, 20)
    plain, rich = (
        gpuargo.fit(table, degree=2, **form) for form in ({}, {"terms": 2, "d_term": True, "separate_nuggets": True})
    )
    assert rich.loglik > plain.loglik and len(flat(rich.standard_errors)) == 14 + 10 + 2 + 1
    assert len(gpuargo.fit(table, "m2", knots=[0, 500, 2000]).model.to_dict()["salinity"]["vertical"]) == 5


def test_fixed_parameters_stay():
    fit = gpuargo.fit(sample("m3", 14, 20), fixed={"range_km": 99, "salinity.east": 0, "temperature.vertical[5]": 0})
    spec = fit.model.to_dict()
    assert (spec["range_km"], spec["salinity"]["east"], spec["temperature"]["vertical"][5]) == (99, 0, 0)
    assert fit.aic == 2 * 17 - 2 * fit.loglik and "range_km" not in fit.standard_errors


def test_a_single_level_gives_the_two_dimensional_model():
    flat_terms = {v: M3[v] | {"vertical": [0], "d": d} for v, d in (("temperature", 0.3), ("salinity", 0.04))}
    truth, targets = model(**flat_terms), places(300, 1, degrees=6).assign(pressure=300.0)
    table = gpuargo.simulate(truth, targets, 0)
    fit = gpuargo.fit(table)
    assert fit.model.to_dict()["temperature"]["vertical"] == [0] and "range_dbar" not in fit.standard_errors
    assert -0.01 < fit.loglik - gpuargo.Likelihood(table).value(truth) < 15


@pytest.mark.parametrize("timed", [True, False])
def test_m4_beats_m3_on_its_own_data(timed, fast_backend):
    table = sample("m4", 30, 14).drop(columns=[] if timed else ["time", "float_id"])
    fit = gpuargo.fit(table, "m4", backend=fast_backend)
    assert fit.converged and fit.loglik > gpuargo.fit(table, "m3").loglik
    assert ("range_days" in fit.standard_errors["ocean"][0]) == timed


@pytest.mark.parametrize("start", ["m4", model("m4")], ids=["its own components", "the user's"])
def test_m4_fitted_from_its_own_result_stays_there(start):
    table = sample("m4", 30, 14)
    first = gpuargo.fit(table, start)
    again = gpuargo.fit(table, first.model)
    assert first.converged and again.loglik == pytest.approx(first.loglik, abs=1e-6)
    np.testing.assert_allclose(inner(again).vector, inner(first).vector, rtol=1e-9, atol=1e-12)


def test_m4s_standard_errors_belong_to_their_parameters():
    fit = gpuargo.fit(sample("m4", 30, 14), "m4")
    for part, errors in zip(fit.model.to_dict()["ocean"], fit.standard_errors["ocean"]):
        for name in ("range_days", "range_east_km", "range_north_km"):  # The prior holds each to about a tenth.
            assert 0.05 < errors[name] / part[name] < 0.2


@pytest.mark.parametrize("unknown", [slice(None), slice(0, 200)], ids=["all", "half"])
def test_profiles_without_a_float_are_not_one_float(unknown):
    table = sample("m4", 30, 14, gaps=False).astype({"float_id": float})
    table.loc[unknown, "float_id"] = np.nan
    fitter, family = ResidualFitter(read_points(table), FitSettings()), family_named("m4")
    start = inner(family.first_guess(fitter.points, FitSettings()))
    others = composite_blocks(fitter.likelihood, start, family.composite)[-1]
    assert others.given == 16 and (others.index >= 0).all()
    assert bool(start.spec["platform"]) == table.float_id.notna().any()


def test_an_option_that_a_model_does_not_take_gets_a_warning(caplog):
    gpuargo.fit(sample("m1"), "m1", separate_nuggets=True)
    assert not caplog.text
    gpuargo.fit(sample("m1"), "m1", degree=3)
    gpuargo.fit(sample("m4"), "m4", knots=[0, 2000], smoothness=1, terms=2)
    assert "m1 does not take degree" in caplog.text and "m4 does not take knots, smoothness, terms" in caplog.text


def test_errors_that_cannot_be_widened_say_so(monkeypatch):
    def singular(*_, **__):
        raise gpuargo.InputError("singular")

    monkeypatch.setattr(inflation, "draws", singular)
    assert "may be too small" in gpuargo.fit(sample("m1", 20, 10, degrees=0.5), "m1").notes[0]


def test_m4s_scale_finds_where_the_sea_is_rougher():
    table = places(400, 12, degrees=8)
    noise, north = np.random.default_rng(0).normal(size=(2, len(table))), table.latitude > -30
    table = table.assign(temperature=noise[0] * np.where(north, 3, 1), salinity=noise[1])
    m = gpuargo.Model.from_dict(family_named("m4").first_guess(read_points(table).sorted(), FitSettings()))
    ends = {"latitude": [-24, -36], "longitude": -20, "pressure": 600}
    sd = np.sqrt(np.diag(m.covariance(ends, ends)))
    assert 1.7 < sd[0] / sd[1] < 3 and sd[2] / sd[3] == pytest.approx(1, abs=0.1)  # Shrinkage keeps it under 3.


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"salinity": 0.25}, {}, "salinity is constant"),
        ({"salinity": np.nan}, {}, "m3 needs both temperature and salinity.* 0 salinity values"),
        ({"salinity": lambda t: t.salinity + 35}, {}, "not residuals"),
        ({}, {"fixed": {"rho": 2}}, "rho is 2"),
        ({}, {"fixed": {"rh": 0}}, "not a parameter"),
        ({}, {"degre": 3}, "did you mean degree"),
        ({}, {"model": "m9"}, "use one of"),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, options, words):
    with pytest.raises(gpuargo.InputError, match=words):
        gpuargo.fit(sample().assign(**changes), **options)
