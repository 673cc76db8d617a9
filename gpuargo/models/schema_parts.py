"""Parts of a plain form that several families have."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from gpuargo.models.parameters import Positive, variables_in
from gpuargo.schema import Schema

SCALE_AXES = ("pressure", "north_km", "east_km")
Shape = Annotated[float, Field(ge=0, le=1)]
Axis = Annotated[list[float], Field(min_length=2)]
Factors = list[list[list[Positive]]]


class Spread(Schema):
    pressure: list[float] = Field(min_length=1)
    temperature: list[Positive] | None = None
    salinity: list[Positive] | None = None

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        lengths = {len(getattr(self, name)) for name in variables_in(self)}
        if lengths != {len(self.pressure)} or np.any(np.diff(self.pressure) <= 0):
            raise ValueError("give each variable one value for each pressure, in rising order")
        return self


class Scale(Schema):
    """Factors on the spread, at the nodes of a grid about the centre."""

    pressure: Axis
    north_km: Axis
    east_km: Axis
    temperature: Factors | None = None
    salinity: Factors | None = None

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        axes = [getattr(self, name) for name in SCALE_AXES]
        if any((np.diff(axis) <= 0).any() for axis in axes):
            raise ValueError("each axis should rise")
        if any(np.array(getattr(self, name), object).shape != tuple(map(len, axes)) for name in variables_in(self)):
            raise ValueError("give each variable one factor for each pressure, north_km and east_km, nested so")
        return self
