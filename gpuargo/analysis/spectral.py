"""Spectral simulation: kriging errors as sums of Fourier modes, for ensembles and for the errors of area means.

A draw of the ocean is Re Σ_m ξ_m A_m(level, variable) exp(i θ_m(place, time)), with ξ complex normal. Its kriging
error is the draw at a target, less the kriging weights times the draw at the data. The modes θ span the globe and are
the same in every region and tile. A region only weighs them by its own fields' spectra, in A. So errors are joint
across regions, and have no seam. The modes give a standard deviation to within 10%, so single precision is ample.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from gpuargo import sphere
from gpuargo.analysis.level_kriging import LevelKriger, LevelTargets, TileBatch
from gpuargo.backends.systems import MIXED_AT_ONCE
from gpuargo.models import vertical
from gpuargo.models.coordinates import DAY_OFFSET, profile_columns
from gpuargo.models.fields import Field
from gpuargo.points import YEAR_DAYS, Points, scramble, slots

ANOMALY_MODES = 4096
CLIMATOLOGY_MODES = 512  # for each of the harmonics
HARMONICS = 3  # of the year: the static fields', and the two cycles'
LOCAL_MODES = {"platform": 512, "profile": 1024}  # Each float or profile takes one, by its hash.
TREND_MODES = 128  # These are the ocean's last.
OCEAN_MODES = ANOMALY_MODES + HARMONICS * CLIMATOLOGY_MODES + TREND_MODES
# One more is the same everywhere: the error of the profile's shape in wide gaps between levels.
SHAPE_MODE = OCEAN_MODES + sum(LOCAL_MODES.values())
MODES = SHAPE_MODE + 1
# Wavenumbers and frequencies are normal, with each of these inverse scales equally often.
ANOMALY_KM = np.geomspace(12, 8000, 10)
CLIMATOLOGY_KM = np.geomspace(40, 10_000, 9)
TREND_KM = np.geomspace(2500, 15_000, 4)
ANOMALY_DAYS = np.geomspace(4, 2000, 7)
SLOTS = 2 * len(vertical.LEVELS)  # of levels, for each variable
PLACES_AT_ONCE = 256


@dataclass(frozen=True)
class _Modes:
    wavenumber: np.ndarray  # (OCEAN_MODES, 3), per km, in the Earth's own frame
    frequency: np.ndarray  # (OCEAN_MODES,), per day
    columns: np.ndarray  # (SLOTS, 2, modes): white noise in depth and variable


@cache
def _modes() -> _Modes:
    """The one set of modes, the same in every process."""
    from scipy.stats import qmc

    def normal(count: int, seed: int, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sobol's points cover the scales more evenly than random ones would."""
        uniform = qmc.Sobol(6, seed=seed).random(count)
        km = scales[(uniform[:, 0] * len(scales)).astype(int)]
        days = ANOMALY_DAYS[(uniform[:, 1] * len(ANOMALY_DAYS)).astype(int)]
        return special.ndtri(uniform[:, 2:5]) / km[:, None], special.ndtri(uniform[:, 5]) / days

    parts = [normal(ANOMALY_MODES, 0, ANOMALY_KM)]
    for harmonic in range(HARMONICS):
        wavenumber, _ = normal(CLIMATOLOGY_MODES, 1 + harmonic, CLIMATOLOGY_KM)
        parts.append((wavenumber, np.full(CLIMATOLOGY_MODES, 2 * np.pi * harmonic / YEAR_DAYS)))
    parts.append((normal(TREND_MODES, 1 + HARMONICS, TREND_KM)[0], np.zeros(TREND_MODES)))
    columns = _unit(np.random.default_rng(0).uniform(0, 1, (SLOTS, 2, ANOMALY_MODES)))
    return _Modes(
        np.concatenate([wavenumber for wavenumber, _ in parts]),
        np.concatenate([frequency for _, frequency in parts]),
        columns,
    )


