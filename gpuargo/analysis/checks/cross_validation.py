"""Predicting each float from the others."""

from collections.abc import Sequence

import numpy as np

from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.tiling import tiles
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Array, Engine
from gpuargo.inference.calibration import from_other_groups, groups_of
from gpuargo.models.coordinates import profile_columns
from gpuargo.models.covariance_model import CovarianceModel


class LeftOut:
    """One stretch of profiles, each predicted from the other floats. A singular system has NaN."""

    def __init__(self, engine: Engine, model: CovarianceModel, fields: FieldSet, table: LevelTable, levels: np.ndarray):
        xp = engine.xp
        self._engine = engine
        self._heads = table.heads
        self._levels = levels
        self._columns = profile_columns(table.heads, AnalysisParameters.of(model).centre)
        self._values = table.values[:, levels].reshape(len(table.heads), -1).T
        self._measured = engine.put(self._values)
        factors = self._covariances(fields, slice(None), np.arange(len(table.heads)))
        self._singular = engine.factor(factors)
        self._precision = engine.inverse(factors)[:, 0]
        self._data = xp.where(xp.isnan(self._measured), 0.0, self._measured)[..., None]

    def _covariances(self, fields: FieldSet, which: slice, rows: np.ndarray) -> Array:
        """(systems, 1, rows, rows), from some of the fields."""
        engine = self._engine
        sites = engine.put(fields.of_data(self._heads, self._columns)[which, rows])
        variances = engine.put(fields.variances[self._levels, :, which].reshape(len(self._values), -1))
        among = engine.xp.empty((len(sites), len(rows), len(rows)))
        engine.correlations(sites[:, :, None], sites, among)
        covariances = engine.xp.empty((len(self._values), 1, len(rows), len(rows)))
        engine.mix(variances, among[:, None], self._measured[:, None, engine.put(rows)], True, covariances)
        return covariances

    def _errors(self, precision: Array, data: Array) -> tuple[np.ndarray, np.ndarray]:
        engine = self._engine
        left = from_other_groups(engine, precision, (precision @ data)[..., 0], groups_of(self._heads))
        known = np.where(np.isnan(self._values), np.nan, engine.get(engine.xp.where(self._singular, np.nan, left)))
        errors, sd = known.mT.reshape(2, len(self._heads), len(self._levels), -1)
        return errors, sd

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """And their sd, each (profiles, levels, variables)."""
        return self._errors(self._precision, self._data)

    def errors_of(self, values: np.ndarray) -> np.ndarray:
        """Likewise of one other value for each profile, predicted with each system's own weights."""
        data = np.where(np.isnan(self._values), 0.0, values - values.mean())
        return self._errors(self._precision, self._engine.put(data[..., None]))[0]

    def errors_doubting(self, fields: FieldSet, floats: list[int]) -> np.ndarray:
        """With the suspects' fields of these floats as well, which is a change of low rank."""
        engine = self._engine
        rows = np.flatnonzero(np.isin(self._heads.float_or_profile, floats))
        doubts = self._covariances(fields, fields.of_suspects, rows)[:, 0]
        of_rows = self._precision[:, engine.put(rows)]
        inner = engine.xp.linalg.inv(engine.xp.eye(len(rows)) + doubts @ of_rows[:, :, engine.put(rows)]) @ doubts
        return self._errors(self._precision - of_rows.swapaxes(1, 2) @ (inner @ of_rows), self._data)[0]


def left_out(
    model: CovarianceModel, table: LevelTable, levels: np.ndarray, backend: str, wide: Sequence = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Errors and their sd, each (profiles, levels, variables). A long record goes a stretch of time at a time."""
    fields = FieldSet(model, wide)

    def leave_out(engine: Engine) -> np.ndarray:
        left = np.empty((2, *table.values[:, levels].shape))
        for rows in tiles.even_parts(np.argsort(table.heads.days, kind="stable")):
            left[:, rows] = LeftOut(engine, model, fields, table[rows], levels).errors()
        return left

    errors, sd = on_engine(backend, leave_out)
    return errors, sd
