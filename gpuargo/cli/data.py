"""Commands that fetch and prepare data."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

from typer import Option

from gpuargo.cli.options import Estimated, Inputs, Qc
from gpuargo.errors import RunError


def download(
    start: Annotated[datetime, Option(formats=["%Y-%m-%d"], help="The first day to fetch, as YYYY-MM-DD.")],
    end: Annotated[datetime, Option(formats=["%Y-%m-%d"], help="The last day to fetch, as YYYY-MM-DD.")],
    out: Annotated[Path, Option(help="The folder to fill, in the GDAC's layout.")],
    basin: Annotated[
        list[str] | None,
        Option(help="An ocean to fetch: atlantic, indian or pacific. It can be repeated. Default: all."),
    ] = None,
    url: Annotated[str | None, Option(help="The GDAC's address. Default: Ifremer's.")] = None,
    retries: Annotated[
        int, Option(min=0, help="How often to try a file again after a try that brings nothing new.")
    ] = 5,
    timeout: Annotated[float, Option(min=0.01, help="How many seconds to wait for a silent server.")] = 60.0,
) -> None:
    """Fetch the GDAC's daily files. Run again, it resumes, and fetches what has changed."""
    from gpuargo.readers import download as gdac

    names = gdac.daily_files(start.date(), end.date(), basin or list(gdac.BASINS))
    outcomes = gdac.download(names, out, url or gdac.GDAC, retries, timeout)
    print(f"{len(names):,} daily files: " + ", ".join(f"{count:,} {what}" for what, count in sorted(outcomes.items())))
    if outcomes["failed"]:
        raise RunError("some files could not be fetched; run the same command again to go on with them")


def ingest(
    inputs: Inputs,
    out: Annotated[str, Option(metavar="STORE.zarr", help="The store to make: a path or URL.")],
    qc: Qc = "standard",
    estimated_positions: Estimated = False,
    strict: Annotated[bool, Option("--strict", help="Stop at an unreadable file instead of skipping it.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a store that is already there.")] = False,
) -> None:
    """Read tables or Argo files into a Zarr store. To update one, name it among the inputs."""
    from gpuargo.folder import Folder
    from gpuargo.readers.files import expand_paths
    from gpuargo.readers.rules import Rules
    from gpuargo.store.ingest import ingest as write

    paths = expand_paths(inputs)
    updating = Folder(out).location in [Folder(path).location for path in paths]
    print(write(paths, out, Rules(qc, estimated_positions), strict, overwrite or updating))


def residuals(
    inputs: Inputs,
    out: Annotated[
        Path, Option(help="The table to write: .parquet, .csv or .nc. The mean goes beside it, as .mean.npz.")
    ],
    mean: Annotated[str, Option(help="The form of the mean: yarger or roemmich-gilson.")] = "yarger",
    screen: Annotated[bool, Option(help="Turn gross outliers into missing values.")] = True,
    qc: Qc = "standard",
    estimated_positions: Estimated = False,
) -> None:
    """Remove a mean field from measured values."""
    from gpuargo.api.functions import remove_mean
    from gpuargo.folder import Folder
    from gpuargo.products.export import check_table_name, write_table
    from gpuargo.readers.rules import Rules
    from gpuargo.store.sources import read_points

    check_table_name(out, inputs)
    dataset, field = remove_mean(read_points(inputs, Rules(qc, estimated_positions)), mean, screen)
    Folder(out.parent).write((stored := out.with_suffix(".mean.npz")).name, field.to_bytes())
    write_table(dataset, out)
    print(f"{dataset.sizes['point']:,} residuals are in {out}, and the mean field is in {stored}")
