"""The CUDA backend's own Python and kernel source, on the emulated device."""

import numpy as np
import pytest
from support.cases import SPECS, TIMED, distance, inner, model, places, sample
from support.emulator import DeviceFault, Emulator, forget_device

import gpuargo
from gpuargo import Likelihood
from gpuargo.analysis.tiling.tiles import tile_workload
from gpuargo.backends import choice
from gpuargo.backends.cuda import batched, checked, device, libraries, paths, race
from gpuargo.backends.cuda.problem import Problem
from gpuargo.backends.workload import Workload
from gpuargo.errors import RunError
from gpuargo.inference import simulate
from gpuargo.likelihood import blocks
from gpuargo.store.sources import read_points


@pytest.fixture
def gpu(monkeypatch):
    yield Emulator().install(monkeypatch)
    forget_device()


def agrees(table, m, conditioning="segments", gradient="analytic"):
    found, expected = (Likelihood(table, conditioning, 4, b).value_and_gradient(m, gradient) for b in ("cuda", "numpy"))
    assert found[0] == pytest.approx(expected[0], rel=1e-10)
    assert distance(found[1], expected[1]) < 1e-7
    return expected[0]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("path", paths.PATHS)
@pytest.mark.parametrize("name", SPECS)
def test_values_and_gradients_equal_numpy(gpu, monkeypatch, name, path, reverse):
    gpu.reverse, m = reverse, model(name)
    monkeypatch.setenv("GPUARGO_CUDA_PATH", path)
    for conditioning, table in {
        "segments": sample(name, 5, 18),
        "pointwise": sample(name, 3, 4),
        "exact": sample(name, 3, 5),
    }.items():
        value = agrees(table, m, conditioning)
        assert Likelihood(table, conditioning, 4, "cuda").value(m) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("path", paths.PATHS)
@pytest.mark.parametrize("name", ["m3", "m1 free"])
def test_finite_differences_share_batches(gpu, monkeypatch, path, name):
    monkeypatch.setenv("GPUARGO_CUDA_PATH", path)
    checked.self_check(device.Variant.of(inner(model(name)).plan.layout))
    gpu.launches.clear()
    agrees(sample(name, 3, 5), model(name), gradient="finite-difference")
    (first, grid, _), *_ = gpu.launches
    assert grid[0] == 3 * (2 * len(inner(model(name)).free) + 1) and [x[0] for x in gpu.launches].count(first) == 1


