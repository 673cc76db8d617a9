"""Whether data suit a family."""

import numpy as np

from gpuargo.errors import InputError
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import Points, as_pairs, slots
from gpuargo.variables import VARIABLE, VARIABLES

MIN_VALUES = 10


def _present(points: Points, variable: str) -> np.ndarray:
    column = points.column(variable)
    return column[~np.isnan(column)]


def _is_measured(points: Points, name: str) -> bool:
    present = _present(points, name)
    return bool(np.median(present) > VARIABLE[name].measured_above and (present > 0).mean() > 0.95)


def look_measured(points: Points, surely: bool) -> bool:
    """Unless `surely`, polar temperatures count too: they are small, but nearly all of one sign."""
    one_sided = [abs((_present(points, name) > 0).mean() - 0.5) > 0.4 for name in points.observed_variables]
    return any(_is_measured(points, name) for name in points.observed_variables) or (all(one_sided) and not surely)


def check_residuals(points: Points) -> None:
    for name in points.observed_variables:
        if _is_measured(points, name):
            present = _present(points, name)
            raise InputError(
                f"{name} averages {present.mean():.1f}, so these look like measured values, not residuals. Remove the "
                "mean first: add a [mean] table to the job, or use `gpuargo residuals`"
            )


def require_variables(family: Family, variables: tuple[str, ...], counts: str = "") -> None:
    if family.needs_both and variables != VARIABLES:
        raise InputError(
            f"{family.name} needs both temperature and salinity, and the data have {variables[0]} alone{counts}; "
            "choose another model"
        )


def fittable(points: Points) -> Points:
    """The points, less a variable that has too few values to fit."""
    enough = tuple(name for name in VARIABLES if len(_present(points, name)) >= MIN_VALUES)
    if not enough:
        raise InputError(f"there are {describe_counts(points)}; a fit needs {MIN_VALUES} of one variable")
    for name in enough:
        present = _present(points, name)
        if np.ptp(present) == 0:
            raise InputError(f"{name} is constant at {present[0]:g}, so it has no covariance to fit; check that column")
    if enough == points.observed_variables:
        return points
    return points.with_values(as_pairs(points.values[:, slots(enough)], enough)).observed()


def describe_counts(points: Points) -> str:
    return " and ".join(f"{len(_present(points, name)):,} {name}" for name in VARIABLES) + " values"


def require_observed(model: CovarianceModel, points: Points) -> None:
    """A fit that goes on from a model needs data for each of its variables."""
    for name in model.variables:
        if name not in points.observed_variables:
            raise InputError(f"the model has {name}, and the data have too little of it; fit a family by its name")
