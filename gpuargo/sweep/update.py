"""Taking new and revised profiles into a run, whose parameters and climatology stay as they are.

All that an update makes has a name of its own, and the new manifest names it. Writing that to `run.json` is the one
step that changes the run, so a killed update leaves the old run or the new.
"""

import hashlib
import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

from gpuargo import __version__
from gpuargo.errors import InputError, RunError, log
from gpuargo.inference.region import TooFewProfiles
from gpuargo.models import registry
from gpuargo.resources import serial_blas
from gpuargo.store.ingest import ingest
from gpuargo.store.reading import Store
from gpuargo.store.record import Span, in_spans, merged
from gpuargo.store.tables import EXTENTS
from gpuargo.sweep import sources
from gpuargo.sweep.centres import in_period, plan_regions
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, expect_work, make_tables, open_context
from gpuargo.sweep.job import Job
from gpuargo.sweep.method_table import by_method, method_of
from gpuargo.sweep.prepare import days_by_hash, open_data, runner_for, store_as_it_is
from gpuargo.sweep.run import UPDATED_VERSION, StoredRun

STAGED = "update.json"  # the new manifest, until its products are made
MOST_RECENT = 0.3  # of the input's bytes. Where more would have to be read again, all of it is.
FOR_EVER = 10_000  # months


