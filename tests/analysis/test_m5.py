"""m5: against its definition and dense solves, and on data of every shape."""

import json
from dataclasses import replace

import gsw
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ocean
from support.cases import distance, inner
from support.emulator import Emulator, forget_device
from support.ocean import LEVELS, columns, fitted, floats, guessed

import gpuargo
from gpuargo.analysis.checks.cross_validation import left_out
from gpuargo.analysis.kriging.on_levels import LevelKriger, LevelTargets
from gpuargo.analysis.tiling import tiles
from gpuargo.backends import cpu
from gpuargo.backends.cuda import kriging
from gpuargo.backends.engine import HostEngine
from gpuargo.errors import DeviceError
from gpuargo.inference import calibration
from gpuargo.points import Points
from gpuargo.seawater import layers
from gpuargo.simulated.basin import NOISE, Basin
from gpuargo.store.sources import read_points
from gpuargo.variables import VARIABLES

TARGETS = columns([-31.0, -29.5], [-22.0, -20.0], LEVELS, "2022-02-01")


@pytest.fixture(params=["numpy", "cpu", "emulated", pytest.param("cuda", marks=pytest.mark.gpu)])
def anywhere(request, monkeypatch):
    if request.param == "emulated":
        Emulator().install(monkeypatch)
    yield request.param.replace("emulated", "cuda")
    forget_device()


def with_gaps(table):
    table = table.copy()
    table.loc[table.profile % 5 == 1, "salinity"] = np.nan
    return table[(table.profile % 4 > 0) | (table.pressure < 1000)]


def test_the_likelihood_and_its_gradient_follow_the_definition(anywhere):
    table = floats(2, 400, [10, 300])[::10]
    table = pd.concat([table, table.assign(pressure=300.0, temperature=12.0)], ignore_index=True)
    m = guessed(table)
    spec = m.to_dict()
    matrix = ocean.covariance(spec, table, table).reshape(2 * len(table), -1)
    mean = np.transpose([np.interp(table.pressure, spec["levels"], spec["mean"][name]) for name in VARIABLES])
    expected = stats.multivariate_normal(mean.ravel(), matrix).logpdf(table[list(VARIABLES)].values.ravel())
    value, gradient = gpuargo.Likelihood(table, "exact", backend=anywhere).value_and_gradient(m)
    assert "half_yearly" in spec and value == pytest.approx(expected, abs=1e-5)
    differences = gpuargo.Likelihood(table, "exact", backend="cpu").value_and_gradient(m, "finite-difference")[1]
    assert distance(gradient, differences) < 1e-5


@pytest.mark.parametrize("variables", [VARIABLES, ("temperature",), ("salinity",)])
def test_kriging_equals_a_dense_solve_of_each_level(anywhere, variables):
    table = with_gaps(floats())
    m = guessed(table)
    targets = TARGETS.assign(float_id=np.repeat([1003, 77], len(LEVELS)))
    found = gpuargo.predict(m, table.drop(columns=set(VARIABLES) - set(variables)), targets, backend=anywhere)
    assert [name for name in VARIABLES if name in found] == list(variables)
    table = table.dropna(subset=variables, how="all")
    spec = ocean.with_wide_priors(m.to_dict(), table)
    heads = table.drop_duplicates("profile")
    everywhere = columns(*heads[["latitude", "longitude"]].values.T, LEVELS, heads.time.values)
    for name in variables:
        weights, values = ocean.level_kriging(spec, table, targets, name)
        variance = np.diag(ocean.error_covariance(spec, table, targets, name, weights))
        _, seasonal = ocean.level_kriging(spec, table, targets, name, ocean.CLIMATOLOGY)
        # The climatology is that of the record's middle, so it takes the mean over the profiles of their slow change.
        slow = pd.Series(ocean.level_kriging(spec, table, everywhere, name, ("trend", "swing"))[1])
        slow = slow.groupby(everywhere.pressure).mean() - table.groupby("pressure")[name].mean()
        seasonal += slow[targets.pressure].values
        np.testing.assert_allclose(found[f"{name}_full"], values, atol=1e-6)
        np.testing.assert_allclose(found[name], values - seasonal, atol=1e-6)
        np.testing.assert_allclose(found[f"{name}_sd"], np.sqrt(variance), rtol=1e-5)


