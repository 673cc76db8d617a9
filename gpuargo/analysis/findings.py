"""What the checks make of each of a region's profiles, for an audit."""

import numpy as np

from gpuargo.analysis.checks.misfits import Stretch
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.tiling import tiles
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Engine
from gpuargo.method.abilities import Findings
from gpuargo.points import slots


def findings(kriger: LevelKriger, wanted: np.ndarray) -> Findings:
    """Misfits are worked out for the stretches of time that have a profile whose `place_hash` is `wanted`."""
    heads = kriger.heads
    is_wanted = np.isin(heads.place_hash, wanted)
    misfits = np.full((len(heads), 3), np.nan)
    suspects = list(kriger.parameters.suspects)

    def judge(engine: Engine) -> None:
        for rows in tiles.even_parts(np.argsort(heads.days, kind="stable")):
            if is_wanted[rows].any():
                stretch = Stretch(engine, kriger.model, kriger.evidence(rows))
                columns = [*slots(kriger.model.variables), -1][: len(stretch.sensors)]
                misfits[rows[:, None], columns] = stretch.misfits(suspects).offsets.T

    if is_wanted.any():
        on_engine(kriger.backend, judge)
    return Findings(heads, kriger.screened(np.arange(len(heads))).dropped.sum(1), misfits)
