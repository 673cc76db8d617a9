"""The command in a process forked from one that has done the imports, which take longer than most test sweeps."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["gpuargo.cli", "gpuargo.api.sweeping", "distributed"])


def _main(words, environment, folder):
    import dask

    from gpuargo.cli import main

    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    dask.config.refresh()
    for number in (1, 2):
        os.dup2(os.open(f"{folder}/{number}", os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    sys.argv = ["gpuargo", *words]
    main()


@contextmanager
def forked(*words, env=None):
    """The process and the folder of its output. It is ended with all that it started."""
    with tempfile.TemporaryDirectory() as folder:
        process = FORKS.Process(target=_main, args=([*map(str, words)], os.environ | (env or {}), folder))
        process.start()
        try:
            yield process, Path(folder)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, 9)
            process.kill()
            process.join()


def cli(*words, status=0, env=None):
    from support.cases import checked  # Each forked process imports this module, and needs none of that one.

    with forked(*words, env=env) as (process, folder):
        process.join(600)
        done = subprocess.CompletedProcess(words, process.exitcode, *((folder / n).read_text() for n in "12"))
    return checked(done, status)
