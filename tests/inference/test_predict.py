import gsw
import numpy as np
import pandas as pd
import pytest
from support.cases import SPECS, TIMED, dense, dense_kriging, inner, model, places, sample

import gpuargo
from gpuargo.inference import simulate
from gpuargo.readers.columns import targets_from
from gpuargo.seawater import layers
from gpuargo.store.sources import read_points
from gpuargo.variables import VARIABLES

FIELDS = ("temperature", "salinity", "temperature_sd", "salinity_sd")


def stacked(dataset, suffix=""):
    return np.concatenate([dataset[name + suffix] for name in VARIABLES])


def test_oracle_kriging(oracle, real, backend):
    for case in oracle["kriging"]:
        table = gpuargo.read(real / "data/residuals" / case["file"]).to_dataframe()
        table, m = table[table.profile.isin(case["profiles"])], gpuargo.Model.from_dict(case["model"])
        found = gpuargo.predict(m, table, case["targets"], "exact", backend=backend)
        for name in FIELDS:
            np.testing.assert_allclose(found[name], case[name], rtol=1e-8)


@pytest.mark.parametrize("name", SPECS)
def test_exact_kriging_equals_a_dense_solve_in_the_targets_order(name, backend):
    m, table = model(name), sample(name)
    targets = places(3, 4, 9, timed=name in TIMED).sample(frac=1, random_state=0)
    mean, covariance = dense_kriging(m, table, targets)
    nugget = np.diag(dense(m, targets.assign(temperature=0, salinity=0))[0] - m.covariance(targets, targets))
    for options in ({"conditioning": "exact"}, {"conditioning": "profiles", "profiles": 6}):
        found = gpuargo.predict(m, table, targets, backend=backend, **options)
        np.testing.assert_allclose(stacked(found), mean, rtol=1e-7, atol=1e-11)
        np.testing.assert_allclose(stacked(found, "_sd") ** 2, np.diag(covariance) + nugget, rtol=1e-8)


@pytest.mark.slow
def test_windows_are_within_two_percent_of_the_papers_rule(oracle, real):
    train, test = (pd.read_parquet(real / f"data/residuals/core_{part}.parquet") for part in ("train", "test"))
    m, truth = gpuargo.Model.from_dict(oracle["fits"][2]["model"]), test[list(VARIABLES)]
    quick, whole = (gpuargo.predict(m, train, test, c).to_dataframe()[list(VARIABLES)] for c in ("windows", "profiles"))
    np.testing.assert_allclose(*(((found - truth.values) ** 2).mean() ** 0.5 for found in (quick, whole)), rtol=0.02)


def test_a_year_without_data_gets_a_warning(caplog):
    table, here = sample().assign(time=pd.Timestamp("2016-02-01")), places(1, 3)
    gpuargo.predict(model(), table, here.assign(time="2016-12-01"))
    assert not caplog.text
    for predict in (gpuargo.predict, gpuargo.predict_layers, lambda m, data, at: gpuargo.simulate(m, at, data=data)):
        caplog.clear()
        predict(model(), table, here.assign(time="2017-02-01"))
        assert caplog.text.count("no data for targets in 2017") == 1


def test_too_many_points_are_refused_by_the_conditioning_that_was_asked_for():
    table = places(5, 2500).assign(temperature=0.1, salinity=0.0)
    with pytest.raises(gpuargo.InputError, match='conditioning="profiles" takes at most 10,000 .* fewer profiles'):
        gpuargo.predict(model(), table, places(1, 1), "profiles")


def test_far_targets_and_other_years_get_the_prior(backend):
    table, here = sample().assign(time=pd.Timestamp("2016-02-01")), places(1, 3)
    for targets in (here.assign(latitude=50.0), here.assign(time="2017-02-01")):
        found = gpuargo.predict(model(), table, targets, backend=backend)
        np.testing.assert_allclose(stacked(found), 0, atol=1e-15)
        np.testing.assert_allclose(stacked(found, "_sd") ** 2, 1.01 * np.diag(model().covariance(targets, targets)))


@pytest.mark.parametrize("name", ["m3", "m4", "m6"])
def test_a_profiles_own_temperature_sharpens_its_salinity(name):
    table = sample(name, 40, 20, gaps=False)
    lost = table[table.profile % 4 == 0]
    errors = [
        gpuargo.predict(model(name), data, lost).salinity - lost.salinity.values
        for data in (table.drop(lost.index), table.assign(salinity=table.salinity.drop(lost.index)))
    ]
    assert errors[1].std() < 0.95 * errors[0].std()


