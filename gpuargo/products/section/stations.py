"""The stations of a section. Each leg keeps one course, as a ship's does, so a leg along a parallel stays on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.geography.land import is_land

MOST_STATIONS = 2000
POLAR_DEGREES = 89.9  # No course can be kept at a pole.
LAND_SAMPLES = 12  # between two stations


def _stretched(latitude: np.ndarray | float) -> np.ndarray:
    """Mercator's, in radians."""
    return np.arcsinh(np.tan(np.radians(latitude)))


def _leg(start: sphere.Centre, end: sphere.Centre, step_km: float) -> np.ndarray:
    """(3, stations): latitude, longitude and distance of all but its start."""
    northward = end[0] - start[0]
    eastward = end[1] - start[1]
    rise = _stretched(end[0]) - _stretched(start[0])
    is_zonal = abs(northward) < 1e-6
    cosine = np.cos(np.radians(start[0])) if is_zonal else np.radians(northward) / rise
    length_km = sphere.KM_PER_DEGREE * np.hypot(northward, cosine * eastward)
    count = int(min(np.ceil(length_km / step_km - 1e-9), MOST_STATIONS))
    fraction = np.arange(1, count + 1) / max(count, 1)
    latitude = start[0] + fraction * northward
    of_the_way_east = fraction if is_zonal else (_stretched(latitude) - _stretched(start[0])) / rise
    return np.array([latitude, start[1] + of_the_way_east * eastward, fraction * length_km])


@dataclass(frozen=True)
class Stations:
    latitude: np.ndarray
    longitude: np.ndarray  # continuous, across the dateline too
    distance_km: np.ndarray

    def __len__(self) -> int:
        return len(self.latitude)

    @classmethod
    def along(cls, through: Sequence[sphere.Centre], step_km: float) -> "Stations":
        """Each leg goes the shorter way round, in equal steps of at most `step_km`."""
        latitudes, longitudes = np.array(through, float).T
        corners = zip(latitudes.clip(-POLAR_DEGREES, POLAR_DEGREES), np.unwrap(longitudes, period=360))
        legs = [np.array([[latitudes[0]], [longitudes[0]], [0.0]])]
        travelled_km = 0.0
        for start, end in pairwise(corners):
            legs.append(_leg(start, end, step_km) + np.array([[0], [0], [travelled_km]]))
            travelled_km = legs[-1][2].max(initial=travelled_km)
        stations = cls(*np.hstack(legs))
        if len(stations) < 2:
            raise InputError("the places of the section are all the same; give two that differ")
        if len(stations) > MOST_STATIONS:
            raise InputError(f"the section has over {MOST_STATIONS:,} stations; use a longer step, or fewer places")
        return stations

    def land_before(self) -> np.ndarray:
        """A count that rises wherever the path touches land. Two stations with the same count have none between."""
        position = np.linspace(0, len(self) - 1, LAND_SAMPLES * (len(self) - 1) + 1)
        places = (np.interp(position, np.arange(len(self)), degrees) for degrees in (self.latitude, self.longitude))
        return np.cumsum(is_land(*places))[::LAND_SAMPLES]
