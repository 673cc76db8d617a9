"""Area means and heat content, month by month, with errors that count the correlation between cells and months."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.geography import areas
from gpuargo.inference import layers
from gpuargo.inference.layers import QUANTITIES
from gpuargo.inference.method import SeriesPredictor
from gpuargo.models import vertical
from gpuargo.points import CF_UNITS, DAY, VARIABLES, YEAR_DAYS
from gpuargo.products import blend, cf, derived
from gpuargo.products.chunks import Chunk, ChunkPlan, Depths, make_all, plan_chunks, read_chunk
from gpuargo.products.grid import Grid, data_times
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Series
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

ZJ_PER_GJ_M2_KM2 = 1e-6
SEASONAL_MONTHS = 24  # From so many, a trend is fitted beside the annual and half-yearly cycles.
UNITS = CF_UNITS | {"heat_content": "ZJ"}


def area_km2(grid: Grid, step: float) -> np.ndarray:
    edges = np.clip(grid.places.latitude + np.array([[-step], [step]]) / 2, -90, 90)
    return sphere.EARTH_KM**2 * np.radians(step) * np.diff(np.sin(np.radians(edges)), axis=0)[0]


def _thickness(grid: Grid, depths: Depths) -> np.ndarray:
    """(cells, pressures and layers): 1 for a pressure, dbar for a layer, and 0 where it is masked."""
    return np.hstack([grid.levels, np.nan_to_num(grid.bottoms - [top for top, _ in depths.layers])])


def series_chunk(context: Context, chunk: Chunk, step: float) -> dict[str, np.ndarray]:
    """Sums over its cells, each with the axes of times and depths first."""
    area = area_km2(chunk.grid, step)
    volume = area[:, None] * _thickness(chunk.grid, chunk.depths)
    regions = [
        (share, cast(SeriesPredictor, predictor).summable(request))
        for predictor, request, share in chunk.regions(context)
    ]
    total_weight = np.zeros((*volume.shape, len(QUANTITIES)))
    for share, region in regions:
        total_weight[share.rows] += share.weights(region.trust[:, 0])
    per_weight = volume[..., None] / np.where(total_weight > 0, total_weight, np.inf)
    loadings = np.zeros((), np.complex64)
    predictions = []
    for share, region in regions:
        prediction, of_region = region.with_loadings(share.weights(region.trust[:, 0]) * per_weight[share.rows])
        predictions.append((share, prediction))
        loadings = loadings + of_region
    cells = chunk.blended(predictions)
    known = cells.value.notnull().values
    weights = np.stack([volume, volume, area[:, None] * (volume > 0)], -1)  # Heat is already summed over depth.
    return {
        "value": np.einsum("ctdq,cdq->tdq", cells.value.fillna(0), weights),
        "anomaly": np.einsum("ctdq,cdq->tdq", cells.anomaly.fillna(0), weights),
        "volume": np.einsum("ctdq,cd->tdq", known, volume),
        "area": np.einsum("ctd,c->td", known.any(-1), area),
        "loadings": loadings,
    }


def _trend_weights(times: Times) -> np.ndarray:
    """Least squares: the trend per year is this times the monthly values."""
    assert times.middles is not None
    years = (times.middles - times.middles[0]) / DAY / YEAR_DAYS
    terms = [years, np.ones(len(years))]
    if len(years) >= SEASONAL_MONTHS:
        terms += [wave(2 * np.pi * harmonic * years) for harmonic in (1, 2) for wave in (np.cos, np.sin)]
    return np.linalg.pinv(np.column_stack(terms))[0]


@dataclass(frozen=True)
class _Totals:
    value: np.ndarray  # (times, depths, QUANTITIES)
    anomaly: np.ndarray
    volume: np.ndarray  # (times, depths, QUANTITIES)
    area: np.ndarray  # (times, depths)
    variance: np.ndarray  # (times, depths, 2), of the sums
    trend_variance: np.ndarray  # (depths, 2)


def _totals(run: StoredRun, names: dict[tuple, str], times: Times, step: int) -> _Totals:
    """A batch of months at a time, so that memory does not grow with the series."""
    trend = _trend_weights(times)
    parts: dict[str, list] = {"value": [], "anomaly": [], "volume": [], "area": [], "variance": []}
    trend_loadings = np.zeros(())
    for batch, first in enumerate(range(0, len(times), step)):
        of_batch = [name for place, name in names.items() if place[0] == batch]
        for key in ("value", "anomaly", "volume", "area"):
            parts[key].append(sum(read_chunk(run.folder, name, key) for name in of_batch))
        loadings = np.asarray(sum(read_chunk(run.folder, name, "loadings").astype(complex) for name in of_batch))
        parts["variance"].append((np.abs(loadings) ** 2).sum(-1))
        trend_loadings = trend_loadings + np.tensordot(trend[first : first + step], loadings, 1)
    joined = {key: np.concatenate(batches) for key, batches in parts.items()}
    return _Totals(**joined, trend_variance=(np.abs(trend_loadings) ** 2).sum(-1))


def _columns(totals: _Totals, times: Times, variables: tuple[str, ...], has_layers: bool) -> dict[str, tuple]:
    """Each column's values (times, depths), long name and units."""
    columns = {"area_km2": (totals.area, "area of the cells that are mapped", "km2")}
    volume = np.where(totals.volume > 0, totals.volume, np.nan)
    for name in layers.quantities_of(variables) if has_layers else variables:
        k = layers.QUANTITIES.index(name)
        scale = error_scale = 1 / volume[..., k]
        if name == "heat_content":
            scale = ZJ_PER_GJ_M2_KM2 + 0 * scale
            error_scale = scale * layers.HEAT_CAPACITY * 1e4 / derived.GRAVITY / 1e9
        full = totals.value[..., k] * scale
        anomaly = totals.anomaly[..., k] * scale
        slot = k % len(VARIABLES)  # The error of heat is that of temperature.
        what = name.replace("_", " ")
        units = UNITS[name]
        columns[name] = full, what, units
        columns[f"{name}_sd"] = np.sqrt(totals.variance[..., slot]) * error_scale, f"standard error of {what}", units
        columns[f"{name}_anomaly"] = anomaly, f"anomaly of {what} from the climatology", units
        if len(times) > 1:
            trend = _trend_weights(times) @ full + 0 * full
            error = np.sqrt(totals.trend_variance[:, slot]) * error_scale
            columns[f"{name}_trend"] = trend, f"trend of {what} over all the months", f"{units} year-1"
            columns[f"{name}_trend_sd"] = error, f"standard error of the trend of {what}", f"{units} year-1"
    return columns


