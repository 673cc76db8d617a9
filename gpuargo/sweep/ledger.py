"""A line for each of a run's profiles, by which an update sees what has changed, and where."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.points import Points
from gpuargo.store.tables import EXTENTS, Columns, packed, unpacked
from gpuargo.sweep.centres import is_selected
from gpuargo.sweep.context import Context

HEAD = ("latitude", "longitude", "time", "float_id")


def selected_extents(context: Context) -> tuple[Points, Columns]:
    """The profiles that the job selects, and their rows of that table."""
    table = context.tables.read(EXTENTS, partial(is_selected, select=context.job.select))
    if table is None:
        raise InputError("no measurement lies in the dates and pressures that [select] gives; widen them")
    return table


@dataclass(frozen=True)
class Ledger:
    heads: Points
    top: np.ndarray  # in dbar
    bottom: np.ndarray
    digest: np.ndarray  # changes with anything that the profile measured

    @classmethod
    def of(cls, context: Context) -> "Ledger":
        heads, columns = selected_extents(context)
        return cls(heads, **columns)

    def to_bytes(self) -> bytes:
        head = {name: column for name in HEAD if (column := getattr(self.heads, name)) is not None}
        return packed(head | {"top": self.top, "bottom": self.bottom, "digest": self.digest})

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "Ledger | None":
        """None if it is missing or damaged."""
        columns = unpacked(data)
        if columns is None:
            return None
        count = len(columns["digest"])
        head: dict[str, Any] = {name: columns.pop(name) for name in HEAD if name in columns}
        heads = Points(**head, pressure=np.zeros(count), values=np.full((count, 2), np.nan), profile=np.arange(count))
        return cls(heads, **columns)

    def __len__(self) -> int:
        return len(self.digest)

    def __getitem__(self, rows: np.ndarray) -> "Ledger":
        return Ledger(self.heads[rows], self.top[rows], self.bottom[rows], self.digest[rows])

    def without(self, other: "Ledger") -> "Ledger":
        """The profiles that the other lacks, or has with other values."""
        return self[~np.isin(self.digest, other.digest)]

    @property
    def months(self) -> np.ndarray:
        """Of each profile, since 1970. Data without times are all in the first."""
        return np.zeros(len(self), int) if self.heads.time is None else self.heads.time.astype("M8[M]").astype(int)

    def month_digests(self) -> dict[int, int]:
        """For each month that has data, a number that changes with any of them."""
        months, which = np.unique(self.months, return_inverse=True)
        sums = np.zeros(len(months), np.uint64)
        np.add.at(sums, which, self.digest)
        return dict(zip(months.tolist(), sums.tolist()))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(sphere.unit_vectors(self.heads.latitude, self.heads.longitude), balanced_tree=False)

    def near(self, centre: sphere.Centre, radius_km: float) -> "Ledger":
        return self[np.array(self._tree.query_ball_point(sphere.unit_vectors(*centre), sphere.chord(radius_km)), int)]
