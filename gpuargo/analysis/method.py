"""The second job: an objective analysis of measured values, level by level, with a climatology of its own."""

import calendar
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpuargo.analysis import covariate_regressions
from gpuargo.analysis.aids.first_guess import FirstGuess
from gpuargo.analysis.assembly import departing, predictor_of, stored_kriger
from gpuargo.analysis.climate.record_mean import has_many_years
from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.analysis.covariance.wide_priors import has_unseen_season
from gpuargo.analysis.findings import findings
from gpuargo.analysis.fitting.blocks import fit_workload
from gpuargo.analysis.fitting.fitter import AnalysisFitter
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.levels.profiles import STANDARD_LEVELS, LevelProfiles, StandardProfiles
from gpuargo.analysis.mixed_layer import MixedLayer
from gpuargo.analysis.predictor import AnalysisPredictor
from gpuargo.analysis.review import reviewed
from gpuargo.analysis.tiling.tiles import MOST_NEIGHBOURS, tile_workload
from gpuargo.backends.workload import Workload
from gpuargo.errors import log
from gpuargo.folder import Folder
from gpuargo.gridded.aids import Aids
from gpuargo.inference.settings import FitSettings
from gpuargo.method.abilities import Changes, Explained, Findings, Review
from gpuargo.method.interface import Method
from gpuargo.method.region import Region, RegionSource, as_measured
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import Points, spread_over
from gpuargo.sphere import Centre
from gpuargo.times import calendar_month

PRIOR_SPACING = 2.0  # A prior wants other water, not the same again, so its anchors do not overlap.
MARGIN = np.timedelta64(31, "D")  # beyond the ends of a record
MONTHLY_PROFILES = 100  # in a region, at Argo's density
MEASURED_POINTS = 100_000  # A region with more is fitted from the table of standard levels,
SAMPLED_PROFILES = 1000  # and its log-likelihood is that of so many profiles on them.


@dataclass(frozen=True, kw_only=True)
class LevelRegion(Region):
    """Its `train` is a sample."""

    profiles: LevelProfiles
    measured: int

    @property
    def n_points(self) -> int:
        return self.measured

    @property
    def n_profiles(self) -> int:
        return len(self.profiles)