def _unit(turns: np.ndarray) -> np.ndarray:
    """exp(2π i turns). Whole turns come off in double precision."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    unit = np.empty(angle.shape, np.complex64)
    unit.real = np.cos(angle)
    unit.imag = np.sin(angle)
    return unit


def _mixture(squares: np.ndarray, scales: np.ndarray, dimensions: int) -> np.ndarray:
    """In proportion to the density with which modes of these squared lengths were drawn."""
    return (scales**dimensions * np.exp(-squares[:, None] * scales**2 / 2)).sum(1)


def _spectrum(field: Field, centre: tuple[float, float]) -> tuple[slice, np.ndarray]:
    """A field's modes, and each one's part of its variance: Matérn 3/2's spectral density over that of the draws."""
    if field.scope != "ocean":
        first = OCEAN_MODES + LOCAL_MODES["platform"] * (field.scope == "profile")
        return slice(first, first + LOCAL_MODES[field.scope]), np.ones(LOCAL_MODES[field.scope])
    modes = slice(0, ANOMALY_MODES)
    scales_km = ANOMALY_KM
    if field.in_climatology:
        first = ANOMALY_MODES + CLIMATOLOGY_MODES * round(field.frequency * YEAR_DAYS / (2 * np.pi))
        modes = slice(first, first + CLIMATOLOGY_MODES)
        scales_km = CLIMATOLOGY_KM
    elif field.origin_days is not None:
        modes = slice(OCEAN_MODES - TREND_MODES, OCEAN_MODES)
        scales_km = TREND_KM
    _, north, east = sphere.frame(*centre)
    wavenumber = _modes().wavenumber[modes] @ np.column_stack([east, north])
    frequency = _modes().frequency[modes]
    drawn = _mixture((wavenumber**2).sum(1), scales_km, 2)
    if field.position[2]:
        drawn *= _mixture(frequency**2, ANOMALY_DAYS, 1)
    weights = field.spectral_density(np.column_stack([wavenumber, frequency])) / drawn
    return modes, weights / weights.sum()


