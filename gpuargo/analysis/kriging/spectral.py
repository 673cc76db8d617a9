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
# Wavenumbers and frequencies are normal, with each of these inverse scales equally often.
ANOMALY_KM = np.geomspace(12, 8000, 10)
CLIMATOLOGY_KM = np.geomspace(40, 10_000, 9)
TREND_KM = np.geomspace(2500, 15_000, 4)
ANOMALY_DAYS = np.geomspace(4, 2000, 7)
SLOTS = 2 * len(vertical.LEVELS)  # of levels, for each variable
LOADS_AT_ONCE = 512  # slots times members; bounds the working memory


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


def _amplitudes(engine: Engine, kriger: LevelKriger, wanted: np.ndarray) -> Array:
    """A, (slots, MODES). The symmetric root changes little from one region's parameters to the next's."""
    xp = engine.xp
    levels = kriger.levels
    steps = np.arange(len(levels))
    slot = np.maximum.accumulate(np.searchsorted(vertical.LEVELS, levels) - steps) + steps
    white = engine.put(_modes().columns[slot % SLOTS][:, slots(kriger.model.variables)].reshape(-1, ANOMALY_MODES))
    amplitudes = xp.zeros((len(wanted) * len(kriger.model.variables), MODES), np.complex64)
    for field, covariance in zip(kriger.field_set.fields, kriger.field_set.covariances):
        sd = np.sqrt(np.einsum("lvlv->lv", covariance))
        eigenvalues, vectors = np.linalg.eigh(covariance.reshape(sd.size, -1) / np.outer(sd, sd))
        root = ((vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T).reshape(*sd.shape, -1)[wanted]
        modes, weights = _spectrum(field, kriger.parameters.centre)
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
    """One region's modes on an engine. A slot is one of the wanted levels and a variable."""

    def __init__(self, engine: Engine, kriger: LevelKriger, levels: np.ndarray) -> None:
        self._engine = engine
        self._kriger = kriger
        self.amplitudes = _amplitudes(engine, kriger, levels)
        modes = _modes()
        self._turns = engine.put(np.column_stack([modes.wavenumber, modes.frequency]) / (2 * np.pi))

    def in_space(self, places: Points) -> Array:
        """(places, OCEAN_MODES): the factor of exp(i θ) that depends on the place."""
        position = np.column_stack([sphere.position_km(places.latitude, places.longitude), np.zeros(len(places))])
        return self._engine.waves(self._engine.put(position), self._turns)

    def in_time(self, heads: Points, days: np.ndarray | None, of_anomalies: bool) -> Array:
        """Likewise on the time, as a mean over so many days. The anomalies have none of the climatology's modes."""
        turns = _modes().frequency / (2 * np.pi)
        waves = unit_circle(np.outer(heads.days, turns))
        if days is not None:
            waves *= np.sinc(np.outer(days, turns)).astype(np.float32)
        waves[:, -TREND_MODES:] *= self._years(heads)
        if of_anomalies:
            waves[:, ANOMALY_MODES:-TREND_MODES] = 0
        return self._engine.put(waves)

    def _years(self, heads: Points) -> np.ndarray:
        """(places, 1): by which the trend's modes are multiplied."""
        origins = [field.origin_days for field in self._kriger.field_set.fields if field.origin_days is not None]
        return ((heads.days - DAY_OFFSET - (origins or [0.0])[0]) / YEAR_DAYS).astype(np.float32)[:, None]

    def at(self, heads: Points) -> Array:
        """exp(i θ), (profiles, OCEAN_MODES)."""
        position = np.column_stack([sphere.position_km(heads.latitude, heads.longitude), heads.days])
        waves = self._engine.waves(self._engine.put(position), self._turns)
        waves[:, -TREND_MODES:] *= self._engine.put(self._years(heads))
        return waves

    def local(self, heads: Points) -> Iterator[tuple[Array, Array]]:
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
            first = FIRST_LOCAL_MODE[field.scope]
            mode = first + (slot % LOCAL_MODES[field.scope]).astype(int)
            turns = phase / 2.0**64 + frequency * columns["days"] / (2 * np.pi)
            yield self._engine.put(mode), self._engine.put(unit_circle(turns))

    def of_profiles(self, heads: Points) -> Array:
        """(profiles, MODES): exp(i θ) of the ocean's modes, and of each profile's own."""
        xp = self._engine.xp
        local = xp.zeros((len(heads), MODES - OCEAN_MODES), np.complex64)
        for mode, wave in self.local(heads):
            local[xp.arange(len(heads)), mode - OCEAN_MODES] = wave
        return xp.concatenate([self.at(heads), local], 1)

    def summed(self, waves: Array, xi: Array) -> Array:
        """(places, slots, members): draws of the ocean, from its `waves` at some places."""
        n_slots = len(self.amplitudes)
        draws = self._engine.xp.empty((len(waves), n_slots, len(xi)), np.float32)
        step = max(1, LOADS_AT_ONCE // len(xi))
        for first in range(0, n_slots, step):
            # The real part of a product is a real product with the conjugate, of both parts side by side.
            loads = self.amplitudes[first : first + step, None, :OCEAN_MODES].conj() * xi[:, :OCEAN_MODES].conj()
            products = waves.view(np.float32) @ loads.reshape(-1, OCEAN_MODES).view(np.float32).T
            draws[:, first : first + step] = products.reshape(len(waves), -1, len(xi))
        return draws

    def noise(self, heads: Points, xi: Array) -> Array:
        """(profiles, slots, members): what a measurement adds to the ocean."""
        noise = self._engine.xp.zeros((len(heads), len(self.amplitudes), len(xi)), np.float32)
        for mode, wave in self.local(heads):
            loads = (self.amplitudes.T[mode] * wave[:, None])[..., None]
            coefficients = xi.T[mode][:, None]
            noise += loads.real * coefficients.real - loads.imag * coefficients.imag
        return noise
