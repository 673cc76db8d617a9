"""The log-likelihood of points under a model, and its gradient in the model's free parameters."""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from numbers import Integral

import numpy as np

from gpuargo.backends import choice
from gpuargo.backends.interface import Backend, Blocks
from gpuargo.backends.workload import Workload
from gpuargo.errors import InputError, require_choice
from gpuargo.likelihood import blocks
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.parameters import Parameter
from gpuargo.points import Points
from gpuargo.resources import check_deadline

GRADIENTS = ("analytic", "finite-difference")
MAX_BLOCK_INDICES = 2**29  # 2 GB of them
# The information needs so many blocks' scores for each parameter. Few blocks are drawn several times over.
SCORES_PER_PARAMETER = 10
MOST_DRAWS = 8
SEGMENT_POINTS = 8  # that a usual block predicts


def _difference_points(parameter: Parameter, value: float) -> tuple[float, float]:
    """Either side of `value`, where the model is still valid. Steps are near the cube root of the rounding error."""
    if parameter.transform == "log":
        step = max(1e-5 * value, 1e-10)
        return max(value - step, 0.0), value + step
    if parameter.transform == "atanh":
        step = max(1e-5 * (1 - value**2), 1e-9)
        return max(value - step, -1.0), min(value + step, 1.0)
    step = 2e-6 * parameter.size
    return value - step, value + step


