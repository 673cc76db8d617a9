"""Instruments' own text, folders of mixed files, and ragged files that are read in pieces."""

import gzip
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.casts import ICE_TETHERED, SEA_BIRD, cast, n_profiles, rows, write_ragged

import gpuargo
from gpuargo.readers.casts import wod
from gpuargo.store import spill
from gpuargo.store.ingest import ingest

MEASURED = ["pressure", "temperature", "salinity"]


def test_a_sea_bird_cast_is_its_good_scans_on_the_way_down(tmp_path):
    (path := tmp_path / "cast.cnv").write_text(SEA_BIRD)
    found = rows(path)
    np.testing.assert_allclose(found[MEASURED], [[2, 20, 35.1], [4, np.nan, 35.2], [20, 10, 35.3], [30, 5, 35.4]])
    assert found[["latitude", "longitude", "time"]].iloc[0].tolist() == [12.25, -30.5, pd.Timestamp("2021-06-05T09:40")]


def test_an_ice_tethered_profile_has_its_place_and_day(tmp_path):
    (path := tmp_path / "itp41grd0017.dat").write_text(ICE_TETHERED)
    found = rows(path)
    np.testing.assert_array_equal(found[MEASURED], [[8, -1.45, 27.1], [10, -1.44, np.nan], [12, -1.2, 29.9]])
    heading = found[["latitude", "longitude", "time", "float_id"]].drop_duplicates().to_numpy().tolist()
    assert heading == [[75.25, -140.5, pd.Timestamp("2012-02-29T06:00"), "ITP41"]]


@pytest.mark.parametrize(
    ("text", "old", "new", "words"),
    [
        (SEA_BIRD, "12 15.00 N", "030 30.00 W", "without a latitude"),
        (SEA_BIRD, "nvalues = 7", "nvalues = 9", "cut short"),
        (
            SEA_BIRD,
            "prdM: Pressure, Strain Gauge [db]",
            "prdE: Pressure, Strain Gauge [psi]",
            "without pressure in dbar",
        ),
        (SEA_BIRD, "*END*", "# file_type = binary\n*END*", "ASCII"),
        (SEA_BIRD, "    35.3000", "", "line 19"),
        (ICE_TETHERED, "75.2500  3", "75.2500  4", "cut short"),
        (ICE_TETHERED, "temperature(C)", "temperature(F)", "convert it to °C"),
    ],
    ids=lambda value: value[:12],
)
def test_what_an_instruments_file_lacks_is_named(text, old, new, words, tmp_path):
    (path := tmp_path / "cast.txt").write_text(text.replace(old, new))
    with pytest.raises(gpuargo.InputError, match=words):
        rows(path)


def test_every_file_of_a_folder_or_an_archive_is_read_or_named(tmp_path, caplog):
    (folder := tmp_path / "mixed").mkdir()
    for k, name in enumerate(["a.csv", "b.tab", "c.txt", "d.txt.gz"]):
        cast(20.0 + k).to_csv(folder / name, sep="\t", index=False)
    (folder / "e.cnv").write_text(SEA_BIRD)
    (folder / "f.dat.gz").write_bytes(gzip.compress(ICE_TETHERED.encode()))
    (folder / "README.txt").write_text("Columns:\nlatitude longitude pressure temperature\nare as usual here.\n")
    (folder / "log.xlsx").write_bytes(b"PK")
    for source in (folder, shutil.make_archive(tmp_path / "packed", "zip", folder)):
        caplog.clear()
        assert n_profiles(rows(source)) == 6
        assert "README.txt" in caplog.text and "log.xlsx" in caplog.text
        assert not any("README.txt" in message and "c.txt" in message for message in caplog.messages)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_pieces_of_a_ragged_file_and_parts_of_a_full_tile_change_nothing(format, tmp_path, monkeypatch):
    casts = [
        cast(12.25 - 4 * (k < 3), time=f"2021-06-{k + 1:02}", pressure=np.arange(1.0, 5 + 7 * k)) for k in range(25)
    ]
    path = write_ragged(tmp_path / "wod.nc", casts, format=format)
    monkeypatch.setattr(wod, "PIECE_LEVELS", 200)
    monkeypatch.setattr(spill, "SPILL_POINTS", 300)
    ingest([str(path)], str(tmp_path / "store.zarr"))
    for source in (path, tmp_path / "store.zarr"):
        found = rows(source).sort_values(["time", "pressure"])
        np.testing.assert_allclose(found[["latitude", *MEASURED]], pd.concat(casts)[["latitude", *MEASURED]], rtol=1e-6)


@pytest.mark.slow
def test_a_ragged_file_ten_times_as_large_takes_little_more_memory(tmp_path):
    """All its casts are at one place, which is the worst case."""
    one = cast(pressure=np.arange(1.0, 1001))
    script = (
        "import re, sys; from gpuargo.store.ingest import ingest; ingest([sys.argv[1]], sys.argv[2]);"
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    peaks = []
    for count in (300, 3000):
        path = write_ragged(
            tmp_path / "wod.nc", [one.assign(time=one.time + pd.Timedelta(hours=k)) for k in range(count)]
        )
        peaks.append(int(subprocess.check_output([sys.executable, "-c", script, path, tmp_path / f"{count}.zarr"])))
    assert peaks[1] < 1.5 * peaks[0]
