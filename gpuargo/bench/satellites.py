"""What a year of daily, global files of sea level adds to that year's job.

The files are global, but the floats are in one sea. So the cost of reading is measured for all the globe's tiles, and
the regions' costs are projected to the globe's. Times are CPU seconds. The cases run at once, each on its own core,
since the speed of a shared machine can change by half between one job and the next.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

from gpuargo.bench import record
from gpuargo.bench.globe import START, job_of, skill_of
from gpuargo.bench.measure import Request, Row, in_fresh_process
from gpuargo.folder import Folder
from gpuargo.points import DAY, Points
from gpuargo.resources import parallel_map
from gpuargo.simulated.globe import Globe
from gpuargo.store.ingest import in_turn
from gpuargo.sweep.gridded_inputs import Catalogue, catalogued
from gpuargo.sweep.job import job_from
from gpuargo.sweep.run import StoredRun

SEA = (-50, -10, -150, -100)  # south, north, west and east
CENTRES = (-42, -18, -138, -114)  # within which regions lie, so that each is full
SEA_KM = 3500  # from its middle, which takes in all of it
GLOBE_KM = 20_000
DAYS = 365
DEGREES = 0.25
COMPUTED_DAYS = 5  # Sea level is interpolated between fields so far apart.
METRES_PER_DEGREE = 0.1  # of temperature at this pressure:
EDDY_DBAR = 300.0
NOISE_M = 0.01
PACKED = {"dtype": "int32", "scale_factor": 1e-4, "_FillValue": -2147483647, "zlib": True, "complevel": 1}


def _write_sea_level(ocean: Globe, folder: Path, n_days: int) -> None:
    """In DUACS's layout. Outside the sea, its pattern is repeated, so that a file is as slow to read as a real one."""
    folder.mkdir()
    latitudes, longitudes = (np.arange(-half + DEGREES / 2, half, DEGREES) for half in (90, 180))
    south, north, west, east = ocean.box
    rows = np.flatnonzero((latitudes > south) & (latitudes < north))
    columns = np.flatnonzero((longitudes > west) & (longitudes < east))
    repeated = np.ix_(
        (np.arange(len(latitudes)) - rows[0]) % len(rows), (np.arange(len(longitudes)) - columns[0]) % len(columns)
    )
    is_sea = Globe((-75, 80, -180, 180)).is_open(latitudes[:, None], longitudes) | ocean.is_open(
        latitudes[:, None], longitudes
    )
    fields = []
    for day in range(0, n_days + COMPUTED_DAYS, COMPUTED_DAYS):
        places = Points.at(latitudes[rows, None], longitudes[columns], 0, START.astype("M8[D]") + day * DAY)
        fields.append(ocean.truth(places, np.array([EDDY_DBAR]))[:, 0, 0].reshape(len(rows), -1))
    by_row = np.mean(fields, (0, 2))[:, None]
    random = np.random.default_rng(0)
    for day in range(n_days):
        step, part = divmod(day, COMPUTED_DAYS)
        field = fields[step] + part / COMPUTED_DAYS * (fields[step + 1] - fields[step]) - by_row
        field = METRES_PER_DEGREE * field + random.normal(0, NOISE_M, field.shape)
        date = START.astype("M8[D]") + day * DAY
        axes = {"time": [date.astype("M8[ns]")], "latitude": latitudes, "longitude": longitudes}
        dataset = xr.Dataset(
            {"sla": (list(axes), np.where(is_sea, field[repeated], np.nan)[None], {"units": "m"})}, axes
        )
        dataset.to_netcdf(folder / f"{date}.nc", encoding={"sla": PACKED})


def timed_reading(job: dict, scratch: str, n_days: int, radius_km: float) -> dict[str, float]:
    """Of the tiles within that distance of the sea."""
    centre = (SEA[0] + SEA[1]) / 2, (SEA[2] + SEA[3]) / 2
    profiles = Points.at(*centre, [0, 0], START.astype("M8[D]") + np.array([0, n_days - 1]) * DAY)
    parsed = job_from(job, "the job", Path(scratch))
    began = time.process_time()
    catalogued(parsed, Folder(scratch), Catalogue(), profiles, [(centre, radius_km)], in_turn)
    return {"seconds": time.process_time() - began}


def satellites(request: Request) -> list[Row]:
    ocean = Globe(SEA)
    n_days = request.scaled(DAYS, least=31)
    south, north, west, east = CENTRES
    bounds = [south, north, west, east] if request.size >= 1 else [-30, -30, -126, -126]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        ocean.write(folder / "argo", START, n_days)
        _write_sea_level(ocean, folder / "sla", n_days)
        regions = {"grid_degrees": record.REGION_DEGREES, "bounds": bounds}
        plain = job_of(folder / "argo", regions, cluster={"workers": 1}, **record.products(file="map.nc"))
        aided = plain | {"covariates": {"sla": str(folder / "sla")}}
        cases: list[tuple] = [
            (record.timed_sweep, aided, str(folder / "aided")),
            (record.timed_sweep, plain, str(folder / "plain")),
            (timed_reading, aided, str(folder / "sea-tiles"), n_days, SEA_KM),
            (timed_reading, aided, str(folder / "globe-tiles"), n_days, GLOBE_KM),
        ]
        with_it, without, of_sea, of_globe = parallel_map(lambda case: in_fresh_process(*case), cases)
        errors = [skill_of(ocean, folder / f"{name}/map.nc")[0].value for name in ("plain", "aided")]
        count = StoredRun(str(folder / "plain")).status()["done"]
        on_disk = sum(path.stat().st_size for path in (folder / "globe-tiles").rglob("*")) / 1e6
    scale = record.GLOBAL_REGIONS / count
    projected = scale * (with_it["all"] - of_sea["seconds"]) + of_globe["seconds"]
    return [
        Row(f"{count} regions and {n_days} days: without sea level", without["all"], "s"),
        Row("with it", with_it["all"], "s", with_it["all"] / without["all"], "times as long"),
        Row("reading all the globe's tiles", of_globe["seconds"], "s"),
        Row(
            "the globe with it, projected", projected / 3600, "h", projected / (scale * without["all"]), "times as long"
        ),
        Row("median error with it", errors[1], "°C", errors[1] / errors[0], "of that without"),
        Row("a worker's peak", max(with_it["worker"], of_globe["megabytes"]), "MB"),
        Row("the globe's tiles on disk", on_disk, "MB"),
    ]
