"""Kriging errors as sums of random waves, for ensembles and for the errors of area means.

A draw of the ocean is Re Σ_m ξ_m A_m(level, variable) exp(i θ_m(place, time)), with ξ complex normal. Its kriging
error is the draw at a target, less the kriging weights times the draw at the data. The waves θ span the globe and are
the same in every region and tile. A region only weighs them by its own fields' spectra, in A. So errors are joint
across regions, and have no seam. The waves give a standard deviation to within 10%, so single precision is ample.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from gpuargo import sphere
from gpuargo.inference.measured.kriging import Batch, LevelKriger, Targets
from gpuargo.likelihood.backends.sharing import MIXED_AT_ONCE
from gpuargo.models import vertical
from gpuargo.models.measured import YEAR_DAYS, Field, profile_columns
from gpuargo.points import Points, scramble, slots

PASSING_WAVES = 4096
LASTING_WAVES = 512  # for each of the harmonics
HARMONICS = 3  # of the year: the static fields', and the two cycles'
LOCAL_WAVES = {"platform": 512, "profile": 1024}  # Each float or profile takes one, by its hash.
OCEAN_WAVES = PASSING_WAVES + HARMONICS * LASTING_WAVES
# One more is the same everywhere: the error of the profile's shape in wide gaps between levels.
SHAPE_WAVE = OCEAN_WAVES + sum(LOCAL_WAVES.values())
WAVES = SHAPE_WAVE + 1
# Wavenumbers and frequencies are normal, with each of these inverse scales equally often.
PASSING_KM = np.geomspace(12, 3000, 9)
LASTING_KM = np.geomspace(40, 10_000, 9)
PASSING_DAYS = np.geomspace(4, 2000, 7)
SLOTS = 2 * len(vertical.LEVELS)  # of levels, for each variable
PLACES_AT_ONCE = 256


@dataclass(frozen=True)
class _Waves:
    wavenumber: np.ndarray  # (OCEAN_WAVES, 3), per km, in the Earth's own frame
    frequency: np.ndarray  # (OCEAN_WAVES,), per day
    columns: np.ndarray  # (SLOTS, 2, waves): white noise in depth and variable


@cache
def _waves() -> _Waves:
    from scipy.stats import qmc

    def normal(count: int, seed: int, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sobol's points cover the scales more evenly than random ones would."""
        uniform = qmc.Sobol(6, seed=seed).random(count)
        km = scales[(uniform[:, 0] * len(scales)).astype(int)]
        days = PASSING_DAYS[(uniform[:, 1] * len(PASSING_DAYS)).astype(int)]
        return special.ndtri(uniform[:, 2:5]) / km[:, None], special.ndtri(uniform[:, 5]) / days

    parts = [normal(PASSING_WAVES, 0, PASSING_KM)]
    for harmonic in range(HARMONICS):
        wavenumber, _ = normal(LASTING_WAVES, 1 + harmonic, LASTING_KM)
        parts.append((wavenumber, np.full(LASTING_WAVES, 2 * np.pi * harmonic / YEAR_DAYS)))
    columns = _unit(np.random.default_rng(0).uniform(0, 1, (SLOTS, 2, PASSING_WAVES)))
    return _Waves(np.concatenate([own for own, _ in parts]), np.concatenate([own for _, own in parts]), columns)


