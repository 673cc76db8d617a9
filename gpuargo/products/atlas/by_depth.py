"""The atlas: each region's fitted spreads, correlation and ranges by depth, with errors, beside the data's own."""

import numpy as np
import xarray as xr

from gpuargo.inference.estimators.estimate import Uncertainty
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.paper.atlas_column import Summary, column_of, fields_of, summary_of
from gpuargo.paper.fitting.fitter import ResidualFitter
from gpuargo.resources import serial_blas
from gpuargo.store.ingest import in_turn
from gpuargo.sweep.cluster import Pool
from gpuargo.sweep.context import Context, context_of, open_context
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import Source, fitted_source

TASK_REGIONS = 50
DRIVER_REGIONS = 1000  # Fewer take the driver about as long as starting the workers would.


def _stored_fit(context: Context, source: Source, model: str) -> tuple[CovarianceModel, Uncertainty, Summary]:
    """With the summary of the region's data."""
    context.folder.wait_for(f"regions/{source.records[-1]}")
    record = context.folder.read_json(f"regions/{source.records[-1]}") or {}
    entry = record["fits"][model]
    fitted = CovarianceModel.validated(entry["model"])
    if "covariance" in entry:
        return fitted, Uncertainty.from_dict(entry), record["by_depth"]
    # Releases up to 0.4 kept neither.
    fitter = ResidualFitter(context.region(source.placement, method_of(model)).train, context.job.fit)
    return fitted, fitter.search.uncertainty_at(fitted), summary_of(fitter.points)


def region_columns(
    context: str, sources: list[Source], model: str, pressures: np.ndarray, fields: list[str]
) -> np.ndarray:
    """(regions, the parts of an `AtlasColumn`, pressures, fields)."""
    opened = open_context(context)
    with serial_blas:
        return np.array(
            [
                column_of(*_stored_fit(opened, source, model), source.placement.centre, pressures, fields)
                for source in sources
            ]
        )


def needs_data(run: StoredRun, model: str) -> bool:
    """Whether its records are from a release that kept too little, so that each region must be read again."""
    return any("covariance" not in run.fits(index)[model] for index in run.fitted(model)[:1])


def atlas_of(
    run: StoredRun,
    model: str,
    pressures: np.ndarray,
    pool: Pool | None = None,
    regions: list[int] | None = None,
    fields: list[str] | None = None,
) -> xr.Dataset:
    """Along `region` and `pressure`: each field, with `_se` and, for the data's own, `_observed`."""
    regions = run.fitted(model) if regions is None else regions
    fields = fields or fields_of(registry.family_named(model), run.variables)
    sources = [fitted_source(run, index, model) for index in regions]
    context = context_of(run, "cpu")
    firsts = range(0, len(sources), TASK_REGIONS)
    tasks = [(context, sources[first : first + TASK_REGIONS], model, pressures, fields) for first in firsts]
    shared_out = len(tasks) > 1 and (len(regions) > DRIVER_REGIONS or needs_data(run, model))
    parts = (pool.run if pool and shared_out else in_turn)(region_columns, tasks, "Making the atlas")
    columns = np.concatenate([np.empty((0, 3, len(pressures), len(fields))), *parts])
    variables = {
        name + suffix: (("region", "pressure"), columns[:, part, :, k])
        for k, name in enumerate(fields)
        for part, suffix in enumerate(("", "_se", "_observed"))
    }
    latitude, longitude = np.reshape([run.centres[index] for index in regions], (-1, 2)).T
    places = {"latitude": ("region", latitude), "longitude": ("region", longitude)}
    return xr.Dataset(variables, {"region": regions, "pressure": pressures} | places, {"model": model})
