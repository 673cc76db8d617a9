"""The audit: a row for each profile that a run has read, with what became of it and why."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.method.abilities import ChecksProfiles, Findings
from gpuargo.method.region import TooFewProfiles
from gpuargo.points import NO_FLOAT, Points
from gpuargo.products import blend
from gpuargo.products.export import labels_of
from gpuargo.readers.matching import find
from gpuargo.resources import serial_blas
from gpuargo.store.ingest import in_turn
from gpuargo.store.tables import EXTENTS
from gpuargo.sweep.centres import in_period, is_excluded
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, make_tables, open_context
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import Source, model_of, settle, sources_of
from gpuargo.variables import CF_UNITS, VARIABLES
from gpuargo.wording import counted

SENSORS = (*VARIABLES, "pressure")
DRIVER_PROFILES = 5000  # over all regions. Fewer take about as long as starting workers would.
Verdict = tuple[Findings, list[dict]]  # of one region, with the suspects in its model


def check_region(context: str, source: Source, model: str, wanted: np.ndarray) -> list[Verdict]:
    """One, or none if the region cannot be loaded."""
    opened = open_context(context)
    method = method_of(model)
    assert isinstance(method, ChecksProfiles)
    with serial_blas, suppress(TooFewProfiles):
        if fitted := model_of(opened, source, model):
            found = method.findings(fitted, opened.source(source.placement), wanted, opened.ready_backend())
            rows = np.flatnonzero(found.dropped.any(1) | np.isin(found.heads.place_hash, wanted))
            return [
                (Findings(found.heads[rows], found.dropped[rows], found.misfits[rows]), fitted.spec.get("suspects", []))
            ]
    return []


def _nearest_regions(run: StoredRun, heads: Points, sources: list[Source]) -> np.ndarray:
    """For each profile, its place among the sources of the nearest that holds it; or -1."""
    nearest = np.full(len(heads), -1)
    least = np.full(len(heads), np.inf)
    places = sphere.unit_vectors(heads.latitude, heads.longitude)
    tree = KDTree(places, balanced_tree=False)
    for k, source in enumerate(sources):
        centre = sphere.unit_vectors(*source.placement.centre)
        reach = sphere.chord(source.placement.radius_km or run.job.regions.radius_km)
        rows = np.array(tree.query_ball_point(centre, reach), int)
        distance = np.linalg.norm(places[rows] - centre, axis=1)
        is_nearer = distance < least[rows]
        nearest[rows[is_nearer]] = k
        least[rows[is_nearer]] = distance[is_nearer]
    return nearest


def _exclusions(run: StoredRun, heads: Points, nearest: np.ndarray) -> np.ndarray:
    """Why each profile of the store takes no part, or ""."""
    select = run.job.select
    make_tables(run, [EXTENTS], None)
    in_range = Context.of(run).tables.read(EXTENTS, lambda points: np.ones(len(points), bool))
    reasons = {
        "its float is in exclude_floats": is_excluded(heads, select),
        "outside the selected dates": ~in_period(heads, select),
        "outside the selected pressures": ~np.isin(heads.place_hash, in_range[0].place_hash if in_range else []),
        "in no fitted region": nearest < 0,
    }
    return np.array([*reasons, ""], object)[np.argmax([*reasons.values(), np.ones(len(heads), bool)], 0)]


def _suspicions(verdicts: list[Verdict]) -> dict[int, str]:
    """By float: why some region weighs it down."""
    offsets = defaultdict(list)
    for _, suspects in verdicts:
        for suspect in suspects:
            offsets[suspect["float_id"], suspect["variable"]].append(suspect["offset"])
    reasons = defaultdict(list)
    for (label, sensor), found in sorted(offsets.items()):
        reasons[label].append(f"its float's {sensor} is {np.median(found):+.3g} from its neighbours'")
    return {label: "; ".join(texts) for label, texts in reasons.items()}


def _dropped_text(counts: np.ndarray) -> str:
    levels = " and ".join(
        f"{name} on {counted(count, 'level')}" for name, count in zip(VARIABLES, counts.tolist()) if count
    )
    return f"the screen drops its {levels}"


class _Rows:
    """Of the store's profiles."""

    def __init__(self, heads: Points, exclusions: np.ndarray) -> None:
        self._heads = heads
        self._order = np.argsort(heads.place_hash, kind="stable")
        self._hashes = heads.place_hash[self._order]
        self.reason = exclusions
        self.status = np.where(exclusions == "", "used", "excluded").astype(object)
        self.misfits = np.full((len(heads), len(SENSORS)), np.nan)
        self._dropped = np.zeros((len(heads), len(VARIABLES)), int)

    def add(self, found: Findings, is_own: np.ndarray) -> None:
        """A profile's misfits are from the region that is nearest to it."""
        hashes = found.heads.place_hash
        order = np.argsort(hashes, kind="stable")
        repeat = np.arange(len(hashes)) - np.searchsorted(hashes[order], hashes[order])  # at one place and time
        rows = np.empty(len(hashes), int)
        rows[order] = self._order[np.minimum(find(self._hashes, hashes[order])[0] + repeat, len(self._order) - 1)]
        self._dropped[rows] = np.maximum(self._dropped[rows], found.dropped)
        self.misfits[rows[is_own[rows]]] = found.misfits[is_own[rows]]

    def judge(self, suspicions: dict[int, str]) -> None:
        takes_part = self.status == "used"
        for row in np.flatnonzero(takes_part & self._dropped.any(1)):
            self.status[row] = "screened"
            self.reason[row] = _dropped_text(self._dropped[row])
        floats = self._heads.float_or_profile
        for row in np.flatnonzero(takes_part & np.isin(floats, list(suspicions))):
            self.status[row] = "suspect"
            self.reason[row] = "; ".join(filter(None, [suspicions[floats[row]], self.reason[row]]))


