"""The regions that products are made from: those that are fitted, and sparse ones that fill the gaps between them.

A hole would bias an area's mean. So where a method fills gaps, a region that was skipped for too few profiles reaches
further out until it has enough. It is fitted when a product first needs it.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError, RunError
from gpuargo.method.abilities import KeepsClimatology, MapsMixedLayer, MixedLayerPredictor, TakesAids
from gpuargo.method.interface import Predictor
from gpuargo.method.region import TooFewProfiles
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.resources import serial_blas
from gpuargo.seawater.mixed_layer import MIXED_LAYER_DEPTHS
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, expect_work, make_tables, open_context
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import Placement, StoredRun, parse_name

WIDEST_RADII = 2.0  # that a sparse region may reach


class Source(NamedTuple):
    number: int  # of the region
    placement: Placement
    records: list[str]  # the names of those that have the model. A sparse region has none.
    amendment: dict  # to its model

    @property
    def key(self) -> str:
        return self.placement.key


def radii_with_enough(context: Context, centres: list[tuple[float, float]]) -> list[float]:
    """In km: how far each centre must reach to have `min_profiles`."""
    profiles = context.profiles
    tree = KDTree(sphere.unit_vectors(profiles.latitude, profiles.longitude), balanced_tree=False, compact_nodes=False)
    chords = tree.query(sphere.unit_vectors(*np.transpose(centres)), [context.job.regions.min_profiles])[0][:, 0]
    return (np.floor(sphere.arc_km(chords)) + 1).tolist()


def sparse_radii(run: StoredRun) -> dict[str, float]:
    """By key, of the skipped regions that have a profile of their own, and enough within reach. Updates keep them."""
    skipped = {run.keys[k]: run.centres[k] for k in range(len(run.keys)) if run.too_few(k) and run.n_profiles[k]}
    kept = run.manifest.sparse_radii
    if skipped.keys() <= kept.keys():
        return {key: kept[key] for key in skipped}
    radii_km = radii_with_enough(Context.of(run), list(skipped.values()))
    return {key: kept.get(key, radius_km) for key, radius_km in zip(skipped, radii_km)}


def sparse_regions(run: StoredRun, model: str) -> dict[int, Source]:
    if method_of(model).max_distance_km:
        return {}
    number = {key: k for k, key in enumerate(run.keys)}
    regions = {}
    for key, radius_km in sparse_radii(run).items():
        if radius_km <= WIDEST_RADII * run.job.regions.radius_km:
            k = number[key]
            placement = Placement(run.centres[k], radius_km=radius_km, edition=run.editions[k])
            regions[k] = Source(k, placement, [], run.amendment(key, model))
    return regions


def fitted_source(run: StoredRun, number: int, model: str) -> Source:
    key = run.keys[number]
    records = [name for name in run.names.get(key, []) if "~done~" in name and model in parse_name(name)[2]]
    return Source(number, run.placement(number), records, run.amendment(key, model))


def sources_of(run: StoredRun, model: str, fitted: list[int] | None = None) -> dict[int, Source]:
    """By the region's number, which rises. A dry run says which regions would be `fitted`."""
    sources = sparse_regions(run, model)
    for k in run.fitted(model) if fitted is None else fitted:
        sources[k] = fitted_source(run, k, model)
    return dict(sorted(sources.items()))


def _sparse_fit(context: Context, source: Source, model: str) -> dict | None:
    name = f"sparse/{source.key}~{model}.json"
    if (spec := context.folder.read_json(name)) is not None:
        return spec
    method = method_of(model)
    try:
        fitter = method.fitter(context.region(source.placement, method), context.job.fit, source.placement.centre)
        spec = fitter.fit(registry.family_named(model)).model.spec
    except (TooFewProfiles, InputError, RunError):
        return None
    with suppress(OSError):  # A run that can only be read still predicts.
        context.folder.write_json(name, spec)
    return spec


def model_of(context: Context, source: Source, model: str) -> CovarianceModel | None:
    """None for a sparse region that cannot be fitted."""
    if not source.records:
        spec = _sparse_fit(context, source, model)
        return CovarianceModel.validated(spec | source.amendment) if spec else None
    for name in source.records:
        context.folder.wait_for(f"regions/{name}")
    records = [context.folder.read_json(f"regions/{name}") or {} for name in source.records]
    specs = [record["fits"][model]["model"] for record in records if model in record.get("fits", {})]
    return CovarianceModel.validated(specs[-1] | source.amendment)


def load(context: Context, source: Source, model: str, backend: str) -> Predictor | None:
    """None too where an update has left no data."""
    fitted = model_of(context, source, model)
    if fitted is None:
        return None
    with suppress(TooFewProfiles):
        return method_of(model).stored_predictor(fitted, context.source(source.placement), backend)
    return None


def settle_region(context: str, source: Source, model: str, for_good: bool) -> bool:
    opened = open_context(context)
    with serial_blas, suppress(TooFewProfiles):
        fitted = model_of(opened, source, model)
        method = method_of(model)
        if fitted and isinstance(method, KeepsClimatology):
            method.settle(fitted, opened.source(source.placement), opened.ready_backend(), for_good)
    return True


def settle(run: StoredRun, model: str, sources: Collection[Source], pool: Pool | None, for_good: bool = False) -> None:
    """Store once what many tasks would otherwise work out side by side. `for_good` is as in `KeepsClimatology`."""
    method = method_of(model)
    make_tables(run, method.tables, pool)
    if pool is None or not run.folder.is_writable:
        return
    sizes = {source.key: run.n_profiles[source.number] for source in sources}
    left = method.unsettled(run.folder, sizes, for_good) if isinstance(method, KeepsClimatology) else set()
    if isinstance(method, TakesAids):
        left |= method.unregressed(run.folder, set(sizes), Context.of(run).aids)
    fitted = set((run.folder / "sparse").names())
    lacking = [s for s in sources if s.key in left or not (s.records or f"{s.key}~{model}.json" in fitted)]
    if lacking:
        expect_work(run, pool, [model], fit=False, months=1)
        context = context_of(run, pool.workers(len(sizes)).backend)
        pool.run(settle_region, [(context, source, model, for_good) for source in lacking], "Climatologies")


def load_mixed_layer(context: Context, source: Source, model: str, backend: str) -> MixedLayerPredictor | None:
    method = method_of(model)
    assert isinstance(method, MapsMixedLayer)
    fitted = model_of(context, source, model)
    return method.mixed_layer(fitted, context.source(source.placement), backend) if fitted else None


def settle_mixed_layer(context: str, source: Source, model: str) -> bool:
    opened = open_context(context)
    with serial_blas:
        load_mixed_layer(opened, source, model, opened.ready_backend())
    return True


def settle_mixed_layers(run: StoredRun, model: str, sources: Collection[Source], pool: Pool | None) -> None:
    """As `settle`."""
    make_tables(run, [MIXED_LAYER_DEPTHS], pool)
    fitted = {name.partition("~")[0] for name in (run.folder / "mixed_layer").names()}
    lacking = [source for source in sources if source.key not in fitted]
    if pool and lacking and run.folder.is_writable:
        context = context_of(run, pool.workers(len(lacking)).backend)
        pool.run(settle_mixed_layer, [(context, source, model) for source in lacking], "Mixed layers")
