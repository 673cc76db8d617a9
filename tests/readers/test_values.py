"""What a table's numbers mean: codes for missing values, total pressures, longer names, and flags."""

import numpy as np
import pandas as pd
import pytest
from support.casts import LEVELS, cast, rows, write_exchange, write_ragged
from support.warm import cli

import gpuargo

BAD = np.isin(np.arange(len(LEVELS)), [4, 5, 11])


def in_every_form(table, folder):
    table.to_csv(folder / "table.csv", index=False)
    table.to_parquet(folder / "table.parquet")
    table.to_xarray().to_netcdf(folder / "table.nc")
    return table, table.to_xarray(), *sorted(folder.iterdir())


@pytest.mark.parametrize("code", [-99, -99.9, -100, 99.99, 999, -9, -9.99, -1e10, -9.99e-29, 32767, 1e20, 63.5, -20])
@pytest.mark.parametrize("name", ["temperature", "salinity"])
def test_a_code_or_a_value_that_no_sea_has_is_left_out_with_a_word(name, code, caplog):
    table = cast()
    found = rows(table.assign(**{name: np.where(BAD, code, table[name]).astype("f4")}))
    np.testing.assert_allclose(found[name], table[name].mask(BAD), rtol=1e-6)
    assert f"{code:g}" in caplog.text


def test_a_column_that_is_mostly_codes_keeps_the_rest():
    table = cast()
    found = rows(table.assign(temperature=table.temperature.where(BAD, 999), salinity=table.salinity.mask(BAD, 0)))
    np.testing.assert_array_equal(found[["temperature", "salinity"]].notna(), np.column_stack([BAD, ~BAD]))


@pytest.mark.parametrize("name", ["pressure", "latitude"])
def test_a_code_in_a_coordinate_drops_the_row(name):
    table = cast()
    np.testing.assert_array_equal(rows(table.assign(**{name: table[name].mask(BAD, -99)})).pressure, LEVELS[~BAD])


def test_residuals_and_other_units_are_kept_whole(caplog):
    residuals = cast().assign(temperature=np.linspace(-9.99, 9, 20), salinity=np.linspace(-1, 0.9, 20).round(1))
    np.testing.assert_array_equal(rows(residuals)[["temperature", "salinity"]], residuals[["temperature", "salinity"]])
    assert not caplog.text
    assert rows(cast().assign(temperature=70.0)).temperature.count() == 20 and "check the column" in caplog.text


def test_an_archives_unflagged_code_is_left_out(tmp_path):
    table = cast().assign(salinity=np.where(BAD, -9.0, 35.0))
    assert rows(write_exchange(tmp_path / "a.csv", table)).salinity.count() == 17


TOTAL = LEVELS + 10.1325


@pytest.mark.parametrize(
    "columns",
    [
        {"Pressure": TOTAL, "Sea pressure": LEVELS},
        {"sea_water_pressure": TOTAL, "sea_water_pressure_due_to_sea_water": LEVELS},
        {"Absolute pressure": TOTAL},
        {"pressure_total_dbar": TOTAL},
        {"Pressure (dbar, absolute)": TOTAL},
        {"Total Pressure": TOTAL, "pres": LEVELS},
        {"Pressure": TOTAL, "Depth": LEVELS / 1.006},
        {"Pressure": LEVELS, "Depth": LEVELS / 1.006},
        {"Pressure": LEVELS, "Depth": 4000.0},
        {"sea_water_pressure": LEVELS},
    ],
    ids="+".join,
)
def test_the_pressure_is_the_seas_alone(columns, tmp_path):
    for source in in_every_form(cast().drop(columns="pressure").assign(**columns), tmp_path):
        np.testing.assert_allclose(rows(source).pressure, LEVELS)


def test_variables_are_known_by_their_standard_names(tmp_path):
    names = {"pressure": "sea_water_pressure", "temperature": "sea_water_temperature"}
    dataset = cast().rename(columns={"salinity": "sea_water_practical_salinity"}).to_xarray()
    for name, standard in names.items():
        dataset[name].attrs["standard_name"] = standard
    dataset.rename(pressure="P", temperature="T").to_netcdf(tmp_path / "named.nc")
    pd.testing.assert_frame_equal(rows(tmp_path / "named.nc"), rows(cast()))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("salinity_argoqc", [1, 2], 4),
        ("salinity_woceqc", [2], 1),
        ("SAL_FLAG_W", [2], 3),
        ("sea_water_practical_salinity_qc_agg", [1, 2], 3),
        ("Salinity_WODflag", [0], 1),
        ("salinity_odv_flag", [0, 1], 8),
        ("PSAL_QC", [1], 4),
        ("flag_salinity", [2], 4),
        ("Salinity Quality", [0], 2),
        ("sal_qc", [49], 52),
        ("sal_qc", ["good"], "bad"),
    ],
)
def test_flags_are_applied_in_their_own_scheme(header, good, bad, tmp_path):
    table = cast().assign(**{header: np.where(BAD, bad, np.resize(good, len(BAD)))})
    for source in in_every_form(table, tmp_path):
        found = rows(source)
        np.testing.assert_array_equal(found.salinity, table.salinity.mask(BAD))
        assert found.temperature.count() == 20


def test_flags_of_pressure_and_position_drop_rows_and_attributes_name_a_scheme():
    assert len(rows(cast().assign(pressure_qc=np.where(BAD, 4, 1)))) == 17
    two = pd.concat([cast().assign(geolocation_argoqc=4), cast(13.0).assign(geolocation_argoqc=1)])
    assert set(rows(two).latitude) == {13.0}
    dataset = cast().assign(salinity_qc=np.where(BAD, 2, 1)).to_xarray()
    dataset.salinity_qc.attrs["flag_meanings"] = "not_calibrated acceptable_measurement"
    assert rows(dataset).salinity.count() == 3


def test_research_keeps_only_the_best_flag_and_an_unknown_scheme_is_refused():
    assert rows(cast().assign(salinity_argoqc=np.where(BAD, 2, 1)), qc="research").salinity.count() == 17
    with pytest.raises(gpuargo.InputError, match="'salinity_flag' holds the flag 'x7'.*WOCE"):
        rows(cast().assign(salinity_flag="X7"))


def test_an_exchange_file_has_igoss_flags_or_is_refused_by_its_flag(tmp_path):
    table = cast()
    igoss = write_exchange(tmp_path / "a.csv", table, CTDTMP_FLAG_I=1, CTDSAL_FLAG_I=np.where(BAD, 4, 1))
    np.testing.assert_array_equal(rows(igoss).salinity, table.salinity.mask(BAD))
    raw = write_exchange(tmp_path / "b.csv", cast(14.0), station=2, CTDTMP_FLAG_W=1, CTDSAL_FLAG_W=1)
    with pytest.raises(gpuargo.InputError, match="flag 1, which means not calibrated"):
        rows(raw)
    said = cli("ingest", igoss, raw, "--out", tmp_path / "both.zarr")
    assert "1 profiles" in said.stdout and "b.csv: its values have WOCE's flag 1" in said.stderr


def test_the_databases_standard_deviation_flags_reject_nothing(tmp_path):
    casts = [cast(10.0 + flag) for flag in range(10)]
    found = rows(write_ragged(tmp_path / "wod.nc", casts, cast_flags=range(10))).dropna(subset="temperature")
    assert set(found.latitude - 10) == {0, 1, 4, 5, 6, 7, 8, 9}
