"""A directory on a disk or behind an fsspec URL, in which each file appears whole or not at all."""

import errno
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gpuargo.errors import InputError

LAG_SECONDS = 90.0


def is_url(location: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+://", location) is not None


def _replace(new: Path, path: Path) -> None:
    if new.is_dir() and path.is_dir():  # A folder cannot be replaced at once, so the old one steps aside.
        aside = path.rename(new.with_suffix(f".{uuid.uuid4().hex[:8]}.old"))
        new.rename(path)
        shutil.rmtree(aside, ignore_errors=True)
    else:
        new.replace(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden name to write to, which takes the place of `path` only if all went well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        _replace(partial, path)
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        partial.unlink(missing_ok=True)


class Folder:
    def __init__(self, location: str | os.PathLike) -> None:
        location = os.fspath(location).removeprefix("file://")
        self.remote = is_url(location)
        self.location = location.rstrip("/") if self.remote else os.path.abspath(os.path.expanduser(location))

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.path(name))

    def __str__(self) -> str:
        return self.location

    def path(self, name: str) -> str:
        return f"{self.location}/{name}"

    @property
    def _fs(self) -> Any:
        import fsspec

        try:
            return fsspec.url_to_fs(self.location, use_listings_cache=False)[0]
        except (ImportError, ValueError) as error:
            raise InputError(f"{self.location}: {error}. For s3://, install gpuargo's s3 extra") from None

    @property
    def is_writable(self) -> bool:
        return self.remote or os.access(self.location, os.W_OK)

    @property
    def parent(self) -> "Folder":
        return Folder(self.location.rpartition("/")[0] or "/")

    @property
    def name(self) -> str:
        return self.location.rpartition("/")[2]

    def names(self, hidden: bool = False) -> list[str]:
        try:
            paths = self._fs.ls(self.location, detail=False) if self.remote else os.listdir(self.location)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(name for path in paths if not (name := path.rpartition("/")[2]).startswith(".") or hidden)

    def files(self) -> dict[str, dict]:
        """fsspec's details of all the files below it, in order, by what their paths add to its own. It may be one."""
        prefix = self._fs._strip_protocol(self.location)
        return {path.removeprefix(prefix): each for path, each in sorted(self._fs.find(prefix, detail=True).items())}

    def exists(self, name: str) -> bool:
        return self._fs.exists(self.path(name)) if self.remote else os.path.exists(self.path(name))

    def wait_for(self, name: str) -> None:
        """A file that another machine has written. NFS remembers for up to a minute that it was not there."""
        deadline = time.monotonic() + LAG_SECONDS
        while not self.exists(name):
            if time.monotonic() > deadline:
                raise FileNotFoundError(f"{self.path(name)} was written, but is not there; run this again")
            (self / name).parent.names()  # which makes NFS ask the server
            time.sleep(0.25)

    def read(self, name: str) -> bytes | None:
        try:
            if self.remote:
                return self._fs.cat_file(self.path(name))
            with open(self.path(name), "rb") as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_json(self, name: str) -> Any:
        try:
            return None if (data := self.read(name)) is None else json.loads(data)
        except ValueError:
            raise InputError(f"{self.path(name)} is damaged; restore it or remove it") from None

    def write(self, name: str, data: bytes, durable: bool = True) -> None:
        """`durable` waits for the disk, so that a power cut cannot leave an empty file under the final name."""
        if self.remote:  # An object store shows an object only once it is whole.
            self._fs.pipe_file(self.path(name), data)
            return
        with replacing(Path(self.path(name))) as partial, partial.open("wb") as file:
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(value).encode())

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.rm(self.path(name), recursive=True)

    def move(self, old: str, new: str) -> None:
        """A file or a Zarr group, in place of any that has the new name. Behind a URL, a group's root comes last."""
        if not self.remote:
            _replace(Path(self.path(old)), Path(self.path(new)))
            return
        self.remove(f"{new}/zarr.json")
        self.remove(new)
        prefix = self._fs._strip_protocol(self.path(old))
        ends = [path.removeprefix(prefix) for path in self._fs.find(prefix)]
        for end in sorted(ends, key="/zarr.json".__eq__):
            self._fs.cp_file(self.path(old + end), self.path(new + end))
        self.remove(old)


def region_key(latitude: float, longitude: float, edition: str = "") -> str:
    """A place as a part of a file's name, the same however its longitude is written.

    A region that an update has fitted again has an `edition`, so that its new files lie beside the old ones.
    """
    place = f"{round(latitude, 6) + 0.0:.6f}_{(round(longitude % 360, 6) + 180) % 360 - 180:.6f}"
    return f"{place}@{edition}" if edition else place


@contextmanager
def unless_read_only() -> Iterator[None]:
    """For writes that only save work later. A run that can only be read still predicts."""
    try:
        yield
    except OSError as error:
        if not (isinstance(error, PermissionError) or error.errno == errno.EROFS):
            raise
