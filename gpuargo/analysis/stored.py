"""A region's kriger from what a run keeps: the table of standard levels, and the region's climatology."""

import hashlib
import json
from collections.abc import Callable

import numpy as np

from gpuargo.analysis.climate.climatology import Climatology
from gpuargo.analysis.covariance.parameters import AnalysisParameters, with_suspects
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.levels.profiles import LevelProfiles, StandardProfiles
from gpuargo.errors import RunError
from gpuargo.folder import Folder, unless_read_only
from gpuargo.method.region import RegionSource, TooFewProfiles
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel


def _file_name(model: CovarianceModel, source: RegionSource, subfolder: str) -> str:
    """An update may add suspects, and keeps the climatology."""
    digest = hashlib.sha256(json.dumps(with_suspects(model, []).spec, sort_keys=True).encode()).hexdigest()
    return f"{subfolder}/{source.key}~{digest[:12]}.npz.zst"


def _profiles(levels: np.ndarray, source: RegionSource) -> LevelProfiles:
    """Data that keep levels of their own are thin, and are read as they are."""
    if np.isin(levels, vertical.LEVELS).all():
        if standard := StandardProfiles.of(source):
            return standard.profiles.on(levels)
    elif len(points := source.read(source.centre, source.radius_km)):
        return LevelProfiles.of(points, levels)
    raise TooFewProfiles("no profile is left")


def kept_model(folder: Folder, name: str, fit: Callable[[], CovarianceModel]) -> CovarianceModel:
    """From a file of the run, or else fitted and put there."""
    if (spec := folder.read_json(name)) is None:
        spec = fit().spec
        with unless_read_only():
            folder.write_json(name, spec)
    return CovarianceModel.validated(spec)


def with_kept_climatology(
    model: CovarianceModel,
    profiles: LevelProfiles,
    source: RegionSource,
    subfolder: str,
    backend: str,
    for_good: bool = False,
) -> LevelKriger:
    """A long record's climatology is stored when it is first needed.

    A short one's comes free with its kriging, so it is stored only `for_good`, before its data change.
    """
    name = _file_name(model, source, subfolder)
    data = source.folder.read(name)
    if data is None:
        kriger = LevelKriger(model, profiles, backend)
        if not (kriger.is_long or for_good):
            return kriger
        data = kriger.climatology.to_bytes()
        with unless_read_only():
            source.folder.write(name, data)
    climatology = Climatology.from_bytes(data)
    if climatology is None:
        raise RunError(f"{source.folder.path(name)} is damaged; restore it, or remove it to estimate it again")
    return LevelKriger(model, profiles, backend, climatology)


def stored_kriger(model: CovarianceModel, source: RegionSource, backend: str, for_good: bool = False) -> LevelKriger:
    profiles = _profiles(AnalysisParameters.of(model).levels, source)
    return with_kept_climatology(model, profiles, source, "climatology", backend, for_good)
