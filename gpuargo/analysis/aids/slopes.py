"""The slopes of each level and variable on some covariates.

A covariate is of use for what the other floats do not already tell. So each float is left out, of the profiles and of
the covariates at their places alike, and the one's errors are regressed on the other's. Fronts and seasons, which
kriging explains, drop out of both.
"""

from dataclasses import dataclass

import numpy as np

from gpuargo.analysis.checks.cross_validation import LeftOut
from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.covariance.parameters import AnalysisParameters, with_suspects
from gpuargo.analysis.fitting.blocks import patches, sampled
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Engine
from gpuargo.inference.calibration import groups_of
from gpuargo.models import vertical
from gpuargo.models.coordinates import profile_columns
from gpuargo.models.covariance_model import CovarianceModel

PATCH_PROFILES = 150
MOST_PROFILES = 6000
KM_PER_DAY = 1.0  # in cutting the patches
REGRESSED_LEVELS = 13  # The slopes of the others are interpolated, in units of each level's spread.
FEWEST_GROUPS = 5  # floats, from whose differences the slopes' errors come
SURE_ERRORS = 3.0  # A covariate is used where some slope has so many standard errors, and more if there are many.
RIDGE = 1e-3  # of each covariate's variance, against two that say the same


@dataclass(frozen=True)
class Slopes:
    """Each array is (covariates, levels, variables)."""

    values: np.ndarray  # shrunk towards zero, by as much as they are uncertain
    errors: np.ndarray  # signed, of independent combinations of the covariates: those that `mixing` gives
    mixing: np.ndarray  # (covariates, combinations)
    explained: np.ndarray  # (levels, variables): the share of the left-out errors' variance
    is_sure: bool


def _left_out(
    model: CovarianceModel, table: LevelTable, values: np.ndarray, levels: np.ndarray, backend: str
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised errors (1 + covariates, profiles, levels, variables), and a label for each float and patch."""
    columns = profile_columns(table.heads, AnalysisParameters.of(model).centre)
    coordinates = np.column_stack([columns["east"], columns["north"], KM_PER_DAY * columns["days"]])
    chosen = sampled(
        patches(coordinates, np.arange(len(coordinates)), PATCH_PROFILES), MOST_PROFILES / len(coordinates)
    )
    fields = FieldSet(with_suspects(model, []))

    def leave_out(engine: Engine) -> np.ndarray:
        parts = []
        for rows in chosen:
            left = LeftOut(engine, model, fields, table[rows], levels)
            errors, sd = left.errors()
            parts.append(np.array([errors, *map(left.errors_of, values[rows].T)]) / sd)
        return np.concatenate(parts, 1)

    floats = groups_of(table.heads)
    labels = np.concatenate([floats[rows] + 1j * number for number, rows in enumerate(chosen)])
    return np.nan_to_num(on_engine(backend, leave_out)), np.unique(labels, return_inverse=True)[1]


def slopes_on(model: CovarianceModel, table: LevelTable, values: np.ndarray, backend: str) -> Slopes:
    """`values` are the covariates' anomalies, (profiles, covariates)."""
    levels = np.unique(np.linspace(0, len(table.levels) - 1, REGRESSED_LEVELS).round().astype(int))
    left, group = _left_out(model, table, values, levels, backend)
    errors, design = left[0], left[1:]

    # Combinations that are uncorrelated have independent slopes, so that each can be shrunk and given an error alone.
    pooled = design.reshape(len(design), -1) / np.sqrt(np.sum(design**2, (1, 2, 3)) + 1e-300)[:, None]
    eigenvalues, vectors = np.linalg.eigh(pooled @ pooled.T)
    mixing = (vectors * (eigenvalues > RIDGE)) / np.sqrt(np.sum(design**2, (1, 2, 3)) + 1e-300)[:, None]
    design = np.einsum("cplv,ck->lvpk", design, mixing)
    errors = np.moveaxis(errors, 0, -1)
    inverse = np.linalg.pinv(design.mT @ design, hermitian=True)
    slopes = np.matvec(inverse, np.vecmat(errors, design))
    residuals = errors - np.matvec(design, slopes)

    # A float's profiles repeat each other, so the errors come from the sums over each.
    in_group = (np.arange(group.max() + 1)[:, None] == group).astype(float)
    influence = in_group @ (design * residuals[..., None]) @ inverse
    n_groups = (in_group @ (errors != 0)[..., None] > 0).sum(-2)
    variances = (influence**2).sum(-2) * n_groups / np.maximum(n_groups - 2, 1)
    variances = np.maximum(variances, inverse.diagonal(0, 2, 3) * np.mean(residuals**2, -1, keepdims=True))
    squares = np.where(n_groups >= FEWEST_GROUPS, slopes**2 / (variances + 1e-300), 0.0)
    shrinkage = np.maximum(1 - 1 / np.maximum(squares, 1e-9), 0)
    left_over = np.sum((errors - np.matvec(design, shrinkage * slopes)) ** 2, -1) / (np.sum(errors**2, -1) + 1e-300)

    between = vertical.hats(table.levels, table.levels[levels].tolist())
    spread = np.sqrt(FieldSet(model).variances[:, :, FieldSet(model).passing].sum(-1))

    def on_all_levels(by_level: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.tensordot(between, by_level / spread[levels, :, None], 1) * spread[..., None], -1, 0)

    return Slopes(
        values=on_all_levels((shrinkage * slopes) @ mixing.T),
        errors=on_all_levels(np.copysign(np.sqrt(shrinkage * variances), slopes)),
        mixing=mixing,
        explained=between @ np.where(squares.any(-1), 1 - left_over, 0.0).clip(0, 1),
        is_sure=bool(squares.max() > SURE_ERRORS**2 + 2 * np.log(squares.size)),
    )
