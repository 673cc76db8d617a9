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
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.backends.engine import Array, Engine, unit_circle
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
FIRST_LOCAL_MODE = {"platform": OCEAN_MODES, "profile": OCEAN_MODES + LOCAL_MODES["platform"]}
# One more is the same everywhere: the error of the profile's shape in wide gaps between levels.
SHAPE_MODE = OCEAN_MODES + sum(LOCAL_MODES.values())
MODES = SHAPE_MODE + 1
SLOPE_MODE = SHAPE_MODE - 1  # The errors of slopes on covariates take this and those before it, from the profiles'.
# Wavenumbers and frequencies are normal, with each of these inverse scales equally often.
ANOMALY_KM = np.geomspace(12, 8000, 10)
CLIMATOLOGY_KM = np.geomspace(40, 10_000, 9)
TREND_KM = np.geomspace(2500, 15_000, 4)
ANOMALY_DAYS = np.geomspace(4, 2000, 7)
SLOTS = 2 * len(vertical.LEVELS)  # of levels, for each variable
FAINT_SHARE = 0.005  # of each field's variance: the modes that hold it are left out, where levels share their weights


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
    columns = unit_circle(np.random.default_rng(0).uniform(0, 1, (SLOTS, 2, ANOMALY_MODES)))
    return _Modes(
        np.concatenate([wavenumber for wavenumber, _ in parts]),
        np.concatenate([frequency for _, frequency in parts]),
        columns,
    )


def _mixture(squares: np.ndarray, scales: np.ndarray, dimensions: int) -> np.ndarray:
    """In proportion to the density with which modes of these squared lengths were drawn."""
    return (scales**dimensions * np.exp(-squares[:, None] * scales**2 / 2)).sum(1)


def _spectrum(field: Field, centre: tuple[float, float]) -> tuple[slice, np.ndarray]:
    """A field's modes, and each one's part of its variance: Matérn 3/2's spectral density over that of the draws."""
    if field.scope != "ocean":
        first = FIRST_LOCAL_MODE[field.scope]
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


def _spectra(kriger: LevelKriger) -> tuple[list[tuple[slice, np.ndarray]], np.ndarray]:
    """Each field's `_spectrum` over the modes that are kept, and the numbers of those."""
    field_set = kriger.field_set
    spectra = [_spectrum(field, kriger.parameters.centre) for field in field_set.fields]
    is_kept = (np.arange(MODES) >= OCEAN_MODES - TREND_MODES) | (kriger.blends is None)
    for modes, weights in spectra[: field_set.n_ocean]:
        rising = np.argsort(weights, kind="stable")
        is_kept[modes][rising[np.cumsum(weights[rising]) > FAINT_SHARE]] = True
    for modes, weights in spectra[: field_set.n_ocean]:
        weights *= is_kept[modes] / weights[is_kept[modes]].sum()
    return spectra, np.flatnonzero(is_kept)


