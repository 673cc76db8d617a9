"""Nearest earlier neighbours in O(n log n)."""

import numpy as np
from scipy.spatial import KDTree

from gpuargo.resources import threads

BRUTE_FORCE = 128  # rows, below which a tree costs more than all their distances
QUERY_ROWS = 20_000  # bounds the memory of one query
THREADED_ROWS = 1000  # Fewer do not pay for starting threads.


def earlier_neighbours(coordinates: np.ndarray, count: int) -> np.ndarray:
    """For each row, the `count` nearest rows before it, nearest first; -1 where there are too few.

    Rows from n/2 to n search a tree of the first n, in which at least half of what they find is earlier.
    """
    n = len(coordinates)
    neighbours = np.full((n, count), -1)
    done = min(n, max(BRUTE_FORCE, count + 1))
    distance = sum((axis[:done, None] - axis[:done]) ** 2 for axis in coordinates.T)
    to_earlier = np.where(np.tri(done, k=-1, dtype=bool), distance, np.inf)
    nearest = np.argsort(to_earlier, axis=1, kind="stable")[:, :count]
    neighbours[:done, : nearest.shape[1]] = np.where(nearest < np.arange(done)[:, None], nearest, -1)
    while done < n:
        end = min(n, 2 * done)
        tree = KDTree(coordinates[:end], balanced_tree=False)
        for first in range(done, end, QUERY_ROWS):
            rows = np.arange(first, min(end, first + QUERY_ROWS))
            asked = 2 * count + 2
            while len(rows):
                workers = threads() if len(rows) >= THREADED_ROWS else 1
                near = tree.query(coordinates[rows], min(asked, end), workers=workers)[1]
                earlier = near < rows[:, None]
                rank = earlier.cumsum(1)
                enough = rank[:, -1] >= count
                neighbours[rows[enough]] = near[earlier & (rank <= count) & enough[:, None]].reshape(-1, count)
                rows = rows[~enough]
                asked *= 2
        done = end
    return neighbours
