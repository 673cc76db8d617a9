"""Which systems a tile factorises, and how the rest are blended from those.

Neighbouring levels have nearly the same mixture of fields, and so nearly the same kriging weights. A few systems are
taken as anchors, and each system's weights are a blend of up to three anchors' weights. The blends are chosen once
for a model, on made-up tiles where the error of any weights w is worked out in full, as c₀ - 2w'c + w'Cw.
On a real tile that would cost more than all the factorisations that it saves. But the anchors' own error variances
come free, and say how a target lies among the data. So a blend's is fitted as a product of powers of theirs.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuargo.analysis.covariance.field_set import FieldSet, prior_variance
from gpuargo.backends.engine import HOST, solved
from gpuargo.models.coordinates import Columns
from gpuargo.points import YEAR_DAYS

MOST_ANCHORS = 10
MOST_BLENDED = 3
TOLERANCE = 0.006  # Anchors are added until no system's error variance is more than this share above its least.
RIDGE = 3e-4  # Against blends that magnify small differences, which would not carry over to real tiles.
POWER_RIDGE = 3e-5  # likewise, on the powers
CYCLE_DAYS = 10
STEP_KM = 45.0
TARGETS = 32  # of each made-up tile
BEYOND = 1.4  # Targets spread so much further than the floats.
MONTH_DAYS = 30.0
SYSTEMS_AT_ONCE = 8
JITTER = 1e-11


class _Fleet(NamedTuple):
    floats: int
    cycles: int  # of each
    km: float  # from the centre, either way
    days: float  # and from the targets' time
    years: int = 0  # Whole years are added to that, up to so many either way.


# Of the made-up tiles: Argo today, a crowded sea, and Argo's first years. Each has its season in other years too.
FLEETS = [
    [_Fleet(12, 8, 450, 40), _Fleet(16, 3, 300, 15, 8)],
    [_Fleet(16, 6, 250, 5), _Fleet(16, 3, 200, 10, 3)],
    [_Fleet(12, 8, 800, 400), _Fleet(16, 3, 800, 40, 8)],
]


class PowerLaws(NamedTuple):
    """Each gives a quantity at a target as a factor times powers of the anchors' error variances there."""

    factors: np.ndarray  # (quantities,)
    powers: np.ndarray  # (quantities, anchors)

    @classmethod
    def fitted(cls, of_anchors: np.ndarray, wanted: np.ndarray, usual: np.ndarray) -> "PowerLaws":
        """A ridge regression that leans to the `usual` powers. The other two are (anchors or quantities, targets)."""
        terms = np.log(of_anchors)
        centred = terms - terms.mean(1, keepdims=True)
        penalty = POWER_RIDGE * terms.shape[1] * np.eye(len(terms))
        logarithms = np.log(wanted)
        powers = usual + np.linalg.solve(centred @ centred.T + penalty, centred @ (logarithms - usual @ terms).T).T
        return cls(np.exp((logarithms - powers @ terms).mean(1)), powers)


@dataclass(frozen=True)
class Blends:
    anchors: np.ndarray  # (anchors, fields): their variances
    weights: np.ndarray  # (systems, anchors), with rows that sum to 1
    nearest: np.ndarray  # (systems,): the anchor whose weights alone would serve best
    scale: np.ndarray  # (systems,): the usual ratio of its error variance to that anchor's
    errors: PowerLaws  # of each system's error variance
    shares: PowerLaws  # of each field's part of the typical system's error, over its variance

    def __getitem__(self, systems: np.ndarray) -> "Blends":
        errors = PowerLaws(self.errors.factors[systems], self.errors.powers[systems])
        by_system = self.weights[systems], self.nearest[systems], self.scale[systems]
        return Blends(self.anchors, *by_system, errors, self.shares)


