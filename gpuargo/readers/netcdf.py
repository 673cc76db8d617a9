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
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo.errors import InputError
from gpuargo.readers.arrays import CF_ATTRIBUTES, MAX_ELEMENTS, Arrays, Variable, Window, file_attributes, meaning_of
from gpuargo.readers.casts.formats import is_ragged, names_read
from gpuargo.readers.casts.wod import ROW_SIZES
from gpuargo.readers.parsing import cell_text

CLASSIC = (b"CDF\x01", b"CDF\x02")
MODERN = (b"\x89HDF", b"CDF\x05")


def _plain(value: Any) -> Any:
    """An attribute as JSON types."""
    return value.decode("latin-1") if isinstance(value, bytes) else np.asarray(value).tolist()


def _cf_attributes(attributes: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    return {key: _plain(attributes[key]) for key in CF_ATTRIBUTES if key in attributes and dtype.kind in "fiu"}


def _headers(variables: dict[str, Any], flat: bool, window: Window | None) -> dict[str, str]:
    """The variables to read, and the name that each goes by."""
    if flat:
        return {name: name for name, variable in variables.items() if 1 <= len(variable.dimensions) <= 2}
    if window is None and is_ragged(variables):
        return {name: name for name in variables if name in ROW_SIZES}
    return names_read({name: cell_text(getattr(each, "standard_name", "")) for name, each in variables.items()})


def _part(name: str, variables: dict[str, Any], window: Window | None) -> Any:
    """The index of what a window holds of a variable."""
    parts = {variables[other].dimensions[:1]: slice(*ends) for other, ends in (window or {}).items()}
    return parts.get(variables[name].dimensions[:1], ...)


def _lengths(variables: dict[str, Any]) -> dict[str, int]:
    return {name: variable.shape[0] for name, variable in variables.items() if variable.dimensions}


def _read_classic(path: Path, flat: bool, window: Window | None) -> Arrays:
    from scipy.io import netcdf_file

    # Mapped, a declared size that the file does not hold fails before anything is allocated.
    with netcdf_file(path, mmap=True) as file:
        variables = {}
        headers = _headers(file.variables, flat, window)
        for name, header in headers.items():
            variable = file.variables[name]
            data = variable.data[_part(name, file.variables, window)].astype(variable.data.dtype.newbyteorder("="))
            attributes = _cf_attributes(variable._attributes, data.dtype)
            variables[header] = Variable(variable.dimensions, data, attributes, meaning_of(variable._attributes))
        others = [name for name in file.variables if name not in headers]
        return Arrays(variables, others, file_attributes(file._attributes), _lengths(file.variables))


def _read_modern(path: str, flat: bool, window: Window | None) -> dict[str, Any]:
    """Each variable's data under its number, and all else as JSON under `header`."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        data: dict[str, Any] = {}
        described = []
        headers = _headers(file.variables, flat, window)
        for name, header in headers.items():
            variable = file.variables[name]
            part = _part(name, file.variables, window)
            shape = variable.shape if part is ... else (part.stop - part.start, *variable.shape[1:])
            if math.prod(shape) > MAX_ELEMENTS:
                raise ValueError(f"{name} declares the shape {shape}, over the limit of {MAX_ELEMENTS:,} values")
            values = np.asarray(variable[part])
            data[str(len(data))] = values.astype(str) if values.dtype.kind == "O" else values
            attributes = _cf_attributes(variable.__dict__, values.dtype)
            described.append([header, variable.dimensions, attributes, meaning_of(variable.__dict__)])
        others = [name for name in file.variables if name not in headers]
        about = [others, file_attributes(file.__dict__), _lengths(file.variables)]
        return data | {"header": json.dumps([described, *about])}


def _from_reply(reply: dict[str, np.ndarray]) -> Arrays:
    described, *of_file = json.loads(str(reply["header"]))
    variables = {name: Variable(tuple(dims), reply[str(k)], *about) for k, (name, dims, *about) in enumerate(described)}
    return Arrays(variables, *of_file)


def _serve() -> None:
    """The helper: a path on each input line; a length and then an npz archive in reply."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for line in sys.stdin:
        path, flat, window = json.loads(line)
        reply = io.BytesIO()
        signal.alarm(15 + Path(path).stat().st_size // 1_000_000)
        try:
            np.savez(reply, allow_pickle=False, **_read_modern(path, flat, window))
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

    def read(self, path: Path, flat: bool, window: Window | None) -> dict[str, np.ndarray]:
        with self._lock:
            if self._process is None:
                command = [sys.executable, "-P", "-m", __name__]
                pipe = subprocess.PIPE
                self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            try:
                self._process.stdin.write(json.dumps([str(path.resolve()), flat, window]).encode() + b"\n")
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


def read_netcdf(path: Path, magic: bytes, source: str, flat: bool = False, window: Window | None = None) -> Arrays:
    """The variables that its format needs; or, if `flat`, all that could be columns of a table.

    Of a ragged file without a `window`, that is just the sizes of its rows.
    """
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if magic in CLASSIC:
                return _read_classic(path, flat, window)
            return _from_reply(_helper.read(path, flat, window))
    except Exception as error:
        raise InputError(f"{source} is not readable as netCDF ({str(error)[:150]}); fetch it again") from None


if __name__ == "__main__":
    _serve()
