"""Taking new and revised profiles into a run. Most regions keep their fits, and `refits` says which do not.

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
from gpuargo.folder import region_key
from gpuargo.method.abilities import Changes, KeepsClimatology, Review
from gpuargo.method.region import TooFewProfiles
from gpuargo.models import registry
from gpuargo.readers.claims import FLOAT_LISTING, SYNTHETIC_LISTING
from gpuargo.resources import serial_blas
from gpuargo.seawater.mixed_layer import MIXED_LAYER_DEPTHS
from gpuargo.store.ingest import ingest
from gpuargo.store.reading import Store
from gpuargo.store.record import Span, in_spans, merged
from gpuargo.store.tables import EXTENTS
from gpuargo.sweep import anchors, sources
from gpuargo.sweep.centres import plan_regions
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, expect_work, make_tables, open_context
from gpuargo.sweep.gridded_inputs import Catalogue, remove_unused, stamps_of
from gpuargo.sweep.job import Job
from gpuargo.sweep.ledger import Ledger
from gpuargo.sweep.manifest import REFITTED_VERSION, UPDATED_VERSION, Manifest, RecentStore, Update
from gpuargo.sweep.method_table import by_method, method_of
from gpuargo.sweep.prepare import Inputs, days_by_hash, new_catalogue, open_data, runner_for, store_as_it_is
from gpuargo.sweep.refits import refits_of
from gpuargo.sweep.run import StoredRun
from gpuargo.wording import counted

STAGED = "update.json"  # the new manifest, until its products are made
MOST_RECENT = 0.3  # of the input's bytes. Where more would have to be read again, all of it is.
MOST_MONTHS = 0.5  # of the record. An update that reaches more saves little by keeping the rest.
FOR_EVER = 10_000  # months


def digest_of(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()[:16]


def origin_of(run: StoredRun) -> str:
    """Stands for the data and settings that the run was fitted to."""
    return run.manifest.origin or digest_of([run.manifest.fingerprint, run.job.settings()])


def _data_digest(run: StoredRun) -> str:
    stores = [fingerprint for _, fingerprint in run.stores]
    return digest_of([stores, run.recent_days, run.job.select.model_dump(mode="json")])


def _ledger_file(run: StoredRun) -> str:
    return f"extents/ledger-{_data_digest(run)}.npz.zst"


def _ledger(run: StoredRun, pool: Pool) -> Ledger:
    make_tables(run, [EXTENTS, *(table for method in by_method(run.models) for table in method.tables)], pool)
    return Ledger.of(Context.of(run))


def reached_months(changed: list[int], with_data: list[int], reach: int) -> list[Span]:
    """Those within `reach` months with data of a change. Beyond the record's ends, all are."""
    months = np.array([-FOR_EVER, *sorted({*with_data, *changed}), FOR_EVER])
    places = np.searchsorted(months, changed)
    first, last = (months[np.clip(places + side, 0, len(months) - 1)].tolist() for side in (-reach, reach))
    return merged(list(zip(first, last)))


def freeze(run: StoredRun, pool: Pool) -> None:
    """Store all that an update needs of the present data."""
    if run.manifest.store and not run.folder.exists(_ledger_file(run)):
        run.folder.write(_ledger_file(run), _ledger(run, pool).to_bytes())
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
        variables=store.variables,
        recent=None,
    )


def _reaches_other_days(old: np.ndarray, new: np.ndarray, spans: list[Span]) -> bool:
    """Whether the claims on these days cannot be settled without those on the others."""
    inside = in_spans(old["time"].view("M8[ns]"), spans)
    new = new[in_spans(new["time"].view("M8[ns]"), spans)]
    has_moved = np.isin(old["profile"][~inside], new["profile"]).any()  # It would count twice.
    whole_floats = new["float_id"][np.isin(new["listing"], (FLOAT_LISTING, SYNTHETIC_LISTING))]
    return bool(has_moved or old["withdrawn"][inside].any() or np.isin(old["float_id"][~inside], whole_floats).any())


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
    if not set(recent.variables) <= set(run.variables):
        return None
    if not days or _reaches_other_days(Store(run.store_location).claims(), recent.claims(), spans):
        return None
    return replace(run.manifest, recent=RecentStore(name, recent.attributes["fingerprint"], spans))


