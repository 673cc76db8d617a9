"""Which method serves each model. Above this, nothing asks for the kind of a family."""

from collections.abc import Iterable

import numpy as np

from gpuargo.analysis.method import Analysis
from gpuargo.errors import InputError
from gpuargo.method.interface import Method
from gpuargo.models import registry
from gpuargo.models.family import Family
from gpuargo.paper.method import Residuals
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


def able(ability: type, names: Iterable[str]) -> list[str]:
    """Those of the families whose predictors have one of the protocols in `method.abilities`."""
    families = [family.name for family in registry.among(names)]
    return [name for name in families if issubclass(method_of(name).predictor_class, ability)]


def require_ability(name: str, ability: type, what: str) -> None:
    if not able(ability, [name]):
        raise InputError(f"{what} needs {' or '.join(able(ability, registry.families()))}, not {name}")


def of_residuals(names: Iterable[str]) -> list[str]:
    """Those of the families that take residuals, and so a mean field and the paper's diagnostics."""
    return [family.name for family in registry.among(names) if not method_of(family.name).takes_measurements]


def warn_of_times(family: Family, record: Points, wanted: np.ndarray | None) -> None:
    if record.time is not None and wanted is not None:
        method_of(family.name).warn_of_times(record.time, wanted)