@pytest.mark.parametrize("simd", cpu.INSTRUCTION_SETS)
def test_compiled_correlations_equal_numpy(monkeypatch, simd):
    monkeypatch.setenv("GPUARGO_SIMD", simd)
    sites = np.random.default_rng(0).normal(size=(11, 3, 5)) * [1, 1, 300, 1, 1] ** (np.arange(11) % 2)[:, None, None]
    found = np.empty((2, 11, 11))
    for out, compiled in zip(found, (True, False)):
        HostEngine(compiled).correlations(sites[None], sites[None, :, 0], out[None])
    np.testing.assert_allclose(*found, atol=1e-14)


def test_a_device_that_mixes_wrongly_is_refused(monkeypatch):
    gpu = Emulator().install(monkeypatch)
    gpu.edit_source = lambda code: code.replace("square && value[i] != value[i]", "false")
    with pytest.raises(DeviceError, match="kriging of levels differs"):
        kriging.self_check()
    forget_device()


def test_a_months_mean_and_its_error_equal_those_of_its_days():
    table = floats()
    m = guessed(table)
    days = columns([-31.0] * 30, -22.0, [300], pd.date_range("2022-01-17 12:00", periods=30))
    spec = ocean.with_wide_priors(m.to_dict(), table)
    weights, values = ocean.level_kriging(spec, table, days, "temperature", ocean.OCEAN)
    sd = np.sqrt(ocean.error_covariance(spec, table, days, "temperature", weights, ocean.OCEAN).mean())
    month = LevelTargets(Points.at(-31, -22, 0, "2022-02-01"), np.array([2]), with_noise=False, days=np.array([30.0]))
    found = LevelKriger.of(inner(m), read_points(table), "cpu").krige(month)
    assert found.value[0, 0, 0] + m.to_dict()["mean"]["temperature"][2] == pytest.approx(values.mean(), abs=0.02 * sd)
    assert found.sd[0, 0, 0] == pytest.approx(sd, rel=0.02)


def test_a_layers_error_is_near_that_of_the_joint_errors_of_its_levels():
    levels = np.arange(0, 701, 50.0)
    table = floats(levels=levels)
    m = guessed(table)
    column = columns([-31.0], -22.0, levels, "2022-02-01")
    spec = ocean.with_wide_priors(m.to_dict(), table)
    weights, values = ocean.level_kriging(spec, table, column, "temperature", ocean.OCEAN)
    trapezoid = np.r_[0.5, np.ones(len(levels) - 2), 0.5] / (len(levels) - 1)
    sd = np.sqrt(
        trapezoid @ ocean.error_covariance(spec, table, column, "temperature", weights, ocean.OCEAN) @ trapezoid
    )
    found = gpuargo.predict_layers(m, table, column[:1], [(0, 700)]).to_dataframe().iloc[0]
    assert found.temperature_full == pytest.approx(trapezoid @ values, abs=0.02)
    assert found.temperature_sd == pytest.approx(sd, rel=0.05)
    per_degree = layers.HEAT_CAPACITY * 700e4 / 9.79 / 1e9
    assert found.heat_content_sd == pytest.approx(per_degree * found.temperature_sd, rel=0.01)
    assert found.heat_content_full == pytest.approx(per_degree * found.temperature_full, rel=0.01)


def test_tiles_of_a_long_record_are_near_one_solve_of_all_of_it(monkeypatch):
    table = floats(12, 1100, [100])
    m = guessed(table)
    random = np.random.default_rng(0)
    when = pd.Timestamp("2022") + pd.to_timedelta(random.uniform(0, 1100, 200), "D")
    targets = columns(random.uniform(-34, -28, 200), random.uniform(-26, -18, 200), [100], when)
    found = gpuargo.predict(m, table, targets)
    alone = gpuargo.predict(m, table, targets[7:8])
    assert alone.temperature_full.item() == pytest.approx(found.temperature_full[7].item(), abs=1e-9)
    line = columns(
        np.linspace(-34, -28, 1500), np.linspace(-26, -18, 1500), [100], pd.date_range("2022-06", "2023-06", 1500)
    )
    along = gpuargo.predict(m, table, line)
    assert (abs(np.diff(along.temperature_full, 2)) < 0.01 * along.temperature_sd[1:-1]).all()  # no seam
    monkeypatch.setattr(tiles, "MOST_NEIGHBOURS", 5000)
    whole = gpuargo.predict(m, table, targets)
    excess = (((found.temperature_full - whole.temperature_full) / whole.temperature_sd) ** 2).mean()
    assert 1 < np.sqrt(1 + excess) < 1.02  # the error over the best possible
    assert abs(found.temperature_sd / whole.temperature_sd - 1).mean() < 0.02
    assert (found.temperature - whole.temperature).std() < 0.25 * whole.temperature.std()