def review_region(context: str, source: sources.Source, model: str, changes: Changes) -> Review:
    opened = open_context(context)
    method = method_of(model)
    assert isinstance(method, KeepsClimatology)
    with serial_blas, suppress(TooFewProfiles):
        if fitted := sources.model_of(opened, source, model):
            return method.review(fitted, opened.source(source.placement), changes, opened.ready_backend())
    return Review(is_outgrown=True)


def _reviews(run: StoredRun, regions: set[int], changes: Changes, pool: Pool) -> dict[tuple[int, str], Review]:
    """By region and model."""
    reviews: dict[tuple[int, str], Review] = {}
    for name in (name for name in run.models if isinstance(method_of(name), KeepsClimatology)):
        due = [source for source in sources.sources_of(run, name).values() if source.number in regions]
        if due:
            expect_work(run, pool, [name], fit=False, months=len(changes.months))
            context = context_of(run, pool.workers(len(due)).backend)
            found = pool.run(review_region, [(context, source, name, changes) for source in due], "Checking floats")
            reviews |= {(source.number, name): review for source, review in zip(due, found)}
    return reviews


def _with_new_editions(run: StoredRun, regions: set[int], edition: str) -> Manifest:
    """Those regions lose all that was known of them. So do any that the job has dropped, and may take up again."""
    manifest = run.manifest
    places = {region_key(*run.centres[k]) for k in regions}
    places |= {key.partition("@")[0] for key in run.names} - {region_key(*centre) for centre in run.centres}
    if not places:
        return manifest

    def kept(by_key: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in by_key.items() if re.split("[@~]", key)[0] not in places}

    return replace(
        manifest,
        format_version=REFITTED_VERSION,
        editions=manifest.editions | dict.fromkeys(sorted(places), edition),
        amendments=kept(manifest.amendments),
        sparse_radii=kept(manifest.sparse_radii),
        changed_shares=kept(manifest.changed_shares),
    )


def _taking_in(old_run: StoredRun, run: StoredRun, old: Ledger, new: Ledger, pool: Pool) -> Manifest:
    """`run` has the new data. Its manifest, with the months that they reach and the regions that they change."""
    removed = old.without(new)
    months = np.union1d(removed.months, new.without(old).months).tolist()
    log.info("updating: the data have changed in %s", _listed(months) or "no month")
    if not months:
        return run.manifest
    refits = refits_of(old_run, run, old, new)
    changes = Changes(months, frozenset(removed.heads.float_or_profile.tolist()))
    reviews = _reviews(run, set(refits.shares) - refits.chosen(all_is_mapped=False), changes, pool)
    refits.due |= {k for (k, _), review in reviews.items() if review.is_outgrown}

    digests = new.month_digests()
    months = sorted({*months, *(month for review in reviews.values() for month in review.months)})
    reach = max(method.reach_months for method in by_method(run.models))
    update = Update(digest_of(sorted(digests.items())), reached_months(months, list(digests), reach))
    reached = [any(first <= month <= last for first, last in update.months) for month in digests]
    regions = refits.chosen(all_is_mapped=sum(reached) > MOST_MONTHS * len(reached))
    if regions:
        log.info("the data of %s have changed too much for the old fit", counted(len(regions), "region"))
        anchors.forget_failures(run.folder)  # They may have data now.

    amendments = {f"{run.keys[k]}~{name}": each.amendment for (k, name), each in reviews.items() if each.amendment}
    manifest = replace(
        run.manifest,
        updates=[*run.manifest.updates, update],
        amendments=run.manifest.amendments | amendments,
        changed_shares=run.manifest.changed_shares | {run.keys[k]: share for k, share in refits.shares.items()},
    )
    return _with_new_editions(StoredRun(str(run.folder), manifest), regions, digest_of(manifest.plain_updates)[:8])


def _with_covariates(run: StoredRun, job: Job, with_data: list[int], pool: Pool) -> Manifest:
    """The manifest with the covariates as they are now, and the months that their changes reach."""
    before = Catalogue.read(run.folder, run.manifest.gridded)
    now = new_catalogue(run, job, before, pool)
    manifest = replace(run.manifest, gridded=now.write(run.folder))
    if not now.differs_from(before):
        return manifest
    if now.edition == before.edition:
        log.info("updating: the covariates have changed in %s", _listed(now.changed_months(before)))
        reach = max(method.reach_months for method in by_method(run.models))
        months = reached_months(now.changed_months(before), with_data, reach)
    else:
        log.info("updating: the covariates are not those that were regressed on, so that is done again")
        months = [(-FOR_EVER, FOR_EVER)]
    return replace(manifest, updates=[*manifest.updates, Update(now.digest, months)])


