"""The plain form of m1, m2 and m3."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from gpuargo.models.form import Knots, Smoothness, SmoothnessPair
from gpuargo.models.parameters import Nugget, NuggetPair, Positive, variables_in
from gpuargo.schema import Schema

Rho = Annotated[float, Field(ge=-1, le=1)]


class Amplitude(Schema):
    sd: Positive


class Operator(Schema):
    north: float
    east: float
    vertical: list[float] = Field(min_length=1, max_length=64)


class FirstOperator(Operator):
    d: float | None = None


class ExtraTerm(Schema):
    temperature: Operator | None = None
    salinity: Operator | None = None


class Shared(Schema):
    family: str
    smoothness: Smoothness | SmoothnessPair = 1.0
    range_km: Positive
    range_dbar: Positive
    nugget: Nugget | NuggetPair = 0.0
    fixed: list[str] | None = None

    @model_validator(mode="after")
    def _one_smoothness_for_one_variable(self) -> Self:
        if len(variables_in(self)) == 1 and isinstance(self.smoothness, SmoothnessPair):
            raise ValueError("give a model of one variable one smoothness")
        return self


class Stationary(Shared):
    rho: Rho | None = None
    temperature: Amplitude | None = None
    salinity: Amplitude | None = None

    @model_validator(mode="after")
    def _rho_for_two(self) -> Self:
        if len(variables_in(self)) == 2 and self.rho is None:
            raise ValueError("rho is missing; add it")
        if len(variables_in(self)) == 1 and self.rho is not None:
            raise ValueError("rho needs both temperature and salinity; add the other, or leave rho out")
        return self


class Uncorrelated(Shared):
    temperature: FirstOperator | None = None
    salinity: FirstOperator | None = None
    extra_terms: list[ExtraTerm] | None = Field(None, max_length=7)
    knots: Knots | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        first = variables_in(self)
        if len({operator.d is None for operator in first.values()}) > 1:
            raise ValueError("give d for both variables or for neither")
        for term in [first, *map(variables_in, self.extra_terms or [])]:
            if set(term) != set(first):
                raise ValueError("give each of the extra_terms the model's own variables")
            if self.knots and any(len(operator.vertical) != len(self.knots) + 2 for operator in term.values()):
                raise ValueError(f"{len(self.knots)} knots need {len(self.knots) + 2} vertical coefficients")
        return self


class Correlated(Uncorrelated):
    temperature: FirstOperator
    salinity: FirstOperator
    rho: Rho
