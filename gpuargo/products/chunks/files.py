"""The files in which chunks wait, in the run's folder, until their product is written."""

import io
import zipfile

import numpy as np

from gpuargo.errors import RunError
from gpuargo.folder import Folder

Arrays = dict[str, np.ndarray]


def write_arrays(folder: Folder, name: str, arrays: Arrays) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    folder.write(name, buffer.getvalue())


def read_array(folder: Folder, name: str, key: str) -> np.ndarray:
    folder.wait_for(name)
    source = io.BytesIO(folder.read(name) or b"") if folder.remote else folder.path(name)
    try:
        with np.load(source, allow_pickle=False) as arrays:
            return arrays[key]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        folder.remove(name)
        raise RunError(f"{folder.path(name)} was damaged, and is removed; run this again to make it anew") from None
