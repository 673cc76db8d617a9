"""Weights that levels share, against dense algebra on m5's definition and against one factorisation for each level."""

from dataclasses import replace

import numpy as np
import pytest
from support import ocean
from support.cases import inner

from gpuargo.analysis.covariance.parameters import Suspect, with_suspects
from gpuargo.analysis.kriging.on_grids import GridKriging
from gpuargo.analysis.kriging.on_levels import LevelKriger, LevelTargets
from gpuargo.analysis.tiling import tiles
from gpuargo.analysis.tiling.solver import TileSolver
from gpuargo.backends.engine import HOST
from gpuargo.method.prediction import Ensemble, GridRequest
from gpuargo.points import Points
from gpuargo.seawater.layers import Layer
from gpuargo.store.sources import read_points
from gpuargo.times import Times

PLACES = Points.at(np.linspace(-35, -27, 7)[:, None], np.linspace(-27, -17, 7), 0)
MONTHS = Times.of_months("2022-05:2022-07")
DOUBTED = 1003
OFFSET = 0.2


@pytest.fixture(scope="module")
def record():
    return ocean.ragged_record()


@pytest.fixture
def krigers(record, monkeypatch):
    """One that shares, and its reference."""
    monkeypatch.setattr(tiles, "MOST_NEIGHBOURS", 200)
    monkeypatch.setattr(tiles, "MOST_INSIDE", 80)
    table, model = record
    doubting = with_suspects(inner(model), [Suspect(DOUBTED, str(DOUBTED), "salinity", OFFSET)])
    shared = LevelKriger.of(doubting, read_points(table), "cpu")
    exact = LevelKriger.of(doubting, read_points(table), "cpu", shared.climatology)
    exact.blends = None
    return shared, exact


def at_an_instant(levels):
    return LevelTargets(replace(PLACES, time=np.full(len(PLACES), np.datetime64("2022-06-10", "ns"))), levels, False)


def weights_of_one_tile(problem):
    """(targets, slots, given). The values are linear in the data, so they are found by kriging each profile alone."""
    tile = max(problem.tiles, key=lambda tile: len(tile.rows))
    alone = replace(problem, tiles=[replace(tile, weights=np.ones(len(tile.rows)))])
    zeros = 0 * problem.systems.departures

    def kriged(profile):
        departures = zeros + (np.arange(zeros.shape[1]) == profile)
        return TileSolver(HOST, replace(alone, systems=replace(alone.systems, departures=departures))).values()

    return alone, np.stack([kriged(profile)[tile.rows] for profile in tile.given], -1)


def test_errors_are_those_of_the_weights_and_gaps_and_doubts_are_exact(record, krigers):
    table, model = record
    shared, _ = krigers
    levels = shared.levels
    problem, weights = weights_of_one_tile(shared._problem(at_an_instant(np.arange(len(levels)))))
    tile = problem.tiles[0]
    sd = TileSolver(HOST, problem).krige(False, False, [])[0][tile.rows, :, 1]
    heads = shared.heads[problem.profiles[tile.given]]
    spec = ocean.with_wide_priors(inner(model).spec, table)
    spec = {key: value for key, value in spec.items() if not key.startswith("unseen")}
    fields = [name for name in (*ocean.OCEAN, "half_yearly") if name in spec]
    days = heads.days
    is_doubted = np.outer(heads.float_id == DOUBTED, heads.float_id == DOUBTED)
    apart = np.abs(np.subtract.outer(days, days)) / 200
    doubt = OFFSET**2 * is_doubted * (9 * (1 + apart) * np.exp(-apart) + np.eye(len(days)))

    ratios, exact_with_gaps = [], 0
    for slot in range(2 * len(levels)):
        level, i = divmod(slot, 2)
        data = ocean.columns(heads.latitude, heads.longitude, [levels[level]], heads.time)
        data["float_id"] = heads.float_id
        places = PLACES[tile.rows]
        targets = ocean.columns(places.latitude, places.longitude, [levels[level]], "2022-06-10")
        among = ocean.covariance(spec, data, data)[:, i, :, i] + i * doubt
        cross = ocean.covariance(spec, targets, data, fields)[:, i, :, i]
        prior = ocean.covariance(spec, targets, targets, fields)[:, i, :, i].diagonal()
        is_present = np.isfinite(shared.profiles.values[problem.profiles[tile.given], level, i])
        best = np.zeros(cross.shape)
        best[:, is_present] = np.linalg.solve(among[np.ix_(is_present, is_present)], cross[:, is_present].T).T

        def error_sd(w, among=among, cross=cross, prior=prior):
            return np.sqrt(prior - 2 * (w * cross).sum(1) + (w @ among * w).sum(1))

        used = weights[:, slot]
        assert np.abs(used[:, ~is_present]).max(initial=0) == 0
        assert (error_sd(used) / error_sd(best)).mean() < 1.005
        ratios.append(sd[:, slot] / error_sd(used))
        if (shared.blends.weights[slot] == 1).any() or is_present.mean() < 0.5:  # an anchor, or a thin system
            np.testing.assert_allclose(used, best, atol=1e-5)
            np.testing.assert_allclose(sd[:, slot], error_sd(best), rtol=1e-5)
            exact_with_gaps += not is_present.all()
    assert exact_with_gaps >= 4 and len(shared.blends.anchors) <= 10
    assert np.sqrt(np.mean(np.log(ratios) ** 2)) < 0.01
    assert np.abs(np.log(ratios)).max() < 0.06


