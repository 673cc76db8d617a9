"""A map's axes, and the names that they have in its file. They are the run's, or those of another product."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from gpuargo import sphere
from gpuargo.errors import InputError, log
from gpuargo.gridded import files
from gpuargo.products.layout.grid import axes_of
from gpuargo.seawater.mapped_water import COLUMN_PRESSURES
from gpuargo.sweep.centres import grid_axes
from gpuargo.sweep.product_tables import Map
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import MAX_PRESSURE

# Surfaces of density are found between the standard levels and the pressures halfway between those.
SEARCHED_PRESSURES = np.union1d(COLUMN_PRESSURES, (COLUMN_PRESSURES[1:] + COLUMN_PRESSURES[:-1]) / 2).tolist()


@dataclass(frozen=True)
class MapAxes:
    latitudes: np.ndarray
    longitudes: np.ndarray
    pressures: list[float]
    names: dict[str, str]  # in the file, by our own name for each axis
    theirs: dict[str, xr.Variable] = field(default_factory=dict)  # likewise, the axes that come from another file

    @property
    def identity(self) -> list:
        """What the file depends on, besides the places of its values."""
        return [self.names, {name: str(axis.dtype) for name, axis in self.theirs.items()}]

    def labelled(self, frame: xr.Dataset) -> xr.Dataset:
        """With their names and numbers, so that the two files can be subtracted. Ours stay beside them."""
        for name, axis in self.theirs.items():
            own = frame[name].variable
            frame = frame.assign_coords({name: (name, axis.values, own.attrs | axis.attrs)})
            if self.names[name] != name:
                frame = frame.rename({name: self.names[name]})
                plain = {key: own.attrs[key] for key in ("long_name", "units")}
                frame = frame.assign_coords({name: (self.names[name], own.values, plain)})
        return frame.rename({ours: name for ours, name in self.names.items() if ours in frame.dims and ours != name})


def _vertical(axis: xr.DataArray, latitude: float, path: str) -> tuple[xr.Variable, list[float]]:
    """Its levels that can be mapped, and their pressures."""
    pressures = files.pressures_of(axis, latitude, path)
    reached = pressures <= MAX_PRESSURE
    if not reached.any():
        raise InputError(f"like: {path} has no level above {MAX_PRESSURE:g} dbar; give pressures too")
    if not reached.all():
        log.info("%d levels of %s lie below %g dbar, and are left out", (~reached).sum(), path, MAX_PRESSURE)
    attributes = {}
    if not files.is_pressure(axis):
        is_height = axis.values.min() < 0
        name = "height" if is_height else "depth"
        attributes = {"standard_name": name, "long_name": name, "positive": "up" if is_height else "down"}
        attributes["units"] = "cm" if files.DEPTH_UNITS[files.units_of(axis) or "m"] < 1 else "m"
    return xr.Variable("pressure", axis.values[reached], attributes), pressures[reached].tolist()


def _within(axes: list[xr.DataArray], bounds: sphere.Bounds | None, path: str) -> list[xr.DataArray]:
    if bounds is None:
        return axes
    south, north, west, east = bounds
    latitude, longitude = axes
    width = east - west if east >= west else east + 360 - west
    inside = [latitude[(latitude >= south) & (latitude <= north)], longitude[(longitude - west) % 360 <= width]]
    if not all(axis.size for axis in inside):
        raise InputError(f"like: no cell of {path} lies within the bounds; widen them")
    return inside


def _axes_like(run: StoredRun, options: Map, names: dict[str, str]) -> MapAxes:
    """A depth becomes one pressure for the whole map, at the mean latitude of its regions."""
    path = files.paths_of([options.like or ""], "like")[0]
    with files.open_gridded(path, "like") as dataset:
        latitude, longitude = _within(files.horizontal_axes(dataset, path), options.bounds, path)
        taken = {"latitude": latitude, "longitude": longitude}
        theirs = {name: xr.Variable(name, axis.values) for name, axis in taken.items()}
        pressures = options.pressures
        vertical = None if options.chooses_pressures else files.vertical_axis(dataset)
        if vertical is not None:
            typical = np.abs(np.clip(np.array(run.centres)[:, 0], latitude.values.min(), latitude.values.max())).mean()
            theirs["pressure"], pressures = _vertical(vertical, typical, path)
            taken["pressure"] = vertical
    names = names | {name: str(axis.dims[0]) for name, axis in taken.items()}
    return MapAxes(latitude.values.astype(float), longitude.values.astype(float), pressures, names, theirs)


def map_axes(run: StoredRun, options: Map) -> MapAxes:
    names = {"latitude": "latitude", "longitude": "longitude"}
    names["pressure"] = "density" if options.densities else options.pressure_name
    if options.densities:
        options = options.model_copy(update={"pressures": SEARCHED_PRESSURES})
    if options.like:
        return _axes_like(run, options, names)
    horizontal = grid_axes(options.grid_degrees, options.bounds) if options.bounds else axes_of(run, options)
    return MapAxes(*horizontal, options.pressures, names)
