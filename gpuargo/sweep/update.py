"""Taking new and revised profiles into a run, whose parameters and climatology stay as they are.

All that an update makes has a name of its own, and the new manifest names it. Writing that to `run.json` is the one
step that changes the run, so a killed update leaves the old run or the new.
"""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpuargo import __version__
from gpuargo.errors import InputError, RunError, log
from gpuargo.method.abilities import KeepsClimatology
from gpuargo.method.region import TooFewProfiles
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
from gpuargo.sweep.manifest import UPDATED_VERSION, Manifest, RecentStore, Update
from gpuargo.sweep.method_table import by_method, method_of
from gpuargo.sweep.prepare import Inputs, days_by_hash, open_data, runner_for, store_as_it_is
from gpuargo.sweep.run import StoredRun

STAGED = "update.json"  # the new manifest, until its products are made
MOST_RECENT = 0.3  # of the input's bytes. Where more would have to be read again, all of it is.
FOR_EVER = 10_000  # months


def digest_of(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()[:16]


def origin_of(run: StoredRun) -> str:
    """Stands for the data and settings that the run was fitted to."""
    return run.manifest.origin or digest_of([run.manifest.fingerprint, run.job.settings()])


def _months_file(run: StoredRun) -> str:
    stores = [fingerprint for _, fingerprint in run.stores]
    select = run.job.select.model_dump(mode="json")
    return f"extents/months-{digest_of([stores, run.recent_days, select])}.json"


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
    radii = sources.sparse_radii(run)
    if radii != run.manifest.sparse_radii:
        run.manifest = replace(run.manifest, sparse_radii=radii)
        run.manifest.write(run.folder)


def _store_name(inputs: Inputs) -> str:
    return f"store-{digest_of([file.digest for file in inputs.values()])}.zarr"


def _with_whole_store(run: StoredRun, job: Job, inputs: Inputs, pool: Pool) -> Manifest:
    """The run's manifest with all of the input, read anew."""
    paths = list(inputs)
    name = _store_name(inputs)
    store, days = open_data(job, paths, run.folder.path(name), runner_for(paths, pool))
    lacks_times = "time" not in store.attributes["columns"] and any(run.manifest.store_days.values())
    if lacks_times or not set(run.variables) <= set(store.variables):
        raise InputError("the new input lacks a variable or the times that the run has; give --out a new folder")
    return replace(
        run.manifest,
        store=store_as_it_is(job, paths),
        store_name=name,
        store_days=days_by_hash(inputs, days),
        fingerprint=store.attributes["fingerprint"],
        recent=None,
    )


def _with_recent_store(run: StoredRun, job: Job, inputs: Inputs, pool: Pool) -> Manifest | None:
    """Likewise with just the days on which the input differs from the run's store, if that will do."""
    known = run.manifest.store_days
    hashes = {file.digest for file in inputs.values()}
    if run.manifest.store or not any(known.get(digest) for digest in hashes):
        return None
    spans = [days for digest, days in known.items() if digest not in hashes and days]
    paths = [path for path, file in inputs.items() if file.digest not in known]
    if not paths and not spans:
        return replace(run.manifest, recent=None)
    name = _store_name(inputs)

    def read(paths: list[str]) -> dict[str, Span]:
        most_bytes = MOST_RECENT * sum(file.size for file in inputs.values())
        if not paths or sum(inputs[path].size for path in paths) > most_bytes:
            raise LookupError
        return ingest(paths, run.folder.path(name), job.data.rules, job.data.strict, True, runner_for(paths, pool)).days

    def shares_days(days: Span | None) -> bool:
        return days is not None and any(first <= days[1] and days[0] <= last for first, last in spans)

    try:
        days = read(paths)
        spans = merged([*spans, *days.values()])
        wider = [path for path, file in inputs.items() if file.digest not in known or shares_days(known[file.digest])]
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
    return replace(run.manifest, recent=RecentStore(name, recent.attributes["fingerprint"], spans))


def review_region(context: str, source: sources.Source, model: str, months: list[int]) -> dict:
    opened = open_context(context)
    with serial_blas, suppress(TooFewProfiles):
        fitted = sources.model_of(opened, source, model)
        method = method_of(model)
        if fitted and isinstance(method, KeepsClimatology):
            backend = opened.ready_backend()
            return method.review(fitted, opened.source(source.placement), np.array(months, "M8[M]"), backend)
    return {}


def _amendments(run: StoredRun, changed: list[int], pool: Pool) -> dict[str, dict]:
    amendments = dict(run.manifest.amendments)
    for name in (name for name in run.models if isinstance(method_of(name), KeepsClimatology)):
        regions = list(sources.sources_of(run, name).values())
        expect_work(run, pool, [name], fit=False, months=len(changed))
        context = context_of(run, pool.workers(max(len(regions), 1)).backend)
        reviews = pool.run(review_region, [(context, source, name, changed) for source in regions], "Checking floats")
        amendments |= {f"{source.key}~{name}": review for source, review in zip(regions, reviews) if review}
    return amendments


def _warn_of_new_regions(run: StoredRun, job: Job) -> None:
    counts = plan_regions(job, Context.of(run).record).profiles or []
    grown = [k for k, count in enumerate(counts) if run.too_few(k) and count >= job.regions.min_profiles]
    if grown:
        log.warning("%d skipped regions now have enough profiles. An update fits nothing; a new run would", len(grown))


def _listed(months: list[int]) -> str:
    names = np.array(months, "M8[M]").astype(str).tolist()
    return ", ".join(names) if len(names) <= 4 else f"{len(names)} months from {names[0]} to {names[-1]}"


def _frozen_digests(run: StoredRun, pool: Pool) -> dict[int, int]:
    """The `month_digests` of the run as it stands, which is frozen first."""
    try:
        Context.of(run)
    except (OSError, RunError):  # The input was a store, and has been replaced. It was frozen when it was swept.
        return dict(run.folder.read_json(_months_file(run)) or {})
    freeze(run, pool)
    return month_digests(run, pool)


def staged(run: StoredRun, job: Job, inputs: Inputs, pool: Pool) -> StoredRun:
    """The run as it will be. Until `commit`, everyone else sees the old one."""
    plain_job = job.model_dump(mode="json")

    def as_wanted(manifest: Manifest) -> StoredRun:
        return StoredRun(str(run.folder), replace(manifest, plain_job=plain_job, inputs=inputs, release=__version__))

    key = digest_of([run.manifest.plain_updates, plain_job["select"], plain_job["regions"], _store_name(inputs)])
    begun = run.folder.read_json(STAGED) or {}
    if begun.get("key") == key:
        return as_wanted(Manifest.from_plain(begun["manifest"]))

    before = _frozen_digests(run, pool)
    manifest = _with_recent_store(run, job, inputs, pool) or _with_whole_store(run, job, inputs, pool)
    updated = as_wanted(replace(manifest, format_version=UPDATED_VERSION, origin=origin_of(run)))
    now = month_digests(updated, pool)
    changed = sorted(month for month in before | now if before.get(month) != now.get(month))
    log.info("updating: the data have changed in %s", _listed(changed) or "no month")
    if changed:
        reach = max(method.reach_months for method in by_method(run.models))
        update = Update(digest_of(sorted(now.items())), reached_months(changed, list(now), reach))
        amendments = _amendments(updated, changed, pool)
        updated = as_wanted(replace(updated.manifest, updates=[*manifest.updates, update], amendments=amendments))
        _warn_of_new_regions(updated, job)
    run.folder.write_json(STAGED, {"key": key, "manifest": updated.manifest.to_plain()})
    return updated


def commit(run: StoredRun) -> None:
    run.manifest.write(run.folder)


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
