"""The sea floor that we ship: a third of a degree, from NOAA's ETOPO5."""

from functools import cache
from importlib.resources import files

import numpy as np

from gpuargo.errors import log
from gpuargo.geography.land import value_at
from gpuargo.points import Points

CELLS_PER_DEGREE = 3
DBAR_PER_M = 1.01
DEEPEST_M = 2100


@cache
def shipped_depths_m() -> np.ndarray:
    """Depths in m, from 90°S and 180°W. `scripts/make_sea_floor.py` makes them."""
    with files("gpuargo.geography").joinpath("sea_floor.npz").open("rb") as file:
        return np.load(file, allow_pickle=False)["depth_m"]


def shipped_depth_m(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """0 on land, and at most DEEPEST_M. The coordinates broadcast together."""
    return value_at(shipped_depths_m(), latitude, longitude).astype(float)


def pressure_at(depth_m: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """In dbar. It is exact where it can matter, above the depth at which our grid is cut off."""
    import gsw

    pressure = depth_m * DBAR_PER_M
    shallow = (depth_m > 0) & (depth_m < DEEPEST_M)
    pressure[shallow] = gsw.p_from_z(-depth_m[shallow], np.broadcast_to(latitude, depth_m.shape)[shallow])
    return pressure


def warn_of_buried(targets: Points, pressure: np.ndarray | float) -> None:
    floor_dbar = pressure_at(shipped_depth_m(targets.latitude, targets.longitude), targets.latitude)
    count = int((floor_dbar < pressure).sum())
    if count:
        log.warning(
            "%d of %d targets are on land or reach under the sea floor, by a grid of a third of a degree; "
            "where that is so, their predictions mean nothing",
            count,
            len(targets),
        )
