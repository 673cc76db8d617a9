"""The search among the separate maxima of m1, m2 and m3: in their ranges, their directions and their signs."""

from collections.abc import Hashable

import numpy as np

from gpuargo.models import vertical
from gpuargo.models.families.paper import starts
from gpuargo.models.form import Form
from gpuargo.models.search import SKETCH_ERROR, Candidate, Explorer, Moves, Search, Searched
from gpuargo.points import Points
from gpuargo.variables import VARIABLES


class RangeSearch(Search):
    """It tries other horizontal ranges, and the other directions that `rings` gives."""

    def rings(self, spec: dict, points: Points) -> list[list[dict]]:
        """The model with its horizontal weights turned once round, in each way that keeps its variances."""
        return []

    def _other_directions(self, explorer: Explorer, spec: dict) -> list[dict]:
        """The peaks of the rings, but for the model's own, likeliest first."""
        rings = self.rings(spec, explorer.points)
        specs = [turned for ring in rings for turned in ring]
        values = explorer.screened(specs).reshape(len(rings), len(starts.TURNS))
        peaks = np.flatnonzero((values >= np.roll(values, 1, 1)) & (values > np.roll(values, -1, 1)))
        return [specs[k] for k in peaks[np.argsort(-values.flat[peaks], kind="stable")] if specs[k] is not spec]

    def restart(self, explorer: Explorer, best: Candidate, thorough: bool) -> Candidate | None:
        """Other ranges and directions are screened in batches, and only the likeliest meet all the data."""
        ranges = [best.spec, *starts.other_ranges(best.spec)]
        likeliest = ranges[explorer.screened(ranges).argmax()]
        count = starts.TURNED_TRIALS + 1 if thorough else starts.TURNED_TRIALS
        others = self._other_directions(explorer, best.spec)[:count]
        if not 0.5 < likeliest["range_km"] / best.spec["range_km"] < 2:
            others += [likeliest, *self._other_directions(explorer, likeliest)[:1]]
        trials = explorer.race(others, 0.0, best.loglik + starts.HIGHER)
        return trials[0] if trials and trials[0].loglik > best.loglik + starts.HIGHER else None


class OperatorSearch(RangeSearch):
    """It also tries vertical curves of other signs."""

    def kind_of_maximum(self, spec: dict) -> Hashable:
        return starts.signs_by_depth(spec, self.family.variables(spec))

    def with_other_signs(self, moves: Moves, maxima: list[Candidate]) -> list[Candidate]:
        """Curves of other signs at depth may be better, and no climb leads from one to another."""
        for name in () if vertical.single_level(moves.points) else self.family.variables(maxima[0].spec):
            flipped = moves.ranked(starts.other_signs(maxima[0].spec, name))[:1]
            maxima = self.distinct(maxima + moves.race([f.spec for f in flipped], SKETCH_ERROR, maxima[0].loglik))
        return maxima

    def completed(self, spec: dict, form: Form) -> dict:
        return starts.with_further_terms(spec, self.family.variables(spec), form)

    def conventional(self, spec: dict) -> dict:
        return starts.with_positive_curves(spec, self.family.variables(spec))

    def vector_pairs(self, spec: dict) -> list[tuple[tuple, tuple]]:
        owners = [(*prefix, name) for prefix, _ in starts.terms_of(spec) for name in self.family.variables(spec)]
        return [((*owner, "north"), (*owner, "east")) for owner in owners]


class UncorrelatedSearch(OperatorSearch):
    def rings(self, spec: dict, points: Points) -> list[list[dict]]:
        """The variables are independent, so each can turn alone."""
        return [starts.ring(spec, points, (name,)) for name in self.family.variables(spec)]

    def explore(self, explorer: Explorer) -> list[Candidate]:
        return self.with_other_signs(explorer.sketch, super().explore(explorer))


class CorrelatedSearch(OperatorSearch):
    def __init__(self, family: Searched, uncorrelated: Searched) -> None:
        super().__init__(family)
        self._uncorrelated = uncorrelated

    def rings(self, spec: dict, points: Points) -> list[list[dict]]:
        return [starts.ring(spec, points, VARIABLES, mirror) for mirror in (False, True)]

    def _with_rho(self, moves: Moves, origins: list[Candidate]) -> list[dict]:
        return [moves.ranked(starts.with_rho(origin.spec | {"family": self.family.name}))[0].spec for origin in origins]

    def explore(self, explorer: Explorer) -> list[Candidate]:
        """From a cold start it gets trapped, so it starts from m2's maxima."""
        sketch = explorer.sketch
        maxima = sketch.race(self._with_rho(sketch, explorer.explored(self._uncorrelated)), SKETCH_ERROR)
        return self.with_other_signs(sketch, maxima)

    def maxima(self, explorer: Explorer) -> list[Candidate]:
        """Where rho adds little, m2's own maximum is a start too, so that m3 never ends below it."""
        maxima = super().maxima(explorer)
        if (
            explorer.explored(self.family)[0].loglik
            > explorer.explored(self._uncorrelated)[0].loglik + 4 * SKETCH_ERROR
        ):
            return maxima
        nested = explorer.climb(self._with_rho(explorer, explorer.maxima(self._uncorrelated)[:1])[0])
        return [self.restarted(explorer, nested), *maxima] if nested.loglik > maxima[0].loglik else maxima
