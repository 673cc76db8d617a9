"""Positions on the Earth. Distances go through unit vectors, so the dateline and the poles need no special case."""

import numpy as np
from numpy.typing import ArrayLike

EARTH_KM = 6371.0
KM_PER_DEGREE = EARTH_KM * np.pi / 180
Centre = tuple[float, float]  # latitude and longitude
Bounds = tuple[float, float, float, float]  # south, north, west and east


def frame(latitude: ArrayLike, longitude: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unit vectors up, north and east, each of shape (..., 3)."""
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(wrap_longitude(longitude)))
    sin_lat = np.sin(lat)
    cos_lat = np.cos(lat)
    sin_lon = np.sin(lon)
    cos_lon = np.cos(lon)
    return (
        np.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], -1),
        np.stack([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat], -1),
        np.stack([-sin_lon, cos_lon, np.zeros_like(lon)], -1),
    )


def unit_vectors(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(wrap_longitude(longitude)))
    cos_lat = np.cos(lat)
    return np.stack([cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)], -1)


def wrap_longitude(longitude: ArrayLike) -> np.ndarray:
    """Into [-180, 180). Rounding makes 340.9 the very same number as -19.1."""
    lon = np.asarray(longitude, dtype=float)
    outside = (lon < -180) | (lon >= 180)
    return np.where(outside, np.round((lon + 180) % 360 - 180, 12), lon) if outside.any() else lon


def continuous(longitude: np.ndarray) -> np.ndarray:
    """Longitudes cut at their widest gap, so that a set across the dateline stays in one piece."""
    ordered = np.sort(longitude % 360)
    west = ordered[(np.diff(ordered, append=ordered[0] + 360).argmax() + 1) % len(ordered)]
    from_west = (longitude % 360 - west) % 360 + west
    return from_west - 360 if west >= 180 else from_west


def chord(distance_km: float) -> float:
    """The straight line through the unit sphere that spans a great-circle distance."""
    return 2 * float(np.sin(min(distance_km / EARTH_KM, np.pi) / 2))


def arc_km(chords: ArrayLike) -> np.ndarray:
    return 2 * EARTH_KM * np.arcsin(np.minimum(np.asarray(chords) / 2, 1))


def distance_km(latitude: ArrayLike, longitude: ArrayLike, centre: tuple[float, float]) -> np.ndarray:
    return arc_km(np.linalg.norm(unit_vectors(latitude, longitude) - unit_vectors(*centre), axis=-1))


def local_km(latitude: ArrayLike, longitude: ArrayLike, centre: tuple[float, float]) -> np.ndarray:
    """East and north of `centre`, (..., 2), in the azimuthal equidistant projection."""
    up, north, east = frame(*centre)
    u = unit_vectors(latitude, longitude)
    flat = np.stack([(u * east).sum(-1), (u * north).sum(-1)], -1)
    sine = np.linalg.norm(flat, axis=-1)
    return flat * (EARTH_KM * np.arctan2(sine, (u * up).sum(-1)) / np.maximum(sine, 1e-300))[..., None]


def displaced(centre: Centre, east_km: ArrayLike, north_km: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes: the inverse of `local_km`."""
    up, north, east = frame(*centre)
    heading = np.multiply.outer(east_km, east) + np.multiply.outer(north_km, north)
    angle = np.hypot(east_km, north_km)[..., None] / EARTH_KM
    x, y, z = np.moveaxis(np.cos(angle) * up + np.sinc(angle / np.pi) * heading / EARTH_KM, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def centroid(latitude: ArrayLike, longitude: ArrayLike) -> tuple[float, float]:
    x, y, z = unit_vectors(latitude, longitude).mean(0)
    return float(np.degrees(np.arctan2(z, np.hypot(x, y)))), float(np.degrees(np.arctan2(y, x)))


def place_name(latitude: float, longitude: float) -> str:
    return f"{abs(latitude):g}°{'S' if latitude < 0 else 'N'} {abs(longitude):g}°{'W' if longitude < 0 else 'E'}"


def position_km(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Cartesian coordinates about the Earth's centre, (..., 3)."""
    return EARTH_KM * unit_vectors(latitude, longitude)


def east_stretch(latitude: np.ndarray) -> float:
    """The typical cosine of these latitudes, kept off zero."""
    return max(float(np.cos(np.radians(np.abs(latitude).mean()))), 0.05)