def _amplitudes(kriger: LevelKriger, wanted: np.ndarray) -> np.ndarray:
    """A, (levels, variables, MODES). The symmetric root changes little from one region's parameters to the next's."""
    levels = kriger.table.levels
    steps = np.arange(len(levels))
    slot = np.maximum.accumulate(np.searchsorted(vertical.LEVELS, levels) - steps) + steps
    white = _modes().columns[slot % SLOTS][:, slots(kriger.model.variables)].reshape(-1, ANOMALY_MODES)
    amplitudes = np.zeros((len(wanted), len(kriger.model.variables), MODES), np.complex64)
    for field, covariance in zip(kriger.field_set.fields, kriger.field_set.covariances):
        sd = np.sqrt(np.einsum("lvlv->lv", covariance))
        eigenvalues, vectors = np.linalg.eigh(covariance.reshape(sd.size, -1) / np.outer(sd, sd))
        root = ((vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T).reshape(*sd.shape, -1)[wanted]
        modes, weights = _spectrum(field, kriger.model.spec["centre"])
        noise = np.take(
            white, np.arange(len(weights)) + zlib.crc32(field.name.encode()) % ANOMALY_MODES, 1, mode="wrap"
        )
        columns = (root.astype(np.float32) @ noise.view(np.float32)).view(np.complex64)
        # The sample's variance is put right, so that only the correlations are noisy.
        sample = np.abs(columns) ** 2 @ (weights / weights.sum())
        amplitudes[..., modes] += columns * np.sqrt(weights) * (field.likely * sd[wanted] / np.sqrt(sample))[..., None]
    return amplitudes


class SpectralErrors:
    """The errors of one region's kriging at some targets: of the values, or of the anomalies up to a constant."""

    def __init__(self, kriger: LevelKriger, targets: LevelTargets, of_anomalies: bool = False) -> None:
        self._of_anomalies = of_anomalies
        self._kriger = kriger
        self._targets = targets
        self._amplitudes = _amplitudes(kriger, targets.levels)
        self._given: np.ndarray | None = None

    def _ocean(self, heads: Points, days: np.ndarray | None = None) -> np.ndarray:
        """exp(i θ), (places, OCEAN_MODES), or its mean over so many days."""
        modes = _modes()
        turns = sphere.position_km(heads.latitude, heads.longitude) @ (modes.wavenumber.T / (2 * np.pi))
        turns += np.outer(heads.days, modes.frequency / (2 * np.pi))
        phases = _unit(turns)
        if days is not None:
            distinct, which = np.unique(days, return_inverse=True)
            phases *= np.sinc(np.outer(distinct, modes.frequency / (2 * np.pi))).astype(np.float32)[which]
        for field in self._kriger.field_set.fields:
            if field.origin_days is not None:
                phases[:, -TREND_MODES:] *= ((heads.days - DAY_OFFSET - field.origin_days) / YEAR_DAYS)[:, None]
        return phases

    def _local(self, heads: Points) -> np.ndarray:
        """(places, the rest of the modes). A float's one mode has a frequency drawn from its field's spectrum."""
        columns = profile_columns(heads, self._kriger.model.spec["centre"])
        phases = np.zeros((len(heads), MODES - OCEAN_MODES), np.complex64)
        for field in self._kriger.field_set.fields[self._kriger.field_set.n_ocean :]:
            slot, phase, speed = (scramble(columns[field.scope], seed=seed) for seed in range(3))
            frequency = special.stdtrit(3, (speed / 2.0**64).clip(1e-6, 1 - 1e-6)) / np.sqrt(3)
            frequency *= field.position[2].get("days", 0.0)
            first = LOCAL_MODES["platform"] * (field.scope == "profile")
            turns = phase / 2.0**64 + frequency * columns["days"] / (2 * np.pi)
            phases[np.arange(len(heads)), first + (slot % LOCAL_MODES[field.scope]).astype(int)] = _unit(turns)
        return phases

    def _phases(self, batch: TileBatch) -> tuple[np.ndarray, np.ndarray]:
        """At the targets, and at the data. Batches of one tile share the latter."""
        if batch.given is not self._given:
            self._given = batch.given
            heads = self._kriger.table.heads[batch.given]
            self._at_data = np.hstack([self._ocean(heads), self._local(heads)])
            self._drawn: dict[tuple[int, int], np.ndarray] = {}
        days = self._targets.days
        at_targets = self._ocean(self._targets.heads[batch.rows], None if days is None else days[batch.rows])
        if self._of_anomalies:
            at_targets[:, ANOMALY_MODES:-TREND_MODES] = 0
        return at_targets, self._at_data

    def _weights(self, batch: TileBatch) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Each system's level and variable, which targets take it, and their weights (those targets, given)."""
        cross = batch.cross
        if self._of_anomalies:
            cross = cross.copy()
            cross[: self._kriger.field_set.n_climatology] = 0
        for first in range(0, len(batch.offsets) - 1, MIXED_AT_ONCE):
            count = min(MIXED_AT_ONCE, len(batch.offsets) - 1 - first)
            for system, weights in enumerate(batch.solved.weights(cross, first, count), first):
                rows, levels, variables = np.nonzero(batch.system == system)
                if len(rows):
                    yield int(levels[0]), int(variables[0]), rows, weights[rows].astype(np.float32)

    def draws(self, batch: TileBatch, xi: np.ndarray) -> np.ndarray:
        """(rows, levels, variables, members), before the calibration."""
        at_targets, at_data = self._phases(batch)
        errors = np.zeros((*batch.system.shape, len(xi)), np.float32)
        for level, variable, rows, weights in self._weights(batch):
            # The real part of a product is a real product with the conjugate, of both parts side by side.
            loads = (xi * self._amplitudes[level, variable]).conj().view(np.float32)
            if (level, variable) not in self._drawn:
                self._drawn[level, variable] = at_data.view(np.float32) @ loads.T
            drawn = at_targets.view(np.float32) @ loads[:, : 2 * OCEAN_MODES].T
            errors[rows, level, variable] = drawn[rows] - weights @ self._drawn[level, variable]
        return errors

    def noise(self, xi: np.ndarray) -> np.ndarray:
        """(targets, levels, variables, members): what a new measurement adds to the ocean, before the calibration."""
        heads = self._targets.heads
        noise = np.zeros((len(heads), *self._amplitudes.shape[:2], len(xi)), np.float32)
        for first in range(0, len(heads), PLACES_AT_ONCE):
            phases = self._local(heads[first : first + PLACES_AT_ONCE])
            rows, modes = np.nonzero(phases)
            loads = phases[rows, modes] * xi[:, OCEAN_MODES + modes]
            np.add.at(
                noise, first + rows, np.einsum("lvn,mn->nlvm", self._amplitudes[..., OCEAN_MODES + modes], loads).real
            )
        return noise

    def loadings(self, batch: TileBatch, weights: np.ndarray) -> np.ndarray:
        """g, (sums, variables, MODES): a sum of errors with `weights` (sums, rows, levels, variables) is Re Σ g ξ."""
        at_targets, at_data = self._phases(batch)
        on_data = np.zeros((len(weights), *weights.shape[2:], len(batch.given)), np.float32)
        for level, variable, rows, kriging in self._weights(batch):
            on_data[:, level, variable] += weights[:, rows, level, variable] @ kriging
        on_targets = np.moveaxis(weights * (batch.system >= 0), 1, -1).astype(np.float32)
        sums, levels, variables = np.nonzero(on_targets.any(-1))
        by_level = -(on_data[sums, levels, variables] @ at_data.view(np.float32)).view(np.complex64)
        by_level[:, :OCEAN_MODES] += (on_targets[sums, levels, variables] @ at_targets.view(np.float32)).view(
            np.complex64
        )
        loadings = np.zeros((len(weights), weights.shape[-1], MODES), np.complex64)
        for total, level, variable, row in zip(sums, levels.tolist(), variables.tolist(), by_level):
            loadings[total, variable] += row * self._amplitudes[level, variable]
        return loadings
