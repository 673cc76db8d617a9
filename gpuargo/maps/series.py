"""Area means and heat content, month by month, with errors that count the correlation between cells and months."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gpuargo import sphere
from gpuargo.data import areas
from gpuargo.errors import InputError
from gpuargo.inference import layers
from gpuargo.inference.checks import require_measurements
from gpuargo.inference.measured import waves
from gpuargo.inference.measured.kriging import Batch, Kriged, LevelKriger
from gpuargo.maps import blend, cf, derived
from gpuargo.maps.cells import MeasuredCells, Request
from gpuargo.maps.chunks import Blend, Chunk, Plan, make_all, plan_chunks, read_chunk
from gpuargo.maps.grid import Grid, Times, data_times
from gpuargo.models import vertical
from gpuargo.models.measured import YEAR_DAYS
from gpuargo.points import CF_UNITS, DAY, VARIABLES, slots
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.job import Series
from gpuargo.sweep.run import Run
from gpuargo.sweep.task import Context, context_of, open_context

ZJ_PER_GJ_M2_KM2 = 1e-6
SEASONAL_MONTHS = 24  # From so many, a trend is fitted beside the annual and half-yearly cycles.
UNITS = CF_UNITS | {"heat_content": "ZJ"}


def area_km2(grid: Grid, step: float) -> np.ndarray:
    edges = np.clip(grid.places.latitude + np.array([[-step], [step]]) / 2, -90, 90)
    return sphere.EARTH_KM**2 * np.radians(step) * np.diff(np.sin(np.radians(edges)), axis=0)[0]


def _thickness(grid: Grid, asked: Request) -> np.ndarray:
    """(cells, pressures and layers): 1 for a pressure, dbar for a layer, and 0 where it is masked."""
    return np.hstack([grid.levels, np.nan_to_num(grid.bottoms - [top for top, _ in asked.layers])])


def _level_weights(cells: MeasuredCells, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level's part in each pressure and layer, (sums, cells, levels, variables), from where the levels are known.

    And the errors that wide gaps between the levels add: (sums, cells, variables).
    """
    zeros = np.where(known, 0.0, np.nan)
    blank = Kriged(zeros, zeros, zeros, zeros, np.ones((len(known), len(cells.kriger.fields.each))))
    _, between = cells.on_levels(blank)
    count = len(cells.asked.pressures)
    in_layers = [cells.in_layer(blank, k) for k in range(len(cells.asked.layers))]
    weights = [between.summed(np.tile(own, len(known)), known.shape) for own in np.eye(count)]
    gaps = list(cells.gap_sd(between).reshape(len(known), count, known.shape[-1]).swapaxes(0, 1))
    return np.array(weights + [own.weights for own in in_layers]), np.array(gaps + [own.gap_sd for own in in_layers])


def _add_region(kriger: LevelKriger, cells: MeasuredCells, weights: np.ndarray, loadings: np.ndarray) -> Kriged:
    """Adds to `loadings` (times, sums, 2, waves) the errors of the sums with `weights` (cells, sums)."""
    errors = waves.ErrorWaves(kriger, cells.targets)
    by_level, gaps = _level_weights(cells, kriger.known(cells.targets))
    shape_errors = np.einsum("stcv,cs->tsv", gaps.reshape(len(gaps), len(loadings), len(weights), -1), weights)
    loadings[..., waves.SHAPE_WAVE][..., slots(kriger.model.variables)] += shape_errors

    def add(batch: Batch, factors: np.ndarray) -> None:
        time, cell = np.divmod(batch.rows, len(weights))
        own = by_level[:, batch.rows] * weights[cell].T[..., None, None] * factors
        times = np.unique(time)
        by_time = own * (time == times[:, None])[:, None, :, None, None]
        found = errors.loadings(batch, by_time.reshape(-1, *factors.shape)).reshape(
            len(times), len(own), -1, waves.WAVES
        )
        for i, slot in enumerate(slots(kriger.model.variables)):
            loadings[times, :, slot] += found[:, :, i]

    return kriger.krige(cells.targets, bool(cells.asked.layers), add)


