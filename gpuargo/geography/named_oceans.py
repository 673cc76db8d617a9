"""The named oceans. Marginal seas go with their ocean: the Mediterranean with the Atlantic."""

from functools import cache

import numpy as np

from gpuargo.geography.land import CELLS_PER_DEGREE, value_at

OCEANS = ("atlantic", "indian", "pacific", "southern", "arctic")
SOUTHERN_EDGE = -60.0
ARCTIC_EDGE = 66.0
# Divides, from south to north, as latitude and longitude. They keep to the land, but for the ocean south of the three
# southern capes, and the straits between Australia and Malaya.
# fmt: off
AMERICAS = (
    (-90, -67.25), (-55, -67.25), (-54.6, -68.6), (-54, -69.2), (-53, -69.3), (-52, -70.3), (-40, -70), (-18, -68),
    (-5, -77), (2, -76.5), (7, -77), (8.2, -77.4), (9.1, -78.2), (9.3, -79), (9.15, -79.6), (8.7, -80.3), (8.55, -81.2),
    (8.7, -82.1), (9.6, -83.4), (10.6, -84.7), (13, -85.7), (14.7, -88), (16, -92), (17.3, -94.7), (19, -99),
    (30, -106), (60, -120), (90, -120),
)
AFRICA = ((-90, 20), (0, 20), (30.3, 31), (30.3, 34.5), (33, 45), (90, 45))
ASIA = (
    (-90, 147), (-37, 147), (-20, 135), (-12.4, 131.2), (-11.6, 130.6), (-8.5, 127), (-8.9, 125.4), (-8.3, 124.6),
    (-8.65, 121), (-8.6, 118), (-8.3, 115), (-7.6, 111), (-6.6, 106), (-5.3, 105.3), (-3, 103.3), (0, 101.8),
    (1.5, 103.7), (4, 102), (6.5, 100.6), (8.4, 99.1), (10, 98.85), (13.5, 99.3), (20, 100), (33, 100),
)
# fmt: on


@cache
def _labels() -> np.ndarray:
    """Each ocean's number on the cells of the land mask, from 90°S and 180°W."""
    from PIL import Image, ImageDraw

    image = Image.new("L", (360 * CELLS_PER_DEGREE, 180 * CELLS_PER_DEGREE), OCEANS.index("pacific"))
    # Each is drawn over the eastern edge of the one before.
    for name, western_divide in (("atlantic", AMERICAS), ("indian", AFRICA), ("pacific", (*ASIA, (33, 45), (90, 45)))):
        corners = (np.array([*western_divide, (90, 180), (-90, 180)]) + [90, 180]) * CELLS_PER_DEGREE
        ImageDraw.Draw(image).polygon(corners[:, ::-1].round().ravel().tolist(), fill=OCEANS.index(name))
    labels = np.array(image)
    labels[: round((SOUTHERN_EDGE + 90) * CELLS_PER_DEGREE)] = OCEANS.index("southern")
    labels[round((ARCTIC_EDGE + 90) * CELLS_PER_DEGREE) :] = OCEANS.index("arctic")
    return labels


def ocean_of(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Each place's number in OCEANS. The coordinates broadcast together."""
    return value_at(_labels(), latitude, longitude)
