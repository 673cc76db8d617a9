"""m5's tiles, members and series on the emulated device, and the counts that `gpuargo bench device` reports."""

from dataclasses import replace

import numpy as np
import pytest
from support import ocean
from support.cases import inner
from support.device_arrays import HiddenCopy
from support.emulator import Emulator, forget_device

import gpuargo
from gpuargo.analysis import device_check
from gpuargo.analysis.checks.cross_validation import LeftOut, left_out
from gpuargo.analysis.climate import record_mean, regression
from gpuargo.analysis.covariance.field_set import FieldSet
from gpuargo.analysis.covariance.parameters import Suspect, with_suspects
from gpuargo.analysis.kriging.on_grids import GridKriging
from gpuargo.analysis.kriging.on_levels import LevelKriger, LevelTargets
from gpuargo.analysis.tiling import gaps, tiles
from gpuargo.backends.choice import on_engine
from gpuargo.backends.cuda import checked, device, kriging
from gpuargo.backends.interface import Blocks
from gpuargo.bench import observers
from gpuargo.errors import DeviceError
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.method.prediction import Ensemble, GridRequest
from gpuargo.points import Points
from gpuargo.seawater.layers import Layer
from gpuargo.store.sources import read_points
from gpuargo.times import Times

PLACES = Points.at(np.linspace(-34, -28, 5)[:, None], np.linspace(-26, -18, 4), 0)
MONTHS = Times.of_months("2022-02:2022-07")


@pytest.fixture
def gpu(monkeypatch):
    """With small tiles, so that a short record has many."""
    for module, name, size in [
        *((tiles, "MOST_NEIGHBOURS", 60), (tiles, "MOST_INSIDE", 20)),
        *((record_mean, "NEIGHBOURS", 40), (record_mean, "FEWEST_MONTHS", 6)),
        *((regression, "STATIC_BASIS", (3e-4, 30)), (regression, "OTHER_BASIS", (3e-3, 10))),
    ]:
        monkeypatch.setattr(module, name, size)
    emulator = Emulator().install(monkeypatch)
    monkeypatch.setattr(observers, "DEVICE_BYTES", emulator.memory)
    yield emulator
    forget_device()


@pytest.fixture(scope="module")
def region():
    table = ocean.floats(8, 240, [5, 100, 300])
    table.loc[table.profile % 5 == 0, "salinity"] = np.nan
    return inner(ocean.guessed(table)), read_points(table)


def request(times=MONTHS):
    return GridRequest(PLACES, times, [50], [Layer(5, 300)], np.full((len(PLACES), 1), 300.0))


def products(kriger):
    grid = GridKriging(kriger, request())
    prediction, loadings = grid.with_loadings(
        np.ones((len(PLACES), 2, 2)), np.arange(2), of_anomalies=True, ensemble=Ensemble(3)
    )
    return prediction.arrays | {"loadings": loadings}


def test_everything_agrees_with_the_cpu(gpu, region):
    def answers(backend):
        kriger = LevelKriger.of(*region, backend)
        instant = GridKriging(kriger, request(Times(MONTHS.middles[:1]))).predict(Ensemble(2))
        climatology = GridKriging(kriger, request()).climatology()
        errors, sd = left_out(region[0], kriger.table(np.arange(len(kriger.heads))), np.arange(2), backend)
        return products(kriger) | {"noise": instant.noise, "climatology": climatology.sd, "errors": errors, "of": sd}

    found, expected = answers("cuda"), answers("cpu")
    assert max(gpu.batches) >= 7 * 5 and not gpu.refusals  # Five tiles' systems, or more, went in one call.
    for name, array in expected.items():
        single = name in ("members", "loadings", "noise", "climatology")
        np.testing.assert_allclose(found[name], array, atol=(1e-4 if single else 1e-7) * np.nanmax(np.abs(array)))


def test_shared_weights_agree_with_the_cpu_and_many_tiles_go_in_one_call(gpu):
    table, model = ocean.ragged_record()
    points = read_points(table)
    doubting = with_suspects(inner(model), [Suspect(1003, "1003", "salinity", 0.2)])
    stored = LevelKriger.of(doubting, points, "cpu").climatology
    deep = replace(request(), pressures=[50, 1900])

    def answers(backend):
        kriger = LevelKriger.of(doubting, points, backend, stored)
        assert kriger.blends is not None
        grid = GridKriging(kriger, deep)
        prediction, loadings = grid.with_loadings(np.ones((len(PLACES), 3, 2)), np.arange(3), True, Ensemble(2))
        measured = kriger.krige(LevelTargets(kriger.heads[:40:4], np.array([11]))).sd
        rough = kriger._rough_anomalies(kriger.heads[:4])
        return prediction.arrays | {"loadings": loadings, "measured": measured, "rough": rough}

    found, expected = answers("cuda"), answers("cpu")
    assert max(gpu.batches) >= 3 * len(LevelKriger.of(doubting, points, "cpu").blends.anchors) and not gpu.refusals
    for name, array in expected.items():
        share = 1e-4 if name in ("members", "loadings") else 1e-7
        np.testing.assert_allclose(found[name], array, atol=share * np.nanmax(np.abs(array)))


def test_a_doubted_float_changes_its_neighbours_errors_as_a_new_factorisation_would(gpu, region):
    model, points = region
    table = LevelKriger.of(model, points, "cpu").table(np.arange(50))
    label = int(table.heads.float_id[0])
    doubting = with_suspects(model, [Suspect(label, str(label), "salinity", 0.2)])
    expected = left_out(doubting, table, np.arange(3), "cpu")[0]
    assert not np.allclose(expected, left_out(model, table, np.arange(3), "cpu")[0], atol=1e-4, equal_nan=True)

    def updated(engine):
        stretch = LeftOut(engine, model, FieldSet(model), table, np.arange(3))
        return stretch.errors_doubting(FieldSet(doubting), [label])

    for backend in ("cpu", "cuda"):
        np.testing.assert_allclose(on_engine(backend, updated), expected, atol=1e-8)


