"""Maximise a sum of block log-densities with SciPy's L-BFGS-B, and measure the curvature at the top.

The parameters differ in scale by orders of magnitude and are strongly coupled, so plain L-BFGS-B crawls. It runs here
in short bursts, each in coordinates whitened by the expected information.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from gpuargo.inference.ridges import Ridges, east_stretch
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.model import Model

TOLERANCE = 0.005  # in log-likelihood: what a Newton step may still promise at a maximum
FLAT = 1e-3  # Whitened curvature below this is taken as none.
MAX_BURSTS, ATTEMPTS = 40, 5


@dataclass(frozen=True)
class Prior:
    """A Gaussian penalty on the optimiser's scale."""

    mean: np.ndarray
    precision: np.ndarray


class Objective:
    """The log-likelihood as a function of a model's free parameters, each on its own scale (log, atanh or linear)."""

    def __init__(self, likelihood: BlockSum, model: Model, gradient: str, prior: Prior | None = None) -> None:
        self.likelihood, self.template, self.gradient = likelihood, model, gradient
        free = model._free
        self._log, self._atanh = (np.array([p.transform == t for p in free], bool) for t in ("log", "atanh"))
        self.bounds = np.array([p.bounds for p in free]).reshape(-1, 2).T
        self.low, self.high = self._forward(self.bounds[0]), self._forward(self.bounds[1])
        self.bounded = np.isfinite(self.low)
        self.size = np.array([p.size for p in free])
        self.prior = prior or Prior(np.zeros(len(free)), np.zeros((len(free), len(free))))
        self._last: tuple = (None,)
        self._metric: tuple = (None,)

    def _forward(self, values: np.ndarray) -> np.ndarray:
        x = values.astype(float)
        with np.errstate(divide="ignore"):
            x[self._log] = np.log(np.maximum(x[self._log], 0))
        x[self._atanh] = np.arctanh(x[self._atanh])
        return x

    def position(self, model: Model) -> np.ndarray:
        return self._forward(np.clip(model._vector, *self.bounds))

    def values(self, x: np.ndarray) -> np.ndarray:
        values = np.where(self._log, np.exp(np.clip(x, -300, 300)), np.where(self._atanh, np.tanh(x), x))
        return np.where(x <= self.low + 1e-12, self.bounds[0], np.where(x >= self.high - 1e-12, self.bounds[1], values))

    def slope(self, x: np.ndarray) -> np.ndarray:
        """d values / d x."""
        return np.where(self._log, np.exp(np.clip(x, -300, 300)), np.where(self._atanh, 1 - np.tanh(x) ** 2, 1))

    def model(self, x: np.ndarray) -> Model:
        return self.template._moved(self.values(x))

    def _penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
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
        """The expected information, made positive definite."""
        if self._metric[0] != x.tobytes():
            expected = self.likelihood.information(self.model(x)) * np.outer(*[self.slope(x)] * 2)
            self._metric = x.tobytes(), expected + np.diag(1 / self.size**2 + 1e-10 * np.diag(expected))
        return self._metric[1] + self.prior.precision

    def held(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which parameters press against a bound."""
        return ((x <= self.low + 1e-9) & (gradient <= 0)) | ((x >= self.high - 1e-9) & (gradient >= 0))


def _inverse_root(metric: np.ndarray) -> np.ndarray:
    """Upper triangular T with Tᵀ metric T = I."""
    if not len(metric):
        return metric
    return linalg.solve_triangular(np.linalg.cholesky(metric), np.eye(len(metric)), lower=True).T


def _whitening(metric: np.ndarray, x: np.ndarray, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """T for x + T u, and which parameters keep an axis of their own, so that their bounds remain a box."""
    spread = np.sqrt(np.diag(np.linalg.inv(metric)))
    boxed = np.minimum(x - objective.low, objective.high - x) < np.maximum(3 * spread, 0.3 * objective.size)
    free = np.flatnonzero(~boxed)
    t = np.diag(np.where(boxed, 1.0, 0.0))
    root = t[np.ix_(free, free)] = _inverse_root(metric[np.ix_(free, free)])
    t[np.ix_(free, boxed)] = -root @ root.T @ metric[np.ix_(free, boxed)]
    t[:, boxed] /= np.sqrt(np.einsum("ij,ij->j", t[:, boxed], metric @ t[:, boxed]))
    return t, boxed


def _burst(objective: Objective, x: np.ndarray, metric: np.ndarray, steps: int, tolerance: float) -> np.ndarray:
    start, gradient = objective.evaluate(x)
    t, boxed = _whitening(metric, x, objective)
    # L-BFGS-B's first step has length 1. This scale makes it the scoring step, unless that is a wild one.
    pull = t.T @ gradient * ~objective.held(x, gradient)
    scale = float(np.linalg.norm(pull)) / max(1.0, np.abs(t @ pull / objective.size).max())
    if scale < 1e-9:
        return x
    ridges = Ridges(objective.template, east_stretch(objective.likelihood.points), x, np.diag(metric) ** -0.5)
    t, best, gains = t * scale, (start, x), [0.0]

    def negative(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        wanted, back = ridges.follow(t @ u)
        inside = np.clip(wanted, objective.low, objective.high)
        value, gradient = objective.evaluate(inside)
        if value == -np.inf:  # Not positive definite: the line search steps back.
            return 1.0, np.zeros_like(u)
        if value > best[0]:
            best = value, inside
        return (start - value) / scale**2, -t.T @ back(np.where(np.abs(wanted - inside) < 1e-9, gradient, 0)) / scale**2

    def stop_when_level(_: np.ndarray) -> None:
        gains.append(best[0] - start)
        if len(gains) > 2 and gains[-1] - gains[-3] < tolerance / 2:
            raise StopIteration

    reach = np.where(boxed, np.diag(t), 1.0)
    box = optimize.Bounds(
        *(np.where(boxed, (b - x) / reach, s * np.inf) for b, s in ((objective.low, -1), (objective.high, 1)))
    )
    options = {"maxiter": steps, "maxcor": 40, "ftol": 0, "gtol": 0, "maxls": 12}
    optimize.minimize(
        negative, np.zeros(len(x)), jac=True, method="L-BFGS-B", bounds=box, callback=stop_when_level, options=options
    )
    return best[1]


def climb(objective: Objective, x: np.ndarray, tolerance: float = TOLERANCE, bursts: int = MAX_BURSTS) -> np.ndarray:
    """Go uphill until little more is gained or promised. Early bursts are short: the metric changes fast there."""
    for burst in range(bursts if len(x) else 0):
        metric, (before, gradient) = objective.metric(x), objective.evaluate(x)
        free = ~objective.held(x, gradient)
        if gradient[free] @ np.linalg.solve(metric[np.ix_(free, free)], gradient[free]) < tolerance / 5:
            break
        x = _burst(objective, x, metric, min(4 + 4 * burst, 20 + len(x) // 2), tolerance)
        if objective.evaluate(x)[0] - before < tolerance:
            break
    return x


@dataclass(frozen=True)
class Summit:
    x: np.ndarray
    value: float
    converged: bool
    on_bound: np.ndarray
    axes: np.ndarray  # columns: the principal directions of the information, of unit length in the metric
    curvature: np.ndarray  # along each of them

    @property
    def covariance(self) -> np.ndarray:
        curved = self.curvature > FLAT
        return (self.axes[:, curved] / self.curvature[curved]) @ self.axes[:, curved].T

    @property
    def unidentified(self) -> np.ndarray:
        """Parameters that move noticeably along a direction in which the likelihood is flat."""
        return (self.axes[:, self.curvature <= FLAT] ** 2).sum(1) > 0.1 * np.diag(self.covariance)


def _observed(objective: Objective, x: np.ndarray, t: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The observed information along the columns of t, by differences of the gradient."""
    room, step = np.minimum(x - objective.low, objective.high - x), 1e-3 if objective.gradient == "analytic" else 1e-2
    gradient, hessian = objective.evaluate(x)[1], np.zeros((t.shape[1], t.shape[1]))
    for k, direction in enumerate(t.T):
        h = min(step, 0.5 / max((np.abs(direction[~held]) / room[~held]).max(), 1e-9))
        hessian[k] = t.T @ (gradient - objective.evaluate(x + h * direction)[1]) / h
    return hessian


def _survey(objective: Objective, x: np.ndarray, tolerance: float, observed: bool) -> tuple[Summit, np.ndarray]:
    """The curvature in whitened directions, and the next step."""
    metric, (value, gradient) = objective.metric(x), objective.evaluate(x)
    held = (x <= objective.low + 1e-9) | (x >= objective.high - 1e-9)
    t = np.zeros((len(x), (~held).sum()))
    t[~held] = _inverse_root(metric[np.ix_(~held, ~held)])
    hessian = _observed(objective, x, t, held) if observed else np.eye(t.shape[1])
    curvature, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    axes = t @ rotation
    pull = axes.T @ gradient
    newton = pull / np.maximum(np.abs(curvature), 10 * FLAT)
    inward = held & ~objective.held(x, gradient)
    promise = pull @ newton / 2 + (gradient[inward] ** 2 / np.diag(metric)[inward]).sum() / 2
    saddle = curvature < -100 * FLAT
    converged = bool(np.isfinite(value) and promise < tolerance and not saddle.any())
    return Summit(x, value, converged, held, axes, curvature), axes @ (newton + saddle * np.copysign(1, pull))


def finish(objective: Objective, x: np.ndarray, tolerance: float = TOLERANCE, observed: bool = True) -> Summit:
    """Check that x is a maximum, by the observed information or else the expected. Where it is not yet, go on."""
    for attempt in range(ATTEMPTS):
        guide, (summit, step) = objective.metric(x), _survey(objective, x, tolerance, observed)
        if summit.converged or attempt == ATTEMPTS - 1:
            break
        trials = [np.clip(x + length * step, objective.low, objective.high) for length in (1, 0.25, 0)]
        x = next((trial for trial in trials if objective.value(trial) >= summit.value), x)
        dual = guide @ summit.axes
        curved = guide + (dual * (np.maximum(np.abs(summit.curvature), 10 * FLAT) - 1)) @ dual.T
        x = _burst(objective, x, curved, 60, tolerance / 10)
    return summit
