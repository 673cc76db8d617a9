"""Where each time of a map lies, in new chunks or in an earlier file, and the Dataset that reads it from there."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpuargo.errors import RunError
from gpuargo.folder import Folder
from gpuargo.products import cf
from gpuargo.products.chunks.files import read_array
from gpuargo.products.chunks.planning import Place, TimeBatch
from gpuargo.products.maps.variables import MapVariable


class InFile(NamedTuple):
    path: str
    row: int  # among its times


class InBatch(NamedTuple):
    number: int
    row: int  # likewise


def open_file(path: str, **options: Any) -> xr.Dataset:
    if not path.endswith(".nc"):
        return xr.open_dataset(path, engine="zarr", **options)
    try:
        return xr.open_dataset(path, engine="netcdf4", **options)
    except OSError:  # The disk may refuse HDF5's lock.
        return xr.open_dataset(Path(path).read_bytes(), engine="netcdf4", **options)


def baseline_file(prefix: str, place: Place) -> str:
    return f"{prefix}-{place.row}-{place.column}.npz"


@dataclass(frozen=True)
class MapData:
    folder: Folder  # of the run
    frame: xr.Dataset  # the map without its variables
    variables: list[MapVariable]
    names: dict[str, str]  # of the frame's axes, by those that the variables give them
    sizes: dict[str, int]  # of each dimension,
    steps: dict[str, int]  # and of a block along time, latitude and longitude
    batches: list[TimeBatch]
    where: list[InFile | InBatch]  # each time lies
    baseline: str | None = None  # the prefix of the files of its means
    seasons: tuple[int, ...] = ()  # each time's row in those

    @property
    def nbytes(self) -> int:
        return sum(4 * math.prod(self.sizes[name] for name in variable.dimensions) for variable in self.variables)

    def dataset(self, times: slice = slice(None)) -> xr.Dataset:
        """It reads its blocks when it is asked for values."""
        reader = _Reader(self)
        rows = range(len(self.where))[times]
        fields = {variable.name: self._lazy(variable, rows, reader.block) for variable in self.variables}
        timed = "time" in self.frame.dims
        dataset = xr.Dataset(fields)
        dataset = (dataset if timed else dataset.squeeze("time")).rename(
            {ours: name for ours, name in self.names.items() if ours != name}
        )
        return cf.with_coverage((self.frame.isel(time=times) if timed else self.frame).assign(dataset))

    def _lazy(self, variable: MapVariable, rows: range, read: Callable) -> xr.DataArray:
        import dask.array

        sizes = self.sizes | {"time": len(rows)}
        lengths = [tuple(by_name[name] for name in variable.dimensions) for by_name in (sizes | self.steps, sizes)]
        array = dask.array.map_blocks(
            partial(_block, read, variable, rows, self.steps["time"]),
            name=f"map-{uuid.uuid4().hex}",
            chunks=dask.array.core.normalize_chunks(*lengths),
            dtype=np.float32,
            meta=np.empty((0,) * len(variable.dimensions), np.float32),
        )
        return xr.DataArray(array, dims=variable.dimensions, attrs=variable.attributes)


def _block(read: Callable, variable: MapVariable, rows: range, step: int, block_id: tuple[int, ...]) -> np.ndarray:
    first = dict(zip(variable.dimensions, block_id)).get("time", 0) * step
    return read(variable, rows[first : first + step], Place(*block_id[-2:]))


class _Reader:
    def __init__(self, data: MapData) -> None:
        self._data = data
        self._files: dict[str, xr.Dataset] = {}

    def _window(self, place: Place) -> dict[str, slice]:
        side = self._data.steps["latitude"]
        return {name: slice(k * side, (k + 1) * side) for name, k in zip(("latitude", "longitude"), place)}

    def _missing(self, variable: MapVariable, n_times: int, place: Place) -> np.ndarray:
        sizes = self._data.sizes
        cut = {name: len(range(sizes[name])[cells]) for name, cells in self._window(place).items()}
        return np.full([(sizes | cut | {"time": n_times})[name] for name in variable.dimensions], np.nan, np.float32)

    def _from_file(self, variable: MapVariable, path: str, rows: list[int], place: Place) -> np.ndarray:
        try:
            if path not in self._files:
                self._files[path] = open_file(path, cache=False, decode_times=False)
            stored = self._files[path][variable.name].variable
            span = slice(min(rows), max(rows) + 1)
            window = dict(zip(stored.dims[-2:], self._window(place).values()))
            block = stored.isel(window | {"time": span}, missing_dims="ignore").load()
        except (OSError, RuntimeError, KeyError, ValueError) as error:
            raise RunError(f"{path} cannot be read ({error}); remove it, to make it anew") from None
        if "time" in block.dims:
            return block.isel(time=np.subtract(rows, span.start)).values
        return block.values if variable.is_trend else np.expand_dims(block.values, variable.dimensions.index("time"))

    def _from_batch(self, variable: MapVariable, batch: TimeBatch, rows: list[int], place: Place) -> np.ndarray:
        if place not in batch.places:
            return self._missing(variable, len(rows), place)
        stored = read_array(self._data.folder, batch.file(place), variable.repeats or variable.name)
        return stored.take(rows, variable.dimensions.index("time"))

    def _trend(self, variable: MapVariable, place: Place) -> np.ndarray:
        """Each chunk holds its months' part of the sum; for the error, that of each member."""
        data = self._data
        if isinstance(data.where[0], InFile):
            return self._from_file(variable, data.where[0].path, [0], place)
        if place not in data.batches[0].places:
            return self._missing(variable, 0, place)
        total = np.asarray(sum(read_array(data.folder, batch.file(place), variable.name) for batch in data.batches))
        return total if variable.part == "trend" else np.sqrt((total**2).mean(0))

    def block(self, variable: MapVariable, times: range, place: Place) -> np.ndarray:
        data = self._data
        if variable.is_trend:
            return self._trend(variable, place)
        parts = []
        for holder, group in groupby(times, lambda time: data.where[time][0]):
            held = list(group)
            rows = [data.where[time].row for time in held]
            if isinstance(holder, str):
                parts.append(self._from_file(variable, holder, rows, place))
                continue
            parts.append(self._from_batch(variable, data.batches[holder], rows, place))
            if data.baseline and variable.part == "anomaly" and place in data.batches[holder].places:
                means = read_array(data.folder, baseline_file(data.baseline, place), variable.name)
                parts[-1] -= means[[data.seasons[time] for time in held]]
        return np.concatenate(parts, variable.dimensions.index("time"))
