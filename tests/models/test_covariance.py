import itertools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.cases import FULL, M1, M2, M3, SCALE, SPECS, inner, model, places, through_backend
from support.cases import moved as with_values

import gpuargo
from gpuargo.models.parameters import get
from gpuargo.paper.symbols import symbols_of


def test_oracle_covariances(oracle, backend):
    for case in oracle["covariance"]:
        m = gpuargo.Model.from_dict(case["model"])
        (expected,) = (np.array(value) for key, value in case.items() if key not in ("model", "a", "b"))
        for found in (m.covariance(case["a"], case["b"]), through_backend(m, case["a"], case["b"], backend)):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-30)


def proposition(spec, i, j, s, t):
    """Proposition 1 from its definition: operators on a latent Matérn, differentiated numerically."""
    names = ("temperature", "salinity")
    own = [mp.mpf(spec["smoothness"][names[k]]) for k in (i, j)]
    latent, gamma = sum(own) / 2 + 1, mp.gamma
    rho = 1 if i == j else spec["rho"] * gamma(latent) / gamma(latent + 2)
    for nu in own if i != j else ():
        rho *= mp.sqrt(gamma(nu + 3) / gamma(nu + 1))

    def matern(lat1, lon1, p1, lat2, lon2, p2):
        haversine = mp.sin((lat1 - lat2) / 2) ** 2 + mp.cos(lat1) * mp.cos(lat2) * mp.sin((lon1 - lon2) / 2) ** 2
        r = mp.sqrt(4 * 6371**2 * haversine / spec["range_km"] ** 2 + ((p1 - p2) / spec["range_dbar"]) ** 2)
        return rho * r**latent * mp.besselk(latent, r) / (2 ** (latent - 1) * gamma(latent))

    def coefficients(term, nu, p):
        c = np.polynomial.legendre.legval(p / 1000 - 1, term["vertical"])
        across = spec["range_km"] / 6371
        return [mp.sqrt(2 * nu) * x for x in (term["north"] * across, term["east"] * across, c * spec["range_dbar"])]

    at = [mp.radians(s[0]), mp.radians(s[1]), s[2], mp.radians(t[0]), mp.radians(t[1]), t[2]]
    total = spec[names[i]]["d"] * spec[names[j]]["d"] * matern(*at)
    for u, v in itertools.product(range(3), repeat=2):
        derivative = mp.diff(matern, at, [int(k in (u, 3 + v)) for k in range(6)])
        for term in (spec, *spec["extra_terms"]):
            left, right = coefficients(term[names[i]], own[0], s[2]), coefficients(term[names[j]], own[1], t[2])
            total += left[u] * right[v] * derivative
    return float(total)


def test_full_proposition_matches_its_definition(backend):
    s, t = (55.0, 179.5, 120.0), (55.6, -179.4, 260.0)
    a, b = ({name: [x] for name, x in zip(("latitude", "longitude", "pressure"), point)} for point in (s, t))
    with mp.workdps(20):
        expected = [[proposition(FULL, i, j, s, t) for j in range(2)] for i in range(2)]
    np.testing.assert_allclose(through_backend(model("full"), a, b, backend), expected, rtol=1e-10)


def test_m4_matches_its_equation():
    a = {"latitude": -30, "longitude": -20, "pressure": 0, "time": "2016-01-01", "float_id": 7}
    b = a | {"latitude": -29, "pressure": 2000, "time": "2016-01-11"}
    d = np.linalg.norm([30 / 200, (6371 * np.pi / 180 - 5) / 120, 10 / 40])
    correlation = (1 + 0.7 * 6) * np.exp(-6) * ((1 + 0.4 * d) * np.exp(-d) + np.exp(-10 / 90))
    mixing = np.array([[0.6, 0], [0.3, 0.4]]) @ np.array([[0.4, 0], [0.2, 0.6]]).T
    np.testing.assert_allclose(model("m4").covariance(a, b), np.outer([1, 0.2], [0.1, 0.01]) * mixing * correlation)


