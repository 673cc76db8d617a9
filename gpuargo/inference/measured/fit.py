"""The fit of a family that takes measured values: small exact likelihoods of single levels and of whole columns.

Prediction goes a level at a time, so most blocks are the profiles of one patch on one level. Patches differ from
level to level in how they weigh space against time, so that every field's ranges are seen.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gpuargo.inference import composite
from gpuargo.inference.estimate import Solution
from gpuargo.inference.measured import calibration
from gpuargo.inference.measured.levelled import SeaFloor, Table, commonest, in_main_body, joined_alone, without_spikes
from gpuargo.inference.measured.neighbourhood import family_of
from gpuargo.inference.measured.suspects import suspect_floats
from gpuargo.inference.optimise import Objective, climb, finish
from gpuargo.inference.settings import FitSettings, constrained
from gpuargo.likelihood.blocks import Blocks
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.models import vertical
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.measured import MeasuredFamily, profile_columns
from gpuargo.models.parameters import get
from gpuargo.points import Points, as_pairs, slots

PATCH_PROFILES = 64
PASSES = 15  # over the profiles, each on another level if there are so many
FEWEST_PASSES = 3
# How far away a day makes a profile in each pass. Without a speed, the patch is scattered over the whole region.
KM_PER_DAY = (3.0, 0.0, 0.3, None)
COLUMN_PROFILES = 5
COLUMN_LEVELS = 8
TOLERANCE = 0.3  # in log-likelihood, which with some 200 parameters is a twentieth of a standard error in each
MOST_BURSTS = 10
CHECKED_LEVELS = 13


@dataclass(frozen=True)
class Surroundings:
    """What a fit knows besides its data."""

    sea_floor: SeaFloor
    centre: tuple[float, float] | None = None
    others: list[dict] = field(default_factory=list)  # estimates from other regions


def _patches(coordinates: np.ndarray, rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Compact groups of at most `size` of these rows."""
    count = -(-len(rows) // size)
    if count <= 1:
        return [rows] * count
    order = rows[np.argsort(coordinates[rows, coordinates[rows].std(0).argmax()], kind="stable")]
    cut = len(rows) * (count // 2) // count
    return _patches(coordinates, order[:cut], size) + _patches(coordinates, order[cut:], size)


def _padded(blocks: list[np.ndarray]) -> Blocks:
    width = max(map(len, blocks))
    index = np.array([np.pad(own, (0, width - len(own)), constant_values=-1) for own in blocks])
    return Blocks.of(index[:, :0], index)


def _spread_over(count: int, wanted: int) -> np.ndarray:
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int)


def _blocks(table: Table, centre: tuple[float, float]) -> list[Blocks]:
    """Of points that are numbered by profile and then by level."""
    columns = profile_columns(table.heads, centre)
    known = np.isfinite(table.values).any(2)
    filled = np.flatnonzero(known.any(0))
    number = np.arange(known.size).reshape(known.shape)
    random = np.random.default_rng(0)
    level_blocks = []
    for turn, k in enumerate(_spread_over(len(filled), int(np.clip(len(filled), FEWEST_PASSES, PASSES)))):
        speed = KM_PER_DAY[turn % len(KM_PER_DAY)]
        angle = random.uniform(0, np.pi)  # so that the patches' edges fall elsewhere each time
        rotated = (columns["east"] + 1j * columns["north"]) * np.exp(1j * angle)
        coordinates = np.column_stack([rotated.real, rotated.imag, (speed or 0) * columns["days"]])
        if speed is None:
            coordinates = random.uniform(size=(len(known), 1))
        patches = _patches(coordinates, np.flatnonzero(known[:, filled[k]]), PATCH_PROFILES)
        level_blocks += [number[rows, filled[k]] for rows in patches]
    if len(filled) == 1:
        return [_padded(level_blocks)]
    coordinates = np.column_stack([columns["east"], columns["north"], KM_PER_DAY[0] * columns["days"]])
    column_blocks = []
    for rows in _patches(coordinates, np.arange(len(known)), COLUMN_PROFILES):
        levels = np.sort(random.permutation(filled)[:COLUMN_LEVELS])
        column_blocks.append(number[np.ix_(rows, levels)].ravel())
    return [_padded(level_blocks), _padded(column_blocks)]


def _points(model: CovarianceModel, table: Table) -> Points:
    """Every profile on every level."""
    rows = np.repeat(np.arange(len(table.heads)), len(table.levels))
    values = (table.values + model.reference(table.levels)).reshape(len(rows), -1)
    pressure = np.tile(table.levels, len(table.heads))
    return replace(table.heads[rows], pressure=pressure, values=as_pairs(values, model.variables), profile=rows)


def _without(table: Table, suspects: list[dict], variables: tuple[str, ...]) -> Table:
    values = table.values.copy()
    for suspect in suspects:
        values[table.heads.float_id == suspect["float_id"], :, variables.index(suspect["variable"])] = np.nan
    return replace(table, values=values)


def _in_same_water(others: list[dict], heads: Points, sea_floor: SeaFloor) -> list[dict]:
    """The sea across an isthmus says nothing of this one."""
    if not others:
        return others
    latitudes, longitudes = np.transpose([other["centre"] for other in others])
    places = Points.join([Points.at(latitudes, longitudes, 0), heads])
    bodies = sea_floor(places).bodies(places, np.zeros(1))[:, 0]
    own = commonest(bodies[len(others) :])
    return [other for other, body in zip(others, bodies) if body == own]


def _start(family: MeasuredFamily, points: Points, around: Surroundings, bad: list[dict]) -> dict:
    levels = vertical.kriging_levels(points)
    bodies = around.sea_floor(points.heads).bodies(points.heads, levels)
    values = joined_alone(without_spikes(points.heads, vertical.on_levels(points, levels), bodies), bodies)
    for suspect in bad:
        values[points.heads.float_id == suspect["float_id"], :, slots([suspect["variable"]])[0]] = np.nan
    return family.described(points.heads, levels, values, _in_same_water(around.others, points.heads, around.sea_floor))


def _notes(spec: dict, parted: int) -> list[str]:
    notes = [f"{parted} profiles lie in other water, and are not fitted"] if parted else []
    for suspect in spec["suspects"]:
        notes.append(
            "float {name} is weighed down: its {variable} is {offset:+.3g} from its neighbours'".format(**suspect)
        )
    return notes


def solve(
    start: MeasuredFamily | CovarianceModel,
    everything: Points,
    settings: FitSettings,
    backend: str,
    around: Surroundings,
) -> Solution:
    """`everything` is sorted. A model that is given keeps its levels, mean profile, spreads and prior."""
    waters = around.sea_floor(everything.heads)
    joined = in_main_body(everything.heads, waters, around.centre)
    points = everything.profiles(np.flatnonzero(joined))

    def prepared(bad: list[dict]) -> tuple[CovarianceModel, Table]:
        model = start
        if not isinstance(model, CovarianceModel):
            model = constrained(_start(model, points, around, bad), settings, points)
        table = Table.of(model, points, waters)
        return model, replace(table, values=joined_alone(table.values, table.bodies))

    model, table = prepared([])
    suspects = suspect_floats(model, table, backend)
    if suspects:
        model, table = prepared(suspects)
        table = _without(table, suspects, model.variables)

    stored = model.spec.get("prior_centre", {})
    centre = {own.name: stored.get(own.name, get(model.spec, own.path)) for own in model.free}
    typical = model.moved(np.array(list(centre.values())))
    parts = _blocks(table, model.spec["centre"])
    objective = Objective(BlockSum(_points(model, table), backend, lambda *_: parts), model, settings.gradient)
    objective.prior = family_of(model).prior(model.spec, model.free, objective.position(typical))
    x = climb(objective, objective.position(model), TOLERANCE / 2, MOST_BURSTS)
    optimum = finish(objective, x, TOLERANCE, observed=False)

    fitted = objective.model(optimum.x)
    checked = np.unique(_spread_over(len(table.levels), CHECKED_LEVELS))
    errors, sd = calibration.left_out(fitted, table, checked, backend)
    factors = calibration.error_factors(
        table.heads, model.spec["centre"], table.levels[checked], errors / sd, model.variables
    )
    spec = fitted.spec | {"calibration": factors, "suspects": suspects, "prior_centre": centre}
    return Solution(
        objective, optimum, composite.sandwich(objective, optimum, parts), spec, _notes(spec, int((~joined).sum()))
    )
