"""Floats that disagree with their neighbours for some profiles on end, as one does whose sensor drifts or jumps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuargo import sphere
from gpuargo.analysis.checks.misfits import Evidence, Stretch
from gpuargo.analysis.covariance.parameters import PRESSURE, Suspect
from gpuargo.analysis.tiling import tiles
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Engine
from gpuargo.inference.calibration import nearness, weighted_quantile
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import NO_FLOAT, Points
from gpuargo.variables import SALINITY, TEMPERATURE, VARIABLE

# The median score that makes a suspect of so many of a float's profiles on end. A float stays in one water mass for
# months, so its scores in salinity average out least. Waves heave it up and down, and those in pressure do so most.
RUNS = (2, 3, 5, 9, 15)
SUSPECT_SCORES = {
    TEMPERATURE.name: (8.0, 6.0, 4.5, 3.0, 2.4),
    SALINITY.name: (8.0, 6.0, 4.5, 3.3, 2.7),
    PRESSURE: (12.0, 9.0, 5.5, 3.5, 2.6),
}
LATE_START_SHARE = 0.35  # of that score, for a float whose profiles also begin deeper by about its offset in pressure
CANDIDATE_SHARE = 0.6  # of that score, with which a float is tried
LEAST_OFFSETS = {name: variable.least_offset for name, variable in VARIABLE.items()} | {PRESSURE: 15.0}
LIKELIER = {SALINITY.name: 1.5}  # Water that is too salty can look too cold. Conductivity cells fail most, so go first.
NEARBY_QUANTILE = 0.68  # of the size of other floats' scores, which for normal ones is their sd
FEWEST_FLOATS = 5
MOST_ACQUITTED = 3  # candidates, after which the rest are taken to be sound

Sensor = tuple[int, str]  # a float, and what is measured


@dataclass(frozen=True)
class _Charge:
    """Against one sensor, from the run of its profiles that looks worst."""

    rows: np.ndarray
    offset: float  # in the sensor's units
    strength: float  # over that which makes a suspect
    scores: np.ndarray  # of all the profiles


_NONE = _Charge(np.zeros(0, int), 0.0, 0.0, np.zeros(0))


def _by_float(heads: Points) -> np.ndarray:
    """(floats, most profiles): the rows of each float in order of time, filled up with -1."""
    assert heads.float_id is not None
    order = np.lexsort((heads.days, heads.float_id))
    order = order[heads.float_id[order] != NO_FLOAT]
    _, first, number = np.unique(heads.float_id[order], return_index=True, return_inverse=True)
    place = np.arange(len(order)) - first[number]
    rows = np.full((len(first), place.max(initial=0) + 1), -1)
    rows[number, place] = order
    return rows


def _sure_medians(windows: np.ndarray) -> np.ndarray:
    """Along the last axis, the middle value that is nearer to zero. It is zero where the window has a NaN."""
    ordered = np.sort(windows)
    count = windows.shape[-1]
    medians = np.maximum(ordered[..., (count - 1) // 2], 0) + np.minimum(ordered[..., count // 2], 0)
    return np.where(np.isnan(ordered[..., -1]), 0.0, medians)


def _start_late(stretch: Stretch, offsets: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """(floats, runs): whether the profiles begin too deep by about their offsets, as they do if those are real."""
    lateness, offset = (
        _sure_medians(sliding_window_view(np.append(values, np.nan)[rows], count, 1))
        for values in (stretch.tops - np.median(stretch.tops), offsets)
    )
    return (lateness >= LEAST_OFFSETS[PRESSURE]) & (offset > lateness / 2) & (offset < 2.5 * lateness)


def _charges(stretch: Stretch, weighed_down: list[Suspect]) -> dict[Sensor, _Charge]:
    """Those that are strong enough to be tried."""
    charges: dict[Sensor, _Charge] = {}
    for name, offsets, scores in zip(stretch.sensors, *stretch.misfits(weighed_down)):
        judged = np.flatnonzero(np.isfinite(scores))
        heads = stretch.heads[judged]
        if len(np.unique(heads.float_or_profile)) < FEWEST_FLOATS or not heads.has_floats:
            continue
        rows = np.append(judged, -1)[_by_float(heads)]
        in_turn = np.append(scores, np.nan)[rows]
        for count, needed in zip(RUNS, SUSPECT_SCORES[name]):
            if count > rows.shape[1]:
                break
            strengths = np.abs(_sure_medians(sliding_window_view(in_turn, count, 1))) / needed
            if name == PRESSURE:
                strengths[_start_late(stretch, offsets, rows, count)] /= LATE_START_SHARE
            for k in np.flatnonzero(strengths.max(1) > CANDIDATE_SHARE):
                run = rows[k, strengths[k].argmax() :][:count]
                charge = _Charge(run, float(np.median(offsets[run])), float(strengths[k].max()), scores)
                sensor = int(stretch.heads.float_or_profile[run[0]]), name
                if abs(charge.offset) > LEAST_OFFSETS[name] and charge.strength > charges.get(sensor, _NONE).strength:
                    charges[sensor] = charge
    return charges


def _holds(charge: _Charge, heads: Points) -> bool:
    """Whether it is still strong beside the scores of the floats nearby, which are larger where the ocean is rough."""
    if charge.strength <= 1:
        return False
    place = sphere.local_km(heads.latitude, heads.longitude, (heads.latitude[0], heads.longitude[0]))
    floats = heads.float_or_profile
    others = np.isfinite(charge.scores) & (floats != floats[charge.rows[0]])
    near = nearness(place[charge.rows], place[others]).mean(0) + 1e-9
    return charge.strength > weighted_quantile(np.abs(charge.scores[others]), near, NEARBY_QUANTILE)


def _suspects_in(stretch: Stretch) -> list[Suspect]:
    """A bad float makes its neighbours look bad too, so each is judged while it and the others are weighed down."""
    heads = stretch.heads
    charges = _charges(stretch, [])
    guilty: list[Suspect] = []
    tried: set[Sensor] = set()
    while len(tried) - len(guilty) < MOST_ACQUITTED and (left := sorted(charges.keys() - tried)):
        sensor = max(left, key=lambda sensor: charges[sensor].strength * LIKELIER.get(sensor[1], 1))
        tried.add(sensor)
        label, name = sensor
        candidate = Suspect(label, heads.names.get(label, str(label)), name, round(charges[sensor].offset, 4))
        after = _charges(stretch, [*guilty, candidate])
        if _holds(after.get(sensor, _NONE), heads):
            charges = after
            guilty = [suspect for suspect in [*guilty, candidate] if _holds(after.get(suspect.sensor, _NONE), heads)]
    return guilty


def suspect_floats(model: CovarianceModel, evidence: Evidence, backend: str) -> list[Suspect]:
    """Over a record of any length, each with its largest offset in any stretch of time."""
    table = evidence.table
    if not table.heads.has_floats:
        return []

    def judge(engine: Engine) -> list[Suspect]:
        stretches = tiles.even_parts(np.argsort(table.heads.days, kind="stable"))
        return [suspect for rows in stretches for suspect in _suspects_in(Stretch(engine, model, evidence[rows]))]

    suspects = on_engine(backend, judge)
    largest = {suspect.sensor: suspect for suspect in sorted(suspects, key=lambda suspect: abs(suspect.offset))}
    return [largest[sensor] for sensor in sorted(largest)]


def without_suspects(
    values: np.ndarray, heads: Points, suspects: Sequence[Suspect], variables: tuple[str, ...]
) -> np.ndarray:
    """(profiles, levels, variables), with NaN for what the suspect sensors measured."""
    values = values.copy() if suspects else values
    for suspect in suspects:
        spoilt = np.array([suspect.spoils(name) for name in variables])
        values[np.ix_(heads.float_or_profile == suspect.float_id, np.ones(values.shape[1], bool), spoilt)] = np.nan
    return values
