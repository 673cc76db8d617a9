"""Whatever `read` takes, as a stream of batches."""

import errno
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.display import text_table
from gpuargo.errors import InputError, log
from gpuargo.points import Points
from gpuargo.readers import archives, argo, foreign
from gpuargo.readers.archives import Member
from gpuargo.readers.batches import batches_of
from gpuargo.readers.casts.formats import from_memory
from gpuargo.readers.casts.screening import Casts
from gpuargo.readers.claims import order_bits
from gpuargo.readers.columns import Tally, targets_from
from gpuargo.readers.copies import Batch, Winners
from gpuargo.readers.files import expand_paths, is_offered, is_text, tables, unpacked_name, warn_of_unread
from gpuargo.readers.parsing import CellParser
from gpuargo.readers.rules import Rules
from gpuargo.readers.text import holds_profiles
from gpuargo.store.reading import Store, is_store
from gpuargo.variables import VARIABLES
from gpuargo.wording import counted

STANDARD = Rules()
_ADVICE = {"estimated position": "estimated position (estimated_positions keeps them)"}


@dataclass
class Summary:
    """What reading kept, and what it left out."""

    files: int = 0
    points: int = 0
    profiles: int = 0
    passed_over: int = 0
    dropped: Tally = field(default_factory=Counter)
    skipped: list[str] = field(default_factory=list)
    timed: str | None = None  # a file that has times, and one that has none
    timeless: str | None = None
    days: dict[str, tuple[int, int]] = field(default_factory=dict)  # each input's first and last, since 1970

    def saw(self, path: str, time: np.ndarray) -> None:
        days = [*self.days.get(path, ()), *(int(end.astype("M8[D]").astype(int)) for end in (time.min(), time.max()))]
        self.days[path] = min(days), max(days)

    def add(self, other: "Summary") -> None:
        self.files += other.files
        self.passed_over += other.passed_over
        self.dropped.update(other.dropped)
        self.skipped += other.skipped
        self.days |= other.days
        self.timed = self.timed or other.timed
        self.timeless = self.timeless or other.timeless
        if self.timed and self.timeless:
            raise InputError(f"{self.timed} has times and {self.timeless} has none; give them to both or to neither")

    @property
    def _counts(self) -> list[tuple[str, str]]:
        return [(_ADVICE.get(reason, reason), f"{count:,}") for reason, count in (+self.dropped).most_common()]

    @property
    def reasons(self) -> str:
        return "; ".join(f"{reason}: {count}" for reason, count in self._counts)

    def __str__(self) -> str:
        rows = [("kept", f"{self.points:,}"), *((f"dropped: {reason}", count) for reason, count in self._counts)]
        title = f"{self.profiles:,} profiles from {counted(self.files, 'file')}"
        if self.skipped:
            title += f"; {len(self.skipped):,} unreadable and skipped"
        if self.passed_over:
            title += f"; {self.passed_over:,} passed over (B, meta, tech or trajectory files)"
        return f"{title}\n{text_table(['', 'levels'], rows)}"


class PartlyRead(InputError):
    """A file that fails after some of its rows were taken. It cannot be skipped."""


def _wanted(name: str) -> bool | None:
    """Of an archive's member: whether to unpack it, or None if it is hidden."""
    if os.path.basename(name).startswith("."):
        return None
    return is_text(name) or (is_offered(name) and not foreign.named_as_other(os.path.basename(name)))


def members_of(path: str, alone: bool) -> Iterator[Member]:
    if os.path.isdir(path):
        yield Member(path, Path(path))
    elif not alone and foreign.named_as_other(os.path.basename(path)):
        yield Member(path, None)
    else:
        unread = []
        for member in archives.members(Path(path), path, _wanted):
            name = member.name.removeprefix(f"{path}:")
            if member.name == path or is_offered(name) or (member.path and holds_profiles(member.path)):
                yield member
            else:
                unread.append(name)
        warn_of_unread(path, unread)


