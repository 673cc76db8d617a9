"""The variables of a netCDF file as they are stored, without trusting the file.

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
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.errors import InputError
from gpuargo.readers.arrays import CF_ATTRIBUTES, MAX_ELEMENTS, Arrays, Variable, file_attributes, meaning_of
from gpuargo.readers.casts.formats import wanted_among

CLASSIC = (b"CDF\x01", b"CDF\x02")
MODERN = (b"\x89HDF", b"CDF\x05")


def _plain(value: Any) -> Any:
    """An attribute as JSON types."""
    return value.decode("latin-1") if isinstance(value, bytes) else np.asarray(value).tolist()


def _cf_attributes(attributes: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    return {key: _plain(attributes[key]) for key in CF_ATTRIBUTES if key in attributes and dtype.kind in "fiu"}


def _wanted(variables: dict[str, Any], flat: bool) -> Callable[[str], bool]:
    return (lambda name: 1 <= len(variables[name].dimensions) <= 2) if flat else wanted_among(variables)


def _read_classic(path: Path, flat: bool) -> Arrays:
    from scipy.io import netcdf_file

    # Mapped, a declared size that the file does not hold fails before anything is allocated.
    with netcdf_file(path, mmap=True) as file:
        variables = {}
        wanted = _wanted(file.variables, flat)
        for name, variable in file.variables.items():
            if wanted(name):
                data = variable.data.astype(variable.data.dtype.newbyteorder("="))
                attributes = _cf_attributes(variable._attributes, data.dtype)
                variables[name] = Variable(variable.dimensions, data, attributes, meaning_of(variable._attributes))
        others = [name for name in file.variables if name not in variables]
        return Arrays(variables, others, file_attributes(file._attributes))


def _read_modern(path: str, flat: bool) -> dict[str, Any]:
    """Each variable's data under its number, and all else as JSON under `header`."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        data: dict[str, Any] = {}
        described = []
        wanted = _wanted(file.variables, flat)
        for name, variable in file.variables.items():
            if not wanted(name):
                continue
            if math.prod(variable.shape) > MAX_ELEMENTS:
                raise ValueError(
                    f"{name} declares the shape {variable.shape}, over the limit of {MAX_ELEMENTS:,} values"
                )
            values = np.asarray(variable[...])
            data[str(len(data))] = values.astype(str) if values.dtype.kind == "O" else values
            attributes = _cf_attributes(variable.__dict__, values.dtype)
            described.append([name, variable.dimensions, attributes, meaning_of(variable.__dict__)])
        others = [name for name in file.variables if not wanted(name)]
        return data | {"header": json.dumps([described, others, file_attributes(file.__dict__)])}


def _from_reply(reply: dict[str, np.ndarray]) -> Arrays:
    described, others, attributes = json.loads(str(reply["header"]))
    variables = {name: Variable(tuple(dims), reply[str(k)], *about) for k, (name, dims, *about) in enumerate(described)}
    return Arrays(variables, others, attributes)


def _serve() -> None:
    """The helper: a path on each input line; a length and then an npz archive in reply."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for line in sys.stdin:
        path, flat = json.loads(line)
        reply = io.BytesIO()
        signal.alarm(15 + Path(path).stat().st_size // 1_000_000)
        try:
            np.savez(reply, allow_pickle=False, **_read_modern(path, flat))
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

    def read(self, path: Path, flat: bool) -> dict[str, np.ndarray]:
        with self._lock:
            if self._process is None:
                command = [sys.executable, "-P", "-m", __name__]
                pipe = subprocess.PIPE
                self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            try:
                self._process.stdin.write(json.dumps([str(path.resolve()), flat]).encode() + b"\n")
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


def read_netcdf(path: Path, magic: bytes, source: str, flat: bool = False) -> Arrays:
    """The variables that its format needs; or, if `flat`, all that could be columns of a table."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _read_classic(path, flat) if magic in CLASSIC else _from_reply(_helper.read(path, flat))
    except Exception as error:
        raise InputError(f"{source} is not readable as netCDF ({str(error)[:150]}); fetch it again") from None


if __name__ == "__main__":
    _serve()