def test_m4_takes_the_profiles_that_it_correlates_most_with():
    eddies = SPECS["m4"]["ocean"][0]
    lasting = eddies | {"range_east_km": 60.0, "range_days": 3000.0, "drift_east": 0.0, "drift_north": 0.0}
    m = model("m4", ocean=[eddies, lasting], platform=[], nearest_by="correlation")
    table = places(80, 1, degrees=5, timed=True).assign(pressure=300.0, temperature=0.0, salinity=0.0)
    heads, targets = read_points(table), places(9, 1, 1, degrees=5, timed=True).assign(pressure=300.0)
    expected = np.argsort(-m.covariance(targets, table)[:9, :80], axis=1)[:, :3]
    np.testing.assert_array_equal(
        inner(m).family.nearest(m.to_dict(), heads).closest(targets_from(targets, "targets"), 12)[:, :3], expected
    )
    others = inner(m).family.nearest(m.to_dict(), heads).closest(heads, 80, heads.float_id)
    assert ((others >= 0).sum(1) == [(heads.float_id != own).sum() for own in heads.float_id]).all()
    assert not ((heads.float_id[others] == heads.float_id[:, None]) & (others >= 0)).any()


def test_bad_targets_are_refused():
    with pytest.raises(gpuargo.InputError, match="row 1: pressure is 2500"):
        gpuargo.predict(model(), sample(), places(1, 2).assign(pressure=2500))
    with pytest.raises(gpuargo.InputError, match="give the targets a time"):
        gpuargo.predict(model("m4"), sample("m4"), places(1, 2))


@pytest.mark.parametrize("name", ["m3", "m4", "m6"])
def test_simulated_values_have_the_models_covariance(name, monkeypatch):
    monkeypatch.setattr(simulate, "BATCH_BLOCKS", 7)
    monkeypatch.setattr(simulate, "EXACT_POINTS", 0)
    table = sample(name, 40, 20, gaps=False, degrees=5).sample(frac=1, random_state=0)
    matrix, z, _ = dense(model(name), table)
    white = np.linalg.solve(np.linalg.cholesky(matrix), z)
    assert abs(white.std() - 1) < 0.06 and abs(white.mean()) < 0.1


def test_simulation_is_seeded_and_follows_its_rows():
    targets = places(5, 9)
    first, again, other = (gpuargo.simulate(model(), t, s) for t, s in ((targets, 1), (targets[::-1], 1), (targets, 2)))
    np.testing.assert_array_equal(first.temperature, again.temperature[::-1])
    assert not np.allclose(first.temperature, other.temperature)


def test_conditional_draws_have_the_kriging_distribution():
    table, targets = sample("m3", 4, 6, degrees=0.5), places(1, 3, 4, degrees=0.5)
    draws = np.array([stacked(gpuargo.simulate(model(), targets, seed, table, "exact")) for seed in range(150)])
    kriged = gpuargo.predict(model(), table, targets, "exact")
    z = (draws - stacked(kriged)) / stacked(kriged, "_sd")
    assert np.abs(z.mean(0)).max() < 0.3 and np.abs(z.std(0) - 1).max() < 0.2


def test_layer_means_and_heat_content_equal_dense_integrals():
    table = sample("m3", 5, 8, gaps=False, degrees=0.5).query("pressure < 700")
    found = gpuargo.predict_layers(model(), table, {"latitude": -30, "longitude": -20}, [(0, 700)]).squeeze()
    pressure = np.arange(1, 700, 2.0)
    mean, covariance = dense_kriging(model(), table, {"latitude": -30, "longitude": -20, "pressure": pressure})
    n = len(pressure)
    assert found.temperature == pytest.approx(mean[:n].mean(), abs=0.02 * found.temperature_sd.item())
    assert found.temperature_sd == pytest.approx(covariance[:n, :n].mean() ** 0.5, rel=0.02)
    assert found.salinity_sd == pytest.approx(covariance[n:, n:].mean() ** 0.5, rel=0.02)
    capacity = gsw.cp_t_exact(35.165, 10, 350) * 700e4 / gsw.grav(-30, 350) / 1e9
    assert found.heat_content_sd == pytest.approx(capacity * found.temperature_sd.item(), rel=0.02)
    assert layers.quadrature(layers.Layer(700, 2000))[1].sum() == pytest.approx(1300)
