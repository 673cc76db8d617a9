"""The plain form of m6."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from gpuargo.models.parameters import Nugget, NuggetPair, Positive, variables_in
from gpuargo.models.schema_parts import Scale, Spread
from gpuargo.schema import Schema

SCOPES = ("ocean", "profile")
OWN = "salinity_own"  # Salinity's weights on a second latent field, of which temperature takes nothing.
WEIGHTS = {"temperature": ("temperature",), "salinity": ("salinity", OWN)}
WARPS = 3

Curve = Annotated[list[float], Field(min_length=1, max_length=32)]


class TermWeights(Schema):
    """What one variable takes of one latent field: some of its derivatives, or else the field itself."""

    east: Curve | None = None
    north: Curve | None = None
    vertical: Curve | None = None
    plain: Curve | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        has_derivative = bool(self.east or self.north or self.vertical)
        if has_derivative == bool(self.plain):
            raise ValueError("give either plain, or some of east, north and vertical")
        return self


class ProfileTerm(Schema):
    warp: list[Annotated[float, Field(ge=0)]] = Field(min_length=WARPS, max_length=WARPS)
    temperature: TermWeights | None = None
    salinity: TermWeights | None = None
    salinity_own: TermWeights | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [each for each in (self.temperature, self.salinity, self.salinity_own) if each]
        if len({each.plain is None for each in given}) > 1:
            raise ValueError("give plain for all of a term's weights or for none")
        if self.salinity_own and not self.salinity:
            raise ValueError("salinity_own goes with salinity")
        return self


class OceanTerm(ProfileTerm):
    range_east_km: Positive
    range_north_km: Positive
    range_days: Positive
    drift_east: float | None = None  # km a day


class OperatorInTime(Schema):
    family: str
    centre: list[float] = Field(min_length=2, max_length=2)
    spread: Spread
    nugget: Nugget | NuggetPair = 0.0
    ocean: list[OceanTerm] = Field(min_length=1, max_length=6)
    profile: list[ProfileTerm] = Field([], max_length=2)
    calibration: Scale | None = None
    fixed: list[str] | None = None

    @model_validator(mode="after")
    def _same_variables(self) -> Self:
        parts = [*self.ocean, *self.profile, *([self.calibration] if self.calibration else [])]
        if any(variables_in(part).keys() != variables_in(self.spread).keys() for part in parts):
            raise ValueError("give each term, and the calibration, the same variables as spread")
        return self
