"""Columns of sea water, with the properties of TEOS-10 that derived fields are made of."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuargo.points import Points

STANDARD_SALINITY = 35.16504  # TEOS-10's, in g kg⁻¹


@dataclass(frozen=True)
class WaterColumns:
    """Its arrays are (places, pressures, versions). The first version is the estimate, and others are members."""

    places: Points
    pressures: np.ndarray  # rising, in dbar
    temperature: np.ndarray  # in situ
    salinity: np.ndarray  # practical
    is_exact: bool = True  # Otherwise Θ is exact only in the estimate, which is far quicker.

    def on(self, pressures: np.ndarray) -> "WaterColumns":
        """At some of its pressures."""
        if np.array_equal(pressures, self.pressures):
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
        """Versions that are not exact follow the estimate's tangent, which is good to 0.01 °C within 5 °C of it."""
        import gsw

        if self.is_exact:
            return gsw.CT_from_t(self.absolute_salinity, self.temperature, self.pressures[:, None])
        salinity = self.absolute_salinity[..., :1]
        temperature = self.temperature[..., :1]
        pressures = self.pressures[:, None]
        estimate = gsw.CT_from_t(salinity, temperature, pressures)
        by_salinity, by_temperature, _ = gsw.CT_first_derivatives_wrt_t_exact(salinity, temperature, pressures)
        change = by_temperature * (self.temperature - temperature) + by_salinity * (self.absolute_salinity - salinity)
        return estimate + change

    @cached_property
    def sigma0(self) -> np.ndarray:
        import gsw

        return gsw.sigma0(self.absolute_salinity, self.conservative_temperature)

    @cached_property
    def volume_anomaly(self) -> np.ndarray:
        """In m³ kg⁻¹, from water of standard salinity at 0 °C."""
        import gsw

        standard = gsw.specvol(STANDARD_SALINITY, 0.0, self.pressures[:, None])
        return gsw.specvol(self.absolute_salinity, self.conservative_temperature, self.pressures[:, None]) - standard

    def depths_at(self, pressures: np.ndarray) -> np.ndarray:
        """(places, pressures), in m."""
        import gsw

        return -gsw.z_from_p(pressures, self.places.latitude[:, None])

    @cached_property
    def depths(self) -> np.ndarray:
        """(places, pressures, 1): of its own pressures, which all the versions share."""
        return self.depths_at(self.pressures)[..., None]
