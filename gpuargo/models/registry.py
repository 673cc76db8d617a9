"""Every family by name. Jobs, fits, maps and reports learn from here which models exist."""

import pkgutil
from collections.abc import Iterable
from functools import cache
from importlib import import_module

from gpuargo.errors import require_choice
from gpuargo.models.family import Family

_registered: dict[str, Family] = {}


def register(family: Family) -> None:
    _registered[family.name] = family


@cache
def _import_families() -> None:
    package = import_module("gpuargo.models.families")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        import_module(module.name)


def families() -> dict[str, Family]:
    _import_families()
    return dict(sorted(_registered.items()))


def family_named(name: object, what: str = "the model") -> Family:
    known = families()
    require_choice(what, name, tuple(known))
    return known[str(name)]


def among(names: Iterable[str]) -> list[Family]:
    """The families that `names` holds, in its order. Baselines are passed over."""
    known = families()
    return [known[name] for name in names if name in known]


def preferred(names: Iterable[str]) -> Family:
    """The family to predict with when the user names none."""
    return max(among(names), key=lambda family: family.preference)


def default_names() -> list[str]:
    """What a job fits when it names no models."""
    return [name for name, family in families().items() if family.fitted_by_default]


def comparable(names: Iterable[str]) -> list[str]:
    """The most families that maximise one and the same likelihood, so that AIC can rank them. None, if no two do."""
    groups: dict[tuple, list[str]] = {}
    for family in among(names):
        if not family.penalised:
            groups.setdefault((family.space_time, family.method), []).append(family.name)
    largest = max(groups.values(), key=len, default=[])
    return largest if len(largest) > 1 else []


def with_atlas(names: Iterable[str]) -> list[str]:
    return [family.name for family in among(names) if family.has_atlas]