@pytest.mark.parametrize("name", ["m3", "full", "m4", "m6"])
def test_kriging_equals_numpy(gpu, name):
    table, targets = sample(name), places(2, 11, 5, timed=name in TIMED)
    for conditioning in ("windows", "exact"):
        found, expected = (
            gpuargo.predict(model(name), table, targets, conditioning, backend=b) for b in ("cuda", "numpy")
        )
        for field in ("temperature", "salinity", "temperature_sd", "salinity_sd"):
            np.testing.assert_allclose(found[field], expected[field], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("path", paths.PATHS)
def test_the_expected_information_equals_numpy_across_batches(gpu, monkeypatch, path):
    monkeypatch.setenv("GPUARGO_CUDA_PATH", path)
    monkeypatch.setattr(batched, "MAX_BATCH", 5)
    found, expected = (
        Likelihood(sample("m1"), backend=b)._sum.information(inner(model("m1"))) for b in ("cuda", "numpy")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_whole_fit_records_the_device(gpu):
    table = sample("m1", 5, 8)
    found, expected = (gpuargo.fit(table, "m1", backend=b) for b in ("cuda", "cpu"))
    assert (found.backend, found.device) == ("cuda", "Emulated GPU")
    assert found.loglik == pytest.approx(expected.loglik, abs=0.01)


@pytest.mark.parametrize("path", paths.PATHS)
def test_an_evaluation_moves_only_parameters_and_sums_and_waits_once(gpu, monkeypatch, path):
    monkeypatch.setenv("GPUARGO_CUDA_PATH", path)
    like = Likelihood(sample(), backend="cuda")
    first = like.value_and_gradient(model())
    gpu.waits = gpu.bytes_in = gpu.bytes_out = 0
    gpu.reverse, size = True, 8 * len(inner(model()).plan.coefficients)
    assert like.value_and_gradient(model()) == first
    assert (gpu.waits, gpu.bytes_in, gpu.bytes_out) == (1, size, size + 8)


def test_both_paths_are_timed_once(gpu):
    like = Likelihood(sample(), backend="cuda")
    checked.self_check(checked.USUAL)
    gpu.launches.clear()
    like.value(model())
    assert {"fused_densities", "fill_matrices"} <= {launch[0] for launch in gpu.launches}
    gpu.launches.clear()
    like.value(model())
    assert len({"fused_densities", "fill_matrices"} & {launch[0] for launch in gpu.launches}) == 1


@pytest.mark.parametrize("path", paths.PATHS)
def test_an_indefinite_block(gpu, monkeypatch, path):
    monkeypatch.setenv("GPUARGO_CUDA_PATH", path)
    like, m = Likelihood(sample(), backend="cuda"), model(salinity={"north": 0, "east": 0, "vertical": [0]})
    assert like.value(m) == like.value_and_gradient(m)[0] == -np.inf


def test_batches_shrink_until_they_fit_and_the_last_is_partial(gpu, monkeypatch):
    monkeypatch.setenv("GPUARGO_CUDA_PATH", "cusolver")
    checked.self_check(checked.USUAL)
    gpu.memory, gpu.reported_free, gpu.launches = gpu.used() + 200_000, 10**9, []
    agrees(sample("m3", 7, 11), model())
    batches = [grid[0] for name, grid, _ in gpu.launches if name == "load_points"]
    assert gpu.refusals and len(batches) > 2 and batches[-1] < batches[0]


def test_a_block_that_can_never_fit_runs_on_the_cpu(gpu, caplog):
    checked.self_check(checked.USUAL)
    gpu.memory = gpu.used() + 60_000
    agrees(sample(), model(), "exact")
    assert gpu.refusals and "no room" in caplog.text and gpu.used() == 0


def test_a_worker_keeps_to_its_share_of_the_memory(gpu, monkeypatch):
    monkeypatch.setenv("GPUARGO_CUDA_PATH", "cusolver")
    monkeypatch.setenv(device.SHARING, "4")
    checked.self_check(checked.USUAL)
    gpu.memory, most = 1_000_000, []
    gpu.before_launch = lambda: most.append(gpu.used())
    agrees(sample("m3", 12, 30), model())
    assert 50_000 < max(most) <= 250_000 and not gpu.refusals


def test_large_matrices_are_factored_one_at_a_time(gpu, monkeypatch):
    checked.self_check(checked.USUAL)
    gpu.batches.clear()
    agrees(sample("m3", 6, 12, gaps=False), model(), "exact")
    assert gpu.single_factors == [144] and not gpu.batches
    monkeypatch.setattr(libraries, "LARGE_ROWS", 20)
    monkeypatch.setenv("GPUARGO_CUDA_PATH", "cusolver")
    agrees(sample(), model())
    assert len(gpu.single_factors) > 5 and not gpu.batches


def test_simulation_and_layers_run_on_the_device(gpu, monkeypatch):
    monkeypatch.setattr(simulate, "EXACT_POINTS", 0)
    points, place = read_points(sample("m3", 4, 10)), {"latitude": -30, "longitude": -20}
    found, expected = (simulate.draws(inner(model()), points, 0, 2, backend=b) for b in ("cuda", "numpy"))
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)
    found, expected = (gpuargo.predict_layers(model(), points, place, backend=b) for b in ("cuda", "numpy"))
    np.testing.assert_allclose(found.heat_content_sd, expected.heat_content_sd, rtol=1e-8)
    assert {"copy_whitening", "finish_kriging"} <= {launch[0] for launch in gpu.launches}


@pytest.mark.parametrize(("device_seconds", "expected"), [(None, "cpu"), (1e-6, "cuda")])
def test_auto_takes_the_device_only_where_it_wins(gpu, monkeypatch, device_seconds, expected):
    timed = race._seconds

    def seconds(work):
        launches = len(gpu.launches)
        taken = timed(work)
        return device_seconds if len(gpu.launches) > launches else taken

    if device_seconds:  # The emulator itself is far slower than the CPU backend.
        monkeypatch.setattr(race, "_seconds", seconds)
    for work, kernel in ((Workload(n_blocks=16), "sum_blocks"), (tile_workload(4, 100, 1.0), "mix_fields")):
        assert choice.resolve("auto", work) == expected
        assert "Emulated GPU is as fast as" in choice.automatic_choice(work.rounded())[1]
        assert kernel in [name for name, *_ in gpu.launches[-40:]]


def test_offsets_past_two_to_the_31(gpu):
    """Runs the last of enough items for 2³¹ matrix elements; the pages before it are never touched."""
    points, m, size = read_points(sample("m3", 8, 16, gaps=False)), model(), 128
    count = 2**31 // (2 * size) ** 2 + 2
    index = np.tile(np.arange(size, dtype=np.int32), (count, 1))
    gpu.memory, gpu.only_last_item = 2**36, True
    problem = Problem(inner(m).basis(points), points.values, blocks.Blocks(index, 0))
    problem.load([inner(m).plan])
    features, z, matrices = (gpu.empty((count, n), np.float64) for n in (12 * size, 2 * size, 4 * size**2))
    problem.launch("load_points", 0, count, features, z, work=size)
    problem.launch("fill_matrices", 0, count, features, matrices, z, work=size**2)
    found, expected = matrices.memory[-1].reshape(2 * size, -1), inner(m).between(points, points).reshape(2 * size, -1)
    np.testing.assert_allclose(np.tril(found, -1), np.tril(expected, -1), atol=1e-13)


BARRIER = "        __syncthreads();\n        const double scale"


def test_a_missing_barrier_is_caught(gpu):
    assert BARRIER in device.source(checked.USUAL)
    gpu.edit_source = lambda code: code.replace(BARRIER, "const double scale")
    with pytest.raises(RunError, match="fused path differs from the CPU"):
        Likelihood(sample(), backend="cuda").value(model())


def test_the_wrong_triangle_is_caught(gpu):
    device.probe().cublas.CUBLAS_FILL_MODE_UPPER = device.probe().cublas.CUBLAS_FILL_MODE_LOWER
    with pytest.raises(RunError, match="path differs from the CPU"):
        Likelihood(sample(), backend="cuda").value(model())


def test_the_emulator_is_strict(gpu):
    kernel, results, sums = (
        device.kernel("sum_blocks", checked.USUAL),
        gpu.asarray(np.ones((4, 1))),
        gpu.empty((1, 1), np.float64),
    )
    kernel((1, 1), (128,), (results, np.int64(4), sums), shared_mem=1024)
    assert sums.get() == 4
    for wrong in ((results, 4, sums), (results, np.int32(4), sums), (np.ones((4, 1)), np.int64(4), sums)):
        with pytest.raises(TypeError):
            kernel((1, 1), (128,), wrong, shared_mem=1024)
    for grid, shared, words in (
        ((0, 1), 1024, "grid"),
        ((1, 70_000), 1024, "grid"),
        ((1, 1), 8, "overrun"),
        ((1, 3), 1024, "outside"),
    ):
        with pytest.raises(DeviceFault, match=words):
            kernel(grid, (128,), (results, np.int64(4 if grid != (1, 3) else 1), sums), shared_mem=shared)
