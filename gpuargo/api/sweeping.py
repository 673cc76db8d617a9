"""Sweeps from Python, and what can be asked of a run."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from gpuargo.api.defaults import completed
from gpuargo.api.product_options import map_options, section_options, series_options
from gpuargo.display import Tabular
from gpuargo.errors import InputError
from gpuargo.method.prediction import Ensemble, KrigingOptions
from gpuargo.points import Points
from gpuargo.products import writing
from gpuargo.products.at_targets import as_dataset, from_run, with_target_columns
from gpuargo.products.atlas.gridded import make_estimates
from gpuargo.products.audit import make_audit
from gpuargo.products.chunks.kriging import KEPT, make_all
from gpuargo.products.chunks.planning import prepare_masks
from gpuargo.products.chunks.scratch import remove_scratch, scratch_for
from gpuargo.products.export import check_table_name, csv_text, write_frame, write_table
from gpuargo.products.maps import files, mapping
from gpuargo.products.maps.mapping import MapWork, make_map
from gpuargo.products.maps.requests import EstimatesRequest
from gpuargo.products.section.making import make_section
from gpuargo.products.series.files import as_table
from gpuargo.products.series.summing import SeriesWork, make_series
from gpuargo.seawater.layers import Layer
from gpuargo.store.sources import read_targets
from gpuargo.sweep import driver
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.job import Job, job_from, read_job
from gpuargo.sweep.results import load_results
from gpuargo.sweep.run import STATES, StoredRun


def ingested(location: str) -> StoredRun:
    run = StoredRun(location)
    run.require_ingested()
    return run


class Run(Tabular):
    """A sweep's folder. Each call reads it anew, so it follows a sweep that is still going."""

    def __init__(self, out: str | os.PathLike, client: Any = None) -> None:
        self._location = str(StoredRun(os.fspath(out)).folder)
        self._client = client

    def _now(self) -> StoredRun:
        return ingested(self._location)

    @property
    def results(self) -> xr.Dataset:
        """The Dataset of `results.zarr`: estimates, errors and scores along `region` and `model`."""
        return load_results(self._now()).load()

    def status(self) -> dict[str, Any]:
        """Counts of the regions that are `done`, `skipped`, `failed` and `pending`, their `total`, and `failures`."""
        return StoredRun(self._location).status()

    def predict(
        self,
        targets: Any,
        model: str | None = None,
        layers: Sequence[Layer] = (),
        conditioning: str = "windows",
        profiles: int | None = None,
        backend: str = "auto",
        members: int = 0,
        seed: int = 0,
    ) -> xr.Dataset:
        """Kriging at points, or over `layers` of (top, bottom) in dbar, blended between the regions."""
        options = KrigingOptions(backend, conditioning, profiles, ensemble=Ensemble.asked(members, seed))
        points = read_targets(targets, columns=bool(layers))
        predicted = predict_run(self._now(), model, points, layers, options, theirs=self._running_client())
        return with_target_columns(predicted, targets)

    def map(self, out: str | os.PathLike | None = None, **options: Any) -> xr.Dataset:
        """Predictions on a grid, also written to `out` (.nc or .zarr) if given. `options` are the keys of [map].

        `estimates=True` gives the fits on the grid of regions instead, and with `pressures` their atlas.
        With {year} in its name, `out` is a file for each year. A map of over 500 MB is read as it is used.
        """
        path = os.fspath(out) if out else None
        dataset = map_run(self._now(), path, options, theirs=self._running_client())
        return dataset if dataset.nbytes > mapping.LARGE_MAP_BYTES else writing.loaded(dataset)

    def series(self, out: str | os.PathLike | None = None, **options: Any) -> xr.Dataset:
        """Monthly or annual area means and heat content (ZJ) along `time` and `level`, with errors and trends.

        It is also written to `out` (.csv, .parquet or .nc) if given. `options` are the keys of [series].
        """
        return series_run(self._now(), Path(out) if out else None, options, theirs=self._running_client())

    def section(
        self,
        through: Sequence[tuple[float, float]],
        out: str | os.PathLike | None = None,
        figure: str | os.PathLike | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Values along a path of (latitude, longitude), with the geostrophic velocity and transport across it."""
        file, image = (Path(path) if path else None for path in (out, figure))
        return section_run(self._now(), file, image, {"through": through} | options, theirs=self._running_client())

    def audit(self, out: str | os.PathLike | None = None) -> xr.Dataset:
        """A row for each profile that was read, with what became of it. `out` is .csv, .parquet or .nc."""
        return audit_run(self._now(), Path(out) if out else None, theirs=self._running_client())

    def _running_client(self) -> Any:
        return self._client if getattr(self._client, "status", None) == "running" else None

    def report(self, regions: Sequence[int] | None = None, figures: str | None = None) -> str:
        """Write `report.html`, and return its path. `regions` are drawn in detail; `figures` is "png" or "pdf"."""
        from gpuargo.report.page import write_report

        return write_report(self._now(), None if regions is None else list(regions), figures)

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        status = self.status()
        return f"Run {self._location}", ["regions", "count"], [[state, f"{status[state]:,}"] for state in STATES]


def predict_run(
    run: StoredRun,
    model: str | None,
    targets: Points,
    layers: Sequence[Layer],
    options: KrigingOptions,
    workers: int | None = None,
    theirs: Any = None,
) -> xr.Dataset:
    with Pool(run.job.cluster, options.backend, workers, theirs) as pool:
        return as_dataset(from_run(run, model, targets, layers, options, pool), targets, layers, run.variables)


def _pool(run: StoredRun, workers: int | None, theirs: Any) -> Pool:
    return Pool(run.job.cluster, run.job.fit.backend, workers, theirs)


def map_run(
    run: StoredRun, out: str | None, given: Mapping[str, Any], workers: int | None = None, theirs: Any = None
) -> xr.Dataset:
    if out:
        files.check_output(out)
    options = map_options(run, given)
    with _pool(run, workers, theirs) as pool:
        if not options.estimates:
            return make_map(run, options, pool, out)
        options.require_one_file(out)
        by_depth = given.get("pressures") is not None or bool(run.job.map and run.job.map.estimates)
        return make_estimates(run, EstimatesRequest(options, by_depth), pool, out)


def series_run(
    run: StoredRun, out: Path | None, given: Mapping[str, Any], workers: int | None = None, theirs: Any = None
) -> xr.Dataset:
    if out:
        check_table_name(out, [path for path in (given.get("mask"), given.get("sea_floor")) if path])
    options = series_options(run, given)
    with _pool(run, workers, theirs) as pool:
        dataset = make_series(run, options, pool)
    if out and out.suffix == ".nc":
        writing.write(dataset, str(out))
    elif out:
        write_frame(as_table(dataset), out)
    return dataset


def section_run(
    run: StoredRun,
    out: Path | None,
    figure: Path | None,
    given: Mapping[str, Any],
    workers: int | None = None,
    theirs: Any = None,
) -> xr.Dataset:
    options = section_options(run, given)
    if out:
        check_table_name(out, [options.sea_floor] if options.sea_floor else [])
    if figure:
        from gpuargo.report.section_figure import check_figure_name, write_section_figure

        check_figure_name(figure)
    with _pool(run, workers, theirs) as pool:
        dataset = make_section(run, options, pool)
    if out and out.suffix == ".nc":
        writing.write(dataset, str(out))
    elif out:
        write_frame(dataset.drop_dims("bounds", errors="ignore").to_dataframe().reset_index(), out)
    if figure:
        write_section_figure(dataset, figure)
    return dataset


def audit_run(run: StoredRun, out: Path | None, workers: int | None = None, theirs: Any = None) -> xr.Dataset:
    if out:
        check_table_name(out, list(run.manifest.inputs))
    with _pool(run, workers, theirs) as pool:
        dataset = make_audit(run, pool)
    if out:
        write_table(dataset, out)
    return dataset


def _make_products(
    run: StoredRun, job: Job, pool: Pool, conclude: Callable[[], None], written: Callable[[str, str], None]
) -> None:
    """The job's map and series. They take the place of the old ones just as an update comes to count."""
    scratch = scratch_for("the job")
    if job.map:
        files.check_output(files.own_map(run))
    for options in (job.predicted_map, job.series):
        if options:
            prepare_masks(run, options, pool)
    of_map = MapWork(run, job.predicted_map, files.own_map(run), scratch, KEPT) if job.predicted_map else None
    beside = of_map.plan.chunks if of_map else None
    of_series = SeriesWork(run, job.series, scratch, KEPT, beside) if job.series else None
    make_all(run, [*(of_map.orders if of_map else []), *(of_series.orders if of_series else [])], pool)
    if of_map:
        of_map.stage(pool)
    table = csv_text(as_table(of_series.dataset())).encode() if of_series else b""
    conclude()
    if of_map:
        of_map.publish(keep_edits=True)
        written("Map", files.own_map(run))
    if job.map and job.map.estimates:
        make_estimates(run, EstimatesRequest(job.map, by_depth=True), pool, files.own_map(run))
        written("Estimates", files.own_map(run))
    if of_series:
        run.folder.write("series.csv", table)
        written("Series", run.folder.path("series.csv"))
    remove_scratch(run, scratch)
    needed = {file for work in (of_map, of_series) if work for file in work.kept_files}
    for file in {f"{KEPT}/{name}" for name in (run.folder / KEPT).names()} - needed if needed else ():
        run.folder.remove(file)


def carry_out(
    job: Job,
    out: str,
    workers: int | None = None,
    theirs: Any = None,
    retry_failed: bool = False,
    fitted: Callable[[StoredRun], None] = lambda _: None,
    written: Callable[[str, str], None] = lambda *_: None,
    mapped: Callable[[StoredRun], None] = lambda _: None,
) -> StoredRun:
    """The fits, and then the map, series and report that the job asks for. The callbacks are told of each."""
    job = completed(job, out)
    with (
        Pool(job.cluster, job.fit.backend, workers, theirs) as pool,
        driver.swept(job, out, pool, retry_failed) as (run, conclude),
    ):
        fitted(run)
        if run.status()["done"]:
            _make_products(run, job, pool, conclude, written)
        else:
            conclude()
    mapped(run)
    if job.report:
        from gpuargo.report.page import write_report

        written("Report", write_report(run, job.report.regions))
    return run


def run(
    job: str | os.PathLike | Mapping[str, Any], out: str | os.PathLike, client: Any = None, update: bool = False
) -> Run:
    """Carry out a job in the folder `out`, or resume it there. Regions that fail are listed by `status`.

    `job` is a job file, or a dict shaped like one, whose paths are then from the working directory. With a Dask
    `client`, its workers do the work and stay open; otherwise the job's [cluster] table says which to start.
    With `update`, a finished run takes in new and revised input.
    """
    if client is not None:
        from distributed import Client

        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client is {client!r:.60}; give a dask.distributed Client that is not asynchronous")
    parsed = read_job(Path(job)) if isinstance(job, str | os.PathLike) else job_from(job, "the job", Path.cwd())
    carry_out(parsed.updating() if update else parsed, os.fspath(out), theirs=client)
    return Run(out, client)


def open_run(out: str | os.PathLike) -> Run:
    """The run in a folder or at a URL, finished or not."""
    return Run(out)
