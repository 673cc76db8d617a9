"""Satellites' files as they come, and what a run keeps of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.satellites import write_daily

import gpuargo
from gpuargo.folder import Folder
from gpuargo.gridded import surface_files
from gpuargo.gridded.kept_covariate import RegionCovariate
from gpuargo.points import Points
from gpuargo.store.ingest import in_turn
from gpuargo.sweep.gridded_inputs import Catalogue, aids_of, catalogued
from gpuargo.sweep.job import job_from

DAYS = pd.date_range("2022-01-29 12:00", "2022-03-02 12:00")
CENTRE = (-50.0, 0.0)  # The region lies across the seam of longitudes from 0.
PROFILES = Points.at(*CENTRE, [0, 0], np.array(["2022-02-01", "2022-02-27"], "M8[ns]"))


def formula(time, latitude, longitude):
    return (
        10
        + 0.1 * (time - np.datetime64("2022-02-15")) / np.timedelta64(1, "D")
        + 0.3 * (latitude + 50)
        + np.sin(np.radians(longitude)) * 5
    )


def field(degrees=1.0, days=DAYS, half_width=180):
    axes = {"time": days, "latitude": np.arange(-60, -40, degrees) + degrees / 2}
    axes["longitude"] = np.arange(-half_width, half_width, degrees) + degrees / 2
    grid = xr.Dataset(coords=axes)
    values = formula(grid.time, grid.latitude, grid.longitude)
    return values, (values.latitude < -55).broadcast_like(values)


def keep(tmp_path, covariate, before=None):
    job = job_from({"data": {"input": "-"}, "covariates": {"x": covariate}}, "the job", tmp_path)
    return catalogued(job, Folder(tmp_path / "run"), before or Catalogue(), PROFILES, [(CENTRE, 900.0)], in_turn)


def kept(tmp_path, covariate):
    name = keep(tmp_path, covariate).write(Folder(tmp_path / "run"))
    return RegionCovariate(aids_of(str(tmp_path / "run"), name).covariates[0], CENTRE, 900.0)


@pytest.mark.parametrize("layout", ["duacs", "oisst", "ostia", "zarr"])
def test_each_layout_gives_the_field_at_places_and_over_months_and_nothing_under_ice(tmp_path, layout):
    values, ice = field(0.05, DAYS, 3) if layout == "ostia" else field()
    if layout == "zarr":
        values.where(~ice).sortby("latitude", ascending=False).to_dataset(name="any").to_zarr(
            tmp_path / "in.zarr", consolidated=False
        )
    else:
        write_daily(tmp_path / "in", layout, values, ice)
    covariate = kept(tmp_path, "in.zarr" if layout == "zarr" else "in/*.nc")
    times = np.array(["2022-01-31T20", "2022-02-10T03", "2022-02-20"], "M8[ns]")
    places = Points.at([-50.2, -47.3, -51.9], [-1.1, 0.05, 1.2], 0, times)
    sample = covariate.at(places)
    np.testing.assert_allclose(sample.values, formula(times, places.latitude, places.longitude), atol=0.006)
    assert (sample.weights == 1).all()
    meridian = Points.at(np.linspace(-57, -50, 141), 0, 0, "2022-02-15")
    values, weights = covariate.at(meridian, monthly=True)
    assert values[-1] == pytest.approx(10, abs=0.006)
    assert (
        not weights[meridian.latitude < -55].any()
        and weights[-1] == 1
        and 0 <= np.diff(weights).min() <= np.diff(weights).max() < 0.1
    )
    assert not covariate.at(Points.at(*CENTRE, 0, "2022-03-20")).weights.any()


def test_only_files_that_have_changed_are_read_again(tmp_path, monkeypatch):
    values, ice = field(half_width=20)
    write_daily(tmp_path / "in", "duacs", values, ice)
    first = keep(tmp_path, "in")
    write_daily(tmp_path / "in", "duacs", values[-1:] + 0.1, ice[-1:])
    opened = []
    original = surface_files.files.open_gridded
    monkeypatch.setattr(
        surface_files.files, "open_gridded", lambda path, what: opened.append(path) or original(path, what)
    )
    second = keep(tmp_path, "in", first)
    assert {path[-11:-3] for path in opened} == {"20220301", "20220302"}
    assert np.array(second.changed_months(first), "M8[M]").astype(str).tolist() == ["2022-03"]
    (tmp_path / "in").rename(tmp_path / "moved")
    assert not keep(tmp_path, "moved", second).differs_from(second)


def test_files_that_cannot_serve_are_refused_with_the_reason(tmp_path):
    values, _ = field(half_width=20)
    values.to_dataset(name="a").assign(b=values).to_netcdf(tmp_path / "two.nc")
    values.assign_coords(time=values.time + np.timedelta64(900, "D")).to_netcdf(tmp_path / "later.nc")
    values.assign_coords(latitude=-values.latitude).to_netcdf(tmp_path / "north.nc")
    (values * np.nan).to_netcdf(tmp_path / "empty.nc")
    values.isel(time=0, drop=True).to_netcdf(tmp_path / "timeless.nc")
    values.expand_dims(depth=[0, 10]).to_netcdf(tmp_path / "deep.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "two.nc").read_bytes()[:500])
    for covariate, message in [
        ("two.nc", "several variables.*one of a, b"),
        ({"input": "two.nc", "variable": "c"}, "has no variable c"),
        ({"input": "two.nc", "varable": "a"}, "did you mean variable"),
        *((f"{name}.nc", "covariates.x covers none of the profiles") for name in ("later", "north", "empty")),
        (["later.nc", "north.nc"], "on another grid"),
        ("timeless.nc", "has no time"),
        ("deep.nc", "several of depth"),
        ("cut.nc", "cannot be read"),
        ("none/*.nc", "matches no netCDF file"),
    ]:
        with pytest.raises(gpuargo.InputError, match=message):
            keep(tmp_path, covariate)
