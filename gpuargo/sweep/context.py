"""What every task of a run needs: the job, the folder and the data."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial

from gpuargo.backends import choice
from gpuargo.errors import InputError, RunError
from gpuargo.folder import Folder
from gpuargo.gridded.aids import Aids
from gpuargo.method.interface import Method
from gpuargo.method.region import Region, RegionSource
from gpuargo.models import registry
from gpuargo.points import Points
from gpuargo.resources import reuse_freed_memory
from gpuargo.sphere import Centre
from gpuargo.store.ingest import in_turn
from gpuargo.store.reading import open_store
from gpuargo.store.record import Record
from gpuargo.store.tables import ProfileTable, Tables
from gpuargo.sweep.centres import is_selected, selected_profiles
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.gridded_inputs import aids_of
from gpuargo.sweep.job import Job
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import Placement, StoredRun

DRIVER_POINTS = 3_000_000  # Tables of fewer take the driver about as long as starting the workers would.
driver_pids: set[int] = set()  # A caller's Dask client may have its workers in the driver's own process.


@dataclass(frozen=True)
class Context:
    job: Job
    folder: Folder
    record: Record
    aids: Aids = Aids()

    @classmethod
    def of(cls, run: StoredRun, backend: str | None = None) -> "Context":
        return open_context(context_of(run, backend))

    @property
    def profiles(self) -> Points:
        """The place and time of each selected profile."""
        return selected_profiles(self.record, self.job.select)[0]

    @property
    def tables(self) -> Tables:
        return Tables(self.folder, self.record, self.job.select.pressure)

    def selected(self, centre: Centre, radius_km: float) -> Points:
        points = self.record.near(centre, radius_km)
        top, bottom = self.job.select.pressure
        return points[is_selected(points, self.job.select) & (points.pressure >= top) & (points.pressure <= bottom)]

    def source(self, placement: Placement) -> RegionSource:
        job = self.job
        return RegionSource(
            read=self.selected,
            tables=self.tables,
            is_selected=partial(is_selected, select=job.select),
            folder=self.folder,
            centre=placement.centre,
            radius_km=placement.radius_km or job.regions.radius_km,
            min_profiles=job.regions.min_profiles,
            max_levels=job.select.max_levels,
            mean=job.mean_of_residuals,
            evaluate=job.evaluate,
            crowded=placement.crowded,
            edition=placement.edition,
            aids=self.aids,
        )

    def region(self, placement: Placement, method: Method) -> Region:
        return method.prepare(self.source(placement))

    def ready_backend(self) -> str:
        """A backend that cannot run is the worker's failure, not a region's, so it is tried before any region."""
        backend = self.job.fit.backend
        if backend == "cuda" and choice.resolve(backend) == "cuda":
            from gpuargo.backends.cuda.checked import USUAL, self_check

            with suppress(MemoryError):  # Its work will then go to the CPU.
                self_check(USUAL)
        return backend


def context_of(run: StoredRun, backend: str | None = None) -> str:
    """A `Context` as plain text, to send to workers. The list of regions stays behind."""
    driver_pids.add(os.getpid())
    job = run.manifest.plain_job
    regions = job["regions"] | {"centres": [[0, 0]], "names": None, "grid_degrees": None, "bounds": None}
    fit = job["fit"] | {"backend": backend or job["fit"]["backend"]}
    trimmed = job | {"regions": regions, "fit": fit, "data": job["data"] | {"input": ["-"]}}
    return json.dumps([trimmed, str(run.folder), run.stores, run.recent_days, run.manifest.gridded])


@lru_cache(maxsize=2)
def _parsed(context: str) -> tuple[Job, Folder, list, list | None, str | None]:
    job, folder, stores, days, gridded = json.loads(context)
    return Job.model_validate(job), Folder(folder), stores, days, gridded


def open_context(context: str) -> Context:
    reuse_freed_memory()
    job, folder, stores, days, gridded = _parsed(context)
    try:
        base, *recent = (open_store(*store) for store in stores)
    except InputError as error:
        raise RunError(f"a worker cannot open the store: {error}. Workers must see the driver's paths") from None
    return Context(job, folder, Record(base, recent[0] if recent else None, days), aids_of(str(folder), gridded))


def expect_work(run: StoredRun, pool: Pool | None, models: list[str], fit: bool, months: int = 0) -> None:
    """Tell the pool what a typical region needs, so that it can choose between GPUs and cores."""
    sizes = sorted((run.n_points[k], run.n_profiles[k]) for k in range(len(run.keys)) if not run.too_few(k))
    if pool and sizes and (families := registry.among(models)):
        n_points, n_profiles = sizes[len(sizes) // 2]
        method = method_of(registry.preferred([family.name for family in families]).name)
        pool.expect(method.workload(len(run.variables), n_profiles, n_points, fit, months))


def make_piece(context: str, tables: list[ProfileTable], store: int, number: int) -> bool:
    opened = open_context(context)
    opened.tables.make(tables, opened.record.stores[store], number)
    return True


def make_tables(run: StoredRun, tables: Sequence[ProfileTable], pool: Pool | None) -> None:
    """Their missing pieces, which the regions would otherwise make many times over."""
    context = Context.of(run)
    lacking: dict[tuple[int, int], list[ProfileTable]] = {}
    for table in tables:
        for piece in context.tables.missing(table):
            lacking.setdefault(piece, []).append(table)
    if not lacking or not run.folder.is_writable:
        return
    points = sum(context.record.stores[k].attributes["points"] for k in {store for store, _ in lacking})
    runner = pool.run if pool and points > DRIVER_POINTS else in_turn
    text = context_of(run)
    runner(make_piece, [(text, of_piece, *piece) for piece, of_piece in lacking.items()], "Reading profiles")
