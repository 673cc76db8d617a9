"""The variables of a netCDF file as plain arrays, without trusting the file.

The C libraries read a cut-off classic file as zeros, and can crash or hang on a damaged one. So classic files go
through SciPy's reader, which is Python, and netCDF-4 files through a helper process that may die in our place.
"""

import atexit
import io
import json
import math
import signal
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.data.argo import FIELDS
from gpuargo.data.columns import canonical
from gpuargo.errors import InputError

MAX_ELEMENTS = 200_000_000
CLASSIC, MODERN = (b"CDF\x01", b"CDF\x02"), (b"\x89HDF", b"CDF\x05")


def _plain(name: str, data: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """Fill values as NaN, packing undone, and CF times as datetime64. Characters stay as they are."""
    if data.dtype.kind not in "fiu":
        return data.astype(str) if data.dtype.kind == "O" else data
    units = attributes.get("units", "")
    units = units.decode() if isinstance(units, bytes) else str(units)
    if " since " in units and name.upper() != "JULD":
        from xarray.coding.times import decode_cf_datetime

        fill = data == attributes.get("_FillValue", np.nan)
        return decode_cf_datetime(np.where(fill, np.nan, data) if fill.any() else data, units).astype("M8[ns]")
    if data.dtype.kind == "f" or "scale_factor" in attributes:
        missing = (data == attributes.get("_FillValue", np.nan)) | (data == attributes.get("missing_value", np.nan))
        data = np.where(missing, np.nan, data)
    if "scale_factor" in attributes or "add_offset" in attributes:
        data = data * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    return data


def _wanted(name: str) -> bool:
    return name.upper() in FIELDS or canonical(name) is not None


def _read_classic(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import netcdf_file

    # From memory, a declared size that the file does not hold fails before anything is allocated.
    with netcdf_file(io.BytesIO(path.read_bytes()), mmap=False) as file:
        return {n: _plain(n, v.data, v._attributes) for n, v in file.variables.items() if _wanted(n)}


def _read_modern(path: str) -> dict[str, np.ndarray]:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        variables = {name: variable for name, variable in file.variables.items() if _wanted(name)}
        for name, variable in variables.items():
            if math.prod(variable.shape) > MAX_ELEMENTS:
                raise ValueError(
                    f"{name} declares the shape {variable.shape}, over the limit of {MAX_ELEMENTS:,} values"
                )
        return {name: _plain(name, np.asarray(v[...]), v.__dict__) for name, v in variables.items()}


def _serve() -> None:
    """The helper: a path on each input line; a length and then an npz archive in reply."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for line in sys.stdin:
        path, reply = json.loads(line), io.BytesIO()
        signal.alarm(15 + Path(path).stat().st_size // 1_000_000)
        try:
            np.savez(reply, allow_pickle=False, **_read_modern(path))
        except Exception as error:
            np.savez(reply := io.BytesIO(), _error=str(error))
        signal.alarm(0)
        sys.stdout.buffer.write(len(reply.getvalue()).to_bytes(8) + reply.getvalue())
        sys.stdout.buffer.flush()


class _Helper:
    def __init__(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()
        atexit.register(self._stop)

    def _stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
        self._process = None

    def read(self, path: Path) -> dict[str, np.ndarray]:
        with self._lock:
            if self._process is None:
                command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
                self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            try:
                self._process.stdin.write(json.dumps(str(path.resolve())).encode() + b"\n")
                self._process.stdin.flush()
                if not (reply := self._process.stdout.read(int.from_bytes(self._process.stdout.read(8)))):
                    raise ValueError("the netCDF library crashed or hung on it")
                arrays = dict(np.load(io.BytesIO(reply), allow_pickle=False))
                if "_error" in arrays:
                    raise ValueError(str(arrays["_error"]))
            except BaseException:  # After a failure the library's state is not to be trusted with the next file.
                self._stop()
                raise
            return arrays


_helper = _Helper()


def read_netcdf(path: Path, magic: bytes) -> dict[str, np.ndarray]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _read_classic(path) if magic in CLASSIC else _helper.read(path)
    except Exception as error:
        raise InputError(f"{path} is not readable as netCDF ({str(error)[:150]}); fetch it again") from None


if __name__ == "__main__":
    _serve()
