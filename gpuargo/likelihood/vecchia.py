"""The log-likelihood of points under a model, and its gradient in the model's free parameters."""

from collections.abc import Callable
from functools import lru_cache
from numbers import Integral

import numpy as np

from gpuargo.errors import InputError, require_choice
from gpuargo.likelihood import backends, blocks
from gpuargo.models.model import Model
from gpuargo.models.parameters import Parameter
from gpuargo.points import Points
from gpuargo.resources import check_deadline

GRADIENTS = ("analytic", "finite-difference")
MAX_BLOCK_INDICES = 2**29
SCORES_PER_PARAMETER, MOST_DRAWS = 10, 8  # Few blocks are drawn several times over.


def _difference_points(parameter: Parameter, value: float) -> tuple[float, float]:
    """Either side of `value`, without leaving the values for which the model is valid."""
    if parameter.transform == "log":
        step = max(1e-5 * value, 1e-10)
        return max(value - step, 0.0), value + step
    if parameter.transform == "atanh":
        step = max(1e-5 * (1 - value**2), 1e-9)
        return max(value - step, -1.0), min(value + step, 1.0)
    return value - 2e-6 * parameter.size, value + 2e-6 * parameter.size


@lru_cache(maxsize=8)
def _innovations(blocks: int, targets: int, seed: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((blocks, targets))


class BlockSum:
    """The sum of the log-densities of blocks. Backends are set up on first use, once for each kind of basis."""

    def __init__(self, points: Points, backend: str, build: Callable[[bool], list[blocks.Blocks]]) -> None:
        self.points, self.backend, self._build = points, backends.resolve(backend), build
        self.evaluations = 0
        self._blocks: dict[bool, list[blocks.Blocks]] = {}
        self._key: tuple | None = None
        self._ready: list[backends.Backend] = []

    def blocks(self, space_time: bool) -> list[blocks.Blocks]:
        if space_time not in self._blocks:
            self._blocks[space_time] = self._build(space_time)
        return self._blocks[space_time]

    def _backends(self, model: Model) -> list[backends.Backend]:
        check_deadline()
        self.evaluations += 1
        if model._basis_key != self._key:
            make, basis = backends.constructor(self.backend), model._basis(self.points)
            self._ready = [make(basis, self.points.values, part) for part in self.blocks(model._space_time)]
            self._key = model._basis_key
        return self._ready

    def value(self, model: Model) -> float:
        total = float(sum(part.densities([model._plan], False).sum() for part in self._backends(model)))
        return total if np.isfinite(total) else -np.inf

    def scores(self, model: Model, gradient: str, per_block: bool = False) -> tuple[float, np.ndarray]:
        """The value, and its gradient: (free parameters,), or a row for each block. (-inf, 0) if indefinite."""
        require_choice("gradient", gradient, GRADIENTS)
        with np.errstate(invalid="ignore", over="ignore"):
            total, rows = (self._analytic if gradient == "analytic" else self._differences)(model, per_block)
        if not (np.isfinite(total) and np.isfinite(rows).all()):
            return -np.inf, np.zeros_like(rows)
        return total, rows

    def information(self, model: Model) -> np.ndarray:
        """The expected information: the outer product of the blocks' scores, with targets drawn from the model.

        It costs one gradient. The data's own scores would not do: heavy tails let a few blocks rule their product.
        """
        parts = self._backends(model)
        blocks = self.blocks(model._space_time)
        count = min(-(-SCORES_PER_PARAMETER * len(model._free) // sum(map(len, blocks))), MOST_DRAWS) or 1
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.concatenate(
                [
                    part.scores(model._plan, True, _innovations(len(own), 2 * (own.size - own.given), (draw, k)))[1]
                    for draw in range(count)
                    for k, (part, own) in enumerate(zip(parts, blocks))
                ]
            )
            rows = np.nan_to_num(rows @ model._jacobian(), posinf=0, neginf=0)
        self.evaluations += count - 1
        return rows.T @ rows / count

    def _analytic(self, model: Model, per_block: bool) -> tuple[float, np.ndarray]:
        densities, scores = zip(*(part.scores(model._plan, per_block) for part in self._backends(model)))
        by_coefficient = np.concatenate(scores) if per_block else sum(np.einsum("bc->c", s) for s in scores)
        return float(sum(d.sum() for d in densities)), by_coefficient @ model._jacobian()

    def _differences(self, model: Model, per_block: bool) -> tuple[float, np.ndarray]:
        centre = model._vector
        sides = np.array([_difference_points(p, value) for p, value in zip(model._free, centre)]).reshape(-1, 2)
        moved = [np.where(np.arange(len(centre)) == k, side, centre) for k in range(len(centre)) for side in sides[k]]
        plans = [model._plan, *(model._moved(vector)._plan for vector in moved)]
        densities = [part.densities(plans, per_block) for part in self._backends(model)]
        rows = np.vstack([(d[2::2] - d[1::2]).T for d in densities]) / (sides[:, 1] - sides[:, 0])
        return float(sum(d[0].sum() for d in densities)), rows if per_block else rows.sum(0)


def vecchia(points: Points, conditioning: str = "segments", neighbours: int = 30, backend: str = "auto") -> BlockSum:
    require_choice("conditioning", conditioning, blocks.CONDITIONINGS)
    if isinstance(neighbours, bool) or not isinstance(neighbours, Integral) or neighbours < 1:
        raise InputError(f"neighbours is {neighbours!r}; use a whole number of 1 or more")
    if conditioning == "pointwise" and len(points) * min(neighbours, len(points)) > MAX_BLOCK_INDICES:
        raise InputError(f"{neighbours} neighbours for each of {len(points):,} points is too many; use segments")
    ordered = points.sorted()
    return BlockSum(ordered, backend, lambda space_time: blocks.build(ordered, conditioning, neighbours, space_time))
