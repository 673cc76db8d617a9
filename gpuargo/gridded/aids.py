"""The gridded fields that a job brings to its analysis, as a region's task sees them."""

from dataclasses import dataclass

from gpuargo.gridded.kept_covariate import KeptCovariate
from gpuargo.gridded.outside_climatology import KeptClimatology
from gpuargo.sphere import Centre


@dataclass(frozen=True)
class Aids:
    first_guess: KeptClimatology | None = None
    covariates: tuple[KeptCovariate, ...] = ()
    edition: str = ""  # It changes when the covariates have changed too much for what was fitted to them.
    digest: str = ""  # It changes with any of their values.


@dataclass(frozen=True)
class RegionAids:
    aids: Aids
    centre: Centre
    radius_km: float