def _as_dataset(heads: Points, columns: dict[str, np.ndarray], misfits: np.ndarray) -> xr.Dataset:
    floats = np.full(len(heads), NO_FLOAT) if heads.float_id is None else heads.float_id
    time = np.full(len(heads), np.datetime64("NaT", "ns")) if heads.time is None else heads.time
    labels = {"profile": labels_of(heads.profile, heads.names), "float_id": labels_of(floats, heads.names)}
    dataset = xr.Dataset({name: ("row", column) for name, column in (labels | {"time": time}).items()})
    for name in ("latitude", "longitude"):
        dataset[name] = "row", getattr(heads, name), {"units": CF_UNITS[name]}
    dataset = dataset.assign({name: ("row", column) for name, column in columns.items()})
    for name, column in zip(SENSORS, misfits.T):
        about = f"offset in {name} that best explains the profile's difference from the other floats"
        dataset[f"{name}_misfit"] = "row", column, {"long_name": about, "units": CF_UNITS[name]}
    return dataset.isel(row=np.lexsort((heads.profile, time, floats)))


def make_audit(run: StoredRun, pool: Pool | None, floats: Collection[int] | None = None) -> xr.Dataset:
    """With `floats`, only the regions that are nearest to those are checked, and only their rows are given."""
    record = Context.of(run).record
    heads, _ = record.profiles(identified=True)
    inputs = np.concatenate([store.sources()[record.counts(store, store.identified)] for store in record.stores])
    model = blend.chosen_family(run, _checking_model(run)).name
    sources = list(sources_of(run, model).values())
    nearest = _nearest_regions(run, heads, sources)
    rows = _Rows(heads, _exclusions(run, heads, nearest))
    is_wanted = np.ones(len(heads), bool) if floats is None else np.isin(heads.float_or_profile, list(floats))
    nearest[~is_wanted | (rows.status != "used")] = -1

    if isinstance(method_of(model), ChecksProfiles):
        checked = range(len(sources)) if floats is None else np.unique(nearest[nearest >= 0]).tolist()
        work = sum(run.n_profiles[sources[k].number] for k in checked)
        pool = pool if pool and (pool.theirs or pool.count or work > DRIVER_PROFILES) else None
        settle(run, model, [sources[k] for k in checked], pool)
        context = context_of(run, pool.workers(len(checked)).backend if pool else None)
        hashes = heads.place_hash
        tasks = [(context, sources[k], model, hashes[nearest == k]) for k in checked]
        replies = (pool.run if pool else in_turn)(check_region, tasks, "Checking profiles")
        for k, reply in zip(checked, replies):
            for found, _ in reply:
                rows.add(found, nearest == k)
        rows.judge(_suspicions([verdict for reply in replies for verdict in reply]))

    parts = [(heads[is_wanted], inputs[is_wanted], rows.status[is_wanted], rows.reason[is_wanted])]
    for store in record.stores if floats is None else ():
        rejected, names, reasons = store.rejected()
        kept = record.counts(store, rejected)
        parts.append((rejected[kept], names[kept], np.full(kept.sum(), "excluded", object), reasons[kept]))
    places, *texts = zip(*parts)
    every = Points.join(places)
    misfits = np.full((len(every), len(SENSORS)), np.nan)
    misfits[: is_wanted.sum()] = rows.misfits[is_wanted]
    return _as_dataset(every, dict(zip(("source", "status", "reason"), map(np.concatenate, texts))), misfits)


def _checking_model(run: StoredRun) -> str | None:
    return next((name for name in run.models if isinstance(method_of(name), ChecksProfiles)), None)
