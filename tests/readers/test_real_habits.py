"""Argo files after they have been subset, saved again, sliced, packed up or taken from another portal."""

import gzip
import io
import json
import resource
import tarfile
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import event, given, settings
from hypothesis import strategies as st
from support.argo_files import write_profiles
from support.cases import cold_cli
from support.warm import cli

from gpuargo import InputError, read
from gpuargo.readers.rules import Rules
from gpuargo.store.ingest import ingest

pytestmark = pytest.mark.filterwarnings("ignore")
COMPARED = ["time", "latitude", "longitude", "pressure", "temperature", "salinity", "float_id"]


def rows(source, *options, **more):
    return read(source, *options, **more).to_dataframe().sort_values(["time", "pressure"], ignore_index=True)[COMPARED]


def test_every_real_case_gives_its_expected_values(real, tmp_path):
    for case in json.loads((real / "data/inputs/expected.json").read_text()):
        paths = [str(real / "data/inputs" / name) for name in case["files"]]
        if "refused_naming" in case:
            with pytest.raises(InputError, match=case["refused_naming"]):
                read(paths)
            continue
        if case.get("first_through_a_store"):
            ingest(paths[:1], str(tmp_path / "first.zarr"))
            paths[0] = str(tmp_path / "first.zarr")
        ingest(paths, str(tmp_path / "all.zarr"), Rules(**case.get("options", {})), overwrite=True)
        for found in (rows(paths, **case.get("options", {})), rows(tmp_path / "all.zarr")):
            assert found.salinity.count() == case["salinity_count"], case
            assert found.salinity.sum() == pytest.approx(case["salinity_sum"], abs=0.02), case
            assert f"{found.time.max():%Y-%m-%dT%H:%M}" == case["last_time"], case
            assert found.groupby("time").pressure.max().min() >= case.get("every_profile_reaches", 0)


def varied(fields):
    """Four profiles of four levels, so that a transposition cannot show in the shapes."""
    random = np.random.default_rng(0)
    for name in ("PRES", "TEMP", "PSAL"):
        shift = random.uniform(0, 0.9, (4, 4)).round(3)
        fields[name] += shift
        fields[f"{name}_ADJUSTED"] += shift
        fields[f"{name}_ADJUSTED"][0] = 99999
        fields[f"{name}_ADJUSTED_QC"][0] = b" "
    fields["TEMP_QC"][0, 1] = fields["PSAL_ADJUSTED_QC"][2, 2] = fields["PRES_ADJUSTED_QC"][3, 0] = b"4"
    fields["PSAL_ADJUSTED"][1, 3] = 99999


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = write_profiles(tmp_path_factory.mktemp("original") / "a.nc", "RADD", first_cycle=20, edit=varied)
    raw = xr.load_dataset(path, decode_times=False)
    raw.JULD.attrs["units"] = "days since 1950-01-01 00:00:00 UTC"
    for name in ("PRES", "TEMP", "PSAL"):
        raw[f"{name}_ADJUSTED"].attrs["_FillValue"] = np.float32(99999)
    return xr.decode_cf(raw).drop_encoding(), rows(path)


def encoded(dataset, names, **encoding):
    dataset = dataset.copy()
    for name in names:
        dataset[name].encoding = encoding
    return dataset


def in_calendar(dataset, calendar):
    days = [
        xr.date_range(str(time), periods=1, calendar=calendar, use_cftime=True)[0]
        for time in dataset.JULD.values.astype("M8[s]")
    ]
    return dataset.assign(JULD=("N_PROF", days))


