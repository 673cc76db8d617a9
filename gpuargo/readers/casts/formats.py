"""Which archive a netCDF file or a Dataset is from, by the names of its variables."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gpuargo.errors import InputError
from gpuargo.readers.arrays import Arrays, Window, in_memory, names_in_table, of_dataset, tabulated
from gpuargo.readers.casts import cchdo, en4, wod
from gpuargo.readers.casts.screening import Casts
from gpuargo.readers.casts.variables import FileVariables
from gpuargo.readers.foreign import NotProfiles
from gpuargo.readers.headers import RawTable


def _format_of(names: Collection[str]) -> tuple[str, Any] | None:
    """Its name, and its module."""
    if wod.SIGN in names:
        return "the World Ocean Database", wod
    if en4.SIGN in names:
        return "EN4", en4
    if "woce_date" in names or ("expocode" in names and any(name.startswith("ctd_") for name in names)):
        return "CCHDO", cchdo
    return None


def names_read(standard_names: Mapping[str, str]) -> dict[str, str]:
    """As `names_in_table`, for a file of any format."""
    known = _format_of(standard_names)
    if known is None:
        return names_in_table(standard_names)
    return {name: name for name in standard_names if name in known[1].VARIABLES}


def is_ragged(names: Collection[str]) -> bool:
    """Whether it is a file of many casts, which is read in `windows`."""
    return wod.SIGN in names and "z_row_size" in names


def windows(row_sizes: Arrays, source: str) -> list[Window]:
    try:
        return wod.windows(FileVariables(row_sizes), row_sizes.lengths)
    except (KeyError, ValueError, TypeError) as error:
        raise _wrong_layout(source, "the World Ocean Database", error) from None


def _wrong_layout(source: str, archive: str, error: Exception) -> InputError:
    problem = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:150]
    return InputError(f"{source} is not laid out as {archive}'s files are ({problem}); fetch it again")


def from_arrays(arrays: Arrays, source: str) -> RawTable | Casts:
    known = _format_of([*arrays.variables, *arrays.others])
    if known is None:
        return tabulated(arrays, source)
    try:
        with np.errstate(invalid="ignore"):
            casts = known[1].read(FileVariables(arrays))
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None
    except (KeyError, ValueError, IndexError, TypeError, OverflowError, ZeroDivisionError) as error:
        raise _wrong_layout(source, known[0], error) from None
    if not casts.variables:
        raise NotProfiles(f"{source} has no temperature or salinity; leave it out")
    of_casts = casts.latitude, casts.longitude, casts.time, casts.platform, *casts.rejected.values()
    of_casts += (casts.station,) if isinstance(casts.station, np.ndarray) else ()
    of_levels = (
        casts.cast,
        *(array for each in (casts.pressure, *casts.variables.values()) for array in vars(each).values()),
    )
    if any(len({array.shape for array in group}) > 1 for group in (of_casts, of_levels)):
        raise _wrong_layout(source, known[0], ValueError("its lengths differ"))
    return casts


def from_memory(table: Any, source: str) -> RawTable | Casts:
    """A DataFrame, Dataset or mapping."""
    if not hasattr(table, "data_vars"):
        return in_memory(table, source)
    return from_arrays(of_dataset(table, names_read), source)
