"""Predicting each float from the others."""

from collections.abc import Sequence

import numpy as np

from gpuargo.analysis import tiles
from gpuargo.analysis.field_set import FieldSet, among
from gpuargo.analysis.level_table import LevelTable
from gpuargo.backends.systems import HostFactored, Systems
from gpuargo.inference.calibration import from_other_groups, groups_of
from gpuargo.models.coordinates import profile_columns
from gpuargo.models.covariance_model import CovarianceModel


def left_out(
    model: CovarianceModel, table: LevelTable, levels: np.ndarray, backend: str, wide: Sequence = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Errors and their sd, each (profiles, levels, variables). A long record goes a stretch of time at a time."""
    fields = FieldSet(model, wide)
    sites = fields.of_data(table.heads, profile_columns(table.heads, model.spec["centre"]))
    variances = fields.variances[levels].reshape(-1, len(sites))
    values = table.values[:, levels].reshape(len(table.heads), -1)
    groups = groups_of(table.heads)
    left = np.empty((2, *values.shape))
    for rows in tiles.even_parts(np.argsort(table.heads.days, kind="stable")):
        solved = HostFactored(among(sites[:, rows], backend), Systems(variances, values[rows].T))
        precision = np.array([solved.precision(k) for k in range(len(variances))])
        left[:, rows] = np.transpose(from_other_groups(precision, solved.alpha, groups[rows]), (0, 2, 1))
    errors, sd = np.where(np.isnan(values), np.nan, left).reshape(2, len(values), len(levels), -1)
    return errors, sd
