"""Derived fields and density surfaces, against gsw on the map's own columns, and their errors against the truth."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ocean

import gpuargo
from gpuargo.points import Points, scramble
from gpuargo.products.chunks import planning
from gpuargo.products.maps.mapping import make_map
from gpuargo.products.series.summing import make_series
from gpuargo.seawater import derived, surfaces
from gpuargo.seawater.geostrophy import Neighbours
from gpuargo.seawater.mapped_water import COLUMN_PRESSURES, MappedWater
from gpuargo.seawater.water import WaterColumns
from gpuargo.simulated.basin import Basin
from gpuargo.sweep.product_tables import Map, Series

BOX = (-36, -26, -30, -14)
INSIDE = (-34, -28, -27, -17)
FINE = np.arange(0, 2001, 10.0)
PRESSURES = [20, 130, 500, 1500]
FIELDS = [name for name in derived.FIELDS if name != derived.MIXED_LAYER] + ["isotherm_depth_12", "isotherm_depth_7.5"]
MONTH = {"months": "2022-03", "bounds": INSIDE}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return ocean.fitted_run(
        tmp_path_factory.mktemp("fields"), ocean.floats(16, 150, COLUMN_PRESSURES, BOX), [(-31, -22)]
    )


@pytest.fixture(scope="module")
def mapped(run):
    return make_map(run, Map(**MONTH, pressures=PRESSURES, fields=FIELDS), None).isel(time=0)


@pytest.fixture(scope="module")
def columns(run):
    fine = make_map(run, Map(**MONTH, pressures=FINE.tolist()), None).isel(time=0)
    return with_teos(fine[["temperature", "salinity"]].astype(float))


def with_teos(water):
    water["SA"] = gsw.SA_from_SP(water.salinity, water.pressure, water.longitude, water.latitude)
    water["CT"] = gsw.CT_from_t(water.SA, water.temperature, water.pressure)
    water["sigma"] = gsw.sigma0(water.SA, water.CT)
    water["depth"] = -gsw.z_from_p(water.pressure, water.latitude) + 0 * water.SA
    water = water.transpose("pressure", "latitude", "longitude")
    water["height"] = water.SA.dims, gsw.geo_strf_dyn_height(water.SA.values, water.CT.values, FINE, 2000)
    return water


def at_crossing(rising, threshold, values):
    def first(rising, threshold, values):
        k = np.argmax(rising >= threshold)
        return np.interp(threshold, rising[k - 1 : k + 1], values[k - 1 : k + 1]) if k else np.nan

    return xr.apply_ufunc(
        first, rising, threshold, values, input_core_dims=[["pressure"], [], ["pressure"]], vectorize=True
    )


def by_definition(water):
    squared, middles = gsw.Nsquared(
        water.SA.values, water.CT.values, FINE[:, None, None], water.latitude.values[:, None]
    )
    squared = xr.DataArray(squared, water.isel(pressure=slice(1, None)).SA.coords).assign_coords(
        pressure=middles[:, 0, 0]
    )
    metres = 111_195
    east = -water.height.differentiate("latitude") / metres / gsw.f(water.latitude)
    north = (
        water.height.differentiate("longitude") / metres / np.cos(np.radians(water.latitude)) / gsw.f(water.latitude)
    )
    warmed = gsw.specvol_anom_standard(35.16504, water.CT, water.pressure).integrate("pressure") * 1e4 / 9.7963
    steric = water.height.sel(pressure=0, drop=True) / 9.7963
    below = water.sel(pressure=slice(10, None))
    top = water.sel(pressure=10, drop=True)
    isothermal = at_crossing(-below.CT, 0.2 - top.CT, below.depth)
    fields = {
        "conservative_temperature": water.CT,
        "absolute_salinity": water.SA,
        "potential_density": water.sigma,
        "buoyancy_frequency_squared": squared.interp(pressure=PRESSURES),
        "barrier_layer_thickness": isothermal - at_crossing(below.sigma, gsw.sigma0(top.SA, top.CT - 0.2), below.depth),
        "dynamic_height": water.height,
        "geostrophic_velocity": np.hypot(east, north),
        "geostrophic_velocity_east": east,
        "geostrophic_velocity_north": north,
        "steric_height": steric,
        "thermosteric_height": warmed,
        "halosteric_height": steric - warmed,
        "isotherm_depth_12": at_crossing(-water.temperature, -12, water.depth),
        "isotherm_depth_7p5": at_crossing(-water.temperature, -7.5, water.depth),
    }
    return xr.Dataset(fields).sel(pressure=PRESSURES)


def size(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def test_each_field_agrees_with_gsw_on_the_maps_own_columns(mapped, columns):
    tolerances = {"buoyancy": 1e-7, "barrier": 0.1, "dynamic": 0.02, "geostrophic": 5e-4, "isotherm": 3}
    for name, expected in by_definition(columns).items():
        tolerance = tolerances.get(name.split("_")[0], 3e-3 if "steric" in name else 1e-4)
        assert mapped[name].notnull().all() and (mapped[f"{name}_sd"] > 0).all(), name
        assert abs(mapped[name] - expected).max() < tolerance, name


def test_surfaces_of_density_lie_where_the_columns_have_that_density(run, columns):
    mapped = make_map(run, Map(**MONTH, densities=[20, 26.5, 27.2, 29], members=3), None).isel(time=0)
    assert mapped.depth.sel(density=[20, 29]).isnull().all() and mapped.depth_members.sizes["member"] == 3
    for density in (26.5, 27.2):
        for name, tolerance in {"depth": 3, "temperature": 0.02, "salinity": 0.004}.items():
            expected = at_crossing(columns.sigma, density, columns[name])
            assert abs(mapped[name].sel(density=density) - expected).max() < tolerance


def test_velocity_has_no_seam_between_chunks_and_a_series_counts_each_cell_once(run, mapped, monkeypatch):
    options = {"months": "2022-03", "pressures": [130], "fields": ["geostrophic_velocity"]}
    box = Series(**options, bounds=(-34.5, -27.5, -27.5, -16.5))
    monkeypatch.setattr(planning, "MOST_NUMBERS", 80_000)
    in_pieces = make_map(run, Map(**options, bounds=INSIDE), None).isel(time=0)
    for name in ("geostrophic_velocity_east", "geostrophic_velocity_north_sd"):
        np.testing.assert_allclose(in_pieces[name], mapped[name].sel(pressure=[130]), atol=2e-4)
    mean = in_pieces.geostrophic_velocity_east.weighted(np.cos(np.radians(mapped.latitude))).mean()
    assert make_series(run, box, None).geostrophic_velocity_east.item() == pytest.approx(mean.item(), rel=2e-3)


def test_velocity_wraps_round_the_globe_and_is_masked_at_the_equator():
    from gpuargo.products.layout.grid import Grid

    latitudes, longitudes = np.array([0.0, 2, 4]), np.arange(-180, 180, 30.0)
    grid = Grid(latitudes, longitudes, np.arange(36), np.ones((36, 1), bool), np.zeros((36, 0)))
    piece = grid.cut(slice(0, 4), slice(0, 4), with_rim=True)
    height = np.sin(np.radians(piece.places.longitude) + 1)[:, None, None]
    north = Neighbours.on_grid(piece.latitudes, piece.longitudes, piece.kept).velocity(height)[1]
    north = north.reshape(piece.shape)[piece.inner]
    slope = np.cos(np.radians(longitudes[:4]) + 1) * np.sinc(1 / 6) / (6371e3 * np.cos(np.radians(4)))
    assert np.isnan(north[:2]).all()
    np.testing.assert_allclose(north[2], slope / gsw.f(4), rtol=1e-6)


def test_a_barrier_layer_lies_under_fresh_water_and_an_isotherm_that_outcrops_is_masked():
    temperature = np.interp(COLUMN_PRESSURES, [0, 60, 100, 2000], [28, 28, 20, 3])
    salinity = np.interp(COLUMN_PRESSURES, [0, 20, 30], [32, 32, 34])
    versions = np.array([0, -9.0])
    water = WaterColumns(
        Points.at(15, 88, 0),
        COLUMN_PRESSURES,
        temperature[None, :, None] + versions,
        salinity[None, :, None] + 0 * versions,
    )
    assert surfaces.barrier_layer_thickness(water)[0, 0] == pytest.approx(40.5, abs=1)
    np.testing.assert_allclose(surfaces.isotherm_depth(water, 24), [[79.5, 5]], atol=0.1)
    assert np.isnan([surfaces.isotherm_depth(water, degrees) for degrees in (29, 2)]).all()


@pytest.mark.parametrize("name", ["isotherm_depth", "isotherm_depth_200", "isotherm_depth_20_sd", "speed"])
def test_an_unknown_field_is_refused_with_the_list(run, name):
    with pytest.raises(gpuargo.InputError, match=f"fields.0. is '{name}'; use one of .*isotherm_depth_20"):
        gpuargo.open_run(str(run.folder)).map(fields=[name])


def true_water(basin, latitudes, longitudes, time):
    places = Points.at(latitudes[:, None], longitudes, 0, time)
    truth = basin.truth(places, FINE, pd.Timestamp(time).days_in_month).reshape(len(latitudes), len(longitudes), -1, 2)
    axes = {"latitude": latitudes, "longitude": longitudes, "pressure": FINE}
    return with_teos(
        xr.Dataset({"temperature": (list(axes), truth[..., 0]), "salinity": (list(axes), truth[..., 1])}, axes)
    )


@pytest.mark.slow
def test_the_errors_of_fields_transports_and_differences_hold_in_simulated_oceans(tmp_path):
    from gpuargo.products.section.making import make_section
    from gpuargo.sweep.product_tables import Section

    months = "2022-02:2022-12"
    boxes = {"west": (-34.5, -27.5, -27.5, -22.5), "east": (-34.5, -27.5, -22.5, -16.5)}
    errors = {}
    for seed in range(4):
        basin = Basin(BOX, seed, season=1.0)  # whose water is stable all year, as a map's is
        table = gpuargo.read(basin.profiles(14, 400, COLUMN_PRESSURES)).to_dataframe()
        run = ocean.fitted_run(tmp_path / str(seed), table, [(-31, -22)])
        mapped = make_map(run, Map(months=months, bounds=INSIDE, pressures=PRESSURES, fields=FIELDS, members=60), None)
        series = make_series(run, Series(months=months, boxes=boxes, pressures=[130], fields=["steric_height"]), None)
        paths = [[(-34, longitude), (-28, longitude)] for longitude in (-27, -22, -17)]
        sections = [make_section(run, Section(through=path, months=months, pressures=[10]), None) for path in paths]
        for time in mapped.time.values:
            water = true_water(basin, mapped.latitude.values, mapped.longitude.values, time)
            truth = by_definition(water).assign(temperature=water.temperature)
            found = mapped.sel(time=time)
            for name in set(truth) - {"temperature"}:
                errors.setdefault(name, []).append((found[name] - truth[name]) / found[f"{name}_sd"])
            parts = [truth.sel(longitude=slice(*box[2:]), pressure=130) for box in boxes.values()]
            west, east = (part.weighted(np.cos(np.radians(part.latitude))).mean() for part in parts)
            found = series.sel(box="west - east", time=time).squeeze()
            for name in ("temperature", "steric_height"):
                errors.setdefault(f"{name} of boxes", []).append(
                    (found[name] - (west - east)[name]) / found[f"{name}_sd"]
                )
            for section in sections:
                summed = water.height.sel(longitude=section.longitude[0].item()).integrate("pressure") * 0.99
                true = (summed.diff("latitude") / gsw.f(summed.latitude[1:] - 0.5)).sum() / 1e6
                found = section.sel(time=time)
                errors.setdefault("transport", []).append((found.transport - true) / found.transport_sd)
    sizes = {name: round(size(each), 2) for name, each in errors.items()}
    assert sizes == pytest.approx(dict.fromkeys(sizes, 1), abs=0.2)


@pytest.mark.slow
def test_intervals_cover_the_isotherms_and_dynamic_heights_of_withheld_real_profiles(real, tmp_path):
    """The members of a prediction are those of a new measurement, and so count the noise of one profile."""
    table = gpuargo.read(real / "data/argo/indian_ocean.parquet").to_dataframe()
    table = table[table.latitude.between(-28, 2) & table.longitude.between(55, 90)]
    is_withheld = scramble(table.float_id.values) % 4 == 0
    run = ocean.fitted_run(tmp_path, table[~is_withheld], [(-8, 65), (-8, 80), (-19, 65), (-19, 80)])
    profiles = [
        rows.sort_values("pressure")
        for _, rows in table[is_withheld].dropna(subset=["temperature", "salinity"]).groupby("profile")
        if rows.pressure.min() < 15 and rows.pressure.max() > 1950
    ]
    heads = pd.DataFrame([rows.iloc[0] for rows in profiles])
    targets = ocean.columns(heads.latitude.values, heads.longitude.values, COLUMN_PRESSURES, heads.time.values)
    predicted = gpuargo.open_run(str(run.folder)).predict(targets, members=60)
    versions = []
    for name in ("temperature", "salinity"):
        measured = np.concatenate([np.interp(COLUMN_PRESSURES, rows.pressure, rows[name]) for rows in profiles])
        side_by_side = np.column_stack([predicted[f"{name}_full"], measured, predicted[f"{name}_members"]])
        versions.append(side_by_side.reshape(len(profiles), len(COLUMN_PRESSURES), -1))
    places = Points.at(heads.latitude.values, heads.longitude.values, 0)
    water = MappedWater(WaterColumns(places, COLUMN_PRESSURES, *versions), np.array([10.0]))
    for name, field in derived.computed(["isotherm_depth_20", "dynamic_height"], water).items():
        field = field.reshape(len(profiles), -1)
        errors = (field[:, 1:] - field[:, :1])[np.isfinite(field).all(1)]
        covered = abs(errors[:, 0]) < 1.645 * np.sqrt(np.mean(errors[:, 1:] ** 2, 1))
        assert len(covered) > 100 and covered.mean() >= 0.85, name
