"""Kriging of measured values, one level at a time. A tile's levels, cells and dates share their correlations."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuargo.analysis import tiles
from gpuargo.analysis.field_set import FieldSet, among, between, prior_variance
from gpuargo.analysis.level_table import LevelTable
from gpuargo.analysis.tiles import Tile
from gpuargo.analysis.wide_priors import wide_fields
from gpuargo.backends import choice
from gpuargo.backends.choice import factored
from gpuargo.backends.systems import Factored, Systems
from gpuargo.errors import InputError
from gpuargo.geography.barriers import Barriers
from gpuargo.models.coordinates import Columns, on_grid, profile_columns
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points

TARGETS_AT_ONCE = 256  # bounds the working memory
OTHER_BASIN_TRUST = 1e-9  # Such a region counts only where no better one reaches.
JITTER = 1e-11  # of the variance, against rounding


@dataclass(frozen=True)
class LevelTargets:
    heads: Points
    levels: np.ndarray  # the rising numbers of the model's levels that are wanted
    with_noise: bool = True  # a new measurement, or else the ocean itself
    days: np.ndarray | None = None  # The ocean's mean over so many days about each time.


@dataclass(frozen=True)
class Kriged:
    """Each is (targets, levels, variables), and NaN where a target's basin has no data on a level."""

    value: np.ndarray  # less the mean profile
    climatology: np.ndarray  # its part of that
    sd: np.ndarray
    factors: np.ndarray  # of the calibration, which `sd` includes
    shares: np.ndarray  # (targets, fields): each one's part of the error, over its variance


@dataclass(frozen=True)
class TileBatch:
    """Some targets of one tile, and what is needed to krige them."""

    rows: np.ndarray  # of the targets
    weights: np.ndarray  # (rows, 1, 1): this tile's share in each
    given: np.ndarray  # of the profiles
    among: np.ndarray  # (fields, given, given)
    cross: np.ndarray  # (fields, rows, given)
    prior: np.ndarray  # (fields, rows): the variance of each target
    systems: Systems  # the last of which stands for all levels
    offsets: np.ndarray  # (systems,): the mean of each one's basin
    solved: Factored
    system: np.ndarray  # (rows, levels, variables): which one each takes, or -1

    def picked(self, by_system: np.ndarray) -> np.ndarray:
        """(systems, rows) as (rows, levels, variables)."""
        return np.where(self.system >= 0, by_system[self.system, np.arange(len(self.rows))[:, None, None]], np.nan)

    def mean(self, n_fields: int | None = None) -> np.ndarray:
        """Of all the fields, or of the first so many."""
        by_field = self.cross[:n_fields] @ self.solved.alpha.T
        variances = self.systems.variances[:, : len(by_field)]
        return self.picked(np.einsum("kts,sk->st", by_field, variances) + self.offsets[:, None])

    def mean_over_data(self, fields: slice) -> np.ndarray:
        """Of these fields' kriged values at the given profiles."""
        by_field = self.among[fields].mean(1) @ self.solved.alpha.T
        by_system = np.einsum("ks,sk->s", by_field, self.systems.variances[:, fields])
        return np.where(self.system >= 0, by_system[self.system], np.nan)

    def variance(self) -> np.ndarray:
        prior = self.systems.variances[:, : len(self.prior)] @ self.prior
        return self.picked(np.maximum(prior - self.solved.explained(self.cross), 0))

    def shares(self) -> np.ndarray:
        """(rows, fields): the variance of each field's part of the error, under the last system's weights."""
        weights = self.solved.weights(self.cross, len(self.offsets) - 1, 1)[0]
        shares = np.einsum("ktn,tn->kt", weights @ self.among, weights)
        shares[: len(self.prior)] += self.prior - 2 * np.einsum("ktn,tn->kt", self.cross, weights)
        return np.maximum(shares.T, 0)


