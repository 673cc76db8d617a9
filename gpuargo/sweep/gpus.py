"""Workers on this machine's GPUs. The driver makes no CUDA context: a short-lived process asks the questions."""

import ctypes
import json
import subprocess
import sys
from dataclasses import dataclass
from typing import Any

from gpuargo.backends.cuda import device
from gpuargo.errors import DeviceError, InputError, RunError, log

WORKER_BYTES = 1_500_000_000  # A context with its libraries takes up to half of this, and a region's batches the rest.
SURVEY_SECONDS = 600.0  # The first use compiles the kernels.


@dataclass(frozen=True)
class Survey:
    """Of the first GPU. The others are taken to be like it."""

    count: int = 0
    name: str = ""
    memory_bytes: int = 0
    cores: float = 0.0  # that one is as fast as
    problem: str = ""
    remedy: str = ""

    def workers(self, wanted: int) -> int:
        """One for each core, as far as the memory goes. Reading and means run on the worker's core."""
        return min(wanted, self.count * max(1, self.memory_bytes // WORKER_BYTES))


def look() -> Survey:
    """This makes a context in the calling process."""
    from gpuargo.backends.cuda.race import race

    try:
        gpu = device.probe()
        return Survey(device.device_count(), gpu.name, gpu.memory_bytes, race().cores)
    except device.NoDevice as reason:
        return Survey(problem=str(reason), remedy=reason.remedy)
    except (DeviceError, MemoryError) as error:
        return Survey(problem=str(error) or "the GPU is full", remedy="Run `gpuargo doctor`")


def survey() -> Survey:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return Survey(problem="there is no NVIDIA driver", remedy=device.INSTALL)
    try:
        command = [sys.executable, "-P", "-m", __name__]
        done = subprocess.run(command, capture_output=True, text=True, timeout=SURVEY_SECONDS)
        return Survey(**json.loads(done.stdout.splitlines()[-1]))
    except (subprocess.TimeoutExpired, IndexError, ValueError):
        return Survey(problem="the check of the GPU crashed or hung", remedy="Run `gpuargo doctor`")


def chosen(backend: str, cores: int) -> Survey | None:
    """The GPUs that local workers should use, if any. For `auto`, together they must beat the cores."""
    if backend not in ("auto", "cuda"):
        return None
    gpus = survey()
    if backend == "cuda" and not gpus.count:
        raise InputError(f"backend cuda cannot run: {gpus.problem}. {gpus.remedy}, or use the cpu backend.")
    if backend == "cuda":
        return gpus
    wins = gpus.count * gpus.cores > cores
    speed = f"{gpus.count} {gpus.name} are as fast as {gpus.count * gpus.cores:.1f} cores, and there are {cores}"
    log.info("backend auto: using %s (%s)", "cuda" if wins else "cpu", gpus.problem or speed)
    return gpus if wins else None


def cuda_cluster(gpus: Survey, workers: int, options: dict[str, Any]) -> Any:
    """dask-cuda starts one worker for each GPU, and refuses more. The rest are copies of those, in turn."""
    devices = min(gpus.count, workers)
    try:
        from dask_cuda import LocalCUDACluster

        cluster = LocalCUDACluster(n_workers=devices, threads_per_worker=1, memory_limit=0, **options)
    except Exception as error:  # Without a driver, NVML raises a type of its own.
        raise RunError(f"dask-cuda could not start a worker on each GPU: {error}. Run `gpuargo doctor`") from None
    first = list(cluster.worker_spec.values())
    for k in range(devices, workers):
        spec = first[k % devices]
        cluster.worker_spec[f"sharer-{k}"] = spec | {"options": dict(spec["options"])}
    cluster.scale(workers)
    return cluster


if __name__ == "__main__":
    print(json.dumps(vars(look())))
