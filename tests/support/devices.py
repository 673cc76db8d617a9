"""A Dask preload that gives a worker an emulated device. DEVICE says how that behaves."""

import os

from support.emulator import DeviceFault, Emulator


def dask_setup(worker):
    from gpuargo.backends.cuda import checked

    gpu = Emulator().install()
    os.environ["GPUARGO_CUDA_PATH"] = "cusolver"  # The emulator runs it several times faster than the fused path.
    if os.environ.get("DEVICE") == "small":
        checked.self_check(checked.USUAL)
        gpu.memory = 1000

    def fail_after_a_region():
        if any(name.endswith(".json") and name[0] != "." for name in os.listdir(os.environ["RECORDS"])):
            raise DeviceFault("an illegal memory access was encountered")

    if os.environ.get("DEVICE") == "failing":
        gpu.before_launch = fail_after_a_region
