"""Area means and heat content through time, with errors that count the correlation between cells and months."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.inference.simulate import mode_coefficients
from gpuargo.points import YEAR_DAYS
from gpuargo.products import blend
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.chunks.files import Arrays
from gpuargo.products.chunks.kriging import Order, WantedLoadings, make_all
from gpuargo.products.chunks.planning import ChunkPlan, plan_chunks, prepare_masks
from gpuargo.products.chunks.scratch import own_scratch, remove_scratch
from gpuargo.products.layout import time_weights
from gpuargo.products.layout.record_times import record_months
from gpuargo.products.series.cells import SeriesGrid, series_grid
from gpuargo.products.series.fields import FieldsPlan
from gpuargo.products.series.files import described
from gpuargo.products.series.rows import SeriesRows
from gpuargo.products.series.totals import MonthlyTotals
from gpuargo.seawater.derived import GRAVITY
from gpuargo.seawater.layers import HEAT_CAPACITY, QUANTITIES, quantities_of
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Series
from gpuargo.sweep.method_table import warn_of_times
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import VARIABLES

ZJ_PER_GJ_M2_KM2 = 1e-6
ZJ_PER_DEGREE = ZJ_PER_GJ_M2_KM2 * HEAT_CAPACITY * 1e4 / GRAVITY / 1e9  # in a volume of 1 km² dbar
W_M2_PER_ZJ_YEAR_KM2 = 1e21 / (YEAR_DAYS * 86_400) / 1e6
TOLERATED_GAP = 0.001  # of the area, which may be missing without a warning
TOTALS = dict.fromkeys(("value", "anomaly", "volume", "area"), ("level", "quantity")) | {
    "loadings": ("part", "level", "variable", "mode")
}


def series_arrays(context: Context, chunk: Chunk, cells: xr.Dataset) -> Arrays:
    """Sums over the chunk's cells, along (times, depths, QUANTITIES)."""
    grid = chunk.grid
    assert grid.volume is not None and grid.area_km2 is not None
    volume = np.where(grid.unmasked, grid.volume, 0.0)
    known = cells.value.notnull().values
    # A cell's heat is already summed over a column, whose depth was rounded.
    column_dbar = np.hstack([np.ones(grid.levels.shape), grid.bottoms - [top for top, _ in chunk.depths.layers]])
    weights = np.stack([volume, volume, np.nan_to_num(volume / column_dbar)], -1)
    return {
        "value": np.einsum("ctdq,cdq->tdq", cells.value.fillna(0), weights),
        "anomaly": np.einsum("ctdq,cdq->tdq", cells.anomaly.fillna(0), weights),
        "volume": np.einsum("ctdq,cd->tdq", known, volume),
        "area": np.einsum("ctdq,cd->tdq", known, grid.area_km2),
    }


