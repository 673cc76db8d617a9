"""Kriging of measured values, one level at a time. A tile's levels, cells and dates share their correlations."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuargo.errors import InputError
from gpuargo.inference.measured import tiles
from gpuargo.inference.measured.levelled import SeaFloor, Table
from gpuargo.inference.measured.neighbourhood import Fields, among, between, own_variance, rows_of
from gpuargo.inference.measured.tiles import Tile
from gpuargo.likelihood import backends
from gpuargo.likelihood.backends.sharing import Factored, Systems, factored
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.measured import Columns, on_grid, profile_columns
from gpuargo.points import Points

TARGETS_AT_ONCE = 256  # bounds the working memory
JITTER = 1e-11  # of the variance, against rounding


@dataclass(frozen=True)
class Targets:
    heads: Points
    levels: np.ndarray  # the rising numbers of the model's levels that are wanted
    measured: bool = True  # a new measurement, or else the ocean itself
    days: np.ndarray | None = None  # The ocean's mean over so many days about each time.


@dataclass(frozen=True)
class Kriged:
    """Each is (targets, levels, variables), and NaN where a target's water has no data on a level."""

    value: np.ndarray  # less the mean profile
    seasonal: np.ndarray  # the lasting fields' part of that
    sd: np.ndarray
    factors: np.ndarray  # of the calibration, which `sd` includes
    shares: np.ndarray  # (targets, fields): each one's part of the error, over its variance


@dataclass(frozen=True)
class Batch:
    """Some targets of one tile, and what is needed to krige them."""

    rows: np.ndarray  # of the targets
    weights: np.ndarray  # (rows, 1, 1): this tile's share in each
    given: np.ndarray  # of the profiles
    among: np.ndarray  # (fields, given, given)
    cross: np.ndarray  # (fields, rows, given)
    own: np.ndarray  # (fields, rows)
    systems: Systems  # the last of which stands for all levels
    offsets: np.ndarray  # (systems,): the mean of each one's body of water
    solved: Factored
    system: np.ndarray  # (rows, levels, variables): which one each takes, or -1

    def picked(self, by_system: np.ndarray) -> np.ndarray:
        """(systems, rows) as (rows, levels, variables)."""
        return np.where(self.system >= 0, by_system[self.system, np.arange(len(self.rows))[:, None, None]], np.nan)

    def mean(self, fields: np.ndarray | bool = True) -> np.ndarray:
        variances = (self.systems.variances * fields)[:, : len(self.cross)]
        by_field = self.cross @ self.solved.alpha.T
        return self.picked(np.einsum("kts,sk->st", by_field, variances) + self.offsets[:, None])

    def variance(self) -> np.ndarray:
        prior = self.systems.variances[:, : len(self.own)] @ self.own
        return self.picked(np.maximum(prior - self.solved.explained(self.cross), 0))

    def shares(self) -> np.ndarray:
        weights = self.solved.weights(self.cross, len(self.offsets) - 1, 1)[0]
        shares = np.einsum("ktn,tn->kt", weights @ self.among, weights)
        shares[: len(self.own)] += self.own - 2 * np.einsum("ktn,tn->kt", self.cross, weights)
        return np.maximum(shares.T, 0)


