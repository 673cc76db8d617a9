"""The Met Office's EN4 profiles."""

import re

import numpy as np

from gpuargo.readers.casts import identity
from gpuargo.readers.casts.screening import Casts, Measured, pressure_of
from gpuargo.readers.casts.variables import FileVariables

SIGN = "DEPH_CORRECTED"
# Each variable, and the name that its flags go by. TEMP is in situ, and shares those of potential temperature.
_OURS = {"temperature": ("TEMP", "POTM"), "salinity": ("PSAL_CORRECTED", "PSAL")}
VARIABLES = {SIGN, "LATITUDE", "LONGITUDE", "JULD", "POSITION_QC", "PLATFORM_NUMBER", "PROJECT_NAME", "WMO_INST_TYPE"}
VARIABLES |= {each for name, stem in _OURS.values() for each in (name, f"{stem}_CORRECTED_QC", f"PROFILE_{stem}_QC")}
_BATHYTHERMOGRAPHS = re.compile(rb"WOD..[XM]BT|GTSPP(XB|MB|BA)")  # by the project, which names the source and type


def read(file: FileVariables) -> Casts:
    depth = file.numbers(SIGN)
    count = len(depth)
    present = ~np.isnan(depth)
    cast = np.nonzero(present)[0]
    variables = {}
    for ours, (name, stem) in _OURS.items():
        good = file.flags(f"{stem}_CORRECTED_QC", depth.shape) == b"1"
        good &= (file.flags(f"PROFILE_{stem}_QC", (count,)) != b"4")[:, None]
        variables[ours] = Measured(file.numbers(name)[present], good[present])
    project = file.texts("PROJECT_NAME", count)
    codes = identity.instrument_codes(file.texts("WMO_INST_TYPE", count))
    by_project = np.array([_BATHYTHERMOGRAPHS.match(name) is not None for name in project.tolist()], bool)
    latitude = file.numbers("LATITUDE")
    return Casts(
        "EN4",
        latitude,
        file.numbers("LONGITUDE"),
        file.times("JULD"),
        file.texts("PLATFORM_NUMBER", count),
        cast,
        Measured(pressure_of(depth[present], latitude[cast]), np.ones(len(cast), bool)),
        variables,
        {
            identity.BATHYTHERMOGRAPH: by_project | identity.are_bathythermographs(codes),
            "bad position": file.flags("POSITION_QC", (count,)) == b"4",
        },
        identity.are_floats(codes) & ~np.strings.startswith(project, b"ARGOD"),
    )
