"""Which method serves each model. Above this, nothing asks for the kind of a family."""

from collections.abc import Iterable

import numpy as np

from gpuargo.analysis.objective_analysis import Analysis
from gpuargo.errors import InputError
from gpuargo.inference.method import Method
from gpuargo.inference.residuals import Residuals
from gpuargo.models import registry
from gpuargo.models.family import Family
from gpuargo.points import Points

METHODS: dict[str, Method] = {"analysis": Analysis(), "residuals": Residuals()}


def method_of(name: str) -> Method:
    """Of a family, or of a baseline."""
    family = registry.families().get(name)
    return METHODS[family.method if family else "residuals"]


def by_method(names: Iterable[str]) -> dict[Method, list[str]]:
    """Residuals come last, since their notes on the mean should stand."""
    groups: dict[Method, list[str]] = {method: [] for method in METHODS.values()}
    for name in names:
        groups[method_of(name)].append(name)
    return {method: group for method, group in groups.items() if group}


def offering(offer: str, names: Iterable[str]) -> list[str]:
    """Those of the families whose method offers this."""
    return [family.name for family in registry.among(names) if offer in family.offers | method_of(family.name).offers]


def require_offer(name: str, offer: str, what: str) -> None:
    if not offering(offer, [name]):
        raise InputError(f"{what} needs {' or '.join(offering(offer, registry.families()))}, not {name}")


def warn_of_times(family: Family, record: Points, wanted: np.ndarray | None) -> None:
    if record.time is not None and wanted is not None:
        method_of(family.name).warn_of_times(record.time, wanted)