PACKED = {"dtype": "int32", "scale_factor": 0.001, "add_offset": 5.0, "_FillValue": -32767}
STEPS = {
    "transpose": lambda d: [d.transpose(*reversed(list(d.dims)))],
    "reverse": lambda d: [d.isel({dim: slice(None, None, -1) for dim in d.dims})],
    "where": lambda d: [d.where(d.PRES < 500), d.where(d.PRES >= 500)],
    "where, dropping": lambda d: [
        d.where(k == d.CYCLE_NUMBER % 2, drop=True) for k in range(2) if (k == d.CYCLE_NUMBER % 2).any()
    ],
    "overlapping levels": lambda d: (
        [d.isel(N_LEVELS=own) for own in (slice(0, 3), slice(1, None))] if d.sizes["N_LEVELS"] > 1 else [d]
    ),
    "alternate levels": lambda d: [d.isel(N_LEVELS=slice(k, None, 2)) for k in range(min(2, d.sizes["N_LEVELS"]))],
    "single profiles": lambda d: [d.isel(N_PROF=k) for k in range(d.sizes["N_PROF"])] if "N_PROF" in d.dims else [d],
    "by variable": lambda d: (
        [d.drop_vars([name for name in d if name.startswith(own)]) for own in ("TEMP", "PSAL")]
        if {"TEMP", "PSAL"} <= set(d)
        else [d]
    ),
    "time units": lambda d: [encoded(d, ["JULD"], units="hours since 2001-02-03", dtype="float64")],
    "calendar": lambda d: [
        in_calendar(d, "noleap")
        if d.JULD.dims == ("N_PROF",) and d.JULD.dtype.kind == "M" and d.JULD.notnull().all()
        else d
    ],
    "packing": lambda d: [encoded(d, {"TEMP", "PSAL_ADJUSTED", "PRES"} & set(d), **PACKED)],
    "no modes": lambda d: [d.drop_vars("DATA_MODE", errors="ignore")],
}


def as_bytes(dataset):
    """What `where` leaves in text variables cannot be saved until its NaN are filled."""
    texts = [name for name in dataset if dataset[name].dtype.kind == "O" and name != "JULD"]
    return dataset.assign({name: dataset[name].fillna(b"").astype("S") for name in texts})


def frame(dataset):
    return dataset.to_dataframe().pipe(lambda t: t.assign(JULD=t.JULD.astype(str)) if t.JULD.dtype == object else t)


WRITERS = {
    "nc": lambda d, path: d.to_netcdf(path),
    "3.nc": lambda d, path: d.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "csv": lambda d, path: frame(d).to_csv(path),
    "parquet": lambda d, path: frame(d).to_parquet(path),
    "2.zarr": lambda d, path: d.to_zarr(path, zarr_format=2),
    "3.zarr": lambda d, path: d.to_zarr(path, zarr_format=3),
}


@settings(max_examples=60)
@given(st.lists(st.sampled_from(sorted(STEPS)), max_size=3, unique=True), st.sampled_from(sorted(WRITERS)))
@pytest.mark.slow
def test_chains_of_what_users_do_give_the_same_data(original, steps, kind):
    parts, expected = [original[0]], original[1]
    for step in steps:
        parts = [own for part in parts for own in STEPS[step](part)]
    with tempfile.TemporaryDirectory() as folder:
        for k, part in enumerate(parts):
            WRITERS[kind](as_bytes(part), Path(folder, f"{k}.{kind}"))
        event(kind)
        pd.testing.assert_frame_equal(rows(folder), expected, rtol=1e-6)
    if len(parts) == 1:
        for in_memory in (parts[0], parts[0].to_dataframe()):
            pd.testing.assert_frame_equal(rows(in_memory), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "unit", "words"),
    [("pressure", "bar", "in bar"), ("temperature", "degF", "in degF"), ("longitude", "degrees_west", "degrees east")],
)
def test_another_unit_is_refused_wherever_it_is_stated(tmp_path, name, unit, words):
    table = pd.DataFrame({"latitude": [1.0], "longitude": 2.0, "pressure": 5.0, "temperature": 9.0, "salinity": 35.0})
    dataset = table.to_xarray()
    dataset[name].attrs["units"] = unit
    dataset.to_netcdf(tmp_path / "a.nc")
    for source in (dataset, tmp_path / "a.nc", table.rename(columns={name: f"{name} ({unit})"})):
        with pytest.raises(InputError, match=words):
            read(source)
    with pytest.raises(InputError, match="convert it"):
        read(table.rename(columns={name: f"{name}_{unit}"}))
    with pytest.raises(InputError, match="kelvin"):
        read(table.assign(temperature=282.15))


