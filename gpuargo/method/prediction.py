"""What a predictor is asked for, and what it answers."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuargo.errors import InputError
from gpuargo.inference.kriging import check_options
from gpuargo.points import Points
from gpuargo.seawater.layers import Layer
from gpuargo.times import Times

MOST_MEMBERS = 1000


class Forecast(NamedTuple):
    centre: np.ndarray  # the predicted values or, where its maker says so, their errors
    sd: np.ndarray


@dataclass(frozen=True)
class Ensemble:
    """Some draws of a grid's errors. The same seed gives the same members on any grid."""

    members: int
    seed: int = 0
    of_anomalies: bool = False  # Whether they are errors of the anomaly, with what the climatology misses.

    @classmethod
    def asked(cls, members: int, seed: int) -> "Ensemble | None":
        for name, value, most in (("members", members, MOST_MEMBERS), ("seed", seed, np.inf)):
            if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 0 <= value <= most:
                limit = f" and at most {most}" if np.isfinite(most) else ""
                raise InputError(f"{name} is {value!r}; give a whole number that is at least 0{limit}")
        return cls(int(members), int(seed)) if members else None


@dataclass(frozen=True)
class KrigingOptions:
    """How to predict at points."""

    backend: str = "auto"
    conditioning: str = "windows"
    profiles: int | None = None
    given_temperature: bool = False  # Whether the targets' own temperatures inform their salinity.
    ensemble: Ensemble | None = None

    def __post_init__(self) -> None:
        check_options(self.conditioning, self.profiles)
        if self.ensemble and (self.sets_conditioning or self.given_temperature):
            raise InputError("members go with the usual kriging alone; leave out either them or the conditioning")

    @property
    def sets_conditioning(self) -> bool:
        return self.conditioning != "windows" or bool(self.profiles)


@dataclass(frozen=True)
class GridRequest:
    """Some cells at some times. Their depths are the pressures, and then the layers."""

    places: Points  # (cells,)
    times: Times
    pressures: list[float]
    layers: list[Layer]
    bottoms: np.ndarray  # (cells, layers): where each ends, in dbar, or NaN if it is masked
    with_prior: bool = False  # Whether `Prediction.prior_sd` is wanted.

    def only(self, cells: np.ndarray) -> "GridRequest":
        return replace(self, places=self.places[cells], bottoms=self.bottoms[cells])


@dataclass(frozen=True)
class Prediction:
    """Arrays along (points, VARIABLES), (places, layers, QUANTITIES) or (cells, times, depths, QUANTITIES)."""

    value: np.ndarray  # NaN where there is no mean to add
    anomaly: np.ndarray
    sd: np.ndarray
    trust: np.ndarray | float = 1.0  # a factor on its region's weight
    members: np.ndarray | None = None  # with members last: draws of the ocean's departure from the value
    noise: np.ndarray | None = None  # likewise, of what a new measurement adds
    prior_sd: np.ndarray | None = None  # what `sd` would be with a known climatology, far from any profile

    @classmethod
    def empty(cls, *shape: int) -> "Prediction":
        return cls(*(np.full(shape, np.nan) for _ in range(3)))

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Those that it has, besides the trust."""
        return {name: array for name, array in vars(self).items() if name != "trust" and array is not None}

    def put(self, index: Any, part: "Prediction") -> None:
        for name, array in self.arrays.items():
            array[index] = getattr(part, name)


@dataclass(frozen=True)
class Forecasts:
    """What is scored on withheld profiles."""

    values: Forecast  # each (points, VARIABLES)
    salinity_given_temperature: Forecast | None
    heat_errors: list[Forecast]  # for each of `layers.LAYERS`, or for none
