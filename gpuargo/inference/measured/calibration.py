"""A model's check of itself: each float is predicted from the others, which shows its errors and the bad floats."""

from functools import partial

import numpy as np

from gpuargo import sphere
from gpuargo.inference.measured import tiles
from gpuargo.inference.measured.levelled import Table
from gpuargo.inference.measured.neighbourhood import Fields, among
from gpuargo.inference.scores import Z_90
from gpuargo.likelihood.backends.sharing import HostFactored, Systems
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.measured import profile_columns
from gpuargo.points import NO_FLOAT, Points, scramble

SQUARE_DEGREES = 3.0  # Without float ids, the profiles of a square are left out together.
PRESSURES = [20.0, 100.0, 300.0, 800.0, 1600.0]
NODES = 9
BANDWIDTHS_KM = (360.0, 200.0)  # east and north, since fronts lie east and west
LOCAL_PRIOR_FLOATS = 1.5  # A place's factor is shrunk as if so many floats had shown no variation,
DEPTH_PRIOR_FLOATS = 10.0  # and a depth's likewise.
# Of left-out errors, inside 90% intervals. It is a little more, since the parameters have seen those floats.
HELD = 0.91
LARGEST_SQUARE = 16.0  # of a standardised error. One wild value must not widen a whole area.
DEEP_SHARE = 0.25  # of the levels. The ocean is quietest there, so that a sensor's offset stands out.
SUSPECT_SPREADS = 5.0
NEARBY_QUANTILE = 0.68  # of the size of other floats' errors, which for normal ones is their sd
LEAST_OFFSET = {"temperature": 0.1, "salinity": 0.02}  # twice what Argo's delayed mode lets pass in salinity
FEWEST_FLOATS = 5
MOST_SUSPECTS = 0.15  # of the floats
LATEST_SHARE = 0.3  # of a float's profiles: the worst, which for a drift are the latest


def groups_of(heads: Points) -> np.ndarray:
    """For each profile, a label of those that are left out with it."""
    cells = (np.floor(degrees / SQUARE_DEGREES) + 0.0 for degrees in (heads.latitude, heads.longitude % 360))
    squares = scramble(*cells).view(np.int64)
    return squares if heads.float_id is None else np.where(heads.float_id == NO_FLOAT, squares, heads.float_id)