def test_unapplied_flags_and_unread_columns_get_a_warning_by_every_route(tmp_path, caplog):
    table = pd.DataFrame({"lat": [1.0], "lon": 2.0, "pres": 5.0, "temp": 9.0, "flag": 4, "salinidad": 35.0})
    table.to_csv(tmp_path / "a.csv")
    table.to_parquet(tmp_path / "a.parquet")
    table.to_xarray().to_netcdf(tmp_path / "a.nc")
    for source in (table, table.to_xarray(), table.to_dict("list"), *tmp_path.iterdir()):
        caplog.clear()
        assert "salinity" not in read(source)
        assert ": flag is not applied" in caplog.text and "salinidad is not understood" in caplog.text


def test_a_store_applies_the_research_rules_and_takes_updates(tmp_path):
    old, store = write_profiles(tmp_path / "old.nc", "RADD", edit=varied), str(tmp_path / "store.zarr")
    ingest([str(old)], store)
    pd.testing.assert_frame_equal(rows(store, "research"), rows(old, "research"))

    def adjusted_again(fields):
        fields["PRES_ADJUSTED"] += 0.3
        fields["PSAL_ADJUSTED_QC"][2] = fields["TEMP_ADJUSTED_QC"][2, 0] = b"4"

    new = write_profiles(
        tmp_path / "new.nc", "DDDDR", edit=lambda fields: (varied_first(fields), adjusted_again(fields))
    )
    cli("ingest", store, new, "--out", store)
    pd.testing.assert_frame_equal(rows(store), rows(new))
    pd.testing.assert_frame_equal(rows([store, write_profiles(tmp_path / "late.nc", "RR")]), rows(new))


def varied_first(fields):
    varied({name: values[:4] for name, values in fields.items()})
    for name in ("PRES", "TEMP", "PSAL"):
        fields[f"{name}_ADJUSTED"][0], fields[f"{name}_ADJUSTED_QC"][0] = fields[name][0], b"1"


def test_an_old_store_says_what_it_cannot_do_and_gives_way_to_files(tmp_path, caplog):
    with tarfile.open(Path(__file__).parents[1] / "released/release-0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert len(rows(tmp_path / "argo.zarr", "research")) == 12 and "research rules cannot be applied" in caplog.text
    new = write_profiles(tmp_path / "new.nc", "DDD")
    pd.testing.assert_frame_equal(rows([tmp_path / "argo.zarr", new]), rows(new))


def test_estimated_positions_are_counted_under_their_name_and_can_be_kept(tmp_path, caplog):
    path = write_profiles(tmp_path / "a.nc", edit=lambda fields: fields["POSITION_QC"].__setitem__(1, b"8"))
    assert len(rows(path)) == 8 and "estimated position" in caplog.text and "bad position" not in caplog.text
    assert len(rows(path, estimated_positions=True)) == 12
    assert "3 profiles" in cli("ingest", path, "--out", tmp_path / "s.zarr", "--estimated-positions").stdout


def test_odv_and_easy_one_argo(tmp_path):
    header = "Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\tLatitude [degrees_north]"
    odv = [f"//<DataType>Profiles</DataType>\n{header}\tPressure [dbar]\tQV:ARGO\tTemperature [degC]\tQV:ODV"]
    odv += [
        "1900001\t7\tC\t2016-01-01T12:00\t80\t-20\t5\t1\t13\t0",
        *("\t" * 6 + row for row in ("9\t1\t12\t0", "12\t1\t3\t8")),
    ]
    easy = ["#platform_number = 1900001", "#profile_date = 2016-01-01T12:00:00Z", "#profile_latitude = -20"]
    easy += [
        "#profile_longitude = 80",
        "pressure (decibar),temperature (degree_celsius),salinity (psu)",
        "5,13,",
        "9,12,",
    ]
    (tmp_path / "odv.txt").write_text("\n".join(odv))
    (tmp_path / "easy.csv").write_text("\n".join(easy))
    pd.testing.assert_frame_equal(rows(tmp_path / "odv.txt"), rows(tmp_path / "easy.csv"))
    assert rows(tmp_path / "odv.txt").temperature.tolist() == [13, 12]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"MATLAB 5.0 MAT-file", "MATLAB .mat file.*writetable"),
        (gzip.compress(b"RDX3\nX\n"), r"R \.rda.*write.csv"),
        (b'[{"_id": "1900001_001"}]', "Argovis"),
        (xr.Dataset({"wod_unique_cast": ("casts", [1])}).to_netcdf(engine="scipy"), "World Ocean Database.*lacks"),
        (xr.Dataset({"DEPH_CORRECTED": ("N_PROF", [1.0])}).to_netcdf(engine="scipy"), "EN4.*lacks"),
    ],
    ids=["mat", "rda", "argovis", "wod", "en4"],
)
def test_a_known_format_is_refused_by_its_name(tmp_path, content, words):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "file")


