"""Starting a run, or checking that a job continues the one that is there."""

import hashlib
import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuargo import __version__
from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.inference.checks import require_variables
from gpuargo.inference.settings import check_settings
from gpuargo.method.abilities import TakesAids
from gpuargo.models import registry
from gpuargo.models.parameters import leaves, name_of
from gpuargo.readers.files import expand_paths
from gpuargo.resources import parallel_map
from gpuargo.store.ingest import Runner, in_turn, ingest
from gpuargo.store.reading import Store, is_store
from gpuargo.store.record import Record, Span
from gpuargo.sweep.centres import centres_of, plan_regions
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.gridded_inputs import Catalogue, catalogued, check_files, guess_digest
from gpuargo.sweep.job import Job
from gpuargo.sweep.manifest import FILE, InputFile, Manifest, read_manifest
from gpuargo.sweep.method_table import by_method, method_of
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import WIDEST_RADII

# Less input than this takes the driver about as long as starting the workers would.
DRIVER_FILES = 32
DRIVER_BYTES = 64_000_000
EXTENDED_KEYS = ("end", "years", "exclude_floats")  # of [select], which an update may change

Inputs = dict[str, InputFile]  # by path


def input_paths(job: Job, out: str) -> list[str]:
    """The job's files, without the run's own if it lies inside an input folder."""
    return expand_paths(job.data.input, without=Folder(out).path(""))


def check_job(job: Job) -> None:
    """Everything that can be refused without reading the data."""
    check_settings(job.fit, job.fit.models)
    centres_of(job.regions)
    baselines = set(job.fit.models) - set(registry.families())
    if baselines and not job.evaluate:
        raise InputError(f"{min(baselines)} is a baseline that is only scored; add an [evaluate] table to the job")
    if job.covariates or job.data.first_guess:
        if not any(isinstance(method, TakesAids) for method in by_method(job.fit.models)):
            able = " or ".join(name for name in registry.families() if isinstance(method_of(name), TakesAids))
            raise InputError(
                f"covariates and a first guess are for {able}, which fit.models does not name; add it there"
            )
        check_files(job)
    if job.map and job.map.estimates and job.regions.grid_degrees is None:
        raise InputError("a map of estimates needs regions on a grid; give regions.grid_degrees")
    for table, options in (("map", job.map), ("series", job.series)):
        if options and options.model and options.model not in job.fit.models:
            raise InputError(f"{table}.model is {options.model}, which fit.models does not name; add it there")
        if options and registry.among(job.fit.models):
            options.require_abilities(options.model or registry.preferred(job.fit.models).name)


def _fingerprint(path: str, known: Inputs) -> InputFile:
    """A file whose size and time are as before is not read again."""
    if is_store(path):
        return InputFile(0, 0, Store(path).attributes["fingerprint"])
    files = sorted(p for p in Path(path).rglob("*") if p.is_file()) if os.path.isdir(path) else [Path(path)]
    size = sum(file.stat().st_size for file in files)
    changed_ns = max(file.stat().st_ctime_ns for file in files)
    before = known.get(path)
    if before and before.size == size and before.changed_ns == changed_ns:
        return before
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    return InputFile(size, changed_ns, digest.hexdigest())


def _settings_by_name(job: Job) -> dict[str, Any]:
    settings = job.settings()
    if names := settings["select"].get("exclude_floats"):
        digest = hashlib.sha256(str(names).encode()).hexdigest()[:6]
        settings["select"]["exclude_floats"] = (
            ", ".join(names) if len(names) <= 5 else f"{len(names):,} floats ({digest})"
        )
    return {name_of(path): value for path, value in leaves(settings) if value is not None}


def fingerprints(paths: list[str], known: Inputs) -> Inputs:
    return dict(zip(paths, parallel_map(lambda path: _fingerprint(path, known), paths)))


def _changed_settings(manifest: Manifest, job: Job) -> list[str]:
    before = _settings_by_name(manifest.job)
    now = _settings_by_name(job)
    return [
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in before | now
        if before.get(key) != now.get(key)
    ]


def changed_inputs(manifest: Manifest, inputs: Inputs) -> list[str]:
    """Files are known by their hashes, so that a run and its inputs can move."""
    changed = []
    old = {file.digest: path for path, file in manifest.inputs.items()}
    new = {file.digest: path for path, file in inputs.items()}
    for digest, path in new.items():
        if digest not in old:
            changed.append(f"the input {path} {'has changed' if path in old.values() else 'is new'}")
    gone = [path for digest, path in old.items() if digest not in new and path not in inputs]
    return changed + [f"the input {path} is gone" for path in gone]


