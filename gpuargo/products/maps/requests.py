"""The kinds of map. Each request has the keys that bear on its kind, over one shared grid."""

from dataclasses import dataclass
from datetime import datetime

from gpuargo.seawater import derived
from gpuargo.sweep.product_tables import Map, MapGrid


@dataclass(frozen=True)
class ValuesRequest:
    """The ocean at some instants, or its means over some months. With neither, at the median date of the profiles."""

    grid: MapGrid
    time: list[datetime] | None = None
    months: str | None = None
    baseline: str | None = None
    members: int = 0
    seed: int = 0
    fields: tuple[str, ...] = ()
    sampling: bool = False
    densities: tuple[float, ...] = ()  # in place of the grid's pressures


@dataclass(frozen=True)
class TrendRequest(ValuesRequest):
    """Monthly means, and each cell's trend over them."""


@dataclass(frozen=True)
class ClimatologyRequest:
    """What anomalies are taken from, in the calendar months of some months."""

    grid: MapGrid
    months: str | None = None


@dataclass(frozen=True)
class EstimatesRequest:
    """The fitted parameters on the grid of regions. `by_depth` adds the atlas, and prefers a model that has one."""

    grid: MapGrid
    by_depth: bool


KrigedRequest = ValuesRequest | ClimatologyRequest


def kriged_request(table: Map) -> KrigedRequest:
    """Of a [map] table that does not ask for estimates."""
    if table.climatology:
        return ClimatologyRequest(table, table.months)
    fields = tuple(derived.with_components([*(derived.USUAL if table.derived else ()), *table.fields]))
    kind = TrendRequest if table.trend else ValuesRequest
    months = table.months or ("all" if table.trend else None)
    return kind(
        table,
        table.time,
        months,
        table.baseline,
        table.members,
        table.seed,
        fields,
        table.sampling,
        tuple(table.densities),
    )
