"""A map's files in other hands: in NCO and GDAL, edited, made twice at once, or from a run that can only be read."""

import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import ocean

import gpuargo
from gpuargo.folder import Folder

OPTIONS = {"months": "all", "pressures": [100], "grid_degrees": 2}


def job_of(folder):
    regions = {"centres": [[-31, -22]], "radius_km": 500}
    return {"data": {"input": folder / "in.parquet"}, "regions": regions, "fit": {"models": ["m5"]}, "map": OPTIONS}


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("files")
    ocean.floats(8, 55, [100, 300]).to_parquet(folder / "in.parquet")
    gpuargo.run(job_of(folder), folder / "run", client)
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def program(*words):
    if not shutil.which(words[0]):
        pytest.skip(f"needs {words[0]}")
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert not done.stderr
    return done.stdout


def test_nco_joins_months_and_leaves_masked_cells_out_of_a_mean(finished, client, tmp_path):
    whole = xr.load_dataset(finished / "run/map.nc").temperature
    assert whole.isnull().any()
    run = gpuargo.Run(finished / "run", client)
    for month in ("2022-01", "2022-02"):
        run.map(tmp_path / f"{month}.nc", months=month)
    program("ncrcat", *sorted(tmp_path.glob("2022*.nc")), tmp_path / "joined.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "joined.nc").temperature, whole)
    program("ncwa", "-a", "latitude,longitude", "-v", "temperature", tmp_path / "joined.nc", tmp_path / "mean.nc")
    means = xr.load_dataset(tmp_path / "mean.nc").temperature
    np.testing.assert_allclose(means, whole.mean(("latitude", "longitude")), rtol=1e-5)


def test_gdal_knows_where_a_map_lies(finished):
    whole = xr.load_dataset(finished / "run/map.nc").temperature
    layer = f"NETCDF:{finished / 'run/map.nc'}:temperature"
    described = json.loads(program("gdalinfo", "-json", layer))
    assert "6378137" in described["coordinateSystem"]["wkt"] and described["bands"][0]["noDataValue"] > 1e19
    value = program("gdallocationinfo", "-valonly", "-b", "2", "-wgs84", layer, "-22.4", "-29.7")
    assert float(value) == pytest.approx(whole.sel(latitude=-30, longitude=-22)[1].item())


def test_only_means_are_called_means(finished, client):
    run = gpuargo.Run(finished / "run", client)
    mapped = run.map(fields=["potential_density"])
    means = {name for name in mapped if "time: mean" in mapped[name].attrs.get("cell_methods", "")}
    assert means == {name + end for name in ("temperature", "salinity") for end in ("", "_full", "_anomaly")}
    assert "cell_methods" not in run.series(pressures=[100], grid_degrees=2).temperature_sd.attrs


def test_an_edited_map_is_neither_copied_nor_lost(copy, client, caplog):
    right = xr.load_dataset(copy / "run/map.nc").temperature
    with netCDF4.Dataset(copy / "run/map.nc", "r+") as file:
        file["temperature"][:] += 273.15
    np.testing.assert_allclose(gpuargo.Run(copy / "run", client).map(copy / "again.nc").temperature, right)
    gpuargo.run(job_of(copy), copy / "run", client)
    np.testing.assert_allclose(xr.load_dataset(copy / "run/map.nc").temperature, right)
    assert xr.load_dataset(copy / "run/map.edited.nc").temperature.min() > 273 and "map.edited.nc" in caplog.text


def test_a_map_that_has_only_been_copied_is_used_again(copy, client, monkeypatch):
    (copy / "run/map.nc").touch()
    kriged = ocean.kriged_months(monkeypatch)
    gpuargo.Run(copy / "run", client).map(copy / "again.nc")
    assert not kriged


def test_the_same_product_can_be_asked_for_twice_at_once(copy, client):
    def series(_):
        return gpuargo.Run(copy / "run", client).series(pressures=[100], grid_degrees=2)

    with ThreadPoolExecutor(3) as threads:
        first, *others = threads.map(series, range(3))
    for other in others:
        xr.testing.assert_equal(other, first)
    assert not (copy / "run/maps").exists()


def test_a_run_that_can_only_be_read_is_mapped(copy, client, monkeypatch):
    write = Folder.write

    def refusing(self, name, *arguments, **options):
        if str(Folder(self.path(name))).startswith(str(copy / "run")):
            raise OSError(30, "Read-only file system")
        write(self, name, *arguments, **options)

    expected = gpuargo.Run(copy / "run", client).map(pressures=[300])
    monkeypatch.setattr(Folder, "write", refusing)
    monkeypatch.setattr(Folder, "is_writable", False)
    mapped = gpuargo.Run(copy / "run", client).map(copy / "deep.nc", pressures=[300])
    np.testing.assert_array_equal(mapped.temperature, expected.temperature)
    assert sorted(path.name for path in copy.iterdir()) == ["deep.nc", "in.parquet", "run"]
