"""A family is one object in one file, and the rest of the package knows none by name."""

import ast
import io
import re
import sys
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from support.cases import WITH_SUPPORT, cold_cli, inner, places, sample
from support.runs import results, write_job

import gpuargo
from gpuargo.models import registry
from gpuargo.models.families.m4.covariance import M4

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "tests/support/fading.py"
TRUTH = {"family": "fading", "range_km": 90, "range_dbar": 300, "nugget": 0.02, "temperature": 1.0, "salinity": 0.1}


@pytest.mark.slow
def test_a_new_family_goes_through_fit_sweep_evaluate_map_and_report(tmp_path):
    """Each process imports the one file, as the registry would from `models/families`."""
    command = [sys.executable, "-c", "import support.fading; from gpuargo.cli import main; main()"]
    options = {"command": command, "env": WITH_SUPPORT | {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['support.fading']"}}
    (tmp_path / "truth.json").write_text(repr(TRUTH).replace("'", '"'))
    places(80, 12).to_csv(tmp_path / "places.csv")
    table = pd.read_csv(
        io.StringIO(cold_cli("simulate", tmp_path / "truth.json", tmp_path / "places.csv", **options).stdout)
    )
    job = write_job(tmp_path, [[-30, -20]], ("m1", "fading"), "[map]\nmodel = 'fading'\n[report]", table, radius=400)
    assert "Converged" in cold_cli("fit", tmp_path / "data.parquet", "--model", "fading", **options).stdout
    cold_cli("evaluate", job, "--out", run := tmp_path / "run", **options)
    found = results(run).squeeze("region")
    assert abs(found.range_km.sel(model="fading") - 90) < 4 * found.range_km_se.sel(model="fading") < 60
    assert (found.crps.sel(predictor="fading") < 0.7 * found.crps.sel(predictor="zero")).all()
    assert xr.open_dataset(run / "map.nc").temperature_sd.sel(pressure=10).min() < 0.5
    assert "fading has the lowest AIC in 1 of 1 region" in (run / "report.html").read_text()


def test_the_manual_holds_that_example():
    assert EXAMPLE.read_text() in (ROOT / "docs/architecture.md").read_text()


def test_a_copy_of_m4_under_another_name_fits_alike(monkeypatch):
    monkeypatch.setitem(registry._registered, "twin", type("Twin", (M4,), {"name": "twin"})())
    twin, original = (gpuargo.fit(sample("m4", 12, 10), name) for name in ("twin", "m4"))
    assert twin.model.to_dict() == original.model.to_dict() | {"family": "twin"}


@pytest.mark.parametrize(
    "package",
    [
        "backends",
        "likelihood",
        "inference",
        "method",
        "scoring",
        "analysis",
        "readers",
        "store",
        "sweep",
        "products",
        "report",
    ],
)
def test_no_other_layer_names_a_family(package):
    assert (ROOT / "gpuargo" / package).is_dir()
    for path in (ROOT / "gpuargo" / package).rglob("*.py"):
        if path.name == "looks.py":  # The report owns their colours.
            continue
        texts = [node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)]
        assert not [text for text in texts if isinstance(text, str) and re.search(r"\bm\d\b", text)], path


def test_no_two_public_classes_share_a_name():
    paths = list((ROOT / "gpuargo").rglob("*.py"))
    names = Counter(name for path in paths for name in re.findall(r"(?m)^class ([A-Z]\w*)", path.read_text()))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_two_names_differ_by_an_s():
    names = {path.stem for folder in ("gpuargo", "kernels") for path in (ROOT / folder).rglob("[a-z]*")}
    assert not [name for name in names if f"{name}s" in names]


def test_users_see_only_the_documented_parts_of_a_model():
    m = gpuargo.Model.from_dict(inner(gpuargo.fit(sample("m1"), "m1")).spec)
    assert {name for name in dir(m) if not name.startswith("_")} == {"from_dict", "to_dict", "family", "covariance"}


def test_only_one_likelihood_is_ranked_by_aic():
    assert registry.comparable(["m4", "m1", "kuusela-stein", "m3"]) == ["m1", "m3"]
    assert registry.comparable(["m3", "m4"]) == registry.comparable(["m4"]) == []
