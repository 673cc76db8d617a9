"""The files of a climatology, such as the World Ocean Atlas, Roemmich and Gilson's or our own."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.folder import Folder
from gpuargo.gridded import files
from gpuargo.gridded.lattice import Lattice, Tile, quantised, tile_file
from gpuargo.gridded.outside_climatology import INDEX
from gpuargo.gridded.regridding import Regridder
from gpuargo.models import vertical
from gpuargo.sphere import Centre
from gpuargo.store.ingest import Runner
from gpuargo.store.tables import packed
from gpuargo.times import calendar_month
from gpuargo.variables import SALINITY, TEMPERATURE, VARIABLE, VARIABLES

FINEST_DEGREES = 0.5
TILE_DEGREES = 24.0
NAMES = {  # in lower case, in order of preference
    TEMPERATURE.name: ("t_an", "argo_temperature_mean", "temperature", "temp", "t"),
    SALINITY.name: ("s_an", "argo_salinity_mean", "salinity", "psal", "salt", "sal", "so", "s"),
}
STANDARD_NAMES = {
    TEMPERATURE.name: ("sea_water_temperature",),
    SALINITY.name: ("sea_water_practical_salinity", "sea_water_salinity"),
}
OTHER_SCALES = re.compile("potential|conservative|absolute")
# The two digits in the name of one of the World Ocean Atlas's files are 00 for the year, then months, then seasons.
ATLAS_FILE = re.compile(r"woa.*_[ts](0\d|1[0-6])(_\w+)?\.nc")
ALL_YEAR = tuple(range(1, 13))


class FilePart(NamedTuple):
    """One variable in one file, for some calendar months."""

    path: str
    name: str  # in the file
    steps: list[int]  # along its times, which are averaged
    months: tuple[int, ...]
    added_to: str | None = None  # the file's mean, if this is an anomaly from it


def _name_in(dataset: xr.Dataset, variable: str, path: str, what: str) -> str | None:
    by_lower_case = {str(name).lower(): str(name) for name in dataset.data_vars if dataset[name].ndim >= 3}
    named = [by_lower_case[name] for name in NAMES[variable] if name in by_lower_case]
    named += [
        name for name in by_lower_case.values() if dataset[name].attrs.get("standard_name") in STANDARD_NAMES[variable]
    ]
    if named and OTHER_SCALES.search(
        " ".join(str(dataset[named[0]].attrs.get(key)).lower() for key in ("standard_name", "long_name"))
    ):
        raise InputError(f"{what}: {named[0]} in {path} is not in-situ temperature or practical salinity; convert it")
    return named[0] if named else None


def _months_of_steps(dataset: xr.Dataset, grid: xr.DataArray, path: str, what: str) -> list[tuple[int, ...]]:
    """The calendar months that each of a grid's times stands for."""
    count = grid.size // np.prod([grid.sizes[dim] for dim in _placed_dims(dataset, grid, path, what)])
    if count == 1 and (code := ATLAS_FILE.fullmatch(Path(path).name.lower())):
        number = int(code[1])
        return [ALL_YEAR if not number else (number,) if number <= 12 else ALL_YEAR[3 * (number - 13) :][:3]]
    time = files.time_axis(dataset, grid)
    if time is None or time.size != count:
        if count not in (1, 12):
            raise InputError(f"{what}: {grid.name} in {path} has {count} undated times; give 1 or 12, or a CF time")
        return [ALL_YEAR] if count == 1 else [(month,) for month in ALL_YEAR]
    bounds = dataset.get(time.attrs.get("climatology") or time.attrs.get("bounds") or "")
    if bounds is None or bounds.size != 2 * count:
        months = calendar_month(files.dates_of(time, path)).tolist()
        if count == 4:
            return [tuple((month + side - 1) % 12 + 1 for side in (-1, 0, 1)) for month in months]
        return [ALL_YEAR] if count == 1 else [(month,) for month in months]
    # An end that falls on a month's last day is taken as the start of the next.
    ends = calendar_month(files.dates_of(bounds.assign_attrs(time.attrs), path) + np.timedelta64(2, "D")).reshape(-1, 2)
    return [
        tuple((first + k - 1) % 12 + 1 for k in range((last - first - 1) % 12 + 1)) for first, last in ends.tolist()
    ]


def _placed_dims(dataset: xr.Dataset, grid: xr.DataArray, path: str, what: str) -> list:
    """Its vertical and horizontal ones."""
    depth = files.vertical_axis(grid)
    if depth is None:
        raise InputError(f"{what}: {grid.name} in {path} has no axis of depths or pressures; add one")
    return [axis.dims[0] for axis in (depth, *files.horizontal_axes(dataset, path, grid))]


def _regridder(dataset: xr.Dataset, name: str, path: str) -> Regridder:
    latitude, longitude = files.horizontal_axes(dataset, path, dataset[name])
    return Regridder(latitude, longitude, FINEST_DEGREES, TILE_DEGREES)


def _parts_in(dataset: xr.Dataset, name: str, path: str, what: str) -> list[FilePart]:
    """Roemmich and Gilson give a mean, and beside it either its annual cycle or the anomaly of every month."""
    anomalies = [own for end in ("ANNUAL_ANOMALY", "ANOMALY") if (own := name.removesuffix("MEAN") + end) in dataset]
    timed = anomalies[0] if anomalies and name.endswith("MEAN") else name
    steps = defaultdict(list)
    for step, months in enumerate(_months_of_steps(dataset, dataset[timed], path, what)):
        steps[months].append(step)
    return [FilePart(path, timed, own, months, None if timed == name else name) for months, own in steps.items()]


