"""Starting a run, or checking that a job continues the one that is there."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Any

from gpuargo import __version__
from gpuargo.data.files import expand_paths
from gpuargo.data.folder import Folder
from gpuargo.data.ingest import ingest
from gpuargo.data.store import Store, is_store
from gpuargo.errors import InputError, log
from gpuargo.inference.checks import check_residuals, require_variables
from gpuargo.inference.settings import check_settings
from gpuargo.models import registry
from gpuargo.models.parameters import leaves, name_of
from gpuargo.sweep.centres import centres_of, plan_regions
from gpuargo.sweep.job import Job
from gpuargo.sweep.run import FORMAT_VERSION, Run, read_manifest


def input_paths(job: Job, out: str) -> list[str]:
    """The job's files, without the run's own if it lies inside an input folder."""
    return [path for path in expand_paths(job.data.input) if not path.startswith(Folder(out).path(""))]


def check_job(job: Job) -> None:
    """Everything that can be refused without reading the data."""
    check_settings(job.fit, job.fit.models)
    centres_of(job.regions)
    if not job.evaluate and (named := set(job.fit.models) - set(registry.families())):
        raise InputError(f"{min(named)} is a baseline that is only scored; add an [evaluate] table to the job")
    if job.map and job.map.model and job.map.model not in job.fit.models:
        raise InputError(f"map.model is {job.map.model}, which fit.models does not name; add it there")


def _fingerprint(path: str, known: dict[str, list]) -> list:
    """Size, time and hash. A file whose size and time are as before is not read again."""
    if is_store(path):
        return [0, 0, Store(path).attributes["fingerprint"]]
    files = sorted(p for p in Path(path).rglob("*") if p.is_file()) if os.path.isdir(path) else [Path(path)]
    stamp = [sum(file.stat().st_size for file in files), max(file.stat().st_ctime_ns for file in files)]
    if known.get(path, [])[:2] == stamp:
        return known[path]
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    return [*stamp, digest.hexdigest()]


def _changes(manifest: dict[str, Any], job: Job, inputs: dict[str, list]) -> list[str]:
    before, now = (
        {name_of(path): value for path, value in leaves(j.settings()) if value is not None}
        for j in (Job.model_validate(manifest["job"]), job)
    )
    found = [
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in before | now
        if before.get(key) != now.get(key)
    ]
    old, new = ({entry[2]: path for path, entry in table.items()} for table in (manifest["inputs"], inputs))
    found += [
        f"the input {new[h]} {'has changed' if new[h] in old.values() else 'is new'}" for h in new if h not in old
    ]
    return found + [f"the input {path} is gone" for h, path in old.items() if h not in new and path not in inputs]


def open_data(job: Job, paths: list[str], location: str) -> Store:
    """The input as a store: itself if it is one, and otherwise ingested to `location`."""
    if len(paths) == 1 and is_store(paths[0]):
        store = Store(paths[0])
    else:
        log.info("%s", ingest(paths, location, job.data.rules, job.data.strict, overwrite=True))
        store = Store(location)
    for family in registry.among(job.fit.models):
        require_variables(family, store.variables)
    if job.mean is None:
        check_residuals(store.chunk(0))
    if job.evaluate and job.evaluate.withhold == "floats" and "float_id" not in store.attributes["columns"]:
        raise InputError('evaluate.withhold is "floats", but the data have no float_id column; withhold "profiles"')
    return store


def check_folder(folder: Folder) -> None:
    if not folder.remote and os.path.isfile(folder.location):
        raise InputError(f"{folder} is a file; give --out a folder")
    if set(folder.names()) - {"lease.json", "lost+found"} and read_manifest(folder) is None:
        raise InputError(f"{folder} holds other files and is not a run; give --out a new or empty folder")


def _start(folder: Folder, job: Job, paths: list[str], manifest: dict[str, Any]) -> Store:
    """Ingest. Until that ends the manifest has no fingerprint, and binds a later attempt to nothing."""
    folder.write_json("run.json", manifest | {"regions": plan_regions(job, None), "fingerprint": None})
    if not folder.remote:
        for partial in Path(folder.location).glob(".store.zarr.*.partial"):
            shutil.rmtree(partial)
    folder.remove("store.zarr")
    try:
        store = open_data(job, paths, folder.path("store.zarr"))
        manifest["regions"] = plan_regions(job, store)
        manifest["variables"] = list(store.variables)
    except InputError:
        folder.remove("store.zarr")
        folder.remove("run.json")
        raise
    return store


def prepare(job: Job, paths: list[str], out: str) -> Run:
    """The caller holds the run's lock."""
    folder = Folder(out)
    before = read_manifest(folder)
    inputs = {path: _fingerprint(path, before["inputs"] if before else {}) for path in paths}
    manifest: dict[str, Any] = {
        "gpuargo_run": FORMAT_VERSION,
        "gpuargo_version": __version__,
        "job": job.model_dump(mode="json"),
        "inputs": inputs,
        "store": paths[0] if len(paths) == 1 and is_store(paths[0]) else None,
    }
    if before is None or before["fingerprint"] is None:
        manifest["fingerprint"] = _start(folder, job, paths, manifest).attributes["fingerprint"]
    else:
        if changes := _changes(before, job, inputs):
            listed = "; ".join(changes[:6]) + (f"; and {len(changes) - 6} more" if len(changes) > 6 else "")
            raise InputError(f"{out} was started differently: {listed}. Undo that, or give --out a new folder")
        manifest |= {"fingerprint": before["fingerprint"], "regions": before["regions"]}
        manifest |= {key: before[key] for key in {"variables"} & set(before)}
        if manifest["job"]["regions"] != before["job"]["regions"]:
            manifest["regions"] = plan_regions(job, Store(Run(out, manifest).store_location))
    if manifest != before:
        folder.write_json("run.json", manifest)
    return Run(out, manifest)
