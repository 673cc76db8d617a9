"""Ships' casts, and floats' profiles that come through other archives."""

import json
import zipfile

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.argo_files import write_profiles
from support.casts import n_profiles, rows
from support.warm import cli

import gpuargo

DEPTHS = np.array([5.0, 100, 1000])
EXCHANGE = """\
CTD,20240101ABC
# CTDPRS, in a comment
NUMBER_HEADERS = 8
EXPOCODE = 33XX20240101
STNNBR = 1
CASTNO = 1
DATE = 20240102
TIME = 0905
LATITUDE = -30.5
LONGITUDE = 12.25
CTDPRS,CTDPRS_FLAG_W,CTDTMP,CTDTMP_FLAG_W,CTDSAL,CTDSAL_FLAG_W
DBAR,,IPTS-68,,PSS-78,
2.0,2,20.0048,2,35.1,2
4.0,2,19.0,1,35.2,2
6.0,4,18.0,2,35.3,2
8.0,2,-999,9,35.4,3
END_DATA
"""


def write_wod(path, datasets=("CTD", "XBT", "CTD"), time=(0, 1, 2.0), **changes):
    """Three casts on DEPTHS. The last has no salinity."""
    variables = {
        "wod_unique_cast": ("casts", [1, 2, 3]),
        "lat": ("casts", [-20.0, -21, -22]),
        "lon": ("casts", [80.0, 81, 82]),
        "time": ("casts", np.array(time, float), {"units": "days since 2016-01-01"}),
        "dataset": ("casts", np.array(datasets, "S20")),
        "z": ("z_obs", np.tile(DEPTHS, 3)),
        "z_row_size": ("casts", [3, 3, 3]),
        "z_WODflag": ("z_obs", [0] * 8 + [1]),
        "Temperature": ("Temperature_obs", np.arange(9.0) + 10),
        "Temperature_row_size": ("casts", [3, 3, 3]),
        "Temperature_WODflag": ("Temperature_obs", [0, 3] + [0] * 7),
        "Salinity": ("Salinity_obs", np.arange(6.0) + 30),
        "Salinity_row_size": ("casts", [3, 3, 0]),
        "Salinity_WODprofileflag": ("casts", [0, 0, 0]),
    }
    xr.Dataset(variables | changes).to_netcdf(path)
    return path


def write_en4(path, table, project="ARGOD", code="831", shift_hours=0):
    """The profiles of a table, each of which has as many levels."""
    heads = table.drop_duplicates("profile")
    count = len(heads)

    def by_level(values):
        return ("N_PROF", "N_LEVELS"), np.asarray(values).reshape(count, -1)

    def text(value):
        return "N_PROF", np.broadcast_to(np.asarray(value, "S16"), count)

    days = (heads.time - pd.Timestamp("1950-01-01")) / pd.Timedelta("1D") + shift_hours / 24
    good = by_level(np.full(len(table), b"1"))
    variables = {
        "LATITUDE": ("N_PROF", heads.latitude.values),
        "LONGITUDE": ("N_PROF", heads.longitude.values),
        "JULD": ("N_PROF", days.values, {"units": "days since 1950-01-01 00:00:00 utc"}),
        "DEPH_CORRECTED": by_level(-gsw.z_from_p(table.pressure.values + 0.3, table.latitude.values)),
        "TEMP": by_level(table.temperature + 0.5),
        "POTM_CORRECTED": by_level(table.temperature - 1),
        "PSAL_CORRECTED": by_level(table.salinity),
        "PLATFORM_NUMBER": text(heads.float_id.astype(str).tolist()),
        "PROJECT_NAME": text(project),
        "WMO_INST_TYPE": text(code),
    }
    variables |= dict.fromkeys(("POTM_CORRECTED_QC", "PSAL_CORRECTED_QC"), good)
    variables |= dict.fromkeys(("POSITION_QC", "PROFILE_POTM_QC", "PROFILE_PSAL_QC"), text("1"))
    xr.Dataset(variables).to_netcdf(path)
    return path


@pytest.mark.parametrize("folder", ["data/casts", "data/casts/more"])
def test_real_files_hold_what_their_rules_say(real, folder):
    for case in json.loads((real / folder / "expected.json").read_text()):
        path = real / folder / case["file"]
        if word := case.get("refused_naming", case.get("or_refused_naming")):
            with pytest.raises(gpuargo.InputError, match=f": .*{word}|is a {word}"):
                gpuargo.read(path)
            continue
        table = rows(path, **case.get("options", {}))
        assert n_profiles(table) == case["profiles"], case["file"]
        for name in ("temperature", "salinity"):
            assert table[name].count() == case[f"{name}_count"], case["file"]
            assert table[name].sum() == pytest.approx(case[f"{name}_sum"], abs=0.02), case["file"]


