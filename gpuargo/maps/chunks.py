"""A map in chunks of cells and times. A worker blends all the regions of a chunk, and keeps it in the run.

A chunk's file is named by a hash of all that it depends on, so it is made once and a stopped map resumes.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuargo import __version__
from gpuargo.data.folder import Folder
from gpuargo.errors import InputError, RunError
from gpuargo.maps import blend, reach
from gpuargo.maps.blend import Share
from gpuargo.maps.cells import Cells, Request
from gpuargo.maps.grid import Grid, Times, plan_grid
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.progress import progress, track
from gpuargo.resources import serial_blas
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.dispatch import dispatch
from gpuargo.sweep.job import Gridded
from gpuargo.sweep.region import Region
from gpuargo.sweep.run import Run
from gpuargo.sweep.task import Context, context_of, open_context

# A region on a chunk's edge is loaded and factored again for the next, so chunks are large where that costs most.
WIDEST_CELLS = {"measurements": 60, "residuals": 20}
MOST_TIMES = 12
MOST_NUMBERS = 10_000_000  # of a chunk, which a worker holds a few times over


@dataclass(frozen=True)
class Source:
    """A fitted region."""

    centre: tuple[float, float]
    crowded: bool
    neighboured: bool
    records: list[str]


@dataclass(frozen=True)
class Chunk:
    model: str
    grid: Grid
    times: Times
    sources: list[Source]
    reach_km: float

    def name(self, request: str) -> str:
        grid = self.grid
        digest = hashlib.sha256(json.dumps([request, __version__, self.model, self.reach_km]).encode())
        digest.update(json.dumps([vars(source) for source in self.sources]).encode())
        for array in (*vars(grid).values(), *vars(self.times).values()):
            digest.update(b"" if array is None else array.tobytes())
        return f"maps/{digest.hexdigest()[:24]}.npz"

    def shares(self) -> list[Share]:
        """Of each source."""
        return list(blend.shares_of(self.grid.places, [own.centre for own in self.sources], self.reach_km))

    def regions(self, run: Context) -> Iterator[tuple[CovarianceModel, Region, Share]]:
        for source, share in zip(self.sources, self.shares()):
            records = [run.folder.read_json(f"regions/{name}") or {} for name in source.records]
            specs = [record["fits"][self.model]["model"] for record in records if self.model in record.get("fits", {})]
            if not specs:  # A shared disk may lag.
                raise OSError(f"{run.folder.path('regions')}/{source.records[0]} is not there")
            model = CovarianceModel.validated(specs[-1])
            yield model, run.region(source.centre, source.crowded, model.family.takes), share


class Blend:
    """The average of regions' `Cells` over a chunk."""

    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk
        self._averages: dict[str, blend.Average] = {}

    def add(self, share: Share, cells: Cells) -> None:
        count = len(self._chunk.grid.kept)
        times = len(self._chunk.times)
        rows = (count * np.arange(times)[:, None] + share.rows).ravel()
        over_times = Share(rows, np.tile(share.weights, times) * cells.trust)
        for key, values in (("levels", cells.levels), ("layers", cells.layers)):
            if key not in self._averages:
                self._averages[key] = blend.Average(times * count, *values.shape[1:])
            self._averages[key].add(over_times, values)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels and the layers, masked, with times and cells on axes of their own."""
        grid = self._chunk.grid
        found = []
        for key, known in (("levels", grid.levels), ("layers", np.isfinite(grid.bottoms))):
            average = self._averages.pop(key).result()
            average = average.reshape(len(self._chunk.times), len(grid.kept), *average.shape[1:])
            average[:, ~known] = np.nan
            found.append(average)
        return found[0], found[1]


@dataclass(frozen=True)
class Plan:
    shape: tuple[int, int, int]  # of a whole chunk: times, latitudes and longitudes
    grid: Grid
    times: Times
    chunks: dict[tuple, Chunk]  # by their place among all the chunks; those that are empty are left out


def _shape(family: Family, asked: Request, times: Times) -> tuple[int, int, int]:
    levels = max(len(asked.pressures), len(vertical.LEVELS) if asked.layers else 0)
    each = 2 * levels * (3 + 2 * asked.members)
    side = int(np.clip(np.sqrt(MOST_NUMBERS / each), 1, WIDEST_CELLS[family.takes]))
    most_times = MOST_TIMES if family.space_time else 1  # Otherwise each year has a mask of its own.
    return int(np.clip(MOST_NUMBERS // (each * side**2), 1, min(most_times, len(times)))), side, side


def plan_chunks(
    run: Run,
    family: Family,
    options: Gridded,
    asked: Request,
    times: Times,
    chosen: Callable[[Grid], Grid] = lambda grid: grid,
    regions: list[int] | None = None,
) -> Plan:
    """`chosen` may leave cells out. By default, the `regions` are those that are fitted."""
    context = open_context(context_of(run))
    coverage = reach.Coverage.of(context.store, context.job.select)
    regions = run.fitted(family.name) if regions is None else regions
    shape = _shape(family, asked, times)
    reach_km = blend.support_km(run)
    pieces: dict[int | None, dict] = {}
    chunks = {}
    for first in range(0, len(times), shape[0]):
        year = None if family.space_time else int(times.years[first])  # Then only the year's own profiles bear on it.
        if year not in pieces:
            grid = chosen(
                plan_grid(
                    run, coverage if year is None else coverage.in_year(year), options, asked.pressures, asked.layers
                )
            )
            pieces[year] = _pieces(run, grid, shape[1], regions)
        for place, (own, sources) in pieces[year].items():
            chunks[first // shape[0], *place] = Chunk(
                family.name, own, times[first : first + shape[0]], sources, reach_km
            )
    if not chunks:
        when = "" if times.middles is None or family.space_time else f" for {times.middles[0]}"
        raise InputError(
            f"no ocean cell of a {options.grid_degrees:g}° grid lies in a fitted region and within "
            f"{options.max_distance_km:g} km of data at its depth{when}; change the grid, the pressures or the time"
        )
    return Plan(shape, grid, times, chunks)


def _pieces(run: Run, grid: Grid, side: int, regions: list[int]) -> dict[tuple[int, int], tuple[Grid, list[Source]]]:
    found = {}
    for row, column in np.ndindex(*(-(-length // side) for length in grid.shape)):
        own = grid.cut(slice(row * side, (row + 1) * side), slice(column * side, (column + 1) * side))
        sources = [
            Source(run.centres[k], run.crowded(k), run.neighboured(k), run.names.get(run.keys[k], []))
            for k in blend.reaching(run, own.places, regions)
        ]
        if sources:
            found[row, column] = own, sources
    return found


def make_chunk(context: str, work: Callable[..., dict[str, np.ndarray]], chunk: Chunk, options: Any, name: str) -> str:
    run = open_context(context)
    if not run.folder.exists(name):
        buffer = io.BytesIO()
        with serial_blas:
            np.savez(buffer, allow_pickle=False, **work(run, chunk, options))
        run.folder.write(name, buffer.getvalue())
    return name


def make_all(run: Run, plan: Plan, work: Callable, options: Any, request: str, pool: Pool | None) -> dict[tuple, str]:
    """Each chunk's file, from `work(context, chunk, options)`. `request` holds whatever of the options matters to it.

    Without a pool, this process does the work.
    """
    names = {place: chunk.name(request) for place, chunk in plan.chunks.items()}
    there = {f"maps/{name}" for name in (run.folder / "maps").names()}
    sizes = {
        place: len(own.grid.kept) * len(own.times) for place, own in plan.chunks.items() if names[place] not in there
    }
    if not sizes:
        return names
    if pool is None:
        for place in track(list(sizes), "Mapping"):
            make_chunk(context_of(run), work, plan.chunks[place], options, names[place])
        return names
    workers = pool.workers(len(sizes))
    context = context_of(run, workers.backend)

    def arguments(place: tuple[int, int, int]) -> tuple:
        return context, work, plan.chunks[place], options, names[place]

    largest_first = sorted(sizes, key=lambda place: -sizes[place])
    with progress("Mapping", len(sizes), sum(sizes.values())) as advance:
        for place, name in dispatch(workers, "gpuargo.maps.chunks:make_chunk", largest_first, arguments):
            if name is None:
                raise RunError("a part of the map kills its worker; try a coarser grid, or fewer pressures or members")
            advance(sizes[place])
    return names


def read_chunk(folder: Folder, name: str, key: str) -> np.ndarray:
    source = io.BytesIO(folder.read(name) or b"") if folder.remote else folder.path(name)
    try:
        with np.load(source, allow_pickle=False) as arrays:
            return arrays[key]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        folder.remove(name)
        raise RunError(f"{folder.path(name)} was damaged, and is removed; run this again to make it anew") from None
