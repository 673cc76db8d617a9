"""`Table`: what every reader hands on, whatever the file's format."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Table:
    """Columns under their own headers. Each is (rows,), or (profiles, levels), or (profiles, 1)."""

    columns: dict[Any, np.ndarray]
    others: list[str] = field(default_factory=list)  # the headers of columns that were not read

    @property
    def headers(self) -> list:
        return [*self.columns, *self.others]

    def flat(self) -> dict[Any, np.ndarray]:
        """A row for each level."""
        return dict(zip(self.columns, map(np.ravel, np.broadcast_arrays(*self.columns.values()))))
