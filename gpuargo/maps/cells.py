"""One region's predictions at a map's cells."""

from dataclasses import dataclass, replace

import numpy as np

from gpuargo.inference import layers
from gpuargo.inference.measured import vertical_sums, waves
from gpuargo.inference.measured.kriging import Batch, Kriged, LevelKriger, Targets
from gpuargo.maps import blend
from gpuargo.maps.blend import Prediction
from gpuargo.maps.grid import Grid, Times
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import VARIABLES, slots
from gpuargo.sweep.region import Region


@dataclass(frozen=True)
class Request:
    pressures: list[float]
    layers: list[layers.Layer]
    members: int = 0
    seed: int = 0


@dataclass(frozen=True)
class Cells:
    """Each array's first axis runs over the times, and within each over the cells.

    The last holds the anomaly, its sd and the full value; then each member's departure from those. On levels at an
    instant, the members come once more, with what a new measurement would add.
    """

    levels: np.ndarray  # (times * cells, pressures, 2, 3 + ...)
    layers: np.ndarray  # (times * cells, layers, QUANTITIES, 3 + members)
    trust: np.ndarray  # (times * cells,)


def of_residuals(
    model: CovarianceModel, region: Region, grid: Grid, times: Times, asked: Request, backend: str
) -> Cells:
    heads = times.of(grid.places)
    bottoms = np.tile(grid.bottoms, (len(times), 1))
    targets = layers.columns(heads, np.array(asked.pressures))
    on_levels = blend.at_points(model, region, targets, blend.Kriging(backend)).stacked()
    in_layers = np.full((*bottoms.shape, len(layers.QUANTITIES), 3), np.nan)
    for k, (top, _) in enumerate(asked.layers):
        for bottom in np.unique(bottoms[np.isfinite(bottoms[:, k]), k]):
            rows = bottoms[:, k] == bottom
            in_layers[rows, k] = blend.in_layers(model, region, heads[rows], [(top, bottom)], backend).stacked()[:, 0]
    return Cells(on_levels.reshape(len(heads), -1, *on_levels.shape[1:]), in_layers, np.ones(len(heads)))


def _stacked(values: vertical_sums.Values, members: np.ndarray) -> np.ndarray:
    """A map says nothing where the water has no data."""
    stacked = np.concatenate([Prediction(values.anomaly, values.sd, values.full).stacked(), members], -1)
    return np.where(values.blind[..., None], np.nan, stacked)


class MeasuredCells:
    """A model of measured values, kriged once on the levels that all the pressures and layers need."""

    def __init__(self, kriger: LevelKriger, grid: Grid, times: Times, asked: Request) -> None:
        self.kriger = kriger
        self.asked = asked
        self.heads = times.of(grid.places)
        # A masked layer is worked out to its full depth, which is simpler than leaving it out.
        self.bottoms = np.tile(
            np.where(np.isnan(grid.bottoms), [b for _, b in asked.layers], grid.bottoms), (len(times), 1)
        )
        spanned = [vertical_sums.layer_nodes(top, self.bottoms[:, k])[0] for k, (top, _) in enumerate(asked.layers)]
        wanted = vertical_sums.levels_for(kriger, np.unique(np.concatenate([asked.pressures, *spanned], axis=None)))
        days = None if times.days is None else np.repeat(times.days, len(grid.kept))
        self.targets = Targets(self.heads, wanted, measured=False, days=days)
        self._xi = waves.coefficients(asked.seed, asked.members)

    def on_levels(self, kriged: Kriged) -> tuple[vertical_sums.Values, vertical_sums.Interpolation]:
        column = np.repeat(np.arange(len(self.heads)), len(self.asked.pressures))
        pressure = np.tile(np.array(self.asked.pressures, float), len(self.heads))
        return vertical_sums.at_pressures(self.kriger, self.targets.levels, kriged, column, pressure)

    def gap_sd(self, between: vertical_sums.Interpolation) -> np.ndarray:
        """(cells * pressures, variables)."""
        return between.gap_sd(self.kriger.model.reference(self.kriger.table.levels[self.targets.levels]))

    def in_layer(self, kriged: Kriged, k: int) -> vertical_sums.LayerSums:
        top = self.asked.layers[k][0]
        return vertical_sums.in_layer(self.kriger, self.targets.levels, kriged, self.heads, top, self.bottoms[:, k])

    def _with_members(self) -> tuple[Kriged, np.ndarray, np.ndarray]:
        """And the members' errors, (cells, levels, variables, members): of the ocean, and a measurement's own."""
        shape = len(self.heads), len(self.targets.levels), len(self.kriger.model.variables), self.asked.members
        errors = np.zeros(shape, np.float32)
        if not self.asked.members:
            return self.kriger.krige(self.targets, bool(self.asked.layers)), errors, errors
        xi = self._xi
        drawn = waves.ErrorWaves(self.kriger, self.targets)

        def draw(batch: Batch, factors: np.ndarray) -> None:
            errors[batch.rows] += drawn.draws(batch, xi) * factors[..., None]

        kriged = self.kriger.krige(self.targets, bool(self.asked.layers), draw)
        noise = drawn.noise(xi) * kriged.factors[..., None] if self.targets.days is None else errors[..., :0]
        return kriged, errors, noise

    def _as_measured(self, kriged: Kriged) -> Kriged:
        fields = self.kriger.fields
        noise = fields.variances[self.targets.levels, :, fields.n_ocean : len(fields.each)].sum(-1)
        return replace(kriged, sd=np.sqrt(kriged.sd**2 + noise * kriged.factors**2))

    def cells(self, kriged: Kriged | None = None) -> Cells:
        variables = self.kriger.model.variables
        count = len(self.heads)
        if kriged is None:
            kriged, errors, noise = self._with_members()
        else:
            errors = noise = np.zeros((*kriged.value.shape, 0))
        values, between = self.on_levels(self._as_measured(kriged) if self.targets.days is None else kriged)
        shape = self._xi[:, waves.SHAPE_WAVE].real
        members = between.of(errors) + self.gap_sd(between)[..., None] * shape
        stacked = _stacked(values, np.concatenate([members, between.of(noise)], -1))
        on_levels = np.full((len(stacked), len(VARIABLES), stacked.shape[-1]), np.nan)
        on_levels[:, slots(variables)] = stacked
        in_layers = np.empty((count, len(self.asked.layers), len(layers.QUANTITIES), 3 + errors.shape[-1]))
        for k in range(len(self.asked.layers)):
            sums = self.in_layer(kriged, k)
            means = np.einsum("clv,clvm->cvm", sums.weights, errors) + sums.gap_sd[..., None] * shape
            in_layers[:, k] = _stacked(sums.values, vertical_sums.as_quantities(means, sums.heat_per_degree, variables))
        trust = np.where(self.kriger.in_fitted_water(self.heads), 1.0, blend.OTHER_WATER_TRUST)
        return Cells(on_levels.reshape(count, len(self.asked.pressures), *on_levels.shape[1:]), in_layers, trust)


def predicted(model: CovarianceModel, region: Region, grid: Grid, times: Times, asked: Request, backend: str) -> Cells:
    if model.family.takes == "residuals":
        return of_residuals(model, region, grid, times, asked, backend)
    return MeasuredCells(blend.level_kriger(model, region, backend), grid, times, asked).cells()
