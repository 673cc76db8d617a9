import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.cases import SPECS, dense, dense_loglik, distance, flat, inner, model, moved, sample

import gpuargo
from gpuargo import Likelihood
from gpuargo.backends.cpu import INSTRUCTION_SETS
from gpuargo.likelihood import blocks
from gpuargo.likelihood.neighbours import earlier_neighbours
from gpuargo.likelihood.vecchia import BlockSum
from gpuargo.products.export import to_dataset
from gpuargo.resources import limits
from gpuargo.store.sources import read_points


def test_oracle_likelihoods(oracle, real, backend):
    for case in oracle["likelihood"]:
        table = gpuargo.read(real / "data/residuals" / case["file"]).to_dataframe()
        table, m = table[table.profile.isin(case["profiles"])], gpuargo.Model.from_dict(case["model"])
        assert Likelihood(table, "exact", backend=backend).value(m) == pytest.approx(case["loglik"], rel=1e-9)
        shallow = table.assign(salinity=table.salinity.where(table.pressure < 1000))
        expected = case["loglik_without_salinity_from_1000_dbar"]
        assert Likelihood(shallow, "exact", backend=backend).value(m) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", SPECS)
def test_exact_and_pointwise_with_every_neighbour_equal_a_dense_solve(name, backend):
    table, m = sample(name, 4, 7), model(name)
    for conditioning in ("exact", "pointwise"):
        found = Likelihood(table, conditioning, len(table), backend).value(m)
        assert found == pytest.approx(dense_loglik(m, table), rel=1e-9)


@pytest.mark.parametrize("conditioning", blocks.CONDITIONINGS)
@pytest.mark.parametrize("name", SPECS)
def test_analytic_gradient_equals_central_differences(name, conditioning, fast_backend):
    like, m = Likelihood(sample(name), conditioning, 8, fast_backend), model(name)
    (value, analytic), (same, differences) = (like.value_and_gradient(m, g) for g in ("analytic", "finite-difference"))
    assert value == pytest.approx(same, rel=1e-12) == pytest.approx(like.value(m), rel=1e-12)
    assert distance(analytic, differences) < 1e-6
    np.testing.assert_allclose(flat(analytic), flat(differences), rtol=1e-3, atol=1e-5)


def test_gradient_is_shaped_like_the_free_parameters_and_means_what_it_says():
    table = sample()
    gradient = Likelihood(table, "exact").value_and_gradient(model())[1]
    assert set(gradient) == {"range_km", "range_dbar", "rho", "nugget", "temperature", "salinity"}
    assert len(gradient["salinity"]["vertical"]) == 6
    slope = (dense_loglik(model(range_km=140.01), table) - dense_loglik(model(range_km=139.99), table)) / 0.02
    assert gradient["range_km"] == pytest.approx(slope, rel=1e-5)


def test_the_expected_information_equals_the_dense_one(backend):
    table, m = sample("m3", 2, 4, gaps=False, degrees=0.5), model()
    table.loc[3, "salinity"] = np.nan
    table, steps = read_points(table).sorted(), 1e-6 * np.diag(np.abs(inner(m).vector))
    frame = to_dataset(table).to_dataframe()
    inverse = np.linalg.inv(dense(m, frame)[0])
    slopes = [
        inverse
        @ (dense(moved(m, inner(m).vector + h), frame)[0] - dense(moved(m, inner(m).vector - h), frame)[0])
        / (2 * h.sum())
        for h in steps
    ]
    expected = np.einsum("aij,bji->ab", slopes, slopes) / 2
    copies = blocks.Blocks(np.tile(np.arange(8, dtype=np.int32), (8000, 1)), 0)
    found = BlockSum(table, backend, lambda *_: [copies]).information(inner(m)) / len(copies)
    assert np.abs((found - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2))).max() < 0.15


@pytest.mark.parametrize("simd", INSTRUCTION_SETS)
@pytest.mark.parametrize("name", SPECS)
def test_each_instruction_set_equals_numpy(name, simd, monkeypatch):
    monkeypatch.setenv("GPUARGO_SIMD", simd)
    m = model(name)
    for table, conditioning in (
        (sample(name, 7, 19), "segments"),
        (sample(name), "pointwise"),
        (sample(name, 7, 20), "exact"),
    ):
        both = [Likelihood(table, conditioning, 5, b) for b in ("cpu", "numpy")]
        if conditioning == "segments" and name in ("m1", "m2"):
            found, expected = (like._sum.information(inner(m)) for like in both)
            assert np.linalg.norm(found - expected) < 1e-7 * np.linalg.norm(expected)
        found, expected = (like.value_and_gradient(m) for like in both)
        assert found[0] == pytest.approx(expected[0], rel=1e-10)
        assert distance(found[1], expected[1]) < 1e-7


@pytest.mark.parametrize("simd", INSTRUCTION_SETS)
@pytest.mark.parametrize("name, neighbours", [("m3", 30), ("m2", 1), ("m4", 12), ("m6", 12), ("m1", 127)])
def test_sharing_pairs_among_blocks_changes_no_result(name, neighbours, simd, monkeypatch):
    monkeypatch.setenv("GPUARGO_SIMD", simd)
    like, m = Likelihood(sample(name, 15, 41), "pointwise", neighbours, "cpu")._sum, inner(model(name))
    (value, gradient), (expected, each) = like.scores(m, "analytic"), like.scores(m, "analytic", per_block=True)
    assert len(like._ready[0]._tiles) >= 3 and len(each) == len(like.points)
    assert value == like.value(m) == pytest.approx(expected, rel=1e-11)
    np.testing.assert_allclose(gradient, each.sum(0), rtol=1e-8, atol=1e-9 * np.abs(each).max())


