"""The third estimator: the densities of a bounded sample of blocks, under a prior, and then calibrated errors."""

import numpy as np
from scipy import special

from gpuargo import sphere
from gpuargo.inference import calibration
from gpuargo.inference.estimators.estimate import Solution
from gpuargo.inference.estimators.optimise import Objective, Optimum, Pace, climb, survey
from gpuargo.inference.kriging import Kriger
from gpuargo.likelihood.blocks import sample_levels
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Prior, Sampled
from gpuargo.paper.fitting.sample import Sample, Sampler
from gpuargo.points import Points, slots

# The sample counts what a profile tells about so many times. The prior is counted as often, to keep its weight.
OVERCOUNT = 12.0
TOLERANCE = 0.2  # in the sample's log-likelihood: about a sixth of a standard error
PACE = Pace(TOLERANCE / 4, TOLERANCE, most_bursts=30, longest_burst=12, stale_gain=5.0, eager=True)
# Neighbouring profiles say much the same, so for standard errors each patch of sea counts as one observation.
PATCH_PROFILES = 15
FEWEST_PATCHES = 6
MOST_PATCHES = 24
ACROSS_PATCHES = 1.15  # Errors are larger by this in exact simulations, since adjacent patches are not independent.
CALIBRATED_PROFILES = 200


def _split(places: np.ndarray, count: int) -> np.ndarray:
    """A label for each place. Each cut halves a patch across its longer side."""
    if count < 2:
        return np.zeros(len(places), int)
    order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    first_count = count // 2
    first, second = np.split(order, [len(order) * first_count // count])
    labels = np.empty(len(places), int)
    labels[first] = _split(places[first], first_count)
    labels[second] = first_count + _split(places[second], count - first_count)
    return labels


def _patches(heads: Points) -> np.ndarray:
    count = int(np.clip(len(heads) // PATCH_PROFILES, FEWEST_PATCHES, MOST_PATCHES))
    return _split(sphere.position_km(heads.latitude, heads.longitude), min(count, len(heads)))


def _widening(patches: np.ndarray) -> float:
    """Of an error that is measured on these patches, so that 1.96 times it makes a 95% interval."""
    count = max(patches.max() + 1, 2)
    for_few = special.stdtrit(count - 1, 0.975) / special.ndtri(0.975) * np.sqrt(count / (count - 1))
    return float(ACROSS_PATCHES * for_few)


def _covariance(objective: Objective, optimum: Optimum, sample: Sample, patches: np.ndarray) -> np.ndarray:
    """A sandwich. It counts the prior's pull as an error too, since seas differ as much as the prior says."""
    scores = objective.likelihood.scores(objective.model(optimum.x), objective.gradient, per_block=True)[1]
    by_patch = np.eye(patches.max() + 1)[patches[sample.profiles]].T @ scores * objective.slope(optimum.x)
    by_patch = (by_patch - by_patch.mean(0)) * _widening(patches)
    filling = by_patch.T @ by_patch + OVERCOUNT * sample.uses * objective.prior.precision
    return optimum.covariance @ filling @ optimum.covariance


def _spread_errors(design: Sampled, variables: tuple[str, ...], points: Points, patches: np.ndarray) -> dict:
    """They are no smaller than those of independent normal profiles."""
    table = design.spread_errors(variables, points, patches)
    least = (2 * len(patches)) ** -0.5
    widened = {name: np.maximum(_widening(patches) * np.array(table[name]), least) for name in variables}
    return table | {name: shares.round(4).tolist() for name, shares in widened.items()}


def _calibration(model: CovarianceModel, sampler: Sampler, backend: str) -> dict:
    """Factors under which 90% intervals hold some profiles' levels, each predicted from other floats."""
    points = sampler.points
    profiles = sampler.predicted_profiles[:CALIBRATED_PROFILES]
    levels = np.array(calibration.PRESSURES)
    targets = points.nearest_level(profiles[:, None], levels).ravel()
    near = sampler.neighbours[:CALIBRATED_PROFILES]
    given = sample_levels(points, np.repeat(near, len(levels), 0), points.pressure[targets, None])
    used = np.unique(given[given >= 0])
    kriger = Kriger(model, points[used], backend)
    given = np.where(given >= 0, np.searchsorted(used, given), -1)
    mean, covariance = kriger.condition(points[targets], given, np.arange(len(targets))[:, None])
    errors = points.values[targets][:, slots(model.variables)] - mean[:, 0]
    z = (errors / np.sqrt(np.einsum("bii->bi", covariance))).reshape(len(profiles), len(levels), -1)
    return calibration.error_factors(
        points.heads[profiles], model.spec["centre"], levels, z, model.variables, calibration.AS_MEASURED
    )


def solve(likelihood: BlockSum, model: CovarianceModel, gradient: str, resuming: bool) -> Solution:
    """With `resuming`, the model is a user's. It is climbed beside the typical one, and the higher end is kept."""
    design = model.family.composite
    assert isinstance(design, Sampled)
    points = likelihood.points
    given = model.vector
    if resuming:
        typical = CovarianceModel.of(design.typical(model.spec, points))
        tables = {key: typical.spec[key] for key in ("centre", "spread")}
        kept = {key: value for key, value in model.spec.items() if key in typical.spec}
        model = CovarianceModel.of(kept | tables).moved(typical.vector)
    sampler = Sampler(points)
    sample = sampler.sample()
    objective = Objective(BlockSum(sample.points, likelihood.backend, lambda *_: sample.parts), model, gradient)
    centre = objective.position(model)
    precision = [OVERCOUNT * sample.uses / design.prior_sd(parameter) ** 2 for parameter in model.free]
    objective.prior = Prior(centre, np.diag(precision))

    starts = [objective.position(model.moved(given)), centre] if resuming else [centre]
    ends = [climb(objective, start, PACE) for start in starts]
    x = max(ends, key=objective.value) if resuming else ends[0]
    optimum = survey(objective, x, 2 * TOLERANCE, observed=False)
    patches = _patches(points.heads)
    spec = design.finished(objective.model(x).spec)
    if np.isfinite(optimum.value):
        spec = spec | {"calibration": _calibration(CovarianceModel.of(spec), sampler, likelihood.backend)}
    return Solution(
        objective,
        optimum,
        _covariance(objective, optimum, sample, patches),
        spec,
        evaluations=objective.likelihood.evaluations,
        loglik=optimum.value,
        spread_errors=_spread_errors(design, model.variables, points, patches),
    )
