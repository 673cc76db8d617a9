"""How a family that is fitted by maximum likelihood looks for the highest of its maxima.

An estimator lends the moves: ranking some models, climbing from one, racing several. A `Search` says which to make.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gpuargo.models.form import Form
from gpuargo.points import Points

MOST_RESTARTS = 4  # Each is a whole climb, and real regions rarely gain from more than two.
SKETCH_ERROR = 25.0  # in log-likelihood: by how much a sketch may misjudge one maximum against another


@dataclass(frozen=True)
class Candidate:
    loglik: float
    spec: dict
    structure: Any  # lets an estimator go on with the step sizes that it began with


class Searched(Protocol):
    """What a search needs of its family."""

    name: str

    def variables(self, spec: dict) -> tuple[str, ...]: ...

    def first_guess(self, points: Points, form: Form) -> dict: ...

    def search(self) -> "Search": ...


class Moves(Protocol):
    """What an estimator lends to a family that looks for its highest maximum. Lists come highest first."""

    points: Points

    @property
    def form(self) -> Form:
        """What the user chose of the model's form."""

    def ranked(self, specs: Iterable[dict]) -> list[Candidate]:
        """The specs as they stand."""

    def climb(self, start: dict | Candidate) -> Candidate:
        """Uphill to near a maximum."""

    def race(self, specs: Iterable[dict], margin: float, to_beat: float = -np.inf) -> list[Candidate]:
        """Uphill from each in turn, giving up on one that will end over `margin` below the best so far."""


class Explorer(Moves, Protocol):
    """Those moves, and the cheaper ways to try many models."""

    @property
    def sketch(self) -> Moves:
        """The same moves on smaller blocks, whose maxima are of the same kinds."""

    def screened(self, specs: Iterable[dict]) -> np.ndarray:
        """Each one's value on the few blocks whose profiles lie closest, which tell how profiles relate."""

    def explored(self, family: Searched) -> list[Candidate]:
        """What the `explore` of a family's search finds on the same points."""

    def maxima(self, family: Searched) -> list[Candidate]:
        """And its `maxima`."""


class Search:
    """One climb on the sketch, and one on all the blocks. A family with several maxima overrides the steps."""

    def __init__(self, family: Searched) -> None:
        self.family = family

    def explore(self, explorer: Explorer) -> list[Candidate]:
        """Maxima of the sketch, highest first."""
        return [explorer.sketch.climb(self.family.first_guess(explorer.points, explorer.form))]

    def kind_of_maximum(self, spec: dict) -> Hashable:
        """Equal for starts that would climb to much the same maximum."""
        return None

    def distinct(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """The highest of each kind, highest first."""
        kinds: dict[Hashable, Candidate] = {}
        for candidate in sorted(candidates, key=lambda each: -each.loglik):
            kinds.setdefault(self.kind_of_maximum(candidate.spec), candidate)
        return list(kinds.values())

    def refined(self, explorer: Explorer, sketched: list[Candidate], thorough: bool = True) -> list[Candidate]:
        """From maxima of the sketch to those of the likelihood. The lower ones stay as they are."""
        sketched = self.distinct(sketched)
        close = [each.spec for each in sketched if not each.loglik < sketched[0].loglik - SKETCH_ERROR]
        best, *lower = explorer.race(close, 0.0)
        return [self.restarted(explorer, best, thorough), *lower, *sketched[len(close) :]]

    def maxima(self, explorer: Explorer) -> list[Candidate]:
        """The maxima that are worth keeping, with the highest first."""
        return self.refined(explorer, explorer.explored(self.family))

    def restart(self, explorer: Explorer, best: Candidate, thorough: bool) -> Candidate | None:
        """A maximum that is higher than `best`, if there is one."""
        return None

    def restarted(self, explorer: Explorer, best: Candidate, thorough: bool = True) -> Candidate:
        for _ in range(MOST_RESTARTS):
            higher = self.restart(explorer, best, thorough)
            if higher is None:
                break
            best = higher
        return best

    def completed(self, spec: dict, form: Form) -> dict:
        """The search's model, with what `form` asks for that the search left out."""
        return spec

    def conventional(self, spec: dict) -> dict:
        """The one that is reported, of several specs that give one covariance."""
        return spec

    def vector_pairs(self, spec: dict) -> list[tuple[tuple, tuple]]:
        """The paths of parameters that are the north and east parts of one vector, which steps should turn."""
        return []