def from_other_groups(precision: np.ndarray, z: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Errors and their sd, (systems, profiles), from Σ⁻¹ (systems, profiles, profiles) and z = Σ⁻¹ times the data."""
    errors, sd = np.empty((2, *z.shape))
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        covariance = np.linalg.inv(precision[:, rows[:, None], rows])
        errors[:, rows] = np.einsum("sij,sj->si", covariance, z[:, rows])
        sd[:, rows] = np.sqrt(np.einsum("sii->si", covariance))
    return errors, sd


def left_out(model: CovarianceModel, table: Table, levels: np.ndarray, backend: str) -> tuple[np.ndarray, np.ndarray]:
    """Errors and their sd, each (profiles, levels, variables). A long record goes a stretch of time at a time."""
    fields = Fields.of(model)
    sites = fields.sites(table.heads, profile_columns(table.heads, model.spec["centre"]))
    variances = fields.variances[levels].reshape(-1, len(sites))
    values = table.values[:, levels].reshape(len(table.heads), -1)
    groups = groups_of(table.heads)
    found = np.empty((2, *values.shape))
    for rows in tiles.even_parts(np.argsort(table.heads.days, kind="stable")):
        solved = HostFactored(among(sites[:, rows], backend), Systems(variances, values[rows].T))
        precision = np.array([solved.precision(k) for k in range(len(variances))])
        found[:, rows] = np.transpose(from_other_groups(precision, solved.alpha, groups[rows]), (0, 2, 1))
    errors, sd = np.where(np.isnan(values), np.nan, found).reshape(2, len(values), len(levels), -1)
    return errors, sd


def _beyond_temperature(errors: np.ndarray) -> np.ndarray:
    """With salinity less its regression on temperature, level by level. Eddies move both, and a bad sensor one."""
    if errors.shape[-1] == 1:
        return errors
    found = errors.copy()
    for own in found.swapaxes(0, 1):
        both = np.isfinite(own).all(1)
        if both.sum() > FEWEST_FLOATS:
            temperature, salinity = own[both].T
            ratios = salinity / np.where(temperature == 0, 1, temperature)
            own[both, 1] -= _weighted_quantile(ratios, np.abs(temperature), 0.5) * temperature
    return found


def _kernel(places: np.ndarray, given: np.ndarray) -> np.ndarray:
    return np.exp(-(((places[:, None] - given) / BANDWIDTHS_KM) ** 2).sum(-1))


def _worst_offsets(errors: np.ndarray, sd: np.ndarray, heads: Points) -> dict[int, tuple[float, float]]:
    """How far off each float's worst profiles are, in spreads and in units. Both arrays are (profiles, levels)."""
    judged = np.isfinite(errors).sum(1) > errors.shape[1] // 2
    floats = heads.float_or_profile[judged]
    if len(np.unique(floats)) < FEWEST_FLOATS:
        return {}
    offset = np.nanmedian(errors[judged], 1)
    score = np.nanmedian(errors[judged] / sd[judged], 1)
    # The model is not yet fitted, so only the scores' own spread can be trusted: over all, and near each float.
    score /= max(np.median(np.abs(score)) / 0.6745, 1e-9)
    place = sphere.local_km(heads.latitude, heads.longitude, (heads.latitude[0], heads.longitude[0]))[judged]
    found = {}
    for label in np.unique(floats[heads.float_id[judged] != NO_FLOAT]).tolist():  # type: ignore[index]
        rows = np.flatnonzero(floats == label)
        worst = rows[np.argsort(-np.abs(score[rows]))[: max(2, round(LATEST_SHARE * len(rows)))]]
        weights = _kernel(place[worst], place).mean(0) * (floats != label) + 1e-9
        nearby = max(_weighted_quantile(np.abs(score), weights, NEARBY_QUANTILE), 1.0)
        found[label] = abs(float(score[worst].mean())) / nearby, float(offset[worst].mean())
    return found


def _offenders(model: CovarianceModel, table: Table, levels: np.ndarray, backend: str, known: list[dict]) -> list[dict]:
    """The floats that are off while the `known` ones are weighed down, worst first."""
    errors, sd = left_out(CovarianceModel(model.spec | {"suspects": known}, model.structure), table, levels, backend)
    errors = _beyond_temperature(errors)
    found = [
        (score, {"float_id": label, "variable": name, "offset": round(offset, 4)})
        for i, name in enumerate(model.variables)
        for label, (score, offset) in _worst_offsets(errors[..., i], sd[..., i], table.heads).items()
        if score > SUSPECT_SPREADS and abs(offset) > LEAST_OFFSET[name]
    ]
    return [own for _, own in sorted(found, key=lambda pair: -pair[0])]


def _among(suspect: dict, others: list[dict]) -> bool:
    return any((own["float_id"], own["variable"]) == (suspect["float_id"], suspect["variable"]) for own in others)


def _suspects_of_stretch(model: CovarianceModel, table: Table, backend: str) -> list[dict]:
    """Floats whose deep values are offset from what the others predict.

    A bad float makes its neighbours look bad too. So the worst is weighed down before the rest are judged again, and
    in the end each must still be off when all the others are weighed down.
    """
    counts = np.isfinite(table.values).any(2).sum(0)
    full = np.flatnonzero(counts >= counts.max() / 2)
    deep = full[-int(np.ceil(DEEP_SHARE * len(full))) :][::-2][::-1]
    offenders = partial(_offenders, model, table, deep, backend)
    found: list[dict] = []
    for _ in range(int(np.ceil(MOST_SUSPECTS * len(np.unique(table.heads.float_or_profile))))):
        new = [own for own in offenders(found) if not _among(own, found)]
        if not new:
            break
        found.append(new[0])
    for suspect in found[:-1]:
        others = [own for own in found if own is not suspect]
        if not _among(suspect, offenders(others)):
            found = others
    return found


def suspects(model: CovarianceModel, table: Table, backend: str) -> list[dict]:
    """Over a record of any length, each with its largest offset in any stretch of time."""
    if not table.heads.has_floats:
        return []
    found: list[dict] = []
    for rows in tiles.even_parts(np.argsort(table.heads.days, kind="stable")):
        found += _suspects_of_stretch(model, table[rows], backend)
    largest = {(own["float_id"], own["variable"]): own for own in sorted(found, key=lambda own: abs(own["offset"]))}
    return [own | {"name": table.heads.names.get(label, str(label))} for (label, _), own in sorted(largest.items())]


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), share * weights.sum())])


