"""From one source's tables to the rows that count: the steps that every format goes through."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from gpuargo.readers import argo, flags, values
from gpuargo.readers.casts import screening
from gpuargo.readers.casts.screening import Casts
from gpuargo.readers.columns import observations_from
from gpuargo.readers.copies import Batch
from gpuargo.readers.headers import RawTable, canonical, field_name
from gpuargo.readers.parsing import CellParser
from gpuargo.readers.rules import Rules, Tally
from gpuargo.readers.scans import ScanJoiner
from gpuargo.readers.synonyms import resolved


def _of_table(table: RawTable, scans: ScanJoiner, rules: Rules, order: int, tally: Tally) -> Batch:
    cells = scans.cells
    table = resolved(table, cells)
    is_argo = argo.is_argo(table)
    table = flags.applied(table, is_argo, cells, rules, tally)
    if is_argo:
        batch = argo.screen(table, cells, rules, order, tally)
        labelled = "CYCLE_NUMBER" in map(field_name, table.columns)
    else:
        points, rejected = observations_from(table, cells, tally)
        batch = replace(Batch.plain(points), rejected=rejected)
        labelled = "profile" in map(canonical, table.columns)
    return replace(batch, points=scans.joined(batch.points, labelled))


def batches_of(
    tables: Iterable[RawTable | Casts], cells: CellParser, rules: Rules, order: int, tally: Tally
) -> Iterator[Batch]:
    """`order` is the source's place among the inputs, from `claims.order_bits`."""
    scans = ScanJoiner(cells)
    for table in tables:
        if isinstance(table, Casts):
            batch = screening.screen(table, cells, rules, order, tally)
        else:
            batch = _of_table(table, scans, rules, order, tally)
        yield replace(batch, points=values.possible(batch.points, isinstance(table, Casts), cells, tally))
