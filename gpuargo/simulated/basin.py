"""A basin with a front, seasons, a warming and eddies, and floats that drift through it.

It is a formula, not a draw from any of our models, and its mean over a month is exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from gpuargo import sphere
from gpuargo.points import DAY, YEAR_DAYS, Points
from gpuargo.seawater.layers import Layer, quadrature
from gpuargo.seawater.mapped_water import GRAVITY
from gpuargo.variables import MAX_PRESSURE

START = np.datetime64("2022-01-01", "ns")
CYCLE_DAYS = 10
MODES = 150  # of each kind of anomaly
WESTWARD_KM_PER_DAY = 1.0
NOISE = (0.08, 0.008)  # of temperature and salinity at the surface
STEP_KM = 45.0  # of a float in a cycle, at random
CURRENT_KM = 25.0  # and eastward, in the front
MASS_RISE_M = 0.002  # a year, in sea level
STERIC_NODES = 12
MARGIN_DEGREES = 2.0  # by which a map of sea level reaches beyond the box


@dataclass(frozen=True)
class _Anomaly:
    km: float
    days: float
    temperature: float  # the standard deviation, where it is largest
    salinity: float
    peak_dbar: float
    reach_dbar: float


ANOMALIES = (
    _Anomaly(150, 120, 0.7, 0.07, 300, 600),  # eddies of the thermocline
    _Anomaly(400, 70, 0.4, 0.02, 0, 150),  # weather
    _Anomaly(200, 120, 0.0, 0.05, 0, 400),  # rain, and water of other origin
)


@dataclass(frozen=True)
class Basin:
    box: tuple[float, float, float, float] = (-40, -27, -32, -12)  # south, north, west and east
    seed: int = 0
    warming: float = 0.15  # °C a year, at the surface
    front_km: float = 170.0  # half of its width
    start: np.datetime64 = START
    season: float = 2.5  # °C at the surface. Nothing mixes, so over about 1.5 the water is unstable in winter.

    @property
    def centre(self) -> tuple[float, float]:
        return (self.box[0] + self.box[1]) / 2, (self.box[2] + self.box[3]) / 2

    @cached_property
    def _modes(self) -> np.ndarray:
        """(anomalies, MODES, 4): wavenumbers east and north, frequency and phase. Their tails are heavy."""
        random = np.random.default_rng([self.seed, 0])
        shape = len(ANOMALIES), MODES
        modes = random.normal(size=(*shape, 3)) / np.sqrt(random.chisquare(5, (*shape, 1)) / 5)
        modes /= np.array([[kind.km, kind.km, kind.days] for kind in ANOMALIES])[:, None]
        modes[..., 2] += WESTWARD_KM_PER_DAY * modes[..., 0]
        return np.concatenate([modes, random.uniform(0, 2 * np.pi, (*shape, 1))], -1)

    def across_front(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """From -1 on its cold side to 1 on its warm one."""
        return np.tanh((north - 120 * np.sin(east / 260)) / self.front_km)

    def truth(self, heads: Points, pressure: np.ndarray, over_days: np.ndarray | float = 0.0) -> np.ndarray:
        """(places, levels, 2) at `pressure` (levels,) or (places, levels), as means over so many days."""
        assert heads.time is not None
        east, north = sphere.local_km(heads.latitude, heads.longitude, self.centre).T[..., None]
        days = ((heads.time - self.start) / DAY)[:, None]
        length = np.broadcast_to(over_days, len(heads))[:, None]
        front = self.across_front(east, north) + north / 900
        season = np.cos(2 * np.pi * (days - 45) / YEAR_DAYS) * np.sinc(length / YEAR_DAYS)
        temperature = 2.5 + (15 + 2.2 * front + self.warming * days / YEAR_DAYS) * np.exp(-pressure / 550)
        temperature = temperature + self.season * season * np.exp(-((pressure / 70) ** 2))
        salinity = (
            34.6 + (0.9 + 0.25 * front) * np.exp(-pressure / 450) - 0.25 * np.exp(-(((pressure - 900) / 450) ** 2))
        )
        values = np.stack([temperature, salinity], -1)
        for anomaly, modes in zip(ANOMALIES, self._modes):
            phase = np.hstack([east, north, days]) @ modes[:, :3].T + modes[:, 3]
            field = (np.cos(phase) * np.sinc(length * modes[:, 2] / (2 * np.pi))).sum(1) * np.sqrt(2 / MODES)
            shape = 1 / np.cosh((pressure - anomaly.peak_dbar) / anomaly.reach_dbar)
            values += (field[:, None] * shape)[..., None] * [anomaly.temperature, anomaly.salinity]
        return values

    def steric_height(self, heads: Points, over_days: np.ndarray | float = 0.0) -> np.ndarray:
        """In m, of the surface over 2000 dbar."""
        import gsw

        pressure, widths = quadrature(Layer(0, MAX_PRESSURE), STERIC_NODES)
        temperature, salinity = np.moveaxis(self.truth(heads, pressure, over_days), -1, 0)
        absolute = gsw.SR_from_SP(salinity)
        volume = gsw.specvol_anom_standard(absolute, gsw.CT_from_t(absolute, temperature, pressure), pressure)
        return volume @ widths * 1e4 / GRAVITY

    def sea_level(self, days: int, step_days: int = 10, degrees: float = 0.5, noise_m: float = 0.01) -> xr.Dataset:
        """As an altimeter would map it: the steric height, a rise in the ocean's mass, and noise. It is in `sla`."""
        south, north, west, east = self.box
        latitudes = np.arange(south - MARGIN_DEGREES, north + MARGIN_DEGREES + 1e-9, degrees)
        longitudes = np.arange(west - MARGIN_DEGREES, east + MARGIN_DEGREES + 1e-9, degrees)
        elapsed = np.arange(0, days + step_days, step_days)
        times = self.start + elapsed * DAY
        height = np.array([self.steric_height(Points.at(latitudes[:, None], longitudes, 0, time)) for time in times])
        height += MASS_RISE_M * elapsed[:, None] / YEAR_DAYS - height.mean(0)
        height += np.random.default_rng([self.seed, 2]).normal(0, noise_m, height.shape)
        axes = {"time": times, "latitude": latitudes, "longitude": longitudes}
        grid = height.reshape([len(axis) for axis in axes.values()]).astype(np.float32)
        return xr.Dataset({"sla": (list(axes), grid, {"units": "m", "long_name": "simulated sea level"})}, axes)

    def tracks(self, floats: int, cycles: int, random: np.random.Generator) -> Points:
        """By float and then by cycle. Floats turn back at the north and south, and come in again in the west."""
        south, north, west, east = self.box
        latitude = random.uniform(south, north, floats)
        longitude = random.uniform(west, east, floats)
        tracks = []
        for _ in range(cycles):
            tracks.append((latitude, longitude))
            step = random.normal(0, STEP_KM, (2, floats))
            step[1] += CURRENT_KM * (1 - self.across_front(*sphere.local_km(latitude, longitude, self.centre).T) ** 2)
            latitude = north - np.abs(north - south - np.abs(latitude + step[0] / sphere.KM_PER_DEGREE - south))
            longitude = longitude + step[1] / sphere.KM_PER_DEGREE / np.cos(np.radians(latitude))
            longitude = west + (longitude - west) % (east - west)
        days = CYCLE_DAYS * (np.arange(cycles) + random.uniform(0, 1, (floats, 1)))
        latitudes, longitudes = np.transpose(tracks, (1, 2, 0)).round(3)
        return Points.at(latitudes, longitudes, 0.0, self.start + (days * 86_400).astype("m8[s]"))

    def profiles(self, floats: int, days: int, pressures: np.ndarray) -> Points:
        """What the floats measure."""
        random = np.random.default_rng([self.seed, 1])
        cycles = days // CYCLE_DAYS
        heads = self.tracks(floats, cycles, random)
        numbers = np.arange(len(heads))
        return self.measured(replace(heads, profile=numbers, float_id=1001 + numbers // cycles), pressures, random)

    def measured(self, heads: Points, pressures: np.ndarray, random: np.random.Generator) -> Points:
        """The truth with a sensor's noise."""
        values = self.truth(heads, pressures)
        values += random.normal(size=values.shape) * NOISE * (0.1 + np.exp(-pressures / 600))[:, None]
        rows = heads[np.repeat(np.arange(len(heads)), len(pressures))]
        return replace(rows, pressure=np.tile(pressures, len(heads)), values=values.reshape(-1, 2).round(4))
