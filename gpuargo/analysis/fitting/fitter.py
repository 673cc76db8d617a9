"""The steps of a fit: find the basin, screen the floats, climb to the maximum, and calibrate the errors."""

from dataclasses import replace

import numpy as np

from gpuargo.analysis.checks.cross_validation import left_out
from gpuargo.analysis.checks.misfits import Evidence
from gpuargo.analysis.checks.suspects import suspect_floats, without_suspects
from gpuargo.analysis.covariance.parameters import AnalysisParameters, Suspect, centre_of, finished, with_spreads_of
from gpuargo.analysis.covariance.wide_priors import wide_fields
from gpuargo.analysis.fitting.blocks import FITTED_PROFILES, fit_workload, likelihood_of, refitted_profiles, sampled
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.levels.main_basin import commonest, in_main_basin, main_basin_only
from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.analysis.levels.spikes import Screened
from gpuargo.analysis.tiling import tiles
from gpuargo.backends import choice
from gpuargo.geography.barriers import Barriers
from gpuargo.inference import calibration
from gpuargo.inference.crowds import outside_crowds
from gpuargo.inference.estimators.estimate import Hint, Solution
from gpuargo.inference.estimators.fit import Fitter
from gpuargo.inference.estimators.optimise import Objective, Pace, climb, finish
from gpuargo.inference.estimators.sandwich import sandwich
from gpuargo.inference.settings import FitSettings, constrained
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.models.fields import AnalysisFamily
from gpuargo.points import Points, as_pairs, spread_over
from gpuargo.sphere import Centre
from gpuargo.variables import VARIABLES

TOLERANCE = 0.3  # in log-likelihood, which with some 200 parameters is a twentieth of a standard error in each
SAMPLE_TOLERANCE = 3.0  # for a sample of a long record, whose own luck moves the estimate far more
MOST_BURSTS = 10
REFIT_BURSTS = 1
CHECKED_LEVELS = 13
RECHECKED_LEVELS = 7  # after a refit
CHECKED_STRETCHES = 10


def _in_same_basin(others: list[dict], heads: Points) -> list[dict]:
    """The sea across an isthmus says nothing of this one."""
    if not others:
        return others
    latitudes, longitudes = np.transpose([centre_of(other) for other in others])
    places = Points.join([Points.at(latitudes, longitudes, 0), heads])
    basins = Barriers(places).basins(places, np.zeros(1))[:, 0]
    main = commonest(basins[len(others) :])
    return [other for other, basin in zip(others, basins) if basin == main]


def _notes(suspects: list[Suspect], parted: int) -> list[str]:
    notes = [f"{parted} profiles lie in other basins, and are not fitted"] if parted else []
    for suspect in suspects:
        reason = f"its {suspect.variable} is {suspect.offset:+.3g} from its neighbours'"
        notes.append(f"float {suspect.name} is weighed down: {reason}")
    return notes


def _error_factors(model: CovarianceModel, table: LevelTable, backend: str, n_levels: int = CHECKED_LEVELS) -> dict:
    """From some stretches of a long record."""
    checked = np.unique(spread_over(len(table.levels), n_levels))
    wide = wide_fields(model, table.heads)
    stretches = tiles.even_parts(np.argsort(table.heads.days, kind="stable"))
    table = table[np.sort(np.concatenate(sampled(stretches, CHECKED_STRETCHES / len(stretches))))]
    errors, sd = left_out(model, table, checked, backend, wide)
    return calibration.error_factors(
        table.heads, AnalysisParameters.of(model).centre, table.levels[checked], errors / sd, model.variables
    )


def refitted(model: CovarianceModel, table: LevelTable, backend: str) -> CovarianceModel:
    """Of what a regression leaves of the data that `model` was fitted to. It starts there, and that is its prior."""
    family = model.family
    assert isinstance(family, AnalysisFamily)
    table = table[np.flatnonzero(outside_crowds(table.heads))]
    values = as_pairs(table.values + model.reference(table.levels), model.variables)
    start = with_spreads_of(model, family.prior_model(table.heads, table.levels, values, []))
    objective = Objective(likelihood_of(start, table, backend, refitted_profiles(table))[0], start, "analytic")
    objective.prior = family.prior(start.free, objective.position(start))
    fitted = objective.model(climb(objective, objective.position(start), Pace.thorough(SAMPLE_TOLERANCE, REFIT_BURSTS)))
    factors = _error_factors(fitted, table, backend, RECHECKED_LEVELS)
    return CovarianceModel.validated(finished(fitted, factors, [], {}))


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
        """The fitted basin's profiles, and their basins on each level."""
        rows = np.flatnonzero(self._in_basin)
        if self._profiles is None:
            points = self.points.profiles(rows)
            profiles = LevelProfiles.of(
                points, AnalysisParameters.of(given).levels if given else vertical.kriging_levels(points)
            )
        else:
            profiles = self._profiles[rows]
            profiles.values[..., ~np.isin(VARIABLES, self.points.observed_variables)] = np.nan
            filled = np.flatnonzero(np.isfinite(profiles.values).any((0, 2)))
            profiles = profiles.on(profiles.levels[filled[0] : filled[-1] + 1])
        return profiles, self._barriers.basins(profiles.heads, profiles.levels)

    def _solve(self, family: Family, given: CovarianceModel | None, hints: list[Hint]) -> Solution:
        """Screen the floats, maximise the composite likelihood under the prior, and calibrate the errors."""
        assert isinstance(family, AnalysisFamily)
        backend = self.likelihood.backend
        profiles, basins = self._on_levels(given)
        others = _in_same_basin([hint.maxima[0] for hint in hints], profiles.heads)

        def start(suspects: list[Suspect]) -> tuple[CovarianceModel, LevelTable, Screened]:
            trusted = without_suspects(profiles.values, profiles.heads, suspects, VARIABLES)
            screened = Screened.of(profiles, basins, trusted)
            sound = replace(profiles, values=main_basin_only(np.where(screened.dropped, np.nan, trusted), basins))
            model = given or constrained(
                family.prior_model(sound.heads, sound.levels, sound.values, others), self.settings, sound.as_points()
            )
            return model, LevelTable.of(model, sound, basins), screened

        model, table, screened = start([])
        suspects = suspect_floats(model, Evidence.of(model, screened, basins), backend)
        if suspects:
            model, table, _ = start(suspects)

        stored = AnalysisParameters.of(model).prior_centre
        prior_centre = {
            free.name: stored.get(free.name, value) for free, value in zip(model.free, model.vector.tolist())
        }
        typical = model.moved(np.array(list(prior_centre.values())))
        likelihood, blocks = likelihood_of(model, table, backend)
        objective = Objective(likelihood, model, self.settings.gradient)
        objective.prior = family.prior(model.free, objective.position(typical))
        tolerance = SAMPLE_TOLERANCE if len(table.heads) > 2 * FITTED_PROFILES else TOLERANCE
        x = climb(objective, objective.position(model), Pace.thorough(tolerance / 2, MOST_BURSTS))
        optimum = finish(objective, x, tolerance, observed=False)

        fitted = objective.model(optimum.x)
        spec = finished(fitted, _error_factors(fitted, table, backend), suspects, prior_centre)
        covariance = sandwich(objective, optimum, blocks)
        notes = _notes(suspects, int((~self._in_basin).sum()))
        return Solution(objective, optimum, covariance, spec, notes, likelihood.evaluations)