def digest_of(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()[:16]


def origin_of(run: StoredRun) -> str:
    """Stands for the data and settings that the run was fitted to."""
    settings = Job.model_validate(run.manifest["job"]).settings()
    return run.manifest.get("origin") or digest_of([run.manifest["fingerprint"], settings])


def _months_file(run: StoredRun) -> str:
    stores = [fingerprint for _, fingerprint in run.stores]
    return f"extents/months-{digest_of([stores, run.recent_days, run.manifest['job']['select']])}.json"


def month_digests(run: StoredRun, pool: Pool) -> dict[int, int]:
    """For each month since 1970 that has data, a number that changes with any of them."""
    stored = run.folder.read_json(_months_file(run))
    if stored is None:
        context = Context.of(run)
        make_tables(run, [EXTENTS, *(table for method in by_method(run.models) for table in method.tables)], pool)
        table = context.tables.read(EXTENTS, lambda heads: in_period(heads, context.job.select))
        if table is None:
            raise InputError("no measurement lies in the dates and pressures that [select] gives; widen them")
        heads, columns = table
        month = np.zeros(len(heads), int) if heads.time is None else heads.time.astype("M8[M]").astype(int)
        months, which = np.unique(month, return_inverse=True)
        sums = np.zeros(len(months), np.uint64)
        np.add.at(sums, which, columns["digest"])
        stored = list(zip(months.tolist(), sums.tolist()))
        run.folder.write_json(_months_file(run), stored)
    return dict(stored)


def reached_months(changed: list[int], with_data: list[int], reach: int) -> list[Span]:
    """Those within `reach` months with data of a change. Beyond the record's ends, all are."""
    months = np.array([-FOR_EVER, *sorted({*with_data, *changed}), FOR_EVER])
    places = np.searchsorted(months, changed)
    first, last = (months[np.clip(places + side, 0, len(months) - 1)].tolist() for side in (-reach, reach))
    return merged(list(zip(first, last)))


def freeze(run: StoredRun, pool: Pool) -> None:
    """Store all that an update needs of the present data."""
    month_digests(run, pool)
    for family in registry.among(run.models):
        sources.settle(run, family.name, sources.sources_of(run, family.name).values(), pool, for_good=True)
    if sources.sparse_radii(run) != run.manifest.get("sparse_radii", {}):
        run.manifest["sparse_radii"] = sources.sparse_radii(run)
        run.folder.write_json("run.json", run.manifest)


def _store_name(inputs: dict[str, list]) -> str:
    return f"store-{digest_of([entry[2] for entry in inputs.values()])}.zarr"


def _whole_store(run: StoredRun, job: Job, inputs: dict[str, list], pool: Pool) -> dict[str, Any]:
    """The manifest's keys for all of the input, read anew."""
    paths = list(inputs)
    name = _store_name(inputs)
    store, days = open_data(job, paths, run.folder.path(name), runner_for(paths, pool))
    timed = "time" in store.attributes["columns"]
    if not set(run.variables) <= set(store.variables) or (
        not timed and any(run.manifest.get("store_days", {}).values())
    ):
        raise InputError("the new input lacks a variable or the times that the run has; give --out a new folder")
    keys = {"store": store_as_it_is(job, paths), "store_name": name, "store_days": days_by_hash(inputs, days)}
    return keys | {"fingerprint": store.attributes["fingerprint"], "recent": None}


def _recent_store(run: StoredRun, job: Job, inputs: dict[str, list], pool: Pool) -> dict[str, Any] | None:
    """Likewise for just the days on which the input differs from the run's store, if that will do."""
    known = run.manifest.get("store_days", {})
    hashes = {entry[2] for entry in inputs.values()}
    if run.manifest["store"] or not any(known.get(digest) for digest in hashes):
        return None
    spans = [days for digest, days in known.items() if digest not in hashes and days]
    paths = [path for path, entry in inputs.items() if entry[2] not in known]
    if not paths and not spans:
        return {"recent": None}
    name = _store_name(inputs)

    def read(paths: list[str]) -> dict[str, Span]:
        if not paths or sum(inputs[path][0] for path in paths) > MOST_RECENT * sum(
            size for size, *_ in inputs.values()
        ):
            raise LookupError
        return ingest(paths, run.folder.path(name), job.data.rules, job.data.strict, True, runner_for(paths, pool)).days

    def shares_days(days: list[int] | None) -> bool:
        return days is not None and any(first <= days[1] and days[0] <= last for first, last in spans)

    try:
        days = read(paths)
        spans = merged([*spans, *days.values()])
        wider = [path for path, entry in inputs.items() if entry[2] not in known or shares_days(known[entry[2]])]
        if wider != paths:
            read(wider)
    except (LookupError, InputError):  # Reading it all says what is wrong, if anything is.
        return None
    recent = Store(run.folder.path(name))
    labels, times = Store(run.store_location).claimed()
    new_labels, new_times = recent.claimed()
    # A profile that has moved to another day would count twice.
    if not days or np.isin(labels[~in_spans(times, spans)], new_labels[in_spans(new_times, spans)]).any():
        return None
    return {"recent": {"name": name, "fingerprint": recent.attributes["fingerprint"], "days": spans}}


def review_region(context: str, source: sources.Source, model: str, months: list[int]) -> dict:
    opened = open_context(context)
    with serial_blas, suppress(TooFewProfiles):
        if fitted := sources.model_of(opened, source, model):
            backend = opened.ready_backend()
            return method_of(model).review(fitted, opened.source(source.placement), np.array(months, "M8[M]"), backend)
    return {}


def _amendments(run: StoredRun, changed: list[int], pool: Pool) -> dict[str, dict]:
    amendments = dict(run.manifest.get("amendments", {}))
    for name in (family.name for family in registry.among(run.models) if method_of(family.name).tables):
        regions = list(sources.sources_of(run, name).values())
        expect_work(run, pool, [name], fit=False, months=len(changed))
        context = context_of(run, pool.workers(max(len(regions), 1)).backend)
        reviews = pool.run(review_region, [(context, source, name, changed) for source in regions], "Checking floats")
        amendments |= {f"{source.key}~{name}": review for source, review in zip(regions, reviews) if review}
    return amendments


def _warn_of_new_regions(run: StoredRun, job: Job) -> None:
    counts = plan_regions(job, Context.of(run).record)["profiles"]
    grown = sum(bool(run.too_few(k)) and count >= job.regions.min_profiles for k, count in enumerate(counts))
    if grown:
        log.warning("%d skipped regions now have enough profiles. An update fits nothing; a new run would", grown)


def _listed(months: list[int]) -> str:
    names = np.array(months, "M8[M]").astype(str).tolist()
    return ", ".join(names) if len(names) <= 4 else f"{len(names)} months from {names[0]} to {names[-1]}"


def staged(run: StoredRun, job: Job, inputs: dict[str, list], pool: Pool) -> StoredRun:
    """The run as it will be. Until `commit`, everyone else sees the old one."""
    wanted: dict[str, Any] = {"job": job.model_dump(mode="json"), "inputs": inputs, "gpuargo_version": __version__}
    history = run.manifest.get("updates", [])
    key = digest_of([history, wanted["job"]["select"], wanted["job"]["regions"], _store_name(inputs)])
    begun = run.folder.read_json(STAGED) or {}
    if begun.get("key") == key:
        return StoredRun(str(run.folder), begun["manifest"] | wanted)
    try:
        Context.of(run)
    except (OSError, RunError):  # The input was a store, and has been replaced. It was frozen when it was swept.
        before = dict(run.folder.read_json(_months_file(run)) or {})
    else:
        freeze(run, pool)
        before = month_digests(run, pool)
    manifest = run.manifest | wanted | {"gpuargo_run": UPDATED_VERSION, "origin": origin_of(run)}
    manifest |= _recent_store(run, job, inputs, pool) or _whole_store(run, job, inputs, pool)
    updated = StoredRun(str(run.folder), manifest)
    now = month_digests(updated, pool)
    changed = sorted(month for month in before | now if before.get(month) != now.get(month))
    log.info("updating: the data have changed in %s", _listed(changed) or "no month")
    if changed:
        reach = max(method.reach_months for method in by_method(run.models))
        update = {"digest": digest_of(sorted(now.items())), "months": reached_months(changed, list(now), reach)}
        manifest["updates"] = [*history, update]
        manifest["amendments"] = _amendments(updated, changed, pool)
        _warn_of_new_regions(updated, job)
    run.folder.write_json(STAGED, {"key": key, "manifest": manifest})
    return StoredRun(str(run.folder), json.loads(json.dumps(manifest)))


def commit(run: StoredRun) -> None:
    run.folder.write_json("run.json", run.manifest)


def tidy(run: StoredRun) -> None:
    """Remove the stores and tables of other states of the run."""
    folder = run.folder
    folder.remove(STAGED)
    tables = Context.of(run).tables
    kept = {location for location, _ in run.stores} | {folder.path(_months_file(run))}
    for name in folder.names(hidden=True):
        if re.fullmatch(r"\.?store(-[0-9a-f]{16})?\.zarr(\..*\.partial)?", name) and folder.path(name) not in kept:
            folder.remove(name)
    keys = {tables.key(store) for store in tables.record.stores}
    for table in (EXTENTS, *(table for method in by_method(run.models) for table in method.tables)):
        for name in (folder / table.name).names():
            if name not in keys and folder.path(f"{table.name}/{name}") not in kept:
                folder.remove(f"{table.name}/{name}")