def _unit(turns: np.ndarray) -> np.ndarray:
    """exp(2π i turns). Whole turns come off in double precision."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    found = np.empty(angle.shape, np.complex64)
    found.real = np.cos(angle)
    found.imag = np.sin(angle)
    return found


def _mixture(squares: np.ndarray, scales: np.ndarray, dimensions: int) -> np.ndarray:
    """In proportion to the density with which waves of these squared lengths were drawn."""
    return (scales**dimensions * np.exp(-squares[:, None] * scales**2 / 2)).sum(1)


def _spectrum(field: Field, centre: tuple[float, float]) -> tuple[slice, np.ndarray]:
    """A field's waves, and each one's part of its variance: Matérn 3/2's spectral density over that of the draws."""
    if field.scope != "ocean":
        first = OCEAN_WAVES + LOCAL_WAVES["platform"] * (field.scope == "profile")
        return slice(first, first + LOCAL_WAVES[field.scope]), np.ones(LOCAL_WAVES[field.scope])
    first = PASSING_WAVES + LASTING_WAVES * round(field.frequency * YEAR_DAYS / (2 * np.pi))
    own = slice(first, first + LASTING_WAVES) if field.lasting else slice(0, PASSING_WAVES)
    _, north, east = sphere.frame(*centre)
    wavenumber = _waves().wavenumber[own] @ np.column_stack([east, north])
    along = wavenumber @ [1, field.tilt]
    squares = (along * field.ranges[0]) ** 2 + (wavenumber[:, 1] * field.ranges[1]) ** 2
    if field.lasting:
        weights = (1 + squares) ** -2.5 / _mixture((wavenumber**2).sum(1), LASTING_KM, 2)
    else:
        frequency = _waves().frequency[own]
        squares += ((frequency + wavenumber @ field.drift) * field.ranges[2]) ** 2
        drawn = _mixture((wavenumber**2).sum(1), PASSING_KM, 2) * _mixture(frequency**2, PASSING_DAYS, 1)
        weights = (1 + squares) ** -3 / drawn
    return own, weights / weights.sum()


