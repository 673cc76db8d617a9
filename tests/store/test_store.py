import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support.argo_files import write_profiles

from gpuargo import InputError, read
from gpuargo.store import ingest, reading


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("globe")
    latitude, longitude = random.uniform(-90, 90, 9000).round(2), random.uniform(0, 360, 9000).round(2)
    latitude[:4], longitude[:4] = [90, -90, 0, 0], [0, 77, 180, 360]
    table = pd.DataFrame({"latitude": latitude.repeat(20), "longitude": longitude.repeat(20)})
    table = table.assign(pressure=np.tile(np.arange(20.0), 9000), temperature=np.arange(180_000) / 1e3, salinity=np.nan)
    table.sample(frac=1, random_state=0).to_parquet(folder / "globe.parquet")
    ingest.ingest([str(folder / "globe.parquet")], str(folder / "globe.zarr"))
    return table, str(folder / "globe.zarr")


@given(
    st.floats(-90, 90) | st.sampled_from([90, -90, 86]),
    st.floats(-360, 360) | st.sampled_from([180, -180, 359.9]),
    st.sampled_from([150, 900, 4000, 25_000]),
)
def test_a_region_holds_what_the_haversine_says(globe, latitude, longitude, radius):
    table, location = globe
    lat, centre, turn = np.radians(table.latitude), np.radians(latitude), np.radians(table.longitude - longitude)
    haversine = np.sin((lat - centre) / 2) ** 2 + np.cos(lat) * np.cos(centre) * np.sin(turn / 2) ** 2
    expected = table.temperature[2 * 6371 * np.arcsin(np.sqrt(haversine.clip(0, 1))) <= radius]
    np.testing.assert_array_equal(
        np.sort(reading.Store(location).near((latitude, longitude), radius).values[:, 0]), expected
    )


def test_a_region_reads_few_chunks_and_xarray_opens_the_store(globe):
    opened = reading.Store(globe[1])
    opened.near((10, 20), 300)
    assert opened.chunk.cache_info().currsize <= 2 < 180_000 // reading.CHUNK_POINTS
    assert xr.open_zarr(globe[1]).temperature.sum().compute() == pytest.approx(globe[0].temperature.sum())


def test_ingest_keeps_what_read_keeps_and_counts_the_rest(tmp_path):
    paths = [str(write_profiles(tmp_path / f"{modes}.nc", modes)) for modes in ("RRR", "DD")]
    summary = ingest.ingest(paths, out := str(tmp_path / "s.zarr"))
    xr.testing.assert_equal(read(out), read(paths).sortby(["latitude", "pressure"]))
    assert (summary.points, summary.profiles, +summary.dropped) == (12, 3, {"another copy of the profile is kept": 8})
    with pytest.raises(InputError, match="--overwrite"):
        ingest.ingest(paths, out)
    with pytest.raises(InputError, match="already exists"):
        ingest.ingest(paths, str(tmp_path), overwrite=True)


def test_an_interrupted_ingest_leaves_the_old_store_or_none(tmp_path, monkeypatch):
    paths = [str(write_profiles(tmp_path / "a.nc"))]
    ingest.ingest(paths, str(tmp_path / "old.zarr"))
    monkeypatch.setattr(ingest, "_describe", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    for name in ("old.zarr", "new.zarr"):
        with pytest.raises(KeyboardInterrupt):
            ingest.ingest(paths, str(tmp_path / name), overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nc", "old.zarr"]
    assert read(tmp_path / "old.zarr").sizes["point"] == 12


def test_a_lost_chunk_or_a_newer_format_is_refused(tmp_path):
    ingest.ingest([str(write_profiles(tmp_path / "a.nc"))], str(out := tmp_path / "s.zarr"))
    (out / "temperature/c/0").unlink()
    with pytest.raises(InputError, match="lost chunk 0"):
        read(out)
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"]["gpuargo_store"] += 1
    (out / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="newer gpuargo"):
        read(out)
