"""A region's analysis, put together from its model, its profiles and the job's gridded fields."""

from collections.abc import Callable

from gpuargo.analysis.aids.first_guess import FirstGuess
from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.analysis.covariate_regressions import Regressions
from gpuargo.analysis.device_check import checked
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.kriging.parts import RegionKriger
from gpuargo.analysis.levels.profiles import LevelProfiles
from gpuargo.analysis.predictor import AnalysisPredictor
from gpuargo.analysis.stored import profiles_of, with_kept_climatology
from gpuargo.folder import Folder
from gpuargo.gridded.aids import RegionAids
from gpuargo.method.region import RegionSource
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import Points


def departing(profiles: LevelProfiles, guess: FirstGuess | None) -> LevelProfiles:
    return guess.from_profiles(profiles) if guess else profiles


def stored_kriger(
    model: CovarianceModel, source: RegionSource, backend: str, for_good: bool = False, guess: FirstGuess | None = None
) -> LevelKriger:
    """The plain analysis. With covariates it is asked for its climatology alone, so that is always stored."""
    profiles = profiles_of(AnalysisParameters.of(model).levels, source)
    profiles = departing(profiles, guess or FirstGuess.of(source.region_aids))
    for_good |= bool(source.aids.covariates)
    return with_kept_climatology(model, profiles, source.folder, f"climatology/{source.key}", backend, for_good)


def predictor_of(
    plain: LevelKriger,
    aids: RegionAids | None,
    guess: FirstGuess | None,
    read: Callable[[], Points],
    folder: Folder | None = None,
    key: str = "",
) -> AnalysisPredictor:
    """Its regressions are kept in the run's `folder`, if it has one."""
    regressions = Regressions(plain, aids, folder, key) if aids and aids.aids.covariates else None
    return AnalysisPredictor(RegionKriger(checked(plain), regressions, guess), read, guess)
