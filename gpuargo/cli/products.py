"""Commands that make a map, a series or a section from a run."""

from pathlib import Path
from typing import Annotated

from typer import Option

from gpuargo.cli.options import (
    Layers,
    Model,
    OutTable,
    RunFolder,
    Scheduler,
    Workers,
    job_keys,
    naming_flags,
    resumable,
)

GridDegrees = Annotated[float | None, Option(help="The size of a cell. Default: 1.")]
Pressures = Annotated[str | None, Option(metavar="10,100,...", help="The pressures to give, in dbar.")]
Months = Annotated[
    str | None,
    Option(metavar="YYYY-MM:YYYY-MM", help="Give the mean of each month from the first to the last, or of 'all'."),
]
MaxDistance = Annotated[
    float | None,
    Option(help="Mask cells that are further than this from any profile. Default: none with m5, else 300."),
]
Baseline = Annotated[
    str | None,
    Option(metavar="YYYY:YYYY|FILE", help="Take anomalies from these years' mean, or from a gridded climatology."),
]
Members = Annotated[int | None, Option(help="How many possible oceans to add, each of which agrees with the data.")]
Fields = Annotated[
    list[str] | None,
    Option("--field", metavar="NAME", help="Add a derived field, such as potential_density. It can be repeated."),
]
Seed = Annotated[int | None, Option(help="The random seed of the members. Default: 0.")]
SeaFloor = Annotated[
    str | None, Option(metavar="FILE.nc", help="A grid of heights or depths to use as the sea floor, in place of ours.")
]
PressureName = Annotated[
    str | None, Option(help="The name of the vertical dimension. Use pres for compliance-checker. Default: pressure.")
]
Instants = Annotated[
    list[str] | None, Option(metavar="YYYY-MM-DD", help="Give the ocean at this instant, in UTC. It can be repeated.")
]


def map_(
    run: RunFolder,
    out: Annotated[
        str,
        Option(
            metavar="FILE.nc", help="The map to write: .nc or .zarr. With {year} in its name, each year gets a file."
        ),
    ],
    model: Model = None,
    grid_degrees: GridDegrees = None,
    pressures: Pressures = None,
    layers: Layers = None,
    densities: Annotated[
        str | None,
        Option(metavar="26.5,27,...", help="Map on these surfaces of potential density, in place of pressures."),
    ] = None,
    bounds: Annotated[str | None, Option(metavar="S,N,W,E", help="Map just this box, in degrees.")] = None,
    like: Annotated[str | None, Option(metavar="FILE.nc", help="Take this file's cells, and its levels.")] = None,
    time: Instants = None,
    months: Months = None,
    baseline: Baseline = None,
    trend: Annotated[
        bool, Option("--trend", help="Add the trend a year over --months, or over the whole record.")
    ] = False,
    climatology: Annotated[bool, Option("--climatology", help="Map the climatology, by calendar month.")] = False,
    members: Members = None,
    seed: Seed = None,
    fields: Fields = None,
    derived: Annotated[bool, Option("--derived", help="Add density, mixed-layer depth and steric height.")] = False,
    sampling: Annotated[
        bool,
        Option("--sampling", help="Add the count of profiles, and the share of variance that they leave unknown."),
    ] = False,
    max_distance_km: MaxDistance = None,
    sea_floor: SeaFloor = None,
    pressure_name: PressureName = None,
    estimates: Annotated[
        bool,
        Option("--estimates", help="Write each region's fitted parameters. With --pressures, add the atlas."),
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Predict on a grid, with errors. Run again, it resumes."""
    from gpuargo.api.sweeping import map_run
    from gpuargo.sweep.product_tables import Map
    from gpuargo.sweep.run import StoredRun

    given = job_keys(Map, locals())
    with resumable(), naming_flags():
        map_run(StoredRun(run), out, given, workers, scheduler)
    print(f"{'Estimates' if estimates else 'Map'}: {out}")


def series(
    run: RunFolder,
    out: OutTable = None,
    months: Months = None,
    bounds: Annotated[
        list[str] | None, Option(metavar="S,N,W,E", help="Average over this box, in degrees. It can be repeated.")
    ] = None,
    boxes: Annotated[
        list[str] | None,
        Option(
            "--box",
            metavar="NAME=S,N,W,E",
            help="Average over a named box. Repeat it to get the boxes' differences too.",
        ),
    ] = None,
    ocean: Annotated[
        str | None, Option(help="Average over an ocean: atlantic, indian, pacific, southern or arctic.")
    ] = None,
    mask: Annotated[
        str | None,
        Option(metavar="FILE.nc", help="Average over the area that this grid marks with ones, fractions or regions."),
    ] = None,
    mask_region: Annotated[str | None, Option(help="One of the mask's regions, by its code or name.")] = None,
    annual: Annotated[bool, Option("--annual", help="Give means of calendar years, in place of months.")] = False,
    baseline: Baseline = None,
    members: Members = None,
    seed: Seed = None,
    fields: Fields = None,
    pressures: Pressures = None,
    layers: Layers = None,
    model: Model = None,
    grid_degrees: GridDegrees = None,
    max_distance_km: MaxDistance = None,
    sea_floor: SeaFloor = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Monthly area means and heat content, with errors and trends."""
    from gpuargo.api.sweeping import ingested, series_run
    from gpuargo.products.export import csv_text
    from gpuargo.products.series.files import as_table
    from gpuargo.sweep.product_tables import Series

    given = job_keys(Series, locals())
    with resumable(), naming_flags():
        dataset = series_run(ingested(run), out, given, workers, scheduler)
    print(f"Series: {out}" if out else csv_text(as_table(dataset)).rstrip())


def section(
    run: RunFolder,
    through: Annotated[list[str], Option(metavar="LAT,LON", help="A place on the path. Give two or more.")],
    out: Annotated[Path | None, Option(metavar="FILE.nc", help="The section to write: .nc, .csv or .parquet.")] = None,
    figure: Annotated[
        Path | None, Option(metavar="FILE.png", help="The figure to draw: .png, .pdf or .svg. It shows the last time.")
    ] = None,
    months: Months = None,
    time: Instants = None,
    mean: Annotated[bool, Option("--mean", help="Give the mean over the months, in place of each.")] = False,
    step_km: Annotated[float | None, Option(help="The longest step between stations. Default: 50.")] = None,
    pressures: Pressures = None,
    pressure_name: PressureName = None,
    fields: Fields = None,
    members: Members = None,
    seed: Seed = None,
    model: Model = None,
    max_distance_km: MaxDistance = None,
    sea_floor: SeaFloor = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Values along a path, with the geostrophic velocity and transport across it. It prints the transport."""
    from gpuargo.api.sweeping import ingested, section_run
    from gpuargo.products.section.files import transport_in_words
    from gpuargo.sweep.product_tables import Section

    given = job_keys(Section, locals())
    with resumable(), naming_flags():
        dataset = section_run(ingested(run), out, figure, given, workers, scheduler)
    written = [f"{what}: {path}" for what, path in (("Section", out), ("Figure", figure)) if path]
    print(*transport_in_words(dataset), *written, sep="\n")
