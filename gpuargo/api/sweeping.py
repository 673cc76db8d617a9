"""Sweeps from Python, and what can be asked of a run."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from gpuargo.api.prediction import as_dataset
from gpuargo.data.sources import read_targets
from gpuargo.display import Tabular
from gpuargo.errors import InputError
from gpuargo.inference.layers import Layer, check_layers
from gpuargo.inference.predict import check_options
from gpuargo.maps import blend, cf
from gpuargo.maps.gridded import make_map
from gpuargo.schema import validate
from gpuargo.sweep import driver
from gpuargo.sweep import run as stored
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.job import Job, Map, job_from, read_job
from gpuargo.sweep.results import load_results


class Run(Tabular):
    """A sweep's folder. Each call reads it anew, so it follows a sweep that is still going."""

    def __init__(self, out: str | os.PathLike, client: Any = None) -> None:
        self._location = str(stored.Run(os.fspath(out)).folder)
        self._client = client

    def _now(self) -> stored.Run:
        found = stored.Run(self._location)
        if found.manifest["fingerprint"] is None:
            raise InputError(f"{self._location} has not finished reading its input; run the sweep first")
        return found

    @property
    def results(self) -> xr.Dataset:
        """The Dataset of `results.zarr`: estimates, errors and scores along `region` and `model`."""
        return load_results(self._now()).load()

    def status(self) -> dict[str, Any]:
        """Counts of the regions that are `done`, `skipped`, `failed` and `pending`, their `total`, and `failures`."""
        return stored.Run(self._location).status()

    def predict(
        self,
        targets: Any,
        model: str | None = None,
        layers: Sequence[Layer] = (),
        conditioning: str = "windows",
        profiles: int | None = None,
        backend: str = "auto",
    ) -> xr.Dataset:
        """Kriging at points, or over `layers` of (top, bottom) in dbar, blended between the regions."""
        check_options(conditioning, profiles)
        if len(layers):
            check_layers(layers)
        found = self._now()
        points = read_targets(targets, columns=bool(layers))
        how = blend.Kriging(backend, conditioning, profiles)
        return as_dataset(blend.predict_run(found, model, points, layers, how), points, layers, found.variables)

    def map(self, out: str | os.PathLike | None = None, **options: Any) -> xr.Dataset:
        """Predictions on a grid, also written to `out` (.nc or .zarr) if given. `options` are the keys of [map]."""
        client = self._client if getattr(self._client, "status", None) == "running" else None
        return map_run(self._now(), os.fspath(out) if out else None, options, theirs=client)

    def report(self, regions: Sequence[int] | None = None, figures: str | None = None) -> str:
        """Write `report.html`, and return its path. `regions` are drawn in detail; `figures` is "png" or "pdf"."""
        from gpuargo.report.page import write_report

        return write_report(self._now(), None if regions is None else list(regions), figures)

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        status = self.status()
        return f"Run {self._location}", ["regions", "count"], [[state, f"{status[state]:,}"] for state in stored.STATES]


def map_options(found: stored.Run, given: Mapping[str, Any]) -> Map:
    """The job's own, with what is given in their place."""
    own = found.manifest["job"]["map"] or {}
    return validate(Map, own | {key: value for key, value in given.items() if value is not None}, "the map")


def map_run(
    found: stored.Run, out: str | None, given: Mapping[str, Any], workers: int | None = None, theirs: Any = None
) -> xr.Dataset:
    if out:
        cf.check_output(out)
    job = Job.model_validate(found.manifest["job"])
    with Pool(job.cluster, job.fit.backend, workers, theirs) as pool:
        dataset = make_map(found, map_options(found, given), pool)
    if out:
        cf.write(dataset, out)
    return dataset


def carry_out(
    job: Job,
    out: str,
    workers: int | None = None,
    theirs: Any = None,
    retry_failed: bool = False,
    fitted: Callable[[stored.Run], None] = lambda _: None,
    written: Callable[[str, str], None] = lambda *_: None,
) -> stored.Run:
    """The fits, and then the map and the report if the job has their tables. The callbacks are told of each."""
    with Pool(job.cluster, job.fit.backend, workers, theirs) as pool:
        found = driver.sweep(job, out, pool, retry_failed)
        fitted(found)
        if job.map and found.status()["done"]:
            path = found.folder.path("map.zarr" if found.folder.remote else "map.nc")
            cf.write(make_map(found, job.map, pool), path)
            written("Map", path)
    if job.report:
        from gpuargo.report.page import write_report

        written("Report", write_report(found, job.report.regions))
    return found


def run(job: str | os.PathLike | Mapping[str, Any], out: str | os.PathLike, client: Any = None) -> Run:
    """Carry out a job in the folder `out`, or resume it there. Regions that fail are listed by `status`.

    `job` is a job file, or a dict shaped like one, whose paths are then from the working directory. With a Dask
    `client`, its workers do the work and stay open; otherwise the job's [cluster] table says which to start.
    """
    if client is not None:
        from distributed import Client

        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client is {client!r:.60}; give a dask.distributed Client that is not asynchronous")
    parsed = read_job(Path(job)) if isinstance(job, str | os.PathLike) else job_from(job, "the job", Path.cwd())
    carry_out(parsed, os.fspath(out), theirs=client)
    return Run(out, client)


def open_run(out: str | os.PathLike) -> Run:
    """The run in a folder or at a URL, finished or not."""
    return Run(out)
