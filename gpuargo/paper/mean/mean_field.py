"""`MeanField`: local means at one centre or on a lattice, with the limits beyond which a residual is an outlier."""

import io
import json
import zipfile
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.errors import InputError, require_choice
from gpuargo.paper.mean import roemmich_gilson, yarger
from gpuargo.points import Points
from gpuargo.resources import parallel_map, serial_blas
from gpuargo.sphere import Centre
from gpuargo.variables import VARIABLES

FORMAT_VERSION = 1
METHODS = {"yarger": yarger, "roemmich-gilson": roemmich_gilson}
WINDOW_KM = 900.0
WIDEST = 1.3  # times the window: how far it may widen where profiles are sparse
LATTICE_KM = 850.0
OUTLIER_SPREADS = 8.0


def window_km(region_km: float) -> float:
    """A region's window reaches past its edge, where the weights would otherwise vanish."""
    return max(WINDOW_KM, 1.25 * region_km)


def _robust_layers(pressure: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Pressure, median and limit in layers of equal counts.

    Ocean residuals have heavy tails, so the spread comes from the 90th percentile and not from the median deviation.
    """
    layers = []
    for rows in np.array_split(np.argsort(pressure, kind="stable"), np.clip(len(values) // 200, 1, 40)):
        middle = np.median(values[rows])
        spread = np.quantile(np.abs(values[rows] - middle), 0.9) / 1.645
        layers.append([pressure[rows].mean(), middle, OUTLIER_SPREADS * max(spread, 1e-3)])
    return np.array(layers).T


def _fit_local(
    points: Points, method: str, centre: Centre, radius_km: float, screen: bool, notes: set[str]
) -> list[dict]:
    """For each variable, one window's mean and its limits for outliers."""
    fitted: list[dict] = []
    for i in range(len(VARIABLES)):
        observed = points[~np.isnan(points.values[:, i])]
        if not len(observed):
            fitted.append({})
            continue
        if screen:  # Values that are wild even before a mean is removed must not bend it.
            pressure, middle, limit = _robust_layers(observed.pressure, observed.values[:, i])
            excess = np.abs(observed.values[:, i] - np.interp(observed.pressure, pressure, middle))
            observed = observed[excess <= np.interp(observed.pressure, pressure, limit)]
        local = METHODS[method].fit(observed, i, centre, radius_km, notes)
        near = observed[
            observed.each_row(
                sphere.distance_km(observed.heads.latitude, observed.heads.longitude, centre) <= radius_km
            )
        ]
        near = near if len(near) else observed
        residuals = near.values[:, i] - METHODS[method].evaluate(local, centre, near)
        fitted.append(local | {"layers": _robust_layers(near.pressure, residuals)})
    return fitted


def _lattice(heads: Points) -> list[Centre]:
    """The nodes of a fixed global lattice that are nearest to some profile; or the centre of a small set."""
    middle = sphere.centroid(heads.latitude, heads.longitude)
    if sphere.distance_km(heads.latitude, heads.longitude, middle).max() < LATTICE_KM * 0.7:
        return [middle]
    return lattice_nodes(heads)


@cache
def _global_lattice() -> tuple[np.ndarray, KDTree]:
    """A Fibonacci lattice: the latitude and longitude of its nodes, and a tree of them."""
    count = int(4 * np.pi * sphere.EARTH_KM**2 / LATTICE_KM**2)
    k = np.arange(count)
    latitude = np.degrees(np.arcsin(1 - (2 * k + 1) / count))
    longitude = (k * 180 * (3 - 5**0.5)) % 360 - 180
    return np.column_stack([latitude, longitude]), KDTree(sphere.unit_vectors(latitude, longitude))


def lattice_nodes(heads: Points) -> list[Centre]:
    """The nodes of the global lattice that are nearest to some profile."""
    nodes, tree = _global_lattice()
    nearest = tree.query(sphere.unit_vectors(heads.latitude, heads.longitude))[1]
    return [(latitude, longitude) for latitude, longitude in nodes[np.unique(nearest)].tolist()]


def _merged(notes: set[str]) -> list[str]:
    """Windows leave out different terms; say so once."""
    merged = [note for note in notes if "left out" not in note]
    for head in {note.rpartition(": ")[0] for note in notes if "left out" in note}:
        terms = {term for note in notes if note.startswith(head) for term in note.rpartition(": ")[2].split(", ")}
        merged.append(f"{head}: {', '.join(sorted(terms))}")
    return sorted(merged)


@dataclass(frozen=True)
class MeanField:
    method: str
    centres: list[Centre]
    locals: list[list[dict[str, Any]]]  # for each centre and variable; empty where that variable has no data
    notes: list[str]

    @classmethod
    def fit(
        cls, points: Points, method: str, screen: bool, centre: Centre | None = None, radius_km: float = WINDOW_KM
    ) -> "MeanField":
        """One local mean at `centre`, or as many as the points need."""
        require_choice("mean", method, tuple(METHODS))
        points = points.sorted()
        notes = set[str]()
        centres = [centre] if centre else _lattice(points.heads)

        def local(node: Centre) -> list[dict]:
            inside = sphere.distance_km(points.heads.latitude, points.heads.longitude, node) <= WIDEST * radius_km
            return _fit_local(points.profiles(np.flatnonzero(inside)), method, node, radius_km, screen, notes)

        fitted = parallel_map(local, centres)
        return cls(method, centres, fitted, _merged({f"{method} mean: {note}" for note in notes}))

    @classmethod
    def join(cls, fields: list["MeanField"]) -> "MeanField":
        centres = [centre for field in fields for centre in field.centres]
        fitted = [local for field in fields for local in field.locals]
        return cls(fields[0].method, centres, fitted, _merged({note for field in fields for note in field.notes}))

    def _blend(self, points: Points) -> np.ndarray:
        """The mean and the outlier limit, (2, n, 2). Weights fall smoothly to zero a lattice step past the nearest."""
        heads = points.heads
        out = np.full((2, len(points), 2), np.nan)
        position = sphere.unit_vectors(heads.latitude, heads.longitude)
        for i in range(len(VARIABLES)):
            nodes = [
                (centre, by_variable[i]) for centre, by_variable in zip(self.centres, self.locals) if by_variable[i]
            ]
            if not nodes:
                continue
            centres = sphere.unit_vectors(*np.transpose([centre for centre, _ in nodes]))
            nearest = KDTree(centres).query(position)[0]
            sums = np.zeros((3, len(points)))
            for (centre, local), unit in zip(nodes, centres):
                beyond = (np.linalg.norm(position - unit, axis=1) - nearest) / sphere.chord(LATTICE_KM / 2)
                if len(rows := np.flatnonzero(weight := points.each_row(np.maximum(1 - beyond, 0) ** 2))):
                    mean = METHODS[self.method].evaluate(local, centre, points[rows])
                    limit = np.interp(points.pressure[rows], *local["layers"][[0, 2]])
                    sums[:, rows] += weight[rows] * np.array([mean, limit, np.ones(len(rows))])
            out[:, :, i] = sums[:2] / sums[2]
        return out

    def at(self, points: Points) -> np.ndarray:
        """(n, 2)."""
        with serial_blas:
            return self._blend(points)[0]

    def remove(self, points: Points, screen: bool) -> tuple[Points, np.ndarray, np.ndarray]:
        """The residuals, with NaN for outliers; the mean; and the count of outliers of each variable."""
        with serial_blas:
            mean, limit = self._blend(points)
        residuals = points.values - mean
        outliers = (np.abs(residuals) > limit) & screen
        return points.with_values(np.where(outliers, np.nan, residuals)), mean, outliers.sum(0)

    def to_bytes(self) -> bytes:
        arrays = {
            f"{k}.{i}.{name}": array
            for k, both in enumerate(self.locals)
            for i, local in enumerate(both)
            for name, array in local.items()
        }
        header = {"gpuargo_mean": FORMAT_VERSION, "method": self.method, "centres": self.centres, "notes": self.notes}
        np.savez_compressed(buffer := io.BytesIO(), allow_pickle=False, header=json.dumps(header), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, source: str) -> "MeanField":
        try:
            arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
            header = json.loads(str(arrays.pop("header")))
            version = header["gpuargo_mean"]
            fitted: list[list[dict]] = [[{}, {}] for _ in header["centres"]]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{source} is not a mean field; use the file that `gpuargo residuals` wrote") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{source} has format {version}, from a newer gpuargo; upgrade to read it")
        for key, array in arrays.items():
            k, i, name = key.split(".")
            fitted[int(k)][int(i)][name] = array
        return cls(header["method"], [tuple(centre) for centre in header["centres"]], fitted, header["notes"])
