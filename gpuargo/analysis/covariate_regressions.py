"""A region's regressions on the covariates, each with an analysis of what it leaves.

There is one for each set of covariates that some place has, and the plain analysis serves where there is none. So in
a gap the result is just what it would be without that covariate, and near one it passes smoothly into that.
"""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuargo.analysis.aids.anomalies import CovariateAnomaly, usual_part
from gpuargo.analysis.aids.slopes import Slopes, slopes_on
from gpuargo.analysis.covariance.parameters import with_suspects
from gpuargo.analysis.fitting.fitter import refitted
from gpuargo.analysis.kriging.on_levels import LevelKriger, LevelTargets
from gpuargo.analysis.kriging.parts import Part
from gpuargo.analysis.levels.departures import LevelTable
from gpuargo.analysis.levels.main_basin import main_basin_only
from gpuargo.analysis.stored import kept_arrays, kept_json, with_kept_climatology
from gpuargo.folder import Folder
from gpuargo.gridded.aids import Aids, RegionAids
from gpuargo.gridded.kept_covariate import RegionCovariate
from gpuargo.method.abilities import Explained
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.points import as_pairs

FOLDER = "regressions"  # of the run
FEWEST_PROFILES = 20
# A profile's own weight is small near a gap, but its value is the covariate's. Where it is zero, that is a guess.
LEAST_WEIGHT = 0.01

Names = tuple[str, ...]


def summary_file(key: str, aids: Aids) -> str:
    return f"{FOLDER}/{key}~{aids.edition}~explained.json"


def explained(folder: Folder, key: str, aids: Aids) -> Explained | None:
    summary = folder.read_json(summary_file(key, aids))
    if summary is None:
        return None
    return Explained(np.array(summary["levels"]), {name: np.array(own) for name, own in summary["shares"].items()})


class Regressed(NamedTuple):
    """On one set of covariates. Its arrays are as in `Slopes`."""

    kriger: LevelKriger  # of what is left
    slopes: np.ndarray
    errors: np.ndarray
    mixing: np.ndarray