@lru_cache(maxsize=8)
def _innovations(count: int, targets: int, seed: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((count, targets))


class BlockSum:
    """The sum of the log-densities of blocks. Backends are set up on first use, once for each kind of basis."""

    def __init__(self, points: Points, backend: str, build: Callable[[Points, bool], list[Blocks]]) -> None:
        """`build` gives the blocks of points, for a model in space and time or for one in space alone."""
        self.points = points
        self.backend = choice.resolve(backend, Workload(n_blocks=-(-len(points) // SEGMENT_POINTS)))
        self._tally = [0]  # which the cheaper sums that are made from this one share
        self._build = build
        self._blocks: dict[bool, list[Blocks]] = {}
        self._basis_key: tuple | None = None
        self._ready: list[Backend] = []

    @property
    def evaluations(self) -> int:
        return self._tally[0]

    def blocks(self, space_time: bool) -> list[Blocks]:
        if space_time not in self._blocks:
            self._blocks[space_time] = self._build(self.points, space_time)
        return self._blocks[space_time]

    def rebuilt_for(self, points: Points) -> "BlockSum":
        """The same kind of blocks, on other sorted points."""
        return BlockSum(points, self.backend, self._build)

    def with_blocks(self, build: Callable[[Points, bool], list[Blocks]]) -> "BlockSum":
        """Other blocks of the same points, whose evaluations count as this one's."""
        other = BlockSum(self.points, self.backend, build)
        other._tally = self._tally
        return other

    def backends_for(self, model: CovarianceModel) -> list[Backend]:
        """One for each set of blocks. Each call counts as an evaluation."""
        check_deadline()
        self._tally[0] += 1
        if model.structure.basis_key != self._basis_key:
            make = choice.constructor(self.backend)
            basis = model.basis(self.points)
            values = model.values(self.points)
            self._ready = [make(basis, values, part) for part in self.blocks(model.family.space_time)]
            self._basis_key = model.structure.basis_key
        return self._ready

    def value(self, model: CovarianceModel) -> float:
        """-inf if the covariance is not positive definite."""
        total = float(sum(part.densities([model.plan], False).sum() for part in self.backends_for(model)))
        return total if np.isfinite(total) else -np.inf

    def values(self, models: list[CovarianceModel]) -> list[float]:
        """Models of one layout go to the backend in one batch."""
        totals = np.empty(len(models))
        batches = defaultdict(list)
        for k, model in enumerate(models):
            batches[repr(model.structure.basis_key), model.structure.layout, model.family].append(k)
        for rows in batches.values():
            plans = [models[k].plan for k in rows]
            totals[rows] = sum(part.densities(plans, False).sum(1) for part in self.backends_for(models[rows[0]]))
            self._tally[0] += len(rows) - 1
        return np.where(np.isfinite(totals), totals, -np.inf).tolist()

    def scores(self, model: CovarianceModel, gradient: str, per_block: bool = False) -> tuple[float, np.ndarray]:
        """The value, and its gradient: (free parameters,), or a row for each block. (-inf, 0) if indefinite."""
        require_choice("gradient", gradient, GRADIENTS)
        differentiate = self._analytic if gradient == "analytic" else self._differences
        with np.errstate(invalid="ignore", over="ignore"):
            total, rows = differentiate(model, per_block)
        if not (np.isfinite(total) and np.isfinite(rows).all()):
            return -np.inf, np.zeros_like(rows)
        return total, rows

    def information(self, model: CovarianceModel) -> np.ndarray:
        """The expected information: the outer product of the blocks' scores, with targets drawn from the model.

        It costs one gradient. The data's own scores would not do: heavy tails let a few blocks rule their product.
        """
        parts = list(zip(self.backends_for(model), self.blocks(model.family.space_time)))
        wanted = SCORES_PER_PARAMETER * len(model.free) / sum(len(part) for _, part in parts)
        draws = int(np.clip(np.ceil(wanted), 1, MOST_DRAWS))
        by_coefficient = []
        with np.errstate(invalid="ignore", over="ignore"):
            for draw in range(draws):
                for k, (backend, part) in enumerate(parts):
                    innovations = _innovations(len(part), len(model.variables) * part.targets, (draw, k))
                    by_coefficient.append(backend.scores(model.plan, True, innovations)[1])
            rows = np.nan_to_num(np.concatenate(by_coefficient) @ model.jacobian(), posinf=0, neginf=0)
        self._tally[0] += draws - 1
        return rows.T @ rows / draws

    def _analytic(self, model: CovarianceModel, per_block: bool) -> tuple[float, np.ndarray]:
        densities, scores = zip(*(part.scores(model.plan, per_block) for part in self.backends_for(model)))
        by_coefficient = np.concatenate(scores) if per_block else sum(np.einsum("bc->c", part) for part in scores)
        return float(sum(part.sum() for part in densities)), by_coefficient @ model.jacobian()

    def _differences(self, model: CovarianceModel, per_block: bool) -> tuple[float, np.ndarray]:
        centre = model.vector
        sides = np.array([_difference_points(*pair) for pair in zip(model.free, centre)]).reshape(-1, 2)
        plans = [model.plan]  # and then each parameter's lower and upper side
        for k, side in np.ndindex(sides.shape):
            vector = centre.copy()
            vector[k] = sides[k, side]
            plans.append(model.moved(vector).plan)
        densities = [part.densities(plans, per_block) for part in self.backends_for(model)]
        rows = np.vstack([(part[2::2] - part[1::2]).T for part in densities]) / (sides[:, 1] - sides[:, 0])
        return float(sum(part[0].sum() for part in densities)), rows if per_block else rows.sum(0)


def vecchia(points: Points, conditioning: str = "segments", neighbours: int = 30, backend: str = "auto") -> BlockSum:
    require_choice("conditioning", conditioning, blocks.CONDITIONINGS)
    if isinstance(neighbours, bool) or not isinstance(neighbours, Integral) or neighbours < 1:
        raise InputError(f"neighbours is {neighbours!r}; use a whole number of 1 or more")
    if conditioning == "pointwise" and len(points) * min(neighbours, len(points)) > MAX_BLOCK_INDICES:
        raise InputError(f"{neighbours} neighbours for each of {len(points):,} points is too many; use segments")
    return BlockSum(
        points.sorted(), backend, lambda ordered, timed: blocks.build(ordered, conditioning, neighbours, timed)
    )
