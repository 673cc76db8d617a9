"""m6 against its definition, and against m3 where the two can be compared."""

import itertools

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from support.cases import M3, M6, model, through_backend

import gpuargo

NAMES = ("temperature", "salinity")
START = pd.Timestamp("2018-06-01")
DIRECTIONS = ("east", "north", None, "vertical")


def warped(term, p):
    shapes = [mp.log(1 + p / 20) / mp.log(101), mp.log(1 + p / 200) / mp.log(11), p / 2000]
    return mp.fdot(term["warp"], shapes)


def curve(coefficients, p):
    return sum(c * mp.legendre(k, 2 * mp.log(1 + p / 100) / mp.log(21) - 1) for k, c in enumerate(coefficients))


def latent(term, smoothness):
    """Between two points, each of km east, km north, days and dbar."""

    def matern(*at):
        x, y, t, _ = (a - b for a, b in zip(at[:4], at[4:]))
        gaps = [warped(term, at[3]) - warped(term, at[7])]
        if "range_days" in term:
            x -= term.get("drift_east", 0) * t
            gaps += [x / term["range_east_km"], y / term["range_north_km"], t / term["range_days"]]
        r = mp.norm(gaps)
        return r**smoothness * mp.besselk(smoothness, r) / (2 ** (smoothness - 1) * mp.gamma(smoothness))

    return matern


def operator(term, key, p):
    """Its coefficients on the derivatives in km east, km north, days and dbar."""
    units = [term["range_east_km"], term["range_north_km"], 0, 1 / mp.diff(lambda p: warped(term, p), p)]
    return [mp.sqrt(2) * unit * curve(term[key].get(direction, [0]), p) for direction, unit in zip(DIRECTIONS, units)]


def definition(s, t):
    """(2, 2), by numerical differentiation of each term's latent Matérn."""
    total = np.zeros((2, 2), object)
    # The weights of two variables meet where they are on the same latent field.
    meetings = [(i, j, NAMES[i], NAMES[j]) for i, j in np.ndindex(2, 2)] + [(1, 1, "salinity_own", "salinity_own")]
    for term in M6["ocean"]:
        for u, v in itertools.product((0, 1, 3), repeat=2):
            derivative = mp.diff(latent(term, 2), [*s, *t], [int(k in (u, 4 + v)) for k in range(8)])
            for i, j, left, right in meetings:
                total[i, j] += operator(term, left, s[3])[u] * operator(term, right, t[3])[v] * derivative
    for term in M6["profile"] if s[:3] == t[:3] else ():
        for i, j, left, right in meetings:
            weights = curve(term[left]["plain"], s[3]) * curve(term[right]["plain"], t[3])
            total[i, j] += weights * latent(term, 1)(*s, *t)
    spreads = [[top * (low / top) ** (at[3] / 2000) for top, low in map(M6["spread"].get, NAMES)] for at in (s, t)]
    return (total * np.outer(*spreads)).astype(float)


def as_target(east, north, days, pressure):
    """The point at that distance and bearing from the centre, by spherical trigonometry."""
    arc, bearing, start = mp.hypot(east, north) / 6371, mp.atan2(east, north), mp.radians(M6["centre"][0])
    sine = mp.sin(start) * mp.cos(arc) + mp.cos(start) * mp.sin(arc) * mp.cos(bearing)
    turn = mp.atan2(mp.sin(bearing) * mp.sin(arc) * mp.cos(start), mp.cos(arc) - mp.sin(start) * sine)
    return {
        "latitude": [float(mp.degrees(mp.asin(sine)))],
        "longitude": [M6["centre"][1] + float(mp.degrees(turn))],
        "pressure": [float(pressure)],
        "time": [START + pd.Timedelta(days=int(days))],
    }


PAIRS = {
    "two profiles": ((40, -25, 0, 35), (110, 30, 12, 260)),
    "far apart": ((-300, 10, 40, 1500), (110, 130, 2, 900)),
    "one profile": ((40, -25, 0, 35), (40, -25, 0, 48)),
}


@pytest.fixture(scope="module", params=PAIRS)
def case(request):
    with mp.workdps(20):
        s, t = ([mp.mpf(x) for x in point] for point in PAIRS[request.param])
        return as_target(*s), as_target(*t), definition(s, t)


def test_the_covariance_is_that_of_the_differentiated_matern(case, backend):
    a, b, expected = case
    np.testing.assert_allclose(through_backend(model("m6"), a, b, backend), expected, rtol=1e-10)
    np.testing.assert_allclose(model("m6").covariance(a, b), expected, rtol=1e-10)


def test_without_time_warps_and_the_profiles_term_it_is_m3():
    """On the equator and over a few km, where m3's sphere is flat, and with curves that both bases hold."""
    weights = {name: M3[name] | {"vertical": M3[name]["vertical"][:1]} for name in NAMES}
    m3 = model("m3", range_km=2.0, **weights)

    def curves(name, share):
        return {key: [share * float(np.ravel(value)[0])] for key, value in weights[name].items()}

    term = {"range_east_km": 2.0, "range_north_km": 2.0, "range_days": 1.0, "warp": [0, 0, 2000 / M3["range_dbar"]]}
    term |= {"temperature": curves("temperature", 1), "salinity": curves("salinity", M3["rho"])}
    term["salinity_own"] = curves("salinity", (1 - M3["rho"] ** 2) ** 0.5)
    spread = {"pressure": [0], "temperature": [1], "salinity": [1]}
    m6 = gpuargo.Model.from_dict({"family": "m6", "centre": [0, 0], "spread": spread, "ocean": [term]})
    random = np.random.default_rng(0)
    points = dict(zip(("latitude", "longitude"), random.uniform(-0.02, 0.02, (2, 30))))
    points["pressure"] = random.uniform(0, 600, 30)
    expected = m3.covariance(points, points)
    np.testing.assert_allclose(m6.covariance(points, points), expected, atol=1e-3 * np.abs(expected).max())
    column = points | {"latitude": 0.0, "longitude": 0.0}
    np.testing.assert_allclose(m6.covariance(column, column), m3.covariance(column, column), rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"temperature": {"plain": [1], "east": [1]}}, "either plain"),
        ({"temperature": {"plain": [1]}}, "all of a term's weights or for none"),
        ({"salinity": None}, "salinity_own goes with salinity"),
        ({"salinity": None, "salinity_own": None}, "the same variables as spread"),
        ({"warp": [1, -1, 1]}, "warp"),
    ],
)
def test_bad_terms_are_refused(changes, words):
    with pytest.raises(gpuargo.InputError, match=words):
        model("m6", ocean=[M6["ocean"][0] | changes])
