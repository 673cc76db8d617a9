"""Finding the compiled CPU kernels."""

from importlib import import_module
from pathlib import Path
from typing import Any

import gpuargo


def compiled_kernels() -> Any:
    try:
        return import_module("gpuargo._cpu")
    except ModuleNotFoundError:
        checkout = Path(gpuargo.__file__).parents[1]
        raise ImportError(
            f"gpuargo was imported from its source in {checkout}, which holds no compiled kernels. Start Python in "
            "another folder, or with `python -P`, to use the installed package; or run `pip install --editable .` there"
        ) from None
