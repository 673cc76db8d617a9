"""The coordinates of profiles about a model's centre, and grids of factors over them."""

import numpy as np

from gpuargo import sphere
from gpuargo.points import NO_FLOAT, Points, scramble

DAY_OFFSET = 25_000  # mid-2018. Small numbers keep differences precise.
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
