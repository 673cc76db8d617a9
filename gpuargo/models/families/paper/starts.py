"""Starting values for m1, m2 and m3, and the jumps between their separate maxima."""

from collections.abc import Iterator

import numpy as np

from gpuargo import sphere
from gpuargo.models import vertical
from gpuargo.models.form import Form
from gpuargo.models.parameters import copy_tree, per_variable
from gpuargo.points import Points
from gpuargo.variables import MAX_PRESSURE

HIGHER = 0.05  # the gain in log-likelihood that makes another maximum worth having
TURNS = np.exp(2j * np.pi * np.arange(12) / 12)  # Maxima in a weight's direction lie at least 60° apart.
TURNED_TRIALS = 2  # How many other directions are climbed; a thorough search takes one more.
SIGNED_DBAR = np.array([0, 1000, 1400, 1800, MAX_PRESSURE], float)
OTHER_RANGES_KM = (1.0, 2.5, 6.0, 16.0, 64.0, 256.0)
# Layers in dbar where real fits have had a negative curve. The first is none.
NEGATIVE_LAYERS = ((0, 0), (1000, np.inf), (1400, np.inf), (1800, np.inf), (1100, 1700), (1400, 1900))
HORIZONTAL_SHARE = 0.4  # of the smallest spread. Both weights together then leave two thirds of its variance.
GRID = np.linspace(0, MAX_PRESSURE, 101)


def terms_of(spec: dict) -> list[tuple[tuple, dict]]:
    """Each of the proposition's K terms, with its path."""
    extra = [(("extra_terms", k), term) for k, term in enumerate(spec.get("extra_terms", []))]
    return [((), spec), *extra]


def vertical_basis(pressure: np.ndarray, size: int, knots: list[float] | None) -> np.ndarray:
    return vertical.splines(pressure, knots) if knots else vertical.legendre(pressure, size)


def curve(spec: dict, variable: str, pressure: np.ndarray = GRID) -> np.ndarray:
    coefficients = spec[variable]["vertical"]
    return vertical_basis(pressure, len(coefficients), spec.get("knots")) @ coefficients


def overall_spread(points: Points) -> dict[str, float]:
    columns = np.column_stack([points.column(name) for name in points.observed_variables])
    return dict(zip(points.observed_variables, np.sqrt(np.nanmean(columns**2, axis=0)).tolist()))


def shared_guess(family: str, points: Points, form: Form) -> dict:
    """Ranges and a nugget in the middle of what real regions give."""
    smoothness = form.model_dump()["smoothness"]
    if len(points.observed_variables) == 1:
        smoothness = per_variable(smoothness, points.observed_variables)[0]
    nugget = dict.fromkeys(points.observed_variables, 3e-3) if form.separate_nuggets else 3e-3
    return {"family": family, "range_km": 20.0, "range_dbar": 150.0, "smoothness": smoothness, "nugget": nugget}


def _following_spread(points: Points, variable: str, size: int, knots: list[float] | None) -> dict:
    """An operator whose curve follows the spread in relative terms, which keeps it from crossing zero."""
    pressure, spread = vertical.spread_by_depth(points, variable)
    design = vertical_basis(GRID, size, knots) / np.interp(GRID, pressure, spread)[:, None]
    coefficients = np.linalg.lstsq(design, np.ones(len(GRID)))[0]
    horizontal = HORIZONTAL_SHARE * spread.min()
    return {"north": horizontal, "east": horizontal, "vertical": coefficients.tolist()}


def operator_guess(points: Points, form: Form) -> dict:
    """Each variable's operator, with no more vertical coefficients than the data have levels."""
    if vertical.single_level(points):  # The d term takes the variance that the vertical term would.
        return {
            name: {"north": HORIZONTAL_SHARE * sd, "east": HORIZONTAL_SHARE * sd, "vertical": [0.0], "d": 0.8 * sd}
            for name, sd in overall_spread(points).items()
        }
    wanted = len(form.knots) + 2 if form.knots else form.degree + 1
    sizes = {
        name: len(vertical.distinct_levels(points[~np.isnan(points.column(name))], wanted))
        for name in points.observed_variables
    }
    knots = form.knots if min(sizes.values()) == wanted else None
    operators: dict = {name: _following_spread(points, name, size, knots) for name, size in sizes.items()}
    return operators | {"knots": knots} if knots else operators


