"""The times of a map or a series."""

from dataclasses import dataclass

import numpy as np

from gpuargo.points import DAY, Points


@dataclass(frozen=True)
class Times:
    """Instants, or the middles of months. Data without times have one instant, which is None."""

    middles: np.ndarray | None
    days: np.ndarray | None = None  # the length of each month

    def __len__(self) -> int:
        return 1 if self.middles is None else len(self.middles)

    def __getitem__(self, rows: slice) -> "Times":
        return Times(*(None if array is None else array[rows] for array in (self.middles, self.days)))

    @classmethod
    def of_months(cls, months: str) -> "Times":
        first, last = (np.datetime64(month, "M") for month in months.split(":"))
        edges = np.arange(first, last + 2).astype("M8[s]")
        return cls(edges[:-1] + np.diff(edges) // 2, np.diff(edges) / DAY)

    @property
    def bounds(self) -> np.ndarray:
        """(months, 2)."""
        assert self.middles is not None and self.days is not None
        return self.middles[:, None] + (self.days[:, None] * [-43_200, 43_200]).astype("timedelta64[s]")

    @property
    def years(self) -> np.ndarray:
        return Points.at(0, 0, np.zeros(len(self)), self.middles).year

    def of(self, places: Points) -> Points:
        """Every place at the first time, then at the second, and so on."""
        when = None if self.middles is None else self.middles[:, None]
        return Points.at(places.latitude, places.longitude, np.zeros((len(self), 1)), when)
