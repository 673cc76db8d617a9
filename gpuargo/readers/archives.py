"""Compressed files, and tar and zip archives. One member at a time is unpacked, to a temporary file of our naming."""

import bz2
import gzip
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from gpuargo.errors import InputError

# Argo files, which are mostly padding, pack up to some tens of times. The allowance is for small ones that pack more.
MAX_RATIO = 200
ALLOWANCE_BYTES = 32_000_000
MAX_NESTING = 3  # The GDAC's snapshots are archives of archives.
COPY_BYTES = 1 << 20
_COMPRESSED: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, RuntimeError)


class UnsafeArchive(InputError):
    """Never skipped, as an unreadable file may be."""


@dataclass(frozen=True)
class Member:
    name: str  # for messages
    path: Path | None  # It lasts until the next member is asked for. None for one that was not wanted.


class _Budget:
    """How many more bytes an archive may unpack to, at each depth of nesting."""

    def __init__(self, path: Path, name: str) -> None:
        self._name = name
        self._limit = ALLOWANCE_BYTES + MAX_RATIO * path.stat().st_size
        self._left = [self._limit] * (MAX_NESTING + 1)

    def require(self, count: int, depth: int) -> None:
        if depth > MAX_NESTING:
            raise UnsafeArchive(f"{self._name} holds archives nested over the limit of {MAX_NESTING} deep; unpack it")
        if count > self._left[depth]:
            raise UnsafeArchive(
                f"{self._name} unpacks to over the limit of {self._limit / 1e6:,.0f} MB for an archive of its size; "
                "if you trust it, unpack it yourself"
            )

    def spend(self, count: int, depth: int) -> None:
        self.require(count, depth)
        self._left[depth] -= count


class _Metered:
    def __init__(self, stream: IO[bytes], budget: _Budget, depth: int) -> None:
        self._stream = stream
        self._budget = budget
        self._depth = depth

    def read(self, count: int) -> bytes:
        data = self._stream.read(count)
        self._budget.spend(len(data), self._depth)
        return data


class _CheckedInfo(tarfile.TarInfo):
    """tarfile reads a long name or an extended header into memory, whatever size it declares."""

    @classmethod
    def frombuf(cls, *arguments: Any) -> Any:
        info = super().frombuf(*arguments)
        if not info.isreg() and info.size > COPY_BYTES:
            raise tarfile.TarError("a header is over the limit of 1 MB")
        return info


def _check_name(archive: str, name: str) -> None:
    if re.match(r"[/\\]|[A-Za-z]:", name) or ".." in re.split(r"[/\\]", name):
        raise UnsafeArchive(f"{archive} holds the name {name[:100]!r}, which points outside it; get it from its source")


@contextmanager
def _spooled(stream: Any) -> Iterator[Path]:
    with tempfile.NamedTemporaryFile(prefix="gpuargo-") as file:
        while piece := stream.read(COPY_BYTES):
            file.write(piece)
        file.flush()
        yield Path(file.name)


class _Unpacker:
    def __init__(self, budget: _Budget, wanted: Callable[[str], bool | None]) -> None:
        self._budget = budget
        self._wanted = wanted

    def _member(self, archive: str, name: str, opened: Callable[[], Any], depth: int) -> Iterator[Member]:
        wanted = self._wanted(name)
        if wanted:
            with _spooled(opened()) as path:
                yield from self.members(path, f"{archive}:{name}", depth + 1)
        elif wanted is not None:
            yield Member(f"{archive}:{name}", None)

    def _tar(self, stream: Any, name: str, depth: int) -> Iterator[Member]:
        with tarfile.open(fileobj=stream, mode="r|", tarinfo=_CheckedInfo) as archive:
            while entry := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]  # It would keep millions of them.
                _check_name(name, entry.name)
                if entry.issym() or entry.islnk():
                    _check_name(name, os.path.normpath(os.path.join(os.path.dirname(entry.name), entry.linkname)))
                self._budget.require(entry.size, depth)
                if entry.sparse:  # Its holes are not in the stream, so they are not metered.
                    self._budget.spend(entry.size, depth)
                if entry.isreg():
                    yield from self._member(name, entry.name, partial(archive.extractfile, entry), depth)

    def _zip(self, path: Path, name: str, depth: int) -> Iterator[Member]:
        with zipfile.ZipFile(path) as archive:
            if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
                raise InputError(f"{name} is a workbook; save it as CSV")
            for entry in archive.infolist():
                _check_name(name, entry.filename)
                if entry.compress_type not in (
                    zipfile.ZIP_STORED,
                    zipfile.ZIP_DEFLATED,
                ):  # zipfile cannot bound the rest.
                    raise UnsafeArchive(f"{name} is not packed by zip's usual method; unpack it yourself")
            self._budget.spend(sum(entry.file_size for entry in archive.infolist()), depth)  # zipfile holds them to it.
            for entry in archive.infolist():
                if not entry.is_dir():
                    yield from self._member(name, entry.filename, partial(archive.open, entry), depth)

    def members(self, path: Path, name: str, depth: int) -> Iterator[Member]:
        with path.open("rb") as file:
            magic = file.read(8)
        opener = next((opener for start, opener in _COMPRESSED.items() if magic.startswith(start)), open)
        if magic.startswith(b"PK\x03\x04"):
            yield from self._zip(path, name, depth)
            return
        with opener(path, "rb") as stream:
            is_tar = stream.read(512)[257:262] == b"ustar"
            stream.seek(0)
            if is_tar:
                yield from self._tar(_Metered(stream, self._budget, depth), name, depth)
            elif opener is open:
                yield Member(name, path)
            else:
                with _spooled(_Metered(stream, self._budget, depth)) as unpacked:
                    yield from self.members(unpacked, name, depth + 1)


def members(path: Path, name: str, wanted: Callable[[str], bool | None]) -> Iterator[Member]:
    """The files in `path`, or the file itself. `wanted` says of a name: read it, count it, or (None) ignore it."""
    try:
        yield from _Unpacker(_Budget(path, name), wanted).members(path, name, 0)
    except _DAMAGE as error:
        raise InputError(f"{name} is a damaged archive ({error}); fetch it again") from None
