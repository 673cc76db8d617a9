"""A series as a CF Dataset that records its area, and as a table."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuargo import sphere
from gpuargo.products import cf
from gpuargo.products.series.cells import SeriesGrid
from gpuargo.seawater import derived
from gpuargo.sweep.product_tables import Series
from gpuargo.times import Times

OTHERS = {
    "area_km2": {"long_name": "area of the water that is mapped", "units": "km2"},
    "ocean_km2": {"long_name": "area of the water that was asked for", "units": "km2"},
    "heating_w_m2": {"long_name": "trend of heat content over the area that is mapped", "units": "W m-2"},
    "heating_w_m2_sd": {"long_name": "standard error of the heating", "units": "W m-2"},
}
MEANINGS = {
    "": "{}",
    cf.FULL: "{}",
    "_sd": "standard error of {}",
    "_anomaly": "anomaly of {} {baseline}",
    "_anomaly_sd": "standard error of the anomaly of {}",
    "_trend": "trend of {} over all the times",
    "_trend_sd": "standard error of the trend of {}",
    "_members": "conditional simulations of {}",
}


def _attributes(column: str, baseline: str | None) -> dict[str, str]:
    if column in OTHERS:
        return OTHERS[column]
    ending = max((ending for ending in MEANINGS if column.endswith(ending)), key=len)
    name = column.removesuffix(ending)
    field = derived.find(name)
    what = field.long_name if field else name.replace("_", " ")
    units = "ZJ" if name == "heat_content" else cf.units_for(name)
    long_name = MEANINGS[ending].format(what, baseline=cf.from_baseline(baseline))
    over_area = f"area: {'sum' if name == 'heat_content' else 'mean'} where sea"
    attributes = {"long_name": long_name, "units": cf.per_year(units) if "trend" in ending else units}
    if ending.endswith("_sd"):  # The error of a mean is not a mean of errors.
        return attributes
    is_mean_in_time = "trend" not in ending and not field
    return attributes | {"cell_methods": f"{over_area} time: mean" if is_mean_in_time else over_area}


def _extent(cells: SeriesGrid, options: Series) -> dict[str, tuple[float, float]]:
    """The box, or else the edges of the outermost cells."""
    if options.bounds:
        south, north, west, east = options.bounds
        return {"latitude": (south, north), "longitude": (west, east + 360 if east < west else east)}
    places = cells.grid.places
    half = options.grid_degrees / 2
    longitude = sphere.continuous(places.longitude)
    return {
        "latitude": (max(places.latitude.min() - half, -90), min(places.latitude.max() + half, 90)),
        "longitude": (longitude.min() - half, longitude.max() + half),
    }


def area_in_words(options: Series) -> str:
    parts = [] if options.ocean == "global" else [f"the {options.ocean} ocean"]
    if options.bounds:
        parts.append("latitudes {:g} to {:g} and longitudes {:g} to {:g}".format(*options.bounds))
    if options.mask:
        region = "" if options.mask_region is None else f"region {options.mask_region} of "
        parts.append(f"{region}the mask {Path(options.mask).name}")
    return ", within ".join(parts) or "all that the run's regions reach"


def described(
    columns: dict[str, np.ndarray], times: Times, cells: SeriesGrid, options: Series, model: str, missing: str
) -> xr.Dataset:
    """`columns` are (times, levels), with any members first. `missing` says what the sums lack."""
    summary = (
        f"Area means of monthly {model} maps on a {options.grid_degrees:g}° grid, whose cells count by their water in "
        "the area. A layer's mean is by volume. Standard errors are the mapping's, and count the correlation between "
        "cells and months."
    )
    attributes = cf.described("Area means of Argo temperature and salinity", summary, "series")
    attributes |= {"model": model, "area": area_in_words(options)} | ({"comment": missing} if missing else {})
    dataset = xr.Dataset(attrs=attributes)
    for name, values in columns.items():
        dataset[name] = ("member", "time", "level")[-values.ndim :], values, _attributes(name, options.baseline)
    top, bottom = np.array(cells.depths.ends, float).T
    dataset["top"] = "level", top, {"long_name": "pressure at the top", "units": "dbar"}
    dataset["bottom"] = "level", bottom, {"long_name": "pressure at the bottom", "units": "dbar"}
    pressure = np.where(top == bottom, top, np.nan)
    dataset["pressure"] = "level", pressure, {"long_name": "pressure of a level", "units": "dbar"}
    vertical = {"standard_name": "model_level_number", "units": "1", "axis": "Z", "positive": "down"}
    dataset.coords["level"] = "level", np.arange(len(top), dtype=np.int32), vertical
    for name, (low, high) in _extent(cells, options).items():
        horizontal = {"standard_name": name, "units": cf.UNITS[name], "bounds": f"{name}_bounds"}
        dataset.coords[name] = (), (low + high) / 2, horizontal
        dataset[f"{name}_bounds"] = "bounds", np.array([low, high], float)
        dataset.attrs |= {f"geospatial_{name[:3]}_min": float(low), f"geospatial_{name[:3]}_max": float(high)}
    return cf.with_times(cf.with_members(dataset, options.members), times)


def by_box(series: dict[str, xr.Dataset], options: Series) -> xr.Dataset:
    """Boxes and their differences, along `box`. Each one's place is told in words, since a difference has none."""
    horizontal = ["latitude", "longitude", "latitude_bounds", "longitude_bounds"]
    parts = [each.drop_vars(horizontal) for each in series.values()]
    columns = [name for name, values in parts[0].items() if {"time", "level"} <= set(values.dims)]
    names = xr.Variable("box", np.array(list(series), object), {"long_name": "box, or difference of two boxes"})
    areas = {name: area_in_words(of_box) for name, of_box in options.by_box.items()}
    joined = xr.concat([part[[name for name in columns if name in part]] for part in parts], "box", data_vars="all")
    dataset = parts[0].assign(joined).assign_coords(box=names)
    dataset["area"] = "box", [areas.get(name, "a difference") for name in series], {"long_name": "area of the box"}
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if not key.startswith("geospatial")}
    return dataset.assign_attrs(area="; ".join(f"{name}: {words}" for name, words in areas.items()))


def as_table(series: xr.Dataset) -> pd.DataFrame:
    """A row for each time and each pressure or layer; with boxes or members, for each of those too."""
    dimensions = [name for name in ("box", "time", "level", "member") if name in series.dims]
    plain = series.drop_dims("bounds").drop_vars(["latitude", "longitude", "area"], errors="ignore")
    table = plain.to_dataframe(dimensions).reset_index().drop(columns="level")
    first = [name for name in ("box", "time", "pressure", "top", "bottom") if name in table]
    return table[first + [name for name in table if name not in first]]
