"""The steps of a sweep and of its products, which the commands and `Run` share."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from gpuargo.api.defaults import completed
from gpuargo.api.product_options import map_options, section_options, series_options
from gpuargo.method.prediction import KrigingOptions
from gpuargo.points import Points
from gpuargo.products import writing
from gpuargo.products.at_targets import as_dataset, from_run
from gpuargo.products.atlas.gridded import make_estimates
from gpuargo.products.audit import make_audit
from gpuargo.products.chunks.kriging import KEPT, make_all
from gpuargo.products.chunks.planning import prepare_masks
from gpuargo.products.chunks.scratch import remove_scratch, scratch_for
from gpuargo.products.export import check_table_name, csv_text, write_frame, write_table
from gpuargo.products.maps import files
from gpuargo.products.maps.mapping import MapWork, make_map
from gpuargo.products.maps.requests import EstimatesRequest
from gpuargo.products.section.making import make_section
from gpuargo.products.series.files import as_table
from gpuargo.products.series.summing import SeriesWork, make_series
from gpuargo.seawater.layers import Layer
from gpuargo.sweep import driver
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.job import Job
from gpuargo.sweep.run import StoredRun


def ingested(location: str) -> StoredRun:
    run = StoredRun(location)
    run.require_ingested()
    return run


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


def _write(dataset: xr.Dataset, out: Path, as_frame: Callable[[xr.Dataset], pd.DataFrame]) -> None:
    if out.suffix == ".nc":
        writing.write(dataset, str(out))
    else:
        write_frame(as_frame(dataset), out)


def series_run(
    run: StoredRun, out: Path | None, given: Mapping[str, Any], workers: int | None = None, theirs: Any = None
) -> xr.Dataset:
    if out:
        check_table_name(out, [path for path in (given.get("mask"), given.get("sea_floor")) if path])
    options = series_options(run, given)
    with _pool(run, workers, theirs) as pool:
        dataset = make_series(run, options, pool)
    if out:
        _write(dataset, out, as_table)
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
        section = make_section(run, options, pool)
    dataset = section.rename(pressure=options.pressure_name)
    if out:
        _write(dataset, out, lambda own: own.drop_dims("bounds", errors="ignore").to_dataframe().reset_index())
    if figure:
        write_section_figure(section, figure)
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
