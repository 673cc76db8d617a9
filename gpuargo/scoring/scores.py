"""Scores of Gaussian predictions."""

import numpy as np
from scipy import special

from gpuargo.inference.calibration import Z_90
from gpuargo.variables import MAX_PRESSURE

METRICS = ("mae", "rmse", "crps", "coverage")
LAYER_DBAR = 100.0
LAYER_COUNT = int(MAX_PRESSURE / LAYER_DBAR)


def crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of a normal forecast; |error| where sd is 0."""
    z = error / np.maximum(sd, 1e-100)
    return error * special.erf(z / np.sqrt(2)) + sd * (np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))


def layer_of(pressure: np.ndarray) -> np.ndarray:
    return np.minimum(pressure // LAYER_DBAR, LAYER_COUNT - 1).astype(int)


def score(error: np.ndarray, sd: np.ndarray, group: np.ndarray | None = None, groups: int = 1) -> np.ndarray:
    """(METRICS, groups) over the errors that are not NaN; NaN for an empty group."""
    known = ~np.isnan(error)
    error = error[known]
    sd = sd[known]
    group = np.zeros(len(error), int) if group is None else group[known]
    parts = np.abs(error), error**2, crps(error, sd), np.abs(error) <= Z_90 * sd
    with np.errstate(invalid="ignore"):
        means = np.array([np.bincount(group, part, groups) for part in parts]) / np.bincount(group, minlength=groups)
    means[1] **= 0.5
    return means
