"""A map's files: one netCDF file or Zarr store, or one for each year.

Workers write them in a hidden folder beside their place, and they are moved there once all are whole. Each records
the ids of its times, so that a later map can take those from it.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.products import cf, writing
from gpuargo.products.maps import published
from gpuargo.products.maps.reading import InFile, MapData, open_file
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.update import digest_of

YEAR = "{year}"
IDS = "gpuargo_time_ids"  # an attribute
DRIVER_BYTES = 50_000_000  # A smaller map takes the driver less time than starting the workers would.


def own_map(run: StoredRun) -> str:
    """The path of the job's map."""
    name = run.job.map.file if run.job.map else None
    return run.folder.path(name or ("map.zarr" if run.folder.remote else "map.nc"))


def paths_there(out: str) -> list[str]:
    """The files that `out` stands for, which exist."""
    target = Folder(out)
    pattern = re.escape(target.name).replace(re.escape(YEAR), r"\d{4}")
    return [target.parent.path(name) for name in target.parent.names(hidden=True) if re.fullmatch(pattern, name)]


def check_output(out: str) -> None:
    if YEAR in str(Folder(out).parent) or out.count(YEAR) > 1:
        raise InputError(f"{out}: put {YEAR} once, in the file's own name")
    for path in [out, *paths_there(out)]:
        cf.check_output(path)


def _ids_in(run: Folder, path: str, dimension: str | None = None) -> list[str]:
    """None from a file that is damaged, has been edited since it was written, or lacks this dimension."""
    if not published.is_as_written(run, path):
        return []
    with suppress(OSError, RuntimeError, ValueError, KeyError), open_file(path, decode_times=False) as stored:
        layout, *ids = stored.attrs[IDS].split()
        return ids if layout == _layout(stored) and dimension in (None, *stored.dims) else []
    return []


def _layout(dataset: xr.Dataset) -> str:
    shapes = {str(name): variable.shape for name, variable in dataset.variables.items() if name != writing.GRID_MAPPING}
    return digest_of(sorted(shapes.items()))


def stored_times(run: Folder, *outs: str) -> dict[str, InFile]:
    """By id, those in the files that these names stand for. The first name's are preferred."""
    paths = [path for out in dict.fromkeys(outs[::-1]) for path in paths_there(out)]
    return {time_id: InFile(path, row) for path in paths for row, time_id in enumerate(_ids_in(run, path))}


class MapFile(NamedTuple):
    name: str
    times: slice
    ids: list[str]


def _labelled(data: MapData, file: MapFile) -> xr.Dataset:
    dataset = data.dataset(file.times)
    return dataset.assign_attrs({IDS: " ".join([_layout(dataset), *file.ids])})


def write_file(data: MapData, staging: str, file: MapFile) -> bool:
    """False where this worker cannot see the folder."""
    folder = Folder(staging)
    if not folder.exists("begun"):
        return False
    writing.write(_labelled(data, file), folder.path(file.name))
    folder.write(f"{file.name}.done", b"")
    return True


def write_part(data: MapData, staging: str, file: MapFile, first: int) -> bool:
    """Likewise one block of times, in a Zarr store that has been laid out."""
    folder = Folder(staging)
    if not folder.exists("begun"):
        return False
    times = slice(first, min(first + data.steps["time"], len(data.where)))
    names = [variable.name for variable in data.variables if not (variable.is_trend and first)]
    writing.write_times(data.dataset(times)[names], folder.path(file.name), times)
    folder.write(f"{first}.done", b"")
    return True


@dataclass(frozen=True)
class Staging:
    """The files of one map, on their way to `out`."""

    run: Folder
    out: str
    files: list[MapFile]
    pressure_name: str

    @classmethod
    def of(cls, run: Folder, out: str, ids: list[str], years: np.ndarray, pressure_name: str) -> "Staging":
        name = Folder(out).name
        if YEAR not in name:
            return cls(run, out, [MapFile(name, slice(None), ids)], pressure_name)
        distinct, starts = np.unique(years, return_index=True)
        spans = [slice(start, stop) for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(ids)])]
        return cls(
            run,
            out,
            [MapFile(name.replace(YEAR, str(year)), at, ids[at]) for year, at in zip(distinct, spans)],
            pressure_name,
        )

    @property
    def _place(self) -> Folder:
        return Folder(self.out).parent

    @property
    def _prefix(self) -> str:
        return f".{Folder(self.out).name.replace(YEAR, '')[:100]}.next-"

    @property
    def _folder(self) -> Folder:
        return self._place / (self._prefix + digest_of([self.pressure_name, *(file.ids for file in self.files)]))

    @property
    def where(self) -> list[InFile]:
        """Each time, once the files are in place."""
        return [InFile(self._place.path(file.name), row) for file in self.files for row in range(len(file.ids))]

    @cached_property
    def _outdated(self) -> list[MapFile]:
        return [
            file
            for file in self.files
            if _ids_in(self.run, self._place.path(file.name), self.pressure_name) != file.ids
        ]

    def begin(self) -> None:
        """Fail now if nothing can be written there."""
        if self._outdated:
            self._folder.write("begun", b"")

    def write(self, data: MapData, pool: Pool | None) -> None:
        """Those that are not yet there, or staged."""
        folder = self._folder
        done = set(folder.names())
        files = [file for file in self._outdated if not {file.name, f"{file.name}.done"} <= done]
        tasks: list[tuple] = [(data, str(folder), file) for file in files]
        work = write_file
        if files and self.out.endswith(".zarr") and YEAR not in self.out and len(data.where) > data.steps["time"]:
            if not {files[0].name, "laid out"} <= done:
                writing.write(_labelled(data, files[0]), folder.path(files[0].name), empty=True)
                folder.write("laid out", b"")
            firsts = range(0, len(data.where), data.steps["time"])
            tasks = [(*tasks[0], first) for first in firsts if f"{first}.done" not in done]
            work = write_part  # type: ignore[assignment]
        if tasks and pool and data.nbytes > DRIVER_BYTES:
            tasks = [task for task, seen in zip(tasks, pool.run(work, tasks, "Writing")) if not seen]
        for task in tasks:
            work(*task)

    def _set_aside_if_edited(self, name: str) -> None:
        """The job replaces its own map without being told to, so it must not lose what a user has done to that."""
        if not (self._place.exists(name) and published.is_edited(self.run, self._place.path(name))):
            return
        stem, _, suffix = name.rpartition(".")
        names = (f"{stem}.edited{number or ''}.{suffix}" for number in count())
        aside = next(each for each in names if not self._place.exists(each))
        self._place.move(name, aside)
        log.warning("%s is not as gpuargo wrote it, so it is made anew and kept as %s", self._place.path(name), aside)

    def publish(self, keep_edits: bool) -> None:
        for file in self._outdated:
            self._folder.wait_for(file.name)
            if keep_edits:
                self._set_aside_if_edited(file.name)
        for file in self._outdated:
            published.record(self.run, self._folder.path(file.name))
        for file in self._outdated:
            self._place.move(f"{self._folder.name}/{file.name}", file.name)
        for name in self._place.names(hidden=True):
            if name.startswith(self._prefix):
                self._place.remove(name)
