"""Temperature alone, or salinity alone."""

import numpy as np
import pytest
from scipy import stats
from support.cases import SPECS, TIMED, alone, distance, model, places, sample
from support.emulator import Emulator, forget_device

import gpuargo
from gpuargo.backends.cpu import INSTRUCTION_SETS
from gpuargo.models.parameters import per_variable
from gpuargo.variables import VARIABLES

OTHER = dict(zip(VARIABLES, VARIABLES[::-1]))


@pytest.fixture(params=["numpy", "cpu", "emulated", pytest.param("cuda", marks=pytest.mark.gpu)])
def any_backend(request, monkeypatch):
    if request.param == "emulated":
        Emulator().install(monkeypatch)
        request.addfinalizer(forget_device)
    return request.param.replace("emulated", "cuda")


def only(table, variable):
    return table.drop(columns=OTHER[variable]).dropna()


def own_block(name, variable, a, b):
    """From the model of both variables, which other tests hold to its definition."""
    k = VARIABLES.index(variable)
    return model(name).covariance(a, b).reshape(2, len(a), 2, len(b))[k, :, k]


@pytest.mark.parametrize("variable", VARIABLES)
@pytest.mark.parametrize("name", ["m1", "m3", "full", "m4", "m6"])
def test_the_likelihood_and_kriging_equal_a_dense_solve(name, variable, any_backend):
    table, targets = only(sample(name, 4, 7), variable), places(2, 3, 9, timed=name in TIMED)
    nugget = per_variable(SPECS[name]["nugget"], (variable,))[0]
    matrix = own_block(name, variable, table, table) * (1 + nugget * np.eye(len(table)))
    cross, prior = own_block(name, variable, targets, table), np.diag(own_block(name, variable, targets, targets))
    expected = stats.multivariate_normal(cov=matrix).logpdf(table[variable])
    for m in (alone(SPECS[name], variable), model(name)):
        for conditioning in ("exact", "pointwise"):
            found = gpuargo.Likelihood(table, conditioning, len(table), any_backend).value(m)
            assert found == pytest.approx(expected, rel=1e-9)
        kriged = gpuargo.predict(m, table, targets, "exact", backend=any_backend)
        assert OTHER[variable] not in kriged and f"{OTHER[variable]}_sd" not in kriged
        np.testing.assert_allclose(
            kriged[variable], cross @ np.linalg.solve(matrix, table[variable]), rtol=1e-7, atol=1e-11
        )
        variance = prior * (1 + nugget) - np.diag(cross @ np.linalg.solve(matrix, cross.T))
        np.testing.assert_allclose(kriged[f"{variable}_sd"] ** 2, variance, rtol=1e-8)


@pytest.mark.parametrize("conditioning", ["segments", "pointwise", "exact"])
@pytest.mark.parametrize("name", ["m1", "m3", "full", "m4", "m6"])
def test_the_gradient_equals_central_differences(name, conditioning, any_backend):
    table, m = only(sample(name, 4, 11), "salinity"), alone(SPECS[name], "salinity")
    found = gpuargo.Likelihood(table, conditioning, 5, any_backend).value_and_gradient(m)
    expected = gpuargo.Likelihood(table, conditioning, 5, "cpu").value_and_gradient(m, "finite-difference")
    assert found[0] == pytest.approx(expected[0], rel=1e-10) and distance(found[1], expected[1]) < 1e-6


@pytest.mark.parametrize("simd", INSTRUCTION_SETS)
@pytest.mark.parametrize("name", ["m1", "m3", "m4", "m6"])
def test_each_instruction_set_equals_numpy(name, simd, monkeypatch):
    monkeypatch.setenv("GPUARGO_SIMD", simd)
    table, m = only(sample(name, 7, 19), "temperature"), alone(SPECS[name], "temperature")
    for conditioning in ("segments", "pointwise"):
        found, expected = (
            gpuargo.Likelihood(table, conditioning, 7, b).value_and_gradient(m) for b in ("cpu", "numpy")
        )
        assert found[0] == pytest.approx(expected[0], rel=1e-10) and distance(found[1], expected[1]) < 1e-7


@pytest.mark.parametrize("variable", VARIABLES)
@pytest.mark.parametrize("family", ["m1", "m2", "m4", "m6"])
def test_every_function_takes_one_variable(family, variable):
    table, targets = only(sample("m4", 24, 12), variable), places(2, 3, 9, timed=True)
    left = gpuargo.residuals(table.assign(**{variable: table[variable] + 20}))
    fit = gpuargo.fit(left, family)
    assert (
        fit.converged and OTHER[variable] not in repr(fit) and gpuargo.Model.from_dict(fit.model.to_dict()) == fit.model
    )
    layers = gpuargo.predict_layers(fit.model, left, targets)
    outputs = [gpuargo.read(table), left, layers, gpuargo.simulate(fit.model, targets, data=left)]
    for output in outputs:
        assert output[variable].notnull().all() and not [name for name in output if OTHER[variable] in name]
    assert ("heat_content" in layers) == (variable == "temperature")
    assert gpuargo.diagnose(left, [fit.model])["by_depth"].sd.dropna("pressure", how="all")["variable"] == [variable]


def test_m3_says_that_it_needs_both():
    with pytest.raises(gpuargo.InputError, match="m3 needs both temperature and salinity"):
        gpuargo.fit(only(sample(), "temperature"), "m3")


@pytest.mark.parametrize("form", [{}, {"knots": [0, 500, 2000]}])
def test_a_curve_has_no_more_coefficients_than_the_data_have_levels(form):
    targets = places(60, 3, timed=True).assign(pressure=[100.0, 150.0, 200.0] * 60)
    table = only(gpuargo.simulate(model("m4"), targets).to_dataframe(), "temperature")
    assert len(gpuargo.fit(table, "m2", **form).model.to_dict()["temperature"]["vertical"]) == 3
    assert len(gpuargo.fit(table, "m4").model.to_dict()["ocean"][0]["tt"]) == 3
