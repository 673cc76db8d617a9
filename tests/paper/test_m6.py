"""Fits of m6, its calibration and its atlas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, stats
from support.cases import SCALE, dense, inner, model, places, sample
from support.emulator import Emulator, forget_device

import gpuargo
from gpuargo import sphere
from gpuargo.inference.estimators.estimate import Uncertainty
from gpuargo.inference.settings import FitSettings
from gpuargo.models.registry import family_named
from gpuargo.paper import colocated, ranges
from gpuargo.paper.fitting.fitter import ResidualFitter
from gpuargo.paper.fitting.sample import Sampler
from gpuargo.store.sources import read_points

CENTRE = (-30.0, -20.0)
PRESSURES = np.array([20.0, 100, 300, 700, 1200])
VARIABLES = ["temperature", "salinity"]


def fitted(table):
    fitter = ResidualFitter(read_points(table), FitSettings(backend="cpu"))
    return fitter.fit_with_uncertainty(family_named("m6"))


def atlas(m, uncertainty=None):
    """Values and errors, each (PRESSURES, fields)."""
    uncertainty = uncertainty or Uncertainty(np.zeros((len(m.free), len(m.free))))
    return np.concatenate([kind.of_model(m, uncertainty, CENTRE, PRESSURES) for kind in (colocated, ranges)], -1)


@pytest.fixture(scope="module")
def table():
    return sample("m6", 90, 14, degrees=4)


@pytest.fixture(scope="module")
def fit(table):
    return gpuargo.fit(table, "m6")


def test_a_fit_is_the_same_in_any_order_of_rows_and_has_errors(table, fit):
    assert fit.converged and fit.standard_errors["ocean"][0]["range_days"] > 0
    assert gpuargo.fit(table.sample(frac=1, random_state=0), "m6").model == fit.model


def test_a_fit_ends_in_the_same_place_from_any_start(table, fit):
    other = gpuargo.fit(sample("m6", 90, 14, seed=1, degrees=4), "m6").model
    for start in (fit.model, other):
        again = gpuargo.fit(table, start)
        assert again.loglik == pytest.approx(fit.loglik, abs=1)
        np.testing.assert_allclose(atlas(inner(again))[0], atlas(inner(fit))[0], rtol=0.1, atol=0.02)


def test_a_users_own_terms_are_fitted_and_what_is_fixed_stays(table):
    found = gpuargo.fit(table, model("m6", fixed=["ocean[1].range_days"]))
    wide = found.model.to_dict()["ocean"][1]
    assert found.converged and wide["range_days"] == 40 and wide["temperature"]["east"] != [0.4, -0.2]
    held = gpuargo.fit(table, "m6", fixed={"ocean[0].drift_east": 1.5}, separate_nuggets=True).model.to_dict()
    assert held["ocean"][0]["drift_east"] == 1.5 and set(held["nugget"]) == set(VARIABLES)


@pytest.mark.parametrize("way", [{"backend": "numpy"}, {"gradient": "finite-difference"}, {"backend": "cuda"}])
@pytest.mark.slow
def test_every_backend_and_finite_differences_find_the_same_fit(way, monkeypatch, request):
    table = sample("m6", 10, 8)
    expected = gpuargo.fit(table, "m6", backend="cpu")
    Emulator().install(monkeypatch)
    request.addfinalizer(forget_device)
    found = gpuargo.fit(table, "m6", **{"backend": "cpu"} | way)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.drop(columns=["time", "float_id"]),
        lambda t: t.assign(float_id=7),
        lambda t: t.groupby("profile").head(1).assign(pressure=100.0),
        lambda t: t[t.profile < 2],
        lambda t: t[t.profile < 1],
        lambda t: t.assign(salinity=t.salinity.where(t.pressure < 300)),
    ],
    ids=["no times", "one float", "one level", "two profiles", "one profile", "shallow salinity"],
)
def test_thin_data_give_a_fit_and_predictions(table, change):
    data = change(table)
    found = gpuargo.predict(gpuargo.fit(data, "m6").model, data, data.drop(columns=VARIABLES))
    assert np.isfinite(found.temperature).all() and (found.salinity_sd > 0).all()
    assert np.nanstd(found.temperature.values - data.temperature) < 0.3 * data.temperature.std()


def test_the_sample_is_bounded_and_reaches_every_float_and_depth():
    sizes = []
    for profiles, levels in ((300, 20), (3000, 200)):
        points = read_points(places(profiles, levels, timed=True).assign(temperature=1.0, salinity=1.0)).sorted()
        drawn = Sampler(points).sample()
        sizes.append([part.index.shape for part in drawn.parts])
        assert len(np.unique(drawn.points.float_id)) > 0.98 * profiles / 3
        assert np.histogram(drawn.points.pressure, np.arange(0, 2001, 200))[0].min() > 50
        floats = drawn.points.float_id[drawn.parts[-1].index]
        assert (floats[:, :-1] != floats[:, -1:]).all()
    assert sizes[0] == sizes[1]


def test_the_calibration_scales_errors_and_nothing_else(table):
    factors = SCALE | {"temperature": np.full((2, 2, 2), 2.0).tolist(), "salinity": np.full((2, 2, 2), 0.5).tolist()}
    targets = places(2, 3, 9, timed=True)
    for predict in (gpuargo.predict, gpuargo.predict_layers):
        plain, scaled = (predict(m, table, targets) for m in (model("m6"), model("m6", calibration=factors)))
        np.testing.assert_allclose(scaled.temperature, plain.temperature)
        np.testing.assert_allclose(scaled.temperature_sd, 2 * plain.temperature_sd)
        np.testing.assert_allclose(scaled.salinity_sd, 0.5 * plain.salinity_sd)


def test_the_calibration_finds_a_rough_half_of_the_sea():
    table = sample("m6", 300, 8, gaps=False, degrees=6)
    table.loc[table.latitude > -30, VARIABLES] *= 3
    is_new = table.float_id % 4 == 0
    found = gpuargo.predict(gpuargo.fit(table[~is_new], "m6").model, table[~is_new], table[is_new])
    z = (found.temperature.values - table[is_new].temperature) / found.temperature_sd.values
    for side in (found.latitude.values > -28, found.latitude.values < -32):
        assert 0.65 < z[side].std() < 1.25  # Without it they are 1.34 and 0.45.


def test_at_each_range_the_correlation_is_one_over_e():
    m, time = model("m6"), pd.Timestamp("2020-01-01")
    found = atlas(inner(m))[0][:3, 3:].reshape(3, 2, 4)
    for (k, i, axis), distance in np.ndenumerate(found):
        here = {"latitude": CENTRE[0], "longitude": CENTRE[1], "pressure": PRESSURES[k], "time": time}
        steps = [
            {"pressure": PRESSURES[k] + distance},
            {"longitude": CENTRE[1] + distance / 111.195 / np.cos(np.radians(CENTRE[0]))},
            {"latitude": CENTRE[0] + distance / 111.195},
            {"time": time + pd.Timedelta(days=distance)},
        ]
        pair = pd.DataFrame([here, here | steps[axis]])
        own = m.covariance(pair, pair)[2 * i : 2 * i + 2, 2 * i : 2 * i + 2]
        assert own[0, 1] / np.sqrt(own[0, 0] * own[1, 1]) == pytest.approx(np.exp(-1), abs=2e-3 if axis == 1 else 1e-5)


def test_the_atlas_errors_are_those_of_small_changes_to_the_parameters():
    m = inner(model("m6"))
    step = 1e-4 * np.random.default_rng(0).normal(size=len(m.free)) * m.vector
    errors = atlas(m, Uncertainty(np.outer(step, step)))[1]
    change = (atlas(m.moved(m.vector + step))[0] - atlas(m.moved(m.vector - step))[0]) / 2
    np.testing.assert_allclose(errors, np.abs(change), rtol=2e-3)


def test_the_datas_own_ranges_are_near_the_truth():
    points = read_points(sample("m6", 1500, 12, gaps=False, degrees=4)).sorted()
    own = ranges.of_data(points)[np.isin(colocated.LEVELS, PRESSURES[1:3])]
    assert np.nanmedian(own / atlas(inner(model("m6")))[0][1:3, 3:]) == pytest.approx(1, abs=0.3)
    assert np.isfinite(own).mean() > 0.7


@pytest.mark.slow
def test_the_atlas_intervals_cover_in_exact_simulations():
    truth = gpuargo.fit(sample("m6", 200, 14, degrees=6), "m6").model
    table = places(150, 14, 3, degrees=6, timed=True).assign(temperature=0.0, salinity=0.0)
    factor = linalg.cholesky(dense(truth, table)[0], lower=True)
    hits = []
    for seed in range(30):
        table[VARIABLES] = (factor @ np.random.default_rng(seed).normal(size=len(factor))).reshape(2, -1).T
        estimate, uncertainty = fitted(table)
        values, errors = atlas(estimate.model, uncertainty)
        hits.append(np.abs(values - atlas(inner(truth))[0]) < 1.96 * errors)
    hits = np.array(hits)
    assert hits[..., :3].mean() > 0.9 and hits[..., 3:].mean() > 0.9


@pytest.mark.slow
def test_a_sweep_writes_the_atlas_and_the_report_draws_it_beside_m3(tmp_path, client):
    sample("m6", 400, 12, gaps=False, degrees=5).query("pressure < 1500").to_parquet(tmp_path / "data.parquet")
    job = {
        "data": {"input": str(tmp_path / "data.parquet")},
        "regions": {"grid_degrees": 2, "bounds": [-32, -28, -22, -20], "radius_km": 350},
        "fit": {"models": ["m3", "m6"], "backend": "cpu"},
        "map": {"estimates": True, "pressures": [100, 300, 1900]},
        "report": {"regions": [0]},
    }
    gpuargo.run(job, tmp_path / "run", client)
    found = xr.load_dataset(tmp_path / "run/map.nc")
    names = [*colocated.FIELDS, *ranges.FIELDS]
    assert found[names].sel(pressure=1900).to_array().isnull().all()
    units = [
        found[name].units for name in ("temperature_range_dbar", "salinity_range_east_km_se", "salinity_range_days")
    ]
    assert units == ["dbar", "km", "day"]
    values, errors = (found[[name + end for name in names]].to_array().values[:, :2] for end in ("", "_se"))
    z = (values - atlas(inner(model("m6")))[0][1:3].T[..., None, None]) / errors
    assert (np.abs(z) < 1.96).mean() > 0.85
    page = (tmp_path / "run/report.html").read_text()
    for caption in ("how far salinity&#39;s correlation reaches", "where m3 differs from m6", "1/e, by m6"):
        assert caption in page


@pytest.mark.slow
@pytest.mark.parametrize("centre", [(0, 80), (-35, 110)])
def test_it_describes_and_predicts_real_seas_that_did_not_choose_it(real, centre):
    table = pd.read_parquet(real / "data/argo/indian_ocean.parquet")
    table = table[sphere.distance_km(table.latitude, table.longitude, centre) < 900]
    left = gpuargo.residuals(table, "roemmich-gilson").to_dataframe().dropna(subset=VARIABLES)
    is_new = left.float_id.astype(int) % 3 == 0
    train, test = left[~is_new], left[is_new]
    m = gpuargo.fit(train, "m6").model
    for top, bottom in ((0, 20), (90, 110), (450, 550), (1400, 1600)):
        layer = train[train.pressure.between(top, bottom)]
        point = {"latitude": centre[0], "longitude": centre[1], "pressure": layer.pressure.mean()}
        covariance, own = m.covariance(point, point), layer[VARIABLES].T @ layer[VARIABLES] / len(layer)
        np.testing.assert_allclose(np.sqrt(np.diag(covariance)), np.sqrt(np.diag(own)), rtol=0.2)
        assert covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) == pytest.approx(
            own.iloc[0, 1] / np.sqrt(np.diag(own).prod()), abs=0.25
        )
    found = gpuargo.predict(m, train, test.drop(columns=VARIABLES))
    errors = found.temperature.values - test.temperature
    assert errors.std() < test.temperature.std()
    assert np.mean(np.abs(errors) < stats.norm.ppf(0.95) * found.temperature_sd.values) == pytest.approx(0.9, abs=0.06)
