"""A region's residuals, and the mean fields that a run keeps for them."""

from collections.abc import Callable
from functools import lru_cache

from gpuargo.folder import Folder, region_key
from gpuargo.inference.settings import Mean
from gpuargo.method.region import Region, RegionSource, thin
from gpuargo.paper.mean.mean_field import WIDEST, WINDOW_KM, MeanField, lattice_nodes, window_km
from gpuargo.sphere import Centre
from gpuargo.variables import VARIABLES

_unpacked = lru_cache(32)(MeanField.from_bytes)  # A worker's next region needs most of the same shared means.


def _stored_mean(folder: Folder, name: str, fit: Callable[[], MeanField]) -> MeanField:
    """The stored mean, or a new one, which is stored before any result that rests on it."""
    stored = folder.read(name)
    if stored is not None:
        return _unpacked(stored, folder.path(name))
    mean = fit()
    folder.write(name, mean.to_bytes())
    return mean


def _node_mean(source: RegionSource, settings: Mean, node: Centre) -> MeanField:
    """The mean at a node of the global lattice. Whichever region needs it first fits it, and all would fit the same."""

    def fit() -> MeanField:
        return MeanField.fit(source.read(node, WIDEST * WINDOW_KM), settings.method, settings.screen, node)

    return _stored_mean(source.folder, f"means/node~{region_key(*node, source.edition)}.npz", fit)


def as_residuals(source: RegionSource, settings: Mean) -> Region:
    """Crowded regions share their means, unless each withholds profiles of its own."""
    shares_mean = source.crowded and not source.evaluate
    window = window_km(source.radius_km)
    points = source.read(source.centre, source.radius_km if shares_mean else WIDEST * window)
    inside, hidden = source.split(points)

    def fit() -> MeanField:
        return MeanField.fit(points[~hidden], settings.method, settings.screen, source.centre, window)

    if shares_mean:
        mean = MeanField.join([_node_mean(source, settings, node) for node in lattice_nodes(points[inside].heads)])
    else:
        mean = _stored_mean(source.folder, f"means/{source.key}.npz", fit)
    train, _, outliers = mean.remove(thin(points[inside & ~hidden], source.max_levels), settings.screen)
    test = unscreened = thin(points[inside & hidden], source.max_levels)
    if len(test):
        unscreened = mean.remove(test, False)[0].observed()
        test, _, test_outliers = mean.remove(test, settings.screen)
        outliers = outliers + test_outliers
    screened = [f"{count:,} {name} outliers screened" for name, count in zip(VARIABLES, outliers) if count]
    return Region(train.observed(), test.observed(), mean, int(outliers.sum()), mean.notes + screened, unscreened)