@pytest.mark.parametrize(
    "name", ["wod_ragged.nc", "en4.nc", "cchdo_cf.nc", "cchdo_flagged.nc", "CO_DMQCGL01_19820218_PR_ME.nc"]
)
def test_a_real_file_counts_once_however_it_comes(real, name, tmp_path):
    path = real / "data/casts" / name
    (tmp_path / "copy.nc").write_bytes(path.read_bytes())
    once = rows(path)
    pd.testing.assert_frame_equal(rows([path, tmp_path / "copy.nc"]), once)
    with xr.open_dataset(path, drop_variables=["plankton"], decode_timedelta=False) as opened:
        pd.testing.assert_frame_equal(rows(opened), once)


def test_real_en4_gives_way_to_argos_own_copies(real, tmp_path):
    once = rows(real / "data/casts/en4.nc")
    argo = once.drop(columns="profile").rename(columns={"float_id": "PLATFORM_NUMBER"})
    argo = argo.assign(CYCLE_NUMBER=pd.factorize(once.profile)[0], DATA_MODE="D", pressure=once.pressure.round())
    argo.to_parquet(tmp_path / "argo.parquet")
    pd.testing.assert_frame_equal(
        rows([real / "data/casts/en4.nc", tmp_path / "argo.parquet"]), rows(tmp_path / "argo.parquet")
    )


def test_ragged_casts_keep_their_own_values_and_flags(tmp_path, caplog):
    table = rows(write_wod(tmp_path / "wod.nc"))
    np.testing.assert_array_equal(table.temperature, [10, np.nan, 12, 16, 17])
    np.testing.assert_array_equal(table.salinity, [30, 31, 32, np.nan, np.nan])
    flat = 1 - 5.92e-3 - 5.25e-3 * np.sin(np.radians(20)) ** 2
    by_saunders = (flat - np.sqrt(flat**2 - 8.84e-6 * 1000)) / 4.42e-6
    assert table.pressure[2] == pytest.approx(by_saunders, abs=0.3) and "XBT or MBT" in caplog.text
    flagged = rows(write_wod(tmp_path / "flagged.nc", Salinity_WODprofileflag=("casts", [2, 0, 0])))
    assert flagged.salinity.count() == 0
    with pytest.raises(gpuargo.InputError, match="row_size does not add up"):
        rows(write_wod(tmp_path / "cut.nc", Salinity_row_size=("casts", [3, 3, 3])))


def test_iquods_own_flags_count_from_one(tmp_path):
    flags = "Salinity_obs", [1, 2, 4, 1, 1, 1], {"flag_meanings": "no_qc good probably_good probably_bad bad"}
    assert rows(write_wod(tmp_path / "iquod.nc", Salinity_IQUODflag=flags)).salinity.dropna().tolist() == [30, 31]


@pytest.mark.parametrize("hours", [0, 3])
def test_a_floats_profile_counts_once_beside_other_archives_and_in_a_store(tmp_path, hours):
    argo = write_profiles(tmp_path / "argo.nc")
    en4 = write_en4(tmp_path / "0en4.nc", rows(argo), shift_hours=hours)
    assert rows(en4).temperature.sum() == pytest.approx((rows(argo).temperature + 0.5).sum())
    pd.testing.assert_frame_equal(rows([en4, argo]), rows(argo))
    cli("ingest", en4, "--out", tmp_path / "s.zarr")
    assert len(rows([tmp_path / "s.zarr", en4])) == len(rows(en4))
    cli("ingest", tmp_path / "s.zarr", argo, "--out", tmp_path / "s.zarr")
    assert sorted(rows(tmp_path / "s.zarr").temperature) == sorted(rows(argo).temperature)


def test_a_floats_profile_in_two_archives_counts_once(tmp_path):
    numbers = {"WMO_ID": ("casts", [1900001] * 3), "z_WODflag": ("z_obs", [0] * 9)}
    wod = write_wod(tmp_path / "wod.nc", ["profiling float"] * 3, **numbers)
    en4 = write_en4(
        tmp_path / "en4.nc", rows(wod).fillna(35).assign(latitude=lambda t: t.latitude + 0.02), shift_hours=0.05
    )
    assert sorted(rows([wod, en4]).temperature) == sorted(rows(en4).temperature)
    with pytest.raises(gpuargo.InputError, match="not in delayed mode"):
        rows(wod, qc="research")


def test_dives_that_are_minutes_apart_stay_apart_in_two_archives(tmp_path):
    numbers = {"WMO_ID": ("casts", [1900001] * 3), "z_WODflag": ("z_obs", [0] * 9)}
    wod = write_wod(tmp_path / "wod.nc", ["profiling float"] * 3, time=(0, 0.003, 0.006), **numbers)
    en4 = write_en4(tmp_path / "en4.nc", rows(wod).fillna(35), shift_hours=0.03)
    pd.testing.assert_frame_equal(rows([wod, en4]), rows(en4))


