"""The audit, floats that are left out, and the sampling of a map."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ocean
from support.argo_files import write_profiles
from support.warm import cli

import gpuargo
from gpuargo.readers.float_list import read_float_list
from gpuargo.store.ingest import ingest
from gpuargo.store.reading import Store

FORMULA = "=HYPERLINK(1)"


def job_of(folder, **select):
    regions = {"centres": [[-31, -22]], "radius_km": 700}
    job = {"data": {"input": str(folder / "data")}, "regions": regions, "fit": {"models": ["m5"]}}
    return job | {"select": {"end": "2022-04-20"} | select}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("audit")
    table = ocean.floats(16, 120)
    table["salinity"] += 0.5 * (table.float_id == 1004) + 8.0 * ((table.profile == 14) & (table.pressure == 300))
    table.loc[table.profile == 30, ["temperature", "salinity"]] = np.nan
    table.loc[table.profile == 60, "latitude"] = -10.0
    table["float_id"] = table.float_id.astype(str).replace("1004", FORMULA)
    (folder / "data").mkdir()
    table[table.profile < 100].to_parquet(folder / "data/first.parquet")
    table[table.profile >= 100].to_parquet(folder / "data/@second.parquet")
    table.to_parquet(folder / "all.parquet")
    gpuargo.run(job_of(folder, exclude_floats=[1010]), folder / "run", client)
    return folder


def test_every_profile_that_was_read_has_a_row_that_says_what_became_of_it(folder):
    heads = pd.read_parquet(folder / "all.parquet").drop_duplicates("profile").set_index("profile")
    audit = gpuargo.open_run(folder / "run").audit().to_dataframe().set_index("profile").sort_index()
    assert audit.index.tolist() == heads.index.tolist() and (audit.float_id == heads.float_id).all()
    assert (audit.source == np.where(audit.index < 100, "first.parquet", "@second.parquet")).all()
    expected = (
        pd.Series("used", heads.index).mask(heads.float_id == FORMULA, "suspect").mask(heads.index == 14, "screened")
    )
    expected[(heads.float_id == "1010") | (heads.time >= "2022-04-21") | heads.index.isin([30, 60])] = "excluded"
    assert audit.status.tolist() == expected.tolist()
    assert audit.reason[[14, 30, 60]].tolist() == [
        "the screen drops its salinity on 1 level",
        "neither temperature nor salinity",
        "in no fitted region",
    ]
    misfits = audit.groupby("status").salinity_misfit.median()
    assert misfits.suspect == pytest.approx(0.5, abs=0.02) and abs(misfits.used) < 0.005 and np.isnan(misfits.excluded)


def test_the_audits_files_keep_text_as_text(folder, tmp_path):
    assert "192 profiles" in cli("audit", folder / "run", "--out", tmp_path / "audit.csv").stdout
    table = pd.read_csv(tmp_path / "audit.csv", dtype=str)
    assert f"'{FORMULA}" in set(table.float_id) and "'@second.parquet" in set(table.source)
    gpuargo.open_run(folder / "run").audit(tmp_path / "audit.nc")
    assert FORMULA in xr.load_dataset(tmp_path / "audit.nc").float_id.values


def test_status_and_the_report_count_what_the_screen_dropped(folder):
    run = gpuargo.open_run(folder / "run")
    dropped = run.audit().to_dataframe().reason.str.contains("the screen drops").sum()
    status = json.loads(cli("status", folder / "run", "--json").stdout)
    assert (status["screened_profiles"], status["suspect_floats"]) == (dropped, 1)
    with open(run.report()) as page:
        text = page.read()
    assert f"in {dropped} profiles" in text and "Where their profiles are" in text and "misfit" in text


def test_excluding_floats_gives_the_run_that_never_had_them(folder, tmp_path, client, caplog):
    (tmp_path / "data").mkdir()
    pd.read_parquet(folder / "all.parquet").query("float_id not in ['1010', '1002']").to_parquet(
        tmp_path / "data/a.parquet"
    )
    never = gpuargo.run(job_of(tmp_path), tmp_path / "never", client)
    gpuargo.run(job_of(folder), tmp_path / "run", client)
    (tmp_path / "grey.csv").write_text("PLATFORM_CODE,PARAMETER_NAME\n1010,PSAL\n1002,PSAL\n77,TEMP\n")
    job = job_of(folder, exclude_floats=tmp_path / "grey.csv")
    with pytest.raises(gpuargo.InputError, match="exclude_floats was not set and is now 1002, 1010, 77.*--update"):
        gpuargo.run(job, tmp_path / "run", client)
    updated = gpuargo.run(job, tmp_path / "run", client, update=True)
    assert "do not have: 77" in caplog.text
    targets = ocean.columns([-31.0, -30.0], -22.0, [100, 700], "2022-02-01")
    xr.testing.assert_allclose(updated.predict(targets), never.predict(targets))


@pytest.mark.parametrize(
    "text",
    ["1901\n2902\n", "1901, 2902", "1901 2902 # drifting\n", "\ufeff# bad\r\nnote;WMO\r\nsalty;1901\r\n;2902\r\n"],
)
def test_lists_of_floats_are_read_as_people_write_them(tmp_path, text):
    (tmp_path / "floats.txt").write_text(text, "utf-8", newline="")
    assert read_float_list(str(tmp_path / "floats.txt")) == ["1901", "2902"]


def test_a_store_knows_the_argo_profiles_that_it_rejected_and_the_file_that_won(tmp_path):
    def spoil(fields):
        fields["POSITION_QC"][1] = b"4"

    write_profiles(tmp_path / "early.nc", "RRRR")
    write_profiles(tmp_path / "late.nc", "DDD", edit=spoil)
    ingest([str(tmp_path / "early.nc"), str(tmp_path / "late.nc")], str(tmp_path / "store.zarr"))
    store = Store(str(tmp_path / "store.zarr"))
    cycles = store.identified.profile // 10 % 10_000
    assert dict(zip(cycles.tolist(), store.sources())) == {1: "late.nc", 3: "late.nc", 4: "early.nc"}
    rejected, sources, reasons = store.rejected()
    assert (rejected.profile // 10 % 10_000, sources, reasons) == ([2], ["late.nc"], ["bad position"])


def test_a_map_says_how_many_profiles_each_cell_has_and_how_much_variance_they_leave(folder):
    mapped = gpuargo.open_run(folder / "run").map(months="2022-02", pressures=[100], sampling=True).squeeze()
    heads = pd.read_parquet(folder / "all.parquet").dropna().drop_duplicates("profile")
    heads = heads[(heads.time.dt.month == 2) & (heads.float_id != "1010")]
    edges = [np.append(axis - 0.5, axis[-1] + 0.5) for axis in (mapped.latitude, mapped.longitude)]
    counts = np.histogram2d(heads.latitude, heads.longitude, edges)[0]
    np.testing.assert_array_equal(mapped.profile_count, counts)
    left = mapped.temperature_pctvar
    assert left.min() > 0 and left.max() <= 100
    assert left.where(counts > 0).mean() < 0.2 * left.sel(latitude=-37, longitude=-22)