def _profiles(fleets: list[_Fleet], random: np.random.Generator) -> Columns:
    parts = []
    for floats, cycles, km, days, years in fleets:
        east, north = random.uniform(-km, km, (2, floats, 1)) + random.normal(0, STEP_KM, (2, floats, cycles)).cumsum(2)
        middles = random.uniform(-days, days, (floats, 1)) + YEAR_DAYS * random.integers(-years, years + 1, (floats, 1))
        times = middles + CYCLE_DAYS * (np.arange(cycles) - cycles / 2)
        platform = np.repeat(random.uniform(0, 1e12, (floats, 1)), cycles, 1)
        parts.append(np.reshape([east, north, times, platform, random.uniform(0, 1e12, times.shape)], (5, -1)))
    return dict(zip(("east", "north", "days", "platform", "profile"), np.hstack(parts)))


def _made_up_sites(field_set: FieldSet) -> tuple[np.ndarray, list[np.ndarray]]:
    """Of the data, (fields, tiles, profiles, 5), and of the targets. Half of those are means over a month."""
    random = np.random.default_rng(0)
    # A trend's origin moves with the record, and must not move the blends.
    fields = [each if each.origin_days is None else replace(each, origin_days=0.0) for each in field_set.fields]
    timeless = field_set.with_fields(fields)
    sites = np.stack([np.array(timeless.of_measurements(_profiles(fleets, random)))[:, :, 0] for fleets in FLEETS], 1)
    km = np.repeat([BEYOND * fleets[0].km for fleets in FLEETS], TARGETS)
    east, north = km * random.uniform(-1, 1, (2, len(km)))
    targets = {"east": east, "north": north, "days": random.uniform(-CYCLE_DAYS, CYCLE_DAYS, len(km))}
    return sites, timeless.of_ocean(targets, np.where(np.arange(len(km)) % 2, MONTH_DAYS, 0.0))


class _MadeUpTiles:
    """Each system's own weights on them, and the products of the errors that the anchors' weights make."""

    def __init__(self, variances: np.ndarray, sites: np.ndarray, target_sites: list[np.ndarray]) -> None:
        n_fields, n_tiles, n, _ = sites.shape
        self._among = np.empty((n_fields, n_tiles, n, n))
        for own, among in zip(sites, self._among):
            HOST.correlations(own[:, :, None], own, among)
        self._among += JITTER * np.eye(n)
        self._cross = np.zeros((n_fields, n_tiles, TARGETS, n))
        self._prior = np.zeros((n_fields, n_tiles * TARGETS))
        for k, own in enumerate(target_sites):
            HOST.correlations(own.reshape(n_tiles, TARGETS, -1, 5), sites[k], self._cross[k])
            self._prior[k] = prior_variance(HOST, own)
        self._variances = variances
        self._weights = np.empty((len(variances), *self._cross.shape[1:]))  # (systems, tiles, targets, profiles)
        self.least = variances @ self._prior  # (systems, targets)
        for first in range(0, len(variances), SYSTEMS_AT_ONCE):
            part = slice(first, first + SYSTEMS_AT_ONCE)
            factors = np.tensordot(variances[part], self._among, 1)
            HOST.factor(factors)
            mixed = np.tensordot(variances[part], self._cross, 1)
            self._weights[part] = solved(HOST, factors, mixed)
            self.least[part] -= np.vecdot(self._weights[part], mixed).reshape(len(mixed), -1)
        self.anchors: list[int] = []
        self._products = np.empty((*self.least.shape, MOST_ANCHORS, MOST_ANCHORS))

    def add_anchor(self, system: int) -> None:
        new = len(self.anchors)
        self.anchors.append(system)
        own = self._weights[system]
        misfit = own @ self._among - self._cross
        by_field = np.vecdot(misfit[..., None, :], np.moveaxis(self._weights[self.anchors], 0, 2))
        by_field -= np.vecdot(self._cross, own)[..., None]
        by_field = by_field.reshape(*self._prior.shape, -1) + self._prior[..., None]
        if not new:
            self.shares = by_field[..., 0]  # (fields, targets), of the first anchor's error
        products = np.tensordot(self._variances, by_field, 1)
        self._products[:, :, new, : new + 1] = products
        self._products[:, :, : new + 1, new] = products

    @property
    def products(self) -> np.ndarray:
        """(systems, targets, anchors, anchors): covariances, in each system's ocean, of the errors of two anchors."""
        return self._products[:, :, : len(self.anchors), : len(self.anchors)]


