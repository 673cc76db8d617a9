"""Cutting a map or a series into chunks.

Each of its times has an id: a hash of all that its values depend on. So what is stored under an id is never made
again, a stopped map resumes, and an update makes only the times that it reaches.
"""

import hashlib
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpuargo import __version__
from gpuargo.errors import InputError
from gpuargo.models import vertical
from gpuargo.models.family import Family
from gpuargo.products import blend
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.layout import reach
from gpuargo.products.layout.grid import Depths, Grid
from gpuargo.store.tables import EXTENTS
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, make_tables
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.product_tables import Gridded
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import Source, sources_of
from gpuargo.sweep.update import digest_of, origin_of
from gpuargo.times import Times

MOST_TIMES = 24
LONG_RECORD_MONTHS = 6  # about the length of a tile at Argo's density
TILE_PROFILES = 300  # Where a region has fewer than this in those months, its tiles are longer.
MOST_NUMBERS = 40_000_000  # of a chunk, as `numbers_per_column` counts them


class Place(NamedTuple):
    """Of a chunk among the chunks."""

    row: int
    column: int


class Piece(NamedTuple):
    grid: Grid
    sources: list[Source]  # that reach it


Pieces = dict[Place, Piece]  # those that are not empty


class ChunkShape(NamedTuple):
    times: int
    side: int  # in cells
    by_calendar: bool  # Whether batches of times start at round months, as a long record's tiles do.


def numbers_per_column(depths: Depths) -> int:
    """That a worker holds for one cell at one time."""
    levels = max(len(depths.pressures), len(vertical.LEVELS) if depths.layers or depths.members else 0)
    return 2 * levels * (3 + 2 * depths.members)


def _months_together(run: StoredRun, n_profiles: float) -> int:
    """For a long record whose regions have about so many profiles."""
    times = Context.of(run).profiles.time
    assert times is not None
    monthly = n_profiles / (1 + np.ptp(times) / np.timedelta64(30, "D"))
    months = LONG_RECORD_MONTHS
    while months * monthly < TILE_PROFILES and 2 * months <= MOST_TIMES:
        months *= 2
    return months


def chunk_shape(run: StoredRun, family: Family, depths: Depths, times: Times) -> ChunkShape:
    method = method_of(family.name)
    counts = [count for k, count in enumerate(run.n_profiles) if not run.too_few(k)]
    is_long = times.days is not None and not depths.of_climatology and np.median(counts or [0]) > method.long_profiles
    most = _months_together(run, float(np.median(counts))) if is_long else MOST_TIMES
    if not family.space_time:  # Each year has a mask of its own.
        most = 1
    side = np.sqrt(MOST_NUMBERS / numbers_per_column(depths) / min(most, len(times)))
    return ChunkShape(most, int(np.clip(side, 1, method.chunk_cells)), bool(is_long))


def max_distance_km(family: Family, options: Gridded) -> float | None:
    return options.max_distance_km or method_of(family.name).max_distance_km


def prepare_masks(run: StoredRun, options: Gridded, pool: Pool | None) -> None:
    """Have the workers note how deep each profile goes, if the masks depend on that."""
    if max_distance_km(blend.chosen_family(run, options.model), options):
        make_tables(run, [EXTENTS], pool)


@dataclass(frozen=True)
class TimeBatch:
    """Some times that are kriged together."""

    rows: np.ndarray  # among the plan's times
    prefix: str  # of its files
    places: tuple[Place, ...]

    def file(self, place: Place) -> str:
        return f"{self.prefix}-{place.row}-{place.column}.npz"