@pytest.mark.parametrize(("project", "code"), [("WOD13XBTUS", "999"), ("GTSPPBA", ""), ("OTHER", "401")])
def test_en4s_bathythermographs_are_left_out(tmp_path, project, code):
    with pytest.raises(gpuargo.InputError, match="XBT or MBT.*: 12"):
        rows(write_en4(tmp_path / "en4.nc", rows(write_profiles(tmp_path / "a.nc")), project, code))


def test_coras_casts_are_told_apart_and_may_have_depths_alone(tmp_path, caplog):
    with xr.open_dataset(write_profiles(tmp_path / "argo.nc", "RRR")) as argo:
        cora = argo.load().rename({name: name.replace("PRES", "DEPH") for name in argo if name.startswith("PRES")})
    cora["CYCLE_NUMBER"][:] = 0
    cora["WMO_INST_TYPE"] = "N_PROF", np.array([b"830", b"830", b"052"])
    cora.to_netcdf(tmp_path / "cora.nc")
    table, before = rows(tmp_path / "cora.nc"), rows(tmp_path / "argo.nc")[:8].query("pressure < 1980")
    assert n_profiles(table) == 2 and "XBT" in caplog.text
    np.testing.assert_allclose(-gsw.z_from_p(table.pressure, table.latitude), before.pressure, rtol=1e-6)


def test_exchange_text_by_woces_flags(tmp_path):
    (tmp_path / "a_ct1.csv").write_text(EXCHANGE)
    table = rows(tmp_path / "a_ct1.csv")
    np.testing.assert_allclose(table[["pressure", "temperature", "salinity"]], [[2, 20, 35.1], [4, np.nan, 35.2]])
    assert (table.time[0], table.float_id[0]) == (pd.Timestamp("2024-01-02 09:05"), "33XX20240101")
    later = EXCHANGE.replace("0905", "1105").replace("CASTNO = 1", "CASTNO = 2")
    with zipfile.ZipFile(tmp_path / "cruise.zip", "w") as archive:
        archive.writestr("1_ct1.csv", EXCHANGE)
        archive.writestr(
            "2_ct1.csv",
            later.replace(",", ";").replace(".", ",").replace("_FLAG_W", " flag w"),
        )
    assert n_profiles(both := rows([tmp_path / "a_ct1.csv", tmp_path / "cruise.zip"])) == 2 and len(both) == 4


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("END_DATA\n", "", "cut short"), ("DBAR", "METERS", "convert it to dbar"), ("35.3,2", "35.3", "line 15")],
)
def test_damaged_exchange_text_is_refused(tmp_path, old, new, words):
    (tmp_path / "a.csv").write_text(EXCHANGE.replace(old, new))
    with pytest.raises(gpuargo.InputError, match=words):
        rows(tmp_path / "a.csv")


def test_easy_one_argos_keys_may_have_legends(tmp_path):
    lines = ["#platform_number = 1900001", "#cycle_number = 2", "#direction_of_profile ('A' : up, 'D' : down) = D"]
    lines += ["#data_mode ('D' : delayed-mode, 'R' : real-time) = D", "#profile_date = 2016-01-01T12:00:00Z"]
    lines += [
        "#profile_latitude = -20",
        "#profile_longitude = 80",
        "pressure (decibar),temperature,pressure_error (decibar)",
    ]
    (tmp_path / "easy.csv").write_text("\n".join([*lines, "5,13,2.4", "9,12,25"]))
    assert rows(tmp_path / "easy.csv", qc="research")[["profile", "temperature"]].values.tolist() == [
        [190000100021, 13]
    ]


@pytest.mark.parametrize(
    ("name", "attributes", "words"),
    [
        ("temperature", {"standard_name": "sea_water_potential_temperature"}, "is potential temperature"),
        ("temperature", {"long_name": "Conservative Temperature"}, "gsw.t_from_CT"),
        ("salinity", {"standard_name": "sea_water_absolute_salinity"}, "gsw.SP_from_SA"),
        ("temp (potential)", {}, "is potential temperature"),
        ("salinity [absolute, g/kg]", {}, "is absolute salinity"),
    ],
)
def test_other_kinds_of_temperature_and_salinity_are_refused(tmp_path, name, attributes, words):
    place = {key: ("row", [10.0]) for key in ("latitude", "longitude", "pressure")}
    dataset = xr.Dataset(place | {name: ("row", [20.0], attributes)})
    if attributes:
        dataset.to_netcdf(tmp_path / "table", engine="scipy")
    else:
        dataset.to_dataframe().to_csv(tmp_path / "table")
    for source in (dataset, tmp_path / "table"):
        with pytest.raises(gpuargo.InputError, match=words):
            rows(source)


def test_a_gliders_time_series_is_refused_by_name():
    samples = {name: ("time", [1.0, 2]) for name in ("lat", "lon", "pressure", "temperature")}
    for dataset in (
        xr.Dataset(samples, attrs={"platform_type": "Slocum Glider"}),
        xr.Dataset(samples | {"profile_lat": 1}),
    ):
        with pytest.raises(gpuargo.InputError, match="glider"):
            rows(dataset)
