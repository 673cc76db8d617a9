"""Years of profiles at Argo's density: a float in each 3° square, every ten days, and half of them on 1,000 levels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuargo.points import Points
from gpuargo.simulated.basin import CYCLE_DAYS, Basin

SQUARE_DEGREES = 3
LIFE_CYCLES = 150  # of a float, which a new one then replaces
FINE_PRESSURES = np.arange(2.0, 2001, 2)
COARSE_PRESSURES = np.concatenate([np.arange(5.0, 200, 10), np.arange(200, 500, 20), np.arange(500, 2001, 50)])


def monthly_profiles(basin: Basin, n_months: int) -> Iterator[Points]:
    """Each month's, from the basin's start."""
    south, north, west, east = basin.box
    floats = round((north - south) * (east - west) / SQUARE_DEGREES**2)
    cycles = 31 * n_months // CYCLE_DAYS + 1
    random = np.random.default_rng([basin.seed, 2])
    heads = basin.tracks(floats, cycles, random)
    track, cycle = np.divmod(np.arange(len(heads)), cycles)
    generation = (cycle + random.integers(LIFE_CYCLES, size=floats)[track]) // LIFE_CYCLES
    heads = replace(heads, profile=np.arange(len(heads)), float_id=1_000_000 + 1000 * track + generation)
    assert heads.time is not None
    month = heads.time.astype("M8[M]") - basin.start.astype("M8[M]")
    for number in range(n_months):
        halves = (heads[(month.astype(int) == number) & (track % 2 == half)] for half in range(2))
        yield Points.join([basin.measured(*pair, random) for pair in zip(halves, (FINE_PRESSURES, COARSE_PRESSURES))])


def thin_globe(n_profiles: int, n_years: int, start: np.datetime64) -> Points:
    """Profiles of two levels, anywhere from 60°S to 60°N. Only their number matters."""
    random = np.random.default_rng(0)
    latitude = np.degrees(np.arcsin(random.uniform(-0.87, 0.87, (n_profiles, 1))))
    longitude = random.uniform(-180, 180, (n_profiles, 1))
    time = start + random.integers(n_years * 365 * 86_400, size=(n_profiles, 1)).astype("m8[s]")
    points = Points.at(latitude, longitude, np.array([10.0, 1500.0]), time)
    values = random.normal([10, 35], [1, 0.1], (len(points), 2)).round(3)
    return replace(points, values=values, profile=np.arange(len(points)) // 2)
