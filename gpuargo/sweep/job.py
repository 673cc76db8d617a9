"""Job files."""

import io
import operator
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gpuargo.errors import InputError
from gpuargo.folder import is_url
from gpuargo.inference.settings import Evaluate, FitSettings, Mean
from gpuargo.models import registry
from gpuargo.readers.rules import Rules
from gpuargo.schema import Schema, validate
from gpuargo.sweep.job_values import (
    CovariateName,
    Day,
    Latitude,
    Longitude,
    PredictorName,
    PressureRange,
    Word,
    as_list,
    as_paths,
    distinct,
    float_names,
)
from gpuargo.sweep.method_table import of_residuals
from gpuargo.sweep.product_tables import Map, Series
from gpuargo.variables import MAX_PRESSURE

MAX_REGIONS = 1_000_000
MAX_JOB_BYTES = 64_000_000


class Data(Schema):
    input: Annotated[list[str], BeforeValidator(as_paths), Field(min_length=1)]
    qc: Literal["standard", "research"] = "standard"
    estimated_positions: bool = False
    strict: bool = False
    update: bool = False
    first_guess: Annotated[list[str], BeforeValidator(as_paths), Field(exclude_if=operator.not_)] = []

    @property
    def rules(self) -> Rules:
        return Rules(self.qc, self.estimated_positions)


class Covariate(Schema):
    input: Annotated[list[str], BeforeValidator(as_paths), Field(min_length=1)]
    variable: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_files_alone(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping | Covariate) else {"input": value}


class Select(Schema):
    start: Day | None = None
    end: Day | None = None
    months: list[Annotated[int, Field(ge=1, le=12)]] | None = Field(default=None, min_length=1)
    years: list[int] | None = Field(default=None, min_length=1)
    pressure: PressureRange = (0.0, MAX_PRESSURE)
    max_levels: int | None = Field(default=None, ge=1)
    # Or a file of them, which `job_from` reads. Runs are known by a hash of this table, so it is left out when empty.
    exclude_floats: Annotated[list[str] | str, BeforeValidator(float_names), Field(exclude_if=operator.not_)] = []

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start and self.end and self.end < self.start:
            raise ValueError("end is before start; swap them")
        return self

    @property
    def uses_time(self) -> bool:
        return bool(self.start or self.end or self.months or self.years)


class Regions(Schema):
    centres: list[tuple[Latitude, Longitude]] | None = Field(default=None, min_length=1, max_length=MAX_REGIONS)
    names: list[str] | None = None
    grid_degrees: float | None = Field(default=None, gt=0, le=180)
    bounds: tuple[Latitude, Latitude, Longitude, Longitude] | None = None  # south, north, west, east
    radius_km: float = Field(default=900.0, gt=0)
    min_profiles: int = Field(default=20, ge=1)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.centres is None) == (self.grid_degrees is None):
            raise ValueError("give either centres or grid_degrees")
        if self.names is not None and len(self.names) != len(self.centres or []):
            raise ValueError("give one name for each of the centres")
        if self.bounds and (self.centres or self.bounds[0] > self.bounds[1]):
            raise ValueError("bounds goes with grid_degrees, as [south, north, west, east]")
        return self


class Fitting(FitSettings):
    models: Annotated[list[PredictorName], BeforeValidator(as_list), AfterValidator(distinct)] = Field(
        default_factory=registry.default_names, min_length=1
    )


