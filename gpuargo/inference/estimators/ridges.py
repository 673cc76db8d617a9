"""Steps that follow a curved ridge of the likelihood.

The data fix the length of a horizontal vector far better than its direction, and a straight step soon falls off that
circle. These steps start out straight, and then bend with it.
"""

from collections.abc import Callable

import numpy as np

from gpuargo.models.covariance_model import CovarianceModel


class Ridges:
    def __init__(self, model: CovarianceModel, stretch: float, x: np.ndarray, spread: np.ndarray) -> None:
        """At x on the optimiser's scale. An east part counts `stretch` times a north one.

        `spread` is each parameter's standard error while the others stay still.
        """
        at = {path: k for k, path in enumerate(model.structure.paths)}
        vectors = model.family.search().vector_pairs(model.spec)
        pairs = [(at[north], at[east]) for north, east in vectors if north in at and east in at]
        self._x = x
        self._stretch = stretch
        self._north, self._east = np.array(pairs, int).reshape(-1, 2).T
        weights = self._plane(x, self._stretch)
        self._outward = np.exp(1j * np.angle(weights))
        # A weight that is hardly told from zero has no circle to follow.
        self._radius = np.hypot(np.abs(weights), 3 * np.minimum(spread[self._north], spread[self._east]))

    def follow(self, step: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Where a step ends, and what takes a gradient there to one in the step."""
        local = self._plane(step, self._stretch) / self._outward
        length = self._radius + local.real
        turn = np.exp(1j * local.imag / self._radius)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            local = self._plane(gradient, 1 / self._stretch) / self._outward / turn
            pulled = (local.real + 1j * local.imag * length / self._radius) * self._outward
            return self._placed(gradient, pulled, self._stretch)

        bent = (length * turn - self._radius) * self._outward
        return self._x + self._placed(step, bent, 1 / self._stretch), pull_back

    def _plane(self, vector: np.ndarray, stretch: float) -> np.ndarray:
        """Each horizontal pair as a complex number."""
        return vector[self._north] + 1j * stretch * vector[self._east]

    def _placed(self, vector: np.ndarray, pairs: np.ndarray, stretch: float) -> np.ndarray:
        vector = vector.copy()
        vector[self._north] = pairs.real
        vector[self._east] = stretch * pairs.imag
        return vector