def amplitudes_of(engine: Engine, kriger: LevelKriger, wanted: np.ndarray, spectra: list) -> Array:
    """A, (slots, MODES). The symmetric root changes little from one region's parameters to the next's."""
    xp = engine.xp
    levels = kriger.levels
    steps = np.arange(len(levels))
    slot = np.maximum.accumulate(np.searchsorted(vertical.LEVELS, levels) - steps) + steps
    white = engine.put(_modes().columns[slot % SLOTS][:, slots(kriger.model.variables)].reshape(-1, ANOMALY_MODES))
    amplitudes = xp.zeros((len(wanted) * len(kriger.model.variables), MODES), np.complex64)
    for field, covariance, (modes, weights) in zip(kriger.field_set.fields, kriger.field_set.covariances, spectra):
        sd = np.sqrt(np.einsum("lvlv->lv", covariance))
        eigenvalues, vectors = np.linalg.eigh(covariance.reshape(sd.size, -1) / np.outer(sd, sd))
        root = ((vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T).reshape(*sd.shape, -1)[wanted]
        shifted = (np.arange(len(weights)) + zlib.crc32(field.name.encode())) % ANOMALY_MODES
        noise = xp.take(white, engine.put(shifted), 1).view(np.float32)
        columns = engine.put(root.reshape(len(amplitudes), -1).astype(np.float32)) @ noise
        # The sample's variance is put right, so that only the correlations are noisy.
        sample = columns**2 @ engine.put(np.repeat(weights / weights.sum(), 2).astype(np.float32))
        columns *= engine.put(np.repeat(np.sqrt(weights), 2).astype(np.float32))
        columns *= (engine.put(field.likely * sd[wanted].ravel().astype(np.float32)) / xp.sqrt(sample))[:, None]
        amplitudes[:, modes] += columns.view(np.complex64)
    return amplitudes


class Waves:
    """One region's modes on an engine. A slot is one of the wanted levels and a variable.

    Its arrays have only the modes that it has `kept`, of which the first `n_ocean` are the ocean's.
    """

    def __init__(self, engine: Engine, kriger: LevelKriger, levels: np.ndarray) -> None:
        self._engine = engine
        self._kriger = kriger
        self.data = kriger.heads
        self.spectra, self.kept = _spectra(kriger)
        self.n_ocean = int((self.kept < OCEAN_MODES).sum())
        amplitudes = amplitudes_of(engine, kriger, levels, self.spectra)
        self.amplitudes = engine.xp.take(amplitudes, engine.put(self.kept), 1)
        modes = _modes()
        turns = np.column_stack([modes.wavenumber, modes.frequency])[self.kept[: self.n_ocean]] / (2 * np.pi)
        self._turns_a_day = turns[:, -1]
        self._turns = engine.put(turns)

    def in_space(self, places: Points) -> Array:
        """(places, n_ocean): the factor of exp(i θ) that depends on the place."""
        position = np.column_stack([sphere.position_km(places.latitude, places.longitude), np.zeros(len(places))])
        return self._engine.waves(self._engine.put(position), self._turns)

    def in_time(self, heads: Points, days: np.ndarray | None, of_anomalies: bool) -> Array:
        """Likewise on the time, as a mean over so many days. The anomalies have none of the climatology's modes."""
        turns = self._turns_a_day
        waves = unit_circle(np.outer(heads.days, turns))
        if days is not None:
            waves *= np.sinc(np.outer(days, turns)).astype(np.float32)
        waves[:, -TREND_MODES:] *= self._years(heads)
        if of_anomalies:
            waves[:, np.searchsorted(self.kept, ANOMALY_MODES) : -TREND_MODES] = 0
        return self._engine.put(waves)

    def _years(self, heads: Points) -> np.ndarray:
        """(places, 1): by which the trend's modes are multiplied."""
        origins = [field.origin_days for field in self._kriger.field_set.fields if field.origin_days is not None]
        return ((heads.days - DAY_OFFSET - (origins or [0.0])[0]) / YEAR_DAYS).astype(np.float32)[:, None]

    def at(self, heads: Points) -> Array:
        """exp(i θ), (profiles, n_ocean)."""
        position = np.column_stack([sphere.position_km(heads.latitude, heads.longitude), heads.days])
        waves = self._engine.waves(self._engine.put(position), self._turns)
        waves[:, -TREND_MODES:] *= self._engine.put(self._years(heads))
        return waves

    def _local(self, heads: Points) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each field of a float or a profile, every profile's one mode, and exp(i θ) of that.

        A float's mode has a frequency that is drawn from its field's spectrum.
        """
        columns = profile_columns(heads, self._kriger.parameters.centre)
        for field in self._kriger.field_set.fields[self._kriger.field_set.n_ocean :]:
            slot, phase, speed = (scramble(columns[field.scope], seed=seed) for seed in range(3))
            frequency = field.position[2].get("days", 0.0) / np.sqrt(3)
            if frequency:
                distinct, which = np.unique(speed, return_inverse=True)
                frequency *= special.stdtrit(3, (distinct / 2.0**64).clip(1e-6, 1 - 1e-6))[which]
            first = FIRST_LOCAL_MODE[field.scope] - OCEAN_MODES + self.n_ocean
            mode = first + (slot % LOCAL_MODES[field.scope]).astype(int)
            turns = phase / 2.0**64 + frequency * columns["days"] / (2 * np.pi)
            yield mode, unit_circle(turns)

    def weighted_sums(self, weights: Array, heads: Points, step: int) -> Array:
        """(sums, modes) of exp(i θ) at the profiles, by `weights` (sums, profiles). It takes `step` of them at once."""
        engine = self._engine
        xp = engine.xp
        of_ocean = xp.zeros((len(weights), 2 * self.n_ocean), np.float32)
        for first in range(0, len(heads), step):
            of_ocean += weights[:, first : first + step] @ self.at(heads[first : first + step]).view(np.float32)
        sums = xp.zeros((len(self.kept), len(weights)), np.complex64)
        sums[: self.n_ocean] = of_ocean.view(np.complex64).T
        for mode, wave in self._local(heads):
            for first in range(0, len(heads), step):
                part = slice(first, first + step)
                distinct, which = np.unique(mode[part], return_inverse=True)
                by_mode = np.where(which[:, None] == np.arange(len(distinct)), wave[part, None], 0)
                products = weights[:, part] @ engine.put(by_mode).view(np.float32)
                sums[engine.put(distinct)] += products.view(np.complex64).T
        return xp.ascontiguousarray(sums.T)

    def noise(self, heads: Points, xi: Array) -> Array:
        """(profiles, slots, members): what a measurement adds to the ocean."""
        noise = self._engine.xp.zeros((len(heads), len(self.amplitudes), len(xi)), np.float32)
        for on_host in self._local(heads):
            mode, wave = map(self._engine.put, on_host)
            loads = (self.amplitudes.T[mode] * wave[:, None])[..., None]
            coefficients = xi.T[mode][:, None]
            noise += loads.real * coefficients.real - loads.imag * coefficients.imag
        return noise
