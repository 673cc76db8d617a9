import gzip
import json

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support.argo_files import write_profiles
from support.cases import sample

from gpuargo import InputError, read


@pytest.mark.parametrize("qc", ["standard", "research"])
def test_real_files_give_their_expected_counts_and_sums(real, qc):
    for name, expected in json.loads((real / "data/argo/expected.json").read_text()).items():
        if "refused" in expected or not any(entry["count"] for entry in expected[qc].values()):
            with pytest.raises(InputError, match="biogeochemical|meta-data|no usable rows"):
                read(real / "data/argo" / name, qc)
            continue
        found = read(real / "data/argo" / name, qc)
        for variable, entry in expected[qc].items():
            assert found[variable].count() == entry["count"], name
            assert found[variable].sum() == pytest.approx(entry["sum"], abs=0.02), name


@pytest.mark.filterwarnings("ignore")
def test_datasets_from_xarray_and_argopy(real):
    pytest.importorskip("argopy", reason="needs argopy: install the bench extra")
    path = real / "data/argo/gdac/2902696_prof.nc"
    expected, raw = read(path), xr.open_dataset(path)
    points = raw.argo.cast_types().argo.profile2point()
    for name in ("DIRECTION", "DATA_MODE"):  # as argopy's fetchers leave them
        points[name] = points[name].astype(str)
    merged = points.argo.datamode.merge(params="all")
    for dataset in (raw, points, merged, merged.argo.point2profile()):
        found = read(dataset)
        assert set(found.profile.values) == set(expected.profile.values)
        for name in ("temperature", "salinity"):
            assert found[name].count() == expected[name].count()
            assert found[name].sum() == pytest.approx(expected[name].sum().item())


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_modes_and_flags(tmp_path, form):
    def edit(fields):
        fields["TEMP_QC"][0, 0] = fields["PRES_ADJUSTED_QC"][1, 0] = fields["PSAL_QC"][2, 0] = b"4"
        fields["TEMP_ADJUSTED_QC"][2, 1] = b"2"
        fields["PRES_ADJUSTED_ERROR"][2, 2] = 25
        fields["PSAL_ADJUSTED"][2, 3] = 99999
        fields["POSITION_QC"][3] = fields["JULD_QC"][4] = b"3"
        fields["VERTICAL_SAMPLING_SCHEME"][5, 0] = b"N"

    path = write_profiles(tmp_path / "a.nc", "RADDDD", form=form, edit=edit)
    standard, research = read(path), read(path, "research")
    np.testing.assert_array_equal(standard.temperature, [np.nan, 12, 11, 10, 12.5, 11.5, 10.5, 13.5, 12.5, 11.5, 10.5])
    np.testing.assert_array_equal(research.temperature, [13.5, np.nan, 10.5])
    np.testing.assert_array_equal(research.salinity, [35.5, 35.75, np.nan])
    assert standard.time[0] == np.datetime64("2016-01-01T12") and set(standard.float_id.values) == {1900001}


def test_the_delayed_copy_wins_even_when_it_rejects_everything(tmp_path):
    def reject_second(fields):
        fields["PRES_ADJUSTED_QC"][1] = b"4"

    write_profiles(tmp_path / "a.nc", "RRR")
    for name in ("b.nc", "c.nc"):
        write_profiles(tmp_path / name, "DD", edit=reject_second)
    assert sorted(read(tmp_path).temperature.values) == [10, 10.5, 11, 11.5, 12, 12.5, 13, 13.5]


def test_an_unreadable_file_among_several_is_named_and_skipped(tmp_path, caplog):
    whole = write_profiles(tmp_path / "a.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[:-40])
    assert read(str(tmp_path / "*.nc")).sizes["point"] == 12 and "cut.nc" in caplog.text


def test_huge_declared_dimensions_are_refused_before_allocating(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("N_PROF", 2**40)
        file.createVariable("LATITUDE", "f8", ("N_PROF",), chunksizes=(10,))
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "huge.nc")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "rounds"), [("classic", 300), ("hdf5", 16), ("parquet", 150), ("csv", 150), ("gzip", 60)]
)
@pytest.mark.slow
def test_damaged_files_give_a_result_or_an_input_error(tmp_path, kind, rounds):
    table, random, refused = sample("m4", 3, 4), np.random.default_rng(0), 0
    whole = {
        "classic": lambda: write_profiles(tmp_path / "a").read_bytes(),
        "hdf5": lambda: write_profiles(tmp_path / "a", form="NETCDF4").read_bytes(),
        "parquet": table.to_parquet,
        "csv": lambda: table.to_csv().encode(),
        "gzip": lambda: gzip.compress(table.to_csv().encode()),
    }[kind]()
    for k in range(rounds):
        data = bytearray(whole if k % 4 else whole[: random.integers(len(whole))])
        for at in random.integers(len(data), size=3) if k % 4 else ():
            data[at] ^= 1 << random.integers(8)
        (path := tmp_path / "damaged").write_bytes(data)
        try:
            assert np.isfinite(read(path).pressure).all()
        except InputError:
            refused += 1
    assert refused


def test_an_export_with_retyped_headers_keeps_its_flags(tmp_path, caplog):
    header = "Platform Number;Cycle Number;Data Mode;Latitude;Longitude;Time;Pres (dbar);Temp;Temp Qc;Psal"
    rows = [f"1 900 001;7;R;-20;80;2016-01-01;{p};12,5;{flag};35" for p, flag in ((5, 1), (10, 4))]
    (path := tmp_path / "export.csv").write_text("\n".join([header, *rows]))
    found = read(path)
    np.testing.assert_array_equal([found.temperature, found.float_id], [[12.5, np.nan], [1900001] * 2])
    path.write_text(path.read_text().replace("Cycle Number", "Other"))
    assert read(path).temperature.count() == 1
    path.write_text(path.read_text().replace("Platform Number", "Another"))
    assert read(path).temperature.count() == 1 and "Temp Qc does not name its scheme" in caplog.text
