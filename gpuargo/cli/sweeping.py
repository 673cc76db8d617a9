"""Commands that make or use a run."""

import json
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gpuargo.cli.options import JobBackend, Json, Layers, RunFolder, Scheduler, Workers, job_keys
from gpuargo.errors import InputError

JobFile = Annotated[Path, Argument(metavar="JOB.toml", help="The job file.")]
Out = Annotated[str, Option(metavar="RUN", help="The run's folder or URL.")]
Model = Annotated[str | None, Option(help="Default: the run's highest-numbered.")]
GridDegrees = Annotated[float | None, Option(help="Default: 1.")]
Pressures = Annotated[str | None, Option(metavar="10,100,...", help="In dbar.")]
Months = Annotated[
    str | None, Option(metavar="YYYY-MM:YYYY-MM", help="Monthly means, from the first to the last; or all.")
]
MaxDistance = Annotated[float | None, Option(help="Mask cells further from data. Default: none with m5, else 300.")]
Baseline = Annotated[
    str | None,
    Option(metavar="YYYY:YYYY|FILE", help="Anomalies from these years' mean, or from a gridded climatology."),
]
Members = Annotated[int | None, Option(help="Add so many conditional simulations.")]
Fields = Annotated[
    list[str] | None,
    Option("--field", metavar="NAME", help="Add a derived field, such as potential_density; repeatable."),
]
Seed = Annotated[int | None, Option(help="Of the members. Default: 0.")]
SeaFloor = Annotated[str | None, Option(metavar="FILE.nc", help="A grid of heights or depths, finer than ours.")]


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if not isinstance(error, InputError):
            error.add_note(f"Finished work is kept. To resume, run: {shlex.join(['gpuargo', *sys.argv[1:]])}")
        raise


def _job(path: Path, backend: str | None, evaluate: dict[str, Any] | None = None) -> Any:
    from gpuargo.schema import validate
    from gpuargo.sweep.job import Job, read_job

    plain = read_job(path).model_dump(exclude_unset=True)
    if backend:
        plain.setdefault("fit", {})["backend"] = backend
    if evaluate is not None:
        plain["evaluate"] = (plain.get("evaluate") or {}) | {key: v for key, v in evaluate.items() if v is not None}
    return validate(Job, plain, "the command line")


def _sweep(
    job: Any, out: str, workers: int | None, scheduler: str | None, retry_failed: bool = False, closing: Any = None
) -> None:
    from gpuargo.api.sweeping import carry_out
    from gpuargo.report.ranking import closing_tables
    from gpuargo.sweep.results import load_results
    from gpuargo.sweep.run import describe_status

    def fitted(run: Any) -> None:
        state = run.status()
        parts = [describe_status(state), closing_tables(load_results(run))]
        if not state["done"] and not state["failed"]:
            fullest = max(range(len(run.keys)), key=run.n_profiles.__getitem__)
            parts.append(f"Nothing was fitted. The fullest region has {run.reason(fullest)}.")
        print(*filter(None, parts), f"Results: {run.folder.path('results.zarr')}", sep="\n\n", flush=True)

    def written(what: str, path: str) -> None:
        print(f"{what}: {path}")

    def mapped(run: Any) -> None:
        if closing and not run.status()["failed"]:
            print(f"\n{closing(run)}\n", flush=True)

    with _resumable():
        run = carry_out(job, out, workers, scheduler, retry_failed, fitted, written, mapped)
    if run.status()["failed"]:
        raise Exit(1)


def sweep(
    job: JobFile,
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    backend: JobBackend = None,
    retry_failed: Annotated[bool, Option("--retry-failed", help="Fit the failed regions again.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print regions, points, and the time, disk and memory.")] = False,
    update: Annotated[bool, Option("--update", help="Take new and revised input into a finished run.")] = False,
) -> None:
    """Fit a job's models in every region. Run again, it resumes."""
    parsed = _job(job, backend).updating() if update else _job(job, backend)
    if dry_run:
        from gpuargo.api.dry_run import dry_run as estimate

        print(estimate(parsed, out, workers))
    else:
        _sweep(parsed, out, workers, scheduler, retry_failed)


