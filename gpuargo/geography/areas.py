"""An area of the sea, and how much of its water lies in each cell of a grid.

Cells are cut at every edge of the area and of the land mask, and each piece counts whole or not at all. So areas add
up exactly, whatever the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuargo import sphere
from gpuargo.geography.land import CELLS_PER_DEGREE, is_land
from gpuargo.geography.masks import Mask
from gpuargo.geography.named_oceans import OCEANS, ocean_of
from gpuargo.geography.sea_floor import SeaFloor
from gpuargo.sphere import Bounds

PIECES_AT_ONCE = 400_000  # bounds the working memory
MOST_MASK_EDGES = 4400  # along an axis. A finer mask is sampled, at the middle of each piece.


@dataclass(frozen=True)
class Water:
    """Along (latitudes, longitudes, depths), where the depths are some pressures and then some layers."""

    area_km2: np.ndarray  # at the pressure, or at the layer's top
    volume: np.ndarray  # in km² dbar; for a pressure, its area again


@dataclass(frozen=True)
class _Pieces:
    """One axis, cut up."""

    middle: np.ndarray  # degrees
    low: np.ndarray
    high: np.ndarray
    cell: np.ndarray  # the one that each lies in

    @classmethod
    def of(cls, cells: np.ndarray, edges: np.ndarray) -> "_Pieces":
        """`cells` is (cells, 2), each one's two edges, in rising order."""
        lattice = np.arange(np.ceil(cells.min() * CELLS_PER_DEGREE), cells.max() * CELLS_PER_DEGREE) / CELLS_PER_DEGREE
        cuts = np.unique(np.concatenate([cells.ravel(), lattice, edges]).round(9))
        middle = (cuts[1:] + cuts[:-1]) / 2
        cell = np.searchsorted(cells[:, 0], middle) - 1
        kept = (cell >= 0) & (middle < cells[cell, 1])
        return cls(middle[kept], cuts[:-1][kept], cuts[1:][kept], cell[kept])

    def __getitem__(self, kept: np.ndarray | slice) -> "_Pieces":
        return _Pieces(*(array[kept] for array in vars(self).values()))


@dataclass(frozen=True)
class Area:
    """The water that lies in all of a box, a named ocean and a mask, as far as those are given."""

    bounds: Bounds | None = None  # The box crosses the dateline where east is below west.
    ocean: str = "global"
    mask: Mask | None = None

    def pieces(self, axis: int, cells: np.ndarray) -> _Pieces:
        """Of the latitudes (0) or longitudes (1) of some cells, as far as the box and the mask reach."""
        limits = [self.bounds[2 * axis : 2 * axis + 2]] if self.bounds else []
        edges = np.array(limits).ravel()
        of_mask = self.mask.edges()[axis] if self.mask else np.empty(0)
        if len(of_mask):
            limits.append((of_mask[0], of_mask[-1]))
            edges = np.r_[edges, of_mask if len(of_mask) < MOST_MASK_EDGES else limits[-1]]
        pieces = _Pieces.of(cells, (edges + 360 * np.arange(-2, 3)[:, None]).ravel())
        for low, high in limits:
            width = high + 360 - low if high < low else high - low
            pieces = pieces[(pieces.middle - low) % 360 < width]
        return pieces

    def _shares(self, latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
        """(the mask's levels, latitudes, longitudes)."""
        inside = ~is_land(latitudes[:, None], longitudes)
        if self.ocean != "global":
            inside &= ocean_of(latitudes[:, None], longitudes) == OCEANS.index(self.ocean)
        return np.where(inside, self.mask.shares(latitudes, longitudes), 0.0) if self.mask else inside[None]

    def _water_of_pieces(
        self, shares: np.ndarray, floor_dbar: np.ndarray, ends: Sequence[tuple[float, float]]
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each depth, each piece's share of water and its thickness in dbar."""
        edges = self.mask.level_edges if self.mask else np.array([0, np.inf])
        by_depth = []
        for top, bottom in ends:
            first = np.searchsorted(edges, top, "right") - 1
            share = thickness = np.where(floor_dbar > top, shares[first], 0.0)
            if bottom > top:
                thickness = np.zeros(floor_dbar.shape)
                for level in range(first, np.searchsorted(edges, bottom)):
                    slab = np.minimum(floor_dbar, min(edges[level + 1], bottom)) - max(edges[level], top)
                    share = np.maximum(share, np.where(slab > 0, shares[level], 0.0))
                    thickness += shares[level] * np.maximum(slab, 0)
            by_depth.append((share, thickness))
        return by_depth

    def water(
        self, rows: np.ndarray, columns: np.ndarray, floor: SeaFloor, ends: Sequence[tuple[float, float]]
    ) -> Water:
        """`rows` and `columns` are (cells, 2): edges in degrees. `ends` are each depth's top and bottom."""
        sums = np.zeros((2, len(rows), len(columns), len(ends)))
        north = self.pieces(0, rows)
        east = self.pieces(1, columns)
        if not len(east.cell):
            return Water(*sums)
        cells, starts = np.unique(east.cell, return_index=True)
        levels = len(self.mask.level_edges) - 1 if self.mask else 1
        step = max(1, PIECES_AT_ONCE // (len(east.cell) * levels))
        for first in range(0, len(north.cell), step):
            band = north[first : first + step]
            height = np.sin(np.radians(band.high)) - np.sin(np.radians(band.low))
            area_km2 = sphere.EARTH_KM**2 * np.outer(height, np.radians(east.high - east.low))
            shares = self._shares(band.middle, east.middle)
            floor_dbar = floor.dbar(band.middle, east.middle, np.any(shares, axis=0))
            for depth, amounts in enumerate(self._water_of_pieces(shares, floor_dbar, ends)):
                for total, amount in zip(sums, amounts):
                    np.add.at(
                        total[..., depth], np.ix_(band.cell, cells), np.add.reduceat(area_km2 * amount, starts, 1)
                    )
        return Water(*sums)

    def whole(self, floor: SeaFloor, ends: Sequence[tuple[float, float]]) -> np.ndarray:
        """(depths,): all its water, in km²."""
        return self.water(np.array([[-90.0, 90]]), np.array([[-180.0, 180]]), floor, ends).area_km2[0, 0]
