"""What CORA adds to Argo's layout: other instruments, whose platform and cycle name no cast, and depths."""

import re

import numpy as np

from gpuargo.readers.arrays import strings
from gpuargo.readers.casts import identity
from gpuargo.readers.casts.screening import pressure_of
from gpuargo.readers.parsing import without_fills

Fields = dict[str, np.ndarray]  # under Argo's names, each (profiles, levels) or (profiles, 1)
_KIND_IN_NAME = re.compile(r"_(?:PR|TS)_([A-Z]{2})(?:_[^/]*)?\.nc")  # as Coriolis names its files


def _numbers(fields: Fields, name: str) -> np.ndarray:
    return without_fills(fields.get(name, np.full((1, 1), np.nan)).astype(float))


def with_pressures(fields: Fields) -> Fields:
    """Profiles that have depths alone get pressures, with the depths' flags."""
    if "DEPH" not in fields or fields["DEPH"].dtype.kind != "f" or "LATITUDE" not in fields:
        return fields
    lacking = (np.isnan(_numbers(fields, "PRES")) & np.isnan(_numbers(fields, "PRES_ADJUSTED"))).all(1, keepdims=True)
    latitude = _numbers(fields, "LATITUDE")
    fields = dict(fields)
    for ending in ("", "_ADJUSTED")[: 1 + any(name.endswith("_ADJUSTED") for name in fields)]:
        depth = f"DEPH{ending}" if f"DEPH{ending}" in fields else "DEPH"
        pressure = f"PRES{ending}"
        fields[pressure] = np.where(lacking, pressure_of(_numbers(fields, depth), latitude), _numbers(fields, pressure))
        flags = [strings(fields.get(f"{name}_QC", np.full((1, 1), b"1"))) for name in (depth, pressure)]
        fields[f"{pressure}_QC"] = np.where(lacking, *flags)
    return fields


def instruments(fields: Fields, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Which profiles are not floats', and which of those are bathythermographs'."""
    count = len(fields["LATITUDE"])
    match = _KIND_IN_NAME.search(source)
    kind = match[1] if match else "PF"
    others = np.full(count, kind != "PF")
    bathythermographs = np.full(count, kind in ("XB", "BA"))
    if "WMO_INST_TYPE" in fields:
        codes = identity.instrument_codes(strings(fields["WMO_INST_TYPE"][:, 0]))
        by_call_sign = ~np.strings.isdigit(strings(fields["PLATFORM_NUMBER"][:, 0]))
        others |= (by_call_sign | ((codes > 0) & (codes < 999))) & ~identity.are_floats(codes)
        bathythermographs |= identity.are_bathythermographs(codes)
    return others, bathythermographs
