"""The climatology of a record that is too long to factor, by regression on a basis of bounded size.

Each field is represented by its values at some of the profiles, which a pivoted Cholesky factor picks. So the cost
is in proportion to the profiles, and the basis is finest where the field's ranges are shortest and the data are.
The trend and the swing are fitted beside it, so that a fleet which moves with the years does not turn them into fronts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuargo.analysis.climate.climatology import Climatology
from gpuargo.analysis.climate.record_mean import has_many_years
from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.tiling import tiles
from gpuargo.backends.engine import Array, Engine, correlated, solved
from gpuargo.models.coordinates import Columns
from gpuargo.models.fields import Field
from gpuargo.points import spread_over
from gpuargo.resources import check_deadline

CANDIDATES = 4000  # profiles, among which the basis is picked
# The share of a field's variance that its basis may miss anywhere, and the most functions that it may have.
STATIC_BASIS = (3e-4, 700)
OTHER_BASIS = (3e-3, 160)
# The climatology is resolved to about this share of its shortest range. Many years have the profiles for more.
FINEST_RANGES = 0.2
FINEST_OF_MANY_YEARS = 0.03
SAMPLED_PROFILES = 200
ROWS_AT_ONCE = 2048  # bounds the working memory
PIVOTS_AT_ONCE = 16  # between looks at what is still missed, each of which waits for a device
DRAWS = 128  # for the errors, which are then good to 6%


@dataclass(frozen=True)
class _Basis:
    """Of one field: its correlations with some sites, whitened so that their coefficients are independent."""

    number: int  # of the field
    field: Field
    sites: Array
    whitening: Array

    @classmethod
    def of(cls, engine: Engine, number: int, field: Field, candidates: Array) -> "_Basis | None":
        """None for a field that is zero at the data."""
        xp = engine.xp
        tolerance, most = STATIC_BASIS if field.in_climatology and not field.frequency else OTHER_BASIS
        missed = (candidates[:, 3:] ** 2).sum(1)
        enough = tolerance * float(engine.get(missed.mean()))
        factor = xp.zeros((most, len(candidates)))
        picked = xp.zeros(most, np.int64)
        worst = xp.zeros(most)
        for k in range(most):
            picked[k] = missed.argmax()
            pivot = picked[k : k + 1]
            worst[k] = missed.max()
            column = correlated(engine, candidates[pivot], candidates) - factor[:k, pivot].T @ factor[:k]
            factor[k] = column[0] / xp.sqrt(xp.maximum(worst[k], max(enough, 1e-300)))
            missed = missed - factor[k] ** 2
            if k % PIVOTS_AT_ONCE == 0 and engine.get(worst[k]) <= enough:
                break
        count = int((engine.get(worst) > enough).sum())
        if not count:
            return None
        sites = candidates[picked[:count]]
        triangle = correlated(engine, sites, sites)
        engine.factor(triangle[None])
        whitening = xp.eye(count)
        engine.solve(triangle[None], whitening[None])
        return cls(number, field, sites, whitening)

    def at(self, engine: Engine, sites: Array) -> Array:
        return correlated(engine, sites, self.sites) @ self.whitening


class _Key(NamedTuple):
    """Of one system."""

    level: int
    variable: int
    profile: int  # one that lies in its basin
    mean: float  # of its values


@dataclass(frozen=True)
class _System:
    """The normal equations of one level, variable and basin."""

    level: int
    variable: int
    rows: np.ndarray  # of the profiles that take part
    noise: float  # the variance by which they are weighed
    prior: np.ndarray  # (functions,): the variances of the coefficients
    factor: Array  # (1, functions, functions), of their precision
    products: Array  # (further columns, functions), over those rows
    mean_row: Array  # (functions,): the mean over those rows


class Regression:
    """`table` has no spikes, and no values of suspect sensors. The climatology's functions come first."""

    def __init__(self, engine: Engine, field_set: FieldSet, table: LevelTable, columns: Columns) -> None:
        self._engine = engine
        self._field_set = field_set
        self._table = table
        self._by_time = np.argsort(columns["days"], kind="stable")
        self._sites = [engine.put(sites[:, 0]) for sites in field_set.of_measurements(columns)]
        candidates = engine.put(self._by_time[np.unique(spread_over(len(table.heads), CANDIDATES))])
        numbers = [*range(field_set.n_climatology), *range(field_set.n_ocean)[field_set.wide_anomalies]]
        bases = (_Basis.of(engine, k, field_set.fields[k], self._sites[k][candidates]) for k in numbers)
        self._bases = [basis for basis in bases if basis]
        self._lasting = [basis for basis in self._bases if basis.field.in_climatology]
        self._field = np.concatenate([np.full(len(basis.sites), basis.number) for basis in self._bases])
        self._n_lasting = sum(len(basis.sites) for basis in self._lasting)
        self._design = engine.xp.empty((len(table.heads), len(self._field)), np.float32)
        for first in range(0, len(self._design), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            for basis in self._bases:
                self._design[rows, self._columns(basis)] = basis.at(engine, self._sites[basis.number][rows])
        self._anomalies = np.setdiff1d(np.arange(len(field_set.fields)), numbers)

    def _columns(self, basis: _Basis) -> slice:
        return slice(*np.searchsorted(self._field, [basis.number, basis.number + 1]).tolist())

    def _repeats(self) -> np.ndarray:
        """For each anomaly, how many profiles repeat one, within the finest scale of the climatology."""
        engine = self._engine
        finest = max(self._bases, key=lambda basis: len(basis.sites)).number
        sample = engine.put(self._by_time[spread_over(len(self._by_time), SAMPLED_PROFILES)])
        share = FINEST_OF_MANY_YEARS if has_many_years(self._table.heads) else FINEST_RANGES
        narrowed = self._sites[finest] / engine.put(np.array([share, share, 1, 1, 1]))
        near = abs(correlated(engine, narrowed[sample], narrowed))
        correlations = (correlated(engine, self._sites[k][sample], self._sites[k]) for k in self._anomalies)
        return engine.get(engine.xp.stack([(of_field * near).sum(1).mean() for of_field in correlations]))

    def _products(self, taken: np.ndarray, further: Array) -> Array:
        """Over these profiles, the products of the design and then the further columns with the design."""
        size = len(self._field)
        rows = self._engine.put(np.flatnonzero(taken))
        products = self._engine.xp.zeros((size + further.shape[1], size))
        for first in range(0, len(rows), ROWS_AT_ONCE):
            part = rows[first : first + ROWS_AT_ONCE]
            design = self._design[part].astype(np.float64)
            products[:size] += design.T @ design
            products[size:] += further[part].T.astype(np.float64) @ design
        return products

    def _by_basin(self, levels: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each system's level and variable, and which profiles it takes."""
        table = self._table
        for level in levels.tolist():
            for variable, known in enumerate(np.isfinite(table.values[:, level]).T):
                for basin in np.unique(table.basins[known, level]):
                    yield level, variable, known & (table.basins[:, level] == basin)

    def _systems(self, levels: np.ndarray, further: Array) -> Iterator[_System]:
        """One level has nearly the profiles of the next, so its products are found from their difference."""
        engine = self._engine
        xp = engine.xp
        size = len(self._field)
        further = xp.concatenate([further, xp.ones((len(further), 1), further.dtype)], 1)
        repeats = self._repeats()
        before = np.zeros(len(further), bool)
        running = xp.zeros((size + further.shape[1], size))
        for level, variable, taken in self._by_basin(levels):
            check_deadline()
            if (taken != before).sum() <= taken.sum():
                for sign, changed in ((1, taken & ~before), (-1, before & ~taken)):
                    if changed.any():
                        running += sign * self._products(changed, further)
                before = taken
                products = running
            else:
                products = self._products(taken, further)
                if 2 * taken.sum() > np.isfinite(self._table.values[:, level, variable]).sum():
                    before = taken
                    running = products
            variances = self._field_set.variances[level, variable]
            noise = float(variances[self._anomalies] @ repeats)
            prior = variances[self._field]
            factor = products[None, :size] / noise
            factor.reshape(-1)[:: size + 1] += engine.put(1 / prior)
            engine.factor(factor)
            rows = np.flatnonzero(taken)
            yield _System(level, variable, rows, noise, prior, factor, products[size:-1], products[-1] / len(rows))

    def climatology(self, spike_spread: np.ndarray) -> Climatology:
        """It includes the mean of the trend and the swing over the data, so that anomalies average to nothing there."""
        engine = self._engine
        xp = engine.xp
        table = self._table
        levels = np.arange(len(table.levels))
        keys = []
        centred = []
        for level, variable, taken in self._by_basin(levels):
            values = table.values[:, level, variable]
            mean = values[taken].mean()
            keys.append(_Key(level, variable, int(taken.argmax()), mean))
            centred.append(np.where(taken, values - mean, 0).astype(np.float32))
        data = engine.put(np.array(centred))
        sums = xp.zeros((len(keys), len(self._field)))
        for first in range(0, len(self._design), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            sums += data[:, rows].astype(np.float64) @ self._design[rows].astype(np.float64)
        solutions = xp.empty(sums.shape)
        slow = xp.empty(len(keys))
        for k, system in enumerate(self._systems(levels, xp.zeros((len(self._design), 0)))):
            solutions[k] = solved(engine, system.factor, sums[None, k : k + 1] / system.noise)[0, 0]
            slow[k] = (system.mean_row * solutions[k])[self._n_lasting :].sum()
        weights = [solutions[:, self._columns(basis)] @ basis.whitening.T for basis in self._lasting]
        return Climatology.of(
            [(basis.field, engine.get(basis.sites)) for basis in self._lasting],
            np.array([(key.level, key.variable) for key in keys]),
            table.heads[np.array([key.profile for key in keys])],
            offsets=np.array([key.mean for key in keys]) + engine.get(slow),
            weights=engine.get(xp.concatenate(weights, 1)),
            spike_spread=spike_spread,
        )

    def _drawn(self, number: int, random: np.random.Generator) -> Array:
        """(profiles, DRAWS) of one field with unit variance: each stretch of time, given the one before."""
        engine = self._engine
        xp = engine.xp
        draws = xp.zeros((len(self._by_time), DRAWS), np.float32)
        before = self._by_time[:0]
        for rows in tiles.even_parts(self._by_time):
            both = engine.put(np.concatenate([before, rows]))
            sites = self._sites[number][both]
            covariance = correlated(engine, sites, sites) + 1e-6 * xp.eye(len(sites))
            factor = covariance[None].copy()
            engine.factor(factor)
            # L's first rows see only the stretch before, and L w is Σ L⁻ᵀ w.
            white = draws[both].T[None].astype(np.float64, order="C")
            engine.solve(factor, white)
            white[0, :, len(before) :] = engine.put(random.normal(size=(DRAWS, len(rows))))
            engine.solve(factor, white, back=True)
            draws[both[len(before) :]] = covariance[len(before) :] @ white[0].T
            before = rows
        return draws

    def errors(self, sites: list[np.ndarray], levels: np.ndarray, basins: np.ndarray) -> np.ndarray:
        """Standard errors (targets, levels, variables), at `sites` as `FieldSet.of_ocean` gives them.

        Anomalies are not independent, as the regression has them. So they are drawn, and put through it.
        """
        engine = self._engine
        xp = engine.xp
        random = np.random.default_rng(0)
        drawn = xp.concatenate([self._drawn(number, random) for number in self._anomalies], 1)
        white = engine.put(random.normal(size=(DRAWS, len(self._field))))
        targets = [engine.put(sites[basis.number][:, 0]) for basis in self._lasting]
        parts = [basis.at(engine, own) for basis, own in zip(self._lasting, targets)]
        missed = xp.stack([(own[:, 3:] ** 2).sum(1) - (part**2).sum(1) for own, part in zip(targets, parts)])
        design = xp.concatenate(parts, 1)
        lasting = [basis.number for basis in self._lasting]
        likely = np.array([field.likely for field in self._field_set.fields])[self._field]
        sd = np.full((len(design), len(levels), self._table.values.shape[2]), np.nan)
        for system in self._systems(levels, drawn):
            variances = self._field_set.variances[system.level, system.variable]
            by_anomaly = system.products.reshape(len(self._anomalies), DRAWS, -1)
            sums = xp.tensordot(engine.put(np.sqrt(variances[self._anomalies]) / system.noise), by_anomaly, 1)
            errors = solved(engine, system.factor, (sums + white * engine.put(likely / np.sqrt(system.prior)))[None])[0]
            slow = (errors * system.mean_row)[:, self._n_lasting :].sum(1)
            variance = ((design @ errors[:, : self._n_lasting].T + slow) ** 2).mean(1)
            variance += engine.put(variances[lasting]) @ xp.maximum(missed, 0)
            k = np.searchsorted(levels, system.level)
            inside = basins[:, k] == self._table.basins[system.rows[0], system.level]
            sd[inside, k, system.variable] = np.sqrt(engine.get(variance)[inside])
        return sd
