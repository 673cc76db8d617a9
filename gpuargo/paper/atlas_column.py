"""All that an atlas gives of one region, by depth: the fitted model's fields, their errors, and the data's own."""

from typing import Any, NamedTuple

import numpy as np

from gpuargo.inference.estimators.estimate import Uncertainty
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.models.vertical import SAME_LEVEL_DBAR
from gpuargo.paper import colocated, ranges
from gpuargo.paper.colocated import LEVELS
from gpuargo.points import Points
from gpuargo.sphere import Centre
from gpuargo.variables import VARIABLES

BEYOND_DATA_DBAR = 50.0  # A polynomial says nothing much further out.

Summary = dict[str, Any]  # of the data, as a region's record keeps it


class AtlasColumn(NamedTuple):
    """Each is (pressures, fields), and NaN beyond what the data can tell."""

    fitted: np.ndarray
    errors: np.ndarray
    observed: np.ndarray  # at the nearest of LEVELS


def fields_of(family: Family, variables: tuple[str, ...]) -> list[str]:
    return colocated.fields_of(variables) + (ranges.fields_of(variables) if family.has_ranges else [])


def summary_of(points: Points, with_ranges: bool = False) -> Summary:
    """Of sorted residuals: their own fields, and the pressures and days that they span."""
    own = dict(zip(colocated.FIELDS, colocated.of_data(points).T))
    summary: Summary = {"pressure": LEVELS.tolist()}
    if with_ranges:
        own |= zip(ranges.FIELDS, ranges.of_data(points).T)
        summary["days"] = float(np.ptp(points.heads.days))
    for name, values in own.items():
        summary[name] = [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]
    for name in points.observed_variables:
        measured = points.pressure[~np.isnan(points.column(name))]
        summary[f"{name}_span"] = [float(measured.min()), float(measured.max())]
    return summary


def _is_told(summary: Summary, field: str, pressures: np.ndarray) -> np.ndarray:
    """Whether the data speak for a field at each pressure."""
    told = np.ones(len(pressures), bool)
    for name in [name for name in VARIABLES if field.startswith(name)] or VARIABLES:
        top, bottom = summary.get(f"{name}_span", (np.inf, -np.inf))
        told &= (pressures >= top - BEYOND_DATA_DBAR) & (pressures <= bottom + BEYOND_DATA_DBAR)
        if field.endswith("_dbar"):
            told &= bottom - top >= SAME_LEVEL_DBAR
    return told & (summary["days"] > 0) if field.endswith("_days") else told


def column_of(
    model: CovarianceModel,
    uncertainty: Uncertainty,
    summary: Summary,
    centre: Centre,
    pressures: np.ndarray,
    fields: list[str],
) -> AtlasColumn:
    kinds = [kind for kind in (colocated, ranges) if set(kind.FIELDS) & set(fields)]
    names = [name for kind in kinds for name in kind.FIELDS]
    found = np.concatenate([kind.of_model(model, uncertainty, centre, pressures) for kind in kinds], axis=-1)
    fitted, errors = found[..., [names.index(name) for name in fields]]
    nearest = np.abs(pressures[:, None] - LEVELS).argmin(1)
    observed = np.array([summary[name] for name in fields], float).T[nearest]
    told = np.column_stack([_is_told(summary, name, pressures) for name in fields])
    return AtlasColumn(*np.where(told, [fitted, errors, observed], np.nan))
