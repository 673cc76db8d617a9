"""Job files."""

import io
import operator
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gpuargo.errors import InputError
from gpuargo.folder import is_url
from gpuargo.geography.named_oceans import OCEANS
from gpuargo.inference.settings import Evaluate, FitSettings, Mean
from gpuargo.method.abilities import DrawsMembers, MapsClimatology, MapsMonths, SumsErrors
from gpuargo.models import registry
from gpuargo.readers.rules import Rules
from gpuargo.schema import Schema, validate
from gpuargo.scoring import levelwise
from gpuargo.seawater import derived
from gpuargo.sweep.method_table import of_residuals, require_ability
from gpuargo.variables import MAX_PRESSURE

MAX_REGIONS = 1_000_000
YEARS = re.compile(r"\d{4}(:\d{4})?")
MAX_JOB_BYTES = 64_000_000
NEEDED_ABILITIES: dict[str, type] = {  # by the key of [map]
    "months": MapsMonths,
    "members": DrawsMembers,
    "derived": DrawsMembers,
    "fields": DrawsMembers,
    "sampling": DrawsMembers,
    "trend": DrawsMembers,
    "baseline": MapsMonths,
    "climatology": MapsClimatology,
}


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _paths(value: Any) -> Any:
    """A job that is made in Python may hold `Path` objects."""
    if isinstance(value, str | os.PathLike):
        value = [value]
    return (
        [os.fspath(path) if isinstance(path, os.PathLike) else path for path in value]
        if isinstance(value, list)
        else value
    )


def _float_names(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | Mapping):
        return value
    names = np.ravel(np.array(list(value) if isinstance(value, Iterable) else value, object))
    if not all(isinstance(name, str | Real) and not isinstance(name, bool) for name in names):
        raise ValueError("give a list of floats' numbers or names, or the path of a file that lists them")
    return sorted({str(name) for name in names})


def _iso_only(value: Any) -> Any:
    if not isinstance(value, date) and not re.match(r"\d{4}-\d\d-\d\d", str(value)):
        raise ValueError("write dates as YYYY-MM-DD")
    return value


def _moments(value: Any) -> Any:
    """One time or several, as text or as Python's, NumPy's, pandas' or xarray's."""
    if value is None:
        return value
    listed = np.ravel(np.asarray(value) if hasattr(value, "dtype") else np.array(value, object))
    return [str(time.astype("M8[s]")) if isinstance(time, np.datetime64) else time for time in listed]


def _year_range(value: Any) -> Any:
    """One year stands for a range of one."""
    text = ":".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not re.fullmatch(r"(?:19|2[01])\d\d(:(?:19|2[01])\d\d)?", text, re.ASCII):
        raise ValueError("write the years as YYYY:YYYY, or give the file of a climatology")
    if text[-4:] < text[:4]:
        raise ValueError("the last year is before the first; swap them")
    return f"{text[:4]}:{text[-4:]}"


def _names_files(text: str) -> bool:
    return bool(re.search(r"[./*]", text)) or os.path.exists(text)


def _years_or_file(value: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return (
        value if isinstance(value, str) and not YEARS.fullmatch(value) and _names_files(value) else _year_range(value)
    )


def _code_or_name(value: Any) -> Any:
    return int(value) if isinstance(value, str) and re.fullmatch(r"-?\d{1,18}", value, re.ASCII) else value


def _month_range(text: str) -> str:
    """One month stands for a range of one."""
    if text == "all":
        return text
    month = r"(?:19|2[01])\d\d-(?:0[1-9]|1[0-2])"
    if not re.fullmatch(f"{month}(:{month})?", text, re.ASCII):
        raise ValueError("write months as YYYY-MM:YYYY-MM, or all")
    if text[-7:] < text[:7]:
        raise ValueError("the last month is before the first; swap them")
    return f"{text[:7]}:{text[-7:]}"


def _rising(values: Any) -> Any:
    if any(a >= b for a, b in zip(values, values[1:])):
        raise ValueError("the values should rise")
    return values


def _one_word(value: str) -> str:
    """A scheduler's directives have no quoting that all versions share, so what goes into them is kept plain."""
    if not re.fullmatch(r"[\w.:@/+=,][\w.:@/+=,-]*", value, re.ASCII):
        raise ValueError("use only letters, digits and . : @ / + = , _ -")
    return value


def _map_name(name: str) -> str:
    if not re.fullmatch(r"map([\w.-]|\{year\})*\.(nc|zarr)", name, re.ASCII) or name.count("{") > 1:
        raise ValueError("give a plain name that starts with map, such as map.nc, map.zarr or map-{year}.nc")
    return name


def _among(name: str, known: Iterable[str]) -> str:
    if name not in known:
        raise ValueError(f"use one of {', '.join(known)}")
    return name


def _distinct(names: list[str]) -> list[str]:
    return list(dict.fromkeys(names))


Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-360, le=360)]
Pressure = Annotated[float, Field(ge=0, le=MAX_PRESSURE)]
PressureRange = Annotated[tuple[Pressure, Pressure], AfterValidator(_rising)]
Pressures = Annotated[list[Pressure], AfterValidator(_rising)]
Moment = Annotated[datetime, BeforeValidator(_iso_only)]
Day = Annotated[date, BeforeValidator(_iso_only)]
Word = Annotated[str, AfterValidator(_one_word)]
CovariateName = Annotated[str, Field(pattern=r"^[A-Za-z]\w{0,39}$")]
FamilyName = Annotated[str, AfterValidator(lambda name: _among(name, registry.families()))]
FieldName = Annotated[str, AfterValidator(lambda name: _among(name, derived.FIELDS))]
PredictorName = Annotated[str, AfterValidator(lambda name: _among(name, [*registry.families(), *levelwise.METHODS]))]