@dataclass(frozen=True)
class ChunkPlan:
    family: Family
    shape: ChunkShape
    grid: Grid
    depths: Depths
    times: Times
    reach_km: float
    pieces: list[Pieces]  # at each time
    ids: list[str]  # of each time
    timeless_id: str

    @property
    def sources(self) -> list[Source]:
        distinct = {id(pieces): pieces for pieces in self.pieces}.values()
        reaching = (source for pieces in distinct for piece in pieces.values() for source in piece.sources)
        return list({source.number: source for source in reaching}.values())

    def can_share(self, family: Family, grid: Grid, depths: Depths) -> bool:
        """Whether one pass pays for this and another product. It would draw members on all the levels of both."""
        axes = zip((self.grid.latitudes, self.grid.longitudes), (grid.latitudes, grid.longitudes))
        no_new_levels = self.depths.layers or set(depths.ends) <= set(self.depths.ends)
        same = family is self.family and all(np.array_equal(*pair) for pair in axes)
        return (
            same
            and not self.depths.of_climatology
            and not self.depths.with_rim
            and not depths.ensemble
            and bool(no_new_levels or not self.depths.members)
        )

    def batches(self, wanted: np.ndarray, scratch: str) -> list[TimeBatch]:
        """Of the times that are `wanted`, by a mask. Their files go in the folder `scratch` of the run."""
        position = self.times.months.astype(int) if self.shape.by_calendar else np.arange(len(self.times))
        number = position // self.shape.times
        batches = []
        for rows in (np.flatnonzero(wanted & (number == k)) for k in np.unique(number[wanted])):
            digest = digest_of([self.shape.side, [self.ids[row] for row in rows]])
            batches.append(TimeBatch(rows, f"{scratch}/{digest}", tuple(self.pieces[rows[0]])))
        return batches

    def chunk(self, batch: TimeBatch, place: Place) -> Chunk:
        grid, sources = self.pieces[batch.rows[0]][place]
        return Chunk(self.family.name, grid, self.times[batch.rows], self.depths, sources, self.reach_km)


def _pieces(run: StoredRun, grid: Grid, side: int, sources: dict[int, Source], with_rim: bool) -> Pieces:
    pieces = {}
    for row, column in np.unique(np.transpose(np.unravel_index(grid.kept, grid.shape)) // side, axis=0).tolist():
        piece = grid.cut(slice(row * side, (row + 1) * side), slice(column * side, (column + 1) * side), with_rim)
        reaching = [sources[k] for k in blend.reaching(run, piece.places, list(sources))]
        if reaching:
            pieces[Place(row, column)] = Piece(piece, reaching)
    return pieces


def _grid_digest(grid: Grid) -> str:
    digest = hashlib.sha256()
    for array in vars(grid).values():
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()


def _time_id(run: StoredRun, time: Times) -> list:
    """One time, and the updates that have reached it."""
    updates = run.manifest.updates
    if time.middles is None:
        return [update.digest for update in updates]
    month = time.months.astype(int).item()
    reached = [update.digest for update in updates if any(first <= month <= last for first, last in update.months)]
    return [str(time.middles[0]), time.days is None, reached]


def plan_chunks(
    run: StoredRun,
    options: Gridded,
    grid: Grid,
    depths: Depths,
    times: Times,
    contents: Any,
    shape: ChunkShape | None = None,
    fitted: list[int] | None = None,
) -> ChunkPlan:
    """`contents` is whatever else the values depend on, in JSON's types. `fitted` is as in `sources_of`."""
    family = blend.chosen_family(run, options.model)
    distance_km = max_distance_km(family, options)
    coverage = reach.Coverage.of(Context.of(run)) if distance_km else None
    sources = sources_of(run, family.name, fitted)
    shape = shape or chunk_shape(run, family, depths, times)
    reach_km = blend.support_km(run)
    regions = [(source.placement, source.records) for source in sources.values()]
    timeless = [__version__, origin_of(run), family.name, reach_km, regions, asdict(depths), contents]
    timeless.append(Context.of(run).aids.edition)

    @cache
    def in_year(year: int | None) -> tuple[Pieces, str]:
        masked = grid
        if coverage and distance_km:
            masked = grid.near(coverage if year is None else coverage.in_year(year), depths, distance_km)
        return _pieces(run, masked, shape.side, sources, depths.with_rim), digest_of([timeless, _grid_digest(masked)])

    # Only a year's own profiles bear on a model without time.
    by_time = [in_year(None if family.space_time else year) for year in times.years.tolist()]
    if not any(pieces for pieces, _ in by_time):
        when = "" if times.middles is None or family.space_time else f" for {times.middles[0]}"
        near = f" and within {distance_km:g} km of data at its depth{when}" if distance_km else ""
        raise InputError(
            f"no ocean cell of a {options.grid_degrees:g}° grid lies in a fitted region{near}; "
            "change the area, the grid, the pressures or the time"
        )
    ids = [digest_of([digest, _time_id(run, times[k : k + 1])]) for k, (_, digest) in enumerate(by_time)]
    timeless_id = digest_of([by_time[0][1], run.manifest.plain_updates])
    return ChunkPlan(family, shape, grid, depths, times, reach_km, [pieces for pieces, _ in by_time], ids, timeless_id)
