"""Processes forked from one that has done the imports, which take longer than most test sweeps.

Commands and their Dask workers both start so. Tests of the start-up itself use `cases.cold_cli` or `runs.started`.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock

OURS = ["cli", "api.functions", "api.sweeping", "report.page", "sweep.task"]
LIBRARIES = "distributed dask.array zarr gsw netCDF4 pyarrow.parquet scipy.interpolate scipy.ndimage scipy.stats cupy"
HUNG_SECONDS = 1200
FORKS = multiprocessing.get_context("forkserver")
FORKED_WORKERS = {"distributed.worker.multiprocessing-method": "forkserver"}


def start_server():
    FORKS.set_forkserver_preload([*(f"gpuargo.{name}" for name in OURS), *LIBRARIES.split()])
    forkserver.ensure_running()


def _fork_in_place_of_exec(_, arguments, kept):
    """Starts a fork server that has this process's imports, environment and process group."""
    pid = os.fork()
    if pid:
        return pid
    try:
        edges = [2, *sorted(kept), 1024]
        for below, above in zip(edges, edges[1:]):
            os.closerange(below + 1, above)
        exec(arguments[-1], {})
    finally:
        os._exit(0)


def _main(words, environment, directory, output):
    import dask

    from gpuargo.cli import main

    os.setsid()
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    dask.config.refresh()
    dask.config.set(FORKED_WORKERS)
    for number in (1, 2):
        os.dup2(os.open(f"{output}/{number}", os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    with mock.patch("multiprocessing.util.spawnv_passfds", _fork_in_place_of_exec):
        forkserver.ensure_running()
    sys.argv = ["gpuargo", *words]
    main()


@contextmanager
def forked(*words, env=None, cwd=None):
    """The process and the folder of its output. It is ended with all that it started."""
    with tempfile.TemporaryDirectory() as output:
        arguments = [*map(str, words)], os.environ | (env or {}), cwd or os.getcwd(), output
        process = FORKS.Process(target=_main, args=arguments)
        process.start()
        try:
            yield process, Path(output)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, 9)
            process.kill()
            process.join()


def checked(done, status):
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli(*words, status=0, **options):
    """Run the command, and check its exit status and that no traceback shows."""
    with forked(*words, **options) as (process, output):
        process.join(HUNG_SECONDS)
        assert process.exitcode is not None, f"gpuargo {words} has not ended in {HUNG_SECONDS} s"
        done = subprocess.CompletedProcess(words, process.exitcode, *((output / n).read_text() for n in "12"))
    return checked(done, status)