def _dataset(columns: dict[str, tuple], times: Times, depths: Depths, options: Series, model: str) -> xr.Dataset:
    summary = (
        f"Area means of monthly {model} maps on a {options.grid_degrees:g}° grid. A layer's mean is by volume. "
        "Standard errors are the mapping's, and count the correlation between cells and months."
    )
    dataset = xr.Dataset(attrs=cf.described("Area means of Argo temperature and salinity", summary, "series"))
    for name, (values, what, units) in columns.items():
        dataset[name] = ("level", "time"), values.T, {"long_name": what, "units": units}
    ends = np.array([(pressure, pressure) for pressure in depths.pressures] + depths.layers, float)
    for name, values in zip(("top", "bottom"), ends.T):
        dataset[name] = "level", values, {"long_name": f"pressure at the {name}", "units": "dbar"}
    pressure = np.where(ends[:, 0] == ends[:, 1], ends[:, 0], np.nan)
    dataset["pressure"] = "level", pressure, {"long_name": "pressure of a level", "units": "dbar"}
    attributes = {"standard_name": "model_level_number", "units": "1", "axis": "Z", "positive": "down"}
    dataset.coords["level"] = "level", np.arange(len(ends), dtype=np.int32), attributes
    return cf.with_times(dataset.transpose("time", "level"), times).assign_attrs(model=model)


def _months(context: Context, options: Series) -> Times:
    known = data_times(context)
    if known is None:
        raise InputError("the run's data have no times, so there is no series to make")
    return Times.of_months(options.months or ":".join(known[[0, -1]].astype("M8[M]").astype(str)))


def _inside(grid: Grid, options: Series) -> Grid:
    places = grid.places
    inside = np.ones(len(places), bool)
    if options.ocean != "global":
        inside &= areas.ocean_of(places) == areas.OCEANS.index(options.ocean)
    if options.bounds:
        inside &= areas.in_box(places, options.bounds)
    if options.mask:
        inside &= areas.in_mask(places, options.mask)
    if len(places) and not inside.any():
        raise InputError("no cell that can be mapped lies in that area; check the bounds, the ocean or the mask")
    return grid.only(inside)


def default_depths(context: Context) -> tuple[list[float], list[layers.Layer]]:
    """The usual layers that the data reach, or else their levels."""
    sample = context.store.chunk(0)
    top, bottom = np.clip([sample.pressure.min(), sample.pressure.max()], *context.job.select.pressure)
    reached = [
        layer for layer in layers.LAYERS if top <= layer[0] + vertical.end_gap(layer[0]) and bottom >= 0.95 * layer[1]
    ]
    levels = [level for level in vertical.kriging_levels(sample).tolist() if top - 10 <= level <= bottom + 10]
    return ([] if reached else levels[:: -(-len(levels) // 4) or 1]), reached


def plan_series(run: StoredRun, options: Series, regions: list[int] | None = None) -> tuple[ChunkPlan, Depths]:
    family = blend.chosen_family(run, options.model)
    options.require_offers(family.name)
    context = Context.of(run)
    times = _months(context, options)
    depths = Depths(options.pressures, options.layers)
    if not options.pressures and not options.layers:
        depths = Depths(*default_depths(context))
    return plan_chunks(run, family, options, depths, times, lambda grid: _inside(grid, options), regions), depths


def make_series(run: StoredRun, options: Series, pool: Pool | None) -> xr.Dataset:
    plan, depths = plan_series(run, options)
    times = plan.times
    product = f"series {options.grid_degrees}"
    names = make_all(run, plan, series_chunk, options.grid_degrees, product, pool)
    columns = _columns(_totals(run, names, times, plan.shape[0]), times, run.variables, bool(depths.layers))
    return _dataset(columns, times, depths, options, blend.chosen_family(run, options.model).name)


def as_table(series: xr.Dataset) -> pd.DataFrame:
    """A row for each month and each pressure or layer."""
    table = series.drop_vars("time_bounds").to_dataframe(["time", "level"]).reset_index().drop(columns="level")
    first = ["time", "pressure", "top", "bottom"]
    return table[first + [name for name in table if name not in first]]