@dataclass(frozen=True)
class Reader:
    """Among several files, an unreadable netCDF one is named and skipped, unless `strict`.

    A table that has a bad cell is not unreadable but wrong, and always stops the reading.
    """

    rules: Rules
    strict: bool
    alone: bool  # whether there is just one input

    @classmethod
    def of(cls, paths: list[str], rules: Rules, strict: bool = False) -> "Reader":
        for store in map(Store, filter(is_store, paths)):
            store.warn_of_limits(rules, merging=len(paths) > 1)
            rules = rules.joined(store.rules or STANDARD)
        return cls(rules, strict, len(paths) == 1)

    def _skip(self, error: InputError, name: str, alone: bool, summary: Summary) -> None:
        if isinstance(error, foreign.NotProfiles) and not alone:
            summary.passed_over += 1
            return
        skippable = unpacked_name(name).endswith((".nc", ".nc4")) or isinstance(error, foreign.Unusable)
        if self.strict or alone or not skippable or isinstance(error, archives.UnsafeArchive | PartlyRead):
            raise error
        summary.skipped.append(str(error))
        log.warning("skipped: %s", error)

    def _of_file(self, path: str, ordinal: int, summary: Summary) -> Iterator[Batch]:
        for number, member in enumerate(members_of(path, self.alone)):
            if member.path is None:
                summary.passed_over += 1
                continue
            cells = CellParser(member.name)
            order = order_bits(ordinal, number)
            has_begun = False
            try:
                for batch in batches_of(tables(member.path, cells), cells, self.rules, order, summary.dropped):
                    has_begun = True
                    yield batch
                summary.files += 1
            except InputError as error:
                if has_begun:
                    raise PartlyRead(str(error)) from None
                if member.name == path:
                    raise
                self._skip(error, member.name, False, summary)

    def _of_input(self, path: str, ordinal: int, summary: Summary) -> Iterator[Batch]:
        try:
            if is_store(path):
                yield from Store(path).batches(self.rules, ordinal, summary.dropped)
                summary.files += 1
            else:
                yield from self._of_file(path, ordinal, summary)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            self._skip(InputError(f"{path} cannot be read: {error.strerror or error}"), path, self.alone, summary)
        except InputError as error:
            self._skip(error, path, self.alone, summary)

    def batches(self, paths: Iterable[str], summary: Summary, first: int = 0) -> Iterator[Batch]:
        """`first` is the place of the first of these paths among all the inputs."""
        for ordinal, path in enumerate(paths, first):
            for batch in self._of_input(path, ordinal, summary):
                if len(batch.points):
                    summary.add(Summary(timeless=path) if batch.points.time is None else Summary(timed=path))
                for time in (batch.points.time, batch.claims["time"].view("M8[ns]")):
                    if time is not None and len(time):  # A copy that has no good value still replaces another.
                        summary.saw(path, time)
                yield replace(batch, source=ordinal)


def nothing_left(name: str, summary: Summary) -> InputError:
    if summary.skipped and not summary.files:
        return InputError(f"no input could be read. {summary.skipped[0]}")
    if summary.reasons:
        return InputError(f"{name}: no usable rows are left ({summary.reasons}); check the data and the qc setting")
    if summary.passed_over:
        return InputError(f"{name}: there are only B, meta, tech or trajectory files; add the core or synthetic ones")
    return InputError(f"{name} has no rows; give a table with data under its header, or Argo files")


def as_paths(source: Any) -> list[str] | None:
    if isinstance(source, str | os.PathLike):
        return expand_paths([source])
    if isinstance(source, list | tuple) and source and all(isinstance(item, str | os.PathLike) for item in source):
        return expand_paths(source)
    return None


def read_points(source: Any, rules: Rules = STANDARD) -> Points:
    """The best copy of each profile in a source, with a warning of what was left out."""
    if isinstance(source, Points):
        return source
    summary = Summary()
    paths = as_paths(source)
    name = ", ".join(paths[:3]) if paths else "the data"
    if paths:
        batches = list(Reader.of(paths, rules).batches(paths, summary))
    else:
        batches = list(
            batches_of([from_memory(source, name)], CellParser(name), rules, order_bits(0, 0), summary.dropped)
        )
    if not batches:
        raise nothing_left(name, summary)
    joined = Batch.join(batches) if len(batches) > 1 else batches[0]
    points = Winners.among(joined.claims).settle(joined, summary.dropped).points
    if not len(points):
        raise nothing_left(name, summary)
    if summary.passed_over:
        log.warning("%s: %d B, meta, tech or trajectory files are passed over", name, summary.passed_over)
    if summary.reasons:
        log.warning("%s: levels left out (%s)", name, summary.reasons)
    return points


def _targets_in(path: str, columns: bool) -> Iterator[Points]:
    if is_store(path):
        yield from Store(path).chunks()
        return
    for member in members_of(path, alone=True):
        cells = CellParser(member.name)
        for table in tables(member.path, cells) if member.path else ():
            if isinstance(table, Casts) or argo.is_argo(table):
                yield next(batches_of([table], cells, STANDARD, order_bits(0, 0), Counter())).points.observed()
            else:
                yield targets_from(table, cells, columns)


def read_targets(source: Any, columns: bool = False) -> Points:
    """Coordinates, from a table in memory or in a file. Whole water `columns` need no pressure."""
    paths = as_paths(source)
    if not paths:
        return targets_from(source, columns=columns)
    parts = [part for path in paths for part in _targets_in(path, columns)]
    if not sum(map(len, parts)):
        raise nothing_left(paths[0], Summary())
    return replace(Points.join(parts), variables=VARIABLES)