def store_as_it_is(job: Job, paths: list[str]) -> str | None:
    """The input, if it is one store that needs no ingest."""
    usable = len(paths) == 1 and is_store(paths[0]) and Store(paths[0]).serves(job.data.rules)
    return paths[0] if usable else None


def open_data(job: Job, paths: list[str], location: str, run_tasks: Runner = in_turn) -> tuple[Store, dict[str, Span]]:
    """The input as a store: itself if it is one, and otherwise ingested to `location`. And each file's days."""
    days = {}
    if store_as_it_is(job, paths):
        store = Store(paths[0])
        store.warn_of_limits(job.data.rules)
    else:
        summary = ingest(paths, location, job.data.rules, job.data.strict, overwrite=True, run=run_tasks)
        log.info("%s", summary)
        days = summary.days
        store = Store(location)
    for family in registry.among(job.fit.models):
        require_variables(family, store.variables)
    for method in () if job.mean_of_residuals else by_method(job.fit.models):
        method.check(store.chunk(0))
    if job.evaluate and job.evaluate.withhold == "floats" and "float_id" not in store.attributes["columns"]:
        raise InputError('evaluate.withhold is "floats", but the data have no float_id column; withhold "profiles"')
    return store, days


def days_by_hash(inputs: Inputs, days: dict[str, Span]) -> dict[str, Span | None]:
    """The first and last day in each file, by which an update knows what to read again."""
    return {file.digest: days.get(path) for path, file in inputs.items()}


def runner_for(paths: list[str], pool: Pool) -> Runner:
    is_large = len(paths) > DRIVER_FILES or sum(map(os.path.getsize, filter(os.path.isfile, paths))) > DRIVER_BYTES
    return pool.run if is_large else in_turn


def check_folder(folder: Folder) -> None:
    if not folder.remote and os.path.isfile(folder.location):
        raise InputError(f"{folder} is a file; give --out a folder")
    if set(folder.names()) - {"lease.json", "lost+found"} and read_manifest(folder) is None:
        raise InputError(f"{folder} holds other files and is not a run; give --out a new or empty folder")


def _started(folder: Folder, job: Job, inputs: Inputs, run_tasks: Runner) -> Manifest:
    """Ingest. Until that ends the manifest has no fingerprint, and binds a later attempt to nothing."""
    paths = list(inputs)
    begun = Manifest(
        plain_job=job.model_dump(mode="json"),
        regions=plan_regions(job, None),
        inputs=inputs,
        store=store_as_it_is(job, paths),
    )
    begun.write(folder)
    if not folder.remote:
        for partial in Path(folder.location).glob(f".{begun.store_name}.*.partial"):
            shutil.rmtree(partial)
    folder.remove(begun.store_name)
    try:
        store, days = open_data(job, paths, folder.path(begun.store_name), run_tasks)
        regions = plan_regions(job, Record(store))
    except InputError:
        folder.remove(begun.store_name)
        folder.remove(FILE)
        raise
    return replace(
        begun,
        regions=regions,
        variables=store.variables,
        fingerprint=store.attributes["fingerprint"],
        store_days=days_by_hash(inputs, days),
    )


def _forget_reflagged(before: StoredRun, was: dict[str, bool], now: dict[str, bool]) -> dict[str, bool]:
    """Remove the records of regions whose flag changes, so that they are fitted again, as a new run would.

    Returns the flags of the fitted regions that the job has dropped, since a later job may take one up again.
    """
    for key, flag in now.items():
        if was.get(key, flag) != flag:
            for name in before.names.get(key, ()):
                before.folder.remove(f"regions/{name}")
    return {key: flag for key, flag in was.items() if key not in now and key in before.names}


def _learns_from_neighbours(job: Job, models: list[str]) -> bool:
    return any(
        method_of(family.name).anchor_spacing(family, crowded=False, neighboured=True, withholding=bool(job.evaluate))
        for family in registry.among(models)
    )


