"""A chunk of cells and times, for which one task blends all the regions that reach it."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpuargo.errors import RunError
from gpuargo.folder import Folder
from gpuargo.inference.layers import QUANTITIES
from gpuargo.inference.method import GridRequest, Prediction, Predictor
from gpuargo.products import blend
from gpuargo.products.blend import Share
from gpuargo.products.grid import Depths, Grid
from gpuargo.sweep.context import Context
from gpuargo.sweep.sources import Source, load
from gpuargo.times import Times

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Chunk:
    model: str
    grid: Grid
    times: Times
    depths: Depths
    sources: list[Source]
    reach_km: float

    def shares(self) -> list[Share]:
        """Of each source."""
        centres = [source.placement.centre for source in self.sources]
        return list(blend.shares_of(self.grid.places, centres, self.reach_km))

    def regions(self, context: Context) -> Iterator[tuple[Predictor, GridRequest, Share]]:
        """Each source, loaded in its turn, with the cells that it reaches."""
        backend = context.ready_backend()
        request = GridRequest(self.grid.places, self.times, bottoms=self.grid.bottoms, **vars(self.depths))
        for source, share in zip(self.sources, self.shares()):
            if predictor := load(context, source, self.model, backend):
                yield predictor, request.only(share.rows), share

    def blended(self, predictions: Iterable[tuple[Share, Prediction]]) -> xr.Dataset:
        """The arrays of a `Prediction`, masked, along `cell`, `time`, `depth`, `quantity` and `member`."""
        unmasked = self.grid.unmasked
        total = blend.Blend(len(unmasked), len(self.times), unmasked.shape[1], len(QUANTITIES))
        for share, prediction in predictions:
            total.add(share, prediction)
        arrays = total.result(unmasked[:, None, :, None]).arrays
        if self.depths.members and "members" not in arrays:  # No source could be loaded.
            arrays["members"] = np.full((*arrays["sd"].shape, self.depths.members), np.nan, np.float32)
        dimensions = "cell", "time", "depth", "quantity", "member"
        labelled = {name: (dimensions[: array.ndim], array) for name, array in arrays.items()}
        return xr.Dataset(labelled, {"quantity": list(QUANTITIES)})

    def kriged(self, context: Context) -> xr.Dataset:
        """As `blended`."""
        return self.blended((share, predictor.on_grid(request)) for predictor, request, share in self.regions(context))


@dataclass(frozen=True)
class Slot:
    """Where one chunk lies in the union of several."""

    chunk: Chunk
    cells: np.ndarray
    depths: np.ndarray

    def taken_from(self, blended: xr.Dataset) -> xr.Dataset:
        if (len(self.cells), len(self.depths)) == (blended.sizes["cell"], blended.sizes["depth"]):
            own = blended
        else:
            own = blended.isel(cell=self.cells, depth=self.depths)
        unmasked = xr.DataArray(self.chunk.grid.unmasked, dims=("cell", "depth"))
        return own if unmasked.all() else own.where(unmasked)


def union(chunks: Sequence[Chunk]) -> tuple[Chunk, list[Slot]]:
    """Of chunks on the same axes and times, with the members of the first. Each keeps its own layers."""
    kept = np.unique(np.concatenate([chunk.grid.kept for chunk in chunks]))
    pressures = sorted({pressure for chunk in chunks for pressure in chunk.depths.pressures})
    layers = [layer for chunk in chunks for layer in chunk.depths.layers]
    levels = np.zeros((len(kept), len(pressures)), bool)
    bottoms = np.full((len(kept), len(layers)), np.nan)
    slots = []
    first_layer = 0
    for chunk in chunks:
        cells = np.searchsorted(kept, chunk.grid.kept)
        at_pressures = np.searchsorted(pressures, chunk.depths.pressures)
        in_layers = first_layer + np.arange(len(chunk.depths.layers))
        levels[np.ix_(cells, at_pressures)] |= chunk.grid.levels
        bottoms[np.ix_(cells, in_layers)] = chunk.grid.bottoms
        slots.append(Slot(chunk, cells, np.concatenate([at_pressures, len(pressures) + in_layers])))
        first_layer += len(in_layers)
    first = chunks[0]
    sources = {source.number: source for chunk in chunks for source in chunk.sources}
    whole = replace(
        first,
        grid=Grid(first.grid.latitudes, first.grid.longitudes, kept, levels, bottoms),
        depths=replace(first.depths, pressures=pressures, layers=layers),
        sources=[sources[number] for number in sorted(sources)],
    )
    return whole, slots


def write_arrays(folder: Folder, name: str, arrays: Arrays) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    folder.write(name, buffer.getvalue())


def read_array(folder: Folder, name: str, key: str) -> np.ndarray:
    folder.wait_for(name)
    source = io.BytesIO(folder.read(name) or b"") if folder.remote else folder.path(name)
    try:
        with np.load(source, allow_pickle=False) as arrays:
            return arrays[key]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        folder.remove(name)
        raise RunError(f"{folder.path(name)} was damaged, and is removed; run this again to make it anew") from None
