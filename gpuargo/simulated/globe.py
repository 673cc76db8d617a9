"""A global fleet at Argo's density, in a made-up ocean with the real sea floor, as daily files like the GDAC's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from gpuargo import sphere
from gpuargo.geography.bathymetry import shipped_depth_m
from gpuargo.points import DAY, EPOCH, YEAR_DAYS, Points
from gpuargo.simulated.basin import ANOMALIES, CYCLE_DAYS, MODES, NOISE, STEP_KM
from gpuargo.simulated.record import COARSE_PRESSURES, FINE_PRESSURES, SQUARE_DEGREES

SHALLOWEST_M = 2000.0  # of the sea in which floats stay
FIRST_FLOAT = 1_900_000
FILL_VALUE = 99999.0


@dataclass(frozen=True)
class Globe:
    box: tuple[float, float, float, float] = (-65, 65, -180, 180)  # south, north, west and east
    seed: int = 0

    @cached_property
    def _modes(self) -> np.ndarray:
        """(anomalies, MODES, 5): wavenumbers in the Earth's own frame, frequency and phase."""
        random = np.random.default_rng([self.seed, 0])
        shape = len(ANOMALIES), MODES
        modes = random.normal(size=(*shape, 4)) / np.sqrt(random.chisquare(5, (*shape, 1)) / 5)
        modes /= np.array([[kind.km, kind.km, kind.km, kind.days] for kind in ANOMALIES])[:, None]
        return np.concatenate([modes, random.uniform(0, 2 * np.pi, (*shape, 1))], -1)

    def truth(self, heads: Points, pressure: np.ndarray, over_days: float = 0.0) -> np.ndarray:
        """(places, levels, 2), as means over so many days."""
        latitude = np.radians(heads.latitude)[:, None]
        warmth = np.cos(latitude) ** 2
        season = np.cos(2 * np.pi * (heads.day_of_year[:, None] - 230) / YEAR_DAYS) * np.sinc(over_days / YEAR_DAYS)
        temperature = 2.5 + 25 * warmth * np.exp(-pressure / 550)
        temperature = temperature + 2.5 * np.sin(2 * latitude) * season * np.exp(-((pressure / 70) ** 2))
        salinity = 34.6 + (1.5 * warmth - 0.6) * np.exp(-pressure / 450)
        values = np.stack([temperature, salinity], -1)
        position = np.column_stack([sphere.position_km(heads.latitude, heads.longitude), heads.days])
        for anomaly, modes in zip(ANOMALIES, self._modes):
            waves = np.cos(position @ modes[:, :4].T + modes[:, 4]) * np.sinc(over_days * modes[:, 3] / (2 * np.pi))
            shape = 1 / np.cosh((pressure - anomaly.peak_dbar) / anomaly.reach_dbar)
            values += (np.sqrt(2 / MODES) * waves.sum(1)[:, None] * shape)[..., None] * [
                anomaly.temperature,
                anomaly.salinity,
            ]
        return values

    def is_open(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """Whether floats go there."""
        south, north, west, east = self.box
        inside = (latitude > south) & (latitude < north) & ((longitude - west) % 360 < east - west)
        return inside & (shipped_depth_m(latitude, longitude) > SHALLOWEST_M)

    def daily_heads(self, start: np.datetime64, n_days: int) -> Iterator[Points]:
        """Each day's profiles. A float that would drift out of the deep sea stays where it is."""
        random = np.random.default_rng([self.seed, 1])
        south, north, west, east = self.box
        count = round((north - south) * (east - west) / SQUARE_DEGREES**2)
        latitude, longitude = random.uniform([south, west], [north, east], (count, 2)).T
        afloat = self.is_open(latitude, longitude)
        latitude, longitude = latitude[afloat], longitude[afloat]
        for day in range(n_days):
            floats = np.arange(day % CYCLE_DAYS, len(latitude), CYCLE_DAYS)
            step = random.normal(0, STEP_KM / sphere.KM_PER_DEGREE, (2, len(floats)))
            moved = latitude[floats] + step[0], longitude[floats] + step[1] / np.cos(np.radians(latitude[floats]))
            may_move = self.is_open(*moved)
            latitude[floats[may_move]] = moved[0][may_move]
            longitude[floats[may_move]] = sphere.wrap_longitude(moved[1][may_move])
            time = start.astype("M8[s]") + day * 86_400 + random.integers(86_400, size=len(floats))
            heads = Points.at(latitude[floats].round(3), longitude[floats].round(3), 0.0, time)
            yield replace(heads, float_id=FIRST_FLOAT + floats)

    def _measured(self, heads: Points, random: np.random.Generator) -> np.ndarray:
        """(3, profiles, levels): pressure, temperature and salinity. Half of the floats have few levels."""
        assert heads.float_id is not None
        measured = np.full((3, len(heads), len(FINE_PRESSURES)), FILL_VALUE, np.float32)
        for half, pressures in enumerate((FINE_PRESSURES, COARSE_PRESSURES)):
            rows = np.flatnonzero(heads.float_id // CYCLE_DAYS % 2 == half)
            values = self.truth(heads[rows], pressures)
            values += random.normal(size=values.shape) * NOISE * (0.1 + np.exp(-pressures / 600))[:, None]
            measured[0, rows, : len(pressures)] = pressures
            measured[1:, rows, : len(pressures)] = np.moveaxis(values, -1, 0).round(3)
        return measured

    def write(self, folder: Path, start: np.datetime64, n_days: int) -> int:
        """Returns the number of profiles."""
        folder.mkdir(parents=True, exist_ok=True)
        random = np.random.default_rng([self.seed, 2])
        count = 0
        for day, heads in enumerate(self.daily_heads(start, n_days)):
            name = str(start.astype("M8[D]") + day).replace("-", "")
            _write_day(folder / f"{name}_prof.nc", heads, 1 + day // CYCLE_DAYS, self._measured(heads, random))
            count += len(heads)
        return count


def _write_day(path: Path, heads: Points, cycle: int, measured: np.ndarray) -> None:
    """In Argo's multi-profile layout, in delayed mode and with good flags."""
    import netCDF4

    assert heads.float_id is not None and heads.time is not None
    count = len(heads)

    def text(values: list[str]) -> np.ndarray:
        return np.array([value.ljust(16) for value in values], "S16").view("S1").reshape(len(values), 16)

    by_profile = {
        "CYCLE_NUMBER": np.full(count, cycle, "i4"),
        "LATITUDE": heads.latitude,
        "LONGITUDE": heads.longitude,
        "JULD": (heads.time - EPOCH) / DAY,
    }
    for name, letter in {"DATA_MODE": "D", "DIRECTION": "A", "POSITION_QC": "1", "JULD_QC": "1"}.items():
        by_profile[name] = np.full(count, letter, "S1")
    by_level = {"PRES_ADJUSTED_ERROR": np.full(measured.shape[1:], 2.4, "f4")}
    for name, values in zip(("PRES", "TEMP", "PSAL"), measured):
        for full_name in (name, f"{name}_ADJUSTED"):
            by_level[full_name] = values
            by_level[f"{full_name}_QC"] = np.where(values == FILL_VALUE, b" ", b"1")
    texts = {
        "PLATFORM_NUMBER": text([str(number) for number in heads.float_id]),
        "VERTICAL_SAMPLING_SCHEME": text(["Primary sampling"] * count),
    }
    groups = {
        ("STRING16",): {"DATA_TYPE": text(["Argo profile"])[0]},
        ("N_PROF",): by_profile,
        ("N_PROF", "STRING16"): texts,
        ("N_PROF", "N_LEVELS"): by_level,
    }
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.set_fill_off()
        for name, size in {"N_PROF": count, "N_LEVELS": measured.shape[-1], "STRING16": 16}.items():
            file.createDimension(name, size)
        # All are declared before any is written, since each declaration moves the data that are there.
        for dimensions, arrays in groups.items():
            for name, array in arrays.items():
                file.createVariable(
                    name, array.dtype, dimensions, fill_value=FILL_VALUE if array.dtype == "f4" else None
                )
        for arrays in groups.values():
            for name, array in arrays.items():
                file[name][...] = array
