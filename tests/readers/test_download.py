import os
import threading
import time
from collections import Counter
from contextlib import contextmanager
from email.utils import formatdate
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support.warm import cli

BODY = b"CDF\x01" + bytes(range(256)) * 40


@pytest.fixture
def gdac():
    """Day 1 is fine, 2 is absent, 3 drops each connection, 4 fails twice, 5 stalls once, 6 is broken until mended."""
    seen, state = Counter(), {"broken": True, "sent": 0}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            assert self.path.startswith("/geo/indian_ocean/2016/01/2016010")
            seen[day := int(self.path[-9])] += 1
            if day == 2 or (day == 4 and seen[4] < 3) or (day == 6 and state["broken"] and seen[6] > 1):
                return self.send_error(404 if day == 2 else 503)
            if day == 5 and seen[5] == 1:
                return time.sleep(1.5)
            if "If-Modified-Since" in self.headers:
                self.send_response(304)
                return self.end_headers()
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", len(BODY) - start)
            if start:
                self.send_header("Content-Range", f"bytes {start}-{len(BODY) - 1}/{len(BODY)}")
            self.end_headers()
            piece = BODY[start : start + 1500 if day == 3 or (day == 6 and state["broken"]) else None]
            state["sent"] += len(piece)
            self.wfile.write(piece)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", seen, state
        server.shutdown()


def test_download_retries_resumes_and_leaves_no_partial_file(gdac, tmp_path):
    url, seen, state = gdac
    words = ["download", "--start", "2016-01-01", "--end", "2016-01-06", "--basin", "indian", "--out", tmp_path]
    words += ["--url", url, "--retries", 2, "--timeout", 0.7]
    assert "4 downloaded, 1 failed, 1 not on the server" in cli(*words, status=1).stdout
    assert [path.read_bytes() for path in tmp_path.rglob("2016*.nc")] == [BODY] * 4
    state["broken"] = False
    assert "4 already here, 1 downloaded" in cli(*words).stdout
    assert [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()] == [BODY] * 5
    assert seen[1] == 2 and state["sent"] == 5 * len(BODY)


def test_what_changed_on_the_server_is_fetched_again(tmp_path):
    served, out = tmp_path / "served/geo/indian_ocean/2016/01", tmp_path / "out"
    served.mkdir(parents=True)
    for day in "123":
        (served / f"2016010{day}_prof.nc").write_bytes(BODY)
        os.utime(served / f"2016010{day}_prof.nc", (1e9, 1e9))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        words = ["download", "--start", "2016-01-01", "--end", "2016-01-03", "--basin", "indian", "--out", out, "--url"]
        assert "3 downloaded" in cli(*words, url).stdout
        (served / "20160102_prof.nc").write_bytes(changed := BODY[:-1] + b"x")
        os.utime(served / "20160102_prof.nc", (1.1e9, 1.1e9))
        assert "2 already here, 1 updated" in cli(*words, url).stdout
        assert next(out.rglob("20160102_prof.nc")).read_bytes() == changed
        words[-2] = tmp_path / "other"
        assert f"{url}/wrong has none" in cli(*words, f"{url}/wrong", status=2).stderr
        server.shutdown()


@contextmanager
def answering(answer):
    """`answer` gives the status and the headers for a path."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers = answer(self.path)
            self.send_response(status)
            for key, value in headers.items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(BODY if status == 200 else b"")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield [
            "download",
            "--start",
            "2016-01-01",
            "--basin",
            "indian",
            "--url",
            f"http://127.0.0.1:{server.server_port}",
        ]
        server.shutdown()


def test_a_lost_file_is_named_and_a_wrong_address_is_an_error(tmp_path):
    lost = []
    with answering(lambda path: (404 if any(word in path for word in lost) else 200, {})) as words:
        words += ["--end", "2016-01-03", "--out", tmp_path]
        cli(*words)
        lost.append("20160102")
        said = cli(*words)
        assert "1 no longer on the server" in said.stdout and "20160102_prof.nc is no longer" in said.stderr
        lost.append("geo")
        assert "has none of the 3 files" in cli(*words, status=2).stderr
    assert len(list(tmp_path.rglob("*_prof.nc"))) == 3


@pytest.mark.parametrize("as_date", [False, True])
def test_a_server_that_asks_for_a_wait_gets_it(as_date, tmp_path):
    asked = []

    def answer(_):
        asked.append(time.time())
        wait = formatdate(asked[0] + 3, usegmt=True) if as_date else "2"
        return (200, {}) if len(asked) > 1 else (429, {"Retry-After": wait})

    with answering(answer) as words:
        assert "1 downloaded" in cli(*words, "--end", "2016-01-01", "--out", tmp_path).stdout
    assert asked[1] - asked[0] >= 1.99
    with answering(lambda _: (503, {"Retry-After": "86400"})) as words:
        assert "1440 minutes" in cli(*words, "--end", "2016-01-02", "--out", tmp_path, status=1).stderr
