"""The keys of a job's [fit] table that shape a model. Each family says which of them it takes."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from gpuargo.schema import Schema
from gpuargo.variables import DEPTH_RANGE, MAX_PRESSURE


def _check_knots(knots: list[float]) -> list[float]:
    if knots[0] != 0 or knots[-1] != MAX_PRESSURE or np.any(np.diff(knots) <= 0):
        raise ValueError(f"knots should rise from {DEPTH_RANGE}")
    return knots


Smoothness = Annotated[float, Field(ge=0.05, le=8)]
Knots = Annotated[list[float], Field(min_length=2, max_length=62), AfterValidator(_check_knots)]


class SmoothnessPair(Schema):
    temperature: Smoothness
    salinity: Smoothness


class Form(Schema):
    smoothness: Smoothness | SmoothnessPair = 1.0
    estimate_smoothness: bool = False
    degree: int = Field(default=5, ge=0, le=30)
    knots: Knots | None = None
    terms: int = Field(default=1, ge=1, le=8)
    d_term: bool = False
    separate_nuggets: bool = False
