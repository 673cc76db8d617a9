"""Areas of the sea: a named ocean, a box, or a mask file."""

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.points import Points

OCEANS = ("atlantic", "indian", "pacific", "southern", "arctic")
SOUTHERN_EDGE = -60.0
ARCTIC_EDGE = 66.0
# Divides, as pairs of latitude and longitude. They follow the land, and go due south from the capes and Tasmania.
AMERICAS = (
    (-55, -67.3),
    (-52, -70),
    (0, -75),
    (7, -77),
    (9.2, -79),
    (8.5, -81),
    (10, -84),
    (15, -87),
    (17, -94),
    (20, -100),
)
AFRICA = ((0, 20), (30, 32.4), (31, 45))
ASIA = (
    (-40, 147),
    (-20, 135),
    (-12, 130),
    (-8.6, 125),
    (-8.2, 114),
    (-6.5, 106),
    (0, 101),
    (5, 102),
    (10, 98.8),
    (20, 100),
)
INDIAN_NORTH = 31.0


def ocean_of(places: Points) -> np.ndarray:
    """Each place's number in OCEANS. Marginal seas go with their ocean: the Mediterranean with the Atlantic."""
    latitude = places.latitude
    longitude = sphere.wrap_longitude(places.longitude)
    americas, africa, asia = (np.interp(latitude, *np.transpose(divide)) for divide in (AMERICAS, AFRICA, ASIA))
    conditions = {
        "southern": latitude < SOUTHERN_EDGE,
        "arctic": latitude > ARCTIC_EDGE,
        "atlantic": (longitude > americas) & (longitude < africa),
        "indian": (longitude >= africa) & (longitude < asia) & (latitude < INDIAN_NORTH),
    }
    return np.select(list(conditions.values()), list(map(OCEANS.index, conditions)), OCEANS.index("pacific"))


def in_box(places: Points, bounds: tuple[float, float, float, float]) -> np.ndarray:
    """South, north, west and east. The box crosses the dateline where east is below west."""
    south, north, west, east = bounds
    east += 360 * (east < west)
    return (places.latitude >= south) & (places.latitude <= north) & ((places.longitude - west) % 360 <= east - west)


def in_mask(places: Points, path: str) -> np.ndarray:
    """Where the file's grid, which is named `mask` if it has several, is neither zero nor missing."""
    from gpuargo.geography import rasters  # It loads xarray, which workers that only fit can do without.

    with rasters.opened(path, "the mask", "a netCDF file of latitude and longitude") as dataset:
        grids = {name: grid.squeeze(drop=True) for name, grid in dataset.data_vars.items()}
        grids = {name: grid for name, grid in grids.items() if grid.ndim == 2 and grid.dtype.kind in "biuf"}
        if "mask" not in grids and len(grids) != 1:
            raise InputError(f"{path} has {len(grids)} grids of two dimensions; give one, or name the right one `mask`")
        return np.nan_to_num(rasters.nearest_values(grids.get("mask", next(iter(grids.values()))), places, path)) != 0
