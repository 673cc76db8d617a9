"""What each chunk of a map holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from gpuargo.method.prediction import Ensemble
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.chunks.fields import in_time, waters_of, with_errors
from gpuargo.products.chunks.files import Arrays
from gpuargo.products.layout.grid import Depths
from gpuargo.products.maps.requests import ClimatologyRequest, KrigedRequest, TrendRequest
from gpuargo.products.maps.sampling import CellAxes
from gpuargo.products.maps.variables import MapVariable
from gpuargo.seawater import derived, surfaces
from gpuargo.seawater.layers import layers_of
from gpuargo.seawater.mapped_water import MappedWater
from gpuargo.sweep.context import Context

TREND_MEMBERS = 50  # for the error of a cell's trend, which is then good to 10%


def _needs_members(densities: Sequence[float], fields: Sequence[str]) -> bool:
    """The mixed layer has an analysis of its own. Other fields, and surfaces, take their errors from members."""
    return bool(densities or set(fields) - {derived.MIXED_LAYER})


def depths_of(request: KrigedRequest) -> Depths:
    """With the further pressures and members that derived fields and trends need."""
    layers = layers_of(request.grid.layers)
    if isinstance(request, ClimatologyRequest):
        return Depths(sorted(map(float, request.grid.pressures)), layers, of_climatology=True)
    members = request.members
    if _needs_members(request.densities, request.fields):
        members = max(members, derived.FEWEST_MEMBERS)
    if isinstance(request, TrendRequest):
        members = max(members, TREND_MEMBERS)
    pressures = derived.pressures_for(request.fields, request.grid.pressures)
    ensemble = Ensemble(members, request.seed) if members else None
    return Depths(
        pressures,
        layers,
        ensemble,
        with_prior=request.sampling,
        mixed_layer=derived.MIXED_LAYER in request.fields,
        with_rim=derived.needs_neighbours(request.fields),
    )


@dataclass(frozen=True)
class Contents:
    """What the map's file holds, of all that is kriged."""

    pressures: list[float]
    variables: list[MapVariable]
    members: int = 0
    trend_weights: dict[str, float] = field(default_factory=dict)  # by month, if there is a trend
    short_trend: bool = False  # Then its error counts what the climatology misses of the seasons.
    axes: CellAxes | None = None  # if profiles are counted
    densities: list[float] = field(default_factory=list)  # in place of the pressures

    @property
    def derived_fields(self) -> list[str]:
        return list(dict.fromkeys(each.quantity for each in self.variables if derived.find(each.quantity)))

    @property
    def is_from_members(self) -> bool:
        return _needs_members(self.densities, self.derived_fields)

    def computed(self, water: MappedWater) -> dict[str, np.ndarray]:
        on_densities = surfaces.on_densities(water.at_wanted, self.densities) if self.densities else {}
        return on_densities | derived.computed(self.derived_fields, water)

    @property
    def identity(self) -> list:
        """All that the chunks' values depend on, in JSON's types."""
        return [
            self.pressures,
            self.densities,
            self.members,
            [variable.name for variable in self.variables],
            self.trend_weights,
        ]


def _values(variable: MapVariable, quantity: xr.Dataset, chunk: Chunk, contents: Contents) -> xr.DataArray:
    """One variable of the map, from the Dataset of its quantity. Of a trend, it is these months' part of the sum."""
    depths = chunk.depths
    if variable.part == "pctvar":
        quantity = (100 * (quantity.sd / quantity.prior_sd) ** 2).clip(max=100).to_dataset(name="pctvar")
    if variable.part in ("value", "anomaly", "sd"):  # The members would be copied too.
        quantity = quantity[[variable.part]]
    if variable.layer is not None:
        quantity = quantity.isel(depth=len(depths.pressures) + variable.layer)
    elif variable.on_levels and "quantity" in quantity.coords:  # What is derived has just the map's levels.
        quantity = quantity.isel(depth=np.searchsorted(depths.pressures, contents.pressures))
    if variable.is_trend:
        weights = [contents.trend_weights.get(str(month), 0.0) for month in chunk.times.months]
        summed = quantity.anomaly if variable.part == "trend" else quantity.members
        return (summed * xr.DataArray(weights, dims="time")).sum("time", skipna=False)
    if variable.part != "members":
        return quantity[variable.part]
    departures = quantity.members + quantity.noise if "noise" in quantity else quantity.members
    return quantity.value + departures.isel(member=slice(contents.members))


def map_arrays(contents: Contents, context: Context, chunk: Chunk, cells: xr.Dataset) -> Arrays:
    """Each variable in CF's order: members, times, pressures, latitudes and longitudes."""
    fields = {derived.MIXED_LAYER: chunk.mixed_layer(context)} if chunk.depths.mixed_layer else {}
    if contents.is_from_members:
        versions = in_time(contents.computed, waters_of(chunk, cells, contents.pressures))
        fields |= {name: with_errors(of_field) for name, of_field in versions.items()}
    grid = chunk.grid
    inner = (..., *(grid.inner or ()))
    of_trends = cells
    if contents.short_trend:
        of_trends = replace(chunk, depths=chunk.depths.with_errors_of_anomalies()).kriged(context)
    arrays = {}
    for variable in (each for each in contents.variables if not each.repeats):
        if variable.part == "count":
            assert contents.axes is not None
            counts = contents.axes.counts(context.profiles, chunk.times, grid.latitudes, grid.longitudes)
            arrays[variable.name] = counts[inner]
            continue
        if variable.layer is None and variable.quantity in fields:
            quantity = fields[variable.quantity]
        else:
            quantity = (of_trends if variable.is_trend else cells).sel(quantity=variable.quantity)
        values = _values(variable, quantity, chunk, contents)
        values = values.transpose("member", "time", "depth", "cell", missing_dims="ignore")
        gridded = np.full((*values.shape[:-1], np.prod(grid.shape)), np.nan, np.float32)
        gridded[..., grid.kept] = values
        arrays[variable.name] = gridded.reshape(*values.shape[:-1], *grid.shape)[inner]
    return arrays
