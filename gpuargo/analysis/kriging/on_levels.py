"""Kriging of measured values, one level at a time: from a region's profiles to its tiles, and back."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from gpuargo.analysis.checks.misfits import Evidence
from gpuargo.analysis.checks.suspects import without_suspects
from gpuargo.analysis.climate import record_mean
from gpuargo.analysis.climate.climatology import Climatology
from gpuargo.analysis.climate.regression import Regression
from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.analysis.covariance.wide_priors import has_unseen_season, wide_fields
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.analysis.levels.spikes import Screened
from gpuargo.analysis.tiling import tiles
from gpuargo.analysis.tiling.anchors import Blends, blends_of
from gpuargo.analysis.tiling.problem import Systems, TileGroup, TileProblem
from gpuargo.analysis.tiling.solver import Follower, TileSolver
from gpuargo.backends import choice
from gpuargo.backends.choice import on_engine
from gpuargo.backends.engine import Engine
from gpuargo.errors import InputError
from gpuargo.geography.barriers import Barriers
from gpuargo.models.coordinates import Columns, profile_columns
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points, as_pairs, slots
from gpuargo.variables import VARIABLES

OTHER_BASIN_TRUST = 1e-9  # Such a region counts only where no better one reaches.
JITTER = 1e-11  # of the variance, against rounding
SHARING_PROFILES = 80  # From so many profiles,
SHARING_SYSTEMS = 16  # and so many levels and variables, shared weights save time.
WHOLE_AT_ONCE = 18  # systems of a short record's climatology; bounds the working memory
T = TypeVar("T")


@dataclass(frozen=True)
class LevelTargets:
    heads: Points
    levels: np.ndarray  # the rising numbers of the model's levels that are wanted
    with_noise: bool = True  # a new measurement, or else the ocean itself
    days: np.ndarray | None = None  # The ocean's mean over so many days about each time.
    with_errors: np.ndarray | None = None  # Those of the levels whose errors are wanted. By default, all.
    with_climatology: bool = True  # Without, that part of the result may be anything.

    @cached_property
    def places(self) -> tuple[Points, np.ndarray]:
        """The distinct ones, and each target's own. A map has the same at each of its times."""
        positions = self.heads.latitude + 1j * self.heads.longitude
        _, first, which = np.unique(positions, return_index=True, return_inverse=True)
        return self.heads[first], which


@dataclass(frozen=True)
class Kriged:
    """Each is (targets, levels, variables), and NaN where a target's basin has no data on a level."""

    value: np.ndarray  # less the mean profile
    climatology: np.ndarray  # its part of that
    sd: np.ndarray
    factors: np.ndarray  # of the calibration, which `sd` includes
    shares: np.ndarray  # (targets, fields): each one's part of the error, over its variance
    covariances: np.ndarray  # of those fields, as `FieldSet` has them
    noise: np.ndarray  # the sd of what a measurement adds to the ocean
    followed: Sequence[np.ndarray] = ()  # the results of the followers