def _replanned(job: Job, before: StoredRun, manifest: Manifest) -> Manifest:
    """With the job's new regions."""
    regions = plan_regions(job, Context.of(StoredRun(str(before.folder), manifest)).record)
    if before.regions.crowded is None:  # A run of 0.2 goes on as it began.
        return replace(manifest, regions=replace(regions, crowded=None, neighboured=None))
    keys = StoredRun(str(before.folder), replace(manifest, regions=regions)).keys
    placements = {key: before.placement(index) for index, key in enumerate(before.keys)}

    was = manifest.formerly_crowded | {key: placement.crowded for key, placement in placements.items()}
    dropped = _forget_reflagged(before, was, dict(zip(keys, regions.crowded or [])))
    manifest = replace(manifest, regions=regions, formerly_crowded=dropped)
    if not _learns_from_neighbours(job, before.models):
        return manifest

    was = manifest.formerly_neighboured | {key: placement.neighboured for key, placement in placements.items()}
    dropped = _forget_reflagged(before, was, dict(zip(keys, regions.neighboured or [])))
    return replace(manifest, formerly_neighboured=dropped)


def _before_update(job: Job, before: Manifest) -> Job:
    """The job with the run's present input, dates and products. Those change together, when the update is done."""
    old = before.job
    data = job.data.model_copy(update={"input": old.data.input})
    select = job.select.model_copy(update={key: getattr(old.select, key) for key in EXTENDED_KEYS})
    return job.model_copy(update={"data": data, "select": select, "map": old.map, "series": old.series})


def _refuse(out: str, changes: list[str], remedy: str) -> None:
    if changes:
        listed = "; ".join(changes[:6]) + (f"; and {len(changes) - 6} more" if len(changes) > 6 else "")
        raise InputError(f"{out} was started differently: {listed}. {remedy}, or give --out a new folder")


def _continued(job: Job, out: str, before: Manifest, inputs: Inputs) -> Manifest:
    """The manifest of a run that has begun. If an update is due, it is still that of the old data."""
    _refuse(out, _changed_settings(before, _before_update(job, before)), "Undo that")
    changes = _changed_settings(before, job) + changed_inputs(before, inputs)
    if not job.data.update:
        _refuse(out, changes, "Take that in with --update, undo it")
    if changes:
        manifest = replace(before, plain_job=_before_update(job, before).model_dump(mode="json"))
    else:
        moved_store = next(iter(inputs)) if before.store else None
        manifest = replace(
            before, plain_job=job.model_dump(mode="json"), inputs=inputs, store=moved_store, release=__version__
        )
    for family in registry.among(job.fit.models):
        require_variables(family, manifest.variables)
    if job.regions != before.job.regions:
        return _replanned(job, StoredRun(out, before), manifest)
    return manifest


def new_catalogue(run: StoredRun, job: Job, before: Catalogue, pool: Pool) -> Catalogue:
    """Of the job's covariates and first guess, as they are now, for the run's profiles and regions."""
    if not (job.covariates or job.data.first_guess):
        return Catalogue()
    reach_km = WIDEST_RADII * job.regions.radius_km
    caps = [(centre, reach_km) for centre, count in zip(run.centres, run.n_profiles) if count]
    return catalogued(job, run.folder, before, Context.of(run).profiles, caps, pool.run)


def _with_gridded(run: StoredRun, job: Job, is_due: bool, pool: Pool) -> tuple[Manifest, bool]:
    """The run's manifest, and whether an update is due. Until something is fitted, any change is simply taken."""
    before = Catalogue.read(run.folder, run.manifest.gridded) if run.names else Catalogue()
    if is_due and run.names:  # The update reads the covariates, once it knows its profiles.
        now = replace(before, first_guess=guess_digest(run.folder, job.data.first_guess))
    else:
        now = new_catalogue(run, job, before, pool)
    if run.names and now.first_guess != before.first_guess:
        _refuse(str(run.folder), ["data.first_guess has changed"], "Undo that")
    if run.names and now.differs_from(before):
        if not job.data.update:
            _refuse(str(run.folder), ["the covariates have changed"], "Take that in with --update, undo it")
        return run.manifest, True
    return replace(run.manifest, gridded=now.write(run.folder)), is_due


def prepare(job: Job, paths: list[str], out: str, pool: Pool) -> tuple[StoredRun, Inputs | None]:
    """And the fingerprints of the inputs, if an update is due. The caller holds the run's lock."""
    folder = Folder(out)
    before = read_manifest(folder)
    inputs = fingerprints(paths, before.inputs if before else {})
    if before is None or before.fingerprint is None:
        manifest = before = _started(folder, job, inputs, runner_for(paths, pool))
        manifest.write(folder)
    else:
        manifest = _continued(job, out, before, inputs)
    is_due = bool(_changed_settings(manifest, job) or changed_inputs(manifest, inputs))
    manifest, is_due = _with_gridded(StoredRun(out, manifest), job, is_due, pool)
    if manifest != before:
        manifest.write(folder)
    return StoredRun(out, manifest), inputs if is_due else None