def test_the_first_check_of_a_device_covers_shared_weights(monkeypatch):
    Emulator().install(monkeypatch)
    try:
        device_check.self_check(sharing=True)
        device_check.self_check.cache_clear()
        right = gaps.Gaps.fill

        def not_on_the_device(self, data):
            if isinstance(data, np.ndarray):
                right(self, data)

        monkeypatch.setattr(gaps.Gaps, "fill", not_on_the_device)
        with pytest.raises(DeviceError):
            device_check.self_check(sharing=True)
    finally:
        forget_device()


def test_only_results_come_back_and_the_bench_counts_what_the_device_is_asked(gpu, region):
    stored = LevelKriger.of(*region, "cpu").climatology
    kriging.self_check()
    gpu.waits = gpu.bytes_in = gpu.bytes_out = gpu.operations = 0
    gpu.launches.clear()
    results = products(LevelKriger.of(*region, "cuda", stored))
    assert gpu.waits <= 10 and gpu.bytes_out < 1.1 * sum(array.nbytes for array in results.values())
    tally = observers.Tally()
    with observers.observed(tally):
        products(LevelKriger.of(*region, "cpu", stored))
    assert tally.counts["waits"] == gpu.waits
    assert tally.counts["bytes"] == pytest.approx(gpu.bytes_in + gpu.bytes_out, rel=0.05)
    assert tally.counts["launches"] == pytest.approx(len(gpu.launches) + gpu.operations, rel=0.2)


@pytest.mark.parametrize("room", [30_000_000, 1_000_000])
def test_a_device_with_little_room_takes_fewer_tiles_or_none(gpu, region, room):
    kriging.self_check()
    gpu.memory = room
    found, expected = (GridKriging(LevelKriger.of(*region, name), request()).predict() for name in ("cuda", "cpu"))
    np.testing.assert_allclose(found.value, expected.value, atol=1e-6)
    assert bool(gpu.refusals) == (room < 2_000_000)


@pytest.mark.parametrize(
    "message", ["cudaErrorMemoryAllocation", "CUBLAS_STATUS_NOT_INITIALIZED", "CUSOLVER_STATUS_INTERNAL_ERROR"]
)
def test_a_full_device_gets_a_smaller_batch_whatever_error_it_gives(gpu, message, caplog):
    def work(engine):
        offered.append(device.free_bytes())
        if len(offered) == 1:
            raise RuntimeError(message)
        return engine

    offered = []
    checked._warn_of_memory.cache_clear()
    assert isinstance(kriging.on_device(work), kriging.DeviceEngine)
    assert offered[1] < offered[0] / 2 and "the GPU is full" in caplog.text


def test_a_factor_that_is_not_finite_is_singular_though_the_library_reports_success(gpu, monkeypatch):
    monkeypatch.setattr(kriging.libraries, "factor", lambda stack, n, count, info: info.__setitem__(..., 0))
    engine = kriging.DeviceEngine()
    factors = engine.put(np.array([np.eye(3), np.diag([1, np.nan, 1]), np.diag([1, 1, np.inf])]))
    assert engine.get(engine.factor(factors)).tolist() == [False, True, True]


def test_the_emulator_refuses_every_hidden_copy(gpu):
    on_device = gpu.asarray(np.arange(3.0))
    for hidden in (
        *(np.asarray, np.sum, bool, lambda a: float(a[0]), lambda a: a + np.ones(3), lambda a: np.ones(3) * a),
        *(lambda a: a[np.arange(2)], lambda a: a[[0]], lambda a: a[a != 0], lambda a: a.__setitem__(..., np.ones(3))),
    ):
        with pytest.raises(HiddenCopy):
            hidden(on_device)


def test_a_device_whose_array_operations_are_wrong_makes_no_map(gpu, region, monkeypatch):
    cupy = kriging.DeviceEngine().xp
    monkeypatch.setattr(cupy, "sqrt", lambda array: array**0.501)
    with pytest.raises(DeviceError, match="map differs from the CPU"):
        gpuargo.predict(
            region[0].spec, ocean.floats(), ocean.columns(-31.0, -22.0, [100], "2022-02-01"), backend="cuda"
        )


def test_a_few_large_blocks_still_give_a_device_enough_threads(gpu, region, monkeypatch):
    """As many as m5's fit of 350 profiles has. An A100 holds 221,184 threads."""
    monkeypatch.setenv("GPUARGO_CUDA_PATH", "cusolver")
    model, points = region
    index = (np.arange(90)[:, None] * 4 + np.arange(64)) % len(points)
    sums = [BlockSum(points, name, lambda *_: [Blocks.of(index[:, :0], index)]) for name in ("cuda", "cpu")]
    (value, gradient), expected = (likelihood.scores(model, "analytic") for likelihood in sums)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-6)
    threads = {name: 128 * grid[0] * grid[1] for name, grid, _ in gpu.launches}
    assert min(threads[name] for name in ("fill_matrices", "fill_adjoints", "pull_points")) > 180_000
    assert value == pytest.approx(expected[0])
    launches = len(gpu.launches)
    sums[0].scores(model, "analytic")
    assert len(gpu.launches) - launches + 3 == observers.LAUNCHES["scores"]  # with a factor and two solves
