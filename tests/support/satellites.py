"""Gridded files in the layouts of the real products."""

import numpy as np
import pandas as pd
import xarray as xr

DAYS_SINCE = {"duacs": "days since 1950-01-01 00:00:00", "oisst": "days since 1978-01-01 12:00:00"}


def _duacs(field, ice):
    """Metres in 32 bits, on longitudes from -180, with a second field beside it."""
    dataset = xr.Dataset({"adt": field + 1, "sla": field, "flag_ice": ice.astype("int32")})
    dataset.sla.attrs = {"units": "m", "standard_name": "sea_surface_height_above_sea_level"}
    packing = {"dtype": "int32", "scale_factor": 1e-4, "_FillValue": -2147483647}
    return dataset, {"sla": packing, "time": {"units": DAYS_SINCE["duacs"], "dtype": "float32"}}


def _oisst(field, ice):
    """Celsius in hundredths, on longitudes from 0, with a depth of one level. Open water has no value of ice."""
    dataset = xr.Dataset({"sst": field, "anom": 0 * field, "ice": (0.8 * ice).where(ice)})
    dataset = dataset.expand_dims(zlev=[0.0], axis=1).rename(latitude="lat", longitude="lon")
    dataset = dataset.assign_coords(lon=dataset.lon % 360).sortby("lon")
    dataset.sst.attrs = {"units": "Celsius", "valid_min": np.int16(-300), "valid_max": np.int16(4500)}
    dataset.ice.attrs = {"units": "%"}
    packing = {"dtype": "int16", "scale_factor": np.float32(0.01), "add_offset": np.float32(0), "_FillValue": -999}
    return dataset, {"sst": packing, "ice": packing, "time": {"units": DAYS_SINCE["oisst"], "dtype": "float32"}}


def _ostia(field, ice):
    """Kelvin about an offset, with its times in seconds."""
    dataset = xr.Dataset({"analysed_sst": field + 273.15, "analysis_error": 0 * field, "sea_ice_fraction": 0.8 * ice})
    dataset = dataset.rename(latitude="lat", longitude="lon")
    dataset.analysed_sst.attrs = {"units": "kelvin", "valid_min": np.int16(-300), "valid_max": np.int16(4500)}
    packing = {
        "dtype": "int16",
        "scale_factor": np.float32(0.01),
        "add_offset": np.float32(273.15),
        "_FillValue": -32768,
    }
    return dataset, {"analysed_sst": packing, "time": {"units": "seconds since 1981-01-01 00:00:00", "dtype": "int32"}}


def write_daily(folder, layout, field, ice):
    """`field` and the mask `ice` are along time, latitude and longitude."""
    folder.mkdir(exist_ok=True)
    dataset, encoding = {"duacs": _duacs, "oisst": _oisst, "ostia": _ostia}[layout](field, ice)
    for k, day in enumerate(pd.to_datetime(field.time.values)):
        dataset.isel(time=[k]).to_netcdf(folder / f"{layout}_{day:%Y%m%d}.nc", encoding=encoding)


def write_atlas(folder, climatology):
    """As the World Ocean Atlas: a file for each variable and month, down to 1500 m, and one for the year, deeper.

    `climatology` is along month, depth, lat and lon.
    """
    folder.mkdir(exist_ok=True)
    for letter, name in (("t", "temperature"), ("s", "salinity")):
        for code in range(13):
            field = (
                climatology[name].sel(month=code, depth=slice(1500), drop=True)
                if code
                else climatology[name].mean("month")
            )
            time = xr.Variable("time", [371.5 + code if code else 378.0], {"units": "months since 1955-01-01 00:00:00"})
            dataset = xr.Dataset({f"{letter}_mn": field + 5, f"{letter}_an": field}).expand_dims("time")
            dataset.depth.attrs = {"units": "meters", "positive": "down"}
            dataset.assign_coords(time=time).to_netcdf(folder / f"woa23_decav_{letter}{code:02}_01.nc")


def write_roemmich_gilson(path, climatology):
    """Their annual cycle, on longitudes from 20.5 to 379.5. `climatology` is along month, pressure, lat and lon."""
    climatology = climatology.rename(month="TIME", pressure="PRESSURE", lat="LATITUDE", lon="LONGITUDE")
    fields = {}
    for name in ("temperature", "salinity"):
        mean = climatology[name].mean("TIME")
        fields |= {f"ARGO_{name.upper()}_MEAN": mean, f"ARGO_{name.upper()}_ANNUAL_ANOMALY": climatology[name] - mean}
    time = xr.Variable("TIME", np.arange(12) + 0.5, {"units": "months since 0000-01-01 00:00:00"})
    dataset = xr.Dataset(fields).assign_coords(TIME=time, LONGITUDE=(climatology.LONGITUDE - 20) % 360 + 20)
    dataset.PRESSURE.attrs = {"units": "dbar"}
    dataset.to_netcdf(path)