class Regressions:
    def __init__(self, plain: LevelKriger, region: RegionAids, folder: Folder | None, key: str) -> None:
        """What is fitted is kept in the run's `folder` under the region's `key`, if there is one."""
        self._plain = plain
        self._aids = region.aids
        self._folder = folder
        self._key = key
        self._prefix = f"{FOLDER}/{key}~{region.aids.edition}"
        self._covariates = {
            kept.name: RegionCovariate(kept, region.centre, region.radius_km) for kept in region.aids.covariates
        }
        self._anomalies: dict[str, CovariateAnomaly] = {}
        self._slopes: dict[Names, Slopes] = {}
        self._regressed: dict[Names, Regressed | None] = {}

    def _anomaly(self, name: str) -> CovariateAnomaly:
        if name not in self._anomalies:
            covariate = self._covariates[name]
            usual = kept_arrays(
                self._folder, f"{self._prefix}~{name}.npz.zst", lambda: {"usual": usual_part(covariate)}
            )
            self._anomalies[name] = CovariateAnomaly(covariate, usual["usual"])
        return self._anomalies[name]

    @cached_property
    def _at_profiles(self) -> dict[str, np.ndarray]:
        """Each covariate's anomaly, or NaN. This is all that reads every day's field, so it is kept."""
        heads = self._plain.heads

        def sample() -> dict[str, np.ndarray]:
            samples = {name: self._anomaly(name).at(heads) for name in self._covariates}
            return {
                f"of {name}": np.where(weights > LEAST_WEIGHT, values, np.nan)
                for name, (values, weights) in samples.items()
            }

        digest = hashlib.sha256(heads.place_hash.tobytes() + self._aids.edition.encode()).hexdigest()[:12]
        arrays = kept_arrays(self._folder, f"{FOLDER}/{self._key}~{self._aids.digest}~{digest}.npz.zst", sample)
        return {name: arrays[f"of {name}"] for name in self._covariates}

    def _covered(self, names: Names) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the profiles that have all these covariates, and their anomalies (rows, covariates)."""
        values = np.column_stack([self._at_profiles[name] for name in names])
        rows = np.flatnonzero(np.isfinite(values).all(1))
        return rows, values[rows]

    @cached_property
    def _table(self) -> LevelTable:
        table = self._plain.sound_table()
        return replace(table, values=main_basin_only(table.values, table.basins))

    def _slopes_on(self, names: Names) -> Slopes | None:
        rows, values = self._covered(names)
        if names not in self._slopes and len(rows) >= FEWEST_PROFILES:
            self._slopes[names] = slopes_on(self._plain.model, self._table[rows], values, self._plain.backend)
        return self._slopes.get(names)

    def _summary(self) -> dict[str, Any]:
        alone = {name: self._slopes_on((name,)) for name in self._covariates}
        return {
            "levels": self._plain.levels.tolist(),
            "shares": {name: slopes.explained.round(3).tolist() for name, slopes in alone.items() if slopes},
            "used": [name for name, slopes in alone.items() if slopes and slopes.is_sure],
        }

    @cached_property
    def _used(self) -> Names:
        """Those that tell something here. The others are left out whole, and so cost nothing in skill."""
        return tuple(kept_json(self._folder, summary_file(self._key, self._aids), self._summary)["used"])

    def _fit(self, names: Names) -> dict[str, Any]:
        slopes = self._slopes_on(names)
        if slopes is None:
            return {}
        rows, values = self._covered(names)
        table = self._table[rows]
        left = replace(table, values=table.values - np.tensordot(values, slopes.values, 1))
        model = refitted(self._plain.model, left, self._plain.backend)
        arrays = {"slopes": slopes.values, "errors": slopes.errors, "mixing": slopes.mixing}
        return {"model": model.spec} | {name: array.tolist() for name, array in arrays.items()}

    def _load(self, names: Names) -> Regressed | None:
        plain = self._plain
        digest = hashlib.sha256("+".join(names).encode()).hexdigest()[:8]
        fit = kept_json(self._folder, f"{self._prefix}~on-{digest}.json", lambda: self._fit(names))
        rows, values = self._covered(names)
        if not fit or not len(rows):
            return None
        slopes, errors, mixing = (np.array(fit[name]) for name in ("slopes", "errors", "mixing"))
        profiles = plain.profiles[rows]
        profiles.values[...] -= np.nan_to_num(as_pairs(np.tensordot(values, slopes, 1), plain.model.variables))
        model = with_suspects(CovarianceModel.validated(fit["model"]), plain.parameters.suspects)
        kriger = with_kept_climatology(model, profiles, self._folder, self._prefix, plain.backend)
        return Regressed(kriger, slopes, errors, mixing)

    def on(self, names: Names) -> Regressed | None:
        """None where too few profiles have them all."""
        if names not in self._regressed:
            self._regressed[names] = self._load(names)
        return self._regressed[names]

    def settle(self) -> None:
        if self._used:
            self.on(self._used)

    def _sets(self) -> Iterator[Names]:
        for size in range(len(self._used), 0, -1):
            yield from itertools.combinations(self._used, size)

    def parts(self, targets: LevelTargets) -> list[Part]:
        """Those that have a share. The shares add up to one."""
        samples = {name: self._anomaly(name).at(targets.heads, targets.days) for name in self._used}
        places, which = targets.places
        known = self._plain.known(places, np.arange(len(self._plain.levels)))
        parts = []
        for names in self._sets():
            weights = np.prod([own.weights if name in names else 1 - own.weights for name, own in samples.items()], 0)
            if weights.any() and (regressed := self.on(names)):
                # Water whose only profiles lack the covariates is left to the plain analysis.
                weights *= (regressed.kriger.known(places, np.arange(known.shape[1])) == known).all((1, 2))[which]
                values = np.column_stack([samples[name].values for name in names])
                regression = np.tensordot(values, regressed.slopes[:, targets.levels], 1)
                errors = np.einsum("tk,klv->tlvk", values @ regressed.mixing, regressed.errors[:, targets.levels])
                parts.append(Part(regressed.kriger, weights, regression, errors))
        rest = np.round(1 - sum((part.weights for part in parts), np.zeros(len(targets.heads))), 9)
        return [part for part in [*parts, Part(self._plain, rest)] if part.weights.any()]
