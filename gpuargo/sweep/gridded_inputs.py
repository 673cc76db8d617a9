"""A job's covariates and first guess. Each file is read once, and the run keeps the tiles that its regions need.

A catalogue says what is kept. It never changes: the manifest names the one that counts.
"""

import hashlib
import json
from collections import defaultdict
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.folder import Folder
from gpuargo.gridded.aids import Aids
from gpuargo.gridded.kept_covariate import KeptCovariate, KeptMonth, RegionCovariate
from gpuargo.gridded.lattice import Lattice
from gpuargo.gridded.outside_climatology import KeptClimatology
from gpuargo.points import Points
from gpuargo.sphere import Centre
from gpuargo.store.ingest import Runner, in_turn
from gpuargo.sweep.job import Covariate, Job

FOLDER = "gridded"  # of the run
FILES_AT_ONCE = 100
DRIVER_FILES = 100  # Fewer take the driver about as long as starting the workers would.
MOST_REVISED = 0.1  # of a covariate's months, beyond which regions are regressed on it again
Cap = tuple[Centre, float]


@dataclass(frozen=True)
class CovariateEntry:
    """In JSON's types, with months as their numbers since 1970."""

    lattice: dict
    tiles: list[list[int]]
    files: dict[str, list]  # by path: its stamp, and its times
    months: dict[str, list]  # the digest of its values, its times, and a digest of what it was read from
    fitted: list[int] = field(default_factory=list)  # the months that were there when the edition began,
    revised: list[int] = field(default_factory=list)  # and those that have changed since


@dataclass(frozen=True)
class Catalogue:
    covariates: dict[str, CovariateEntry] = field(default_factory=dict)
    edition: str = ""
    first_guess: str | None = None  # the digest of its files

    @classmethod
    def read(cls, folder: Folder, name: str | None) -> "Catalogue":
        if name is None:
            return cls()
        folder.wait_for(f"{FOLDER}/{name}")
        plain = folder.read_json(f"{FOLDER}/{name}")
        return cls(**plain | {"covariates": {key: CovariateEntry(**each) for key, each in plain["covariates"].items()}})

    def write(self, folder: Folder) -> str | None:
        """Returns its name, unless it is empty."""
        if self == Catalogue():
            return None
        name = f"catalogue-{_digest(asdict(self))}.json"
        if not folder.exists(f"{FOLDER}/{name}"):
            folder.write_json(f"{FOLDER}/{name}", asdict(self))
        return name

    @property
    def digest(self) -> str:
        """Of the covariates' values."""
        months = {name: {key: own[0] for key, own in each.months.items()} for name, each in self.covariates.items()}
        return _digest(months)

    def changed_months(self, before: "Catalogue") -> list[int]:
        return sorted(
            {month for name, each in self.covariates.items() for month in _changed(before.covariates.get(name), each)}
        )

    def differs_from(self, before: "Catalogue") -> bool:
        return self.edition != before.edition or bool(self.changed_months(before))


