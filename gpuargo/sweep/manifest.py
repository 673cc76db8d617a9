"""`run.json` as one typed object. This is the only place that reads, migrates or writes it.

It needs the standard library alone until it is asked for the `job`, so that `status` is quick.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuargo import __version__
from gpuargo.errors import InputError
from gpuargo.folder import Folder
from gpuargo.variables import VARIABLES

if TYPE_CHECKING:
    from gpuargo.sweep.job import Job

FILE = "run.json"
FORMAT_VERSION = 1
UPDATED_VERSION = 2  # of a run that has been updated, which earlier releases would misread
REFITTED_VERSION = 3  # of one in which an update has fitted regions again
OLD_DEFAULT_KM = 300  # Up to release 0.4, a run stored this as if its job had set `max_distance_km`.

Span = tuple[int, int]  # the first and the last of some days or months, counted from 1970


class InputFile(NamedTuple):
    size: int
    changed_ns: int
    digest: str  # of its contents


@dataclass(frozen=True)
class RegionTable:
    """A column for each thing that is known of the regions before they are fitted."""

    latitude: list[float]
    longitude: list[float]
    name: list[str] | None
    profiles: list[int] | None = None  # These two are counted once the input has been read.
    points: list[int] | None = None
    crowded: list[bool] | None = None  # Runs of 0.2 and earlier have neither of these two.
    neighboured: list[bool] | None = None


@dataclass(frozen=True)
class RecentStore:
    """It takes the place of the run's own store on the days that updates have changed."""

    name: str
    fingerprint: str
    days: list[Span]


@dataclass(frozen=True)
class Update:
    digest: str  # of the data that it left
    months: list[Span]  # whose maps it changed


def _spans(pairs: list[list[int]]) -> list[Span]:
    return [(first, last) for first, last in pairs]


def _without_old_default(table: dict[str, Any] | None) -> dict[str, Any] | None:
    """Of a [map] or [series] table. The key `baseline` came after release 0.4."""
    if table and "baseline" not in table and table.get("max_distance_km") == OLD_DEFAULT_KM:
        return table | {"max_distance_km": None}
    return table


@dataclass(frozen=True, kw_only=True)
class Manifest:
    plain_job: dict[str, Any]  # as it is stored
    regions: RegionTable
    inputs: dict[str, InputFile] = field(default_factory=dict)  # by path
    format_version: int = FORMAT_VERSION
    release: str = __version__
    variables: tuple[str, ...] = VARIABLES

    # The data.
    fingerprint: str | None = None  # of the store. There is none until the input has been read.
    store: str | None = None  # the input itself, where that is a store
    store_name: str = "store.zarr"  # or else this one, in the run
    store_days: dict[str, Span | None] = field(default_factory=dict)  # of each file in it, by the file's digest
    recent: RecentStore | None = None
    gridded: str | None = None  # the name of the catalogue of its covariates and first guess

    # What updates have done, and what they must keep.
    origin: str | None = None  # stands for the data and settings that were fitted
    updates: list[Update] = field(default_factory=list)
    amendments: dict[str, dict] = field(default_factory=dict)  # changed keys of models, by "REGION~MODEL"
    sparse_radii: dict[str, float] = field(default_factory=dict)  # in km, by region
    editions: dict[str, str] = field(default_factory=dict)  # of the regions that were fitted again, by place
    changed_shares: dict[str, float] = field(default_factory=dict)  # of each region's profiles, since it was fitted

    # The flags with which regions were fitted, of those that the job no longer has.
    formerly_crowded: dict[str, bool] = field(default_factory=dict)
    formerly_neighboured: dict[str, bool] = field(default_factory=dict)

    @cached_property
    def job(self) -> "Job":
        from gpuargo.sweep.job import Job

        products = {name: _without_old_default(self.plain_job.get(name)) for name in ("map", "series")}
        return Job.model_validate(self.plain_job | products)

    @property
    def models(self) -> list[str]:
        return self.plain_job["fit"]["models"]

    @property
    def min_profiles(self) -> int:
        return self.plain_job["regions"]["min_profiles"]

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Manifest":
        """Of any release. A key that an earlier one lacked takes its default."""
        recent = plain.get("recent")
        store_days = plain.get("store_days", {})
        return cls(
            plain_job=plain["job"],
            regions=RegionTable(**plain["regions"]),
            inputs={path: InputFile(*entry) for path, entry in plain["inputs"].items()},
            format_version=plain["gpuargo_run"],
            release=plain["gpuargo_version"],
            variables=tuple(plain.get("variables", VARIABLES)),
            fingerprint=plain["fingerprint"],
            store=plain["store"],
            store_name=plain.get("store_name", cls.store_name),
            store_days={digest: (days[0], days[1]) if days else None for digest, days in store_days.items()},
            recent=RecentStore(recent["name"], recent["fingerprint"], _spans(recent["days"])) if recent else None,
            gridded=plain.get("gridded"),
            origin=plain.get("origin"),
            updates=[Update(update["digest"], _spans(update["months"])) for update in plain.get("updates", [])],
            amendments=plain.get("amendments", {}),
            sparse_radii=plain.get("sparse_radii", {}),
            editions=plain.get("editions", {}),
            changed_shares=plain.get("changed_shares", {}),
            formerly_crowded=plain.get("former_regions", {}),
            formerly_neighboured=plain.get("formerly_neighboured", {}),
        )

    @property
    def plain_updates(self) -> list[dict[str, Any]]:
        return [vars(update) for update in self.updates]

    def to_plain(self) -> dict[str, Any]:
        return {
            "gpuargo_run": self.format_version,
            "gpuargo_version": self.release,
            "job": self.plain_job,
            "inputs": self.inputs,
            "regions": vars(self.regions),
            "variables": self.variables,
            "fingerprint": self.fingerprint,
            "store": self.store,
            "store_name": self.store_name,
            "store_days": self.store_days,
            "recent": vars(self.recent) if self.recent else None,
            "gridded": self.gridded,
            "origin": self.origin,
            "updates": self.plain_updates,
            "amendments": self.amendments,
            "sparse_radii": self.sparse_radii,
            "editions": self.editions,
            "changed_shares": self.changed_shares,
            "former_regions": self.formerly_crowded,
            "formerly_neighboured": self.formerly_neighboured,
        }

    def write(self, folder: Folder) -> None:
        folder.write_json(FILE, self.to_plain())


def read_manifest(folder: Folder) -> Manifest | None:
    """None if the folder holds no run."""
    plain = folder.read_json(FILE)
    if plain is None:
        return None
    if not isinstance(plain, dict) or "gpuargo_run" not in plain:
        raise InputError(f"{folder.path(FILE)} is not gpuargo's; choose another folder")
    if plain["gpuargo_run"] > REFITTED_VERSION:
        raise InputError(f"{folder} has run format {plain['gpuargo_run']}, from a newer gpuargo; upgrade to open it")
    try:
        return Manifest.from_plain(plain)
    except (KeyError, TypeError):
        raise InputError(f"{folder.path(FILE)} is damaged; restore it") from None
