"""Finding a device, and compiling the kernels for it. Every CuPy import of the package is here."""

import re
import sys
import warnings
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

INSTALL = "With an NVIDIA driver in place, run `pip install '.[cuda13]'` in gpuargo's folder ('.[cuda12]' for CUDA 12)"
OPTIONS = ("--std=c++17",)
THREADS = 128  # as in kernels/cuda/steps.h
SHARED_BYTES = 48 * 1024  # what every device gives a thread block without being asked


class NoDevice(Exception):
    """Why CUDA cannot run here."""


@dataclass(frozen=True)
class Device:
    name: str
    cupy_version: str
    driver: str
    compute_capability: str
    cupy: Any
    cublas: Any
    cusolver: Any


def import_cupy() -> Any:
    if sys.modules.get("cupy") is None:  # See resources.defer_cupy.
        sys.modules.pop("cupy", None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return import_module("cupy")
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        raise NoDevice("CuPy is not installed" if missing else f"CuPy does not load: {error}") from None


@cache
def probe() -> Device:
    cupy = import_cupy()
    runtime = cupy.cuda.runtime
    try:
        if runtime.getDeviceCount() == 0:
            raise NoDevice("CUDA finds no device")
        properties = runtime.getDeviceProperties(runtime.getDevice())
        runtime.memGetInfo()  # This needs a context, and a worker that failed to make one has only logged it.
        driver = runtime.driverGetVersion()
        cublas, cusolver = (import_module(f"cupy_backends.cuda.libs.{name}") for name in ("cublas", "cusolver"))
    except (RuntimeError, ImportError) as error:
        raise NoDevice(f"CuPy finds no usable driver or device: {error}") from None
    return Device(
        name=properties["name"].decode(),
        cupy_version=cupy.__version__,
        driver=f"CUDA {driver // 1000}.{driver % 1000 // 10}",
        compute_capability=f"{properties['major']}.{properties['minor']}",
        cupy=cupy,
        cublas=cublas,
        cusolver=cusolver,
    )


def source() -> str:
    """All the kernels as one text."""
    package = Path(__file__).parents[3]
    folder = next(path for path in (package / "kernels/cuda", package.parent / "kernels/cuda") if path.is_dir())
    text = (folder / "vecchia.cu").read_text()
    pasted = re.sub(r'#include "(.+)"', lambda match: (folder / match[1]).read_text(), text)
    return pasted.replace("#pragma once\n", "")


@cache
def _module() -> Any:
    return probe().cupy.RawModule(code=source(), options=OPTIONS)


@cache
def kernel(name: str) -> Any:
    return _module().get_function(name)


def free_bytes() -> int:
    cupy = probe().cupy
    return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
