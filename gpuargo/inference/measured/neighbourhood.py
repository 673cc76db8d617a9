"""Some profiles under a model's fields: a kriging system for each level, variable and body of water."""

import itertools
from dataclasses import dataclass

import numpy as np

from gpuargo.likelihood.backends.sharing import correlations
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.measured import Columns, Field, MeasuredFamily
from gpuargo.points import Points

MOMENTS = 4  # at which a passing field is taken, for its mean over a month. The error is then good to 2%.
# A suspect float gets two fields of its own: one that changes as slowly as a sensor drifts, and one for jumps.
SUSPECT_FIELDS = (
    Field("drift", "platform", (np.inf, np.inf, 200.0), np.zeros(0)),
    Field("jumps", "profile", (np.inf, np.inf, np.inf), np.zeros(0)),
)
SUSPECT_SD = (3.0, 1.0)  # of those, in the float's offsets


def family_of(model: CovarianceModel) -> MeasuredFamily:
    assert isinstance(model.family, MeasuredFamily)
    return model.family


def rows_of(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: own[rows] for name, own in columns.items()}


@dataclass(frozen=True)
class Fields:
    """A model's fields, with the ocean's first, and of those the lasting ones."""

    each: list[Field]
    variances: np.ndarray  # (levels, variables, fields), with those of suspect floats last
    suspects: list[dict[int, float]]  # for each of those last fields, the floats' offsets

    @classmethod
    def of(cls, model: CovarianceModel) -> "Fields":
        each = sorted(
            family_of(model).fields(model.spec, model.variables),
            key=lambda own: (own.scope != "ocean", not own.lasting),
        )
        variances = [field.variance for field in each]
        suspects: list[dict[int, float]] = []
        for name in model.variables:
            offsets = {
                own["float_id"]: own["offset"] for own in model.spec.get("suspects", ()) if own["variable"] == name
            }
            if offsets:
                suspects += [offsets] * len(SUSPECT_FIELDS)
                own = np.broadcast_to([own == name for own in model.variables], variances[0].shape)
                variances += [own * sd**2 for sd in SUSPECT_SD]
        return cls(each, np.stack(variances, -1).astype(float), suspects)

    @property
    def lasting(self) -> np.ndarray:
        """(fields,)."""
        return np.array([field.lasting for field in self.each] + [False] * len(self.suspects))

    @property
    def n_ocean(self) -> int:
        return sum(field.scope == "ocean" for field in self.each)

    def sites(self, heads: Points, columns: Columns) -> np.ndarray:
        """(fields, profiles, 5)."""
        found = [field.sites(columns) for field in self.each]
        for offsets, field in zip(self.suspects, itertools.cycle(SUSPECT_FIELDS)):
            own = field.sites(columns)
            own[:, 3] = [offsets.get(label, 0.0) for label in heads.float_or_profile.tolist()]
            found.append(own)
        return np.array(found)

    def over_days(self, columns: Columns, days: np.ndarray) -> list[np.ndarray]:
        """For each of the ocean's fields, (targets, moments, 5): sites whose mean is that over so many days."""
        found = []
        for field in self.each[: self.n_ocean]:
            if field.lasting or not days.any():
                sites = field.sites(columns)
                sites[:, 3:] *= np.sinc(field.frequency * days / (2 * np.pi))[:, None]
                found.append(sites[:, None])
            else:
                fractions = (np.arange(MOMENTS) + 0.5) / MOMENTS - 0.5
                found.append(np.stack([field.sites(columns, fraction * days) for fraction in fractions], 1))
        return found


def between(targets: list[np.ndarray], given: np.ndarray, backend: str) -> np.ndarray:
    """(fields, targets, given), for as many fields as the targets have sites."""
    out = np.empty((len(targets), len(targets[0]), given.shape[1]))
    for sites, own, matrix in zip(targets, given, out):
        correlations(sites, own, backend, matrix)
    return out


def among(given: np.ndarray, backend: str) -> np.ndarray:
    return between(list(given[:, :, None]), given, backend)


def own_variance(targets: list[np.ndarray]) -> np.ndarray:
    """(fields, targets): of the mean over each target's sites, for fields of unit variance."""
    found = []
    for sites in targets:
        distance = np.linalg.norm(sites[:, :, None, :3] - sites[:, None, :, :3], axis=-1)
        found.append(((1 + distance) * np.exp(-distance) * (sites[..., 3:] @ sites[..., 3:].mT)).mean((1, 2)))
    return np.array(found)
