"""The analysis's fit: small exact likelihoods of single levels and of whole columns.

Prediction goes a level at a time, so most blocks are the profiles of one patch on one level. Patches differ from
level to level in how they weigh space against time, so that every field's ranges are seen.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from gpuargo.analysis import tiles
from gpuargo.analysis.cross_validation import left_out
from gpuargo.analysis.level_profiles import LevelProfiles
from gpuargo.analysis.level_table import (
    LevelTable,
    commonest,
    in_main_basin,
    main_basin_only,
    spread_over,
    without_spikes,
    without_suspects,
)
from gpuargo.analysis.suspects import suspect_floats
from gpuargo.analysis.wide_priors import wide_fields
from gpuargo.backends import choice
from gpuargo.backends.interface import Blocks
from gpuargo.backends.workload import Workload
from gpuargo.geography.barriers import Barriers
from gpuargo.inference import calibration
from gpuargo.inference.crowds import outside_crowds
from gpuargo.inference.estimators import composite
from gpuargo.inference.estimators.estimate import Hint, Solution
from gpuargo.inference.estimators.fit import Fitter
from gpuargo.inference.estimators.optimise import Objective, climb, finish
from gpuargo.inference.settings import FitSettings, constrained
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models import vertical
from gpuargo.models.coordinates import profile_columns
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.models.fields import AnalysisFamily
from gpuargo.models.parameters import get
from gpuargo.models.plan import Kind
from gpuargo.points import VARIABLES, Points, as_pairs
from gpuargo.sphere import Centre

PATCH_PROFILES = 64
PASSES = 15  # over the profiles, each on another level if there are so many
FEWEST_PASSES = 3
# How far away a day makes a profile in each pass. Without a speed, the patch is scattered over the whole region.
KM_PER_DAY = (3.0, 0.0, 0.3, None)
COLUMN_PROFILES = 5
COLUMN_LEVELS = 8
TOLERANCE = 0.3  # in log-likelihood, which with some 200 parameters is a twentieth of a standard error in each
MOST_BURSTS = 10
TYPICAL_GRADIENTS = 100
CHECKED_LEVELS = 13
CHECKED_STRETCHES = 10
FITTED_PROFILES = 3000  # Some 200 parameters need no more.


def _patches(coordinates: np.ndarray, rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Compact groups of at most `size` of these rows."""
    count = -(-len(rows) // size)
    if count <= 1:
        return [rows] * count
    order = rows[np.argsort(coordinates[rows, coordinates[rows].std(0).argmax()], kind="stable")]
    cut = len(rows) * (count // 2) // count
    return _patches(coordinates, order[:cut], size) + _patches(coordinates, order[cut:], size)


def _padded(blocks: list[np.ndarray]) -> Blocks:
    width = max(map(len, blocks))
    index = np.array([np.pad(block, (0, width - len(block)), constant_values=-1) for block in blocks])
    return Blocks.of(index[:, :0], index)


def _sampled(blocks: list[np.ndarray], share: float) -> list[np.ndarray]:
    return [blocks[k] for k in spread_over(len(blocks), int(np.ceil(share * len(blocks))))] if share < 1 else blocks


def _blocks(table: LevelTable, centre: tuple[float, float]) -> list[list[np.ndarray]]:
    """Of points that are numbered by profile and then by level: those on single levels, and then those of columns.

    A long record keeps a sample of them. They are still cut from all of it, so that they keep its closest pairs.
    """
    share = FITTED_PROFILES / len(table.heads)
    columns = profile_columns(table.heads, centre)
    known = np.isfinite(table.values).any(2)
    filled = np.flatnonzero(known.any(0))
    number = np.arange(known.size).reshape(known.shape)
    random = np.random.default_rng(0)
    level_blocks = []
    for turn, k in enumerate(spread_over(len(filled), int(np.clip(len(filled), FEWEST_PASSES, PASSES)))):
        speed = KM_PER_DAY[turn % len(KM_PER_DAY)]
        angle = random.uniform(0, np.pi)  # so that the patches' edges fall elsewhere each time
        rotated = (columns["east"] + 1j * columns["north"]) * np.exp(1j * angle)
        coordinates = np.column_stack([rotated.real, rotated.imag, (speed or 0) * columns["days"]])
        if speed is None:
            coordinates = random.uniform(size=(len(known), 1))
        patches = _patches(coordinates, np.flatnonzero(known[:, filled[k]]), PATCH_PROFILES)
        level_blocks += [number[rows, filled[k]] for rows in _sampled(patches, share)]
    if len(filled) == 1:
        return [level_blocks]
    coordinates = np.column_stack([columns["east"], columns["north"], KM_PER_DAY[0] * columns["days"]])
    column_blocks = []
    for rows in _sampled(_patches(coordinates, np.arange(len(known)), COLUMN_PROFILES), share):
        levels = np.sort(random.permutation(filled)[:COLUMN_LEVELS])
        column_blocks.append(number[np.ix_(rows, levels)].ravel())
    return [level_blocks, column_blocks]


def _likelihood(model: CovarianceModel, table: LevelTable, backend: str) -> tuple[BlockSum, list[Blocks]]:
    parts = _blocks(table, model.spec["centre"])
    used = np.unique(np.concatenate([block for part in parts for block in part]))
    blocks = [_padded([np.searchsorted(used, block) for block in part]) for part in parts]
    rows, levels = np.divmod(used, len(table.levels))
    values = as_pairs(table.values[rows, levels] + model.reference(table.levels)[levels], model.variables)
    points = replace(table.heads[rows], pressure=table.levels[levels], values=values, profile=rows)
    return BlockSum(points, backend, lambda *_: blocks), blocks


def fit_workload(n_variables: int, n_profiles: int) -> Workload:
    count = PASSES * -(-min(n_profiles, FITTED_PROFILES) // PATCH_PROFILES)
    components = (Kind.SEPARABLE_LOWER,) * tiles.TYPICAL_FIELDS
    return Workload(n_variables, components, (PATCH_PROFILES, 0), count, TYPICAL_GRADIENTS, host_share=tiles.HOST_SHARE)


def _in_same_basin(others: list[dict], heads: Points) -> list[dict]:
    """The sea across an isthmus says nothing of this one."""
    if not others:
        return others
    latitudes, longitudes = np.transpose([other["centre"] for other in others])
    places = Points.join([Points.at(latitudes, longitudes, 0), heads])
    basins = Barriers(places).basins(places, np.zeros(1))[:, 0]
    main = commonest(basins[len(others) :])
    return [other for other, basin in zip(others, basins) if basin == main]


def _notes(spec: dict, parted: int) -> list[str]:
    notes = [f"{parted} profiles lie in other basins, and are not fitted"] if parted else []
    for suspect in spec["suspects"]:
        notes.append(
            "float {name} is weighed down: its {variable} is {offset:+.3g} from its neighbours'".format(**suspect)
        )
    return notes


def _error_factors(model: CovarianceModel, table: LevelTable, backend: str) -> dict:
    """From some stretches of a long record."""
    checked = np.unique(spread_over(len(table.levels), CHECKED_LEVELS))
    wide = wide_fields(model, table.heads)
    stretches = tiles.even_parts(np.argsort(table.heads.days, kind="stable"))
    table = table[np.sort(np.concatenate(_sampled(stretches, CHECKED_STRETCHES / len(stretches))))]
    errors, sd = left_out(model, table, checked, backend, wide)
    return calibration.error_factors(
        table.heads, model.spec["centre"], table.levels[checked], errors / sd, model.variables
    )


class AnalysisFitter(Fitter):
    """It fits the basin that holds `centre`. A given model keeps its levels, mean profile, spreads and prior."""

    def __init__(
        self, points: Points, settings: FitSettings, centre: Centre | None, profiles: LevelProfiles | None = None
    ) -> None:
        """Where `profiles` are given, they are what is fitted, and `points` are a sample of them."""
        work = fit_workload(
            max(len(points.observed_variables), 1), len(points.starts if profiles is None else profiles)
        )
        super().__init__(points, settings.model_copy(update={"backend": choice.resolve(settings.backend, work)}))
        if profiles is not None:
            taken = outside_crowds(profiles.heads)
            self._crowded_out = int((~taken).sum())
            profiles = profiles[taken] if self._crowded_out else profiles
        self._profiles = profiles
        heads = self.points.heads if profiles is None else profiles.heads
        self._barriers = Barriers(heads)
        self._in_basin = in_main_basin(heads, self._barriers, centre)

    def _on_levels(self, given: CovarianceModel | None) -> tuple[LevelProfiles, np.ndarray]:
        """The fitted basin's profiles without their spikes, and their basins on each level."""
        rows = np.flatnonzero(self._in_basin)
        if self._profiles is None:
            points = self.points.profiles(rows)
            profiles = LevelProfiles.of(
                points, np.array(given.spec["levels"]) if given else vertical.kriging_levels(points)
            )
        else:
            profiles = self._profiles[rows]
            profiles.values[..., ~np.isin(VARIABLES, self.points.observed_variables)] = np.nan
            filled = np.flatnonzero(np.isfinite(profiles.values).any((0, 2)))
            profiles = profiles.on(profiles.levels[filled[0] : filled[-1] + 1])
        basins = self._barriers.basins(profiles.heads, profiles.levels)
        profiles, _ = without_spikes(profiles, basins)
        return replace(profiles, values=main_basin_only(profiles.values, basins)), basins

    def _solve(self, family: Family, given: CovarianceModel | None, hints: list[Hint]) -> Solution:
        """Screen the floats, maximise the composite likelihood under the prior, and calibrate the errors."""
        family = cast(AnalysisFamily, family)
        backend = self.likelihood.backend
        profiles, basins = self._on_levels(given)
        others = _in_same_basin([hint.maxima[0] for hint in hints], profiles.heads)

        def start(suspects: list[dict]) -> tuple[CovarianceModel, LevelTable]:
            sound = replace(profiles, values=without_suspects(profiles.values, profiles.heads, suspects, VARIABLES))
            model = given or constrained(
                family.prior_model(sound.heads, sound.levels, sound.values, others), self.settings, sound.as_points()
            )
            return model, LevelTable.of(model, sound, basins)

        model, table = start([])
        suspects = suspect_floats(model, table, backend)
        if suspects:
            model, table = start(suspects)

        stored = model.spec.get("prior_centre", {})
        prior_centre = {free.name: stored.get(free.name, get(model.spec, free.path)) for free in model.free}
        typical = model.moved(np.array(list(prior_centre.values())))
        likelihood, blocks = _likelihood(model, table, backend)
        objective = Objective(likelihood, model, self.settings.gradient)
        objective.prior = family.prior(model.free, objective.position(typical))
        x = climb(objective, objective.position(model), TOLERANCE / 2, MOST_BURSTS)
        optimum = finish(objective, x, TOLERANCE, observed=False)

        fitted = objective.model(optimum.x)
        spec = fitted.spec | {"calibration": _error_factors(fitted, table, backend)}
        spec |= {"suspects": suspects, "prior_centre": prior_centre}
        covariance = composite.sandwich(objective, optimum, blocks)
        notes = _notes(spec, int((~self._in_basin).sum()))
        return Solution(objective, optimum, covariance, spec, notes, likelihood.evaluations)
