"""One driver at a time. On a disk the system frees a dead driver's lock; in an object store a lease runs out."""

import errno
import fcntl
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from gpuargo.data.folder import Folder
from gpuargo.errors import InputError

LEASE_SECONDS = 90.0


def _busy(folder: Folder, detail: str = "") -> InputError:
    return InputError(f"another gpuargo is already running on {folder}{detail}; wait for it, or stop it first")


def _alive(lease: dict) -> bool:
    if lease["host"] == socket.gethostname():
        with suppress(psutil.Error):
            if (process := psutil.Process(lease["pid"])).status() != psutil.STATUS_ZOMBIE:
                return process.create_time() < lease["time"] + 1
        return False
    return time.time() - lease["time"] < LEASE_SECONDS


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    if (held := folder.read_json("lease.json")) and _alive(held):
        raise _busy(
            folder, f" (process {held['pid']} on {held['host']}; a dead one's lease ends in {LEASE_SECONDS:g} s)"
        )
    mine, stop = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}, threading.Event()

    def renew() -> None:
        while not stop.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                folder.write_json("lease.json", mine | {"time": time.time()})

    folder.write_json("lease.json", mine | {"time": time.time()})
    time.sleep(1)  # Of two drivers that start together, the later write wins and the other sees that.
    if (folder.read_json("lease.json") or {}).get("token") != mine["token"]:
        raise _busy(folder)
    (thread := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        with suppress(OSError):
            folder.remove("lease.json")


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    if not folder.remote:
        os.makedirs(folder.location, exist_ok=True)
        with open(folder.path(".lock"), "a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _busy(folder) from None
            except OSError as error:  # Some cluster file systems are mounted without locks.
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                    raise
            else:
                yield
                return
    with _lease(folder):
        yield
