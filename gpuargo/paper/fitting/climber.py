"""The moves that a family's search is made of, on one set of blocks."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from gpuargo.inference.estimators.optimise import Objective, Pace, climb
from gpuargo.inference.settings import FitSettings, constrained
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.search import Candidate

INFORMING_BLOCKS = 800  # from which a search's metric is taken
STALE_METRIC = 5.0  # the gain in log-likelihood after which it is taken again


def _highest_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.loglik)


class Climber:
    """It has the `Moves`. A climb ends where the `promise` is under `tolerance`."""

    def __init__(self, blocks: BlockSum, settings: FitSettings, tolerance: float) -> None:
        self.blocks = blocks
        self.points = blocks.points
        self.form = settings
        self.visited: list[Candidate] = []  # where each climb ended
        self._tolerance = tolerance

    def _model(self, start: dict | Candidate) -> CovarianceModel:
        if isinstance(start, Candidate):
            return CovarianceModel(start.spec, start.structure)
        return constrained(start, self.form, self.points)

    def ranked(self, specs: Iterable[dict]) -> list[Candidate]:
        models = [self._model(spec) for spec in specs]
        values = self.blocks.values(models)
        return _highest_first(Candidate(value, model.spec, model.structure) for value, model in zip(values, models))

    @cached_property
    def _informant(self) -> tuple[BlockSum, float]:
        """A metric need only be rough. These are its blocks, and their share of all."""
        share = INFORMING_BLOCKS / sum(map(len, self.blocks.blocks(False)))
        if share > 0.7:
            return self.blocks, 1.0
        return self.blocks.with_blocks(
            lambda _, timed: [part.share(share) for part in self.blocks.blocks(timed)]
        ), share

    def climb(self, start: dict | Candidate, lowest: float = -np.inf) -> Candidate:
        """Until little more is promised, or too little to reach `lowest`."""
        model = self._model(start)
        objective = Objective(self.blocks, model, self.form.gradient, *self._informant)
        tolerance = self._tolerance
        pace = Pace(tolerance, tolerance, longest_burst=20, stale_gain=STALE_METRIC, eager=True, lowest=lowest)
        x = climb(objective, objective.position(model), pace)
        self.visited.append(Candidate(objective.evaluate(x)[0], objective.model(x).spec, model.structure))
        return self.visited[-1]

    def race(self, specs: Iterable[dict], margin: float, to_beat: float = -np.inf) -> list[Candidate]:
        maxima: list[Candidate] = []
        for spec in specs:
            maxima.append(self.climb(spec, max([to_beat, *(each.loglik for each in maxima)]) - margin))
        return _highest_first(maxima)
