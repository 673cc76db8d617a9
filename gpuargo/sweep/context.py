"""What every task of a run needs: the job, the folder and the store."""

import json
import os
from dataclasses import dataclass
from functools import lru_cache

from gpuargo.backends import choice
from gpuargo.errors import InputError, RunError
from gpuargo.folder import Folder
from gpuargo.inference.method import Method
from gpuargo.inference.region import Region, RegionSource
from gpuargo.points import Points
from gpuargo.resources import reuse_freed_memory
from gpuargo.sphere import Centre
from gpuargo.store.reading import Store, open_store
from gpuargo.sweep.centres import in_period, selected_profiles
from gpuargo.sweep.job import Job
from gpuargo.sweep.run import Placement, StoredRun

driver_pids: set[int] = set()  # A caller's Dask client may have its workers in the driver's own process.


@dataclass(frozen=True)
class Context:
    job: Job
    folder: Folder
    store: Store

    @classmethod
    def of(cls, run: StoredRun, backend: str | None = None) -> "Context":
        return open_context(context_of(run, backend))

    @property
    def profiles(self) -> Points:
        """The place and time of each selected profile."""
        return selected_profiles(self.store, self.job.select)[0]

    def selected(self, centre: Centre, radius_km: float) -> Points:
        points = self.store.near(centre, radius_km)
        top, bottom = self.job.select.pressure
        return points[in_period(points, self.job.select) & (points.pressure >= top) & (points.pressure <= bottom)]

    def region(self, placement: Placement, method: Method) -> Region:
        job = self.job
        source = RegionSource(
            read=self.selected,
            folder=self.folder,
            centre=placement.centre,
            radius_km=placement.radius_km or job.regions.radius_km,
            min_profiles=job.regions.min_profiles,
            max_levels=job.select.max_levels,
            mean=job.mean_of_residuals,
            evaluate=job.evaluate,
            crowded=placement.crowded,
        )
        return method.prepare(source)

    def ready_backend(self) -> str:
        """A backend that cannot run is the worker's failure, not a region's, so it is tried before any region."""
        backend = choice.resolve(self.job.fit.backend)
        if backend == "cuda":
            from gpuargo.backends.cuda.checked import USUAL, self_check

            self_check(USUAL)
        return backend


def context_of(run: StoredRun, backend: str | None = None) -> str:
    """A `Context` as plain text, to send to workers. The list of regions stays behind."""
    driver_pids.add(os.getpid())
    job = run.manifest["job"]
    regions = job["regions"] | {"centres": [[0, 0]], "names": None, "grid_degrees": None, "bounds": None}
    fit = job["fit"] | {"backend": backend or job["fit"]["backend"]}
    trimmed = job | {"regions": regions, "fit": fit, "data": job["data"] | {"input": ["-"]}}
    return json.dumps([trimmed, str(run.folder), run.store_location, run.manifest["fingerprint"]])


@lru_cache(maxsize=2)
def _parsed(context: str) -> tuple[Job, Folder, str, str]:
    job, folder, store, fingerprint = json.loads(context)
    return Job.model_validate(job), Folder(folder), store, fingerprint


def open_context(context: str) -> Context:
    reuse_freed_memory()
    job, folder, store, fingerprint = _parsed(context)
    try:
        return Context(job, folder, open_store(store, fingerprint))
    except InputError as error:
        raise RunError(f"a worker cannot open the store: {error}. Workers must see the driver's paths") from None
