"""The mean of Roemmich and Gilson (2009), as the paper writes it: at each reference pressure p0,

    μ = β0 + β1 x + β2 y + β3 x² + β4 y² + β5 (p - p0) + β6 (p - p0)² + Σ_k γ_k sin(2πkt/365.25) + δ_k cos(2πkt/365.25)

for k up to 6, fitted to the observed pressures around p0. Between reference pressures the fits are blended linearly.
"""

from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.paper.mean.terms import YEAR_DAYS, epanechnikov, extent, supported
from gpuargo.points import Points
from gpuargo.variables import MAX_PRESSURE

LEVELS = np.concatenate(
    [np.arange(0, 200, 10), np.arange(200, 500, 25), np.arange(500, 1300, 50), np.arange(1300, MAX_PRESSURE + 1, 100)]
)
HARMONICS = 6
TERMS = ("east", "north", "east²", "north²", *(f"harmonic {k // 2 + 1}" for k in range(2 * HARMONICS)))
IMPORTANCE = np.array([0, 1, 4, 5, 2, 3, *range(6, len(TERMS))])


def _terms(position: np.ndarray, heads: Points) -> np.ndarray:
    angles = 2 * np.pi * heads.day_of_year[:, None] / YEAR_DAYS * np.arange(1, HARMONICS + 1)
    harmonics = np.stack([np.sin(angles), np.cos(angles)], -1).reshape(len(heads), -1)
    if heads.time is None:
        harmonics = np.zeros_like(harmonics)
    return np.hstack([position / 1000, (position / 1000) ** 2, harmonics])


def fit(
    points: Points, variable: int, centre: tuple[float, float], radius_km: float, notes: set[str]
) -> dict[str, Any]:
    """`points` are sorted, and all have the variable."""
    heads = points.heads
    profile = points.each_row(np.arange(len(points.starts)))
    position = sphere.local_km(heads.latitude, heads.longitude, centre)
    distance = np.hypot(*position.T)
    radius_km = max(radius_km, 1.05 * np.sort(distance)[:100].max())
    nearness = epanechnikov(distance / radius_km)
    terms = _terms(position, heads)
    scale = 0.08 * radius_km / 1000
    floors = np.array([scale, scale, scale**2, scale**2, *[0.4] * (2 * HARMONICS)])
    usable = np.flatnonzero(nearness[profile] > 0)
    usable = usable[np.argsort(points.pressure[usable], kind="stable")]
    pressure = points.pressure[usable]
    levels = []
    coefficients = []
    dropped = np.zeros(len(TERMS), bool)
    for level, reach in zip(LEVELS, 2.0 * np.gradient(LEVELS)):
        rows = usable[np.searchsorted(pressure, level - reach, "right") : np.searchsorted(pressure, level + reach)]
        if not len(rows):
            continue
        offset = (points.pressure[rows] - level) / reach
        counts = np.bincount(profile[rows], minlength=len(heads))
        weights = epanechnikov(offset) * nearness[profile[rows]] / counts[profile[rows]]  # A profile counts once.
        here = np.flatnonzero(counts)
        chosen = np.zeros(len(TERMS), bool)
        chosen[IMPORTANCE] = supported(
            np.ones((len(here), 1)), terms[here][:, IMPORTANCE], floors[IMPORTANCE], nearness[here]
        )
        dropped |= ~chosen
        vertical = np.column_stack([offset, offset**2])
        kept = np.concatenate([[True], supported(np.ones((len(rows), 1)), vertical, np.full(2, 0.05), weights), chosen])
        design = np.column_stack([np.ones(len(rows)), vertical, terms[profile[rows]]])[:, kept]
        beta = np.zeros(len(kept))
        weighted = design.T * weights
        beta[kept] = np.linalg.lstsq(weighted @ design, weighted @ points.values[rows, variable])[0]
        levels.append([level, reach, offset.min(), offset.max()])
        coefficients.append(beta)
    if dropped.any():
        left = dict.fromkeys(np.array(TERMS)[dropped].tolist())
        notes.add(f"the profiles cannot support every term; left out at some depths: {', '.join(left)}")
    return {
        "levels": np.array(levels),
        "coefficients": np.array(coefficients),
        "extent": extent(position[nearness > 0]),
    }


def evaluate(fitted: dict[str, Any], centre: tuple[float, float], points: Points) -> np.ndarray:
    heads = points.heads
    levels = fitted["levels"]
    position = np.clip(sphere.local_km(heads.latitude, heads.longitude, centre), *fitted["extent"])
    across = _terms(position, heads) @ fitted["coefficients"][:, 3:].T
    place = np.interp(points.pressure, levels[:, 0], np.arange(len(levels)))
    above = place.astype(int)
    profile = points.each_row(np.arange(len(heads)))
    total = np.zeros(len(points))
    for k, weight in ((above, 1 - (place - above)), (np.minimum(above + 1, len(levels) - 1), place - above)):
        (level, reach, low, high) = levels[k].T
        beta = fitted["coefficients"][k, :3].T
        offset = np.clip((points.pressure - level) / reach, low, high)
        total += weight * (beta[0] + beta[1] * offset + beta[2] * offset**2 + across[profile, k])
    return total
