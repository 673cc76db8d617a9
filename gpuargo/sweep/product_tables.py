"""What can be asked of a map, a series and a section, in a job or outside one."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gpuargo.errors import InputError
from gpuargo.geography.named_oceans import OCEANS
from gpuargo.method.abilities import DrawsMembers, MapsClimatology, MapsMonths, SumsErrors
from gpuargo.method.prediction import MOST_MEMBERS
from gpuargo.schema import Schema, validate
from gpuargo.seawater import derived
from gpuargo.sweep.job_values import (
    YEARS,
    Box,
    Density,
    Extent,
    FamilyName,
    FieldName,
    Latitude,
    Longitude,
    Moment,
    PressureRange,
    Pressures,
    among,
    as_list,
    code_or_name,
    distinct,
    map_name,
    moments,
    month_range,
    rising,
    years_or_file,
)
from gpuargo.sweep.method_table import require_ability

MOST_BOXES = 16
USUAL_PRESSURES: list[float] = [10, 50, 100, 200, 300, 500, 1000, 1500]
FieldNames = Annotated[list[FieldName], BeforeValidator(as_list), AfterValidator(distinct)]
PressureName = Literal["pressure", "pres"]  # compliance-checker takes "pressure" for the air's.
Months = Annotated[str, AfterValidator(month_range)]
Moments = Annotated[list[Moment], BeforeValidator(moments), Field(min_length=1)]
NEEDED_ABILITIES: dict[str, type] = {  # by the key of [map]
    "months": MapsMonths,
    "members": DrawsMembers,
    "derived": DrawsMembers,
    "fields": DrawsMembers,
    "sampling": DrawsMembers,
    "densities": DrawsMembers,
    "trend": DrawsMembers,
    "baseline": MapsMonths,
    "climatology": MapsClimatology,
}


class Gridded(Schema):
    """The cells of a map or a series, and the model that fills them."""

    model: FamilyName | None = None
    grid_degrees: float = Field(default=1.0, gt=0, le=90)
    layers: list[PressureRange] = []
    max_distance_km: float | None = Field(default=None, gt=0)  # By default, the method's.
    sea_floor: str | None = None  # a GEBCO or ETOPO file


class Monthly(Schema):
    """The keys that maps and series share, besides their cells."""

    months: Months | None = None
    baseline: Annotated[str, BeforeValidator(years_or_file)] | None = None
    members: int = Field(default=0, ge=0, le=MOST_MEMBERS)
    seed: int = Field(default=0, ge=0)
    fields: FieldNames = []

    @property
    def baseline_years(self) -> str | None:
        return self.baseline if YEARS.fullmatch(self.baseline or "") else None

    @property
    def baseline_file(self) -> str | None:
        return None if self.baseline_years else self.baseline


class MapGrid(Gridded):
    """What every kind of map has."""

    pressures: Pressures = Field(default=USUAL_PRESSURES, min_length=1)
    pressure_name: PressureName = "pressure"
    bounds: Extent | None = None
    like: str | None = None  # a gridded file, whose cells and depths the map takes

    @property
    def chooses_pressures(self) -> bool:
        return self.pressures != USUAL_PRESSURES


class Map(Monthly, MapGrid):
    """The [map] table. `products.maps.requests` turns it into the one kind of map that it asks for."""

    NOT_IN_CLIMATOLOGY: ClassVar = (
        "time",
        "trend",
        "baseline",
        "members",
        "derived",
        "fields",
        "sampling",
        "densities",
    )
    NOT_IN_ESTIMATES: ClassVar = (*NOT_IN_CLIMATOLOGY, "months", "layers", "climatology", "bounds", "like")
    NOT_ON_DENSITIES: ClassVar = ("trend", "baseline", "sampling", "derived")

    time: Moments | None = None
    densities: Annotated[list[Density], AfterValidator(rising)] = []  # in place of the pressures
    derived: bool = False
    sampling: bool = False
    trend: bool = False
    climatology: bool = False
    estimates: bool = False  # of the fits themselves, in place of predictions
    file: Annotated[str, AfterValidator(map_name)] | None = None  # in the run's folder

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

    @model_validator(mode="after")
    def _one_kind_of_level(self) -> Self:
        others = ["pressures"] if self.chooses_pressures else []
        others += [key for key in self.NOT_ON_DENSITIES if getattr(self, key)]
        others += [name for name in self.fields if derived.named(name).on_pressures]
        if self.densities and others:
            raise ValueError(f"densities take the place of pressures, and have no anomalies; leave out {others[0]}")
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
    bounds: Box | None = None
    boxes: dict[Annotated[str, Field(min_length=1, max_length=60)], Box] = Field(default={}, max_length=MOST_BOXES)
    ocean: Annotated[str, AfterValidator(lambda name: among(name.lower(), ("global", *OCEANS)))] = "global"
    mask: str | None = None  # a netCDF file
    mask_region: Annotated[int | str, BeforeValidator(code_or_name)] | None = None
    annual: bool = False

    @model_validator(mode="before")
    @classmethod
    def _several_bounds(cls, keys: Any) -> Any:
        """They are boxes, which are named by their numbers."""
        bounds = keys.get("bounds") if isinstance(keys, Mapping) else None
        if not isinstance(bounds, list | tuple) or not bounds or not isinstance(bounds[0], list | tuple):
            return keys
        if len(bounds) == 1 or keys.get("boxes"):
            return {**keys, "bounds": bounds[0]}
        for box in bounds:
            validate(Series, {"bounds": box}, "the series")  # An error must name the key that was given.
        return {**keys, "bounds": None, "boxes": {str(number): box for number, box in enumerate(bounds, 1)}}

    @model_validator(mode="after")
    def _one_kind_of_area(self) -> Self:
        if self.bounds and self.boxes:
            raise ValueError("give either bounds or boxes")
        if any(" - " in name for name in self.boxes):
            raise ValueError("a box's name cannot hold ' - ', which names a difference; choose another")
        if self.mask_region is not None and not self.mask:
            raise ValueError("mask_region picks one region of a mask; give the mask too")
        return self

    def require_abilities(self, model: str) -> None:
        require_ability(model, SumsErrors, "a series")

    @property
    def by_box(self) -> dict[str, "Series"]:
        """A series of one area for each box. Without boxes it is this one, which has no name."""
        of_boxes = {name: self.model_copy(update={"bounds": box, "boxes": {}}) for name, box in self.boxes.items()}
        return of_boxes or {"": self}


class Section(Schema):
    through: list[tuple[Latitude, Longitude]] = Field(min_length=2, max_length=10_000)
    step_km: float = Field(default=50.0, gt=0)
    months: Months | None = None
    time: Moments | None = None
    mean: bool = False  # over all the times, in place of each
    pressures: Pressures = []  # By default, the standard levels.
    pressure_name: PressureName = "pressure"
    fields: FieldNames = []
    members: int = Field(default=0, ge=0, le=MOST_MEMBERS)
    seed: int = Field(default=0, ge=0)
    model: FamilyName | None = None
    max_distance_km: float | None = Field(default=None, gt=0)
    sea_floor: str | None = None

    @model_validator(mode="after")
    def _can_be_made(self) -> Self:
        if self.time and self.months:
            raise ValueError("give either time or months")
        if self.mean and not self.months:
            raise ValueError("a mean is over months; give those too")
        if components := set(self.fields) & set(derived.VELOCITIES[1:]):
            raise ValueError(f"a section has only the velocity across it; leave out {min(components)}")
        return self
