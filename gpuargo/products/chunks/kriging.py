"""Making chunks on the workers. Where a map and a series want the same cells and times, those are kriged once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpuargo.errors import RunError
from gpuargo.method.abilities import SumsErrors
from gpuargo.method.prediction import Prediction
from gpuargo.products.blend import Share
from gpuargo.products.chunks.baseline import from_baseline_file, keep_baseline
from gpuargo.products.chunks.blending import Chunk, Slot, union
from gpuargo.products.chunks.files import Arrays, read_array, write_arrays
from gpuargo.products.chunks.planning import ChunkPlan, TimeBatch
from gpuargo.progress import progress, track
from gpuargo.resources import serial_blas
from gpuargo.seawater.layers import QUANTITIES
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, expect_work, open_context
from gpuargo.sweep.dispatch import dispatch
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import settle, settle_mixed_layers

KEPT = "sums"  # the folder for what the job's own products need again in an update
Finish = Callable[[Context, Chunk, xr.Dataset], Arrays]  # a chunk's file, from its blended cells


@dataclass(frozen=True)
class WantedLoadings:
    """A series needs the loadings of its sums' errors, as `Summable` gives them."""

    of_anomalies: bool  # as well as those of the values


@dataclass(frozen=True)
class Order:
    """What a product still needs kriged."""

    plan: ChunkPlan
    batches: list[TimeBatch]
    finish: Finish
    loadings: WantedLoadings | None = None


@dataclass(frozen=True)
class OrderPart:
    """One order's chunk, in a task."""

    chunk: Chunk
    file: str
    finish: Finish
    loadings: WantedLoadings | None
    weights_file: str


def _volume_per_weight(context: Context, part: OrderPart) -> np.ndarray:
    """(cells, depths, QUANTITIES): a cell's volume over the sum of its regions' weights. It serves all times."""
    if context.folder.exists(part.weights_file):
        return read_array(context.folder, part.weights_file, "weights")
    grid = part.chunk.grid
    assert grid.volume is not None
    total = np.zeros((*grid.volume.shape, len(QUANTITIES)))
    for predictor, request, share in replace(part.chunk, times=part.chunk.times[:1]).regions(context):
        assert isinstance(predictor, SumsErrors)
        total[share.rows] += share.weights(predictor.summable(request).trust[:, 0])
    weights = np.where(grid.unmasked, grid.volume, 0.0)[..., None] / np.where(total > 0, total, np.inf)
    write_arrays(context.folder, part.weights_file, {"weights": weights})
    return weights


def _with_loadings(context: Context, whole: Chunk, part: OrderPart, slot: Slot) -> tuple[xr.Dataset, np.ndarray]:
    """The blended cells, and the loadings of the errors of the part's sums."""
    per_weight = np.zeros((len(whole.grid.kept), len(slot.depths), len(QUANTITIES)))
    per_weight[slot.cells] = _volume_per_weight(context, part)
    loadings = np.zeros((), np.complex64)

    def predictions() -> Iterator[tuple[Share, Prediction]]:
        nonlocal loadings
        for predictor, request, share in whole.regions(context):
            assert isinstance(predictor, SumsErrors) and part.loadings
            region = predictor.summable(request)
            weights = share.weights(region.trust[:, 0, slot.depths]) * per_weight[share.rows]
            prediction, of_region = region.with_loadings(
                weights, slot.depths, part.loadings.of_anomalies, whole.depths.ensemble
            )
            loadings = loadings + of_region
            yield share, prediction

    blended = whole.blended(predictions())
    return blended, loadings


def make_parts(context: str, parts: list[OrderPart]) -> bool:
    """A series' part comes last."""
    opened = open_context(context)
    parts = [part for part in parts if not opened.folder.exists(part.file)]
    if not parts:
        return True
    whole, slots = union([part.chunk for part in parts])
    with serial_blas:
        if parts[-1].loadings:
            blended, loadings = _with_loadings(opened, whole, parts[-1], slots[-1])
        else:
            blended = whole.kriged(opened)
        for part, slot in zip(parts, slots):
            cells = blended[["value", "anomaly"]] if part.loadings else blended
            arrays = part.finish(opened, part.chunk, from_baseline_file(part.chunk, slot.taken_from(cells)))
            write_arrays(opened.folder, part.file, (arrays | {"loadings": loadings}) if part.loadings else arrays)
    return True


def tasks_of(run: StoredRun, orders: Sequence[Order]) -> list[list[OrderPart]]:
    """For the chunks that are not yet there. The orders must suit one pass."""
    tasks = defaultdict(list)
    for order in orders:
        plan = order.plan
        scratch = order.batches[0].prefix.rpartition("/")[0] if order.batches else ""
        there = {f"{scratch}/{name}" for name in (run.folder / scratch).names()}
        for batch in order.batches:
            for place in (place for place in batch.places if batch.file(place) not in there):
                chunk = plan.chunk(batch, place)
                weights_file = f"{scratch}/weights-{plan.timeless_id}-{plan.shape.side}-{place.row}-{place.column}.npz"
                part = OrderPart(chunk, batch.file(place), order.finish, order.loadings, weights_file)
                tasks[str(chunk.times.middles), chunk.times.days is None, place].append(part)
    return list(tasks.values())


def passes(orders: Sequence[Order]) -> list[list[Order]]:
    """The orders that share the first one's pass, and then each of the others."""
    if not orders:
        return []
    first = orders[0].plan
    shared = [orders[0]]
    alone = []
    for order in orders[1:]:
        suits = order.plan.shape == first.shape and first.can_share(
            order.plan.family, order.plan.grid, order.plan.depths
        )
        if suits and not shared[-1].loadings:  # A pass sums the errors of just one area.
            shared.append(order)
        else:
            alone.append([order])
    return [shared, *alone]


def make_all(run: StoredRun, orders: Sequence[Order], pool: Pool | None) -> None:
    """A series' order comes last. Without a pool, this process does the work."""
    for of_pass in passes(orders):
        _make_pass(run, of_pass, pool)


def _make_pass(run: StoredRun, orders: Sequence[Order], pool: Pool | None) -> None:
    tasks = tasks_of(run, orders)
    if not tasks:
        return
    sources = {source.number: source for order in orders for source in order.plan.sources}
    for order in orders:
        if order.plan.depths.baseline:
            keep_baseline(run, order.plan.depths.baseline, order.plan.sources)
    expect_work(run, pool, [orders[0].plan.family.name], fit=False, months=len(orders[0].plan.times))
    settle(run, orders[0].plan.family.name, sources.values(), pool)
    if any(order.plan.depths.mixed_layer for order in orders):
        settle_mixed_layers(run, orders[0].plan.family.name, sources.values(), pool)
    if pool is None:
        for parts in track(tasks, "Mapping"):
            make_parts(context_of(run), parts)
        return
    workers = pool.workers(len(tasks))
    context = context_of(run, workers.backend)
    sizes = [len(parts[0].chunk.grid.kept) * len(parts[0].chunk.times) for parts in tasks]
    largest_first = sorted(range(len(tasks)), key=lambda k: -sizes[k])
    finished = dispatch(
        workers, "gpuargo.products.chunks.kriging:make_parts", largest_first, lambda k: (context, tasks[k])
    )
    with progress("Mapping", len(tasks), sum(sizes)) as advance:
        for number, survived in finished:
            if not survived:
                raise RunError("a part of the map kills its worker; try a coarser grid, or fewer pressures or members")
            advance(sizes[number])
