"""Tiles: boxes of space and time whose targets share their neighbours, and so their factorisations.

The boxes depend on the data alone, so a target's prediction does not depend on the other targets. They are cut in time
between months, at the roundest date, so that a month's mean needs one tile and a longer record keeps the earlier ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuargo.backends.workload import Workload
from gpuargo.models.coordinates import DAY_OFFSET, Columns
from gpuargo.models.nearest import KM_PER_DAY
from gpuargo.points import DAY, EPOCH, YEAR_DAYS

MOST_NEIGHBOURS = 450  # On a record of twelve years, three times as many gain 1 to 2%.
MOST_INSIDE = 130
OVERLAP_KM = 150.0  # over which one tile fades into the next, so that there is no seam
OVERLAP_DAYS = 20.0
ROUND_MONTHS = (768, 384, 192, 96, 48, 24, 12, 6, 3, 1)
SEASONAL_SHARE = 0.35  # of the neighbours, which are chosen for their place and season, whatever their year
KM_PER_DAY_OF_YEAR = 1.5
# As `gpuargo bench device` finds them on a 1° grid.
TYPICAL_INSIDE = 100
TYPICAL_FIELDS = 11
TYPICAL_TARGETS = 300
HOST_SHARE = 0.2


@dataclass(frozen=True)
class Tile:
    given: np.ndarray  # rows of the profiles
    rows: np.ndarray  # of the targets
    weights: np.ndarray  # of those, which over all tiles sum to 1

    def part(self, given: np.ndarray, shares: np.ndarray) -> "Tile":
        return Tile(given, self.rows[shares > 0], (self.weights * shares)[shares > 0])


def _coordinates(columns: Columns) -> np.ndarray:
    return np.column_stack([columns["east"], columns["north"], KM_PER_DAY * columns["days"]])


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """The start of a stable sort's order."""
    rows = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return rows[np.argsort(values[rows], kind="stable")[:count]]


def _neighbours(given: np.ndarray, inside: np.ndarray, low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    east, north, time = (np.maximum(np.maximum(low[k] - x, x - high[k]), 0) ** 2 for k, x in enumerate(given.T))
    in_time = np.sqrt(east + north + time)
    years = (given[:, 2] - np.median(given[inside, 2])) / (KM_PER_DAY * YEAR_DAYS)
    season = KM_PER_DAY_OF_YEAR * YEAR_DAYS * (years - np.rint(years))
    in_season = np.sqrt(east + north + season**2)
    turn = np.full(len(given), np.inf)
    for distance, share in ((in_time, 1 - SEASONAL_SHARE), (in_season, SEASONAL_SHARE)):
        nearest = _least(distance, count)
        turn[nearest] = np.minimum(turn[nearest], np.arange(count) / share)
    return np.sort(_least(turn, count))


def _month_cut(days: np.ndarray) -> float | None:
    """The roundest start of a month that has some of these days on each side."""
    dates = EPOCH.astype("M8[D]") + np.floor([days.min() + DAY_OFFSET, days.max() + DAY_OFFSET]).astype(int)
    first, last = dates.astype("M8[M]").astype(int).tolist()
    month = next((last // step * step for step in ROUND_MONTHS if last // step * step > first), None)
    return None if month is None else float((np.datetime64(month, "M") - EPOCH) / DAY - DAY_OFFSET)


def tiles(data: Columns, targets: Columns, neighbours: int | None = None) -> Iterator[Tile]:
    """Those that have targets. Each has so many `neighbours`, or else the most."""
    given = np.asfortranarray(_coordinates(data))
    wanted = _coordinates(targets)
    whole = Tile(np.arange(len(given)), np.arange(len(wanted)), np.ones(len(wanted)))
    if len(given) <= MOST_NEIGHBOURS:
        yield whole
        return
    boxes = [(whole, np.full(3, -np.inf), np.full(3, np.inf))]
    while boxes:
        box, low, high = boxes.pop()
        if not len(box.rows):
            continue
        if len(box.given) <= MOST_INSIDE:
            yield replace(box, given=_neighbours(given, box.given, low, high, neighbours or MOST_NEIGHBOURS))
            continue
        axis = given[box.given].std(0).argmax()
        first, second = np.array_split(box.given[np.argsort(given[box.given, axis], kind="stable")], 2)
        cut = (given[first[-1], axis] + given[second[0], axis]) / 2
        days = data["days"][box.given]
        if axis == 2 and (day := _month_cut(days)) is not None:
            first, second = box.given[days < day], box.given[days >= day]
            cut = KM_PER_DAY * day
        along = np.arange(3) == axis
        overlap = KM_PER_DAY * OVERLAP_DAYS if axis == 2 else OVERLAP_KM
        beyond = np.clip(0.5 + (wanted[box.rows, axis] - cut) / overlap, 0, 1)
        boxes.append((box.part(second, beyond), np.where(along, cut, low), high))
        boxes.append((box.part(first, 1 - beyond), low, np.where(along, cut, high)))


def tile_workload(n_systems: int, n_profiles: int, share: float) -> Workload:
    """Of kriging that share of a region's record."""
    count = np.ceil(share * n_profiles / TYPICAL_INSIDE) if n_profiles > MOST_NEIGHBOURS else 1
    tile = n_systems + 1, TYPICAL_FIELDS, min(-(-n_profiles // 150) * 150, MOST_NEIGHBOURS), TYPICAL_TARGETS
    return Workload(gradients=0, tile=tile, n_tiles=int(count), host_share=HOST_SHARE)


def even_parts(order: np.ndarray) -> list[np.ndarray]:
    """Runs of equal length, each few enough to factor."""
    return [np.sort(part) for part in np.array_split(order, -(-len(order) // MOST_NEIGHBOURS))]
