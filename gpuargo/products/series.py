"""Area means and heat content through time, with errors that count the correlation between cells and months."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpuargo.errors import InputError, log
from gpuargo.inference.derived import GRAVITY
from gpuargo.inference.layers import HEAT_CAPACITY, QUANTITIES, quantities_of
from gpuargo.inference.simulate import mode_coefficients
from gpuargo.points import VARIABLES, YEAR_DAYS
from gpuargo.products import blend, time_weights
from gpuargo.products.chunk_plan import ChunkPlan, plan_chunks, prepare_masks
from gpuargo.products.chunks import Arrays, Chunk, read_array, write_arrays
from gpuargo.products.grid import record_months
from gpuargo.products.making import KEPT, Order, make_all, remove_scratch, scratch_for
from gpuargo.products.series_file import described
from gpuargo.products.series_grid import SeriesGrid, series_grid
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Series
from gpuargo.sweep.method_table import warn_of_times
from gpuargo.sweep.run import StoredRun
from gpuargo.times import Times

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
    volume = grid.volume * grid.unmasked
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


@dataclass(frozen=True)
class _Rows:
    """A series' times, and as weights on the months that are mapped: its values, their baseline, and its trend."""

    times: Times
    months: Times
    means: np.ndarray  # (times, months)
    baseline: np.ndarray | None  # (times, months)
    trend: np.ndarray | None  # (months,)

    @classmethod
    def of(cls, asked: Times, options: Series) -> "_Rows":
        of_baseline = time_weights.baseline_months(asked, options.baseline) if options.baseline else asked.months
        months = np.union1d(asked.months, of_baseline)
        times, of_asked = time_weights.annual_means(asked) if options.annual else (asked, np.eye(len(asked)))
        means = of_asked @ (asked.months[:, None] == months)
        baseline = None
        if options.baseline:
            baseline = of_asked @ time_weights.baseline_means(asked, of_baseline) @ (of_baseline[:, None] == months)
        trend = time_weights.trend(times) @ means if len(times) > 1 else None
        return cls(times, Times.monthly(months), means, baseline, trend)

    @property
    def has_short_trend(self) -> bool:
        return self.trend is not None and not time_weights.repeats_its_months(self.times)


def _sd(weights: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(..., levels), of sums with `weights` (..., months) of errors with `loadings` (months, levels, modes)."""
    by_level = [np.linalg.norm(weights @ of_level.astype(complex), axis=-1) for of_level in loadings.swapaxes(0, 1)]
    return np.stack(by_level, -1)


def _columns(totals: xr.Dataset, name: str, rows: _Rows, options: Series) -> dict[str, np.ndarray]:
    """One quantity's, by the endings of their names. Each is (times, levels), with any members first."""
    sums = totals.sel(quantity=name, variable=name.replace("heat_content", "temperature"))
    scale = error_scale = (1 / sums.volume.where(sums.volume > 0)).values[0]
    if name == "heat_content":
        scale = ZJ_PER_GJ_M2_KM2 + 0 * scale
        error_scale = ZJ_PER_DEGREE + 0 * scale
    anomaly = sums.anomaly.values * scale
    loadings = sums.loadings.isel(part=0).values
    from_baseline = rows.means if rows.baseline is None else rows.means - rows.baseline
    columns = {
        "": rows.means @ sums.value.values * scale,
        "_sd": _sd(rows.means, loadings) * error_scale,
        "_anomaly": from_baseline @ anomaly,
    }
    if rows.baseline is not None:
        columns["_anomaly_sd"] = _sd(from_baseline, loadings) * error_scale
    if rows.trend is not None:
        columns["_trend"] = np.tile(rows.trend @ anomaly, (len(rows.times), 1))
        trend_sd = _sd(rows.trend, sums.loadings.isel(part=-1).values) * error_scale
        columns["_trend_sd"] = np.tile(trend_sd, (len(rows.times), 1))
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
    rows: _Rows

    def order(self, wanted: np.ndarray, scratch: str) -> Order:
        loadings = "anomalies" if self.rows.has_short_trend else "values"
        return Order(self.chunks, self.chunks.batches(wanted, scratch), series_arrays, loadings)


def plan_series(
    run: StoredRun, options: Series, beside: ChunkPlan | None = None, fitted: list[int] | None = None
) -> SeriesPlan:
    """It is cut like the map `beside` it, if one pass can make both. `fitted` is as in `sources_of`."""
    family = blend.chosen_family(run, options.model)
    options.require_offers(family.name)
    rows = _Rows.of(record_months(Context.of(run), options.months), options)
    cells = series_grid(run, options)
    shape = beside.shape if beside and beside.can_share(family, cells.grid, cells.depths) else None
    chunks = plan_chunks(run, options, cells.grid, cells.depths, rows.months, rows.has_short_trend, shape, fitted)
    return SeriesPlan(chunks, cells, rows)


class SeriesWork:
    """One series. Once its `order` is made, it can be read."""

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
        folder = kept or scratch
        there = {name: f"{place}/{name}" for place in (KEPT, folder) for name in (run.folder / place).names()}
        names = [f"{month_id}.npz" for month_id in chunks.ids]
        self.kept_files = [there.get(name, f"{folder}/{name}") for name in names]
        self.order = self.plan.order(np.array([name not in there for name in names]), scratch)

    def _totals(self) -> xr.Dataset:
        """Over all the chunks. The loadings' parts are the value's, and then perhaps the anomaly's."""
        folder = self._run.folder
        for batch in self.order.batches:
            sums = {key: sum(read_array(folder, batch.file(place), key) for place in batch.places) for key in TOTALS}
            for k, row in enumerate(batch.rows):
                write_arrays(folder, self.kept_files[row], {key: np.asarray(total)[k] for key, total in sums.items()})
        totals = {
            key: (("month", *dimensions), np.array([read_array(folder, file, key) for file in self.kept_files]))
            for key, dimensions in TOTALS.items()
        }
        return xr.Dataset(totals, {"quantity": list(QUANTITIES), "variable": list(VARIABLES)})

    def dataset(self) -> xr.Dataset:
        run = self._run
        cells = self.plan.cells
        rows = self.plan.rows
        family = self.plan.chunks.family
        totals = self._totals()
        mapped_km2 = {name: totals.area.sel(quantity=name).values[0] for name in run.variables}
        missing = [blend.warn_of_unfitted(run, family, cells.grid.places), _warn_of_gaps(mapped_km2, cells)]
        each_row = np.ones((len(rows.times), 1))
        columns = {"area_km2": each_row * mapped_km2[run.variables[0]], "ocean_km2": each_row * cells.ocean_km2}
        for name in quantities_of(run.variables) if cells.depths.layers else run.variables:
            columns |= {name + end: values for end, values in _columns(totals, name, rows, self._options).items()}
        if "heat_content_trend" in columns:
            per_area = W_M2_PER_ZJ_YEAR_KM2 / np.where(columns["area_km2"] > 0, columns["area_km2"], np.nan)
            columns["heating_w_m2"] = columns["heat_content_trend"] * per_area
            columns["heating_w_m2_sd"] = columns["heat_content_trend_sd"] * per_area
        return described(columns, rows.times, cells, self._options, family.name, ". ".join(filter(None, missing)))


def make_series(run: StoredRun, options: Series, pool: Pool | None) -> xr.Dataset:
    scratch = scratch_for(options.model_dump(mode="json"))
    prepare_masks(run, options, pool)
    work = SeriesWork(run, options, scratch)
    make_all(run, [work.order], pool)
    dataset = work.dataset()
    remove_scratch(run, scratch)
    return dataset
