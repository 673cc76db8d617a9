"""Files that we know and do not read, each refused by its name and with the way to convert it."""

import re
from collections.abc import Iterable, Mapping

from gpuargo.errors import InputError

_COLUMNS = "columns latitude, longitude, time, pressure, temperature and salinity"
_WOD = "the World Ocean Database's text", "order the same casts as netCDF"
_GLIDER = (
    "a glider's time series",
    f"give each dive one position and time in a table with {_COLUMNS}, or take its profiles from CORA or EN4",
)
_BY_HEAD = {
    rb"MATLAB \d": ("a MATLAB .mat file", f"save a table with {_COLUMNS}, by writetable"),
    rb"RD[XAB]\d\n|X\n\0\0\0": ("an R .rda or .rds file", f"save a data frame with {_COLUMNS}, by write.csv"),
    rb"\s*(\[\s*)?\{\s*\"": (
        "JSON, as from Argovis",
        f"flatten it with pandas.json_normalize to a table with {_COLUMNS}",
    ),
    rb"#-{20,}[^\n]*\nCAST\b": _WOD,
    rb"[ABCQ]\d{8,}[A-Z]{2}\d": _WOD,
}
_BY_VARIABLE = {
    "profile_lat": _GLIDER,
    "temperature_observation_weights": ("an EN4 analysis", "it is already a map; use EN4's profiles"),
}
_NOT_PROFILES_NAME = re.compile(r"\d+_(meta|tech|B?[RD]?traj)\.nc(\.gz)?|B[RD]\d+_\d+D?\.nc(\.gz)?|.*_index\.csv")


class NotProfiles(InputError):
    """One of the other files in a float's folder. Among several inputs it is passed over."""


class Unusable(InputError):
    """A sound file without a value that counts. Among several inputs it is named and skipped, unless strictly."""


def _refusal(source: str, what: str, remedy: str) -> InputError:
    return InputError(f"{source} is {what}, which gpuargo does not read; {remedy}")


def check_head(head: bytes, source: str) -> None:
    for pattern, (what, remedy) in _BY_HEAD.items():
        if re.match(pattern, head):
            raise _refusal(source, what, remedy)


def check_variables(names: Iterable[str], source: str) -> None:
    for name in names:
        if name in _BY_VARIABLE:
            raise _refusal(source, *_BY_VARIABLE[name])


def check_not_glider(attributes: Mapping[str, str], pressure_dimensions: list[int], source: str) -> None:
    """Along one dimension, each of a glider's samples has a position of its own, and would pass for a profile."""
    if pressure_dimensions[:1] == [1] and re.search("glider", " ".join(attributes.values()), re.I):
        raise _refusal(source, *_GLIDER)


def check_argo_type(kind: str, source: str) -> None:
    """`kind` is a file's DATA_TYPE."""
    if re.search("glider", kind, re.I):
        raise _refusal(source, *_GLIDER)
    if re.search("meta|traj|tech", kind):
        raise NotProfiles(f"{source} holds {kind}, not profiles; use the float's _prof.nc file")
    if kind.startswith("B-"):
        raise NotProfiles(
            f"{source} is a biogeochemical file, without temperature or salinity; use the core or synthetic file"
        )


def named_as_other(file_name: str) -> bool:
    """Whether the GDAC's name for a file already shows that it holds no profiles of temperature or salinity."""
    return _NOT_PROFILES_NAME.fullmatch(file_name) is not None
