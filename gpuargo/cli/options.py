"""Flags that several commands share."""

import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gpuargo.errors import InputError

LISTS_OF_NUMBERS = ("pressures", "densities", "bounds", "through")
SINGULAR_FLAGS = {"layers": "--layer", "fields": "--field", "boxes": "--box"}
Inputs = Annotated[
    list[str],
    Argument(metavar="DATA...", help="The data to read: files, folders, globs or a store.", show_default=False),
]
RunFolder = Annotated[str, Argument(metavar="RUN", help="A run's folder or URL.")]
Qc = Annotated[str, Option(help="The rules for Argo's flags: standard, or research for delayed mode alone.")]
Estimated = Annotated[
    bool, Option("--estimated-positions", help="Keep profiles with interpolated positions, as under ice.")
]
Backend = Annotated[str, Option(help="What does the arithmetic: auto, cuda, cpu or numpy.")]
JobBackend = Annotated[
    str | None, Option(help="What does the arithmetic: auto, cuda, cpu or numpy. Default: the job's choice.")
]
Workers = Annotated[
    int | None,
    Option(min=1, help="How many worker processes or batch jobs to start. Default: a process for each core."),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler instead of starting one.")]
Model = Annotated[str | None, Option(help="Which of the run's models to use. Default: the highest-numbered.")]
OutTable = Annotated[
    Path | None,
    Option(metavar="FILE.csv", help="The table to write: .csv, .parquet or .nc. Default: standard output."),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Layers = Annotated[
    list[str] | None,
    Option(
        "--layer", metavar="TOP:BOTTOM", help="A layer in dbar, for its means and heat content. It can be repeated."
    ),
]
Time = Annotated[str | None, Option(metavar="YYYY-MM-DD", help="The time to predict for, in UTC.")]


def numbers(flag: str, text: str, separator: str = ",") -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(f"{flag} is {text!r}; give numbers separated by {separator!r}") from None


def parse_layers(layers: list[str] | None) -> list[Any]:
    return [tuple(numbers("--layer", text, ":")) for text in layers or []]


def _boxes(texts: list[str]) -> dict[str, list[float]]:
    boxes = {}
    for text in texts:
        name, _, bounds = text.rpartition("=")
        if not name or name in boxes:
            raise InputError(f"--box is {text!r}; give each box a name of its own, as in west=-10,10,50,70")
        boxes[name] = numbers("--box", bounds)
    return boxes


def _lists_of_numbers(flag: str, texts: str | list[str]) -> list:
    return numbers(flag, texts) if isinstance(texts, str) else [numbers(flag, text) for text in texts]


def job_keys(table: Any, flags: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's flags that were given and are keys of this table of a job."""
    keys = {
        key: flag for key, flag in flags.items() if key in table.model_fields and (flag or type(flag) in (int, float))
    }
    keys |= {key: _lists_of_numbers(f"--{key}", keys[key]) for key in LISTS_OF_NUMBERS if key in keys}
    return keys | {key: parse(keys[key]) for key, parse in (("layers", parse_layers), ("boxes", _boxes)) if key in keys}


@contextmanager
def naming_flags() -> Iterator[None]:
    """An error about a key then names its flag."""
    from gpuargo.schema import BadValueError

    try:
        yield
    except BadValueError as error:
        key = re.split(r"[.\[]", error.key)[0]
        raise InputError(error.naming(SINGULAR_FLAGS.get(key, f"--{key.replace('_', '-')}"))) from None


@contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if not isinstance(error, InputError):
            error.add_note(f"Finished work is kept. To resume, run: {shlex.join(['gpuargo', *sys.argv[1:]])}")
        raise
