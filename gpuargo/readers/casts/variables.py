"""A netCDF file's variables in the few forms that the archives' readers need, whether or not xarray decoded them."""

import numpy as np

from gpuargo.readers.arrays import Arrays, Variable, decoded, strings
from gpuargo.readers.parsing import without_fills


class FileVariables:
    def __init__(self, arrays: Arrays) -> None:
        self._variables = arrays.variables
        self.attributes = arrays.attributes

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def __getitem__(self, name: str) -> Variable:
        return self._variables[name]

    def first_of(self, *names: str) -> str | None:
        return next((name for name in names if name in self), None)

    def numbers(self, name: str) -> np.ndarray:
        return without_fills(np.atleast_1d(decoded(self[name])).astype(float))

    def counts(self, name: str) -> np.ndarray:
        """With 0 for fill values."""
        return np.nan_to_num(np.atleast_1d(decoded(self[name]))).clip(0).astype(np.int64)

    def times(self, name: str) -> np.ndarray:
        times = np.atleast_1d(decoded(self[name]))
        if times.dtype.kind != "M":
            raise ValueError(f"{name} has no units of time")
        return times.astype("M8[ns]")

    def texts(self, name: str, count: int) -> np.ndarray:
        """(count,) bytes, which are empty if there is no such variable."""
        if name not in self or not self[name].data.size:
            return np.full(count, b"")
        data = np.ascontiguousarray(self[name].data).reshape(count, -1)
        return strings((data.view(f"S{data.shape[1]}") if data.dtype == "S1" else data)[:, 0])

    def flags(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Characters, as bytes."""
        data = self[name].data
        if data.shape[:-1] == shape:  # xarray has saved each as a text.
            data = data[..., 0]
        elif data.shape != shape:  # xarray has joined them.
            data = np.ascontiguousarray(data.astype(f"S{shape[-1]}")).reshape(-1).view("S1")
        return strings(data.reshape(shape))
