"""Floats that disagree with their neighbours, as one with a drifting sensor does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuargo import sphere
from gpuargo.analysis.checks.cross_validation import LeftOut
from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.covariance.parameters import Suspect, with_suspects
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.tiling import tiles
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Engine
from gpuargo.inference.calibration import nearness, weighted_quantile
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import NO_FLOAT, Points
from gpuargo.variables import VARIABLE

DEEP_SHARE = 0.25  # of the levels. The ocean is quietest there, so that a sensor's offset stands out.
SUSPECT_SPREADS = 5.0
NEARBY_QUANTILE = 0.68  # of the size of other floats' errors, which for normal ones is their sd
FEWEST_FLOATS = 5
CANDIDATE_SPREADS = 3.0
MOST_ACQUITTED = 3  # candidates, after which the rest are taken to be sound
LATEST_SHARE = 0.3  # of a float's profiles: the worst, which for a drift are the latest


def _beyond_temperature(errors: np.ndarray) -> np.ndarray:
    """With salinity less its regression on temperature, level by level. Eddies move both, and a bad sensor one."""
    if errors.shape[-1] == 1:
        return errors
    adjusted = errors.copy()
    for on_level in adjusted.swapaxes(0, 1):
        both = np.isfinite(on_level).all(1)
        if both.sum() > FEWEST_FLOATS:
            temperature, salinity = on_level[both].T
            ratios = salinity / np.where(temperature == 0, 1, temperature)
            on_level[both, 1] -= weighted_quantile(ratios, np.abs(temperature), 0.5) * temperature
    return adjusted


@dataclass(frozen=True)
class _Offset:
    size: float  # in the variable's units
    overall: float  # in spreads of all the floats' offsets
    nearby: float  # and of those near it


def _worst_offsets(errors: np.ndarray, sd: np.ndarray, heads: Points) -> dict[int, _Offset]:
    """Of each float's worst profiles. Both arrays are (profiles, levels)."""
    judged = np.isfinite(errors).sum(1) > errors.shape[1] // 2
    floats = heads.float_or_profile[judged]
    if len(np.unique(floats)) < FEWEST_FLOATS:
        return {}
    known = np.isfinite(errors[judged])
    errors = np.nan_to_num(errors[judged])
    # The model is not yet fitted, so only the errors' own spread can be trusted. Quiet levels say the most.
    spreads = np.array(
        [np.median(np.abs(on_level[rows])) if rows.any() else np.inf for on_level, rows in zip(errors.T, known.T)]
    )
    weights = np.where(known, 1 / np.maximum(spreads, 1e-9) ** 2, 0.0)
    offset = np.average(errors, 1, weights)
    score = offset / np.average(np.nan_to_num(sd[judged]), 1, weights)
    score /= max(np.median(np.abs(score)) / 0.6745, 1e-9)
    place = sphere.local_km(heads.latitude, heads.longitude, (heads.latitude[0], heads.longitude[0]))[judged]
    offsets = {}
    for label in np.unique(floats[heads.float_id[judged] != NO_FLOAT]).tolist():  # type: ignore[index]
        rows = np.flatnonzero(floats == label)
        worst = rows[np.argsort(-np.abs(score[rows]))[: max(2, round(LATEST_SHARE * len(rows)))]]
        near = np.where(floats == label, 0.0, nearness(place[worst], place).mean(0)) + 1e-9
        overall = abs(float(score[worst].mean()))
        spread = max(weighted_quantile(np.abs(score), near, NEARBY_QUANTILE), 1.0)
        offsets[label] = _Offset(float(offset[worst].mean()), overall, overall / spread)
    return offsets


class _Stretch:
    """The floats of one stretch of time, judged on its deepest levels."""

    def __init__(self, engine: Engine, model: CovarianceModel, table: LevelTable) -> None:
        counts = np.isfinite(table.values).any(2).sum(0)
        well_sampled = np.flatnonzero(counts >= counts.max() / 2)
        deep_count = int(np.ceil(DEEP_SHARE * len(well_sampled)))
        steps_up = np.arange(0, deep_count, 2)  # Every second level will do.
        deep = np.sort(well_sampled[-1 - steps_up])
        self._model = model
        self._heads = table.heads
        self._left_out = LeftOut(engine, model, FieldSet(with_suspects(model, [])), table, deep)
        self._errors, self._sd = self._left_out.errors()

    def offsets(self, weighed_down: list[Suspect]) -> dict[tuple[int, str], _Offset]:
        """By float and variable. A float's own errors do not change when it is weighed down, but its neighbours' do."""
        model = with_suspects(self._model, weighed_down)
        errors = self._errors
        if weighed_down:
            errors = self._left_out.errors_doubting(FieldSet(model), [suspect.float_id for suspect in weighed_down])
        errors = _beyond_temperature(errors)
        return {
            (label, name): offset
            for i, name in enumerate(model.variables)
            for label, offset in _worst_offsets(errors[..., i], self._sd[..., i], self._heads).items()
            if abs(offset.size) > VARIABLE[name].least_offset
        }

    def suspects(self) -> list[Suspect]:
        """A bad float makes its neighbours look bad too, so each is judged while it and the others are weighed down."""
        offsets = self.offsets([])
        guilty: list[Suspect] = []
        tried: set[tuple[int, str]] = set()
        while len(tried) - len(guilty) < MOST_ACQUITTED:
            left = {
                key: offset
                for key, offset in offsets.items()
                if key not in tried and offset.overall > CANDIDATE_SPREADS
            }
            if not left:
                break
            key = max(left, key=lambda key: left[key].overall)
            tried.add(key)
            label, variable = key
            candidate = Suspect(label, self._heads.names.get(label, str(label)), variable, round(left[key].size, 4))
            after = self.offsets([*guilty, candidate])
            if _is_off(after.get(key)):
                offsets = after
                guilty = [suspect for suspect in [*guilty, candidate] if _is_off(after.get(suspect.sensor))]
        return guilty


def _is_off(offset: _Offset | None) -> bool:
    return offset is not None and offset.nearby > SUSPECT_SPREADS


def suspect_floats(model: CovarianceModel, table: LevelTable, backend: str) -> list[Suspect]:
    """Over a record of any length, each with its largest offset in any stretch of time."""
    if not table.heads.has_floats:
        return []

    def judge(engine: Engine) -> list[Suspect]:
        stretches = tiles.even_parts(np.argsort(table.heads.days, kind="stable"))
        return [suspect for rows in stretches for suspect in _Stretch(engine, model, table[rows]).suspects()]

    suspects = on_engine(backend, judge)
    largest = {suspect.sensor: suspect for suspect in sorted(suspects, key=lambda suspect: abs(suspect.offset))}
    return [largest[sensor] for sensor in sorted(largest)]


def without_suspects(
    values: np.ndarray, heads: Points, suspects: Sequence[Suspect], variables: tuple[str, ...]
) -> np.ndarray:
    """(profiles, levels, variables), with NaN for what the suspect sensors measured."""
    values = values.copy()
    for suspect in suspects:
        values[heads.float_id == suspect.float_id, :, variables.index(suspect.variable)] = np.nan
    return values
