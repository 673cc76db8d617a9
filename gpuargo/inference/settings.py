"""What a fit can be asked for: the keywords of `fit`, and the keys of a job's [fit] table."""

from typing import Literal

from pydantic import Field

from gpuargo.models.paper import Knots, Smoothness, Smoothnesses
from gpuargo.schema import Schema


class FitSettings(Schema):
    conditioning: Literal["segments", "pointwise", "exact"] = "segments"
    neighbours: int = Field(default=30, ge=1)
    backend: Literal["auto", "cuda", "cpu", "numpy"] = "auto"
    gradient: Literal["analytic", "finite-difference"] = "analytic"
    # The form of m1, m2 and m3.
    smoothness: Smoothness | Smoothnesses = 1.0
    estimate_smoothness: bool = False
    degree: int = Field(default=5, ge=0, le=30)
    knots: Knots | None = None
    terms: int = Field(default=1, ge=1, le=8)
    d_term: bool = False
    separate_nuggets: bool = False
    # Of any family.
    fixed: dict[str, float] = {}
