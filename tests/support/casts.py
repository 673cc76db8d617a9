"""Ships' casts, in the files that instruments and archives write."""

import gsw
import numpy as np
import pandas as pd
import xarray as xr

import gpuargo

LEVELS = np.arange(10.0, 201, 10)


def rows(source, **options):
    return gpuargo.read(source, **options).to_dataframe()


def n_profiles(table):
    return len(table.drop_duplicates(["profile", "latitude", "longitude", "time"]))


def cast(latitude=12.25, longitude=-30.5, time="2021-06-05T09:40", pressure=LEVELS):
    table = pd.DataFrame(
        {"latitude": latitude, "longitude": longitude, "time": pd.Timestamp(time), "pressure": pressure}
    )
    return table.assign(
        temperature=(25 - table.pressure / 100).round(4), salinity=(36 - table.pressure / 1000).round(4)
    )


def write_exchange(path, table, station=1, clock="%H%M", bottles=False, **flags):
    when = table.time.iloc[0]
    stated = {"EXPOCODE": "33XX20210601", "STNNBR": station, "CASTNO": 1, "DATE": when.strftime("%Y%m%d")}
    stated |= {"LATITUDE": table.latitude.iloc[0], "LONGITUDE": table.longitude.iloc[0]}
    stated |= {"TIME": when.strftime(clock)} if clock else {}
    body = pd.DataFrame({"CTDPRS": table.pressure, "CTDTMP": table.temperature, "CTDSAL": table.salinity} | flags)
    above = "BOTTLE,1\n" if bottles else "CTD,1\n" + "".join(f"{key} = {value}\n" for key, value in stated.items())
    path.write_text(above + (body.assign(**stated) if bottles else body).to_csv(index=False) + "END_DATA\n")
    return path


def write_ragged(path, tables, first=1, degrees="f4", cast_flags=0, format="NETCDF4"):
    """As the World Ocean Database does."""
    table = pd.concat(tables)
    sizes = np.array([len(each) for each in tables])
    heads = table.iloc[np.cumsum(sizes) - sizes]
    variables = {
        "wod_unique_cast": ("casts", first + np.arange(len(tables), dtype="i4")),
        "lat": ("casts", heads.latitude.to_numpy(degrees)),
        "lon": ("casts", heads.longitude.to_numpy(degrees)),
        "time": ("casts", (heads.time - pd.Timestamp("1970")).to_numpy() / np.timedelta64(1, "D")),
        "Temperature_WODprofileflag": ("casts", np.zeros(len(tables), "i1") + np.int8(cast_flags)),
    }
    depth = -gsw.z_from_p(table.pressure.to_numpy(), table.latitude.to_numpy())
    for name, values in {"z": depth, "Temperature": table.temperature, "Salinity": table.salinity}.items():
        variables[name] = f"{name}_obs", np.asarray(values, "f4")
        variables[f"{name}_row_size"] = "casts", sizes.astype("i4")
    dataset = xr.Dataset(variables)
    dataset.time.attrs["units"] = "days since 1970-01-01"
    dataset.to_netcdf(path, format=format)
    return path


SEA_BIRD = """\
* Sea-Bird SBE19plus Data File:
** Ship: Example
** Latitude: 12 15.00 N
* NMEA Longitude = 030 30.00 W
* System UpLoad Time = Jun 07 2021 11:00:00
# nvalues = 7
# name 0 = prdM: Pressure, Strain Gauge [db]
# name 1 = potemp090C: Potential Temperature [ITS-90, deg C]
# name 2 = t168C: Temperature, 2 [IPTS-68, deg C]
# name 3 = t068C: Temperature [IPTS-68, deg C]
# name 4 = sal00: Salinity, Practical [PSU]
# name 5 = flag:  0.000e+00
# start_time = Jun 05 2021 09:40:00 [Instrument's time stamp, header]
# bad_flag = -9.990e-29
*END*
      2.000    19.9000    21.0000    20.0048    35.1000  0.000e+00
      4.000    18.9000    21.0000 -9.990e-29    35.2000  0.000e+00
      3.500    18.9000    21.0000    19.0000    35.2000 -9.990e-29
     20.000     9.9000    21.0000    10.0024    35.3000  0.000e+00
     30.000     4.9000    21.0000     5.0012    35.4000  0.000e+00
     15.000    14.9000    21.0000    15.0000    35.2500  0.000e+00
      1.000    19.9000    21.0000    20.0000    35.1000  0.000e+00
"""
ICE_TETHERED = """\
%ITP 41, profile 17: year day longitude(E+) latitude(N+) ndepths
2012  60.25000  -140.5000  75.2500  3
%year day pressure(dbar) temperature(C) salinity
2012  60.25030   8   -1.4500   27.1000
2012  60.25040  10   -1.4400       NaN
2012  60.25050  12   -1.2000   29.9000
%endofdat
"""
