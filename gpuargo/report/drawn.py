"""A figure on its way into the report."""

from typing import NamedTuple

from matplotlib.figure import Figure


class Drawn(NamedTuple):
    name: str  # of its file
    caption: str
    figure: Figure
