"""Small files in the GDAC's multi-profile layout, made up for the tests."""

import netCDF4
import numpy as np


def write_profiles(path, modes="RAD", float_id=1900001, first_cycle=1, form="NETCDF3_CLASSIC", edit=None):
    """Four levels a profile. Raw temperatures are 10 to 13, and adjusted ones 0.5 higher."""
    n = len(modes)

    def text(values, width):
        return np.array([value.ljust(width) for value in values], f"S{width}").view("S1").reshape(len(values), width)

    fields = {
        "DATA_TYPE": (("S16",), text(["Argo profile"], 16)[0]),
        "PLATFORM_NUMBER": (("N_PROF", "S8"), text([str(float_id)] * n, 8)),
        "VERTICAL_SAMPLING_SCHEME": (("N_PROF", "S16"), text(["Primary sampling"] * n, 16)),
        "CYCLE_NUMBER": (("N_PROF",), np.arange(n, dtype="i4") + first_cycle),
        "LATITUDE": (("N_PROF",), -20.0 + np.arange(n) / 10),
        "LONGITUDE": (("N_PROF",), np.full(n, 80.0)),
        "JULD": (("N_PROF",), 24106.5 + 10 * (np.arange(n) + first_cycle - 1)),
        "PRES_ADJUSTED_ERROR": (("N_PROF", "N_LEVELS"), np.full((n, 4), 2.4, "f4")),
    }
    for name, letters in {"DATA_MODE": modes, "DIRECTION": "A" * n, "POSITION_QC": "1" * n, "JULD_QC": "1" * n}.items():
        fields[name] = ("N_PROF",), np.array(list(letters), "S1")
    for name, values in {
        "PRES": [5, 100, 900, 1990],
        "TEMP": [13, 12, 11, 10],
        "PSAL": [35, 35.25, 34.5, 34.75],
    }.items():
        for suffix, shift in (("", 0), ("_ADJUSTED", 0.5)):
            fields[name + suffix] = ("N_PROF", "N_LEVELS"), (np.tile(values, (n, 1)) + shift).astype("f4")
            fields[f"{name}{suffix}_QC"] = ("N_PROF", "N_LEVELS"), np.full((n, 4), b"1", "S1")
    if edit:
        edit({name: values for name, (_, values) in fields.items()})
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in {"N_PROF": n, "N_LEVELS": 4, "S8": 8, "S16": 16}.items():
            file.createDimension(name, size)
        for name, (dimensions, values) in fields.items():
            file.createVariable(name, values.dtype, dimensions)[...] = values
    return path
