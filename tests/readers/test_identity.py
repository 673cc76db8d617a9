"""What is one profile, which copy of it is kept, and when it is withdrawn."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.argo_files import write_profiles
from support.casts import LEVELS, cast, n_profiles, rows, write_exchange, write_ragged
from support.warm import cli

from gpuargo.readers import text

FINE = np.arange(2.0, 601, 2)


def lowered(number, start):
    """A cast whose scans each have a time, from a ship that drifts."""
    table = cast(12.25 + number / 10, time=start, pressure=FINE).assign(profile=number)
    return table.assign(time=table.time + pd.to_timedelta(FINE, "s"), longitude=table.longitude + FINE / 1e5)


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("piece_rows", [50_000, 170])
def test_scans_with_their_own_times_are_one_cast(labelled, piece_rows, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "PIECE_ROWS", piece_rows)
    starts = pd.date_range("2021-06-05T09:40", periods=3, freq="2h")
    table = pd.concat(lowered(number, start) for number, start in enumerate(starts))
    table.drop(columns=[] if labelled else "profile").to_csv(tmp_path / "scans.csv", index=False)
    found = rows(tmp_path / "scans.csv")
    assert n_profiles(found) == 3
    assert found.groupby("time").size().to_dict() == {start + pd.Timedelta("2s"): len(FINE) for start in starts}


def test_shuffled_scans_are_joined_and_a_moorings_samples_are_not():
    table = lowered(1, "2021-06-05T09:40")
    assert n_profiles(rows(table.sample(frac=1, random_state=0))) == 1
    assert n_profiles(rows(table.assign(pressure=50 + np.sin(FINE)))) == len(table)


def test_stations_of_one_day_stay_apart(tmp_path):
    casts = [cast(12.25 + k / 1000, time="2021-06-05") for k in range(3)]
    for kind in ("exchange", "wod"):
        (tmp_path / kind).mkdir()
    for k, table in enumerate(casts):
        write_exchange(tmp_path / f"exchange/{k}.csv", table, station=k, clock=None)
        write_ragged(tmp_path / f"wod/{k}.nc", [table], first=k + 1)
    export = pd.concat(casts).assign(PLATFORM_NUMBER="ABCD", TEMP_QC=1, PSAL_QC=1, PRES_QC=1)
    for source in (tmp_path / "exchange", tmp_path / "wod", tmp_path, export):
        assert n_profiles(found := rows(source)) == 3 and len(found) == 60


@pytest.mark.parametrize("bottle_file", ["a_hy1.csv", "z_hy1.csv"])
def test_bottles_give_way_to_their_cast(bottle_file, tmp_path):
    (cruise := tmp_path / "cruise").mkdir()
    at_the_bottom = cast(12.26, time="2021-06-05T10:25", pressure=[5.3, 101.1, 498.7])
    bottles = write_exchange(cruise / bottle_file, at_the_bottom, station="001", bottles=True)
    ctd = write_exchange(cruise / "m_ct1.csv", cast(pressure=FINE))
    np.testing.assert_array_equal(rows(cruise).pressure, FINE)
    cli("ingest", ctd, "--out", tmp_path / "ctd.zarr")
    np.testing.assert_array_equal(rows([tmp_path / "ctd.zarr", bottles]).pressure, FINE)


def test_the_fuller_copy_wins_and_of_equals_the_better_archives(tmp_path):
    thin = write_exchange(tmp_path / "thin.csv", cast(pressure=[10.0, 100]))
    warmer = write_exchange(tmp_path / "warmer.csv", cast().assign(temperature=30.0))
    wod = write_ragged(tmp_path / "wod.nc", [cast()])
    np.testing.assert_allclose(rows([thin, wod]).pressure, LEVELS, atol=1e-3)
    assert list(rows([warmer, wod]).temperature) == [30] * 20


@pytest.mark.parametrize(
    ("here", "there"),
    [
        ((42.745, 6.0, "2021-06-05T09:40"), (42.745, 6.0, "2021-06-05T09:40")),
        ((42.7449, 179.999, "2021-06-05T09:40:29"), (42.75, -180.0, "2021-06-05T09:41")),
    ],
)
def test_copies_that_round_differently_count_once(here, there, tmp_path):
    exact = write_exchange(tmp_path / "exact.csv", cast(*here))
    single = write_ragged(tmp_path / "single.nc", [cast(*there)])
    double = write_ragged(tmp_path / "double.nc", [cast(*here)], first=7, degrees="f8")
    assert len(rows([exact, single])) == len(rows([single, double])) == len(rows([exact, single, double])) == 20


def issued(path, cycles, date):
    """A file with these of a float's six profiles."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with xr.open_dataset(write_profiles(path, "DDDDDD"), decode_times=False) as whole:
        part = whole.isel(N_PROF=cycles).assign(DATE_UPDATE=np.bytes_(f"{date}000000")).load()
    part.to_netcdf(path)
    return path


@pytest.mark.parametrize("name", ["1900001_prof.nc", "indian_ocean/2016/01/20160105_prof.nc"])
def test_a_newer_file_withdraws_what_it_no_longer_has(name, tmp_path):
    old = issued(tmp_path / "old" / name, range(6), 20190101)
    new = issued(tmp_path / "new" / name, [0, 1, 3, 4], 20200101)
    store = tmp_path / "store.zarr"
    assert n_profiles(rows([old, new])) == 4
    cli("ingest", old, "--out", store)
    assert "withdrawn" in cli("ingest", store, new, "--out", store).stdout
    pd.testing.assert_frame_equal(
        *(rows(each).sort_values("time", ignore_index=True, kind="stable") for each in (store, new))
    )
    assert n_profiles(rows([store, old])) == 4
    assert n_profiles(rows([store, issued(tmp_path / "newest" / name, range(5), 20210101)])) == 5


def test_a_part_of_a_float_withdraws_nothing(tmp_path):
    old = issued(tmp_path / "1900001_prof.nc", range(6), 20190101)
    assert n_profiles(rows([old, issued(tmp_path / "D1900001_002.nc", [2], 20200101)])) == 6
    assert n_profiles(rows([old, issued(tmp_path / "earlier/1900001_prof.nc", [0, 1], 20180101)])) == 6


def test_research_keeps_ships_casts(real, tmp_path):
    cora = real / "data/casts/CO_DMQCGL01_19820218_PR_ME.nc"
    copies = write_ragged(tmp_path / "wod.nc", [table for _, table in rows(cora).groupby("time")])
    assert n_profiles(rows(cora, qc="research")) == n_profiles(rows([cora, copies], qc="research")) == 5


def test_an_argo_file_that_was_saved_undecoded_reads_the_same(real, tmp_path):
    with xr.open_dataset(path := real / "data/argo/gdac/2902696_prof.nc", decode_cf=False) as dataset:
        dataset.to_netcdf(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(rows(tmp_path / "saved.nc"), rows(path))