def _factors(
    place: np.ndarray, axes: list[np.ndarray], groups: np.ndarray, z: np.ndarray, hats: np.ndarray
) -> np.ndarray:
    """(PRESSURES, north, east) for one variable, from standardised errors (profiles, levels)."""
    known = np.isfinite(z)
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if not known.any() or len(sizes) < 2:
        return np.ones((len(PRESSURES), NODES, NODES))
    z = np.nan_to_num(z)
    weight = 1 / np.sqrt(sizes[group] * sizes.mean())  # A float's profiles repeat each other in part.
    depth = np.maximum(hats.sum(0), 1e-9)
    sums = weight[:, None] * (np.minimum(z**2, LARGEST_SQUARE) @ hats) / depth
    counts = weight[:, None] * (known @ hats) / depth
    typical = (sums.sum(0) + 1e-9) / (counts.sum(0) + 1e-9)

    def local(places: np.ndarray, apart: np.ndarray | None = None) -> np.ndarray:
        kernel = _kernel(places, place)
        if apart is not None:
            kernel *= apart[:, None] != group
        return np.sqrt((kernel @ sums / typical + LOCAL_PRIOR_FLOATS) / (kernel @ counts + LOCAL_PRIOR_FLOATS))

    sample = np.arange(0, len(z), -(-len(z) // 1000))
    left = z[sample] / (local(place[sample], group[sample]) @ hats.T)
    pooled = np.log(np.quantile(left[known[sample]], HELD) / Z_90 + 1e-9)
    by_depth = np.full(len(PRESSURES), pooled)
    for k, own in enumerate(hats.T):
        weights = known[sample] * own
        if weights.any():
            found = np.log(_weighted_quantile(left.ravel(), weights.ravel(), HELD) / Z_90 + 1e-9)
            by_depth[k] += (found - pooled) * counts[:, k].sum() / (counts[:, k].sum() + DEPTH_PRIOR_FLOATS)
    nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    return (local(nodes) * np.exp(by_depth)).T.reshape(len(PRESSURES), NODES, NODES)


def error_factors(
    heads: Points, centre: tuple[float, float], levels: np.ndarray, z: np.ndarray, variables: tuple[str, ...]
) -> dict:
    """A grid of factors under which 90% intervals hold the errors z, (profiles, levels, variables) in sd."""
    place = sphere.local_km(heads.latitude, heads.longitude, centre)
    axes = [np.linspace(km.min() - 1, km.max() + 1, NODES).round(1) for km in place.T]
    grid = {"pressure": PRESSURES, "north_km": axes[1].tolist(), "east_km": axes[0].tolist()}
    groups = groups_of(heads)
    for i, name in enumerate(variables):
        own = np.abs(z[..., i])
        count = len(np.unique(groups[np.isfinite(own).any(1)]))
        overall = max(np.nanquantile(own, HELD) / Z_90, 0.1) if count > 1 else 1.0
        factors = _factors(place, axes, groups, own / overall, vertical.hats(levels, PRESSURES))
        grid[name] = np.maximum(factors * overall ** (count / (count + 2)), 0.05).round(3).tolist()
    return grid
