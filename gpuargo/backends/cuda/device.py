"""Finding a device, and compiling the kernels for it. Every CuPy import of the package is here."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from gpuargo.models.plan import Layout

INSTALL = "With an NVIDIA driver in place, run `pip install '.[cuda13]'` in gpuargo's folder ('.[cuda12]' for CUDA 12)"
OPTIONS = ("--std=c++17",)
THREADS = 128  # as in kernels/cuda/steps.h
SHARED_BYTES = 48 * 1024  # what every device gives a thread block without being asked
SHARING = "GPUARGO_GPU_SHARERS"  # A sweep sets this to the number of its workers on one device.
# A library that finds no room for its handle reports one of the last two.
NO_ROOM = re.compile(
    "MemoryAllocation|OUT_OF_MEMORY|ALLOC_FAILED|STATUS_NOT_INITIALIZED|CUSOLVER_STATUS_INTERNAL_ERROR"
)
TAKEN = re.compile("DevicesUnavailable|DEVICE_UNAVAILABLE")  # by another process, in exclusive mode


class NoDevice(Exception):
    """Why CUDA cannot run here, and what to do about it."""

    def __init__(self, reason: str, remedy: str) -> None:
        super().__init__(reason)
        self.remedy = remedy


class Occupied(NoDevice):
    """The device is sound, but other processes leave no room for a context."""


@dataclass(frozen=True)
class Device:
    name: str
    cupy_version: str
    driver: str
    compute_capability: str
    memory_bytes: int
    exclusive: bool  # Whether it allows one process at a time.
    cupy: Any
    cublas: Any
    cusolver: Any


@dataclass(frozen=True)
class Variant:
    """What the kernels are compiled for."""

    n_variables: int
    kinds: frozenset[int]

    @classmethod
    def of(cls, layout: Layout) -> "Variant":
        return cls(layout.n_variables, frozenset(layout.components[:, 0].tolist()))


def import_cupy() -> Any:
    if sys.modules.get("cupy") is None:  # See resources.defer_cupy.
        sys.modules.pop("cupy", None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return import_module("cupy")
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoDevice("CuPy is not installed", INSTALL) from None
        raise NoDevice(f"CuPy does not load: {error}", "Keep one CuPy package, for your driver's CUDA") from None


def _libraries() -> tuple[Any, Any]:
    """Only the package's own attributes find the libraries inside NVIDIA's wheels. Importing by name does not."""
    try:
        from cupy_backends.cuda.libs import cublas, cusolver
    except (ImportError, RuntimeError) as error:
        raise NoDevice(f"CuPy cannot load cuBLAS or cuSOLVER: {error}", INSTALL) from None
    return cublas, cusolver


def device_count() -> int:
    """This makes no CUDA context."""
    try:
        count = import_cupy().cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        remedy = "Install an NVIDIA driver that is new enough for this CuPy, and check it with `nvidia-smi`"
        raise NoDevice(f"CuPy finds no usable driver or device: {error}", remedy) from None
    if count == 0:
        raise NoDevice("CUDA finds no device", "Check `nvidia-smi` and CUDA_VISIBLE_DEVICES")
    return count


def _has_mps() -> bool:
    """Its server then holds the one context, for all its clients."""
    return Path(os.environ.get("CUDA_MPS_PIPE_DIRECTORY", "/tmp/nvidia-mps"), "control").exists()


@cache
def probe() -> Device:
    """This process's device, with a context on it."""
    device_count()
    cupy = import_cupy()
    runtime = cupy.cuda.runtime
    try:
        properties = runtime.getDeviceProperties(runtime.getDevice())
        _, memory_bytes = runtime.memGetInfo()  # A worker that failed to make a context has only logged it.
        driver = runtime.driverGetVersion()
        mode = runtime.deviceGetAttribute(runtime.cudaDevAttrComputeMode, runtime.getDevice())
    except RuntimeError as error:
        kind = Occupied if NO_ROOM.search(str(error)) or TAKEN.search(str(error)) else NoDevice
        raise kind(f"the GPU does not answer: {error}", "Check its memory and mode with `nvidia-smi`") from None
    cublas, cusolver = _libraries()
    return Device(
        name=properties["name"].decode(),
        cupy_version=cupy.__version__,
        driver=f"CUDA {driver // 1000}.{driver % 1000 // 10}",
        compute_capability=f"{properties['major']}.{properties['minor']}",
        memory_bytes=memory_bytes,
        exclusive=mode != 0 and not _has_mps(),
        cupy=cupy,
        cublas=cublas,
        cusolver=cusolver,
    )


def source(variant: Variant) -> str:
    """All the kernels as one text."""
    package = Path(__file__).parents[2]
    folder = next(path for path in (package / "kernels/cuda", package.parent / "kernels/cuda") if path.is_dir())
    text = (folder / "vecchia.cu").read_text()
    pasted = re.sub(r'#include "(.+)"', lambda match: (folder / match[1]).read_text(), text)
    used = sum(1 << kind for kind in variant.kinds)
    return f"#define N_VARIABLES {variant.n_variables}\n#define USED_KINDS {used}\n" + pasted.replace(
        "#pragma once\n", ""
    )


@cache
def module(variant: Variant) -> Any:
    return probe().cupy.RawModule(code=source(variant), options=OPTIONS)


@cache
def kernel(name: str, variant: Variant) -> Any:
    return module(variant).get_function(name)


def sharers() -> int:
    return int(os.environ.get(SHARING, 1))


_share_taken: ContextVar[float] = ContextVar("share_taken", default=1.0)


@contextmanager
def taking(share: float) -> Iterator[None]:
    """Batches are then sized for only this share of what seems free."""
    token = _share_taken.set(share)
    try:
        yield
    finally:
        _share_taken.reset(token)


def free_bytes() -> int:
    """What this process may still take: no more than is free, nor than its share of the device."""
    cupy = probe().cupy
    pool = cupy.get_default_memory_pool()
    free, total = cupy.cuda.runtime.memGetInfo()
    share = total // sharers() - pool.used_bytes()
    return int(_share_taken.get() * max(0, min(free + pool.free_bytes(), share)))
