"""A grid as a run keeps it: rising axes, no finer than is of use, and cut into tiles so that a region reads a few."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuargo import sphere
from gpuargo.folder import Folder
from gpuargo.points import Points
from gpuargo.sphere import Centre
from gpuargo.store.tables import Columns, unpacked

Tile = tuple[int, int]
MISSING = -32768  # among packed values


@dataclass(frozen=True)
class Lattice:
    latitudes: np.ndarray
    longitudes: np.ndarray  # They go on rising past 180 or 360.
    side: int  # of a tile, in nodes

    @classmethod
    def from_plain(cls, plain: dict) -> "Lattice":
        return cls(np.array(plain["latitudes"]), np.array(plain["longitudes"]), plain["side"])

    def to_plain(self) -> dict:
        return {"latitudes": self.latitudes.tolist(), "longitudes": self.longitudes.tolist(), "side": self.side}

    @cached_property
    def steps(self) -> tuple[float, float]:
        return float(np.median(np.diff(self.latitudes))), float(np.median(np.diff(self.longitudes)))

    def nodes_near(self, centre: Centre, radius_km: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a box about a cap, with two more on each side. The columns run from west to east."""
        reach = radius_km / sphere.KM_PER_DEGREE
        rows = np.flatnonzero(np.abs(self.latitudes - centre[0]) <= reach + 2 * self.steps[0])
        half = 180.0
        if abs(centre[0]) + reach < 90:
            half = np.degrees(np.arcsin(np.sin(np.radians(reach)) / np.cos(np.radians(centre[0]))))
        east = sphere.wrap_longitude((self.longitudes - centre[1]) % 360)
        columns = np.flatnonzero(np.abs(east) <= half + 2 * self.steps[1])
        return rows, columns[np.argsort(east[columns])]

    def tiles_near(self, centre: Centre, radius_km: float) -> set[Tile]:
        rows, columns = (np.unique(nodes // self.side).tolist() for nodes in self.nodes_near(centre, radius_km))
        return {(row, column) for row in rows for column in columns}

    def cut(self, values: np.ndarray, tile: Tile) -> np.ndarray:
        """Of (..., latitudes, longitudes)."""
        rows, columns = (slice(k * self.side, (k + 1) * self.side) for k in tile)
        return values[..., rows, columns]


def quantised(values: np.ndarray) -> Columns:
    """Of (layers, rows, columns), in 16 bits over the range of each layer."""
    low, high = (np.nan_to_num(extreme.reduce(values, (1, 2), keepdims=True)) for extreme in (np.fmin, np.fmax))
    step = np.maximum(high - low, 1e-30) / np.float32(32_000)
    codes = np.rint((values - low) / step)
    codes[np.isnan(codes)] = MISSING
    return {"codes": codes.astype(np.int16), "low": low, "step": step}


def _restored(arrays: Columns, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    codes = arrays["codes"].take(rows, 1).take(columns, 2)
    return np.where(codes == MISSING, np.float32("nan"), codes * arrays["step"] + arrays["low"])


class Patch:
    """The nodes of a lattice around one region."""

    def __init__(self, lattice: Lattice, centre: Centre, radius_km: float) -> None:
        self._side = lattice.side
        self._rows, self._columns = lattice.nodes_near(centre, radius_km)
        self._middle = centre[1]
        self.steps = lattice.steps
        self.latitudes = lattice.latitudes[self._rows]
        self.longitudes = self._from_middle(lattice.longitudes[self._columns])
        self.shape = len(self._rows), len(self._columns)

    def _from_middle(self, longitude: np.ndarray) -> np.ndarray:
        return self._middle + sphere.wrap_longitude((longitude - self._middle) % 360)

    @property
    def is_empty(self) -> bool:
        return min(self.shape) < 2

    def _tiles(self) -> Iterator[tuple[Tile, np.ndarray, np.ndarray]]:
        for row in np.unique(self._rows // self._side).tolist():
            for column in np.unique(self._columns // self._side).tolist():
                yield (row, column), self._rows // self._side == row, self._columns // self._side == column

    def read(self, folder: Folder, name: str, n_layers: int) -> np.ndarray:
        """(layers, rows, columns), from the files that `tile_file` names. A tile that was not kept is NaN."""
        values = np.full((n_layers, *self.shape), np.nan, np.float32)
        for tile, rows, columns in self._tiles():
            data = folder.read(tile_file(name, tile))
            if data is None:
                continue
            if (arrays := unpacked(data)) is None:
                raise OSError(f"{folder.path(tile_file(name, tile))} is damaged; remove its folder, and sweep again")
            own = _restored(arrays, self._rows[rows] % self._side, self._columns[columns] % self._side)
            values[:, np.flatnonzero(rows)[:, None], np.flatnonzero(columns)] = own
        return values

    def corners(self, places: Points) -> tuple[np.ndarray, np.ndarray]:
        """(places, 4) each: flat numbers of the nodes around each place, and their bilinear weights.

        Beyond the edge, they are those of the nearest place on it.
        """
        sides = []
        for nodes, degrees in (
            (self.latitudes, places.latitude),
            (self.longitudes, self._from_middle(places.longitude)),
        ):
            position = np.interp(degrees, nodes, np.arange(len(nodes)))
            first = np.minimum(position.astype(int), len(nodes) - 2)
            sides.append((first[:, None] + [0, 1], np.column_stack([1 + first - position, position - first])))
        (rows, by_row), (columns, by_column) = sides
        numbers = rows[:, :, None] * self.shape[1] + columns[:, None]
        return numbers.reshape(-1, 4), (by_row[:, :, None] * by_column[:, None]).reshape(-1, 4)

    def km_inside(self, places: Points) -> np.ndarray:
        """How far each lies within the outermost cells. It is negative beyond them."""
        degrees = places.latitude, self._from_middle(places.longitude)
        north, east = (
            np.minimum(own - nodes[0], nodes[-1] - own) + step / 2
            for nodes, own, step in zip((self.latitudes, self.longitudes), degrees, self.steps)
        )
        if np.ptp(self.longitudes) + 1.5 * self.steps[1] > 360:
            return sphere.KM_PER_DEGREE * north
        return sphere.KM_PER_DEGREE * np.minimum(north, east * np.cos(np.radians(places.latitude)))

    @property
    def node_km(self) -> tuple[float, float]:
        """The spacing of its rows and of its columns."""
        return sphere.KM_PER_DEGREE * self.steps[0], sphere.KM_PER_DEGREE * self.steps[1] * sphere.east_stretch(
            self.latitudes
        )

    def nearest_known(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rows, columns) each: the km from each node to the nearest that is `known`, and that one's flat number."""
        from scipy import ndimage

        km, (rows, columns) = ndimage.distance_transform_edt(~known, self.node_km, return_indices=True)
        return km, rows * self.shape[1] + columns


def tile_file(name: str, tile: Tile) -> str:
    return f"{name}/{tile[0]}-{tile[1]}.npz.zst"
