"""Commands that make or use a run."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gpuargo.cli.options import JobBackend, Json, OutTable, RunFolder, Scheduler, Workers, resumable

JobFile = Annotated[Path, Argument(metavar="JOB.toml", help="The job file.")]
Out = Annotated[str, Option(metavar="RUN", help="The run's folder or URL.")]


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

    with resumable():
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
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only estimate the time, disk and memory that the job would take.")
    ] = False,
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
    withhold: Annotated[
        str | None, Option(help="What to withhold: single profiles, or whole floats. Default: profiles.")
    ] = None,
    fraction: Annotated[float | None, Option(help="The share to withhold. Default: 0.2.")] = None,
    seed: Annotated[int | None, Option(help="The random seed of that choice. Default: 0.")] = None,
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
    out: OutTable = None,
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
    region: Annotated[
        list[int] | None, Option(help="The number of a region to show in detail. It can be repeated.")
    ] = None,
    figures: Annotated[str | None, Option(help="Also save each figure in RUN/figures, as png or pdf.")] = None,
) -> None:
    """Write RUN/report.html, and its tables as CSV."""
    from gpuargo.report.page import write_report
    from gpuargo.sweep.run import StoredRun

    print(f"Report: {write_report(StoredRun(run), region, figures)}")
