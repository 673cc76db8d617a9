"""What a sweep chooses where a job is silent: its model, by the data, and regions that cover them."""

from gpuargo.errors import log
from gpuargo.inference.checks import look_measured
from gpuargo.models import registry
from gpuargo.points import Points
from gpuargo.store.sources import Reader, Summary
from gpuargo.store.spill import held_warnings
from gpuargo.sweep.job import Job
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.prepare import input_paths

SAMPLE_POINTS = 1000


def _first_points(job: Job, out: str) -> Points | None:
    paths = input_paths(job, out)
    parts: list[Points] = []
    with held_warnings([]):  # They come again when all is read.
        for batch in Reader.of(paths, job.data.rules, job.data.strict).batches(paths, Summary()):
            parts += [points] if len(points := batch.points.observed()) else []
            if sum(map(len, parts)) >= SAMPLE_POINTS:
                break
    return Points.join(parts) if parts else None


def completed(job: Job, out: str) -> Job:
    """Measured values get the model that takes them, unless the job says what to fit or asks only for fits."""
    is_placed = "regions" in job.model_fields_set
    if not is_placed:
        message = "the job has no [regions], so they are of %g km, every %g°, wherever there are data"
        log.info(message, job.regions.radius_km, job.regions.grid_degrees)
    is_analysis = job.predicted_map or job.series or job.covariates or job.data.first_guess
    if "models" in job.fit.model_fields_set or job.mean or (is_placed and not is_analysis):
        return job
    sample = _first_points(job, out)
    if sample is None or not look_measured(sample, surely=is_placed):
        if not is_placed:
            log.info("the job names no model, so residuals get %s", ", ".join(job.fit.models))
        return job
    model = registry.preferred(name for name in registry.families() if method_of(name).takes_measurements).name
    log.info("the job names no model, and these are measured values, so they get %s", model)
    return job.model_copy(update={"fit": job.fit.model_copy(update={"models": [model]})})
