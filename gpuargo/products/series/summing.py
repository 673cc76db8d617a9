"""Area means and heat content through time, with errors that count the correlation between cells and months."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.inference.simulate import mode_coefficients
from gpuargo.points import YEAR_DAYS
from gpuargo.products import blend
from gpuargo.products.cf import FULL
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.chunks.files import Arrays
from gpuargo.products.chunks.kriging import Order, WantedLoadings, make_all
from gpuargo.products.chunks.planning import ChunkPlan, plan_chunks, prepare_masks
from gpuargo.products.chunks.scratch import own_scratch, remove_scratch
from gpuargo.products.layout import time_weights
from gpuargo.products.layout.record_times import record_months
from gpuargo.products.series.cells import SeriesGrid, series_grid
from gpuargo.products.series.fields import FieldsPlan
from gpuargo.products.series.files import by_box, described
from gpuargo.products.series.monthly_estimate import MonthlyEstimate
from gpuargo.products.series.rows import SeriesRows
from gpuargo.products.series.totals import MonthlyTotals
from gpuargo.seawater.layers import HEAT_CAPACITY, QUANTITIES, quantities_of
from gpuargo.seawater.mapped_water import GRAVITY
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import warn_of_times
from gpuargo.sweep.product_tables import Series
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import VARIABLES

ZJ_PER_GJ_M2_KM2 = 1e-6
ZJ_PER_DEGREE = ZJ_PER_GJ_M2_KM2 * HEAT_CAPACITY * 1e4 / GRAVITY / 1e9  # in a volume of 1 km² dbar
W_M2_PER_ZJ_YEAR_KM2 = 1e21 / (YEAR_DAYS * 86_400) / 1e6
TOLERATED_GAP = 0.001  # of the area, which may be missing without a warning
TOTALS = dict.fromkeys(("value", "anomaly", "volume", "anomaly_volume", "area"), ("level", "quantity")) | {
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
        "anomaly_volume": np.einsum("ctdq,cd->tdq", cells.anomaly.notnull(), volume),  # A baseline may have gaps.
        "area": np.einsum("ctdq,cd->tdq", known, grid.area_km2),
    }


def _estimate(totals: xr.Dataset, name: str, options: Series) -> MonthlyEstimate:
    sums = totals.sel(quantity=name, variable=name.replace("heat_content", "temperature"))
    volume, anomaly_volume = (each.where(each > 0).values for each in (sums.volume, sums.anomaly_volume))
    if name == "heat_content":
        scale, anomaly_scale = (np.where(each > 0, ZJ_PER_GJ_M2_KM2, np.nan) for each in (volume, anomaly_volume))
        error_scale = np.where(volume > 0, ZJ_PER_DEGREE, np.nan)
    else:
        scale = error_scale = 1 / volume
        anomaly_scale = 1 / anomaly_volume
    loadings, trend_loadings = (sums.loadings.isel(part=k).values * error_scale[..., None] for k in (0, -1))
    members = (loadings @ mode_coefficients(options.seed, options.members, loadings.shape[-1]).T).real
    anomaly = sums.anomaly.values * anomaly_scale
    return MonthlyEstimate(sums.value.values * scale, anomaly, loadings, trend_loadings, members)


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


def plan_boxes(
    run: StoredRun, options: Series, beside: ChunkPlan | None = None, fitted: list[int] | None = None
) -> dict[str, SeriesPlan]:
    """By the names of `Series.by_box`. All have the depths of the first."""
    plans: dict[str, SeriesPlan] = {}
    depths: dict[str, list] = {}
    for name, of_box in options.by_box.items():
        try:
            plans[name] = plan_series(run, of_box.model_copy(update=depths), beside, fitted)
        except InputError as error:
            raise InputError(f"the box {name}: {error}") if name else error from None
        depths = {"pressures": plans[name].cells.depths.pressures, "layers": plans[name].cells.depths.layers}
    return plans


class _AreaWork:
    """One area of a series."""

    def __init__(self, run: StoredRun, options: Series, plan: SeriesPlan, scratch: str, kept: str) -> None:
        self._run = run
        self._options = options
        self.plan = plan
        parts: list[SeriesPlan | FieldsPlan] = [plan, plan.fields] if plan.fields else [plan]
        self.kept = [MonthlyTotals(run.folder, part.chunks, kept) for part in parts]
        self.orders = [part.order(totals.missing, scratch) for part, totals in zip(parts, self.kept)]

    @cached_property
    def _totals(self) -> xr.Dataset:
        """Over all the chunks. The loadings' parts are the value's, and then perhaps the anomaly's."""
        arrays = self.kept[0].gathered(self.orders[0], TOTALS)
        totals = {key: (("month", *dimensions), arrays[key]) for key, dimensions in TOTALS.items()}
        return xr.Dataset(totals, {"quantity": list(QUANTITIES), "variable": list(VARIABLES)})

    @cached_property
    def _field_totals(self) -> Arrays:
        return self.kept[-1].gathered(self.orders[-1], self.plan.fields.keys) if self.plan.fields else {}

    def estimate(self, name: str) -> MonthlyEstimate:
        if self.plan.fields and name in self.plan.fields.names:
            return self.plan.fields.estimate(name, self._field_totals, self._options.members)
        return _estimate(self._totals, name, self._options)

    def areas(self) -> tuple[dict[str, np.ndarray], list[str]]:
        """Their columns, and what is missing from them, of which it warns."""
        run = self._run
        cells = self.plan.cells
        rows = self.plan.rows
        mapped_km2 = {name: self._totals.area.sel(quantity=name).values[0] for name in run.variables}
        unfitted = blend.warn_of_unfitted(run, self.plan.chunks.family, cells.grid.places)
        columns = {"area_km2": rows.in_each(mapped_km2[run.variables[0]]), "ocean_km2": rows.in_each(cells.ocean_km2)}
        return columns, [unfitted, _warn_of_gaps(mapped_km2, cells)]


