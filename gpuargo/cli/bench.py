"""The `bench` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpuargo.cli.options import Json
from gpuargo.errors import InputError

SUITES = (
    "likelihood",
    "accuracy",
    "predict",
    "region",
    "patch",
    "skill",
    "maps",
    "gridders",
    "record",
    "globe",
    "satellites",
    "device",
    "ingest",
    "scaling",
    "driver",
    "startup",
)


def bench(
    words: Annotated[
        list[str] | None,
        Argument(
            metavar="[SUITE] [DATA...]", help=f"What to measure, and on which data. The suites are {', '.join(SUITES)}."
        ),
    ] = None,
    threads: Annotated[
        int | None,
        Option(min=1, help="How many threads gpuargo and the tool beside it get. Default: one for each core."),
    ] = None,
    size: Annotated[float, Option(min=0.001, help="A factor on the size of whatever the suite simulates.")] = 1.0,
    plot: Annotated[Path, Option(help="Where `scaling` saves its figure.")] = Path("scaling.png"),
    as_json: Json = False,
) -> None:
    """Measure speed and memory. Without data, it simulates some."""
    from importlib import import_module

    from gpuargo import resources
    from gpuargo.bench.measure import Request, describe, machine
    from gpuargo.products.export import strict_json

    inputs = list(words or [])
    suite = inputs.pop(0) if inputs and inputs[0] in SUITES else SUITES[0]
    if inputs and suite in ("record", "globe", "satellites", "driver", "startup"):
        raise InputError(f"the {suite} suite simulates its own data; leave out {inputs[0]}")
    module = {"accuracy": "likelihood", "predict": "region", "driver": "scaling", "startup": "scaling"}.get(
        suite, suite
    )
    with resources.limits(threads):
        rows = getattr(import_module(f"gpuargo.bench.{module}"), suite)(Request(inputs, size, plot))
        if as_json:
            print(strict_json({"machine": machine(), "measures": [vars(row) for row in rows]}))
        else:
            print(f"{machine()}\n{describe(rows)}")