def _best_blends(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights (systems, anchors) that make w'Pw small, and that. Anchors join a blend one at a time."""
    n_systems, n_anchors = products.shape[:2]
    systems = np.arange(n_systems)[:, None]
    chosen = products.diagonal(0, 1, 2).argmin(1)[:, None]
    weights = np.ones((n_systems, 1))
    for size in range(2, min(MOST_BLENDED, n_anchors) + 1):
        trials = np.empty((n_systems, n_anchors, size), int)
        trials[..., :-1] = chosen[:, None]
        trials[..., -1] = np.arange(n_anchors)
        blocks = products[systems[..., None, None], trials[..., None], trials[..., None, :]]
        penalty = RIDGE * np.diag(np.arange(size) > 0)
        solutions = np.linalg.solve(blocks + penalty, np.ones((size, 1)))[..., 0]
        gains = solutions.sum(-1)
        gains[systems, chosen] = 0
        best = systems[:, 0], gains.argmax(1)
        chosen = trials[best]
        weights = solutions[best] / gains[best][:, None]
    blends = np.zeros((n_systems, n_anchors))
    blends[systems, chosen] = weights
    blends[np.abs(blends) < 1e-6] = 0  # what rounding leaves in an anchor's own blend
    blends /= blends.sum(1, keepdims=True)
    return blends, np.einsum("sa,sab,sb->s", blends, products, blends)


def _chosen(variances: np.ndarray, tile: _MadeUpTiles) -> Blends:
    """The last system is the first anchor. Each further one is the system that is then served worst."""
    worst = len(variances) - 1
    while True:
        tile.add_anchor(worst)
        relative = (tile.products / tile.least[..., None, None]).mean(1)
        weights, ratios = _best_blends(relative)
        worst = int(ratios.argmax())
        if ratios[worst] < 1 + TOLERANCE or len(tile.anchors) == MOST_ANCHORS:
            break
    nearest = np.where(weights != 0, relative.diagonal(0, 1, 2), np.inf).argmin(1)
    of_anchors = tile.least[tile.anchors]
    of_blends = np.einsum("sa,stab,sb->st", weights, tile.products, weights)
    scale = np.exp(np.log(of_blends / of_anchors[nearest]).mean(1))
    alone = np.eye(len(of_anchors))
    errors = PowerLaws.fitted(of_anchors, of_blends, alone[nearest])
    shares = PowerLaws.fitted(of_anchors, np.maximum(tile.shares, JITTER), alone[:1])
    return Blends(variances[tile.anchors], weights, nearest, scale, errors, shares)


@dataclass(frozen=True)
class _Question:
    """Two are the same if their numbers are."""

    key: bytes

    variances: np.ndarray = field(compare=False)
    sites: np.ndarray = field(compare=False)
    target_sites: list[np.ndarray] = field(compare=False)


@lru_cache(maxsize=64)
def _answer(question: _Question) -> Blends:
    return _chosen(question.variances, _MadeUpTiles(question.variances, question.sites, question.target_sites))


def blends_of(field_set: FieldSet, typical: np.ndarray) -> Blends:
    """For each level and variable, and then for the `typical` variances. They know nothing of suspect floats."""
    n_fields = len(field_set.fields)
    variances = np.vstack([field_set.variances.reshape(-1, len(typical)), typical])[:, :n_fields]
    sites, target_sites = _made_up_sites(field_set)
    return _answer(_Question(variances.tobytes() + sites.tobytes(), variances, sites, target_sites))