class Data(Schema):
    input: Annotated[list[str], BeforeValidator(_paths), Field(min_length=1)]
    qc: Literal["standard", "research"] = "standard"
    estimated_positions: bool = False
    strict: bool = False
    update: bool = False
    first_guess: Annotated[list[str], BeforeValidator(_paths), Field(exclude_if=operator.not_)] = []

    @property
    def rules(self) -> Rules:
        return Rules(self.qc, self.estimated_positions)


class Covariate(Schema):
    input: Annotated[list[str], BeforeValidator(_paths), Field(min_length=1)]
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
    exclude_floats: Annotated[list[str] | str, BeforeValidator(_float_names), Field(exclude_if=operator.not_)] = []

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
    models: Annotated[list[PredictorName], BeforeValidator(_listed), AfterValidator(_distinct)] = Field(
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


class Gridded(Schema):
    """The cells of a map or a series, and the model that fills them."""

    model: FamilyName | None = None
    grid_degrees: float = Field(default=1.0, gt=0, le=90)
    layers: list[PressureRange] = []
    max_distance_km: float | None = Field(default=None, gt=0)  # By default, the method's.
    sea_floor: str | None = None  # a GEBCO or ETOPO file


class Monthly(Schema):
    """The keys that maps and series share, besides their cells."""

    months: Annotated[str, AfterValidator(_month_range)] | None = None
    baseline: Annotated[str, BeforeValidator(_years_or_file)] | None = None
    members: int = Field(default=0, ge=0, le=1000)
    seed: int = Field(default=0, ge=0)
    fields: Annotated[list[FieldName], BeforeValidator(_listed), AfterValidator(_distinct)] = []

    @property
    def baseline_years(self) -> str | None:
        return self.baseline if YEARS.fullmatch(self.baseline or "") else None

    @property
    def baseline_file(self) -> str | None:
        return None if self.baseline_years else self.baseline


class MapGrid(Gridded):
    """What every kind of map has."""

    pressures: Pressures = Field(default=[10, 50, 100, 200, 300, 500, 1000, 1500], min_length=1)
    pressure_name: Literal["pressure", "pres"] = "pressure"  # compliance-checker takes "pressure" for the air's.


class Map(Monthly, MapGrid):
    """The [map] table. `products.maps.requests` turns it into the one kind of map that it asks for."""

    NOT_IN_CLIMATOLOGY: ClassVar = ("time", "trend", "baseline", "members", "derived", "fields", "sampling")
    NOT_IN_ESTIMATES: ClassVar = (*NOT_IN_CLIMATOLOGY, "months", "layers", "climatology")

    time: Annotated[list[Moment], BeforeValidator(_moments), Field(min_length=1)] | None = None
    derived: bool = False
    sampling: bool = False
    trend: bool = False
    climatology: bool = False
    estimates: bool = False  # of the fits themselves, in place of predictions
    file: Annotated[str, AfterValidator(_map_name)] | None = None  # in the run's folder

    @model_validator(mode="after")
    def _one_kind_of_time(self) -> Self:
        if self.time and self.months:
            raise ValueError("give either time or months")
        if self.time and self.trend:
            raise ValueError("a trend is of monthly means; give months in place of time")
        others = [key for key in self.NOT_IN_CLIMATOLOGY if getattr(self, key)]
        if self.climatology and others:
            raise ValueError(f"a climatology has calendar months and their errors alone; leave out {others[0]}")
        others = [key for key in self.NOT_IN_ESTIMATES if getattr(self, key)]
        if self.estimates and others:
            raise ValueError(f"estimates are of the fitted model, by pressure alone; leave out {others[0]}")
        self.require_one_file(self.file)
        return self

    def require_one_file(self, out: str | None) -> None:
        if "{year}" in (out or "") and (self.trend or self.climatology or self.estimates):
            raise InputError(
                "trends, climatologies and estimates are of all the years; leave {year} out of the file's name"
            )

    def require_abilities(self, model: str) -> None:
        for key, ability in NEEDED_ABILITIES.items():
            if getattr(self, key):
                require_ability(model, ability, f"a map with {key}")


class Series(Monthly, Gridded):
    pressures: Pressures = []
    bounds: tuple[Latitude, Latitude, Longitude, Longitude] | None = None
    ocean: Annotated[str, AfterValidator(lambda name: _among(name.lower(), ("global", *OCEANS)))] = "global"
    mask: str | None = None  # a netCDF file
    mask_region: Annotated[int | str, BeforeValidator(_code_or_name)] | None = None
    annual: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.bounds and self.bounds[0] > self.bounds[1]:
            raise ValueError("give bounds as south, north, west, east")
        if self.bounds and (self.bounds[0] == self.bounds[1] or self.bounds[2] == self.bounds[3]):
            raise ValueError("these bounds hold no area; widen them, or use predict for a point or a line")
        if self.mask_region is not None and not self.mask:
            raise ValueError("mask_region picks one region of a mask; give the mask too")
        return self

    def require_abilities(self, model: str) -> None:
        require_ability(model, SumsErrors, "a series")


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
    data = job.data.model_copy(update={"input": placed(job.data.input), "first_guess": placed(job.data.first_guess)})
    covariates = {name: each.model_copy(update={"input": placed(each.input)}) for name, each in job.covariates.items()}
    return job.model_copy(update={"data": data, "covariates": covariates})