@pytest.mark.parametrize("simd", INSTRUCTION_SETS)
@pytest.mark.parametrize("size, given", [(7, 1), (8, 0), (9, 7), (12, 4), (12, 5), (25, 17)])
def test_m2_in_two_halves_equals_numpy_for_any_shape_of_block(size, given, simd, monkeypatch):
    monkeypatch.setenv("GPUARGO_SIMD", simd)
    points, random, m = read_points(sample("m2")).sorted(), np.random.default_rng(0), inner(model("m2"))
    index = np.array([random.permutation(len(points))[:size] for _ in range(11)], np.int32)
    own = blocks.Blocks(np.where(random.random(index.shape) < 0.1, -1, index), given)
    found, expected = (BlockSum(points, b, lambda *_: [own]).scores(m, "analytic", True) for b in ("cpu", "numpy"))
    assert found[0] == pytest.approx(expected[0], rel=1e-10)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-6, atol=1e-9 * np.abs(expected[1]).max())


@pytest.mark.parametrize("range_dbar", [0.5, 30, 20_000])
def test_bessel_branches_far_and_near(range_dbar, fast_backend):
    table, m = sample(), model(range_dbar=range_dbar, range_km=range_dbar)
    assert Likelihood(table, "exact", backend=fast_backend).value(m) == pytest.approx(dense_loglik(m, table), rel=1e-10)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="NEON runs natively here")
@pytest.mark.slow
def test_neon_compiles(tmp_path):
    if not (compiler := shutil.which("aarch64-linux-gnu-g++")):
        pytest.skip("needs the aarch64 cross compiler")
    source = Path(__file__).parents[2] / "kernels/cpu/engine.cpp"
    flags = ["-std=c++17", "-O0", "-DENGINE=neon", "-DLANES=2", "-c", "-o", tmp_path / "neon.o"]
    assert subprocess.run([compiler, *flags, source]).returncode == 0


@pytest.mark.parametrize("conditioning", blocks.CONDITIONINGS)
def test_row_order_and_threads_change_no_bit(conditioning):
    table = sample("m3", 12, 30)
    with limits(1):
        expected = Likelihood(table, conditioning, backend="cpu").value_and_gradient(model())
    with limits(3):
        shuffled = table.sample(frac=1, random_state=1)
        assert Likelihood(shuffled, conditioning, backend="cpu").value_and_gradient(model()) == expected


def test_years_are_independent_replicates():
    first, second = (sample(seed=k).assign(time=pd.Timestamp(f"201{k}-03-01")) for k in (1, 2))
    for conditioning in blocks.CONDITIONINGS:
        parts = [
            Likelihood(table, conditioning).value(model()) for table in (first, second, pd.concat([first, second]))
        ]
        assert parts[0] + parts[1] == pytest.approx(parts[2], rel=1e-12)


@pytest.mark.parametrize("conditioning", blocks.CONDITIONINGS)
def test_an_indefinite_covariance_is_minus_infinity(conditioning, backend):
    like = Likelihood(sample(), conditioning, 5, backend)
    m = model(temperature={"north": 0, "east": 0, "vertical": [0]})
    value, gradient = like.value_and_gradient(m)
    assert like.value(m) == value == -np.inf and not flat(gradient).any()


@given(st.integers(1, 700), st.integers(1, 40), st.integers(0, 99))
def test_earlier_neighbours_equal_brute_force(n, count, seed):
    x = np.random.default_rng(seed).normal(size=(n, 3))
    for i, found in enumerate(earlier_neighbours(x, count)):
        assert found[found >= 0].tolist() == np.argsort(np.linalg.norm(x[:i] - x[i], axis=1))[:count].tolist()


@given(st.lists(st.integers(1, 40), min_size=1, max_size=9), st.booleans(), st.sampled_from(blocks.CONDITIONINGS))
def test_blocks_factor_the_joint_density(sizes, space_time, conditioning):
    table = sample("m1", len(sizes), 40, gaps=False)
    points = read_points(table[table.groupby("profile").cumcount() < np.repeat(sizes, 40)]).sorted()
    seen = set()
    for part in blocks.build(points, conditioning, 7, space_time):
        for row in part.index:
            conditioned, targets = (rows[rows >= 0].tolist() for rows in np.split(row, [part.given]))
            assert len({*conditioned, *targets}) == len(conditioned + targets)
            assert seen >= set(conditioned) and seen.isdisjoint(targets)
            seen.update(targets)
    assert len(seen) == len(points)


def test_segments_is_close_to_exact_on_real_profiles(oracle, real):
    table = pd.read_parquet(real / "data/residuals/core_train.parquet")
    table = table[table.profile.isin(table.profile.unique()[:8])].assign(temperature=0.0, salinity=0.0)
    exact, segments, pointwise = (
        Likelihood(table, c).value(gpuargo.Model.from_dict(oracle["fits"][2]["model"]))
        for c in ("exact", "segments", "pointwise")
    )
    assert 0 <= exact - segments < 0.01 * len(table) < exact - pointwise


@pytest.mark.parametrize("options", [{"conditioning": "all"}, {"neighbours": 0}, {"backend": "gpu"}])
def test_bad_options_are_refused(options):
    with pytest.raises(gpuargo.InputError, match=next(iter(options))):
        Likelihood(sample(), **options)