class LevelKriger:
    """A model and its data, ready for any targets."""

    def __init__(self, model: CovarianceModel, data: Points, backend: str) -> None:
        self.model = model
        self.backend = choice.resolve(backend)
        data = data.sorted()
        self.field_set = FieldSet(model, wide_fields(model, data.heads))
        self._barriers = Barriers(data.heads)
        self.table = LevelTable.of(model, data, self._barriers)
        self.columns = profile_columns(self.table.heads, model.spec["centre"])
        self._sites = self.field_set.of_data(self.table.heads, self.columns)

    def timed(self, heads: Points) -> Points:
        """LevelTargets with a time exactly where the data have one."""
        if self.table.heads.time is None:
            return replace(heads, time=None)
        if heads.time is None:
            raise InputError(
                f"the data have times and {self.model.family.name} uses them, so give the targets a time too"
            )
        return heads

    def trust(self, heads: Points) -> np.ndarray:
        """Outside the basin that was fitted, a prediction has its own basin's data but another's parameters."""
        latitude, longitude = self.model.spec["centre"]
        places = Points.join([Points.at(latitude, longitude, 0), heads])
        basins = self._barriers.basins(places, np.zeros(1))[:, 0]
        return np.where(basins[1:] == basins[0], 1.0, OTHER_BASIN_TRUST)

    def levels_for(self, pressure: np.ndarray) -> np.ndarray:
        """The numbers of the levels between which these pressures lie."""
        position = np.interp(pressure, self.table.levels, np.arange(len(self.table.levels)))
        return np.unique([np.floor(position), np.ceil(position)]).astype(int)

    def calibration(self, heads: Points, pressure: np.ndarray) -> np.ndarray:
        """(places, k, variables): the factors on the errors, at pressures (places, k) or (1, k)."""
        spec = self.model.spec
        variables = self.model.variables
        if "calibration" not in spec:
            return np.ones((len(heads), pressure.shape[1], len(variables)))
        logarithms = [on_grid(spec["calibration"], name, spec["centre"], heads, pressure) for name in variables]
        return np.exp(np.stack(logarithms, -1))

    def known(self, places: Points, levels: np.ndarray) -> np.ndarray:
        """(places, levels, variables): whether a place's basin has data."""
        basins = self._barriers.basins(places, self.table.levels)
        known = np.empty((len(places), len(levels), len(self.model.variables)), bool)
        for (k, level), i in itertools.product(enumerate(levels), range(known.shape[-1])):
            with_data = self.table.basins[np.isfinite(self.table.values[:, level, i]), level]
            known[:, k, i] = np.isin(basins[:, level], with_data)
        return known

    def _typical_variances(self) -> np.ndarray:
        """Of a system that stands for all levels, in which no float is suspect."""
        variances = self.field_set.variances.reshape(-1, len(self._sites)).copy()
        variances[:, len(self.field_set.fields) :] = 0
        return np.median(variances / variances[:, self.field_set.n_climatology :].sum(1, keepdims=True), axis=0)

    def _systems(
        self, given: np.ndarray, levels: np.ndarray, basins: np.ndarray, guess: np.ndarray | None
    ) -> tuple[Systems, np.ndarray, np.ndarray]:
        """The systems that targets in `basins` (targets, levels) need, their offsets, and each target's choice.

        What is kriged is the departure from the `guess` (profiles, levels, variables), or else from each basin's mean.
        """
        table = self.table
        system = np.full((*basins.shape, len(self.model.variables)), -1)
        variances = []
        values: list[np.ndarray] = []
        offsets = []
        for k, level in enumerate(levels):
            for basin in np.unique(basins[:, k]):
                joined = np.where((table.basins[:, level] == basin)[:, None], table.values[:, level], np.nan)
                for i, of_variable in enumerate(joined.T):
                    known = of_variable[~np.isnan(of_variable)]
                    if len(known):
                        system[basins[:, k] == basin, k, i] = len(values)
                        offsets.append(known.mean() if guess is None else 0.0)
                        values.append(of_variable[given] - (offsets[-1] if guess is None else guess[given, k, i]))
                        variances.append(self.field_set.variances[level, i])
        systems = Systems(np.array([*variances, self._typical_variances()]), np.array([*values, np.zeros(len(given))]))
        return systems, np.array([*offsets, 0.0]), system

    def _sites_of(self, targets: LevelTargets, columns: Columns, rows: np.ndarray) -> list[np.ndarray]:
        columns = {name: column[rows] for name, column in columns.items()}
        if targets.with_noise:
            return self.field_set.of_measurements(columns)
        return self.field_set.of_ocean(columns, np.zeros(len(rows)) if targets.days is None else targets.days[rows])

    def _batches(
        self, targets: LevelTargets, groups: list[Tile], guess: np.ndarray | None = None, parts: int | None = None
    ) -> Iterator[TileBatch]:
        """With `parts`, only the climatology is wanted, and that many estimates of it will be averaged.

        Their mean is that much less noisy, so each is shrunk that much less.
        """
        columns = profile_columns(targets.heads, self.model.spec["centre"])
        basins = self._barriers.basins(targets.heads, self.table.levels)[:, targets.levels]
        for tile in groups:
            given = tile.given
            rows = tile.rows
            systems, offsets, system = self._systems(given, targets.levels, basins[rows], guess)
            if parts:
                systems.variances[:, : self.field_set.n_climatology] *= parts
                systems.variances[:, self.field_set.wide_anomalies] = 0  # A part's few years cannot place their mean.
            sites = self._sites[:, given]
            matrices = among(sites, self.backend)
            np.einsum("kii->ki", matrices)[...] *= 1 + JITTER + self.model.plan.nugget[0]
            solved = factored(matrices, systems, self.backend)
            if not np.isfinite(solved.alpha).all():
                raise InputError("the data's covariance is singular under this model; give it a larger nugget")
            for first in range(0, len(rows), TARGETS_AT_ONCE):
                part = slice(first, first + TARGETS_AT_ONCE)
                wanted = self._sites_of(targets, columns, rows[part])[: self.field_set.n_climatology if parts else None]
                cross = between(wanted, sites, self.backend)
                prior = prior_variance(wanted)
                weights = tile.weights[part, None, None]
                yield TileBatch(
                    rows[part], weights, given, matrices, cross, prior, systems, offsets, solved, system[part]
                )

    def _climatology(self, targets: LevelTargets, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a record that is too long to factor: the mean over several parts of the floats.

        It is given at the targets, and on the rows of the table that `profiles` lists.
        """
        count = len(targets.heads)
        days = np.zeros(count + len(profiles))
        days[:count] = 0 if targets.days is None else targets.days
        both = LevelTargets(Points.join([targets.heads, self.table.heads[profiles]]), targets.levels, False, days)
        parts = tiles.even_parts(np.argsort(self.columns["platform"], kind="stable"))
        mean = np.zeros((len(days), len(targets.levels), len(self.model.variables)))
        groups = [Tile(part, np.arange(len(days)), np.full(len(days), 1 / len(parts))) for part in parts]
        for batch in self._batches(both, groups, parts=len(parts)):
            mean[batch.rows] += batch.weights * batch.mean()
        at_data = np.zeros((len(self.table.heads), *mean.shape[1:]))
        at_data[profiles] = mean[count:]
        return mean[:count], at_data

    def krige(
        self, targets: LevelTargets, shares: bool = False, visit: Callable[[TileBatch, np.ndarray], None] | None = None
    ) -> Kriged:
        """`visit` is shown each batch, with the factors on its errors: its share, times the calibration.

        In a long record, tiles krige the departures from a climatology of all of it, and their errors do not
        count on what that gains.
        """
        factors = self.calibration(targets.heads, self.table.levels[targets.levels][None])
        value, climatology, sd = np.zeros((3, *factors.shape))
        by_field = np.zeros((len(value), len(self._sites)))
        groups = list(tiles.tiles(self.columns, profile_columns(targets.heads, self.model.spec["centre"])))
        guess = None
        if len(self.table.heads) > tiles.MOST_NEIGHBOURS:
            climatology, guess = self._climatology(targets, np.unique([tile.given for tile in groups]))
        for batch in self._batches(targets, groups, guess):
            scale = batch.weights * factors[batch.rows]
            value[batch.rows] += batch.weights * (climatology[batch.rows] + batch.mean())
            sd[batch.rows] += scale * np.sqrt(batch.variance())
            if guess is None:
                climatology[batch.rows] = batch.mean(self.field_set.n_climatology)
                climatology[batch.rows] += batch.mean_over_data(self.field_set.wide_anomalies)
            if shares:
                by_field[batch.rows] += batch.weights[:, 0] * batch.shares()
            if visit:
                visit(batch, scale)
        return Kriged(value, climatology, sd, factors, by_field[:, : len(self.field_set.fields)])
