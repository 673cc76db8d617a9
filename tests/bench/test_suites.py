"""Every suite of `gpuargo bench` runs at a tiny size. `maps` is tested beside the run that it needs."""

import json
import math

import pytest
from support import ocean
from support.argo_files import write_profiles
from support.warm import cli

pytestmark = pytest.mark.slow


def measured(suite, *words):
    measures = json.loads(cli("bench", suite, *words, "--size", 0.001, "--json").stdout)["measures"]
    assert all(math.isfinite(entry["value"]) for entry in measures)
    assert all(math.isfinite(entry["ratio"]) for entry in measures if "times" in entry["meaning"])
    assert all(0 <= entry["value"] <= 100 for entry in measures if entry["unit"] == "%")
    return measures


def times(measures):
    return [entry["value"] for entry in measures if entry["unit"] in ("s", "ms")]


@pytest.mark.parametrize(
    "suite",
    ["likelihood", "accuracy", "predict", "region", "patch", "driver", "record", "globe", "satellites", "device"],
)
def test_a_suite_times_its_own_data(suite):
    measures = measured(suite)
    assert len(measures) > 3 and len(times(measures)) >= 2 and min(times(measures)) > 0


def test_startup_is_a_ratio_of_its_two_times():
    theirs, ours = measured("startup")
    assert ours["ratio"] == pytest.approx(ours["value"] / theirs["value"])


def test_gridders_scores_a_peer_on_the_same_floats():
    pytest.importorskip("gpboost")
    by_name = {entry["measure"]: entry for entry in measured("gridders")}
    assert by_name["GPBoost"]["ratio"] > 0
    assert 0.7 < by_name["temperature: RMSE of GPBoost"]["ratio"] < 2


def test_scaling_draws_its_figure(tmp_path):
    measures = measured("scaling", "--plot", tmp_path / "scaling.png")
    assert len(times(measures)) >= 7 and (tmp_path / "scaling.png").read_bytes()[1:4] == b"PNG"


def test_ingest_reads_ten_times_the_points_from_ten_times_the_files(tmp_path):
    write_profiles(tmp_path / "a_prof.nc", "D" * 12)
    points = [entry["value"] for entry in measured("ingest", tmp_path) if entry["unit"] == "points"]
    assert points == [48, 480]
    assert "multi-profile files" in cli("bench", "ingest", status=2).stderr


def test_skill_scores_m5_beside_its_baselines_on_withheld_floats(tmp_path):
    table = ocean.floats(30, 100, [10, 100, 300])
    table.to_parquet(tmp_path / "basin.parquet")
    by_name = {entry["measure"]: entry for entry in measured("skill", tmp_path / "basin.parquet")}
    withheld = by_name["withheld profiles"]["value"]
    assert withheld % 10 == 0 and 0 < withheld < 150  # Whole floats, of ten profiles each.
    rmse = by_name[f"temperature: m5's RMSE, of {3 * withheld:,} values"]["value"]
    assert 0.05 < rmse < table.groupby("pressure").temperature.std().mean() / 2
    assert len([name for name in by_name if name.startswith("temperature: CRPS of")]) == 3
    assert by_name["covered: temperature"]["value"] > 70
