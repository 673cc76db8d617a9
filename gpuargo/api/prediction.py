"""Predictions from a run or a model file, as the Datasets that users get."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpuargo.data.bathymetry import warn_of_buried
from gpuargo.data.export import layers_dataset, to_dataset
from gpuargo.errors import log
from gpuargo.inference.layers import Layer
from gpuargo.maps.blend import Prediction
from gpuargo.points import Points


def as_dataset(found: Prediction, targets: Points, wanted: Sequence[Layer], variables: tuple[str, ...]) -> xr.Dataset:
    empty = np.isnan(found.anomaly.reshape(len(targets), -1)).all(1).sum()
    if empty:
        log.warning("%d of %d targets lie in no fitted region, and are left empty", empty, len(targets))
    warn_of_buried(targets, max(bottom for _, bottom in wanted) if wanted else targets.pressure)
    further = {"sd": found.sd}
    if not np.isnan(found.full).all():
        further["full"] = found.full
    if wanted:
        arrays = {"": found.anomaly} | {f"_{name}": array for name, array in further.items()}
        return layers_dataset(targets, wanted, variables, **arrays)
    return to_dataset(targets.with_values(found.anomaly, variables), **further)