class Cluster(Schema):
    kind: Literal["local", "slurm", "pbs"] = "local"
    workers: int | None = Field(default=None, ge=1)
    wait_seconds: float | None = Field(default=None, gt=0)
    region_seconds: float = Field(default=7200.0, gt=0)
    # The rest describes each batch job.
    cores: int = Field(default=8, ge=1)
    memory: str = Field(default="16GB", pattern=r"^\d+ ?[MGT]i?B$")
    walltime: str = Field(default="04:00:00", pattern=r"^[\d:-]+$")
    gpu: bool = False
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    directives: list[Annotated[str, Field(pattern=r"^-[\w.:@/+=, -]+$")]] = []
    modules: list[str] = []
    environment: dict[Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")], str] = {}


class Report(Schema):
    regions: list[int] | None = None


class Job(Schema):
    data: Data
    regions: Regions = Regions(grid_degrees=8)
    select: Select = Select()
    covariates: Annotated[dict[CovariateName, Covariate], Field(exclude_if=operator.not_)] = {}
    mean: Mean | None = None
    fit: Fitting = Fitting()
    evaluate: Evaluate | None = None
    cluster: Cluster = Cluster()
    report: Report | None = None
    map: Map | None = None
    series: Series | None = None

    @property
    def predicted_map(self) -> Map | None:
        return None if self.map is None or self.map.estimates else self.map

    @property
    def mean_of_residuals(self) -> Mean | None:
        """Baselines need a mean even where no model does. They get the one that predicts withheld floats better."""
        families = [family.name for family in registry.among(self.fit.models)]
        if self.mean is None and self.evaluate and families and not of_residuals(families):
            return Mean(method="roemmich-gilson")
        return self.mean

    def updating(self) -> "Job":
        return self.model_copy(update={"data": self.data.model_copy(update={"update": True})})

    def settings(self) -> dict[str, Any]:
        """What a region's result depends on, besides its data. A run never mixes two versions of this."""
        parts: Any = {"data": {"qc", "estimated_positions"}, "regions": {"radius_km", "min_profiles"}}
        settings = self.model_dump(
            mode="json", include=parts | dict.fromkeys(("select", "mean", "fit", "evaluate"), True)
        )
        del settings["fit"]["models"], settings["fit"]["backend"]
        return settings


def read_job(path: Path) -> Job:
    """A validated job, with its inputs made absolute."""
    from gpuargo.readers.text import decoded  # It loads pandas, which would be a third of a worker's start-up.

    try:
        if path.stat().st_size > MAX_JOB_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_JOB_BYTES // 10**6} MB for a job file; is it the data?")
        text = decoded(io.BytesIO(path.read_bytes())).read()
        plain = tomllib.loads(text.rstrip("\x1a"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}; give the path of a job file") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "use straight quotes, decimal points, and / in paths"
        raise InputError(f"{path} is not valid TOML: {error}; {hint}") from None
    return job_from(plain, str(path), path.absolute().parent)


def job_from(plain: Any, source: str, base: Path) -> Job:
    """A validated job, with its inputs taken from the folder `base`."""
    job = validate(Job, plain, source)

    def placed(paths: list[str]) -> list[str]:
        return [path if is_url(path) else os.path.join(base, os.path.expanduser(path)) for path in paths]

    if isinstance(listing := job.select.exclude_floats, str):
        from gpuargo.readers.float_list import read_float_list

        names = sorted(set(read_float_list(os.path.join(base, os.path.expanduser(listing)))))
        job = job.model_copy(update={"select": job.select.model_copy(update={"exclude_floats": names})})
    for table, key in (("map", "sea_floor"), ("series", "sea_floor"), ("series", "mask")):
        options = getattr(job, table)
        if options and getattr(options, key):
            path = os.path.abspath(os.path.join(base, os.path.expanduser(getattr(options, key))))
            if not os.path.isfile(path):
                raise InputError(f"{source}: {table}.{key} names {path}, which does not exist")
            job = job.model_copy(update={table: options.model_copy(update={key: path})})
    for table in ("map", "series"):
        if (options := getattr(job, table)) and options.baseline_file:
            job = job.model_copy(update={table: options.model_copy(update={"baseline": placed([options.baseline])[0]})})
    if job.map and job.map.like:
        job = job.model_copy(update={"map": job.map.model_copy(update={"like": placed([job.map.like])[0]})})
    data = job.data.model_copy(update={"input": placed(job.data.input), "first_guess": placed(job.data.first_guess)})
    covariates = {name: each.model_copy(update={"input": placed(each.input)}) for name, each in job.covariates.items()}
    return job.model_copy(update={"data": data, "covariates": covariates})
