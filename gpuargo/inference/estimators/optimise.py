"""Maximise a sum of block log-densities with SciPy's L-BFGS-B, and measure the curvature at the top.

The parameters differ in scale by orders of magnitude and are strongly coupled, so plain L-BFGS-B crawls. It runs here
in short bursts, each in coordinates whitened by a metric, which is usually the expected information.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, optimize

from gpuargo import sphere
from gpuargo.inference.estimators.ridges import Ridges
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Prior

TOLERANCE = 0.005  # in log-likelihood: what a Newton step may still promise at a maximum, a tenth of a standard error
FLAT = 1e-3  # Whitened curvature below this is taken as none.
MAX_BURSTS = 40
ATTEMPTS = 5  # to pass the check of a maximum
HOPE = 2.0  # A climb gains up to so many times its `promise`,
FAR_OFF = 200.0  # unless that is over this: so far from a maximum, the likelihood is not quadratic.
AT_BOUND = 1e-9
LARGEST_LOG = 300  # keeps exp finite


class Objective:
    """The log-likelihood as a function of x: a model's free parameters, each on its scale (log, atanh or linear)."""

    def __init__(
        self,
        likelihood: BlockSum,
        model: CovarianceModel,
        gradient: str,
        informed_by: BlockSum | None = None,
        share: float = 1.0,
    ) -> None:
        """The metric comes from `informed_by`, by default the likelihood, which has that `share` of the blocks."""
        self.likelihood = likelihood
        self.template = model
        self.gradient = gradient
        self._informed_by = informed_by or likelihood
        self._informed_share = share
        self._log = np.array([parameter.transform == "log" for parameter in model.free], bool)
        self._atanh = np.array([parameter.transform == "atanh" for parameter in model.free], bool)
        self._bounds = np.array([parameter.bounds for parameter in model.free]).reshape(-1, 2).T
        self.low, self.high = map(self._forward, self._bounds)
        self.size = np.array([parameter.size for parameter in model.free])
        self.prior = Prior(np.zeros(len(self.size)), np.zeros((len(self.size), len(self.size))))
        self._last: tuple = (None,)
        self._last_metric: tuple = (None,)

    def _forward(self, values: np.ndarray) -> np.ndarray:
        x = values.astype(float)
        with np.errstate(divide="ignore"):
            x[self._log] = np.log(np.maximum(x[self._log], 0))
        x[self._atanh] = np.arctanh(x[self._atanh])
        return x

    def position(self, model: CovarianceModel) -> np.ndarray:
        return self._forward(np.clip(model.vector, *self._bounds))

    def values(self, x: np.ndarray) -> np.ndarray:
        """On a bound they are exactly the bound, whatever the rounding."""
        values = np.where(self._atanh, np.tanh(x), x)
        values = np.where(self._log, np.exp(np.clip(x, -LARGEST_LOG, LARGEST_LOG)), values)
        values = np.where(x >= self.high - 1e-12, self._bounds[1], values)
        return np.where(x <= self.low + 1e-12, self._bounds[0], values)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """d values / d x."""
        slope = np.where(self._atanh, 1 - np.tanh(x) ** 2, 1)
        return np.where(self._log, np.exp(np.clip(x, -LARGEST_LOG, LARGEST_LOG)), slope)

    def model(self, x: np.ndarray) -> CovarianceModel:
        return self.template.moved(self.values(x))

    def _penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The prior's negative logarithm, and its gradient."""
        pull = self.prior.precision @ (x - self.prior.mean)
        return float(pull @ (x - self.prior.mean)) / 2, pull

    def value(self, x: np.ndarray) -> float:
        return self.likelihood.value(self.model(x)) - self._penalty(x)[0]

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        if self._last[0] != x.tobytes():
            value, gradient = self.likelihood.scores(self.model(x), self.gradient)
            penalty, pull = self._penalty(x)
            self._last = (x.tobytes(), value - penalty, gradient * self.slope(x) - pull)
        return self._last[1:]

    def metric(self, x: np.ndarray) -> np.ndarray:
        """The expected information, made positive definite by a ridge that allows each parameter one large change."""
        if self._last_metric[0] != x.tobytes():
            slope = self.slope(x)
            expected = self._informed_by.information(self.model(x)) * np.outer(slope, slope) / self._informed_share
            self._last_metric = x.tobytes(), expected + np.diag(1 / self.size**2 + 1e-10 * np.diag(expected))
        return self._last_metric[1] + self.prior.precision

    def on_bound(self, x: np.ndarray) -> np.ndarray:
        return (x <= self.low + AT_BOUND) | (x >= self.high - AT_BOUND)

    def held(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which parameters press against a bound."""
        return ((x <= self.low + AT_BOUND) & (gradient <= 0)) | ((x >= self.high - AT_BOUND) & (gradient >= 0))


def _inverse_root(metric: np.ndarray) -> np.ndarray:
    """Upper triangular T with Tᵀ metric T = I."""
    if not len(metric):
        return metric
    return linalg.solve_triangular(np.linalg.cholesky(metric), np.eye(len(metric)), lower=True).T


def _whitening(metric: np.ndarray, x: np.ndarray, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """T for x + T u, and which parameters keep an axis of their own, so that their bounds remain a box."""
    spread = np.sqrt(np.diag(np.linalg.inv(metric)))
    room = np.minimum(x - objective.low, objective.high - x)
    boxed = room < np.maximum(3 * spread, 0.3 * objective.size)  # A burst may reach these bounds.
    free = np.flatnonzero(~boxed)
    root = _inverse_root(metric[np.ix_(free, free)])
    t = np.diag(np.where(boxed, 1.0, 0.0))
    t[np.ix_(free, free)] = root
    t[np.ix_(free, boxed)] = -root @ root.T @ metric[np.ix_(free, boxed)]
    t[:, boxed] /= np.sqrt(np.einsum("ij,ij->j", t[:, boxed], metric @ t[:, boxed]))
    return t, boxed


def burst(
    objective: Objective,
    x: np.ndarray,
    metric: np.ndarray,
    steps: int,
    tolerance: float,
    enough: Callable[[np.ndarray], bool] | None = None,
) -> np.ndarray:
    """The highest point that so many steps of L-BFGS-B visit, or the first that is `enough`."""
    start, gradient = objective.evaluate(x)
    t, boxed = _whitening(metric, x, objective)
    # L-BFGS-B's first step has length 1. This scale makes it the scoring step, unless that is a wild one.
    pull = np.where(objective.held(x, gradient), 0.0, t.T @ gradient)
    scale = float(np.linalg.norm(pull)) / max(1.0, np.abs(t @ pull / objective.size).max())
    if scale < 1e-9:
        return x
    t = t * scale
    stretch = sphere.east_stretch(objective.likelihood.points.heads.latitude)
    ridges = Ridges(objective.template, stretch, x, np.diag(metric) ** -0.5)
    best_value = start
    best_x = x
    gains = [0.0]

    def negative(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_value, best_x
        wanted, pull_back = ridges.follow(t @ u)
        inside = np.clip(wanted, objective.low, objective.high)
        value, gradient = objective.evaluate(inside)
        if value == -np.inf:  # Not positive definite: the line search steps back.
            return 1.0, np.zeros_like(u)
        if value > best_value:
            best_value = value
            best_x = inside
        gradient = np.where(np.abs(wanted - inside) < AT_BOUND, gradient, 0)
        return (start - value) / scale**2, -t.T @ pull_back(gradient) / scale**2

    def stop_when_level(_: np.ndarray) -> None:
        gains.append(best_value - start)
        if (len(gains) > 2 and gains[-1] - gains[-3] < tolerance / 2) or (enough and enough(best_x)):
            raise StopIteration

    reach = np.where(boxed, np.diag(t), 1.0)
    lowest = np.where(boxed, (objective.low - x) / reach, -np.inf)
    highest = np.where(boxed, (objective.high - x) / reach, np.inf)
    optimize.minimize(
        negative,
        np.zeros(len(x)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lowest, highest),
        callback=stop_when_level,
        options={"maxiter": steps, "maxcor": 40, "ftol": 0, "gtol": 0, "maxls": 12},
    )
    return best_x


def promise(objective: Objective, x: np.ndarray, metric: np.ndarray) -> float:
    """Twice the gain of a scoring step, were the log-likelihood quadratic."""
    gradient = objective.evaluate(x)[1]
    free = ~objective.held(x, gradient)
    return float(gradient[free] @ np.linalg.solve(metric[np.ix_(free, free)], gradient[free]))


@dataclass(frozen=True)
class Pace:
    """When a climb stops, and how much it spends on the way. Gains and promises are in log-likelihood."""

    tolerance: float  # It stops after a burst that gains less than this,
    least_promise: float  # or where the `promise` is under this.
    most_bursts: int = MAX_BURSTS
    longest_burst: int | None = None  # in steps. By default it grows with the number of parameters.
    stale_gain: float = 0.0  # The metric is measured again once so much has been gained.
    eager: bool = False  # Whether it looks at the promise after every step, and not only between bursts.
    lowest: float = -np.inf  # It gives up where too little is promised to reach this value.

    @classmethod
    def thorough(cls, tolerance: float = TOLERANCE, most_bursts: int = MAX_BURSTS) -> "Pace":
        """For an estimate, where a search among maxima would be quicker."""
        return cls(tolerance, tolerance / 5, most_bursts)

    def is_enough(self, objective: Objective, metric: np.ndarray, x: np.ndarray) -> bool:
        left = promise(objective, x, metric)
        is_hopeless = left < FAR_OFF and objective.evaluate(x)[0] + HOPE * left < self.lowest
        return left < self.least_promise or is_hopeless


def climb(objective: Objective, x: np.ndarray, pace: Pace) -> np.ndarray:
    """Go uphill until little more is gained or promised. Early bursts are short: the metric changes fast there."""
    if not len(x):
        return x
    longest = pace.longest_burst or 20 + len(x) // 2
    measured_at = -np.inf
    for number in range(pace.most_bursts):
        before = objective.evaluate(x)[0]
        if not before < measured_at + pace.stale_gain:
            metric = objective.metric(x)
            measured_at = before
        enough = partial(pace.is_enough, objective, metric)
        if enough(x):
            break
        x = burst(objective, x, metric, min(4 + 4 * number, longest), pace.tolerance, enough if pace.eager else None)
        if not objective.evaluate(x)[0] - before >= pace.tolerance:
            break
    return x


@dataclass(frozen=True)
class Optimum:
    x: np.ndarray
    value: float
    converged: bool
    on_bound: np.ndarray
    axes: np.ndarray  # columns: the principal directions of the information, of unit length in the metric
    curvature: np.ndarray  # along each of them
    step: np.ndarray  # Newton's, or off a saddle

    @property
    def covariance(self) -> np.ndarray:
        curved = self.curvature > FLAT
        return (self.axes[:, curved] / self.curvature[curved]) @ self.axes[:, curved].T

    @property
    def unidentified(self) -> np.ndarray:
        """Parameters that move noticeably along a direction in which the likelihood is flat."""
        return (self.axes[:, self.curvature <= FLAT] ** 2).sum(1) > 0.1 * np.diag(self.covariance)


def _observed(objective: Objective, x: np.ndarray, t: np.ndarray, on_bound: np.ndarray) -> np.ndarray:
    """The observed information along the columns of t, by differences of the gradient."""
    room = np.minimum(x - objective.low, objective.high - x)[~on_bound]
    longest = 1e-3 if objective.gradient == "analytic" else 1e-2  # standard errors; differences are noisier
    gradient = objective.evaluate(x)[1]
    hessian = np.zeros((t.shape[1], t.shape[1]))
    for k, direction in enumerate(t.T):
        step = min(longest, 0.5 / max((np.abs(direction[~on_bound]) / room).max(), 1e-9))
        hessian[k] = t.T @ (gradient - objective.evaluate(x + step * direction)[1]) / step
    return hessian


def survey(objective: Objective, x: np.ndarray, tolerance: float, observed: bool) -> Optimum:
    """The curvature at x in whitened directions, and whether x is a maximum."""
    metric = objective.metric(x)
    value, gradient = objective.evaluate(x)
    on_bound = objective.on_bound(x)
    t = np.zeros((len(x), (~on_bound).sum()))
    t[~on_bound] = _inverse_root(metric[np.ix_(~on_bound, ~on_bound)])
    hessian = _observed(objective, x, t, on_bound) if observed else np.eye(t.shape[1])
    curvature, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    axes = t @ rotation
    pull = axes.T @ gradient
    newton = pull / np.maximum(np.abs(curvature), 10 * FLAT)
    inward = on_bound & ~objective.held(x, gradient)
    promise = pull @ newton / 2 + (gradient[inward] ** 2 / np.diag(metric)[inward]).sum() / 2
    saddle = curvature < -100 * FLAT
    converged = bool(np.isfinite(value) and promise < tolerance and not saddle.any())
    step = axes @ (newton + np.where(saddle, np.copysign(1, pull), 0.0))
    return Optimum(x, value, converged, on_bound, axes, curvature, step)


def finish(objective: Objective, x: np.ndarray, tolerance: float = TOLERANCE, observed: bool = True) -> Optimum:
    """Check that x is a maximum, by the observed information or else the expected. Where it is not yet, go on."""
    for attempt in range(ATTEMPTS):
        metric = objective.metric(x)
        optimum = survey(objective, x, tolerance, observed)
        if optimum.converged or attempt == ATTEMPTS - 1:
            break
        trials = [np.clip(x + length * optimum.step, objective.low, objective.high) for length in (1, 0.25, 0)]
        x = next((trial for trial in trials if objective.value(trial) >= optimum.value), x)
        # The metric, corrected to the curvature that was measured.
        dual = metric @ optimum.axes
        measured = metric + (dual * (np.maximum(np.abs(optimum.curvature), 10 * FLAT) - 1)) @ dual.T
        x = burst(objective, x, measured, 60, tolerance / 10)
    return optimum
