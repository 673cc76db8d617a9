"""Area means of derived fields. They are not linear in what is kriged, so their errors come from members."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from gpuargo.method.prediction import Ensemble
from gpuargo.models import vertical
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.chunks.fields import derived_fields, versions_of
from gpuargo.products.chunks.files import Arrays
from gpuargo.products.chunks.kriging import Order
from gpuargo.products.chunks.planning import ChunkPlan, plan_chunks
from gpuargo.products.layout.grid import Depths
from gpuargo.products.series.cells import series_grid
from gpuargo.products.series.rows import SeriesRows
from gpuargo.seawater import derived
from gpuargo.seawater.layers import quadrature
from gpuargo.sweep.context import Context
from gpuargo.sweep.job import Series
from gpuargo.sweep.run import StoredRun


def _mixed_layer_versions(context: Context, chunk: Chunk) -> xr.DataArray:
    depth = chunk.mixed_layer(context).transpose("time", "cell", "member")
    value = depth.value.values[..., None]
    versions = [value, value + depth.members.values, value - depth.anomaly.values[..., None]]
    return xr.DataArray(np.concatenate(versions, -1), dims=("time", "cell", "version"))


def _sums(names: list[str], context: Context, chunk: Chunk, cells: xr.Dataset) -> Arrays:
    """For each field, its total and its area: (times, 2, pressures, versions). One of the column has one pressure."""
    assert chunk.grid.area_km2 is not None
    fields = derived_fields(names, chunk, versions_of(chunk, cells, with_climatology=True))
    if chunk.depths.mixed_layer:
        fields[derived.MIXED_LAYER] = _mixed_layer_versions(context, chunk)
    sums = {}
    for name, field in fields.items():
        values = field.values if "depth" in field.dims else field.values[:, :, None]
        area_km2 = chunk.grid.area_km2[:, : values.shape[2], None]
        known = np.isfinite(values)
        total = np.where(known, values * area_km2, 0.0).sum(1)
        sums[name] = np.stack([total, np.where(known, area_km2, 0.0).sum(1)], 1)
    return sums


def _trend_key(name: str) -> str:
    return f"{name} for a short trend"


def field_arrays(names: list[str], short_trend: bool, context: Context, chunk: Chunk, cells: xr.Dataset) -> Arrays:
    arrays = _sums(names, context, chunk, cells)
    if short_trend:
        chunk = replace(chunk, depths=chunk.depths.with_errors_of_anomalies())
        arrays |= {_trend_key(name): sums for name, sums in _sums(names, context, chunk, chunk.kriged(context)).items()}
    return arrays


def _depth_weights(depths: Depths) -> list[dict[float, float]]:
    """For each of a series' depths, the weight of each pressure. A layer is summed over the standard ones."""
    weights = [{pressure: 1.0} for pressure in depths.pressures]
    standard = derived.COLUMN_PRESSURES.tolist()
    for layer in depths.layers:
        nodes, widths = quadrature(layer)
        dbar = widths @ vertical.hats(nodes, standard)
        weights.append({pressure: width for pressure, width in zip(standard, dbar.tolist()) if width > 0})
    return weights


def _root_mean_square(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, -1))


@dataclass(frozen=True)
class FieldsPlan:
    names: list[str]
    chunks: ChunkPlan
    rows: SeriesRows
    weights: np.ndarray  # (the series' depths, the pressures that are kriged)

    @classmethod
    def of(
        cls, run: StoredRun, options: Series, rows: SeriesRows, depths: Depths, fitted: list[int] | None
    ) -> "FieldsPlan":
        """`depths` are the series' own."""
        derived.require_variables(options.fields, run.variables)
        by_depth = _depth_weights(depths)
        pressures = derived.pressures_for(options.fields, [pressure for own in by_depth for pressure in own])
        weights = np.array([[own.get(pressure, 0.0) for pressure in pressures] for own in by_depth])
        grid = series_grid(run, options.model_copy(update={"pressures": pressures, "layers": []})).grid
        ensemble = Ensemble(max(options.members, derived.FEWEST_MEMBERS), options.seed)
        kriged = Depths(
            pressures, [], ensemble, mixed_layer=derived.MIXED_LAYER in options.fields, baseline=depths.baseline
        )
        contents = [options.fields, rows.has_short_trend]
        return cls(
            options.fields, plan_chunks(run, options, grid, kriged, rows.months, contents, None, fitted), rows, weights
        )

    @property
    def keys(self) -> list[str]:
        """Of its totals."""
        return [*self.names, *map(_trend_key, self.names)] if self.rows.has_short_trend else self.names

    def order(self, wanted: np.ndarray, scratch: str) -> Order:
        finish = partial(field_arrays, self.names, self.rows.has_short_trend)
        return Order(self.chunks, self.chunks.batches(wanted, scratch), finish)

    def _means(self, name: str, sums: np.ndarray) -> np.ndarray:
        """(months, depths, versions). A field of the whole column is the same at each of the series' depths."""
        weights = self.weights if derived.FIELDS[name].on_pressures else np.ones((len(self.weights), 1))
        total, area = np.moveaxis(weights @ sums, 1, 0)
        return total / np.where(area > 0, area, np.nan)

    def columns(self, name: str, totals: Arrays, members: int) -> dict[str, np.ndarray]:
        """One field's, by the endings of their names. Each is (times, levels), with any members first."""
        rows = self.rows
        means = self._means(name, totals[name])
        value = means[..., 0]
        errors = means[..., 1:-1] - value[..., None]
        anomaly = value - means[..., -1]
        in_rows = np.tensordot(rows.means, errors, 1)
        columns = {"": rows.means @ value, "_sd": _root_mean_square(in_rows), "_anomaly": rows.from_baseline @ anomaly}
        if rows.baseline is not None:
            columns["_anomaly_sd"] = _root_mean_square(np.tensordot(rows.from_baseline, errors, 1))
        if rows.trend is not None:
            if rows.has_short_trend:
                errors = self._means(name, totals[_trend_key(name)])[..., 1:-1] - value[..., None]
            columns["_trend"] = rows.in_each(rows.trend @ anomaly)
            columns["_trend_sd"] = rows.in_each(_root_mean_square(np.tensordot(rows.trend, errors, 1)))
        if members:
            columns["_members"] = columns[""] + np.moveaxis(in_rows[..., :members], -1, 0)
        return columns
