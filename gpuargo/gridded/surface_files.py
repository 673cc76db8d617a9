"""The files of a covariate, such as DUACS's sea level, OISST or OSTIA: their times, and their values as they come."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuargo.errors import InputError
from gpuargo.folder import Folder
from gpuargo.geography import rasters
from gpuargo.gridded import files
from gpuargo.gridded.lattice import Tile, quantised, tile_file
from gpuargo.gridded.regridding import Regridder
from gpuargo.store.tables import packed

FINEST_DEGREES = 0.25  # Floats cannot check anything finer.
TILE_DEGREES = 24.0
USUAL_NAMES = ("sla", "adt", "analysed_sst", "sst")  # DUACS's, GHRSST's and OISST's, in order of preference
# Analyses of temperature go on under ice, where they are made up. These are OISST's, GHRSST's and DUACS's names for it.
ICE_NAMES = ("ice", "sea_ice_fraction", "flag_ice")
MOST_ICE = 0.15
METRES = {"cm": 0.01, "mm": 0.001}


class Wanted(NamedTuple):
    """One covariate of a job."""

    name: str
    variable: str | None

    @property
    def what(self) -> str:
        return f"covariates.{self.name}"


class _Field:
    """The wanted variable of one open file."""

    def __init__(self, dataset: xr.Dataset, path: str, wanted: Wanted) -> None:
        self._dataset = dataset
        self.grid = dataset[self._name(path, wanted)]
        latitude, longitude = files.horizontal_axes(dataset, path, self.grid)
        self.regridder = Regridder(latitude, longitude, FINEST_DEGREES, TILE_DEGREES)
        time = files.time_axis(dataset, self.grid)
        if time is None:
            raise InputError(f"{wanted.what}: {path} has no time; give it a CF time axis")
        self.dates = files.dates_of(time, path)
        self._time_dim = next((dim for dim in time.dims if dim in self.grid.dims), None)
        others = set(self.grid.dims) - {self._time_dim, *self.regridder.dims}
        if thick := [str(dim) for dim in others if self.grid.sizes[dim] > 1]:
            raise InputError(f"{wanted.what}: {self.grid.name} in {path} has several of {thick[0]}; keep one of them")
        if min(len(self.regridder.lattice.latitudes), len(self.regridder.lattice.longitudes)) < 2:
            raise InputError(f"{wanted.what}: {path} has under two rows or columns; give a whole grid")

    def _name(self, path: str, wanted: Wanted) -> str:
        name = wanted.variable or next((name for name in (wanted.name, *USUAL_NAMES) if name in self._dataset), None)
        if name is not None and name in self._dataset.data_vars:
            return name
        names = list(rasters.grids_in(self._dataset, path))
        if name is None and len(names) == 1:
            return names[0]
        problem = f"has no variable {name}" if name else "has several variables"
        remedy = f'write {wanted.name} = {{ input = "...", variable = "..." }} with one of {", ".join(names)}'
        raise InputError(f"{wanted.what}: {path} {problem}; {remedy}")

    def _read(self, grid: xr.DataArray, step: int, spans: dict[str, slice]) -> np.ndarray:
        part = grid.isel({dim: step if dim == self._time_dim else spans.get(str(dim), 0) for dim in grid.dims})
        return part.transpose(*self.regridder.dims).values.astype(np.float32, copy=False)

    def _valid_range(self) -> tuple[float, float]:
        """CF gives it in the packed numbers, though some files give floats for the unpacked ones."""
        attributes = self.grid.attrs
        ends = attributes.get(
            "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
        )
        scale, offset = self.grid.encoding.get("scale_factor", 1), self.grid.encoding.get("add_offset", 0)
        low, high = (
            (end + side) * scale + offset if isinstance(end, int | np.integer) else end
            for end, side in zip(ends, (-0.5, 0.5))
        )
        return float(low), float(high)

    def at_steps(self, steps: list[int], tiles: list[Tile]) -> Iterator[np.ndarray]:
        """On the lattice, in °C or metres if it is a temperature or a height, with NaN under land and ice."""
        spans, arranged = self.regridder.window(tiles)
        units = files.units_of(self.grid)
        low, high = self._valid_range()
        covers = [self._dataset[name] for name in ICE_NAMES if name in self._dataset and name != self.grid.name]
        for step in steps:
            values = self._read(self.grid, step, spans)
            is_gap = (values < low) | (values > high) | (np.abs(values) > 1e30)
            for cover in (cover for cover in covers if set(self.regridder.dims) <= set(cover.dims)):
                ice = self._read(cover, step, spans)
                is_gap |= ice > MOST_ICE * (100 if np.fmax.reduce(ice, None) > 1.5 else 1)  # OISST's "%" are fractions.
            values = values - np.float32(273.15) if units in files.KELVIN else values * np.float32(METRES.get(units, 1))
            values[is_gap] = np.nan
            yield arranged(values)


def scanned(paths: list[str], wanted: Wanted) -> list[tuple[list[int], dict]]:
    """Of each file, its times in seconds since 1970, and its lattice in plain form."""
    found = []
    lattices: list[dict] = []
    for path in paths:
        with files.open_gridded(path, wanted.what) as dataset:
            field = _Field(dataset, path, wanted)
        if (plain := field.regridder.lattice.to_plain()) not in lattices:
            lattices.append(plain)
        found.append((field.dates.astype(np.int64).tolist(), lattices[lattices.index(plain)]))
    return found


def keep_month(folder: Folder, wanted: Wanted, steps: list[tuple[str, list[int], list[int]]], tiles: list[Tile]) -> str:
    """Write one month's tiles, and return the digest of their values, by which they are named.

    Each of `steps` is a file, the numbers of some of its times, and those times. Where two files have one time, the
    first counts.
    """
    times = sorted({time for _, _, of_file in steps for time in of_file})
    by_tile: dict[Tile, np.ndarray] = {}
    for path, numbers, of_file in steps:
        with files.open_gridded(path, wanted.what) as dataset:
            field = _Field(dataset, path, wanted)
            try:
                for time, values in zip(of_file, field.at_steps(numbers, tiles)):
                    for tile in tiles:
                        part = field.regridder.lattice.cut(values, tile)
                        if tile not in by_tile:
                            by_tile[tile] = np.full((len(times), *part.shape), np.nan, np.float32)
                        kept = by_tile[tile][times.index(time)]
                        np.copyto(kept, part, where=np.isnan(kept))
            except (OSError, RuntimeError) as error:
                raise InputError(f"{wanted.what}: {path} is damaged ({error}); fetch it again") from None
    digest = hashlib.sha256(str(times).encode())
    written = {}
    for tile, values in by_tile.items():
        known = np.isfinite(values)
        if known.any():
            count = known.sum(0)
            mean = np.where(known, values, 0).sum(0, float) / np.where(count > 0, count, np.nan)
            written[tile_file("steps", tile)] = packed(of_steps := quantised(values))
            written[tile_file("means", tile)] = packed(quantised(np.array([mean, count / len(times)], np.float32)))
            for array in (np.array(tile), *of_steps.values()):
                digest.update(array.tobytes())
    name = digest.hexdigest()[:16] if written else ""
    for file, data in written.items():
        folder.write(f"{name}/{file}", data, durable=False)
    return name
