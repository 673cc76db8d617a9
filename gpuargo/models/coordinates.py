"""The coordinates of profiles about a model's centre, and grids of factors over them."""

from dataclasses import dataclass

import numpy as np

from gpuargo import sphere
from gpuargo.points import NO_FLOAT, Points, scramble
from gpuargo.variables import VARIABLES

LARGE_DRIFT = 5.0  # km a day: the speed of a mid-latitude eddy
DAY_OFFSET = 25_000  # mid-2018. Small numbers keep differences precise.

Columns = dict[str, np.ndarray]  # as `profile_columns` gives them


def _apart(*columns: np.ndarray) -> np.ndarray:
    """A coordinate that is equal for equal rows, and otherwise so different that nothing is shared.

    52 bits of a hash are exact in a double, and exp(-1024) is zero.
    """
    return (scramble(*columns) >> np.uint64(12)).astype(float) * 1024


def profile_columns(heads: Points, centre: tuple[float, float]) -> Columns:
    """Each profile's km east and north, its days, and coordinates that part it from other profiles and floats."""
    east, north = sphere.local_km(heads.latitude, heads.longitude, centre).T
    days = heads.days - DAY_OFFSET
    profile = _apart(heads.latitude + 0.0, sphere.wrap_longitude(heads.longitude) + 0.0, days)
    platform = profile
    if heads.float_id is not None:
        platform = np.where(heads.float_id == NO_FLOAT, profile, _apart(heads.float_id))
    return {"east": east, "north": north, "days": days, "profile": profile, "platform": platform}


@dataclass(frozen=True)
class FactorGrid:
    """Factors on each variable's spread or errors, at the nodes of a grid about a centre."""

    pressure: list[float]
    north_km: list[float]
    east_km: list[float]
    factors: dict[str, list]  # for each variable, nested in that order

    @classmethod
    def of(cls, plain: dict) -> "FactorGrid":
        factors = {name: plain[name] for name in VARIABLES if name in plain}
        return cls(plain["pressure"], plain["north_km"], plain["east_km"], factors)

    def logarithm(self, variable: str, centre: tuple[float, float], heads: Points, pressure: np.ndarray) -> np.ndarray:
        """It is level beyond the grid's edges. `pressure` is (places, k), as the result is."""
        from scipy.interpolate import interpn

        east, north = sphere.local_km(heads.latitude, heads.longitude, centre).T
        axes = [self.pressure, self.north_km, self.east_km]
        places = np.broadcast_arrays(pressure, north[:, None], east[:, None])
        inside = [np.clip(x, axis[0], axis[-1]) for x, axis in zip(places, axes)]
        return interpn(axes, np.log(self.factors[variable]), np.stack(inside, -1))
