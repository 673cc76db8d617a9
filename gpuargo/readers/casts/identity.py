"""What tells one cast from another, and which instruments are left out."""

import hashlib
import re

import numpy as np
import pandas as pd

from gpuargo import sphere
from gpuargo.points import scramble
from gpuargo.readers.arrays import strings

BATHYTHERMOGRAPH = "from a bathythermograph (XBT or MBT), whose bias is as large as decades of warming"


def instrument_codes(texts: np.ndarray) -> np.ndarray:
    """Of WMO's table 1770, or NaN."""
    return pd.to_numeric(np.char.decode(texts, "latin-1").ravel(), errors="coerce").astype(float).reshape(texts.shape)


def are_bathythermographs(codes: np.ndarray) -> np.ndarray:
    return ((codes >= 1) & (codes < 700)) | np.isin(codes, (800, 900))


def are_floats(codes: np.ndarray) -> np.ndarray:
    return (codes >= 831) & (codes < 900)


def station_codes(*names: np.ndarray) -> np.ndarray:
    """A hash of each cast's names, such as its cruise, station and number. It is 0 where one of them is empty."""
    codes = []
    for parts in zip(*(strings(column).tolist() for column in names)):
        text = b"/".join(re.sub(rb"^0+(?=.)|\.0$", b"", part.upper()) for part in parts)
        codes.append(int.from_bytes(hashlib.sha256(text).digest()[:7]) if all(parts) else 0)
    return np.array(codes, np.int64)


def cast_labels(
    latitude: np.ndarray, longitude: np.ndarray, time: np.ndarray, station: np.ndarray, distinct: bool = True
) -> np.ndarray:
    """From the place, the time and the station's code. `matching` finds the copies that differ a little in those.

    Where the entries are `distinct` casts, those that share all three are numbered apart.
    """
    labels = scramble(latitude.astype(float) + 0.0, sphere.wrap_longitude(longitude.astype(float)) + 0.0, time, station)
    repeat = pd.Series(labels).groupby(labels).cumcount().to_numpy(np.int64)
    return (scramble(labels, repeat * distinct) >> np.uint64(11)).astype(np.int64)