def _listed(months: list[int]) -> str:
    names = np.array(months, "M8[M]").astype(str).tolist()
    return ", ".join(names) if len(names) <= 4 else f"{len(names)} months from {names[0]} to {names[-1]}"


def _frozen_ledger(run: StoredRun, pool: Pool) -> Ledger | None:
    """Of the run as it stands, which is frozen first."""
    try:
        Context.of(run)
    except (OSError, RunError):  # The input was a store, and has been replaced. It was frozen when it was swept.
        return Ledger.from_bytes(run.folder.read(_ledger_file(run)))
    freeze(run, pool)
    return _ledger(run, pool)


def _unchanged_months(run: StoredRun, new: Ledger) -> Ledger:
    """Stands for a ledger that is lost. Release 0.5 kept only a digest of each month."""
    before = dict(run.folder.read_json(f"extents/months-{_data_digest(run)}.json") or {})
    same = [month for month, digest in new.month_digests().items() if before.get(month) == digest]
    return new[np.isin(new.months, same)]


def staged(run: StoredRun, job: Job, inputs: Inputs, pool: Pool) -> StoredRun:
    """The run as it will be. Until `commit`, everyone else sees the old one."""
    plain_job = job.model_dump(mode="json")

    def as_wanted(manifest: Manifest) -> StoredRun:
        return StoredRun(str(run.folder), replace(manifest, plain_job=plain_job, inputs=inputs, release=__version__))

    key = digest_of(
        [run.manifest.plain_updates, plain_job["select"], plain_job["regions"], _store_name(inputs), stamps_of(job)]
    )
    begun = run.folder.read_json(STAGED) or {}
    if begun.get("key") == key:
        return as_wanted(Manifest.from_plain(begun["manifest"]))

    old = _frozen_ledger(run, pool)
    manifest = _with_recent_store(run, job, inputs, pool) or _with_whole_store(run, job, inputs, pool)
    version = max(manifest.format_version, UPDATED_VERSION)
    updated = as_wanted(replace(manifest, format_version=version, origin=origin_of(run)))
    counts = plan_regions(job, Context.of(updated).record)
    regions = replace(run.regions, profiles=counts.profiles, points=counts.points)
    updated = as_wanted(replace(updated.manifest, regions=regions))
    new = _ledger(updated, pool)
    updated = as_wanted(_taking_in(run, updated, _unchanged_months(run, new) if old is None else old, new, pool))
    updated = as_wanted(_with_covariates(updated, job, list(new.month_digests()), pool))
    run.folder.write_json(STAGED, {"key": key, "manifest": updated.manifest.to_plain()})
    return updated


def commit(run: StoredRun) -> None:
    run.manifest.write(run.folder)


def _remove_other_editions(run: StoredRun) -> None:
    editions = run.manifest.editions

    def is_current(key: str) -> bool:
        place, _, edition = key.partition("@")
        return editions.get(place, "") == edition

    for part in ("regions", "climatology", "sparse", "means", "mixed_layer", "regressions"):
        for name in (run.folder / part).names():
            key = name.removesuffix(".npz").partition("~")[0]
            if key != "node" and not is_current(key):
                run.folder.remove(f"{part}/{name}")
    for key in [key for key in run.names if not is_current(key)]:
        del run.names[key]


def tidy(run: StoredRun) -> None:
    """Remove the stores, tables and fits of other states of the run."""
    folder = run.folder
    folder.remove(STAGED)
    _remove_other_editions(run)
    remove_unused(folder, run.manifest.gridded)
    aids = Context.of(run).aids
    for name in (folder / "regressions").names():
        if name.split("~")[1] not in (aids.edition, aids.digest):
            folder.remove(f"regressions/{name}")
    tables = Context.of(run).tables
    kept = {location for location, _ in run.stores} | {folder.path(_ledger_file(run))}
    for name in folder.names(hidden=True):
        if re.fullmatch(r"\.?store(-[0-9a-f]{16})?\.zarr(\..*\.partial)?", name) and folder.path(name) not in kept:
            folder.remove(name)
    keys = {tables.key(store) for store in tables.record.stores}
    for table in (EXTENTS, MIXED_LAYER_DEPTHS, *(table for method in by_method(run.models) for table in method.tables)):
        for name in (folder / table.name).names():
            if name not in keys and folder.path(f"{table.name}/{name}") not in kept:
                folder.remove(f"{table.name}/{name}")
