"""The numbers of a model, addressed by their place in its plain form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from gpuargo.schema import Schema
from gpuargo.variables import VARIABLES

Path = tuple[Any, ...]
Positive = Annotated[float, Field(gt=0)]
Nugget = Annotated[float, Field(ge=0)]
NUGGET_BOUNDS = (1e-6, 10.0)


class NuggetPair(Schema):
    temperature: Nugget | None = None
    salinity: Nugget | None = None


@dataclass(frozen=True)
class Parameter:
    path: Path
    transform: Literal["linear", "log", "atanh"] = "linear"  # the scale on which it is optimised
    bounds: tuple[float, float] = (float("-inf"), float("inf"))  # of the fit; a model may lie outside
    size: float = 1.0  # of a large change, on that scale

    @property
    def name(self) -> str:
        return name_of(self.path)


def name_of(path: Path) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)[1:]


def covers(prefix: str, name: str) -> bool:
    """Whether `prefix` is the parameter `name`, or a group that holds it."""
    return name == prefix or name.startswith((prefix + ".", prefix + "["))


def get(tree: Any, path: Path) -> Any:
    for step in path:
        tree = tree[step]
    return tree


def copy_tree(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: copy_tree(value) for key, value in tree.items()}
    return [copy_tree(value) for value in tree] if isinstance(tree, list) else tree


def replaced(tree: dict, paths: Iterable[Path], values: Iterable) -> dict:
    """A new tree. It shares the top-level branches that no path enters, which may be large tables."""
    paths = list(paths)
    tree = tree | {key: copy_tree(tree[key]) for key in {path[0] for path in paths}}
    for path, value in zip(paths, values):
        get(tree, path[:-1])[path[-1]] = value
    return tree


def nested(paths: Iterable[Path], values: Iterable) -> dict:
    """A tree that holds just these leaves. The gaps that fixed parameters leave in a list are None."""
    root: dict = {}
    for path, value in zip(paths, values):
        node: Any = root
        children: list = [[] if isinstance(after, int) else {} for after in path[1:]]
        for step, child in zip(path, [*children, value]):
            if isinstance(step, int):
                node.extend([None] * (step + 1 - len(node)))
            if (node[step] if isinstance(step, int) else node.get(step)) is None:
                node[step] = child
            node = node[step]
    return root


def leaves(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(tree, dict | list):
        for step, child in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(child, (*path, step))
    else:
        yield path, tree


def per_variable(value: Any, variables: tuple[str, ...] = VARIABLES) -> list[Any]:
    """A value that is either shared or given for each variable, as one for each."""
    return [value[name] if isinstance(value, dict) else value for name in variables]


def paths_of(spec: dict, key: str) -> list[Path]:
    """The leaves of a value that is either shared or given for each variable."""
    return [(key, name) for name in VARIABLES if name in spec[key]] if isinstance(spec[key], dict) else [(key,)]


def nugget_parameters(spec: dict) -> list[Parameter]:
    return [Parameter(path, "log", NUGGET_BOUNDS) for path in paths_of(spec, "nugget")]


def is_fixed(spec: dict, name: str) -> bool:
    return any(covers(prefix, name) for prefix in spec.get("fixed", ["smoothness"]))


def variables_in(part: Schema) -> dict[str, Any]:
    """The entries that a part of a model has for temperature and salinity."""
    return {name: getattr(part, name) for name in VARIABLES if getattr(part, name) is not None}