def _digest(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def _changed(old: CovariateEntry | None, new: CovariateEntry) -> set[int]:
    """A month has not changed if only its files have moved, or if only more of the same files is kept."""
    before = old.months if old else {}
    pairs = ((month, before.get(month), new.months.get(month)) for month in {*before, *new.months})
    return {int(month) for month, a, b in pairs if not (a and b) or (a[0] != b[0] and a[2] != b[2])}


def _kept_covariate(folder: Folder, name: str, entry: CovariateEntry) -> KeptCovariate:
    months = {int(month): KeptMonth(digest, times) for month, (digest, times, _) in entry.months.items() if digest}
    return KeptCovariate(
        name, folder / f"{FOLDER}/months", Lattice.from_plain(entry.lattice), dict(sorted(months.items()))
    )


@lru_cache(maxsize=2)
def aids_of(location: str, name: str | None) -> Aids:
    """Of the run at that location, by the name of its catalogue."""
    folder = Folder(location)
    catalogue = Catalogue.read(folder, name)
    guess = (
        KeptClimatology.opened(folder / f"{FOLDER}/guess-{catalogue.first_guess}") if catalogue.first_guess else None
    )
    covariates = tuple(_kept_covariate(folder, key, entry) for key, entry in catalogue.covariates.items())
    return Aids(guess, covariates, catalogue.edition, catalogue.digest)


def stamp_of(path: str) -> list[int]:
    """It changes when a file or a Zarr store is written to."""
    details = [file.stat() for file in (Path(path).rglob("*") if Path(path).is_dir() else [Path(path)])]
    return [sum(each.st_size for each in details), max((each.st_ctime_ns for each in details), default=0)]


def stamps_of(job: Job) -> list:
    """They change with any file of the job's covariates."""
    from gpuargo.gridded.files import paths_of

    return [
        [name, each.variable, [stamp_of(path) for path in paths_of(each.input, f"covariates.{name}")]]
        for name, each in job.covariates.items()
    ]


def check_files(job: Job) -> None:
    """Refuse what can be refused before any profile is read."""
    from gpuargo.gridded import climatology_files, files, surface_files

    for name, covariate in job.covariates.items():
        wanted = surface_files.Wanted(name, covariate.variable)
        surface_files.scanned(files.paths_of(covariate.input, wanted.what)[:1], wanted)
    if job.data.first_guess:
        climatology_files.parts_of(files.paths_of(job.data.first_guess, "data.first_guess"), "data.first_guess")


class _Keeper:
    def __init__(self, folder: Folder, profiles: Points, caps: list[Cap], run_tasks: Runner) -> None:
        self._folder = folder
        self._profiles = profiles
        self._caps = caps
        self._run_tasks = run_tasks

    def _runner(self, n_files: int) -> Runner:
        return self._run_tasks if n_files > DRIVER_FILES else in_turn

    def _scanned(self, name: str, covariate: Covariate, old: CovariateEntry | None) -> tuple[dict[str, list], dict]:
        """Its files and its lattice. A file that is as it was is not opened."""
        from gpuargo.gridded import files, surface_files

        wanted = surface_files.Wanted(name, covariate.variable)
        stamps = {path: [*stamp_of(path), covariate.variable] for path in files.paths_of(covariate.input, wanted.what)}
        known = {path: each for path, each in old.files.items() if each[0] == stamps.get(path)} if old else {}
        lattice = old.lattice if old and known else None
        paths = [path for path in stamps if path not in known]
        tasks = [(paths[first : first + FILES_AT_ONCE], wanted) for first in range(0, len(paths), FILES_AT_ONCE)]
        replies = self._runner(len(paths))(surface_files.scanned, tasks, f"Listing {name}")
        for path, (times, own) in zip(paths, (each for reply in replies for each in reply)):
            if own != (lattice := lattice or own):
                raise InputError(
                    f"{wanted.what}: {path} is on another grid than the rest; give the files of one product"
                )
            known[path] = [stamps[path], times]
        assert lattice is not None
        return dict(sorted(known.items())), lattice

    def _steps_by_month(self, files: dict[str, list]) -> dict[int, list]:
        """Those of the record's months and of one on each side, as `surface_files.keep_month` takes them."""
        assert self._profiles.time is not None
        first, last = (
            int(end.astype("M8[M]").astype(int)) for end in (self._profiles.time.min(), self._profiles.time.max())
        )
        steps = defaultdict(list)
        for path, (_, times) in files.items():
            months = np.array(times, "M8[s]").astype("M8[M]").astype(int)
            for month in np.unique(months[(months >= first - 1) & (months <= last + 1)]).tolist():
                numbers = np.flatnonzero(months == month).tolist()
                steps[month].append((path, numbers, [times[number] for number in numbers]))
        return steps

    def _covers_any(self, kept: KeptCovariate) -> bool:
        heads = self._profiles
        for centre, radius_km in self._caps if kept.months else ():
            covariate = RegionCovariate(kept, centre, radius_km)
            if not covariate.patch.is_empty:
                near = heads[sphere.distance_km(heads.latitude, heads.longitude, centre) <= radius_km]
                if covariate.at(near, monthly=True).weights.any():
                    return True
        return False

    def covariate(self, name: str, covariate: Covariate, old: CovariateEntry | None) -> CovariateEntry:
        from gpuargo.gridded import surface_files

        if self._profiles.time is None:
            raise InputError("covariates need the times of the profiles, and the data have none; remove [covariates]")
        files, plain = self._scanned(name, covariate, old)
        lattice = Lattice.from_plain(plain)
        tiles = set().union(*(lattice.tiles_near(centre, radius_km) for centre, radius_km in self._caps))
        before = set(map(tuple, old.tiles)) if old and old.lattice == plain else set()
        reusable = old.months if old and tiles <= before else {}
        steps = self._steps_by_month(files) if tiles else {}
        read_from = {month: _digest([(files[step[0]][0], step) for step in own]) for month, own in steps.items()}
        due = [month for month in steps if reusable.get(str(month), [""])[-1] != read_from[month]]
        wanted = surface_files.Wanted(name, covariate.variable)
        tasks = [(self._folder / f"{FOLDER}/months", wanted, steps[month], sorted(tiles | before)) for month in due]
        count = sum(len(numbers) for month in due for _, numbers, _ in steps[month])
        digests = dict(zip(due, self._runner(count)(surface_files.keep_month, tasks, f"Reading {name}")))
        months = {}
        for month, own in sorted(steps.items()):
            times = sorted({time for _, _, of_file in own for time in of_file})
            months[str(month)] = [digests[month], times, read_from[month]] if month in digests else reusable[str(month)]
        entry = CovariateEntry(plain, sorted(map(list, tiles | before)), files, months)
        if (due or not months) and not self._covers_any(_kept_covariate(self._folder, name, entry)):
            raise InputError(f"{wanted.what} covers none of the profiles; check its latitudes, longitudes and dates")
        return entry

    def first_guess(self, patterns: list[str]) -> str | None:
        from gpuargo.gridded import climatology_files, files

        paths = files.paths_of(patterns, "data.first_guess")
        digest = guess_digest(self._folder, paths)
        place = self._folder / f"{FOLDER}/guess-{digest}"
        if not climatology_files.keep_climatology(paths, place, self._caps, in_turn, "data.first_guess"):
            raise InputError("data.first_guess covers none of the profiles; check its latitudes and longitudes")
        return digest


def guess_digest(folder: Folder, patterns: list[str]) -> str | None:
    """Of the contents of a first guess, if there is one. Files that are as they were are not read again."""
    if not patterns:
        return None
    from gpuargo.gridded import files

    paths = files.paths_of(patterns, "data.first_guess")
    note = f"{FOLDER}/stamps-{_digest([(path, stamp_of(path)) for path in paths])}.json"
    if (digest := folder.read_json(note)) is None:
        digests = []
        for path in map(Path, paths):
            for file in sorted(each for each in (path.rglob("*") if path.is_dir() else [path]) if each.is_file()):
                with file.open("rb") as opened:
                    digests.append(hashlib.file_digest(opened, "sha256").hexdigest())
        folder.write_json(note, digest := _digest(digests))
    return digest


def _in_edition(entries: dict[str, CovariateEntry], before: Catalogue) -> Catalogue:
    """That of the catalogue before, unless the covariates are others, or too much of one has been revised."""
    if entries.keys() == before.covariates.keys():
        kept = {}
        for name, entry in entries.items():
            old = before.covariates[name]
            revised = sorted({*old.revised, *(month for month in _changed(old, entry) if month <= max(old.fitted))})
            if entry.lattice == old.lattice and len(revised) <= MOST_REVISED * len(old.fitted):
                kept[name] = replace(entry, fitted=old.fitted, revised=revised)
        if len(kept) == len(entries):
            return Catalogue(kept, before.edition)
    fresh = Catalogue({name: replace(entry, fitted=list(map(int, entry.months))) for name, entry in entries.items()})
    return replace(fresh, edition=fresh.digest[:8] if entries else "")


def catalogued(
    job: Job, folder: Folder, before: Catalogue, profiles: Points, caps: list[Cap], run: Runner
) -> Catalogue:
    """Read whatever is new, for these profiles and the regions' caps."""
    keeper = _Keeper(folder, profiles, caps, run)
    entries = {
        name: keeper.covariate(name, each, before.covariates.get(name)) for name, each in sorted(job.covariates.items())
    }
    guess = keeper.first_guess(job.data.first_guess) if job.data.first_guess else None
    return replace(_in_edition(entries, before), first_guess=guess)


def remove_unused(folder: Folder, name: str | None) -> None:
    """Other catalogues, and the months that only they had."""
    used = {own[0] for entry in Catalogue.read(folder, name).covariates.values() for own in entry.months.values()}
    for digest in set((folder / f"{FOLDER}/months").names()) - used:
        folder.remove(f"{FOLDER}/months/{digest}")
    for other in (folder / FOLDER).names():
        if other.startswith("catalogue-") and other != name:
            folder.remove(f"{FOLDER}/{other}")
