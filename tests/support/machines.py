"""Machines with emulated cards, for every Python process of a sweep: its driver, its survey and its workers."""

import fcntl
import json
import os
import subprocess
import sys
from pathlib import Path

from support.emulator import Emulator

HERE = Path(__file__).parent


def library(folder, name, source):
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-x", "c", "-", "-o", folder / name], input=source, text=True, check=True
    )
    return str(folder / name)


def machine(folder, cards, **more):
    """Its environment. `cards` has for each label the bytes that are `free`, and whether it is `exclusive`."""
    library(folder, "libnvidia-ml.so.1", (HERE / "nvml.c").read_text())
    library(folder, "libcuda.so.1", "")
    (folder / "sitecustomize.py").write_text("from support import machines\nmachines.boot()\n")
    return more | {
        "LD_LIBRARY_PATH": str(folder),
        "PYTHONPATH": f"{folder}:{HERE.parent}",
        "CARDS": json.dumps(cards),
        "MACHINE": str(folder),
        "GPUARGO_CUDA_PATH": "cusolver",
    }


def contexts(folder):
    """Of the workers: each one's card, and its number of cores."""
    return sorted(tuple(json.loads(path.read_text())) for path in folder.glob("context-*"))


def boot():
    from gpuargo.backends.cuda import device

    if os.environ.get("NO_DASK_CUDA"):
        sys.modules["dask_cuda"] = None
    folder, cards = Path(os.environ["MACHINE"]), json.loads(os.environ["CARDS"])
    gpu = Emulator().install()
    runtime = device.import_cupy().cuda.runtime
    held = []

    def visible():
        labels = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(cards)).split(",")
        return labels[:1] if labels[0].startswith("MIG") else labels

    def make_context():
        label = visible()[0]
        if not held:
            if cards[label]["free"] < 400_000_000:
                raise RuntimeError("cudaErrorMemoryAllocation: out of memory")
            lock = os.open(folder / f"card-{label}", os.O_CREAT)
            try:
                fcntl.flock(lock, (fcntl.LOCK_EX if cards[label].get("exclusive") else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RuntimeError("cudaErrorDevicesUnavailable: all devices are busy or unavailable") from None
            held.append(lock)
            gpu.memory = cards[label]["free"] - 400_000_000
            if "distributed" in sys.modules:
                (folder / f"context-{os.getpid()}").write_text(json.dumps([label, len(os.sched_getaffinity(0))]))
        return gpu.memory - gpu.used(), 40 * 10**9

    runtime.getDeviceCount = lambda: len(visible())
    runtime.memGetInfo = make_context
    runtime.deviceGetAttribute = lambda attrib, device: 3 * cards[visible()[0]].get("exclusive", False)