def test_a_value_does_not_depend_on_the_other_levels_and_places_that_are_asked_for(krigers):
    shared, _ = krigers
    everything = at_an_instant(np.arange(len(shared.levels)))
    whole = shared.krige(everything)
    part = shared.krige(replace(everything, heads=everything.heads[3:5], levels=np.array([2, 9])))
    np.testing.assert_allclose(part.value, whole.value[3:5, [2, 9]], atol=1e-9)
    np.testing.assert_allclose(part.sd, whole.sd[3:5, [2, 9]], rtol=1e-7)


def test_new_measurements_and_repeated_ones_have_the_errors_of_the_reference(krigers):
    shared, exact = krigers
    levels = np.arange(len(shared.levels))
    sound = shared.heads[np.flatnonzero(shared.heads.float_id != DOUBTED)[::15]]
    later = replace(sound, time=sound.time + np.timedelta64(3, "D"))
    for heads in (replace(later, float_id=None), later):
        found, wanted = (kriger.krige(LevelTargets(heads, levels)) for kriger in krigers)
        assert np.sqrt(np.mean(np.log(found.sd / wanted.sd) ** 2)) < 0.02
        assert np.sqrt(np.mean(((found.value - wanted.value) / wanted.sd) ** 2)) < 0.1
    again = shared.krige(LevelTargets(sound, levels[:1]))
    is_measured = np.isfinite(shared.profiles.values[np.isin(shared.heads.profile, sound.profile), 0, 0])
    assert again.sd[is_measured, 0, 0].max() < 0.01 * wanted.sd[:, 0, 0].min()


def test_layers_members_and_sums_agree_with_the_reference(krigers):
    layers = [Layer(5, 700), Layer(700, 1900)]
    request = GridRequest(PLACES, MONTHS, [100], layers, np.tile([700.0, 1900], (len(PLACES), 1)))
    weights = np.ones((len(PLACES), 3, 2)) / len(PLACES)
    (found, loadings), (wanted, exact_loadings) = (
        GridKriging(kriger, request).with_loadings(weights, np.arange(3), True, Ensemble(20)) for kriger in krigers
    )
    assert np.sqrt(np.nanmean(((found.value - wanted.value) / wanted.sd) ** 2)) < 0.1
    assert np.nanmax(np.abs(np.log(found.sd / wanted.sd))) < 0.06
    # The same draws go through both, so they differ by the weights and by the faint modes alone.
    assert np.sqrt(np.nanmean(((found.members - wanted.members) / wanted.sd[..., None]) ** 2)) < 0.3
    assert np.nanstd(found.members / wanted.sd[..., None]) == pytest.approx(
        np.nanstd(wanted.members / wanted.sd[..., None]), rel=0.04
    )
    sd, exact_sd = (np.linalg.norm(each, axis=-1) for each in (loadings, exact_loadings))
    np.testing.assert_allclose(sd, exact_sd, rtol=0.06)


def test_members_keep_the_steps_between_levels_and_do_not_depend_on_which_are_asked_for(krigers):
    shared, _ = krigers

    def members(kriger, pressures):
        request = GridRequest(PLACES, MONTHS, list(pressures), [], np.zeros((len(PLACES), 0)))
        return GridKriging(kriger, request).predict(Ensemble(40)).members[:, :, :, :2]

    found, wanted = (members(kriger, shared.levels) for kriger in krigers)
    steps, exact_steps = (np.diff(each, axis=2).std((0, 1, 4)) for each in (found, wanted))
    np.testing.assert_allclose(steps, exact_steps, rtol=0.1)
    np.testing.assert_allclose(members(shared, shared.levels[4:5]), found[:, :, 4:5], atol=1e-4)


def test_few_profiles_and_a_record_that_lacks_a_season_keep_a_factorisation_for_each_level(record):
    table, model = record
    assert LevelKriger.of(inner(model), read_points(table[table.float_id < 1002]), "cpu").blends is None
    assert LevelKriger.of(inner(model), read_points(table[table.time.dt.month < 7]), "cpu").blends is None
