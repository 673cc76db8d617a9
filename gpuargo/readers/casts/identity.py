"""What tells one cast from another, and which instruments are left out."""

import numpy as np
import pandas as pd

from gpuargo import sphere
from gpuargo.points import scramble

BATHYTHERMOGRAPH = "from a bathythermograph (XBT or MBT), whose bias is as large as decades of warming"
PLACE_PARTS = 100  # of a degree, to which two archives' copies of a cast agree


def instrument_codes(texts: np.ndarray) -> np.ndarray:
    """Of WMO's table 1770, or NaN."""
    return pd.to_numeric(np.char.decode(texts, "latin-1").ravel(), errors="coerce").astype(float).reshape(texts.shape)


def are_bathythermographs(codes: np.ndarray) -> np.ndarray:
    return ((codes >= 1) & (codes < 700)) | np.isin(codes, (800, 900))


def are_floats(codes: np.ndarray) -> np.ndarray:
    return (codes >= 831) & (codes < 900)


def cast_labels(latitude: np.ndarray, longitude: np.ndarray, time: np.ndarray, distinct: bool = True) -> np.ndarray:
    """From the place and the minute, since archives name ships and stations each in their own way.

    Where the entries are `distinct` casts, those that share both are numbered apart.
    """
    place = [
        np.round(degrees * PLACE_PARTS) + 0.0 for degrees in (latitude.astype(float), sphere.wrap_longitude(longitude))
    ]
    labels = scramble(*place, (time + np.timedelta64(30, "s")).astype("M8[m]"))
    repeat = pd.Series(labels).groupby(labels).cumcount().to_numpy(np.int64)
    return (scramble(labels, repeat * distinct) >> np.uint64(11)).astype(np.int64)
