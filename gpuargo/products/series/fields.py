"""Area means of derived fields. They are not linear in what is kriged, so their errors come from members."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from gpuargo.method.prediction import Ensemble
from gpuargo.models import vertical
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.chunks.fields import in_time, mixed_layer_versions, waters_of
from gpuargo.products.chunks.files import Arrays
from gpuargo.products.chunks.kriging import Order
from gpuargo.products.chunks.planning import ChunkPlan, plan_chunks
from gpuargo.products.layout.grid import Depths
from gpuargo.products.series.cells import series_grid
from gpuargo.products.series.monthly_estimate import MonthlyEstimate
from gpuargo.products.series.rows import SeriesRows
from gpuargo.seawater import derived
from gpuargo.seawater.layers import quadrature
from gpuargo.seawater.mapped_water import COLUMN_PRESSURES
from gpuargo.sweep.context import Context
from gpuargo.sweep.product_tables import Series
from gpuargo.sweep.run import StoredRun


def _sums(names: list[str], wanted: list[float], context: Context, chunk: Chunk, cells: xr.Dataset) -> Arrays:
    """For each field, its total and its area: (times, 2, pressures, versions). One of the column has one pressure."""
    assert chunk.grid.area_km2 is not None
    fields = in_time(partial(derived.computed, names), waters_of(chunk, cells, wanted, with_climatology=True))
    if chunk.depths.mixed_layer:
        fields[derived.MIXED_LAYER] = mixed_layer_versions(context, chunk)
    own_km2 = (chunk.grid.area_km2 * chunk.grid.is_own[:, None])[..., None]
    sums = {}
    for name, field in fields.items():
        values = field.values if "depth" in field.dims else field.values[:, :, None]
        area_km2 = own_km2[:, np.searchsorted(chunk.depths.pressures, wanted) if "depth" in field.dims else [0]]
        known = np.isfinite(values)
        total = np.where(known, values * area_km2, 0.0).sum(1)
        sums[name] = np.stack([total, np.where(known, area_km2, 0.0).sum(1)], 1)
    return sums


def _trend_key(name: str) -> str:
    return f"{name} for a short trend"


def field_arrays(
    names: list[str], wanted: list[float], short_trend: bool, context: Context, chunk: Chunk, cells: xr.Dataset
) -> Arrays:
    arrays = _sums(names, wanted, context, chunk, cells)
    if short_trend:
        chunk = replace(chunk, depths=chunk.depths.with_errors_of_anomalies())
        of_trend = _sums(names, wanted, context, chunk, chunk.kriged(context))
        arrays |= {_trend_key(name): sums for name, sums in of_trend.items()}
    return arrays


def _depth_weights(depths: Depths) -> list[dict[float, float]]:
    """For each of a series' depths, the weight of each pressure. A layer is summed over the standard ones."""
    weights = [{pressure: 1.0} for pressure in depths.pressures]
    standard = COLUMN_PRESSURES.tolist()
    for layer in depths.layers:
        nodes, widths = quadrature(layer)
        dbar = widths @ vertical.hats(nodes, standard)
        weights.append({pressure: width for pressure, width in zip(standard, dbar.tolist()) if width > 0})
    return weights


@dataclass(frozen=True)
class FieldsPlan:
    names: list[str]
    chunks: ChunkPlan
    rows: SeriesRows
    pressures: list[float]  # at which the fields are summed
    weights: np.ndarray  # (the series' depths, those pressures)

    @classmethod
    def of(
        cls, run: StoredRun, options: Series, rows: SeriesRows, depths: Depths, fitted: list[int] | None
    ) -> "FieldsPlan":
        """`depths` are the series' own."""
        names = derived.with_components(options.fields)
        derived.require_variables(names, run.variables)
        by_depth = _depth_weights(depths)
        wanted = sorted({float(pressure) for own in by_depth for pressure in own})
        weights = np.array([[own.get(pressure, 0.0) for pressure in wanted] for own in by_depth])
        pressures = derived.pressures_for(names, wanted)
        grid = series_grid(run, options.model_copy(update={"pressures": pressures, "layers": []})).grid
        kriged = Depths(
            pressures,
            [],
            Ensemble(max(options.members, derived.FEWEST_MEMBERS), options.seed),
            mixed_layer=derived.MIXED_LAYER in names,
            baseline=depths.baseline,
            with_rim=derived.needs_neighbours(names),
        )
        contents = [names, wanted, rows.has_short_trend]
        chunks = plan_chunks(run, options, grid, kriged, rows.months, contents, None, fitted)
        return cls(names, chunks, rows, wanted, weights)

    @property
    def keys(self) -> list[str]:
        """Of its totals."""
        return [*self.names, *map(_trend_key, self.names)] if self.rows.has_short_trend else self.names

    def order(self, wanted: np.ndarray, scratch: str) -> Order:
        finish = partial(field_arrays, self.names, self.pressures, self.rows.has_short_trend)
        return Order(self.chunks, self.chunks.batches(wanted, scratch), finish)

    def _means(self, name: str, sums: np.ndarray) -> np.ndarray:
        """(months, depths, versions). A field of the whole column is the same at each of the series' depths."""
        weights = self.weights if derived.named(name).on_pressures else np.ones((len(self.weights), 1))
        total, area = np.moveaxis(weights @ sums, 1, 0)
        return total / np.where(area > 0, area, np.nan)

    def estimate(self, name: str, totals: Arrays, members: int) -> MonthlyEstimate:
        """Each member is a mode of the error."""
        means = self._means(name, totals[name])
        of_trend = self._means(name, totals[_trend_key(name)]) if self.rows.has_short_trend else means
        errors, trend_errors = (each[..., 1:-1] - means[..., :1] for each in (means, of_trend))
        scale = errors.shape[-1] ** -0.5
        anomaly = means[..., 0] - means[..., -1]
        return MonthlyEstimate(means[..., 0], anomaly, scale * errors, scale * trend_errors, errors[..., :members])
