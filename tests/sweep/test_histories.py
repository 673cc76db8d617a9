"""Whatever has happened to the input, an updated run ends where a fresh one does."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import ocean

import gpuargo
from gpuargo.sweep import update
from gpuargo.sweep.refits import Refits

LEVELS = [100, 300, 700, 1200]
WEST = (-34, -28, -26, -18)
EAST = (-34, -28, -11, -3)
GRID = {"grid_degrees": 2, "pressures": [100, 1200]}


def fleet(count, seed, levels=LEVELS[:3], box=WEST):
    """Of ten months. Each fleet measures the same ocean, with floats of its own."""
    table = ocean.floats(count + seed, 300, levels, box).query("time < '2022-11'")
    table = table[table.float_id >= table.float_id.min() + seed]
    return table.assign(float_id=table.float_id + 1000 * seed, profile=table.profile + 100_000 * seed)


def first_state():
    table = fleet(12, 0)
    return table.assign(salinity=table.salinity + 0.3 * (table.float_id == 1003)).query("time < '2022-10'")


def some(table, column, share, random):
    labels = table[column].unique()
    return table[column].isin(random.choice(labels, max(round(share * len(labels)), 1), replace=False))


def added(table, random):
    return pd.concat([table, fleet(int(random.integers(1, 4)), int(random.integers(1, 9)))])


def extended(table, random):
    return pd.concat([table, fleet(12, 0).query("time >= '2022-10'")])


def revised(table, random):
    rows = some(table, "profile", random.choice([0.01, 0.045, 0.3]), random)
    return table.assign(temperature=table.temperature + 0.2 * rows)


def deepened(table, random):
    return pd.concat([table, fleet(3, 9, LEVELS).query("time > '2022-06'")])


def withdrawn(table, random):
    return table[~some(table, random.choice(["profile", "float_id"]), random.choice([0.02, 0.2]), random)]


def corrected(table, random):
    sound = fleet(12, 0).query("float_id == 1003")
    return pd.concat([table[table.float_id != 1003], sound[sound.profile.isin(table.profile)]])


def new_basin(table, random):
    return pd.concat([table, fleet(int(random.choice([1, 6])), 10, box=EAST).query("time > '2022-04'")])


CHANGES = {each.__name__: each for each in (added, extended, revised, deepened, withdrawn, corrected, new_basin)}


def sweep(folder, table, out, client):
    table.drop_duplicates(["profile", "pressure"]).to_parquet(folder / "in.parquet")
    job = {
        "data": {"input": folder / "in.parquet"},
        "regions": {"centres": [[-31, -22], [-31, -7]], "radius_km": 600},
        "fit": {"models": ["m5"], "backend": "cpu"},
        "map": GRID | {"months": "all"},
        "series": GRID,
    }
    return gpuargo.run(job, folder / out, client, update=True)


@pytest.fixture(scope="module")
def begun(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("begun")
    assert sweep(folder, first_state(), "run", client).results.suspect_floats.values[0] == "1003"
    return folder


def assert_as_fresh(folder):
    maps = [xr.load_dataset(folder / out / "map.nc") for out in ("run", "fresh")]
    series = [pd.read_csv(folder / out / "series.csv").to_xarray() for out in ("run", "fresh")]
    np.testing.assert_allclose(series[0].area_km2, series[1].area_km2)
    for ours, fresh in (maps, series):
        for name in ("temperature", "salinity"):
            xr.testing.assert_equal(ours[name].isnull(), fresh[name].isnull())
            assert (((ours[name] - fresh[name]) / fresh[f"{name}_sd"]) ** 2).mean() <= 0.3**2


@pytest.mark.slow
@settings(max_examples=6)
@example(["corrected", "extended"], 0)
@example(["new_basin", "deepened"], 1)
@example(["revised", "withdrawn", "added"], 2)
@given(st.lists(st.sampled_from(sorted(CHANGES)), min_size=1, max_size=3), st.integers(0, 1000))
def test_any_history_ends_as_a_fresh_run(begun, tmp_path_factory, client, history, seed):
    folder = shutil.copytree(begun, tmp_path_factory.mktemp("history") / "copy")
    random = np.random.default_rng(seed)
    table = first_state()
    for name in history:
        table = CHANGES[name](table, random)
        updated = sweep(folder, table, "run", client)
    fresh = sweep(folder, table, "fresh", client)
    assert_as_fresh(folder)
    assert updated.status() == fresh.status()
    np.testing.assert_array_equal(updated.results.suspect_floats, fresh.results.suspect_floats)


def test_a_corrected_float_is_acquitted_even_where_the_fit_is_kept(begun, tmp_path, client, monkeypatch):
    monkeypatch.setattr(Refits, "chosen", lambda self, all_is_mapped: set())
    folder = shutil.copytree(begun, tmp_path / "copy")
    run = sweep(folder, corrected(first_state(), None), "run", client)
    assert not json.loads((folder / "run/run.json").read_text())["editions"]
    assert run.results.suspect_floats.values[0] == ""


def test_a_new_fit_counts_only_once_the_update_does(begun, tmp_path, client, monkeypatch):
    def stop(_):
        raise KeyboardInterrupt

    folder = shutil.copytree(begun, tmp_path / "copy")
    before = xr.open_zarr(folder / "run/results.zarr").load()
    table = deepened(first_state(), None)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(update, "commit", stop)
        sweep(folder, table, "run", client)
    xr.testing.assert_identical(xr.open_zarr(folder / "run/results.zarr").load(), before)
    np.testing.assert_array_equal(gpuargo.open_run(folder / "run").results.loglik, before.loglik)
    after = sweep(folder, table, "run", client)
    assert after.results.n_profiles[0] == table.profile.nunique() and len([*folder.glob("run/regions/*")]) == 1
    assert xr.load_dataset(folder / "run/map.nc").temperature.sel(pressure=1200).notnull().any()
