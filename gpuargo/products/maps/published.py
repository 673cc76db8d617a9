"""Telling a map file as gpuargo wrote it from one that has been edited since, whose values must not be used again.

The run keeps an empty file for each fingerprint of each map that was made from it.
"""

import hashlib
from collections.abc import Iterator
from contextlib import suppress

from gpuargo.folder import Folder, unless_read_only
from gpuargo.sweep.update import digest_of

PUBLISHED = "published"  # the run's folder for those


def _fingerprints(path: str) -> Iterator[str]:
    """A quick one from sizes and times, and then one of the contents, which a copy keeps.

    An object store gives a moved file a new time, and is slow to read. There the compressed sizes must do.
    """
    target = Folder(path)
    files = target.files()
    sizes = {name: details["size"] for name, details in files.items()}
    if target.remote:
        yield digest_of(sizes)
        return
    yield digest_of([sizes, [details["mtime"] for details in files.values()]])
    contents = []
    for name in files:
        with open(target.location + name, "rb") as file:
            contents.append(hashlib.file_digest(file, "sha256").hexdigest())
    yield digest_of([sizes, contents])


def record(run: Folder, path: str) -> None:
    with unless_read_only():
        for fingerprint in _fingerprints(path):
            run.write(f"{PUBLISHED}/{fingerprint}", b"")


def is_as_written(run: Folder, path: str) -> bool:
    with suppress(OSError):
        return any(run.exists(f"{PUBLISHED}/{fingerprint}") for fingerprint in _fingerprints(path))
    return False


def is_edited(run: Folder, path: str) -> bool:
    """Nothing can be said of the maps of releases that kept no fingerprints."""
    return bool((run / PUBLISHED).names()) and not is_as_written(run, path)
