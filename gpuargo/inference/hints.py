"""What a thorough fit passes on to fits of nearly the same data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hint:
    """Plain values, as a run stores them."""

    maxima: list[dict]  # the estimate, and then the search's lower maxima, any of which may be the highest next door
    # For each parameter's name: its standard error over the one that the expected information gives. It carries
    # the observed curvature and the widening for close profiles, which cost far more than a warm climb.
    error_ratios: dict[str, float]