def parts_of(paths: list[str], what: str) -> tuple[dict[str, list[FilePart]], Lattice]:
    """By variable, with those for the fewest months first."""
    parts: dict[str, list[FilePart]] = defaultdict(list)
    lattices = []
    for path in paths:
        with files.open_gridded(path, what) as dataset:
            for variable in VARIABLES:
                if name := _name_in(dataset, variable, path, what):
                    parts[variable] += _parts_in(dataset, name, path, what)
                    lattices.append(_regridder(dataset, name, path).lattice)
    if not lattices:
        raise InputError(f"{what}: {paths[0]} has no temperature or salinity by depth; give it CF's standard names")
    if any(lattice.to_plain() != lattices[0].to_plain() for lattice in lattices):
        raise InputError(f"{what}: its files are on different grids; give those of one resolution")
    if min(len(lattices[0].latitudes), len(lattices[0].longitudes)) < 2:
        raise InputError(f"{what}: {paths[0]} has under two rows or columns; give a whole grid")
    for variable, own in parts.items():
        if lacking := set(ALL_YEAR).difference(*(part.months for part in own)):
            log.warning("%s has no %s for %d calendar months, which take the nearest", what, variable, len(lacking))
    return {variable: sorted(own, key=lambda part: len(part.months)) for variable, own in parts.items()}, lattices[0]


def _on_levels(values: np.ndarray, pressures: np.ndarray) -> np.ndarray:
    """From (depths, rows, columns) at rising `pressures` (rows, depths), held level just beyond the ends."""
    levels = vertical.LEVELS
    result = np.full((len(levels), *values.shape[1:]), np.nan, np.float32)
    for row, own in enumerate(pressures):
        position = np.interp(levels, own, np.arange(len(own)))
        above, below = values[np.floor(position).astype(int), row], values[np.ceil(position).astype(int), row]
        inside = (levels >= own[0] - vertical.end_gap(levels)) & (levels <= own[-1] + vertical.end_gap(levels))
        result[inside, row] = (above + (position % 1)[:, None] * (below - above))[inside]
    return result


def _values_of(part: FilePart, variable: str, tiles: list[Tile], what: str) -> np.ndarray:
    """(levels, rows, columns), on the lattice."""
    with files.open_gridded(part.path, what) as dataset:
        regridder = _regridder(dataset, part.name, part.path)
        spans, arranged = regridder.window(tiles)
        dims = _placed_dims(dataset, dataset[part.name], part.path, what)
        pressures = files.pressures_of(dataset[dims[0]], regridder.lattice.latitudes[:, None], part.path)
        depths = np.argsort(pressures[0])
        depths = depths[: np.searchsorted(pressures.min(0)[depths], vertical.LEVELS[-1]) + 1]

        def read(name: str, step: int) -> np.ndarray:
            grid = dataset[name].isel(spans)
            grid = grid.isel({dim: step if grid.sizes[dim] > 1 else 0 for dim in grid.dims if dim not in dims})
            return grid.transpose(*dims).values[depths]

        values = sum(read(part.name, step) for step in part.steps) / np.float32(len(part.steps))
        if part.added_to:
            values = values + read(part.added_to, 0)
        if files.units_of(dataset[part.added_to or part.name]) in files.KELVIN:
            values = values - 273.15
    low, high = VARIABLE[variable].possible
    return _on_levels(arranged(np.where((values >= low) & (values <= high), values, np.nan)), pressures[:, depths])


def keep_month(
    folder: Folder, variable: str, month: int, parts: list[FilePart], tiles: list[Tile], lattice: Lattice, what: str
) -> int:
    """Write one calendar month's tiles, and return how many have values. Month 0 stands for a climatology of one field.

    The Atlas's months end at 1500 m, so its seasons and its year fill in below.
    """
    apart = [min(abs((month - own + 6) % 12 - 6) for own in part.months) for part in parts]
    values = None
    for part in (part for part, own in zip(parts, apart) if own == min(apart)):
        further = _values_of(part, variable, tiles, what)
        values = further if values is None else np.where(np.isnan(values), further, values)
    assert values is not None
    filled = [tile for tile in tiles if np.isfinite(lattice.cut(values, tile)).any()]
    for tile in filled:
        folder.write(
            tile_file(f"{variable}-{month}", tile), packed(quantised(lattice.cut(values, tile))), durable=False
        )
    return len(filled)


def keep_climatology(
    paths: list[str], folder: Folder, caps: list[tuple[Centre, float]], run: Runner, what: str
) -> bool:
    """Those parts of some files that the caps need, unless they are there. Returns whether any have values."""
    index = folder.read_json(INDEX)
    if index is None:
        parts, lattice = parts_of(paths, what)
    else:
        lattice = Lattice.from_plain(index["lattice"])
    tiles: set[Tile] = set().union(*(lattice.tiles_near(*cap) for cap in caps))
    if index is not None:
        if tiles <= set(map(tuple, index["tiles"])):
            return True
        parts, _ = parts_of(paths, what)
    months = {name: list(range(1, 13)) if len(own[0].months) < 12 else [0] for name, own in parts.items()}
    tasks = [
        (folder, name, month, parts[name], sorted(tiles), lattice, what) for name in parts for month in months[name]
    ]
    if not tiles or not any(run(keep_month, tasks, "Reading the climatology")):
        return False
    folder.write_json(INDEX, {"lattice": lattice.to_plain(), "months": months, "tiles": sorted(tiles)})
    return True