def test_m4s_scale_is_log_linear_between_its_nodes_and_level_beyond():
    a = {"latitude": -30, "longitude": -20, "pressure": 0}
    b = {"latitude": -28, "longitude": -22, "pressure": 500}
    ratio = model("m4", scale=SCALE).covariance(a, b) / model("m4").covariance(a, b)
    at_a, at_b = np.array([2.0, 1.5 * 0.8 * 0.6]) ** 0.25, np.sqrt([0.5 * 0.8] * 2)
    np.testing.assert_allclose(ratio, np.outer(at_a, at_b))


@given(st.sampled_from(sorted(SPECS)), st.integers(0, 10**6), st.floats(-88, 88), st.sampled_from([0.01, 1.0]))
def test_positive_definite_over_the_whole_parameter_range(name, seed, latitude, degrees):
    random, base = np.random.default_rng(seed), model(name, fixed=[])
    values = []
    for p in inner(base).free:
        low, high = (-1, 1) if p.transform == "atanh" else p.bounds
        if not np.isfinite(low):
            values.append(random.uniform(0.01, 2) if p.transform == "log" else random.normal())
        else:
            inside = np.exp(random.uniform(*np.log([low, high]))) if low > 0 else random.uniform(low, high)
            values.append(random.choice([low, inside, inside, high]))
    m = with_values(base, np.array(values))
    table = places(7, 5, seed, (latitude, 179.5), degrees, timed=True)
    matrix = m.covariance(table, table)
    scaled = matrix / np.sqrt(np.outer(*[np.diag(matrix)] * 2))
    np.testing.assert_allclose(scaled, scaled.T, atol=1e-10)
    assert np.linalg.eigvalsh(scaled).min() > -1e-9


@given(st.floats(-330, 330))
def test_a_shift_in_longitude_changes_nothing(shift):
    table = places(4, 3)
    moved = table.assign(longitude=table.longitude + shift)
    np.testing.assert_allclose(model().covariance(moved, moved), model().covariance(table, table), atol=1e-11)


@pytest.mark.parametrize("name", SPECS)
def test_plain_form_round_trips(name):
    assert model(name).to_dict() == SPECS[name]
    assert "<table>" in model(name)._repr_html_() and "nugget" in repr(model(name))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (M3 | {"rho": 1.2}, "rho is 1.2"),
        (M3 | {"range_km": -1}, "range_km is -1"),
        (M3 | {"nugget": -0.1}, "nugget is -0.1"),
        (M3 | {"nugget": float("nan")}, "nugget is nan"),
        (M3 | {"range_kms": 3}, "did you mean range_km"),
        (M2 | {"rho": 0.5}, "unknown key rho"),
        (M1 | {"salinity": {}}, "salinity.sd is missing"),
        (M3 | {"family": "m9"}, "use one of m1"),
        (M3 | {"knots": [0, 2000]}, "need 4 vertical"),
        (SPECS["m4"] | {"scale": SCALE | {"east_km": [5, 0]}}, "should rise"),
        (SPECS["m4"] | {"scale": SCALE | {"salinity": [[[1, 1], [1]], [[1, 1], [1, 1]]]}}, "one factor for each"),
        (M3 | {"fixed": ["rh"]}, "cannot fix 'rh'"),
    ],
)
def test_bad_models_are_refused(spec, words):
    with pytest.raises(gpuargo.InputError, match=words):
        gpuargo.Model.from_dict(spec)


def test_paper_symbols_invert_the_papers_parameterisation():
    found = {s.name: s.factor * get(M3, s.path) ** s.power for s in symbols_of(inner(M3))}
    assert found["σ_1 a_1"] * found["a_h"] / np.sqrt(2) == pytest.approx(M3["temperature"]["north"])
    assert found["σ_2 η_2,1"] * found["a_v"] / np.sqrt(2) == pytest.approx(M3["salinity"]["vertical"][1])
    assert found["a_h"] == pytest.approx(6371 / M3["range_km"])
