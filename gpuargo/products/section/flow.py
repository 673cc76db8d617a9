"""Geostrophic flow across a section, between pairs of stations. It is positive to the left of the path."""

from dataclasses import dataclass

import numpy as np

from gpuargo.products.section.stations import Stations
from gpuargo.seawater.geostrophy import coriolis
from gpuargo.seawater.layers import trapezoid_widths
from gpuargo.seawater.mapped_water import COLUMN_PRESSURES, PASCALS, MappedWater, weights_below

SVERDRUP = 1e6  # m³ s⁻¹


def summed_height(water: MappedWater) -> np.ndarray:
    """(places, versions): dynamic height summed over depth, in m³ s⁻². Its differences over f are transports."""
    pressures = np.append(0, COLUMN_PRESSURES)
    depths = water.whole.depths_at(pressures)
    weights = trapezoid_widths(depths) @ (PASCALS * weights_below(pressures))
    return np.vecmat(weights, water.whole.volume_anomaly)


@dataclass(frozen=True)
class StationPairs:
    """Each station that has a whole column, with the next that has. A pair may span a ridge or a gap, but not land."""

    first: np.ndarray
    second: np.ndarray
    coriolis: np.ndarray  # NaN if the pair touches the band around the equator
    metres: np.ndarray
    n_stations: int

    @classmethod
    def of(cls, stations: Stations, has_column: np.ndarray) -> "StationPairs":
        known = np.flatnonzero(has_column)
        is_joined = np.diff(stations.land_before()[known]) == 0
        first, second = known[:-1][is_joined], known[1:][is_joined]
        ends = stations.latitude[[first, second]]
        is_balanced = coriolis(ends[0]) * coriolis(ends[1]) > 0
        metres = 1000 * (stations.distance_km[second] - stations.distance_km[first])
        return cls(first, second, np.where(is_balanced, coriolis(ends.mean(0)), np.nan), metres, len(stations))

    def _flow(self, height: np.ndarray) -> np.ndarray:
        return ((height[self.second] - height[self.first]).T / self.coriolis).T

    def velocity(self, dynamic_height: np.ndarray) -> np.ndarray:
        """(stations, ...) in m s⁻¹: the mean over the one or two pairs that each station belongs to."""
        flow = self._flow(dynamic_height)
        total = np.zeros_like(dynamic_height)
        metres = np.zeros(self.n_stations)
        for end in (self.first, self.second):
            total[end] += flow
            metres[end] += self.metres
        return (total.T / np.where(metres > 0, metres, np.nan)).T

    def cumulative_transport(self, summed: np.ndarray) -> np.ndarray:
        """(stations, ...) in Sv, from the start of the path."""
        steps = np.zeros_like(summed) if len(self.first) else np.full_like(summed, np.nan)
        steps[self.second] = self._flow(summed) / SVERDRUP
        return np.cumsum(steps, 0)
