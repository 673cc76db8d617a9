"""How each model appears in a report: its colour, and the estimates that are mapped over the regions."""

from dataclasses import dataclass

from gpuargo.models.family import Headline
from gpuargo.models.registry import family_named


@dataclass(frozen=True)
class Look:
    colour: str
    headlines: tuple[Headline, ...] = ()


OF_THE_PAPER = (
    Headline("range_km", "horizontal range (km)", "log"),
    Headline("range_dbar", "vertical range (dbar)", "log"),
    Headline("rho", "ρ", "signed", 1.0),
    Headline("nugget", "nugget (relative)", "log"),
    Headline("nugget_temperature", "nugget (relative)", "log"),
)


def _of_eddies(prefix: str) -> tuple[Headline, ...]:
    return (
        Headline(f"{prefix}_range_east_km", "eddy range, east (km)", "log"),
        Headline(f"{prefix}_drift_east", "eddy drift, east (km/day)", "signed", 10.0),
    )


LOOKS = {
    "m1": Look("#e69f00", OF_THE_PAPER),
    "m2": Look("#56b4e9", OF_THE_PAPER),
    "m3": Look("#0060a0", OF_THE_PAPER),
    "m4": Look("#d5451b", _of_eddies("ocean_0")),
    "m5": Look("#00696b", _of_eddies("eddies")),
    "m6": Look("#8a2fa0", _of_eddies("ocean_0")),
    "empirical": Look("#222222"),
    "kuusela-stein": Look("#009e73"),
    "roemmich-gilson": Look("#cc79a7"),
    "kleiber-nychka": Look("#7a5c00"),
    "zero": Look("#777777"),
    "nearest": Look("#bbbbbb"),
}
UNLISTED_COLOUR = "#5b3f95"


def look_of(name: str) -> Look:
    """Of a model, a baseline or the data. A family that is not listed may bring headlines of its own."""
    return LOOKS.get(name) or Look(UNLISTED_COLOUR, family_named(name).headlines)