def with_further_terms(spec: dict, variables: tuple[str, ...], form: Form) -> dict:
    """A fitted one-term model with the terms that were asked for: small, but off the saddle at zero."""
    spec = copy_tree(spec)
    for name in variables:
        operator = spec[name]
        small = 0.3 * float(np.hypot(operator["north"], operator["east"])) + 1e-3 * float(
            np.linalg.norm(operator["vertical"])
        )
        if form.d_term:
            operator.setdefault("d", small)
        for k in range(1, form.terms):  # The sines and cosines only make the terms differ.
            coefficients = [0.1 * value * np.cos(k * m) for m, value in enumerate(operator["vertical"])]
            extra = spec.setdefault("extra_terms", [{} for _ in range(1, form.terms)])
            extra[k - 1][name] = {
                "north": small * np.cos(2 * k),
                "east": small * np.sin(2 * k),
                "vertical": coefficients,
            }
    return spec


def other_ranges(spec: dict) -> list[dict]:
    """The likelihood is flat in a range far below the spacing of the profiles, so no gradient leads out of there."""
    return [spec | {"range_km": km} for km in OTHER_RANGES_KM]


def ring(spec: dict, points: Points, variables: tuple[str, ...], mirror: bool = False) -> list[dict]:
    """Horizontal weights at each of TURNS. That keeps every variance, and changes only how profiles relate."""
    stretch = sphere.east_stretch(points.heads.latitude)
    specs = []
    for turn in TURNS:
        turned = {}
        for name in variables:
            weight = complex(spec[name]["north"], spec[name]["east"] * stretch)
            weight = complex(turn * (weight.conjugate() if mirror else weight))
            turned[name] = spec[name] | {"north": weight.real, "east": weight.imag / stretch}
        specs.append(spec if turn == 1 and not mirror else spec | turned)
    return specs


def with_rho(spec: dict) -> Iterator[dict]:
    """A model that was fitted without rho, whose two horizontal weights may point the wrong way for a correlation."""
    for rho in (0.0, 0.5, -0.5):
        for sign in (1, -1) if rho else (1,):
            salinity = spec["salinity"] | {key: sign * spec["salinity"][key] for key in ("north", "east")}
            yield spec | {"rho": rho, "salinity": salinity}


def signs_by_depth(spec: dict, variables: tuple[str, ...]) -> tuple[bool, ...]:
    """Whether each curve has the sign that it has at the surface, in the layers where real fits differ."""
    curves = np.array([curve(spec, name, SIGNED_DBAR) for name in variables])
    return tuple((curves[:, 1:] * curves[:, :1] >= 0).ravel().tolist())


def other_signs(spec: dict, variable: str) -> Iterator[dict]:
    """A vertical curve with the same size at each depth, but negative in other deep layers, or in none.

    m2 hardly sees the sign. Yet a curve of few coefficients follows the size better with some signs than with others.
    """
    operator = spec[variable]
    before = curve(spec, variable)
    size = np.hypot(before, np.hypot(operator["north"], operator["east"]))
    design = vertical_basis(GRID, len(operator["vertical"]), spec.get("knots")) / size[:, None]
    for top, bottom in NEGATIVE_LAYERS:
        signs = np.where((top <= GRID) & (bottom > GRID), -1, 1)
        coefficients = np.linalg.lstsq(design, signs * np.abs(before) / size)[0]
        moved = spec | {variable: operator | {"vertical": coefficients.tolist()}}
        flipped = curve(moved, variable) * before * np.sign(before[0]) < 0
        if flipped.mean() > 0.1:  # Otherwise it is the same maximum.
            yield moved


def with_positive_curves(spec: dict, variables: tuple[str, ...]) -> dict:
    """Negating one variable's weights along with rho changes nothing. Make each vertical curve's mean positive."""
    spec = copy_tree(spec)
    for name in variables:
        if (curve(spec, name).mean() or spec[name].get("d", 0)) < 0:
            for _, term in terms_of(spec):
                term[name] = {key: (0.0 - np.array(value)).tolist() for key, value in term[name].items()}
            if "rho" in spec:
                spec["rho"] = -spec["rho"]
    return spec