class Analysis(Method):
    predictor_class = AnalysisPredictor
    takes_measurements = True
    tables = (STANDARD_LEVELS,)
    reach_months = 5
    about_mean_error = "include the uncertainty of the climatology, from which anomalies are taken"
    max_distance_km = None  # Its errors grow in the gaps between floats, and a hole would bias an area's mean.
    chunk_cells = 60  # A region on a chunk's edge is loaded and factored again for the next.
    sample_cells = 200
    long_profiles = MOST_NEIGHBOURS

    def check(self, points: Points) -> None:
        """Any values will do."""

    def warn_of_conditioning(self, family: Family) -> None:
        log.warning(
            "%s is kriging all levels jointly, which ignores topographic barriers, bad floats and covariates. "
            "`predict` with its default conditioning and profiles takes account of them",
            family.name,
        )

    def warn_of_times(self, record: np.ndarray, wanted: np.ndarray) -> None:
        unseen = np.setdiff1d(calendar_month(wanted), calendar_month(record))
        if len(unseen):
            names = ", ".join(calendar.month_name[month] for month in unseen)
            log.warning("no year has data for %s, so the season there is a guess, with wide errors", names)
        years = wanted.astype("M8[Y]")
        outside = (wanted < record.min() - MARGIN) | (wanted > record.max() + MARGIN)
        outside |= ~np.isin(years, record.astype("M8[Y]"))
        if outside.any():
            listed = ", ".join(np.unique(years[outside]).astype(str))
            log.warning(
                "times in %s lie outside the record or in a year without data, so they are extrapolated", listed
            )

    def anchor_spacing(self, family: Family, crowded: bool, neighboured: bool, withholding: bool) -> float | None:
        """Anchors give a prior, which is not learned where it could see withheld floats."""
        return PRIOR_SPACING if neighboured and not withholding else None

    def outline(self, heads: Points, with_mean: bool) -> list:
        return [] if heads.time is None else [has_unseen_season(heads.days), has_many_years(heads)]

    def remarks(self, model: CovarianceModel) -> dict[str, str]:
        names = dict.fromkeys(suspect.name for suspect in AnalysisParameters.of(model).suspects)
        return {"suspect_floats": "; ".join(names)}

    def prepare(self, source: RegionSource) -> Region:
        """Every level counts, since thinning a profile would move its thermocline."""
        standard = None if source.evaluate else StandardProfiles.of(source)
        if standard is None or not standard.resolved or standard.n_points <= MEASURED_POINTS:
            return replace(as_measured(source, None), aids=source.region_aids)
        source.split(standard.profiles.heads)
        profiles = standard.profiles.on(standard.spanned)
        sample = profiles[np.unique(spread_over(len(profiles), SAMPLED_PROFILES))].as_points()
        return LevelRegion(sample, sample[:0], aids=source.region_aids, profiles=profiles, measured=standard.n_points)

    def fitter(self, region: Region, settings: FitSettings, centre: Centre | None = None) -> AnalysisFitter:
        guess = FirstGuess.of(region.aids)
        profiles = departing(region.profiles, guess) if isinstance(region, LevelRegion) else None
        return AnalysisFitter(guess.from_points(region.train) if guess else region.train, settings, centre, profiles)

    def workload(self, n_variables: int, n_profiles: int, n_points: int, fit: bool, months: int) -> Workload:
        n_levels = min(len(vertical.LEVELS), -(-n_points // max(n_profiles, 1)))
        share = min(months * MONTHLY_PROFILES / max(n_profiles, 1), 1.0)
        of_tiles = tile_workload(n_levels * n_variables, n_profiles, share)
        if not fit:
            return of_tiles
        return replace(
            fit_workload(n_variables, n_profiles), tile=of_tiles.tile, n_tiles=of_tiles.n_tiles if months else 0
        )

    def predictor(self, model: CovarianceModel, region: Region, backend: str) -> AnalysisPredictor:
        guess = FirstGuess.of(region.aids)
        profiles = LevelProfiles.of(region.everything.sorted(), AnalysisParameters.of(model).levels)
        plain = LevelKriger(model, departing(profiles, guess), backend)
        return predictor_of(plain, region.aids, guess, lambda: region.everything)

    def stored_predictor(self, model: CovarianceModel, source: RegionSource, backend: str) -> AnalysisPredictor:
        guess = FirstGuess.of(source.region_aids)
        plain = stored_kriger(model, source, backend, guess=guess)
        read = partial(source.read, source.centre, source.radius_km)
        return predictor_of(plain, source.region_aids, guess, read, source.folder, source.key)

    def unsettled(self, folder: Folder, n_profiles: dict[str, int], for_good: bool = False) -> set[str]:
        stored = {name.partition("~")[0] for name in (folder / "climatology").names()}
        return {key for key, count in n_profiles.items() if for_good or count > MOST_NEIGHBOURS} - stored

    def settle(self, model: CovarianceModel, source: RegionSource, backend: str, for_good: bool = False) -> None:
        plain = stored_kriger(model, source, backend, for_good)
        if source.aids.covariates:
            covariate_regressions.Regressions(plain, source.region_aids, source.folder, source.key).settle()

    def unregressed(self, folder: Folder, keys: set[str], aids: Aids) -> set[str]:
        there = {f"{covariate_regressions.FOLDER}/{name}" for name in (folder / covariate_regressions.FOLDER).names()}
        return {key for key in keys if aids.covariates and covariate_regressions.summary_file(key, aids) not in there}

    def explained(self, folder: Folder, key: str, aids: Aids) -> Explained | None:
        return covariate_regressions.explained(folder, key, aids)

    def review(self, model: CovarianceModel, source: RegionSource, changes: Changes, backend: str) -> Review:
        return reviewed(stored_kriger(model, source, backend), changes, backend)

    def mixed_layer(self, model: CovarianceModel, source: RegionSource, backend: str) -> MixedLayer | None:
        return MixedLayer.of(model, source, backend)

    def screened(self, model: CovarianceModel, region: Region, backend: str) -> Findings:
        levels = AnalysisParameters.of(model).levels
        profiles = (
            region.profiles.on(levels) if isinstance(region, LevelRegion) else LevelProfiles.of(region.train, levels)
        )
        kriger = LevelKriger(model, departing(profiles, FirstGuess.of(region.aids)), backend)
        return findings(kriger, np.zeros(0, np.uint64))

    def findings(self, model: CovarianceModel, source: RegionSource, wanted: np.ndarray, backend: str) -> Findings:
        return findings(stored_kriger(model, source, backend), wanted)
