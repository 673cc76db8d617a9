"""The plain form of m4."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gpuargo.models.form import Knots
from gpuargo.models.parameters import Nugget, NuggetPair, Positive, variables_in
from gpuargo.models.schema_parts import Scale, Shape, Spread
from gpuargo.models.vertical import WARP_OFFSETS
from gpuargo.schema import Schema

# The entries of each variable's row of A. The second letter is the latent field.
MIXING = {"temperature": ("tt", "ts"), "salinity": ("st", "ss")}
CURVES = ("tt", "ts", "st", "ss")
SCOPES = ("ocean", "platform", "profile")


class ProfileComponent(Schema):
    warp: list[Positive] = Field(min_length=len(WARP_OFFSETS), max_length=len(WARP_OFFSETS))
    vertical_shape: Shape
    tt: list[float] | None = None
    ts: list[float] | None = None
    st: list[float] | None = None
    ss: list[float] | None = None


class FloatComponent(ProfileComponent):
    range_days: Positive


class OceanComponent(FloatComponent):
    range_east_km: Positive
    range_north_km: Positive
    drift_east: float = 0.0  # km a day
    drift_north: float = 0.0
    horizontal_shape: Shape


class SpaceTime(Schema):
    family: str
    centre: list[float] = Field(min_length=2, max_length=2)
    spread: Spread
    scale: Scale | None = None
    nearest_by: Literal["correlation"] | None = None  # Without it, by the distance of the largest ocean component.
    knots: Knots | None = None
    levels: list[float] | None = Field(None, min_length=1)  # In place of knots: curves are linear between these.
    nugget: Nugget | NuggetPair = 0.0
    ocean: list[OceanComponent] = Field(min_length=1, max_length=8)
    platform: list[FloatComponent] = Field([], max_length=2)
    profile: list[ProfileComponent] = Field([], max_length=2)
    prior_centre: dict[str, float] | None = None  # of a fitted model whose components are the user's own
    fixed: list[str] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.knots is None) == (self.levels is None) or np.any(np.diff(self.levels or [0]) <= 0):
            raise ValueError("give either knots or rising levels")
        variables = variables_in(self.spread)
        if self.scale and variables_in(self.scale).keys() != variables.keys():
            raise ValueError("give scale the same variables as spread")
        needed = {"tt", "st", "ss"} if len(variables) == 2 else {"tt" if "temperature" in variables else "ss"}
        size = len(self.knots) + 2 if self.knots else len(self.levels or [])
        for part in (*self.ocean, *self.platform, *self.profile):
            curves = {name: getattr(part, name) for name in CURVES if getattr(part, name) is not None}
            if not needed <= set(curves):
                raise ValueError(f"each component needs {', '.join(sorted(needed))}")
            if any(len(curve) != size for curve in curves.values()):
                nodes = f"{len(self.knots)} knots" if self.knots else f"{size} levels"
                raise ValueError(f"{nodes} need {size} coefficients in each curve")
        return self
