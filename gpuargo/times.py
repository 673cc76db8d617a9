"""The times of a map or a series."""

from dataclasses import dataclass

import numpy as np

from gpuargo.points import DAY, Points


def calendar_month(time: np.ndarray) -> np.ndarray:
    """From 1 to 12."""
    return time.astype("M8[M]").astype(int) % 12 + 1


@dataclass(frozen=True)
class Times:
    """Instants, or the middles of months or years. Data without times have one instant, which is None."""

    middles: np.ndarray | None
    days: np.ndarray | None = None  # the length of each

    def __len__(self) -> int:
        return 1 if self.middles is None else len(self.middles)

    def __getitem__(self, rows: slice | np.ndarray) -> "Times":
        return Times(*(None if array is None else array[rows] for array in (self.middles, self.days)))

    @classmethod
    def monthly(cls, months: np.ndarray) -> "Times":
        starts, ends = (edges.astype("M8[s]") for edges in (months, months + 1))
        return cls(starts + (ends - starts) // 2, (ends - starts) / DAY)

    @classmethod
    def of_months(cls, months: str) -> "Times":
        """From "YYYY-MM:YYYY-MM"."""
        first, last = (np.datetime64(month, "M") for month in months.split(":"))
        return cls.monthly(np.arange(first, last + 1))

    @property
    def months(self) -> np.ndarray:
        assert self.middles is not None
        return self.middles.astype("M8[M]")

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
