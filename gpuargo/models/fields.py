"""Families of the analysis: measured values as a mean profile plus a sum of fields.

A family lists its `Field`s, and all else follows from them: the components of the likelihood, the sites and
covariances of kriging, and the spectra of members. `analysis.covariance.parameters` has the rest of its spec.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuargo.models import vertical
from gpuargo.models.coordinates import Columns, profile_columns
from gpuargo.models.family import Family, Prior
from gpuargo.models.form import Form
from gpuargo.models.parameters import Parameter
from gpuargo.models.plan import Component, Feature
from gpuargo.points import YEAR_DAYS, Points
from gpuargo.variables import MAX_PRESSURE

NODES = [0.0, 60.0, 150.0, 400.0, 1000.0, MAX_PRESSURE]  # dbar: the mixed layer, the thermocline and the deep

Spreads = Mapping[str, Any]  # each variable's, on a model's levels
CYCLE = {"cos": np.cos, "sin": np.sin}


def sites_of(position: list[Feature], frequency: float, columns: Columns) -> np.ndarray:
    """(profiles, 5): three coordinates in ranges, and the cosine and sine of the phase."""
    zero = np.zeros_like(columns["days"])
    coordinates = [sum((scale * columns[name] for name, scale in axis.items()), zero) for axis in position]
    phase = frequency * columns["days"]
    return np.column_stack([*coordinates, np.cos(phase), np.sin(phase)])


@dataclass(frozen=True)
class Field:
    """One term of the covariance: (A(p) A(p')ᵀ)_ij (1 + d) exp(-d) cos(frequency Δt) (1 + vertical_shape h) exp(-h).

    d is the distance in `position`, and h that in warped pressure. During a fit, numbers may be complex arrays.
    """

    name: str
    scope: str  # what shares it: the "ocean", one "platform" or one "profile"
    position: list[Feature]  # across, across and in time, in ranges: each a sum of `profile_columns`
    frequency: float  # radians a day
    spread: str  # the key in the spec of the profile by which A is scaled
    mixing: dict[str, list[list]]  # each variable's row of A: for one or two latent fields, shares at NODES
    warp: list  # the depth of the ocean in vertical ranges, on each of `vertical.warps`
    vertical_shape: Any
    origin_days: float | None = None  # Of a trend, which is the field times the years since then.
    likely: float = 1.0  # Of a prior that is wider than the ocean: the share of it that members and sums count.

    @property
    def in_climatology(self) -> bool:
        """Whether it is the same in every year."""
        return self.scope == "ocean" and not self.position[2] and self.origin_days is None

    def sites(self, columns: Columns) -> np.ndarray:
        sites = sites_of(self.position, self.frequency, columns)
        if self.origin_days is not None:
            sites[:, 3] = (columns["days"] - self.origin_days) / YEAR_DAYS
        return sites

    def components(self) -> list[Component]:
        """A cycle is two, since cos(ω Δt) is the sum of a product of cosines and one of sines."""
        components = []
        for curves in [f"{self.name} {part}" for part in CYCLE] if self.frequency else [self.spread]:
            rows = [[{f"{curves} {variable}": shares} for shares in row] for variable, row in self.mixing.items()]
            weights = [[*row, {}][:2] for row in rows]
            position = [*self.position, {"warp": self.warp}]
            components.append(Component.separable(position, weights, 1.0, self.vertical_shape))
        return components

    def on_levels(self, levels: np.ndarray, spreads: Spreads) -> np.ndarray:
        """Its covariance within one column: (levels, variables, levels, variables)."""
        curves = vertical.hats(levels, NODES)
        mixing = np.zeros((len(levels), len(self.mixing), 2))
        for i, (variable, row) in enumerate(self.mixing.items()):
            for latent, shares in enumerate(row):
                mixing[:, i, latent] = curves @ shares * spreads[variable]
        height = vertical.warps(levels) @ self.warp
        apart = np.abs(height[:, None] - height)
        correlation = (1 + self.vertical_shape * apart) * np.exp(-apart)
        return np.einsum("aik,bjk->aibj", mixing, mixing) * correlation[:, None, :, None]

    def spectral_density(self, wavenumbers: np.ndarray) -> np.ndarray:
        """Of a field of the ocean, up to a factor, at (modes, 3) radians for each km east, km north and day."""
        axes = ("east", "north", "days") if self.position[2] else ("east", "north")
        to_ranges = np.array(
            [[coordinate.get(axis, 0.0) for axis in axes] for coordinate in self.position[: len(axes)]]
        )
        in_ranges = wavenumbers[:, : len(axes)] @ np.linalg.inv(to_ranges)
        return (1 + (in_ranges**2).sum(1)) ** -((3 + len(axes)) / 2)


class AnalysisFamily(Family):
    method = "analysis"
    space_time = True
    penalised = True

    @abstractmethod
    def fields(self, spec: dict, variables: tuple[str, ...]) -> list[Field]: ...

    @abstractmethod
    def prior_model(self, heads: Points, levels: np.ndarray, values: np.ndarray, others: list[dict]) -> dict:
        """The spec at the centre of the prior, for `values` (profiles, levels, 2) and other regions' estimates."""

    @abstractmethod
    def prior(self, free: list[Parameter], centre: np.ndarray) -> Prior:
        """`centre` is that model on the optimiser's scale."""

    def variables(self, spec: dict) -> tuple[str, ...]:
        return super().variables(spec["mean"])

    def reference(self, spec: dict, pressure: np.ndarray, variables: tuple[str, ...]) -> np.ndarray:
        """Monotone cubics between the levels, and level beyond them."""
        from scipy.interpolate import PchipInterpolator

        levels = spec["levels"]
        profile = np.transpose([spec["mean"][name] for name in variables])
        if len(levels) == 1:
            return np.tile(profile, (len(pressure), 1))
        return PchipInterpolator(levels, profile)(np.clip(pressure, levels[0], levels[-1]))

    def basis(self, spec: dict, points: Points) -> dict[str, np.ndarray]:
        by_profile = profile_columns(points.heads, spec["centre"])
        columns = {name: points.each_row(column) for name, column in by_profile.items()}
        columns["warp"] = vertical.warps(points.pressure)
        curves = vertical.hats(points.pressure, NODES)
        fields = self.fields(spec, self.variables(spec))
        for variable in self.variables(spec):
            for spread in dict.fromkeys(field.spread for field in fields):
                logarithm = np.interp(points.pressure, spec["levels"], np.log(spec[spread][variable]))
                columns[f"{spread} {variable}"] = curves * np.exp(logarithm)[:, None]
            for field in fields:
                for part, function in CYCLE.items() if field.frequency else ():
                    cycle = function(field.frequency * columns["days"])[:, None]
                    columns[f"{field.name} {part} {variable}"] = columns[f"{field.spread} {variable}"] * cycle
        return columns

    def components(self, spec: dict, variables: tuple[str, ...]) -> list[Component]:
        return [component for field in self.fields(spec, variables) for component in field.components()]

    def first_guess(self, points: Points, form: Form) -> dict:
        points = points.sorted()
        levels = vertical.kriging_levels(points)
        return self.prior_model(points.heads, levels, vertical.on_levels(points, levels), [])
