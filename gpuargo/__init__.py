"""Fit and predict 3D covariance models of Argo temperature and salinity.

The names in `__all__` are the public interface. They load on first use, so that the command line starts at once.
"""

import os
from importlib import import_module
from typing import Any

from gpuargo.errors import InputError

__version__ = "0.6.0"

# Some cluster disks refuse HDF5's locks. Our files are written under a hidden name and never changed, and need none.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

_HOMES = {
    **dict.fromkeys(("Fit", "Likelihood", "Model"), "api.objects"),
    **dict.fromkeys(("read", "residuals", "fit", "predict", "predict_layers", "simulate", "diagnose"), "api.functions"),
    **dict.fromkeys(("run", "open_run", "Run"), "api.run_object"),
}
__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuargo' has no attribute {name!r}")
    return getattr(import_module(f"gpuargo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
