"""A fitted m1, m2 or m3 in the paper's own symbols."""

from dataclasses import dataclass

from gpuargo import sphere
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.families.paper.covariance import OperatorFamily, PaperFamily
from gpuargo.models.parameters import paths_of, per_variable
from gpuargo.variables import MAX_PRESSURE, VARIABLES


@dataclass(frozen=True)
class Symbol:
    """A symbol of the paper, whose value is factor * parameter ** power."""

    name: str
    path: tuple
    factor: float = 1.0
    power: int = 1


def _of_operator(spec: dict, name: str) -> list[Symbol]:
    """σ multiplies a, b and η, so only those products are given."""
    i = VARIABLES.index(name) + 1
    root = (2 * per_variable(spec["smoothness"], (name,))[0]) ** 0.5
    across = root * spec["range_km"] / sphere.EARTH_KM
    down = root * spec["range_dbar"] / MAX_PRESSURE
    curve = [Symbol(f"σ_{i} η_{i},{m}", (name, "vertical", m), down) for m in range(len(spec[name]["vertical"]))]
    return [Symbol(f"σ_{i} a_{i}", (name, "north"), across), Symbol(f"σ_{i} b_{i}", (name, "east"), across), *curve]


def symbols_of(model: CovarianceModel) -> list[Symbol]:
    """a_h is per Earth radius and a_v per 2000 dbar. A model that is not in the paper has none."""
    if not isinstance(model.family, PaperFamily):
        return []
    spec = model.spec
    symbols = [Symbol("a_h", ("range_km",), sphere.EARTH_KM, -1), Symbol("a_v", ("range_dbar",), MAX_PRESSURE, -1)]
    if "rho" in spec:
        symbols.append(Symbol("ρ_12", ("rho",)))
    symbols += [Symbol(" ".join(["ε²", *path[1:]]), path) for path in paths_of(spec, "nugget")]
    for name in model.variables:
        if isinstance(model.family, OperatorFamily):
            symbols += _of_operator(spec, name)
        else:
            symbols.append(Symbol(f"σ_{VARIABLES.index(name) + 1}", (name, "sd")))
    return symbols
