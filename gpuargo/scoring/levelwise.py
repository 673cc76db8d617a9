"""The level-by-level methods that the paper reviews, as baselines to score against.

Profiles are interpolated to 58 pressure levels, and each level and variable gets its own maximum likelihood fit.

kuusela-stein    exp(-d), d a distance with a range each for east, north and time, and a nugget.
roemmich-gilson  0.77 exp(-(d / 140 km)²) + 0.23 exp(-d / 1111 km) within a calendar month, with fitted variance and
                 nugget. There is no bathymetry here, so d has no penalty for crossing a ridge.
kleiber-nychka   An anisotropic Matérn of smoothness 1 within a year, for both variables after whitening by a
                 kernel estimate of their local variances and correlation. That form is always positive definite.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from gpuargo import sphere
from gpuargo.backends.engine import HOST
from gpuargo.inference import calibration
from gpuargo.models.coordinates import FactorGrid
from gpuargo.models.vertical import on_levels
from gpuargo.points import Points
from gpuargo.resources import parallel_map
from gpuargo.variables import MAX_PRESSURE, VARIABLES

METHODS = ("kuusela-stein", "roemmich-gilson", "kleiber-nychka")
LEVELS = np.concatenate(
    [
        [0, 5],
        np.arange(10, 200, 10),
        np.arange(200, 500, 25),
        np.arange(500, 1350, 50),
        np.arange(1400, int(MAX_PRESSURE) + 1, 100),
        [1950],
    ]
)
LEVELS.sort()
LIKELIHOOD_PROFILES = 300  # Longer records are cut in time into independent stretches, as the authors cut by year.
KRIGING_PROFILES = 1500  # nearest in time; a factor of this size takes some 50 ms
CALIBRATION_PROFILES = 450  # in a stretch of time, as in the analysis
FEWEST_PROFILES = 5
# The logarithms of the nugget ratio and of the ranges in km east, km north and days.
STARTS = np.log([[0.1, 150, 150, 30], [0.3, 600, 300, 200]])
BOUNDS = np.log([[1e-4, 100], [5, 2e4], [5, 2e4], [1, 2e4]])
BANDWIDTHS_KM = (150.0, 300.0, 600.0, 5000.0)


def _correlation(method: str, squares: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation for squared separations (3, n, m), and minus its derivative in d, over d."""
    if method == "roemmich-gilson":
        km2 = squares[0] + squares[1]
        return 0.77 * np.exp(-km2 / 140**2) + 0.23 * np.exp(-np.sqrt(km2) / 1111), np.zeros_like(km2)
    d = np.sqrt(np.maximum(np.tensordot(ranges**-2.0, squares, 1), 1e-20))
    if method == "kleiber-nychka":
        return d * special.k1(d), special.k0(d)
    value = np.exp(-d)
    return value, value / d


def _squares(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a.T[:, :, None] - b.T[:, None, :]) ** 2