def series_chunk(run: Context, chunk: Chunk, wanted: tuple[Request, float]) -> dict[str, np.ndarray]:
    """Sums over its cells, each with the axes of times and of pressures and layers first."""
    asked, step = wanted
    backend = run.ready_backend()
    area = area_km2(chunk.grid, step)
    volume = area[:, None] * _thickness(chunk.grid, asked)
    total_weight = np.zeros(len(area))
    for share in chunk.shares():
        total_weight[share.rows] += share.weights
    average = Blend(chunk)
    loadings = np.zeros((len(chunk.times), volume.shape[1], len(VARIABLES), waves.WAVES), np.complex64)
    for model, region, share in chunk.regions(run):
        kriger = blend.level_kriger(model, region, backend)
        cells = MeasuredCells(kriger, chunk.grid.only(share.rows), chunk.times, asked)
        weights = volume[share.rows] * (share.weights / total_weight[share.rows])[:, None]
        average.add(share, cells.cells(_add_region(kriger, cells, weights, loadings)))
    on_levels, in_layers = average.result()
    no_heat = np.full_like(on_levels[:, :, :, :1], np.nan)
    values = np.concatenate([np.concatenate([on_levels, no_heat], 3), in_layers], 2)[..., [2, 0]]
    known = np.isfinite(values[..., 0])
    weights = np.stack([volume, volume, area[:, None] * (volume > 0)], -1)
    return {
        "sums": np.einsum("tcsqp,csq->tsqp", np.nan_to_num(values), weights),  # of full values, and of anomalies
        "volume": np.einsum("tcsq,cs->tsq", known, volume),
        "area": np.einsum("tcs,c->ts", known.any(-1), area),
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
    sums: np.ndarray  # (times, sums, QUANTITIES, 2)
    volume: np.ndarray  # (times, sums, QUANTITIES)
    area: np.ndarray  # (times, sums)
    variance: np.ndarray  # (times, sums, 2), of the sums
    trend_variance: np.ndarray  # (sums, 2)


def _totals(run: Run, names: dict[tuple, str], times: Times, step: int) -> _Totals:
    """A batch of months at a time, so that memory does not grow with the series."""
    trend = _trend_weights(times)
    parts: dict[str, list] = {"sums": [], "volume": [], "area": [], "variance": []}
    trend_loadings = np.zeros(())
    for batch, first in enumerate(range(0, len(times), step)):
        own = [name for place, name in names.items() if place[0] == batch]
        for key in ("sums", "volume", "area"):
            parts[key].append(sum(read_chunk(run.folder, name, key) for name in own))
        loadings = np.asarray(sum(read_chunk(run.folder, name, "loadings").astype(complex) for name in own))
        parts["variance"].append((np.abs(loadings) ** 2).sum(-1))
        trend_loadings = trend_loadings + np.tensordot(trend[first : first + step], loadings, 1)
    joined = {key: np.concatenate(own) for key, own in parts.items()}
    return _Totals(**joined, trend_variance=(np.abs(trend_loadings) ** 2).sum(-1))


def _columns(totals: _Totals, times: Times, variables: tuple[str, ...], has_layers: bool) -> dict[str, tuple]:
    """Each column's values (times, sums), long name and units."""
    found = {"area_km2": (totals.area, "area of the cells that are mapped", "km2")}
    volume = np.where(totals.volume > 0, totals.volume, np.nan)
    for name in layers.quantities_of(variables) if has_layers else variables:
        k = layers.QUANTITIES.index(name)
        scale = error_scale = 1 / volume[..., k]
        if name == "heat_content":
            scale = ZJ_PER_GJ_M2_KM2 + 0 * scale
            error_scale = scale * layers.HEAT_CAPACITY * 1e4 / derived.GRAVITY / 1e9
        full, anomaly = np.moveaxis(totals.sums[:, :, k], -1, 0) * scale
        slot = k % len(VARIABLES)  # The error of heat is that of temperature.
        what = name.replace("_", " ")
        units = UNITS[name]
        found[name] = full, what, units
        found[f"{name}_sd"] = np.sqrt(totals.variance[..., slot]) * error_scale, f"standard error of {what}", units
        found[f"{name}_anomaly"] = anomaly, f"anomaly of {what} from its seasonal mean", units
        if len(times) > 1:
            trend = _trend_weights(times) @ full + 0 * full
            error = np.sqrt(totals.trend_variance[:, slot]) * error_scale
            found[f"{name}_trend"] = trend, f"trend of {what} over all the months", f"{units} year-1"
            found[f"{name}_trend_sd"] = error, f"standard error of the trend of {what}", f"{units} year-1"
    return found


def _dataset(columns: dict[str, tuple], times: Times, asked: Request, options: Series, model: str) -> xr.Dataset:
    summary = (
        f"Area means of monthly {model} maps on a {options.grid_degrees:g}° grid. A layer's mean is by volume. "
        "Standard errors are the mapping's, and count the correlation between cells and months."
    )
    dataset = xr.Dataset(attrs=cf.described("Area means of Argo temperature and salinity", summary, "series"))
    for name, (values, what, units) in columns.items():
        dataset[name] = ("level", "time"), values.T, {"long_name": what, "units": units}
    ends = np.array([(pressure, pressure) for pressure in asked.pressures] + asked.layers, float)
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
    reached = [own for own in layers.LAYERS if top <= own[0] + vertical.end_gap(own[0]) and bottom >= 0.95 * own[1]]
    levels = [level for level in vertical.kriging_levels(sample).tolist() if top - 10 <= level <= bottom + 10]
    return ([] if reached else levels[:: -(-len(levels) // 4) or 1]), reached


def plan_series(run: Run, options: Series, regions: list[int] | None = None) -> tuple[Plan, Request]:
    family = blend.chosen_family(run, options.model)
    require_measurements(family, "a series")
    context = open_context(context_of(run))
    times = _months(context, options)
    asked = Request(options.pressures, options.layers)
    if not options.pressures and not options.layers:
        asked = Request(*default_depths(context))
    return plan_chunks(run, family, options, asked, times, lambda grid: _inside(grid, options), regions), asked


def make_series(run: Run, options: Series, pool: Pool | None) -> xr.Dataset:
    plan, asked = plan_series(run, options)
    times = plan.times
    request = json.dumps(["series", vars(asked), options.grid_degrees])
    names = make_all(run, plan, series_chunk, (asked, options.grid_degrees), request, pool)
    columns = _columns(_totals(run, names, times, plan.shape[0]), times, run.variables, bool(asked.layers))
    return _dataset(columns, times, asked, options, blend.chosen_family(run, options.model).name)


def as_table(series: xr.Dataset) -> pd.DataFrame:
    """A row for each month and each pressure or layer."""
    table = series.drop_vars("time_bounds").to_dataframe(["time", "level"]).reset_index().drop(columns="level")
    first = ["time", "pressure", "top", "bottom"]
    return table[first + [name for name in table if name not in first]]
