"""Columns of sea water, with the properties of TEOS-10 that derived fields are made of."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuargo.points import Points


@dataclass(frozen=True)
class WaterColumns:
    """Its arrays are (places, pressures, versions). The first version is the estimate, and others are members."""

    places: Points
    pressures: np.ndarray  # rising, in dbar
    temperature: np.ndarray  # in situ
    salinity: np.ndarray  # practical

    def on(self, pressures: np.ndarray) -> "WaterColumns":
        """At some of its pressures."""
        if len(pressures) == len(self.pressures):
            return self
        rows = np.searchsorted(self.pressures, pressures)
        return replace(
            self, pressures=pressures, temperature=self.temperature[:, rows], salinity=self.salinity[:, rows]
        )

    @cached_property
    def absolute_salinity(self) -> np.ndarray:
        import gsw

        # The atlas of absolute salinity is slow, and its correction is the same for every version.
        estimate = self.salinity[..., 0]
        correction = gsw.SA_from_SP(
            estimate, self.pressures, self.places.longitude[:, None], self.places.latitude[:, None]
        )
        correction -= gsw.SR_from_SP(estimate)
        return gsw.SR_from_SP(self.salinity) + correction[..., None]

    @cached_property
    def conservative_temperature(self) -> np.ndarray:
        import gsw

        return gsw.CT_from_t(self.absolute_salinity, self.temperature, self.pressures[:, None])

    @cached_property
    def sigma0(self) -> np.ndarray:
        import gsw

        return gsw.sigma0(self.absolute_salinity, self.conservative_temperature)
