"""What changed profiles mean for a region that keeps its fit: its floats are judged again."""

import numpy as np

from gpuargo.analysis.checks.suspects import suspect_floats
from gpuargo.analysis.covariance.parameters import Suspect, amendment, with_suspects
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.tiling.tiles import MOST_NEIGHBOURS
from gpuargo.method.abilities import Changes, Review
from gpuargo.variables import VARIABLES


def _is_outgrown(kriger: LevelKriger) -> bool:
    """Whether the profiles have other variables than the model, or water that its climatology lacks."""
    is_measured = np.isfinite(kriger.profiles.values).any((0, 1))
    variables = tuple(name for name, measured in zip(VARIABLES, is_measured) if measured)
    return variables != kriger.model.variables or kriger.has_basins_without_climatology()


def _judged(kriger: LevelKriger, is_due: np.ndarray, backend: str) -> list[Suspect]:
    """The suspects of the stretches of time that have one of these profiles, with the smallest offsets first."""
    by_time = np.argsort(kriger.heads.days, kind="stable")
    unbiased = with_suspects(kriger.model, [])
    found = []
    # The last stretch is a whole one, since that is where profiles are added.
    for end in range(len(by_time), 0, -MOST_NEIGHBOURS):
        if is_due[by_time[max(end - MOST_NEIGHBOURS, 0) : end]].any():
            rows = np.sort(by_time[: max(end, MOST_NEIGHBOURS)][-MOST_NEIGHBOURS:])
            found += suspect_floats(unbiased, kriger.evidence(rows), backend)
    return sorted(found, key=lambda suspect: abs(suspect.offset))


def reviewed(kriger: LevelKriger, changes: Changes, backend: str) -> Review:
    """A suspect stays one until its own profiles are revised or withdrawn. Its whole life is then judged anew."""
    if _is_outgrown(kriger):
        return Review(is_outgrown=True)
    heads = kriger.heads
    if not heads.has_floats:
        return Review()
    months = np.zeros(len(heads), int) if heads.time is None else heads.time.astype("M8[M]").astype(int)
    known = set(kriger.parameters.suspects)
    standing = [suspect for suspect in known if suspect.float_id not in changes.revised_floats]
    retried = [suspect.float_id for suspect in known if suspect.float_id in changes.revised_floats]
    found = _judged(kriger, np.isin(months, changes.months) | np.isin(heads.float_or_profile, retried), backend)
    by_sensor = {suspect.sensor: suspect for suspect in [*found, *standing]}
    changed_floats = [suspect.float_id for suspect in known.symmetric_difference(by_sensor.values())]
    if not changed_floats:
        return Review()
    lives = np.unique(months[np.isin(heads.float_or_profile, changed_floats)])
    return Review(amendment(by_sensor[sensor] for sensor in sorted(by_sensor)), lives.tolist())
