"""The plain form of m5."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gpuargo.models.families.spacetime_schema import WARP_OFFSETS, Scale, Shape, variables_in
from gpuargo.models.parameters import Nugget, Positive
from gpuargo.schema import Schema

NODES = [0.0, 60.0, 150.0, 400.0, 1000.0, 2000.0]  # dbar: the mixed layer, the thermocline and the deep
LASTING = ("basin", "fronts", "annual", "half_yearly")
PASSING = ("slow", "large", "eddies")
LOCAL = ("platform", "profile")
FIELDS = (*LASTING, *PASSING, *LOCAL)
Shares = Annotated[list[Positive], Field(min_length=len(NODES), max_length=len(NODES))]
Correlations = Annotated[
    list[Annotated[float, Field(gt=-1, lt=1)]], Field(min_length=len(NODES), max_length=len(NODES))
]


class Mean(Schema):
    temperature: list[float] | None = None
    salinity: list[float] | None = None


class Spread(Schema):
    temperature: list[Positive] | None = None
    salinity: list[Positive] | None = None


class Local(Schema):
    temperature: Shares | None = None  # of the spread, at NODES
    salinity: Shares | None = None
    rho: Correlations | None = None
    warp: list[Positive] = Field(min_length=len(WARP_OFFSETS), max_length=len(WARP_OFFSETS))
    vertical_shape: Shape


class Float(Local):
    range_days: Positive


class Lasting(Local):
    range_east_km: Positive
    range_north_km: Positive
    tilt: float = 0.0  # km north for each km east, of the lines along which the eastward range holds


class Passing(Lasting):
    range_days: Positive
    drift_east: float = 0.0  # km a day
    drift_north: float = 0.0


class Suspect(Schema):
    float_id: int
    name: str  # the float's label, as the data give it
    variable: Literal["temperature", "salinity"]
    offset: float  # from its neighbours, in the variable's units


class Ocean(Schema):
    family: str
    centre: list[float] = Field(min_length=2, max_length=2)
    levels: list[float] = Field(min_length=1)
    mean: Mean
    lasting_spread: Spread  # about the mean profile
    passing_spread: Spread  # from one float to the next
    nugget: Nugget = 0.0
    basin: Lasting
    fronts: Lasting
    annual: Lasting
    half_yearly: Lasting | None = None
    slow: Passing
    large: Passing
    eddies: Passing
    platform: Float
    profile: Local
    prior_regions: int = Field(0, ge=0)  # how many other regions the prior was learned from
    prior_centre: dict[str, float] | None = None
    calibration: Scale | None = None
    suspects: list[Suspect] = []
    fixed: list[str] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if np.any(np.diff(self.levels) <= 0):
            raise ValueError("the levels should rise")
        variables = variables_in(self.mean)
        fields = [own for name in FIELDS if (own := getattr(self, name))]
        profiles = [self.mean, self.lasting_spread, self.passing_spread]
        if any(variables_in(part) != variables for part in filter(None, [*profiles, *fields, self.calibration])):
            raise ValueError("give the spreads, the fields and the calibration the same variables as the mean")
        if any(len(getattr(part, name)) != len(self.levels) for part in profiles for name in variables):
            raise ValueError("give the mean and the spreads one value for each level")
        if any((own.rho is None) != (len(variables) < 2) for own in fields):
            raise ValueError("give each field a rho if there are two variables, and only then")
        return self