def test_a_floats_folder_reads_alike_as_a_tar_a_zip_and_both(tmp_path):
    (folder := tmp_path / "1900001").mkdir()
    whole = write_profiles(tmp_path / "whole.nc")
    (folder / "1900001_prof.nc.gz").write_bytes(gzip.compress(whole.read_bytes()))
    for name in ("1900001_meta.nc", "1900001_Rtraj.nc", "BD1900001_001.nc"):
        (folder / name).write_bytes(b"CDF\x01")
    xr.Dataset({"DATA_TYPE": b"Argo technical data"}).to_netcdf(folder / "renamed.nc")
    with tarfile.open(tmp_path / "dac.tar.gz", "w:gz") as archive:
        archive.add(folder, "dac/1900001")
    with zipfile.ZipFile(tmp_path / "snapshot.zip", "w") as archive:
        archive.write(tmp_path / "dac.tar.gz", "dac.tar.gz")
    for source in (folder, tmp_path / "dac.tar.gz", tmp_path / "snapshot.zip"):
        pd.testing.assert_frame_equal(rows(source), rows(whole))
    done = cli("ingest", tmp_path / "snapshot.zip", "--out", tmp_path / "s.zarr", "--strict")
    assert "4 passed over" in done.stdout and "unreadable" not in done.stdout + done.stderr


def tar_of(name, size):
    info = tarfile.TarInfo(name)
    info.size = size
    return info.tobuf()


def zip_of(name, pieces):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open(name, "w") as member,
    ):
        for _ in range(pieces):
            member.write(bytes(10**7))
    return buffer.getvalue()


ZEROS = gzip.compress(bytes(10**7))
HOSTILE = {
    "a.nc.gz": (lambda: gzip.compress(b"CDF\x01") + ZEROS * 300, "over the limit"),
    "a.tar.gz": (lambda: gzip.compress(tar_of("a.nc", 3 * 10**9)) + ZEROS * 300, "over the limit"),
    "nested.zip.gz": (lambda: gzip.compress(zip_of("a.nc", 30)), "over the limit"),
    "up.tar": (lambda: tar_of("../../a.nc", 0) + bytes(1024), "points outside"),
    "root.zip": (lambda: zip_of("/tmp/a.nc", 0), "points outside"),
}


@pytest.mark.parametrize("name", HOSTILE)
@pytest.mark.slow
def test_a_hostile_archive_is_refused_under_a_cap_on_memory(tmp_path, name):
    make, words = HOSTILE[name]
    (tmp_path / name).write_bytes(make())

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (700 * 10**6,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    assert words in cold_cli("ingest", tmp_path / name, "--out", tmp_path / "s.zarr", status=2, preexec_fn=cap).stderr
    assert [path.name for path in tmp_path.iterdir()] == [name]
