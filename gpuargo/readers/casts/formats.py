"""Which archive a netCDF file or a Dataset is from, by the names of its variables."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from gpuargo.errors import InputError
from gpuargo.readers.arrays import Arrays, in_memory, of_dataset, tabulated
from gpuargo.readers.casts import cchdo, en4, wod
from gpuargo.readers.casts.screening import Casts
from gpuargo.readers.casts.variables import FileVariables
from gpuargo.readers.foreign import NotProfiles
from gpuargo.readers.headers import RawTable, is_read


def _format_of(names: Collection[str]) -> tuple[str, Any] | None:
    """Its name, and its module."""
    if wod.SIGN in names:
        return "the World Ocean Database", wod
    if en4.SIGN in names:
        return "EN4", en4
    if "woce_date" in names or ("expocode" in names and any(name.startswith("ctd_") for name in names)):
        return "CCHDO", cchdo
    return None


def wanted_among(names: Collection[str]) -> Callable[[str], bool]:
    """Says which of a file's variables are read."""
    known = _format_of(names)
    return known[1].VARIABLES.__contains__ if known else is_read


def from_arrays(arrays: Arrays, source: str) -> RawTable | Casts:
    known = _format_of([*arrays.variables, *arrays.others])
    if known is None:
        return tabulated(arrays, source)
    try:
        with np.errstate(invalid="ignore"):
            casts = known[1].read(FileVariables(arrays))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (KeyError, ValueError, IndexError, TypeError, OverflowError, ZeroDivisionError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:150]
        raise InputError(f"{source} is not laid out as {known[0]}'s files are ({problem}); fetch it again") from None
    if not casts.variables:
        raise NotProfiles(f"{source} has no temperature or salinity; leave it out")
    of_casts = casts.latitude, casts.longitude, casts.time, casts.platform, *casts.rejected.values()
    of_levels = (
        casts.cast,
        *(array for each in (casts.pressure, *casts.variables.values()) for array in vars(each).values()),
    )
    if any(len({array.shape for array in group}) > 1 for group in (of_casts, of_levels)):
        raise InputError(f"{source} is not laid out as {known[0]}'s files are (its lengths differ); fetch it again")
    return casts


def from_memory(table: Any, source: str) -> RawTable | Casts:
    """A DataFrame, Dataset or mapping."""
    if not hasattr(table, "data_vars"):
        return in_memory(table, source)
    return from_arrays(of_dataset(table, wanted_among([str(name) for name in table.variables])), source)