def _sd(weights: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(..., levels), of sums with `weights` (..., months) of errors with `loadings` (months, levels, modes)."""
    by_level = [np.linalg.norm(weights @ of_level.astype(complex), axis=-1) for of_level in loadings.swapaxes(0, 1)]
    return np.stack(by_level, -1)


def _columns(totals: xr.Dataset, name: str, rows: SeriesRows, options: Series) -> dict[str, np.ndarray]:
    """One quantity's, by the endings of their names. Each is (times, levels), with any members first."""
    sums = totals.sel(quantity=name, variable=name.replace("heat_content", "temperature"))
    volume = sums.volume.values[0]
    is_mapped = volume > 0
    if name == "heat_content":
        scale = np.where(is_mapped, ZJ_PER_GJ_M2_KM2, np.nan)
        error_scale = np.where(is_mapped, ZJ_PER_DEGREE, np.nan)
    else:
        scale = error_scale = 1 / np.where(is_mapped, volume, np.nan)
    anomaly = sums.anomaly.values * scale
    loadings = sums.loadings.isel(part=0).values
    columns = {
        "": rows.means @ sums.value.values * scale,
        "_sd": _sd(rows.means, loadings) * error_scale,
        "_anomaly": rows.from_baseline @ anomaly,
    }
    if rows.baseline is not None:
        columns["_anomaly_sd"] = _sd(rows.from_baseline, loadings) * error_scale
    if rows.trend is not None:
        columns["_trend"] = rows.in_each(rows.trend @ anomaly)
        trend_sd = _sd(rows.trend, sums.loadings.isel(part=-1).values) * error_scale
        columns["_trend_sd"] = rows.in_each(trend_sd)
    if options.members:
        errors = (loadings @ mode_coefficients(options.seed, options.members, loadings.shape[-1]).T).real
        columns["_members"] = columns[""] + np.einsum("tm,mln->ntl", rows.means, errors) * error_scale
    return columns


def _warn_of_gaps(mapped_km2: dict[str, np.ndarray], cells: SeriesGrid) -> str:
    """Returns the warning, if there is one."""
    shares = np.array(list(mapped_km2.values())) / np.where(cells.ocean_km2 > 0, cells.ocean_km2, np.nan)
    if not (shares > 0).any():
        raise InputError("the run has no data at those depths in that area; change the pressures or the layers")
    variable, depth = np.unravel_index(np.nanargmin(shares), shares.shape)
    if shares[variable, depth] > 1 - TOLERATED_GAP:
        return ""
    top, bottom = cells.depths.ends[depth]
    where = f"from {top:g} to {bottom:g} dbar" if bottom > top else f"at {top:g} dbar"
    warning = (
        f"{1 - shares[variable, depth]:.1%} of the area has no {list(mapped_km2)[variable]} {where}, and is missing "
        "from the sums: no fitted region reaches it, its basin has no data, or it is beyond max_distance_km"
    )
    log.warning("%s. Compare area_km2 with ocean_km2", warning)
    return warning


@dataclass(frozen=True)
class SeriesPlan:
    chunks: ChunkPlan
    cells: SeriesGrid
    rows: SeriesRows
    fields: FieldsPlan | None

    def order(self, wanted: np.ndarray, scratch: str) -> Order:
        loadings = WantedLoadings(of_anomalies=self.rows.has_short_trend)
        return Order(self.chunks, self.chunks.batches(wanted, scratch), series_arrays, loadings)


def plan_series(
    run: StoredRun, options: Series, beside: ChunkPlan | None = None, fitted: list[int] | None = None
) -> SeriesPlan:
    """It is cut like the map `beside` it, if one pass can make both. `fitted` is as in `sources_of`."""
    family = blend.chosen_family(run, options.model)
    options.require_abilities(family.name)
    rows = SeriesRows.of(record_months(Context.of(run), options.months), options)
    cells = series_grid(run, options)
    shape = beside.shape if beside and beside.can_share(family, cells.grid, cells.depths) else None
    chunks = plan_chunks(run, options, cells.grid, cells.depths, rows.months, rows.has_short_trend, shape, fitted)
    fields = FieldsPlan.of(run, options, rows, cells.depths, fitted) if options.fields else None
    return SeriesPlan(chunks, cells, rows, fields)


class SeriesWork:
    """One series. Once its `orders` are made, it can be read."""

    def __init__(
        self, run: StoredRun, options: Series, scratch: str, kept: str | None = None, beside: ChunkPlan | None = None
    ) -> None:
        """Each month's totals go in the folder `kept`, or else in `scratch`."""
        self._run = run
        self._options = options
        self.plan = plan_series(run, options, beside)
        chunks = self.plan.chunks
        warn_of_times(chunks.family, Context.of(run).profiles, chunks.times.middles)
        if self.plan.rows.has_short_trend:
            log.warning(time_weights.SHORT_TREND)
        parts: list[SeriesPlan | FieldsPlan] = [self.plan, self.plan.fields] if self.plan.fields else [self.plan]
        self._kept = [MonthlyTotals(run.folder, part.chunks, kept or scratch) for part in parts]
        self.kept_files = [file for totals in self._kept for file in totals.files]
        self.orders = [part.order(totals.missing, scratch) for part, totals in zip(parts, self._kept)]

    def _totals(self) -> xr.Dataset:
        """Over all the chunks. The loadings' parts are the value's, and then perhaps the anomaly's."""
        arrays = self._kept[0].gathered(self.orders[0], TOTALS)
        totals = {key: (("month", *dimensions), arrays[key]) for key, dimensions in TOTALS.items()}
        return xr.Dataset(totals, {"quantity": list(QUANTITIES), "variable": list(VARIABLES)})

    def _derived_columns(self) -> dict[str, np.ndarray]:
        fields = self.plan.fields
        if fields is None:
            return {}
        totals = self._kept[-1].gathered(self.orders[-1], fields.keys)
        return {
            name + ending: values
            for name in fields.names
            for ending, values in fields.columns(name, totals, self._options.members).items()
        }

    def dataset(self) -> xr.Dataset:
        run = self._run
        cells = self.plan.cells
        rows = self.plan.rows
        family = self.plan.chunks.family
        totals = self._totals()
        mapped_km2 = {name: totals.area.sel(quantity=name).values[0] for name in run.variables}
        missing = [blend.warn_of_unfitted(run, family, cells.grid.places), _warn_of_gaps(mapped_km2, cells)]
        columns = {"area_km2": rows.in_each(mapped_km2[run.variables[0]]), "ocean_km2": rows.in_each(cells.ocean_km2)}
        for name in quantities_of(run.variables) if cells.depths.layers else run.variables:
            columns |= {name + end: values for end, values in _columns(totals, name, rows, self._options).items()}
        if "heat_content_trend" in columns:
            per_area = W_M2_PER_ZJ_YEAR_KM2 / np.where(columns["area_km2"] > 0, columns["area_km2"], np.nan)
            columns["heating_w_m2"] = columns["heat_content_trend"] * per_area
            columns["heating_w_m2_sd"] = columns["heat_content_trend_sd"] * per_area
        columns |= self._derived_columns()
        return described(columns, rows.times, cells, self._options, family.name, ". ".join(filter(None, missing)))


def make_series(run: StoredRun, options: Series, pool: Pool | None) -> xr.Dataset:
    with own_scratch(run, options.model_dump(mode="json")) as scratch:
        prepare_masks(run, options, pool)
        work = SeriesWork(run, options, scratch)
        make_all(run, work.orders, pool)
        dataset = work.dataset()
        remove_scratch(run, scratch)
    return dataset
