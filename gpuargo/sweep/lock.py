"""One driver at a time.

`flock` keeps two on one machine apart, and the system frees it when one dies. Object stores have none, and on many
shared disks it is local to a node. So a driver also holds a lease, which runs out unless it is renewed.
"""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import psutil

from gpuargo.errors import InputError
from gpuargo.folder import Folder

LEASE_SECONDS = 90.0
SETTLE_SECONDS = 1.0  # Of two drivers that write a lease together, the later wins, and the other sees that by then.


def _busy(folder: Folder, detail: str = "") -> InputError:
    return InputError(f"another gpuargo is already running on {folder}{detail}; wait for it, or stop it first")


def _alive(lease: dict) -> bool:
    if lease["host"] == socket.gethostname():
        with suppress(psutil.Error):
            process = psutil.Process(lease["pid"])
            if process.status() != psutil.STATUS_ZOMBIE:
                return process.create_time() < lease["time"] + 1
        return False
    return time.time() - lease["time"] < LEASE_SECONDS


def _created(folder: Folder, lease: dict) -> bool:
    """Whether there was none, and now there is ours. A hard link is made atomically, on NFS and Lustre too."""
    if folder.remote:
        return False
    draft = f".lease-{lease['token']}"
    folder.write(draft, json.dumps(lease).encode(), durable=False)
    try:
        os.link(folder.path(draft), folder.path("lease.json"))
    except OSError:
        return False
    finally:
        os.unlink(folder.path(draft))
    return True


def _take(folder: Folder, mine: dict) -> None:
    if _created(folder, mine | {"time": time.time()}):
        return
    held = None
    with suppress(InputError):  # A power cut can leave one empty.
        held = folder.read_json("lease.json")
    if held and _alive(held):
        detail = f" (process {held['pid']} on {held['host']}; a dead one's lease ends in {LEASE_SECONDS:g} s)"
        raise _busy(folder, detail)
    folder.write_json("lease.json", mine | {"time": time.time()})
    time.sleep(SETTLE_SECONDS)
    if (folder.read_json("lease.json") or {}).get("token") != mine["token"]:
        raise _busy(folder)


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    mine = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
    stop = threading.Event()

    def renew() -> None:
        while not stop.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                folder.write_json("lease.json", mine | {"time": time.time()})

    _take(folder, mine)
    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        with suppress(OSError):
            folder.remove("lease.json")


@contextmanager
def _flock(folder: Folder) -> Iterator[None]:
    os.makedirs(folder.location, exist_ok=True)
    with open(folder.path(".lock"), "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(folder) from None
        except OSError:  # Some cluster file systems have no locks, and each says so in its own way.
            pass
        yield


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    with nullcontext() if folder.remote else _flock(folder), _lease(folder):
        yield
