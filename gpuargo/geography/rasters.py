"""Users' netCDF grids, on any CF axes: where their cells lie, and their values at places."""

import re

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError

# Each axis's direction in CF's units, its usual names, and its bare letter, which counts only without other units.
AXES = {
    "latitude": ("n(orth)?", r"(nav_|geo|[tu])?lat(itude)?(_\w+)?", "y"),
    "longitude": ("e(ast)?", r"(nav_|geo|[tu])?lon(g|gitude)?(_\w+)?", "x"),
}
SAMPLED_NODES = 20_000
HOLE_STEPS = 1.9  # A gap of over so many steps in an axis lies between two pieces of the grid.


def opened(path: str, what: str, wanted: str) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{what} {path} cannot be read ({error}); give {wanted}") from None


def _evidence(variable: xr.DataArray, axis: str) -> int:
    """How surely a variable holds this axis's degrees: 0 for not at all."""
    direction, names, letter = AXES[axis]
    name = str(variable.name).lower()
    units = str(variable.attrs.get("units", "")).strip().lower()
    standard_name = variable.attrs.get("standard_name", axis)
    if variable.dtype.kind not in "iuf" or standard_name != axis or not (units == "" or units.startswith("deg")):
        return 0
    if re.fullmatch(rf"deg(rees?)?[_ ]?{direction}", units) or "standard_name" in variable.attrs:
        return 3
    if re.fullmatch(names, name):
        return 2
    counts_cells = variable.ndim == 1 and variable.values[0] in (0, 1) and (np.diff(variable.values) == 1).all()
    whole_circle = axis == "longitude" and variable.size == 360
    lettered = letter in (name, str(variable.attrs.get("axis", "")).lower())
    return int(lettered and (bool(units) or whole_circle or not counts_cells))


def coordinate(dataset: xr.Dataset, grid: xr.DataArray | xr.Dataset, axis: str) -> xr.DataArray | None:
    candidates = [dataset[name].squeeze() if dataset[name].ndim > 1 else dataset[name] for name in dataset.variables]
    candidates = [variable for variable in candidates if variable.dims and set(variable.dims) <= set(grid.dims)]
    best = max(candidates, key=lambda variable: (_evidence(variable, axis), variable.name in grid.coords), default=None)
    return best if best is not None and _evidence(best, axis) else None


def grids_in(dataset: xr.Dataset, path: str) -> dict[str, xr.DataArray]:
    """The variables of numbers that have a latitude and a longitude."""
    grids = {}
    for name, variable in dataset.data_vars.items():
        is_coordinate = any(_evidence(variable, axis) > 1 for axis in AXES)
        placed = all(coordinate(dataset, variable, axis) is not None for axis in AXES)
        if variable.dtype.kind in "biuf" and placed and not is_coordinate:
            grids[str(name)] = variable
    if not grids:
        raise InputError(f"{path} has no grid with a latitude and a longitude axis in degrees; add or convert them")
    return grids


class _Axis:
    """The cells along one axis. Longitudes may start anywhere, and cross either seam."""

    def __init__(self, dataset: xr.Dataset, nodes: xr.DataArray, circular: bool, path: str) -> None:
        degrees = nodes.values.astype(float)
        centres, self._index = np.unique(sphere.continuous(degrees) if circular else degrees, return_index=True)
        self._circular = circular
        bounds = dataset.get(nodes.attrs.get("bounds") or nodes.encoding.get("bounds") or "")
        if bounds is not None and bounds.shape == (nodes.size, 2):
            offsets = (bounds.values - degrees[:, None] + 180) % 360 - 180
            self.low, self.high = centres + np.sort(offsets[self._index], axis=1).T
            return
        if len(centres) < 2:
            raise InputError(f"{path}: {nodes.name} has one value, so its cells have no size; give it CF bounds")
        gaps = np.diff(centres)
        step = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
        holes = gaps > HOLE_STEPS * np.maximum(step[:-1], step[1:])
        self.low = centres - np.r_[step[0], np.where(holes, step[1:], gaps)] / 2
        self.high = centres + np.r_[np.where(holes, step[:-1], gaps), step[-1]] / 2

    def cells(self, degrees: np.ndarray) -> np.ndarray:
        """The file's index of the cell at each, or -1."""
        if self._circular:
            degrees = (degrees - self.low[0]) % 360 + self.low[0]
        cell = np.searchsorted(self.low, degrees, "right") - 1
        return np.where((cell >= 0) & (degrees <= self.high[cell] + 1e-4), self._index[cell], -1)


