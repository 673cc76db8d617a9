"""Anomalies from a climatology in a file, in place of the analysis's own."""

import os
import tempfile
from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from gpuargo import sphere
from gpuargo.errors import InputError
from gpuargo.folder import Folder
from gpuargo.gridded import climatology_files, files
from gpuargo.gridded.outside_climatology import HELD_KM, KeptClimatology, LocalClimatology
from gpuargo.models.vertical import LEVELS
from gpuargo.points import Points
from gpuargo.products import blend
from gpuargo.products.chunks.blending import Chunk
from gpuargo.products.layout.grid import BaselineFile
from gpuargo.seawater import layers
from gpuargo.store.ingest import in_turn
from gpuargo.sweep.gridded_inputs import stamp_of
from gpuargo.sweep.run import StoredRun
from gpuargo.sweep.sources import Source
from gpuargo.sweep.update import digest_of


def baseline_from(run: StoredRun, pattern: str | None) -> BaselineFile | None:
    """Its tiles are kept in the run, or for one that can only be read in a temporary folder."""
    if pattern is None:
        return None
    paths = files.paths_of([os.path.expanduser(pattern)], "baseline")
    name = f"baselines/{digest_of([stamp_of(path) for path in paths])}"
    elsewhere = os.path.join(tempfile.gettempdir(), f".gpuargo-{os.getuid()}", name)
    return BaselineFile(paths, run.folder.path(name) if run.folder.is_writable else elsewhere)


def keep_baseline(run: StoredRun, baseline: BaselineFile, sources: Iterable[Source]) -> None:
    caps = [(source.placement.centre, blend.support_km(run) + HELD_KM) for source in sources]
    if not climatology_files.keep_climatology(baseline.paths, Folder(baseline.kept_at), caps, in_turn, "baseline"):
        raise InputError(
            f"the baseline {baseline.paths[0]} covers none of the area; check its latitudes and longitudes"
        )


def _between_levels(on_levels: np.ndarray, pressures: np.ndarray) -> np.ndarray:
    """(columns, pressures, 2), by monotone cubics as the analysis's mean profile is. NaN below a column's end."""
    known = np.isfinite(on_levels)
    last_known = np.maximum.accumulate(np.where(known, np.arange(len(LEVELS))[:, None], 0), 1)
    held = np.nan_to_num(np.take_along_axis(on_levels, last_known, 1))
    values = PchipInterpolator(LEVELS, held, axis=1)(pressures.clip(LEVELS[0], LEVELS[-1]))
    position = np.interp(pressures, LEVELS, np.arange(len(LEVELS)))
    return np.where(known[:, np.floor(position).astype(int)] & known[:, np.ceil(position).astype(int)], values, np.nan)


def _in_layer(on_levels: np.ndarray, heads: Points, top: float, bottoms: np.ndarray) -> np.ndarray:
    """(columns, QUANTITIES)."""
    means = np.full((len(heads), len(layers.QUANTITIES)), np.nan)
    for bottom in np.unique(bottoms[np.isfinite(bottoms)]):
        rows = np.flatnonzero(bottoms == bottom)
        pressures, widths = layers.quadrature(layers.Layer(top, bottom))
        values = _between_levels(on_levels[rows], pressures)
        heat = layers.heat_per_dbar(layers.columns(heads[rows], pressures), values.reshape(-1, 2))
        means[rows] = np.column_stack([widths @ values / widths.sum(), heat.reshape(len(rows), -1) @ widths])
    return means


def from_baseline_file(chunk: Chunk, cells: xr.Dataset) -> xr.Dataset:
    """The chunk's blended cells, with their anomalies from its baseline if it has one."""
    depths = chunk.depths
    if depths.baseline is None:
        return cells
    places = chunk.grid.places
    centre = sphere.centroid(places.latitude, places.longitude)
    radius_km = sphere.distance_km(places.latitude, places.longitude, centre).max() + HELD_KM
    climatology = LocalClimatology(KeptClimatology.opened(Folder(depths.baseline.kept_at)), centre, radius_km)
    usual = np.full(cells.value.shape, np.nan)
    for k in range(len(chunk.times)):
        heads = chunk.times[k : k + 1].of(places)
        on_levels = climatology.at(heads, chunk.times.days is not None, HELD_KM)
        usual[:, k, : len(depths.pressures), :2] = _between_levels(on_levels, np.array(depths.pressures, float))
        for number, (layer, bottoms) in enumerate(zip(depths.layers, chunk.grid.bottoms.T), len(depths.pressures)):
            usual[:, k, number] = _in_layer(on_levels, heads, layer.top, bottoms)
    return cells.assign(anomaly=cells.value - usual)
