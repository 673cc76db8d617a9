"""Starting values for m1, m2 and m3, and the jumps between their separate maxima."""

from collections.abc import Iterator

import numpy as np

from gpuargo.inference.settings import FitSettings
from gpuargo.models.paper import terms_of, vertical_basis
from gpuargo.models.parameters import copy_tree
from gpuargo.points import MAX_PRESSURE, VARIABLES, Points


def spread_by_depth(points: Points, variable: int, layers: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square in layers of equal counts, and the layers' pressures."""
    present = ~np.isnan(points.values[:, variable])
    pressure, squares = points.pressure[present], points.values[present, variable] ** 2
    edges = np.quantile(pressure, np.linspace(0, 1, int(np.clip(len(pressure) // 20, 1, layers)) + 1)[1:-1])
    layer = np.searchsorted(edges, pressure)
    count = np.bincount(layer)
    centre, square = (np.bincount(layer, x)[count > 0] / count[count > 0] for x in (pressure, squares))
    return centre, np.sqrt(np.maximum(square, 1e-6 * squares.mean()))


def _operator(points: Points, variable: int, settings: FitSettings) -> dict:
    """A vertical curve that follows the spread in relative terms, which keeps it from crossing zero."""
    pressure, spread = spread_by_depth(points, variable)
    grid = np.linspace(0, MAX_PRESSURE, 101)
    target = np.interp(grid, pressure, spread)
    design = vertical_basis(grid, settings.degree + 1, settings.knots) / target[:, None]
    vertical = np.linalg.lstsq(design, np.ones(len(grid)))[0]
    return {"north": 0.4 * spread.min(), "east": 0.4 * spread.min(), "vertical": vertical.tolist()}


def first_guess(points: Points, family: str, settings: FitSettings) -> dict:
    """m1 or m2, with the smoothness held at its given value."""
    spec: dict = {"family": family, "range_km": 20.0, "range_dbar": 150.0}
    spec["smoothness"] = settings.model_dump()["smoothness"]
    spec["nugget"] = dict.fromkeys(VARIABLES, 3e-3) if settings.separate_nuggets else 3e-3
    spread = np.sqrt(np.nanmean(points.values**2, axis=0))
    for i, v in enumerate(VARIABLES):
        if family == "m1":
            spec[v] = {"sd": spread[i]}
        elif single_level(points):
            spec[v] = {"north": 0.4 * spread[i], "east": 0.4 * spread[i], "vertical": [0.0], "d": 0.8 * spread[i]}
        else:
            spec[v] = _operator(points, i, settings)
    if family == "m1":
        spec["rho"] = 0.0
    elif settings.knots and not single_level(points):
        spec["knots"] = settings.knots
    return spec


def single_level(points: Points) -> bool:
    return bool(np.ptp(points.pressure) == 0)


def enriched(spec: dict, settings: FitSettings) -> dict:
    """A fitted one-term model with the further terms that were asked for, small but off the saddle at zero."""
    spec = copy_tree(spec)
    if spec["family"] == "m1":
        return spec
    for v in VARIABLES:
        own = spec[v]
        small = 0.3 * float(np.hypot(own["north"], own["east"])) + 1e-3 * float(np.linalg.norm(own["vertical"]))
        if settings.d_term:
            own.setdefault("d", small)
        for k in range(1, settings.terms):
            vertical = [0.1 * value * np.cos(k * m) for m, value in enumerate(own["vertical"])]
            extra = spec.setdefault("extra_terms", [{} for _ in range(1, settings.terms)])
            extra[k - 1][v] = {"north": small * np.cos(2 * k), "east": small * np.sin(2 * k), "vertical": vertical}
    return spec


def other_ranges(spec: dict) -> Iterator[dict]:
    """The likelihood is flat in a range far below the spacing of the profiles, so no gradient leads out of there."""
    return (spec | {"range_km": km} for km in (1.0, 2.5, 6.0, 16.0, 64.0, 256.0))


def other_directions(spec: dict, stretch: float) -> Iterator[dict]:
    """The horizontal weights turned and mirrored. That keeps every variance, and changes only how profiles relate."""
    if spec["family"] == "m1":
        return
    turns = np.exp(2j * np.pi * np.arange(6) / 6)
    if spec["family"] == "m2":  # The variables are independent, so each can turn alone.
        moves: list = [(turn, False, (v,)) for v in VARIABLES for turn in turns[1:]]
    else:
        moves = [(turn, mirror, VARIABLES) for mirror in (False, True) for turn in turns][1:]
    for turn, mirror, variables in moves:
        moved = copy_tree(spec)
        for v in variables:
            weight = complex(moved[v]["north"], moved[v]["east"] * stretch)
            weight = turn * (weight.conjugate() if mirror else weight)
            moved[v] |= {"north": weight.real, "east": weight.imag / stretch}
        yield moved


def with_rho(m2: dict) -> Iterator[dict]:
    """m3 at a fitted m2, whose two horizontal weights may point the wrong way for a correlation."""
    for rho in (0.0, 0.5, -0.5):
        for sign in (1, -1) if rho else (1,):
            salinity = m2["salinity"] | {key: sign * m2["salinity"][key] for key in ("north", "east")}
            yield m2 | {"family": "m3", "rho": rho, "salinity": salinity}


def _curve(spec: dict, variable: str) -> np.ndarray:
    vertical = spec[variable]["vertical"]
    return vertical_basis(np.linspace(0, MAX_PRESSURE, 101), len(vertical), spec.get("knots")) @ vertical


def other_signs(spec: dict, variable: str) -> Iterator[dict]:
    """A vertical curve with the same size at each depth, but negative in other deep layers, or in none.

    m2 hardly sees the sign. Yet a curve of few coefficients follows the size better with some signs than with others.
    """
    grid, curve = np.linspace(0, MAX_PRESSURE, 101), _curve(spec, variable)
    size = np.hypot(curve, np.hypot(spec[variable]["north"], spec[variable]["east"]))
    design = vertical_basis(grid, len(spec[variable]["vertical"]), spec.get("knots")) / size[:, None]
    for top, bottom in ((0, 0), (1000, 2001), (1400, 2001), (1800, 2001), (1100, 1700), (1400, 1900)):
        signs = np.where((grid >= top) & (grid < bottom), -1, 1)
        vertical = np.linalg.lstsq(design, signs * np.abs(curve) / size)[0]
        moved = spec | {variable: spec[variable] | {"vertical": vertical.tolist()}}
        if (_curve(moved, variable) * curve * np.sign(curve[0]) < 0).mean() > 0.1:
            yield moved


def with_sign_convention(spec: dict) -> dict:
    """Negating one variable's weights along with rho changes nothing. Make each vertical curve's mean positive."""
    spec = copy_tree(spec)
    for v in VARIABLES if spec["family"] in ("m2", "m3") else ():
        if (_curve(spec, v).mean() or spec[v].get("d", 0)) < 0:
            for _, term in terms_of(spec):
                term[v] = {key: (0.0 - np.array(value)).tolist() for key, value in term[v].items()}
            if "rho" in spec:
                spec["rho"] = -spec["rho"]
    return spec
