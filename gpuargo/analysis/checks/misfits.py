"""How far each profile is from what the other floats predict, as the offset of a sensor that would explain it.

A faulty sensor leaves a signature: the same error on all levels of one variable, or for pressure a shift of the whole
profile. Its size is estimated by generalised least squares, under the covariance that the errors show between levels
and variables. So quiet levels count most, and what eddies do to both variables at once counts little.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuargo import sphere
from gpuargo.analysis.checks.cross_validation import LeftOut
from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.covariance.parameters import PRESSURE, Suspect, with_suspects
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.levels.main_basin import main_basin_only
from gpuargo.analysis.levels.spikes import Screened
from gpuargo.backends.engine import Engine
from gpuargo.inference.calibration import nearness
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import slots

JUDGED_LEVELS = np.array([0.06, 0.18, 0.3, 0.44, 0.6, 0.74, 0.86, 0.94, 1.0])  # as shares of the well-sampled ones
FEWEST_FOR_PRESSURE = 4  # levels, on which a shift can be told from an offset
MEDIAN_SIZE = 0.6745  # of a standard normal
TYPICAL_SQUARES = 2.0  # A profile whose errors' mean square is over so many medians counts less in their covariance.
LEAST_EIGENVALUE = 0.02  # of the errors' correlations
MOST_DISCOUNT = 4.0  # of a profile's score, for errors that no offset explains


@dataclass(frozen=True)
class Evidence:
    """What floats are judged on. A value that the screen drops counts against its float, and against no other."""

    table: LevelTable  # with the neighbours' median in place of each dropped value
    excess: np.ndarray  # (profiles, levels, variables): what was measured, less that

    @classmethod
    def of(cls, model: CovarianceModel, screened: Screened, basins: np.ndarray) -> "Evidence":
        stand_ins = replace(screened.measured, values=screened.measured.values - screened.excess)
        return cls(LevelTable.of(model, stand_ins, basins), screened.excess[..., slots(model.variables)])

    def __getitem__(self, rows: np.ndarray) -> "Evidence":
        return Evidence(self.table[rows], self.excess[rows])


class Misfits(NamedTuple):
    """Each is (sensors, profiles), with NaN where a profile says nothing of a sensor."""

    offsets: np.ndarray  # in the sensor's units
    scores: np.ndarray  # in robust standard deviations of all the profiles'


def _median_size(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of those that are known, as a standard deviation."""
    middle = np.isfinite(values).sum(0, keepdims=True) // 2
    median = np.take_along_axis(np.sort(np.abs(values), axis=0), middle, 0)[0]
    return np.fmax(median / MEDIAN_SIZE, 1e-9)


