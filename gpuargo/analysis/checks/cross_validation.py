"""Predicting each float from the others."""

from collections.abc import Sequence

import numpy as np

from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.tiling import tiles
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Engine
from gpuargo.inference.calibration import from_other_groups, groups_of
from gpuargo.models.coordinates import profile_columns
from gpuargo.models.covariance_model import CovarianceModel


def _of_stretch(
    engine: Engine, sites: np.ndarray, variances: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Errors and their sd, (2, systems, profiles). A singular system has NaN."""
    xp = engine.xp
    n = len(groups)
    given = engine.put(sites)
    measured = engine.put(values)
    among = xp.empty((len(sites), n, n))
    engine.correlations(given[:, :, None], given, among)
    factors = xp.empty((len(values), 1, n, n))
    engine.mix(engine.put(variances), among[:, None], measured[:, None], True, factors)
    singular = engine.factor(factors)
    precision = engine.inverse(factors)[:, 0]
    z = (precision @ xp.where(xp.isnan(measured), 0.0, measured)[..., None])[..., 0]
    return engine.get(xp.where(singular, np.nan, from_other_groups(engine, precision, z, groups)))


def left_out(
    model: CovarianceModel, table: LevelTable, levels: np.ndarray, backend: str, wide: Sequence = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Errors and their sd, each (profiles, levels, variables). A long record goes a stretch of time at a time."""
    fields = FieldSet(model, wide)
    sites = fields.of_data(table.heads, profile_columns(table.heads, AnalysisParameters.of(model).centre))
    variances = fields.variances[levels].reshape(-1, len(sites))
    values = table.values[:, levels].reshape(len(table.heads), -1).T
    groups = groups_of(table.heads)

    def leave_out(engine: Engine) -> np.ndarray:
        left = np.empty((2, *values.shape))
        for rows in tiles.even_parts(np.argsort(table.heads.days, kind="stable")):
            left[..., rows] = _of_stretch(engine, sites[:, rows], variances, values[:, rows], groups[rows])
        return left

    left = np.where(np.isnan(values), np.nan, on_engine(backend, leave_out))
    errors, sd = left.mT.reshape(2, len(groups), len(levels), -1)
    return errors, sd
