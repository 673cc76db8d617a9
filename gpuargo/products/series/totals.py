"""Each month's totals over all the chunks. The job's own are kept, so an update sums only what it changes."""

from collections.abc import Iterable

import numpy as np

from gpuargo.folder import Folder
from gpuargo.products.chunks.files import Arrays, read_array, write_arrays
from gpuargo.products.chunks.kriging import KEPT, Order
from gpuargo.products.chunks.planning import ChunkPlan


class MonthlyTotals:
    def __init__(self, run_folder: Folder, chunks: ChunkPlan, subfolder: str) -> None:
        """Those that the run does not yet have will go in its `subfolder`."""
        self._folder = run_folder
        there = {name: f"{place}/{name}" for place in (KEPT, subfolder) for name in (run_folder / place).names()}
        names = [f"{month_id}.npz" for month_id in chunks.ids]
        self.files = [there.get(name, f"{subfolder}/{name}") for name in names]
        self.missing = np.array([name not in there for name in names])

    def gathered(self, order: Order, keys: Iterable[str]) -> Arrays:
        """With months first, once the `order` for the missing ones has been made."""
        folder = self._folder
        for batch in order.batches:
            sums = {key: sum(read_array(folder, batch.file(place), key) for place in batch.places) for key in keys}
            for k, row in enumerate(batch.rows):
                write_arrays(folder, self.files[row], {key: np.asarray(total)[k] for key, total in sums.items()})
        return {key: np.array([read_array(folder, file, key) for file in self.files]) for key in keys}