def _amplitudes(kriger: LevelKriger, wanted: np.ndarray) -> np.ndarray:
    """A, (levels, variables, WAVES). The symmetric root changes little from one region's parameters to the next's."""
    levels = kriger.table.levels
    steps = np.arange(len(levels))
    slot = np.maximum.accumulate(np.searchsorted(vertical.LEVELS, levels) - steps) + steps
    white = _waves().columns[slot % SLOTS][:, slots(kriger.model.variables)].reshape(-1, PASSING_WAVES)
    found = np.zeros((len(wanted), len(kriger.model.variables), WAVES), np.complex64)
    for field in kriger.fields.each:
        sd = np.sqrt(field.variance)
        eigenvalues, vectors = np.linalg.eigh(field.covariance.reshape(sd.size, -1) / np.outer(sd, sd))
        root = ((vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T).reshape(*sd.shape, -1)[wanted]
        own, weights = _spectrum(field, kriger.model.spec["centre"])
        noise = np.take(
            white, np.arange(len(weights)) + zlib.crc32(field.name.encode()) % PASSING_WAVES, 1, mode="wrap"
        )
        columns = (root.astype(np.float32) @ noise.view(np.float32)).view(np.complex64)
        # The sample's variance is put right, so that only the correlations are noisy.
        sample = np.abs(columns) ** 2 @ (weights / weights.sum())
        found[..., own] += columns * np.sqrt(weights) * (sd[wanted] / np.sqrt(sample))[..., None]
    return found


def coefficients(seed: int, members: int) -> np.ndarray:
    """ξ, (members, WAVES). A member is the same however many there are."""
    return np.random.default_rng(seed).standard_normal((members, 2 * WAVES), np.float32).view(np.complex64)


class ErrorWaves:
    """The errors of one region's kriging at some targets."""

    def __init__(self, kriger: LevelKriger, targets: Targets) -> None:
        self._kriger = kriger
        self._targets = targets
        self._amplitudes = _amplitudes(kriger, targets.levels)
        self._given: np.ndarray | None = None

    def _ocean(self, heads: Points, days: np.ndarray | None = None) -> np.ndarray:
        """exp(i θ), (places, OCEAN_WAVES), or its mean over so many days."""
        waves = _waves()
        turns = sphere.position_km(heads.latitude, heads.longitude) @ (waves.wavenumber.T / (2 * np.pi))
        turns += np.outer(heads.days, waves.frequency / (2 * np.pi))
        phases = _unit(turns)
        if days is not None:
            distinct, which = np.unique(days, return_inverse=True)
            phases *= np.sinc(np.outer(distinct, waves.frequency / (2 * np.pi))).astype(np.float32)[which]
        return phases

    def _local(self, heads: Points) -> np.ndarray:
        """(places, the rest of the waves). A float's one wave has a frequency drawn from its field's spectrum."""
        columns = profile_columns(heads, self._kriger.model.spec["centre"])
        found = np.zeros((len(heads), WAVES - OCEAN_WAVES), np.complex64)
        for field in self._kriger.fields.each[self._kriger.fields.n_ocean :]:
            slot, phase, speed = (scramble(columns[field.scope], seed=seed) for seed in range(3))
            frequency = special.stdtrit(3, (speed / 2.0**64).clip(1e-6, 1 - 1e-6)) / np.sqrt(3) / field.ranges[2]
            first = LOCAL_WAVES["platform"] * (field.scope == "profile")
            turns = phase / 2.0**64 + frequency * columns["days"] / (2 * np.pi)
            found[np.arange(len(heads)), first + (slot % LOCAL_WAVES[field.scope]).astype(int)] = _unit(turns)
        return found

    def _phases(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """At the targets, and at the data. Batches of one tile share the latter."""
        if batch.given is not self._given:
            self._given = batch.given
            heads = self._kriger.table.heads[batch.given]
            self._at_data = np.hstack([self._ocean(heads), self._local(heads)])
            self._drawn: dict[tuple[int, int], np.ndarray] = {}
        days = self._targets.days
        return self._ocean(self._targets.heads[batch.rows], None if days is None else days[batch.rows]), self._at_data

    def _weights(self, batch: Batch) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Each system's level and variable, which targets take it, and their weights (those targets, given)."""
        for first in range(0, len(batch.offsets) - 1, MIXED_AT_ONCE):
            count = min(MIXED_AT_ONCE, len(batch.offsets) - 1 - first)
            for system, weights in enumerate(batch.solved.weights(batch.cross, first, count), first):
                rows, levels, variables = np.nonzero(batch.system == system)
                if len(rows):
                    yield int(levels[0]), int(variables[0]), rows, weights[rows].astype(np.float32)

    def draws(self, batch: Batch, xi: np.ndarray) -> np.ndarray:
        """(rows, levels, variables, members), before the calibration."""
        at_targets, at_data = self._phases(batch)
        found = np.zeros((*batch.system.shape, len(xi)), np.float32)
        for level, variable, rows, weights in self._weights(batch):
            # The real part of a product is a real product with the conjugate, of both parts side by side.
            loads = (xi * self._amplitudes[level, variable]).conj().view(np.float32)
            if (level, variable) not in self._drawn:
                self._drawn[level, variable] = at_data.view(np.float32) @ loads.T
            drawn = at_targets.view(np.float32) @ loads[:, : 2 * OCEAN_WAVES].T
            found[rows, level, variable] = drawn[rows] - weights @ self._drawn[level, variable]
        return found

    def noise(self, xi: np.ndarray) -> np.ndarray:
        """(targets, levels, variables, members): what a new measurement adds to the ocean, before the calibration."""
        heads = self._targets.heads
        found = np.zeros((len(heads), *self._amplitudes.shape[:2], len(xi)), np.float32)
        for first in range(0, len(heads), PLACES_AT_ONCE):
            phases = self._local(heads[first : first + PLACES_AT_ONCE])
            rows, waves = np.nonzero(phases)
            loads = phases[rows, waves] * xi[:, OCEAN_WAVES + waves]
            np.add.at(
                found, first + rows, np.einsum("lvn,mn->nlvm", self._amplitudes[..., OCEAN_WAVES + waves], loads).real
            )
        return found

    def loadings(self, batch: Batch, weights: np.ndarray) -> np.ndarray:
        """g, (sums, variables, WAVES): a sum of errors with `weights` (sums, rows, levels, variables) is Re Σ g ξ."""
        at_targets, at_data = self._phases(batch)
        on_data = np.zeros((len(weights), *weights.shape[2:], len(batch.given)), np.float32)
        for level, variable, rows, kriging in self._weights(batch):
            on_data[:, level, variable] += weights[:, rows, level, variable] @ kriging
        on_targets = np.moveaxis(weights * (batch.system >= 0), 1, -1).astype(np.float32)
        sums, levels, variables = np.nonzero(on_targets.any(-1))
        by_level = -(on_data[sums, levels, variables] @ at_data.view(np.float32)).view(np.complex64)
        by_level[:, :OCEAN_WAVES] += (on_targets[sums, levels, variables] @ at_targets.view(np.float32)).view(
            np.complex64
        )
        found = np.zeros((len(weights), weights.shape[-1], WAVES), np.complex64)
        for own, level, variable, row in zip(sums, levels.tolist(), variables.tolist(), by_level):
            found[own, variable] += row * self._amplitudes[level, variable]
        return found
