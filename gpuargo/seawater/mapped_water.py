"""Mapped columns, with what several derived fields share. Each of those is worked out once, when it is first needed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuargo.models import vertical
from gpuargo.seawater.geostrophy import Neighbours
from gpuargo.seawater.layers import trapezoid_widths
from gpuargo.seawater.water import STANDARD_SALINITY, WaterColumns
from gpuargo.variables import MAX_PRESSURE

COLUMN_PRESSURES = vertical.LEVELS  # on which a field of the whole column is found, whatever else is mapped
GRAVITY = 9.7963  # TEOS-10's, in m s⁻²
GRADIENT_DBAR = 10.0  # above and below a pressure
PASCALS = 1e4  # in a decibar


def around(pressures: np.ndarray) -> np.ndarray:
    """(2, pressures): between which the vertical gradient at each is taken. Above its first level a map has none."""
    return np.clip(pressures + np.array([[-GRADIENT_DBAR], [GRADIENT_DBAR]]), COLUMN_PRESSURES[0], MAX_PRESSURE)


def weights_below(pressures: np.ndarray) -> np.ndarray:
    """(pressures, COLUMN_PRESSURES), in dbar: they integrate from each pressure down to the last of the column's.

    The integrand is linear between the column's pressures, and constant above the first.
    """
    weights = []
    for pressure in pressures:
        nodes = np.append(pressure, COLUMN_PRESSURES[pressure < COLUMN_PRESSURES])
        weights.append(trapezoid_widths(nodes) @ vertical.hats(nodes, COLUMN_PRESSURES.tolist()))
    return np.array(weights)


def _height(volume_anomaly: np.ndarray) -> np.ndarray:
    """Of the surface, in m."""
    return weights_below(np.zeros(1))[0] @ volume_anomaly * PASCALS / GRAVITY


@dataclass(frozen=True)
class MappedWater:
    """Its arrays are (places, wanted pressures, versions), or of the whole column (places, versions)."""

    columns: WaterColumns  # on all the pressures that its fields need
    wanted: np.ndarray
    neighbours: Neighbours | None = None  # if the places are on a grid

    @cached_property
    def at_wanted(self) -> WaterColumns:
        return self.columns.on(self.wanted)

    @cached_property
    def whole(self) -> WaterColumns:
        return replace(self.columns, is_exact=False).on(COLUMN_PRESSURES)

    @cached_property
    def dynamic_height(self) -> np.ndarray:
        return PASCALS * weights_below(self.wanted) @ self.whole.volume_anomaly

    @cached_property
    def velocity(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.neighbours is not None
        return self.neighbours.velocity(self.dynamic_height)

    @cached_property
    def steric_height(self) -> np.ndarray:
        return _height(self.whole.volume_anomaly)

    @cached_property
    def thermosteric_height(self) -> np.ndarray:
        import gsw

        pressures = COLUMN_PRESSURES[:, None]
        warmed = gsw.specvol(STANDARD_SALINITY, self.whole.conservative_temperature, pressures)
        return _height(warmed - gsw.specvol(STANDARD_SALINITY, 0.0, pressures))

    @cached_property
    def buoyancy_frequency_squared(self) -> np.ndarray:
        """As gsw.Nsquared has it, from the two waters' densities at the pressure between them."""
        import gsw

        ends = around(self.wanted)
        middle = ends.mean(0)[:, None]
        upper, lower = (
            gsw.rho(water.absolute_salinity, water.conservative_temperature, middle)
            for water in map(replace(self.columns, is_exact=False).on, ends)
        )
        gravity = gsw.grav(self.columns.places.latitude[:, None, None], middle)
        return gravity**2 * (lower - upper) / (PASCALS * (ends[1] - ends[0])[:, None])