def _heating(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if not {"heat_content_trend", "area_km2"} <= set(columns):
        return {}
    per_area = W_M2_PER_ZJ_YEAR_KM2 / np.where(columns["area_km2"] > 0, columns["area_km2"], np.nan)
    return {f"heating_w_m2{end}": columns[f"heat_content_trend{end}"] * per_area for end in ("", "_sd")}


class SeriesWork:
    """One series, of one area or of several boxes. Once its `orders` are made, it can be read."""

    def __init__(
        self, run: StoredRun, options: Series, scratch: str, kept: str | None = None, beside: ChunkPlan | None = None
    ) -> None:
        """Each month's totals go in the folder `kept`, or else in `scratch`."""
        self._run = run
        self._options = options
        plans = plan_boxes(run, options, beside)
        self._plan = plan = next(iter(plans.values()))
        warn_of_times(plan.chunks.family, Context.of(run).profiles, plan.chunks.times.middles)
        if plan.rows.has_short_trend:
            log.warning(time_weights.SHORT_TREND)
        self._areas = {name: _AreaWork(run, options, each, scratch, kept or scratch) for name, each in plans.items()}
        self.kept_files = [file for area in self._areas.values() for totals in area.kept for file in totals.files]
        self.orders = [order for area in self._areas.values() for order in area.orders]

    def _columns(
        self, areas: dict[str, np.ndarray], area: _AreaWork, less: _AreaWork | None = None
    ) -> dict[str, np.ndarray]:
        """Of one area, after its `areas`; or of the difference of two, which has none."""
        plan = self._plan

        def of(names: Iterable[str]) -> dict[str, np.ndarray]:
            columns: dict[str, np.ndarray] = {}
            for name in names:
                estimate = area.estimate(name) - less.estimate(name) if less else area.estimate(name)
                columns |= {name + ending: values for ending, values in estimate.columns(plan.rows).items()}
            return columns

        quantities = quantities_of(self._run.variables) if plan.cells.depths.layers else self._run.variables
        columns = areas | of(quantities)
        columns |= _heating(columns)
        columns |= of(plan.fields.names if plan.fields else [])
        return columns | {name + FULL: columns[name] for name in quantities}

    def dataset(self) -> xr.Dataset:
        plan = self._plan
        boxes = {}
        missing = []
        for name, area in self._areas.items():
            columns, lacks = area.areas()
            boxes[name] = self._columns(columns, area)
            missing += [f"In {name}, {lack}" if name else lack for lack in lacks if lack]
        for first, second in combinations(self._areas, 2):
            boxes[f"{first} - {second}"] = self._columns({}, self._areas[first], self._areas[second])
        about = plan.rows.times, plan.cells, self._options, plan.chunks.family.name, ". ".join(missing)
        datasets = {name: described(columns, *about) for name, columns in boxes.items()}
        return by_box(datasets, self._options) if self._options.boxes else datasets[""]


def make_series(run: StoredRun, options: Series, pool: Pool | None) -> xr.Dataset:
    with own_scratch(run, options.model_dump(mode="json")) as scratch:
        prepare_masks(run, options, pool)
        work = SeriesWork(run, options, scratch)
        make_all(run, work.orders, pool)
        dataset = work.dataset()
        remove_scratch(run, scratch)
    return dataset
