"""Where columns cross a temperature or a density. Arrays are (places, pressures, versions), as in `WaterColumns`."""

from dataclasses import dataclass

import numpy as np

from gpuargo.seawater.mixed_layer import MIXED_LAYER_TOP
from gpuargo.seawater.water import WaterColumns

BARRIER_STEP = 0.2  # °C


@dataclass(frozen=True)
class Crossing:
    """The shallowest place at which a quantity rises to a threshold, between two levels.

    It is masked where the estimate starts beyond the threshold, or never reaches it. A member that does so is taken
    at the top or at the bottom of its column, so that its error still counts.
    """

    above: np.ndarray  # (places, 1, versions): the number of a level
    fraction: np.ndarray  # of the way to the next

    @classmethod
    def of(cls, values: np.ndarray, threshold: np.ndarray | float) -> "Crossing":
        reached = values >= threshold
        is_crossed = reached.any(1, keepdims=True)
        last_known = values.shape[1] - 1 - np.isfinite(values[:, ::-1, :1]).argmax(1, keepdims=True)
        below = np.where(is_crossed, reached.argmax(1, keepdims=True), last_known)
        above = np.maximum(below - 1, 0)
        upper, lower = (np.take_along_axis(values, level, 1) for level in (above, above + 1))
        with np.errstate(invalid="ignore", divide="ignore"):
            fraction = np.where(is_crossed, (threshold - upper) / (lower - upper), 1.0)
        fraction[below == 0] = 0
        exists = (is_crossed & (below > 0))[..., :1]
        return cls(above, np.where(exists, fraction, np.nan))

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """(places, versions)."""
        upper, lower = (np.take_along_axis(values, level, 1) for level in (self.above, self.above + 1))
        return (upper + self.fraction * (lower - upper))[:, 0]


def isotherm_depth(water: WaterColumns, degrees: float) -> np.ndarray:
    return Crossing.of(-water.temperature, -degrees).of_values(water.depths)


def barrier_layer_thickness(water: WaterColumns) -> np.ndarray:
    """From where density has risen as much as a cooling of 0.2 °C would raise it, to where it is 0.2 °C cooler.

    Both are measured from 10 dbar (de Boyer Montégut and others, 2007). It is negative in a compensated layer.
    """
    import gsw

    top = np.searchsorted(water.pressures, MIXED_LAYER_TOP)
    at_top = slice(top, top + 1)
    depths = water.depths[:, top:]
    cooled = water.conservative_temperature[:, at_top] - BARRIER_STEP
    isothermal = Crossing.of(-water.conservative_temperature[:, top:], -cooled)
    mixed = Crossing.of(water.sigma0[:, top:], gsw.sigma0(water.absolute_salinity[:, at_top], cooled))
    return isothermal.of_values(depths) - mixed.of_values(depths)


def on_densities(water: WaterColumns, densities: list[float]) -> dict[str, np.ndarray]:
    """Temperature, salinity and depth on surfaces of σ₀, each (places, densities, versions)."""
    crossings = [Crossing.of(water.sigma0, density) for density in densities]
    return {
        "temperature": np.stack([crossing.of_values(water.temperature) for crossing in crossings], 1),
        "salinity": np.stack([crossing.of_values(water.salinity) for crossing in crossings], 1),
        "depth": np.stack([crossing.of_values(water.depths) for crossing in crossings], 1),
    }