def evaluate(
    job: JobFile,
    out: Out,
    withhold: Annotated[str | None, Option(help="profiles (the default) or floats.")] = None,
    fraction: Annotated[float | None, Option(help="The share to withhold. Default: 0.2.")] = None,
    seed: Annotated[int | None, Option(help="Of the split. Default: 0.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    backend: JobBackend = None,
) -> None:
    """Sweep with some profiles withheld, and score on them."""
    _sweep(_job(job, backend, {"withhold": withhold, "fraction": fraction, "seed": seed}), out, workers, scheduler)


def demo(
    out: Out = "demo-run", workers: Workers = None, scheduler: Scheduler = None, backend: JobBackend = None
) -> None:
    """Run both jobs on simulated data, and compare each with its truth."""
    import tempfile

    from gpuargo.api.sweeping import carry_out
    from gpuargo.demo import beside_truth, paper_beside_truth, write_jobs
    from gpuargo.folder import Folder
    from gpuargo.report.true_model import PAPER_RUN

    with tempfile.TemporaryDirectory() as scratch:
        job, paper_job = (_job(path, backend) for path in write_jobs(Path(scratch)))

        def closing(run: Any) -> str:
            paper = carry_out(paper_job, run.folder.path(PAPER_RUN), workers, scheduler)
            return f"{beside_truth(run)}\n\n{paper_beside_truth(paper)}"

        try:
            _sweep(job, out, workers, scheduler, closing=closing)
        finally:  # The inputs and the jobs stay with the run, as examples to start from.
            if Folder(out).exists("store.zarr") and not Folder(out).exists("job.toml"):
                for file in Path(scratch).iterdir():
                    Folder(out).write(file.name, file.read_bytes())


def status(run: RunFolder, as_json: Json = False) -> None:
    """Count a run's regions: done, skipped, failed and pending."""
    from gpuargo.sweep.run import StoredRun, describe_status

    state = StoredRun(run).status()
    print(json.dumps(state, indent=2) if as_json else describe_status(state))


def audit(
    run: RunFolder,
    out: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Or .parquet or .nc. Default: standard output.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """List every profile that was read, and say whether it was used, suspect, screened or excluded."""
    from gpuargo.api.sweeping import audit_run, ingested
    from gpuargo.products.export import csv_text

    table = audit_run(ingested(run), out, workers, scheduler).to_dataframe()
    if out is None:
        print(csv_text(table), end="")
        return
    counts = ", ".join(f"{count:,} {state}" for state, count in table.status.value_counts().items())
    print(f"{len(table):,} profiles: {counts}\nAudit: {out}")


def report(
    run: RunFolder,
    region: Annotated[list[int] | None, Option(help="A region to show in detail, by its number; repeatable.")] = None,
    figures: Annotated[str | None, Option(help="Also save each figure in RUN/figures, as png or pdf.")] = None,
) -> None:
    """Write RUN/report.html, and its tables as CSV."""
    from gpuargo.report.page import write_report
    from gpuargo.sweep.run import StoredRun

    print(f"Report: {write_report(StoredRun(run), region, figures)}")


def map_(
    run: RunFolder,
    out: Annotated[str, Option(metavar="FILE.nc", help="CF netCDF, or .zarr. With {year}, one file a year.")],
    model: Model = None,
    grid_degrees: GridDegrees = None,
    pressures: Pressures = None,
    layers: Layers = None,
    time: Annotated[list[str] | None, Option(metavar="YYYY-MM-DD", help="A time in UTC; repeatable.")] = None,
    months: Months = None,
    baseline: Baseline = None,
    trend: Annotated[bool, Option("--trend", help="Add the trend a year over the months. Default: all.")] = False,
    climatology: Annotated[bool, Option("--climatology", help="Map the climatology, by calendar month.")] = False,
    members: Members = None,
    seed: Seed = None,
    fields: Fields = None,
    derived: Annotated[bool, Option("--derived", help="Add density, mixed-layer depth and steric height.")] = False,
    sampling: Annotated[
        bool,
        Option("--sampling", help="Add the count of profiles, and the share of variance that is left."),
    ] = False,
    max_distance_km: MaxDistance = None,
    sea_floor: SeaFloor = None,
    pressure_name: Annotated[str | None, Option(help="pressure (the default), or pres for compliance-checker.")] = None,
    estimates: Annotated[
        bool,
        Option("--estimates", help="Write the parameters on the grid of regions; with --pressures, the atlas too."),
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Predict on a grid, with errors. Run again, it resumes."""
    from gpuargo.api.sweeping import map_run
    from gpuargo.sweep.job import Map
    from gpuargo.sweep.run import StoredRun

    given = job_keys(Map, locals())
    with _resumable():
        map_run(StoredRun(run), out, given, workers, scheduler)
    print(f"{'Estimates' if estimates else 'Map'}: {out}")


def series(
    run: RunFolder,
    out: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Or .parquet or .nc. Default: standard output.")
    ] = None,
    months: Months = None,
    bounds: Annotated[str | None, Option(metavar="S,N,W,E", help="A box, in degrees.")] = None,
    ocean: Annotated[str | None, Option(help="atlantic, indian, pacific, southern or arctic.")] = None,
    mask: Annotated[str | None, Option(metavar="FILE.nc", help="A grid of ones, fractions or regions.")] = None,
    mask_region: Annotated[str | None, Option(help="One of the mask's regions, by its code or name.")] = None,
    annual: Annotated[bool, Option("--annual", help="Means of calendar years.")] = False,
    baseline: Baseline = None,
    members: Members = None,
    seed: Seed = None,
    fields: Fields = None,
    pressures: Pressures = None,
    layers: Layers = None,
    model: Model = None,
    grid_degrees: GridDegrees = None,
    max_distance_km: MaxDistance = None,
    sea_floor: SeaFloor = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Monthly area means and heat content, with errors and trends."""
    from gpuargo.api.sweeping import ingested, series_run
    from gpuargo.products.export import csv_text
    from gpuargo.products.series.files import as_table
    from gpuargo.sweep.job import Series

    given = job_keys(Series, locals())
    with _resumable():
        dataset = series_run(ingested(run), out, given, workers, scheduler)
    print(f"Series: {out}" if out else csv_text(as_table(dataset)).rstrip())