@dataclass(frozen=True)
class _Places:
    coordinates: np.ndarray  # km east, km north, days
    replicate: np.ndarray

    @classmethod
    def of(cls, method: str, heads: Points, centre: tuple[float, float]) -> "_Places":
        days = heads.days if method == "kuusela-stein" else np.zeros(len(heads))
        month = heads.year if heads.time is None else heads.time.astype("M8[M]").astype(int)
        replicate = {"kuusela-stein": np.zeros_like(month), "roemmich-gilson": month, "kleiber-nychka": heads.year}[
            method
        ]
        return cls(np.column_stack([sphere.local_km(heads.latitude, heads.longitude, centre), days]), replicate)

    def stretches(self, rows: np.ndarray, size: int) -> list[np.ndarray]:
        rows = rows[np.argsort(self.coordinates[rows, 2], kind="stable")]
        groups = [rows[self.replicate[rows] == label] for label in np.unique(self.replicate[rows])]
        return [part for group in groups for part in np.array_split(group, -(-len(group) // size))]


def _fit_level(method: str, places: _Places, z: np.ndarray) -> tuple[np.ndarray, float]:
    """The nugget ratio and ranges, and the variance, which is profiled out."""
    rows = np.flatnonzero(~np.isnan(z))
    parts = [
        (z[part], _squares(*[places.coordinates[part]] * 2)) for part in places.stretches(rows, LIKELIHOOD_PROFILES)
    ]

    def terms(x: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """zᵀΣ⁻¹z and log det Σ, and the gradient of each."""
        theta = np.exp(x)
        quadratic = logdet = 0.0
        d_quadratic, d_logdet = np.zeros((2, len(x)))
        for values, squares in parts:
            matrix, slope = _correlation(method, squares, theta[1:])
            factor = linalg.lapack.dpotrf(matrix + theta[0] * np.eye(len(values)), lower=1)[0]
            inverse = linalg.lapack.dpotri(factor, lower=1)[0]
            inverse += np.tril(inverse, -1).T
            alpha = inverse @ values
            flat = squares.reshape(3, -1)
            quadratic += alpha @ values
            logdet += 2 * np.log(np.diag(factor)).sum()
            for total, weight in ((d_quadratic, -np.outer(alpha, alpha)), (d_logdet, inverse)):
                total += [theta[0] * np.trace(weight), *(flat @ (weight * slope).ravel() / theta[1:] ** 2)]
        return max(quadratic, 1e-300), logdet, d_quadratic, d_logdet

    def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
        quadratic, logdet, d_quadratic, d_logdet = terms(x)
        return np.log(quadratic) + logdet / len(rows), d_quadratic / quadratic + d_logdet / len(rows)

    options = {"ftol": 1e-7, "gtol": 1e-4}
    fits = [optimize.minimize(deviance, x, jac=True, method="L-BFGS-B", bounds=BOUNDS, options=options) for x in STARTS]
    best = min(fits, key=lambda fit: fit.fun).x
    return np.exp(best), terms(best)[0] / len(rows)


def _left_out(method: str, train: _Places, z: np.ndarray, theta: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each profile's error from the other groups, in sd of a field of unit variance."""
    standardised = np.full(len(z), np.nan)
    for rows in train.stretches(np.flatnonzero(~np.isnan(z)), CALIBRATION_PROFILES):
        places = train.coordinates[rows]
        precision = np.linalg.inv(
            _correlation(method, _squares(places, places), theta[1:])[0] + theta[0] * np.eye(len(rows))
        )
        errors, sd = calibration.from_other_groups(HOST, precision[None], (precision @ z[rows])[None], groups[rows])
        standardised[rows] = errors[0] / sd[0]
    return standardised


def _krige_level(
    method: str, train: _Places, z: np.ndarray, test: _Places, theta: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at each test place."""
    known = np.flatnonzero(~np.isnan(z))
    mean = np.zeros(len(test.replicate))
    variance = np.full(len(mean), scale * (1 + theta[0]))
    for part in test.stretches(np.arange(len(mean)), LIKELIHOOD_PROFILES):
        rows = known[train.replicate[known] == test.replicate[part[0]]]
        away = np.abs(train.coordinates[rows, 2] - np.median(test.coordinates[part, 2]))
        rows = rows[np.argsort(away, kind="stable")[:KRIGING_PROFILES]]
        if len(rows):
            places = train.coordinates[rows]
            matrix = _correlation(method, _squares(places, places), theta[1:])[0] + theta[0] * np.eye(len(rows))
            cross = _correlation(method, _squares(places, test.coordinates[part]), theta[1:])[0]
            weights = linalg.cho_solve(linalg.cho_factor(matrix), cross)
            mean[part] = z[rows] @ weights
            variance[part] -= scale * (weights * cross).sum(0)
    return mean, variance


def _local_roots(train: _Places, test: _Places, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Square roots of kernel-estimated 2 by 2 covariances at the training and test places.

    `z` is (profiles, nearby levels, 2). The bandwidth is the one that best predicts each profile from the others.
    """
    complete = ~np.isnan(z).any(-1)
    filled = np.where(complete[..., None], z, 0)
    products = np.einsum("nli,nlj->nij", filled, filled)
    counts = complete.sum(1)
    overall = products.sum(0) / max(counts.sum(), 1)
    overall += np.diag(1e-3 * np.diag(overall) + 1e-12)

    def estimate(places: _Places, bandwidth: float) -> np.ndarray:
        kernel = np.exp(-_squares(places.coordinates, train.coordinates)[:2].sum(0) / bandwidth**2)
        if places is train:
            np.fill_diagonal(kernel, 0)
        # Three profiles' worth of the regional value keeps lonely places well defined.
        shrinkage = 3 * z.shape[1]
        return (np.tensordot(kernel, products, 1) + shrinkage * overall) / (kernel @ counts + shrinkage)[:, None, None]

    def loss(bandwidth: float) -> float:
        local = estimate(train, bandwidth)
        return counts @ np.linalg.slogdet(local)[1] + (np.linalg.inv(local) * products).sum()

    best = min(BANDWIDTHS_KM, key=loss)
    return np.linalg.cholesky(estimate(train, best)), np.linalg.cholesky(estimate(test, best))


def predict(
    method: str, train: Points, test: Points, levels: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation, each (n, 2), at sorted test points from sorted training points.

    Errors are calibrated by leaving out whole floats, as those of a model of measured values are.
    """
    centre = sphere.centroid(train.heads.latitude, train.heads.longitude)
    known, wanted = (_Places.of(method, points.heads, centre) for points in (train, test))
    levels = _levels_of(train) if levels is None else levels
    values = on_levels(train, levels)
    groups = calibration.groups_of(train.heads)
    checks = np.full(values.shape, np.nan)

    def level(k: int) -> np.ndarray:
        """(mean and sd, test profiles, 2)."""
        z = values[:, k]
        mixing = np.tile(np.eye(2), (len(test.starts), 1, 1))
        if method == "kleiber-nychka" and (~np.isnan(z).any(1)).sum() >= FEWEST_PROFILES:
            roots, mixing = _local_roots(known, wanted, values[:, max(k - 1, 0) : k + 2])
            first = z[:, 0] / roots[:, 0, 0]
            z = np.column_stack([first, (z[:, 1] - roots[:, 1, 0] * first) / roots[:, 1, 1]])
        enough = (~np.isnan(z)).sum(0) >= FEWEST_PROFILES
        kriged = np.zeros((2, 2, len(mixing)))  # variable, then mean and variance
        for i in np.flatnonzero(enough):
            theta, scale = _fit_level(method, known, z[:, i])
            kriged[i] = _krige_level(method, known, z[:, i], wanted, theta, scale)
            checks[:, k, i] = _left_out(method, known, z[:, i], theta, groups) / np.sqrt(scale)
        mean = np.einsum("nij,jn->ni", mixing, kriged[:, 0])
        variance = np.einsum("nij,jn->ni", mixing**2, kriged[:, 1])
        return np.where(enough, [mean, np.sqrt(variance)], np.nan)

    by_level = np.array(parallel_map(level, range(len(levels))))
    out = np.full((2, len(test), 2), np.nan)
    for i in range(2):
        fitted = ~np.isnan(by_level[:, 0, 0, i])
        for k, (start, count) in enumerate(zip(test.starts, test.counts) if fitted.any() else ()):
            rows = slice(start, start + count)
            for moment in range(2):
                out[moment, rows, i] = np.interp(test.pressure[rows], levels[fitted], by_level[fitted, moment, k, i])
    grid = calibration.error_factors(train.heads, centre, levels, checks, VARIABLES)
    factors = np.hstack(
        [FactorGrid.of(grid).logarithm(name, centre, test, test.pressure[:, None]) for name in VARIABLES]
    )
    return out[0], out[1] * np.exp(factors)


def _levels_of(train: Points) -> np.ndarray:
    """Data that already lie on a few levels keep them."""
    distinct = np.unique(train.pressure)
    return distinct if len(distinct) < len(LEVELS) else LEVELS
