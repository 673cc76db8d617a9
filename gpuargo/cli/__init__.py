"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import errno
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from gpuargo import __version__
from gpuargo.cli import bench, data, doctor, fitting, products, sweeping
from gpuargo.errors import InputError, RunError, log
from gpuargo.resources import defer_cupy, reuse_freed_memory

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(sweeping.sweep, sweeping.demo, sweeping.status, sweeping.evaluate),
    *(products.map_, products.series, products.section, sweeping.audit, sweeping.report),
    *(fitting.fit, fitting.predict, fitting.simulate, doctor.doctor),
    *(data.download, data.ingest, data.residuals, bench.bench),
):
    app.command(command.__name__.rstrip("_"))(command)  # type: ignore[type-var]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpuargo {__version__}")
        raise typer.Exit


@app.callback()
def _root(version: Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True)] = False) -> None:
    """Fit and predict 3D covariance models of Argo temperature and salinity."""


class Stopped(BaseException):
    """Ctrl-C or SIGTERM. Typer would turn a KeyboardInterrupt into a bare exit."""


def _stop(*_: object) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)  # A second one does not wait for the clean-up.
    raise Stopped


class _StandardError(logging.Handler):
    """Looks up the stream for each line, so that a progress bar can take it over."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _fail(status: int, message: object, error: BaseException) -> None:
    print("gpuargo:", message, *getattr(error, "__notes__", ()), file=sys.stderr)
    sys.exit(status)


def main() -> None:
    # Our own threads do the parallel work, and BLAS's would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    defer_cupy()
    reuse_freed_memory()
    log.addHandler(_StandardError())
    log.setLevel(logging.INFO)
    log.propagate = False
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        app(prog_name="gpuargo")
    except InputError as error:
        _fail(2, error, error)
    except RunError as error:
        _fail(1, f"{str(error).rstrip('.')}.", error)
    except Stopped as error:
        _fail(1, "stopped.", error)
    except MemoryError as error:
        _fail(1, "out of memory; use a smaller region or thin the profiles.", error)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _fail(1, f"the disk is full ({error}); free some space." if full else f"{error}.", error)
    except Exception as error:
        if not type(error).__module__.startswith(("botocore", "aiobotocore")):
            raise
        _fail(1, f"the object store cannot be used: {error}.", error)
