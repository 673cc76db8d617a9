"""Maximum likelihood fits, with standard errors and a statement of what to distrust."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuargo.display import Tabular
from gpuargo.errors import InputError, RunError, require_choice
from gpuargo.inference import fit_m4, start
from gpuargo.inference.inflation import error_inflation
from gpuargo.inference.optimise import MAX_BURSTS, TOLERANCE, Objective, Summit, climb, finish
from gpuargo.inference.ridges import east_stretch
from gpuargo.inference.settings import FitSettings
from gpuargo.likelihood.backends import device_name
from gpuargo.likelihood.vecchia import BlockSum, vecchia
from gpuargo.models.model import FAMILIES, Model
from gpuargo.models.parameters import Parameter, covers, get, nested, replaced
from gpuargo.points import VARIABLES, Points
from gpuargo.resources import serial_blas

ROUGH = 0.05  # The tolerance in log-likelihood on the way to a model, before its last steps.
RIVALS, RIVAL_GAP = 2, 25.0  # How many turned models get a few steps, if they are within this of the best.
MIN_VALUES = 10


@dataclass(frozen=True, repr=False)
class Fit(Tabular):
    """A fitted model. `standard_errors` is shaped like its free parameters, with NaN where there is none."""

    model: Model
    loglik: float
    aic: float
    standard_errors: dict[str, Any]
    converged: bool
    evaluations: int
    on_bound: list[str]
    notes: list[str]
    n_points: int
    seconds: float
    backend: str
    device: str

    def to_dict(self) -> dict[str, Any]:
        """The same fields as JSON types, with None for a missing standard error."""
        paths = [p.path for p in self.model._free]
        errors = [error if np.isfinite(error := get(self.standard_errors, path)) else None for path in paths]
        return vars(self) | {"model": self.model.to_dict(), "standard_errors": nested(paths, errors)}

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        rows = []
        for p in self.model._parameters:
            error = get(self.standard_errors, p.path) if p in self.model._free else None
            state = "fixed" if error is None else "on a bound" if p.name in self.on_bound else "not identified"
            shown = f"{error:.2g}" if error is not None and np.isfinite(error) else state
            rows.append([p.name, f"{get(self.model._spec, p.path):.5g}", shown])
        title = (
            f"{self.model.family} on {self.n_points:,} points: log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}\n"
            f"{'Converged' if self.converged else 'NOT converged'} after {self.evaluations} evaluations, "
            f"{self.seconds:.1f} s on {self.device}"
        )
        return "\n".join([title, *(f"Note: {note}" for note in self.notes)]), ["parameter", "estimate", "error"], rows


def check_fittable(points: Points) -> None:
    for values, name in zip(points.values.T, VARIABLES):
        present = values[~np.isnan(values)]
        if len(present) < MIN_VALUES:
            raise InputError(f"there are {len(present)} {name} values; a fit needs {MIN_VALUES} of each variable")
        if np.ptp(present) == 0:
            raise InputError(f"{name} is constant at {present[0]:g}, so it has no covariance to fit; check that column")
    check_residuals(points)


def check_residuals(points: Points) -> None:
    for values, name, limit in zip(points.values.T, VARIABLES, (4.0, 10.0)):
        present = values[~np.isnan(values)]
        if len(present) and np.median(present) > limit and (present > 0).mean() > 0.95:
            raise InputError(
                f"{name} averages {present.mean():.1f}, so these look like measured values, not residuals. Remove the "
                "mean first: add a [mean] table to the job, or use `gpuargo residuals`"
            )


def _given(settings: FitSettings, model: Model) -> dict[Parameter, float]:
    return {p: value for key, value in settings.fixed.items() for p in model._parameters if covers(key, p.name)}


class Fitter:
    """Fits several families to the same points, sharing the blocks and the m2 that m3 starts from."""

    def __init__(self, points: Points, settings: FitSettings) -> None:
        check_fittable(points)
        self.settings = settings
        self.likelihood = vecchia(points, settings.conditioning, settings.neighbours, settings.backend)
        self.points = self.likelihood.points
        self._rough: dict[str, tuple[Model, int, float]] = {}
        self._passed_over: list[Model] = []

    @cached_property
    def _segments(self) -> BlockSum:
        """Every search runs on the cheapest blocks. Other conditionings take over near the maximum."""
        if self.settings.conditioning == "segments":
            return self.likelihood
        return vecchia(self.points, backend=self.likelihood.backend)

    @property
    def _evaluations(self) -> int:
        return sum(likelihood.evaluations for likelihood in {self.likelihood, self._segments})

    def _constrained(self, spec: dict, last: bool = False) -> Model:
        """The model of `spec`, with what the user fixed and what the data cannot tell held still."""
        model = Model(spec)
        given = _given(self.settings, model)
        fixed = [p.name for p in given]
        if "smoothness" in spec and not (last and self.settings.estimate_smoothness):
            fixed.append("smoothness")
        if "range_dbar" in spec and start.single_level(self.points):
            fixed += ["range_dbar", *(p.name for p in model._parameters if "vertical" in p.path)]
        fixed += fit_m4.undetermined(model, self.points)
        spec = replaced(spec, [p.path for p in given], given.values()) | {"fixed": fixed}
        if fixed == ["smoothness"] * ("smoothness" in spec):
            del spec["fixed"]
        return Model.from_dict(spec, "fixed") if given else Model(spec)

    def _ranked(self, specs: Iterable[dict]) -> list[tuple[float, Model]]:
        models = [self._constrained(spec) for spec in specs]
        return sorted(((self._segments.value(model), model) for model in models), key=lambda pair: -pair[0])

    def _climb(self, model: Model, bursts: int = MAX_BURSTS) -> tuple[float, Model]:
        objective = Objective(self._segments, model, self.settings.gradient)
        x = climb(objective, objective.position(model), ROUGH, bursts)
        return objective.evaluate(x)[0], objective.model(x)

    def _rival(self, value: float, model: Model) -> Model | None:
        """A start that leads to a higher maximum, at another horizontal range or direction."""
        spec = model.to_dict()
        turned = self._ranked(start.other_directions(spec, east_stretch(self.points)))
        other, moved = max(turned + self._ranked(start.other_ranges(spec)), key=lambda pair: pair[0])
        if other >= value + TOLERANCE:
            return moved
        # A turned model can be a little worse as it stands, and better once the rest has adjusted to it.
        close = [moved for other, moved in turned[:RIVALS] if other > value - RIVAL_GAP and model.family == "m3"]
        return next((moved for other, moved in (self._climb(m, 1) for m in close) if other >= value + ROUGH), None)

    def _best_signs(self, value: float, model: Model) -> tuple[float, Model]:
        """An m2 whose curves have other signs at depth, if that is better. m3 may still prefer the first."""
        first = model
        for variable in () if start.single_level(self.points) else VARIABLES:
            for _, moved in self._ranked(start.other_signs(model.to_dict(), variable))[:1]:
                if (other := self._climb(moved, 2))[0] > value + ROUGH:
                    value, model = self._climb(other[1])
        self._passed_over = [] if model is first else [first]
        return value, model

    def _search(self, family: str) -> Model:
        if family == "m3":
            origins = [self._rough["m2"][0], *self._passed_over]
            starts = [self._ranked(start.with_rho(m2.to_dict()))[0][1] for m2 in origins]
        else:
            starts = [self._constrained(start.first_guess(self.points, family, self.settings))]
        value, model = max(map(self._climb, starts), key=lambda pair: pair[0])
        if family == "m2":
            value, model = self._best_signs(value, model)
        for _ in range(4):
            if (rival := self._rival(value, model)) is None:
                break
            value, model = self._climb(rival)
        return model

    def _prepare(self, family: str) -> tuple[Model, int, float]:
        """A model near the maximum, and the evaluations and seconds that it took, with those of its m2."""
        if family not in self._rough:
            _, evaluations, seconds = self._prepare("m2") if family == "m3" else (None, 0, 0.0)
            before, began = self._evaluations, time.perf_counter()
            model = self._search(family)
            self._rough[family] = model, evaluations + self._evaluations - before, seconds + time.perf_counter() - began
        return self._rough[family]

    def _maximise(self, model: Model) -> tuple[Objective, Summit]:
        guide = Objective(self._segments, model, self.settings.gradient)
        x = climb(guide, guide.position(model))
        if not self.settings.fixed:
            x = guide.position(Model(start.with_sign_convention(guide.model(x).to_dict()), model._free))
        if self.likelihood is self._segments:
            return guide, finish(guide, x)
        objective = Objective(self.likelihood, model, self.settings.gradient)
        if self.settings.conditioning == "exact":  # One block has no spread of scores to whiten by.
            objective.metric = guide.metric  # type: ignore[method-assign]
        return objective, finish(objective, climb(objective, x))

    def fit(self, family: str | Model) -> Fit:
        """Fit a family from the data's own starting values, or go on from a given model."""
        with serial_blas:
            model, evaluations, seconds = None, 0, 0.0
            if isinstance(family, Model):
                model = family
            else:
                require_choice("the model", family, tuple(FAMILIES))
                if family != "m4":
                    model, evaluations, seconds = self._prepare(family)
                    model = self._constrained(start.enriched(model.to_dict(), self.settings), last=True)
            before, began = self._evaluations, time.perf_counter()
            if model is None or model.family == "m4":
                model = model or self._constrained(fit_m4.first_guess(self.points))
                objective, summit, covariance = fit_m4.maximise(self.likelihood, model, self.settings.gradient)
                evaluations += objective.likelihood.evaluations
                if family == "m4":
                    objective.template = fit_m4.widened(model)
            else:
                objective, summit = self._maximise(model)
                covariance = summit.covariance
                if self.settings.conditioning != "exact" and np.isfinite(summit.value):
                    with suppress(InputError):  # With a nugget fixed at 0, the wider blocks of a draw can be singular.
                        covariance = covariance * np.outer(*[error_inflation(objective, summit.x)] * 2)
            evaluations += self._evaluations - before
            return self._report(objective, summit, covariance, evaluations, seconds + time.perf_counter() - began)

    def _report(self, objective: Objective, summit: Summit, covariance: np.ndarray, count: int, seconds: float) -> Fit:
        model = Model.from_dict(objective.model(summit.x).to_dict())
        loglik = self.likelihood.value(model)
        if not np.isfinite(loglik):
            raise RunError("the covariance is not positive definite at any value tried; allow a larger nugget")
        errors = np.sqrt(np.diag(covariance)) * objective.slope(summit.x)
        errors[summit.on_bound | summit.unidentified] = np.nan
        names = np.array([p.name for p in model._free], str)
        notes = []
        if not summit.converged:
            notes.append("the search stopped short of a maximum")
        if summit.on_bound.any():
            notes.append(f"on a bound, so without a standard error: {', '.join(names[summit.on_bound])}")
        if summit.unidentified.any():
            notes.append(f"the information is singular; the data do not fix {', '.join(names[summit.unidentified])}")
        if len(self.points.starts) == 1:
            notes.append("one profile says nothing about horizontal ranges or directions")
        return Fit(
            model=model,
            loglik=loglik,
            aic=2 * len(names) - 2 * loglik,
            standard_errors=nested([p.path for p in model._free], errors.tolist()),
            converged=summit.converged,
            evaluations=count,
            on_bound=names[summit.on_bound].tolist(),
            notes=notes,
            n_points=len(self.points),
            seconds=seconds,
            backend=self.likelihood.backend,
            device=device_name(self.likelihood.backend),
        )


def template(family: str, settings: FitSettings) -> Model:
    """A model with the parameters that a fit of this family will have."""
    sample = Points.at(0, 0, np.linspace(0, 2000, 50), "2020").with_values(np.ones((50, 2)))
    if family == "m4":
        return Model(fit_m4.first_guess(replace(sample, float_id=sample.profile)))
    spec = start.first_guess(sample, "m1" if family == "m1" else "m2", settings)
    return Model(start.enriched(next(start.with_rho(spec)) if family == "m3" else spec, settings))


def check_fixed(settings: FitSettings, families: Iterable[str]) -> None:
    """Refuse a fixed value that is out of range, or that names no parameter of any of the families."""
    names = []
    for model in [template(family, settings) for family in families if settings.fixed and family in FAMILIES]:
        given = _given(settings, model)
        Model.from_dict(replaced(model._spec, [p.path for p in given], given.values()), "fixed")
        names += [p.name for p in model._parameters]
    for key in settings.fixed:
        if not any(covers(key, name) for name in names):
            raise InputError(f"fixed: {key!r} is not a parameter; choose from {', '.join(dict.fromkeys(names))}")