class Raster:
    """A grid's horizontal layout: two axes, or a latitude and a longitude for each cell, as in ocean models."""

    def __init__(self, dataset: xr.Dataset, grid: xr.DataArray, path: str) -> None:
        latitude, longitude = (coordinate(dataset, grid, axis) for axis in AXES)
        assert latitude is not None and longitude is not None
        self._axes: list[_Axis] = []
        self.dims = tuple(dict.fromkeys(latitude.dims + longitude.dims))
        if latitude.ndim == longitude.ndim == 1 and len(self.dims) == 2:
            if not (np.isfinite(longitude).all() and (np.abs(latitude) <= 90.001).all()):
                raise InputError(f"{path}: {latitude.name} and {longitude.name} are not degrees; convert the axes")
            self._axes = [_Axis(dataset, latitude, False, path), _Axis(dataset, longitude, True, path)]
            return
        degrees = [axis.transpose(*self.dims).values.ravel() for axis in xr.broadcast(latitude, longitude)]
        places = np.where((np.abs(degrees[0]) <= 90)[:, None], sphere.unit_vectors(*degrees), np.nan)
        self._nodes = np.flatnonzero(np.isfinite(places).all(1))
        self._tree = KDTree(places[self._nodes])
        sample = self._tree.data[:: -(-self._tree.n // SAMPLED_NODES)]
        self._reach = 2 * self._tree.query(sample, [min(9, self._tree.n)])[0].max()  # Far searches are slow.
        self._places = places.reshape(*(grid.sizes[dim] for dim in self.dims), 3)

    def edges(self) -> list[np.ndarray]:
        """The latitudes and the longitudes at which cells meet, where those are parallels and meridians."""
        return [np.union1d(axis.low, axis.high) for axis in self._axes] or [np.empty(0), np.empty(0)]

    def _inside_outline(self, node: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Whether places lie within half a step of the grid, measured along its own rows and columns."""
        offset = places - self._places.reshape(-1, 3)[node]
        if self._places.ndim == 2:  # Scattered nodes reach as far as their fourth neighbour.
            return np.linalg.norm(offset, axis=1) <= 0.75 * self._tree.query(places - offset, [5])[0][:, 0]
        index = np.unravel_index(node, self._places.shape[:2])
        steps = []
        for axis, length in enumerate(self._places.shape[:2]):
            ends = [list(index), list(index)]
            ends[0][axis] = np.maximum(index[axis] - 1, 0)
            ends[1][axis] = np.minimum(index[axis] + 1, length - 1)
            span = np.maximum(ends[1][axis] - ends[0][axis], 1)[:, None]
            steps.append(np.nan_to_num(self._places[tuple(ends[1])] - self._places[tuple(ends[0])]) / span)
        along = [np.abs((offset * step).sum(1)) <= 0.52 * (step**2).sum(1) for step in steps]
        near = (offset**2).sum(1) <= sum((step**2).sum(1) for step in steps)
        on_rim = [
            (index[axis] == 0) | (index[axis] == length - 1) for axis, length in enumerate(self._places.shape[:2])
        ]
        return near & (along[0] | ~on_rim[0]) & (along[1] | ~on_rim[1])

    def values(self, grid: xr.DataArray, latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
        """(..., latitudes, longitudes), NaN outside. Only the rows that are needed are read: GEBCO's grid is 7 GB."""
        grid = grid.transpose(..., *self.dims)
        if self._axes:
            rows, columns = (axis.cells(degrees) for axis, degrees in zip(self._axes, (latitudes, longitudes)))
            values = np.full((*grid.shape[:-2], len(rows), len(columns)), np.nan)
            for row in np.unique(rows[rows >= 0]):
                values[..., rows == row, :] = np.where(
                    columns >= 0, grid[..., row, :].values[..., None, columns], np.nan
                )
            return values
        places = sphere.unit_vectors(latitudes[:, None], longitudes).reshape(-1, 3)
        distance, nearest = self._tree.query(places, distance_upper_bound=self._reach)
        near = np.flatnonzero(np.isfinite(distance))
        inside = near[self._inside_outline(self._nodes[nearest[near]], places[near])]
        leading = grid.shape[: -len(self.dims)]
        values = np.full((*leading, len(places)), np.nan)
        values[..., inside] = grid.values.reshape(*leading, -1)[..., self._nodes[nearest[inside]]]
        return values.reshape(*leading, len(latitudes), len(longitudes))