def test_leaving_a_float_out_equals_predicting_it_from_the_others():
    table = floats()
    m = guessed(table)
    points = read_points(table).sorted()
    on_levels = LevelKriger.of(inner(m), points, "cpu").table(np.arange(len(points.heads)))
    errors, sd = left_out(inner(m), on_levels, np.array([1]), "cpu")
    level = table[table.pressure == 100].sort_values("latitude")
    own, others = level[level.float_id == 1002], level[level.float_id != 1002]
    weights, _ = ocean.level_kriging(m.to_dict(), others, own, "temperature")
    mean = m.to_dict()["mean"]["temperature"][1]
    rows = points.heads.float_id == 1002
    np.testing.assert_allclose(
        errors[rows, 0, 0], own.temperature - mean - weights @ (others.temperature - mean), atol=1e-6
    )
    variance = np.diag(ocean.error_covariance(m.to_dict(), others, own, "temperature", weights))
    np.testing.assert_allclose(sd[rows, 0, 0] ** 2, variance, rtol=1e-5)


def test_calibration_finds_where_errors_are_too_small():
    random = np.random.default_rng(0)
    heads = Points.at(random.uniform(-8, 8, 2000), random.uniform(-8, 8, 2000), 0)
    heads = replace(heads, float_id=np.arange(2000))
    size = np.where(heads.latitude > 0, 3.0, 1.0)[:, None] * [1, 2]
    grid = calibration.error_factors(
        heads, (0, 0), np.array([20, 1600.0]), (random.normal(size=size.shape) * size)[..., None], ("salinity",)
    )
    factors = np.array(grid["salinity"])[[0, -1]].mean(2)[:, [1, -2]]
    np.testing.assert_allclose(factors, [[1, 3], [2, 6]], rtol=0.2)
    assert (factors[:, 1] > 1.8 * factors[:, 0]).all() and (factors[1] > 1.5 * factors[0]).all()


def test_fits_miss_the_truth_by_their_errors():
    random = np.random.default_rng(0)
    when = pd.Timestamp("2022") + pd.to_timedelta(random.uniform(0, 120, 300), "D")
    targets = columns(random.uniform(-34, -28, 300), random.uniform(-26, -18, 300), LEVELS, when)
    places = Points.at(targets.latitude, targets.longitude, 0, targets.time)
    z = {name: [] for name in VARIABLES}
    for seed in range(8):
        table = floats(14, 120, seed=seed)
        truth = Basin(ocean.SMALL, seed).truth(places, targets.pressure.values[:, None])[:, 0]
        truth += random.normal(size=truth.shape) * NOISE * (0.1 + np.exp(-targets.pressure.values / 600))[:, None]
        found = gpuargo.predict(gpuargo.fit(table, "m5", backend="cpu").model, table, targets)
        for name, true in zip(VARIABLES, truth.T):
            errors = found[f"{name}_full"].values - true
            z[name].append(errors / found[f"{name}_sd"].values)
            assert errors.std() < 0.4 * (table[name] - table.groupby("pressure")[name].transform("mean")).std()
    for name in VARIABLES:
        assert np.mean(np.abs(z[name]) < 1.645) == pytest.approx(0.9, abs=0.04)
        assert np.sqrt(np.mean(np.square(z[name]))) == pytest.approx(1, abs=0.15)


def test_errors_grow_where_the_data_end():
    table, fit = fitted()
    beyond = pd.concat([columns([-31, -31, -15], -22, [10], ["2022-03-01", "2022-09-01", "2022-03-01"])])
    inside, later, further = gpuargo.predict(fit.model, table, beyond).temperature_sd.values
    assert later > 3 * inside and further > 3 * inside
    shallow = gpuargo.fit(table[table.pressure < 500], "m5").model
    assert gpuargo.predict(shallow, table, columns([-31], -22, [1900], "2022-03-01")).temperature_sd > 5


def test_a_fit_survives_json_and_stays_where_it_is():
    table, fit = fitted()
    assert fit.converged and "AIC" not in str(fit) and not fit.model.to_dict()["suspects"]
    stored = gpuargo.Model.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False))["model"])
    again = gpuargo.fit(table.sample(frac=1, random_state=0), stored, backend="cpu")
    first, second = (gpuargo.predict(own, table, TARGETS) for own in (fit.model, again.model))
    assert (abs(first.temperature_full - second.temperature_full) < 0.05 * first.temperature_sd).all()
    assert again.model.to_dict()["prior_centre"] == stored.to_dict()["prior_centre"]


