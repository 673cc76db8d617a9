"""The mean of Yarger, Stoev and Hsing (2022): a local regression whose coefficients are splines in pressure.

    μ = β_year(p) + x β1(p) + y β2(p) + t β3(p) + x² β4(p) + y² β5(p) + x y β6(p) + t² β7(p)

with x and y in km and t in days from the centre of a window. One window sits at each of eight days of the year.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline, CubicSpline, PchipInterpolator

from gpuargo import sphere
from gpuargo.paper.mean.terms import YEAR_DAYS, days_apart, epanechnikov, extent, supported
from gpuargo.points import Points
from gpuargo.variables import MAX_PRESSURE

KNOTS = np.pad(np.linspace(0, MAX_PRESSURE, 200), 3, "edge")
SPLINES = len(KNOTS) - 4
WINDOW_DAYS = 45.25
DAYS = (np.arange(8) + 0.5) * YEAR_DAYS / 8
TERMS = ("east", "north", "day", "east²", "north²", "east × north", "day²")
PENALTIES = np.array([1e6, 1e6, 1e3, 1e11, 1e11, 1e11, 1e7])
YEAR_PENALTY = 1e-2
MULTIPLIERS = np.logspace(-5, 5, 6)
CORRELATION = 0.999  # of errors one dbar apart
LONGEST_LINK = 110.0  # dbar. Levels further apart are weighted as independent, which keeps the equations banded.
ENOUGH_PROFILES = 10
FEWEST_PROFILES = 4


def _terms(place: np.ndarray) -> np.ndarray:
    x, y, t = place.T
    return np.column_stack([x, y, t, x * x, y * y, x * y, t * t])


@cache
def _roughness() -> np.ndarray:
    """The lower band of ∫ B''B''ᵀ dp, as [spline, offset]."""
    nodes, weights = np.polynomial.legendre.leggauss(2)
    half = (KNOTS[4] - KNOTS[3]) / 2
    second = BSpline(KNOTS, np.eye(SPLINES), 3)((KNOTS[3:-4, None] + half * (nodes + 1)).ravel(), 2)
    full = second.T @ (second * np.tile(weights * half, SPLINES - 3)[:, None])
    return np.column_stack([np.pad(np.diag(full, -k), (0, k)) for k in range(4)])


class _Profiles:
    """Each profile's share of the normal equations, after whitening by the working correlation."""

    def __init__(self, points: Points, values: np.ndarray) -> None:
        count = len(points.starts)
        profile = points.each_row(np.arange(len(points.starts)))
        gap = np.diff(points.pressure, prepend=0)
        gap[points.starts] = np.inf
        link = np.where(gap <= LONGEST_LINK, CORRELATION ** np.maximum(gap, 0.5), 0)
        scale = 1 / np.sqrt((1 - link**2) * points.each_row(points.counts))
        whiten = sparse.diags_array([scale, -(scale * link)[1:]], offsets=[0, -1], format="csr")
        whiten.eliminate_zeros()
        splines = BSpline.design_matrix(points.pressure, KNOTS, 3)
        columns = splines.indices + np.repeat(profile, 4) * SPLINES
        design = whiten @ sparse.csr_array((splines.data, columns, splines.indptr), (len(points), count * SPLINES))
        z = whiten @ values
        gram = (design.T @ design).tocoo()
        lower = gram.row >= gram.col
        column = gram.col[lower]
        offset = (gram.row - gram.col)[lower]
        self.width = max(4, offset.max() + 1)
        entries = gram.data[lower], (column // SPLINES, column % SPLINES * self.width + offset)
        self.gram = sparse.csr_array(entries, (count, SPLINES * self.width))
        self.right = (design.T @ z).reshape(count, SPLINES)
        self.squares = np.bincount(profile, z**2)
        self.levels = points.counts


class _System:
    """The banded normal equations of one window. Unknowns run through the covariates within each spline."""

    def __init__(
        self, data: _Profiles, rows: np.ndarray, x: np.ndarray, weights: np.ndarray, penalties: np.ndarray
    ) -> None:
        k = x.shape[1]
        weights = weights / weights.sum()
        pairs = (weights[:, None, None] * x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        blocks = (data.gram[rows].T @ pairs).reshape(SPLINES, data.width, k, k)
        self.band = np.zeros((SPLINES, k, data.width * k))
        for j in range(k):
            self.band[:, j, : data.width * k - j] = blocks[:, :, j].reshape(SPLINES, -1)[:, j:]
        self.band[:, :, 0] += 1e-9 * self.band[:, :, 0].mean(0)  # A term that one level alone informs stays solvable.
        self.right = data.right[rows].T @ (weights[:, None] * x)
        self.penalties = penalties
        self.squares = weights @ data.squares[rows]
        self.n = data.levels[rows].sum()

    def solve(self, multiplier: float) -> tuple[np.ndarray, float]:
        """The coefficients (splines, covariates) and the log-determinant."""
        k = len(self.penalties)
        band = self.band.copy()
        band[:, :, : 4 * k : k] += multiplier * self.penalties[:, None] * _roughness()[:, None, :]
        band[:, :, 0] *= 1 + 1e-13
        factor = linalg.cholesky_banded(band.reshape(SPLINES * k, -1).T, True, lower=True, check_finite=False)
        solution = linalg.cho_solve_banded((factor, True), self.right.ravel(), check_finite=False)
        return solution.reshape(SPLINES, k), 2 * np.log(factor[0]).sum()

    def best_multiplier(self) -> float:
        """By generalised cross-validation. The trace of the hat matrix is the size less d logdet / d log multiplier."""
        solutions, logdets = zip(*map(self.solve, MULTIPLIERS))
        errors = []
        rough = _roughness() * [1, 2, 2, 2]
        for multiplier, beta in zip(MULTIPLIERS, solutions):
            penalty = sum(rough[: SPLINES - d, d] @ (beta[: SPLINES - d] * beta[d:]) for d in range(4)) @ self.penalties
            errors.append(max(self.squares - (beta * self.right).sum() - multiplier * penalty, 1e-300))
        coarse = np.log(MULTIPLIERS)
        fine = np.linspace(coarse[0], coarse[-1], 41)
        freedom = self.right.size - CubicSpline(coarse, logdets)(fine, 1)
        score = PchipInterpolator(coarse, np.log(errors))(fine) - 2 * np.log(np.maximum(1 - freedom / self.n, 1e-6))
        return float(np.exp(fine[score.argmin()]))


def _window(distance: np.ndarray, year: np.ndarray, in_season: np.ndarray, radius_km: float) -> np.ndarray:
    """Spatial weights, widened until the sparsest year that can have enough profiles has them."""
    for label in np.unique(year[in_season]):
        near = np.sort(distance[in_season & (year == label)])
        if len(near) >= ENOUGH_PROFILES:
            radius_km = max(radius_km, 1.05 * near[ENOUGH_PROFILES - 1])
    if (distance[in_season] < radius_km).sum() < ENOUGH_PROFILES:
        radius_km = max(radius_km, 1.05 * distance[in_season].max())
    return epanechnikov(distance / radius_km)


def _intercepts(year: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indicator columns, and how each of `years` and then any other year mixes them."""
    labels, counts = np.unique(year, return_counts=True)
    well_sampled = labels[counts >= min(FEWEST_PROFILES, counts.max())]
    mix = np.vstack([years[:, None] == well_sampled, np.zeros(len(well_sampled))]).astype(float)
    mix[mix.sum(1) == 0] = 1 / len(well_sampled)
    return mix[np.searchsorted(years, year)], mix


def fit(
    points: Points, variable: int, centre: tuple[float, float], radius_km: float, notes: set[str]
) -> dict[str, Any]:
    """`points` are sorted, and all have the variable."""
    heads = points.heads
    level = points.values[:, variable].mean()
    data = _Profiles(points, points.values[:, variable] - level)
    position = sphere.local_km(heads.latitude, heads.longitude, centre)
    year = heads.year
    years = np.unique(heads.year)
    gaps = days_apart(heads.day_of_year, DAYS[:, None])
    seasons = epanechnikov(gaps / WINDOW_DAYS)
    windows = np.flatnonzero((seasons > 0).sum(1) >= ENOUGH_PROFILES)
    if heads.time is None or not len(windows):
        notes.add("no seasonal terms: there are no times, or too few profiles in any season")
        windows = np.zeros(1, int)
        gaps = np.zeros_like(gaps)
        seasons = np.ones_like(seasons)
    floors = _terms(np.array([[0.08 * radius_km, 0.08 * radius_km, 0.12 * WINDOW_DAYS]]))[0]
    coefficients = np.zeros((len(windows), SPLINES, len(years) + 1 + len(TERMS)))
    extents = {}
    multiplier = None
    for k in np.argsort(-seasons[windows].sum(1), kind="stable"):  # The fullest window chooses the smoothing.
        season = seasons[windows[k]]
        weights = season * _window(np.hypot(*position.T), year, season > 0, radius_km)
        rows = np.flatnonzero(weights > 0)
        place = np.column_stack([position[rows], gaps[windows[k], rows]])
        indicators, mix = _intercepts(year[rows], years)
        chosen = supported(indicators, _terms(place), floors, weights[rows])
        if left := [name for name, kept in zip(TERMS, chosen) if not kept and (gaps.any() or "day" not in name)]:
            notes.add(f"the profiles cannot support every term; left out in some seasons: {', '.join(left)}")
        penalties = np.concatenate([np.full(mix.shape[1], YEAR_PENALTY), PENALTIES[chosen]])
        system = _System(data, rows, np.hstack([indicators, _terms(place)[:, chosen]]), weights[rows], penalties)
        multiplier = multiplier or system.best_multiplier()
        beta = system.solve(multiplier)[0]
        coefficients[k, :, : len(mix)] = beta[:, : mix.shape[1]] @ mix.T + level
        coefficients[k][:, len(mix) + np.flatnonzero(chosen)] = beta[:, mix.shape[1] :]
        depths = (
            points.pressure[points.starts[rows]].min(),
            points.pressure[(points.starts + points.counts - 1)[rows]].max(),
        )
        extents[k] = np.column_stack([extent(place), depths])
    bounds = np.array([extents[k] for k in range(len(windows))])
    return {"coefficients": coefficients.astype(np.float32), "days": DAYS[windows], "years": years, "extents": bounds}


def evaluate(fitted: dict[str, Any], centre: tuple[float, float], points: Points) -> np.ndarray:
    """Linear in the day between the two nearest windows. Without a time, the average of the seasons and years."""
    heads = points.heads
    days = fitted["days"]
    years = fitted["years"]
    position = sphere.local_km(heads.latitude, heads.longitude, centre)
    year = np.where(np.isin(heads.year, years), np.searchsorted(years, heads.year), len(years))
    total = np.zeros(len(points))
    day = None if heads.time is None else heads.day_of_year
    profile_of_row = points.each_row(np.arange(len(heads)))
    for k, (coefficients, bounds) in enumerate(zip(fitted["coefficients"], fitted["extents"])):
        weight = np.full(len(heads), 1 / len(days))
        if day is not None:
            weight = np.interp(day, days, np.arange(len(days)) == k, period=YEAR_DAYS)
        rows = np.flatnonzero(weight[profile_of_row] > 0)
        if not len(rows):
            continue
        gap = np.zeros(len(heads)) if day is None else days_apart(day, days[k])
        terms = _terms(np.clip(np.column_stack([position, gap]), *bounds[:, :3]))
        design = weight[:, None] * np.hstack([np.eye(len(years) + 1)[year], terms])
        spline = BSpline.construct_fast(KNOTS, coefficients.astype(float, order="C"), 3)
        curves = spline(np.clip(points.pressure[rows], *bounds[:, 3]))
        total[rows] += np.einsum("nk,nk->n", curves, design[profile_of_row[rows]])
    return total
