"""The plain form of m5."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gpuargo.models.fields import NODES
from gpuargo.models.parameters import Nugget, Positive, variables_in
from gpuargo.models.schema_parts import Scale, Shape
from gpuargo.models.vertical import WARP_OFFSETS
from gpuargo.schema import Schema

CLIMATOLOGY = ("basin", "fronts", "annual", "half_yearly")
ANOMALIES = ("slow", "large", "eddies")
LOCAL = ("platform", "profile")
FIELDS = (*CLIMATOLOGY, *ANOMALIES, *LOCAL)
Shares = Annotated[list[Positive], Field(min_length=len(NODES), max_length=len(NODES))]
Correlations = Annotated[
    list[Annotated[float, Field(gt=-1, lt=1)]], Field(min_length=len(NODES), max_length=len(NODES))
]


class MeanProfile(Schema):
    temperature: list[float] | None = None
    salinity: list[float] | None = None


class SpreadProfile(Schema):
    temperature: list[Positive] | None = None
    salinity: list[Positive] | None = None


class ProfileField(Schema):
    temperature: Shares | None = None  # of the spread, at NODES
    salinity: Shares | None = None
    rho: Correlations | None = None
    warp: list[Positive] = Field(min_length=len(WARP_OFFSETS), max_length=len(WARP_OFFSETS))
    vertical_shape: Shape


class FloatField(ProfileField):
    range_days: Positive


class ClimatologyField(ProfileField):
    range_east_km: Positive
    range_north_km: Positive
    tilt: float = 0.0  # km north for each km east, of the lines along which the eastward range holds


class AnomalyField(ClimatologyField):
    range_days: Positive
    drift_east: float = 0.0  # km a day
    drift_north: float = 0.0


class SuspectEntry(Schema):
    float_id: int
    name: str  # the float's label, as the data give it
    variable: Literal["temperature", "salinity", "pressure"]
    offset: float  # from its neighbours, in the sensor's units


class Ocean(Schema):
    family: str
    centre: list[float] = Field(min_length=2, max_length=2)
    levels: list[float] = Field(min_length=1)
    mean: MeanProfile
    lasting_spread: SpreadProfile  # about the mean profile
    passing_spread: SpreadProfile  # from one float to the next
    nugget: Nugget = 0.0
    basin: ClimatologyField
    fronts: ClimatologyField
    annual: ClimatologyField
    half_yearly: ClimatologyField | None = None
    slow: AnomalyField
    large: AnomalyField
    eddies: AnomalyField
    platform: FloatField
    profile: ProfileField
    prior_regions: int = Field(0, ge=0)  # how many other regions the prior was learned from
    prior_centre: dict[str, float] | None = None
    calibration: Scale | None = None
    suspects: list[SuspectEntry] = []
    fixed: list[str] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if np.any(np.diff(self.levels) <= 0):
            raise ValueError("the levels should rise")
        variables = variables_in(self.mean)
        fields = [own for name in FIELDS if (own := getattr(self, name))]
        profiles = [self.mean, self.lasting_spread, self.passing_spread]
        parts = filter(None, [*profiles, *fields, self.calibration])
        if any(variables_in(part).keys() != variables.keys() for part in parts):
            raise ValueError("give the spreads, the fields and the calibration the same variables as the mean")
        if any(len(getattr(part, name)) != len(self.levels) for part in profiles for name in variables):
            raise ValueError("give the mean and the spreads one value for each level")
        if any((field.rho is None) != (len(variables) < 2) for field in fields):
            raise ValueError("give each field a rho if there are two variables, and only then")
        return self
