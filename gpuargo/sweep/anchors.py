"""Anchors: a fixed, coarse lattice of places where the search is thorough. Regions start from their nearest ones.

An anchor's hint depends on the data and the settings alone, so no result depends on workers or order.
"""

from dataclasses import asdict

import numpy as np
from scipy.spatial import KDTree

from gpuargo import sphere
from gpuargo.analysis.method import PRIOR_SPACING
from gpuargo.folder import Folder, region_key
from gpuargo.inference.estimators.estimate import Hint
from gpuargo.models import registry
from gpuargo.sphere import Centre
from gpuargo.sweep.job import Job
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import Placement

# A region then shares over half of its area with its nearest anchor, and most of it with its nearest few.
SPACING_RADII = 1.1
NEAREST = 3
# Anchors pay where they are outnumbered: where so many other centres lie within one spacing. A 1° grid of 500 km
# regions has 80 inside it and 24 in a corner, and a grid as coarse as the anchors has 4.
CROWD = 12
NEIGHBOURHOOD = 5  # other centres within a prior's spacing, from which those anchors add less than the regions cost


def _has_others(centres: np.ndarray, count: int, within_km: float) -> np.ndarray:
    places = sphere.unit_vectors(*centres.T)
    distinct = KDTree(np.unique(places.round(9), axis=0))
    return distinct.query(places, [count + 1])[0][:, 0] <= sphere.chord(within_km)


def is_crowded(centres: np.ndarray, radius_km: float) -> np.ndarray:
    """For each of the job's centres, (regions, 2), whether it should start from anchors."""
    return _has_others(centres, CROWD, SPACING_RADII * radius_km)


def is_neighboured(centres: np.ndarray, radius_km: float) -> np.ndarray:
    """Likewise, whether it should learn a prior from anchors."""
    return _has_others(centres, NEIGHBOURHOOD, PRIOR_SPACING * SPACING_RADII * radius_km)


def anchors_for(job: Job, model: str, placement: Placement) -> list[Centre]:
    """Those that a region learns from, if any."""
    family = registry.families().get(model)
    if family is None:
        return []
    spacing = method_of(model).anchor_spacing(family, placement.crowded, placement.neighboured, bool(job.evaluate))
    return anchors_of(placement.centre, spacing * job.regions.radius_km) if spacing else []


def anchors_of(centre: Centre, radius_km: float) -> list[Centre]:
    """The nearest first. Rows of the lattice are parallels, each offset from the last as in a honeycomb."""
    spacing = SPACING_RADII * radius_km / sphere.KM_PER_DEGREE
    rows = max(1, round(180 / spacing))
    own_row = int((centre[0] + 90) / 180 * rows)
    nodes = set()
    for row in range(max(own_row - 1, 0), min(own_row + 2, rows)):
        latitude = -90 + 180 * (row + 0.5) / rows
        step = 360 / max(1, round(360 * np.cos(np.radians(latitude)) / spacing))
        nearest = round(centre[1] % 360 / step - row % 2 / 2)
        for column in range(nearest - 1, nearest + 2):
            nodes.add((round(latitude, 6), round(((column + row % 2 / 2) * step + 180) % 360 - 180, 6)))
    ordered = sorted(nodes)
    latitudes, longitudes = np.transpose(ordered)
    distances = sphere.distance_km(latitudes, longitudes, centre)
    return [ordered[k] for k in np.argsort(distances.round(6), kind="stable")[:NEAREST]]


def file_name(anchor: Centre, model: str) -> str:
    return f"{region_key(*anchor)}~{model}.json"


def commit_hint(folder: Folder, anchor: Centre, model: str, hint: Hint | None) -> None:
    """None records that the anchor could not be fitted."""
    (folder / "anchors").write_json(file_name(anchor, model), asdict(hint) if hint else {})


def hints_for(folder: Folder, anchors: list[Centre], model: str) -> list[Hint]:
    hints = []
    for anchor in anchors:
        (folder / "anchors").wait_for(file_name(anchor, model))  # A fit without it would differ.
        stored = (folder / "anchors").read_json(file_name(anchor, model))
        if stored:
            hints.append(Hint(**stored))
    return hints


def forget_failures(folder: Folder) -> None:
    """So that an anchor which ran out of time is fitted again, for the regions that are left."""
    for name in (folder / "anchors").names():
        if (folder / "anchors").read_json(name) == {}:
            folder.remove(f"anchors/{name}")
