"""A chunk of cells and times, for which one task blends all the regions that reach it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpuargo.method.abilities import DrawsMembers, MapsClimatology, MapsMonths
from gpuargo.method.interface import Predictor
from gpuargo.method.prediction import GridRequest, Prediction
from gpuargo.products import blend
from gpuargo.products.blend import Share
from gpuargo.products.layout.grid import Depths, Grid
from gpuargo.seawater.layers import QUANTITIES
from gpuargo.sweep.context import Context
from gpuargo.sweep.sources import Source, load, load_mixed_layer
from gpuargo.times import Times


def predict_grid(predictor: Predictor, request: GridRequest, depths: Depths) -> Prediction:
    """By the ability that these depths and times call for. A job that lacks it has been refused before now."""
    if depths.of_climatology:
        assert isinstance(predictor, MapsClimatology)
        return predictor.climatology(request)
    if depths.ensemble:
        assert isinstance(predictor, DrawsMembers)
        return predictor.with_members(request, depths.ensemble)
    if request.times.days is not None:
        assert isinstance(predictor, MapsMonths)
        return predictor.monthly_means(request)
    return predictor.on_grid(request)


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

    @property
    def _request(self) -> GridRequest:
        depths = self.depths
        return GridRequest(
            self.grid.places, self.times, depths.pressures, depths.layers, self.grid.bottoms, depths.with_prior
        )

    def regions(self, context: Context) -> Iterator[tuple[Predictor, GridRequest, Share]]:
        """Each source, loaded in its turn, with the cells that it reaches."""
        backend = context.ready_backend()
        request = self._request
        for source, share in zip(self.sources, self.shares()):
            if predictor := load(context, source, self.model, backend):
                yield predictor, request.only(share.rows), share

    def blended(self, predictions: Iterable[tuple[Share, Prediction]]) -> xr.Dataset:
        """The arrays of a `Prediction`, masked, along `cell`, `time`, `depth`, `quantity` and `member`."""
        unmasked = self.grid.unmasked
        total = blend.Blend(len(unmasked), len(self.times), unmasked.shape[1], len(QUANTITIES))
        for share, prediction in predictions:
            total.add(share, prediction)
        dataset = self._labelled(total.result(unmasked[:, None, :, None]), ("cell", "time", "depth", "quantity"))
        if self.depths.with_prior and "prior_sd" not in dataset:
            dataset["prior_sd"] = dataset.sd
        return dataset.assign_coords(quantity=list(QUANTITIES))

    def _labelled(self, prediction: Prediction, dimensions: tuple[str, ...]) -> xr.Dataset:
        arrays = prediction.arrays
        if self.depths.members and "members" not in arrays:  # No source could be loaded.
            arrays["members"] = np.full((*arrays["sd"].shape, self.depths.members), np.nan, np.float32)
        return xr.Dataset({name: ((*dimensions, "member")[: array.ndim], array) for name, array in arrays.items()})

    def mixed_layer(self, context: Context) -> xr.Dataset:
        """Likewise of the mixed layer's depth, along `cell`, `time` and `member`."""
        backend = context.ready_backend()
        request = self._request
        total = blend.Blend(len(request.places), len(self.times))
        for source, share in zip(self.sources, self.shares()):
            if predictor := load_mixed_layer(context, source, self.model, backend):
                total.add(share, predictor.on_grid(request.only(share.rows), self.depths.ensemble))
        return self._labelled(total.result(), ("cell", "time"))

    def kriged(self, context: Context) -> xr.Dataset:
        """As `blended`."""
        regions = self.regions(context)
        return self.blended(
            (share, predict_grid(predictor, request, self.depths)) for predictor, request, share in regions
        )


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
