"""A run's folder. It needs the standard library alone, so that `status` is quick.

    run.json                       the manifest: the job, versions, input fingerprint and the list of regions
    store.zarr                     the ingested input, unless that was a store already
    regions/KEY~STATE~MODELS.json  one region's record for some models, written once and atomically
    means/KEY.npz                  that region's mean field; or node~KEY.npz, one that crowded regions share
    anchors/KEY~MODEL.json         what crowded regions start from
    sparse/KEY~MODEL.json          the model of a skipped region that fills a gap
    levels/, extents/              each profile on the standard levels; and its top and bottom
    climatology/KEY~HASH.npz.zst   that region's climatology
    mixed_layer/, mixed_layer_depths/  its analysis of the mixed layer; and that layer's depth in each profile
    gridded/                       the parts of its covariates and first guess that the regions need
    regressions/KEY~EDITION~...    that region's regression on the covariates
    sums/                          each month's totals of a series, and the means of a baseline
    published/                     the fingerprints of the map files that were made from it
    maps/                          chunks, until their map is written
    store-HASH.zarr                after an update: the input, or the days of it that have changed
    results.zarr                   all records as arrays; it can always be rebuilt from them

A KEY is a region's centre, with @EDITION once an update has fitted it again.
A record's name says what it holds, so one listing gives the state of the whole run.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuargo.errors import InputError
from gpuargo.folder import Folder, region_key
from gpuargo.sweep.manifest import Manifest, Span, read_manifest
from gpuargo.wording import counted

if TYPE_CHECKING:
    from gpuargo.sweep.job import Job

STATES = ("done", "skipped", "failed", "pending")
SCREEN_COUNTS = ("screened_profiles", "screened_values", "suspect_floats", "outliers")  # attributes of results.zarr


class Placement(NamedTuple):
    """Where a region lies, and how close its neighbours are."""

    centre: tuple[float, float]
    crowded: bool = False  # It starts from anchors, and shares its mean.
    neighboured: bool = False  # It can learn a prior from anchors.
    radius_km: float | None = None  # of a sparse region, which reaches further than the job says
    edition: str = ""  # of a region that an update has fitted again

    @property
    def key(self) -> str:
        return region_key(*self.centre, self.edition)


def record_name(key: str, state: str, models: Iterable[str]) -> str:
    return f"{key}~{state}~{'+'.join(models)}.json"


def parse_name(name: str) -> tuple[str, str, list[str]]:
    key, state, models = name.removesuffix(".json").split("~")
    return key, state, models.split("+")


def commit(folder: Folder, key: str, state: str, models: Iterable[str], record: dict[str, Any]) -> str:
    name = record_name(key, state, models)
    (folder / "regions").write(name, json.dumps(record).encode())
    return name


def committed(folder: Folder, key: str, models: list[str]) -> list[str]:
    """The records that already settle these models. Dask runs a task again if its worker dies before reporting."""
    names = [record_name(key, state, models) for state in ("done", "failed")]
    return [name for name in names if folder.exists(f"regions/{name}")]


class StoredRun:
    """A snapshot of a run, taken when it is first asked about its records."""

    def __init__(self, location: str, manifest: Manifest | None = None) -> None:
        self.folder = Folder(location)
        stored = manifest or read_manifest(self.folder)
        if stored is None:
            raise InputError(f"{location} is not a run; give the folder that `gpuargo sweep --out` wrote")
        self.manifest = stored
        self.regions = stored.regions
        self.models = stored.models
        self.variables = stored.variables
        self.centres = list(zip(self.regions.latitude, self.regions.longitude))
        self.editions = [stored.editions.get(region_key(*centre), "") for centre in self.centres]
        self.keys = [region_key(*centre, edition) for centre, edition in zip(self.centres, self.editions)]

    @property
    def job(self) -> "Job":
        return self.manifest.job

    @property
    def n_profiles(self) -> list[int]:
        """In each region."""
        self.require_ingested()
        return self.regions.profiles or []

    @property
    def n_points(self) -> list[int]:
        self.require_ingested()
        return self.regions.points or []

    @property
    def store_location(self) -> str:
        return self.manifest.store or self.folder.path(self.manifest.store_name)

    @property
    def stores(self) -> list[tuple[str, str | None]]:
        """The location and fingerprint of each store of its `Record`."""
        stores = [(self.store_location, self.manifest.fingerprint)]
        if recent := self.manifest.recent:
            stores.append((self.folder.path(recent.name), recent.fingerprint))
        return stores

    @property
    def recent_days(self) -> list[Span] | None:
        return self.manifest.recent.days if self.manifest.recent else None

    def amendment(self, key: str, model: str) -> dict[str, Any]:
        """The keys of a region's model that updates have changed."""
        return self.manifest.amendments.get(f"{key}~{model}", {})

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The names of each region's records."""
        by_key = defaultdict(list)
        for name in (self.folder / "regions").names():
            if name.count("~") == 2 and name.endswith(".json"):
                by_key[name.partition("~")[0]].append(name)
        return by_key

    def require_ingested(self) -> None:
        if self.manifest.fingerprint is None:
            raise InputError(f"{self.folder} has not finished reading its input; run the sweep first")

    def read(self, name: str) -> dict[str, Any]:
        record = self.folder.read_json(f"regions/{name}") or {}
        for model, entry in record.get("fits", {}).items():
            entry.get("model", {}).update(self.amendment(parse_name(name)[0], model))
        return record

    def fits(self, index: int) -> dict[str, dict[str, Any]]:
        """A region's finished entries, by model or baseline."""
        return {
            m: entry
            for name in self.names.get(self.keys[index], ())
            for m, entry in self.read(name).get("fits", {}).items()
        }

    def placement(self, index: int) -> Placement:
        crowded = self.regions.crowded
        neighboured = self.regions.neighboured
        return Placement(
            self.centres[index],
            crowded=bool(crowded and crowded[index]),
            neighboured=bool(neighboured and neighboured[index]),
            edition=self.editions[index],
        )

    def too_few(self, index: int) -> str | None:
        """Why the index alone rules a region out, if it does."""
        wanted = self.manifest.min_profiles
        counts = self.regions.profiles
        if counts is None or counts[index] >= wanted:
            return None
        return f"{counted(counts[index], 'profile')}, fewer than min_profiles = {wanted}"

    def outcomes(self, index: int) -> dict[str, str]:
        """The state of each of the job's models in a region."""
        if self.too_few(index):
            return dict.fromkeys(self.models, "skipped")
        states = dict.fromkeys(self.models, "pending")
        for _, state, models in map(parse_name, self.names.get(self.keys[index], ())):
            states |= {model: state for model in models if states.get(model, "done") != "done"}
        return states

    def fitted(self, model: str) -> list[int]:
        """The regions in which a model is done. A repeated centre appears once."""
        return list({key: k for k, key in enumerate(self.keys) if self.outcomes(k)[model] == "done"}.values())

    def state(self, index: int) -> str:
        states = self.outcomes(index).values()
        return next(state for state in ("pending", "failed", "skipped", "done") if state in states)

    def reason(self, index: int) -> str:
        state = self.state(index)
        names = [name for name in self.names.get(self.keys[index], ()) if f"~{state}~" in name and state != "done"]
        return self.too_few(index) or "; ".join(self.read(name).get("reason", "") for name in names)

    def status(self) -> dict[str, Any]:
        states = [self.state(index) for index in range(len(self.keys))]
        counts = Counter(states)
        failures = [
            {"region": k, "latitude": self.centres[k][0], "longitude": self.centres[k][1], "reason": self.reason(k)}
            for k, state in enumerate(states)
            if state == "failed"
        ]
        attributes = ((self.folder / "results.zarr").read_json("zarr.json") or {}).get("attributes", {})
        screens = {name: attributes.get(name, 0) for name in SCREEN_COUNTS}
        return {state: counts[state] for state in STATES} | {"total": len(states), "failures": failures} | screens


def _screen_lines(status: dict[str, Any]) -> list[str]:
    lines = []
    if status["screened_values"]:
        values, profiles = counted(status["screened_values"], "value"), counted(status["screened_profiles"], "profile")
        lines.append(f"screened: {values} on the analysis's levels, in {profiles}")
    if status["suspect_floats"]:
        lines.append(f"weighed down: {counted(status['suspect_floats'], 'suspect float')}")
    if lines:
        lines[-1] += "; `gpuargo audit` lists them"
    if status["outliers"]:
        lines.append(f"screened by the mean field: {counted(status['outliers'], 'value')}, summed over the regions")
    return lines


def describe_status(status: dict[str, Any], most: int = 10) -> str:
    by_state = ", ".join(f"{status[state]:,} {state}" for state in STATES)
    lines = [f"{counted(status['total'], 'region')}: {by_state}"]
    for failure in status["failures"][:most]:
        lines.append("failed: region {region} at {latitude:g}, {longitude:g}: {reason}".format(**failure))
    if status["failed"] > most:
        lines.append(f"... and {status['failed'] - most:,} more; `gpuargo status --json` lists them all")
    return "\n".join(lines + _screen_lines(status))
