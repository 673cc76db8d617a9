"""The folder in which a product's chunks wait. It is named by a path from the run's own folder."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from gpuargo.errors import log
from gpuargo.folder import Folder
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.update import digest_of


def scratch_for(purpose: Any) -> str:
    """It is the same when a stopped product is asked for again."""
    return f"maps/{digest_of(purpose)}"


def remove_scratch(run: StoredRun, scratch: str) -> None:
    run.folder.remove(scratch)
    with suppress(OSError):  # It stays while another product is being made.
        os.rmdir((run.folder / scratch).parent.location)


def _held(lock: Path) -> IO:
    """The open file, once no one else holds it. Its holder removes it at the end, so it may have to be made again."""
    while True:
        with suppress(FileNotFoundError):
            lock.parent.mkdir(parents=True, exist_ok=True)
            file = lock.open("a")
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                log.info("another gpuargo is making the same product; waiting for it")
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError:  # The disk has no locks.
                return file
            if lock.exists() and os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                return file
            file.close()


@contextmanager
def own_scratch(run: StoredRun, purpose: Any, out: str | None = None) -> Iterator[str]:
    """One that no other process uses meanwhile. That of a run which can only be read lies beside `out`."""
    scratch = scratch_for(purpose)
    if run.folder.remote:
        yield scratch
        return
    if not run.folder.is_writable:
        beside = Folder(out).parent.location if out and not Folder(out).remote else tempfile.gettempdir()
        elsewhere = Path(beside, f".gpuargo-{os.getuid()}", digest_of([str(run.folder), purpose]))
        scratch = os.path.relpath(elsewhere.resolve(), os.path.realpath(run.folder.location))
    with _held(Path(run.folder.path(f"{scratch}/.lock"))):
        yield scratch
