"""A map in chunks of cells and times. A worker blends all the regions of a chunk, and keeps it in the run.

A chunk's file is named by a hash of all that it depends on, so it is made once and a stopped map resumes.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from gpuargo import __version__
from gpuargo.errors import InputError, RunError
from gpuargo.folder import Folder
from gpuargo.inference.layers import QUANTITIES
from gpuargo.inference.method import GridRequest, Prediction, Predictor
from gpuargo.models import vertical
from gpuargo.models.family import Family
from gpuargo.products import blend, reach
from gpuargo.products.blend import Share
from gpuargo.products.grid import Depths, Grid
from gpuargo.products.sources import Source, load, sources_of
from gpuargo.progress import progress, track
from gpuargo.resources import serial_blas
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, open_context
from gpuargo.sweep.dispatch import dispatch
from gpuargo.sweep.job import Gridded
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

MOST_TIMES = 12
MOST_NUMBERS = 10_000_000  # of a chunk, which a worker holds a few times over


@dataclass(frozen=True)
class Chunk:
    model: str
    grid: Grid
    times: Times
    depths: Depths
    sources: list[Source]
    reach_km: float

    def name(self, product: str) -> str:
        """`product` holds whatever else the chunk depends on."""
        plain = [product, __version__, self.model, self.reach_km, vars(self.depths), self.sources]
        digest = hashlib.sha256(json.dumps(plain).encode())
        for array in (*vars(self.grid).values(), *vars(self.times).values()):
            digest.update(b"" if array is None else array.tobytes())
        return f"maps/{digest.hexdigest()[:24]}.npz"

    def shares(self) -> list[Share]:
        """Of each source."""
        centres = [source.placement.centre for source in self.sources]
        return list(blend.shares_of(self.grid.places, centres, self.reach_km))

    def regions(self, context: Context) -> Iterator[tuple[Predictor, GridRequest, Share]]:
        """Each source, loaded in its turn, with the cells that it reaches."""
        method = method_of(self.model)
        backend = context.ready_backend()
        request = GridRequest(self.grid.places, self.times, bottoms=self.grid.bottoms, **vars(self.depths))
        for source, share in zip(self.sources, self.shares()):
            if fitted := load(context, source, self.model):
                yield method.predictor(*fitted, backend), request.only(share.rows), share

    def blended(self, predictions: Iterable[tuple[Share, Prediction]]) -> xr.Dataset:
        """The arrays of a `Prediction`, masked, along `cell`, `time`, `depth`, `quantity` and `member`."""
        unmasked = self.grid.unmasked
        total = blend.Blend(len(unmasked), len(self.times), unmasked.shape[1], len(QUANTITIES))
        for share, prediction in predictions:
            total.add(share, prediction)
        arrays = total.result(unmasked[:, None, :, None]).arrays
        dimensions = "cell", "time", "depth", "quantity", "member"
        labelled = {name: (dimensions[: array.ndim], array) for name, array in arrays.items()}
        return xr.Dataset(labelled, {"quantity": list(QUANTITIES)})


@dataclass(frozen=True)
class ChunkPlan:
    shape: tuple[int, int, int]  # of a whole chunk: times, latitudes and longitudes
    grid: Grid
    times: Times
    chunks: dict[tuple, Chunk]  # by their place among all the chunks; those that are empty are left out


def _shape(family: Family, depths: Depths, times: Times) -> tuple[int, int, int]:
    levels = max(len(depths.pressures), len(vertical.LEVELS) if depths.layers else 0)
    each = 2 * levels * (3 + 2 * depths.members)
    side = int(np.clip(np.sqrt(MOST_NUMBERS / each), 1, method_of(family.name).chunk_cells))
    most_times = MOST_TIMES if family.space_time else 1  # Otherwise each year has a mask of its own.
    return int(np.clip(MOST_NUMBERS // (each * side**2), 1, min(most_times, len(times)))), side, side


def max_distance_km(family: Family, options: Gridded) -> float | None:
    return options.max_distance_km or method_of(family.name).max_distance_km


def plan_chunks(
    run: StoredRun,
    family: Family,
    options: Gridded,
    grid: Grid,
    depths: Depths,
    times: Times,
    regions: list[int] | None = None,
) -> ChunkPlan:
    """By default, the `regions` are those that are fitted."""
    context = Context.of(run)
    distance_km = max_distance_km(family, options)
    coverage = reach.Coverage.of(context.store, context.job.select) if distance_km else None
    sources = sources_of(run, family.name, regions)
    shape = _shape(family, depths, times)
    reach_km = blend.support_km(run)

    @cache
    def pieces(year: int | None) -> dict:
        if not (coverage and distance_km):
            return _pieces(run, grid, shape[1], sources)
        near = grid.near(coverage if year is None else coverage.in_year(year), depths, distance_km)
        return _pieces(run, near, shape[1], sources)

    chunks = {}
    for batch, first in enumerate(range(0, len(times), shape[0])):
        year = None if family.space_time else int(times.years[first])  # Then only the year's own profiles bear on it.
        for place, (piece, reaching) in pieces(year).items():
            chunks[batch, *place] = Chunk(
                family.name, piece, times[first : first + shape[0]], depths, reaching, reach_km
            )
    if not chunks:
        when = "" if times.middles is None or family.space_time else f" for {times.middles[0]}"
        near = f" and within {distance_km:g} km of data at its depth{when}" if distance_km else ""
        raise InputError(
            f"no ocean cell of a {options.grid_degrees:g}° grid lies in a fitted region{near}; "
            "change the area, the grid, the pressures or the time"
        )
    return ChunkPlan(shape, grid, times, chunks)


def _pieces(
    run: StoredRun, grid: Grid, side: int, sources: dict[int, Source]
) -> dict[tuple[int, int], tuple[Grid, list[Source]]]:
    pieces = {}
    for row, column in np.ndindex(*(-(-length // side) for length in grid.shape)):
        piece = grid.cut(slice(row * side, (row + 1) * side), slice(column * side, (column + 1) * side))
        reaching = [sources[k] for k in blend.reaching(run, piece.places, list(sources))]
        if reaching:
            pieces[row, column] = piece, reaching
    return pieces


def make_chunk(context: str, work: Callable[..., dict[str, np.ndarray]], chunk: Chunk, options: Any, name: str) -> str:
    run = open_context(context)
    if not run.folder.exists(name):
        buffer = io.BytesIO()
        with serial_blas:
            np.savez(buffer, allow_pickle=False, **work(run, chunk, options))
        run.folder.write(name, buffer.getvalue())
    return name


def make_all(
    run: StoredRun, plan: ChunkPlan, work: Callable, options: Any, product: str, pool: Pool | None
) -> dict[tuple, str]:
    """Each chunk's file, from `work(context, chunk, options)`. `product` holds whatever of the options matters to it.

    Without a pool, this process does the work.
    """
    names = {place: chunk.name(product) for place, chunk in plan.chunks.items()}
    there = {f"maps/{name}" for name in (run.folder / "maps").names()}
    sizes = {
        place: len(chunk.grid.kept) * len(chunk.times)
        for place, chunk in plan.chunks.items()
        if names[place] not in there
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
        for place, name in dispatch(workers, "gpuargo.products.chunks:make_chunk", largest_first, arguments):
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
