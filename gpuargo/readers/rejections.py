"""Profiles that were read and have no value left, so that an audit can list them."""

import numpy as np

from gpuargo.points import NO_FLOAT, Points, scramble

REJECTION = np.dtype(
    [("profile", "i8"), ("float_id", "i8"), ("time", "i8"), ("latitude", "f8"), ("longitude", "f8"), ("reason", "O")]
)
NO_REJECTIONS = np.zeros(0, REJECTION)
NO_TIME = np.datetime64("NaT", "ns").view(np.int64)


def identities(profile: np.ndarray, float_id: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A number for each profile, which holds even where its position is lost."""
    return scramble(profile, float_id, time)


def rejections(heads: Points, failures: dict[str, np.ndarray]) -> np.ndarray:
    """Of the rows that fail, each for the first reason that holds. A profile is listed once."""
    failed = np.array([np.broadcast_to(fails, len(heads)) for fails in failures.values()])
    rows = np.flatnonzero(failed.any(0))
    listed = np.zeros(len(rows), REJECTION)
    for name in ("profile", "latitude", "longitude"):
        listed[name] = getattr(heads, name)[rows]
    listed["float_id"] = NO_FLOAT if heads.float_id is None else heads.float_id[rows]
    listed["time"] = NO_TIME if heads.time is None else heads.time[rows].view(np.int64)
    listed["reason"] = np.array(list(failures), object)[failed[:, rows].argmax(0)]
    return listed[np.unique(identities(listed["profile"], listed["float_id"], listed["time"]), return_index=True)[1]]
