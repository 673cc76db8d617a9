"""Fetching the GDAC's daily files. Bytes gather in a hidden partial file, from which a later attempt goes on."""

import http.client
import os
import re
import threading
import time
import urllib.error
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from datetime import date, timedelta
from email.utils import formatdate, parsedate_to_datetime
from pathlib import Path
from typing import Any

from gpuargo.errors import InputError, log, require_choice
from gpuargo.progress import progress
from gpuargo.readers.claims import BASINS
from gpuargo.readers.netcdf import CLASSIC, MODERN

GDAC = "https://data-argo.ifremer.fr"
CONNECTIONS = 4
LONGEST_WAIT_S = 900  # A server that asks for more is left alone until the next attempt.
LOST = "no longer on the server"
ABSENT = "not on the server"


class _Retry(Exception):
    pass


class _Unchanged(Exception):
    pass


def _tag_file(final: Path) -> Path:
    return final.with_name(f".{final.name}.etag")


def _modified(headers: Any) -> float | None:
    try:
        return parsedate_to_datetime(headers["Last-Modified"]).timestamp()
    except (TypeError, ValueError):
        return None


def _seconds_to_wait(headers: Any) -> float:
    """By Retry-After, which gives seconds or a date."""
    text = (headers["Retry-After"] or "").strip()
    if re.fullmatch(r"\d+(\.\d*)?", text):
        return float(text)
    try:
        now = parsedate_to_datetime(headers["Date"]).timestamp() if headers["Date"] else time.time()
        return max(0.0, parsedate_to_datetime(text).timestamp() - now)
    except (TypeError, ValueError):
        return 0.0


def _conditions(final: Path) -> dict[str, str]:
    """What lets a server answer that the file here is current. A fetched file has the server's time."""
    if not final.exists():
        return {}
    if _tag_file(final).exists():
        return {"If-None-Match": _tag_file(final).read_text()}
    return {"If-Modified-Since": formatdate(final.stat().st_mtime, usegmt=True)}


def _is_current(final: Path, reply: Any) -> bool:
    """For a server that pays those conditions no heed."""
    if not final.exists() or reply.length not in (None, final.stat().st_size):
        return False
    if _tag_file(final).exists() and reply.headers["ETag"]:
        return reply.headers["ETag"] == _tag_file(final).read_text()
    return (_modified(reply.headers) or 0) <= final.stat().st_mtime


@dataclass
class Downloader:
    address: str
    retries: int
    timeout: float
    stop: threading.Event = field(default_factory=threading.Event)
    _quiet_until: float = 0.0  # on the monotonic clock. A server's request to wait holds for all connections.

    def _heed(self, seconds: float) -> None:
        if seconds > LONGEST_WAIT_S:
            log.warning("%s asks for a wait of %.0f minutes; try again after that", self.address, seconds / 60)
            self.stop.set()
        self._quiet_until = max(self._quiet_until, time.monotonic() + seconds)

    def _is_stopped_after_waiting(self) -> bool:
        while (seconds := self._quiet_until - time.monotonic()) > 0 and not self.stop.is_set():
            self.stop.wait(seconds)
        return self.stop.is_set()

    def _attempt(self, name: str, partial: Path, final: Path) -> None:
        """Add to the partial file. If-Range makes the server start again if its file has changed meanwhile."""
        version = partial.with_suffix(".version")
        have = partial.stat().st_size if partial.exists() and version.exists() else 0
        headers = {"Range": f"bytes={have}-"} if have else _conditions(final)
        if have and (known := version.read_text()):
            headers["If-Range"] = known
        request = urllib.request.Request(f"{self.address.rstrip('/')}/{name}", headers=headers)
        with urllib.request.urlopen(request, timeout=self.timeout) as reply:
            if not have and _is_current(final, reply):
                raise _Unchanged
            resumed = re.fullmatch(rf"bytes {have}-\d+/(\d+)", reply.headers.get("Content-Range", ""))
            if reply.status == 206 and not resumed:
                partial.unlink(missing_ok=True)
                raise _Retry("the server sent another part than was asked for")
            total = int(resumed[1]) if resumed else reply.length
            partial.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("ab" if resumed else "wb") as file:
                version.write_text(reply.headers.get("ETag") or reply.headers.get("Last-Modified") or "")
                while piece := reply.read1(1 << 16):
                    file.write(piece)
                    if self.stop.is_set():
                        raise _Retry("stopped")
        if total is not None and partial.stat().st_size != total:
            raise _Retry("the connection dropped")
        with partial.open("rb") as file:
            if file.read(4) not in CLASSIC + MODERN:
                partial.unlink()
                raise _Retry("the reply is not a netCDF file")
        version.unlink()
        modified = _modified(reply.headers)
        if modified:
            os.utime(partial, (modified, modified))
        _tag_file(final).unlink(missing_ok=True)
        partial.replace(final)
        if reply.headers["ETag"]:
            _tag_file(final).write_text(reply.headers["ETag"])

    def fetch(self, name: str, out: Path) -> str:
        final = out / name
        outcome = "updated" if final.exists() else "downloaded"
        partial = final.with_name(f".{final.name}.partial")
        failures = furthest = 0
        while not self._is_stopped_after_waiting():
            try:
                self._attempt(name, partial, final)
                return outcome
            except _Unchanged:
                return "already here"
            except urllib.error.HTTPError as error:
                if error.code == 304:
                    return "already here"
                if error.code in (404, 410):
                    return LOST if final.exists() else ABSENT
                self._heed(_seconds_to_wait(error.headers))
                if error.code == 416:
                    partial.unlink(missing_ok=True)
                problem = str(error)
            except (_Retry, urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError) as error:
                problem = str(error)
            size = partial.stat().st_size if partial.exists() else 0
            failures, furthest = (0, size) if size > furthest else (failures + 1, furthest)
            if failures > self.retries:
                log.warning("%s failed: %s", name, problem)
                break
            self.stop.wait(min(0.1 * 3**failures, 30))
        return "failed"


def daily_files(start: date, end: date, basins: list[str]) -> list[str]:
    if end < start:
        raise InputError(f"the end date {end} is before the start date {start}; swap them")
    basins = [basin.lower().removesuffix("_ocean") for basin in basins]
    for basin in basins:
        require_choice("basin", basin, BASINS)
    days = [start + timedelta(k) for k in range((end - start).days + 1)]
    return [f"geo/{basin}_ocean/{day:%Y/%m/%Y%m%d}_prof.nc" for basin in dict.fromkeys(basins) for day in days]


def download(names: list[str], out: Path, address: str, retries: int, timeout: float) -> Counter[str]:
    if not re.match(r"https?://.", address):
        raise InputError(f"the address {address!r} should start with https:// or http://")
    downloader = Downloader(address, retries, timeout)
    outcomes = {}
    with ThreadPoolExecutor(CONNECTIONS) as pool, progress("Downloading", len(names)) as advance:
        try:
            fetching = {pool.submit(downloader.fetch, name, out): name for name in names}
            for future in as_completed(fetching):
                outcomes[fetching[future]] = future.result()
                advance(1)
        finally:
            downloader.stop.set()
    if set(outcomes.values()) <= {LOST, ABSENT}:
        raise InputError(f"{address} has none of the {len(names):,} files, such as {names[0]}; check it and the dates")
    for name in (name for name in names if outcomes[name] == LOST):
        log.warning("%s is %s. Your copy is kept; remove it if its profiles should not count", out / name, LOST)
    return Counter(outcomes.values())
