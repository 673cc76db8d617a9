"""What a fit can be asked for: the keywords of `fit`, and a job's [fit], [mean] and [evaluate] tables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from gpuargo.errors import InputError, log
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.models.form import Form
from gpuargo.models.parameters import covers, replaced
from gpuargo.points import Points, as_pairs
from gpuargo.schema import Schema
from gpuargo.variables import MAX_PRESSURE, VARIABLES


class FitSettings(Form):
    conditioning: Literal["segments", "pointwise", "exact"] = "segments"
    neighbours: int = Field(default=30, ge=1)
    backend: Literal["auto", "cuda", "cpu", "numpy"] = "auto"
    gradient: Literal["analytic", "finite-difference"] = "analytic"
    fixed: dict[str, float] = {}


def _fixed_values(settings: FitSettings, model: CovarianceModel) -> dict:
    return {p: value for key, value in settings.fixed.items() for p in model.parameters if covers(key, p.name)}


def constrained(spec: dict, settings: FitSettings, points: Points, last: bool = False) -> CovarianceModel:
    """The model of `spec`, with what the user fixed and what the data cannot tell held still.

    A smoothness is set free only in the `last` steps of a fit, since its kernels are slower.
    """
    model = CovarianceModel.of(spec)
    given = _fixed_values(settings, model)
    held_by_default = ["smoothness"] if "smoothness" in spec else []
    fixed = [parameter.name for parameter in given]
    if not (last and settings.estimate_smoothness):
        fixed += held_by_default
    fixed += model.family.undetermined(spec, points)
    spec = replaced(spec, [parameter.path for parameter in given], given.values()) | {"fixed": fixed}
    if fixed == held_by_default:
        del spec["fixed"]
    return CovarianceModel.validated(spec, "fixed") if given else CovarianceModel.of(spec)


def template(family: Family, settings: FitSettings, variables: tuple[str, ...] = VARIABLES) -> CovarianceModel:
    """A model with the parameters that a fit of this family will have, on data that support them all."""
    variables = VARIABLES if family.needs_both else variables
    sample = Points.at(0, 0, np.linspace(0, MAX_PRESSURE, 100), "2020")
    values = as_pairs(np.ones((len(sample), len(variables))), variables)
    sample = replace(sample, values=values, float_id=sample.profile)
    return CovarianceModel.of(family.search().completed(family.first_guess(sample, settings), settings))


def check_settings(settings: FitSettings, names: Iterable[str]) -> None:
    """Warn of options that a family does not take. Refuse fixed values that are out of range or name no parameter."""
    parameters = []
    for family in registry.among(names):
        ignored = sorted(settings.model_fields_set & set(Form.model_fields) - family.options)
        if ignored:
            log.warning("%s does not take %s, and is fitted without", family.name, ", ".join(ignored))
        if settings.fixed:
            model = template(family, settings)
            given = _fixed_values(settings, model)
            CovarianceModel.validated(replaced(model.spec, [p.path for p in given], given.values()), "fixed")
            parameters += [parameter.name for parameter in model.parameters]
    for key in settings.fixed:
        if not any(covers(key, name) for name in parameters):
            raise InputError(f"fixed: {key!r} is not a parameter; choose from {', '.join(dict.fromkeys(parameters))}")


class Mean(Schema):
    method: Literal["yarger", "roemmich-gilson"] = "yarger"
    screen: bool = True


class Evaluate(Schema):
    withhold: Literal["profiles", "floats"] = "profiles"
    fraction: float = Field(default=0.2, gt=0, lt=1)
    seed: int = Field(default=0, ge=0)