@pytest.mark.parametrize(
    "cut",
    [
        lambda table: table[table.pressure == 100].drop(columns=["salinity", "float_id"]),
        lambda table: table[table.pressure < 500].drop(columns=["temperature", "time"]),
        lambda table: table[table.float_id == 1001],
        lambda table: table[table.profile < 2],
        lambda table: table[table.profile < 20],
    ],
    ids=["one level without ids", "salinity without times", "one float", "two profiles", "twenty"],
)
def test_it_fits_and_reproduces_data_of_any_shape(cut):
    table = cut(floats())
    name = next(name for name in VARIABLES if name in table)
    found = gpuargo.predict(gpuargo.fit(table, "m5").model, table, table.assign(latitude=table.latitude + 1e-3))
    assert (abs(found[f"{name}_full"].values - table[name].values) < 3 * found[f"{name}_sd"].values).all()
    assert found[f"{name}_sd"].max() < 2


def test_other_conditionings_and_simulation_give_measured_values_and_warn_of_barriers(caplog):
    table = floats(4, 40)
    m = guessed(table)
    matrix = ocean.covariance(m.to_dict(), table, table).reshape(2 * len(table), -1)
    mean = np.transpose([m.to_dict()["mean"][name] for name in VARIABLES])
    departures = (table[list(VARIABLES)].values.reshape(-1, *mean.shape) - mean).ravel()
    cross = ocean.covariance(m.to_dict(), TARGETS, table).reshape(2 * len(TARGETS), -1)
    expected = (cross @ np.linalg.solve(matrix, departures)).reshape(-1, *mean.shape) + mean
    gpuargo.predict(m, table, TARGETS)
    assert "barriers" not in caplog.text
    found = gpuargo.predict(m, table, TARGETS, "exact")
    assert caplog.text.count("ignores topographic barriers") == 1
    np.testing.assert_allclose(found.temperature_full, expected[..., 0].ravel(), atol=1e-5)
    drawn = gpuargo.simulate(m, TARGETS, 1, table, "exact")
    assert (abs(drawn.salinity - found.salinity_full) < 4 * found.salinity_sd).all()
    assert abs(gpuargo.simulate(m, TARGETS).salinity - 35).max() < 2
    assert caplog.text.count("ignores topographic barriers") == 2


def test_a_drifting_float_is_listed_and_does_not_bend_its_surroundings():
    table, sound = fitted()
    own = table.float_id == 1005
    days = (table.time - table.time.min()).dt.days
    drifted = table.assign(
        salinity=table.salinity + own * 0.1 * days / days.max(), float_id="WMO " + table.float_id.astype(str)
    )
    fit = gpuargo.fit(drifted, "m5", backend="cpu")
    assert [(one["name"], one["variable"]) for one in fit.model.to_dict()["suspects"]] == [("WMO 1005", "salinity")]
    assert "float WMO 1005 is weighed down" in str(fit)
    last = table[own].iloc[-1:].drop(columns="float_id")
    trusting = gpuargo.Model.from_dict(fit.model.to_dict() | {"suspects": []})
    bent, kept = (
        gpuargo.predict(m, drifted, last).salinity_full.item() - last.salinity.item() for m in (trusting, fit.model)
    )
    assert bent > 0.05 and abs(kept) < 0.02


def test_a_wild_profile_is_passed_over():
    table, fit = fitted()
    wild = table.assign(salinity=table.salinity.where(table.profile != 30, 17.0))
    beside = table[table.profile == 30].drop(columns="float_id").eval("latitude = latitude + 0.05")
    assert abs(gpuargo.predict(fit.model, wild, beside).salinity_full.values - beside.salinity.values).max() < 0.1


def test_bad_requests_say_what_to_do():
    table = floats(3, 30)
    with pytest.raises(gpuargo.InputError, match="give the targets a time"):
        gpuargo.predict(guessed(table), table, TARGETS.drop(columns="time"))
    with pytest.raises(gpuargo.InputError, match="one value for each level"):
        gpuargo.Model.from_dict(guessed(table).to_dict() | {"levels": [10.0]})


def test_no_water_is_colder_than_its_freezing_point():
    table = floats(levels=[10])
    table["temperature"] = np.maximum(-1.88, 2 * (table.latitude + 31))
    south = columns(np.linspace(-36, -30, 100), -22.0, [10], "2022-02-01")
    found = gpuargo.predict(guessed(table), table, south)
    above = found.temperature_full - gsw.t_freezing(gsw.SR_from_SP(found.salinity_full), 10, 0)
    assert 0 <= above.min() < 0.002
    residuals = table.assign(temperature=table.temperature - 0.5, salinity=table.salinity - 35)
    assert gpuargo.predict(guessed(residuals), residuals, south).temperature_full.min() < -2.3
