"""The regions that products are made from: those that are fitted, and sparse ones that fill the gaps between them.

A hole would bias an area's mean. So where a method fills gaps, a region that was skipped for too few profiles reaches
further out until it has enough. It is fitted when a product first needs it.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError, RunError
from gpuargo.folder import region_key
from gpuargo.inference.region import Region, TooFewProfiles
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import Placement, StoredRun

WIDEST_RADII = 2.0  # that a sparse region may reach


class Source(NamedTuple):
    placement: Placement
    records: list[str]  # their names. A sparse region has none.


def sparse_regions(run: StoredRun, model: str) -> dict[int, Source]:
    """Skipped regions that have a profile of their own, and enough within reach."""
    skipped = {run.keys[k]: k for k in range(len(run.keys)) if run.too_few(k) and run.regions["profiles"][k]}
    if method_of(model).max_distance_km or not skipped:
        return {}
    context = Context.of(run)
    settings = context.job.regions
    profiles = context.profiles
    tree = KDTree(sphere.unit_vectors(profiles.latitude, profiles.longitude), balanced_tree=False)
    centres = sphere.unit_vectors(*np.transpose([run.centres[k] for k in skipped.values()]))
    radii_km = np.floor(sphere.arc_km(tree.query(centres, [settings.min_profiles])[0][:, 0])) + 1
    return {
        k: Source(Placement(run.centres[k], radius_km=radius_km), [])
        for k, radius_km in zip(skipped.values(), radii_km.tolist())
        if radius_km <= WIDEST_RADII * settings.radius_km
    }


def sources_of(run: StoredRun, model: str, fitted: list[int] | None = None) -> dict[int, Source]:
    """By the region's number. A dry run says which regions would be `fitted`."""
    fitted = run.fitted(model) if fitted is None else fitted
    return {k: Source(run.placement(k), run.names.get(run.keys[k], [])) for k in fitted} | sparse_regions(run, model)


def _sparse_fit(context: Context, placement: Placement, model: str) -> tuple[dict, Region] | None:
    method = method_of(model)
    name = f"sparse/{region_key(*placement.centre)}~{model}.json"
    try:
        region = context.region(placement, method)
        spec = context.folder.read_json(name)
        if spec is None:
            fitter = method.fitter(region.train, context.job.fit, placement.centre)
            spec = fitter.fit(registry.family_named(model)).model.spec
            with suppress(OSError):  # A run that can only be read still predicts.
                context.folder.write_json(name, spec)
    except (TooFewProfiles, InputError, RunError):
        return None
    return spec, region


def load(context: Context, source: Source, model: str) -> tuple[CovarianceModel, Region] | None:
    """None for a sparse region that cannot be fitted."""
    if not source.records:
        fit = _sparse_fit(context, source.placement, model)
        return (CovarianceModel.validated(fit[0]), fit[1]) if fit else None
    records = [context.folder.read_json(f"regions/{name}") or {} for name in source.records]
    specs = [record["fits"][model]["model"] for record in records if model in record.get("fits", {})]
    if not specs:  # A shared disk may lag.
        raise OSError(f"{context.folder.path('regions')}/{source.records[0]} is not there")
    return CovarianceModel.validated(specs[-1]), context.region(source.placement, method_of(model))
