"""A model's fields as kriging takes them: sites for the correlations, and covariances on the levels."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuargo.analysis.covariance.parameters import PRESSURE, AnalysisParameters
from gpuargo.backends.engine import Array, Engine
from gpuargo.models.coordinates import Columns
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.fields import Field, sites_of
from gpuargo.models.plan import Feature
from gpuargo.points import Points

MOMENTS = 4  # at which an anomaly is taken, for its mean over a month. The error is then good to 2%.
# A suspect float gets two fields of its own: one that changes as slowly as a sensor drifts, and one for jumps.
SUSPECT_POSITIONS: list[list[Feature]] = [[{"platform": 1.0}, {}, {"days": 1 / 200}], [{"profile": 1.0}, {}, {}]]
SUSPECT_SD = (3.0, 1.0)  # of those, in the float's offsets
SLOPE_LEVELS = 3  # on each side


class LevelField(NamedTuple):
    field: Field
    covariance: np.ndarray  # as `Field.on_levels` gives it


def _signature(model: CovarianceModel, levels: np.ndarray, sensor: str) -> np.ndarray:
    """(levels, variables): how large an error a unit of that sensor's offset makes.

    A profile's thermocline is not quite where the mean's is, so each level takes the steepest slope around it.
    """
    if sensor != PRESSURE:
        return np.tile(np.equal(model.variables, sensor), (len(levels), 1)).astype(float)
    slopes = np.abs(np.diff(model.reference(levels), axis=0)) / np.diff(levels)[:, None]
    padded = np.pad(slopes, ((SLOPE_LEVELS, SLOPE_LEVELS), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * SLOPE_LEVELS, 0).max(-1)


class FieldSet:
    """The climatology's fields come first, then the anomalies', then those of one float or profile, then suspects'."""

    def __init__(self, model: CovarianceModel, wide: Sequence[LevelField] = ()) -> None:
        """`wide` are further fields of the ocean."""
        parameters = AnalysisParameters.of(model)
        own = [LevelField(field, parameters.on_levels(field)) for field in parameters.fields]
        pairs = sorted([*own, *wide], key=lambda each: (each.field.scope != "ocean", not each.field.in_climatology))
        self.fields = [field for field, _ in pairs]
        self.covariances = np.array([covariance for _, covariance in pairs])  # along fields, then as `on_levels`
        self.n_climatology = sum(field.in_climatology for field in self.fields)
        self.n_ocean = sum(field.scope == "ocean" for field in self.fields)
        self.wide_anomalies = slice(self.n_ocean - sum(not field.in_climatology for field, _ in wide), self.n_ocean)
        self.anomalies = slice(self.n_climatology, self.wide_anomalies.start)  # the model's own
        self.noise = slice(self.n_ocean, len(self.fields))
        self.passing = np.r_[self.anomalies, self.noise]
        variances = list(np.einsum("klvlv->klv", self.covariances))
        self._offsets: list[dict[int, float]] = []  # of the suspect floats, for each sensor that has any
        for name in (*model.variables, PRESSURE):
            suspects = [suspect for suspect in parameters.suspects if suspect.variable == name]
            if suspects:
                self._offsets.append({suspect.float_id: suspect.offset for suspect in suspects})
                variances += [(sd * _signature(model, parameters.levels, name)) ** 2 for sd in SUSPECT_SD]
        self.variances = np.stack(variances, -1)  # (levels, variables, fields), with the suspects'
        self.of_suspects = slice(len(self.fields), len(variances))

    def with_fields(self, fields: list[Field]) -> "FieldSet":
        """The same variances, on these fields' sites."""
        other = copy.copy(self)
        other.fields = fields
        return other

    def of_measurements(self, columns: Columns) -> list[np.ndarray]:
        """For each of the model's fields, sites (profiles, 1, 5)."""
        return [field.sites(columns)[:, None] for field in self.fields]

    def of_data(self, heads: Points, columns: Columns) -> np.ndarray:
        """Sites (fields, profiles, 5), with the suspects' fields."""
        sites = [of_field[:, 0] for of_field in self.of_measurements(columns)]
        for offsets in self._offsets:
            for position in SUSPECT_POSITIONS:
                sites.append(sites_of(position, 0.0, columns))
                sites[-1][:, 3] = [offsets.get(label, 0.0) for label in heads.float_or_profile.tolist()]
        return np.array(sites)

    def of_ocean(self, columns: Columns, days: np.ndarray) -> list[np.ndarray]:
        """For each of the ocean's fields, sites (targets, moments, 5) whose mean is that over so many days."""
        fractions = (np.arange(MOMENTS) + 0.5) / MOMENTS - 0.5
        moments = [columns | {"days": columns["days"] + fraction * days} for fraction in fractions]
        by_field = []
        for field in self.fields[: self.n_ocean]:
            if not field.position[2] or not days.any():
                sites = field.sites(columns)
                sites[:, 3:] *= np.sinc(field.frequency * days / (2 * np.pi))[:, None]
                by_field.append(sites[:, None])
            else:
                by_field.append(np.stack([field.sites(moment) for moment in moments], 1))
        return by_field


def prior_variance(engine: Engine, sites: Array) -> Array:
    """(targets,): of the mean over each target's sites (targets, moments, 5), for a field of unit variance."""
    xp = engine.xp
    moments = sites.shape[1]
    total = (sites[:, 0, 3] ** 2 + sites[:, 0, 4] ** 2) / moments
    for lag in range(1, moments):  # The moments are evenly spaced, so pairs at one lag are alike.
        distance = xp.sqrt(sum((sites[:, lag, k] - sites[:, 0, k]) ** 2 for k in range(3)))
        cycle = sites[:, 0, 3] * sites[:, lag, 3] + sites[:, 0, 4] * sites[:, lag, 4]
        total += 2 * (moments - lag) / moments**2 * (1 + distance) * xp.exp(-distance) * cycle
    return total
