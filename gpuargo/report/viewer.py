"""The report's opening maps, as small images of one pixel a cell, among which the page's script chooses."""

import base64
import io
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator
from PIL import Image

from gpuargo.geography.land import is_land
from gpuargo.points import Points
from gpuargo.report.ocean_views import when_of
from gpuargo.report.style import MAPS, colours_of, units_of
from gpuargo.seawater import derived

MOST_PRESSURES = 6
MOST_IMAGES = 3000  # A long record shows fewer pressures, down to two, so that it can show every month.
MOST_DOTS = 150_000  # of floats, over all the times
MOST_PIXELS = 16_000_000  # of all the images, which then take some 5 MB
SHADES = 63
KINDS = {"time_bounds": "monthly means", "climatology_bounds": "climatology", "latitude": "map"}  # by a variable
LAND_PIXELS = 900  # across
FLOAT_DAYS = 15  # on either side of a time, of the profiles that are drawn


def _png(shades: np.ndarray, palette: np.ndarray) -> str:
    """Rows run from the south, and the shade after the palette's last is clear."""
    image = Image.fromarray(shades[::-1].astype(np.uint8))
    image.putpalette([*palette.astype(np.uint8).ravel().tolist(), 0, 0, 0])
    buffer = io.BytesIO()
    image.save(buffer, "png", transparency=len(palette))
    return base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    colours: Any

    @classmethod
    def of(cls, values: np.ndarray, variable: str, part: str) -> "_Scale":
        """One for all times, so that they can be compared."""
        low, high = np.nanquantile(values, [0.005, 0.995]) if np.isfinite(values).any() else (0.0, 1.0)
        if part == "anomaly":
            return cls(-max(-low, high, 1e-6), max(-low, high, 1e-6), MAPS.balance)
        if part == "sd":
            return cls(0.0, max(high, 1e-6), MAPS.tempo)
        return cls(low, max(high, low + 1e-6), colours_of(variable))

    def panel(self, title: str, values: np.ndarray) -> dict[str, Any]:
        """`values` is (times, latitudes, longitudes)."""
        palette = self.colours(np.linspace(0, 1, SHADES), bytes=True)[:, :3]
        shades = np.clip(np.round((values - self.low) / (self.high - self.low) * (SHADES - 1)), 0, SHADES - 1)
        return {
            "title": title,
            "images": [_png(at_time, palette) for at_time in np.where(np.isnan(values), SHADES, shades)],
            "colours": ["#{:02x}{:02x}{:02x}".format(*colour) for colour in palette[:: (SHADES - 1) // 31]],
            "ticks": _ticks(self.low, self.high, lambda value: f"{value:g}".replace("-", "−")),
        }


def _ticks(low: float, high: float, label: Any) -> list[tuple[float, str]]:
    """Each one's place, in percent, and its label."""
    values = np.round(MaxNLocator(5, steps=[1, 2, 3, 5, 10]).tick_values(low, high), 9) + 0.0
    places = 100 * (values - low) / (high - low)
    return [(round(place, 2), label(value)) for place, value in zip(places.tolist(), values) if 3 <= place <= 97]


def _degrees(value: float, sides: str) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°" + ("" if value in (0, -180) else sides[1] if value < 0 else sides[0])


def _cut(mapped: xr.Dataset, variables: tuple[str, ...]) -> xr.Dataset:
    """The part that the page has room for, in memory, without its empty rim and levels."""
    names = [
        name for variable in variables for name in (variable, f"{variable}_anomaly", f"{variable}_sd") if name in mapped
    ]
    shown = mapped[names] if "time" in mapped.dims else mapped[names].expand_dims("time")
    n_levels = np.clip(MOST_IMAGES // (len(names) * shown.sizes["time"]), 2, MOST_PRESSURES)
    levels = np.unique(np.linspace(0, shown.sizes["pressure"] - 1, MOST_PRESSURES).round().astype(int))
    shown = shown.isel(pressure=levels[:n_levels])
    step = int(np.ceil(np.sqrt(len(names) * shown[names[0]].size / MOST_PIXELS)))
    shown = shown.isel(latitude=slice(None, None, step), longitude=slice(None, None, step)).compute(
        scheduler="synchronous"
    )
    known = shown[names[0]].notnull()
    kept = {name: np.flatnonzero(known.any(set(known.dims) - {name})) for name in ("pressure", "latitude", "longitude")}
    return shown.isel({name: np.arange(rows[0], rows[-1] + 1) if len(rows) else rows for name, rows in kept.items()})


def _floats(heads: Points, time: Any, box: tuple[float, float, float, float], most: int) -> list[int]:
    """Pairs of x and y, in thousandths of the map from its top left."""
    if heads.time is not None:
        heads = heads[np.abs(heads.time - time) <= np.timedelta64(FLOAT_DAYS, "D")]
    south, north, west, east = box
    places = np.column_stack(
        [(heads.longitude - west) % 360 / (east - west), (north - heads.latitude) / (north - south)]
    )
    places = places[((places >= 0) & (places <= 1)).all(1)]
    dots = np.unique((1000 * places).round().astype(int), axis=0)
    return dots[:: max(1, -(-len(dots) // most))].ravel().tolist()


def viewer(
    mapped: xr.Dataset, truth: xr.Dataset | None, variables: tuple[str, ...], heads: Points
) -> dict[str, Any] | None:
    """All that the page's script needs, or None if the map is too small to show."""
    variables = (*variables, *(name for name in map(str, mapped) if derived.find(name)))
    shown = _cut(mapped, variables)
    if min(shown.sizes["latitude"], shown.sizes["longitude"]) < 3:
        return None
    half = float(shown.latitude[1] - shown.latitude[0]) / 2
    south, north, west, east = (
        np.concatenate([shown[axis].values[[0, -1]] + [-half, half] for axis in ("latitude", "longitude")])
    ).tolist()
    latitudes = np.linspace(south, north, max(2, round(LAND_PIXELS * min((north - south) / (east - west), 2))))
    land = is_land(latitudes[:, None], np.linspace(west, east, LAND_PIXELS))
    panels: dict[str, list] = {variable: [] for variable in variables}
    for variable, k in itertools.product(variables, range(shown.sizes["pressure"])):
        level = shown.isel(pressure=k)
        of_level = []
        for part, title in (("", "Estimate"), ("sd", "Standard error"), ("anomaly", "Anomaly from the mean")):
            name = f"{variable}_{part}".rstrip("_")
            if name in level:
                scale = _Scale.of(level[name].values, variable, part)
                of_level.append(scale.panel(f"{title} ({units_of(variable)})", level[name].values))
                if not part and truth is not None and name in truth:
                    of_level.append(scale.panel(f"Truth ({units_of(variable)})", truth[name].sel(level.coords).values))
        panels[variable].append(of_level)
    timed = "time" in mapped.dims
    most_dots = max(1, MOST_DOTS // shown.sizes["time"])
    return {
        "variables": variables,
        "panels": panels,
        "pressures": [f"{pressure:g} dbar" for pressure in shown.pressure.values],
        "times": when_of(mapped) if timed else ["all data"],
        "floats": [_floats(heads, time, (south, north, west, east), most_dots) for time in shown.time.values],
        "land": _png(~land, np.array([[200, 194, 180]])),
        "aspect": (east - west) * max(float(np.cos(np.radians((south + north) / 2))), 0.3) / (north - south),
        "east": _ticks(west, east, lambda value: _degrees(value, "EW")),
        "north": _ticks(south, north, lambda value: _degrees(value, "NS")),
        "what": f"{mapped.attrs['model']}'s {next(kind for name, kind in KINDS.items() if name in mapped.variables)}",
    }