class LevelKriger:
    """A model and its data, ready for any targets.

    A short record is kriged whole. In a long one, tiles krige the departures from a climatology of all of it, and
    their errors do not count on what that gains.
    """

    def __init__(
        self, model: CovarianceModel, profiles: LevelProfiles, backend: str, climatology: Climatology | None = None
    ) -> None:
        """`profiles` are on the model's levels. Anomalies are taken from a stored `climatology`, if one is given."""
        self.model = model
        self.parameters = AnalysisParameters.of(model)
        n_systems = len(profiles.levels) * len(model.variables)
        self.backend = choice.resolve(backend, tiles.tile_workload(n_systems, len(profiles), 1.0))
        self.profiles = profiles
        self.heads = profiles.heads
        self.levels = profiles.levels
        self.is_long = len(profiles) > tiles.MOST_NEIGHBOURS
        self.field_set = FieldSet(model, wide_fields(model, self.heads))
        self.columns = profile_columns(self.heads, self.parameters.centre)
        self._stored = climatology
        self._slots = slots(model.variables)
        self._barriers = Barriers(self.heads)
        self._basins = self._barriers.basins(self.heads, self.levels)

    @classmethod
    def of(
        cls, model: CovarianceModel, data: Points, backend: str, climatology: Climatology | None = None
    ) -> "LevelKriger":
        return cls(model, LevelProfiles.of(data.sorted(), AnalysisParameters.of(model).levels), backend, climatology)

    @cached_property
    def _trusted(self) -> np.ndarray:
        """The profiles' values, without those of suspect sensors."""
        return without_suspects(self.profiles.values, self.heads, self.parameters.suspects, VARIABLES)

    @cached_property
    def _all_screened(self) -> Screened:
        return Screened.of(self.profiles, self._basins, self._trusted)

    def screened(self, rows: np.ndarray) -> Screened:
        """With a stored climatology, only these profiles are screened."""
        if self._stored is None:
            return self._all_screened[rows]
        spread = as_pairs(self._stored.spike_spread, self.model.variables)
        return Screened.of(self.profiles, self._basins, self._trusted, rows, spread)

    def table(self, rows: np.ndarray) -> LevelTable:
        return LevelTable.of(self.model, self.screened(rows).kept, self._basins[rows])

    def evidence(self, rows: np.ndarray) -> Evidence:
        return Evidence.of(self.model, self.screened(rows), self._basins[rows])

    @cached_property
    def _basins_with_data(self) -> list[list[np.ndarray]]:
        """By level and variable."""
        known = np.ascontiguousarray(np.isfinite(self.profiles.values).transpose(1, 2, 0))[:, self._slots]
        by_level = []
        for labels, on_level in zip(np.ascontiguousarray(self._basins.T), known):
            distinct = labels[:1] if (labels == labels[0]).all() else np.unique(labels)
            by_level.append([distinct[[(rows & (labels == label)).any() for label in distinct]] for rows in on_level])
        return by_level

    def has_basins_without_climatology(self) -> bool:
        climatology = self.climatology
        basins = climatology.basins(self._barriers, self.levels)
        covered = {(level, i, basin) for (level, i), basin in zip(climatology.systems.tolist(), basins.tolist())}
        doubted = [suspect.float_id for suspect in self.parameters.suspects]
        is_sound = ~np.isin(self.heads.float_or_profile, doubted)
        known = np.isfinite(self.profiles.values[..., self._slots]) & is_sound[:, None, None]
        return any(
            (level, i, basin) not in covered
            for level, i in np.ndindex(known.shape[1:])
            for basin in np.unique(self._basins[known[:, level, i], level]).tolist()
        )

    def timed(self, heads: Points) -> Points:
        """Targets with a time exactly where the data have one."""
        if self.heads.time is None:
            return replace(heads, time=None)
        if heads.time is None:
            raise InputError(
                f"the data have times and {self.model.family.name} uses them, so give the targets a time too"
            )
        return heads

    def trust(self, heads: Points) -> np.ndarray:
        """Outside the basin that was fitted, a prediction has its own basin's data but another's parameters."""
        latitude, longitude = self.parameters.centre
        places = Points.join([Points.at(latitude, longitude, 0), heads])
        basins = self._barriers.basins(places, np.zeros(1))[:, 0]
        return np.where(basins[1:] == basins[0], 1.0, OTHER_BASIN_TRUST)

    def levels_for(self, pressure: np.ndarray) -> np.ndarray:
        """The numbers of the levels between which these pressures lie."""
        position = np.interp(pressure, self.levels, np.arange(len(self.levels)))
        return np.unique([np.floor(position), np.ceil(position)]).astype(int)

    def calibration(self, heads: Points, pressure: np.ndarray) -> np.ndarray:
        """(places, k, variables): the factors on the errors, at pressures (places, k) or (1, k)."""
        calibration = self.parameters.calibration
        variables = self.model.variables
        if calibration is None:
            return np.ones((len(heads), pressure.shape[1], len(variables)))
        logarithms = [calibration.logarithm(name, self.parameters.centre, heads, pressure) for name in variables]
        return np.exp(np.stack(logarithms, -1))

    def calibration_at(self, targets: LevelTargets) -> np.ndarray:
        places, which = targets.places
        return self.calibration(places, self.levels[targets.levels][None])[which]

    def known(self, places: Points, levels: np.ndarray) -> np.ndarray:
        """(places, levels, variables): whether a place's basin has data."""
        basins = self._barriers.basins(places, self.levels)
        known = np.empty((len(places), len(levels), len(self.model.variables)), bool)
        for (k, level), i in itertools.product(enumerate(levels), range(known.shape[-1])):
            known[:, k, i] = (basins[:, level, None] == self._basins_with_data[level][i]).any(1)
        return known

    def _typical_variances(self) -> np.ndarray:
        """Of a system that stands for all levels, in which no float is suspect."""
        variances = self.field_set.variances.reshape(-1, self.field_set.variances.shape[-1]).copy()
        variances[:, len(self.field_set.fields) :] = 0
        return np.median(variances / variances[:, self.field_set.n_climatology :].sum(1, keepdims=True), axis=0)

    @cached_property
    def blends(self) -> Blends | None:
        """Levels share their weights where that pays. A season without data sets each level too far from the next."""
        if len(self.heads) < SHARING_PROFILES or len(self.levels) * len(self._slots) < SHARING_SYSTEMS:
            return None
        if self.heads.time is None or has_unseen_season(self.heads.days):
            return None
        return blends_of(self.field_set, self._typical_variances())

    def _systems(self, table: LevelTable, guess: np.ndarray, targets: LevelTargets) -> Systems:
        """Those that the targets need.

        What is kriged is the departure from the `guess` (profiles, levels, variables), or without one from the mean.
        """
        levels = targets.levels
        basins = np.ascontiguousarray(self._basins_of(targets).T)
        n_variables = len(self._slots)
        system = np.zeros((len(levels) * n_variables, len(targets.heads)), int)
        known = np.zeros(system.shape, bool)
        slot: list[int] = []
        joined = []
        for (k, level), i in itertools.product(enumerate(levels), range(n_variables)):
            for basin in self._basins_with_data[level][i]:
                if (inside := basins[k] == basin).any():
                    system[k * n_variables + i, inside] = len(slot)
                    known[k * n_variables + i, inside] = True
                    slot.append(k * n_variables + i)
                    joined.append(table.basins[:, level] == basin)
        by_slot = (table.values[:, levels] - np.nan_to_num(guess)).reshape(len(guess), -1).T
        departures = np.where(np.reshape(joined, (len(slot), len(guess))), by_slot[slot], np.nan)
        centred = np.isnan(guess).reshape(len(guess), -1).T[slot] & np.isfinite(departures)
        is_sound = np.isfinite(
            without_suspects(table.values, table.heads, self.parameters.suspects, self.model.variables)
        )
        sound = centred & is_sound[:, levels].reshape(len(guess), -1).T[slot]
        centred = np.where(sound.any(1, keepdims=True), sound, centred)
        variances = self.field_set.variances[levels].reshape(len(by_slot), -1)[slot]
        numbers = (n_variables * levels[:, None] + np.arange(n_variables)).ravel()[slot]
        with_errors = levels if targets.with_errors is None else targets.with_errors
        return Systems(
            variances=np.vstack([variances, self._typical_variances()]),
            departures=np.vstack([departures, np.zeros(len(guess))]),
            centred=np.vstack([centred, np.zeros(len(guess), bool)]),
            slot=np.array([*slot, 0]),
            taken=np.ascontiguousarray(np.where(known, system, len(slot)).T),
            known=np.ascontiguousarray(known.T),
            with_errors=np.append(np.isin(numbers // n_variables, with_errors), False),
            blends=None if self.blends is None else self.blends[np.append(numbers, -1)],
        )

    def _sites_of(self, targets: LevelTargets, columns: Columns) -> list[np.ndarray]:
        if targets.with_noise:
            return self.field_set.of_measurements(columns)
        return self.field_set.of_ocean(columns, np.zeros(len(targets.heads)) if targets.days is None else targets.days)

    def _basins_of(self, targets: LevelTargets) -> np.ndarray:
        places, which = targets.places
        return self._barriers.basins(places, self.levels)[:, targets.levels][which]

    def _problem(self, targets: LevelTargets, neighbours: int | None = None) -> TileProblem:
        columns = profile_columns(targets.heads, self.parameters.centre)
        cut = list(tiles.tiles(self.columns, columns, neighbours))
        needed = np.unique([tile.given for tile in cut])
        table = self.table(needed)
        guess = np.full((len(needed), len(targets.levels), len(self._slots)), np.nan)
        if self.is_long:
            guess = self.climatology_at(LevelTargets(table.heads, targets.levels))
        return TileProblem(
            tiles=[replace(tile, given=np.searchsorted(needed, tile.given)) for tile in cut],
            profiles=needed,
            sites=self.field_set.of_data(table.heads, profile_columns(table.heads, self.parameters.centre)),
            target_sites=self._sites_of(targets, columns),
            systems=self._systems(table, guess, targets),
            jitter=JITTER + self.model.plan.nugget[0],
            n_climatology=self.field_set.n_climatology,
            n_ocean=self.field_set.n_ocean,
            wide_anomalies=self.field_set.wide_anomalies,
            of_suspects=self.field_set.of_suspects,
        )

    def sound_table(self) -> LevelTable:
        """Of all the profiles, without what is screened or suspect."""
        table = self.table(np.arange(len(self.heads)))
        suspects = self.parameters.suspects
        return replace(table, values=without_suspects(table.values, table.heads, suspects, self.model.variables))

    def _regressed(self, work: Callable[[Regression], T]) -> T:
        table = self.sound_table()
        return on_engine(self.backend, lambda engine: work(Regression(engine, self.field_set, table, self.columns)))

    def _whole_climatology(self, spike_spread: np.ndarray) -> Climatology:
        """Of a short record: its part of the kriging."""
        places = self.heads[np.unique(self._basins[:, -1], return_index=True)[1]]
        problem = self._problem(LevelTargets(places, np.arange(len(self.levels)), with_noise=False))

        def solve(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
            solver = TileSolver(engine, problem)
            coefficients, offsets = [], []
            for first in range(0, problem.systems.typical, WHOLE_AT_ONCE):
                used = np.arange(first, min(first + WHOLE_AT_ONCE, problem.systems.typical))
                whole = solver.solution(TileGroup(problem.tiles, used, None))
                coefficients.append(whole.coefficients[: problem.n_climatology, 0])
                offsets.append((whole.offsets + whole.mean_of_wide_anomalies())[:, 0])
            solver.check()
            return engine.get(engine.xp.concatenate(coefficients, -1)), engine.get(engine.xp.concatenate(offsets))

        coefficients, offsets = on_engine(self.backend, solve)
        lasting = self.field_set.fields[: self.field_set.n_climatology]
        slot = problem.systems.slot[:-1]
        return Climatology.of(
            [(field, field.sites(self.columns)) for field in lasting],
            np.transpose(np.divmod(slot, len(self._slots))),
            places[(problem.systems.taken[:, slot] == np.arange(len(slot))).argmax(0)],
            offsets=offsets,
            weights=coefficients.transpose(2, 0, 1).reshape(len(slot), -1),
            spike_spread=spike_spread,
        )

    @cached_property
    def climatology(self) -> Climatology:
        if self._stored is not None:
            return self._stored
        spread = self._all_screened.spread[:, self._slots]
        if not self.is_long:
            return self._whole_climatology(spread)
        regressed = self._regressed(lambda regression: regression.climatology(spread))
        if not record_mean.has_many_years(self.heads):
            return regressed
        inside = self._basins.T[regressed.systems[:, 0]] == regressed.basins(self._barriers, self.levels)[:, None]
        anomalies_at = LevelKriger(self.model, self.profiles, self.backend, regressed)._rough_anomalies
        return record_mean.with_record_mean(regressed, self.field_set, self.heads, self.columns, inside, anomalies_at)

    def _rough_anomalies(self, heads: Points) -> np.ndarray:
        """(heads, levels, variables), of a long record."""
        problem = self._problem(LevelTargets(heads, np.arange(len(self.levels)), False), record_mean.NEIGHBOURS)
        values = on_engine(self.backend, lambda engine: TileSolver(engine, problem).values())
        values[~problem.systems.known] = np.nan
        return values.reshape(len(heads), len(self.levels), -1)

    def climatology_at(self, targets: LevelTargets, part: Climatology | None = None) -> np.ndarray:
        climatology = part or self.climatology
        columns = profile_columns(targets.heads, self.parameters.centre)
        days = np.zeros(len(targets.heads)) if targets.days is None else targets.days
        own_basins = climatology.basins(self._barriers, self.levels)
        return climatology.at(columns, days, targets.levels, self._basins_of(targets), own_basins, self.backend)

    def krige(
        self,
        targets: LevelTargets,
        shares: bool = False,
        followers_of: Callable[[TileSolver], list[Follower]] = lambda _: [],
    ) -> Kriged:
        factors = self.calibration_at(targets)
        climatology = np.full(factors.shape, np.nan)
        is_apart = self._stored is not None or self.blends is not None  # A blend would split it less well.
        if self.is_long or (is_apart and targets.with_climatology):
            climatology = self.climatology_at(targets)
        problem = self._problem(targets)
        known = problem.systems.known.reshape(factors.shape)
        lacks_climatology = targets.with_climatology and bool(np.isnan(climatology[known]).any())

        def solve(engine: Engine) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
            solver = TileSolver(engine, problem)
            followers = followers_of(solver)
            return *solver.krige(lacks_climatology, shares, followers), [follower.result() for follower in followers]

        totals, by_field, followed = on_engine(self.backend, solve)
        value, sd, *kriged = np.where(known, np.moveaxis(totals, -1, 0).reshape(-1, *known.shape), np.nan)
        if self.is_long:
            value += np.nan_to_num(climatology)
        if lacks_climatology:
            climatology = np.where(np.isnan(climatology), kriged[0], climatology)
        noise = factors * np.sqrt(self.field_set.variances[targets.levels, :, self.field_set.noise].sum(-1))
        return Kriged(value, climatology, sd * factors, factors, by_field, self.field_set.covariances, noise, followed)

    def krige_climatology(self, targets: LevelTargets) -> Kriged:
        """The climatology as the value, with its errors as an estimate of the ocean's long-term mean."""
        value = self.climatology_at(targets)
        factors = self.calibration_at(targets)
        columns = profile_columns(targets.heads, self.parameters.centre)
        sites = self._sites_of(targets, columns)
        wanted = np.isin(targets.levels, targets.levels if targets.with_errors is None else targets.with_errors)
        levels, basins = targets.levels[wanted], self._basins_of(targets)[:, wanted]
        sd = np.zeros(value.shape)
        sd[:, wanted] = self._regressed(lambda regression: regression.errors(sites, levels, basins))
        value[np.isnan(sd)] = np.nan
        # Its errors are mostly anomalies that did not average out, and have their shape in depth.
        shares = np.zeros((len(value), len(self.field_set.fields)))
        shares[:, self.field_set.anomalies] = 1
        sd = np.hypot(sd * factors, self.climatology_at(targets, self.climatology.correction))
        return Kriged(value, value, sd, factors, shares, self.field_set.covariances, np.zeros(sd.shape))