def _correlations(errors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Between the columns of errors of unit size, which are zero where they are not `known`."""
    squares = (errors**2).sum(1) / np.maximum(known.sum(1), 1)
    weights = 1 / np.maximum(squares / (TYPICAL_SQUARES * np.median(squares) + 1e-9), 1)[:, None]
    in_pairs = (weights * errors**2).T @ known
    correlations = (weights * errors).T @ errors / np.sqrt(in_pairs * in_pairs.T + 1e-18)
    shrinkage = errors.shape[1] / (errors.shape[1] + 2 * len(errors))
    eigenvalues, vectors = np.linalg.eigh(correlations)
    eigenvalues = np.maximum((1 - shrinkage) * eigenvalues + shrinkage, LEAST_EIGENVALUE)
    return (vectors * eigenvalues) @ vectors.T


def _precisions(correlations: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(profiles, columns, columns): the inverse of each profile's own part, and the identity on the rest."""
    _, first, which = np.unique(known @ 2 ** np.arange(known.shape[1]), return_index=True, return_inverse=True)
    in_both = known[first, :, None] & known[first, None]
    return np.linalg.inv(np.where(in_both, correlations, np.eye(len(correlations))))[which]


def fitted_signatures(errors: np.ndarray, sd: np.ndarray, signatures: np.ndarray) -> Misfits:
    """`errors` and `sd` are (profiles, columns), and `signatures` (sensors, profiles, columns)."""
    known = np.isfinite(errors)
    scale = sd * _median_size(errors / sd)  # The model may not be fitted, so only the errors' own size is trusted.
    errors = np.where(known, errors / scale, 0.0)
    signatures = np.where(known, np.nan_to_num(signatures) / scale, 0.0)
    precisions = _precisions(_correlations(errors, known), known)
    weighed = np.matvec(precisions, errors)
    information = np.vecdot(signatures, np.matvec(precisions, signatures))
    information[information == 0] = np.nan
    offsets = np.vecdot(signatures, weighed) / information
    scores = offsets * np.sqrt(information)

    # A profile in an eddy or a rare water mass is odd in many ways, and a bad sensor's in one.
    unexplained = np.sqrt(np.maximum(np.vecdot(errors, weighed) - scores**2, 0) / np.maximum(known.sum(1) - 1, 1))
    usual = MEDIAN_SIZE * _median_size(unexplained.T)[:, None]
    scores /= np.where(known.sum(1) > 2, np.clip(unexplained / usual, 1, MOST_DISCOUNT), 1)
    return Misfits(offsets, scores / _median_size(scores.T)[:, None])


def _slopes(table: LevelTable, mean_profile: np.ndarray) -> np.ndarray:
    """(profiles, levels, variables): with pressure, of the mean of the profiles around each. Its own are too noisy."""
    heads = table.heads
    place = sphere.local_km(heads.latitude, heads.longitude, (heads.latitude[0], heads.longitude[0]))
    weights = nearness(place, place)
    steps = np.diff(table.values + mean_profile, axis=1) / np.diff(table.levels)[:, None]
    around = np.tensordot(weights, np.nan_to_num(steps), 1) / (np.tensordot(weights, np.isfinite(steps), 1) + 1e-9)
    padded = np.pad(around, ((0, 0), (1, 1), (0, 0)), "edge")
    return (padded[:, 1:] + padded[:, :-1]) / 2


class Stretch:
    """The profiles of one stretch of time, each predicted from the other floats on some of the levels."""

    def __init__(self, engine: Engine, model: CovarianceModel, evidence: Evidence) -> None:
        table = replace(evidence.table, values=main_basin_only(evidence.table.values, evidence.table.basins))
        counts = np.isfinite(table.values).any(2).sum(0)
        well_sampled = np.flatnonzero(counts >= counts.max() / 2)
        levels = well_sampled[np.unique(np.round(JUDGED_LEVELS * (len(well_sampled) - 1)).astype(int))]
        self.heads = table.heads
        self.tops = table.levels[np.isfinite(table.values).any(2).argmax(1)]  # each profile's first level
        self.sensors = list(model.variables)
        self._model = model
        self._excess = evidence.excess[:, levels]
        self._left_out = LeftOut(engine, model, FieldSet(with_suspects(model, [])), table, levels)
        self._errors, self._sd = self._left_out.errors()
        signatures = [np.broadcast_to(unit, self._errors.shape) for unit in np.eye(len(model.variables))]
        if len(levels) >= FEWEST_FOR_PRESSURE:
            self.sensors.append(PRESSURE)
            signatures.append(-_slopes(table, model.reference(table.levels))[:, levels])
        self._signatures = np.reshape(signatures, (len(signatures), len(self.heads), -1))

    def misfits(self, weighed_down: list[Suspect]) -> Misfits:
        """A float's own errors do not change when it is weighed down, but its neighbours' do."""
        errors = self._errors
        floats = [suspect.float_id for suspect in weighed_down]
        if np.isin(self.heads.float_or_profile, floats).any():
            errors = self._left_out.errors_doubting(FieldSet(with_suspects(self._model, weighed_down)), floats)
        errors = errors + self._excess
        misfits = self._fitted(errors)
        for i, name in enumerate(self._model.variables):  # A bad sensor must not bear witness against the others.
            rows = np.isin(
                self.heads.float_or_profile, [each.float_id for each in weighed_down if each.variable == name]
            )
            if rows.any():
                without = errors.copy()
                without[rows, :, i] = np.nan
                others = np.ix_(np.not_equal(self.sensors, name), rows)
                for array, mended in zip(misfits, self._fitted(without)):
                    array[others] = mended[others]
        return misfits

    def _fitted(self, errors: np.ndarray) -> Misfits:
        in_rows = len(self.heads), -1
        return fitted_signatures(errors.reshape(in_rows), self._sd.reshape(in_rows), self._signatures)