class LevelKriger:
    """A model and its data, ready for any targets."""

    def __init__(self, model: CovarianceModel, data: Points, sea_floor: SeaFloor, backend: str) -> None:
        self.model = model
        self.fields = Fields.of(model)
        self.backend = backends.resolve(backend)
        data = data.sorted()
        self._waters = sea_floor(data.heads)
        self.table = Table.of(model, data, self._waters)
        self.columns = profile_columns(self.table.heads, model.spec["centre"])
        self._sites = self.fields.sites(self.table.heads, self.columns)

    def timed(self, heads: Points) -> Points:
        """Targets with a time exactly where the data have one."""
        if self.table.heads.time is None:
            return replace(heads, time=None)
        if heads.time is None:
            raise InputError(
                f"the data have times and {self.model.family.name} uses them, so give the targets a time too"
            )
        return heads

    def in_fitted_water(self, heads: Points) -> np.ndarray:
        """Elsewhere a prediction has the data of its own water, but the parameters of another."""
        latitude, longitude = self.model.spec["centre"]
        places = Points.join([Points.at(latitude, longitude, 0), heads])
        bodies = self._waters.bodies(places, np.zeros(1))[:, 0]
        return bodies[1:] == bodies[0]

    def calibration(self, heads: Points, pressure: np.ndarray) -> np.ndarray:
        """(places, k, variables): the factors on the errors, at pressures (places, k) or (1, k)."""
        spec = self.model.spec
        variables = self.model.variables
        if "calibration" not in spec:
            return np.ones((len(heads), pressure.shape[1], len(variables)))
        logarithms = [on_grid(spec["calibration"], name, spec["centre"], heads, pressure) for name in variables]
        return np.exp(np.stack(logarithms, -1))

    def known(self, targets: Targets) -> np.ndarray:
        """(targets, levels, variables): whether a target's water has data."""
        bodies = self._waters.bodies(targets.heads, self.table.levels)
        found = np.empty((len(bodies), len(targets.levels), len(self.model.variables)), bool)
        for (k, level), i in itertools.product(enumerate(targets.levels), range(found.shape[-1])):
            found[:, k, i] = np.isin(
                bodies[:, level], self.table.bodies[np.isfinite(self.table.values[:, level, i]), level]
            )
        return found

    def _typical_variances(self) -> np.ndarray:
        """Of a system that stands for all levels, in which no float is suspect."""
        every = self.fields.variances.reshape(-1, len(self._sites)) * (
            np.arange(len(self._sites)) < len(self.fields.each)
        )
        return np.median(every / every[:, ~self.fields.lasting].sum(1, keepdims=True), axis=0)

    def _systems(
        self, given: np.ndarray, levels: np.ndarray, bodies: np.ndarray, guess: np.ndarray | None
    ) -> tuple[Systems, np.ndarray, np.ndarray]:
        """The systems that targets in `bodies` (targets, levels) need, their offsets, and each target's choice.

        What is kriged is the departure from the `guess` (profiles, levels, variables), or else from each body's mean.
        """
        table = self.table
        system = np.full((*bodies.shape, len(self.model.variables)), -1)
        variances = []
        values: list[np.ndarray] = []
        offsets = []
        for k, level in enumerate(levels):
            for body in np.unique(bodies[:, k]):
                joined = np.where((table.bodies[:, level] == body)[:, None], table.values[:, level], np.nan)
                for i, own in enumerate(joined.T):
                    known = own[~np.isnan(own)]
                    if len(known):
                        system[bodies[:, k] == body, k, i] = len(values)
                        offsets.append(known.mean() if guess is None else 0.0)
                        values.append(own[given] - (offsets[-1] if guess is None else guess[given, k, i]))
                        variances.append(self.fields.variances[level, i])
        systems = Systems(np.array([*variances, self._typical_variances()]), np.array([*values, np.zeros(len(given))]))
        return systems, np.array([*offsets, 0.0]), system

    def _sites_of(self, targets: Targets, columns: Columns, rows: np.ndarray) -> list[np.ndarray]:
        own = rows_of(columns, rows)
        if targets.measured:
            return [field.sites(own)[:, None] for field in self.fields.each]
        return self.fields.over_days(own, np.zeros(len(rows)) if targets.days is None else targets.days[rows])

    def _batches(
        self, targets: Targets, groups: list[Tile], guess: np.ndarray | None = None, parts: int | None = None
    ) -> Iterator[Batch]:
        """With `parts`, only the lasting fields are wanted, and that many estimates of them will be averaged.

        Their mean is that much less noisy, so each is shrunk that much less.
        """
        columns = profile_columns(targets.heads, self.model.spec["centre"])
        bodies = self._waters.bodies(targets.heads, self.table.levels)[:, targets.levels]
        for tile in groups:
            given = tile.given
            rows = tile.rows
            systems, offsets, system = self._systems(given, targets.levels, bodies[rows], guess)
            systems.variances[:, self.fields.lasting] *= parts or 1
            sites = self._sites[:, given]
            matrices = among(sites, self.backend)
            np.einsum("kii->ki", matrices)[...] *= 1 + JITTER + self.model.plan.nugget[0]
            solved = factored(matrices, systems, self.backend)
            if not np.isfinite(solved.alpha).all():
                raise InputError("the data's covariance is singular under this model; give it a larger nugget")
            for first in range(0, len(rows), TARGETS_AT_ONCE):
                part = slice(first, first + TARGETS_AT_ONCE)
                wanted = self._sites_of(targets, columns, rows[part])[: self.fields.lasting.sum() if parts else None]
                cross = between(wanted, sites, self.backend)
                own = own_variance(wanted)
                weights = tile.weights[part, None, None]
                yield Batch(rows[part], weights, given, matrices, cross, own, systems, offsets, solved, system[part])

    def _seasonal(self, targets: Targets, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lasting fields from a record that is too long to factor: their mean over several parts of the floats.

        They are given at the targets, and on the rows of the table that `profiles` lists.
        """
        count = len(targets.heads)
        days = np.zeros(count + len(profiles))
        days[:count] = 0 if targets.days is None else targets.days
        both = Targets(Points.join([targets.heads, self.table.heads[profiles]]), targets.levels, False, days)
        parts = tiles.even_parts(np.argsort(self.columns["platform"], kind="stable"))
        mean = np.zeros((len(days), len(targets.levels), len(self.model.variables)))
        groups = [Tile(part, np.arange(len(days)), np.full(len(days), 1 / len(parts))) for part in parts]
        for batch in self._batches(both, groups, parts=len(parts)):
            mean[batch.rows] += batch.weights * batch.mean()
        at_data = np.zeros((len(self.table.heads), *mean.shape[1:]))
        at_data[profiles] = mean[count:]
        return mean[:count], at_data

    def krige(
        self, targets: Targets, shares: bool = False, visit: Callable[[Batch, np.ndarray], None] | None = None
    ) -> Kriged:
        """`visit` is shown each batch, with the factors on its errors: its share, times the calibration.

        In a long record, tiles krige the departures from a seasonal mean of all of it, and their errors do not
        count on what that gains.
        """
        factors = self.calibration(targets.heads, self.table.levels[targets.levels][None])
        value, seasonal, sd = np.zeros((3, *factors.shape))
        by_field = np.zeros((len(value), len(self._sites)))
        groups = list(tiles.tiles(self.columns, profile_columns(targets.heads, self.model.spec["centre"])))
        guess = None
        if len(self.table.heads) > tiles.MOST_NEIGHBOURS:
            seasonal, guess = self._seasonal(targets, np.unique([tile.given for tile in groups]))
        for batch in self._batches(targets, groups, guess):
            scale = batch.weights * factors[batch.rows]
            value[batch.rows] += batch.weights * (seasonal[batch.rows] + batch.mean())
            sd[batch.rows] += scale * np.sqrt(batch.variance())
            if guess is None:
                seasonal[batch.rows] = batch.mean(self.fields.lasting)
            if shares:
                by_field[batch.rows] += batch.weights[:, 0] * batch.shares()
            if visit:
                visit(batch, scale)
        return Kriged(value, seasonal, sd, factors, by_field[:, : len(self.fields.each)])
