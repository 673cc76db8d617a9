"""Draws of the ocean at many places, for all levels and members: sums over the modes that `spectral` defines.

Those sums are most of what members cost. Where levels share their weights, a few vertical patterns take all the modes.
What they leave of the column takes a sample of the modes, each enlarged by what it stands for, so no variance is lost.
"""

from typing import NamedTuple

import numpy as np

from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.kriging.spectral import OCEAN_MODES, Waves, amplitudes_of
from gpuargo.backends.engine import HOST, Array, Engine

PATTERNS = 8
SAMPLED_MODES = 320
LASTING_SHARE = 0.05  # How much the climatology and the wide priors count in the patterns. Data settle most of them.
LOADS_AT_ONCE = 512  # rows times members; bounds the working memory


class _Part(NamedTuple):
    amplitudes: Array  # (rows, its modes)
    modes: Array | None  # among the ocean's, or None for all
    to_slots: Array | None  # (slots, rows), or None where the rows are the slots


def _patterns(kriger: LevelKriger) -> tuple[np.ndarray, np.ndarray]:
    """The leading ones (slots, PATTERNS) of all the model's levels, in units of each slot's spread; and that."""
    field_set = kriger.field_set
    shares = np.full(field_set.n_ocean, LASTING_SHARE)
    shares[field_set.anomalies] = 1
    covariance = np.tensordot(shares, field_set.covariances[: field_set.n_ocean], 1)
    spread = np.sqrt(np.einsum("lvlv->lv", covariance)).ravel()
    vectors = np.linalg.eigh(covariance.reshape(len(spread), -1) / np.outer(spread, spread))[1]
    return vectors[:, -PATTERNS:], spread


def _sample(sizes: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Modes, with chances in proportion to their sizes, and those chances. Every region throws the same dice."""
    chances = np.minimum(SAMPLED_MODES * sizes / sizes.sum(), 1)
    sampled = np.flatnonzero(np.random.default_rng(0).random(OCEAN_MODES)[numbers] < chances)
    return sampled, chances[sampled]


def _in_two_parts(engine: Engine, kriger: LevelKriger, waves: Waves, levels: np.ndarray) -> list[_Part]:
    """They are worked out for all the model's levels, so that a member does not depend on which are wanted."""
    numbers = waves.kept[: waves.n_ocean]
    patterns, spread = _patterns(kriger)
    amplitudes = amplitudes_of(HOST, kriger, np.arange(len(kriger.levels)), waves.spectra).take(numbers, 1)
    amplitudes = (amplitudes.view(np.float32) / spread[:, None]).astype(np.float32)
    patterns = patterns.astype(np.float32)
    leading = patterns.T @ amplitudes
    rest = (amplitudes - patterns @ leading).view(np.complex64)
    sampled, chances = _sample(np.linalg.norm(rest, axis=0), numbers)
    slots = np.arange(len(spread)).reshape(len(kriger.levels), -1)[levels].ravel()
    enlarged = rest[np.ix_(slots, sampled)] * spread[slots, None] / np.sqrt(chances)
    to_slots = (patterns * spread[:, None])[slots].astype(np.float32)
    return [
        _Part(engine.put(leading.view(np.complex64)), None, engine.put(to_slots)),
        _Part(engine.put(enlarged.astype(np.complex64)), engine.put(sampled), None),
    ]


class OceanDraws:
    def __init__(self, engine: Engine, kriger: LevelKriger, waves: Waves, levels: np.ndarray, xi: np.ndarray) -> None:
        """`xi` is (members, MODES)."""
        self._xp = engine.xp
        self.xi = engine.put(xi.take(waves.kept, 1))
        self._conjugates = self.xi[:, : waves.n_ocean].conj()
        if kriger.blends is None:
            self._parts = [_Part(waves.amplitudes[:, : waves.n_ocean], None, None)]
        else:
            self._parts = _in_two_parts(engine, kriger, waves, levels)

    def _of_part(self, part: _Part, waves: Array) -> Array:
        xp = self._xp
        conjugates = self._conjugates
        if part.modes is not None:
            waves, conjugates = xp.take(waves, part.modes, 1), xp.take(conjugates, part.modes, 1)
        draws = xp.empty((len(waves), len(part.amplitudes), len(conjugates)), np.float32)
        step = max(1, LOADS_AT_ONCE // len(conjugates))
        for first in range(0, len(part.amplitudes), step):
            # The real part of a product is a real product with the conjugate, of both parts side by side.
            loads = part.amplitudes[first : first + step, None].conj() * conjugates
            products = waves.view(np.float32) @ loads.reshape(-1, waves.shape[1]).view(np.float32).T
            draws[:, first : first + step] = products.reshape(len(waves), -1, len(conjugates))
        return draws if part.to_slots is None else part.to_slots @ draws

    def at(self, waves: Array) -> Array:
        """(places, slots, members), from the ocean's `waves` at some places."""
        first, *others = (self._of_part(part, waves) for part in self._parts)
        return sum(others, first)
