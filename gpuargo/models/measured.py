"""Families that take measured values: a mean profile plus a sum of fields, kriged one level at a time.

Besides its own keys, the spec of such a family has these, which `inference.measured` reads and writes:

    centre        a place in the water that was fitted
    levels        the pressures on which it is kriged
    mean          each variable's mean profile on them
    calibration   factors on its errors, by depth and place
    suspects      floats that disagree with their neighbours
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuargo import sphere
from gpuargo.models.family import Family, Prior
from gpuargo.models.parameters import Parameter
from gpuargo.points import NO_FLOAT, Points, scramble

DAY_OFFSET = 25_000  # mid-2018. Small numbers keep differences precise.
YEAR_DAYS = 365.2425
GRID_AXES = ("pressure", "north_km", "east_km")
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


def on_grid(grid: dict, variable: str, centre: tuple[float, float], heads: Points, pressure: np.ndarray) -> np.ndarray:
    """The logarithm of a grid of factors, which is level beyond its edges. `pressure` is (places, k), as the result."""
    from scipy.interpolate import interpn

    east, north = sphere.local_km(heads.latitude, heads.longitude, centre).T
    axes = [grid[name] for name in GRID_AXES]
    places = np.broadcast_arrays(pressure, north[:, None], east[:, None])
    inside = [np.clip(x, axis[0], axis[-1]) for x, axis in zip(places, axes)]
    return interpn(axes, np.log(grid[variable]), np.stack(inside, -1))


@dataclass(frozen=True)
class Field:
    """One term of the covariance: `covariance` between levels and variables, times (1 + d) exp(-d) cos(frequency Δt).

    d is the distance in `ranges`. A field of one float or one profile is zero between different ones.
    """

    name: str
    scope: Literal["ocean", "platform", "profile"]
    ranges: tuple[float, float, float]  # km east, km north and days; infinite where the field does not change
    covariance: np.ndarray  # (levels, variables, levels, variables)
    drift: tuple[float, float] = (0.0, 0.0)  # km a day, east and north
    tilt: float = 0.0  # km north for each km east, of the lines along which the eastward range holds
    frequency: float = 0.0  # radians a day

    @property
    def lasting(self) -> bool:
        """Whether it is part of the seasonal mean."""
        return self.scope == "ocean" and bool(np.isinf(self.ranges[2]))

    @property
    def variance(self) -> np.ndarray:
        """(levels, variables)."""
        return np.einsum("lvlv->lv", self.covariance)

    def sites(self, columns: Columns, later: np.ndarray | float = 0.0) -> np.ndarray:
        """(profiles, 5) from `profile_columns`, so many days later: a scaled position, a cosine and a sine."""
        days = columns["days"] + later
        across = [columns.get(self.scope), np.zeros_like(days)]
        if self.scope == "ocean":
            east = columns["east"] - self.drift[0] * days
            north = columns["north"] - self.drift[1] * days
            across = [east / self.ranges[0], (north - self.tilt * east) / self.ranges[1]]
        phase = self.frequency * days
        return np.column_stack([*across, days / self.ranges[2], np.cos(phase), np.sin(phase)])  # type: ignore[list-item]


class MeasuredFamily(Family):
    takes = "measurements"
    space_time = True

    def variables(self, spec: dict) -> tuple[str, ...]:
        return super().variables(spec["mean"])

    def reference(self, spec: dict, pressure: np.ndarray, variables: tuple[str, ...]) -> np.ndarray:
        """Monotone cubics between the levels, and level beyond them."""
        from scipy.interpolate import PchipInterpolator

        levels = spec["levels"]
        profile = np.transpose([spec["mean"][name] for name in variables])
        if len(levels) == 1:
            return np.tile(profile, (len(pressure), 1))
        return PchipInterpolator(levels, profile)(np.clip(pressure, levels[0], levels[-1]))

    @abstractmethod
    def fields(self, spec: dict, variables: tuple[str, ...]) -> list[Field]:
        """The same covariance as `components` gives, on the levels."""

    @abstractmethod
    def described(self, points: Points, levels: np.ndarray, values: np.ndarray, others: list[dict]) -> dict:
        """The model at the centre of the prior, which `others` inform: estimates from other regions.

        `points` has one row for each profile, and `values` is (profiles, levels, 2).
        """

    @abstractmethod
    def prior(self, spec: dict, free: list[Parameter], centre: np.ndarray) -> Prior:
        """`centre` is the prior's centre on the optimiser's scale."""
