"""A map without its variables: its axes and its description."""

from pathlib import Path

import numpy as np
import xarray as xr

from gpuargo.models.family import Family
from gpuargo.products.cf import (
    TIME_ENCODING,
    grid_frame,
    with_coverage,
    with_densities,
    with_members,
    with_pressures,
    with_times,
)
from gpuargo.products.chunks.planning import max_distance_km
from gpuargo.products.maps.axes import MapAxes
from gpuargo.products.maps.requests import ClimatologyRequest, KrigedRequest, ValuesRequest
from gpuargo.sweep.method_table import method_of
from gpuargo.times import Times


def as_climatology(frame: xr.Dataset, record: Times) -> xr.Dataset:
    """Each calendar month is bounded by its start in the record's first year, and its end in the last."""
    months = frame.time.values.astype("M8[M]")
    bounds = np.column_stack([months, months + 12 * int(record.years[-1] - record.years[0]) + 1]).astype("M8[ns]")
    frame = frame.drop_vars("time_bounds")
    frame["climatology_bounds"] = xr.Variable(("time", "bounds"), bounds, encoding=TIME_ENCODING)
    frame["time"].attrs["climatology"] = frame["time"].attrs.pop("bounds").replace("time", "climatology")
    return with_coverage(frame)


def _summary(request: KrigedRequest, family: Family) -> str:
    options = request.grid
    errors = "a monthly mean" if request.months else "a new measurement"
    if isinstance(request, ClimatologyRequest):
        errors = "the climatology of a calendar month"
    distance_km = max_distance_km(family, options)
    far = (
        f"over {distance_km:g} km from data at their depth" if distance_km else "in a basin without data at their depth"
    )
    floor = f"{Path(options.sea_floor).name} where that reaches, and elsewhere " if options.sea_floor else ""
    return (
        f"Kriging with locally fitted {family.name} covariance models, blended between regions. Standard errors on "
        f"pressure levels are those of {errors}. They {method_of(family.name).about_mean_error}. Cells on land, under "
        f"the sea floor, or {far} are masked. Layers end at the sea floor, which is from {floor}NOAA ETOPO5."
    )


def map_frame(axes: MapAxes, times: Times, request: KrigedRequest, members: int, family: Family) -> xr.Dataset:
    options = request.grid
    title = "Temperature and salinity mapped from Argo profiles"
    dataset = grid_frame(axes.latitudes, axes.longitudes, title, _summary(request, family))
    densities = list(request.densities) if isinstance(request, ValuesRequest) else []
    dataset = with_densities(dataset, densities) if densities else with_pressures(dataset, options.pressures)
    return axes.labelled(with_times(with_members(dataset, members), times).assign_attrs(model=family.name))
