"""What a run keeps for a region's analysis: its rows of the table of standard levels, and what is made only once."""

import hashlib
import json
from collections.abc import Callable

import numpy as np

from gpuargo.analysis.climate.climatology import Climatology
from gpuargo.analysis.covariance.parameters import with_suspects
from gpuargo.analysis.kriging.on_levels import LevelKriger
from gpuargo.analysis.levels.profiles import LevelProfiles, StandardProfiles
from gpuargo.errors import RunError
from gpuargo.folder import Folder, unless_read_only
from gpuargo.method.region import RegionSource, TooFewProfiles
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.store.tables import Columns, packed, unpacked


def _file_name(model: CovarianceModel, prefix: str) -> str:
    """An update may add suspects, and keeps the climatology."""
    digest = hashlib.sha256(json.dumps(with_suspects(model, []).spec, sort_keys=True).encode()).hexdigest()
    return f"{prefix}~{digest[:12]}.npz.zst"


def profiles_of(levels: np.ndarray, source: RegionSource) -> LevelProfiles:
    """Data that keep levels of their own are thin, and are read as they are."""
    if np.isin(levels, vertical.LEVELS).all():
        if standard := StandardProfiles.of(source):
            return standard.profiles.on(levels)
    elif len(points := source.read(source.centre, source.radius_km)):
        return LevelProfiles.of(points, levels)
    raise TooFewProfiles("no profile is left")


def kept_json(folder: Folder | None, name: str, make: Callable[[], dict]) -> dict:
    """From a file of the run, or else made and put there."""
    plain = folder.read_json(name) if folder else None
    if plain is None:
        plain = make()
        with unless_read_only():
            if folder:
                folder.write_json(name, plain)
    return plain


def kept_arrays(folder: Folder | None, name: str, make: Callable[[], Columns]) -> Columns:
    """Likewise."""
    arrays = unpacked(folder.read(name)) if folder else None
    if arrays is None:
        arrays = make()
        with unless_read_only():
            if folder:
                folder.write(name, packed(arrays))
    return arrays


def with_kept_climatology(
    model: CovarianceModel,
    profiles: LevelProfiles,
    folder: Folder | None,
    prefix: str,
    backend: str,
    for_good: bool = False,
) -> LevelKriger:
    """A long record's climatology is stored when it is first needed, in a file whose name has this prefix.

    A short one's comes free with its kriging, so it is stored only `for_good`, before its data change.
    """
    if folder is None:
        return LevelKriger(model, profiles, backend)
    name = _file_name(model, prefix)
    data = folder.read(name)
    if data is None:
        kriger = LevelKriger(model, profiles, backend)
        if not (kriger.is_long or for_good):
            return kriger
        data = kriger.climatology.to_bytes()
        with unless_read_only():
            folder.write(name, data)
    climatology = Climatology.from_bytes(data)
    if climatology is None:
        raise RunError(f"{folder.path(name)} is damaged; restore it, or remove it to estimate it again")
    return LevelKriger(model, profiles, backend, climatology)
