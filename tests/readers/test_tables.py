import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support.cases import sample

from gpuargo import InputError, read
from gpuargo.readers import text

HEADER = "profile,latitude,longitude,pressure,temperature,salinity"
ROWS = ["1,-30.5,340.9,5.5,0.25,-0.125", "1,-30.5,340.9,1200,0.5,", "2,10,179.5,7,-1.5,0.75"]
EXPECTED = [[-30.5, -19.1, 5.5, 0.25, -0.125, 1], [-30.5, -19.1, 1200, 0.5, np.nan, 1], [10, 179.5, 7, -1.5, 0.75, 2]]


def from_text(tmp_path, *lines):
    (path := tmp_path / "table.csv").write_text("\n".join(lines))
    return read(path)


@given(
    header=st.sampled_from(
        [
            HEADER,
            HEADER.upper(),
            "ProfileNumber,Latitude,Longitude,Pressure,TemperatureResiduals,SalinityResiduals",
            "profile,lat,lon,pres,temp,psal",
            "Profile ID,Lat (°N),Lon [°E],pressure_dbar,Temperature °C,Salinity (PSU)",
        ]
    ),
    separator=st.sampled_from([",", ";", "\t", ", ", "|"]),
    comma=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    above=st.sampled_from([[], ["Résidus, latitude 30°S", ""], ["# latitude, longitude and pressure as measured"]]),
    missing=st.sampled_from(["", "NA", "nan", "#N/A", "-999", "99999.0", "NULL"]),
    zipped=st.booleans(),
)
def test_tables_as_people_save_them(tmp_path, header, separator, comma, newline, encoding, above, missing, zipped):
    rows = [row.replace(",", separator) for row in (header, ROWS[0], ",,,,,", ROWS[1] + missing, "", ROWS[2])]
    if comma and "," not in separator:
        rows = [row.replace(".", ",") for row in rows]
    data = newline.join(above + rows).encode(encoding)
    (path := tmp_path / "table.csv").write_bytes(gzip.compress(data) if zipped else data)
    np.testing.assert_array_equal(read(path).to_dataframe(), EXPECTED)


def test_every_container_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "PIECE_ROWS", 7)
    expected = read(table := sample("m4"))
    table.to_csv(tmp_path / "t.csv")
    table.to_parquet(tmp_path / "t.parquet")
    expected.to_netcdf(tmp_path / "t.nc")
    expected.to_zarr(tmp_path / "t.zarr", consolidated=False)
    for source in (expected, table.set_index("profile"), table.to_dict("list"), *tmp_path.iterdir()):
        xr.testing.assert_equal(read(source), expected)


def test_position_and_time_identify_a_profile():
    table = sample("m4").assign(latitude=-30.0, longitude=-20.0)
    assert len(set(read(table.drop(columns="profile")).profile.values)) == table.time.nunique() > 1


def test_text_labels_are_kept():
    assert set(read(sample().assign(profile=lambda t: "a" + t.profile.astype(str))).profile.values) == {
        f"a{k}" for k in range(6)
    }


def test_rows_that_are_left_out_are_counted(tmp_path, caplog):
    found = from_text(tmp_path, HEADER, *ROWS, ROWS[0], "3,1,1,2400,1,1", "3,-999,1,5,1,1", "3,1,1,5,,")
    np.testing.assert_array_equal(found.to_dataframe(), EXPECTED)
    assert all(
        reason in caplog.text for reason in ("repeats an earlier row: 1", "deeper than 2000 dbar: 1", "no position")
    )


@pytest.mark.parametrize(
    "dates",
    [
        ("2016-02-01T12:00:00Z", "2016-02-13 00:00"),
        ("2016-02-01T14:00:00+02:00", "20160213"),
        ("01/02/2016 12:00", "13/02/2016"),
        ("2/1/2016 12:00", "2/13/2016"),
        ("1 Feb 2016 12:00", "2016/02/13"),
    ],
)
def test_dates(tmp_path, dates):
    found = from_text(tmp_path, HEADER + ",time", *(f"{row},{date}" for row, date in zip(ROWS, dates)))
    np.testing.assert_array_equal(found.time, np.array(["2016-02-01T12", "2016-02-13"], "M8[ns]"))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([], "is empty"),
        ([HEADER], "no rows"),
        ([HEADER.removesuffix(",temperature,salinity"), "1,1,1,1"], "no temperature column"),
        ([HEADER, ROWS[0], "1,95,1,1,1,1"], "line 3: latitude is 95"),
        (["title", HEADER, "", "1,1,1,1,warm,1"], "line 4: temperature is 'warm'"),
        ([HEADER, "1,1,1,1,inf,1"], "line 2: temperature is inf"),
        ([HEADER, "1,1,1,1_0,1,1"], "pressure is '1_0'"),
        ([HEADER, "1,1,1,-50,1,1"], "positive downward"),
        ([HEADER, "1,1,5,1,5,1,1,1"], "line 2 has 8 cells"),
        ([HEADER, '1,1.5,1,"1,200",1,1'], "decimals or thousands"),
        ([HEADER + ",time", ROWS[0] + ",01/02/2016"], "ambiguous"),
        ([HEADER + ",time", ROWS[0] + ",42401"], "YYYY-MM-DD"),
        ([HEADER + ",time", ROWS[0] + ",2016-13-01"], "YYYY-MM-DD"),
        ([HEADER + ",lat", ROWS[0] + ",1"], "both give latitude"),
        ([HEADER.replace("pressure", "pressure (Pa)"), ROWS[0]], "convert it to dbar"),
        ([HEADER, "x" * 1_000_001], "over the limit"),
        ([HEADER + "," * 10_001], "over the limit of 10,000 columns"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(tmp_path, lines, words):
    with pytest.raises(InputError, match=f"table.csv.*{words}"):
        from_text(tmp_path, *lines)


def test_other_things_are_refused(tmp_path):
    for source, words in ((tmp_path / "no.csv", "does not exist"), (tmp_path, "holds no file"), (3, "not int")):
        with pytest.raises(InputError, match=words):
            read(source)
    with pytest.raises(InputError, match="no rows"):
        read(pd.DataFrame(columns=HEADER.split(",")))
