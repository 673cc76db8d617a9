"""Rows that each have their own time, as a lowered instrument records them, joined into casts."""

from dataclasses import dataclass, replace

import numpy as np

from gpuargo import sphere
from gpuargo.points import NO_FLOAT, Points
from gpuargo.readers.parsing import CellParser

SCAN_DBAR = 5.0  # Rows of one time that span less are a scan. A cast must span more.
PAUSE = np.timedelta64(15, "m")  # between two scans of a cast,
LABELLED_PAUSE = np.timedelta64(3, "h")  # or of one that the table gives a label
LONGEST_CAST = np.timedelta64(12, "h")
DRIFT_DEGREES = 0.1  # from one scan to the next


@dataclass
class ScanJoiner:
    """Of one source. It remembers its latest cast, which the next piece may continue."""

    cells: CellParser
    _latest: Points | None = None  # that cast's first scan and its last

    def _series(self, scans: Points, labelled: bool) -> np.ndarray:
        """What two scans must share to be of one cast."""
        floats = np.full(len(scans), NO_FLOAT) if scans.float_id is None else scans.float_id
        return np.stack([scans.profile if labelled else np.zeros_like(floats), floats])

    def _follow(self, earlier: Points, later: Points, labelled: bool) -> np.ndarray:
        assert earlier.time is not None and later.time is not None
        north = np.abs(later.latitude - earlier.latitude)
        east = np.abs(sphere.wrap_longitude(later.longitude - earlier.longitude)) * np.cos(np.radians(later.latitude))
        alike = (self._series(earlier, labelled) == self._series(later, labelled)).all(0)
        soon = np.abs(later.time - earlier.time) <= (LABELLED_PAUSE if labelled else PAUSE)
        return alike & soon & (np.hypot(north, east) <= DRIFT_DEGREES)

    def joined(self, points: Points, labelled: bool) -> Points:
        """The scans of each cast take the label, position and time of its first. `labelled` is of the source."""
        if points.time is None or not len(points):
            return points
        tops, bottoms = (extreme.reduceat(points.pressure, points.starts) for extreme in (np.minimum, np.maximum))
        runs = np.flatnonzero(bottoms - tops < SCAN_DBAR)
        if not len(runs):
            return points
        times = points.time[points.starts]
        runs = runs[np.lexsort((times[runs], *self._series(points.heads[runs], labelled)))]
        scans = points.heads[runs]
        begins = np.append(True, ~self._follow(scans[:-1], scans[1:], labelled))
        first = np.flatnonzero(begins)
        last = np.append(first[1:], len(runs)) - 1
        duration = times[runs[last]] - times[runs[first]]
        descent = np.maximum.reduceat(bottoms[runs], first) - np.minimum.reduceat(tops[runs], first)
        moving = (descent >= SCAN_DBAR) & (duration > np.timedelta64(0))
        if (moving & (duration > LONGEST_CAST)).any():
            self.cells.warn("its scans go on for over 12 hours, so each counts as a profile; add a profile column")
        is_cast = moving & (duration <= LONGEST_CAST)

        heads = Points.join([points.heads, *([self._latest] if self._latest else [])])
        leader = runs[first]  # of each chain of scans, as a row of `heads`
        if self._latest:
            continues = self._follow(self._latest[np.ones(len(first), int)], scans[first], labelled)
            continues &= times[runs[last]] - self._latest.time[0] <= LONGEST_CAST  # type: ignore[index]
            leader = np.where(continues, len(points.starts), leader)
            is_cast |= continues
        if not is_cast.any():
            return points
        self.cells.warn("its scans have their own times, so those that follow each other are joined into one profile")
        chain = np.cumsum(begins) - 1
        latest = chain[runs.argmax()]
        self._latest = heads[np.array([leader[latest], runs[last[latest]]])] if is_cast[latest] else None
        source = np.arange(len(points.starts))
        source[runs] = np.where(is_cast[chain], leader[chain], runs)
        of_rows = heads[points.each_row(source)]
        return replace(
            points, latitude=of_rows.latitude, longitude=of_rows.longitude, time=of_rows.time, profile=of_rows.profile
        )
