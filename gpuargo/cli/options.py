"""Flags that several commands share."""

from typing import Annotated, Any

from typer import Argument, Option

from gpuargo.errors import InputError

Inputs = Annotated[list[str], Argument(metavar="DATA...", help="Files, folders, globs or a store.", show_default=False)]
RunFolder = Annotated[str, Argument(metavar="RUN", help="A run's folder or URL.")]
Qc = Annotated[str, Option(help="Argo flags to accept: standard or research.")]
Estimated = Annotated[
    bool, Option("--estimated-positions", help="Keep profiles with interpolated positions, as under ice.")
]
Backend = Annotated[str, Option(help="auto, cuda, cpu or numpy.")]
JobBackend = Annotated[str | None, Option(help="auto, cuda, cpu or numpy, in place of the job's.")]
Workers = Annotated[int | None, Option(min=1, help="Worker processes, or batch jobs. Default: one a core, or a GPU.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler instead of starting one.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Layers = Annotated[list[str] | None, Option("--layer", metavar="TOP:BOTTOM", help="A layer in dbar; repeatable.")]
Time = Annotated[str | None, Option(metavar="YYYY-MM-DD", help="The time to predict for, in UTC.")]


def numbers(flag: str, text: str, separator: str = ",") -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(f"{flag} is {text!r}; give numbers separated by {separator!r}") from None


def parse_layers(layers: list[str] | None) -> list[Any]:
    return [tuple(numbers("--layer", text, ":")) for text in layers or []]


def job_keys(table: Any, flags: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's flags that were given and are keys of this table of a job."""
    keys = {
        key: flag for key, flag in flags.items() if key in table.model_fields and (flag or type(flag) in (int, float))
    }
    lists = {key: numbers(f"--{key}", keys[key]) for key in ("pressures", "bounds") if key in keys}
    return keys | lists | ({"layers": parse_layers(keys["layers"])} if "layers" in keys else {})
